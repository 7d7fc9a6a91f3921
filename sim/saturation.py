"""Steps that are sized to a controller's limits: some that stay inside, and some that hit them hard."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.model import loop as loops
from unbraid.model.matrices import Array
from unbraid.model.problem import Problem
from unbraid.model.program import Program
from unbraid.model.scenario import Scenario
from unbraid.model.signals import Signal, signal
from unbraid.model.stability import is_stable, rates
from unbraid.sim.cases import UNIT_STEPS, Plan
from unbraid.sim.loops import Loop
from unbraid.sim.results import Case, Simulation
from unbraid.sim.setup import Setup
from unbraid.sim.simulate import run_case

SETTLED = 2e-3
MAX_DOUBLINGS = 7
MAX_STEPS = 4_000_000


class Linear(NamedTuple):
    coupling: float
    final_error: float
    rounding_error: float


class Trial(NamedTuple):
    """`damage` is what the limits add to the coupling or to the overshoot."""

    recovers: bool
    sizes: str = ""
    severity: float = 0.0
    coupling: float = np.inf
    overshoot: float = np.inf
    damage: float = np.inf
    score: float = np.inf


@dataclass(frozen=True)
class Trials:
    problem: Problem
    unlimited: Simulation  # Unit steps of the references, from zero.

    def linear(self, program: Program, exact: Program) -> Linear:
        """The program's arithmetic with its clamps out of the way, beside that of `exact`."""
        sizes = (
            np.minimum(self._largest, 0.9 / self._usage[1]) if program.precision == "fixed" else self._largest
        )
        tried, right = (
            [
                self._run(setup, j, signal(size), case._grid[1])
                for j, (size, case) in enumerate(zip(sizes, self._cases, strict=True))
            ]
            for setup in (self._setup(program.without_limits()), self._setup(exact))
        )
        errors = np.column_stack([np.abs(a.y - b.y).max(axis=0) for a, b in zip(tried, right, strict=True)])
        rounding = loops.largest_coupling(np.nan_to_num(errors, nan=np.inf) / sizes, self._scales)
        return Linear(self._coupling(tried, sizes), self._worst(tried, "final_error", sizes), rounding)

    def saturated(self, program: Program, severity: float) -> Trial:
        """Each reference steps as far as the limits can hold it, but asks at most `severity` times them."""
        setup, (steady, peak, quick) = self._setup(program), self._usage
        asked = np.maximum(peak, quick)
        sizes = np.minimum((0.5 if self.runs_away else 0.8) / steady, severity / asked).clip(max=self._room)
        sizes = np.where(asked > 1e-9, sizes, self._largest)  # No limit stands in the way of these.
        cases = []
        for j, size in enumerate(sizes):
            if not (case := self._settled(setup, j, signal(size), size, self._cases[j]._grid[1])):
                return Trial(recovers=False)
            cases.append(case)
            if self._is_stable:  # A reference out of reach, and back.
                far, (step, steps) = min(3 / steady[j], self._room[j]), case._grid
                pulse = signal([far, {"step": -far, "at": step * (steps // 2)}])
                if steady[j] > 1e-9 and not self._settled(setup, j, pulse, far, steps):
                    return Trial(recovers=False)
        coupling, overshoot = self._coupling(cases, sizes), max(float(case.overshoot.max()) for case in cases)
        before = max(float(case.overshoot.max()) for case in self._cases)
        damage = max(coupling - self.unlimited.cross_coupling, overshoot - before, 0.0)
        slowing = np.mean(
            [a.iae[j] / b.iae[j] / sizes[j] for j, (a, b) in enumerate(zip(cases, self._cases, strict=True))]
        )
        listed = ", ".join(f"{size:.3g}" for size in sizes)
        return Trial(
            True,
            listed,
            float((sizes * asked).max()),
            coupling,
            overshoot,
            damage,
            (damage + 0.03) * float(slowing) ** 0.5,
        )

    @cached_property
    def runs_away(self) -> bool:
        poles = rates(self.problem.plant._resolvent.poles, self.problem.plant.dt)
        return bool((poles.real > 1e-6 * loops.speeds(self.problem.plant).min()).any())

    @cached_property
    def _is_stable(self) -> bool:
        return is_stable(self.problem.plant)

    @property
    def _cases(self) -> list[Case]:
        return list(self.unlimited.cases.values())

    @property
    def _scales(self) -> Array:
        return self._cases[0]._setup.loop._scales

    @cached_property
    def _room(self) -> Array:
        """For steps, within y_max."""
        y_max, y0 = self.problem.target.y_max, self.problem._rest[0]
        return (
            np.full(len(y0), np.inf)
            if y_max is None
            else np.maximum(np.array(y_max) - y0, np.array(y_max) / 10)
        )

    @property
    def _largest(self) -> Array:
        return np.asarray(np.minimum(self._room / 2, np.maximum(1, np.abs(self.problem._rest[0]) / 100)))

    @cached_property
    def _usage(self) -> Array:
        """The share of the limits that each unit step takes: at rest, at its peak, and in rate."""
        (low, high, rate), u0 = self.problem._limits, self.problem._rest[2]
        times, found = self._cases[0]._setup.loop._response_times, []
        for case, time in zip(self._cases, times, strict=True):
            shares = np.maximum(case.u / (high - u0), case.u / (low - u0))
            found.append([shares[-1].max(), shares.max(), (case.peak_input / (rate * time)).max()])
        return np.asarray(np.clip(found, 1e-12, None).T)

    def _setup(self, program: Program) -> Setup:
        first = self._cases[0]._setup.loop
        loop = Loop._shipped(
            self.problem, first.controller, first.sample_time, program, first._response_times
        )
        return Setup(loop, Scenario(name=UNIT_STEPS), [])

    def _run(self, setup: Setup, output: int, reference: Signal, steps: int) -> Case:
        references = [reference if k == output else () for k in range(len(self._cases))]
        return run_case(Plan("", "", setup, (references, [])), self.unlimited.sample_time, steps)

    def _settled(self, setup: Setup, output: int, reference: Signal, size: float, steps: int) -> Case | None:
        limit = SETTLED * size * np.maximum(self._scales / self._scales[output], 1)
        for _ in range(MAX_DOUBLINGS):
            steps *= 2
            case = self._run(setup, output, reference, steps)
            if (case.final_error <= limit).all():
                return case
            if case.diverged or steps > MAX_STEPS:
                break
        return None

    def _worst(self, cases: list[Case], measure: str, sizes: Array, mask: Array | bool = False) -> float:
        found = np.column_stack([getattr(case, measure) for case in cases]) / sizes
        return loops.largest_coupling(np.where(mask, 0, found), self._scales)

    def _coupling(self, cases: list[Case], sizes: Array) -> float:
        return self._worst(cases, "peak_error", sizes, self.problem._allowed)
