"""A result that was kept is the one that would have been worked out."""

import numpy as np

import unbraid
from unbraid.model.lti.memory import MAX_KEPT, content, forget, remembered
from unbraid.synth.feedback import optimization

PLANT = [["2*exp(-s)/(5*s+1)"]]


def test_equal_content_is_worked_out_once_and_the_oldest_is_dropped():
    calls = []
    order = remembered(lambda system: calls.append(system) or system.order)
    assert [order(unbraid.system(text)) for text in ("1/(s+1)", "2/(2*s+2)", "1/(s+1)^2")] == [1, 1, 2]
    assert len(calls) == 2
    for gain in range(MAX_KEPT):
        order(unbraid.System.gain([[gain]]))
    order(unbraid.system("1/(s+1)"))
    assert len(calls) == MAX_KEPT + 3


def test_whatever_differs_has_other_content():
    lag = unbraid.system("1/(s+1)")
    values = [
        *(lag, lag.named(["u"]), unbraid.System(*lag.matrices), unbraid.System(*lag.matrices, dt=1)),
        *map(unbraid.system, ("exp(-s)/(s+1)", "exp(-2*s)/(s+1)", "1/(s+1+1/10^30)")),
        *(1, 1.0, True, "1", [1], (1,), {1: 1}, np.ones(2), np.ones((1, 2)), np.ones(2, int), print, print),
    ]
    assert len(set(map(content, values))) == len(values)


def test_the_filter_of_an_ideal_pid_leaves_a_system_of_the_same_entries_alone():
    filtered = unbraid.Problem(PLANT, controller="1 + s").controller
    assert filtered.ideal is not None
    assert unbraid.system(filtered.exact).ideal is None


NOISY = unbraid.Problem(PLANT, uncertainty=unbraid.Uncertainty(noise=0.05))
# Each with whether the feedback must be tuned again.
CHANGES = [
    ({"time_constant": 3}, False),
    ({"precision": "float64"}, False),
    ({"max_sensitivity": 1.3}, True),
    ({"sample_time": 0.2}, True),
    ({"u_min": -1, "u_max": 1}, True),  # The ranges set the limits on noise.
]


def test_a_changed_setting_gives_the_design_of_a_fresh_start(monkeypatch, nothing_remembered):
    unbraid.design(NOISY)
    rounds, minimized, later = [], optimization.minimized, []
    monkeypatch.setattr(optimization, "minimized", lambda *given: rounds.append(1) or minimized(*given))
    for settings, tunes_again in CHANGES:
        rounds.clear()
        later.append(unbraid.design(NOISY, **settings).controller)
        assert bool(rounds) == tunes_again, settings
    for (settings, _), controller in zip(CHANGES, later, strict=True):
        forget()
        assert content(controller) == content(unbraid.design(NOISY, **settings).controller), settings
