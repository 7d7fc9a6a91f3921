"""A loop in a scenario: its true plant, its limits, and its stability."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from unbraid.model.checks import input_limits
from unbraid.model.errors import InputError, UnsupportedError
from unbraid.model.io.convert import convert
from unbraid.model.lti import loop as loops
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.sampling import as_measured
from unbraid.model.lti.stability import is_stable, rates
from unbraid.model.lti.system import System
from unbraid.model.nonlinear import NonlinearPlant
from unbraid.model.problem import Problem
from unbraid.model.problem.scenarios import scenario_events, sensor_errors
from unbraid.model.scenario import Scenario
from unbraid.model.schedule.grid import Point
from unbraid.model.signals import Signal
from unbraid.sim.loops import SAME_TIME, Loop
from unbraid.sim.scenarios.course import Course
from unbraid.sim.scenarios.factors import changes_plant_alone, true_parameters, with_factors
from unbraid.sim.scenarios.operator import Operator

Levels = tuple[float, ...]
Signals = tuple[Sequence[Signal], Sequence[Signal]]  # The references, and the disturbances.

# Round-off moves an integrator's pole a little. A pole grows only beyond this share of the slowest rate.
LEAST_GROWTH = 1e-6
# A step divides the sample time if it does so to this share, so that a third may be typed with seven digits.
DIVIDES = 1e-6
# A measured step has settled as one would whose peak is this share of its effect on the uncontrolled plant.
CANCELLED_SHARE = 0.1


def has_growing_pole(system: System) -> bool:
    """Whether a mode grows exponentially. An integrator does not."""
    poles = rates(system.resolvent.poles, system.dt)
    return bool((poles.real > LEAST_GROWTH * loops.speeds(system).min()).any())


class LeadIn(NamedTuple):
    """For `time` before t = 0, and from then on, the references stand `levels` above the operating point."""

    levels: Levels
    time: float


@dataclass(frozen=True, eq=False)
class Setup:
    """A loop in a scenario. With `pade`, the plant's delays are Padé approximants of that order."""

    loop: Loop
    scenario: Scenario
    used: list[int]  # The disturbances that some case moves.
    pade: int | None = None
    course: Course | None = None  # Of a schedule. The loop is then the one at its start.

    @classmethod
    def of(cls, loop: Loop, scenario: Scenario, used: list[int], pade: int | None = None) -> "Setup":
        """The loop may have a schedule, or be frozen at any point of one."""
        whole = cls(loop._unfrozen or loop, scenario, used, pade)
        if not whole.loop.problem.schedule:
            return whole
        course = Course.of(whole.loop.problem, scenario, whole.nonlinear)
        return replace(whole, loop=whole.loop._at(course.start, whole.nonlinear), course=course)

    @property
    def whole_loop(self) -> Loop:
        """With its schedule, if it has one."""
        return self.loop._unfrozen or self.loop

    @property
    def plant_moves(self) -> bool:
        """Whether the true plant is the model, with parameters that change during the run."""
        return bool(self.course and self.course.moves and self.scenario.plant is None and not self.nonlinear)

    @cached_property
    def nonlinear(self) -> NonlinearPlant | None:
        given = self.loop._nonlinear if self.scenario.plant is None else self.scenario.plant
        return given if isinstance(given, NonlinearPlant) else None

    @cached_property
    def true_model(self) -> Problem:
        """What the scenario's plant or parameters make of the model, before the other factors."""
        model, given = self.loop.problem, self.scenario.plant
        if values := true_parameters(model, self.scenario):
            whole = self.whole_loop.problem
            return whole.with_parameters(
                {name: model.parameter_value(name) for name in whole.schedule} | values
            )
        if given is None:
            return model
        if self.nonlinear:
            return self.nonlinear.linearize()
        if not isinstance(given, Problem):
            given = Problem(convert(given, "The true plant", model.plant.dt))
        return model.like_selected(given)

    @cached_property
    def truth(self) -> Problem:
        """The true plant, or its linear model. It keeps the model's names, and what it does not replace."""
        model, factors = self.loop.problem, self.scenario.factors
        if self.nonlinear and (factors or self.pade):
            raise InputError("A nonlinear plant takes no factors and no Padé model. Use its .linearize().")
        if (true := self.true_model) is model and not factors:
            return model
        load = true.disturbance or (None if self.nonlinear else model.disturbance)
        sensor = true.sensor or model.sensor
        fits = (
            true.plant.shape == model.plant.shape
            and true.plant.dt == model.plant.dt
            and (sensor and sensor.shape) == (model.sensor and model.sensor.shape)
        )
        loads_fit = (load or true.plant).shape == (model.disturbance or model.plant).shape
        if not fits or (self.used and not loads_fit):
            raise InputError("The true plant must have the model's dt, and as many signals of each kind.")
        plant = true.plant.named(model.plant.inputs, model.plant.outputs)
        if changes_plant_alone(factors):
            self.check_variable(load)
            plant = with_factors(plant, factors)
        return Problem(plant, sensor=sensor, disturbance=load, u0=model.u0, y0=model.y0)

    @cached_property
    def operator(self) -> Operator:
        problem = self.loop.problem
        events = scenario_events(self.scenario, problem.plant)
        return Operator.of(
            events, problem.operating_point[2], self.loop.program if events and self.sample_time else None
        )

    @cached_property
    def limits(self) -> Array:
        """The scenario's. The target's stand in where the controller does not keep them itself."""
        m, problem = self.loop.problem.plant.shape[1], self.loop.problem
        limits = input_limits(self.scenario, m)
        if not (self.sample_time and self.loop._keeps_limits):
            limits = np.where(np.isfinite(limits), limits, problem.input_limits)
        if ((limits[0] > problem.operating_point[2]) | (limits[1] < problem.operating_point[2])).any():
            raise InputError(
                f"The limits must include the operating point, u0 = {problem.operating_point[2].tolist()}."
            )
        return limits

    @cached_property
    def sample_time(self) -> float:
        if self.scenario.continuous and (self.loop.controller.dt or self.loop.problem.plant.dt):
            raise InputError(
                "This controller is discrete, and cannot run as a continuous one. Leave that out."
            )
        if self.scenario.continuous and self.loop._schedule and self.course and self.course.moves:
            raise InputError(
                "Only the sampled controller can follow a parameter that moves. Leave out continuous."
            )
        return 0.0 if self.scenario.continuous else self.loop.sample_time

    @property
    def is_exact(self) -> bool:
        """Whether a continuous controller is simulated as such, and not sampled at each step."""
        return not (
            self.sample_time
            or self.nonlinear
            or self.plant_moves
            or self.operator.events
            or self.sensor_errors[1].any()
        )

    @property
    def is_noisy(self) -> bool:
        """Whether the measurements have noise or steps."""
        return any(errors.any() for errors in self.sensor_errors)

    @cached_property
    def process(self) -> System:
        """From [u; the used disturbances] to [y; z]."""
        return self.as_driven(self.truth.generalized_plant)

    def check_variable(self, load: System | None) -> None:
        """Feedback holds an unstable mode of Gd only while the plant has the very same one."""
        if self.used and load and has_growing_pole(load):
            raise InputError(
                "Gd is unstable, and would no longer share its poles with a plant that varies. "
                "Vary a parameter that both use, or leave the disturbances out."
            )

    def process_at(self, point: Point) -> System:
        """As `process`, at a point of the schedule."""
        return replace(self, loop=self.whole_loop._at(point)).process

    def as_driven(self, system: System) -> System:
        """A system from [u; d] with the used disturbances only, and with this run's treatment of delays."""
        inputs, delay = self.loop.problem.plant.shape[1], self.scenario.computation_delay
        return _process(system, inputs, tuple(self.used), self.pade, delay)

    @cached_property
    def stable(self) -> bool | None:
        return self.is_stable()

    def is_stable(self, pade: int | None = None) -> bool | None:
        """Of the linear loop, with no limits. None if that cannot be decided."""
        try:
            return is_stable(self.closed(pade))
        except UnsupportedError:
            return None

    def closed(self, pade: int | None = None) -> System:
        plant = _process(
            self.truth.measured_plant, self.truth.plant.shape[1], (), pade, self.scenario.computation_delay
        )
        return loops.closed(
            as_measured(plant, self.sample_time) if self.sample_time else plant, self.feedback
        )

    @cached_property
    def feedback(self) -> System:
        controller = self.loop.sampled_controller if self.sample_time else self.loop.controller
        return loops.feedback_part(controller, self.truth.plant.shape[0])

    def substeps(self, step: float) -> int:
        count = round(self.sample_time / step) if self.sample_time else 1
        if self.sample_time and not math.isclose(count * step, self.sample_time, rel_tol=DIVIDES):
            raise InputError(
                f"The step of {step:g} must divide the sample time of {self.sample_time:g}. Change it."
            )
        if count > 1 and self.truth.plant.dt:
            raise InputError("A discrete plant has nothing between its samples. Leave out the step.")
        return count

    def least_move(self, signals: Signals, gains: Array | None = None) -> float | Array:
        """What a feedforward leaves of a step may be round-off, which is no measure for its settling.

        A batch gives the `gains` of Gd by run, at the frequency of the slowest response.
        """
        if not (self.told and (load := self.truth.disturbance)):
            return 0.0
        sizes = [
            max((abs(term.get("step", 0)) for term in signals[1][k]), default=0) for k in self.told.values()
        ]
        if gains is None:
            gains = np.abs(load.frequency_response(1 / max(self.loop._response_times)))
        effects = gains[..., list(self.told.values())] @ sizes
        least = effects.min(axis=-1, where=effects > 0, initial=np.inf)
        return CANCELLED_SHARE * np.where(effects.any(axis=-1), least, 0.0)

    @cached_property
    def told(self) -> dict[int, int]:
        """The numbers of the used disturbances that are measured, by their numbers among those."""
        columns = self.loop.problem.measured_columns if self.loop._feedforward else []
        return {k: column for k, column in enumerate(columns) if column in self.used}

    @cached_property
    def sensor_errors(self) -> tuple[Array, Array]:
        """The noise and the resolution of each measurement."""
        return sensor_errors(self.scenario, self.loop.problem.measured_plant.shape[0])

    @cached_property
    def exact_controller(self) -> System:
        """The continuous controller from [r; z], and from the used disturbances if it is told any."""
        controller, p = self.loop.controller, self.loop.problem.plant.shape[0]
        if self.told and (forward := self.loop._feedforward):
            picks = np.equal.outer(self.loop.problem.measured_columns, self.used) * 1.0
            controller = loops.with_feedforward(
                controller, forward.mapped(np.eye(forward.shape[0]), picks), p
            )
        return controller


# Systems are immutable, so a second run on the same plant need not sample it again.
@lru_cache(maxsize=16)
def _process(whole: System, inputs: int, used: tuple[int, ...], pade: int | None, late: float) -> System:
    dt = whole.dt
    if dt and not math.isclose(round(late / dt) * dt, late, rel_tol=SAME_TIME):
        raise InputError("With a discrete plant, computation_delay must be whole samples. Round it.")
    columns = [*range(inputs), *(inputs + k for k in used)]
    system = whole.mapped(np.eye(whole.shape[0]), np.eye(whole.shape[1])[:, columns])
    system = system.pade(pade) if pade else system
    return system * System.delay([late] * inputs + [0] * len(used), dt=dt) if late else system
