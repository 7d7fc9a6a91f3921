"""No design leaves without these checks: the designed loop, the sampled loop, and the generated code."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from unbraid.codegen.lowering.discretize import discretize_feedforward
from unbraid.deploy.failure import CandidateError, Stage, sentence
from unbraid.deploy.modes import operated
from unbraid.deploy.realization_choice import RealizationChoice
from unbraid.deploy.remedies import Adviser
from unbraid.deploy.sample_time import PREFERRED_CROSS_COUPLING, SampleTimeSearch
from unbraid.deploy.schedule import deployed
from unbraid.model.errors import DesignError, UnsupportedError, VerificationError
from unbraid.model.lti.memory import single_threaded
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.showing.equations import equations
from unbraid.model.showing.progress import stage
from unbraid.results.design import Design
from unbraid.sim.margins import Margins
from unbraid.synth.feedforward import feedforward
from unbraid.synth.methods.candidates import synthesize
from unbraid.synth.methods.table import method_named
from unbraid.synth.schedule.refinement import schedules
from unbraid.synth.synthesis import APPROXIMATE, EXACT, Synthesis
from unbraid.verify.designed_loop import designed_fault
from unbraid.verify.evidence import with_evidence
from unbraid.verify.generated_code import CodeCheck
from unbraid.verify.robustness import set_fault
from unbraid.verify.sampled_loop import SampledLoopCheck
from unbraid.verify.whole_design import measured


class _NoCandidateError(UnsupportedError):
    pass


def first_verified(problem: Problem) -> Design:
    """The first candidate that passes. If none does, the first failure is raised, with a tried remedy."""
    adviser = Adviser(problem, without_advice)
    try:
        with single_threaded():
            return _first(problem, adviser.target_passes)
    except CandidateError as error:
        raise VerificationError(f"{error} {adviser.advice(error)}".rstrip()) from None
    except _NoCandidateError as error:
        raise UnsupportedError(f"{error} {adviser.advice(None)}".rstrip()) from None


def without_advice(problem: Problem) -> Design:
    """As `first_verified`, but a failure is raised at once."""
    with single_threaded():
        return _first(problem, lambda _: True)


@stage("Verifying")
def check_again(design: Design) -> Design:
    """A design from a file, or one that was changed, has to pass before it becomes code.

    The result has the same code, and figures that are measured on its own plant.
    """
    design = measured(design)
    if not design._fault:
        return design
    remedy = "Design it again from the plant."
    if design._fault == set_fault(design.problem, design.robustness):
        try:
            first_verified(design.problem)
            remedy = "Design it again from the plant; that was tried, and passes."
        except DesignError as error:
            remedy = f"A new design from the plant fails too. {error}"
    raise VerificationError(f"This design does not pass: {design._fault}. {remedy}")


@stage("Designing")
def _first(problem: Problem, has_remedy: Callable[[CandidateError], bool]) -> Design:
    design = _automatic(problem, has_remedy)
    if not (problem.target.manual or problem.target.tracking):
        return design
    design = operated(design, partial(_automatic, has_remedy=lambda _: True))
    if design._fault:
        raise CandidateError(sentence(design._fault), Stage.CODE, design.time_constants)
    return design


def _automatic(problem: Problem, has_remedy: Callable[[CandidateError], bool]) -> Design:
    """With neither modes nor tracking in its code."""
    if problem.schedule:
        return _first_schedule(problem)
    failures: list[DesignError] = []
    # Slower channels may still suit a given sample time, but not with dead time, whose rounding stays. If
    # the user can mend the sample time, no approximate candidate should take the place of a sound one.
    rounds_delays = problem.target.sample_time and len(problem.plant.delays)
    exact_failure: tuple[str, ...] = ()
    try:
        for candidate in synthesize(problem):
            is_exact = candidate.max_interaction == EXACT
            notes = candidate.notes if is_exact else (*exact_failure, *candidate.notes)
            try:
                return _verified(problem, replace(candidate, notes=notes))
            except CandidateError as error:
                failures.append(error)
                if is_exact and not exact_failure:
                    exact_failure = (f"An exact decoupler was tried first, and failed a check. {error}",)
                next_is_exact = (
                    method_named(candidate.method).hands_over_on_failure and not problem.options.pade
                )
                if (
                    rounds_delays
                    and error.stage is Stage.SAMPLING
                    and not next_is_exact
                    and has_remedy(error)
                ):
                    break
            except UnsupportedError as error:
                failures.append(error)
    except UnsupportedError as error:
        failures.append(error)
    raise failures[0] if failures else _NoCandidateError("No method covers this plant.")


def _first_schedule(problem: Problem) -> Design:
    failures = []
    for made in schedules(problem):
        own = made.nominal.synthesis
        notes = (*own.notes, *(one.words for one in made.nominal.cancellations), *made.notes)
        controller = made.schedule.controller(problem.point)
        draft = _draft(problem, replace(own, controller=controller, method="auto", notes=notes))
        draft = replace(draft, feedforward=made.schedule.feedforward(problem.point), _scheduled=made.schedule)
        try:
            return deployed(problem, made, draft)
        except CandidateError as error:
            failures.append(error)
    raise failures[0]


def _named(problem: Problem, controller: System) -> System:
    references = [f"reference {name}" for name in problem.plant.outputs]
    measurements = [f"measured {name}" for name in (problem.sensor or problem.plant).outputs]
    return controller.named(references + measurements, problem.plant.inputs)


def _draft(problem: Problem, synthesis: Synthesis) -> Design:
    """With nothing chosen for the target, and nothing measured."""
    return Design(
        problem=problem,
        method=synthesis.method,
        controller=_named(problem, synthesis.controller),
        formulas=synthesis.formulas,
        time_constants=synthesis.time_constants,
        loops=synthesis.loops,
        blocks=synthesis.blocks,
        layout=synthesis.layout,
        equations=_equations(problem, synthesis),
        margins=Margins(stable=False, stable_with_pade=False),
        sample_time=0.0,
        discretization="",
        cross_coupling=math.inf,
        sampled_sensitivity=math.inf,
        notes=(*problem.simplifications, *synthesis.notes),
        warnings=(),
    )


def _verified(problem: Problem, synthesis: Synthesis) -> Design:
    plant, times, controller = problem.plant, synthesis.time_constants, _named(problem, synthesis.controller)
    checks = SampledLoopCheck.of(problem, controller)
    if fault := designed_fault(problem, controller, checks.margins, synthesis.max_interaction):
        lead = "The designed loop"
        if synthesis.max_interaction == APPROXIMATE:
            lead = "Designed on a Padé model, the loop with the true delays"
        raise CandidateError(f"{lead} {fault}.", Stage.DESIGNED_LOOP, times)
    search = SampleTimeSearch(checks)
    notes = list(synthesis.notes)
    if given := plant.dt or problem.target.sample_time:
        sampled = search.at_given(given)
    else:
        sampled = search.best()
        if search.is_good_enough(sampled):
            notes.append(
                f"The sample time is the longest round one that adds under {PREFERRED_CROSS_COUPLING:g} to "
                "the cross-coupling, and little to the peak sensitivity."
            )
        else:
            notes.append("The sample time is the one with the least cross-coupling of those tried.")
    if sampled.fault:
        message = f"At a sample time of {sampled.sample_time:g} {problem.time_unit}, {sampled.fault}."
        raise CandidateError(message, Stage.SAMPLING, times, search, sampled.sample_time)
    if sampled.redesign:
        synthesis, notes = sampled.redesign, list(sampled.redesign.notes)
    forward = sampled_forward = None
    if problem.measured:
        forward, sentences = feedforward(problem, controller)
        sampled_forward = discretize_feedforward(forward, sampled.sample_time, sampled.discretization)
        notes += sentences
    code = RealizationChoice(CodeCheck(checks, sampled), sampled_forward).best()
    if code.fault:
        message = f"With the generated code, {code.fault}."
        raise CandidateError(message, Stage.CODE, times, search, sampled.sample_time)
    design = replace(
        _draft(problem, replace(synthesis, notes=tuple(notes))),
        controller=controller,
        feedforward=forward,
        margins=checks.margins,
        sample_time=sampled.sample_time,
        discretization=sampled.discretization,
        realization=code.realization.form,
        anti_windup=code.realization.anti_windup,
        _governor=code.realization.governor,
        _redesigned=sampled.controller if sampled.redesign else None,
    )
    design = with_evidence(design, sampled, code)
    if design._fault:
        raise CandidateError(sentence(design._fault), Stage.UNCERTAINTY, times, search, sampled.sample_time)
    return design


def _equations(problem: Problem, synthesis: Synthesis) -> tuple[str, ...]:
    if synthesis.loops:
        return tuple(map(str, (*synthesis.loops, *synthesis.blocks)))
    K, p = synthesis.controller, problem.plant.shape[0]
    if synthesis.parts:
        return tuple(line for part in synthesis.parts for line in equations(*part))
    if problem.options.dof == 1:
        return tuple(equations(K[:, :p], "e", "u"))
    return tuple(equations(K, "r" * p + "y" * (K.shape[1] - p), "u"))
