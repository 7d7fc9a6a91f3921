"""Properties of the five methods, on seeded plants with planted zeros and poles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import WOOD_BERRY

import unbraid
from unbraid import theory
from unbraid.theory import TransferMatrix, matrix

# Factors with forbidden roots: real, complex, repeated, and irrational beside an allowed one.
PLANTED = {
    0.0: (
        ["(s-2)/(s+3)", "(s^2-s+4)/(s+2)^2", "(s-1)^2/(s+2)^2", "(s^2-2)/(s+3)^2"],
        ["(s+4)/(s-3)", "(s+1)^2/(s^2-s+1)", "(s+2)^2/(s-0.5)^2", "(s+1)^2/(s^2+s-1)"],
    ),
    0.5: (
        ["(z-2)/z", "(z^2-2z+2)/z^2", "(z+1.5)^2/z^2", "(z^2-3z+1)/z^2"],
        ["z/(z-1.2)", "z^2/(z^2-z+1.1)", "z^2/(z-1.1)^2", "z^2/(z^2-z-0.5)"],
    ),
}
CASES = [(seed, dt) for dt in PLANTED for seed in range(8)]


def diagonal(entries, dt):
    return matrix([[e if i == j else 0 for j in range(len(entries))] for i, e in enumerate(entries)], dt=dt)


def lag(rng, dt):
    return f"{rng.choice([-2, -1, 1, 2, 3])}/" + (
        f"(z-0.{rng.integers(1, 8)})" if dt else f"(s+{rng.integers(1, 6)})"
    )


def mixer(rng, size, dt):
    while abs(np.linalg.det(M := rng.integers(-2, 3, (size, size)))) < 0.5:
        pass
    return matrix(M.tolist(), dt=dt)


def planted(seed, dt, *, wide=False, unstable=True):
    """A plant whose only forbidden zeros are those of the factor that is returned with it."""
    rng, size = np.random.default_rng(seed), 2 + (seed % 3 == 2)
    zeros, poles = PLANTED[dt][0][seed % 4], PLANTED[dt][1][(seed + seed // 4) % 4] if unstable else 1
    rest = [1] * (size - 1)
    G = diagonal([lag(rng, dt) for _ in range(size)], dt)
    if wide:
        G = G.beside(matrix([[lag(rng, dt)] for _ in range(size)], dt=dt))
    G = diagonal([zeros, *rest], dt) @ mixer(rng, size, dt) @ diagonal([*rest, poles], dt) @ G
    return mixer(rng, size, dt) @ G, matrix(zeros, dt=dt), rng


def stable_matrix(rng, rows, columns, dt):
    return matrix([[lag(rng, dt) for _ in range(columns)] for _ in range(rows)], dt=dt)


def poles_of(M):
    return np.concatenate([np.roots([float(c) for c in e.den.coeffs()[::-1]]) for e in M.entries()])


def is_stable(M, margin=0.0):
    growth = np.abs(poles_of(M)) - 1 if M.dt else poles_of(M).real
    return growth.max(initial=-np.inf) < -margin and all(e.relative_degree >= 0 for e in M.entries() if e)


def check_loop(G, C, T, sensor=None, margin=0.0):
    """The definition of internal stability: all four maps of the loop u = C (r - sensor y)."""
    H, m = sensor @ G if sensor else G, G.shape[1]
    S = (TransferMatrix.identity(H.shape[0], G.dt) + H @ C).inverse()
    assert all(is_stable(M, margin) for M in (S, C @ S, S @ H, TransferMatrix.identity(m, G.dt) - C @ S @ H))
    assert G @ C @ S == T


def is_diagonal(T):
    return TransferMatrix.diagonal(T.diagonal_entries()) == T and all(T.diagonal_entries())


@pytest.mark.parametrize(("seed", "dt"), CASES)
def test_fractions_and_forms(seed, dt):
    G, factor, _ = planted(seed, dt, wide=seed % 2)
    (p, m), parts, form = G.shape, theory.coprime_fractions(G), theory.smith_mcmillan(G)
    assert all(map(is_stable, vars(parts).values()))
    assert (parts.N, parts.N_left) == (G @ parts.D, parts.D_left @ G)
    assert TransferMatrix.identity(m) == parts.U @ parts.N + parts.V @ parts.D
    assert all(map(is_stable, vars(form).values()))
    assert form.L @ form.Psi.inverse() @ form.Lambda @ form.R.part(range(p)) == G
    assert (form.L @ form.L_inverse, form.R @ form.R_inverse) == (
        TransferMatrix.identity(p),
        TransferMatrix.identity(m),
    )
    found = theory.interactor(G)
    assert_allclose((found.xi @ G)(1e9), found.gain(0), atol=1e-5)
    assert np.linalg.matrix_rank(found.gain(0)) == p
    zeros = theory.unstable_zeros(G)
    assert zeros
    for zero in zeros:
        assert abs(factor(zero.value)) < 1e-12
        assert_allclose(zero.output_directions @ G(zero.value), 0, atol=1e-9)
        assert_allclose(G(zero.value) @ zero.input_directions.T, 0, atol=1e-9)


@pytest.mark.parametrize(("seed", "dt"), CASES)
def test_two_dof_with_random_parameters(seed, dt):
    G, _, rng = planted(seed, dt, wide=seed % 2)
    p, m = G.shape
    sensor = mixer(rng, p, dt) @ diagonal([lag(rng, dt) for _ in range(p)], dt)
    found = theory.two_dof(G, sensor=sensor)
    Q_d, R = [lag(rng, dt) for _ in range(p)], stable_matrix(rng, m, p, dt)
    D_c, N_pi, N_f = found.controller(Q_d, R)
    assert all(map(is_stable, (D_c, N_pi, N_f)))
    assert (D_c + N_f @ sensor @ G) @ found.D == TransferMatrix.identity(m)  # So u = D (N_pi r + D_c load).
    assert is_diagonal(found.diagonal_map(Q_d))
    assert G @ found.D @ N_pi == found.diagonal_map(Q_d)
    assert G @ found.D @ D_c @ found.D == found.disturbance_map(R)


@pytest.mark.parametrize(("seed", "dt"), CASES)
def test_unity_feedback_with_random_parameters(seed, dt):
    G, _, rng = planted(seed, dt, wide=seed % 2)
    (p, m), found = G.shape, theory.unity_feedback(G)
    Q_D, Q_A = [lag(rng, dt) for _ in range(p)], stable_matrix(rng, m - p, p, dt) if m > p else None
    T = found.closed_loop(Q_D)
    assert is_diagonal(T)
    check_loop(G, found.controller(Q_D, Q_A), T)
    assert theory.interpolation(G).is_reachable(T)


@pytest.mark.parametrize(("seed", "dt"), CASES)
def test_compensators(seed, dt):
    G, _, _ = planted(seed, dt, unstable=False)
    found = theory.compensator(G)
    assert (G @ found.pre, found.post @ G) == (found.pre_diagonal, found.post_diagonal)
    assert is_stable(found.pre) and is_stable(found.post)  # noqa: PT018
    assert is_diagonal(found.pre_diagonal) and is_diagonal(found.post_diagonal)  # noqa: PT018
    assert np.linalg.matrix_rank((G @ found.right_interactor)(1e9), tol=1e-6) == G.shape[0]
    G, _, rng = planted(seed, dt)
    found, Q = theory.compensator(G), [lag(rng, dt) for _ in range(G.shape[0])]
    check_loop(G, found.controller(Q), found.closed_loop(Q))


@pytest.mark.parametrize("structure", ["diagonal", "lower", "upper", "blocks"])
@pytest.mark.parametrize(("seed", "dt"), CASES[::3])
def test_interpolation_with_random_parameters(seed, dt, structure):
    G, _, rng = planted(seed, dt, wide=seed % 2)
    p = G.shape[0]
    blocks = np.eye(p)
    blocks[: p - 1, : p - 1] = 1
    mask = {"diagonal": np.eye(p), "lower": np.tri(p), "upper": np.tri(p).T, "blocks": blocks}[structure]
    sensor = diagonal([lag(rng, dt) for _ in range(p)], dt)
    found = theory.interpolation(
        G, structure=[p - 1, 1] if structure == "blocks" else structure, sensor=sensor
    )
    T = found.closed_loop([[lag(rng, dt) if free else 0 for free in row] for row in mask])
    assert not (T(0.3j) * (1 - mask)).any()
    check_loop(G, found.controller(T), T, sensor)


@pytest.mark.parametrize(("seed", "dt"), CASES)
def test_state_feedback_on_the_users_own_states(seed, dt):
    G, _, rng = planted(seed, dt, wide=seed % 2)
    p, m = G.shape
    A, B, C, D = (rng.integers(-9, 10, shape) / 10 for shape in ((5, 5), (5, m), (p, 5), (p, m)))
    D[0] = 0
    found, x = theory.state_feedback(unbraid.System(A, B, C, D, dt=dt)), 0.3 + 2j
    T = (C + D @ found.F) @ np.linalg.solve(x * np.eye(len(A)) - A - B @ found.F, B @ found.G) + D @ found.G
    assert_allclose(T, found.closed_loop(x), atol=1e-7 * np.abs(T).max())
    assert not np.triu(found.closed_loop(x), 1).any()
    assert unbraid.is_stable(unbraid.System(A + B @ found.F, B, C, dt=dt))
    for result in (theory.diagonalize(theory.state_feedback(G)), theory.diagonalize_by_adjugate(G)):
        assert is_diagonal(result.closed_loop.part(columns=range(p)))
        assert all(map(is_stable, (result.closed_loop, *result.precompensators)))


def test_chosen_poles_and_the_law_of_falb_and_wolovich():
    A, B, C = (
        np.array([[0, 1, 0], [2, -1, 1], [1, 0, 3]]),
        np.array([[0, 0], [1, 2], [1, 3]]),
        np.eye(3)[[0, 2]],
    )
    plant, poles = unbraid.System(A, B, C), [[-1 + 1j, -1 - 1j], [-4]]
    found = theory.falb_wolovich(plant, poles=poles)
    star = np.array([C[0] @ A @ B, C[1] @ B])
    rows = np.array([C[0] @ (A @ A + 2 * A + 2 * np.eye(3)), C[1] @ (A + 4 * np.eye(3))])
    assert (found.relative_degrees, found.stable) == ((2, 1), True)
    assert_allclose(found.law.F, -np.linalg.solve(star, rows))
    assert_allclose(np.poly(A + B @ theory.state_feedback(plant, poles=poles).F), [1, 6, 10, 8])
    with pytest.raises(unbraid.InputError, match=r"lengths \[2, 1\]"):
        theory.state_feedback(plant, poles=[[-1], [-2]])
    rosenbrock = theory.falb_wolovich([["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]])
    assert (rosenbrock.decouplable, rosenbrock.stable, rosenbrock.fixed_poles) == (True, False, (1,))


@pytest.mark.parametrize(("seed", "dt"), CASES)
def test_the_methods_agree_on_the_limits(seed, dt):
    G, _, _ = planted(seed, dt, wide=seed % 2)
    typed = unbraid.system(G)
    exact = unbraid.analyze(typed).channels
    numerical = unbraid.analyze(unbraid.System(typed.A, typed.B, typed.C, typed.D, dt=dt)).channels
    for a, b in zip(exact, numerical, strict=True):
        assert a.relative_degree == b.relative_degree
        assert_allclose(a.zeros, b.zeros, rtol=1e-6)
    unity = theory.unity_feedback(G)
    least = [theory.two_dof(G).diagonal_map(), unity.delta_left @ unity.delta_right]
    if G.shape[0] == G.shape[1]:
        found = theory.compensator(G)
        least.append(found.pre_diagonal)
        assert found.invariants == tuple(len(c.zeros) + c.relative_degree for c in exact)
    for other in least[1:]:
        assert is_stable(least[0] @ other.inverse())
        assert is_stable(other @ least[0].inverse())
    assert [t.relative_degree for t in least[0].diagonal_entries()] == [c.relative_degree for c in exact]


def test_the_methods_agree_on_existence_where_a_pole_meets_a_zero():
    verdicts = []
    for seed in range(24):
        rng = np.random.default_rng(seed)
        core = diagonal([f"(s-1)^{seed % 2 + 1}/(s+2)^3", f"(s+3)/(s-1)^{seed // 2 % 2 + 2}"], 0.0)
        sides = [matrix([[1, int(rng.integers(0, 2))], [0, 1]]), mixer(rng, 2, 0.0)]
        G = sides[0] @ core @ sides[1]
        found = theory.interpolation(G)
        general = theory.four_block([[0, 0], [0, 0]], G, [[2, 0], [0, 2]], -G)  # Not the special case of V-A.
        assert found.exists == general.exists == theory.compensator(G).unity_feedback_exists
        assert theory.interpolation(G, dof=2).exists
        for test in found.tests:
            both = np.column_stack([test.toeplitz, test.residues])
            assert (test.rank, test.augmented_rank) == tuple(
                map(np.linalg.matrix_rank, (test.toeplitz, both))
            )
        if found.exists:
            check_loop(G, found.controller(), found.closed_loop())
        verdicts.append(found.exists)
    assert 4 < sum(verdicts) < 20


def test_a_four_block_plant_with_a_direct_path():
    P00, P02 = (
        matrix([["1/(s+1)", "1/(s+2)"], [0, "1/(s+1)"]]),
        matrix([["1/(s+1)", 0], ["1/(s+3)", "1/(s+1)"]]),
    )
    identity = TransferMatrix.identity(2)
    found = theory.four_block(P00, P02, identity, P02 * -1)
    T, C = found.closed_loop(), found.controller()
    assert is_diagonal(T)
    assert P00 + P02 @ (identity + C @ P02).inverse() @ C == T
    # A zero in the first row of P02 pins that row of T to P00, which is not diagonal there.
    blocked = theory.four_block(P00, diagonal(["(s-2)/(s+2)", 1], 0.0) @ P02, identity, P02 * -1)
    assert (blocked.exists, [test.pole for test in blocked.tests if not test.passes]) == (False, [2])


@pytest.mark.parametrize(
    "method", ["two-dof", "compensator", "interpolation", "state-feedback", "unity-feedback"]
)
@pytest.mark.parametrize(("seed", "dt"), [(0, 0.0), (3, 0.0), (5, 0.0), (1, 0.5), (7, 0.5)])
def test_every_method_goes_all_the_way_to_code(method, seed, dt):
    G, _, _ = planted(seed, dt, unstable=seed != 5)
    dof = 2 if method in ("two-dof", "state-feedback") else 1
    design = unbraid.design(G, method=method, dof=dof, precision="float64")
    assert design.method == method
    assert unbraid.is_stable(design.closed_loop)
    assert abs(design.closed_loop(0.3 + 0.8j)[0, 1]) < 1e-6
    assert "controller_step" in unbraid.generate(design).files["controller.c"]


@pytest.mark.parametrize(
    "method", ["auto", "two-dof", "compensator", "interpolation", "state-feedback", "unity-feedback"]
)
def test_a_region_of_forbidden_poles(method):
    # The zero at -0.2 and the pole at -0.1 are stable, but too slow.
    G = matrix([["(s+0.2)/((s+1)(s+2))", "(s+0.2)/(s+3)^2"], ["1/(s+0.1)", "3/(s+0.1)"]])
    assert unbraid.analyze(unbraid.Problem(G).updated(decay_rate=0.5)).channels[0].zeros == (-0.2,)
    assert unbraid.design(G, method=method, decay_rate=0.5).closed_loop.poles().real.max() < -0.5
    H = matrix([["(z-0.9)/(z (z-0.5))", "0.2 (z-0.9)/z^2"], ["0.3/(z-0.95)", "1/(z-0.95)"]], dt=1.0)
    assert np.abs(unbraid.design(H, method=method, radius=0.8).closed_loop.poles()).max() < 0.8
    found = theory.unity_feedback(G, decay_rate=0.5)
    check_loop(G, found.controller("1/(s+1)"), found.closed_loop("1/(s+1)"), margin=0.5)


def test_free_parameters_are_checked():
    found = theory.two_dof([["1/(s+1)", 0], [0, "1/(s-1)"]])
    for bad, words in (("1/(s-2)", "forbidden pole"), ([[1, 1], [0, 1]], "diagonal"), ([1, 1, 1], "2×2")):
        with pytest.raises(unbraid.InputError, match=words):
            found.diagonal_map(bad)
    with pytest.raises(unbraid.NotDecouplableError, match="sensor hides"):
        theory.two_dof([["1/(s+1)", 0], [0, "1/(s-1)"]], sensor=[[1, 0]])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda G: theory.state_feedback(G, denominator=[["(s+1)/(s+5)", 0], [1, "(s+1)^2"]]), "polynomial"),
        (lambda G: theory.state_feedback(G, denominator=[["s*exp(-s)", 0], [1, "(s+1)^2"]]), "polynomial"),
        (lambda G: theory.state_feedback(G, poles=[-1, -2]), r"each input, of the lengths \[1, 2\]"),
        (lambda G: theory.falb_wolovich(G, poles=[["fast"], [-1]]), "complex numbers"),
        (lambda G: theory.diagonalize(theory.state_feedback(G), poles=-1), "one for each output"),
        (theory.diagonalize, "a result of state_feedback"),
        (lambda G: theory.interpolation(G, sensor=[[1, 0]]), "a row for each reference"),
        (lambda G: theory.unity_feedback(G).controller("exp(-s)/(s+1)"), "no formula"),
        (lambda _: matrix("1/z", dt=-1), "dt"),
    ],
)
def test_a_wrong_argument_is_explained(call, words):
    with pytest.raises(unbraid.InputError, match=words):
        call([["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]])


def test_a_large_plant_is_handed_over_or_refused_at_once():
    rng = np.random.default_rng(0)
    B = rng.normal(size=(30, 2))
    plant = unbraid.System(-np.diag(rng.uniform(1, 10, 30)), B, B.T)
    with pytest.raises(unbraid.UnsupportedError, match="30 states"):
        theory.smith_mcmillan(plant)
    assert "handed over" in unbraid.design(plant, method="unity-feedback").notes[0]


@pytest.mark.parametrize("method", ["compensator", "interpolation", "state-feedback", "unity-feedback"])
def test_rational_methods_take_dead_time_through_pade(method):
    with pytest.raises(unbraid.UnsupportedError, match="pade = "):
        unbraid.design(WOOD_BERRY, method=method)
    design = unbraid.design(WOOD_BERRY, method=method, pade=2)
    assert 1e-6 < design.margins.interaction < 0.05
    assert "Padé" in design.notes[0]
