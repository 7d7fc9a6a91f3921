"""The checks of the loop before sampling."""

from collections.abc import Iterator

from unbraid.model.lti import loop
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.sim.margins import PADE_ORDER, Margins
from unbraid.synth.region import region_of

# Integral action makes the error at rest zero. More than this is not round-off.
MAX_STATIC_ERROR = 1e-4
# Textbooks advise a peak sensitivity of up to 2. At this one the gain margin may be down to 1.67.
FRAGILE_SENSITIVITY = 2.5
# A user who allows a higher peak is warned only at this multiple of it.
FRAGILE_EXCESS = 1.5
# The tuning works on a coarser grid of frequencies than the checks, so it may miss a peak by this factor.
SENSITIVITY_TOLERANCE = 1.02
# The share of a load's peak effect that may stay without a warning.
WARNED_LOAD_OFFSET = 0.01


def fragile_above(problem: Problem) -> float:
    """The peak sensitivity past which a loop is fragile."""
    return max(FRAGILE_SENSITIVITY, FRAGILE_EXCESS * problem.options.max_sensitivity)


def designed_fault(problem: Problem, controller: System, found: Margins, max_interaction: float) -> str:
    """What follows "the designed loop" if it fails a check, or nothing."""
    feedback = loop.feedback_part(controller, problem.plant.shape[0])
    if not found.stable:
        return "is unstable"
    if problem.least_decay_rate and region_of(problem).forbidden_poles(
        loop.closed(problem.measured_plant, feedback)
    ):
        return f"has a mode that decays more slowly than the rate {problem.least_decay_rate:.4g}"
    if not found.interaction <= max_interaction:
        return f"has an interaction of {found.interaction:.2g}, over the limit of {max_interaction:g}"
    if not found.static_error <= MAX_STATIC_ERROR:
        return f"has a static error of {found.static_error:.2g}, over the limit of {MAX_STATIC_ERROR:g}"
    return ""


def designed_warnings(problem: Problem, found: Margins) -> Iterator[str]:
    asked = problem.options.max_sensitivity
    if found.peak_sensitivity > SENSITIVITY_TOLERANCE * asked:
        yield f"The peak sensitivity is {found.peak_sensitivity:.3g}, above max_sensitivity = {asked:g}."
    if found.load_offset > WARNED_LOAD_OFFSET:
        yield (
            "A constant load at the inputs is not fully rejected: "
            f"{found.load_offset:.0%} of its peak effect stays."
        )
    if not found.stable_with_pade:
        yield (
            f"The loop is stable with the true delays, but a Padé model of order {PADE_ORDER} says it is not."
        )
