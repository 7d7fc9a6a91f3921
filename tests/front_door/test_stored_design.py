"""A design.json is measured again when it is opened, through every door."""

import dataclasses
import json
import re

import numpy as np
import pytest
from support import ROOT, WOOD_BERRY, reference_map

import unbraid
from unbraid.cli import main
from unbraid.storage.designfile import design_json

STORED = ROOT / "tests/stored"


@pytest.fixture(scope="module")
def tuned():
    return unbraid.design(WOOD_BERRY)


@pytest.fixture(scope="module")
def one_degree():
    """Its loop stays decoupled when all gains change alike, so it still passes on a stronger plant."""
    return unbraid.design(WOOD_BERRY, dof=1, time_constant=[3, 6])


def edited(folder, design, factors=1, **keys):
    """The design's file, with each entry of the plant times its factor, and other values for the keys."""
    document = json.loads(design_json(design)) | keys
    plant = document["problem"]["plant"]
    plant["G"] = [
        [f"({factor})*({entry})" for factor, entry in zip(*row, strict=True)]
        for row in zip(np.broadcast_to(factors, (2, 2)), plant["G"], strict=True)
    ]
    path = folder / "edited.json"
    path.write_text(json.dumps(document))
    return path


def peak_sensitivity(design):
    """In plain numpy, from the two frequency responses."""
    s = 1j * np.geomspace(0.01, 10, 2000)
    loops = np.array([design.problem.plant(x) @ design.controller(x)[:, 2:] for x in s])
    return np.abs(np.linalg.eigvals(np.abs(np.linalg.inv(np.eye(2) - loops)))).max()


@pytest.mark.usefixtures("without_pictures")
def test_a_stronger_plant_shows_its_own_figures(tmp_path, one_degree, capsys):
    path = edited(tmp_path, one_degree, 1.6)
    loaded = unbraid.load_design(path)
    peak = loaded.margins.peak_sensitivity
    assert peak == pytest.approx(peak_sensitivity(loaded), rel=0.005)
    assert loaded.sampled_sensitivity > peak > 1.1 * one_degree.margins.peak_sensitivity
    assert np.array_equal(loaded.controller(1j), one_degree.controller(1j))
    assert main(["build", str(path), "-o", str(tmp_path / "out")]) == 0
    written = [(tmp_path / "out" / name).read_text("utf-8") for name in ("report.html", "wood_berry.h")]
    printed = capsys.readouterr().out
    assert f"peak sensitivity {peak:.2f}" in printed
    assert f"<td>{peak:.3g}</td>" in written[0]
    assert not any(old in text for text in (printed, *written) for old in one_degree.formulas)
    again = unbraid.load_design(tmp_path / "out/design.json")
    assert str(again) == str(loaded)
    assert "has changed" in again.warnings[0]


@pytest.mark.parametrize("command", ["design", "generate", "build", "sil", "pil"])
def test_a_flipped_sign_gives_no_result(tmp_path, tuned, capsys, command):
    assert main([command, str(edited(tmp_path, tuned, -1)), "-o", str(tmp_path / "out")]) == 1
    out, error = capsys.readouterr()
    assert (out, "unstable" in error, (tmp_path / "out").exists()) == ("", True, False)


@pytest.mark.parametrize("command", [["simulate"], ["study", "--runs", "2", "--workers", "1"]], ids=str)
def test_a_flipped_sign_can_be_simulated_and_says_that_it_fails(tmp_path, tuned, capsys, command):
    assert main([*command, str(edited(tmp_path, tuned, -1)), "-o", str(tmp_path)]) == 0
    out = capsys.readouterr().out
    assert "FAILED" in out
    assert not re.search(r"verified|loop: +stable", out)


def test_a_flipped_sign_opens_as_unstable(tmp_path, tuned):
    loaded = unbraid.load_design(edited(tmp_path, tuned, -1))
    assert (loaded.margins.stable, loaded.sampled_sensitivity) == (False, np.inf)
    assert not re.search(r"\bstable|verified", str(loaded))


def test_new_interaction_does_not_loosen_its_own_limit(tmp_path, tuned):
    loaded = unbraid.load_design(edited(tmp_path, tuned, [[1, 0.7], [1, 1]]))
    maps = (
        reference_map(loaded.problem.plant(s), loaded.controller(s)) for s in 1j * np.geomspace(0.01, 3, 50)
    )
    assert max(abs(T[0, 1]) for T in maps) > 0.1
    with pytest.raises(unbraid.VerificationError, match="interaction"):
        unbraid.generate(loaded)


