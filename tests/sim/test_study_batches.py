"""Each kind of batch gives what its runs give when they are built one by one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import two_pi_loops

import unbraid
from unbraid import Loop, Problem, Scenario, Uncertainty
from unbraid.model.schedule import moving_plant
from unbraid.sim.studies import studied_loop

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
SLOW_SENSOR = {"sensor": [["exp(-0.3*s)/(half*s+1)", 0], [0, "exp(-L/20*s)/(0.2*s+1)"]]}
LAGS = unbraid.System([[-1, 0.5], [0.2, -2]], [[1, 0.3], [0.1, 1]], [[1, 0.2], [0.4, 1]])
RECYCLE = LAGS.feedback(0.4 * unbraid.System.delay([1.3, 0.9]), sign=1)
GROWING = unbraid.System.delay([0.3, 0.4]) * unbraid.System([[0.2, 0.5], [0.1, -2]], LAGS.B, LAGS.C)
STEPPING = unbraid.System.delay([0.5, 0.75], dt=0.25) * unbraid.sample(LAGS, 0.25)
IN_A_ROW = [["exp(-0.3*s)/(s-p)", "0.2*exp(-0.6*s)/(s-p)/(s+1)"], ["0.1/(s+2)", "exp(-0.5*s)/(s+1)"]]
IN_A_COLUMN = [list(row) for row in zip(*IN_A_ROW, strict=True)]
COEFFICIENTS = """[parameters]
k = 1
M = [[1, "0.2*k"], [0.1, "atan(k)"]]
[plant]
num = [[["k"], [0.2, 0.1]], [[0.3], ["M(2, 2)"]]]
den = [[["k", 1], [1, "2*k", 1]], [[2, 1], ["abs(k)^1.5", 1]]]
delays = "inv(M).^2"
"""
DESCRIPTOR = STATE_SPACE.replace("input_delays", 'E = [["a", 0.1], [0, 1]]\noutput_delays')
SCRIPT = """[parameters]
k = 1
L = 0.6
[plant]
script = '''
k = 1; L = 0.6; s = tf('s');
lags = [k 2; 3 1/k];
G = [tf(k, conv([k 1], [0.2 1]), 'InputDelay', L), 0.2/(lags(1, 2)*s + 1)
     zpk([], -k, 0.1), 1/(lags(2, 2)*s + 1)];
G(2, 2).IODelay = L/2;
if k > 0, disp(G); end
'''
"""
SCRIPT_OF_STATES = """[parameters]
k = 1
[plant]
script = "A = -k*eye(2) + [0 0.5; 0.2 -1]; G = ss(A, [k 0.3; 0.1 1], eye(2), 0); G.InputDelay = [k/2 0.3];"
"""
SELECTED = Problem(
    [["exp(-s)/(T*s+1)", "1/s", "0.2/(s+k)"], [1, 1, "k/(s+1)"], ["0.3/(s+1)", 2, "k*exp(-L*s)/(4*s+1)"]],
    parameters=VALUES,
    sensor="diag([1/(half*s+1), 1, 1])",
).updated(outputs=[3, 1], inputs=[3, 1])
FACTORS = {"factors": {"k": 0.8, "gain[y1, u1]": 1.2, "time_constant": 0.9, "actuator_gain[u2]": 1.1}}
RAMP = {"schedule": {"k": [1, {"ramp": 0.2, "until": 8}]}}
FLOWING = [["k*exp(-2/k*s)/(k*s+1)", "0.2/(3*s+1)"], ["0.1*exp(-0.4*s)/(s+k)", "exp(-0.1*k*s)/(T*s+1)"]]


def sharing(entries, **keys):
    return pi(Problem(entries, parameters={"p": 0.2}, **keys), 0.25)


def tabulated(plant_at):
    models = {k: Problem(plant_at(k), u0=[k, -k], y0=[2 * k, 5]) for k in (1, 2, 4)}
    return unbraid.scheduled(models, "k", uncertainty=Uncertainty(**WIDE))


def typed_at(k):
    return [[f"{k}*exp(-{k / 3}*s)/({k}*s+1)^2", f"{k - 1}/9/(s+1)"], ["0.2/(s+2)", f"exp(-s)/(s+{k})"]]


def states_at(k):
    return unbraid.System(LAGS.A / k, LAGS.B, LAGS.C) * unbraid.System.delay([k / 3, 0.6])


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
    "delays of zero": lambda _: (pi(named()), {}, {"grid": {"delay": [0, 0.1, 1]}, "runs": None}),
    "sensor's delay of zero": lambda _: (
        pi(Problem(FLOWING, parameters=VALUES, sensor="diag([exp(-L*s)/(s+1), 1])"), 0.25, "0.2 + 0.1/s"),
        {},
        {"parameters": {"L": [0, 0.1, 0.25, 9]}, "runs": None},
    ),
}
# These take longer to build one by one, and get fewer runs.
FURTHER_KINDS = {
    "slow, late sensor": lambda _: (pi(named(**SLOW_SENSOR), 0.25), {"computation_delay": 0.1}, WIDE),
    "named slow, late sensor": lambda _: (pi(named(**SLOW_SENSOR), 0.25), {}, {"parameters": SPREADS}),
    "continuous, slow, late sensor": lambda _: (pi(named(**SLOW_SENSOR)), {"computation_delay": 0.1}, WIDE),
    "recycle": lambda _: (pi(RECYCLE, 0.25), {}, WIDE),
    "continuous, late outputs": lambda _: (pi(LATE_OUTPUTS), {}, WIDE),
    "unstable, late outputs": lambda _: (pi(GROWING, 0.25), {}, WIDE),
    "discrete, late outputs": lambda _: (discrete(STEPPING, uncertainty=Uncertainty(**WIDE)), {}, {}),
    "unstable row": lambda _: (sharing(IN_A_ROW, uncertainty=Uncertainty(**WIDE)), {}, {}),
    "unstable column": lambda _: (sharing(IN_A_COLUMN, uncertainty=Uncertainty(**WIDE)), {}, {}),
    "named unstable row and Gd": lambda _: (
        sharing(IN_A_ROW, disturbance=[["1/(s-p)"], [0]]),
        {},
        {"parameters": {"p": [0.1, 0.15, 0.3, 2]}, "runs": None},
    ),
    "named unstable column": lambda _: (sharing(IN_A_COLUMN), {}, {"parameters": {"p": 0.9}, "gain": 0.7}),
    "named integrators": lambda _: (
        sharing([["p/s", "exp(-s)/9/s"], LEVEL[1]]),
        {},
        {"parameters": {"p": 0.9}},
    ),
    "num and den": lambda folder: (pi(loaded(folder, COEFFICIENTS), 0.25), {}, {"parameters": {"k": 0.5}}),
    "descriptor": lambda folder: (pi(loaded(folder, DESCRIPTOR), 0.25), {}, {}),
    "script": lambda folder: (
        pi(loaded(folder, SCRIPT), 0.25),
        {},
        {"parameters": {"k": 0.8, "L": 0.8}, **WIDE},
    ),
    "script of states": lambda folder: (
        pi(loaded(folder, SCRIPT_OF_STATES), 0.25),
        {},
        {"parameters": {"k": 0.6}, **WIDE},
    ),
    "selected": lambda _: (pi(SELECTED, 0.25), {}, {"parameters": SPREADS, **WIDE}),
    "scenario's factors": lambda _: (pi(named(), 0.25), FACTORS, {"parameters": SPREADS, **WIDE}),
    "table of entries": lambda _: (pi(tabulated(typed_at), 0.25), {"u_max": 4.2}, {}),
    "table of states": lambda _: (pi(tabulated(states_at), 0.25), {"quantization": 0.07}, {}),
    "continuous, table": lambda _: (pi(tabulated(typed_at)), {}, {}),
}


def both_ways(monkeypatch, loop, scenario, **keys):
    found = unbraid.study(loop, scenario, workers=1, **keys)
    with monkeypatch.context() as patch:
        patch.setattr(studied_loop, "batch_of", lambda *_: None)
        alone = unbraid.study(loop, scenario, workers=1, **keys)
    assert_array_equal(found.stable, alone.stable)
    for case, measures in alone.measures.items():
        for key in ("iae", "peak_error", "peak_input", "input_travel", "settling_time"):
            assert_allclose(found.measures[case][key][found.stable], measures[key][found.stable], rtol=1e-5)
        assert_allclose(found.envelope(case)[1:], alone.envelope(case)[1:], atol=1e-4)
    return found


@pytest.mark.parametrize("kind", KINDS | FURTHER_KINDS)
def test_a_batch_agrees_with_its_runs(kind, monkeypatch, tmp_path):
    loop, more, keys = (KINDS | FURTHER_KINDS)[kind](tmp_path)
    given = {"references": [1, 0], "disturbances": {"d1": 0.3}, "duration": 20, "step": 0.25}
    found = both_ways(
        monkeypatch, loop, Scenario(**given | more), **{"runs": 12 if kind in KINDS else 5} | keys
    )
    assert found._studied[0][0].is_batched
    assert found.stable.any()


@pytest.fixture
def built_alone(monkeypatch):
    """Collects the runs that a study builds by themselves."""
    found, members = [], studied_loop.StudiedLoop.members

    def counted(self, plants):
        found.extend(plants.models)
        return members(self, plants)

    monkeypatch.setattr(studied_loop.StudiedLoop, "members", counted)
    return found


@pytest.mark.parametrize("sample_time", [None, 0.002])
def test_a_batch_finds_the_critical_gain_behind_a_late_sensor(sample_time, built_alone):
    # The phase of exp(-s)/(s (s + 1)) is -π at 0.8603 rad/s, where its gain is 1/1.1349.
    loop, gains = (
        Loop(Problem("1/s", sensor="exp(-s)/(s+1)"), 0.5, sample_time=sample_time),
        np.arange(1, 60) / 10,
    )
    found = unbraid.study(loop, Scenario(references=[1], duration=1), grid={"gain": gains})
    assert_array_equal(found.stable, 0.5 * gains < 1.1349)
    assert len(built_alone) < len(gains) / 4


@pytest.mark.parametrize("nominal", [0.99, 1.01])
@pytest.mark.parametrize("sample_time", [None, 1])
def test_a_root_that_crosses_beside_a_nominal_one_is_counted(nominal, sample_time):
    """With d of delay, an integrator's critical gain is π/(2 d), and behind a hold 2 sin(π/(4 d + 2))."""
    shares = np.array([0.9, 0.98, 0.995, 1.005, 1.02, 1.1])
    for delay in range(2, 9):
        critical = 2 * np.sin(np.pi / (4 * delay + 2)) if sample_time else np.pi / (2 * delay)
        loop = Loop(f"exp(-{delay}*s)/s", nominal * critical, sample_time=sample_time)
        found = unbraid.study(loop, Scenario(references=[1], duration=2), grid={"gain": shares / nominal})
        assert_array_equal(found.stable, shares < 1)


