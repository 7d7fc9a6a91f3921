"""A discrete system as part of a program."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.model.program import Builder, Kind, Program
from unbraid.model.schedule.position import Position, varies

# A state that moves by more than this share per sample may be computed in one sum, which saves an addition.
# Its pole's distance from 1 then loses at most five bits to the rounding of the coefficient.
FOLD_ABOVE = 0.03
HEADING = "Difference equations"  # Of the block that holds a section's values,
HEADING_AHEAD = "Outputs, from the new states"  # and of those that follow its `advance`.


class Section:
    """The rows [outputs; signals sent into delay lines; increments] are sums of [states; inputs; delayed].

    A row is computed when it is first needed. `factor` may add rows, and a column for each row, so that rows
    share their work. With `compensated`, each state carries the round-off of its sum along (Kahan).

    There is one system, or with a `position` one for each point of its grid. `matrix` has one for each.
    """

    def __init__(
        self,
        builder: Builder,
        systems: Sequence[System],
        *,
        position: Position | None = None,
        factor: Callable[[Array], Array] | None = None,
        compensated: Sequence[bool] = (),
    ) -> None:
        self.builder, self.position, self.folds = builder, position, factor is not None
        (p, m), n = systems[0].shape, systems[0].order
        self.output_count = p
        direct = np.array([np.hstack([system.C, system.D]) for system in systems])
        feeds: dict[bytes, int] = {}  # Delays of the same signal share a line.
        # Adding 0.0 turns -0.0 into 0.0, so that equal rows have equal bytes.
        senders = [feeds.setdefault((direct[:, k] + 0.0).tobytes(), k) for k in range(p, direct.shape[1])]
        self.lines = {row: builder.line() for row in feeds.values()}
        samples = np.array([system.delays / system.dt for system in systems])
        self.reads = [(self.lines[row], lags) for row, lags in zip(senders, samples.T, strict=True)]
        changes = np.array([np.hstack([system.A - np.eye(n), system.B]) for system in systems])
        matrix = np.concatenate([direct[:, [*range(p), *self.lines]], changes], axis=1)
        self.names = [f"out{k + 1}" for k in range(p)] + [f"sent{k}" for k in range(len(self.lines))]
        self.names += [f"x{k}_change" for k in range(n)]
        self.matrix, self.width = factor(matrix) if factor else matrix, matrix.shape[2]
        self.names += [f"shared{k}" for k in range(self.matrix.shape[1] - matrix.shape[1])]
        with builder.block(HEADING):
            self.states = [builder.number(Kind.STATE, "x") for _ in range(n)]
        self.compensated = list(compensated) or [False] * n
        # The value of each column that has been computed in this sample.
        self.known = dict(enumerate(self.states))
        self.first_delayed = n + m
        self.samples_advanced = 0
        self.taps: dict[tuple[int, int], int] = {}

    def give(self, inputs: Sequence[int], first: int = 0) -> None:
        """Inputs may come late, if the outputs that are asked for before do not depend on them."""
        self.known |= dict(enumerate(inputs, len(self.states) + first))

    def outputs(self, rows: Sequence[int] | None = None) -> list[int]:
        with self.builder.block(HEADING_AHEAD if self.samples_advanced else HEADING):
            return [self._column(self.width + row) for row in rows or range(self.output_count)]

    def advance(self) -> None:
        """End the sample. `outputs` are then those of the next one, but for the direct term."""
        with self.builder.block(HEADING):
            self._advance()

    def sum(self, name: str, sources: Sequence[int], weights: Array) -> int:
        """A sum of any values of the program, with a row of `weights` for each of the systems."""
        if self.position:
            return self.position.sum(name, sources, weights)
        return self.builder.sum(name, sources, weights[0])

    def _advance(self) -> None:
        builder, p, count = self.builder, self.output_count, len(self.lines)
        sent = [self._column(self.width + p + k) for k in range(count)]
        new = {}
        for k, state in enumerate(self.states):
            row = self.matrix[:, p + count + k]
            if self.folds and not self.compensated[k] and np.abs(row[:, k]).min() > FOLD_ABOVE:
                new[k] = builder.updates[state] = self._row(f"x{k}_next", row + np.eye(1, row.shape[1], k))
                continue
            step = self._column(self.width + p + count + k)
            if self.compensated[k]:
                lost = builder.number(Kind.RESIDUE, "lost")
                step = builder.sum(f"x{k}_step", [step, lost], [1, 1])
            new[k] = builder.updates[state] = builder.sum(f"x{k}_next", [state, step], [1, 1])
            if self.compensated[k]:
                moved = builder.sum(f"x{k}_moved", [new[k], state], [1, -1])
                builder.updates[lost] = builder.sum(f"x{k}_lost", [step, moved], [1, -1])
        for line, value in zip(self.lines.values(), sent, strict=True):
            builder.push(line, value)
        self.known, self.taps, self.samples_advanced = new, {}, 1

    def _column(self, column: int) -> int:
        """The value of a column of the matrix. Those from `width` on stand for its rows."""
        if column in self.known:
            return self.known[column]
        if column >= self.width:
            value = self._row(self.names[column - self.width], self.matrix[:, column - self.width])
        else:
            value = self._delayed(column - self.first_delayed)
        return self.known.setdefault(column, value)

    def _delayed(self, k: int) -> int:
        """A fraction of a sample is interpolated between two taps."""
        line, samples = self.reads[k]
        if varies(samples):
            return self._moving(f"delayed{k}", line, samples)
        whole, part = split_samples(samples[0])
        lag, fraction = int(whole), float(part)
        weights = [1 - fraction, fraction] if fraction else [1]
        taps = [self._tap(line, lag - self.samples_advanced + older) for older in range(len(weights))]
        return self.builder.sum(f"delayed{k}", taps, weights)

    def _moving(self, name: str, line: int, samples: Array) -> int:
        """A delay that changes over the grid."""
        assert self.position
        builder, samples = self.builder, np.add(*split_samples(samples))
        # Round-off must not take the lag beyond the line.
        least, most = math.floor(samples.min()), math.ceil(samples.max())
        bounds = (builder.number(Kind.CONSTANT, "", bound) for bound in (least, most))
        lag = builder.clamp(f"{name}_lag", self.position.number(f"{name}_samples", samples), *bounds)
        whole = builder.floor(f"{name}_whole", lag)
        newer, older = (
            builder.moving_tap(f"{name}_{end}", line, whole, more - self.samples_advanced, most)
            for more, end in enumerate(("newer", "older"))
        )
        return builder.blend(name, newer, older, builder.sum(f"{name}_share", [lag, whole], [1, -1]))

    def _row(self, name: str, weights: Array) -> int:
        """A sum of the columns. Only those that it uses are computed."""
        used = np.flatnonzero(weights.any(axis=0))
        return self.sum(name, [self._column(k) for k in used.tolist()], weights[:, used])

    def _tap(self, line: int, lag: int) -> int:
        if (line, lag) not in self.taps:
            self.taps[line, lag] = self.builder.tap(line, lag)
        return self.taps[line, lag]


def program_of(system: System, before: Array, after: Array, *, ahead: bool = False) -> Program:
    """The system between the levels `before` and `after` of its inputs and outputs.

    With `ahead`, it has no direct term, and the program returns the outputs of the next sample.
    """
    builder = Builder()
    section = Section(builder, [system])
    section.give(builder.shifted("moved", builder.inputs("u", system.shape[1]), -before))
    if ahead:
        section.advance()
    outputs = builder.shifted("y", section.outputs(), after)
    if not ahead:
        section.advance()
    return builder.program(outputs)
