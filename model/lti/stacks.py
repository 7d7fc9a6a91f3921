"""Algebra on stacks of small matrices, one for each plant and frequency.

numpy calls LAPACK or BLAS once for each matrix, and for the smallest the call costs more than the arithmetic.
Here the arithmetic runs along the stack instead. Results have the usual shape, with the stack's axes
innermost in memory, so that the next operation is quick too.
"""

import contextlib
from functools import cache

import numpy as np

from unbraid.model.lti.matrices import Array

# Up to these sizes, the arithmetic along the stack was measured to be the quicker.
MAX_PRODUCT_TERMS, MAX_INVERSE_SIZE = 100, 3
# Up to this many elements, all the terms of a product fit a processor's cache together.
MAX_AT_ONCE = 8000


def product(A: Array, B: Array) -> Array:
    """A @ B."""
    if A.shape[-2] * A.shape[-1] * B.shape[-1] > MAX_PRODUCT_TERMS:
        return np.asarray(A @ B)
    depth = max(A.ndim, B.ndim)
    return _entries_last(_product(_entries_first(A, depth), _entries_first(B, depth)))


def squared(M: Array, times: int) -> Array:
    """M to the power 2^times."""
    if M.shape[-1] ** 3 > MAX_PRODUCT_TERMS:
        return np.linalg.matrix_power(M, 2**times)
    power = _entries_first(M, M.ndim)
    for _ in range(times):
        power = _product(power, power)
    return _entries_last(power)


def inverse(M: Array) -> Array:
    """M⁻¹, which means nothing where M is singular."""
    if M.shape[-1] > MAX_INVERSE_SIZE:
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.inv(M)
    return inverse_and_phase(M)[0]


def inverse_and_phase(M: Array) -> tuple[Array, Array]:
    """M⁻¹ and det M/|det M|. Where M is singular, the phase is 0 and the inverse means nothing."""
    size = M.shape[-1]
    if size > MAX_INVERSE_SIZE:
        phase = np.linalg.slogdet(M)[0]
        return np.linalg.inv(np.where(phase[..., None, None] != 0, M, np.eye(size))), phase
    m = _entries_first(M, M.ndim)
    if size == 1:
        adjugate = np.ones_like(m)
    elif size == 2:
        adjugate = np.array([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]])
    else:
        turns = ((1, 2), (2, 0), (0, 1))
        adjugate = np.array([[m[i, k] * m[j, n] - m[i, n] * m[j, k] for i, j in turns] for k, n in turns])
    determinant = (m[0] * adjugate[:, 0]).sum(axis=0)
    divisor = np.where(determinant != 0, determinant, 1.0)
    return _entries_last(adjugate * (1 / divisor)), determinant / np.abs(divisor)


def along_stack(M: Array) -> Array:
    """The same values, laid out as the results are."""
    return _entries_last(_entries_first(M, M.ndim))


def _product(a: Array, b: Array) -> Array:
    """Of stacks whose entries come first."""
    if max(a.size, b.size) <= MAX_AT_ONCE:
        return np.asarray(np.add.reduce(np.multiply(a[:, :, None], b, order="C"), axis=1))
    total = np.multiply(a[:, :1], b[0], order="C")
    for k in range(1, len(b)):
        total += a[:, k : k + 1] * b[k]
    return np.asarray(total)


def _entries_first(M: Array, depth: int) -> Array:
    padded = M if M.ndim == depth else M.reshape((1,) * (depth - M.ndim) + M.shape)
    moved = padded.transpose(_rolled(depth, depth - 2))
    return moved if moved.strides[-1] == moved.itemsize else np.ascontiguousarray(moved)


def _entries_last(M: Array) -> Array:
    return M.transpose(_rolled(M.ndim, 2))


@cache
def _rolled(depth: int, first: int) -> tuple[int, ...]:
    return (*range(first, depth), *range(first))
