"""Rate limits: the tuning, the governor's ramps, and what the user is told."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, WOOD_BERRY, c_and_python, designed_into, judge, one_case, shared

import unbraid
from unbraid.model.program import Kind

RATES = np.array([0.02, 0.03])
LIMITS = {"u_min": -2, "u_max": 2, "rate_max": RATES}


@pytest.fixture(scope="module")
def column():
    return unbraid.design(WOOD_BERRY, **LIMITS)


def rate_shares(case, design):
    """The largest share of its rate limit that each input uses."""
    held = case.u[:: round(design.sample_time / (case.t[1] - case.t[0]))]
    return np.abs(np.diff(held, axis=0)).max(axis=0) / design.sample_time / RATES


# In the second, benchmarks/rate_limits.py finds that no inputs within the limits do it in under 13 s.
@pytest.mark.parametrize(("name", "output", "most"), [("rate_limit", 0, 21), ("rate_limit_delayed", 1, 26)])
def test_a_unit_step_takes_about_what_the_limits_need(tmp_path, name, output, most):
    spec = shared(f"cases/{name}.toml")
    simulation = unbraid.simulate(designed_into(tmp_path, spec))
    assert simulation[f"r{output + 1}"].settling_time[output] < most
    assert judge(spec, tmp_path)["faults"] == []


@pytest.mark.parametrize("rate", [0.05, 0.2])
def test_the_time_constant_of_a_lag_balances_the_ramp_and_the_tail(rate):
    """A move of 0.4 takes a ramp of (0.4/rate)(10/τ), and the tail takes ln(20) τ."""
    design = unbraid.design("3/(10*s+1)", u_min=-2, u_max=2, rate_max=rate)
    # The trials of τ are 8% apart.
    assert design.time_constants[0] == pytest.approx(np.sqrt(0.4 / rate * 10 / np.log(20)), rel=0.08)


@pytest.mark.parametrize("ranged", [True, False])
def test_the_tuning_does_not_depend_on_units(ranged):
    gains, lags = np.array([[2, -1], [0.5, 3]]), np.array([[10, 7], [12, 5]])

    def tuned(outputs, inputs, time):
        scaled = gains * np.outer(outputs, 1 / inputs)
        G = [[f"{scaled[i, j]}/({lags[i, j] * time}*s+1)" for j in range(2)] for i in range(2)]
        ranges = {"u_min": -inputs, "u_max": inputs} if ranged else {}
        return np.array(unbraid.design(G, rate_max=0.05 * inputs / time, **ranges).time_constants) / time

    as_given = tuned(np.ones(2), np.ones(2), 1)
    assert as_given.min() > 2  # Without limits, they are about a tenth of the lags.
    assert_allclose(tuned(np.array([100, 0.1]), np.array([0.01, 20]), 60), as_given, rtol=0.08)


@pytest.mark.parametrize("size", [0.3, -1, 8])
@pytest.mark.parametrize("j", [0, 1])
def test_a_step_of_any_size_uses_the_rates_and_stays_decoupled(column, j, size):
    case = one_case(column, references=size * np.eye(2)[j], duration=400)
    least = 0.85 if abs(size) >= 1 else 0.5  # A short ramp ends before the inputs have reached their peak.
    assert least < rate_shares(case, column).max() < 0.99
    assert case.cross_coupling.max() < 0.01
    assert case.final_error.max() < 1e-3


@pytest.mark.parametrize("sign", [1, -1])
def test_references_that_move_together_share_the_rates(column, sign):
    case = one_case(column, references=[4, 4 * sign], duration=400)
    assert rate_shares(case, column).max() <= 1 + 1e-4
    assert case.overshoot.max() < 0.01
    assert (case.y * [1, sign]).min() > -0.01 * 4
    assert case.final_error.max() < 1e-3


def test_a_slowed_unit_step_is_reported_with_both_times():
    """The inputs peak at 10/2 times their final move, so the ramp takes 5/(0.95 × 0.1) = 52.6."""
    keys = {"time_constant": 2, "u_min": -9, "u_max": 9}
    (warning,) = unbraid.design("1/(10*s+1)", rate_max=0.1, **keys).warnings
    limited, free = map(float, re.search(r"settles in ([\d.]+) s instead of ([\d.]+) s", warning).groups())
    assert limited == pytest.approx(52.6 + 2 * np.log(2 / 52.6 / 0.02), rel=0.05)
    assert free == pytest.approx(2 * np.log(50), rel=0.05)

    slightly, hardly = (unbraid.design("1/(10*s+1)", rate_max=rate, **keys) for rate in (1, 100))
    assert not slightly.warnings
    assert "slower than its formula" in str(slightly.notes)
    assert "slower than its formula" not in str([hardly.notes, hardly.warnings])


def test_a_load_that_outruns_the_rate_limit_is_named():
    """With x' = x + d - rate t, no controller catches a load d above the rate."""
    design = unbraid.design("1/(s-1)", u_min=-4, u_max=4, rate_max=0.8)
    (warning,) = (text for text in design.warnings if "load step" in text)
    size = float(re.search(r"load step of ([\d.]+) at", warning)[1])
    assert size <= 1
    assert one_case(design, disturbances=[size], duration=30).final_error[0] > 1
    assert one_case(design, disturbances=[size / 2], duration=30).final_error[0] < 1e-3


def test_a_stable_plant_recovers_from_a_large_load(column):
    assert not any("load step" in text for text in column.warnings)
    case = one_case(column, disturbances=[4], duration=1500)
    assert rate_shares(case, column).max() > 0.999
    assert case.final_error.max() < 1e-3 * case.peak_error.max()


def test_ramps_in_fixed_point_follow_those_in_floating_point(tmp_path, column):
    fixed = unbraid.design(WOOD_BERRY, precision="fixed", y_max=20, **LIMITS)
    cases = [one_case(made, references=[4, -3], duration=200) for made in (fixed, column)]
    assert_allclose(cases[0].y, cases[1].y, atol=2e-3)
    c, python = c_and_python(fixed, tmp_path)
    for _ in range(50):
        assert_allclose(c.step([4, -3], [0, 0]), python.step([4, -3], [0, 0]), rtol=1e-12)


def test_a_governor_that_was_stored_without_slopes_keeps_its_meaning():
    """The second reference may lead its lag of 0.997 by what a rate of 1 moves in a tenth of that."""
    program = unbraid.load_design(ROOT / "tests/stored/format_1_with_limits.json")._loop.program
    constants = [program.values[k].numbers[0] for k in program.having(Kind.CONSTANT)]
    assert np.isclose(constants, 0.1 * 0.997 / 0.36512027).any()
    assert not any("ramp" in value.name for value in program.values)


@pytest.mark.parametrize("slopes", [[1], [1, 0], [1, -1], [1, float("nan")]], ids=str)
def test_stored_slopes_are_checked(tmp_path, slopes):
    document = json.loads((ROOT / "tests/stored/format_1_with_limits.json").read_text())
    document["governor"]["slopes"] = slopes
    (tmp_path / "design.json").write_text(json.dumps(document))
    with pytest.raises(unbraid.InputError, match="a positive slope for each reference"):
        unbraid.load_design(tmp_path / "design.json")
