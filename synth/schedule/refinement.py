"""Choose the points of a schedule: design at its ends, and add more until all between them is good.

Each new point starts from its nearest neighbour's tuning, so that all have one form.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.model.errors import DesignError, NotDecouplableError, UnsupportedError
from unbraid.model.lti import loop
from unbraid.model.problem import Problem
from unbraid.model.schedule.controller import ScheduledController
from unbraid.model.schedule.grid import Grid, Point, in_words
from unbraid.model.showing.progress import counted, stage
from unbraid.synth.analysis.along_schedule import SINGULAR, singular_points
from unbraid.synth.decouplers.limits import Limits
from unbraid.synth.decouplers.time_constants import Allowance, time_constants
from unbraid.synth.feedback.closing import Guide
from unbraid.synth.feedforward import any_inversion, cancellations
from unbraid.synth.methods import auto
from unbraid.synth.methods.candidates import decouplable
from unbraid.synth.region import region_of
from unbraid.synth.schedule.assembly import LocalDesign, assembled
from unbraid.synth.schedule.figures import GRID_DENSITY, Figures, frozen_figures
from unbraid.synth.synthesis import APPROXIMATE, Synthesis, Tuning

# What interpolation may add to the interaction: a quarter of the usual settling band, which leaves room for
# sampling. To what a feedforward leaves it may add the whole band, since the feedback is there to take it.
ADDED_INTERACTION, ADDED_REMAINDER = 0.005, 0.02
ADDED_SENSITIVITY = 1.05  # As a factor on the neighbours' peaks, or on max_sensitivity.
STATIC_ERROR = 3e-5  # Well inside what verification allows.
# Of each parameter, by the number of those. Each point takes a design, and a row in each table of the code.
MAX_POINTS = {1: 33, 2: 9}
FINEST_CELL = 1 / 200  # Of the range. Where this is too coarse, the plant changes abruptly.
# A cell is tried in so many parts, by the number of parameters. Its middle alone would miss an odd error.
TRIED_PARTS = {1: 4, 2: 2}
# If a schedule fails verification, one more is made of each point's next candidate.
ATTEMPTS = 2


class ScheduledSynthesis(NamedTuple):
    schedule: ScheduledController
    nominal: LocalDesign  # At the parameters' own values.
    notes: tuple[str, ...]


def schedules(problem: Problem) -> Iterator[ScheduledSynthesis]:
    """Candidates, the best first."""
    if singular := singular_points(problem):
        where = in_words(problem.values_at(singular[0]))
        raise NotDecouplableError(
            f"Decoupling is lost at {where}. {SINGULAR} No controller covers both sides; end the range "
            "before it."
        )
    for skipped in range(ATTEMPTS):
        designer = _Designer(problem, skipped)
        if skipped and not designer.has_another():
            return
        yield designer.refined()


@dataclass
class _Designer:
    problem: Problem
    skipped: int  # Of each point's candidates.
    _designs: dict[Point, LocalDesign] = field(default_factory=dict)
    _figures: dict[Point, Figures] = field(default_factory=dict)
    _limits: dict[Point, Limits] = field(default_factory=dict)

    def has_another(self) -> bool:
        return (
            len(list(itertools.islice(self._candidates(self.problem.point, Guide()), self.skipped + 1)))
            > self.skipped
        )

    @stage("Schedule")
    def refined(self) -> ScheduledSynthesis:
        grid, coarser, start = self._first_grid, None, self.problem.point
        while True:
            for k, _ in grid.outward(start):
                if grid.points[k] not in self._designs:
                    with stage(f"Point {grid.words(grid.points[k])} ({len(self._designs)} so far)"):
                        self._design(grid, grid.points[k], coarser)
            designs = [self._designs[point] for point in grid.points]
            schedule = assembled(grid, designs, start)
            finer = self._finer(grid, dict(self._shortfalls(schedule, self._tried(grid))))
            if finer == grid:
                schedule = self._thinned(schedule)
                return ScheduledSynthesis(
                    schedule, self._designs[grid.nearest(start)], self._notes(schedule.grid)
                )
            grid, coarser = finer, grid

    @cached_property
    def _first_grid(self) -> Grid:
        return Grid.spanning(self.problem.schedule).including(self.problem.point)

    @cached_property
    def _allowance(self) -> Allowance | None:
        """What the inputs can do at one point, they can do at all, so the channels may keep their speed."""
        peaks, times = [], []
        for point in self._first_grid.points:
            problem = self._local(point)
            if inversion := any_inversion(problem, self._limits_at(point)):
                times.append(time_constants(problem, inversion))
                model = inversion.decoupler(times[-1]).model
                X = model.frequency_response(loop.frequencies(problem.plant, model, per_decade=GRID_DENSITY))
                peaks.append(np.abs(X[:, : problem.plant.shape[1]]).max(axis=0))
        return Allowance(np.max(peaks, axis=0), np.min(times, axis=0)) if times else None

    @cached_property
    def _dof(self) -> int:
        """Single loops around an unstable plant have no form that could be kept from point to point."""
        problems = map(self.problem.at, self._first_grid.points)
        unstable = any(region_of(one).forbidden_poles(one.measured_plant) for one in problems)
        return 2 if unstable else self.problem.options.dof

    def _local(self, point: Point) -> Problem:
        problem = self.problem.at(point)
        return problem if problem.options.dof == self._dof else problem.updated(dof=self._dof)

    def _limits_at(self, point: Point) -> Limits:
        if point not in self._limits:
            try:
                limits = decouplable(self._local(point)).limits
            except DesignError as error:
                raise type(error)(f"At {self._first_grid.words(point)}: {error}") from None
            assert limits
            self._limits[point] = limits
        return self._limits[point]

    def _candidates(self, point: Point, guide: Guide) -> Iterator[Synthesis]:
        """Those whose loop is sound at the point itself."""
        problem = self._local(point)
        for made in auto.candidates(problem, self._limits_at(point), guide):
            if made.tuning and frozen_figures(problem, made.controller, None).interaction <= APPROXIMATE:
                yield made

    def _interpolated(self, grid: Grid, point: Point) -> Tuning:
        """The feedback is that of the nearest point, unless all those around have the same filters."""
        weights = grid.weights(point)
        around = [self._designs[grid.points[k]].tuning for k in np.flatnonzero(weights)]
        weights, nearest = weights[weights > 0], self._designs[grid.nearest(point)].tuning
        fastest, times, smoothing = (
            tuple((weights @ [getattr(one, key) for one in around]).tolist())
            for key in ("fastest", "times", "smoothing")
        )
        feedback, tuned = nearest.feedback, [one.feedback for one in around if one.feedback]
        if (
            feedback
            and len(tuned) == len(around)
            and all(one.structure.bank is feedback.structure.bank for one in tuned)
        ):
            gains, lags = (
                np.tensordot(weights, [getattr(one.structure, key) for one in tuned], 1)
                for key in ("gains", "lags")
            )
            excess = max(one.excess for one in tuned)
            feedback = replace(feedback, structure=feedback.structure.tuned(gains, lags), excess=excess)
        return replace(nearest, fastest=fastest, times=times, smoothing=smoothing, feedback=feedback)

    def _design(self, grid: Grid, point: Point, coarser: Grid | None) -> None:
        problem, guide = self._local(point), Guide(self._allowance)
        if self._designs:
            near = self._designs[grid.nearest(point, list(self._designs))]
            guide = replace(guide, near=near.tuning, plant=near.problem.measured_plant)
        if coarser:
            guide = replace(guide, near=self._interpolated(coarser, point), plant=None)
        self._limits_at(point)  # Its error says where it arose.
        try:
            found = list(itertools.islice(self._candidates(point, guide), self.skipped + 1))
        except UnsupportedError as error:
            raise UnsupportedError(f"At {grid.words(point)}: {error}") from None
        if not found:
            raise UnsupportedError(
                f"At {grid.words(point)}, no decoupler was found that passes. Narrow the range."
            )
        made = found[-1]
        assert made.tuning
        forwards = []
        if problem.measured:
            forwards = cancellations(problem, made.tuning.inversion, made.tuning.decoupler, made.controller)
        self._designs[point] = LocalDesign(problem, made, made.tuning, forwards)

    def _thinned(self, schedule: ScheduledController) -> ScheduledController:
        """Without the points that halving only passed on its way to an abrupt change."""
        if len(schedule.grid.axes) > 1:  # A whole line of points would have to go at once.
            return schedule
        for point in [point for point in schedule.grid.points if point not in self._first_grid.points]:
            points = schedule.grid.points
            k = points.index(point)
            thinner = schedule.without(k)
            near = [point, *(at for at in self._tried(thinner.grid) if points[k - 1] < at < points[k + 1])]
            if all(ratio <= 1 for _, ratio in self._shortfalls(thinner, near)):
                schedule = thinner
        return schedule

    def _tried(self, grid: Grid) -> list[Point]:
        """A table's models are interpolated too, so the plant has a kink at each of them."""
        table = self.problem.table.grid.points if self.problem.table else ()
        return grid.divided(TRIED_PARTS[len(grid.axes)]).points + [
            at for at in table if grid.including(at) != grid
        ]

    def _shortfalls(self, schedule: ScheduledController, tried: list[Point]) -> Iterator[tuple[Point, float]]:
        """For each of those between the grid's points: the largest ratio of a figure to its goal."""
        grid = schedule.grid

        def figures(point: Point) -> Figures:
            return frozen_figures(
                self.problem.at(point), schedule.controller(point), schedule.feedforward(point)
            )

        for point in grid.points:
            if point not in self._figures:
                self._figures[point] = figures(point)
        for point in counted("Trying between the points", tried):
            around = [grid.points[k] for k in np.flatnonzero(grid.weights(point))]
            if len(around) > 1:
                own = Figures(*np.max([self._figures[other] for other in around], axis=0))
                goals = Figures(
                    ADDED_SENSITIVITY * own.interaction + ADDED_INTERACTION,
                    ADDED_SENSITIVITY * max(own.sensitivity, self.problem.options.max_sensitivity),
                    own.static_error + STATIC_ERROR,
                    ADDED_SENSITIVITY * own.remainder + ADDED_REMAINDER,
                )
                yield point, float(np.max(np.divide(figures(point), goals)))

    def _finer(self, grid: Grid, shortfalls: dict[Point, float]) -> Grid:
        """With the cells halved that fall short, the worst first.

        A point on the edge of a cell tells which parameter is to blame, so those come before the others.
        """
        failed = sorted(
            (point for point, ratio in shortfalls.items() if not ratio <= 1), key=shortfalls.__getitem__
        )
        on_edges = [point for point in failed if np.count_nonzero(grid.weights(point)) == 2]
        axes = [list(axis) for axis in grid.axes]
        for point in reversed(on_edges or failed):
            for axis, old, value, span in zip(axes, grid.axes, point, grid.spans, strict=True):
                if value in old or len(axis) >= MAX_POINTS[len(axes)]:
                    continue
                low, high = old[(k := int(np.searchsorted(old, value))) - 1], old[k]
                if high - low > 2 * FINEST_CELL * span and not any(low < other < high for other in axis):
                    axis.append(_round_between(low, high))
        return replace(grid, axes=tuple(tuple(sorted(axis)) for axis in axes))

    def _notes(self, grid: Grid) -> tuple[str, ...]:
        notes = []
        designs = [self._designs[point] for point in grid.points]
        for j, name in enumerate(self.problem.plant.outputs):
            times = [one.synthesis.time_constants[j] for one in designs]
            if f"{min(times):.3g}" != f"{max(times):.3g}":
                ends = (
                    f"{time:.3g} at {grid.words(grid.points[times.index(time)])}"
                    for time in (min(times), max(times))
                )
                notes.append(f"The time constant of {name!r} runs from {' to '.join(ends)}.")
        own = self._designs[grid.nearest(self.problem.point)]
        for point, one in zip(grid.points, designs, strict=True):
            if one.synthesis.max_interaction > own.synthesis.max_interaction:
                notes.append(f"At {grid.words(point)}: {one.synthesis.notes[0]}")
                break
        for k, cancellation in enumerate(own.cancellations):
            inexact = [
                point
                for point, one in zip(grid.points, designs, strict=True)
                if not one.cancellations[k].is_exact
            ]
            if inexact and cancellation.is_exact:
                point = max(inexact, key=lambda point: self._figures[point].remainder)
                notes.append(f"At {grid.words(point)}: {self._designs[point].cancellations[k].words}")
        return tuple(notes)


def _round_between(low: float, high: float) -> float:
    """The middle, to as few digits as keep it within a twentieth of the cell."""
    return round((low + high) / 2, 1 - math.floor(math.log10(high - low)))
