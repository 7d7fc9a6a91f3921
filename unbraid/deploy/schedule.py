"""One sample time, one anti-windup and one arithmetic for a whole schedule.

They are chosen at the ends of the range and at the parameters' own values. A place at which verification then
fails joins those, and they are chosen again.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unbraid.codegen.lowering.anti_windup import SCHEDULED_SCHEMES, workable
from unbraid.codegen.lowering.discretize import discretize, discretize_schedule
from unbraid.codegen.lowering.governor import Governor, greatest_slopes
from unbraid.deploy.anti_windup_choice import AntiWindupChoice
from unbraid.deploy.failure import CandidateError, Stage, sentence
from unbraid.deploy.sample_time import PREFERRED_CROSS_COUPLING, SampleTimeSearch
from unbraid.model.problem import Problem
from unbraid.model.schedule.grid import Point
from unbraid.results.design import Design
from unbraid.synth.schedule.refinement import ScheduledSynthesis
from unbraid.synth.synthesis import APPROXIMATE
from unbraid.verify.along_schedule import ScheduleCheck
from unbraid.verify.designed_loop import designed_fault
from unbraid.verify.generated_code import WARNED_ROUNDING, CodeCheck
from unbraid.verify.sampled_loop import SampledLoop, SampledLoopCheck

MAX_ROUNDS = 3  # Each takes a whole verification.


def deployed(problem: Problem, made: ScheduledSynthesis, draft: Design) -> Design:
    """`draft` is the design but for the choices that are made here. Raises a CandidateError if it fails."""
    choice = _Choice(problem, made)
    for point in dict.fromkeys([problem.point, *made.schedule.grid.corners]):
        choice.add(point)
    for _ in range(MAX_ROUNDS):
        sampled = choice.sampling()
        first = sampled[problem.point]
        draft = replace(
            draft,
            margins=choice.searches[problem.point].checks.margins,
            sample_time=first.sample_time,
            discretization=first.discretization,
        )
        check = _first_sound(choice.protected(draft, sampled), choice.loops)
        if not check.failed or check.failed in choice.searches:
            break
        choice.add(check.failed)
    design = check.judged()
    if design._fault:
        search = choice.searches[check.failed if check.failed in choice.searches else problem.point]
        stage = Stage.CODE if check.failed else Stage.UNCERTAINTY
        raise CandidateError(sentence(design._fault), stage, draft.time_constants, search, draft.sample_time)
    if problem.plant.dt or problem.target.sample_time:
        return design
    note = (
        f"The sample time is the longest round one that adds about {PREFERRED_CROSS_COUPLING:g} or less to "
        "the cross-coupling at the ends of the range."
        if choice.is_good_enough(sampled)
        else "The sample time is the one with the least cross-coupling of those tried."
    )
    return replace(design, notes=(note, *design.notes))._judged("", design._checked_program)


def _first_sound(drafts: Iterator[Design], loops: dict[Point, SampledLoopCheck]) -> ScheduleCheck:
    """The first that passes with little round-off; else the first that passes; else the first."""
    checks = []
    for draft in drafts:
        shared = ScheduleCheck(replace(draft, realization="shared"), loops)
        checks.append(shared)
        if _rounding_error(shared) <= WARNED_ROUNDING:
            return shared
        if shared.failed and not shared.found[shared.failed].code:  # The arithmetic is not to blame.
            break
        checks.append(ScheduleCheck(replace(draft, realization="plain"), loops))
        if not (shared.failed and checks[-1].failed):
            return min(checks[-2:], key=_rounding_error)
    return checks[0]


def _rounding_error(check: ScheduleCheck) -> float:
    return (
        math.inf if check.failed else max(one.code.rounding_error for one in check.found.values() if one.code)
    )


class _Choice:
    """Holds the places at which the choices are made."""

    def __init__(self, problem: Problem, made: ScheduledSynthesis) -> None:
        self.problem, self.schedule = problem, made.schedule
        self.times = made.nominal.synthesis.time_constants
        self.searches: dict[Point, SampleTimeSearch] = {}
        self.loops: dict[Point, SampledLoopCheck] = {}  # Also at the places that were only verified.

    def add(self, point: Point) -> None:
        problem, controller = self.problem.at(point), self.schedule.controller(point)
        if problem.target.discretization == "exact" and not problem.plant.dt:
            problem = problem.updated(discretization="auto")
        self.loops[point] = checks = SampledLoopCheck.of(problem, controller)
        if fault := designed_fault(problem, controller, checks.margins, APPROXIMATE):
            raise CandidateError(
                f"At {self.schedule.grid.words(point)}, the designed loop {fault}.",
                Stage.DESIGNED_LOOP,
                self.times,
            )
        self.searches[point] = SampleTimeSearch(checks)

    def sampling(self) -> dict[Point, SampledLoop]:
        """At the shortest sample time that any place needs, by the method whose worst place is best."""
        problem = self.problem
        time = (
            problem.plant.dt
            or problem.target.sample_time
            or min(one.best().sample_time for one in self.searches.values())
        )
        methods = [problem.target.discretization]
        if problem.plant.dt:
            methods = ["exact"]
        elif methods[0] in ("auto", "exact"):
            wanted = (one.at(time).discretization for one in self.searches.values())
            methods = list(dict.fromkeys(["tustin", *wanted]))
        options = [
            {
                point: one.checks.check(discretize(problem, one.checks.controller, time, method), method)
                for point, one in self.searches.items()
            }
            for method in methods
        ]
        best = min(
            options, key=lambda option: max(self.searches[point].rank(one) for point, one in option.items())
        )
        for point, one in best.items():
            if one.fault:
                where = self.schedule.grid.words(point)
                message = f"At {where} and a sample time of {time:g} {problem.time_unit}, {one.fault}."
                raise CandidateError(message, Stage.SAMPLING, self.times, self.searches[point], time)
        return best

    def is_good_enough(self, sampled: dict[Point, SampledLoop]) -> bool:
        return all(self.searches[point].is_good_enough(one) for point, one in sampled.items())

    def protected(self, draft: Design, sampled: dict[Point, SampledLoop]) -> Iterator[Design]:
        """With each anti-windup that works at all points: first the best at the parameters' own values."""
        problem, own = self.problem, self.problem.point
        if not problem.needs_anti_windup:
            yield draft
            return
        schedule = discretize_schedule(problem, self.schedule, draft.sample_time, draft.discretization)
        schemes, time = list(SCHEDULED_SCHEMES), min(draft.margins.response_times)
        for point, controller in zip(schedule.grid.points, schedule.controllers, strict=True):
            schemes = list(workable(problem.at(point), controller, time, schemes))
        checks = {point: CodeCheck(self.searches[point].checks, one) for point, one in sampled.items()}
        if not (best := AntiWindupChoice(checks[own], schemes, lags=()).best()):
            message = (
                "No anti-windup was found under which the loop recovers from saturation over the whole range."
            )
            raise CandidateError(message, Stage.CODE, self.times, self.searches[own], draft.sample_time)
        governor = _ramps(problem, list(checks.values()), list(checks).index(own))
        for scheme in list(dict.fromkeys([best[0].anti_windup, *schemes]))[:MAX_ROUNDS]:
            yield replace(draft, anti_windup=scheme, _governor=governor)


def _ramps(problem: Problem, checks: list[CodeCheck], own: int) -> Governor | None:
    """Slopes of the references that keep to the rate limits at all these places.

    The room that the limits on the levels leave changes along the range, so it is left to the anti-windup.
    """
    steady, highest, lowest = np.array([check.steps.inputs for check in checks]).swapaxes(0, 1)
    rows = steady[own], highest.max(axis=0), lowest.min(axis=0)
    slopes = greatest_slopes(rows[1] - rows[2], problem.input_limits[2])
    if not np.isfinite(slopes).any():
        return None
    at_rest, above, below = (tuple(map(tuple, part.tolist())) for part in rows)
    return Governor(at_rest, above, below, (0.0,) * len(slopes), slopes)
