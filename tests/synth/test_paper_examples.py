"""The papers' worked examples, against their recomputed values."""

import json

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from support import EXAMPLES, judge, reference_map, shared

import unbraid
from unbraid import theory
from unbraid.cli import main
from unbraid.theory import matrix

PAIR = [(1 + 15**0.5 * 1j) / 4, (1 - 15**0.5 * 1j) / 4]
# Each channel's unstable zeros, delay and relative degree, under the example's own structure.
LIMITS = {
    "desoer_gundes_1": [([3], 1, 2), ([3], 2, 2)],
    "desoer_gundes_2": [([1, 1, 2], 0, 1), ([1, 2], 0, 0), ([1, 2], 0, 2)],
    "desoer_gundes_3": [([], 2, 1), ([], 12, 1)],
    "generalized_1": [([1, 1], 0, 0), ([], 0, 0)],
    "moness_lantos_1": [([], 0, 0), (PAIR, 0, 3)],
    "moness_lantos_2": [([], 0, 1), ([], 0, 0)],
    "moness_lantos_3": [([1, 2], 0, 1), ([1, 2], 0, 1)],
}


def plant(name):
    return unbraid.load(EXAMPLES / "papers" / f"{name}.toml").plant


def diagonal(*entries):
    return matrix([[entry if i == j else 0 for j in range(len(entries))] for i, entry in enumerate(entries)])


def same_but_for_units(ours, theirs):
    """Whether the ratio of two diagonal matrices is biproper, with no delay and no unstable root."""
    for ratio in (ours @ theirs.inverse()).to_sympy().diagonal():
        num, den = (sympy.Poly(part, sympy.Symbol("s")) for part in sympy.fraction(sympy.cancel(ratio)))
        if num.degree() != den.degree() or any(
            sympy.re(root) >= 0 for root in (num * den).sqf_part().nroots()
        ):
            return False
    return True


