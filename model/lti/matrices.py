"""Numerical kernels on plain arrays. They keep exact zeros, and do not depend on units."""

import itertools
from typing import Any

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

Array = NDArray[Any]
Matrices = tuple[Array, Array, Array, Array]

EPS = float(np.finfo(float).eps)
# Elements of one work array in a frequency sweep: about 64 MB.
SWEEP_ELEMENTS = 4_000_000
# Elements that a back substitution works on at a time: 4 MB, which stays in a processor's last cache.
CACHE_ELEMENTS = 250_000
# Up to this many nodes, squaring the matrix of a graph beats setting up a sparse search.
MAX_DENSE_NODES = 200
# An inverse with a larger condition number, in the best scaling, keeps fewer than three digits.
MAX_CONDITION = 1e13
# A generalised eigenvalue this far beyond the norm of its pencil is an infinite one, moved by round-off.
INFINITE_ZERO = 1e-12
# Keeps a divisor from being zero, and is far under any true value.
TINY = 1e-300

# Of the powers that bound a spectral radius. With more, they cost about as much as the eigenvalues.
COLLATZ_STEPS = 12

# Balancing moves all states at once, so the full step, a square root, would overshoot. Found by trial.
BALANCE_EXPONENT = 0.3
# Scales are rounded to powers of two, so steps of under 1% no longer matter.
BALANCE_TOLERANCE = 0.01
MAX_BALANCE_STEPS = 60

# Smaller entries count as zero in equilibration, since products of their squares would underflow.
LEAST_ENTRY = 1e-100
# An entry whose scaled square has a logarithm under this (a size of 0.25%) may be round-off, and would
# drag a fit of logarithms far off. Found by trial.
FAINT_LOGARITHM = -12
# Sinkhorn's iteration stops when no factor changes by more than the first share. If one still changes by
# more than the second at the end, it does not converge.
SINKHORN_TOLERANCE = 1e-3
SINKHORN_DRIFT = 0.05


def block_diag(*blocks: Array) -> Array:
    """Like scipy's, but a block with no rows or no columns still takes its place."""
    corners = [(0, 0)]
    for block in blocks:
        corners.append((corners[-1][0] + block.shape[0], corners[-1][1] + block.shape[1]))
    result = np.zeros(corners[-1])
    for block, ((top, left), (bottom, right)) in zip(blocks, itertools.pairwise(corners), strict=True):
        result[top:bottom, left:right] = block
    return result


def reach(M: Array) -> Array:
    """Mask of the pairs (i, j) that a chain of nonzero entries M[i, k] M[k, l] ... M[., j] joins."""
    if len(M) > MAX_DENSE_NODES:
        return np.asarray(np.isfinite(shortest_path(csr_array(M != 0), unweighted=True)))
    paths, known = (M != 0) | np.eye(len(M), dtype=bool), 0
    while (count := np.count_nonzero(paths)) > known:  # Each squaring doubles the length of the chains.
        known, links = int(count), paths.astype(np.float32)
        paths = links @ links > 0
    return np.asarray(paths)


def on_cycle(M: Array) -> Array:
    """Mask of the nodes that feed back into themselves in the graph of M's nonzero entries."""
    return np.asarray(((M != 0) & reach(M).T).any(axis=1))


def on_path(M: Array, driven: ArrayLike, seen: ArrayLike) -> Array:
    """Mask of the nodes of M's graph that lie on a path from a `driven` node to a `seen` one."""
    paths = reach(M)
    return np.asarray((paths @ np.asarray(driven)) & (np.asarray(seen) @ paths))


def spectral_radius(M: Array) -> Array:
    """Of a matrix, or of each in a stack."""
    return np.asarray(np.abs(np.linalg.eigvals(M)).max(axis=-1, initial=0.0))


def surely_under(sizes: Array, limit: float) -> Array:
    """Mask of the nonnegative matrices in a stack whose spectral radius a quick test proves under the limit.

    It is if M x < limit x for some positive x (Collatz), and the sum of the powers of M/limit gives one.
    """
    vector = np.ones((*sizes.shape[:-1], 1))
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(COLLATZ_STEPS):
            vector = 1 + sizes @ vector / limit
        return np.asarray((sizes @ vector < limit * vector).all(axis=(-2, -1)))


def inverse(M: Array) -> Array:
    """The inverse, with exact zeros where M's pattern implies them.

    Raises LinAlgError if M is singular to working precision in every scaling of its rows and columns.
    """
    result = np.linalg.inv(M)
    if not np.isfinite(result).all():
        raise np.linalg.LinAlgError("singular matrix")
    growth = np.abs(result) @ np.abs(M)
    if growth.sum() > MAX_CONDITION and spectral_radius(growth) > MAX_CONDITION:  # The sum bounds the radius.
        raise np.linalg.LinAlgError("singular matrix")
    return np.asarray(result * reach(M) if np.diag(M).all() else result)


def evened(A: Array) -> tuple[Array, Array]:
    """A with its states rescaled so that rows and columns have like norms, and the scales."""
    balanced, _, _, scale, _ = la.lapack.dgebal(A, scale=1, permute=0)
    return balanced, scale


