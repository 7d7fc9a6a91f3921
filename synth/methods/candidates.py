"""From a problem to controllers. The front door verifies what comes out of here."""

from collections.abc import Iterator
from dataclasses import replace

from unbraid.model.errors import NotDecouplableError, UnsupportedError
from unbraid.model.problem import Problem
from unbraid.synth.analysis.conditioning import past_singular
from unbraid.synth.analysis.existence import Verdict, verdict
from unbraid.synth.decouplers.interface import without_set_point
from unbraid.synth.decouplers.limits import has_dead_time
from unbraid.synth.methods.table import DeadTime, method_named
from unbraid.synth.synthesis import APPROXIMATE, Synthesis


def synthesize(problem: Problem) -> Iterator[Synthesis]:
    """The candidates of the problem's method, the best first. Each names the method that made it."""
    options = problem.options
    method, found = method_named(options.method), decouplable(problem)
    if method.dead_time is DeadTime.PADE and has_dead_time(problem.measured_plant) and not options.pade:
        raise UnsupportedError(
            f'"{method.name}" takes no dead time. Set pade = 2 under [design], or use "two-dof" or "auto".'
        )
    for made in method.candidates(problem, found):
        notes = made.notes
        if made.max_interaction == APPROXIMATE and options.structure != "diagonal" and not options.pade:
            notes += ("The inverse of a Padé model aims at a diagonal loop, so structure saved nothing.",)
        yield replace(made, method=made.method or method.name, notes=notes)


def decouplable(problem: Problem) -> Verdict:
    """The verdict, unless it leaves nothing for any method to do."""
    found = verdict(problem)
    if not found.possible or not found.limits:
        raise NotDecouplableError(found.reason)
    if found.obstacle:
        raise UnsupportedError(found.obstacle)
    if loose := without_set_point(found.limits.channels, problem.plant.dt):
        raise NotDecouplableError(
            f"The plant's gain at rest is singular, so no constant input holds output {loose[0]!r} "
            "at a set-point of its own. Check the gains, or control another output."
        )
    if refusal := past_singular(problem):
        raise NotDecouplableError(refusal)
    return found
