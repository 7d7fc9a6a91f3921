"""The outputs that [design] outputs leaves uncontrolled. They are simulated beside the loop."""

import copy
from dataclasses import replace
from functools import lru_cache

import numpy as np

from unbraid.model.lti.diagram import diagram
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.scenario import ACTUATOR_GAIN, factor_kind
from unbraid.model.selection import part_of
from unbraid.sim.engine.jit import compiled
from unbraid.sim.engine.runner import Circuit
from unbraid.sim.scenarios.factors import with_factors
from unbraid.sim.scenarios.plant_programs import plant_program
from unbraid.sim.scenarios.setup import Setup


def with_other_outputs(setup: Setup, circuit: Circuit) -> tuple[tuple[str, ...], Circuit]:
    """Their names, and the circuit with a block that computes them from the inputs and the disturbances."""
    model = setup.loop.problem
    if not model.whole or not (rows := model.selection.other_outputs):
        return (), circuit
    levels = np.array(model.whole.y0 or [0.0] * model.whole.plant.shape[0])[rows]
    loads = list(range(len(circuit.y), len(circuit.y) + len(setup.used)))  # They follow the references.
    before = (*model.operating_point[2], *[0.0] * len(loads))
    program = plant_program(_process(setup), circuit.step, before, tuple(levels))
    bus = copy.deepcopy(circuit.bus)
    places = bus.places(levels)
    # Like the plant, it comes first, and catches up on the step that has just passed.
    blocks = [compiled(program, circuit.u + loads, places), *circuit.blocks]
    names = tuple(model.whole.plant.outputs[i] for i in rows)
    return names, replace(circuit, blocks=blocks, bus=bus, watched=places + circuit.watched)


@lru_cache(maxsize=4)
def _process(setup: Setup) -> System:
    """From [u; the used disturbances]. Of a scenario's factors, those on entries of G do not reach it."""
    model = setup.loop.problem
    assert model.whole
    true: Problem = setup.true_model.whole or model.whole
    chosen, m = model.selection, model.plant.shape[1]
    plant = part_of(true.plant, chosen.other_outputs, chosen.inputs).named(inputs=model.plant.inputs)
    factors = {
        key: value for key, value in setup.scenario.factors.items() if factor_kind(key) == ACTUATOR_GAIN
    }
    plant = load = with_factors(plant, factors)
    if model.disturbance and (given := true.disturbance or model.whole.disturbance):
        load = part_of(given, chosen.other_outputs, range(given.shape[1]))
    both = diagram({"u": m, "d": load.shape[1]}, {"a": (plant, "u"), "b": (load, "d")}, "a + b")
    return setup.as_driven(both)
