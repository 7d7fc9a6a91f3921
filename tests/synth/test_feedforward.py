"""Measured disturbances: what is cancelled, what remains, and that the feedback leaves it alone."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import WOOD_BERRY, c_and_python, one_case

import unbraid
from unbraid.storage.designfile import design_json
from unbraid.synth.feedforward import feedforward

TANK = [["1.5/(63*s+1)", "2.5/((39*s+1)*(63*s+1))"], ["2.5/((56*s+1)*(91*s+1))", "1.6/(91*s+1)"]]
GRID = np.geomspace(1e-3, 10, 60)


def column(top, bottom, **settings):
    model = unbraid.load(WOOD_BERRY)
    feed = [[f"3.8*exp(-{top}*s)/(14.9*s+1)"], [f"4.9*exp(-{bottom}*s)/(13.2*s+1)"]]
    keys = {"disturbance": feed, "disturbance_names": ["feed"], "measured": ["feed"], "time_unit": "min"}
    return unbraid.Problem(model.plant, name="column", **keys, **settings)


def left_by(problem, controller=None):
    """G F + Gd over frequency, and the feedforward."""
    forward, _ = feedforward(problem, controller)
    F = forward.frequency_response(GRID)[:, : problem.plant.shape[1]]
    return problem.plant.frequency_response(GRID) @ F + problem.disturbance.frequency_response(GRID), forward


@pytest.fixture(scope="module")
def late_feed():
    return unbraid.design(column(8.1, 6.2, d0=2.45).updated(u_min=-1, u_max=1))


@pytest.fixture(scope="module")
def early_feed():
    return unbraid.design(column(8.1, 1))


def test_a_late_feed_moves_no_output(late_feed):
    told = one_case(late_feed, disturbances={"feed": 1}, duration=100)
    alone = one_case(unbraid.Loop(column(8.1, 6.2), late_feed.controller), disturbances=[1], duration=100)
    assert told.peak_error.max() < 0.05 < 1 < alone.peak_error.max()
    assert_allclose(told.u[-1], -np.linalg.solve([[12.8, -18.9], [6.6, -19.4]], [3.8, 4.9]), atol=5e-3)
    assert one_case(late_feed, disturbances=[1], duration=100, continuous=True).peak_error.max() < 0.01


def test_the_published_feed_can_be_cancelled_with_what_its_delay_has_to_spare():
    (text,) = unbraid.analyze(column(8.1, 3.4)).feedforward
    assert "'feed' can be cancelled exactly, with 0.4 min to spare" in text
    assert np.abs(left_by(column(8.1, 3.4))[0]).max() < 1e-9


def test_an_early_feed_leaves_what_arrives_before_any_input(early_feed):
    least = 4.9 * -np.expm1(-2 / 13.2)  # The step's own effect, 2 min before an input can reach the bottom.
    (text,) = unbraid.analyze(early_feed.problem).feedforward
    assert "exactly in 'top' only" in text
    assert float(re.search(r"'bottom' by about ([\d.]+),", text)[1]) == pytest.approx(least, rel=0.05)
    assert "2 min before" in text
    case = one_case(early_feed, disturbances=[1], duration=150)
    assert case.peak_error == pytest.approx([0, least], abs=0.03)
    assert case.final_error.max() < 1e-3


def test_the_feedback_does_not_answer_what_the_feedforward_leaves(early_feed):
    left, forward = left_by(early_feed.problem)
    assert_allclose(forward.frequency_response(GRID)[:, 2:], left, atol=1e-9)
    idle = unbraid.Loop(
        unbraid.Problem(np.eye(2).tolist(), disturbance=forward[:2, :]), np.zeros((2, 2)).tolist()
    )
    told, alone = (one_case(loop, disturbances=[1], duration=40, step=0.02) for loop in (early_feed, idle))
    assert np.abs(told.u - alone.y).mean() < 0.01 * np.abs(alone.y).max()


def test_a_feed_beyond_the_limits_winds_nothing_up(late_feed):
    case = one_case(late_feed, disturbances=[[8, {"step": -8, "at": 200}]], duration=400)
    assert 0.99 < np.abs(case.u).max() <= 1
    assert np.abs(case.y[case.t > 320]).max() < 0.01 * case.peak_error.max()


@pytest.mark.parametrize("gain", ["0.5", "exp(-4*s)/(20*s+1)"])
def test_a_load_that_acts_as_an_input_is_cancelled_in_spite_of_an_unstable_zero(gain):
    load = [[f"({row[1]})*{gain}"] for row in TANK]
    left, forward = left_by(unbraid.Problem(TANK, disturbance=load, measured=[1]))
    assert np.abs(left).max() < 1e-9
    assert forward.order <= 1


def test_an_unstable_zero_is_named_as_the_reason():
    problem = unbraid.Problem(TANK, disturbance=[["1/(63*s+1)"], [0]], measured=["d1"])
    assert "unstable zeros at 0.01" in unbraid.analyze(problem).feedforward[0]
    left, forward = left_by(problem)
    assert unbraid.is_stable(forward)
    assert np.abs(left[:, 1]).max() < 1e-9
    assert_allclose(problem.plant(0) @ forward(0)[:2], -problem.disturbance(0), atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_disturbance_no_faster_than_the_inputs_is_cancelled_in_any_state_space(seed):
    draws = np.random.default_rng(seed)
    A, (B, C) = draws.normal(size=(2, 2)) + np.eye(2) * (seed - 3), draws.normal(size=(2, 2, 2))
    load = unbraid.System(A, draws.normal(size=(2, 2)), C)
    problem = unbraid.Problem(unbraid.System(A, B, C), disturbance=load, measured=[1, 2])
    assert np.abs(left_by(problem)[0]).max() < 1e-8
    assert problem.generalized_plant.order == 2


def test_a_discrete_disturbance_is_cancelled_if_it_is_late_enough():
    plant = unbraid.system([["0.2/(z*(z-0.8))", "0.05/(z*(z-0.9))"], [0, "0.1/(z-0.9)"]], dt=1)
    for delay, is_exact in ((3, True), (8, True), (0, False)):
        problem = unbraid.Problem(
            plant, disturbance=[[f"0.3/(z^{delay}*(z-0.7))"], ["0.1/(z^2*(z-0.5))"]], measured=[1]
        )
        assert (np.abs(left_by(problem)[0]).max() < 1e-8) == is_exact


def test_on_an_unstable_plant_the_feedforward_takes_what_the_feedback_leaves(tmp_path):
    text = (
        '[plant]\nA = [[0.2, 1], [0, -2]]\nB = [[0], [2]]\nC = [[1, 0]]\nBd = [[1], [0]]\nmeasured = ["d1"]\n'
    )
    (tmp_path / "plant.toml").write_text(text)
    design = unbraid.design(tmp_path / "plant.toml")
    told, alone = (
        one_case(loop, disturbances=[1], duration=30)
        for loop in (design, unbraid.Loop(design.problem, design.controller))
    )
    assert unbraid.is_stable(design.feedforward)
    assert told.iae[0] < 0.8 * alone.iae[0]
    assert told.final_error[0] < 1e-3


def test_the_code_holds_a_bad_disturbance_and_starts_without_a_bump(late_feed, tmp_path):
    for side in c_and_python(late_feed, tmp_path):
        assert not np.any(side.step([0, 0], [0, 0]))  # It begins at d0.
        side.set_disturbance([3.0])
        side.start([1, 1], [1, 1], [0.25, 0.5])
        side.set_disturbance([np.nan])
        assert side.status == 8
        assert {tuple(side.step([1, 1], [1, 1])) for _ in range(100)} == {(0.25, 0.5)}
        assert side.status == 8
        side.set_disturbance([3.0])
        side.step([1, 1], [1, 1])
        assert side.status == 0


def test_a_stored_design_keeps_its_feedforward(late_feed, tmp_path):
    (tmp_path / "design.json").write_text(text := design_json(late_feed))
    stored = unbraid.load_design(tmp_path / "design.json")
    assert unbraid.generate(stored).files == unbraid.generate(late_feed).files
    assert sorted(stored.notes) == sorted(late_feed.notes)
    (tmp_path / "design.json").write_text(text.replace('"feedforward": {', '"lost": {'))
    with pytest.raises(unbraid.InputError, match="whether there is a feedforward"):
        unbraid.load_design(tmp_path / "design.json")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('G = "1/(s+1)"\nmeasured = ["d1"]', "need a model"),
        ('G = "1/(s+1)"\nBd = [[1]]', "Bd goes with A, B and C"),
        ("A = [[-1]]\nB = [[1]]\nC = [[1]]\nBd = [[1], [2]]", "Bd is 2×1"),
        ('G = "1/(s+1)"\nGd = "1/(s+2)"\ndisturbances = ["feed"]\nmeasured = ["fed"]', "Did you mean 'feed'"),
        ('G = "1/(s+1)"\nGd = "1/(s+2)"\nmeasured = "d1"', "must be a list"),
        ('G = "1/(s+1)"\nGd = "1/(s+2)"\ndisturbances = ["a", "b"]', "2 names"),
    ],
)
def test_bad_disturbances_are_explained(tmp_path, lines, message):
    (tmp_path / "plant.toml").write_text(f"[plant]\n{lines}\n", "utf-8")
    with pytest.raises(unbraid.InputError, match=message):
        unbraid.load(tmp_path / "plant.toml")
