import base64
import functools
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from pyomo_sdasm import Result
from pyomo_sdasm.report import write_report

pytestmark = pytest.mark.filterwarnings("error::Warning:pyomo_sdasm.report.*")

WHOLE = ["Convergence", "Trajectory", "Samples", "Where errors matter", "Record"]
SECTIONS = {
    "one input": WHOLE,
    "two inputs": WHOLE,
    "five inputs": WHOLE,
    "two functions": WHOLE,
    "awkward names": WHOLE,
    "some failures": WHOLE,
    "mistyped": [*WHOLE[:2], "Mesh", *WHOLE[2:]],
    "branches": WHOLE,
    "format 1": WHOLE,
    "cases": ["Limits", "Cases", *WHOLE],
    "all failures": ["Samples", "Record"],
    "infeasible": ["Samples", "Record"],
    "waiting": ["Samples", "Record"],
    "unfinished": ["Convergence", "Samples", "Record"],
    "exact": ["Trajectory", "Where errors matter"],
}

# The pages allow no script, so each is measured from outside, in frames of two widths.
PROBE = """<!DOCTYPE html><body>%s<pre id="found"></pre><script>
const cases = [...document.querySelectorAll("iframe")];
onload = () => found.textContent = JSON.stringify(cases.map(frame => {
  const page = frame.contentDocument, images = [...page.images];
  return {
    title: page.title,
    images: images.length,
    broken: images.filter(image => !image.naturalWidth).length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    foreign: page.querySelectorAll("script, b, i, svg, link, [href]").length,
  };
}));
</script>"""


@pytest.fixture(scope="session")
def page_of(result_of, tmp_path_factory):
    def page(name):
        file = tmp_path_factory.mktemp("page") / "report.html"
        write_report(result_of(name), file, f"<b>{name}</b>")
        return file.read_text("utf-8")

    return functools.cache(page)


def words_in_pictures(page):
    pictures = map(base64.b64decode, re.findall(r'src="data:image/svg\+xml;base64,(.*?)"', page))
    texts = (ElementTree.fromstring(svg).findall(".//{*}text") for svg in pictures)
    return [{"".join(text.itertext()) for text in found} for found in texts]


@pytest.mark.parametrize("name", SECTIONS)
def test_a_page_has_the_sections_that_its_run_can_fill(result_of, page_of, name):
    page, result = page_of(name), result_of(name)
    assert re.findall("<h2>(.*)</h2>", page) == SECTIONS[name]
    assert result.message in html.unescape(page)
    assert ("no answer" in page) == (SECTIONS[name] == ["Samples", "Record"])
    assert not re.search(r"\bnan\b|https?:", re.sub('src="data:.*?"', "", page))


def facts(page):
    return dict(re.findall("<dt>(.*?)</dt><dd>(.*?) <", html.unescape(page)))


def test_a_page_says_what_was_asked_for(result_of, page_of):
    found, elements = facts(page_of("mistyped")), result_of("mistyped").history.elements.iloc[-1]
    assert (found["Model"], found["Quantity of interest (QoI)"]) == ("bodies", "x[0,2]")
    assert (found["Tolerance"], found["Seed"]) == ("rtol = 1e-05", "7")
    assert found["Mesh"] == f"{elements} elements of 2 points, adapted from 1"
    assert facts(page_of("format 1"))["Tolerance"] == "rtol = 1e-09"
    assert "To go: " in page_of("format 1")


def test_a_page_has_each_phase_and_each_quantity(page_of):
    page = page_of("branches")
    assert facts(page)["Phase left"] == "1 to 4, in 2 elements of 3 points"
    assert facts(page)["Phase right"] == "1 to 2, in 3 elements of 2 points"
    assert re.findall(r'<tr><td class="text">(\w+)<', page) == ["short", "long"]
    words = set.union(*words_in_pictures(page))
    assert {"trunk", "left", "right", "error in short", "error in long"} <= words


def test_a_suspect_sample_is_marked_in_the_picture_and_the_record(page_of):
    page = page_of("mistyped")
    assert re.findall(r'<tr><td class="number">(\d+)<.*>suspect<', page) == ["7"]
    assert any({"suspect", "7"} <= words for words in words_in_pictures(page))


def test_axes_carry_names_and_units(page_of):
    words = set.union(*words_in_pictures(page_of("one input")))
    assert {"t [s]", "x [K]", "loss [K/s]", "QoI [K]", "weight of loss [K per K/s per s]"} <= words


def test_five_inputs_share_one_picture(page_of):
    pictures = words_in_pictures(page_of("five inputs"))
    assert any({"x [K]", "x1 [K]", "x2 [K]", "x3 [K]", "x4 [K]"} <= words for words in pictures)


def test_names_and_messages_stay_text(page_of):
    page = page_of("awkward names")
    words = {word.strip("\u200b") for word in set.union(*words_in_pictures(page))}
    assert {r"$\frac{$ <b>x</b> [$ per $]", "_速度 & </svg>, 100%"} <= words
    assert "law &lt;i&gt;" in page
    assert "&lt;script&gt;" in page_of("some failures")


