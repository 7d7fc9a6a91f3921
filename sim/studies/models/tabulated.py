"""A table of models, interpolated at many points at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from unbraid.model.exact.entry import Entry
from unbraid.model.exact.syntax.values import each, objects
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.model.schedule.table import ModelTable
from unbraid.sim.engine.stack import Stack
from unbraid.sim.studies.models.formulas import Number, Polynomial, Term, UnreadError, Varied, terms_of
from unbraid.sim.studies.models.parts import Parts


@dataclass(frozen=True)
class TabulatedModel:
    """It follows `ModelTable.at`."""

    table: ModelTable

    def at(self, values: Mapping[str, Number], keys: list[str]) -> list[Parts]:
        """As `WrittenModel.at`."""
        weights = self._weights(values)
        return [self._parts(key, weights) for key in keys]

    def levels(self, values: Mapping[str, Number], key: str) -> Array:
        """u0 or y0 by run. There is one column of zeros if no model has any."""
        return _mean(self._given(key), self._weights(values))

    def varies(self, key: str) -> bool:
        """Whether u0 or y0 does."""
        return bool(np.ptp(self._given(key), axis=0).any())

    def _given(self, key: str) -> Array:
        return np.array(np.broadcast_arrays(*(getattr(model, key) or [0.0] for model in self.table.models)))

    def _weights(self, values: Mapping[str, Number]) -> Array:
        grid = self.table.grid
        return grid.weights(tuple(np.broadcast_arrays(*(np.ravel(values[name]) for name in grid.names))))  # type: ignore[arg-type]

    def _parts(self, key: str, weights: Array) -> Parts:
        if key in self.table.in_line:
            return Parts.of_states(mixed(self.table.in_line[key], weights))
        systems = [getattr(model, key) for model in self.table.models]
        typed = [objects(system.exact_entries().rows) for system in systems]
        return Parts.of_entries(each(lambda *alike: _mixed_entry(alike, weights), *typed), systems[0].dt)


def mixed(systems: Sequence[System], weights: Array) -> Stack:
    """As `alignment.mixed`, with a row of weights for each run."""
    stack = Stack.of(*systems)
    return Stack(_mean(stack.M, weights), stack.order, _mean(stack.delays, weights), stack.dt)


def _mean(arrays: Array, weights: Array) -> Array:
    """What is the same at all points stays exactly that."""
    return np.asarray(arrays[0] + np.tensordot(weights, arrays - arrays[0], 1))


def _mixed_entry(entries: Sequence[Entry], weights: Array) -> Entry:
    present = np.array(list(map(bool, entries)))
    weights, terms = weights[:, present], []
    # Where the entry is zero, the dynamics of any point will do.
    shares = np.where(weights.any(axis=1, keepdims=True), weights, 1)
    shares /= shares.sum(axis=1, keepdims=True)
    for alike in zip(*(terms_of(entry) for entry in entries if entry), strict=True):
        lowest = min(np.flatnonzero(term.den)[0] for term in alike)
        leads = np.array([term.den[lowest] for term in alike])
        if not (leads * leads[0] > 0).all():
            raise UnreadError("a pole passes through the origin.")
        num = _padded([term.num for term in alike]) / leads[:, None]
        den = _padded([term.den for term in alike]) / leads[:, None]
        delay = _mean(np.array([term.delay for term in alike]), shares)
        terms.append(Term(list((weights @ num).T), list(_mean(den, shares).T), delay))
    return Varied(terms)


def _padded(polynomials: list[Polynomial]) -> Array:
    count = max(map(len, polynomials))
    return np.array([one + [0.0] * (count - len(one)) for one in polynomials])
