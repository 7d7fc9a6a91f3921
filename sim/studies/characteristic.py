"""The characteristic functions of many loops over frequency, in compiled loops.

Frequency is the last axis of every array, and the innermost loop, so that the processor takes several at
once.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from unbraid.model.lti import matrices
from unbraid.model.lti.matrices import Array
from unbraid.sim.engine.caching import cached_njit
from unbraid.sim.engine.stack import Stack
from unbraid.sim.studies.held import Held

# A product is kept within this factor of one, which is far from the ends of float64 even when it is squared.
LARGE = 1e60
# Rows are swapped only for a pivot that is this much larger. Errors grow little more, and swaps are rare.
BETTER_PIVOT = 4.0
BLOCK = 128  # So many frequencies are taken at a time, which keeps the work in a core's cache.
POWER_STEPS = 3  # They bound a spectral radius from above, and more of them gain little.

inlined: Any = njit(forceinline=True, error_model="numpy")
inner: Any = njit(error_model="numpy")


class Product(NamedTuple):
    """The numbers values·LARGE^powers, by run and angle."""

    values: Array
    powers: Array

    @classmethod
    def ones(cls, runs: int, angles: int) -> "Product":
        return cls(np.ones((runs, angles), complex), np.zeros((runs, angles)))

    def logarithm(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(self.values) + self.powers * np.log(LARGE))

    def blocks(self) -> Iterator[tuple[slice, "Product"]]:
        """Each is contiguous, and what is done to it is kept."""
        for first in range(0, self.values.shape[1], BLOCK):
            at = slice(first, first + BLOCK)
            block = Product(*(np.ascontiguousarray(array[:, at]) for array in self))
            yield at, block
            self.values[:, at], self.powers[:, at] = block


def multiply_by_loops(
    product: Product, plants: Held, K: Array, angles: Array, sampled: bool, dense: int
) -> Array:
    """By det(zI - A) det(I - K G). Returns bounds on the loop gains, by run and angle past the dense ones.

    K is by run, row, column and angle, and one run may stand for all. Loops inside the plant count too.
    """
    # The states fall into groups that act on no other, and each is solved by itself.
    links, n = np.asarray(plants.A.any(axis=0)), plants.A.shape[1]
    edges = np.array([k for k in range(n + 1) if not (links[:k, k:].any() or links[k:, :k].any())])
    driven = np.asarray(plants.recent.any(axis=0) | plants.older.any(axis=0))
    senders = np.equal.outer(plants.sources, K.shape[1] + np.arange(plants.sent.shape[1]))
    looped = matrices.on_cycle(plants.sent.any(axis=0) @ matrices.reach(links) @ driven.T @ senders)
    lags, which = np.unique(plants.lags, return_inverse=True)
    points = np.exp(1j * angles) if sampled else 1j * angles
    back = points.conj() if sampled else np.ones_like(points)
    rows = np.concatenate([plants.C, plants.sent], axis=1)
    parts = plants.A, rows, plants.sources, which, plants.recent, plants.older, plants.direct, looped, edges
    arrays, gains = [np.array(part, order="C") for part in parts], []
    for at, block in product.blocks():
        delays, own = _delays(lags, angles[at]), np.array(K[..., at], order="C")
        gains.append(np.empty((len(plants.A), np.count_nonzero(np.arange(len(angles))[at] >= dense))))
        _loops(*arrays, own, delays, points[at], back[at], *block, gains[-1])
    return np.hstack(gains)


def multiply_by_feedbacks(product: Product, feedbacks: Stack, angles: Array) -> Array:
    """By the controllers' own characteristic functions. Returns their responses, as K above."""
    n, dt = feedbacks.order, feedbacks.dt
    rows, columns = (
        np.r_[:n, n + own : size, n : n + own]
        for own, size in zip(feedbacks.shape, feedbacks.M.shape[1:], strict=True)
    )
    lags, which = np.unique(feedbacks.delays / (dt or 1), return_inverse=True)
    # A sampled state is a delay of one sample, so one that only some runs have does not turn the phase.
    which = np.hstack([np.full((feedbacks.runs, n), len(lags)), which.reshape(feedbacks.delays.shape)])
    maps, responses = feedbacks.M.take(rows, axis=1).take(columns, axis=2), []
    for at, block in product.blocks():
        diagonal = np.ones((which.shape[1], len(angles[at])), complex)
        diagonal[:n] = 1 if dt else 1j * angles[at]
        responses.append(np.empty((feedbacks.runs, *feedbacks.shape, len(angles[at])), complex))
        _feedbacks(
            maps, which, _delays(np.append(lags, bool(dt)), angles[at]), diagonal, *block, responses[-1]
        )
    return np.concatenate(responses, axis=-1)


