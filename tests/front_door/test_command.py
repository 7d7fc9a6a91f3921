import cmath
import json
import os
import re
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose
from support import ROOT, WOOD_BERRY, plant_file

import unbraid
from unbraid.cli import main
from unbraid.storage.designfile import design_json

SOURCES = {f"wood_berry{ending}" for ending in (".h", ".c", ".py", "_selftest.c", "_selftest.py", ".md")}
SINGULAR = [["1/(s+1)", "2/(s+1)"], ["2/(s+1)", "4/(s+1)"]]


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.mark.parametrize(
    ("command", "files"),
    [
        ("analyze", {"analysis.json"}),
        ("design", {"design.json"}),
        ("simulate", {"simulation.csv", "steps.png"}),
        ("generate", SOURCES),
        ("build", {"report.html", "design.json", "simulation.csv", "steps.png", *SOURCES}),
    ],
)
def test_each_command_writes_its_files(tmp_path, capsys, command, files):
    assert run(command, WOOD_BERRY, "-o", tmp_path) == 0
    assert {path.name for path in tmp_path.iterdir()} == files
    assert "bottom" in capsys.readouterr().out


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return unbraid.build(WOOD_BERRY, tmp_path_factory.mktemp("built"))


def test_the_same_input_gives_the_same_bytes(tmp_path, built):
    """A fresh interpreter remembers nothing, and has another order of its sets."""
    command = [sys.executable, "-m", "unbraid", "build", WOOD_BERRY, "-o", tmp_path]
    subprocess.run(command, check=True, cwd=ROOT, env=os.environ | {"PYTHONHASHSEED": "random"})
    for path in built.written:
        assert path.read_bytes() == (tmp_path / path.name).read_bytes()


def test_a_stored_design_opens_whole_and_gives_the_same_code(tmp_path, built):
    stored = unbraid.load_design(built.written[0].with_name("design.json"))
    assert (str(stored), stored.margins) == (str(built.design), built.design.margins)
    assert_allclose(stored.problem.disturbance(1j), built.design.problem.disturbance(1j))
    assert unbraid.generate(stored).files == built.code.files
    (tmp_path / "design.json").write_text('{"format": 1}')
    assert run("generate", tmp_path / "design.json", "-o", tmp_path) == 2


def test_analyze_prints_json_whatever_the_verdict(tmp_path, capsys):
    assert run("analyze", WOOD_BERRY, "--json") == 0
    channels = json.loads(capsys.readouterr().out)["channels"]
    assert [(c["delay"], c["relative_degree"], c["zeros"]) for c in channels] == [(1, 1, []), (3, 1, [])]
    assert run("analyze", plant_file(tmp_path, SINGULAR), "--json") == 0
    assert json.loads(capsys.readouterr().out)["decouplable"] is False


@pytest.mark.parametrize(
    ("text", "status", "words"),
    [
        (None, 2, ["no such file"]),
        ('[plant]\nG = [["1", "2"], ["3"]]', 2, ["ragged", "row 2"]),
        (
            '[plant]\nG = [["1"]]\n[design]\ntime_constnt = 1',
            2,
            ["time_constnt", "Did you mean 'time_constant'"],
        ),
        ('[plant]\nG = [["1"]]\nsample_time = 1', 2, ["belongs under [target]"]),
        ('[plant]\nG = [["1", "s^2/(s+1)"]]', 2, ["row 1, column 2", "improper"]),
        ('[plant]\nG = [["exp(2*s)/(s+1)"]]', 2, ["positive exponent", "exp(-2*s)"]),
        (f"[plant]\nG = {json.dumps(SINGULAR)}", 1, ["singular", "'y2'"]),
        ("[plant]\nG = [[1/(s+1)]]", 2, ["not valid TOML", "line 2"]),
        ("", 2, ["model is missing"]),
        ("[plant]\nA = [[1, 2]]\nB = [[1]]\nC = [[1]]", 2, ["A is 1×2"]),
        ("[plant]\nA = [[nan]]\nB = [[1]]\nC = [[1]]", 2, ["A, row 1, column 1", "finite"]),
        ('[plant]\nG = [["1"]]\ninputs = ["a", "b"]', 2, ["inputs has 2 names"]),
        ('[plant]\nG = [["1"]]\nGd = [["1"], ["1"]]', 2, ["Gd has 2 rows"]),
        ('[plant]\nG = [["1"]]\n[design]\ntime_constant = -1', 2, ["time_constant", "greater than 0"]),
        ('[plant]\nG = [["exp(-s)"]]\n[target]\nsample_time = 1e-9', 2, ["Raise sample_time"]),
    ],
)
def test_bad_input_gets_one_message(tmp_path, capsys, text, status, words):
    spec = tmp_path / "plant.toml"
    if text is not None:
        spec.write_text(text)
    assert run("build", spec, "-o", tmp_path / "out") == status
    message = capsys.readouterr().err
    assert message.count("\n") == 1
    assert [word for word in words if word not in message] == []
    assert not (tmp_path / "out").exists()


