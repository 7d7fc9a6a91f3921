"""Which mode a program is in, and parts that rest while another is in charge.

A program has no branches, so every part is computed in every sample. One that is idle has its states cleared.
When it takes charge, it begins at rest from the signals as they are, which is why no transfer bumps.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from unbraid.model.program import Builder, Kind, Role

# A measurement may be invalid for so many samples in a row, as when a message is lost, before its loop drops
# to manual. Its last value stands in meanwhile.
TOLERATED_SAMPLES = 3


@dataclass
class Gate:
    """Flags of one part, and its states."""

    idle: int
    entering: int
    # Counts down from `longest` after the part has taken charge. Its delay lines are stale beyond that age.
    countdown: int
    longest: int
    states: list[int] = field(default_factory=list)


@dataclass
class Switchboard(Builder):
    """A builder for flags, and for parts behind a gate. A running loop takes a selection's third source."""

    gate: Gate | None = None

    def count(self, position: int) -> int:
        self.values[position] = self.values[position]._replace(role=Role.COUNT)
        return position

    def whole(self, number: int) -> int:
        return self.count(self.number(Kind.CONSTANT, "", number))

    def total(self, name: str, flags: Sequence[int], weights: ArrayLike, more: int = 0) -> int:
        return self.count(self.sum(name, [*flags, self.whole(abs(more))], np.append(weights, np.sign(more))))

    def flag(self, name: str, condition: int) -> int:
        """One if the condition is positive, and else zero."""
        return self.select(name, condition, self.whole(1), self.whole(0))

    def remembered(self, name: str) -> int:
        return self.count(Builder.number(self, Kind.STATE, name))

    def opened(self, idle: int, longest: int, *, at_first: bool) -> Gate:
        """`at_first` says whether the part is in charge after a start. Its lines are at most `longest`."""
        active, before = self.total("active", [idle], [-1], 1), self.remembered("before")
        self.updates[before] = self.flag("now", idle if at_first else active)
        sign = 1 if at_first else -1  # A start clears the state, so zero stands for what holds then.
        entering = self.total("entering", [active, before], [1, sign], -1 if at_first else 0)
        left = self.remembered("countdown")
        less = self.extreme(Kind.MAX, "ticked", self.total("tick", [left], [1], -1), self.whole(0))
        self.updates[left] = self.select("countdown", entering, self.whole(longest), less)
        return Gate(idle, entering, self.updates[left], longest)

    @contextmanager
    def behind(self, gate: Gate) -> Iterator[None]:
        self.gate = gate
        yield
        self.gate = None

    def close(self, gate: Gate) -> None:
        """Once all of the part's updates are known."""
        for state in gate.states:
            if state in self.updates:
                self.updates[state] = self.select("unless_idle", gate.idle, self._zero(), self.updates[state])

    def number(self, kind: Kind, name: str, number: float = 0.0) -> int:
        position = super().number(kind, name, number)
        if self.gate and kind is Kind.STATE:
            self.gate.states.append(position)
        return position

    def at_start(self, name: str, source: int) -> int:
        """A part also starts when it takes charge."""
        if not self.gate:
            return super().at_start(name, source)
        return self.latched(name, self.extreme(Kind.MAX, "begins", self.starting, self.gate.entering), source)

    def tap(self, line: int, lag: ArrayLike) -> int:
        return self._unless_stale(super().tap(line, lag), [], int(np.max(lag)))

    def moving_tap(self, name: str, line: int, lag: int, more: int, longest: int) -> int:
        return self._unless_stale(super().moving_tap(name, line, lag, more, longest), [lag], more)

    def _unless_stale(self, tap: int, lags: list[int], more: int) -> int:
        if not (gate := self.gate):
            return tap
        stale = self.total("stale", [gate.countdown, *lags], np.ones(1 + len(lags)), more - gate.longest)
        return self.select("since_entry", stale, self._zero(), tap)

    def _zero(self) -> int:
        """Each use needs its own, since in fixed point it takes the unit of what it stands in for."""
        return self.number(Kind.CONSTANT, "", 0)


