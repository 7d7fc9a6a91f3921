"""One loop in one scenario, run on the plants of a study."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unbraid.model.checks import Numbers, located
from unbraid.model.lti.family import Family
from unbraid.model.lti.matrices import Array
from unbraid.model.problem import Problem
from unbraid.sim.engine.runner import Circuit, run
from unbraid.sim.engine.stack import Stack
from unbraid.sim.scenarios.factors import actuator_names, with_actuator_gains
from unbraid.sim.scenarios.plan import Plan
from unbraid.sim.scenarios.running import until_settled
from unbraid.sim.scenarios.setup import Setup
from unbraid.sim.scenarios.wiring import circuit_of
from unbraid.sim.studies.batch import Batch, Runs
from unbraid.sim.studies.batch_check import batch_of
from unbraid.sim.studies.batch_stability import Verdicts, longest_delays
from unbraid.sim.studies.chunks import Outcome, merged, outcome_of
from unbraid.sim.studies.held import Held
from unbraid.sim.studies.models.shared_poles import count_growing, shows_lasting_poles
from unbraid.sim.studies.variation import Plants, Variation

ENVELOPE_ROWS = 200  # Of each run's signals, this many rows are kept. That is enough for a plot.
# The most runs in a chunk: if they are stepped together as a batch, and if each is built by itself.
CHUNK_RUNS, SINGLE_CHUNK_RUNS = 1000, 8
# A chunk stays under this many steps and this many numbers, so that it is soon done and fits the memory.
CHUNK_STEPS, CHUNK_NUMBERS = 2e7, 4e6
# A run may take this many times as long as the nominal one to settle.
HORIZON_MARGIN = 3
# A named parameter may make a delay longer than it is at the ends of the ranges, as in length/speed.
DELAY_MARGIN = 1.5


@dataclass(frozen=True, eq=False)
class StudiedLoop:
    """One loop in one scenario, with its cases."""

    setup: Setup
    cases: list[Plan]
    variation: Variation
    ends: Plants  # Two runs: with the least of each number, and with the largest.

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
        cases = [(plan, *grid) for plan, grid in zip(self.cases, self.grids, strict=True)]
        return batch_of(self.setup, self.family, self.variation.named, self.ends, self.members, cases)

    @cached_property
    def by_model(self) -> "list[StudiedLoop]":
        """This one for the problem's own model, and one around each alternative."""
        found, actuators = [self], np.ones(self.setup.truth.plant.shape[1])
        variation = replace(self.variation, named=(), alternatives=(), family_options=())
        for model in range(1, len(self.variation.alternatives) + 1):
            setup = self._member(self.setup, np.ones(0), actuators, model)
            ones = np.ones((2, len(variation.family_of(setup.truth.plant).parameters)))
            ends = self.ends._replace(factors=ones, values=np.ones((2, 0)))
            found.append(replace(self, setup=setup, variation=variation, ends=ends))
            found[-1].__dict__["grids"] = self.grids
        return found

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
    def verdicts(self) -> Verdicts | None:
        if not (batch := self.batch):
            return None
        dt, points = self.setup.sample_time, batch.points(batch.nominal)
        nominal = Held.of(batch.built(batch.nominal).loop.without_idle_delays(), dt)
        slowest = Held.of(batch.built(self.ends._replace(factors=self.ends.factors[[1, 1]])).loop, dt)
        longest = max(longest_delays(held, self.setup).max() for held in (nominal, slowest))
        own = points.feedbacks() if points else None
        verdicts = Verdicts(self.setup, nominal, longest * (DELAY_MARGIN if batch.names else 1), own)
        verdicts(nominal, own)  # Its first grid is made once, not in every worker.
        return verdicts

    @property
    def is_batched(self) -> bool:
        return all(each.verdicts for each in self.by_model)

    @property
    def chunk(self) -> int:
        """How many runs make one job."""
        if not self.is_batched:
            return SINGLE_CHUNK_RUNS
        numbers = max(each._numbers for each in self.by_model)
        steps = sum(
            steps + (plan.lead_in.time / step if plan.lead_in else 0)
            for plan, (step, steps) in zip(self.cases, self.grids, strict=True)
        )
        return max(int(min(CHUNK_RUNS, CHUNK_STEPS / steps, CHUNK_NUMBERS / numbers)), 1) * len(self.by_model)

    @property
    def _numbers(self) -> float:
        """About how many one run of a batch keeps in memory."""
        assert self.batch
        assert self.verdicts
        setup, plant, step = self.setup, self.verdicts.nominal, min(dict(self.grids))
        n, paths, signals = plant.A.shape[1], len(plant.sources), sum(setup.process.shape)
        points = len(self.batch.motion.grid.points) if self.batch.motion else 1
        numbers = (
            signals * (ENVELOPE_ROWS + self.verdicts.longest / step) + points * (n + signals + paths) ** 2
        )
        if setup.sample_time:
            return float(
                numbers + len(setup.loop.program.values) + sum(setup.loop.program.line_lengths.values())
            )
        controller = setup.exact_controller
        width = n + controller.order + 3 * (paths + len(controller.delays) + setup.process.shape[0])
        return float(numbers + width**2 + 3 * controller.delays.sum() / step)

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
                name: factor * setup.scenario.factors.get(name, 1)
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
        parts = []
        for model in np.unique(plants.models):
            runs, each = np.flatnonzero(plants.models == model), self.by_model[model]
            own = plants.part(runs)
            if model:
                own = each.ends.part(np.zeros(len(runs), int))._replace(actuators=own.actuators)
            is_left = np.ones(len(runs), bool)
            for numbers, alike in Runs.of(each.batch, own) if each.batch else ():
                kept, found = each._together(alike, traced[runs[numbers]])
                if kept.any():
                    is_left[numbers[kept]] = False
                    parts.append((runs[numbers[kept]], found))
            if len(alone := runs[is_left]):
                setups = self.members(plants.part(alone))
                stable = np.array([bool(member.stable) for member in setups])
                parts.append((alone, self._simulated(setups, _alone, stable, traced[alone])))
        return parts[0][1] if len(parts) == 1 else merged(parts, traced)

    def _together(self, runs: Runs, traced: Array) -> tuple[Array, dict[str, Outcome]]:
        """The mask of the runs that stay in the batch, and their outcomes."""
        assert self.verdicts
        stable, undecided = self.verdicts(Held.of(runs.built.loop, self.setup.sample_time), runs.feedbacks)
        kept = runs.follow_course()
        if runs.batch.names and not stable.all():
            kept[~stable] &= ~self._may_hide_poles(runs.built.loop.part(~stable))
        if not kept.any():
            return kept, {}
        runs, stable, undecided, traced = runs.part(kept), stable[kept], undecided[kept], traced[kept]
        stable[undecided] = [bool(member.stable) for member in self.members(runs.plants.part(undecided))]
        found = self._simulated([self.setup], runs.circuit, stable, traced)
        if (shifts := runs.output_shifts) is not None:
            for outcome in found.values():
                outcome.y[:] += shifts[traced, None]
        return kept, found

    def _may_hide_poles(self, plants: Stack) -> Array:
        """Mask of the runs that may have a pole which does not decay, and which the exact model is rid of.

        Poles cancel or merge at single values, which only a sweep meets. And entries may share one that has
        begun to grow.
        """
        assert self.batch
        if self.variation.is_swept:
            return ~shows_lasting_poles(plants)
        nominal = self.batch.built(self.batch.nominal).loop
        own, usual = (count_growing(one.A, one.dt) for one in (plants, nominal))
        return np.asarray(own > usual)

    def _simulated(
        self,
        setups: list[Setup],
        wired: Callable[[Setup, Plan, float], Circuit],
        stable: Array,
        traced: Array,
    ) -> dict[str, Outcome]:
        """There is a setup for each run, or one for the whole batch."""

        def simulated(setups: list[Setup]) -> dict[str, Outcome]:
            found = {}
            for plan, (step, steps) in zip(self.cases, self.grids, strict=True):
                circuits = [wired(one, plan, step) for one in setups]
                found[plan.name] = outcome_of(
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


def _alone(setup: Setup, plan: Plan, step: float) -> Circuit:
    return circuit_of(setup, plan.signals, step, lead_in=plan.lead_in)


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
