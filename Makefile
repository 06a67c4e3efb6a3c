# Each target installs what it needs into .venv, with pip alone.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
export PATH := $(abspath $(BIN)):$(PATH)
export OMP_NUM_THREADS := 1

.PHONY: demo test examples quick lint bundled su2 bench suite suite-quick

demo: $(VENV)/.with-core
	$(BIN)/sdasm refine hypersonic-sim --rtol 1e-5

# Whole vehicles, the examples and the report's page are tested apart, since they take minutes.
EXAMPLES := $(addprefix tests/,models test_examples.py test_glider.py report/test_page.py \
	workflow/test_notebook.py)
test: $(VENV)/.with-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 $(addprefix --ignore=,$(EXAMPLES))

examples: $(VENV)/.with-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 $(EXAMPLES)

# The parts, and the loop on small models. It leaves out vehicles, processes, figures and examples.
QUICK := acquisition diagnostics learning nlp results runs surrogates tables transcription \
	adaptation refinement/test_convergence.py refinement/test_quantities.py \
	sensitivity/test_drawn_models.py solving/test_textbook.py workflow/test_ask_tell.py
quick: $(VENV)/.with-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 $(addprefix tests/,$(QUICK))

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bundled: $(VENV)/.with-core
	$(BIN)/python benchmarks/bundled.py

# The example with real CFD. micromamba, mamba or conda installs SU2, unless it is on PATH.
CONDA ?= $(firstword $(foreach tool,micromamba mamba conda,$(shell command -v $(tool))) micromamba)
su2: export PATH := $(PATH):$(abspath $(VENV))/su2/bin
su2: $(VENV)/.with-core
	command -v SU2_CFD || $(CONDA) create --yes --quiet --prefix $(abspath $(VENV))/su2 -c conda-forge su2
	$(BIN)/sdasm refine examples/su2/glide.py --rtol 2e-3 --budget 40
	$(BIN)/python examples/su2/confirm.py

bench: $(VENV)/.with-benchmarks
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scale.py

suite: $(VENV)/.with-benchmarks
	$(BIN)/python benchmarks/suite.py

suite-quick: $(VENV)/.with-benchmarks
	$(BIN)/python benchmarks/suite.py --quick

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	@touch $@
