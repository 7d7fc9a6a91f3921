"""From the designs at the points of a grid to one controller that can be interpolated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from unbraid.model.errors import UnsupportedError
from unbraid.model.lti import loop
from unbraid.model.lti.diagram import stacked
from unbraid.model.lti.matrices import Array, rest_point
from unbraid.model.lti.reduction import modal, split
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.schedule.alignment import filters_in_line
from unbraid.model.schedule.controller import ScheduledController
from unbraid.model.schedule.grid import Grid, Point
from unbraid.synth.feedback.closing import with_feedback, with_internal_model
from unbraid.synth.feedforward import Cancellation, as_measured_by, side_by_side
from unbraid.synth.synthesis import Synthesis, Tuning

# A mode under this share of the feedback's fastest is an integrator but for round-off.
INTEGRATOR_BELOW = 1e-7


class LocalDesign(NamedTuple):
    problem: Problem
    synthesis: Synthesis
    tuning: Tuning
    cancellations: list[Cancellation]


def assembled(grid: Grid, designs: Sequence[LocalDesign], start: Point) -> ScheduledController:
    """Each block is brought into line by itself, and then the blocks are wired as in any design."""
    m = designs[0].problem.plant.shape[1]

    def in_line(models: list[System]) -> list[System]:
        measured = [as_measured_by(one.problem, model) for one, model in zip(designs, models, strict=True)]
        rows = slice(m, None)
        # What is expected of the measurements must be right at rest between the points too, or an offset
        # stays.
        if not any(len(model.delays) for model in measured):
            joint = filters_in_line(grid, measured, start, exactly=True)
            if joint[0].order == measured[0].order:
                return joint
        # That can always be had for a single input.
        columns = [
            filters_in_line(grid, [_least(model[rows, j]) for model in measured], start, exactly=True)
            for j in range(measured[0].shape[1])
        ]
        inputs = filters_in_line(grid, [model[:m, :] for model in measured], start)
        return [stacked(own, side_by_side(parts)) for own, *parts in zip(inputs, *columns, strict=True)]

    decouplers = in_line([one.tuning.decoupler for one in designs])
    feedbacks = [one.tuning.feedback.structure.system() for one in designs if one.tuning.feedback]
    if not feedbacks:
        controllers = list(map(with_internal_model, decouplers))
    elif len(feedbacks) == len(designs):
        controllers = list(map(with_feedback, decouplers, _feedbacks_in_line(grid, feedbacks, start)))
    else:
        point = next(
            point for point, one in zip(grid.points, designs, strict=True) if not one.tuning.feedback
        )
        raise UnsupportedError(
            f"At {grid.words(point)}, no feedback was found like that of the other points. Narrow the range."
        )
    by_disturbance = zip(*(one.cancellations for one in designs), strict=True)
    columns = [in_line([one.model for one in alike]) for alike in by_disturbance]
    forwards = [side_by_side(parts) for parts in zip(*columns, strict=True)]
    rest = rest_point(decouplers[0].dt)
    gains = [np.array([one(rest).real[:m] for one in blocks]) for blocks in (decouplers, forwards) if blocks]
    return ScheduledController(grid, tuple(controllers), tuple(forwards), np.concatenate(gains, axis=2))


def _least(column: System) -> System:
    """Without the states that only round-off ties to it."""
    least = column.minimal()
    return modal(least) if least.order < column.order else column


def _feedbacks_in_line(grid: Grid, feedbacks: list[System], start: Point) -> list[System]:
    """The integrators hold the inputs themselves. At rest all else is zero, so a new gain makes no bump."""
    integrals, rests = zip(*map(_parted, feedbacks), strict=True)
    (m, measured), dt = feedbacks[0].shape, feedbacks[0].dt
    count = min(m, measured)
    # With spare inputs, the integrators hold as many mixtures of them as there are measurements.
    own = integrals[grid.points.index(grid.nearest(start))]
    mixtures = np.eye(m) if count == m else la.pinv(own)
    made = []
    for gain, rest in zip(integrals, filters_in_line(grid, rests, start), strict=True):
        B = mixtures @ gain
        C = np.eye(m) if count == m else gain @ la.pinv(B)
        made.append(rest + System(rest_point(dt) * np.eye(count), B, C, dt=dt))
    return made


def _parted(feedback: System) -> tuple[Array, System]:
    """The integral gain, and the rest."""
    rest, near = rest_point(feedback.dt), INTEGRATOR_BELOW * loop.speeds(feedback).max() * (feedback.dt or 1)
    integrators, others = split(feedback, lambda pole: abs(pole - rest) < near)
    return integrators.C @ integrators.B, modal(others)
