import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import WOOD_BERRY, first_order_plant, reference_map

import unbraid
from unbraid.model.lti.reduction import cancellation
from unbraid.synth.decouplers import adjugate


def test_wood_berry_is_the_textbook_design(wood_berry):
    assert wood_berry.formulas == ("exp(-s)/(1 + s)", "exp(-3 s)/(1 + 3 s)")
    s = 0.4j
    expected = np.diag([np.exp(-s) / (1 + s), np.exp(-3 * s) / (1 + 3 * s)])
    assert_allclose(wood_berry.closed_loop(s), expected, atol=1e-12)


@pytest.mark.parametrize(("size", "seed"), [(1, 0), (2, 1), (2, 2), (3, 3), (3, 4), (4, 5), (6, 6)])
def test_random_plants_are_decoupled_with_the_given_time_constants(size, seed):
    rng = np.random.default_rng(seed)
    rows, G = first_order_plant(rng, size)
    times = rng.uniform(2, 5, size)
    design = unbraid.design(rows, time_constant=times)
    delays = np.array([channel.delay for channel in unbraid.analyze(rows).channels])
    for s in (0.02j, 0.3j, 4j):
        expected = np.diag(np.exp(-delays * s) / (1 + times * s))
        assert_allclose(reference_map(G(s), design.controller(s)), expected, atol=1e-9)
    # Far right, a column of the inverse grows as exp(delay·s): no smaller delay would do.
    growth = np.log(np.abs(np.linalg.inv(G(40.0))).max(axis=0) / np.abs(np.linalg.inv(G(39.0))).max(axis=0))
    assert_allclose(growth, delays, atol=0.08)


def test_the_user_is_told_of_an_added_delay():
    G = [
        ["-2.2*exp(-s)/(7*s+1)", "1.3*exp(-0.3*s)/(7*s+1)"],
        ["-2.8*exp(-1.8*s)/(9.5*s+1)", "4.3*exp(-0.35*s)/(9.2*s+1)"],
    ]
    assert [channel.delay for channel in unbraid.analyze(G).channels] == pytest.approx([1, 1.05])
    assert any("'u2'" in note and "exp(-0.7 s)" in note for note in unbraid.design(G).notes)


def test_the_user_is_told_of_an_added_lag():
    G = [["2*exp(-s)/(s+1)^2", "0.1*exp(-2*s)/(s+1)"], ["0", "exp(-s)/(s+1)"]]
    design = unbraid.design(G, time_constant=2)
    assert design.formulas == ("exp(-s)/(1 + 2 s)^2", "exp(-s)/(1 + 2 s)^2")
    assert any("'u2'" in note and "1/(1 + 2 s)" in note for note in design.notes)


def test_first_effects_that_cancel_cost_more_delay():
    # det G = -2 exp(-3s)/(s+1)², although the pairings alone suggest a delay of 2.
    G = [["exp(-s)/(s+1)", "exp(-s)/(s+1)"], ["exp(-s)/(s+1)", "(exp(-s) - 2*exp(-2*s))/(s+1)"]]
    assert unbraid.design(G, time_constant=2).formulas == ("exp(-2 s)/(1 + 2 s)",) * 2


@pytest.mark.parametrize("aim", [1.3, 1.6, 1.8])
def test_tuning_reaches_the_asked_sensitivity(aim):
    design = unbraid.design("exp(-2*s)/(3*s+1)", max_sensitivity=aim, dof=1, sample_time=0.002)
    s = 1j * np.linspace(0.01, 20, 20_000)
    loop = np.exp(-2 * s) / (3 * s + 1) * design.controller(s)[:, 0, 1]
    assert np.abs(1 / (1 - loop)).max() == pytest.approx(aim, rel=0.02)
    assert design.margins.peak_sensitivity == pytest.approx(np.abs(1 / (1 - loop)).max(), rel=2e-3)


def test_zeros_that_come_from_the_delays_are_found():
    # 1 - 2 exp(-s) vanishes at ln 2 + 2πk j.
    channels = unbraid.analyze([["1/(s+1)", "2*exp(-s)/(s+1)"], ["1/(s+1)", "1/(s+1)"]]).channels
    for channel in channels:
        assert channel.chain
        assert_allclose(channel.zeros[:3], np.log(2) + 2j * np.pi * np.array([0, 1, -1]), rtol=1e-6)


@pytest.mark.parametrize(
    ("G", "cause"),
    [
        ([["1/(s+1)", "2/(s+1)"], ["exp(-s)/(s+2)", "2*exp(-s)/(s+2)"]], "singular"),
        ([["1/(s+1)"], ["1/(s+2)"]], "only 1 input"),
        ([["1/(s+1)", "1/(2*s+1)"], ["1/(3*s+1)", "exp(-s)/(s+1)"]], "gain at rest is singular"),
    ],
)
def test_impossible_plants_are_refused_with_the_reason(G, cause):
    with pytest.raises(unbraid.NotDecouplableError, match=cause):
        unbraid.design(G)


def test_a_slow_sample_time_is_refused_and_the_remedy_works():
    with pytest.raises(unbraid.VerificationError, match=r"passes with sample_time = ([\d.]+)") as refusal:
        unbraid.design(WOOD_BERRY, time_constant=[1, 3], sample_time=6)
    remedy = float(str(refusal.value).split("sample_time = ")[1].split(",")[0])
    assert unbraid.design(WOOD_BERRY, time_constant=[1, 3], sample_time=remedy).cross_coupling < 0.02


def test_a_short_given_lag_is_sampled_fast_enough_to_show():
    case = unbraid.simulate(unbraid.design(WOOD_BERRY, time_constant=0.05))["r1"]
    assert np.interp(1.1, case.t, case.y[:, 0]) == pytest.approx(1 - np.exp(-2), abs=0.03)


# The determinant has four slow poles and one fast. In a chain, its terms cancel by five digits.
FAST_ZERO = [
    ["1.08*(1-0.165s)*exp(-2.87s)/((6.35s+1)(1.89s+1))", "0.422*(1+1.49s)*exp(-3.39s)/((7.28s+1)(3.61s+1))"],
    ["0.461*exp(-2.85s)/((15.5s+1)(4.93s+1))", "1.27*exp(-1.44s)/((7.66s+1)(1.32s+1))"],
]


def test_a_fast_unstable_zero_beside_slow_lags_is_decoupled_exactly_in_float32():
    design = unbraid.design(FAST_ZERO, precision="float32")
    assert design.margins.interaction < 1e-9
    assert design.rounding_error < 1e-3


@pytest.mark.usefixtures("nothing_remembered")
def test_an_approximate_design_says_why_the_exact_one_failed(monkeypatch):
    monkeypatch.setattr(adjugate, "MAX_CANCELLATION", np.inf)
    first, second = unbraid.design(FAST_ZERO, precision="float32").notes[:2]
    assert first.startswith("An exact decoupler was tried first, and failed a check. At a sample time of")
    assert "Padé model" in second


def test_the_cancellation_of_two_close_lags_is_known():
    # 1/(s + 1) - 1/(s + 1.001) is 0.001/1.001 at rest, from terms of 1 and 1/1.001.
    system = unbraid.System(np.diag([-1, -1.001]), [[1], [1]], [[1, -1]])
    assert cancellation(system, 1e-4) == pytest.approx(2001)
