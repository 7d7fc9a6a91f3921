import csv
import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import WOOD_BERRY

import unbraid
from unbraid.sim.margins import margins


def ideal_step(t, delay):
    return np.where(t > delay, 1 - np.exp(-(t - delay) / delay), 0)


def run(plant, controller, dt, duration, **keywords):
    return unbraid.simulate(
        unbraid.Loop(unbraid.Problem(plant, **keywords), controller, sample_time=dt), duration=duration
    )


def test_wood_berry_steps_follow_the_closed_form():
    steps = unbraid.simulate(unbraid.design(WOOD_BERRY, time_constant=[1, 3], sample_time=0.01))
    for output, delay in enumerate([1, 3]):
        case = steps[f"r{output + 1}"]
        assert np.abs(case.y[:, output] - ideal_step(case.t, delay)).max() < 0.005
        assert np.abs(case.y[:, 1 - output]).max() < 0.002  # The hold delays y by half a sample.
        assert case.iae.sum() == pytest.approx(2 * delay, rel=0.01)


def test_the_plant_is_exact_at_the_samples_whatever_its_delays():
    steps = run(
        "2*exp(-0.37*s)/(s+1) + 0.5*exp(-0.03*s)", [[1, 0]], 0.1, 3, disturbance="exp(-1.25*s)/(2*s+1)"
    )
    t = steps["r1"].t
    assert_allclose(
        steps["r1"].y[:, 0], 2 * (t > 0.37) * (1 - np.exp(0.37 - t)) + 0.5 * (t > 0.03), atol=1e-12
    )
    assert_allclose(steps["d1"].y[:, 0], (t > 1.25) * (1 - np.exp((1.25 - t) / 2)), atol=1e-12)


def test_a_diverging_loop_is_reported_as_such():
    steps = run("1/(s-5)", [[1, 0]], 0.1, 500)
    assert steps.final_error == np.inf
    assert steps["r1"].diverged
    assert "diverged" in str(steps)
    assert "unstable" in steps.notes[0]


def test_margins_of_known_loops():
    problem = unbraid.Problem([["1/(s+1)", "0.1/(s+1)"], ["0", "1/(s+1)"]])
    pi = unbraid.system([["(s+1)/s", 0], [0, "(s+1)/s"]]) * np.hstack([np.eye(2), -np.eye(2)])
    found = margins(problem, pi)
    assert found.stable
    assert found.interaction == pytest.approx(0.05, rel=0.01)  # The peak of 0.1 s/(s+1)².
    assert found.response_times == pytest.approx([1, 1], rel=0.01)
    assert not margins(problem, -pi).stable


def test_margins_of_the_textbook_design():
    found = unbraid.design(WOOD_BERRY, time_constant=[1, 3], dof=1).margins
    assert (found.peak_sensitivity, found.gain_error_sensitivity) == pytest.approx((1.48, 2.05), rel=0.015)


def test_csv_has_the_documented_columns(wood_berry):
    steps = unbraid.simulate(wood_berry)
    rows = list(csv.DictReader(io.StringIO(steps.csv())))
    assert list(rows[0]) == ["case", "t", "r1", "r2", "y1", "y2", "u1", "u2"]
    assert {row["case"] for row in rows} == {"r1", "r2", "d1"}
    assert_allclose([float(row["u2"]) for row in rows if row["case"] == "d1"], steps["d1"].u[:, 1], rtol=1e-9)


def test_the_plot_has_a_panel_for_each_signal_and_case(wood_berry):
    assert len(unbraid.simulate(wood_berry).plot().axes) == 9
