"""The transfer matrix of a state space with delays, at many values of s or z."""

import itertools
from functools import cached_property

import numpy as np

from unbraid.model.lti.delays import delay_gains
from unbraid.model.lti.matrices import CACHE_ELEMENTS, Array, Matrices, complex_schur, evened

# Blocks hold a multiple of this many points, so that BLAS groups, and rounds, their sums as in one piece.
BLOCK_ALIGNMENT = 16
# Nearer than this to a pole, in units of one over the longest delay, the rational part is so large that
# closing the delays around it afterwards would lose digits.
NEAR_POLE = 1e-4


class Resolvent:
    """Evaluates C (xI - A)^-1 B + D at many points, after one Schur decomposition."""

    def __init__(self, A: Array, B: Array, C: Array, D: Array) -> None:
        self.D = D
        if len(A):
            A, scale = evened(A)
            self.T, Z = complex_schur(A)
            self.B, self.C = Z.conj().T @ (B / scale[:, None]), (C * scale) @ Z
        else:
            self.T, self.B, self.C = A, B, C
        self.poles: Array = np.diag(self.T).astype(complex)

    def __call__(self, points: Array) -> Array:
        """An array of shape (points, outputs, inputs)."""
        p, m = self.D.shape
        result = np.empty((len(points), p, m), complex)
        for part in self.blocks(len(points)):
            x = points[part]
            through_states = (self.C @ self._states(x)).reshape(p, len(x), m)
            np.add(through_states.transpose(1, 0, 2), self.D, out=result[part])
        return result

    def blocks(self, count: int) -> list[slice]:
        """Parts of so many points that fit the cache: a row of the back substitution reads all below it."""
        width = max(len(self.T), len(self.D)) * self.D.shape[1]
        size = BLOCK_ALIGNMENT * max(CACHE_ELEMENTS // max(BLOCK_ALIGNMENT * width, 1), 1)
        edges = [0, *range(size, count - BLOCK_ALIGNMENT, size), count]
        return [slice(*ends) for ends in itertools.pairwise(edges)]

    def _states(self, points: Array) -> Array:
        """(xI - T)^-1 B for each point x, side by side."""
        n, m = len(self.T), self.D.shape[1]
        states = np.zeros((n, len(points), m), complex)
        flat, gaps = states.reshape(n, len(points) * m), (points - self.poles[:, None])[:, :, None]
        coupled, alone, columns = self._pattern
        states[alone, :, columns] = self.B[alone, columns][:, None] / gaps[alone, :, 0]
        for i in coupled:
            known = (self.T[i, i + 1 :] @ flat[i + 1 :]).reshape(len(points), m)
            known += self.B[i]
            np.divide(known, gaps[i], out=states[i])
        return flat

    @cached_property
    def _pattern(self) -> tuple[list[int], Array, Array]:
        """The states that others drive, the last first; and the rows and columns of B that drive the rest."""
        coupled = (self.T != 0).sum(axis=1) > (self.poles != 0)  # T is triangular.
        alone, columns = np.nonzero((self.B != 0) & ~coupled[:, None])
        return np.flatnonzero(coupled)[::-1].tolist(), alone, columns


def transfer_values(parts: Matrices, resolvent: Resolvent, delays: Array, dt: float, points: Array) -> Array:
    """By point, output and input. The last outputs of `parts` drive its last inputs through the delays."""
    p, m = (size - len(delays) for size in resolvent.D.shape)
    values = np.empty((len(points), p, m), complex)
    for block in resolvent.blocks(len(points)):
        x = points[block]
        with np.errstate(divide="ignore", invalid="ignore"):  # At a pole the answer is not finite.
            H = resolvent(x)
        if len(delays):
            # Beside an eigenvalue of A that a delay feeds back, H is huge and the answer is not.
            gaps = np.abs(x[:, None] - resolvent.poles).min(axis=1, initial=np.inf)
            near, gains = gaps < NEAR_POLE * (dt or 1) / delays.max(), delay_gains(delays, dt, x)
            H[near] = 0
            H = _through_delays(H, gains)
            for k in np.flatnonzero(near):
                H[k] = _solved_whole(parts, x[k], gains[k])
        values[block] = H
    return values


def _through_delays(H: Array, gains: Array) -> Array:
    """From u to y, given the rational part H and the delays' gains at each point. H is overwritten."""
    count = gains.shape[1]
    p, m = H.shape[1] - count, H.shape[2] - count
    H[:, :, m:] *= gains[:, None, :]
    inner, delayed = H[:, p:, m:], H[:, p:, :m]
    if inner.any():  # Else no delay follows another.
        delayed = _solved(np.eye(count) - inner, delayed)
    return np.asarray(H[:, :p, :m] + H[:, :p, m:] @ delayed)


def _solved_whole(parts: Matrices, x: complex, E: Array) -> Array:
    """The same at one point, solving for the states and the delayed signals together."""
    A, B, C, D = parts
    p, m = (size - len(E) for size in D.shape)
    inner = np.block([[x * np.eye(len(A)) - A, -B[:, m:] * E], [-C[p:], np.eye(len(E)) - D[p:, m:] * E]])
    return np.asarray(
        D[:p, :m] + np.hstack([C[:p], D[:p, m:] * E]) @ _solved(inner, np.vstack([B[:, :m], D[p:, :m]]))
    )


def _solved(M: Array, B: Array) -> Array:
    """Like numpy's solve, but NaN where M is singular: at a pole."""
    try:
        return np.asarray(np.linalg.solve(M, B))
    except np.linalg.LinAlgError:
        return np.array(list(map(_solved, M, B))) if M.ndim > 2 else np.full(B.shape, np.nan)
