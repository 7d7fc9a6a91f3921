"""Polynomial matrices: Hermite and Smith forms, column reduction, and Diophantine equations."""

import itertools

import flint

from unbraid.model.exact.rational import ONE, Poly, X
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.synth.algebra.linear import Equations, Polys, coefficients


def polys(matrix: TransferMatrix) -> Polys:
    return [[entry.num for entry in row] for row in matrix.rows]


def column_degrees(matrix: TransferMatrix) -> list[int]:
    return [max(poly.degree() for poly in column) for column in polys(matrix.T)]


class _Columns:
    """Column operations on a matrix M, which keep track of the unimodular U and of its inverse."""

    def __init__(self, matrix: TransferMatrix) -> None:
        self.M, self.dt = polys(matrix.T), matrix.dt
        self.U, self.inverse = (polys(TransferMatrix.identity(len(self.M))) for _ in range(2))

    def add(self, target: int, source: int, factor: Poly) -> None:
        for columns in (self.M, self.U):
            columns[target] = [a + factor * b for a, b in zip(columns[target], columns[source], strict=True)]
        self.inverse[source] = [
            a - factor * b for a, b in zip(self.inverse[source], self.inverse[target], strict=True)
        ]

    def swap(self, first: int, second: int) -> None:
        for vectors in (self.M, self.U, self.inverse):
            vectors[first], vectors[second] = vectors[second], vectors[first]

    def make_monic(self, row: int, column: int) -> None:
        lead = self.M[column][row][self.M[column][row].degree()]
        for vectors, factor in ((self.M, 1 / lead), (self.U, 1 / lead), (self.inverse, lead)):
            vectors[column] = [poly * factor for poly in vectors[column]]

    def gather(self, row: int) -> None:
        """Euclid's algorithm: leave the gcd of the row's entries from the diagonal on, on the diagonal."""
        while live := [j for j in range(row, len(self.M)) if not self.M[j][row].is_zero()]:
            self.swap(row, min(live, key=lambda j: self.M[j][row].degree()))
            self.make_monic(row, row)
            if len(live) == 1:
                return
            for j in range(row + 1, len(self.M)):
                self.add(j, row, -(self.M[j][row] // self.M[row][row]))

    def matrices(self) -> tuple[TransferMatrix, TransferMatrix, TransferMatrix]:
        return (
            TransferMatrix(self.M, self.dt).T,
            TransferMatrix(self.U, self.dt).T,
            TransferMatrix(self.inverse, self.dt),
        )


def hermite(matrix: TransferMatrix) -> tuple[TransferMatrix, TransferMatrix, TransferMatrix]:
    """M U, which is lower triangular with reduced rows, U and U^-1. M must have full row rank."""
    work = _Columns(matrix)
    for row in range(matrix.shape[0]):
        work.gather(row)
        for j in range(row):
            work.add(j, row, -(work.M[j][row] // work.M[row][row]))
    return work.matrices()


def smith(
    matrix: TransferMatrix,
) -> tuple[TransferMatrix, list[Poly], TransferMatrix, TransferMatrix, TransferMatrix]:
    """L, the invariant factors, R, L^-1 and R^-1, where M = L [diag 0] R. M must have full row rank."""
    (p, m), dt = matrix.shape, matrix.dt
    L, L_inverse = TransferMatrix.identity(p, dt), TransferMatrix.identity(p, dt)
    M, R_inverse, R = hermite(matrix)
    M = M.part(columns=range(p))

    def padded(U: TransferMatrix) -> TransferMatrix:
        return TransferMatrix(
            [[U[i, j] if max(i, j) < p else int(i == j) for j in range(m)] for i in range(m)], dt
        )

    while True:
        diagonal = [entry.num for entry in M.diagonal_entries()]
        pairs = itertools.combinations(range(p), 2)
        if TransferMatrix.diagonal(diagonal) == M:
            wrong = next(((i, j) for i, j in pairs if not (diagonal[j] % diagonal[i]).is_zero()), None)
            if not wrong:
                return L, diagonal, R, L_inverse, R_inverse
            work = _Columns(M)
            work.add(*wrong, ONE)
            M, U, inverse = work.matrices()
            R, R_inverse = padded(inverse) @ R, R_inverse @ padded(U)
        M, U, inverse = (part.T for part in hermite(M.T))
        L, L_inverse = L @ inverse, U @ L_inverse
        M, U, inverse = hermite(M)
        R, R_inverse = padded(inverse) @ R, R_inverse @ padded(U)


def column_reduction(matrix: TransferMatrix) -> TransferMatrix:
    """A unimodular U such that the leading column coefficients of M U are independent."""
    work = _Columns(matrix)
    while True:
        degrees = [max(poly.degree() for poly in column) for column in work.M]
        order = sorted(range(len(degrees)), key=degrees.__getitem__)
        leading = [[ONE * poly[degrees[j]] for poly in work.M[j]] for j in order]
        if not (null := Equations(leading, []).null_vectors()):
            return work.matrices()[1]
        *others, (target, _) = [(j, weight) for j, weight in zip(order, null[0], strict=True) if weight]
        for j, weight in others:
            work.add(target, j, weight * X ** (degrees[target] - degrees[j]))


def diophantine(
    matrix: TransferMatrix, right: TransferMatrix, effects: TransferMatrix | None = None
) -> TransferMatrix | None:
    """A polynomial W of low degree with M W = right; None if there is none.

    With `effects`, W gets two more degrees, and they are used to make the coefficients of `effects` W small.
    """

    def shifted(M: TransferMatrix, degree: int) -> Polys:
        return [[poly.left_shift(k) for poly in column] for k in range(degree + 1) for column in polys(M.T)]

    width, targets = matrix.shape[1], polys(right.T)
    for degree in range(sum(column_degrees(matrix)) + max(column_degrees(right)) + width + 1):
        if (equations := Equations(shifted(matrix, degree), targets)).solvable:
            solutions = equations.solutions()
            if effects:
                equations = Equations(shifted(matrix, degree + 2), targets)
                solutions = equations.smallest(coefficients(shifted(effects, degree + 2)))
            return TransferMatrix(
                [[flint.fmpq_poly(x[i::width]) for x in solutions] for i in range(width)], matrix.dt
            )
    return None
