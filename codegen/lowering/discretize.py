"""From the designed controller to a discrete one."""

from dataclasses import replace

import numpy as np

from unbraid.model.lti.sampling import sample
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.schedule.controller import ScheduledController

METHODS = ("tustin", "tustin-ahead", "zoh", "exact")


def discretize(problem: Problem, controller: System, sample_time: float, method: str) -> System:
    """With "tustin-ahead", the measurements are extrapolated by the half sample that the hold loses."""
    if controller.dt:
        return controller
    prewarp = problem.target.prewarp
    if method != "tustin-ahead":
        return sample(controller, sample_time, method=method, prewarp=prewarp)
    # Each measurement z becomes 1.5 z[k] - 0.5 z[k - 1]. The references pass as they are.
    measured = np.eye(controller.shape[1])[problem.plant.shape[0] :]
    present = np.eye(controller.shape[1]) + measured.T @ measured / 2
    previous = measured.T / 2 * System.delay([sample_time] * len(measured), dt=sample_time) * measured
    return sample(controller, sample_time, method="tustin", prewarp=prewarp) * (present - previous)


def discretize_feedforward(forward: System, sample_time: float, method: str) -> System:
    """Tustin's rule answers a step half a sample early, which makes up for the hold."""
    if forward.dt:
        return forward
    return sample(forward, sample_time, method="zoh" if method == "zoh" else "tustin")


def discretize_schedule(
    problem: Problem, schedule: ScheduledController, sample_time: float, method: str
) -> ScheduledController:
    """Point by point. The states keep their values at rest, and so stay in line."""
    return replace(
        schedule,
        controllers=tuple(discretize(problem, one, sample_time, method) for one in schedule.controllers),
        feedforwards=tuple(discretize_feedforward(one, sample_time, method) for one in schedule.feedforwards),
    )