@pytest.mark.parametrize("name", LIMITS)
def test_analyze_gives_the_channel_limits(name, capsys):
    assert main(["analyze", str(EXAMPLES / "papers" / f"{name}.toml"), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["decouplable"]
    for channel, (zeros, delay, degree) in zip(result["structure_channels"], LIMITS[name], strict=True):
        assert_allclose([complex(*zero) for zero in channel["zeros"]], zeros, rtol=1e-14)
        assert (channel["delay"], channel["relative_degree"]) == (delay, degree)


@pytest.mark.parametrize("own_method", [False, True])
@pytest.mark.parametrize("name", LIMITS)
def test_the_judge_passes_the_designs(name, own_method, tmp_path):
    spec = shared(f"papers/examples/{name}.toml")
    assert (
        main(["design", str(EXAMPLES / "papers" / spec.name if own_method else spec), "-o", str(tmp_path)])
        == 0
    )
    faults = set(judge(spec, tmp_path, "--design-only")["faults"])
    # At 1e-6 rad/s a triple integrator has a gain of 1e18, so the judge's figures there are round-off.
    assert faults <= ({"static_error", "interaction"} if name == "moness_lantos_3" else set())
    design = unbraid.load_design(tmp_path / "design.json")
    loop = design.closed_loop
    assert_allclose(loop(0.0), np.eye(loop.shape[0]), atol=1e-7)
    if faults:
        for s in 1j * np.geomspace(1e-2, 1e2, 9):
            T = reference_map(design.problem.plant(s), design.controller(s))
            assert np.abs(T * ~design.problem.allowed_entries).max() < 1e-8


def test_desoer_gundes_1():
    found = theory.two_dof(plant("desoer_gundes_1"), pole=-1)
    assert same_but_for_units(found.D, diagonal("(s-1)/(s+2)", "(s-1)(s-2)/(s+1)^2"))
    assert same_but_for_units(found.delta_left, diagonal("1/(s+2)", "exp(-s)/(s+1)"))
    assert same_but_for_units(found.delta_right, diagonal(*["(s-3)*exp(-s)/(s+1)^2"] * 2))
    printed = diagonal("(s-3)*exp(-s)/((s+1)^2 (s+2))", "(s-3)*exp(-2s)/(s+1)^3")
    assert found.diagonal_map(["(s+1)/(s+2)", 1]) == printed
    assert found.N @ found.solved == found.diagonal_map()
    parts = found.measured
    assert diagonal(1, 1) == parts.U @ parts.N + parts.V @ parts.D
    for pole in (1, 2):  # V stays finite at the plant's poles, although its terms do not.
        assert_allclose(parts.V(pole + 1e-5), parts.V(pole + 1e-3), rtol=0.02)


def test_desoer_gundes_2():
    found, z = theory.two_dof(plant("desoer_gundes_2")), "(s-1)(s-2)/((s+1)(s+2))"
    assert same_but_for_units(found.delta_left, diagonal("(s-1)/(s+2)", 1, "1/(s+1)"))
    assert same_but_for_units(found.delta_right, diagonal(f"{z}/(s+1)", z, f"{z}/(s+1)"))
    assert found.without_decoupling == theory.Cost(zeros=(1, 1, 2), zeros_at_infinity=2, delay=0)
    assert found.with_decoupling == theory.Cost(zeros=(1, 1, 1, 1, 2, 2, 2), zeros_at_infinity=3, delay=0)


def test_desoer_gundes_3():
    found = theory.two_dof(plant("desoer_gundes_3"), pole=-1)
    assert found.delta_left == diagonal("1/(s+1)", "exp(-10s)/(s+1)")
    assert found.delta_right == diagonal("exp(-2s)", "exp(-2s)")
    Q_d = ["(s+1)/(7s+1)", "(s+1)/(40s+1)"]
    assert found.diagonal_map(Q_d) == diagonal("exp(-2s)/(7s+1)", "exp(-12s)/(40s+1)")
    N_pi = [["-(10s+1)/(7s+1)", "-(60s+1)/(40s+1)"], [0, "(60s+1)*exp(-2s)/(40s+1)"]]
    assert found.controller(Q_d)[1] == matrix(N_pi)
    assert (found.without_decoupling.delay, found.with_decoupling.delay) == (12, 14)


def test_generalized_1():
    G, sensor = plant("generalized_1"), [[1, 1], [0, 1]]
    found = theory.interpolation(G, sensor=sensor, pole=-2)
    (test,) = found.tests
    assert (found.exists, test.pole, test.rank, test.augmented_rank) == (True, 1, 2, 2)
    assert found.delta_theta == diagonal(
        "(s-1)/(s+2)", 1
    )  # The paper's s - 1, made proper: a third at s = 1.
    assert_allclose(test.residues, [0, 0, -3, -3, 0, 0, -6, -6])
    assert_allclose(
        test.toeplitz * [3, 1], np.transpose([[18, -9, 0, 0, 36, -18, 0, 0], [0, 0, -3, -3, 0, 0, -6, -6]])
    )
    single, double = diagonal("(s-1)/(s+2)^2", "3/(s+2)"), diagonal("(s-1)^2/(s+2)^3", "3/(s+2)")
    assert found.is_reachable(double)
    assert not found.is_reachable(single)
    assert theory.interpolation(G).is_reachable(single)
    assert unbraid.is_stable((G * unbraid.system(found.controller(double))).feedback(sensor))


def test_moness_lantos_1():
    p = "(s+1)(s+2)^2 (s^2+2s+2)"
    U, P_hat = [[1, "-s"], ["-s", "s^2+1"]], [[1, 0], ["-s^4-7s^3-19s^2-23s", p]]
    found = theory.state_feedback(plant("moness_lantos_1"), unimodular=U, denominator=P_hat)
    assert (
        matrix([["s^2+1", "s"], [1, 2]]),
        matrix([["s^2+1", "s+3"], [0, "s^3+2s+3"]]),
    ) == (found.R, found.P)
    assert found.interactor == theory.Interactor(
        xi=matrix([[1, 0], ["-s", "s^3"]]), indices=(0, 3), gain=diagonal(1, 2)
    )
    assert found.R_hat == matrix([[1, 0], ["1-2s", "2s^2-s+2"]])
    assert_allclose(found.G, [[1, 0], [-5, 1]])
    assert found.F_partial == matrix([[0, 3], ["15s+5", "-7s^2-17s-5"]])
    assert found.closed_loop == matrix([[1, 0], [f"(s^3-3s^2+54s+8)/({p})", f"(2s^2-s+2)/({p})"]])
    assert not theory.falb_wolovich(plant("moness_lantos_1")).decouplable


def test_moness_lantos_1_keeps_its_zeros_out_of_the_first_channel():
    problem = unbraid.load(EXAMPLES / "papers/moness_lantos_1.toml")
    assert [(len(c.zeros), c.relative_degree) for c in unbraid.analyze(problem).channels] == [(2, 1), (2, 3)]
    for method in ("auto", "state-feedback", "interpolation"):
        T = unbraid.design(problem, method=method, time_constant=1).closed_loop(PAIR[0])
        assert_allclose([T[0, 0], T[0, 1], T[1, 1]], [1 / (1 + PAIR[0]), 0, 0], atol=1e-8)


def test_moness_lantos_2_with_the_corrected_gains():
    U = [[1, "s+2", "-s^2-5s-7"], [0, -1, "s+3"], [0, 1, "-s-2"]]
    P_hat = [["s+1", 0, 0], ["s", 1, 0], [0, "-s^2-5s", "(s+2)(s+3)^2"]]
    found = theory.state_feedback(plant("moness_lantos_2"), unimodular=U, denominator=P_hat)
    assert (found.interactor.xi, found.interactor.gain) == (diagonal("s", 1), matrix([[1, 1, 1], [0, 0, 1]]))
    assert_allclose(found.G, [[-4, 5, -1], [6, -6, 1], [-1, 1, 0]])
    assert found.F_partial == matrix([[5, "7s+20", 7], [-6, "-6s-18", -6], [1, 1, 1]])
    assert found.closed_loop == matrix([["1/(s+1)", 0, 0], ["-s/(s+1)", 1, 0]])
    system = found.realization
    assert_allclose(np.poly(system.A + system.B @ found.F), np.poly([-1, -2, -3, -3]))


def test_moness_lantos_3():
    G, z, delta = plant("moness_lantos_3"), "(s-1)(s-2)", "(s^3+6s^2+11s+6)"
    found = theory.state_feedback(G, unimodular=[[0, 1], [1, "-1-s^2"]], denominator=[[1, 0], [1, delta]])
    assert (found.interactor.xi, found.interactor.gain) == (
        matrix([[1, 0], ["-2s", "s"]]),
        matrix([[0, 1], [-1, -1]]),
    )
    assert_allclose(found.G, [[-2, 1], [1, 0]])
    assert found.F_partial == matrix([["-5s^2-11s-5", 0], ["-s^2-1", 0]])
    assert found.closed_loop == matrix([[1, 0], [f"(2{delta}+{z})/{delta}", f"-{z}/{delta}"]])
    third, second = (
        theory.diagonalize(found, poles=[[-4] * 3, []]),
        theory.diagonalize_by_adjugate(G, pole=-4),
    )
    assert third.precompensators == (matrix([[f"-{z}/(s+4)^3", 0], [f"-(2{delta}+{z})/(s+4)^3", 1]]),)
    assert third.closed_loop == diagonal(f"-{z}/(s+4)^3", f"-{z}/{delta}")
    assert second.closed_loop == diagonal(*[f"{z}/(s+4)^5"] * 2)
    assert (third.order, second.order) == (3, 7)


def test_a_plant_that_needs_the_second_degree_of_freedom():
    G = [["1/(s-1)", "1/(s-1)"], ["1/(s+1)", "1/(s+1) + (s-1)^2/(s+1)^3"]]
    analysis = unbraid.analyze(G, dof=1)
    assert not analysis.decouplable
    assert all(words in analysis.reason for words in ("the pole 1", "rank", "dof = 2"))
    assert not theory.compensator(G).unity_feedback_exists
    with pytest.raises(unbraid.NotDecouplableError, match="rank"):
        unbraid.design(G, dof=1)
    assert unbraid.design(G, dof=2).margins.interaction < 1e-9
