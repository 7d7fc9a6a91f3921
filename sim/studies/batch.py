"""Makes the loops of many runs at once, and the circuits that step them together."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.model.program import Program
from unbraid.sim.engine.continuous import loop_program
from unbraid.sim.engine.runner import Circuit
from unbraid.sim.engine.stack import Stack, in_series, summed, wired
from unbraid.sim.scenarios.plan import Plan
from unbraid.sim.scenarios.setup import Setup, has_growing_pole
from unbraid.sim.scenarios.wiring import circuit_of
from unbraid.sim.studies.batch_moving import Motion
from unbraid.sim.studies.batch_schedule import Points
from unbraid.sim.studies.held import Held
from unbraid.sim.studies.models.shared_poles import count_growing, without_copies
from unbraid.sim.studies.models.true_models import TrueModels, Truth
from unbraid.sim.studies.variation import Plants


class Built(NamedTuple):
    """The systems of some runs. Those whose numbers are not `usable` hold another run's in their place."""

    loop: Stack  # From u to z, with the computation delay.
    process: Stack  # From [u; the used disturbances] to [y; z].
    load: Stack | None
    usable: Array

    def part(self, runs: Array | slice) -> "Built":
        return Built(self.loop.part(runs), self.process.part(runs), _part(self.load, runs), self.usable[runs])


@dataclass(frozen=True)
class Batch:
    models: TrueModels
    names: tuple[str, ...]  # Of the parameters that vary from run to run.
    probe: Plants  # One run, at random among the study's, so that nothing in it vanishes or coincides.
    motion: Motion | None = None

    @property
    def setup(self) -> Setup:
        return self.models.setup

    @cached_property
    def nominal(self) -> Plants:
        """The one run that the setup stands for."""
        problem, given = self.setup.loop.problem, self.setup.scenario.parameters
        values = [given.get(name, problem.parameter_value(name)) for name in self.names]
        return Plants(
            self.probe.factors**0, self.probe.actuators**0, np.array([values], float), self.probe.models
        )

    def points(self, plants: Plants) -> Points | None:
        """None if all runs stand at the setup's point of the schedule."""
        scheduled = self.setup.whole_loop.problem.schedule
        spread = {name: plants.values[:, k] for k, name in enumerate(self.names) if name in scheduled}
        return Points(self.models, spread) if spread else None

    def built(self, plants: Plants, moved: Mapping[str, Array] | None = None) -> Built:
        """`moved` has the values of parameters that move, by run. Without it, they stand at their start."""
        plants = Plants(*map(np.concatenate, zip(plants, self.probe, strict=True)))
        values = dict(zip(self.names, plants.values.T, strict=True))
        values |= {name: np.append(column, column.mean()) for name, column in (moved or {}).items()}
        truth = self.models.at(values, plants.factors, plants.actuators)
        usable = np.ones(len(plants.models), bool)
        for part in filter(None, truth):
            usable &= _is_usable(part)
        if not usable.any():
            return Built(truth.plant, truth.plant, None, usable).part(slice(-1))
        if not usable.all():
            rows = np.where(usable, np.arange(len(usable)), np.flatnonzero(usable)[-1])
            truth = Truth(truth.plant.part(rows), *(_part(one, rows) for one in truth[1:]))
        plant, sensor, load = truth
        (p, m), scenario, used = plant.shape, self.setup.scenario, self.setup.used
        late = np.array([[scenario.computation_delay] * m + [0.0] * len(used)])
        if load:
            both = summed([(plant, 0, 0), (load, 0, m)], (p, m + len(used)))
            both = without_copies(both) if self.models.may_copy_poles else both
        else:  # Without Gd, the disturbances add to the inputs.
            both = plant.picked(range(p), [*range(m), *used]) if used else plant
        process = _sensed(both, sensor, late)
        loop = _sensed(plant, sensor, late[:, :m]) if used else process
        built = Built(
            loop.picked(range(p, loop.shape[0]), range(m)), process, load, usable & _is_usable(both)
        )
        return built.part(slice(-1))

    def takes(self, plants: Plants, built: Built) -> Array:
        """Mask of the runs that the batch stands for. Any other has another form, or an error to report."""
        points, taken = self.points(plants), built.usable.copy()
        taken &= points.within_limits() if points else True
        if built.load and (self.models.is_read or self._load_grows):
            # A pole of Gd that grows is held only as the plant's own.
            counts = (count_growing(one.A[taken], one.dt) for one in built[:2])
            taken[taken] = np.equal(*counts)
        return taken

    @cached_property
    def _load_grows(self) -> bool:
        load = self.setup.truth.disturbance
        return bool(load and has_growing_pole(load))


