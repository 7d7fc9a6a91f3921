"""From a problem to controllers. The front door verifies what comes out of here."""

from collections.abc import Iterator

from unbraid.model.errors import NotDecouplableError
from unbraid.model.problem import Problem
from unbraid.synth import auto
from unbraid.synth.analysis import analyze
from unbraid.synth.synthesis import Synthesis


def synthesize(problem: Problem) -> Iterator[Synthesis]:
    """Candidates, the best first."""
    analysis = analyze(problem)
    if not analysis.decouplable or not analysis._limits:
        raise NotDecouplableError(analysis.reason)
    for channel in analysis.channels:
        if bool(problem.plant.dt) in channel.zeros:
            raise NotDecouplableError(
                f"The plant's gain at rest is singular, so no constant input holds output {channel.output!r} "
                "at a set-point of its own. Check the gains, or control another output."
            )
    return auto.candidates(problem, analysis._limits)
