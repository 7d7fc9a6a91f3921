"""The verdict on plants that differ from the model, against closed forms and the independent judge."""

import dataclasses
import json
import math
import re

import numpy as np
import pytest
from scipy.optimize import brentq
from support import ROOT, WOOD_BERRY, judge, one_case

import unbraid
from unbraid.deploy.sample_time import SampleTimeSearch
from unbraid.deploy.selection import without_advice
from unbraid.storage.designfile import design_json
from unbraid.verify.sampled_loop import SampledLoopCheck

RELEASED = ROOT / "tests/stored/format_1_with_limits.json"
LAG = "exp(-s)/(5*s+1)"


def uncertain(plant, **errors):
    return unbraid.Problem(plant, uncertainty=unbraid.Uncertainty(**errors))


def refusal(problem, **keys):
    with pytest.raises(unbraid.VerificationError) as raised:
        unbraid.design(problem, **keys)
    return str(raised.value)


@pytest.fixture(scope="module")
def column():
    return unbraid.design(WOOD_BERRY)


def test_the_figures_are_those_of_the_judge(column, tmp_path):
    unbraid.generate(column, tmp_path)
    (tmp_path / "design.json").write_text(design_json(column))
    judged, found = judge(WOOD_BERRY, tmp_path, script="mismatch.py"), column.robustness
    # Both are searches. The judge's tries fewer corners, on a grid that it does not refine.
    assert 0.99 < found.worst_model_error.peak_sensitivity / judged["worst_sensitivity"] < 1.05
    # The judge's is of the controller before sampling.
    assert found.noise_gain == pytest.approx(judged["noise_gain"], rel=0.1)
    assert column.warnings == ()


def test_the_typical_coupling_is_the_median_of_other_draws_too(column):
    names = list(column.robustness.worst_model_error.factors)
    draws = np.random.default_rng(1).uniform(0.9, 1.1, (60, len(names)))
    scenarios = [unbraid.Scenario(factors=dict(zip(names, row, strict=True)), duration=60) for row in draws]
    median = np.median([unbraid.simulate(column, scenario).cross_coupling for scenario in scenarios])
    assert column.robustness.typical_cross_coupling == pytest.approx(median, rel=0.25)


def test_no_random_corner_couples_more_than_the_worst_found(column):
    found = column.robustness
    names = list(found.worst_model_error.factors)
    for signs in np.random.default_rng(0).choice([-1, 1], (20, len(names) + 2)):
        factors = dict(zip(names, 1 + 0.1 * signs, strict=False))
        for name in names[::3]:  # An actuator's gain is a factor on a column.
            factors[name] *= 1 + 0.2 * signs[-1 if "steam" in name else -2]
        steps = unbraid.simulate(column, unbraid.Scenario(factors=factors, duration=60, step=0.1))
        assert steps.cross_coupling <= found.worst_cross_coupling


def test_the_worst_plant_of_an_internal_model_controller():
    """With T = exp(-s)/(1 + 2 s), the loop on a plant g times as strong has S = (1 - T)/(1 + (g - 1) T)."""
    found = unbraid.design(uncertain(LAG, gain=0.3), dof=1, time_constant=2).robustness
    s = 1j * np.geomspace(0.01, 30, 20000)
    T = np.exp(-s) / (1 + 2 * s)
    for worst, gain in (
        (found.worst_model_error, 1.3),
        (found.worst_actuator_error, 1.2),
        (found.worst_plant, 1.3 * 1.2),
    ):
        assert math.prod(worst.factors.values()) == pytest.approx(gain)
        assert worst.peak_sensitivity == pytest.approx(np.abs((1 - T) / (1 + (gain - 1) * T)).max(), rel=2e-3)
    assert found.uncertainty == "each gain ±30% (stated); actuator gains ±20% (assumed)"


