"""Modes that do not decay, and that a loop around the selected outputs and inputs does not reach."""

import numpy as np

from unbraid.model.exact.formula import complex_text
from unbraid.model.lti import loop
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.stability import lasting, rates
from unbraid.model.problem import Problem

# Round-off moves a repeated pole by about this share of the plant's slowest rate. Beyond it, a pole grows.
AT_REST = 1e-4


def left_out_instability(problem: Problem) -> str:
    """Why the selection leaves the plant unstable, or nothing."""
    poles = _left_out_poles(problem)
    if not len(poles) or not (growing := poles[poles.real > _resolution(problem)].tolist()):
        return ""
    return (
        f"The plant has an unstable mode at s = {complex_text(growing)}, which {_part(problem)} do not "
        "reach. Include an output that shows it, and an input that acts on it."
    )


def left_out_drift(problem: Problem) -> tuple[str, ...]:
    """A warning if, for example, a level is left to itself."""
    if not len(_left_out_poles(problem)) or left_out_instability(problem):
        return ()
    return (
        f"The plant has an integrating or undamped mode that {_part(problem)} do not "
        "reach. An output that is left out will not settle, unless another controller holds it.",
    )


def _part(problem: Problem) -> str:
    return "the remaining loops" if problem.is_manual_mode else "the outputs and inputs under [design]"


def _left_out_poles(problem: Problem) -> Array:
    """As rates. They are the whole plant's that do not decay, less the nearest to each of the part's."""
    if not (whole := problem.whole):
        return np.zeros(0)
    every, reached = (
        rates(plant.resolvent.poles[lasting(plant.resolvent.poles, plant.dt)], plant.dt)
        for plant in (whole.plant, problem.plant)
    )
    for pole in reached[: len(every)]:
        every = np.delete(every, np.abs(every - pole).argmin())
    return every


def _resolution(problem: Problem) -> float:
    return AT_REST * float(loop.speeds(problem.plant).min())