class Modes:
    """The settings of manual operation. `let_go` has the measurement that belongs to each input, or None."""

    def __init__(
        self,
        board: Switchboard,
        measured: list[int],
        rests: list[int],
        let_go: Sequence[int | None],
        u0: ArrayLike,
    ) -> None:
        self.board, count = board, len(let_go)
        asked, self.values = board.settings("manual", np.zeros(count)), board.settings("value", u0)
        faults = board.settings("fault", np.zeros(len(measured)))
        with board.block("Sensor faults: the last valid measurement stands in"):
            self.moves, lost = zip(
                *map(self._valid, range(len(measured)), measured, rests, faults), strict=True
            )
        with board.block("Modes: the inputs that are in manual, by request or for a lost measurement"):
            self.manual, self.off = [board.flag(f"manual{k}", flag) for k, flag in enumerate(asked, 1)], []
            self.dropped = [board.remembered("dropped") for _ in range(count)]
            for k, (manual, dropped, output) in enumerate(
                zip(self.manual, self.dropped, let_go, strict=True), 1
            ):
                down = (
                    dropped
                    if output is None
                    else board.select(f"down{k}", lost[output], board.whole(1), dropped)
                )
                board.updates[dropped] = board.select(f"dropped{k}", manual, board.whole(0), down)
                self.off.append(board.total(f"off{k}", [manual, board.updates[dropped]], [1, 1]))
            self.any = board.flag("any_off", board.total("count_off", self.off, np.ones(count)))
            self._several = board.total("several_off", self.off, np.ones(count), -1)

    def idle(self, k: int) -> int:
        """Zero if input k, and no other, is out of automatic."""
        board = self.board
        return board.select("idle", self._several, board.whole(1), board.total("on", [self.off[k]], [-1], 1))

    def holding(self, idles: Sequence[int]) -> int:
        """The state that says whether some input is in automatic, and yet no part is in charge of it."""
        board, count = self.board, len(self.off)
        none = board.total("all_idle", idles, np.ones(len(idles)), 1 - len(idles))
        state = board.remembered("holding")
        all_off = board.total("all_off", self.off, np.ones(count), 1 - count)
        board.updates[state] = board.select("holds", all_off, board.whole(0), board.flag("unattended", none))
        return state

    def _valid(self, k: int, measured: int, rest: int, fault: int) -> tuple[int, int]:
        """A measurement's deviation, and whether it has been lost."""
        board = self.board
        last, run = board.number(Kind.STATE, "last_valid"), board.remembered("invalid_for")
        board.updates[last] = board.select(
            f"dy{k + 1}", fault, last, board.sum(f"read{k + 1}", [measured, rest], [1, -1])
        )
        longer = board.extreme(
            Kind.MIN,
            f"run{k + 1}",
            board.total("one_more", [run], [1], 1),
            board.whole(TOLERATED_SAMPLES + 1),
        )
        board.updates[run] = board.select(f"invalid_for{k + 1}", fault, longer, board.whole(0))
        return board.updates[last], board.total(f"lost{k + 1}", [board.updates[run]], [1], -TOLERATED_SAMPLES)


def faded(board: Switchboard, name: str, entering: int, gap: int, samples: float) -> int:
    """The gap at the last entry, as it dies away through two lags, and so with no slope at first."""
    share, states = -math.expm1(-1 / samples), [board.number(Kind.STATE, "fading") for _ in range(2)]
    first, second = (board.select(f"{name}_{k}", entering, gap, state) for k, state in enumerate(states, 1))
    board.updates[states[0]] = board.sum(f"{name}_next_1", [first], [1 - share])
    board.updates[states[1]] = board.sum(f"{name}_next_2", [second, first], [1 - share, share])
    return second
