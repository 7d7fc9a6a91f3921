"""A plant whose parameters move while it runs, as a program."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.model.lti.sampling import as_measured, held_with_lines
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.program import Builder, Program
from unbraid.model.schedule.alignment import have_one_form, plants_in_line
from unbraid.model.schedule.grid import Grid, Point
from unbraid.model.schedule.position import Position
from unbraid.model.section import Section
from unbraid.model.uncertainty.singularity import gains_at_rest

# The models along each parameter, by the number of those that move. Between 33, a delay that is inversely
# proportional to a flow of three to one is interpolated to 0.1%.
POINTS = {1: 33, 2: 11}
# Each model is made this share of the range off its point. Poles or delays that coincide at a round value
# would else be merged there, and the model would change its form.
ASIDE = 1e-7 * np.sqrt(2)
# A parameter that stays still needs a second value for its axis, which lies this share of its range away.
STANDING_SPAN = 1e-3


def moving_plant(
    problem: Problem,
    process_at: Callable[[Point], System],
    ranges: Mapping[str, Sequence[float]],
    start: Point,
    step: float,
    levels: tuple[Array, Array],
) -> Program:
    """As `program_of` with `ahead`, and with the setting p. The parameters that are not in `ranges` stay.

    `process_at` gives a system from [u; disturbances], and `levels` are its inputs and outputs at `start`.
    States that the user has given keep their meaning. Those of a transfer matrix are parts of its outputs.
    """
    grid, before, after = moving_grid(problem, ranges, start), *levels
    systems = models_along(problem, process_at, grid, start)
    builder = Builder()
    moves = builder.shifted("moved", builder.inputs("u", len(before)), -before)
    position = Position(builder, grid, start)
    section = Section(
        builder, [as_measured(held_with_lines(one, step), step) for one in systems], position=position
    )
    section.give(with_loads(moves, position, problem, start))
    section.advance()
    return builder.program(builder.shifted("y", section.outputs(), after))


def models_along(
    problem: Problem, process_at: Callable[[Point], System], grid: Grid, start: Point
) -> list[System]:
    """One for each point of the grid, all in line."""
    systems = [process_at(tuple(point)) for point in points_aside(grid).tolist()]
    is_typed = problem.plant.exact or (problem.sensor and problem.sensor.order) or _has_own_states(problem)
    if is_typed or not have_one_form(systems):
        return plants_in_line(grid, [system.pruned() for system in systems], start)
    return systems


def points_aside(grid: Grid) -> Array:
    """Where the models are made, with a row for each point."""
    return np.asarray(
        grid.points + np.where(np.equal(grid.points, grid.points[-1]), -ASIDE, ASIDE) * grid.spans
    )


def with_loads(moves: list[int], position: Position, problem: Problem, start: Point) -> list[int]:
    """The moves of the inputs from their levels at `start`, as the model of a table feels them."""
    moves = list(moves)
    if problem.table:
        loads = np.array([_load(problem.at(start), problem.at(point)) for point in position.grid.points])
        for k, column in enumerate(loads.T):
            moves[k] = position.builder.sum("loaded", [moves[k], position.number("load", column)], [1, 1])
    return moves


def moving_grid(problem: Problem, ranges: Mapping[str, Sequence[float]], start: Point) -> Grid:
    axes = []
    for (name, (low, high)), value in zip(problem.schedule.items(), start, strict=True):
        if name in ranges:
            axes.append(tuple(np.linspace(ranges[name][0], ranges[name][1], POINTS[len(ranges)]).tolist()))
        else:
            span = STANDING_SPAN * (high - low)
            axes.append((value, value + span) if value < high else (value - span, value))
    return Grid(tuple(problem.schedule), tuple(axes)).including(start)


def _has_own_states(problem: Problem) -> bool:
    return bool(problem.disturbance and problem.disturbance.exact and problem.disturbance.order)


def _load(start: Problem, there: Problem) -> Array:
    """What to add to the inputs, so that deviations from the one operating point pass through the other."""
    y, _, u = (np.subtract(*pair) for pair in zip(there.operating_point, start.operating_point, strict=True))
    if there.disturbance and there.d0:
        y = y - gains_at_rest(there.disturbance) @ np.subtract(there.d0, start.d0 or 0)
    return np.asarray(np.linalg.lstsq(gains_at_rest(there.plant), y)[0] - u)
