"""How good a controller is at one point of a schedule: a quick measure, by which the points are chosen."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.model.lti import loop
from unbraid.model.lti.matrices import TINY
from unbraid.model.lti.stability import is_stable
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem

GRID_DENSITY = 20  # Frequencies per decade.
TOWARD_REST = 300  # The static error is read this far under the grid.


class Figures(NamedTuple):
    """Of a loop with the parameters standing still."""

    interaction: float = math.inf
    sensitivity: float = math.inf
    static_error: float = math.inf
    remainder: float = math.inf  # What is left of a disturbance, as a share of what feedback alone leaves.


def frozen_figures(problem: Problem, controller: System, forward: System | None) -> Figures:
    """They are all infinite if the loop is unstable."""
    plant, (p, m) = problem.plant, problem.plant.shape
    feedback = loop.feedback_part(controller, p)
    if not is_stable(loop.closed(problem.measured_plant, feedback)):
        return Figures()
    grid = loop.frequencies(plant, controller, per_decade=GRID_DENSITY)
    grid = np.r_[grid[0] / TOWARD_REST, grid]
    G, measured, K = (one.frequency_response(grid) for one in (plant, problem.measured_plant, controller))
    S = np.linalg.inv(np.eye(measured.shape[1]) - measured @ K[:, :, p:])
    # At the outputs, where the integrators cancel without round-off whatever the number of inputs.
    T = (
        S @ G @ K[:, :, :p]
        if not problem.sensor
        else G @ (np.eye(m) + K[:, :, p:] @ S @ measured) @ K[:, :, :p]
    )
    channels = np.abs(np.diagonal(T, axis1=1, axis2=2))
    bandwidth = grid[np.maximum(np.argmax(np.abs(1 - np.diagonal(T, axis1=1, axis2=2)) > 0.5, axis=0), 1)]
    scales = loop.output_scales(plant, float(np.mean(1 / bandwidth)))
    forbidden, remainder = np.abs(T).max(axis=0) * ~problem.allowed_entries, 0.0
    if forward and problem.disturbance:
        Gd = problem.disturbance.frequency_response(grid)[:, :, problem.measured_columns]
        left = G @ forward.frequency_response(grid)[:, :m] + Gd
        sizes = [np.abs(S @ part if not problem.sensor else part) / scales[:, None] for part in (left, Gd)]
        remainder = float((sizes[0].max(axis=(0, 1)) / sizes[1].max(axis=(0, 1)).clip(min=TINY)).max())
    return Figures(
        loop.largest_coupling(forbidden, scales) / float(channels.max(axis=0).min()),
        loop.peak(S),
        loop.largest_coupling(np.abs(T[0].real - np.eye(p)), scales),
        remainder,
    )
