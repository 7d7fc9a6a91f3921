"""Anti-windup and the reference governor, in closed loop."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import WOOD_BERRY, one_case

import unbraid
from unbraid.codegen.lowering.anti_windup import SCHEMES, scheme_named
from unbraid.storage.designfile import design_json

# Ogunnaike, Lemaire, Morari and Ray, AIChE Journal 29 (1983) 632.
THREE = [
    ["0.66*exp(-2.6*s)/(6.7*s+1)", "-0.61*exp(-3.5*s)/(8.64*s+1)", "-0.0049*exp(-s)/(9.06*s+1)"],
    ["1.11*exp(-6.5*s)/(3.25*s+1)", "-2.36*exp(-3*s)/(5*s+1)", "-0.01*exp(-1.2*s)/(7.09*s+1)"],
    [
        "-34.68*exp(-9.2*s)/(8.15*s+1)",
        "46.2*exp(-9.4*s)/(10.9*s+1)",
        "0.87*(11.61*s+1)*exp(-s)/((3.89*s+1)*(18.8*s+1))",
    ],
]
ONE_INPUT_LIMITED = {"u_min": (-np.inf, -0.2), "u_max": (np.inf, 0.2)}
UNSTABLE = [["1/(s-0.5)", "0.5/(s+1)"], ["0.4/(s+2)", "1/(s+0.5)"]]


@functools.cache
def column(**target):
    return unbraid.design(WOOD_BERRY, **target)


@pytest.mark.parametrize(
    ("plant", "limits", "sizes", "duration"),
    [
        (THREE, [3.5, 1.2, 75], [0.9, 1, 35], 600),
        (UNSTABLE, [1, 1], [0.8, 0.8], 60),
        ([["87.8/(75s+1)", "-86.4/(75s+1)"], ["108.2/(75s+1)", "-109.6/(75s+1)"]], [0.6, 0.6], [1, 1], 900),
        (
            [["exp(-s)/s", "0.3*exp(-2*s)/(4*s+1)"], ["0.2*exp(-3*s)/s", "exp(-s)/(5*s+1)"]],
            [0.3, 1.5],
            [4, 1],
            300,
        ),
    ],
    ids=["3x3", "unstable", "ill-conditioned", "integrating"],
)
def test_steps_that_hit_the_limits_stay_decoupled(plant, limits, sizes, duration):
    limits = np.array(limits, float)
    design, free = unbraid.design(plant, u_min=-limits, u_max=limits), unbraid.design(plant)
    asked = []
    for j, step in enumerate(np.diag(sizes)):
        case, unlimited = (one_case(made, references=step, duration=duration) for made in (design, free))
        asked.append((unlimited.peak_input / limits).max())
        # An output that the inputs move further may also be disturbed further.
        gains = np.linalg.norm(design.problem.plant(0.1), axis=1)
        scales = step[j] * np.maximum(gains / gains[j], 1)
        assert (case.peak_input <= limits).all()
        assert (case.final_error < 2e-3 * scales).all()
        assert case.overshoot[j] < unlimited.overshoot[j] + 0.05
        assert np.delete(case.peak_error / scales, j).max() < 0.05
    assert max(asked) > 1.3


def test_small_steps_are_as_without_limits():
    limited, free = (unbraid.simulate(made, duration=60) for made in (column(u_min=-2, u_max=2), column()))
    for name, case in limited.cases.items():
        assert_allclose(case.u, free[name].u, atol=2e-5)


@pytest.mark.parametrize("push", ["references", "disturbances"])
def test_a_long_saturation_leaves_no_windup(push):
    limits, pulse = {"u_min": -0.2, "u_max": 0.2}, [5, {"step": -5, "at": 1000}]
    keys = {push: {"references": [pulse, 0], "disturbances": [pulse]}[push], "duration": 1400}
    protected = one_case(column(**limits), **keys)
    wound_up = one_case(column(), **keys, **limits)
    late = protected.t > 1200
    assert np.abs(protected.y[late]).max() < 0.01 < 0.5 < np.abs(wound_up.y[late]).max()


def test_a_load_that_saturates_an_unstable_plant_for_a_while():
    design = unbraid.design(UNSTABLE, u_min=-1, u_max=1)
    case = one_case(design, disturbances=[[1.3, {"step": -1.3, "at": 1}], 0], duration=80)
    assert case.peak_input[0] == 1
    assert case.final_error.max() < 1e-3
    assert any("unstable" in warning or "does not recover" in warning for warning in design.warnings)


@pytest.mark.parametrize(
    "keys",
    [
        {"u_max": 0.3},
        {"rate_max": 0.02},
        ONE_INPUT_LIMITED,
        {"u_min": 0, "u_max": 1},
    ],
    ids=str,
)
def test_any_mix_of_limits_survives_storage(tmp_path, keys):
    design, path = column(**keys), tmp_path / "design.json"
    assert unbraid.simulate(design)["r1"].final_error.max() < 2e-3
    path.write_text(design_json(design), "utf-8")
    assert unbraid.generate(unbraid.load_design(path)).files == unbraid.generate(design).files


def test_a_build_takes_limits_that_are_infinite(tmp_path):
    built = unbraid.build(column(**ONE_INPUT_LIMITED), tmp_path)
    assert "Stable and decoupled" in built.report


@pytest.mark.parametrize("method", ["multiloop", "inverted", "static"])
def test_the_methods_of_practice_keep_their_limits(method):
    case = one_case(
        unbraid.design(WOOD_BERRY, method=method, u_min=-0.2, u_max=0.2), references=[1, 0], duration=1500
    )
    assert case.peak_input.max() <= 0.2
    assert case.final_error.max() < 2e-3


def test_fixed_point_keeps_its_integrators_when_sampling_is_fast():
    keys = {"time_constant": 5, "sample_time": 1e-3, "u_min": -5, "u_max": 5, "y_max": 10}
    fixed, exact = (
        one_case(unbraid.design("1/(10*s+1)", precision=precision, **keys), references=[1], duration=150)
        for precision in ("fixed", "float64")
    )
    assert 0 < np.abs(fixed.y - exact.y).max() < 1e-5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"precision": "fixed", "u_min": -1, "u_max": 1}, "y_max"),
        ({"u_min": 1, "u_max": 2}, "operating point"),
        ({"rate_max": 0}, "greater than 0"),
        ({"prewarp": 100, "sample_time": 0.1}, "Nyquist"),
    ],
)
def test_a_bad_target_is_named(keys, message):
    with pytest.raises(unbraid.InputError, match=message):
        unbraid.design(WOOD_BERRY, **keys)


def test_each_stored_name_of_an_anti_windup_scheme_keeps_its_meaning():
    methods = {
        "conditioning": "Hanus conditioning",
        "observer": "an observer",
        "back-calculation": "back-calculation",
        "model": "model recovery",
    }
    assert "its own channel alone" in str(scheme_named("paired conditioning"))
    for name in set(SCHEMES) - {"paired conditioning"}:
        method, setting = name.split()
        assert str(scheme_named(name)).startswith(methods[method])
        assert scheme_named(name).setting == float(setting)
    with pytest.raises(unbraid.InputError, match="must be one of: .*conditioning 1, "):
        scheme_named("clamping")
