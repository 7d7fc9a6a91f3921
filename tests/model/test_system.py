import math

import control
import flint
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import unbraid
from unbraid.model.exact.echelon import MAX_ELIMINATED_ROWS, guessed_echelon_form
from unbraid.model.lti.matrices import spectral_radius, surely_under
from unbraid.model.lti.memory import forget
from unbraid.model.lti.sampling import sample
from unbraid.model.lti.stability import unstable_poles
from unbraid.model.lti.system import append


def random_system(rng, outputs, inputs, states=3, delays=2):
    A = rng.normal(size=(states, states)) - 3 * np.eye(states)
    B, C = rng.normal(size=(states, inputs + delays)), rng.normal(size=(outputs + delays, states))
    D = 0.2 * rng.normal(size=(outputs + delays, inputs + delays))
    return unbraid.System(A, B, C, D, delays=rng.uniform(0.1, 2, delays))


@pytest.mark.parametrize("seed", range(8))
def test_algebra_matches_the_algebra_of_the_responses(seed):
    rng = np.random.default_rng(seed)
    G, H, K = random_system(rng, 2, 3), random_system(rng, 2, 3), random_system(rng, 3, 2)
    s = complex(*rng.uniform(0.1, 2, 2))
    assert_allclose((G * K)(s), G(s) @ K(s))
    assert_allclose((G - 2 * H)(s), G(s) - 2 * H(s))
    assert_allclose(G.feedback(K)(s), np.linalg.solve(np.eye(2) + G(s) @ K(s), G(s)))
    assert_allclose((G * K + 1).inverse()(s), np.linalg.inv(G(s) @ K(s) + np.eye(2)))
    assert_allclose(G.T(s), G(s).T)
    assert_allclose(G[1, [2, 0]](s), G(s)[[1]][:, [2, 0]])


def test_frequency_response_has_the_true_delay():
    w = np.array([0.1, 3.0, 500.0])
    response = unbraid.system("12.8*exp(-7*s)/(16.7*s+1)").frequency_response(w)[:, 0, 0]
    assert_allclose(response, 12.8 * np.exp(-7j * w) / (16.7j * w + 1))


def test_a_loop_is_finite_at_its_open_integrator():
    assert unbraid.system("exp(-s)/s").feedback()(0.0)[0, 0] == pytest.approx(1)


def test_entries_over_one_long_denominator_are_realised_minimally():
    G = random_system(np.random.default_rng(0), 3, 3, states=7, delays=0)
    typed = unbraid.system(unbraid.theory.matrix(G).texts())
    assert_allclose(typed.poles(), G.poles())
    assert_allclose(typed(1j), G(1j))


def test_signals_keep_their_names():
    G = unbraid.system([["1/(s+1)", 2], [3, "4/(s+1)"]], inputs=["a", "b"], outputs=["x", "y"])
    assert G["y", "a"](1.0) == pytest.approx(3)
    assert (G.feedback(0.1).inputs, (2 * G).outputs) == (("a", "b"), ("x", "y"))
    with pytest.raises(unbraid.InputError, match="no signal 'c'"):
        G["y", "c"]


@pytest.mark.parametrize("order", [1, 2, 5, 8])
def test_pade_matches_python_control(order):
    num, den = control.pade(2.5, order)
    approximant = unbraid.System.delay([2.5]).pade(order)
    assert approximant(0.3 + 2j)[0, 0] == pytest.approx(np.polyval(num, 0.3 + 2j) / np.polyval(den, 0.3 + 2j))


def test_pade_of_high_order_stays_accurate():
    approximant = unbraid.System.delay([1.0]).pade(60)
    assert approximant(70j)[0, 0] == pytest.approx(np.exp(-70j), abs=1e-10)
    assert approximant.poles().real.max() < 0


def test_entries_share_their_poles():
    assert_allclose(unbraid.system([["1/(s+1)", "2/(s+1)"], ["2/(s+1)", "4/(s+1)"]]).poles(), [-1])
    assert_allclose(unbraid.system([["exp(-s)/(s-1)"], ["exp(-2*s)/(s-1)"]]).poles(), [1])


def test_minimal_drops_a_cancelled_mode_in_any_coordinates():
    chain = unbraid.system("(s+1)/(s+2)") * unbraid.system("1/(s+1)")
    T = np.array([[1.0, 2e3], [-3e-3, 1.0]])
    mixed = unbraid.System(T @ chain.A @ np.linalg.inv(T), T @ chain.B, chain.C @ np.linalg.inv(T))
    assert_allclose(mixed.minimal().poles(), [-2])


