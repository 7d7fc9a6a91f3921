"""Which sums of a fixed-point program can leave 32 bits, whatever the signals and the state are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.model.program import INT_MAX, INT_MIN, WEIGHTED, Kind, Program


class Interval(NamedTuple):
    low: int
    high: int

    @property
    def fits(self) -> bool:
        return self.low >= INT_MIN and self.high <= INT_MAX


ANY = Interval(INT_MIN, INT_MAX)


def sum_interval(weights: Sequence[int], terms: Sequence[Interval], shift: int) -> Interval:
    """Of the sum over 2^shift, rounded half up."""
    ends = [
        sorted((weight * term.low, weight * term.high)) for weight, term in zip(weights, terms, strict=True)
    ]
    return Interval(*((sum(end[side] for end in ends) + 2**shift // 2) >> shift for side in (0, 1)))


class Intervals:
    """`held` has the integers that each value can be. The sums that are `safe` never saturate.

    Unlike the ranges that choose the units, these are proved: whatever a step is given, or finds in its
    state, may be any integer.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.held: list[Interval] = []
        self.safe = self._compensations()
        for k in range(len(program.values)):
            found = self._interval(k)
            if found.fits and program.values[k].kind in WEIGHTED:
                self.safe.add(k)
            self.held.append(Interval(*(min(max(end, INT_MIN), INT_MAX) for end in found)))

    def _interval(self, k: int) -> Interval:
        value = self.program.values[k]
        given = [self.held[source] for source in value.terms]
        match value.kind:
            case Kind.CONSTANT:
                return Interval(*[int(self.program.stored(value)[0])] * 2)
            case Kind.SUM | Kind.LOOKUP:
                rows = np.atleast_2d(self.program.stored(value)).tolist()
                return _hull([sum_interval(row, given, value.shift) for row in rows])
            case Kind.MIN | Kind.MAX:
                return Interval(*map(min if value.kind is Kind.MIN else max, *given))
            case Kind.CLAMP:
                return Interval(*map(min, map(max, *given[:2]), given[2]))
            case Kind.SELECT:
                return _hull(given[1:])
        return ANY

    def _compensations(self) -> set[int]:
        """Of Kahan's sum: how far the state moved, and what is left of the step.

        Saturation only shortens the move. So if the step's unit is no coarser than the state's, both lie
        between zero and the step, but for rounding.
        """
        values, safe = self.program.values, set()
        for residue in self.program.having(Kind.RESIDUE):
            left = self.program.updates[residue]
            step, moved = values[left].sources
            new = values[values[moved].sources[0]]
            exact = (new.numbers == 1).all() and (np.abs(values[left].numbers) == 1).all()
            if exact and values[step].exponent <= new.exponent:
                safe |= {moved, left}
        return safe


def _hull(intervals: Sequence[Interval]) -> Interval:
    return Interval(min(one.low for one in intervals), max(one.high for one in intervals))
