"""A pure delay: in samples, at points of the complex plane, and as states."""

import numpy as np
from numpy.typing import ArrayLike

from unbraid.model.lti.matrices import Array, Matrices

# Times that differ by less than this share are the same time, written or computed in two ways.
TIME_TOLERANCE = 1e-9


def same_times(first: ArrayLike, second: ArrayLike) -> bool:
    """Whether sample times or delays are equal but for round-off."""
    return bool(np.allclose(first, second, rtol=TIME_TOLERANCE, atol=0))


def split_samples(samples: ArrayLike) -> tuple[Array, Array]:
    """Whole and fractional parts. Round-off does not turn a whole number into a fraction."""
    count = np.asarray(samples, float)
    nearest = np.round(count)
    count = np.where(np.abs(count - nearest) < TIME_TOLERANCE * np.maximum(count, 1), nearest, count)
    return np.floor(count).astype(np.int64), count - np.floor(count)


def delay_gains(delays: Array, dt: float, points: Array) -> Array:
    """By value of s or z, and by delay. A fraction of a sample is interpolated linearly."""
    x = points[:, None]
    if not dt:
        return np.asarray(np.exp(-x * delays))
    whole, fraction = split_samples(delays / dt)
    return np.asarray(x**-whole * (1 - fraction + fraction / x))


def shift_register(samples: float) -> Matrices:
    """The same as a chain of states."""
    whole, fraction = split_samples(samples)
    n = int(whole) + bool(fraction)
    C = (1 - fraction) * np.eye(1, n, int(whole) - 1) + fraction * np.eye(1, n, int(whole))
    return np.eye(n, k=-1), np.eye(n, 1), C, np.zeros((1, 1))


def pade_matrices(delay: float, order: int) -> Matrices:
    """The diagonal Padé approximant of exp(-delay s), in lossless coordinates.

    It comes from the continued fraction of tanh(s/2). No polynomial is formed, so high orders stay accurate.
    """
    weights = 1 / np.sqrt(4.0 * np.arange(order) + 2)
    ladder = np.eye(order, k=1) - np.eye(order, k=-1)
    ladder[0, 0] = 1
    K = np.linalg.inv(weights[:, None] * ladder * weights)
    root = np.sqrt(delay)
    return -K / delay, K[:, :1] / root, K[:1] / root, np.array([[(-1.0) ** order]])
