"""The functions behind the table of methods: which construction runs, and when another takes over."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from unbraid.model.errors import UnsupportedError
from unbraid.model.exact.state_space import realize
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.synth.algebra.size import too_large
from unbraid.synth.analysis.existence import Verdict
from unbraid.synth.decouplers.limits import has_dead_time
from unbraid.synth.feedback.robustness import tuning_model
from unbraid.synth.methods import auto
from unbraid.synth.methods.papers import controllers as papers
from unbraid.synth.methods.papers.controllers import Construction, PaperDesign
from unbraid.synth.methods.pid import decouplers as pid
from unbraid.synth.region import region_of
from unbraid.synth.synthesis import Synthesis

Strategy = Callable[[Problem, Verdict], Iterator[Synthesis]]


def automatic(problem: Problem, found: Verdict) -> Iterator[Synthesis]:
    """The numerical designs, and after them the exact algebra, which steps in where floating point fails."""
    assert found.limits
    numerical = auto.candidates(problem, found.limits)
    algebraic = _made_by("interpolation", papers.candidates(problem, PaperDesign.interpolation))
    if found.interpolates:
        yield from algebraic
    elif has_dead_time(problem.measured_plant) or too_large(problem.measured_plant):
        yield from numerical
    else:
        if problem.options.dof == 1 and region_of(problem).forbidden_poles(problem.plant):
            yield from _by_robustness(problem, [numerical, algebraic])  # Here neither is reliably the better.
        yield from numerical
        yield from algebraic


def by_paper(construction: Construction) -> Strategy:
    """A construction in exact rational algebra, on a Padé model if the plant has dead time."""

    def candidates(problem: Problem, found: Verdict) -> Iterator[Synthesis]:
        order, model = problem.options.pade, problem
        if has_dead_time(problem.measured_plant):
            assert order  # `synthesize` has refused the plant otherwise.
            sensor = _rational(problem.sensor, order) if problem.sensor else None
            model = replace(problem, plant=_rational(problem.plant, order), sensor=sensor)
        if reason := too_large(model.measured_plant) or too_large(model.plant):
            return _handed_over(problem, found, reason)
        designs = papers.candidates(model, construction, problem)
        return designs if model is problem else (auto.on_pade_model(made, order or 0) for made in designs)

    return candidates


def two_dof(problem: Problem, found: Verdict) -> Iterator[Synthesis]:
    """With the true delays: the paper's construction where it covers the plant and passes, else "auto"."""
    if problem.options.pade or not has_dead_time(problem.measured_plant):
        yield from by_paper(PaperDesign.two_dof)(problem, found)
        return
    reason = too_large(problem.measured_plant) or too_large(problem.plant)
    if not reason and problem.plant.shape[0] != problem.plant.shape[1] and has_dead_time(problem.plant):
        reason = "with dead time, the paper's formulas need a square plant"
    if not reason and problem.options.dof == 1 and region_of(problem).forbidden_poles(problem.measured_plant):
        reason = "the paper's controller needs dof = 2 on an unstable plant"
    if not reason:
        try:
            yield next(papers.candidates(problem, PaperDesign.two_dof))
            reason = "the paper's design failed verification"
        except UnsupportedError as error:
            cause = str(error).partition(". ")[0].rstrip(".")
            reason = cause[0].lower() + cause[1:]
    yield from _handed_over(problem, found, reason)


def by_pid_loops(decoupler: pid.Decoupler | None) -> Strategy:
    """One PID loop for each output, behind this decoupler. With None, each loop drives one input."""

    def candidates(problem: Problem, found: Verdict) -> Iterator[Synthesis]:
        assert found.limits
        yield pid.design(problem, found.limits, decoupler)

    return candidates


def _by_robustness(problem: Problem, sources: Iterable[Iterator[Synthesis]]) -> list[Synthesis]:
    """The first candidate of each source that has one, the most robust first."""
    firsts: list[Synthesis] = []
    for source in sources:
        with contextlib.suppress(UnsupportedError):
            firsts += itertools.islice(source, 1)

    def excess(made: Synthesis) -> float:
        model = tuning_model(problem, 1 / np.array(made.time_constants))
        return model.score(made.controller.frequency_response(model.grid)[:, :, len(made.formulas) :]).excess

    return sorted(firsts, key=excess)


def _handed_over(problem: Problem, found: Verdict, reason: str) -> Iterator[Synthesis]:
    assert found.limits
    note = f'"{problem.options.method}" handed over to the numerical methods of "auto": {reason}.'
    for made in _made_by("auto", auto.candidates(problem, found.limits)):
        yield replace(made, notes=(note, *made.notes))


def _made_by(method: str, designs: Iterator[Synthesis]) -> Iterator[Synthesis]:
    return (replace(made, method=method) for made in designs)


def _rational(system: System, order: int) -> System:
    return realize(system.exact_entries().pade(order)).named(system.inputs, system.outputs)
