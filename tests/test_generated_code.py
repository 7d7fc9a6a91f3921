import ast
import dataclasses
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import STRICT, WOOD_BERRY, CController, need_tool, python_controller

import unbraid


def both(design, folder):
    code = unbraid.generate(design, folder)
    dtype = np.dtype(design.problem.target.precision)
    return CController(
        folder, design.problem.identifier, design.controller.shape[0], dtype
    ), python_controller(code)


@pytest.mark.parametrize("discretization", ["tustin", "zoh"])
@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 0), ("float32", 2e-5)])
def test_c_and_python_agree_sample_by_sample(tmp_path, precision, tolerance, discretization):
    # No delay of the column is a multiple of 0.03.
    design = unbraid.design(WOOD_BERRY, sample_time=0.03, precision=precision, discretization=discretization)
    c, python = both(design, tmp_path)
    signals = np.random.default_rng(0).normal(size=(1500, 2, 2)).astype(np.float32)
    from_c, from_python = (np.array([side.step(r, y) for r, y in signals]) for side in (c, python))
    assert np.abs(from_c - from_python).max() <= tolerance * np.abs(from_python).max()


@pytest.mark.parametrize("sample_time", [0.07, 0.002])
def test_the_simulator_runs_the_very_arithmetic_of_the_c(tmp_path, sample_time):
    design = unbraid.design(WOOD_BERRY, sample_time=sample_time)
    case = unbraid.simulate(design, duration=12)["r1"]
    c, _ = both(design, tmp_path)
    assert_array_equal([c.step(r, y) for r, y in zip(case.r, case.y, strict=True)], case.u)


def test_the_code_has_the_frequency_response_of_the_design():
    design = unbraid.design(WOOD_BERRY, sample_time=0.013, precision="float64")
    controller, w = python_controller(unbraid.generate(design)), 0.5
    t = np.arange(30_000) * 0.013
    u = np.array([controller.step([np.sin(w * time), 0], [0, 0]) for time in t])
    basis = np.column_stack([np.sin(w * t), np.cos(w * t), np.ones_like(t)])
    fit = np.linalg.lstsq(basis[-5000:], u[-5000:])[0]
    assert_allclose(fit[0] + 1j * fit[1], design.controller(1j * w)[:, 0], rtol=1e-3)


def test_float32_does_not_stall_when_sampling_is_fast():
    design = unbraid.design("1/(10*s+1)", time_constant=5, sample_time=1e-4)
    assert unbraid.simulate(design, duration=100)["r1"].final_error.max() < 1e-5


def test_a_bad_measurement_holds_the_output_and_spares_the_state(tmp_path, wood_berry):
    undisturbed = python_controller(unbraid.generate(wood_berry))
    expected = [undisturbed.step([1, 0], [0, 0]) for _ in range(2)]
    for side in both(wood_berry, tmp_path):
        first = side.step([1, 0], [0, 0])
        for r, y in (([1, 0], [np.nan, 0]), ([np.inf, 0], [0, 0])):
            assert_array_equal(side.step(r, y), first)
            assert side.status == 1
        assert_allclose(side.step([1, 0], [0, 0]), expected[1], rtol=1e-6)
        assert side.status == 0


def test_python_imports_nothing(wood_berry):
    tree = ast.parse(unbraid.generate(wood_berry).files["wood_berry.py"])
    assert not [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]


def test_users_text_stays_text(tmp_path):
    nasty = '*/ int x = ; /* """ ??/\n#error "oops"\nraise SystemExit # {{ 7 }} é \\'
    plant = unbraid.system("exp(-s)/(s+1)", inputs=[nasty], outputs=["coding: rot13 " + nasty])
    design = unbraid.design(unbraid.Problem(plant, name="3 Tänk/../" + nasty, source=nasty))
    c, python = both(design, tmp_path)
    assert design.problem.identifier.startswith("controller_3_Tank_int_x")
    assert c.step([1], [0]) == pytest.approx(python.step([1], [0]))


def test_two_controllers_link_into_one_cxx_program(tmp_path, wood_berry):
    need_tool("g++")
    unbraid.generate(wood_berry, tmp_path)
    unbraid.generate(unbraid.design(unbraid.Problem("1/(s+1)", name="tank"), precision="float64"), tmp_path)
    (tmp_path / "main.cpp").write_text(
        '#include "wood_berry.h"\n#include "tank.h"\n'
        "int main() { wood_berry_state a; tank_state b; wood_berry_init(&a); tank_init(&b);\n"
        "double r = 1, y = 0, u = 0; tank_step(&b, &r, &y, &u); return u > 0 ? 0 : 1; }\n"
    )
    subprocess.run(["gcc", *STRICT, "-c", "wood_berry.c", "tank.c"], cwd=tmp_path, check=True)
    subprocess.run(["g++", "main.cpp", "wood_berry.o", "tank.o"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"]).returncode == 0


def test_a_changed_design_is_verified_before_it_becomes_code(wood_berry):
    with pytest.raises(unbraid.VerificationError, match="unstable"):
        unbraid.generate(dataclasses.replace(wood_berry, controller=-wood_berry.controller))
