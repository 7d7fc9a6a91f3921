"""Exact state-space matrices of rational functions, and back."""

from collections.abc import Sequence
from typing import Any

import flint
import numpy as np

from unbraid.model.errors import InputError, UnsupportedError
from unbraid.model.exact.echelon import guessed_echelon_form, primes_from
from unbraid.model.exact.entry import Entry
from unbraid.model.exact.rational import Exact, Poly, Rational, exact, factors, lcm, product, to_float
from unbraid.model.exact.transfer import LARGE_PRIME, TransferMatrix, pivots
from unbraid.model.lti.matrices import Array, Matrices

ExactMatrix = Any  # flint.fmpq_mat
# The digits of an exact characteristic polynomial grow with the order, and the time grows much faster.
MAX_EXACT_STATES = 100
# Of any system. Its matrices are dense, so the work grows with the cube of this.
MAX_STATES = 2000
# If the entries have this many times the poles of their common denominator, most states would cancel.
MOSTLY_SHARED = 3


def exact_state_space(
    terms: Sequence[tuple[int, int, Rational]], shape: tuple[int, int]
) -> tuple[ExactMatrix, ExactMatrix, ExactMatrix, ExactMatrix]:
    """Minimal A, B, C, D of the proper functions at the given rows and columns.

    Each function is a chain of its denominator's factors. Unlike partial fractions, that keeps the
    relative degree in the pattern of zeros, and close poles cause no cancellation.
    """
    n = sum(part.den.degree() for _, _, part in terms)
    if n > MAX_STATES:
        raise InputError(f"The entries have {n} poles, and the limit is {MAX_STATES}. Reduce the model.")
    p, m = shape
    common = lcm(part.den for _, _, part in terms)
    if n > MOSTLY_SHARED * common.degree() and any(factor.degree() > 2 for factor, _ in factors(common)):
        return _from_series(terms, shape, common.degree())
    A, B, C, D = flint.fmpq_mat(n, n), flint.fmpq_mat(n, m), flint.fmpq_mat(p, n), flint.fmpq_mat(p, m)
    start = 0
    seen: list[Poly] = []
    shared = False
    for i, j, part in terms:
        direct, rest = divmod(part.num, part.den)
        D[i, j] = direct[0]
        distinct = factors(part.den)
        shared = shared or any(factor in seen for factor, _ in distinct)
        seen += [factor for factor, _ in distinct]
        chain = [factor for factor, count in distinct for _ in range(count)]
        for position, factor in enumerate(chain):
            last = start + factor.degree() - 1
            weights, rest = divmod(rest, product(chain[position + 1 :]))
            for k in range(factor.degree()):
                A[last, start + k], C[i, start + k] = -factor[k], weights[k]
                if start + k < last:
                    A[start + k, start + k + 1] = 1
            if position:
                A[last, start - chain[position - 1].degree()] = 1
            else:
                B[last, j] = 1
            start = last + 1
    if shared:
        for _ in range(2):  # The second pass works on the dual system.
            A, B, C = observable_part(A, B, C)
            A, B, C = A.transpose(), C.transpose(), B.transpose()
    return A, B, C, D


