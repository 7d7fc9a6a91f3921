"""A loop in a scenario: its true plant, its stability, and the circuit that simulates it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from unbraid.model.checks import input_limits
from unbraid.model.errors import InputError, UnsupportedError
from unbraid.model.io.convert import convert
from unbraid.model.lti import loop as loops
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.sampling import as_measured, sample
from unbraid.model.lti.stability import is_stable, rates
from unbraid.model.lti.system import System
from unbraid.model.nonlinear import NonlinearPlant
from unbraid.model.problem import Problem
from unbraid.model.problem.scenarios import scenario_events, sensor_errors
from unbraid.model.program import Program
from unbraid.model.scenario import EVENTS, Scenario
from unbraid.model.schedule.grid import Point
from unbraid.model.schedule.moving_plant import moving_plant
from unbraid.model.section import program_of
from unbraid.model.signals import Signal, add_values
from unbraid.sim.engine import continuous, devices
from unbraid.sim.engine.jit import compiled
from unbraid.sim.engine.runner import Bus, Circuit, python_block
from unbraid.sim.engine.stack import Stack
from unbraid.sim.loops import SAME_TIME, Loop
from unbraid.sim.scenarios.course import Course
from unbraid.sim.scenarios.factors import changes_plant_alone, true_parameters, with_factors
from unbraid.sim.scenarios.operator import Operator, hands
from unbraid.sim.scenarios.table import SignalTable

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
        problem, scenario = self.loop.problem, self.scenario
        events = (
            scenario_events(scenario, problem.plant) if any(getattr(scenario, key) for key in EVENTS) else {}
        )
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
            or self._sensor_errors[1].any()
        )

    @property
    def is_noisy(self) -> bool:
        """Whether the measurements have noise or steps."""
        return any(errors.any() for errors in self._sensor_errors)

    @cached_property
    def process(self) -> System:
        """From [u; the used disturbances] to [y; z]."""
        return self.process_of(self.truth)

    def check_variable(self, load: System | None) -> None:
        """Feedback holds an unstable mode of Gd only while the plant has the very same one."""
        if self.used and load and has_growing_pole(load):
            raise InputError(
                "Gd is unstable, and would no longer share its poles with a plant that varies. "
                "Vary a parameter that both use, or leave the disturbances out."
            )

    def process_of(self, truth: Problem, *, late: bool = True) -> System:
        """As `process`, for another plant. With `late`, the computation delay is part of it."""
        return self.as_driven(truth.generalized_plant, late=late)

    def as_driven(self, system: System, *, late: bool = True) -> System:
        """A system from [u; d] with the used disturbances only, and with this run's treatment of delays."""
        delay = self.scenario.computation_delay if late else 0.0
        return _process(system, self.loop.problem.plant.shape[1], tuple(self.used), self.pade, delay)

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

    def circuit(
        self,
        signals: Signals,
        step: float,
        plants: Program | None = None,
        runs: int = 1,
        lead_in: LeadIn | None = None,
    ) -> Circuit:
        """`plants` is a batch that takes the place of the true plant, or if `is_exact` of the loop."""
        if lead_in:
            early = -(lead_in.time + self.sample_time + step)  # The lead-in is rounded up to whole samples.
            before: list[Signal] = [({"step": level, "at": early},) for level in lead_in.levels]
            signals = [a + b for a, b in zip(before, signals[0], strict=True)], signals[1]
        circuit = self._wired(signals, step, plants, runs)
        samples = math.ceil(lead_in.time / (step * circuit.substeps)) if lead_in else 0
        if self._told and self.sample_time and self.loop.program.is_started:
            samples = max(samples, 1)  # Else a step at t = 0 would pass for the disturbance at rest.
        return replace(
            circuit,
            lead_in=samples * circuit.substeps,
            scales=lambda: self.loop._scales,
            least_move=self.least_move(signals),
        )

    def least_move(self, signals: Signals, gains: Array | None = None) -> float | Array:
        """What a feedforward leaves of a step may be round-off, which is no measure for its settling.

        A batch gives the `gains` of Gd by run, at the frequency of the slowest response.
        """
        if not (self._told and (load := self.truth.disturbance)):
            return 0.0
        sizes = [
            max((abs(term.get("step", 0)) for term in signals[1][k]), default=0) for k in self._told.values()
        ]
        if gains is None:
            gains = np.abs(load.frequency_response(1 / max(self.loop._response_times)))
        effects = gains[..., list(self._told.values())] @ sizes
        least = effects.min(axis=-1, where=effects > 0, initial=np.inf)
        return CANCELLED_SHARE * np.where(effects.any(axis=-1), least, 0.0)

    def _wired(self, signals: Signals, step: float, plants: Program | None, runs: int) -> Circuit:
        y0, z0, u0 = self.loop.problem.operating_point
        noise, resolutions = self._sensor_errors
        bus = Bus()
        substeps, noisy = self.substeps(step), bool(noise.any())
        r, d, n = (bus.places(at) for at in (y0, np.zeros(len(self.used)), np.zeros(len(z0) if noisy else 0)))
        if self.is_exact:
            given = r + d + n + bus.places(np.zeros(2 * len(r + d + n)))
            y, u = bus.places(y0), bus.places(u0)
            table = self._table(signals, step, 1, [(side, side, 0) for side in continuous.SIDES])
            return Circuit(
                blocks=[compiled(plants or self._program(step), given, y + u, runs)],
                bus=bus,
                y=y,
                u=u,
                watched=bus.places(np.array(self.course.start if self.course else [])),
                table=table,
                step=step,
                runs=runs,
            )
        # More given signals: what the controller is told at each sample, and the plant's parameters.
        course = self.course or Course((), {}, {})
        told = bus.places(self.loop.problem.measured_levels[list(self._told)])
        measured, true = (bus.places(np.array(course.start)[list(course.signals)]) for _ in range(2))
        done = {key: bus.places(np.zeros(count)) for key, count in self.operator.vectors.items()}
        y, z, u = bus.places(y0), bus.places(z0), bus.places(u0)
        sensed, limited = noisy or resolutions.any(), np.isfinite(self.limits).any() or "stuck" in done
        read = bus.places(z0) if sensed else z
        asked = bus.places(u0) if limited else u
        p, p_true = bus.places(np.array(course.start)), bus.places(np.array(course.start))
        for k, seen, acting in zip(course.signals, measured, true, strict=True):
            p[k], p_true[k] = seen, acting
        for k, output in course.outputs.items():
            p[k], p_true[k] = (y if self.truth.sensor else read)[output], y[output]
        if self.nonlinear:
            blocks = [python_block(self._nonlinear_step(step, u + d, y), len(bus.start))]
            sensor = self.truth.sensor or System.gain(np.eye(len(y)), dt=step)
            sensor = sensor if sensor.dt else sample(sensor, step, method="tustin")
            blocks.append(compiled(program_of(sensor, y0, z0), y, z))
        else:
            blocks = [compiled(plants or self._program(step), u + d + p_true, y + z, runs)]
        sampled = [compiled(devices.sensors(resolutions, noisy), z + n, read, runs)] if sensed else []
        program = self.loop.program if self.sample_time else self.loop._sampled_at(step)
        if self._told and not self.sample_time:
            raise InputError(
                "With continuous, the feedforward runs on a linear plant with exact sensors only."
            )
        if "manual" in done:
            given, done["value"] = done["valued"] + done["value"] + asked, bus.places(u0)
            sampled.append(compiled(hands(len(u)), given, done["value"], runs))
        # The actuators come after the controller, so u is still what they got in the last step.
        vectors = done | {"p": p, "tracked": bus.places(np.ones(1)), "actual": u}
        moving = {key: dict(enumerate(places)) for key, places in vectors.items()}
        given = r + read + _settings(program, bus, moving | {"d": dict(zip(self._told, told, strict=True))})
        if self.loop._plug:
            sampled.append(self.loop._plug(given, asked, self.loop._start))
        else:
            sampled.append(compiled(program, given, asked, runs))
        blocks += [replace(block, every_step=False) for block in sampled]
        if limited:
            actuators = devices.actuators(tuple(zip(*self.limits, u0, strict=True)), step, "stuck" in done)
            blocks.append(compiled(actuators, asked + done.get("stuck", []), u, runs))
        # The plant comes first, and catches up on the step that has just passed.
        table = self._table(
            signals, step, substeps, [("after", "after" if self.truth.plant.dt else "mean", 1)]
        )
        if told or course.signals or done:
            table = partial(self._with_settings, table, [signals[1][k] for k in self._told.values()], step)
        return Circuit(
            blocks=blocks, bus=bus, y=y, u=u, watched=p, table=table, step=step, substeps=substeps, runs=runs
        )

    @cached_property
    def _told(self) -> dict[int, int]:
        """The numbers of the used disturbances that are measured, by their numbers among those."""
        columns = self.loop.problem.measured_columns if self.loop._feedforward else []
        return {k: column for k, column in enumerate(columns) if column in self.used}

    def _with_settings(
        self, table: Callable[[int, int], Array], told: list[Signal], step: float, first: int, steps: int
    ) -> Array:
        rows = np.outer(self.loop.problem.measured_levels[list(self._told)], np.ones(steps))
        for row, terms in zip(rows, told, strict=True):
            add_values(row, terms, first, step)
        course = self.course or Course((), {}, {})
        side = "after" if self.truth.plant.dt else "mean"
        signals = table(first, steps)
        return np.vstack(
            [
                np.broadcast_to(signals, (len(signals), steps)),
                rows,
                course.rows(first, steps, step, "after"),
                course.rows(first - 1, steps, step, side),
                self.operator.rows(first, steps, step),
            ]
        )

    @cached_property
    def _sensor_errors(self) -> tuple[Array, Array]:
        return sensor_errors(self.scenario, self.loop.problem.measured_plant.shape[0])

    def _program(self, step: float) -> Program:
        y0, z0, u0 = self.loop.problem.operating_point
        if not self.is_exact:
            levels = (*u0, *[0.0] * len(self.used)), (*y0, *z0)
            return (
                _moving_program(self, step, *levels)
                if self.plant_moves
                else plant_program(self.process, step, *levels)
            )
        noisy = bool(self._sensor_errors[0].any())
        return continuous.loop_program(
            Stack.of(self.process), Stack.of(self.exact_controller), step, noisy, self.limits, (y0, u0)
        )

    @cached_property
    def exact_controller(self) -> System:
        """The continuous controller from [r; z], and from the used disturbances if it is told any."""
        controller, p = self.loop.controller, self.loop.problem.plant.shape[0]
        if self._told and (forward := self.loop._feedforward):
            picks = np.equal.outer(self.loop.problem.measured_columns, self.used) * 1.0
            controller = loops.with_feedforward(
                controller, forward.mapped(np.eye(forward.shape[0]), picks), p
            )
        return controller

    def _nonlinear_step(self, step: float, inputs: list[int], outputs: list[int]) -> Callable[[Array], None]:
        assert self.nonlinear
        plant, problem = self.nonlinear, self.loop.problem
        advance = devices.motion(plant, step, self.scenario.computation_delay, self.used)
        # A controller with no operating point works on deviations from the plant's.
        before = np.r_[plant.u0[: len(plant.inputs)] * (problem.u0 is None), np.zeros(len(self.used))]
        after = plant.y0 * (problem.y0 is None)

        def move(bus: Array) -> None:
            bus[outputs] = advance(bus[inputs] + before) - after

        return move

    def _table(
        self, signals: Signals, step: float, substeps: int, sides: list[tuple[str, str, int]]
    ) -> Callable[[int, int], Array]:
        """Each of `sides` has the side of the references, that of the disturbances, and their lag."""
        references, loads = signals[0], [signals[1][k] for k in self.used]
        noise, y0 = self._sensor_errors[0], self.loop.problem.operating_point[0]
        return SignalTable(y0, references, loads, noise, self.scenario.seed, step, substeps, sides)


def _settings(program: Program, bus: Bus, moving: dict[str, dict[int, int]]) -> list[int]:
    """The places of a program's settings. Those that `moving` does not have stay as the program has them."""
    places = []
    for vector, positions in program.settings.items():
        still = bus.places(np.array([program.values[k].numbers[0] for k in positions]))
        places += [moving.get(vector, {}).get(k, place) for k, place in enumerate(still)]
    return places


@lru_cache(maxsize=16)
def _moving_program(setup: Setup, step: float, before: Levels, after: Levels) -> Program:
    whole, course = setup.whole_loop, setup.course
    assert course

    def process_at(point: Point) -> System:
        return replace(setup, loop=whole._at(point)).process

    ranges = course.ranges(whole.problem, setup.scenario.duration)
    return moving_plant(
        whole.problem, process_at, ranges, course.start, step, (np.array(before), np.array(after))
    )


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


@lru_cache(maxsize=16)
def plant_program(process: System, step: float, before: Levels, after: Levels) -> Program:
    return program_of(as_measured(process.pruned(), step), np.array(before), np.array(after), ahead=True)
