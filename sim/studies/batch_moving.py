"""The plants of many runs, with parameters that move while they run. It follows `moving_plant`."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.matrices import Array
from unbraid.model.program import Builder, Kind, Program
from unbraid.model.schedule.grid import Grid
from unbraid.model.schedule.moving_plant import models_along, moving_grid, points_aside, with_loads
from unbraid.model.schedule.position import Position, varies
from unbraid.sim.engine.stack import Stack, shared
from unbraid.sim.scenarios.course import Course
from unbraid.sim.scenarios.setup import Setup
from unbraid.sim.studies.held import with_lines
from unbraid.sim.studies.paths import Paths


@dataclass(frozen=True)
class Motion:
    """Its stacks have a plant for each point of the grid in the first run, then in the second, and so on."""

    setup: Setup
    course: Course

    @cached_property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        return self.course.ranges(self.setup.whole_loop.problem, self.setup.scenario.duration)

    @cached_property
    def grid(self) -> Grid:
        return moving_grid(self.setup.whole_loop.problem, self._ranges, self.course.start)

    def values(self, runs: int) -> dict[str, Array]:
        """Of the parameters that move."""
        columns = dict(zip(self.grid.names, points_aside(self.grid).T, strict=True))
        return {name: np.tile(columns[name], runs) for name in self._ranges}

    def with_actuators(self, gains: Array) -> Stack:
        """The nominal plant, with the states that it has in a single run, and with these gains by run."""
        if not self.setup.truth.disturbance:  # The disturbances pass through the actuators.
            gains = np.hstack([gains, gains[:, self.setup.used]])
        count = len(self.grid.points)
        return self._in_line.part(np.tile(np.arange(count), len(gains))).scaled(gains.repeat(count, axis=0))

    @cached_property
    def _in_line(self) -> Stack:
        problem = self.setup.whole_loop.problem
        return Stack.of(*models_along(problem, self.setup.process_at, self.grid, self.course.start))

    def program(self, processes: Stack, step: float, before: Array, after: Array) -> Program:
        """As `Held.program`, and with the setting p."""
        builder, paths, n = Builder(), Paths.of(with_lines(processes, step)), processes.order
        moves = builder.shifted("moved", builder.inputs("u", len(before)), -before)
        position = Position(builder, self.grid, self.course.start)
        moves = with_loads(moves, position, self.setup.whole_loop.problem, self.course.start)

        def sums(rows: Array, sources: list[int]) -> list[int]:
            by_point = rows.reshape(
                len(rows) // len(self.grid.points), len(self.grid.points), *rows.shape[1:]
            )
            return [position.sum("row", sources, shared(row)) for row in np.moveaxis(by_point, 2, 0)]

        def delayed(states: list[int], ahead: bool) -> list[int]:
            """With `ahead` they are those of the next step, while the inputs are still those of this one."""
            signals = moves + sums(paths.sent, states)
            lines = [builder.line() for _ in signals]
            for line, signal in zip(lines, signals, strict=True):
                builder.push(line, signal)
            found, by_path = [], (paths.times / step).T.reshape(len(paths.sources), -1, len(self.grid.points))
            for j, samples in zip(paths.sources, by_path, strict=True):
                late = _delayed(position, lines[j], np.maximum(samples, 1) - (ahead and j < paths.inputs))
                if samples.min() < 1:
                    share = position.number("share", shared(np.minimum(samples, 1)))
                    late = builder.blend("short", signals[j], late, share) if samples.any() else signals[j]
                found.append(late)
            return found

        states = [builder.number(Kind.STATE, "x") for _ in range(n)]
        driven, seen = np.split(paths.columns.mT, [n], axis=1)
        new = sums(np.concatenate([paths.A, driven], axis=2), states + delayed(states, False))
        builder.updates |= dict(zip(states, new, strict=True))
        outputs = sums(np.concatenate([paths.C, seen], axis=2), new + delayed(new, True))
        return builder.program(builder.shifted("y", outputs, after))


def _delayed(position: Position, line: int, samples: Array) -> int:
    """The lag is by run and point. A fraction of a sample is interpolated between two taps."""
    builder, (whole, fraction) = position.builder, split_samples(samples)
    if not varies(samples, 1).any():
        taps = [builder.tap(line, whole[:, 0] + more) for more in (0, 1)]
        return builder.sum("delayed", taps, shared(np.column_stack([1 - fraction[:, 0], fraction[:, 0]])))
    most = math.ceil(samples.max())
    bounds = (builder.number(Kind.CONSTANT, "", bound) for bound in (0, most))
    lag = builder.clamp("lag", position.number("samples", shared(whole + fraction)), *bounds)
    floor = builder.floor("whole", lag)
    newer, older = (builder.moving_tap("tap", line, floor, more, most) for more in (0, 1))
    return builder.blend("delayed", newer, older, builder.sum("share", [lag, floor], [1, -1]))