def test_the_unstable_runs_of_a_sweep_around_an_integrator_stay_in_the_batch(built_alone):
    loop = Loop(Problem("k*exp(-L*s)/s", parameters={"k": 1, "L": 1}), 1, sample_time=0.01)
    swept = {"k": np.linspace(0.5, 3, 11).tolist(), "L": [0.5, 1, 2]}
    found = unbraid.study(loop, Scenario(references=[1], duration=1), parameters=swept)
    assert_array_equal(found.stable, found.parameters["k"] * found.parameters["L"] < np.pi / 2)
    assert len(built_alone) < (~found.stable).sum() / 2


def test_a_batch_decides_as_the_eigenvalues_of_a_full_state_space_do(built_alone):
    draws = np.random.default_rng(1)
    A, B, C = draws.normal(size=(7, 7)) - 2 * np.eye(7), draws.normal(size=(7, 3)), draws.normal(size=(3, 7))
    A[0, 0] = 0  # Elimination needs another pivot at low frequencies.
    loop = Loop(unbraid.System(A, B, C), 0.4 * np.eye(3))
    found = unbraid.study(loop, Scenario(references=[1, 0, 0], duration=0.1, step=0.1), runs=200, gain=0.95)
    gains = np.column_stack([found.factors[f"gain[u{j}]"] for j in "123"])
    poles = np.linalg.eigvals(A - 0.4 * B * gains[:, None] @ C)
    assert_array_equal(found.stable, poles.real.max(axis=1) < 0)
    assert 0.1 < found.stable_share < 0.9
    assert len(built_alone) < 20


