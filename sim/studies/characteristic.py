"""The characteristic functions of many loops over frequency, in compiled loops."""

from typing import Any

import numpy as np
from numba import njit

from unbraid.model.lti import matrices
from unbraid.model.lti.matrices import Array
from unbraid.sim.engine.caching import cached_njit
from unbraid.sim.engine.stack import Stack
from unbraid.sim.studies.held import Held

inlined: Any = njit(inline="always", error_model="numpy")


def characteristic(plants: Held, K: Array, angles: Array, sampled: bool, dense: int) -> tuple[Array, Array]:
    """By run and angle: log(det(zI - A) det(I - K G)), and past the dense angles a bound on the loop gain.

    K is by run and angle, or has one run that stands for all. Loops inside the plant count too.
    """
    # The states fall into groups that act on no other, and each is solved by itself.
    links, n = np.asarray(plants.A.any(axis=0)), plants.A.shape[1]
    edges = np.array([k for k in range(n + 1) if not (links[:k, k:].any() or links[k:, :k].any())])
    driven = np.asarray(plants.recent.any(axis=0) | plants.older.any(axis=0))
    groups = [np.flatnonzero(part.any(axis=1)) for part in np.split(driven, edges[1:], axis=1)[:-1]]
    groups.append(np.flatnonzero(plants.direct.any(axis=(0, 2))))
    paths, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups)])
    senders = np.equal.outer(plants.sources, K.shape[2] + np.arange(plants.sent.shape[1]))
    looped = matrices.on_cycle(plants.sent.any(axis=0) @ matrices.reach(links) @ driven.T @ senders)
    lags, which = np.unique(plants.lags, return_inverse=True)
    rows = np.concatenate([plants.C, plants.sent], axis=1)
    arrays = plants.A, rows, plants.sources, lags * 1.0, which, plants.recent, plants.older, plants.direct, K
    logarithms, gains = _characteristic(
        *(np.array(part, order="C") for part in arrays), looped, edges, paths, starts, angles, sampled, dense
    )
    return logarithms, gains


def feedback_responses(feedbacks: Stack, angles: Array) -> tuple[Array, Array]:
    """By run and angle: a controller's response, and the logarithm of its characteristic function."""
    n, dt = feedbacks.order, feedbacks.dt
    rows, columns = (
        np.r_[:n, n + own : size, n : n + own]
        for own, size in zip(feedbacks.shape, feedbacks.M.shape[1:], strict=True)
    )
    maps, lags = feedbacks.M.take(rows, axis=1).take(columns, axis=2), feedbacks.delays / (dt or 1)
    K, logarithms = _responses(maps, np.array(lags, order="C"), n, angles, bool(dt))
    # Each state counts as 1 - pole/z, so that one which only some runs have does not turn the phase.
    return K, logarithms - 1j * n * angles if dt else logarithms


@inlined  # type: ignore[untyped-decorator]
def _multiplied(product: complex, scale: float, factor: complex) -> tuple[complex, float]:
    """Of the number product·exp(scale)."""
    product *= factor
    size = abs(product.real) + abs(product.imag)
    if not 1e-80 < size < 1e80:  # Far from the ends of float64, even when it is squared.
        product, scale = product * (1 / size), scale + np.log(size)
    return product, scale


@inlined  # type: ignore[untyped-decorator]
def _reciprocal(number: complex) -> complex:
    return number.conjugate() * (1 / (number.real**2 + number.imag**2))


@inlined  # type: ignore[untyped-decorator]
def _size(number: complex) -> float:
    return float(np.sqrt(number.real**2 + number.imag**2))


@inlined  # type: ignore[untyped-decorator]
def _logarithm(product: complex, scale: float) -> complex:
    return complex(
        scale + np.log(product.real**2 + product.imag**2) / 2, np.arctan2(product.imag, product.real)
    )


@inlined  # type: ignore[untyped-decorator]
def _eliminate(M: Array, rows: int, columns: int, product: complex, scale: float) -> tuple[complex, float]:
    """Gauss-Jordan on M[:rows, :columns], in place. Multiplies product·exp(scale) by the determinant."""
    for k in range(rows):
        best, size = k, 0.0
        for i in range(k, rows):
            if abs(M[i, k].real) + abs(M[i, k].imag) > size:
                best, size = i, abs(M[i, k].real) + abs(M[i, k].imag)
        if best != k:
            product = -product
            for j in range(k, columns):
                M[k, j], M[best, j] = M[best, j], M[k, j]
        product, scale = _multiplied(product, scale, M[k, k])
        inverse = _reciprocal(M[k, k])
        for j in range(k + 1, columns):
            M[k, j] *= inverse
        for i in range(rows):
            if i != k and M[i, k] != 0:
                for j in range(k + 1, columns):
                    M[i, j] -= M[i, k] * M[k, j]
    return product, scale