@pytest.mark.parametrize(
    ("qoi", "estimate", "shown"),
    [
        (2394.460151, 0.0023, "2394.4602"),
        (2394.46, 470.0, "2394"),
        (-0.5, 1e-4, "-0.50000"),
        (1.23456e-9, 1e-12, "1.2346e-09"),
        (0.0, 0.1, "0"),
    ],
)
def test_the_answer_has_the_digits_that_its_estimate_supports(tmp_path, qoi, estimate, shown):
    bare = Result("converged", "", qoi=qoi, error_estimate=estimate)
    write_report(bare, tmp_path / "page.html")
    assert re.search("<dd>(.*?) <", (tmp_path / "page.html").read_text("utf-8"))[1] == shown


def test_a_long_record_is_cut_with_a_note(result_of, tmp_path):
    result = result_of("waiting")
    samples = result.samples.sample(450, replace=True, random_state=0, ignore_index=True)
    write_report(replace(result, samples=samples), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.count("<tr><td") == 200
    assert "Samples (450)" in page
    assert "These are the last 200." in page


@pytest.fixture
def chromium():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if found is None:
        (pytest.fail if os.environ.get("SDASM_REQUIRE_ALL") == "1" else pytest.skip)("no Chromium")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    return [found, *flags, *(["--no-sandbox"] if as_root else [])]


def test_in_a_browser_every_picture_loads_and_fits(chromium, page_of, tmp_path):
    names = ["two inputs", "five inputs", "awkward names", "some failures", "all failures"]
    cases = [(name, width) for name in names for width in (1100, 380)]
    frames = [
        f'<iframe width="{width}" srcdoc="{html.escape(page_of(name))}"></iframe>'
        for name, width in cases
    ]
    (probe := tmp_path / "probe.html").write_text(
        PROBE.replace("%s", '<meta charset="utf-8">' + "".join(frames)), "utf-8"
    )
    command = [*chromium, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", probe.as_uri()]
    dom = subprocess.run(command, capture_output=True, timeout=120, check=True).stdout.decode()
    found = json.loads(html.unescape(re.search('<pre id="found">(.*?)</pre>', dom)[1]))
    assert found == [
        {
            "title": f"<b>{name}</b> · sdasm",
            "images": page_of(name).count("<img "),
            "broken": 0,
            "overflow": 0,
            "foreign": 0,
        }
        for name, _ in cases
    ]


def test_a_page_shows_the_limits_the_cases_and_the_next_command(page_of, result_of):
    page, words = html.unescape(page_of("cases")), set.union(*words_in_pictures(page_of("cases")))
    worst = result_of("cases").cases.hot_margin.idxmin()
    assert f'<td class="text">hot</td><td class="text">{worst}</td>' in page
    assert {"hot", "all cases", "as written"} <= words
    assert re.search(r"sd.resume\(problem, '.*', budget=11\)", page)
    assert "sd.ask(problem" in page_of("waiting")
    assert "Once that is fixed: <code>sd.resume" in page_of("all failures")
    assert "[K]" in page_of("long names")


def test_a_run_that_misses_its_tolerance_does_not_look_converged(page_of):
    assert 'class="status open">budget spent' in page_of("cases")
    assert 'class="status good">budget spent' in page_of("one input")


def test_the_headline_has_no_digits_beyond_the_mesh_error(result_of, tmp_path):
    result = replace(result_of("one input"), qoi=1.23456789, error_estimate=1e-8, mesh_error=0.02)
    write_report(result, tmp_path / "page.html")
    assert facts((tmp_path / "page.html").read_text("utf-8"))["QoI"] == "1.235"


# The least size of text in a picture, and how far a table reaches beyond the page.
LEGIBLE = """<!DOCTYPE html><body>%s<pre id="found"></pre><script>
const all = [...document.querySelectorAll("iframe")];
onload = () => found.textContent = JSON.stringify(all.map(f => {
  const page = f.contentDocument, right = each => each.getBoundingClientRect().right;
  page.querySelectorAll("details").forEach(each => each.open = true);
  const cells = [...page.querySelectorAll("td, th")];
  return [
    Math.min(...[...page.images].map(image => 12 * image.width / image.naturalWidth)),
    Math.max(...cells.map(c => right(c) + c.scrollWidth - c.clientWidth)) - f.clientWidth,
  ];
}));
</script>"""


def test_a_page_is_legible_on_a_phone_and_whole_in_print(chromium, page_of, tmp_path):
    pages = [page_of(name) for name in ("cases", "five inputs", "branches", "long names")]
    printed = [
        p.replace("@media print", "@media all").replace("screen and", "print and") for p in pages
    ]
    frames = [(390, page) for page in pages] + [(700, page) for page in printed]
    body = "".join(f'<iframe width="{w}" srcdoc="{html.escape(p)}"></iframe>' for w, p in frames)
    (probe := tmp_path / "probe.html").write_text(LEGIBLE.replace("%s", body), "utf-8")
    command = [*chromium, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", probe.as_uri()]
    dom = subprocess.run(command, capture_output=True, timeout=120, check=True).stdout.decode()
    sizes, beyond = zip(*json.loads(re.search('<pre id="found">(.*?)</pre>', dom)[1]))
    assert min(sizes[:4]) > 9
    assert max(beyond[4:]) <= 0
