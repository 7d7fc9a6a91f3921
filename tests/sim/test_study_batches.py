"""Each kind of batch gives what its runs give when they are built one by one."""

import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import two_pi_loops

import unbraid
from unbraid import Loop, Problem, Scenario, Uncertainty
from unbraid.sim.studies.batch import Batch

WIDE = {"gain": 0.7, "time_constant": 0.6, "delay": 0.9}
NAMED = [
    ["k*exp(-L/v*s)/(T*s+1)^2", "0.3*(1-s)/(s+k) + 0.1*exp(-2*s)"],
    ["sqrt(k)/5/(s+2)", "exp(-s)/(T*s+1)"],
]
VALUES = {"k": 2, "L": 2, "v": 1.5, "half": 0.5, "T": "2*half"}
SPREADS = {"k": 0.9, "L": 0.8, "v": 0.5, "half": 0.8}
STATE_SPACE = """[parameters]
a = 1
L = 0.7
[plant]
A = "[-a 0.5; -a^2 -2]"
B = [[1, 0.3], [0.1, "1/a"]]
C = [[1, 0.2], [0.4, 1]]
Bd = [["a"], [1]]
input_delays = [0.3, "L"]
[uncertainty]
gain = 0.5
time_constant = 0.4
delay = 0.5
parameters = { a = 0.7, L = 0.9 }
"""
FIRST_ORDER = """[parameters]
k = 1
[plant]
gains = [["k", 0.2], [0.3, "2/k"]]
time_constants = [["k", 2], [0, 1]]
delays = [[1, 0], [2, "k/2"]]
"""


def pi(problem, sample_time=None, law="0.6 + 0.3/s"):
    return Loop(problem, [[law, 0], [0, law]], sample_time=sample_time)


def loaded(folder, text):
    (folder / "plant.toml").write_text(text)
    return unbraid.load(folder / "plant.toml")


def named(**keys):
    return Problem(NAMED, parameters=VALUES, **keys)


def discrete(source, **keys):
    law = "0.9 + 0.1/(z-1)"
    return Loop(Problem(source, **keys), unbraid.system([[law, 0], [0, law]], dt=0.25))


SENSED = {"sensor": [["1/(half*s+1)", 0], [0, 1]], "disturbance": [["exp(-s)/(k*s+1)"], [0]]}
MODELS = Uncertainty(
    gain=0.5,
    parameters={"k": 0.5},
    noise=0.01,
    models=[[["9*exp(-s)/(s+1)", 0], [0, "1/(s+1)"]], "[1/s 0; 0 1/(s+1)]"],
)
LATE_SENSOR = {"sensor": [["exp(-0.3*s)", 0], [0, 1]]}
LATE_OUTPUTS = unbraid.System.delay([0.6, 1.1]) * unbraid.System(
    [[-1, 0.5], [0.2, -2]], [[1, 0.3], [0.1, 1]], [[1, 0.2], [0.4, 1]], [[0.1, 0], [0, 0]]
)
LEVEL = [["exp(-0.5*s)/s", "0.2*exp(-2*s)/s/(s+1)"], ["-1/(s+2)", "exp(-s)/(s+1)"]]
IN_Z = unbraid.system([["0.2/(z-0.8)/z^5", "0.1 + 0.1/z^6"], ["0.1/(z-0.5)", "0.3/(z-0.7)/z^2"]], dt=0.25)
# Each gives a loop, more keys of the scenario, and those of the study.
KINDS = {
    "named": lambda _: (pi(named(), 0.25), {"computation_delay": 0.1}, {"parameters": SPREADS, **WIDE}),
    "named sensor and Gd": lambda _: (pi(named(**SENSED), 0.25), {}, {"parameters": SPREADS}),
    "named state space": lambda folder: (pi(loaded(folder, STATE_SPACE), 0.25, "1.5 + 1/s"), {}, {}),
    "named tables": lambda folder: (pi(loaded(folder, FIRST_ORDER), 0.25), {}, {"parameters": {"k": 0.9}}),
    "alternatives": lambda _: (pi(named(uncertainty=MODELS), 0.25), {}, {}),
    "continuous": lambda _: (two_pi_loops(), {"noise": 0.01}, WIDE | {"gain": 0.95}),
    "continuous, limited": lambda _: (pi(named()), {"u_max": 0.5, "rate_max": 1}, {"parameters": SPREADS}),
    "continuous, short delays": lambda _: (pi(named(**SENSED)), {"step": 1}, WIDE),
    "continuous, quantised": lambda _: (pi(named()), {"quantization": 0.01}, WIDE),
    "late sensor": lambda _: (pi(named(**SENSED | LATE_SENSOR), 0.25), {}, WIDE),
    "named, late sensor": lambda _: (pi(named(**LATE_SENSOR), 0.25), {}, {"parameters": SPREADS}),
    "late outputs": lambda _: (pi(LATE_OUTPUTS, 0.25), {}, WIDE),
    "shared integrator": lambda _: (pi(Problem(LEVEL, uncertainty=Uncertainty(**WIDE)), 0.25), {}, {}),
    "discrete": lambda _: (discrete(IN_Z, uncertainty=Uncertainty(**WIDE)), {}, {}),
}


