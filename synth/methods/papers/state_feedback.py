"""Moness and Lantos, Triangular decoupling through linear state variable feedback (1983).

With y = R ξ, u = P ξ and x = S ξ, the law u = F x + G v turns P into G^-1 (P - F S). Its rows can be any
constant combinations of the rows of [S; P], so each design here is a set of linear equations for them.
"""

from collections.abc import Sequence, Sized
from dataclasses import dataclass, field

import flint
import numpy as np

from unbraid.model.errors import InputError, NotDecouplableError
from unbraid.model.exact.entry import Entry
from unbraid.model.exact.matrices import to_array
from unbraid.model.exact.rational import ONE, Poly, X, exact, gcd, lcm, product, roots
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.synth.algebra.fractions import StateSpace, controller_form
from unbraid.synth.algebra.linear import Equations, Vector
from unbraid.synth.algebra.polynomials import column_degrees, column_reduction, hermite, polys
from unbraid.synth.algebra.ring import Ring
from unbraid.synth.algebra.structure import Interactor, interactor

Poles = Sequence[Sequence[complex]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Law:
    """A state feedback u = F x + G v, where v is the new input.

    Attributes
    ----------
    F : ndarray, shape (inputs, states)
        The gain on the states. Note the sign: it is added, not subtracted.
    G : ndarray, shape (inputs, inputs)
        The gain on v.
    F_partial : TransferMatrix
        The same feedback as the paper's polynomial matrix F(s), which acts on the partial state ξ of
        y = R ξ and u = P ξ.
    closed_loop : TransferMatrix
        The map from v to y.
    realization : System
        The plant with the states x. They are your own if you gave the plant by its matrices.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> plant = [["1/(s-1)", "1/(s+2)"], [0, "1/(s+1)"]]
    >>> law = theory.falb_wolovich(plant, pole=-1).law
    >>> law.closed_loop
    [ 1/(1 + s)   0         ]
    [ 0           1/(1 + s) ]
    >>> law.F.shape, law.realization.order
    ((2, 3), 3)
    """

    F: Array
    G: Array
    F_partial: TransferMatrix
    closed_loop: TransferMatrix
    realization: System


@dataclass(frozen=True, kw_only=True, eq=False)
class Triangular(Law):
    """A `Law` that makes the plant lower triangular, with the steps of Moness and Lantos's Algorithm 1.

    Attributes
    ----------
    F, G, F_partial, closed_loop, realization
        As in `Law`. Here closed_loop = R_hat P_hat^-1.
    R, P : TransferMatrix
        Polynomial matrices with plant = R P^-1.
    U, R_hat : TransferMatrix
        A unimodular matrix, and the lower triangular numerator R_hat = R U.
    P_hat : TransferMatrix
        The lower triangular denominator. The roots of its diagonal entries are the closed loop's poles.
    interactor : Interactor
        The plant's interactor, whose indices are the relative degrees of the diagonal entries.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> found = theory.state_feedback(plant)
    >>> found.R_hat
    [ 1   0        ]
    [ 1   -(1 - s) ]
    >>> found.R_hat @ found.P_hat.inverse() == found.closed_loop
    True
    """

    R: TransferMatrix
    P: TransferMatrix
    U: TransferMatrix
    R_hat: TransferMatrix
    P_hat: TransferMatrix
    interactor: Interactor
    _ring: Ring = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class Diagonalization:
    """Dynamic pre-compensators that, together with a state feedback, make a plant diagonal.

    Attributes
    ----------
    precompensators : tuple of TransferMatrix
        In order from the plant outward: one from `diagonalize`, and two from `diagonalize_by_adjugate`.
    F_partial : TransferMatrix
        The state feedback, as in `Law`. If there are two pre-compensators, it closes around the plant and
        the first of them.
    closed_loop : TransferMatrix
        The diagonal map from the input of the outermost pre-compensator to y.
    order : int
        The sum of the pre-compensators' orders.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> theory.diagonalize(theory.state_feedback(plant)).order
    2
    >>> theory.diagonalize_by_adjugate(plant).order
    3
    """

    precompensators: tuple[TransferMatrix, ...]
    F_partial: TransferMatrix
    closed_loop: TransferMatrix
    order: int


@dataclass(frozen=True, kw_only=True, eq=False)
class FalbWolovich:
    """The test of Falb and Wolovich: whether static state feedback alone can make the plant diagonal.

    Attributes
    ----------
    relative_degrees : tuple of int
        For each output, the least relative degree in its row of the plant.
    matrix : TransferMatrix
        The constant decoupling matrix: each row of the plant, times s or z to that degree, at infinity.
    decouplable : bool
        Whether `matrix` has full row rank, which is the condition.
    stable : bool
        Whether the plant is decouplable and none of `fixed_poles` is forbidden.
    fixed_poles : tuple of complex
        The poles that no decoupling law can move. They cancel the zeros that belong to no single row.
    law : Law or None
        A decoupling law, if there is one. Unless `stable` is true, its loop is not internally stable.

    Examples
    --------
    Static feedback decouples this plant only by cancelling its zero at s = 1.

    >>> import unbraid.theory as theory
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> found = theory.falb_wolovich(plant)
    >>> found.decouplable, found.stable, found.fixed_poles
    (True, False, ((1+0j),))
    """

    relative_degrees: tuple[int, ...]
    matrix: TransferMatrix
    decouplable: bool
    stable: bool
    fixed_poles: tuple[complex, ...]
    law: Law | None


class StatePlant:
    def __init__(self, system: StateSpace, ring: Ring) -> None:
        self.ring, self.system = ring, system
        self.R, self.P, S = controller_form(system, ring.dt)
        self.signals = TransferMatrix(S + polys(self.P), ring.dt)
        unreachable = system[0].charpoly() // self.P.adjugate()[1].num if S else ONE
        if ring.region.forbidden_part(unreachable) != ONE:
            raise NotDecouplableError(
                "The plant is not stabilisable: no input reaches one of its unstable modes. Check the model."
            )
        self.transfer = self.R @ self.P.inverse()

    def triangular(
        self,
        poles: Poles | None,
        U: TransferMatrix | None = None,
        P_hat: TransferMatrix | None = None,
        lags: Sequence[Poly] = (),
    ) -> Triangular:
        (p, m), found = self.R.shape, interactor(self.transfer)
        U = self._compression() if U is None else _checked_unimodular(U, self.R)
        R_hat = self.R @ U
        if P_hat is None:
            zeros = [entry.num for entry in R_hat.diagonal_entries()]
            hidden = column_degrees(self.signals @ U)[p:]
            diagonal = self._denominators(zeros + [ONE] * (m - p), [*found.indices, *hidden], poles, lags)
            rows = [self._diagonal_row(U, i, diagonal[i]) for i in range(m)]
        elif P_hat.shape != (m, m) or not _is_polynomial(P_hat) or not _is_lower(P_hat):
            raise InputError(f"The denominator must be a lower triangular {m}×{m} polynomial matrix.")
        else:
            rows = [self._row(U, row) for row in polys(P_hat)]
        law = self._law(rows)
        P_hat = TransferMatrix(rows, self.ring.dt) @ self.signals @ U
        return Triangular(
            **vars(law), R=self.R, P=self.P, U=U, R_hat=R_hat, P_hat=P_hat, interactor=found, _ring=self.ring
        )

    def falb_wolovich(self, poles: Poles | None, lags: Sequence[Poly] = ()) -> FalbWolovich:
        (p, m), rows = self.R.shape, self.transfer.rows
        degrees = tuple(min(entry.relative_degree for entry in row if entry) for row in rows)
        matrix = TransferMatrix(
            [[(e * X**k).at_infinity for e in row] for row, k in zip(rows, degrees, strict=True)],
            self.ring.dt,
        )
        common = [gcd(row) for row in polys(self.R)]
        rest = TransferMatrix.diagonal(common, self.ring.dt).inverse() @ self.R
        fixed = product(entry.num for entry in hermite(rest)[0].diagonal_entries())
        law = None
        if decouplable := len(matrix.independent_rows()) == p:
            U = self._compression()
            hidden = column_degrees(self.signals @ U)[p:]
            diagonal = self._denominators(common + [ONE] * (m - p), [*degrees, *hidden], poles, lags)
            wanted = polys(TransferMatrix.diagonal(diagonal[:p]) @ rest @ U)
            laws = [self._row(U, row) for row in wanted]
            laws += [self._diagonal_row(U, i, diagonal[i]) for i in range(p, m)]
            law = self._law(laws)
        return FalbWolovich(
            relative_degrees=degrees,
            matrix=matrix,
            decouplable=decouplable,
            stable=decouplable and self.ring.region.forbidden_part(fixed) == ONE,
            fixed_poles=tuple(roots(fixed).tolist()),
            law=law,
        )

    def algorithm_2(self) -> Diagonalization:
        """Wolovich's way: equal column degrees, then equal poles, then the adjugate of the numerator."""
        ring, (p, m), degrees = self.ring, self.R.shape, column_degrees(self.P)
        lag, dt, most = X - ring.pole, ring.dt, max(degrees)
        leading = TransferMatrix(
            [[poly[k] for poly, k in zip(row, degrees, strict=True)] for row in polys(self.P)], dt
        )
        first = TransferMatrix.diagonal([lag ** (most - k) for k in degrees], dt) @ leading.inverse()
        H, U, _ = hermite(self.R)
        adjugate = (
            self.R.adjugate()[0]
            if p == m
            else U.part(columns=range(p)) @ H.part(columns=range(p)).adjugate()[0]
        )
        orders = column_degrees(adjugate)
        second = adjugate @ TransferMatrix.diagonal([Entry.of(ONE, lag**k) for k in orders], dt)
        return Diagonalization(
            precompensators=(first.inverse(), second),
            F_partial=first @ self.P - TransferMatrix.identity(m, dt) * lag**most,
            closed_loop=self.R @ second * Entry.of(ONE, lag**most),
            order=m * most - sum(degrees) + sum(orders),
        )

    def _compression(self) -> TransferMatrix:
        """U, whose last columns are a minimal basis for the motions that leave y at rest."""
        (p, m), U = self.R.shape, hermite(self.R)[1]
        if p == m:
            return U
        kernel = U.part(columns=range(p, m))
        return U.part(columns=range(p)).beside(kernel @ column_reduction(self.P @ kernel))

    def _denominators(
        self, zeros: list[Poly], degrees: list[int], poles: Poles | None, lags: Sequence[Poly]
    ) -> list[Poly]:
        """By default the allowed zeros are cancelled, the others mirrored, and the rest are lags."""
        counts = [poly.degree() + degree for poly, degree in zip(zeros, degrees, strict=True)]
        if poles is None:
            lags = [*lags, *[X - self.ring.pole] * (len(zeros) - len(lags))]
            return [
                cancelling(poly, self.ring) * lag**degree
                for poly, degree, lag in zip(zeros, degrees, lags, strict=True)
            ]
        return _with_roots(poles, counts, "input")

    def _row(self, U: TransferMatrix, wanted: list[Poly]) -> Vector:
        """The smallest constant c with c [S; P] U = wanted."""
        equations = Equations(polys(self.signals @ U), [wanted])
        if not equations.solvable:
            raise InputError(
                "No state feedback gives this denominator: P_hat U^-1 must keep the column degrees of P."
            )
        return equations.smallest()[0]

    def _diagonal_row(self, U: TransferMatrix, i: int, entry: Poly) -> Vector:
        """The row that gives P_hat this entry at (i, i) and zeros to its right, and leaves the rest free."""
        m = U.shape[1]
        return self._row(U.part(columns=range(i, m)), [entry] + [ONE * 0] * (m - i - 1))

    def _law(self, rows: list[Vector]) -> Law:
        (A, B, C, D), dt = self.system, self.ring.dt
        n, m = B.nrows(), B.ncols()
        try:
            G = flint.fmpq_mat([row[n:] for row in rows]).inv()
        except ZeroDivisionError:
            raise InputError(
                "No state feedback gives this denominator: its determinant has too low a degree."
            ) from None
        F = -G * flint.fmpq_mat(m, n, [value for row in rows for value in row[:n]])
        denominator = TransferMatrix(rows, dt) @ self.signals
        return Law(
            F=to_array(F),
            G=to_array(G),
            F_partial=self.P - TransferMatrix(G.tolist(), dt) @ denominator,
            closed_loop=self.R @ denominator.inverse(),
            realization=System(*map(to_array, (A, B, C, D)), dt=dt),
        )


def algorithm_3(
    triangular: Triangular, lags: Sequence[Poly] = (), poles: Poles | None = None
) -> Diagonalization:
    """One pre-compensator after the triangular stage. Each of its columns has the least degree."""
    ring, (p, m) = triangular._ring, triangular.R.shape
    T = triangular.closed_loop.part(columns=range(p))
    L = TransferMatrix.diagonal([lcm(entry.den for entry in row) for row in T.rows], ring.dt) @ T
    adjugate = L.adjugate()[0]
    B = adjugate @ TransferMatrix.diagonal([gcd(column) for column in polys(adjugate.T)], ring.dt).inverse()
    orders, denominators = column_degrees(B), []
    given = [] if poles is None else _with_roots(poles, orders, "output")
    for j, channel in enumerate((T @ B).diagonal_entries()):
        cancelled = cancelling(channel.num, ring)
        cancelled = cancelled // cancelled.gcd(channel.den)
        if cancelled.degree() > orders[j]:
            cancelled = ONE
        lag = lags[j] if lags else X - ring.pole
        denominators.append(given[j] if given else cancelled * lag ** (orders[j] - cancelled.degree()))
    compensator = B @ TransferMatrix.diagonal(denominators, ring.dt).inverse()
    return Diagonalization(
        precompensators=(
            compensator.above(TransferMatrix.zeros(m - p, p, ring.dt)) if m > p else compensator,
        ),
        F_partial=triangular.F_partial,
        closed_loop=T @ compensator,
        order=sum(orders),
    )


def cancelling(zeros: Poly, ring: Ring) -> Poly:
    """The monic, allowed polynomial of the same degree by which the zeros become an all-pass."""
    result = zeros // ring.region.forbidden_part(zeros) * ring.region.all_pass(zeros).den
    return result / result[result.degree()]


def _with_roots(poles: Poles, counts: list[int], signal: str) -> list[Poly]:
    """A user's poles, checked, as a polynomial for each input or each output."""
    nested = isinstance(poles, Sized) and all(isinstance(group, Sized) for group in poles)
    if not nested or [len(group) for group in poles] != counts:
        raise InputError(
            f"poles must be {len(counts)} lists, one for each {signal}, of the lengths {counts}."
        )
    return [_from_roots(group) for group in poles]


def _from_roots(values: Sequence[complex]) -> Poly:
    try:
        numbers = [complex(value) for value in values]
    except (TypeError, ValueError):
        raise InputError(f"The poles {list(values)} must be real or complex numbers.") from None
    paired = sorted((z.real, z.imag) for z in numbers) == sorted((z.real, -z.imag) for z in numbers)
    if not np.isfinite(numbers).all() or not paired:
        raise InputError(f"The poles {list(values)} must be finite, with complex ones in conjugate pairs.")
    pairs = [(X - exact(z.real)) ** 2 + exact(z.imag) ** 2 for z in numbers if z.imag > 0]
    return product(pairs + [X - exact(z.real) for z in numbers if not z.imag])


def _checked_unimodular(U: TransferMatrix, R: TransferMatrix) -> TransferMatrix:
    m = R.shape[1]
    if U.shape == (m, m) and _is_polynomial(U) and U.adjugate()[1].num.degree() == 0 and _is_lower(R @ U):
        return U
    raise InputError(f"unimodular must have a constant determinant, and make this R lower triangular:\n{R}")


def _is_polynomial(matrix: TransferMatrix) -> bool:
    return all(entry.is_rational and entry.den == ONE for entry in matrix.entries())


def _is_lower(matrix: TransferMatrix) -> bool:
    return not any(matrix[i, j] for i, j in np.ndindex(matrix.shape) if j > i)