def test_stored_figures_and_warnings_are_not_trusted(tmp_path, tuned):
    loaded = unbraid.load_design(edited(tmp_path, tuned, sample_time=0.2, warnings=["All is well."]))
    made = unbraid.design(WOOD_BERRY, time_constant=tuned.time_constants)
    assert loaded.sampled_sensitivity > tuned.sampled_sensitivity + 0.01
    assert loaded.cross_coupling == pytest.approx(unbraid.simulate(loaded).cross_coupling, abs=1e-5)
    assert (loaded.formulas, loaded.warnings) == (made.formulas, ())
    assert not any("sample time" in note for note in loaded.notes)


@pytest.mark.usefixtures("without_pictures")
def test_a_changed_copy_is_measured_before_it_is_reported(tmp_path, one_degree):
    stronger = dataclasses.replace(one_degree.problem, plant=one_degree.problem.plant * 1.6)
    changed = dataclasses.replace(one_degree, problem=stronger)
    assert "not verified" in str(changed)
    built = unbraid.build(changed, tmp_path).design
    assert built.margins.peak_sensitivity == pytest.approx(peak_sensitivity(changed), rel=0.005)


@pytest.mark.parametrize("name", ["format_1.json", "format_1_with_limits.json"])
def test_an_untouched_file_keeps_its_words_and_figures(name):
    stored, loaded = json.loads((STORED / name).read_text()), unbraid.load_design(STORED / name)
    assert list(loaded.formulas) == stored["formulas"]
    assert ["assumed errors in the model" in text for text in loaded.warnings] == [True]
    assert loaded.margins.peak_sensitivity == pytest.approx(stored["margins"]["peak_sensitivity"], rel=0.005)
    assert "verified" in str(loaded)


def test_the_code_keeps_its_tuning_when_the_response_times_change(tmp_path):
    document = json.loads((STORED / "format_1_with_limits.json").read_text())
    document["problem"]["plant"]["delays"] = "[1.1 3.1; 7.1 3.1]"
    document["problem"]["plant"]["gains"] = "[14.08 -20.79; 7.26 -21.34]"
    (tmp_path / "first.json").write_text(json.dumps(document))
    first = unbraid.load_design(tmp_path / "first.json")
    (tmp_path / "second.json").write_text(design_json(first))
    second = unbraid.load_design(tmp_path / "second.json")
    assert first.margins.response_times != pytest.approx(document["margins"]["response_times"], rel=0.01)
    assert first._realization.time == second._realization.time == min(document["margins"]["response_times"])


@pytest.mark.parametrize("method", ["multiloop", "static", "simplified", "inverted"])
def test_pid_settings_are_shown_only_if_they_are_the_controller(tmp_path, method):
    design = unbraid.design(WOOD_BERRY, method=method)
    assert str(unbraid.load_design(edited(tmp_path, design))) == str(design)
    loops = [dataclasses.asdict(pid) | {"gain": 1.1 * pid.gain} for pid in design.loops]
    loaded = unbraid.load_design(edited(tmp_path, design, loops=loops))
    assert (loaded.loops, "PID settings" in loaded.warnings[0]) == ((), True)


def test_an_older_file_that_names_two_dof_was_made_by_auto(tmp_path):
    document = json.loads((STORED / "format_1.json").read_text())
    document["method"] = document["problem"]["design"]["method"] = "two-dof"
    (tmp_path / "old.json").write_text(json.dumps(document))
    assert unbraid.load_design(tmp_path / "old.json").method == "auto"


def test_measurements_in_the_words_of_earlier_releases_are_replaced(tmp_path, tuned):
    old = [
        "Anti-windup is by conditioning 1, and large steps of references wait for room. Steps of 1, 1, ...",
        "Fixed point changes y by up to 3e-06 of a step, against float64.",
        "The shipped controller and its responses are designed on the sampled plant; the designed loop ...",
    ]
    assert unbraid.load_design(edited(tmp_path, tuned, notes=[*old, *tuned.notes])).notes == tuned.notes


@pytest.mark.parametrize("u0", [0.5, 0], ids=["inside the limits", "on a limit"])
def test_the_code_is_that_of_the_design_at_its_own_operating_point(u0):
    design = unbraid.design(unbraid.Problem([["1/(s+1)"]], u0=u0), u_min=0, u_max=1, time_constant=1)
    assert (design._checked_program is None) == (u0 == 0)
    built_anew = dataclasses.replace(design)
    assert design._source.fingerprint == built_anew._source.fingerprint
