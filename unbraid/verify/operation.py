"""The checks of manual loops and of tracking, on the one program that has all the modes."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from unbraid.codegen.lowering.anti_windup import stuck_inputs
from unbraid.model.errors import UnsupportedError
from unbraid.model.lti.matrices import Array
from unbraid.model.scenario import Scenario
from unbraid.model.schedule.grid import in_words
from unbraid.results.design import Design, ManualMode
from unbraid.sim.loops import Loop
from unbraid.sim.scenarios.cases import plans
from unbraid.sim.scenarios.plan import DELAYS, RESPONSE_TIMES
from unbraid.sim.scenarios.results import Case
from unbraid.sim.scenarios.running import run_case

MANUAL_NOTE, TRACKING_NOTE = "Manual: without", "Tracking:"  # How the notes begin.
# The tests meet no limit. In fixed point there is little range to spare, so they move an input by this share
# of its range, and a reference by this share of y_max.
MOVE_SHARE = 0.02
# An output has come back if its error is under this share of the largest that any had: half the settling
# band.
RETURNED = 0.01
MAX_BUMP = 0.02  # The first sample after a transfer may move an input by this share of its swing.
# A move under this share of the one that the test makes is taken as none. Where a mode cancels that move
# exactly, only round-off is left, and that does not decay.
UNMOVED = 0.01
LONGEST_STAGE = 1_500_000  # In samples. Every one is kept, so this bounds the memory.
PATIENCE = (1, 3, 9, 27)  # Each stage of a test gets so many times its first length, until the test passes.


class OperationCheck:
    def __init__(self, design: Design) -> None:
        self.design, self.problem = design, design.problem
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def faults(self) -> Iterator[str]:
        """It gathers the notes and the warnings on its way."""
        for j, (name, mode) in enumerate(self.design.manual_modes.items()):
            if mode.design:
                yield from self._unless_too_long(self._transfers(j, name, mode), f"{name!r} in manual")
            elif len(self.problem.plant.outputs) > 1:
                self.warnings.append(
                    f"With {name!r} in manual, the other inputs are held, since no controller was found for "
                    f"them. {mode.reason}"
                )
        if self.problem.target.tracking:
            yield from self._unless_too_long(self._sticking(), "a stuck actuator")

    def _unless_too_long(self, faults: Iterator[str], trouble: str) -> Iterator[str]:
        try:
            yield from faults
        except UnsupportedError as error:
            self.warnings.append(f"The loop with {trouble} was NOT simulated until it settles. {error}")

    def _transfers(self, j: int, name: str, mode: ManualMode) -> Iterator[str]:
        own, outputs = mode.design, self.problem.plant.outputs
        assert own
        if own._fault:
            yield f"with {name!r} in manual, {own._fault}"
        self.warnings += [f"With {name!r} in manual: {text}" for text in own.warnings]
        kept, errors = [outputs.index(output) for output in own.problem.plant.outputs], []
        for place in self._places:
            size = float(self._input_sizes[j])
            found = self._two_stages(place, kept, own, manual=name, value=size)
            if not found:
                yield f"{self._at(place)}the loop does not settle with {name!r} in manual, or after it"
                return
            case, start, end = found
            swings = np.maximum(np.ptp(case.u, axis=0), UNMOVED * self._input_sizes)
            if np.any(np.abs(case.u[end] - case.u[end - 1]) > MAX_BUMP * swings):
                yield f"{self._at(place)}the return of {name!r} to automatic bumps the inputs"
            errors.append(np.abs(case.y - case.r)[start:end, kept].max(axis=0) / size)
        moves = ", ".join(
            f"{outputs[i]!r} by {error:.2g}" for i, error in zip(kept, np.max(errors, axis=0), strict=True)
        )
        let_go = f"{mode.let_go!r} is let go" if mode.let_go else "all outputs stay under control"
        self.notes.append(
            f"{MANUAL_NOTE} {name!r}, {let_go}. A unit move by hand moves {moves} at most, and the "
            f"peak sensitivity is {own.sampled_sensitivity:.2f}."
        )

    def _sticking(self) -> Iterator[str]:
        design, names = self.design, self.problem.plant.inputs
        lost: set[int] = set()
        for place in self._places:
            loop = self._loop._at(tuple(place.values())) if place else self._loop
            schedule, made = design._realization.schedule, design._realization
            controller = schedule.controller(tuple(place.values())) if schedule else made.controller
            lost |= set(stuck_inputs(loop.problem, controller, design.anti_windup, made.time))
        for place in self._places:
            for j in sorted(set(range(len(names))) - lost):
                if not self._two_stages(place, [], design, stuck=names[j]):
                    yield f"{self._at(place)}the loop does not settle after {names[j]!r} has been stuck"
        if lost:
            listed = " or ".join(repr(names[j]) for j in sorted(lost))
            self.warnings.append(
                f"If {listed} sticks, the rest of the loop is unstable, even with tracking. Put all inputs "
                "in manual then."
            )
        if len(lost) < len(names):
            which = "any other" if lost else "any one"
            self.notes.append(
                f"{TRACKING_NOTE} with {which} actuator stuck, the loop is stable, and it settles once "
                "that is released."
            )

    def _two_stages(
        self,
        place: dict[str, float],
        kept: list[int],
        own: Design,
        *,
        manual: str = "",
        stuck: str = "",
        value: float = 0.0,
    ) -> tuple[Case, int, int] | None:
        """A run at rest, interfered with, and left alone; and the first and last row of the second stage.

        None if it does not end at its references, or if the `kept` outputs are not there before the release.
        """
        dt = self.design.sample_time
        times = (*self.design.margins.response_times, *own.margins.response_times)
        span = RESPONSE_TIMES * max(times) + DELAYS * self.problem.plant.delays.max(initial=0)
        for factor in PATIENCE:
            steps = round(factor * span / dt)
            if steps > LONGEST_STAGE:
                raise UnsupportedError(f"That takes more than {LONGEST_STAGE:,} samples.")
            period: dict[str, Any] = {"at": steps * dt, "until": 2 * steps * dt}
            events = {"manual": {manual: period | {"value": value}}} if manual else {"stuck": {stuck: period}}
            references = (
                [] if manual else [{"step": size, "at": period["at"]} for size in self._reference_sizes]
            )
            (plan,) = plans(self._loop, [Scenario(references=references, schedule=place, **events)])
            case = run_case(plan, dt, 3 * steps, rows=3 * steps + 1)
            if case.diverged or len(case.t) <= 3 * steps:
                return None
            errors = np.abs(case.y - case.r) / self._loop._scales
            late = errors[2 * steps - steps // 10 : 2 * steps, kept], errors[-steps // 10 :]
            if all(part.max(initial=0) <= RETURNED * max(errors.max(), UNMOVED * value) for part in late):
                return case, steps, 2 * steps
        return None

    @cached_property
    def _loop(self) -> Loop:
        return self.design._loop_of(self.design._loop.program.without_limits())

    @property
    def _places(self) -> list[dict[str, float]]:
        """The parameters' own values, and the ends of their ranges."""
        if not (scheduled := self.design._scheduled):
            return [{}]
        return [
            scheduled.grid.named(at) for at in dict.fromkeys([self.problem.point, *scheduled.grid.corners])
        ]

    @property
    def _input_sizes(self) -> Array:
        low, high, _ = self.problem.input_limits
        return np.where(np.isfinite(high - low), MOVE_SHARE * (high - low), 1.0)

    @property
    def _reference_sizes(self) -> Array:
        y_max = self.problem.target.y_max
        return MOVE_SHARE * np.array(y_max) if y_max else np.ones(len(self.problem.plant.outputs))

    @staticmethod
    def _at(place: dict[str, float]) -> str:
        return f"at {in_words(place)}, " if place else ""
