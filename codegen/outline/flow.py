"""What each value of a program is made of, while no limit acts."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse.csgraph import shortest_path

from unbraid.model.lti.matrices import Array
from unbraid.model.program import Kind, Program, Role, Value

# Terms cancel if they leave less than this share. It is some hundred times the rounding of a float32 weight.
CANCELLED = 1e-5


class Flow:
    """`forms` has a row for each value: its weights on the columns, within one sample.

    The columns are r, y, the measured disturbances, what each limit takes away, and the memory of the values
    `inside`: their states and the taps of their delay lines. `columns` has the position of each.

    With tracking, a step first ends the last sample, and then computes the values `ahead`, which are of this
    one. Each form is in the terms of its own sample, so that the two halves can be compared.
    """

    def __init__(self, program: Program, inside: list[int], ahead: set[int]) -> None:
        self.program, self.ahead, values = program, ahead, program.values
        self.states = [k for k in inside if values[k].kind is Kind.STATE]
        self.news = {state: self.chosen(program.updates[state]) for state in self.states}
        taps = [k for k in inside if values[k].kind is Kind.TAP]
        fixed = {(values[k].slot, self.lag(k)): k for k in reversed(taps) if not values[k].sources}
        # For each tap, the first that reads the same delay.
        self.twins = {k: k if values[k].sources else fixed[values[k].slot, self.lag(k)] for k in taps}
        vectors = {k: port.vector for k in program.given if (port := values[k].port)}
        letters = {k: vector for k, vector in vectors.items() if vector in ("r", "y", "d")}
        letters |= dict.fromkeys(program.in_role(Role.APPLIED).values(), "excess")
        letters |= dict.fromkeys([*self.states, *self.twins.values()], "memory")
        self.columns, self.letters = list(letters), np.array(list(letters.values()))
        self.r, self.y, self.d, self.excess, self.memory = (
            self.letters == letter for letter in ("r", "y", "d", "excess", "memory")
        )
        self.taps = np.array([values[k].kind is Kind.TAP for k in self.columns])
        self.forms = self._forms({})
        if ahead:  # The first half reads states that hold the signals of the last sample.
            kept = {
                state: self.forms[new] for state, new in program.updates.items() if state not in self.news
            }
            self.forms = self._forms({k: form for k, form in kept.items() if not form[self.memory].any()})
        self.scheduled: set[int] = set()  # The values whose forms move with a schedule.
        for k, value in enumerate(values):
            if value.kind in (Kind.LOOKUP, Kind.BLEND) or not self.scheduled.isdisjoint(value.sources):
                self.scheduled.add(k)
        self.outputs = self.forms[list(program.outputs)] * ~self.excess
        self.pushes = {values[k].slot: k for k in inside if values[k].kind is Kind.PUSH}
        # For each column of the memory, what is written to it.
        self.written = np.zeros((len(self.columns),) * 2)
        for column in np.flatnonzero(self.memory):
            k = self.columns[column]
            self.written[column] = self.forms[
                self.pushes[values[k].slot] if self.taps[column] else self.news[k]
            ]
        # Whether a column depends on another in the course of time. Each depends on itself.
        self.follows = np.isfinite(shortest_path(self.written != 0, unweighted=True))

    def chosen(self, position: int) -> int:
        """The value that selections pass on there in a running loop."""
        value = self.program.values[position]
        return self.chosen(value.sources[2]) if value.kind is Kind.SELECT else position

    def lag(self, tap: int) -> int:
        """In samples. A tap that is ahead reads a line that has moved on by one."""
        return int(self.program.values[tap].numbers[0]) + (tap in self.ahead)

    def driven_by(self, columns: Array) -> Array:
        return np.asarray(self.follows[:, columns].any(axis=1))

    def behind(self, forms: Array) -> Array:
        """The columns on which any of these forms depends, now or in the course of time."""
        return np.asarray(self.follows[np.atleast_2d(forms).any(axis=0)].any(axis=0))

    def label(self, column: int) -> str:
        """The report's name for a column that is not memory, such as r1."""
        letter = self.letters[column]
        return f"{letter}{np.count_nonzero(self.letters[: column + 1] == letter)}"

    def _forms(self, known: Mapping[int, Array]) -> Array:
        forms = np.zeros((len(self.program.values), len(self.columns)))
        forms[self.columns, range(len(self.columns))] = 1
        forms[list(self.twins)] = forms[list(self.twins.values())]
        for k, form in known.items():
            forms[k] = form
        renewed = {new: state for state, new in self.news.items()}
        first_ahead = min(self.ahead, default=len(forms))
        for k, value in enumerate(self.program.values):
            if value.sources and value.kind is not Kind.TAP:
                read = [renewed.get(j, j) if k >= first_ahead else j for j in value.sources]
                slopes, sources = self._slopes(value), forms[read]
                total = slopes @ sources
                forms[k] += np.where(np.abs(total) > CANCELLED * (np.abs(slopes) @ np.abs(sources)), total, 0)
        return forms

    def _slopes(self, value: Value) -> Array:
        """A schedule is taken at a mixture of all its points, so that no weight is zero by chance."""
        if value.kind is Kind.LOOKUP:
            shares = np.sqrt(np.arange(1.0, len(value.numbers) + 1))
            return np.append(0.0, shares @ value.numbers / shares.sum())
        return np.array([0.5, 0.5, 0]) if value.kind is Kind.BLEND else self.program.slopes(value)


def less(first: Array, second: Array) -> Array:
    """The difference, with an exact zero where the two cancel."""
    return np.where(np.abs(first - second) > CANCELLED * np.abs(second), first - second, 0.0)


def ratio(form: Array, signal: Array) -> float:
    """The factor that makes the form of the signal, or zero if there is none."""
    if not signal.any() or not np.array_equal(form != 0, signal != 0):
        return 0.0
    pivot = np.abs(signal).argmax()
    factor = float(form[pivot] / signal[pivot])
    return 0.0 if less(form, factor * signal).any() else factor


def entering_with(rows: Array, inputs: Array, others: Array) -> Array | None:
    """For each of the columns `inputs`, the form of that column plus what always comes with it of `others`.

    A block that takes such sums has rows like these. The result is None if the rows are of no such block, or
    do not tell the inputs apart.
    """
    direct, rest = rows[:, inputs], rows[:, others]
    if not direct.any(axis=0).all():
        return None
    # The rank must not depend on the units of the signals, or on the scale of the states.
    units = np.abs(direct).max(axis=0)
    scales = np.abs(direct / units).max(axis=1, keepdims=True)
    scales[scales == 0] = 1
    weights, _, rank, _ = np.linalg.lstsq(direct / units / scales, rest / scales, rcond=CANCELLED)
    weights[np.abs(weights) < CANCELLED * np.abs(weights).max(axis=0, initial=0)] = 0
    weights /= units[:, None]
    if (
        rank < len(units)
        or (np.abs(rest - direct @ weights) > CANCELLED * np.abs(direct) @ np.abs(weights)).any()
    ):
        return None
    forms = np.eye(len(inputs))[inputs]
    forms[:, others] = weights
    return forms
