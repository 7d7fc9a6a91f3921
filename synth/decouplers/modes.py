"""Which modes a signal takes part in, decided in floating point."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la
from scipy.sparse.csgraph import connected_components

from unbraid.model.lti import matrices
from unbraid.model.lti.matrices import TINY, Array
from unbraid.model.lti.system import System
from unbraid.synth.decouplers.interface import SAME_ROOT

# Round-off splits a repeated mode by about this share.
CLUSTER = 2e-4
# A column whose share of a cluster's excitation is below half the digits does not excite it.
NEGLIGIBLE = 1e-8
# Within a cluster, a column excites a further mode only if that is this share of `floor` away, plus the
# distance at which two roots count as the same. Found by trial.
FLOOR_SHARE = 1e-3
# The scaled pencil of the Popov-Belevitch-Hautus test has lost rank below this: some hundred round-offs.
RANK_LOSS = 1e-13


def excited_modes(A: Array, B: Array, floor: float = 0.0) -> list[list[complex]]:
    """For each column b of B, the roots of the least polynomial f with f(A) b = 0.

    The columns must have like units. Modes under `floor` count as one.
    """
    found: list[list[complex]] = [[] for _ in B.T]
    if not len(A):
        return found
    T, Z = la.rsf2csf(*la.schur(A))
    values = np.diag(T)
    near = np.abs(values[:, None] - values) <= CLUSTER * np.abs(values) + floor
    count, labels = connected_components(near, directed=False)
    for label in range(count):
        centre = values[labels == label].mean()
        real = abs(centre.imag) <= CLUSTER * abs(centre) + floor
        if centre.imag < 0 and not real:
            continue
        # With the cluster last, its states depend on no others.
        ordered, U, _, k, *_ = la.lapack.ztrsen((labels != label).astype(np.int32), T, Z, job="N")
        block, drive = ordered[k:, k:] - centre * np.eye(len(A) - k), U[:, k:].conj().T @ B
        least_step = SAME_ROOT * abs(centre) + FLOOR_SHARE * floor
        for roots, column in zip(found, drive.T, strict=True):
            basis = _krylov(block, column, NEGLIGIBLE * la.norm(drive), least_step)
            if depth := basis.shape[1]:
                root = complex(centre + np.trace(basis.conj().T @ block @ basis) / depth)
                roots += [complex(root.real)] * depth if real else [root, root.conjugate()] * depth
    return [sorted(roots, key=lambda z: (abs(z), -z.imag)) for roots in found]


def _krylov(A: Array, vector: Array, least_start: float, least_step: float) -> Array:
    basis, least = np.zeros((len(A), 0), complex), least_start
    while basis.shape[1] < len(A) and la.norm(vector) > least:
        basis = np.column_stack([basis, vector / la.norm(vector)])
        vector, least = A @ basis[:, -1], least_step
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal.
            vector = vector - basis @ (basis.conj().T @ vector)
    return basis


def hidden_mode(system: System, matters: Callable[[complex], bool]) -> tuple[complex, str] | None:
    """A mode that matters and that feedback cannot move, with the reason (the test of Popov and Hautus)."""
    A, B, C, _ = system.pade(2).matrices
    if not len(A):
        return None
    A, B, C = matrices.balance(A, B, C)
    size = la.norm(A, 1) or 1.0
    sides = (
        (A, B, "no input reaches it (it is uncontrollable)"),
        (A.T, C.T, "no measurement shows it (it is unobservable)"),
    )
    for pole in la.eigvals(A):
        if pole.imag >= 0 and matters(pole):
            for M, side, reason in sides:
                pencil = np.hstack(
                    [(M - pole * np.eye(len(A))) / size, side / la.norm(side, axis=0).clip(min=TINY)]
                )
                if la.svdvals(pencil)[-1] < RANK_LOSS:
                    return complex(pole), reason
    return None
