"""The characteristic functions of many loops over frequency, in compiled loops."""

from typing import Any

import numpy as np
from numba import njit

from unbraid.model.lti.matrices import Array
from unbraid.sim.engine.caching import cached_njit
from unbraid.sim.studies.held import Held

inlined: Any = njit(inline="always", error_model="numpy")


def characteristic(plants: Held, K: Array, angles: Array, sampled: bool, dense: int) -> tuple[Array, Array]:
    """log(det(zI - A) det(I - K G)) by run and angle, and a bound on the loop gain past the dense ones.

    K is by run and angle, or has one run that stands for all.
    """
    # The states fall into groups that act on no other, and each is solved by itself.
    links, n = np.abs(plants.A).max(axis=0), plants.A.shape[1]
    edges = np.array([k for k in range(n + 1) if not (links[:k, k:].any() or links[k:, :k].any())])
    driven = (np.abs(plants.recent) + np.abs(plants.older)).max(axis=0)
    groups = [np.flatnonzero(part.any(axis=1)) for part in np.split(driven, edges[1:], axis=1)[:-1]]
    groups.append(np.flatnonzero(plants.direct.any(axis=(0, 2))))
    paths, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups)])
    lags, which = np.unique(plants.lags, return_inverse=True)
    arrays = (
        plants.A,
        plants.C,
        plants.inputs,
        lags * 1.0,
        which,
        plants.recent,
        plants.older,
        plants.direct,
        K,
    )
    logarithms, gains = _characteristic(
        *(np.array(part, order="C") for part in arrays), edges, paths, starts, angles, sampled, dense
    )
    return logarithms, gains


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
def feedback_responses(maps: Array, lags: Array, n: int, angles: Array) -> tuple[Array, Array]:
    """By run and angle: the response of `Feedbacks`, and the logarithm of its characteristic function."""
    (runs, rows, columns), inner = maps.shape, n + lags.shape[1]
    K = np.empty((runs, len(angles), rows - inner, columns - inner), np.complex128)
    logarithms, M = np.empty((runs, len(angles)), np.complex128), np.empty((inner, columns), np.complex128)
    points = np.exp(1j * angles)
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
    edges: Array,
    paths: Array,
    starts: Array,
    angles: Array,
    sampled: bool,
    dense: int,
) -> tuple[Array, Array]:
    """From each of `starts`, `paths` has those that drive a group of states, and last the direct ones."""
    (runs, n, _), (_, _, m, p) = A.shape, K.shape
    logarithms, gains = np.empty((runs, len(angles)), np.complex128), np.zeros(runs)
    M, G, L = (
        np.empty((n, n + m), np.complex128),
        np.empty((p, m), np.complex128),
        np.empty((m, m), np.complex128),
    )
    sizes, vector, image = np.empty((m, m)), np.empty(m), np.empty(m)
    for f, angle in enumerate(angles):
        z = complex(np.cos(angle), np.sin(angle)) if sampled else 1j * angle
        back, gain, delays = z.conjugate() if sampled else 1 + 0j, np.abs(K[0, f]), np.exp(-1j * angle * lags)
        for run in range(runs):
            own, product, scale = run if len(K) > 1 else 0, 1 + 0j, 0.0
            for i in range(p):
                for j in range(m):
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
                        for i in range(p):
                            if C[run, i, first]:
                                G[i, inputs[path]] += C[run, i, first] * x
                    continue
                for i in range(count):
                    for j in range(count):
                        M[i, j] = -A[run, first + i, first + j]
                    M[i, i] += z
                    for j in range(m):
                        M[i, count + j] = 0
                    for at in range(starts[group], starts[group + 1]):
                        path = paths[at]
                        x = recent[run, path, first + i] + back * older[run, path, first + i]
                        M[i, count + inputs[path]] += delays[which[run, path]] * x
                product, scale = _eliminate(M, count, count + m, product, scale)
                for i in range(p):
                    for k in range(count):
                        if C[run, i, first + k]:
                            for j in range(m):
                                G[i, j] += C[run, i, first + k] * M[k, count + j]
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
                        gain[i, k] = np.sqrt(K[own, f, i, k].real ** 2 + K[own, f, i, k].imag ** 2)
                for k, j in np.ndindex(p, m):
                    for i in range(m):
                        sizes[i, j] += gain[i, k] * np.sqrt(G[k, j].real ** 2 + G[k, j].imag ** 2)
                for _ in range(3):  # Power steps, which bound the spectral radius from above.
                    bound, image[:] = 0.0, 0
                    for i, j in np.ndindex(m, m):
                        image[i] += sizes[i, j] * vector[j]
                    for i in range(m):
                        bound, vector[i] = max(bound, image[i] / vector[i]), image[i] + 0.1 * vector[i]
                gains[run] = max(gains[run], bound)
    return logarithms, gains
