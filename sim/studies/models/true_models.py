"""The true plants of many runs, as `Setup.truth` and a study's factors make one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.model.exact.syntax.values import objects
from unbraid.model.lti.family import Family
from unbraid.model.lti.matrices import Array
from unbraid.sim.engine.stack import Stack
from unbraid.sim.scenarios.factors import plant_factors, true_parameters
from unbraid.sim.scenarios.setup import Setup, has_growing_pole
from unbraid.sim.studies.models.formulas import Number, UnreadError
from unbraid.sim.studies.models.parts import Parts
from unbraid.sim.studies.models.shared_poles import without_copies
from unbraid.sim.studies.models.tabulated import TabulatedModel
from unbraid.sim.studies.models.written import WrittenModel


class Truth(NamedTuple):
    plant: Stack
    sensor: Stack | None
    load: Stack | None  # From the used disturbances, if there are any and they have a model of their own.


@dataclass(frozen=True)
class TrueModels:
    setup: Setup
    family: Family
    is_read: bool  # Whether parameters vary, so that the model is read anew.
    delays_last: bool = False  # As `Parts.with_delays_last`.

    @cached_property
    def reader(self) -> WrittenModel | TabulatedModel:
        problem = self.setup.whole_loop.problem.unselected
        return TabulatedModel(problem.table) if problem.table else WrittenModel.of(problem)

    @cached_property
    def may_copy_poles(self) -> bool:
        """Whether a growing pole may stand more than once in what is realised term by term."""
        return (self.is_read or self.family.share_poles) and has_growing_pole(self.setup.truth.plant)

    def at(self, values: Mapping[str, Number], factors: Array, actuators: Array) -> Truth:
        """In the last run nothing may vanish or coincide by chance, so that all chunks have one form."""
        with np.errstate(all="ignore"):
            if self.is_read:
                plant, sensor, load = self._read(values, factors)
            else:
                plant, (sensor, load) = self._of_family(factors), self._fixed
            if self.may_copy_poles:
                plant = without_copies(plant)
            return Truth(plant.scaled(actuators), sensor, load)

    def nominal_at(self, values: Mapping[str, Number], key: str) -> Stack:
        """The model's own plant or sensor, at these values of the scheduled parameters."""
        with np.errstate(all="ignore"):
            return self._selected(self.reader.at(values, [key])[0], key).stack

    def _of_family(self, factors: Array) -> Stack:
        if self.may_copy_poles:
            plant = self.setup.truth.plant
            return self._with_factors(
                Parts.of_entries(objects(plant.exact_entries().rows), plant.dt), factors
            )
        gains, times, rates = self.family.spread(factors)
        ports = replace(Stack.of(self.family.template), delays=times)
        return ports.scaled(gains, ports.shape[1]).hastened(rates).without_idle_delays()

    @cached_property
    def _fixed(self) -> tuple[Stack | None, Stack | None]:
        sensor, load = self.setup.truth.sensor, self.setup.truth.disturbance
        return Stack.of(sensor) if sensor else None, self._used(
            Stack.of(load)
        ) if load and self.setup.used else None

    def _used(self, load: Stack) -> Stack:
        return load.picked(range(load.shape[0]), self.setup.used).pruned()

    def _read(self, values: Mapping[str, Number], factors: Array) -> Truth:
        setup, model = self.setup, self.setup.loop.problem
        start = {name: model.parameter_value(name) for name in setup.whole_loop.problem.schedule}
        values = start | true_parameters(model, setup.scenario, values)
        keys = [
            "plant",
            *["sensor"] * bool(model.sensor),
            *["disturbance"] * bool(model.disturbance and setup.used),
        ]
        read = {
            key: self._selected(one, key) for key, one in zip(keys, self.reader.at(values, keys), strict=True)
        }
        plant, actuators = read.pop("plant"), None
        if setup.scenario.factors:
            family, own, actuators = self._scenario_factors
            plant = plant.with_factors(family, own[None]) if family else plant
        stack, others = self._with_factors(plant, factors), {key: one.stack for key, one in read.items()}
        load = others.get("disturbance")
        return Truth(
            stack if actuators is None else stack.scaled(actuators[None]),
            others.get("sensor"),
            load and self._used(load),
        )

    @cached_property
    def _scenario_factors(self) -> tuple[Family | None, Array, Array]:
        names = self.setup.loop.problem.plant
        plant = self.setup.true_model.plant.named(names.inputs, names.outputs)
        return plant_factors(plant, self.setup.scenario.factors)

    def _with_factors(self, plant: Parts, factors: Array) -> Stack:
        is_numbered = [item.kind == "delay" and not item.entry for item in self.family.parameters]
        if self.setup.truth.plant.exact and (factors[:, is_numbered] != 1).any():
            raise UnreadError("the delays of its entries are numbered in the order of their lengths.")
        plant = plant.with_factors(self.family, factors)
        return (plant.with_delays_last if self.delays_last else plant).stack

    def _selected(self, whole: Parts, key: str) -> Parts:
        problem = self.setup.whole_loop.problem
        if not problem.whole:
            return whole
        chosen = problem.selection
        if key == "sensor":
            assert problem.sensor
            assert problem.whole.sensor
            rows = list(map(problem.whole.sensor.outputs.index, problem.sensor.outputs))
            return whole.selected(rows, chosen.outputs)
        return whole.selected(
            chosen.outputs, chosen.inputs if key == "plant" else list(range(whole.shape[1]))
        )
