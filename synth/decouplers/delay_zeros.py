"""Unstable zeros of a determinant in which different delays meet."""

import math

import numpy as np
import scipy.linalg as la

from unbraid.model.lti import matrices
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.synth.decouplers.interface import SAME_ROOT

# Of infinitely many zeros, the slowest three pairs are listed.
CHAIN_ZEROS_LISTED = 6
# Each Padé order finds zeros of about 2.5 times the frequency of the one before.
PADE_ORDERS = (6, 14, 40, 100)
# The zeros of a larger Padé model take many seconds.
MAX_PADE_STATES = 900
# A Padé model's zero that is stable by less than this damping may be unstable with the true delays.
GUESS_DAMPING = 0.05
# A zero this near to the boundary, relative to its size, counts as lying on it.
ON_BOUNDARY = 1e-9

# Newton's method converges in a few steps from a good guess, and linearly at a repeated zero.
NEWTON_STEPS = 25
# It has converged once a step is this share of the zero. A smaller imaginary part is then no part.
CONVERGED = 1e-7
# After a step of under this share, further ones would only follow the round-off.
AT_REST = 1e-12
# The relative step of the central difference, near the cube root of the round-off.
DIFFERENCE_STEP = 1e-6
# An iterate that has moved by more than this share has left the zero that its guess stood for.
MAX_DRIFT = 0.3
# exp(-delay s) overflows at an exponent of about 700.
MAX_EXPONENT = 500

# The plant is scaled this share away from a zero, where no row vanishes.
SCALING_OFFSET = 1e-3
# At a zero that is known to CONVERGED, a singular value below this is zero.
RANK_LOSS = 1e-6
# An output with less than this share in the zero's direction takes no part in it.
NEGLIGIBLE_SHARE = 1e-9


def unstable_zeros(system: System, count: float, decay: float) -> list[complex]:
    """The zeros right of -decay of a square system: all `count`, or the slowest few if that is infinite.

    Padé approximants of growing order propose them, and Newton's method on the true delays decides.
    """
    wanted = CHAIN_ZEROS_LISTED if math.isinf(count) else count
    found: list[complex] = []
    for order in PADE_ORDERS:
        if len(found) >= wanted or (order > PADE_ORDERS[0] and order * len(system.delays) > MAX_PADE_STATES):
            break
        guesses = matrices.zeros(*system.pade(order).matrices)
        plausible = (guesses.imag >= 0) & (guesses.real > -decay - GUESS_DAMPING * np.abs(guesses))
        upper = _newton_refined(system, guesses[plausible])
        for zero in upper[upper.real > -decay - ON_BOUNDARY * np.abs(upper)]:
            zero = complex(zero.real, abs(zero.imag) if abs(zero.imag) > CONVERGED * abs(zero) else 0)
            if all(abs(zero - known) > SAME_ROOT * abs(zero) for known in found):
                found += [zero, zero.conjugate()] if zero.imag else [zero]
    found.sort(key=lambda zero: (abs(zero), -zero.imag))
    # Cutting by size keeps conjugate pairs together.
    return [z for z in found if abs(z) <= abs(found[: int(wanted)][-1])]


def blocked_outputs(plant: System, zero: complex) -> Array:
    """Mask of the outputs that take part in the zero's direction."""
    rows, columns = matrices.equilibrate(plant(zero * (1 + SCALING_OFFSET)))
    G = rows[:, None] * plant(zero) * columns
    directions, sizes, _ = la.svd(G)
    null_directions = directions[:, sizes <= max(sizes[-1], RANK_LOSS)]
    return np.asarray(np.abs(null_directions).max(axis=1) > NEGLIGIBLE_SHARE)


def _newton_refined(system: System, guesses: Array) -> Array:
    def determinant(points: Array) -> Array:
        return np.asarray(np.linalg.det(np.nan_to_num(system(points))))

    s = guesses[(np.abs(guesses.real) * system.delays.max() < MAX_EXPONENT) & (guesses != 0)].astype(complex)
    start, step = s, s
    with np.errstate(all="ignore"):
        for _ in range(NEWTON_STEPS):
            width = DIFFERENCE_STEP * np.minimum(np.abs(s), 1 / system.delays.max())
            moving, step = np.abs(step) > AT_REST * np.abs(s), np.zeros_like(s)
            if not moving.any():
                break
            here, above, below = determinant(s[moving] + np.outer([0, 1, -1], width[moving]))
            step[moving] = 2 * width[moving] * here / (above - below)
            near = np.abs(s - step - start) < MAX_DRIFT * np.abs(start)
            s, start, step = (s - step)[near], start[near], step[near]
    return np.asarray(s[np.abs(step) < CONVERGED * np.abs(s)])
