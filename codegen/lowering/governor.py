"""A reference governor: it slows a large step so that the inputs keep to their limits and the loop is linear.

A first-order lag of each reference stands for the part of it that the plant has already followed. The granted
reference may be ahead of that lag by as much as a step whose inputs would just reach the limits from there.
That size is called the room. A smaller step passes unchanged.

Under rate limits, the granted reference also has a greatest slope, so a step becomes a ramp. The inputs'
rates are then that slope times their response to a unit step.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbraid.model.errors import InputError
from unbraid.model.lti.matrices import Array
from unbraid.model.program import Builder, Kind

# Whatever the model says, this share of the room at rest is granted, so that every reference arrives.
LEAST_ROOM = 0.05
# An input that a step drives less than this share as hard as another is left to the anti-windup.
WEAKEST = 0.25
# The ramps may use this share of each rate limit. The rest is left to the feedback, and is a judgement.
RAMP_SHARE = 0.95
# A stored governor may have no slopes. What is ahead then asks at most for the move that an input can make
# in this share of the lag.
LAG_SHARE = 0.1
# Stands for no bound. It is beyond every valid signal, and fits a float32.
UNBOUNDED = 1e30
_HEADING = (
    "Reference governor\nIt slows large steps of r. Below it, r stands for the references that it grants."
)
Rows = tuple[tuple[float, ...], ...]


class _Constraint(NamedTuple):
    input: int
    extreme: float  # The highest or the lowest value of that input in a unit step.
    room: float  # The step that takes it from the middle of its range to a limit.


@dataclass(frozen=True)
class Governor:
    """For a unit step of each reference: its inputs at rest, their highest and their lowest.

    `times` has the lag of each reference, or zero for one that need not wait for room. `slopes` has the
    greatest slope of each, which is infinite for one that meets no rate limit. It is empty if there is none.
    """

    steady: Rows
    highest: Rows
    lowest: Rows
    times: tuple[float, ...]
    slopes: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if len(self.slopes) not in (0, len(self.times)) or not all(slope > 0 for slope in self.slopes):
            raise InputError(
                "governor needs a positive slope for each reference. Run `unbraid design` again."
            )

    def applied(
        self, builder: Builder, references: Sequence[int], rests: Sequence[int], limits: Array, dt: float
    ) -> list[int]:
        """The references that are granted. `rests` are the inputs at the operating point."""
        with builder.block(_HEADING):
            return self._granted(builder, references, rests, limits, dt)

    def _granted(
        self, builder: Builder, references: Sequence[int], rests: Sequence[int], limits: Array, dt: float
    ) -> list[int]:
        granted, steady = list(references), np.array(self.steady)
        ramps = _Ramps(builder, self, limits[2], dt)
        lagged = [
            builder.number(Kind.STATE, "lagged") if time else ramps.previous.get(j, references[j])
            for j, time in enumerate(self.times)
        ]
        ahead: dict[int, int] = {}
        for j, time in enumerate(self.times):
            if not time:
                granted[j] = ramps.towards(j, references[j])
                continue
            constraints, cap = self._constraints(j, limits)
            floor = LEAST_ROOM * min([cap, *(constraint.room for constraint in constraints)])
            bounds: list[list[int]] = [[], []]
            r = f"r{j + 1}"
            for i, extreme, _ in constraints:
                pending = [max(self.highest[k][i], self.lowest[k][i], key=abs) for k in ahead]
                sources, weights = [rests[i], *lagged, *ahead.values()], np.r_[1, steady[:, i], pending]
                name = f"{r}_u{i + 1}_{'dip' if extreme < 0 else 'peak'}"
                centre = builder.sum(f"{name}_zero", sources, -weights / extreme)
                builder.note(centre, f"The steps of {r} that would take u{i + 1} to zero, and to its limits")
                for side, end in enumerate(np.sort(limits[:2, i] / extreme)):
                    if np.isfinite(end):
                        bounds[side] += builder.shifted(
                            f"{name}_{('low', 'high')[side]}", [centre], end[None]
                        )
            low = _tightest(builder, f"{r}_room_low", bounds[0], -cap, -floor)
            high = _tightest(builder, f"{r}_room_high", bounds[1], cap, floor)
            wanted = builder.sum(f"{r}_wanted", [references[j], lagged[j]], [1, -1])
            ahead[j] = builder.clamp(f"{r}_ahead", wanted, low, high)
            builder.note(ahead[j], f"{r} may be ahead of its lag by no more than the room")
            granted[j] = builder.sum(f"{r}_granted", [lagged[j], ahead[j]], [1, 1])
            if j in ramps.previous:
                granted[j] = ramps.towards(j, granted[j])
                ahead[j] = builder.sum(f"{r}_ramp_ahead", [granted[j], lagged[j]], [1, -1])
        for j in ahead:
            rate = -np.expm1(-dt / self.times[j])
            builder.updates[lagged[j]] = builder.sum(f"r{j + 1}_lagged", [lagged[j], ahead[j]], [1, rate])
            builder.note(
                builder.updates[lagged[j]], f"The lag: the part of r{j + 1} that the plant has followed"
            )
        return granted

    def _constraints(self, j: int, limits: Array) -> tuple[list[_Constraint], float]:
        """The constraints that matter for reference j, and the room that the rate limits leave it."""
        low, high, rate = limits
        halves = np.where(np.isfinite(high - low), (high - low) / 2, np.minimum(np.abs(low), np.abs(high)))
        halves = np.where(halves > 0, halves, 1.0)
        extremes = [(i, e) for row in (self.highest[j], self.lowest[j]) for i, e in enumerate(row) if e]
        found = [_Constraint(i, e, float(halves[i] / abs(e))) for i, e in extremes]
        cap = min(float(rate[i] * LAG_SHARE * self.times[j] / abs(e)) for i, e in extremes)
        if self.slopes:
            cap = np.inf
        least = min(cap, *(item.room for item in found))
        return [item for item in found if np.isfinite(item.room) and WEAKEST * item.room <= least], cap


def greatest_slopes(swings: Array, rates: Array) -> tuple[float, ...]:
    """For each reference, the slope at which a ramp of any length keeps the inputs within their rate limits.

    `swings` has, for a unit step of each reference, each input's highest value minus its lowest. A ramp of
    length T moves an input at the slope times x(t) - x(t - T), where x is its step response.
    """
    if np.isinf(rates).all():
        return ()
    usages = (swings / rates).max(axis=1).tolist()
    return tuple(RAMP_SHARE / usage if usage > 1 / UNBOUNDED else np.inf for usage in usages)


class _Ramps:
    """Limits the references' slopes. Each gets what the earlier ones leave of the rate limits."""

    def __init__(self, builder: Builder, governor: Governor, rates: Array, dt: float) -> None:
        self.builder, self.largest_moves = builder, dt * np.array(governor.slopes)
        # The share of each rate limit that is taken if a reference moves by one in a sample.
        self.usage = np.subtract(governor.highest, governor.lowest) / (rates * dt)
        limited = np.flatnonzero(np.isfinite(self.largest_moves)).tolist()
        self.previous = {j: builder.number(Kind.STATE, "ramp") for j in limited}
        self.distances: dict[int, int] = {}  # How far each of the earlier references moves in this sample.

    def towards(self, j: int, target: int) -> int:
        """Reference j after this sample's move."""
        if j not in self.previous:
            return target
        builder, previous, room = self.builder, self.previous[j], self._room(j)
        r = f"r{j + 1}"
        gap = builder.sum(f"{r}_gap", [target, previous], [1, -1])
        builder.note(gap, f"{r} moves in a ramp, so that the inputs keep to their rate limits")
        move = builder.clamp(f"{r}_move", gap, builder.sum(f"{r}_move_low", [room], [-1]), room)
        opposite = builder.sum(f"{r}_move_back", [move], [-1])
        self.distances[j] = builder.extreme(Kind.MAX, f"{r}_distance", move, opposite)
        builder.updates[previous] = builder.sum(f"{r}_ramp", [previous, move], [1, 1])
        return builder.updates[previous]

    def _room(self, j: int) -> int:
        """The largest move of reference j in this sample."""
        builder, earlier, largest = self.builder, list(self.distances), float(self.largest_moves[j])
        together = self.largest_moves[[*earlier, j]] @ self.usage[[*earlier, j]]
        bounds = []
        for i in np.flatnonzero((together > 1) & (largest * self.usage[j] > LEAST_ROOM)).tolist():
            name, own = f"r{j + 1}_u{i + 1}_rate", self.usage[j, i]
            taken = builder.sum(f"{name}_taken", list(self.distances.values()), -self.usage[earlier, i] / own)
            bounds += builder.shifted(f"{name}_left", [taken], np.array([1 / own]))
        if not bounds:
            return builder.number(Kind.CONSTANT, "", min(largest, UNBOUNDED))
        return _tightest(builder, f"r{j + 1}_move_high", bounds, largest, LEAST_ROOM * largest)


def _tightest(builder: Builder, name: str, bounds: list[int], cap: float, floor: float) -> int:
    """The bound nearest to zero, but none nearer than `floor`."""
    inner, outer = (Kind.MIN, Kind.MAX) if cap > 0 else (Kind.MAX, Kind.MIN)

    def constant(number: float) -> int:
        return builder.number(Kind.CONSTANT, "", float(np.clip(number, -UNBOUNDED, UNBOUNDED)))

    if np.isfinite(cap) or not bounds:
        bounds = [*bounds, constant(cap)]
    tightest = bounds[0]
    for k, bound in enumerate(bounds[1:]):
        tightest = builder.extreme(inner, f"{name}{k + 1}", tightest, bound)
    return builder.extreme(outer, name, tightest, constant(floor))
