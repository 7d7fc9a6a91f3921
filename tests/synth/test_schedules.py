"""One controller for a range: its analysis, its design, and its way to the target."""

import json
import math
import subprocess

import motor
import numpy as np
import pytest
import tank
from numpy.testing import assert_allclose
from support import (
    EXAMPLES,
    STRICT,
    c_and_python,
    need_tool,
    one_case,
    reference_map,
    sanitized_selftest,
    shared,
)

import unbraid
from unbraid.storage.designfile import design_json


def lagging(k):
    return [[f"{k}/(5*s+1)", "1/(4*s+1)"], ["1/(3*s+1)", "2/(4*s+1)"]]


def family(plant, name, value, ends, **keys):
    return unbraid.Problem(plant, parameters={name: value}, schedule={name: ends}, **keys)


@pytest.fixture(scope="module")
def drive():
    return unbraid.design(shared("cases/motor_speeds.toml"))


@pytest.fixture(scope="module")
def example():
    return unbraid.design(EXAMPLES / "motor.toml")


@pytest.fixture(scope="module")
def flowing():
    """Its delays go with the inverse of the flow, and its operating point moves too."""

    def model(flow):
        plant = [
            [f"2*exp(-{2 / flow}*s)/(5*s+1)", f"exp(-{4 / flow}*s)/(8*s+1)"],
            [0, f"3*exp(-{1 / flow}*s)/(7*s+1)"],
        ]
        return unbraid.Problem(
            plant, u0=[flow, 1], y0=[5, 4 + flow], uncertainty=unbraid.Uncertainty(delay=0.05)
        )

    return unbraid.design(unbraid.scheduled({flow: model(flow) for flow in (0.8, 1.0, 1.25)}, "flow"))


@pytest.mark.parametrize("rpm", [(-3100, -3100), (300, 300), (3100, 3100), (-3100, 3100)])
def test_the_motor_is_decoupled_at_any_speed_on_another_simulator(drive, rpm):
    found = motor.run(motor.generated(unbraid.generate(drive)), *rpm)
    assert found.cross_coupling < 0.02
    assert found.iae < 0.5
    assert found.first_peak < 3


def test_the_nonlinear_tank_couples_far_less_than_under_one_design():
    scheduled, fixed = tank.designs()
    for level in tank.LEVELS:
        assert tank.cross_coupling(scheduled, level) < tank.cross_coupling(fixed, level) / 3
    levels, volts = tank.at_rest(4)
    true = unbraid.NonlinearPlant(
        tank.nonlinear_tank.filling, tank.nonlinear_tank.measuring, x0=levels, u0=volts
    )
    case = one_case(scheduled, plant=true, references=[{"step": 3, "at": 100}] * 2, duration=3000, step=2)
    assert np.abs(case.y[case.t < 100] - 4).max() < 1e-5
    assert_allclose([*case.y[-1], case.schedule["level1"][-1]], 7, atol=0.01)


def test_the_controller_between_the_points_decouples_the_plant_there(flowing):
    for flow in np.random.default_rng(0).uniform(0.8, 1.25, 5):
        K, plant = flowing.schedule.controller(flow=flow), flowing.problem.at((flow,)).plant
        T = np.array([reference_map(plant(x), K(x)) for x in 1j * np.geomspace(1e-5, 10, 80)])
        assert np.abs(T[:, [0, 1], [1, 0]]).max() < 0.01
        assert_allclose(T[0].real, np.eye(2), atol=1e-6)


def test_a_run_starts_at_rest_at_its_own_operating_point(flowing):
    case = one_case(flowing, schedule={"flow": 1.125}, references=[{"step": 1, "at": 20}, 0], duration=120)
    assert_allclose(
        np.c_[case.y, case.u][case.t < 20], [[5, 5.125, 1.125, 1]] * (case.t < 20).sum(), atol=1e-5
    )
    assert case.cross_coupling[1] < 0.02
    assert case.final_error.max() < 1e-3


def test_a_parameter_that_jumps_moves_the_inputs_only_as_the_plant_needs(drive, example, tmp_path):
    for design in (drive, example):
        for side in c_and_python(design, tmp_path / design.problem.target.precision):
            i = np.array([-20.0, 30.0])

            def needed(w, i=i):
                return 0.018 * i + w * np.array([-1.2e-3 * i[1], 0.37e-3 * i[0]])

            side.start(i, i, needed(500))
            for w in (500, -900, 0, 1000):
                side.set_schedule([w])
                assert_allclose(side.step(i, i), needed(w), atol=2e-3)


def test_a_parameter_is_clamped_or_held_with_a_status(drive, example, tmp_path):
    for design in (drive, example):
        for side in c_and_python(design, tmp_path / design.problem.target.precision):
            found = []
            for w in (1000, 1e4, math.inf, math.nan, -1000):
                side.set_schedule([w])
                status = side.status
                side.start([0, 0], [0, 0], [0, 0])
                found.append((status, *side.step([0, 10], [0, 0]), side.status))
            assert [(row[0], row[-1]) for row in found] == [(0, 0), (2, 2), (2, 2), (4, 4), (0, 0)]
            assert len({row[1:3] for row in found[:4]}) == 1
            assert found[4][1] == pytest.approx(-found[0][1], rel=0.3)


