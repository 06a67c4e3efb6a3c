"""What Jupyter shows. The example notebook runs in a real kernel."""

import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import pyomo_sdasm as sd
from tests import toys
from tests.small_models import integrated

NOTEBOOK = Path(__file__).parents[2] / "examples" / "notebook.ipynb"
MARKUP = "<b>$x$</b>"


def rows(page):
    return dict(re.findall("<th [^>]*>(.*?)</th><td [^>]*>(.*?)</td>", page))


def test_the_example_notebook(tmp_path, monkeypatch):
    if os.environ.get("SDASM_REQUIRE_ALL") != "1":
        pytest.importorskip("nbclient")
    import nbclient
    import nbformat

    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbclient.execute(nbformat.read(NOTEBOOK, 4), cwd=str(tmp_path), timeout=300)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output.text for output in outputs if output.output_type == "stream"] == []
    assert sum("image/png" in output.data for output in outputs) == 2
    *tables, _, comparison = (o.data["text/html"] for o in outputs if "text/html" in o.data)
    problem, outline, progress, result = map(rows, tables)
    assert (problem["model"], problem["qoi"], outline["states"]) == ("steel ball", "T[20]", "T")
    assert progress == {"evaluations": f"{result['evaluations']} of at most 20"}
    assert result["status"].startswith("converged")
    assert re.findall("<td>(sd|lh)</td>", comparison) == ["sd", "sd", "lh", "lh"]

    names = {}
    exec(notebook.cells[1].source, names)
    cooling = integrated(lambda t, T: names["boiling"](T[0])["h"] * (330 - T) / 12e3, [1100.0], 20)
    assert float(result["qoi"].removesuffix(" K")) == pytest.approx(cooling[0], abs=0.1)


@pytest.fixture
def shown(monkeypatch):
    """The rows of each update, from a stand-in for IPython in a kernel."""
    updates = []
    handle = SimpleNamespace(update=lambda data, raw: updates.append(rows(data["text/html"])))
    ipython = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    monkeypatch.setitem(
        sys.modules, "IPython.display", SimpleNamespace(display=lambda *_, **__: handle)
    )
    return updates


def test_progress_is_shown_before_each_evaluation_and_stays_after_an_interrupt(shown, tmp_path):
    seen = []

    def watched(x, u):
        seen.append(shown[-1])
        assert shown[-1]["evaluating"] == f"x={x:.4g} u={u:.4g}"
        if len(seen) == 8:
            raise KeyboardInterrupt
        return toys.drag(x, u)

    with pytest.raises(KeyboardInterrupt):
        sd.refine(toys.problem(watched), 20, rtol=1e-8, out=tmp_path, **toys.QUICK)
    assert [table["evaluations"] for table in seen] == [f"{n} of at most 20" for n in range(8)]
    assert seen[0]["to go"].startswith("no forecast")
    assert re.match(r"about \d+ more", seen[-1]["to go"])
    assert shown[-1]["qoi"] == seen[-1]["qoi"]
    assert "evaluating" not in shown[-1]


def test_ipython_in_a_terminal_shows_no_progress(shown, monkeypatch):
    monkeypatch.setattr(sys.modules["IPython"], "get_ipython", object)
    assert sd.refine(toys.problem(), 3, **toys.QUICK).evaluations == 3
    assert shown == []


def test_names_and_messages_stay_text():
    problem = toys.problem(output=MARKUP)
    result = sd.Result("evaluation_failed", MARKUP, warnings=[MARKUP])
    for thing in (problem, sd.check(problem), result):
        assert "&lt;b&gt;<span>$</span>x<span>$</span>&lt;/b&gt;" in thing._repr_html_()
        assert "<b>" not in thing._repr_html_()
