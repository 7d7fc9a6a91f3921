"""A plant and a controller, whoever designed it."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from unbraid.model.checks import real_number
from unbraid.model.errors import InputError
from unbraid.model.io.ideal_pid import as_controller, fitted_to_loop
from unbraid.model.lti import loop
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.sampling import sample
from unbraid.model.lti.stability import rates
from unbraid.model.lti.system import System
from unbraid.model.nonlinear import NonlinearPlant
from unbraid.model.problem import Problem
from unbraid.model.program import Program
from unbraid.model.schedule.controller import ScheduledController
from unbraid.model.schedule.grid import Point
from unbraid.model.section import program_of
from unbraid.sim.engine.runner import BusBlock

# Makes a controller for its inputs' and outputs' places on the bus. It starts at rest: at the levels [r; y;
# u], or without them at the model's operating point.
Plug = Callable[[list[int], list[int], Array | None], BusBlock]

SAME_TIME = 1e-9  # Times that differ by less than this share differ by round-off alone.
# The response time of a loop is estimated from its poles, with Padé approximants of this order. It only sets
# the first guess at the length of a run.
ESTIMATE_PADE_ORDER = 3
AT_ORIGIN = 1e-9  # A pole under this share of the fastest is an integrator, which has no time of its own.
# A mode that is hardly damped gets a response time of at most this many radians, so that runs end.
MAX_RINGING = 50


class Loop:
    """Your own controller around a plant, for `simulate` and `study`.

    Parameters
    ----------
    plant
        A Problem, a NonlinearPlant, or a plant as `unbraid.system` takes it.
    controller
        A continuous or discrete system, in any form that `unbraid.system` takes, with a row for each input of
        the plant. With a column for each output, it sees reference minus measurement. Otherwise its inputs
        are [references; measurements], and the sign of the feedback is inside it. The default is the
        Problem's controller. An ideal derivative gets a filter, whose time constant a warning gives.
    sample_time
        In the plant's unit of time. The default is that of the controller, of the plant, or of the Problem's
        target. A continuous controller is sampled by Tustin's rule, or as that target says. Without any
        sample time it stays continuous.

    Attributes
    ----------
    problem
        The plant as a Problem. Of a nonlinear plant it holds the linear model.
    controller
        The controller as a System from [references; measurements] to the plant's inputs, before sampling.
    sample_time
        In the plant's unit of time, or zero for a continuous loop.

    Raises
    ------
    InputError
        There is no controller, its size does not fit the plant, or the sample times disagree.

    Examples
    --------
    This PI controller cancels the plant's lag, so the error after a unit step is exp(-t).

    >>> import unbraid
    >>> loop = unbraid.Loop("1/(5*s + 1)", "5 + 1/s")
    >>> print(unbraid.simulate(loop)["r1"].iae.round(2))
    [1.]
    >>> unbraid.Loop("1/(5*s + 1)", "5 + 1/s", sample_time=0.1).sample_time
    0.1
    """

    def __init__(self, plant: Any, controller: Any = None, *, sample_time: float | None = None) -> None:
        self._nonlinear = plant if isinstance(plant, NonlinearPlant) else None
        plant = self._nonlinear.linearize() if self._nonlinear else plant
        self.problem = problem = plant.selected if isinstance(plant, Problem) else Problem(plant)
        if controller is None and problem.controller is None:
            raise InputError("A loop needs a controller. Give one, or add [controller] to the plant file.")
        given = as_controller(problem.controller if controller is None else controller, "K")
        (p, m), measured = problem.plant.shape, (problem.sensor or problem.plant).shape[0]
        sees_error = given.shape == (m, p) == (m, measured)
        if not sees_error and given.shape != (m, p + measured):
            raise InputError(
                f"The controller is {given.shape[0]}×{given.shape[1]}. "
                f"Give it a row for each of the {m} inputs, and a column for each of the {p} errors, "
                f"or {p + measured} for [references; measurements]."
            )
        asked = (
            problem.target.sample_time
            if sample_time is None
            else real_number(sample_time, "sample_time", above=0)
        )
        times = [time for time in (given.dt, problem.plant.dt, asked) if time]
        if times and max(times) > min(times) * (1 + SAME_TIME):
            raise InputError(
                f"The plant, the controller and sample_time have the sample times {times}. Give one."
            )
        self.sample_time = times[0] if times else 0.0
        if given.ideal:
            given = fitted_to_loop(given.ideal, problem.measured_plant, self.sample_time)
        self.controller = loop.on_error(given) if sees_error else given
        self._plug: Plug | None = None
        self._keeps_limits = False
        self._feedforward: System | None = None  # Of a design, before sampling.
        self._schedule: ScheduledController | None = None
        # Of a loop that is frozen at a point of its schedule: the whole one, and [r; y; u] at a start there.
        self._unfrozen: Loop | None = None
        self._start: Array | None = None
        self._frozen: dict[tuple[Point, NonlinearPlant | None], Loop] = {}

    @classmethod
    def from_program(
        cls,
        problem: Problem,
        controller: System,
        sample_time: float,
        program: Program,
        times: tuple[float, ...],
        feedforward: System | None = None,
        schedule: ScheduledController | None = None,
    ) -> "Loop":
        """Internal. A loop with the arithmetic of the generated code, and known response times."""
        made = cls(problem, controller, sample_time=sample_time)
        made.__dict__ |= {"program": program, "_response_times": times, "_keeps_limits": True}
        made._feedforward, made._schedule = feedforward, schedule
        return made

    def with_plug(self, plug: Plug) -> "Loop":
        """Internal. The same loop, with a rig's controller in the place of its own."""
        other = copy.copy(self)
        other._plug, other._frozen = plug, {}
        return other

    def _at(self, point: Point, nonlinear: NonlinearPlant | None = None) -> "Loop":
        """At rest at a point of the schedule; with a nonlinear plant, at that plant's own equilibrium."""
        if (point, nonlinear) in self._frozen:
            return self._frozen[point, nonlinear]
        other, problem = copy.copy(self), self.problem.at(point)
        if nonlinear and problem.u0 is not None:
            problem = replace(
                problem, u0=nonlinear.u0[: len(nonlinear.inputs)].tolist(), y0=nonlinear.y0.tolist()
            )
        other.problem, other._unfrozen, other._frozen = problem, self, {}
        for name in (
            "sampled_controller",
            "_scales",
            *(() if self._keeps_limits else ("program", "_response_times")),
        ):
            other.__dict__.pop(name, None)
        if self._schedule:
            other.controller, other._feedforward = (
                self._schedule.controller(point),
                self._schedule.feedforward(point),
            )
            other.program = self.program.at_rest(point, problem.operating_point, problem.measured_levels)
            other._start = np.concatenate(problem.operating_point)
        return self._frozen.setdefault((point, nonlinear), other)

    @cached_property
    def program(self) -> Program:
        """Internal. The arithmetic of one sample of the controller."""
        return self._sampled_at(self.sample_time)

    @cached_property
    def sampled_controller(self) -> System:
        """Internal. The linear system that `program` computes."""
        return self.program.linear(self.sample_time)

    def _sampled_at(self, sample_time: float) -> Program:
        controller, (y, z, u) = self.controller, self.problem.operating_point
        method = "zoh" if self.problem.target.discretization == "zoh" else "tustin"
        sampled = (
            controller
            if controller.dt
            else sample(controller, sample_time, method=method, prewarp=self.problem.target.prewarp)
        )
        return program_of(sampled, np.r_[y, z], u)

    @cached_property
    def _response_times(self) -> tuple[float, ...]:
        """That of the slowest mode, for every channel."""
        plant, p = self.problem.measured_plant, self.problem.plant.shape[0]
        controller = self.sampled_controller if plant.dt else self.controller
        plant = plant.pade(ESTIMATE_PADE_ORDER)
        if controller.dt and not plant.dt:
            plant = sample(plant, controller.dt)
        poles = rates(
            loop.closed(plant, loop.feedback_part(controller.pade(ESTIMATE_PADE_ORDER), p)).poles(), plant.dt
        )
        poles = poles[np.abs(poles) > AT_ORIGIN * np.abs(poles).max(initial=0)]
        speeds = np.maximum(np.abs(poles.real), np.abs(poles) / MAX_RINGING)
        slowest = 1 / float(speeds.min()) if len(speeds) else max(self.sample_time, 1.0)
        return (slowest,) * int(p)

    @cached_property
    def _scales(self) -> Array:
        return loop.output_scales(self.problem.plant, float(np.mean(self._response_times)))

    def __repr__(self) -> str:
        time = f"sampled every {self.sample_time:g}" if self.sample_time else "continuous"
        return f"<Loop around {self.problem.name}: a controller of {self.controller.order} states, {time}>"
