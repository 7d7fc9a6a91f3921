"""From a problem to a controller. The front door verifies what comes out of here."""

from dataclasses import dataclass

from unbraid.model.diagram import diagram
from unbraid.model.errors import NotDecouplableError, UnsupportedError
from unbraid.model.problem import Problem
from unbraid.model.stability import is_stable
from unbraid.model.system import System
from unbraid.synth.analysis import analyze
from unbraid.synth.tuning import time_constants


@dataclass(frozen=True, kw_only=True)
class Synthesis:
    method: str
    controller: System  # From [r; z] to u.
    formulas: tuple[str, ...]
    time_constants: tuple[float, ...]
    notes: tuple[str, ...]


def synthesize(problem: Problem) -> Synthesis:
    plant, options, p = problem.plant, problem.options, problem.plant.shape[0]
    analysis = analyze(problem)
    if not analysis.decouplable:
        raise NotDecouplableError(analysis.reason)
    for channel in analysis.channels:
        if (1 if plant.dt else 0) in channel.zeros:
            raise NotDecouplableError(
                f"The plant's gain at rest is singular, so no constant input holds output {channel.output!r} "
                "at a set-point of its own. Check the gains, or control another output."
            )
    if not is_stable(plant):
        raise UnsupportedError("The plant is unstable or integrating. Stabilise it with an inner loop first.")
    if problem.sensor:
        raise UnsupportedError("A sensor is not supported. Multiply it into G, and control the measurement.")
    if not (inversion := analysis._inversion):
        raise UnsupportedError(
            "The plant's determinant has unstable zeros, and it is too large for the adjugate."
        )
    times = options.time_constant or time_constants(plant, inversion, options.max_sensitivity)
    assert not isinstance(times, float | int)
    decoupler = inversion.decoupler(times)
    drive = "r - z + model"
    blocks = {"model": (decoupler.response, drive), "u": (decoupler.feedforward, drive)}
    notes = [
        f"Output {channel.output!r} could follow with no lag; it has one so that the loop rolls off."
        for channel in analysis.channels
        if not channel.relative_degree
    ]
    return Synthesis(
        method="auto",
        controller=diagram({"r": p, "z": p}, blocks, "u"),
        formulas=decoupler.formulas,
        time_constants=tuple(times),
        notes=(*decoupler.notes, *notes),
    )