def _delays(lags: Array, angles: Array) -> Array:
    return np.asarray(np.exp(-1j * np.outer(lags, angles)))


@cached_njit
def quotients(
    values: Array, powers: Array, nominal: Array, nominal_powers: Array
) -> tuple[Array, Array, Array]:
    """Of each run's `Product` over the nominal one: its ends, its turn between them, and its largest step.

    The step from a to b is |b - a|/|b + a|. That is about half the change in the logarithm.
    """
    (runs, count), inverse = values.shape, 1 / nominal
    ends, turns, steps = np.empty((runs, 2), np.complex128), np.empty(runs), np.empty(runs)
    for run in range(runs):
        last, rounds, step = 0j, 0, 0.0
        for f in range(count):
            now = values[run, f] * inverse[f]
            if powers[run, f] != nominal_powers[f]:
                now *= LARGE ** (powers[run, f] - nominal_powers[f])
            if f:
                share = _square(now - last) / _square(now + last)
                step = max(step, share) if share < np.inf else np.inf
                if now.real < 0 and np.signbit(now.imag) != np.signbit(last.imag):
                    rounds += 1 if np.signbit(now.imag) else -1
            else:
                ends[run, 0] = now
            last = now
        ends[run, 1], steps[run] = last, np.sqrt(step)
        turns[run] = np.angle(last) - np.angle(ends[run, 0]) + 2 * np.pi * rounds
    return ends, turns, steps


@inlined  # type: ignore[untyped-decorator]
def _square(number: complex) -> float:
    return number.real * number.real + number.imag * number.imag


@inlined  # type: ignore[untyped-decorator]
def _times(factor: float, number: complex) -> complex:
    return complex(factor * number.real, factor * number.imag)


@inner  # type: ignore[untyped-decorator]
def _eliminate(M: Array, rows: int, columns: int, values: Array, powers: Array) -> None:
    """Gauss-Jordan on M[:rows, :columns], in place. Multiplies a run's `Product` by the determinant."""
    count = M.shape[2]
    for k in range(rows):
        for i in range(k + 1, rows):
            is_better = False
            for f in range(count):
                is_better |= _square(M[i, k, f]) > BETTER_PIVOT**2 * _square(M[k, k, f])
            for f in range(count if is_better else 0):
                if _square(M[i, k, f]) > BETTER_PIVOT**2 * _square(M[k, k, f]):
                    values[f] = -values[f]
                    for j in range(k, columns):
                        M[k, j, f], M[i, j, f] = M[i, j, f], M[k, j, f]
        for f in range(count):
            product = values[f] * M[k, k, f]
            is_large, is_small = _square(product) > LARGE**2, _square(product) < LARGE**-2
            values[f] = _times(1 / LARGE if is_large else LARGE if is_small else 1.0, product)
            powers[f] += 1.0 if is_large else -1.0 if is_small else 0.0
            M[k, k, f] = _times(1 / _square(M[k, k, f]), M[k, k, f].conjugate())
        for j in range(k + 1, columns):
            if not _is_zero(M, k, j):
                for f in range(count):
                    M[k, j, f] *= M[k, k, f]
        for i in range(rows):
            if i == k or _is_zero(M, i, k):
                continue
            for j in range(k + 1, columns):
                if not _is_zero(M, k, j):
                    for f in range(count):
                        M[i, j, f] -= M[i, k, f] * M[k, j, f]


@inlined  # type: ignore[untyped-decorator]
def _is_zero(M: Array, i: int, j: int) -> bool:
    if M[i, j, 0] != 0:
        return False
    found = False
    for f in range(M.shape[2]):
        found |= (M[i, j, f].real != 0) | (M[i, j, f].imag != 0)
    return not found


@cached_njit
def _feedbacks(
    maps: Array, which: Array, delays: Array, diagonal: Array, values: Array, powers: Array, K: Array
) -> None:
    """The maps are from [x; the delayed signals; z] to [the next x; what is delayed; u]."""
    (runs, rows, columns), (size, count) = maps.shape, diagonal.shape
    M = np.empty((size, columns, count), np.complex128)
    for run in range(runs):
        for i in range(size):
            late = which[run, i]
            for j in range(columns):
                weight = -maps[run, i, j]
                for f in range(count):
                    M[i, j, f] = _times(weight, delays[late, f])
            for f in range(count):
                M[i, i, f] += diagonal[i, f]
        _eliminate(M, size, columns, values[run], powers[run])
        for i, j in np.ndindex(rows - size, columns - size):
            for f in range(count):
                K[run, i, j, f] = maps[run, size + i, size + j]
            for k in range(size):
                weight = maps[run, size + i, k]
                if weight != 0:
                    for f in range(count):
                        K[run, i, j, f] -= _times(weight, M[k, size + j, f])


