"""report.html in a real browser, notebooks, and the first minutes."""

import base64
import html
import json
import os
import re
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from support import EXAMPLES, WOOD_BERRY, first_order_plant, need_tool

import unbraid
from unbraid.cli import main
from unbraid.model.showing.equations import equations
from unbraid.report.on_set import OnSet
from unbraid.report.tunings import Tunings

HEADINGS = [
    "interaction",
    "price",
    "controller",
    "before and after",
    "Model error",
    "gentler",
    "margins",
    "Padé",
    "sampling",
    "footprint",
]
# The report allows no script, so the browser shows it in a frame of a page that measures it.
PROBE = """<iframe src="report.html" style="width:1100px;height:800px" onload="
const page = this.contentDocument;
document.body.textContent = JSON.stringify({
  images: [...page.images].map(image => image.naturalWidth),
  headings: [...page.querySelectorAll('h2')].map(heading => heading.innerText),
  verdict: page.getElementById('verdict').innerText,
  top: page.getElementById('verdict').getBoundingClientRect().top,
  diagram: page.querySelector('svg').getBoundingClientRect().height,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  title: page.querySelector('h1').innerText,
})"></iframe>"""


def rendered(folder):
    need_tool("chromium")
    (folder / "probe.html").write_text(PROBE)
    quiet = ["gpu", "quic", "background-networking", "sync", "component-update"]
    flags = ["--headless", "--no-first-run", *(f"--disable-{feature}" for feature in quiet)]
    flags += ["--allow-file-access-from-files", "--virtual-time-budget=5000", "--dump-dom"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags, f"--user-data-dir={folder / 'profile'}", (folder / "probe.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", page, re.DOTALL)[1]))


def pictures(page):
    return [base64.b64decode(data) for data in re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)]


@pytest.mark.parametrize("size", [2, 4])
def test_the_report_renders(tmp_path, size):
    nasty = '<script>alert("x")</script> & $a^$ \x01'
    plant = unbraid.system(
        first_order_plant(np.random.default_rng(0), size)[0], outputs=[f"{nasty}{k}" for k in range(size)]
    )
    page = unbraid.build(unbraid.Problem(plant, name=nasty[:-2], source="--><img src=x>"), tmp_path).report
    seen = rendered(tmp_path)
    assert seen["title"] == nasty[:-2]
    assert seen["verdict"].startswith("Stable and decoupled")
    assert seen["top"] < 250
    assert all(word in heading for word, heading in zip(HEADINGS, seen["headings"], strict=True))
    assert len(seen["images"]) == 8
    assert min(seen["images"]) > 400
    assert (seen["diagram"] > 100, seen["overflow"]) == (True, 0)
    assert not re.search(r'<script|<link|url\((?!#)|(src|href)="(?!data:)', page)
    assert not [
        node for svg in pictures(page) for node in ElementTree.fromstring(svg).iter() if "script" in node.tag
    ]


@pytest.mark.usefixtures("without_pictures")
def test_the_report_opens_with_its_warnings(tmp_path):
    column = [["87.8/(75s+1)", "-86.4/(75s+1)"], ["108.2/(75s+1)", "-109.6/(75s+1)"]]
    assert "fragile" in unbraid.build(unbraid.design(column, dof=1), tmp_path).report.split("<h2>")[0]
    assert (
        "still interact"
        in unbraid.build(unbraid.design(WOOD_BERRY, method="multiloop"), tmp_path).report.split("<h2>")[0]
    )


def tunings_of(design):
    return Tunings(OnSet(design, design.robustness), (1, 1), design.problem.options.dof == 1)


def test_the_gentler_tuning_is_what_a_new_design_gives(wood_berry):
    """The report only filters the steps that it has. A design from the start must agree."""
    gentler = unbraid.design(wood_berry.problem, time_constant=[2, 6], sample_time=wood_berry.sample_time)
    promised, found = tunings_of(wood_berry).figures(2), tunings_of(gentler).figures(1)
    assert promised[:3] == pytest.approx(found[:3], rel=0.03)
    # The new design has a typical and a worst plant of its own.
    assert promised[3:] == pytest.approx(found[3:], rel=0.2)


def test_a_faster_tuning_of_one_degree_is_designed_anew():
    """The input starts at the ratio of the plant's lag to the response's."""
    plant = [["exp(-s)/(4*s+1)", 0], [0, "exp(-s)/(4*s+1)"]]
    tunings = tunings_of(unbraid.design(plant, dof=1, time_constant=2, sample_time=0.02))
    faster, gentler = tunings.figures(0.5), tunings.figures(2)
    assert (faster.peak_input, gentler.peak_input) == pytest.approx((4, 1), rel=0.02)
    assert faster.worst_sensitivity > tunings.figures(1).worst_sensitivity > gentler.worst_sensitivity