def test_a_scenarios_factor_on_a_moving_plant_stands_beside_the_studys(monkeypatch):
    monkeypatch.setitem(moving_plant.POINTS, 1, 3)
    loop = Loop(Problem("k/(s+1)", parameters={"k": 1}, schedule={"k": (1, 3)}), [[1, 0]], sample_time=0.25)
    scenario = Scenario(references=[1], duration=30, factors={"actuator_gain[u1]": 2}, **RAMP)
    found = both_ways(monkeypatch, loop, scenario, runs=2)
    ends = 2.6 * 2 * found.factors["actuator_gain[u1]"]  # With no feedback, y ends at the plant's gain.
    assert_allclose(found.measures["scenario"]["final_error"][:, 0], ends - 1, rtol=1e-4)


def test_a_design_in_continuous_time_with_delays_of_its_own(wood_berry, monkeypatch):
    scenario = Scenario(references=[1, 0], duration=30, step=0.2, continuous=True)
    assert both_ways(monkeypatch, wood_berry, scenario, runs=8, **WIDE)._studied[0][0].is_batched


@pytest.mark.parametrize(
    ("problem", "keys"),
    [
        (
            lambda: Problem(FLOWING, parameters=VALUES, schedule={"k": (1, 3)}),
            {"parameters": {"half": 0.5}, **WIDE},
        ),
        (lambda: Problem([[NAMED[0][0], 0], FLOWING[1]], parameters=VALUES, schedule={"k": (1, 3)}), {}),
        (lambda: tabulated(states_at), {}),
    ],
    ids=["entries", "entries of second order, with the actuators alone", "table"],
)
def test_a_parameter_that_moves(problem, keys, monkeypatch):
    monkeypatch.setitem(moving_plant.POINTS, 1, 17)  # Each run by itself makes a model at each of them.
    scenario = Scenario(references=[1, 0], disturbances=[0.3, 0], duration=20, **RAMP)
    found = both_ways(monkeypatch, pi(problem(), 0.25, "0.3 + 0.1/s"), scenario, runs=2, **keys)
    assert found._studied[0][0].is_batched
    assert found.stable.any()