@cached_njit
def _responses(maps: Array, lags: Array, n: int, angles: Array, sampled: bool) -> tuple[Array, Array]:
    """The maps are from [x; the delayed signals; z] to [the next x; what is delayed; u]."""
    (runs, rows, columns), inner = maps.shape, n + lags.shape[1]
    K = np.empty((runs, len(angles), rows - inner, columns - inner), np.complex128)
    logarithms, M = np.empty((runs, len(angles)), np.complex128), np.empty((inner, columns), np.complex128)
    points = np.exp(1j * angles) if sampled else 1j * angles
    for run in range(runs):
        for f in range(len(angles)):
            for i in range(inner):
                late = 1 + 0j if i < n else np.exp(-1j * angles[f] * lags[run, i - n])
                for j in range(columns):
                    M[i, j] = -late * maps[run, i, j]
                M[i, i] += points[f] if i < n else 1
            product, scale = _eliminate(M, inner, columns, 1 + 0j, 0.0)
            logarithms[run, f] = _logarithm(product, scale)
            for i in range(inner, rows):
                for j in range(inner, columns):
                    total = maps[run, i, j] + 0j
                    for k in range(inner):
                        total -= maps[run, i, k] * M[k, j]
                    K[run, f, i - inner, j - inner] = total
    return K, logarithms


@cached_njit
def _characteristic(
    A: Array,
    C: Array,
    inputs: Array,
    lags: Array,
    which: Array,
    recent: Array,
    older: Array,
    direct: Array,
    K: Array,
    looped: Array,
    edges: Array,
    paths: Array,
    starts: Array,
    angles: Array,
    sampled: bool,
    dense: int,
) -> tuple[Array, Array]:
    """From each of `starts`, `paths` has those that drive a group of states, and last the direct ones.

    G is from [u; the sent signals] to [z; the sent signals], until the latter are eliminated.
    """
    (runs, n, _), (_, _, m, p), s = A.shape, K.shape, len(looped)
    logarithms, gains = np.empty((runs, len(angles)), np.complex128), np.zeros((runs, len(angles)))
    M, G = np.empty((n, n + m + s), np.complex128), np.empty((p + s, m + s), np.complex128)
    L, S = np.empty((m, m), np.complex128), np.empty((s, s + m), np.complex128)
    sizes, vector, image = np.empty((m, m)), np.empty(m), np.empty(m)
    for f, angle in enumerate(angles):
        z = complex(np.cos(angle), np.sin(angle)) if sampled else 1j * angle
        back, gain, delays = z.conjugate() if sampled else 1 + 0j, np.abs(K[0, f]), np.exp(-1j * angle * lags)
        for run in range(runs):
            own, product, scale, inner_gain = run if len(K) > 1 else 0, 1 + 0j, 0.0, 0.0
            for i in range(p + s):
                for j in range(m + s):
                    G[i, j] = 0
            for at in range(starts[-2], starts[-1]):
                path = paths[at]
                for i in range(p):
                    G[i, inputs[path]] += delays[which[run, path]] * back * direct[run, path, i]
            for group in range(len(edges) - 1):
                first, count = edges[group], edges[group + 1] - edges[group]
                if count == 1:  # A lag of first order, as most are.
                    gap = z - A[run, first, first]
                    product, scale = _multiplied(product, scale, gap)
                    for at in range(starts[group], starts[group + 1]):
                        path = paths[at]
                        x = recent[run, path, first] + back * older[run, path, first]
                        x *= delays[which[run, path]] * _reciprocal(gap)
                        for i in range(p + s):
                            if C[run, i, first]:
                                G[i, inputs[path]] += C[run, i, first] * x
                    continue
                for i in range(count):
                    for j in range(count):
                        M[i, j] = -A[run, first + i, first + j]
                    M[i, i] += z
                    for j in range(m + s):
                        M[i, count + j] = 0
                    for at in range(starts[group], starts[group + 1]):
                        path = paths[at]
                        x = recent[run, path, first + i] + back * older[run, path, first + i]
                        M[i, count + inputs[path]] += delays[which[run, path]] * x
                product, scale = _eliminate(M, count, count + m + s, product, scale)
                for i in range(p + s):
                    for k in range(count):
                        if C[run, i, first + k]:
                            for j in range(m + s):
                                G[i, j] += C[run, i, first + k] * M[k, count + j]
            if s:
                for i in range(s):
                    size = 0.0
                    for j in range(s):
                        S[i, j] = (i == j) - G[p + i, m + j]
                        size += _size(G[p + i, m + j]) if looped[i] and looped[j] else 0.0
                    for j in range(m):
                        S[i, s + j] = G[p + i, j]
                    inner_gain = max(inner_gain, size)
                product, scale = _eliminate(S, s, s + m, product, scale)
                for i, j, k in np.ndindex(p, m, s):
                    G[i, j] += G[i, m + k] * S[k, s + j]
            for i in range(m):
                for j in range(m):
                    x = 1 + 0j if i == j else 0j
                    for k in range(p):
                        x -= K[own, f, i, k] * G[k, j]
                    L[i, j] = x
            product, scale = _eliminate(L, m, m, product, scale)
            logarithms[run, f] = _logarithm(product, scale)
            if f >= dense:
                sizes[:], vector[:], bound = 0, 1, 0.0
                if own:
                    for i, k in np.ndindex(m, p):
                        gain[i, k] = _size(K[own, f, i, k])
                for k, j in np.ndindex(p, m):
                    for i in range(m):
                        sizes[i, j] += gain[i, k] * _size(G[k, j])
                for _ in range(3):  # Power steps, which bound the spectral radius from above.
                    bound, image[:] = 0.0, 0
                    for i, j in np.ndindex(m, m):
                        image[i] += sizes[i, j] * vector[j]
                    for i in range(m):
                        bound, vector[i] = max(bound, image[i] / vector[i]), image[i] + 0.1 * vector[i]
                gains[run, f] = max(bound, inner_gain)
    return logarithms, gains