def balance(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Rescale the states by powers of two, so that each has inflows and outflows of like size."""
    if not len(A):
        return A, B, C
    A0, scale = evened(A)
    rate = float(np.abs(A0).sum(axis=1).mean()) or 1.0
    links = np.abs(A - np.diag(np.diag(A)))
    drives, senses = np.abs(B[:, B.any(axis=0)]), np.abs(C[C.any(axis=1)])
    drives, senses = drives / drives.sum(axis=0), senses / senses.sum(axis=1, keepdims=True)
    for _ in range(MAX_BALANCE_STEPS):
        inverted = 1 / scale
        # Each input and output counts alike, whatever its unit.
        inflow = (links.dot(scale) + drives.dot(rate / inverted.dot(drives))) * inverted
        outflow = (inverted.dot(links) + (rate / senses.dot(scale)).dot(senses)) * scale
        flowing = np.minimum(inflow, outflow) > 0
        step = np.divide(inflow, outflow, out=np.ones(len(A)), where=flowing) ** BALANCE_EXPONENT
        scale = scale * step
        if np.abs(np.log(step)).max() < BALANCE_TOLERANCE:
            break
    size_in, size_out = la.norm(B / scale[:, None]), la.norm(C * scale)
    if size_in and size_out:
        scale = scale * np.sqrt(size_in / size_out)
    scale = 2.0 ** np.round(np.log2(scale))
    return A * scale / scale[:, None], B / scale[:, None], C * scale


def _nonzero(values: Array) -> Array:
    return np.where(values > 0, values, 1.0)


def equilibrate(sizes: Array) -> tuple[Array, Array]:
    """Factors for the rows and the columns that give them like norms (Sinkhorn), whatever the units."""
    squares = np.where(np.abs(sizes) > LEAST_ENTRY, np.abs(sizes) ** 2, 0.0)
    present, p = squares > 0, len(squares)
    share = present.any(axis=1).sum() / max(present.any(axis=0).sum(), 1)
    for _ in range(3):
        # Least squares on the logarithms gives a start that the units do not affect. Round-off is left out.
        logarithms = np.log(_nonzero(squares)) * present
        normal = np.block(
            [[np.diag(present.sum(axis=1)), present], [present.T, np.diag(present.sum(axis=0))]]
        )
        start = np.linalg.lstsq(normal, -np.r_[logarithms.sum(axis=1), logarithms.sum(axis=0)])[0]
        if not (faint := present & (logarithms + start[:p, None] + start[p:] < FAINT_LOGARITHM)).any():
            break
        present &= ~faint
    # Some patterns of zeros allow no like norms, and the factors would drift apart for ever.
    for steps in (100, 3):
        columns = np.exp(start[p:])
        for _ in range(steps):
            loads = (1 / _nonzero(squares @ columns)) @ squares
            change = np.where(loads > 0, share / _nonzero(loads * columns), 1.0)
            columns = columns * change
            if np.abs(change - 1).max() < SINKHORN_TOLERANCE:
                break
        if np.abs(change - 1).max() < SINKHORN_DRIFT:
            break
    return np.sqrt(1 / _nonzero(squares @ columns)), np.sqrt(columns)


def complex_schur(A: Array) -> tuple[Array, Array]:
    """T and Z, by way of the real form, in which real eigenvalues stay real."""
    T, Z = la.schur(A)
    return la.rsf2csf(T, Z) if T.diagonal(-1).any() else (T.astype(complex), Z.astype(complex))


def reachable_basis(A: Array, B: Array, tolerance: float) -> Array:
    """Orthonormal columns that span the states which the inputs can reach."""
    basis = np.zeros((len(A), 0))
    fresh = B / _nonzero(la.norm(B, axis=0))
    size = float(la.norm(A, 1)) or 1.0
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):  # Once is not enough to stay orthogonal.
            fresh = fresh - basis @ (basis.T @ fresh)
        U, sigma, _ = la.svd(fresh, full_matrices=False)
        U = U[:, sigma > tolerance][:, : len(A) - basis.shape[1]]
        basis, fresh = np.hstack([basis, U]), A @ U / size
    return basis


def minimal(A: Array, B: Array, C: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """Drop the states that are unreachable or unseen. If there are none, the coordinates stay."""
    keep = on_path(A, B.any(axis=1), C.any(axis=0))
    A, B, C = A[np.ix_(keep, keep)], B[keep], C[:, keep]
    if not len(A):
        return A, B, C
    a, b, c = balance(A, B, C)
    for _ in range(2):  # The second pass works on the dual system.
        V = reachable_basis(a, b, tolerance)
        if V.shape[1] < len(a):
            a, b, c = V.T @ a @ V, V.T @ b, c @ V
        a, b, c = a.T, c.T, b.T
    return (A, B, C) if len(a) == len(A) else (a, b, c)


def zeros(A: Array, B: Array, C: Array, D: Array) -> Array:
    """The finite zeros of a square system, from its pencil."""
    A, B, C = balance(A, B, C)
    pencil = np.block([[A, B], [C, D]])
    states = np.diag(np.arange(len(pencil)) < len(A)).astype(float)
    alpha, beta = la.eigvals(pencil, states, homogeneous_eigvals=True)
    finite = np.abs(beta) > INFINITE_ZERO * np.abs(alpha) / la.norm(pencil, 1)
    return np.asarray(alpha[finite] / beta[finite])


def rest_point(dt: float) -> float:
    """Where a transfer function has its gain at rest: z = 1 in discrete time, and s = 0 otherwise."""
    return 1.0 if dt else 0.0
