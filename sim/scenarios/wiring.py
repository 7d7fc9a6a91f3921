"""The circuit that simulates a setup: its blocks, and their places on the bus."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from unbraid.model.errors import InputError
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.sampling import sample
from unbraid.model.lti.system import System
from unbraid.model.program import Program
from unbraid.model.section import program_of
from unbraid.model.signals import Signal, values_of
from unbraid.sim.engine import continuous, devices
from unbraid.sim.engine.jit import compiled
from unbraid.sim.engine.runner import Bus, BusBlock, Circuit, python_block
from unbraid.sim.scenarios.course import Course
from unbraid.sim.scenarios.operator import hands
from unbraid.sim.scenarios.plant_programs import true_program
from unbraid.sim.scenarios.setup import LeadIn, Setup, Signals
from unbraid.sim.scenarios.table import SignalTable

_Table = Callable[[int, int], Array]


def circuit_of(
    setup: Setup,
    signals: Signals,
    step: float,
    plants: Program | None = None,
    runs: int = 1,
    lead_in: LeadIn | None = None,
) -> Circuit:
    """`plants` is a batch that takes the place of the true plant, or if `setup.is_exact` of the loop."""
    substeps, samples = setup.substeps(step), 0
    if lead_in:
        samples = math.ceil(lead_in.time / (step * substeps))
        early = -(lead_in.time + setup.sample_time + step)  # The lead-in is rounded up to whole samples.
        before: list[Signal] = [({"step": level, "at": early},) for level in lead_in.levels]
        signals = [a + b for a, b in zip(before, signals[0], strict=True)], signals[1]
    if setup.told and setup.sample_time and setup.loop.program.is_started:
        samples = max(samples, 1)  # Else a step at t = 0 would pass for the disturbance at rest.
    wiring = (_ExactLoop if setup.is_exact else _SampledLoop)(setup, signals, step, runs)
    return Circuit(
        blocks=wiring.blocks(plants),
        bus=wiring.bus,
        y=wiring.y,
        u=wiring.u,
        watched=wiring.parameters,
        table=wiring.table,
        step=step,
        substeps=substeps,
        runs=runs,
        lead_in=samples * substeps,
        scales=lambda: setup.loop._scales,
        least_move=setup.least_move(signals),
    )


class _Wiring:
    """The places that every loop has. The given signals come first, in the order of the table's rows."""

    def __init__(self, setup: Setup, signals: Signals, step: float, runs: int) -> None:
        self.setup, self.signals, self.step, self.runs, self.bus = setup, signals, step, runs, Bus()
        self.y0, self.z0, self.u0 = (levels.tolist() for levels in setup.loop.problem.operating_point)
        self.course = setup.course or Course((), {}, {})
        self.references = self.bus.places(self.y0)
        self.loads = self.bus.places([0.0] * len(setup.used))
        self.noise = self.bus.places([0.0] * len(self.z0) if setup.sensor_errors[0].any() else [])

    def _signal_table(self, sides: list[tuple[str, str, int]]) -> SignalTable:
        setup, (references, loads) = self.setup, self.signals
        return SignalTable(
            y0=setup.loop.problem.operating_point[0],
            references=references,
            loads=[loads[k] for k in setup.used],
            noise=setup.sensor_errors[0],
            seed=setup.scenario.seed,
            step=self.step,
            substeps=setup.substeps(self.step),
            sides=sides,
        )


class _ExactLoop(_Wiring):
    """One block is the whole loop with its continuous controller. It reads each signal on three sides."""

    def __init__(self, setup: Setup, signals: Signals, step: float, runs: int) -> None:
        super().__init__(setup, signals, step, runs)
        first_side = self.references + self.loads + self.noise
        self.given = first_side + self.bus.places([0.0] * 2 * len(first_side))
        self.y, self.u, self.parameters = map(self.bus.places, (self.y0, self.u0, self.course.start))
        self.table: _Table = self._signal_table([(side, side, 0) for side in continuous.SIDES])

    def blocks(self, plants: Program | None) -> list[BusBlock]:
        return [
            compiled(plants or true_program(self.setup, self.step), self.given, self.y + self.u, self.runs)
        ]