def test_poles_of_a_loop_with_a_delay_are_refused_with_a_remedy():
    loop = unbraid.system("exp(-s)/s").feedback()
    with pytest.raises(unbraid.InputError, match="pade"):
        loop.poles()
    assert loop.pade(10).poles()[-1] == pytest.approx(lambertw(-1))


@pytest.mark.parametrize("gain", [0.3, 1.56, 1.58, 7.8, 7.9, 40])
def test_unstable_poles_of_a_delayed_integrator_loop(gain):
    # A pair crosses the axis at each gain of π/2 + 2πk.
    expected = 2 * math.ceil((gain - np.pi / 2) / (2 * np.pi))
    assert unstable_poles(unbraid.system(f"{gain}*exp(-s)/s").feedback()) == expected


@pytest.mark.parametrize(("gain", "stable"), [(0.9, False), (1.5, True), (2.5, True), (2.6, False)])
def test_stability_around_an_unstable_plant(gain, stable):
    # The upper limit, 2.536, is sqrt(1 + w²) where atan(w) = w/2.
    assert unbraid.is_stable(unbraid.system(f"{gain}*exp(-0.5*s)/(s-1)").feedback()) == stable


@pytest.mark.parametrize("offset", [-5e-10, -3e-12, 0, 3e-12, 5e-10])
@pytest.mark.parametrize(("share", "stable"), [(-0.1, False), (0.01, True), (0.98, True), (1.02, False)])
def test_stability_around_a_discrete_pole_at_round_off_from_one(offset, share, stable):
    """x(k + 1) = x(k) - gain x(k - d) is stable up to a gain of 2 sin(π/(4d + 2))."""
    gain = share * 2 * math.sin(math.pi / (4 * 7 + 2))
    integrator = unbraid.System([[1 + offset]], [[gain]], [[1]], [[0]], dt=1)
    assert unbraid.is_stable((integrator * unbraid.System.delay([7], dt=1)).feedback()) == stable


@pytest.mark.parametrize("loops", [2, 3, 4])
def test_like_loops_near_their_critical_gain_have_all_their_roots_counted(loops):
    """exp(-s)/(T s + 1) is half a round late at the w with T w = -tan(w), where its gain is -cos(w)."""
    for w in np.linspace(1.7, 2.7, 25):
        for share, roots in ((0.995, 0), (1.005, 2 * loops)):
            one = unbraid.System([[w / math.tan(w)]], [[1]], [[share * w / math.sin(w)]], [[0]])
            delayed = append(*[one * unbraid.System.delay([1])] * loops)
            assert unstable_poles(delayed.feedback()) == roots


def test_a_neutral_loop_and_a_hidden_mode():
    assert unbraid.is_stable(unbraid.system("0.9*exp(-s)").feedback())
    assert unstable_poles(unbraid.system("1.1*exp(-s)").feedback()) == math.inf
    assert not unbraid.is_stable(unbraid.system("(s-1)/(s+1)") * unbraid.system("1/(s-1)"))


@pytest.mark.parametrize("seed", range(10))
def test_counts_agree_with_a_high_pade_order(seed):
    rng = np.random.default_rng(seed)
    system = random_system(rng, 2, 2).feedback(
        2 * np.eye(2) * unbraid.system([["1/(s+1)", 0], [0, "1/(s+1)"]])
    )
    assert unstable_poles(system) == (system.pade(30).poles().real > 0).sum()
    sampled = unbraid.sample(system, 0.1, method="tustin")
    assert unstable_poles(sampled) == (np.abs(sampled.poles()) > 1).sum()


def test_sampling_a_fractional_delay():
    z = 0.9 + 0.4j
    held = unbraid.sample(unbraid.system("3*exp(-1.95*s)/(s+3)"), 0.1)
    assert held(z)[0, 0] == pytest.approx(z**-20 * (0.1393 * z + 0.1199) / (z - 0.7408), rel=3e-4)


@pytest.mark.parametrize(("method", "theirs"), [("zoh", "zoh"), ("tustin", "bilinear")])
def test_sampling_matches_python_control(method, theirs):
    G = random_system(np.random.default_rng(1), 2, 2, delays=0)
    assert_allclose(unbraid.sample(G, 0.2, method=method)(2j), G.to_control().sample(0.2, theirs)(2j))


