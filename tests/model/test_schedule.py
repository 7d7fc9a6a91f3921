"""Families of plants: tables, their interpolation, and systems that are brought into line."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from support import one_case

import unbraid
from unbraid.model.io.plantfile import from_tables, to_tables
from unbraid.model.schedule.alignment import filters_in_line, mixed
from unbraid.model.schedule.grid import Grid

POINTS = 1j * np.geomspace(0.01, 10, 12)
TABLE = """
[plant]
outputs = ["level"]
[schedule]
flow = [1, 3]
[[schedule.models]]
flow = 1
G = "2*exp(-4*s)/(10*s+1)"
u0 = 10
[[schedule.models]]
flow = 3
G = "4*exp(-2*s)/((6*s+1)*(s+1))"
u0 = 20
"""


def loaded(folder, text):
    (folder / "plant.toml").write_text(text, "utf-8")
    return unbraid.load(folder / "plant.toml")


def test_a_table_mixes_gains_time_constants_delays_and_levels(tmp_path):
    problem = loaded(tmp_path, TABLE)
    for one in (problem, from_tables(to_tables(problem))):
        middle = one.at((2.0,))
        assert_allclose(
            middle.plant(POINTS)[:, 0, 0], 3 * np.exp(-3 * POINTS) / (3 * POINTS**2 + 8.5 * POINTS + 1)
        )
        assert (middle.u0, middle.plant.outputs) == ((15,), ("level",))


def test_a_model_may_be_a_plant_file_with_its_own_uncertainty(tmp_path):
    (tmp_path / "low.toml").write_text(
        '[plant]\nG = "2/(9*s+1)"\ntime_unit = "min"\n[uncertainty]\ngain = 0.3\n'
    )
    problem = loaded(tmp_path, TABLE.replace('G = "2*exp(-4*s)/(10*s+1)"\nu0 = 10', 'file = "low.toml"'))
    assert problem.time_unit == "min"
    assert [problem.at((flow,)).uncertainty.gain for flow in (1.2, 2.8)] == [0.3, None]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("flow = [1, 3]", "flow = [1, 4]", "goes beyond the models"),
        ("flow = [1, 3]", "flow = [3, 1]", "lower end first"),
        ("flow = [1, 3]", "flow = 2", "range of two numbers"),
        ("flow = 3\n", "flow = 1\n", "two values of flow"),
        ("flow = 3\n", "", "model 2: it does not say at which flow"),
        ('G = "2*exp(-4*s)/(10*s+1)"', 'G = [["1/(s+1)", "2/(s+1)"]]', "same signals"),
        ('outputs = ["level"]', 'G = "1/s"', "Move it into a model"),
        ("[plant]", "[parameters]\nflow = 5\n[plant]", "outside its range"),
        ("u0 = 20", "u0 = 20\n[scenario.a]\nschedule.flw = 2", "Did you mean 'flow'"),
        ("u0 = 20", 'u0 = 20\n[scenario.a]\nschedule.flow = "lvl"', "no output"),
    ],
)
def test_a_bad_table_is_explained(tmp_path, old, new, message):
    with pytest.raises(unbraid.InputError, match=message):
        loaded(tmp_path, TABLE.replace(old, new))


def test_a_schedule_needs_parameters_of_the_model():
    for schedule, message in (
        ({"j": (1, 2)}, "no parameter 'j'"),
        (dict.fromkeys("abc", (1, 2)), "one or two"),
    ):
        with pytest.raises(unbraid.InputError, match=message):
            unbraid.Problem("k/(s+1)", parameters={"k": 1}, schedule=schedule)


def disguised(system, draws):
    """In other coordinates, and with its delay lines in another order and scale."""
    (p, m), count = system.shape, len(system.delays)
    T, lines = draws.normal(size=system.A.shape), np.eye(count)[draws.permutation(count)]
    scaled = lines * draws.uniform(0.5, 2, count) * draws.choice([-1, 1], count)
    left, right = np.eye(p + count), np.eye(m + count)
    left[p:, p:], right[m:, m:] = scaled, np.linalg.inv(scaled)
    back = np.linalg.inv(T)
    return unbraid.System(
        T @ system.A @ back,
        T @ system.B @ right,
        left @ system.C @ back,
        left @ system.D @ right,
        delays=lines @ system.delays,
    )


@pytest.mark.parametrize("seed", range(6))
def test_systems_in_any_coordinates_can_be_interpolated_once_in_line(seed):
    def family(x):
        return unbraid.system(
            [[f"{x}*exp(-{x}*s)/({x}*s+1)", "1/(s^2+s+2)"], [f"exp(-2*s)/(s+{3 * x})", "exp(-s)/(7*s+1)"]]
        )

    draws, grid = np.random.default_rng(seed), Grid.spanning({"x": (1.5, 2.4)}, 7)
    lined = filters_in_line(grid, [disguised(family(x), draws) for (x,) in grid.points], (2.0,))
    assert lined[0].order == family(1.7).order
    for (x,) in grid.points + grid.centres:
        assert_allclose(mixed(lined, grid.weights((x,)))(POINTS), family(x)(POINTS), atol=0.01)


def test_systems_of_another_order_run_side_by_side_and_keep_their_gain():
    grid, systems = (
        Grid.spanning({"x": (0, 1)}),
        [unbraid.system(text) for text in ("1/(s+1)", "exp(-s)/(2*s+1)^2")],
    )
    halfway = mixed(filters_in_line(grid, systems, (0.0,), exactly=True), grid.weights((0.5,)))
    assert_allclose(halfway(POINTS), (systems[0](POINTS) + systems[1](POINTS)) / 2)


def test_a_nonlinear_plant_is_linearised_along_its_equilibria():
    tank = unbraid.NonlinearPlant(lambda x, u: u - x**0.5, x0=[4], u0=[2], outputs=["level"])
    by_level, by_flow = (
        tank.linearize(schedule={"level": (2, 6)}),
        tank.linearize(schedule={"q": (1, 3)}, u0=lambda q: [q]),
    )
    for local in (by_level.at((2.25,)), by_flow.at((1.5,))):
        assert (*local.u0, *local.y0, local.plant.A.item()) == pytest.approx((1.5, 2.25, -1 / 3), rel=0.006)
    with pytest.raises(unbraid.InputError, match="Give u0 or y0"):
        tank.linearize(schedule={"q": (1, 3)})


@pytest.mark.parametrize(
    "plant", ['G = "k*exp(-k*s)/(k*s+1)"', 'A = [["-1/k"]]\nB = [[1]]\nC = [[1]]\ninput_delays = "k"']
)
def test_a_moving_plant_follows_its_differential_equation(tmp_path, plant):
    problem = loaded(tmp_path, f"[parameters]\nk = 2\n[plant]\n{plant}\n[schedule]\nk = [1, 3]\n")
    course = [1, {"ramp": 0.2, "until": 10}, {"step": -1.5, "at": 14}]
    loop = unbraid.Loop(problem, 0, sample_time=0.01)
    case = one_case(
        loop, schedule={"k": course}, disturbances=[{"sine": 1, "period": 9}], duration=25, step=0.01
    )

    def k(t):
        return 1 + 0.2 * min(t, 10) - 1.5 * (t > 14)

    def change(t, y):
        return -y / k(t) + np.sin(2 * np.pi * max(t - k(t), 0) / 9)

    (right,) = integrate.solve_ivp(
        change, (0, 25), [0], t_eval=case.t.clip(max=25), max_step=0.05, rtol=1e-7
    ).y
    assert_allclose(case.y[:, 0], right, atol=4e-3)
    assert_allclose(case.schedule["k"][[0, 500, -1]], [1, 2, 1.5], atol=1e-6)