def both_ways(monkeypatch, loop, scenario, **keys):
    found = unbraid.study(loop, scenario, workers=1, **keys)
    with monkeypatch.context() as patch:
        patch.setattr(Batch, "of", lambda *_: None)
        alone = unbraid.study(loop, scenario, workers=1, **keys)
    assert_array_equal(found.stable, alone.stable)
    for case, measures in alone.measures.items():
        for key in ("iae", "peak_error", "input_travel", "settling_time"):
            assert_allclose(found.measures[case][key][found.stable], measures[key][found.stable], rtol=1e-5)
        assert_allclose(found.envelope(case).y, alone.envelope(case).y, atol=1e-4)
    return found


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_agrees_with_its_runs(kind, monkeypatch, tmp_path):
    loop, more, keys = KINDS[kind](tmp_path)
    given = {"references": [1, 0], "disturbances": {"d1": 0.3}, "duration": 20, "step": 0.25}
    found = both_ways(monkeypatch, loop, Scenario(**given | more), runs=12, **keys)
    assert found._studied[0][0].is_batched
    assert found.stable.any()


def test_a_design_in_continuous_time_with_delays_of_its_own(wood_berry, monkeypatch):
    scenario = Scenario(references=[1, 0], duration=30, step=0.2, continuous=True)
    assert both_ways(monkeypatch, wood_berry, scenario, runs=8, **WIDE)._studied[0][0].is_batched


@pytest.mark.parametrize("keys", [{}, {"parameters": {"k": 0.4}, "gain": 0.9}])
def test_a_scheduled_design_at_points_of_its_range(with_everything, keys, monkeypatch):
    scenario = Scenario(references=[1, 0], duration=20)
    found = both_ways(monkeypatch, with_everything, scenario, runs=8, **keys)
    assert found._studied[0][0].verdicts.scheduled
    assert found.stable_share > 0.5


@pytest.mark.parametrize(
    ("plant", "values"),
    [
        ("1/(a*s+1)", [0, 1]),  # The lag is gone.
        ("(s+a)/(s-1)/(s+2)", [-1, 1, 2]),  # The unstable pole cancels.
        ("1/(s+abs(a))", [1, 2]),  # Only the exact reader knows this function.
    ],
)
def test_values_that_change_the_form_of_the_model(plant, values, monkeypatch):
    loop = Loop(Problem(plant, parameters={"a": 2}), "0.5 + 0.2/s", sample_time=0.1)
    found = both_ways(monkeypatch, loop, Scenario(references=[1], duration=10), parameters={"a": values})
    assert found.stable[0]


def test_a_disturbance_whose_pole_becomes_unstable_with_the_plants(monkeypatch):
    problem = Problem("1/(s+a)", disturbance="2/(s+a)", parameters={"a": 1})
    loop, load = Loop(problem, "4 + 2/s", sample_time=0.05), Scenario(disturbances=[1], duration=90)
    assert both_ways(monkeypatch, loop, load, parameters={"a": [-1, 1, 2]}).stable.all()


def test_a_value_that_the_model_cannot_take_is_named():
    loop = Loop(Problem("exp(-a*s)/(s+1)", parameters={"a": 2}), 0.5, sample_time=0.1)
    with pytest.raises(unbraid.InputError, match=r"'a': -1.*positive exponent"):
        unbraid.study(loop, parameters={"a": [1, -1, 2]})
