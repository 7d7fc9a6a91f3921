"""One loop in one scenario, run on the plants of a study."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.model.checks import Numbers, located
from unbraid.model.lti.family import Family
from unbraid.model.lti.matrices import Array
from unbraid.model.problem import Problem
from unbraid.model.program import Program
from unbraid.sim.engine.runner import Trace, run
from unbraid.sim.scenarios.factors import actuator_names, with_actuator_gains
from unbraid.sim.scenarios.plan import Plan
from unbraid.sim.scenarios.running import until_settled
from unbraid.sim.scenarios.setup import Setup
from unbraid.sim.studies.batch import Batch
from unbraid.sim.studies.batch_stability import Verdicts
from unbraid.sim.studies.variation import Plants, Variation

ENVELOPE_ROWS = 200  # Of each run's signals, this many rows are kept. That is enough for a plot.
# The most runs in a chunk: if they are stepped together as a batch, and if each is built by itself.
CHUNK_RUNS, SINGLE_CHUNK_RUNS = 1000, 8
# A chunk stays under this many steps and this many numbers, so that it is soon done and fits the memory.
CHUNK_STEPS, CHUNK_NUMBERS = 2e7, 4e6
# A run may take this many times as long as the nominal one to settle.
HORIZON_MARGIN = 3


class Outcome(NamedTuple):
    """One case, for the runs of a chunk."""

    stable: Array
    diverged: Array
    measures: dict[str, Array]
    t: Array
    y: Array  # Of the traced runs.
    u: Array


@dataclass(frozen=True, eq=False)
class StudiedLoop:
    """One loop in one scenario, with its cases."""

    setup: Setup
    cases: list[Plan]
    variation: Variation
    largest: Array  # Of each of the family's factors.

    @cached_property
    def family(self) -> Family:
        return self.variation.family_of(self.setup.truth.plant)

    @property
    def noise(self) -> Numbers | None:
        """The uncertainty's noise, if the scenario states none and there are samples to draw it at."""
        return self.variation.noise if self.setup.scenario.noise is None and self.setup.sample_time else None

    @cached_property
    def batch(self) -> Batch | None:
        """None if the runs have to be built one by one."""
        if self.variation.named or self.variation.alternatives or self.setup.plant_moves:
            return None
        return Batch.of(self.setup, self.family)

    @cached_property
    def grids(self) -> list[tuple[float, int]]:
        """For each case: the step, and how many are taken."""
        durations = [_horizon(plan) for plan in self.cases]
        steps = [
            plan.step(duration, between=False) for plan, duration in zip(self.cases, durations, strict=True)
        ]
        return [
            (step, plan.steps(time, step))
            for plan, time, step in zip(self.cases, durations, steps, strict=True)
        ]

    @cached_property
    def longest(self) -> float:
        """No path through the plant is later than this."""
        sensor, times = self.setup.truth.sensor, self.family.spread(self.largest)[1]
        return float(
            times.max() + (sensor.delays.sum() if sensor else 0) + self.setup.scenario.computation_delay
        )

    @cached_property
    def verdicts(self) -> Verdicts | None:
        if not self.batch:
            return None
        ones = np.ones((1, len(self.largest))), np.ones((1, self.setup.truth.plant.shape[1]))
        nominal = self.batch.held(*ones, self.setup.sample_time)
        verdicts = Verdicts(self.setup, nominal, self.longest)
        verdicts(nominal)  # Its grids are made once, not in every worker.
        return verdicts

    @property
    def chunk(self) -> int:
        """How many runs make one job."""
        if not (self.batch and self.verdicts):
            return SINGLE_CHUNK_RUNS
        process = self.batch.process
        lines = process.shape[1] * (self.longest + process.delays.max()) / self.grids[0][0]
        numbers = (
            lines
            + process.order * (process.order + 3 * len(process.delays))
            + len(self.setup.loop.program.values)
        )
        numbers += sum(self.setup.loop.program.line_lengths.values()) + ENVELOPE_ROWS * sum(process.shape)
        steps = sum(
            steps + (plan.lead_in.time / step if plan.lead_in else 0)
            for plan, (step, steps) in zip(self.cases, self.grids, strict=True)
        )
        return max(int(min(CHUNK_RUNS, CHUNK_STEPS / steps, CHUNK_NUMBERS / numbers)), 1)

    def members(self, plants: Plants) -> list[Setup]:
        """The scenario on each of the plants, without the uncertainty's noise."""
        members = []
        # Neighbouring runs of a sweep have the same values, for which the model is built only once.
        for values, runs in itertools.groupby(range(len(plants.models)), lambda k: plants.values[k].tolist()):
            setup = self._with_parameters(values)
            members += [
                self._member(setup, plants.factors[k], plants.actuators[k], plants.models[k]) for k in runs
            ]
        return members

    def with_noise(self, setup: Setup) -> Setup:
        if self.noise is None:
            return setup
        return replace(setup, scenario=replace(setup.scenario, noise=self.noise))

    def _with_parameters(self, values: list[float]) -> Setup:
        if not (named := self.variation.named):
            return self.setup
        scenario = self.setup.scenario
        parameters = {**scenario.parameters, **dict(zip(named, values, strict=True))}
        with located(f"With {parameters}"):
            setup = Setup.of(self.setup.loop, replace(scenario, parameters=parameters), self.setup.used)
            _ = setup.truth  # A value that the model cannot take is reported here, with its name.
        return setup

    def _member(self, setup: Setup, factors: Array, actuators: Array, model: int) -> Setup:
        if not model and (factors == 1).all() and (actuators == 1).all():
            return replace(setup) if setup is self.setup else setup
        plant = setup.truth.plant
        if setup.plant_moves:  # There is no one plant, so the factors act on the model at each point.
            names = [*(item.name for item in self.family.parameters), *actuator_names(plant)]
            own = {
                name: factor
                for name, factor in zip(names, np.r_[factors, actuators].tolist(), strict=True)
                if factor != 1
            }
            return replace(setup, scenario=replace(setup.scenario, factors={**setup.scenario.factors, **own}))
        if model:
            plant = self.variation.alternatives[model - 1]
        elif (factors != 1).any():
            family = self.variation.family_of(plant) if self.variation.named else self.family
            # Other values of the named parameters may remove an entry or a delay.
            given = dict(zip(self.family.parameters, factors, strict=True))
            plant = family.member(np.array([given.get(item, 1.0) for item in family.parameters]))
        truth = Problem(
            with_actuator_gains(plant, actuators),
            sensor=setup.truth.sensor,
            disturbance=setup.truth.disturbance,
        )
        return replace(setup, scenario=replace(setup.scenario, plant=truth, factors={}, parameters={}))

    def outcomes(self, plants: Plants, traced: Array) -> dict[str, Outcome]:
        """Run each case on each of the plants. The signals are kept where `traced` is true."""
        programs: dict[float, Program] = {}
        if self.batch and self.verdicts:
            held = {
                step: self.batch.held(plants.factors, plants.actuators, step)
                for step in {self.setup.sample_time, *dict(self.grids)}
            }
            stable, undecided = self.verdicts(held[self.setup.sample_time])
            stable[undecided] = [bool(member.stable) for member in self.members(plants.part(undecided))]
            y0, z0, u0 = self.setup.loop.problem.operating_point
            levels = np.r_[u0, np.zeros(len(self.setup.used))], np.r_[y0, z0]
            programs = {step: held[step].program(*levels) for step in dict(self.grids)}
            setups, runs = [self.setup], len(stable)
        else:
            setups, runs = self.members(plants), 1
            stable = np.array([bool(member.stable) for member in setups])

        def simulated(setups: list[Setup]) -> dict[str, Outcome]:
            found = {}
            for plan, (step, steps) in zip(self.cases, self.grids, strict=True):
                circuits = [
                    one.circuit(plan.signals, step, programs.get(step), runs, plan.lead_in) for one in setups
                ]
                found[plan.name] = _outcome(
                    [run(one, steps, ENVELOPE_ROWS) for one in circuits], stable, traced
                )
            return found

        quiet = simulated(setups)
        if self.noise is None:
            return quiet
        noisy = simulated([self.with_noise(one) for one in setups])
        for name, outcome in noisy.items():  # Noise leaves the settling band again and again.
            outcome.measures["settling_time"] = quiet[name].measures["settling_time"]
        return noisy


def _horizon(plan: Plan) -> float:
    """The scenario's duration, or one in which runs that are slower than the nominal one settle too."""
    if plan.setup.scenario.duration:
        return plan.duration
    guess = plan.duration * (HORIZON_MARGIN if plan.default else 1)
    if not plan.can_settle:
        return guess
    nominal = float(until_settled(plan).settling_time.max())
    if math.isinf(nominal):
        return guess
    return max(guess, plan.last_event + HORIZON_MARGIN * nominal)


def _outcome(traces: list[Trace], stable: Array, traced: Array) -> Outcome:
    for trace in traces:
        if trace.error:
            raise trace.error
    signals = [[part.astype(np.float32) for part in (trace.y, trace.u)] for trace in traces]
    y, u = signals[0] if len(traces) == 1 else (np.vstack(parts) for parts in zip(*signals, strict=True))
    return Outcome(
        stable=stable,
        diverged=np.concatenate([trace.diverged for trace in traces]),
        measures={key: np.vstack([trace.measures[key] for trace in traces]) for key in traces[0].measures},
        t=traces[0].t,
        y=y if traced.all() else y[traced],
        u=u if traced.all() else u[traced],
    )