def test_python_control_goes_in_and_comes_out():
    theirs = control.tf(
        [[[1], [2, 1]], [[3], [1]]], [[[1, 1], [1, 3, 2]], [[1, 2], [1, 1]]], inputs=["a", "b"]
    )
    ours = unbraid.system(theirs)
    assert ours.inputs == ("a", "b")
    for copy in (
        ours,
        ours.to_control(),
        ours.to_control_tf(),
        unbraid.system(ours.to_control()).to_control_tf(),
    ):
        assert_allclose(copy(1j), theirs(1j))
    assert unbraid.system(control.tf([1], [1, -0.5], 0.1)).to_control().dt == 0.1
    with pytest.raises(unbraid.InputError, match="pade"):
        unbraid.system("exp(-s)").to_control()


def test_sampling_method_in_capitals_is_the_same_method():
    lag = unbraid.System([[-1.0]], [[1.0]], [[1.0]], [[0.0]])
    assert sample(lag, 0.5, method="ZOH").A[0, 0] == pytest.approx(np.exp(-0.5))


@pytest.mark.parametrize("count", [1, 33, 49, 200])
def test_a_sweep_in_blocks_agrees_with_a_solve_at_each_point(count, monkeypatch):
    monkeypatch.setattr("unbraid.model.lti.response.CACHE_ELEMENTS", 1)
    rng = np.random.default_rng(0)
    A, B, C = rng.normal(size=(7, 7)), rng.normal(size=(7, 3)), rng.normal(size=(2, 7))
    points = 1j * np.geomspace(0.1, 10, count)
    expected = C @ np.linalg.solve(points[:, None, None] * np.eye(7) - A, B)
    assert_allclose(unbraid.System(A, B, C)(points), expected, rtol=1e-9)


@pytest.mark.parametrize("function", [unbraid.is_stable, lambda given: unbraid.sample(given, 0.1)])
def test_text_in_the_place_of_a_system_is_refused_with_the_remedy(function):
    with pytest.raises(unbraid.InputError, match="this is a str. Make one with unbraid.system"):
        function("1/(s+1)")
    assert function(unbraid.system("1/(s+1)"))


def test_sampling_keeps_a_hidden_mode_beside_an_inner_delay():
    # The third state is unstable, and no input drives it. The delay lies between the other two.
    A, B, C = np.diag([-1, -2, 0.5]), [[1, 0], [0, 1], [0, 0]], [[0, 1, 0], [1, 0, 0]]
    sampled = unbraid.sample(unbraid.System(A, B, C, delays=[0.35]), 0.1)
    assert_allclose(sampled.poles(), np.exp(0.1 * np.array([-2, -1, 0.5])))


def test_a_shared_pole_is_realised_once_even_where_the_screening_prime_misleads(
    monkeypatch, nothing_remembered
):
    rows = [["1/(s+1)", "1/(s+1)/(s+8)"], ["1/(s+1)", "8/(s+1)/(s+15)"]]
    order = unbraid.system(rows).order
    forget()
    monkeypatch.setattr("unbraid.model.exact.matrices.LARGE_PRIME", 7)
    plant = unbraid.system(rows)
    assert plant.order == order == 4
    assert plant(1.0).real == pytest.approx(np.array([[1 / 2, 1 / 18], [1 / 2, 1 / 4]]))


def test_the_quick_bound_of_a_spectral_radius_is_sound_and_useful():
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-6, 6, (500, 5, 1))
    sizes = rng.uniform(0, 1, (500, 5, 5)) * rng.uniform(0, 0.8, (500, 1, 1)) * units / units.mT
    radii, proved = spectral_radius(sizes), surely_under(sizes, 0.9)
    assert radii[proved].max() < 0.9 < radii.max()
    assert proved[radii < 0.05].all()


def test_the_echelon_form_from_residues_is_that_of_elimination():
    rng, count = np.random.default_rng(0), MAX_ELIMINATED_ROWS + 4
    parts = rng.integers(-99, 99, (count, count + 3, 2)).tolist()
    rows = flint.fmpq_mat([[flint.fmpq(a, abs(b) + 1) for a, b in row] for row in parts])
    assert guessed_echelon_form(rows, 2**61 - 1) == rows.rref()[0]


def test_a_wrong_guess_of_the_echelon_form_is_noticed(monkeypatch, nothing_remembered):
    """The first prime divides a gain, which so seems to be zero."""
    lags = "*".join(f"(s+{k})" for k in range(1, MAX_ELIMINATED_ROWS + 2))
    monkeypatch.setattr("unbraid.model.exact.matrices.LARGE_PRIME", 10007)
    plant = unbraid.system([[f"1/({lags})", "10007/(s+1)"]])
    assert plant.order == MAX_ELIMINATED_ROWS + 1
    assert plant(0.0)[0, 1] == pytest.approx(10007)
