"""The optimiser's parts against closed forms, and its results on plants that differ from the model."""

import random
from unittest.mock import Mock

import numpy as np
import pytest
import tclab
from numpy.testing import assert_allclose
from support import WOOD_BERRY, shared
from threadpoolctl import threadpool_limits

import unbraid
from unbraid.model.lti import loop
from unbraid.model.lti.memory import forget
from unbraid.storage.designfile import design_json
from unbraid.synth.feedback import optimization
from unbraid.synth.feedback.cost import LoopCost, NoiseLimits, RollOff
from unbraid.synth.feedback.loop_shaping import WITHOUT_DELAYS, _Shaper
from unbraid.synth.feedback.quasi_newton import minimized
from unbraid.synth.feedback.robustness import tuning_model
from unbraid.synth.feedback.step_errors import StepErrors
from unbraid.synth.feedback.structures import Structure
from unbraid.synth.region import region_of

GRID = np.geomspace(1e-4, 300, 90)


def test_the_integrated_error_is_that_of_the_closed_form():
    # The step errors are exp(-t/3), and exp(-t) - exp(-2t).
    s = 1j * GRID
    E = np.column_stack([3 * s / (3 * s + 1), s / (s + 1) / (s + 2)])
    assert_allclose(StepErrors(GRID, 2, 1 / 3).integrals(E)[0], [3, 0.5], rtol=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_is_that_of_differences(seed):
    rng, s = np.random.default_rng(seed), 1j * GRID[:, None, None]
    plants = (np.eye(2, 3) + 0.3 * rng.normal(size=(3, 1, 2, 3))) * np.exp(-0.3 * s) / (1 + s)
    K = -np.eye(3, 2) * (1 + 1 / s) + 0.1 * rng.normal(size=(3, 2))
    noise = NoiseLimits([np.full((3, 2), 0.6)], np.full((len(GRID), 3, 2), 0.004))
    roll_off = RollOff(GRID > 3, 4 * np.abs(plants[0]))
    drives, offset = plants[1:], np.zeros(plants.shape[1:])
    cost = LoopCost(
        plants, np.array([1.3, 1.4, 1.4]), drives, offset, 2, StepErrors(GRID, 1, 1), noise, roll_off, 10.0
    )
    change = 1e-7 * rng.normal(size=(3, 2)) * (1 + 1 / s)
    slope = (cost(K + change)[0] - cost(K - change)[0]) / 2
    assert (cost(K)[1] * change).real.sum() == pytest.approx(slope, rel=1e-3)


def test_the_minimiser_finds_a_kink_beside_a_wall():
    def cost(x):
        return (np.inf if x[0] < 0.5 else abs(x[0] - 1) + (x[1] + 2) ** 2), np.array(
            [np.sign(x[0] - 1), 2 * x[1] + 4]
        )

    assert_allclose(minimized(cost, np.array([9.0, 9.0]), 100, lambda: None), [1, -2], atol=0.02)


@pytest.mark.parametrize("dt", [0, 0.01])
def test_a_structure_has_the_response_of_its_system(dt):
    start = Structure.pid(np.ones((3, 2)), np.array([1.0, 3.0]), dt, 0, direct=True)
    rng = np.random.default_rng(0)
    pid = start.tuned(rng.normal(size=start.gains.shape), rng.normal(size=2))
    for structure in (pid, Structure.with_poles_of(pid.system(), direct=True)):
        assert_allclose(structure.response(GRID), pid.system().frequency_response(GRID), rtol=1e-7)


def feedback_of(design):
    return loop.feedback_part(design.controller, design.problem.plant.shape[0])


def designed(plant, uncertainty, **keys):
    problem = unbraid.Problem(plant, uncertainty=unbraid.Uncertainty(**uncertainty), parameters={"k": 1})
    return unbraid.design(problem, **keys)


def peak_on(design, plant):
    plant, K = unbraid.system(plant, dt=design.problem.plant.dt), feedback_of(design)
    assert unbraid.is_stable(loop.closed(plant, K))
    return loop.peak(loop.sensitivity(plant, K).frequency_response(loop.frequencies(plant, K)))


@pytest.mark.parametrize(
    ("model", "uncertainty", "true"),
    [
        ("exp(-s)/(3*s+1)", {"delay": 0.8}, "exp(-1.8*s)/(3*s+1)"),
        ("k*exp(-s)/(3*s+1)", {"parameters": {"k": 0.9}}, "1.9*exp(-s)/(3*s+1)"),
        ("exp(-s)/(3*s+1)", {"models": ["4*exp(-2*s)/(2*s+1)"]}, "4*exp(-2*s)/(2*s+1)"),
        ("1/(s+1)", {"models": ["exp(-0.5*s)/(s+1)"]}, "exp(-0.5*s)/(s+1)"),
        ("exp(-0.1*s)/(s-1)", {"delay": 0.7}, "exp(-0.17*s)/(s-1)"),
    ],
)
def test_the_loop_is_tuned_for_each_kind_of_stated_error(model, uncertainty, true):
    assert peak_on(designed(model, uncertainty), true) <= 2.45


@pytest.mark.parametrize(
    "keys", [{"dof": 1}, {"method": "two-dof"}, {"method": "inverted"}, {"method": "multiloop"}], ids=str
)
def test_other_methods_are_tuned_on_the_same_set(keys):
    model, true = "exp(-s)/(3*s+1)", "3*exp(-2*s)/(3*s+1)"
    assert peak_on(designed(model, {"models": [true]}, **keys), true) <= 2.45


def test_a_well_known_plant_gets_a_bolder_loop():
    plant = unbraid.load(WOOD_BERRY).plant
    bold, wary = (feedback_of(designed(plant, {"delay": spread}))(1e-4j) for spread in (0.01, 0.7))
    assert abs(np.linalg.det(bold)) > 1.2 * abs(np.linalg.det(wary))


def test_the_design_does_not_depend_on_the_number_of_threads():
    made = []
    for threads in (1, 2):
        forget()  # Or the second design would take over the first one's tuning.
        with threadpool_limits(threads):
            made.append(design_json(unbraid.design(shared("plants/j100_engine.toml"))))
    assert made[0] == made[1]


def test_the_heaters_of_a_simulated_board_are_quiet_and_decoupled(tmp_path):
    """The protocol of the shared baselines, where two PI loops have an iae of 1289."""
    spec = tmp_path / "heaters.toml"
    spec.write_text(
        shared("cases/heaters.toml").read_text("utf-8") + "[uncertainty]\nnoise = [0.1, 0.1]\n", "utf-8"
    )
    scope = {}
    exec(unbraid.generate(unbraid.design(spec)).files["heaters.py"], scope)
    random.seed(0)
    controller, board, rows = scope["Controller"](), tclab.TCLabModel(synced=False), []
    for t in range(3600):
        board.update(t)
        r = [45 + 5 * (t >= 1200), 38 + 3 * (t >= 2400)]
        u = controller.step(r, [board.T1, board.T2])
        board.Q1(u[0])
        board.Q2(u[1])
        rows.append([board._T1 - r[0], board._T2 - r[1], *u])
    errors, heaters = np.hsplit(np.array(rows), 2)
    assert np.abs(errors[1200:]).sum() < 1289
    assert np.abs(errors[1200:2400, 1]).max() / 5 < 0.05
    assert heaters[2000:2400].std(axis=0).max() < 1.3


def test_methods_with_the_same_decoupler_share_one_tuning(monkeypatch):
    plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    forget()
    fresh = unbraid.design(plant, method="compensator")
    forget()
    unbraid.design(plant, method="two-dof")
    monkeypatch.setattr(optimization, "minimized", lambda *_: pytest.fail("It was tuned again."))
    assert design_json(unbraid.design(plant, method="compensator")) == design_json(fresh)


@pytest.mark.parametrize(
    ("plant", "speed"), [("1/(s*(s+1))", 30.0), ([["1/(s-1)", "1/(s+2)"], [0, "1/s^2"]], 10.0)]
)
def test_cutting_the_scans_short_keeps_the_best_start(plant, speed):
    problem = unbraid.Problem(plant)
    model = tuning_model(problem, np.full(problem.plant.shape[0], speed))
    shaper = _Shaper(model, region_of(problem), 100, WITHOUT_DELAYS[0])
    shaper._trial = trial = Mock(wraps=shaper._trial)
    whole = [found.score for found in shaper._ranked(only_leader=False)]
    all_trials, ranked = trial.call_count, shaper.ranked()
    assert next(ranked).score == whole[0]
    assert trial.call_count < 2 * all_trials
    assert [found.score for found in ranked] == whole[1:]