def _from_series(
    terms: Sequence[tuple[int, int, Rational]], shape: tuple[int, int], degree: int
) -> tuple[ExactMatrix, ExactMatrix, ExactMatrix, ExactMatrix]:
    """Ho and Kalman's realisation, for entries over one long denominator, whose chains would mostly cancel.

    The states are the first independent columns of the Hankel matrix of the series at infinity.
    """
    (p, m), length = shape, 2 * degree
    series = {(i, j): part.num.left_shift(length) // part.den for i, j, part in terms}

    def markov(i: int, j: int, k: int) -> Exact:
        return series[i, j][length - k] if (i, j) in series else 0

    rows = [
        [markov(i, j, a + b + 1) for b in range(degree + 1) for j in range(m)]
        for a in range(degree)
        for i in range(p)
    ]
    echelon, rank = flint.fmpq_mat(rows).rref()
    basis = pivots(echelon, rank)
    A = [[echelon[i, k + m] for k in basis] for i in range(rank)]
    B = [[echelon[i, j] for j in range(m)] for i in range(rank)]
    C = [[row[k] for k in basis] for row in rows[:p]]
    D = [[markov(i, j, 0) for j in range(m)] for i in range(p)]
    return flint.fmpq_mat(A), flint.fmpq_mat(B), flint.fmpq_mat(C), flint.fmpq_mat(D)


def observable_part(
    A: ExactMatrix, B: ExactMatrix, C: ExactMatrix
) -> tuple[ExactMatrix, ExactMatrix, ExactMatrix]:
    """The states are the rows of the echelon form of the observability matrix.

    Exact elimination is slow, so the rows that matter are picked and reduced modulo primes. They are truly
    independent, so no smaller basis will do, and that this one does is checked exactly.
    """
    primes = primes_from(LARGE_PRIME)
    while True:
        rows = _independent_rows(A, C, prime := next(primes))
        if len(rows) == A.nrows():
            return A, B, C
        basis = guessed_echelon_form(
            flint.fmpq_mat(len(rows), A.nrows(), [x for row in rows for x in row]), prime
        )
        keep = flint.fmpq_mat(A.nrows(), len(rows))
        for k, column in enumerate(pivots(basis, len(rows))):
            keep[column, k] = 1
        moved = basis * A
        if moved * keep * basis == moved and C * keep * basis == C:
            return moved * keep, basis * B, C * keep


def _independent_rows(A: ExactMatrix, C: ExactMatrix, prime: int) -> list[list[Exact]]:
    """Those among C, C A, C A², .. that add to the rank modulo the prime."""
    rows: list[list[Exact]] = []
    residues: list[list[int]] = []
    fresh = C.tolist()
    while fresh:
        candidates = residues + flint.nmod_mat(flint.fmpq_mat(fresh).numer_denom()[0], prime).tolist()
        echelon, rank = flint.nmod_mat(candidates, prime).transpose().rref()
        chosen = pivots(echelon, rank)
        fresh = [fresh[k - len(rows)] for k in chosen[len(rows) :]]
        rows, residues = rows + fresh, [candidates[k] for k in chosen]
        fresh = (flint.fmpq_mat(fresh) * A).tolist() if fresh else []
    return rows


def to_array(matrix: ExactMatrix) -> Array:
    try:
        values = [to_float(value) for value in matrix.entries()]
    except OverflowError:
        raise InputError("A coefficient is too large for floating point. Use other units.") from None
    return np.array(values, float).reshape(matrix.nrows(), matrix.ncols())


def to_exact(array: Array) -> ExactMatrix:
    return flint.fmpq_mat(*array.shape, [exact(value) for value in array.ravel().tolist()])


def rational_entries(matrices: Matrices, dt: float) -> TransferMatrix:
    """C (xI - A)^-1 B + D, whose numerators are the polynomial part of det(xI - A) times its series."""
    n = len(matrices[0])
    if n > MAX_EXACT_STATES:
        raise UnsupportedError(
            f"The system has {n} states, and exact entries are worked out up to {MAX_EXACT_STATES}. "
            "Reduce the model, or give it as a transfer matrix."
        )
    A, B, C, D = map(to_exact, matrices)
    den = A.charpoly() if n else flint.fmpq_poly([1])
    markov, moved = [D], B
    for _ in range(n):
        markov.append(C * moved)
        moved = A * moved

    def entry(i: int, j: int) -> Entry:
        series: list[Exact] = [M[i, j] for M in reversed(markov)]
        return Entry.of((den * flint.fmpq_poly(series)).right_shift(n), den)

    return TransferMatrix([[entry(i, j) for j in range(D.ncols())] for i in range(D.nrows())], dt)


def delayed_entries(matrices: Matrices, delays: Array, dt: float) -> TransferMatrix:
    """The entries of a system whose last outputs drive its last inputs through the delays."""
    H, count = rational_entries(matrices, dt), len(delays)
    p, m = H.shape[0] - count, H.shape[1] - count
    result = H.part(range(p), range(m))
    if not count:
        return result
    ports_out, ports_in = range(p, p + count), range(m, m + count)
    E = TransferMatrix.diagonal([Entry.delayed_by(time) for time in delays])
    passed = E @ H.part(ports_out, range(m))
    for _ in range(count):
        result += H.part(range(p), ports_in) @ passed
        passed = E @ (H.part(ports_out, ports_in) @ passed)
        if not any(passed.entries()):
            return result
    raise UnsupportedError(
        "A delay lies in a loop inside the system, so its entries are no finite sums of delayed terms. "
        "Replace the delays with .pade(order)."
    )
