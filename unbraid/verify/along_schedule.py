"""The checks of a scheduled design: its one program, at its points and between them, and with them moving."""

import math
import re
from dataclasses import replace

import numpy as np

from unbraid.codegen.lowering.realization import Frozen
from unbraid.model.errors import UnsupportedError
from unbraid.model.program import Program
from unbraid.model.schedule.grid import Grid, Point
from unbraid.model.showing.progress import counted, stage
from unbraid.results.design import Design
from unbraid.results.schedule import Schedule
from unbraid.verify.evidence import unhonoured, with_evidence
from unbraid.verify.examination import Examination, examined, measured_at_one_point
from unbraid.verify.moving import Move, moves
from unbraid.verify.sampled_loop import SampledLoopCheck

# The uncertainty is searched at so many places at most, since each search takes about as long as a design.
MAX_SEARCHED = 12


class ScheduleCheck:
    """`failed` has the place of the first check that fails with the parameters standing still.

    `loops` has the checks that were begun at some places, whatever the anti-windup and the arithmetic. It
    gets those of the other places, so that the next choice for the same schedule need not repeat them.
    """

    def __init__(self, design: Design, loops: dict[Point, SampledLoopCheck]) -> None:
        assert design._scheduled
        self.design, self.scheduled, self.grid = design, design._scheduled, design._scheduled.grid
        self.program: Program = design._realization.program(design.problem.target.precision)
        self.own = design.problem.point
        self.ends = list(dict.fromkeys([self.own, *self.grid.corners]))
        # A model of a table that names alternatives to itself says nothing of other places.
        table = design.problem.table
        pairs = zip(table.grid.points, table.models, strict=True) if table else ()
        self.ends += [
            at
            for at, model in pairs
            if model.uncertainty.models and at not in self.ends and _inside(self.grid, at)
        ]
        self.found: dict[Point, Examination] = {}
        self.failed: Point | None = None
        for point in counted(
            "Checking places", dict.fromkeys([*self.ends, *self.grid.centres, *self.grid.points])
        ):
            frozen = self.frozen(point)
            if point not in loops:
                loops[point] = SampledLoopCheck.of(frozen.problem, frozen.controller)
            self.found[point] = examined(frozen, loops[point], saturating=point in self.ends)
            if self.found[point].fault:
                self.failed = point
                break

    def frozen(self, point: Point) -> Design:
        """The design with its parameters standing there, and with that very program as its code."""
        design, made = self.design, self.design._realization
        assert made.schedule
        problem = design.problem.at(point)
        code = Frozen(
            problem,
            made.schedule.controller(point),
            made.time,
            made.form,
            made.anti_windup,
            made.governor,
            made.schedule.feedforward(point),
            whole=self.program,
            point=point,
        )
        return replace(
            design,
            problem=problem,
            controller=self.scheduled.controller(point).named(
                design.controller.inputs, design.controller.outputs
            ),
            feedforward=self.scheduled.feedforward(point),
            schedule=None,
            _scheduled=None,
            _nominal=None,
            _frozen=code,
        )

    def judged(self) -> Design:
        design, nominal = self.design, measured_at_one_point(self.frozen(self.own), self.found[self.own])
        searched = {self.own: nominal} | {
            point: self._searched(point) for point in counted("Place", self._to_search())
        }
        faults = {point: made._fault for point, made in searched.items() if made._fault}
        if self.failed:
            faults = {self.failed: self.found[self.failed].fault} | faults
        fault = next((f"at {self.grid.words(point)}, {text}" for point, text in faults.items()), "")
        moved, untried = list[Move](), []
        try:
            moved = [] if fault else self._moves()
        except UnsupportedError as error:
            untried = [f"The loop was NOT simulated with its parameters moving. {error}"]
        lost = [move for move in moved if not np.isfinite(move.errors).all()]
        if ramps := [move for move in lost if move.is_ramp]:
            fault = f"the loop does not settle after this: {ramps[0].words}"
        notes, warnings = unhonoured(design)
        warnings += self._warnings(searched) + untried
        warnings += [
            f"The loop does not settle after this: {move.words}. Let it move more slowly."
            for move in lost
            if not move.is_ramp
        ]
        whole = replace(
            nominal,
            problem=design.problem,
            notes=(*nominal.notes, *notes),
            warnings=tuple(warnings),
            schedule=self._figures(searched, moved),
            _scheduled=self.scheduled,
            _nominal=nominal,
            _frozen=None,
        )
        return whole._judged(fault, self.program)

    def _to_search(self) -> list[Point]:
        """The ends, and then the places with the least margin; the middles of cells before the points."""
        if self.failed:
            return []
        inside = (point for point in self.found if point not in self.ends)
        ranked = sorted(
            inside, key=lambda at: (at in self.grid.points, -self.found[at].margins.gain_error_sensitivity)
        )
        return [*self.ends[1:], *ranked[: max(MAX_SEARCHED - len(self.ends), 0)]]

    def _searched(self, point: Point) -> Design:
        found = self.found[point]
        frozen = replace(self.frozen(point), margins=found.margins, notes=(), warnings=())
        return with_evidence(frozen, found.sampled, found.code)

    @stage("Moving along the schedule")
    def _moves(self) -> list[Move]:
        times = [time for one in self.found.values() for time in one.margins.response_times]
        design = replace(self.design, margins=self.found[self.own].margins)
        loop = design._loop_of(self.program.without_limits())
        return list(moves(loop, min(times), max(times)))

    def _warnings(self, searched: dict[Point, Design]) -> list[str]:
        """Each kind once, from the place with the least margin."""
        kinds: dict[str, list[tuple[Point, str]]] = {}
        for point in sorted(searched, key=lambda at: -_worst_sensitivity(searched[at])):
            for text in searched[point].warnings:
                kinds.setdefault(re.sub(r"[-+]?\d[\d.e+-]*", "", text.partition(". ")[0]), []).append(
                    (point, text)
                )
        warnings = []
        for (point, text), *others in kinds.values():
            more = f", and likewise at {len(others)} more" if others else ""
            everywhere = len(others) + 1 == len(searched) and all(text == other for _, other in others)
            warnings.append(text if everywhere else f"At {self.grid.words(point)}{more}: {text}")
        return warnings

    def _figures(self, searched: dict[Point, Design], moved: list[Move]) -> Schedule:
        points = sorted(self.found)
        found = [self.found[point] for point in points]
        return Schedule(
            points=dict(zip(self.grid.names, self.grid.axes, strict=True)),
            checked=np.array(points),
            cross_coupling=np.array([(one.code or one.sampled).cross_coupling for one in found]),
            peak_sensitivity=np.array([(one.code or one.sampled).sensitivity for one in found]),
            worst_sensitivity=np.array(
                [_worst_sensitivity(searched[at]) if at in searched else math.nan for at in points]
            ),
            response_time=np.array([max(one.margins.response_times, default=math.inf) for one in found]),
            moves={move.words: move.errors for move in moved},
            _problem=self.design.problem,
            _scheduled=self.scheduled,
        )


def _inside(grid: Grid, point: Point) -> bool:
    return all(axis[0] <= value <= axis[-1] for axis, value in zip(grid.axes, point, strict=True))


def _worst_sensitivity(design: Design) -> float:
    worst = design.robustness and design.robustness.worst_plant
    return worst.sampled_sensitivity if worst and worst.stable else math.inf
