"""Matrices of exact entries."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any

import flint
import numpy as np

from unbraid.model.exact.entry import Entry
from unbraid.model.exact.formula import formula
from unbraid.model.exact.rational import Exact, Poly, Rational, X
from unbraid.model.lti.matrices import Array

# It fits a machine word. A rank modulo it is the true one, unless it happens to divide a determinant.
LARGE_PRIME = 2**61 - 1


class TransferMatrix:
    """An exact matrix whose entries are sums of delayed rational functions of s, or rational functions of z.

    The functions of `unbraid.theory` return these, and `unbraid.theory.matrix` makes one from expressions.
    Entries may be improper. If they are proper and causal, `unbraid.system` makes a `System` of the matrix.

    It has ``+``, ``-``, ``@``, ``==``, and ``*`` by a number on its right. ``M[i, j]`` is an entry, and
    ``M(x)`` is the array of values at a complex point. It prints as rounded formulas; `texts` and `to_sympy`
    are exact.

    Parameters
    ----------
    rows
        The rows, each with numbers or with entries of other such matrices.
    dt
        The sample time, or 0 in continuous time.

    Attributes
    ----------
    rows
        The entries, in a tuple for each row.
    dt
        As given.
    shape
        The numbers of rows and of columns.

    Examples
    --------
    >>> import unbraid
    >>> M = unbraid.theory.matrix([["1/(s+1)", 2], [0, "exp(-3*s)"]])
    >>> M @ M
    [ 1/(1 + s)^2   2/(1 + s) + 2 exp(-3 s) ]
    [ 0             exp(-6 s)               ]
    """

    def __init__(self, rows: Iterable[Iterable[Any]], dt: float = 0.0) -> None:
        self.rows = tuple(tuple(Entry.of(value) for value in row) for row in rows)
        self.dt = dt
        self.shape = (len(self.rows), len(self.rows[0]))

    @classmethod
    def diagonal(cls, values: Sequence[Any], dt: float = 0.0) -> TransferMatrix:
        """The square matrix with numbers or entries `values` on its diagonal, and the sample time `dt`."""
        return cls([[v if i == j else 0 for j in range(len(values))] for i, v in enumerate(values)], dt)

    @classmethod
    def identity(cls, size: int, dt: float = 0.0) -> TransferMatrix:
        """The identity with `size` rows and columns, and the sample time `dt`."""
        return cls.diagonal([1] * size, dt)

    @classmethod
    def zeros(cls, rows: int, columns: int, dt: float = 0.0) -> TransferMatrix:
        """The zero matrix with so many rows and columns, and the sample time `dt`."""
        return cls([[0] * columns] * rows, dt)

    @property
    def variable(self) -> str:
        """ "z" in discrete time, and "s" otherwise."""
        return "z" if self.dt else "s"

    @property
    def T(self) -> TransferMatrix:
        """The transpose."""
        return TransferMatrix(zip(*self.rows, strict=True), self.dt)

    @property
    def is_rational(self) -> bool:
        """Whether no entry has a delay exp(-θ s)."""
        return all(entry.is_rational for entry in self.entries())

    def entries(self) -> Iterator[Entry]:
        """Iterate over the entries, row by row."""
        return (entry for row in self.rows for entry in row)

    def __getitem__(self, position: tuple[int, int]) -> Entry:
        return self.rows[position[0]][position[1]]

    def part(self, rows: Iterable[int] | None = None, columns: Iterable[int] | None = None) -> TransferMatrix:
        """The submatrix of the `rows` and `columns` with these indices, from 0. None keeps them all."""
        kept = list(range(self.shape[1]) if columns is None else columns)
        chosen = range(self.shape[0]) if rows is None else rows
        return TransferMatrix([[self.rows[i][j] for j in kept] for i in chosen], self.dt)

    def above(self, other: TransferMatrix) -> TransferMatrix:
        """The matrix with these rows, and then those of `other`."""
        return TransferMatrix(self.rows + other.rows, self.dt)

    def beside(self, other: TransferMatrix) -> TransferMatrix:
        """The matrix with these columns, and then those of `other`."""
        return self.T.above(other.T).T

    def map(self, function: Callable[[Entry], Any]) -> TransferMatrix:
        """The matrix of the values that `function` returns for each entry."""
        return TransferMatrix([[function(entry) for entry in row] for row in self.rows], self.dt)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TransferMatrix) and self.rows == other.rows

    def __neg__(self) -> TransferMatrix:
        return self.map(Entry.__neg__)

    def __add__(self, other: TransferMatrix) -> TransferMatrix:
        pairs = zip(self.rows, other.rows, strict=True)
        return TransferMatrix([[a + b for a, b in zip(*pair, strict=True)] for pair in pairs], self.dt)

    def __sub__(self, other: TransferMatrix) -> TransferMatrix:
        return self + -other

    def __mul__(self, scalar: Any) -> TransferMatrix:
        return self.map(lambda entry: entry * scalar)

    def __matmul__(self, other: TransferMatrix) -> TransferMatrix:
        def dot(row: Sequence[Entry], column: Sequence[Entry]) -> Entry:
            return Entry(term for a, b in zip(row, column, strict=True) if a and b for term in a * b)

        columns = other.T.rows
        return TransferMatrix([[dot(row, column) for column in columns] for row in self.rows], self.dt)

    def __call__(self, point: complex) -> Array:
        return np.array([[entry(complex(point)) for entry in row] for row in self.rows])

    def adjugate(self) -> tuple[TransferMatrix, Entry]:
        """The adjugate and the determinant of a square matrix. Nothing is divided, so it may have delays."""
        everything = tuple(range(self.shape[0]))

        @cache
        def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Entry:
            if not rows:
                return Entry.of(1)
            return Entry(
                term
                for k, j in enumerate(columns)
                if (entry := self[rows[0], j])
                for term in (-entry if k % 2 else entry) * minor(rows[1:], _without(columns, k))
            )

        def cofactor(i: int, j: int) -> Entry:
            value = minor(_without(everything, i), _without(everything, j))
            return -value if (i + j) % 2 else value

        adjugate = TransferMatrix([[cofactor(j, i) for j in everything] for i in everything], self.dt)
        return adjugate, minor(everything, everything)

    def inverse(self) -> TransferMatrix:
        """Invert a square matrix exactly. With delays, the determinant must be a single delayed term.

        Returns
        -------
        TransferMatrix
            The inverse, which may be improper or hold predictions.

        Raises
        ------
        ZeroDivisionError
            The matrix is singular.

        Examples
        --------
        >>> import unbraid
        >>> unbraid.theory.matrix([["2/(s+1)"]]).inverse()
        [ 0.5 (1 + s) ]
        """
        adjugate, determinant = self.adjugate()
        return adjugate * (1 / determinant)

    def diagonal_entries(self) -> list[Entry]:
        """The list of the entries on the diagonal."""
        return [self[i, i] for i in range(min(self.shape))]

    def pade(self, order: int) -> TransferMatrix:
        """Replace each delay by its exact Padé approximant.

        Parameters
        ----------
        order
            The degree of each approximant's numerator and denominator.

        Returns
        -------
        TransferMatrix
            A rational matrix.

        Examples
        --------
        >>> import unbraid
        >>> unbraid.theory.matrix([["exp(-4*s)"]]).pade(1)
        [ (1 - 2 s)/(1 + 2 s) ]
        """
        weights = [flint.fmpq(math.comb(order, k), math.perm(2 * order, k)) for k in range(order + 1)]
        den = flint.fmpq_poly(weights)
        return self.map(
            lambda entry: sum((Entry.of(den(-t * X), den(t * X)) * part for t, part in entry), Entry())
        )

    def independent_rows(self) -> list[int]:
        """The indices of the first rows that are independent as functions; their number is the normal rank.

        The matrix is evaluated at one arbitrary point modulo a large prime, which no round-off can
        blur. The chance that the rank is too low there is about the degree over 2^61.
        """
        draw, prime = random.Random(0), LARGE_PRIME
        x, unit_delay = draw.randrange(prime), draw.randrange(prime)
        grid = math.lcm(*(int(delay.q) for entry in self.entries() for delay in entry.terms))

        def residue(poly: Poly) -> int:
            value: Exact = poly(x)
            return int(value.p) * pow(int(value.q), -1, prime)

        def value(entry: Entry) -> int:
            return sum(
                residue(f.num) * pow(residue(f.den), -1, prime) * pow(unit_delay, int((t * grid).p), prime)
                for t, f in entry
            )

        columns = flint.nmod_mat([[value(entry) % prime for entry in row] for row in self.T.rows], prime)
        return pivots(*columns.rref())

    def texts(self) -> list[list[str]]:
        """Write the entries as text.

        Returns
        -------
        list of list of str
            Rows of expressions that parse back to exactly this matrix.

        Examples
        --------
        >>> import unbraid
        >>> M = unbraid.theory.matrix([["2*exp(-3*s)/(5*s+1)"]])
        >>> unbraid.theory.matrix(M.texts()) == M
        True
        """
        return [[entry.text(self.variable) for entry in row] for row in self.rows]

    def to_sympy(self) -> Any:
        """Convert to sympy.

        Returns
        -------
        sympy.Matrix
            The exact entries, factored, in the plain symbol s or z.

        Examples
        --------
        >>> import unbraid
        >>> unbraid.theory.matrix([["2/(s+5)"]]).to_sympy()
        Matrix([[2/(s + 5)]])
        """
        import sympy

        x = sympy.Symbol(self.variable)

        def number(value: Exact) -> Any:
            return sympy.Rational(int(value.p), int(value.q))

        def converted(poly: Poly) -> Any:
            content, parts = poly.factor()
            powers = (sum(number(c) * x**k for k, c in enumerate(f.coeffs())) ** int(n) for f, n in parts)
            return sympy.Mul(number(content), *powers)

        def term(delay: Exact, part: Rational) -> Any:
            return converted(part.num) / converted(part.den) * sympy.exp(-number(delay) * x)

        return sympy.Matrix([[sum(term(*item) for item in entry) for entry in row] for row in self.rows])

    def __repr__(self) -> str:
        cells = [[formula(entry, self.variable) for entry in row] for row in self.rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join(f"[ {'   '.join(map(str.ljust, row, widths))} ]" for row in cells)


def pivots(echelon: Any, rank: int) -> list[int]:
    """The column of the first nonzero entry in each row of a flint matrix in echelon form."""
    return [next(j for j in range(echelon.ncols()) if echelon[i, j] != 0) for i in range(rank)]


def _without(items: tuple[int, ...], position: int) -> tuple[int, ...]:
    return items[:position] + items[position + 1 :]
