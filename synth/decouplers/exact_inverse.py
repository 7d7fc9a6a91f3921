"""Limits and decouplers of a rational plant in exact arithmetic: the counterpart of `state_inverse`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unbraid.model.exact.entry import Entry
from unbraid.model.exact.formula import formula
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti.matrices import Array
from unbraid.synth.algebra.fractions import stable_fraction
from unbraid.synth.algebra.modal_form import modal_realization
from unbraid.synth.algebra.polynomials import hermite
from unbraid.synth.algebra.ring import Ring
from unbraid.synth.decouplers.columns import held_outputs
from unbraid.synth.decouplers.interface import Channel, Decoupler, least_lags


def exact_channels(
    plant: TransferMatrix, names: Sequence[str], ring: Ring, held: Sequence[int]
) -> tuple[Channel, ...]:
    """The limits of a diagonal map onto the held outputs, which must be independent."""
    rows = plant.part(held)
    if rows.shape[0] < rows.shape[1]:  # A square left divisor of the numerator has the same limits.
        N = stable_fraction(plant, ring)[0].part(held)
        rows = hermite(N.map(ring.to_w))[0].part(columns=range(len(held))).map(ring.from_w)
    least = ring.column_denominators(rows.inverse()).diagonal_entries()
    return tuple(ring.channel(names[i], entry) for i, entry in zip(held, least, strict=True))


@dataclass(frozen=True)
class ExactInverse:
    """Column j of `columns` holds the u and y that make output j equal to one; it need not be stable."""

    columns: TransferMatrix
    names: Sequence[str]
    ring: Ring
    extra_lags: int = 0

    @classmethod
    def of(cls, plant: TransferMatrix, names: Sequence[str], ring: Ring, allowed: Array) -> "ExactInverse":
        N, D = stable_fraction(plant, ring)
        signals, groups = D.above(N), [held_outputs(allowed, j) for j in range(len(allowed))]
        solved = {held: signals @ ring.right_inverse(N.part(held), signals) for held in set(groups)}
        return cls(
            TransferMatrix([solved[held].T.rows[held.index(j)] for j, held in enumerate(groups)], ring.dt).T,
            names,
            ring,
        )

    @classmethod
    def of_diagonal(
        cls, X: TransferMatrix, T: TransferMatrix, names: Sequence[str], ring: Ring
    ) -> "ExactInverse":
        """From any X that gives the diagonal T."""
        return cls(X.above(T) @ T.inverse(), names, ring)

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        pairs = zip(self.names, self._least, strict=True)
        return tuple(self.ring.channel(name, entry) for name, entry in pairs)

    @cached_property
    def _least(self) -> list[Entry]:
        """For each column, the least factor that makes it stable."""
        return list(self.ring.column_denominators(self.columns).diagonal_entries())

    @property
    def lag_orders(self) -> tuple[int, ...]:
        return tuple(order + self.extra_lags for order in least_lags(self.channels))

    def maps(self, time_constants: Sequence[float]) -> tuple[TransferMatrix, TransferMatrix]:
        """X and T."""
        region, (rows, p) = self.ring.region, self.columns.shape
        parts = zip(self._least, time_constants, self.lag_orders, strict=True)
        filters = [region.all_pass(entry.num) * region.lag(time, order) for entry, time, order in parts]
        both = self.columns @ TransferMatrix.diagonal(filters, region.dt)
        both = both @ both.part(range(rows - p, rows)).map(region.steady_gain).inverse()
        return both.part(range(rows - p)), both.part(range(rows - p, rows))

    def decoupler(self, time_constants: Sequence[float]) -> Decoupler:
        X, T = self.maps(time_constants)
        return Decoupler(
            modal_realization(X.above(T), 1 / float(np.mean(time_constants))), diagonal_formulas(T)
        )


def diagonal_formulas(T: TransferMatrix) -> tuple[str, ...]:
    return tuple(formula(entry, T.variable) for entry in T.diagonal_entries())
