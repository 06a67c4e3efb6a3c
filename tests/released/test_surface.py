"""All that a release has documented must keep working.

Each release leaves a file here, written by `python -m tests.released.test_surface`. Never write
an old one again.
"""

import dataclasses
import importlib
import inspect
import json
import tempfile
from pathlib import Path

import pytest
from click.testing import CliRunner

import pyomo_sdasm as sd
from pyomo_sdasm.cli import main
from tests import toys

RELEASES = sorted(Path(__file__).parent.glob("*.json"))
MODULES = {
    "": sd.__all__,
    ".report": None,
    ".interop.idaes": None,
    ".models.flight": [
        "Planet",
        "point_mass",
        "pitch_plane",
        "ode",
        "along_path",
        "standard_atmosphere",
    ],
    ".models.hypersonic": ["simulation", "max_downrange"],
    ".models.batch_reactor": ["problem"],
    ".models.shuttle": ["problem"],
    ".models.time_to_climb": ["problem"],
}
CHOICES = {
    "strategy": ["sd", "solution", "variance", "meb", "lh"],
    "kernel": [*(f"matern{n}2" for n in range(5, 14, 2)), "gaussian", "wendland2", "wendland4"],
    "sensitivity": ["direct", "tracking"],
    "preset": ["default", "paper"],
}


def callables():
    for suffix, names in MODULES.items():
        module = importlib.import_module(f"pyomo_sdasm{suffix}")
        for name in names or module.__all__:
            thing = getattr(module, name)
            if not (inspect.isclass(thing) and issubclass(thing, Exception)):
                yield f"{module.__name__}.{name}", thing
            for member in vars(thing) if inspect.isclass(thing) else ():
                if not member.startswith("_") and inspect.isroutine(getattr(thing, member)):
                    yield f"{module.__name__}.{name}.{member}", getattr(thing, member)


def arguments(function):
    """Each with its position, if it has one, and its default."""
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        if not p.name.startswith("_"):
            yield p.name
            if p.kind is p.POSITIONAL_OR_KEYWORD:
                yield f"{p.name} at {place}"
            if p.default is not p.empty:
                yield f"{p.name}={p.default!r}"


def members(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def commands(folder):
    for name, command in main.commands.items():
        yield f"sdasm {name}", [flag for p in command.params for flag in p.opts + p.secondary_opts]
    model, table = [toys.__file__, "--json"], str(folder / "run" / "samples.csv")
    for line in (
        ["check", *model],
        ["solve", *model],
        ["refine", *model, "--budget", "5", "--out", str(folder / "run")],
        ["resume", str(folder / "run"), "--json"],
        ["tell", str(folder / "run"), table, "--json"],
        ["compare", *model, "--budget", "4", "--seeds", "1", "--out", str(folder / "compared")],
    ):
        yield f"sdasm {line[0]} --json", json.loads(CliRunner().invoke(main, line).stdout)
    failed = CliRunner().invoke(main, ["refine", "missing.py", "--json"])
    yield "--json after an error", [*json.loads(failed.stdout), f"exit {failed.exit_code}"]
    yield (
        "sdasm models",
        [r.split()[0] for r in CliRunner().invoke(main, "models").stdout.splitlines()],
    )
    yield "run folder", [file.name for file in (folder / "run").iterdir()]
    for file in [*(folder / "run").glob("*.csv"), *(folder / "compared").glob("*.csv")]:
        yield file.name, file.read_text().splitlines()[0].split(",")


def objects():
    seen = []

    def strategy(situation):
        seen.append(situation)
        return lambda candidates: situation.errors[0].novelty(candidates) ** -1

    result = sd.refine(toys.problem(), 6, strategy=strategy)
    comparison = sd.compare(toys.problem(control=True), 4, strategies=["sd"], seeds=1)
    yield "Result", members(result)
    yield "Response", members(result.response(toys.drag))
    yield "Outline", dataclasses.asdict(sd.check(toys.problem()))
    yield "Comparison", [*members(comparison), *comparison.runs, *comparison.summary]
    for name in ("history", "samples", "trajectory", "costates", "sensitivity"):
        yield f"Result.{name}", getattr(result, name)
    documented = {
        "situation": (seen[0], "domain times quadrature weights errors"),
        "domain": (seen[0].domain, "lower upper to_unit"),
        "weights": (seen[0].weights, "points values gradients"),
        "error": (seen[0].errors[0], "norm novelty"),
    }
    for name, (thing, names) in documented.items():
        yield name, [member for member in names.split() if hasattr(thing, member)]


def surface():
    with tempfile.TemporaryDirectory() as folder:
        found = dict([*commands(Path(folder)), *objects(), ("pyomo_sdasm", sd.__all__)])
    found |= {name: arguments(function) for name, function in callables()}
    return {name: sorted(items) for name, items in found.items()}


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.mark.parametrize("release", RELEASES, ids=lambda file: file.stem)
def test_nothing_that_was_released_is_gone(release, today):
    promised = json.loads(release.read_text())
    gone = {name: set(items) - set(today.get(name, ())) for name, items in promised.items()}
    assert len(promised) > 50
    assert {name: items for name, items in gone.items() if items} == {}


@pytest.mark.parametrize("release", RELEASES, ids=lambda file: file.stem)
def test_no_new_argument_is_required(release, today):
    promised = json.loads(release.read_text())
    for name in promised.keys() & dict(callables()):
        new = {item for item in today[name] if item.isidentifier()} - set(promised[name])
        assert all(any(item.startswith(f"{n}=") for item in today[name]) for n in new), name


@pytest.mark.parametrize(("option", "value"), [(k, v) for k, vs in CHOICES.items() for v in vs])
def test_each_named_choice_is_accepted(option, value, tmp_path):
    assert len(sd.ask(toys.problem(), tmp_path, **{option: value})) >= 2


def test_the_errors_share_a_base():
    assert all(
        issubclass(e, sd.SdasmError) for e in (sd.ModelError, sd.InputError, sd.EvaluationError)
    )


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(items)}" for name, items in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