@cached_njit
def _loops(
    A: Array,
    C: Array,
    sources: Array,
    which: Array,
    recent: Array,
    older: Array,
    direct: Array,
    looped: Array,
    edges: Array,
    K: Array,
    delays: Array,
    points: Array,
    back: Array,
    values: Array,
    powers: Array,
    gains: Array,
) -> None:
    """G is from [u; the sent signals] to [z; the sent signals], until the latter are eliminated."""
    (_, m, p, count), s, largest = K.shape, len(looped), 0
    for group in range(len(edges) - 1):
        largest = max(largest, edges[group + 1] - edges[group])
    size, dense = max(largest, s, m), count - gains.shape[1]
    M, G = (
        np.empty((size, size + m + s, count), np.complex128),
        np.empty((p + s, m + s, count), np.complex128),
    )
    sizes, vectors = np.empty((m, m, count - dense)), np.empty((2, m, count - dense))
    for run in range(len(A)):
        own, product, power = run if len(K) > 1 else 0, values[run], powers[run]
        G.fill(0)
        for path, i in np.ndindex(len(sources), p):
            weight = direct[run, path, i]
            if weight != 0:
                j, late = int(sources[path]), which[run, path]
                for f in range(count):
                    G[i, j, f] += _times(weight, delays[late, f] * back[f])
        for group in range(len(edges) - 1):
            first, n = edges[group], edges[group + 1] - edges[group]
            for i in range(n):
                for j in range(n + m + s):
                    weight = -A[run, first + i, first + j] if j < n else 0.0
                    for f in range(count):
                        M[i, j, f] = weight
                for f in range(count):
                    M[i, i, f] += points[f]
                for path in range(len(sources)):
                    new, old = recent[run, path, first + i], older[run, path, first + i]
                    if new or old:
                        j, late = n + sources[path], which[run, path]
                        for f in range(count):
                            M[i, j, f] += (new + _times(old, back[f])) * delays[late, f]
            _eliminate(M, n, n + m + s, product, power)
            for k, j in np.ndindex(n, m + s):
                if _is_zero(M, k, n + j):
                    continue
                for i in range(p + s):
                    weight = C[run, i, first + k]
                    if weight != 0:
                        for f in range(count):
                            G[i, j, f] += _times(weight, M[k, n + j, f])
        if s:
            _close_sent(G, p, m, M, product, power)
        for i, j in np.ndindex(m, m):
            for f in range(count):
                M[i, j, f] = 1.0 if i == j else 0.0
            for k in range(p):
                for f in range(count):
                    M[i, j, f] -= K[own, i, k, f] * G[k, j, f]
        _eliminate(M, m, m, product, power)
        if dense < count:
            _bound_gains(K[own], G, looped, sizes, vectors, gains[run])


@inner  # type: ignore[untyped-decorator]
def _close_sent(G: Array, p: int, m: int, M: Array, values: Array, powers: Array) -> None:
    """Adds to G[:p, :m] what passes through the sent signals. M is room to work in."""
    s, count = len(G) - p, G.shape[2]
    for i in range(s):
        for j in range(s):
            for f in range(count):
                M[i, j, f] = -G[p + i, m + j, f]
        for j in range(m):
            for f in range(count):
                M[i, s + j, f] = G[p + i, j, f]
        for f in range(count):
            M[i, i, f] += 1
    _eliminate(M, s, s + m, values, powers)
    for i, j, k in np.ndindex(p, m, s):
        for f in range(count):
            G[i, j, f] += G[i, m + k, f] * M[k, s + j, f]


@inner  # type: ignore[untyped-decorator]
def _bound_gains(K: Array, G: Array, looped: Array, sizes: Array, vectors: Array, gains: Array) -> None:
    """At the last angles: on the spectral radius of |K| |G|, and on that of the plant's own loops."""
    (m, p, _), count, dense = K.shape, len(gains), K.shape[2] - len(gains)
    sizes.fill(0)
    vectors.fill(1)
    for i, j, k in np.ndindex(m, m, p):
        for f in range(count):
            sizes[i, j, f] += np.sqrt(_square(K[i, k, dense + f]) * _square(G[k, j, dense + f]))
    for step in range(POWER_STEPS):
        old, new = step % 2, 1 - step % 2
        gains.fill(0)
        for i, f in np.ndindex(m, count):
            image = 0.0
            for j in range(m):
                image += sizes[i, j, f] * vectors[old, j, f]
            gains[f] = max(gains[f], image / vectors[old, i, f])
            vectors[new, i, f] = image + 0.1 * vectors[old, i, f]  # It must stay positive.
    for i, f in np.ndindex(len(looped), count):
        total = 0.0
        for j in range(len(looped)):
            total += np.sqrt(_square(G[p + i, m + j, dense + f])) if looped[i] and looped[j] else 0.0
        gains[f] = max(gains[f], total)
