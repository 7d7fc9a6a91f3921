"""A rational plant's zeros: the Smith-McMillan form, the interactor, and directions."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from unbraid.model.exact.entry import VARIABLE, Entry
from unbraid.model.exact.rational import ONE, factors, multiplicity, precise_roots, to_float
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti import matrices
from unbraid.model.lti.matrices import TINY, Array
from unbraid.synth.algebra.fractions import controller_form, state_space
from unbraid.synth.algebra.linear import Equations, Polys
from unbraid.synth.algebra.polynomials import smith
from unbraid.synth.algebra.ring import Ring
from unbraid.synth.region import Region

# A matrix is scaled this share away from a zero, where no row or column vanishes.
SCALING_OFFSET = 0.1


@dataclass(frozen=True, kw_only=True)
class SmithMcMillan:
    """The Smith-McMillan form over the stable functions: plant = L Psi^-1 [Lambda 0] R.

    Attributes
    ----------
    L, R : TransferMatrix
        Square and stable, with stable inverses. L has a row for each output, and R a column for each input.
    Lambda : TransferMatrix
        Diagonal. It holds the forbidden zeros, infinity included, and each entry divides the next.
    Psi : TransferMatrix
        Diagonal. Its zeros are the plant's forbidden poles, and each entry divides the one before.
    L_inverse, R_inverse : TransferMatrix
        The inverses of L and R.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> form = theory.smith_mcmillan(plant)
    >>> form.L @ form.Psi.inverse() @ form.Lambda @ form.R == theory.matrix(plant)
    True
    """

    L: TransferMatrix
    Lambda: TransferMatrix
    Psi: TransferMatrix
    R: TransferMatrix
    L_inverse: TransferMatrix
    R_inverse: TransferMatrix


def smith_mcmillan(plant: TransferMatrix, ring: Ring) -> SmithMcMillan:
    cleared, den = ring.cleared(plant)
    L, invariants, R, L_inverse, R_inverse = smith(cleared)
    ratios = [ring.from_w(Entry.of(invariant, den)) for invariant in invariants]
    zeros = [ring.generator(ratio.num, ratio.relative_degree) for ratio in ratios]
    poles = [ring.generator(ratio.den, 0) for ratio in ratios]
    units = TransferMatrix.diagonal(
        [r * p / z for r, p, z in zip(ratios, poles, zeros, strict=True)], plant.dt
    )
    return SmithMcMillan(
        L=L.map(ring.from_w) @ units,
        Lambda=TransferMatrix.diagonal(zeros, plant.dt),
        Psi=TransferMatrix.diagonal(poles, plant.dt),
        R=R.map(ring.from_w),
        L_inverse=units.map(lambda unit: 1 / unit if unit else 0) @ L_inverse.map(ring.from_w),
        R_inverse=R_inverse.map(ring.from_w),
    )


@dataclass(frozen=True, kw_only=True)
class Interactor:
    """The interactor of Wolovich and Falb, which extends the relative degree to several outputs.

    Attributes
    ----------
    xi : TransferMatrix
        The lower triangular polynomial matrix for which xi plant is finite and of full row rank at infinity.
    indices : tuple of int
        The degrees of its diagonal entries. Their sum is the number of the plant's zeros at infinity.
    gain : TransferMatrix
        The constant matrix to which xi plant tends at infinity.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> theory.interactor(plant).gain
    [ 1   2 ]
    [ 1   1 ]
    """

    xi: TransferMatrix
    indices: tuple[int, ...]
    gain: TransferMatrix


def interactor(plant: TransferMatrix) -> Interactor:
    """The plant must have full row rank."""
    p, dt = plant.shape[0], plant.dt
    whole = plant.beside(TransferMatrix.identity(p, dt))  # Rows of [xi plant, xi].
    m = plant.shape[1]
    done: list[list[Entry]] = []
    limits: Polys = []
    for row in map(list, whole.rows):
        while True:
            degree = min(entry.relative_degree for entry in row[:m] if entry)
            row = [entry * VARIABLE**degree for entry in row]
            limit = [ONE * entry.at_infinity for entry in row[:m]]
            if not (equations := Equations(limits, [limit])).solvable:
                break
            for weight, earlier in zip(equations.solutions()[0], done, strict=True):
                row = [a - b * weight for a, b in zip(row, earlier, strict=True)]
        done.append(row)
        limits.append(limit)
    xi = TransferMatrix([row[m:] for row in done], dt)
    indices = tuple(-entry.relative_degree for entry in xi.diagonal_entries())
    return Interactor(xi=xi, indices=indices, gain=TransferMatrix(limits, dt))


@dataclass(frozen=True, kw_only=True, eq=False)
class Zero:
    """A forbidden transmission zero, with its directions.

    Attributes
    ----------
    value : complex
        The zero, as a value of s or z.
    multiplicities : tuple of int
        Its partial multiplicities, one for each direction. Their sum is the zero's multiplicity.
    output_directions : ndarray, shape (directions, outputs)
        Rows d of unit length with d @ plant(value) = 0. An output whose entries are 0 is free of the zero.
    input_directions : ndarray, shape (directions, inputs)
        Rows d of unit length with plant(value) @ d = 0.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> (zero,) = theory.unstable_zeros(plant)
    >>> abs(zero.output_directions).round(3).tolist()
    [[0.707, 0.707]]
    """

    value: complex
    multiplicities: tuple[int, ...]
    output_directions: Array
    input_directions: Array


def unstable_zeros(plant: TransferMatrix, region: Region) -> tuple[Zero, ...]:
    R, P, _ = controller_form(state_space(plant), plant.dt)
    invariants, found = smith(R)[1], []
    for factor, _ in factors(invariants[-1]):
        counts = tuple(count for invariant in invariants if (count := multiplicity(factor, invariant)))
        for real, imaginary in filter(region.forbids, precise_roots(factor)):
            for value in {complex(to_float(real), sign * to_float(imaginary)) for sign in (1, -1)}:
                rows, columns = matrices.equilibrate(np.abs(R(value + SCALING_OFFSET * (abs(value) or 1))))
                U, _, Vh = la.svd(rows[:, None] * R(value) * columns)
                rank = len(rows) - len(counts)
                outputs, inputs = U[:, rank:].conj().T * rows, (Vh[rank:].conj() * columns) @ P(value).T
                found.append(
                    Zero(
                        value=value,
                        multiplicities=counts,
                        output_directions=_unit(outputs),
                        input_directions=_unit(inputs),
                    )
                )
    return tuple(sorted(found, key=lambda zero: (abs(zero.value), -zero.value.imag)))


def _unit(rows: Array) -> Array:
    largest = rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)]
    rows = rows / np.where(largest, largest, 1)[:, None]
    return np.asarray(np.real_if_close(rows / la.norm(rows, axis=1, keepdims=True).clip(min=TINY)))