def test_a_failed_build_leaves_no_source_and_loses_none(tmp_path):
    out = tmp_path / "out"
    assert run("generate", plant_file(tmp_path, [["1/(s+1)"]]), "-o", out) == 0
    before = (out / "plant.c").read_text()
    assert run("build", plant_file(tmp_path, SINGULAR), "-o", out) == 1
    assert {path.suffix for path in out.iterdir()} == {".stale"}
    assert (out / "plant.c.stale").read_text() == before


@pytest.mark.usefixtures("without_pictures")
def test_a_users_own_file_is_not_replaced(tmp_path, capsys):
    (tmp_path / "wood_berry.py").write_text("mine")
    assert run("build", WOOD_BERRY, "-o", tmp_path) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert run("build", WOOD_BERRY, "-o", tmp_path / "wood_berry.py") == 2
    assert "cannot write" in capsys.readouterr().err


def test_every_public_name_resolves():
    assert all(getattr(unbraid, name) for name in unbraid.__all__)


def test_a_design_stored_in_format_1_still_opens_and_becomes_code():
    stored = unbraid.load_design(ROOT / "tests/stored/format_1.json")
    assert stored.formulas == ("exp(-s)/(1 + 0.927 s)", "exp(-3 s)/(1 + 2 s)")
    assert stored.closed_loop(1j)[1, 1] == pytest.approx(cmath.exp(-3j) / (1 + 2j))
    assert set(unbraid.generate(stored).files) == SOURCES


def test_a_stored_design_with_limits_parameters_and_scenarios_opens_whole():
    path = ROOT / "tests/stored/format_1_with_limits.json"
    design = unbraid.load_design(path)
    stored, again = json.loads(path.read_text()), json.loads(design_json(design))
    # Notes that hold measurements are worded anew. Their figures stay.
    for document in (stored, again):
        document["generator"] = ""
        document["notes"] = [re.findall(r"\d+[.e][\d.e-]*\d", note) for note in document["notes"]]
    # What has been measured or added since may stand beside what was stored.
    assert again.pop("robustness")["worst_plant"]["factors"]
    assert ["UNSTABLE" in text for text in again["warnings"]] == [True]
    again["warnings"] = []
    again["notes"] = [now[: len(then)] for now, then in zip(again["notes"], stored["notes"], strict=True)]
    again["governor"] = {key: value for key, value in again["governor"].items() if value}
    assert again == stored
    assert "column_step_q" in unbraid.generate(design).files["column.c"]
    assert_allclose(unbraid.simulate(design)["up"].y[-1], [10, 0.5], atol=1e-3)
    assert unbraid.study(design).stable_share == 1


def test_a_flag_picks_the_plant_of_a_script(tmp_path, capsys):
    script = tmp_path / "two.m"
    script.write_text("G = tf(1, [1 1], 'InputDelay', 2);\nH = tf(1, [3 1], 'InputDelay', 7);")
    assert run("analyze", script) == 2
    assert "--variable" in capsys.readouterr().err
    assert run("analyze", script, "--variable", "H") == 0
    assert "delay 7," in capsys.readouterr().out
    assert run("analyze", tmp_path / "design.json", "--variable", "H") == 2
    assert "MATLAB script" in capsys.readouterr().err
