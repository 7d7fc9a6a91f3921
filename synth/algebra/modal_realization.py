"""State space for a designed rational matrix, whose exact coefficients may have thousands of digits.

Each pole's residues are worked out in high precision, and realised by the singular values of their Hankel
matrix (Ho and Kalman). The plant's own entries take the exact route of `model.realization`.
"""

import numpy as np
import scipy.linalg as la

from unbraid.model import loop, matrices
from unbraid.model.matrices import Array, block_diag
from unbraid.model.rational import factors, lcm, precise_roots, to_float
from unbraid.model.reduction import Balanced, modal
from unbraid.model.system import System
from unbraid.model.transfer import TransferMatrix

NEGLIGIBLE = 1e-13


def modal_realization(matrix: TransferMatrix, speed: float) -> System:
    """The signals are weighed at about that speed."""
    (p, m), dt = matrix.shape, matrix.dt
    point = np.exp(min(speed * dt, 1) * (0.3 + 1j)) if dt else speed * (0.3 + 1j)
    rows, columns = matrices.equilibrate(np.abs(matrix(point)))
    blocks = []
    for factor, count in factors(lcm(entry.den for entry in matrix.entries())):
        for root in precise_roots(factor):
            parts = np.array(
                [[e.rational.principal_part(factor, root, count) for e in row] for row in matrix.rows]
            )
            pole = complex(*map(to_float, root))
            blocks.append(
                _section(
                    pole,
                    np.moveaxis(parts, 2, 0)[::-1] * rows[:, None] * columns,
                    abs(pole - bool(dt)) or abs(point - bool(dt)),
                )
            )
    A = block_diag(np.zeros((0, 0)), *(block[0] for block in blocks))
    B, C = (
        np.vstack([np.zeros((0, m)), *(b[1] for b in blocks)]),
        np.hstack([np.zeros((p, 0)), *(b[2] for b in blocks)]),
    )
    D = (
        np.array([[to_float(entry.at_infinity) for entry in row] for row in matrix.rows])
        * rows[:, None]
        * columns
    )
    system = System(A, B, C, D, dt=dt)
    if len(A):
        # Close poles have large residues that cancel. Balanced coordinates are free of that.
        balanced = Balanced(system, 1e-6 * min(speed, loop.speeds(system).min()))
        system = modal(balanced.truncated(int((balanced.weights > 1e-11).sum())))
    return system._mapped(np.diag(1 / rows), np.diag(1 / columns))


def _section(pole: complex, residues: Array, scale: float) -> tuple[Array, Array, Array]:
    """Real A, B and C for Σ residues[k]/(x - pole)^(k+1), and its conjugate."""
    count, p, m = residues.shape
    scaled = [
        *((r if pole.imag else r.real) / scale ** (k + 1) for k, r in enumerate(residues)),
        *np.zeros((count, p, m)),
    ]
    hankel, shifted = (
        np.block([[scaled[i + j + k] for j in range(count)] for i in range(count)]) for k in (0, 1)
    )
    U, sigma, Vh = la.svd(hankel, full_matrices=False)
    keep = sigma > NEGLIGIBLE * max(sigma[0], 1e-2)
    U, root, Vh = U[:, keep], np.sqrt(sigma[keep]), Vh[keep]
    A = scale * (U.conj().T @ shifted @ Vh.conj().T) / root / root[:, None] + pole * np.eye(len(root))
    B, C = scale * root[:, None] * Vh[:, :m], U[:p] * root
    if not pole.imag:
        return A.real, B, C
    return (
        np.block([[A.real, -A.imag], [A.imag, A.real]]),
        np.vstack([B.real, B.imag]),
        2 * np.hstack([C.real, -C.imag]),
    )
