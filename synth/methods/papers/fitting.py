"""Choose, among all reachable maps of a loop with one degree of freedom, one that is robust and quick."""

from collections.abc import Sequence

import numpy as np

from unbraid.model.errors import NotDecouplableError
from unbraid.model.exact.entry import VARIABLE, Entry
from unbraid.model.exact.rational import exact
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti import loop
from unbraid.model.lti.matrices import TINY, Array, rest_point
from unbraid.model.lti.system import System
from unbraid.synth.algebra.hermite_interpolation import Interpolation
from unbraid.synth.algebra.ring import Ring
from unbraid.synth.decouplers.zero_dynamics import signal_scales

# The poles that each free entry of T gets beyond those that the interpolation needs. Found by trial.
EXTRA_POLES = 4
# The bandwidths that are tried, in units of the channel's 1/τ. The highest that fits well is taken.
BANDWIDTHS = (0.01, 0.03, 0.08, 0.2, 0.45, 0.9)
ROLL_OFF = 4.0  # Where T must start to fall, in units of the channel's 1/τ.
PINNED = 5.0  # The weight that holds a mean response time within a fifth of τ.
SHORTEST_RESPONSE = 0.5  # A mean response time below this share of τ is pinned.
T_PEAK_RATIO = 1.5  # T may peak this much higher than the sensitivity, so its bound acts on the roll-off.
NEARLY_AS_GOOD = 1.1  # A fit whose weighted peak is within this factor of the best counts as equal to it.
# Lawson's iteration converges linearly, and the peak is only needed to about a percent.
LAWSON_STEPS = 40
# A weight of zero could never grow again.
LEAST_WEIGHT = 1e-6
# Directions with a smaller relative singular value would take huge coefficients that cancel.
RANK_TOLERANCE = 1e-9


def fitted_map(
    problem: Interpolation,
    places: Sequence[tuple[int, int]],
    factors: Sequence[Entry],
    plant: System,
    times: Sequence[float],
    orders: Sequence[int],
    max_sensitivity: float,
) -> TransferMatrix:
    """T, whose entry at places[k] is factors[k] h[k] for a solution h. It is I at rest, and 0 at infinity."""
    size, count = len(times), len(places)
    ring = Ring.of(problem.ring.region, float(np.exp(-np.log(times).mean())))
    rest, lead = int(rest_point(ring.dt)), VARIABLE - ring.pole
    spread = TransferMatrix.diagonal(factors, ring.dt)
    wanted = TransferMatrix([[int(i == j)] for i, j in places], ring.dt)
    settles = lead / (VARIABLE - rest)
    constrained = Interpolation(
        problem.phi.above(wanted * settles).above(wanted * 0),
        problem.psi.above(spread * settles).above(spread * lead),
        ring,
    )
    if not constrained.solvable:
        raise NotDecouplableError(
            "With one degree of freedom no decoupled loop follows constant references. Set dof = 2."
        )
    family = constrained.family()
    powers = [family.modulus * family.all_pass**k for k in range(EXTRA_POLES + 1)]
    zero = Entry()
    vectors = [
        family.particular,
        *family.directions,
        *([q if k == n else zero for k in range(count)] for n in range(count) for q in powers),
    ]

    speeds = 1 / np.array(times)
    grid = loop.frequencies(plant, per_decade=10, also=[speeds.min(), speeds.max()])
    points = plant.points_at(grid)
    known: dict[int, Array] = {}
    for entry in (entry for vector in (*vectors, factors) for entry in vector):
        if id(entry) not in known:
            known[id(entry)] = np.array([entry(x) for x in points], complex)
    values = np.array(
        [[known[id(h)] * known[id(f)] for h, f in zip(vector, factors, strict=True)] for vector in vectors]
    )
    rows, columns = np.array(places).T
    scales = signal_scales(plant)[0]
    weight, s = (scales[rows] / scales[columns])[:, None], 1j * grid / speeds[columns, None]
    fall = (
        weight
        * np.abs(1 + s / ROLL_OFF) ** np.array(orders)[columns, None]
        / (T_PEAK_RATIO * max_sensitivity)
    )
    fits = []
    for bandwidth in BANDWIDTHS:
        track = weight * np.abs(1 / max_sensitivity + bandwidth / s)
        free = np.hstack([(values[1:] * w).reshape(len(vectors) - 1, -1) for w in (track, fall)]).T
        fixed = np.r_[((values[0] - (rows == columns)[:, None]) * track).ravel(), (values[0] * fall).ravel()]
        peak, x = _minimax(free, -fixed)
        # A mean response time near zero takes almost a second integrator, and overshoot to match.
        slopes = (values[1:, :, 0] / s[:, 0]).real.T
        mean_times = ((1 - values[0, :, 0]) / s[:, 0]).real
        too_quick = (rows == columns) & (np.abs(mean_times - slopes @ x) < SHORTEST_RESPONSE)
        if too_quick.any():
            pinned = (
                np.vstack([free, PINNED * slopes[too_quick]]),
                np.r_[-fixed, PINNED * (mean_times[too_quick] - 1)],
            )
            slower = _minimax(*pinned)
            if slower[0] <= max(1.0, NEARLY_AS_GOOD * peak):
                peak, x = slower
        fits.append((peak, x))
    good = max(1.0, NEARLY_AS_GOOD * min(peak for peak, _ in fits))
    steps = [exact(float(f"{step:.12g}")) for step in next(x for peak, x in reversed(fits) if peak <= good)]
    entries = {}
    for k, place in enumerate(places):
        terms = (vector[k] * step for vector, step in zip(vectors[1:], steps, strict=True) if vector[k])
        entries[place] = factors[k] * sum(terms, vectors[0][k])
    return TransferMatrix([[entries.get((i, j), 0) for j in range(size)] for i in range(size)], ring.dt)


def _minimax(A: Array, b: Array) -> tuple[float, Array]:
    """A real x that makes the largest |A x - b| small, by Lawson's reweighted least squares."""
    sizes = np.linalg.norm(A, axis=0).clip(min=TINY)
    real, target = np.vstack([A.real, A.imag]) / sizes, np.r_[b.real, b.imag]
    basis, sigma, Vt = np.linalg.svd(real, full_matrices=False)
    keep = sigma > RANK_TOLERANCE * sigma[0]
    basis, back = basis[:, keep], Vt[keep].T / sigma[keep] / sizes[:, None]
    weights, best = np.ones(len(b)), (np.inf, np.zeros(A.shape[1]))
    for _ in range(LAWSON_STEPS):
        weighted = basis.T * np.tile(weights, 2)
        x = back @ np.linalg.solve(weighted @ basis, weighted @ target)
        errors = np.abs(A @ x - b)
        if errors.max() < best[0]:
            best = float(errors.max()), x
        weights = np.maximum(weights * errors / (weights * errors).max(), LEAST_WEIGHT)
    return best