def test_a_design_over_a_table_rests_at_each_runs_operating_point(monkeypatch):
    models = {
        k: Problem(f"{k}/(5*s+1)", disturbance=f"{k}/(4*s+1)", u0=10 / k, y0=k, d0=3 * k) for k in (2, 2.4)
    }
    problem = unbraid.scheduled(models, "k", measured=[1])
    design = unbraid.design(problem, time_constant=4, sample_time=0.25, u_max=5.2)
    scenario = Scenario(references=[{"step": 1, "at": 15}], disturbances=[0.5], duration=40)
    found = both_ways(monkeypatch, design, scenario, runs=6)
    assert found._studied[0][0].is_batched
    assert_allclose(
        found.envelope("scenario").y[[0, -1], 0, 0], np.percentile(found.parameters["k"], [0, 100])
    )


@pytest.mark.parametrize(
    ("more", "keys"),
    [
        ({}, {}),
        ({}, {"parameters": {"k": 0.4}, "gain": 0.9}),
        ({"continuous": True, "step": 0.2, "disturbances": [0.5]}, {}),
    ],
)
def test_a_scheduled_design_at_points_of_its_range(with_everything, more, keys, monkeypatch):
    scenario = Scenario(references=[1, 0], duration=20, **more)
    found = both_ways(monkeypatch, with_everything, scenario, runs=8, **keys)
    assert found._studied[0][0].verdicts.scheduled
    assert found.stable_share > 0.5


@pytest.mark.parametrize(
    ("plant", "values"),
    [
        ("1/(a*s+1)", [0, 1]),  # The lag is gone.
        ("(s+a)/(s-1)/(s+2)", [-1, 1, 2]),  # The unstable pole cancels.
        ("(s+a-1)^2/s^2/(s+1)", [1, 2]),  # Both integrators cancel.
        ("1/(s+1)^a", [1, 2]),  # Only the exact reader can take the order from a parameter.
        ("1/(s+abs(a))", [1, 2]),
    ],
)
def test_values_that_change_the_form_of_the_model(plant, values, monkeypatch):
    loop = Loop(Problem(plant, parameters={"a": 2}), "0.5 + 0.2/s", sample_time=0.1)
    found = both_ways(monkeypatch, loop, Scenario(references=[1], duration=10), parameters={"a": values})
    assert found.stable[0]


def test_a_script_that_branches_on_a_parameter(monkeypatch, tmp_path):
    script = "k = 2; T = 1; if k < 1.01, T = 5; end; G = tf(k, [T 1]);"
    problem = loaded(tmp_path, f'[parameters]\nk = 2\n[plant]\nscript = "{script}"')
    loop, step = Loop(problem, [[1, 0]], sample_time=0.05), Scenario(references=[1], duration=60)
    found = both_ways(monkeypatch, loop, step, parameters={"k": [1, 3]})
    assert found.measures["scenario"]["iae"][0] == pytest.approx(5, rel=1e-3)  # With no feedback, it is T.


def test_a_disturbance_whose_pole_becomes_unstable_with_the_plants(monkeypatch):
    problem = Problem("1/(s+a)", disturbance="2/(s+a)", parameters={"a": 1})
    loop, load = Loop(problem, "4 + 2/s", sample_time=0.05), Scenario(disturbances=[1], duration=90)
    assert both_ways(monkeypatch, loop, load, parameters={"a": [-1, 1, 2]}).stable.all()


def test_a_value_that_the_model_cannot_take_is_named():
    loop = Loop(Problem("exp(-a*s)/(s+1)", parameters={"a": 2}), 0.5, sample_time=0.1)
    with pytest.raises(unbraid.InputError, match=r"'a': -1.*positive exponent"):
        unbraid.study(loop, parameters={"a": [1, -1, 2]})
