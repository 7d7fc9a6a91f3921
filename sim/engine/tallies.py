"""What the time loop keeps count of, so that the measures take in every step, recorded or not."""

import functools
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.sim.engine.symbols import LANES, Memory, Symbol, as_long_as, counting, vector, when

SETTLING_BAND = 0.02  # The textbook's 2% settling time.
# Of one signal's tally. An input has only the first three, and the others stay as they start.
FIELDS = (
    "total",  # The sum of an output's absolute errors, or of an input's moves.
    "peak",  # The largest absolute error, or input.
    "last",  # The last reference, or input.
    "origin",  # The reference at rest,
    "reach",  # its largest move from there,
    "direction",  # the sign of its last move,
    "moved_at",  # and the steps at which that began
    "last_move",  # and ended.
    "widest",  # The largest move of any reference, which the caller sets.
    "quiet_peak",  # The peak error before the reference first moved.
    "beyond",  # How far the output has passed the reference.
    "last_outside",  # The last step outside the settling band.
)
TALLY = np.dtype([(name, float) for name in FIELDS])


def start(tallies: Array, levels: Array) -> None:
    """Make them those of references and inputs that have rested at these levels."""
    tallies.view(float)[:] = 0
    tallies["origin"] = tallies["last"] = levels
    tallies["last_outside"] = -1
    tallies["last_move"] = -2  # Not the step before the first, so a move at t = 0 counts as a new one.


@dataclass(frozen=True)
class Tally:
    """One of `TALLY` in the code that is being written."""

    memory: Memory

    def __getitem__(self, name: str) -> Symbol:
        return self.memory[FIELDS.index(name)]

    def __setitem__(self, name: str, value: Symbol) -> None:
        self.memory[FIELDS.index(name)] = value

    def count_input(self, values: Memory, count: Symbol) -> None:
        """There is room for one number before the values."""
        values[-1], zero = self["last"], vector(count.code, [0] * LANES)
        travel, peak = Memory.holding(zero), Memory.holding(zero)
        with _sweep(count.like(0), count) as (k, inside):
            now = values.vector_at(k)
            travel.value += inside.choose(abs(now - values.vector_at(k - 1)), 0)
            peak.value = inside.choose(abs(now), 0).maximum(peak.value)
        self["total"] += _sum(travel)
        self["peak"] = _largest(peak).maximum(self["peak"])
        self["last"] = values[count - 1]

    def count_output(
        self, values: Memory, count: Symbol, first: Symbol, references: Memory, pitch: Symbol
    ) -> None:
        """From step `first` on. The steps over which the reference rests are counted in one sweep."""
        code, start = count.code, Memory.holding(count.like(0))
        with as_long_as(code, lambda: start.value < count):
            reference = references[start.value * pitch]
            stop = Memory.holding(pitch.equals(0).choose(count, start.value + 1))
            last = count - 1

            def rests() -> Symbol:
                return (stop.value < count) & references[stop.value.minimum(last) * pitch].equals(reference)

            with as_long_as(code, rests):
                stop.value += 1
            with when(~reference.equals(self["last"])):
                self._count_move(reference, (first + start.value).as_real())
            self._count_errors(values, start.value, stop.value, first, reference)
            start.value = stop.value

    def _count_move(self, reference: Symbol, step: Symbol) -> None:
        self["direction"] = (reference > self["last"]).choose(step.like(1), -1)
        self["reach"] = abs(reference - self["origin"]).maximum(self["reach"])
        self["moved_at"] = (self["last_move"] < step - 1).choose(step, self["moved_at"])
        self["last"], self["last_move"] = reference, step

    def _count_errors(
        self, values: Memory, start: Symbol, stop: Symbol, first: Symbol, reference: Symbol
    ) -> None:
        zero, level = vector(start.code, [0] * LANES), reference.in_all_lanes()
        direction = self["direction"].in_all_lanes()
        area, peak, beyond = (Memory.holding(zero) for _ in range(3))
        with _sweep(start, stop) as (k, inside):
            error = inside.choose(values.vector_at(k) - level, 0)
            distance = abs(error)
            area.value += distance
            peak.value = distance.maximum(peak.value)
            beyond.value = (error * direction).maximum(beyond.value)
        largest, has_moved = _largest(peak), self["reach"] > 0
        self["total"] += _sum(area)
        self["peak"] = largest.maximum(self["peak"])
        self["beyond"] = _largest(beyond).maximum(self["beyond"])
        self["quiet_peak"] = has_moved.choose(self["quiet_peak"], self["peak"])
        band = has_moved.choose(self["reach"], self["peak"].maximum(self["widest"])) * SETTLING_BAND
        with when(largest > band):
            last = Memory.holding(stop - 1)
            with as_long_as(stop.code, lambda: ~(abs(values[last.value] - reference) > band)):
                last.value -= 1
            self["last_outside"] = (first + last.value).as_real()


@contextmanager
def _sweep(start: Symbol, stop: Symbol) -> Iterator[tuple[Symbol, Symbol]]:
    """A loop over vectors: where each begins, and which of its lanes lie before `stop`."""
    left = Memory.holding((stop - start).as_real().in_all_lanes())
    with counting(start, stop, LANES) as k:
        yield k, left.value > vector(stop.code, list(range(LANES)))
        left.value -= LANES


def _sum(lanes: Memory) -> Symbol:
    return functools.reduce(operator.add, lanes.value.lanes())


def _largest(lanes: Memory) -> Symbol:
    return functools.reduce(Symbol.maximum, lanes.value.lanes())
