"""Makes the plants of many runs at once: with their factors, named parameters, sensor and disturbances."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unbraid.model.lti.family import Family
from unbraid.model.lti.loop import scale_frequency, speeds
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.sampling import OuterDelays
from unbraid.model.lti.stability import lasting, rates
from unbraid.model.lti.system import System
from unbraid.sim.scenarios.setup import LEAST_GROWTH, Setup, has_growing_pole
from unbraid.sim.studies.batch_schedule import Feedbacks
from unbraid.sim.studies.named_models import NamedModels
from unbraid.sim.studies.stack import Stack, has_outer_delays, summed
from unbraid.sim.studies.variation import Plants


@dataclass(frozen=True)
class Batch:
    setup: Setup
    family: Family
    named: NamedModels | None

    @classmethod
    def of(cls, setup: Setup, family: Family, named: tuple[str, ...]) -> "Batch | None":
        """None if the plants make no `Stack`."""
        truth, batch = setup.truth, cls(setup, family, None)
        if setup.nonlinear or setup.plant_moves or (batch._load and has_growing_pole(batch._load)):
            return None
        parts = [(part, part.delays) for part in (truth.sensor, batch._load) if part]
        if named:
            if not (models := NamedModels.of(setup, family, named)):
                return None
            batch = cls(setup, family, models)
        elif not all(has_outer_delays(*part) for part in [(family.template, family.times), *parts]):
            return None
        copied = bool(setup.process.C[setup.process.shape[0] :].any())
        # Unless it is exact, a run by itself would treat a delay behind the states in another way.
        if copied and not (setup.sample_time and OuterDelays.of(setup.process)):
            return None
        # A further copy of a mode is the same in all runs, but no feedback holds it if it grows.
        return None if (copied or family.share_poles) and has_growing_pole(truth.measured_plant) else batch

    @property
    def nominal(self) -> Plants:
        """The one run that the setup stands for."""
        ones = (np.ones((1, count)) for count in (len(self.family.parameters), self.family.template.shape[1]))
        values = self.named.nominal if self.named else []
        return Plants(next(ones), next(ones), np.array([values], float), np.zeros(1, int))

    @cached_property
    def loop_states(self) -> int:
        """How many of the last states are the plant's and the sensor's. Those before are of Gd."""
        plant, sensor, _ = self._parts(self.nominal)
        return plant.through(sensor).order

    def takes(self, processes: Stack) -> Array:
        """Mask of the runs that these stand for. Any other has fewer states, or an error to report."""
        arrays = processes.A, processes.C, processes.columns, processes.times
        taken = np.asarray((processes.times >= 0).all(axis=1))
        for array in arrays:
            taken &= np.isfinite(array).all(axis=tuple(range(1, array.ndim)))
        if self.named and (count := processes.order - self.loop_states):
            # A pole of Gd that grows is held only as the plant's own, and the exact model shares it.
            poles = rates(np.linalg.eigvals(processes.A[taken, :count, :count]), processes.dt)
            taken[taken] = (poles.real <= LEAST_GROWTH * speeds(self.setup.truth.plant).min()).all(axis=1)
        return taken

    def lasting_poles(self, processes: Stack) -> Array:
        """By run, the mask of the plant's and the sensor's poles that do not decay."""
        own = slice(processes.order - self.loop_states, None)
        return lasting(np.linalg.eigvals(processes.A[:, own, own]), processes.dt)

    def points(self, plants: Plants) -> Array | None:
        """Where each run stands in the schedule, unless they all stand at the setup's point."""
        names, course = list(self.setup.whole_loop.problem.schedule), self.setup.course
        if not (self.named and course and set(names) & set(self.named.names)):
            return None
        columns = dict(zip(names, course.start, strict=True)) | dict(
            zip(self.named.names, plants.values.T, strict=True)
        )
        return np.column_stack(np.broadcast_arrays(*(columns[name] for name in names)))

    def feedbacks(self, plants: Plants) -> Feedbacks | None:
        """None if all runs have the same controller."""
        loop, points = self.setup.loop, self.points(plants)
        if points is None or not loop._schedule:
            return None
        return Feedbacks.of(loop.program, points, loop.problem.plant.shape[0])

    def output_scales(self, plants: Plants) -> Array:
        """As `Loop._scales`, which are those of the model at each point of the schedule."""
        assert self.named
        loop, at = self.setup.loop, np.isin(self.named.names, list(self.setup.whole_loop.problem.schedule))
        model = self.named.stacks(np.where(at, plants.values, self.named.nominal), 1 + 0 * plants.factors)[0]
        point = loop.problem.plant.points_at(
            np.array([scale_frequency(model.dt, float(np.mean(loop._response_times)))])
        )
        return np.asarray(np.linalg.norm(model.response(point[0], plants.actuators.shape[1]), axis=2))

    def processes(self, plants: Plants) -> Stack:
        """From [u; the used disturbances] to [y; z]."""
        (plant, sensor, load), m = self._parts(plants), plants.actuators.shape[1]
        plant = replace(plant, columns=plant.columns * plants.actuators[:, plant.inputs, None])
        late = plant.times + self.setup.scenario.computation_delay
        places = {k: m + place for place, k in enumerate(self.setup.used)}
        loads = (load or plant).paths(np.isin((load or plant).inputs, self.setup.used))
        loads = replace(loads, inputs=np.array([places[k] for k in loads.inputs], int))
        if load:
            return summed([loads.through(sensor), replace(plant, times=late).through(sensor)])
        both = replace(  # Without Gd, the disturbances add to the inputs.
            plant,
            inputs=np.r_[plant.inputs, loads.inputs],
            times=np.hstack([late, loads.times]),
            columns=np.concatenate([plant.columns, loads.columns], axis=1),
        )
        return both.through(sensor)

    def _parts(self, plants: Plants) -> tuple[Stack, Stack | None, Stack | None]:
        """The plant, the sensor, and Gd if it is used."""
        if self.named:
            return self.named.stacks(plants.values, plants.factors)
        gains, times, paces = self.family.spread(plants.factors)
        sensor, load = (
            Stack.repeated(part, len(gains)) if part else None
            for part in (self.setup.truth.sensor, self._load)
        )
        return Stack.of(self.family.template, self.family.times, gains, times, paces), sensor, load

    @cached_property
    def _load(self) -> System | None:
        if not (self.setup.used and (load := self.setup.truth.disturbance)):
            return None
        p, count = load.shape
        return load.mapped(np.eye(p), np.diag(np.isin(range(count), self.setup.used) * 1.0)).pruned()