def test_the_proved_share_is_just_under_the_gain_margin():
    """The loop g T/(1 - T) of T = exp(-s)/(1 + 2 s) is at its limit where (g - 1) T = -1."""
    design = unbraid.design(uncertain(LAG, gain=0.5, actuator_gain=0), dof=1, time_constant=2)
    # The gain may not fall to zero either, which it does at twice the spread.
    crossover = brentq(lambda w: w + np.arctan(2 * w) - np.pi, 0, 3)
    limit = min(np.hypot(1, 2 * crossover), 1) / 0.5
    assert 0.95 * limit < design.robustness.proved_share < limit
    assert f"proved:      stable up to {design.robustness.proved_share:g} " in str(design)


def test_the_coupling_that_actuators_cause_has_its_closed_form():
    """For G = M/(s + 1) under k G⁻¹/s, gains 1 ± e give the loop k/s times M diag(1 ± e) M⁻¹."""
    M = np.array([[1, 0.5], [0.5, 1]])
    plant = [[f"{gain}/(s+1)" for gain in row] for row in M]
    found = unbraid.design(plant, dof=1, time_constant=1, sample_time=0.005).robustness
    t = np.linspace(0, 10, 1001)
    errors = M * np.exp(-np.outer(t, [1.2, 0.8]))[:, None, :] @ np.linalg.inv(M)
    assert found.worst_cross_coupling == pytest.approx(np.abs(errors[:, 0, 1]).max(), rel=0.01)
    assert 0 < found.typical_cross_coupling < found.worst_cross_coupling
    assert found.worst_model_error is None


def test_the_input_noise_is_that_of_a_noisy_run():
    plant = [[LAG, "0.5*exp(-2*s)/(4*s+1)"], ["0.3*exp(-2*s)/(6*s+1)", "20*exp(-s)/(3*s+1)"]]
    design = unbraid.design(uncertain(plant, noise=[0.1, 0.5]), dof=1, time_constant=2, sample_time=0.1)
    run = one_case(design, references=[1e-9, 0], noise=[0.1, 0.5], duration=4000, step=0.1)
    assert list(design.robustness.input_noise.values()) == pytest.approx(run.u.std(axis=0), rel=0.02)


def test_noise_over_its_limit_is_warned_of_and_a_limit_without_noise_is_ignored():
    keys = {"dof": 1, "time_constant": 0.5, "max_input_noise": 0.1}
    # At high frequency the controller is (s + 1)/(0.5 s), a gain of 2.
    noisy = unbraid.design(uncertain("1/(s+1)", noise=0.1), sample_time=0.005, **keys)
    assert noisy.robustness.input_noise["u1"] == pytest.approx(0.2, rel=0.02)
    assert "in 'u1' (limit 0.1)" in noisy.warnings[0]
    assert list(unbraid.design("1/(s+1)", **keys).ignored_options) == ["max_input_noise"]


def test_looking_ahead_is_not_chosen_if_it_breaks_the_noise_limit():
    design = unbraid.design(uncertain(LAG, noise=0.1), dof=1, time_constant=1, sample_time=0.5)

    def chosen(limit):
        problem = design.problem.updated(dof=2, max_sensitivity=1.01, max_input_noise=limit)
        checks = SampledLoopCheck(problem, design.controller, design.margins)
        return SampleTimeSearch(checks).at_given(0.2).discretization

    assert (chosen(100), chosen(0.55)) == ("tustin-ahead", "tustin")


def test_a_stated_error_that_destabilises_is_refused_with_its_plant_and_a_remedy():
    keys = {"dof": 1, "time_constant": 0.1}
    message = refusal(uncertain(LAG, delay=0.5), **keys)
    assert re.search(r"unstable on a plant of the stated uncertainty \(delay\[y1, u1\] ×[01].5\)", message)
    assert "It passes without time_constant" in message
    assert unbraid.design(uncertain(LAG, delay=0.5), dof=1).robustness.worst_plant.stable


def test_an_alternative_model_that_destabilises_is_named():
    """The loop on the second model is exp(-2 s)/s, which is unstable once the delay passes π/2."""
    problem = uncertain("1/(s+1)", models=["2/(s+1)", "exp(-2*s)/(s+1)"])
    with pytest.raises(unbraid.VerificationError, match=r"\(model 2 of \[uncertainty\]\)"):
        without_advice(problem.updated(dof=1, time_constant=1))