@pytest.mark.parametrize("name", ["example", "flowing"])
def test_the_code_agrees_with_the_simulator_on_every_rig(name, request, tmp_path):
    design = request.getfixturevalue(name)
    code = unbraid.generate(design, tmp_path, plant=True, firmware=True)
    assert sanitized_selftest(tmp_path, design.problem.identifier) == 0
    sources = [file for file in code.files if file.endswith(("_plant.c", "_hil.c"))]
    subprocess.run(["gcc", *STRICT, "-c", *sources], cwd=tmp_path, check=True)
    (parameter, (low, high)), span = *design.problem.schedule.items(), 30 * design.margins.response_times[0]
    course = [low, {"ramp": 1.2 * (high - low) / span, "until": span}]
    moving = unbraid.Scenario(
        references=[1, 1], schedule={parameter: course}, duration=span, disturbances={"d1": 1}
    )
    need_tool("arm-none-eabi-gcc")
    assert unbraid.pil(design, scenario=moving).figures["design_difference"] == 0


def test_the_example_covers_its_speeds_and_its_report_says_how(example, tmp_path):
    built = unbraid.build(example, tmp_path)
    assert built.simulation["reversal"].peak_error[0] < 0.02 * 40
    assert "This is simulation, not proof" in built.report
    assert "simulation, not proof" in str(example)
    assert example.schedule.cross_coupling.max() < 0.02
    assert (tmp_path / "simulation.csv").read_text().startswith("case,t,r1,r2,y1,y2,u1,u2,p1\n")


def test_a_study_spreads_over_the_range(drive, flowing):
    study = unbraid.study(drive, runs=12, workers=1)
    assert study.stable.all()
    assert np.ptp(study.parameters["w"]) > 1200
    swept = unbraid.study(drive, parameters={"w": [-1000, 0, 1000]}, workers=1)
    assert swept.measures["r1"]["cross_coupling"].max() < 0.01
    ramp = unbraid.Scenario(
        references=[1, 0], schedule={"flow": [0.8, {"ramp": 0.01, "until": 40}]}, duration=150
    )
    moving = unbraid.study(flowing, ramp, runs=2, gain=0.05, workers=1)
    assert moving.measures["scenario"]["final_error"].max() < 0.01


@pytest.mark.parametrize("name", ["example", "flowing"])
def test_a_stored_schedule_keeps_its_code(name, request, tmp_path):
    design, path = request.getfixturevalue(name), tmp_path / "design.json"
    path.write_text(design_json(design), "utf-8")
    assert unbraid.generate(unbraid.load_design(path)).files == unbraid.generate(design).files


def test_a_stored_schedule_is_checked_at_every_point(drive, tmp_path):
    document, path = json.loads(design_json(drive)), tmp_path / "design.json"
    document["schedule"]["controllers"][0] = document["schedule"]["controllers"][-1]
    path.write_text(json.dumps(document))
    with pytest.raises(unbraid.VerificationError, match="at w = -1000, the designed loop"):
        unbraid.generate(unbraid.load_design(path))
    del document["schedule"]["controllers"][0]
    path.write_text(json.dumps(document))
    with pytest.raises(unbraid.InputError, match="schedule does not fit"):
        unbraid.load_design(path)


def test_a_singular_point_is_found_and_refused():
    problem = family(lagging("k"), "k", 2, (0.2, 3))
    analysis = unbraid.analyze(problem)
    assert not analysis.decouplable
    assert analysis.to_dict()["lost_at"] == [{"k": pytest.approx(0.5, abs=1e-3)}]
    with pytest.raises(unbraid.NotDecouplableError, match="lost at k = 0.5"):
        unbraid.design(problem)


def test_the_analysis_says_where_a_zero_turns_unstable():
    # The determinant has 2k (3s + 1) - (5s + 1), whose zero passes through infinity at k = 5/6.
    first, *_, last = unbraid.analyze(family(lagging("k"), "k", 2, (0.6, 3))).along_schedule
    assert first.startswith("k = 0.6 to 0.833")
    assert "unstable zeros, the slowest of size 0.143" in first
    assert last.startswith("k = 0.833")
    assert "no unstable zeros" in last


def test_two_parameters_and_a_pole_that_turns_unstable():
    plant = [["k/(s-a)", "0.3/(s+2)"], [0, "1/(s+3)"]]
    problem = unbraid.Problem(
        plant, parameters={"k": 1, "a": 0.5}, schedule={"k": (1, 1.2), "a": (-0.5, 0.5)}
    )
    design = unbraid.design(problem, dof=1, method="inverted")
    assert design.ignored_options.keys() == {"method", "dof"}
    case = one_case(
        design, schedule={"k": 1.13, "a": [-0.5, {"step": 0.9, "at": 5}]}, references=[1, 0], duration=20
    )
    assert case.cross_coupling[1] < 0.02
    assert case.final_error.max() < 1e-3
    assert unbraid.sil(design).figures["max_difference"] == 0


def test_one_degree_of_freedom_and_a_delay_that_vanishes():
    plant = [["2*exp(-2*s)/(5*s+1)", "0.3*exp(-a*s)/(8*s+1)"], [0, "3*exp(-s)/(7*s+1)"]]
    design = unbraid.design(family(plant, "a", 2, (2, 2.5)), dof=1)
    K = design.schedule.controller(a=2.2)(0.3j)
    assert_allclose(K[:, :2], -K[:, 2:], atol=1e-9)
    assert design.schedule.cross_coupling.max() < 0.02
