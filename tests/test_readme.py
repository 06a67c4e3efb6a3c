"""The README's model and commands, as written."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner
from scipy.integrate import solve_ivp

import pyomo_sdasm as sd
from pyomo_sdasm.cli import main

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text("utf-8")


def test_the_example_agrees_with_an_ode_solver(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("shell.py").write_text(re.search(r"```python\n(.*?)```", README, re.DOTALL)[1])
    names = runpy.run_path("shell.py", run_name="__main__")
    for command in re.findall(r"^sdasm (.*)", README, re.MULTILINE):
        assert CliRunner().invoke(main, shlex.split(command, comments=True)).exit_code == 0

    def slowing(t, v):
        return -5e-4 * names["drag"](v[0])["cd"] * v**2

    speed = solve_ivp(slowing, (0, 10), [600], rtol=1e-10).y[0, -1]
    for result in (names["result"], sd.load("runs/shell")):
        assert (result.status, result.qoi) == ("converged", pytest.approx(speed, rel=1e-4))


@pytest.mark.parametrize(
    "page", ["README.md", *(f"docs/{p.name}" for p in sorted(ROOT.glob("docs/*.md")))]
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", (ROOT / page).read_text("utf-8")):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