class _SampledLoop(_Wiring):
    """The plant, the sensors, the controller and the actuators are blocks of their own."""

    def __init__(self, setup: Setup, signals: Signals, step: float, runs: int) -> None:
        super().__init__(setup, signals, step, runs)
        places, course = self.bus.places, self.course
        # More given signals: the measured disturbances, the parameters as told and as they act, and events.
        self.told = dict(zip(setup.told, places(self._told_levels), strict=True))
        seen, acting = (places([course.start[k] for k in course.signals]) for _ in range(2))
        self.events = {key: places([0.0] * count) for key, count in setup.operator.vectors.items()}
        # The plant comes first, and catches up on the step that has just passed.
        self.plant_side = "after" if setup.truth.plant.dt else "mean"
        self.table: _Table = self._signal_table([("after", self.plant_side, 1)])
        if self.told or course.signals or self.events:
            self.table = partial(self._with_settings, self.table)

        self.y, self.z, self.u = places(self.y0), places(self.z0), places(self.u0)
        limited = np.isfinite(setup.limits).any() or "stuck" in self.events
        self.read = places(self.z0) if setup.is_noisy else self.z
        self.asked = places(self.u0) if limited else self.u
        self.parameters, self.true_parameters = places(course.start), places(course.start)
        for k, told, true in zip(course.signals, seen, acting, strict=True):
            self.parameters[k], self.true_parameters[k] = told, true
        for k, output in course.outputs.items():
            self.parameters[k] = (self.y if setup.truth.sensor else self.read)[output]
            self.true_parameters[k] = self.y[output]

    def blocks(self, plants: Program | None) -> list[BusBlock]:
        plant = self._nonlinear_plant() if self.setup.nonlinear else [self._linear_plant(plants)]
        sampled = [replace(block, every_step=False) for block in (*self._sensors(), *self._controller())]
        return [*plant, *sampled, *self._actuators()]

    def _linear_plant(self, plants: Program | None) -> BusBlock:
        inputs = self.u + self.loads + self.true_parameters
        return compiled(plants or true_program(self.setup, self.step), inputs, self.y + self.z, self.runs)

    def _nonlinear_plant(self) -> list[BusBlock]:
        setup, step, plant, problem = self.setup, self.step, self.setup.nonlinear, self.setup.loop.problem
        assert plant
        advance = devices.motion(plant, step, setup.scenario.computation_delay, setup.used)
        # A controller with no operating point works on deviations from the plant's.
        before = np.r_[plant.u0[: len(plant.inputs)] * (problem.u0 is None), np.zeros(len(setup.used))]
        after, inputs = plant.y0 * (problem.y0 is None), self.u + self.loads

        def move(bus: Array) -> None:
            bus[self.y] = advance(bus[inputs] + before) - after

        sensor = setup.truth.sensor or System.gain(np.eye(len(self.y)), dt=step)
        sensor = sensor if sensor.dt else sample(sensor, step, method="tustin")
        sensing = program_of(sensor, *problem.operating_point[:2])
        return [python_block(move, len(self.bus.start)), compiled(sensing, self.y, self.z)]

    def _sensors(self) -> list[BusBlock]:
        if self.read == self.z:
            return []
        program = devices.sensors(self.setup.sensor_errors[1], bool(self.noise))
        return [compiled(program, self.z + self.noise, self.read, self.runs)]

    def _controller(self) -> list[BusBlock]:
        """After the operator's hands, if they move an input."""
        setup, loop, blocks = self.setup, self.setup.loop, []
        if setup.told and not setup.sample_time:
            raise InputError(
                "With continuous, the feedforward runs on a linear plant with exact sensors only."
            )
        program = loop.program if setup.sample_time else loop._sampled_at(self.step)
        # The actuators come after the controller, so u is still what they got in the last step.
        vectors = self.events | {"p": self.parameters, "tracked": self.bus.places([1.0]), "actual": self.u}
        if "manual" in vectors:
            given, vectors["value"] = (
                vectors["valued"] + vectors["value"] + self.asked,
                self.bus.places(self.u0),
            )
            blocks.append(compiled(hands(len(self.u)), given, vectors["value"], self.runs))
        moving = {key: dict(enumerate(places)) for key, places in vectors.items()} | {"d": self.told}
        given = self.references + self.read + self._settings(program, moving)
        if loop._plug:
            return [*blocks, loop._plug(given, self.asked, loop._start)]
        return [*blocks, compiled(program, given, self.asked, self.runs)]

    def _settings(self, program: Program, moving: dict[str, dict[int, int]]) -> list[int]:
        """The places of a program's settings. Those that `moving` lacks stay as the program has them."""
        places = []
        for vector, positions in program.settings.items():
            still = self.bus.places([program.values[k].numbers[0] for k in positions])
            places += [moving.get(vector, {}).get(k, place) for k, place in enumerate(still)]
        return places

    def _actuators(self) -> list[BusBlock]:
        if self.asked == self.u:
            return []
        settings, stuck = (
            tuple(zip(*self.setup.limits.tolist(), self.u0, strict=True)),
            self.events.get("stuck", []),
        )
        return [
            compiled(
                devices.actuators(settings, self.step, bool(stuck)), self.asked + stuck, self.u, self.runs
            )
        ]

    @property
    def _told_levels(self) -> list[float]:
        return [self.setup.loop.problem.measured_levels[k] for k in self.setup.told]

    def _with_settings(self, table: _Table, first: int, steps: int) -> Array:
        signals, step = table(first, steps), self.step
        told = zip(self._told_levels, self.setup.told.values(), strict=True)
        return np.vstack(
            [
                np.broadcast_to(signals, (len(signals), steps)),
                *(level + values_of(self.signals[1][k], first, steps, step) for level, k in told),
                self.course.rows(first, steps, step, "after"),
                self.course.rows(first - 1, steps, step, self.plant_side),
                self.setup.operator.rows(first, steps, step),
            ]
        )
