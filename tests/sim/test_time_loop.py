"""The machine code of the time loop, against numpy on signals that are known at every step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import one_case, two_pi_loops

import unbraid
from unbraid.model.signals import rests, signal, values_of
from unbraid.sim.engine import runner, stepper
from unbraid.sim.engine.runner import Bus, Circuit, run


def played(signals, rows, lead_in=0):
    """Rows [r1, r2, y1, y2, u] from the lead-in on. With no block, y and u are what the table says."""
    bus = Bus()
    places = bus.places(np.zeros(len(signals)))

    def table(first, count):
        return signals[:, lead_in + first :][:, :count]

    circuit = Circuit(blocks=[], bus=bus, y=places[2:4], u=places[4:], table=table, step=0.5, lead_in=lead_in)
    return run(circuit, signals.shape[1] - 1 - lead_in, rows)


def drawn(seed):
    """The first reference rests, jumps, and ramps. Each output follows its own with a decaying error."""
    draws = np.random.default_rng(seed)
    count = int(draws.integers(1200, 1800))
    jump, ramp, end = np.sort(draws.choice(np.arange(20, 700), 3, replace=False))
    k = np.arange(count)
    moving = draws.normal() * (k >= jump) + draws.normal() * (k.clip(ramp, end) - ramp) / (end - ramp)
    r = np.array([moving, 0 * k])
    errors = draws.normal(size=(2, count)) * np.exp(-k / draws.uniform(100, 250))
    return np.vstack([r, r + errors, draws.normal(size=count)])


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("rows", [10_000, 170])
def test_the_measures_count_every_step_whatever_is_recorded(seed, rows, monkeypatch):
    monkeypatch.setattr(runner, "SEGMENT", 777)
    lead_in = 7 * (seed % 2)
    whole = drawn(seed)
    trace, signals = played(whole, rows, lead_in), whole[:, lead_in:]
    stride = int(np.ceil((signals.shape[1] - 1) / rows))
    assert_array_equal(np.hstack([trace.r[0], trace.y[0], trace.u[0]]), signals[:, ::stride].T)
    assert_array_equal(trace.t, 0.5 * np.arange(signals.shape[1])[::stride])

    r, error, u = signals[0], signals[2:4] - signals[:2], signals[4]
    moves, reach = np.flatnonzero(np.diff(r)) + 1, np.abs(r).max()
    began = moves[np.diff(moves, prepend=-2) > 1]
    directions = np.zeros(len(r))
    for k in moves:
        directions[k:] = np.sign(r[k] - r[k - 1])
    bands = 0.02 * np.array([reach, max(reach, np.abs(error[1]).max())])
    outside = [np.flatnonzero(np.abs(one) > band)[-1] for one, band in zip(error, bands, strict=True)]
    settled = [0.5 * max(last + 1 - since, 0) for last, since in zip(outside, (began[-1], 0), strict=True)]
    right = {
        "iae": np.trapezoid(np.abs(error), dx=0.5),
        "peak_error": np.abs(error).max(axis=1),
        "overshoot": [(error[0] * directions).max() / reach, 0],
        "settling_time": np.where(np.array(outside) < len(r) - 1, settled, np.inf),
        "cross_coupling": [0, np.abs(error[1]).max() / reach],
        "peak_input": [np.abs(u).max()],
        "input_travel": [np.abs(np.diff(u, prepend=whole[4, lead_in - 1] if lead_in else 0)).sum()],
    }
    for name, values in right.items():
        assert_allclose(trace.measures[name][0], values, rtol=1e-12, err_msg=name)


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e31])
@pytest.mark.parametrize(("row", "at"), [(2, 0), (3, 499), (4, 500), (4, 1101)])
def test_a_run_ends_at_the_first_step_that_has_diverged(value, row, at):
    signals = drawn(0)
    signals[row, at] = value
    trace = played(signals, 10_000)
    assert trace.diverged[0]
    assert_array_equal(trace.y[0, :at], signals[2:4, :at].T)
    assert all(np.isnan(part[0, at:]).all() for part in (trace.r, trace.y, trace.u))
    assert all(np.isinf(found).all() for found in trace.measures.values())


@pytest.mark.parametrize("side", ["before", "after", "mean"])
def test_a_signal_that_is_said_to_rest_does(side):
    verdicts = set()
    for at in np.arange(0, 1.5, 0.025):
        terms = signal({"step": 1, "at": at})
        verdicts.add(resting := rests(terms, 3, 8, 0.1, side))
        assert not resting or np.ptp(values_of(terms, 3, 8, 0.1, side)) == 0
    assert verdicts == {True, False}


@pytest.mark.parametrize("precision", ["float32", "fixed"])
def test_hasty_and_fused_machine_code_round_alike(precision, monkeypatch):
    ranges = {"y_max": 4, "u_min": -2, "u_max": 2}
    design = unbraid.design(
        "exp(-0.23*s)/(2*s+1)", time_constant=1, sample_time=0.1, precision=precision, **ranges
    )
    runs = [
        lambda: one_case(design, references=[1], duration=60, step=0.025, noise=0.01, rate_max=0.5),
        lambda: one_case(two_pi_loops(), references=[1, 0], duration=60, step=0.07, u_max=0.3),
    ]
    cases = []
    for steps in (np.inf, 1):
        stepper.stepper.cache_clear()
        monkeypatch.setattr(stepper, "STEPS_WORTH_OPTIMISING", steps)
        cases.append([one() for one in runs])
    for hasty, fused in zip(*cases, strict=True):
        assert_array_equal(np.hstack([hasty.y, hasty.u]), np.hstack([fused.y, fused.u]))
