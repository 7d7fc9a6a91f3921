"""Studies that draw from [uncertainty], and factors that name its plants."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import two_pi_loops

import unbraid
from unbraid import Loop, Problem, Scenario, Uncertainty
from unbraid.model.uncertainty.plant_set import Member, PlantSet
from unbraid.sim.scenarios.setup import Setup

ALL_KINDS = {"gain": 0.3, "time_constant": 0.3, "delay": 0.3}
STATE_SPACE = unbraid.System([[-1, 0.5], [0.2, -2]], [[1, 0.3], [0.1, 1]], [[1, 0.2], [0.4, 1]])
DEAD_TIME = [["exp(-s)/(s+1)", "0.3*exp(-2*s)/(3*s+1)"], ["0.2/(s+2)", "exp(-0.5*s)/(2*s+1)"]]
PROBLEMS = {
    "dead time": Problem(DEAD_TIME),
    "Gd": Problem(DEAD_TIME, disturbance=[["1/(s+1)", 0], [0, "1/(s+1)"]]),
    "actuators": Problem(STATE_SPACE),
    "state space": Problem(
        STATE_SPACE * unbraid.System.delay([0.5, 1]), uncertainty=Uncertainty(**ALL_KINDS)
    ),
    "level": Problem([["exp(-s)/s", "0.2*exp(-2*s)/s/(s+1)"], ["-1/(s+2)", "exp(-s)/(s+1)"]]),
    "discrete": Problem(
        unbraid.system([["0.2/(z-0.8)/z^5", 0], ["0.1/(z-0.5)", "0.3/(z-0.7)/z^2"]], dt=0.25),
        uncertainty=Uncertainty(**ALL_KINDS),
    ),
    "named": Problem(
        [["k*exp(-s)/(s+1)", 0], ["0.2/(s+k)", "1/(s+1)"]],
        parameters={"k": 2},
        uncertainty=Uncertainty(delay=0.2, parameters={"k": 0.4}, models=[DEAD_TIME]),
    ),
}


def loop_of(problem):
    law = "0.3 + 0.02/(z-1)" if problem.plant.dt else "0.3 + 0.05/s"
    return Loop(problem, unbraid.system([[law, 0], [0, law]], dt=problem.plant.dt), sample_time=0.25)


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_run_is_a_plant_of_the_set(name):
    problem, plants = PROBLEMS[name], PlantSet(PROBLEMS[name])
    loop = loop_of(problem)
    keys = {"references": [1, 0], "disturbances": [0, 0.5], "duration": 30, "step": 0.25}
    found = unbraid.study(loop, Scenario(**keys), runs=4, workers=1)
    assert found._studied[0][0].is_batched
    for run in range(4):
        factors = found[run].factors | {key: value / 2 for key, value in found[run].parameters.items()}
        errors = np.array([factors[item.name] - 1 for item in plants.quantities])
        assert (np.abs(errors) <= plants.spreads).all()
        assert found.models[run] or errors[plants.spreads > 0].all()
        plant = plants.plant(Member(errors, found.models[run]))
        alone = unbraid.simulate(loop, Scenario(plant=plant, **keys))["scenario"]
        assert found.stable[run] == alone.stable
        assert_allclose(found.measures["scenario"]["iae"][run], alone.iae, rtol=1e-5)
    assert_allclose(found.simulate(3)["scenario"].iae, alone.iae, rtol=1e-5)
    first = Scenario(factors=found[0].factors, parameters=found[0].parameters, **keys)
    again = unbraid.simulate(loop, first)["scenario"]
    assert_allclose(again.iae, found.measures["scenario"]["iae"][0], rtol=1e-5)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_factors_that_describe_a_plant_make_that_plant(name):
    problem, plants = PROBLEMS[name], PlantSet(PROBLEMS[name])
    member = Member(plants.spreads * np.random.default_rng(0).choice([-1, 1], len(plants.spreads)))
    plant = Setup(loop_of(problem), Scenario(factors=plants.describe(member)), []).truth.plant
    assert_allclose(plant(0.3 + 0.4j), plants.plant(member)(0.3 + 0.4j), atol=1e-12)


def test_a_wrong_factor_is_named():
    with pytest.raises(unbraid.InputError, match=r"actuator_gain\[u1\]"):
        unbraid.simulate(loop_of(PROBLEMS["actuators"]), Scenario(factors={"actuator_gain[v1]": 2}))
    with pytest.raises(unbraid.InputError, match="Did you mean 'gain'"):
        unbraid.simulate(loop_of(PROBLEMS["named"]), Scenario(factors={"gian": 2}))


def test_with_nothing_stated_only_the_actuators_vary():
    # With a gain k, the error of this loop is exp(-k t), whose integral is 1/k.
    found = unbraid.study(Loop("1/(5*s + 1)", "5 + 1/s", sample_time=0.01), runs=50)
    gains = found.factors["actuator_gain[u1]"]
    assert [name for name, factors in found.factors.items() if np.ptp(factors)] == ["actuator_gain[u1]"]
    assert 0.15 < np.abs(gains - 1).max() <= 0.2
    assert_allclose(found.measures["r1"]["iae"][:, 0], 1 / gains, rtol=0.01)
    assert "Varied: actuator gains ±20%. No error of the model is stated." in " ".join(str(found).split())


def test_alternative_models_take_turns():
    errors = Uncertainty(actuator_gain=0, models=["2/(5*s+1)", "-1/(5*s+1)"])
    found = unbraid.study(Loop(Problem("1/(5*s+1)", uncertainty=errors), "5 + 1/s", sample_time=0.01))
    assert (found.models.tolist(), found.stable.tolist()) == ([0, 1, 2], [True, True, False])
    assert_allclose(found.measures["r1"]["iae"][:2, 0], [1, 0.5], rtol=0.02)
    assert str(found).endswith("alternative model 2")
    assert found.csv().startswith("case,run,stable,model,")


def test_the_stated_noise_moves_the_inputs_and_leaves_the_settling_times():
    def measures(noise, scenario=None, **keys):
        problem = Problem("1/(5*s+1)", uncertainty=Uncertainty(noise=noise))
        return unbraid.study(Loop(problem, "5 + 1/s", sample_time=0.1), scenario, runs=3, **keys).measures[
            "r1"
        ]

    noisy, quiet = measures(0.3), measures(None)
    assert np.isfinite(noisy["settling_time"]).all()
    assert_array_equal(noisy["settling_time"], quiet["settling_time"])
    assert (noisy["input_travel"] > 10 * quiet["input_travel"]).all()
    assert_array_equal(measures(0.3, Scenario(noise=0))["input_travel"], quiet["input_travel"])
    assert_array_equal(measures(0.3, gain=0.1)["iae"], measures(None, gain=0.1)["iae"])


def test_a_scenarios_own_plant_stands():
    errors = Uncertainty(gain=0.01, parameters={"k": 0.5}, actuator_gain=0, models=["3/(5*s+1)"])
    loop = Loop(Problem("k/(5*s+1)", parameters={"k": 1}, uncertainty=errors), "5 + 1/s", sample_time=0.01)
    for scenario in (Scenario(plant="2/(5*s+1)"), Scenario(parameters={"k": 2})):
        found = unbraid.study(loop, scenario, runs=4)
        assert_allclose(found.measures["r1"]["iae"], 0.5, rtol=0.03)
        assert "leaves out k, the alternative models" in " ".join(str(found).split())


def test_spreads_of_the_study_keep_their_draws():
    found = unbraid.study(
        two_pi_loops(0.5), Scenario(references=[1, 0], duration=5), runs=3, gain=0.2, seed=7
    )
    draws = np.random.default_rng(7).uniform(-1, 1, (3, 12))
    assert_array_equal(np.array(list(found.factors.values())).T, 1 + draws * np.tile([0.2, 0, 0], 4))