@pytest.mark.usefixtures("without_pictures")
def test_the_tunings_of_a_schedule_that_needs_two_degrees_keep_its_feedback(tmp_path):
    """For the response 1/(1 + T s) of k/(s - 0.2), the input starts at its peak of 1/(k T)."""
    problem = unbraid.Problem("k/(s-0.2)", parameters={"k": 2}, schedule={"k": (1.8, 2.2)})
    design = unbraid.design(problem, dof=1, time_constant=1, sample_time=0.02)
    assert list(design.ignored_options) == ["dof"]
    page = unbraid.build(design, tmp_path).report
    rows = re.findall(r'"row">(?:faster|as designed|gentler)</th>(.*)', page)
    times, _, peaks, *_, sensitivities = np.array([re.findall(r"<td>(.*?)<", row) for row in rows], float).T
    assert peaks == pytest.approx(1 / (2 * times), rel=0.03)
    assert len(set(sensitivities)) == 1


def test_a_comparison_ranks_on_the_set_and_not_on_the_model():
    """Exact decoupling on the error is best on the model, and fragile with the actuators' gains off."""
    column = [["87.8/(75s+1)", "-86.4/(75s+1)"], ["108.2/(75s+1)", "-109.6/(75s+1)"]]
    designs = {
        "bold": unbraid.design(column, dof=1, time_constant=2, sample_time=0.5),
        "timid": unbraid.design(column, method="multiloop", time_constant=2, sample_time=0.5),
    }
    steps = {name: unbraid.simulate(design) for name, design in designs.items()}
    comparison = unbraid.Comparison(designs=designs, simulations=steps, refusals={})
    bold, timid = comparison.table().values()
    assert bold["iae"] < timid["iae"]
    assert bold["typical_iae"] > 2 * bold["iae"]
    assert (bold["rank"], timid["rank"]) == (2, 1)
    assert re.search(r"rank.*\ntimid +1 .*\nbold +2 ", str(comparison))


def test_the_equations_are_those_of_inverted_decoupling(wood_berry):
    """f1 = (T1 r1 - G12 f2)/G11, and so on."""
    first = wood_berry.equations[0]
    assert (
        re.fullmatch(r"f1 = \[0.0781[23] (.*)", first)[1]
        == "(1 + 16.7 s)/(1 + s)] r1 + [1.477 (1 + 16.7 s)/(1 + 21 s)] w2"
    )
    assert wood_berry.equations[1:4] == (
        "f2 = [-0.05155 (1 + 14.4 s)/(1 + 3 s)] r2 + [0.3402 (1 + 14.4 s)/(1 + 10.9 s)] w1",
        "w1 = exp(-4 s) f1",
        "w2 = exp(-2 s) f2",
    )
    assert equations(unbraid.system("2 + 1/(4*s)"), "e", "u") == ["u1 = [0.25 (1 + 8 s)/s] e1"]


def test_results_show_in_a_notebook(wood_berry):
    step = unbraid.Scenario(name="<b>", references=[1, 0], duration=20)
    results = [
        unbraid.analyze(WOOD_BERRY),
        wood_berry,
        unbraid.simulate(wood_berry, step),
        unbraid.study(wood_berry, step, runs=5),
    ]
    results += [unbraid.compare(WOOD_BERRY, methods=["static"]), unbraid.analyze([[1, 1], [1, 1]])]
    for result in results:
        shown = result._repr_html_()
        assert html.escape(repr(result)) in shown
        assert len(pictures(shown)) == 1
    assert wood_berry.plot()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("example", [None, *sorted(path.stem for path in EXAMPLES.glob("*.toml"))])
def test_init_writes_a_file_that_builds(tmp_path, monkeypatch, example):
    monkeypatch.chdir(tmp_path)
    command, name = ["init", *filter(None, [example])], f"{example or 'plant'}.toml"
    assert (main(command), main(["build", name])) == (0, 0)
    assert "Stable and decoupled" in (tmp_path / "out/report.html").read_text("utf-8")
    (tmp_path / name).write_text("mine")
    assert (main(command), (tmp_path / name).read_text()) == (2, "mine")


def test_every_hint_in_the_first_file_works(tmp_path):
    path = tmp_path / "a.toml"
    assert main(["init", "-o", str(path)]) == 0
    path.write_text(re.sub(r"(?m)^# (\[|[\w.]+ = )", r"\1", path.read_text("utf-8")), "utf-8")
    assert unbraid.simulate(unbraid.design(path))["warm_up"].y[-1] == pytest.approx([85, 1.2], abs=0.05)


def test_help_loads_nothing_heavy():
    script = "import sys, unbraid.cli as c; c._parser().format_help(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