def test_only_a_stated_error_fails_the_design():
    """The gain margin is 1 + 1/|T| at the phase crossover, which is 2.02 for this time constant."""
    keys = {"dof": 1, "time_constant": 0.05, "sample_time": 0.005}
    assumed = unbraid.design(uncertain(LAG, gain=0.8), **keys)
    assert (assumed.robustness.worst_model_error.stable, assumed.robustness.worst_plant.stable) == (
        True,
        False,
    )
    assert any("UNSTABLE" in text for text in assumed.warnings)
    stated = dataclasses.replace(
        assumed.problem, uncertainty=unbraid.Uncertainty(gain=0.8, actuator_gain=0.2)
    )
    with pytest.raises(unbraid.VerificationError, match=r"actuator_gain\[u1\] ×1.2"):
        unbraid.generate(dataclasses.replace(assumed, problem=stated))


def test_the_stored_design_of_the_release_shows_how_fragile_it_is():
    loaded = unbraid.load_design(RELEASED)
    worst = loaded.robustness.worst_model_error
    factors = np.reshape(list(worst.factors.values()), (2, 2, 3)).transpose(2, 0, 1)
    gains, lags, delays = factors * [
        [[12.8, -18.9], [6.6, -19.4]],
        [[16.7, 21], [10.9, 14.4]],
        [[1, 3], [7, 3]],
    ]
    # The peak is so narrow that the judge's grid, with steps of 0.007, sees only 45.6 of it.
    s = 1j * np.linspace(1.05, 1.06, 2001)
    G = gains * np.exp(-delays * s[:, None, None]) / (lags * s[:, None, None] + 1)
    S = np.linalg.inv(np.eye(2) - G @ loaded.controller(s)[:, :, 2:])
    assert worst.peak_sensitivity == pytest.approx(np.abs(np.linalg.eigvals(np.abs(S))).max(), rel=0.01)
    assert (worst.peak_sensitivity > 45, worst.stable) == (True, False)
    assert "UNSTABLE" in loaded.warnings[0]
    assert f"{loaded.problem.identifier}.c" in unbraid.generate(loaded).files


def test_a_stored_design_fails_on_a_stated_uncertainty(tmp_path):
    document = json.loads(RELEASED.read_text())
    document["problem"]["uncertainty"] = {"gain": 0.1, "time_constant": 0.1, "delay": 0.1}
    (tmp_path / "design.json").write_text(json.dumps(document))
    loaded = unbraid.load_design(tmp_path / "design.json")
    assert "FAILED" in str(loaded)
    with pytest.raises(unbraid.VerificationError, match=r"stated uncertainty \(gain.*was tried, and passes"):
        unbraid.generate(loaded)


def test_the_stored_verdict_is_measured_anew(column, tmp_path):
    document = json.loads(design_json(column))
    assert document["robustness"]["worst_plant"]["factors"] == column.robustness.worst_plant.factors
    document["robustness"]["worst_cross_coupling"] = 0
    (tmp_path / "design.json").write_text(json.dumps(document))
    assert unbraid.load_design(tmp_path / "design.json").robustness == column.robustness


def test_a_verdict_is_kept_for_the_same_loop_and_set_only(monkeypatch):
    def worst_gain(spread):
        design = unbraid.design(uncertain(LAG, gain=spread), dof=1, time_constant=2)
        return design.robustness.worst_model_error.factors.pop("gain[y1, u1]")

    assert (worst_gain(0.3), worst_gain(0.4)) == (1.3, 1.4)
    monkeypatch.setattr("unbraid.verify.robustness.WorstPlants", lambda *_: pytest.fail("Searched again."))
    assert worst_gain(0.3) == 1.3


def test_a_loop_that_sampling_brings_to_the_edge_is_refused():
    """Tustin's rule makes 1/(0.1 s) around a plant of gain 1 ring at z = -1 as the sample time nears 0.2."""
    keys = {"dof": 1, "time_constant": 0.1, "discretization": "tustin"}
    assert "edge of instability" in refusal("1/(100*s+1)", sample_time=0.19, **keys)