@dataclass(frozen=True)
class Runs:
    """Runs that a batch takes, as circuits."""

    batch: Batch
    plants: Plants
    built: Built
    _programs: dict[float, Program] = field(default_factory=dict)

    @classmethod
    def of(cls, batch: Batch, plants: Plants) -> Iterator[tuple[Array, "Runs"]]:
        """With their numbers, in groups that have the same delays: one of zero must not be interpolated."""
        built = batch.built(plants)
        left, is_zero = batch.takes(plants, built), built.process.delays == 0
        while left.any():
            alike = left & (is_zero == is_zero[left.argmax()]).all(axis=1)
            own = cls(batch, plants, built).part(alike)
            loop, process = (stack.without_idle_delays() for stack in own.built[:2])
            yield np.flatnonzero(alike), replace(own, built=own.built._replace(loop=loop, process=process))
            left &= ~alike

    @cached_property
    def points(self) -> Points | None:
        return self.batch.points(self.plants)

    @property
    def feedbacks(self) -> Stack | None:
        """None if all runs have the same controller."""
        return self.points.feedbacks() if self.points else None

    def part(self, runs: Array) -> "Runs":
        return self if runs.all() else Runs(self.batch, self.plants.part(runs), self.built.part(runs))

    def follow_course(self) -> Array:
        """Mask of the runs whose plant is usable wherever the parameters move."""
        count = len(self.plants.models)
        if not (self.batch.motion and self.batch.models.is_read):
            return np.ones(count, bool)
        return np.asarray(self._along_course.usable.reshape(count, -1).all(axis=1))

    @cached_property
    def _along_course(self) -> Built:
        motion, count = self.batch.motion, len(self.plants.models)
        assert motion
        repeated = self.plants.part(np.arange(count).repeat(len(motion.grid.points)))
        return self.batch.built(repeated, motion.values(count))

    @property
    def output_shifts(self) -> Array | None:
        """By run, what to add to the y of its circuits."""
        levels = self.points and self.points.levels
        return levels[0] - self.batch.setup.loop.problem.operating_point[0] if levels else None

    def circuit(self, setup: Setup, plan: Plan, step: float) -> Circuit:
        """The setup is the batch's, perhaps with noise."""
        if step not in self._programs:
            self._programs[step] = self._program(step)
        setup = self.points.at_rest(setup) if self.points else setup
        circuit = circuit_of(
            setup, plan.signals, step, self._programs[step], len(self.plants.models), plan.lead_in
        )
        if setup.loop._feedforward and (load := self.built.load) and load.runs > 1:
            gains = np.abs(load.frequency_response(1 / max(setup.loop._response_times)))
            gains = gains @ np.equal.outer(setup.used, range(len(plan.signals[1])))
            circuit = replace(circuit, least_move=setup.least_move(plan.signals, gains))
        return self.points.started(circuit) if self.points else circuit

    def _program(self, step: float) -> Program:
        setup, points, motion = self.batch.setup, self.points, self.batch.motion
        y0, z0, u0 = setup.loop.problem.operating_point
        _, z0, u0 = (points and points.levels) or (y0, z0, u0)
        if setup.is_exact:
            controllers = points.exact_controllers() if points else Stack.of(setup.exact_controller)
            return loop_program(self.built.process, controllers, step, setup.is_noisy, setup.limits, (y0, u0))
        before = np.concatenate([u0, np.zeros((*u0.shape[:-1], len(setup.used)))], axis=-1)
        after = np.concatenate([y0 + np.zeros((*z0.shape[:-1], 1)), z0], axis=-1)
        if not motion:
            return Held.of(self.built.process, step).program(before, after)
        if self.batch.models.is_read:
            return motion.program(self._along_course.process, step, before, after)
        return motion.program(motion.with_actuators(self.plants.actuators), step, before, after)


def _part(stack: Stack | None, runs: Array | slice) -> Stack | None:
    """One that is the same in all runs stays a single one."""
    return stack.part(runs) if stack and stack.runs > 1 else stack


def _is_usable(stack: Stack) -> Array:
    return np.asarray(
        np.isfinite(stack.M).all(axis=(1, 2)) & ((stack.delays >= 0) & (stack.delays < np.inf)).all(axis=1)
    )


def _sensed(plant: Stack, sensor: Stack | None, late: Array) -> Stack:
    """With these delays at its inputs, and with the outputs [y; z]."""
    plant, (p, m) = in_series(Stack.delay(late, plant.dt), plant) if late.any() else plant, plant.shape
    if not sensor:
        return plant.picked([*range(p)] * 2, range(m))
    y, _, u = np.split(np.eye(p + sensor.shape[0] + m), [p, p + sensor.shape[0]])
    return wired(plant, sensor, np.vstack([u, y]), np.eye(p + sensor.shape[0]))
