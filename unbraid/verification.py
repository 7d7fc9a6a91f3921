"""No design leaves without these checks: first the designed loop, last the shipped one."""

import math
from collections.abc import Iterable, Iterator
from weakref import WeakSet

import numpy as np

from unbraid.codegen.discretize import DTYPES
from unbraid.model import loop
from unbraid.model.errors import DesignError, UnsupportedError, VerificationError
from unbraid.model.problem import Problem
from unbraid.model.system import System
from unbraid.results import Design
from unbraid.shipping import AIMED_CROSS_COUPLING, Shipped, Shipping
from unbraid.sim.margins import PADE_ORDER, Margins, margins
from unbraid.synth.feedback import region_of
from unbraid.synth.synthesis import APPROXIMATE, EXACT, Synthesis

MAX_STATIC_ERROR = 1e-4
FRAGILE_SENSITIVITY = 2.5
_PASSED: WeakSet[Design] = WeakSet()


class _SampleTimeError(VerificationError):
    """The design is sound, and the user has a remedy: no other candidate should take its place."""


def check_target(problem: Problem) -> None:
    """Refuse what the generated code cannot honour, rather than ignore it."""
    target = problem.target
    if target.u_min or target.u_max:
        raise UnsupportedError(
            "The generated code has no input limits or anti-windup, so it cannot honour u_min and u_max. "
            "Leave them out, and keep the references small enough for the actuators."
        )
    if target.precision not in DTYPES:
        raise UnsupportedError('Fixed-point code is not available. Set precision = "float32" or "float64".')
    if target.discretization == "exact" and not problem.plant.dt:
        raise UnsupportedError('Design on the sampled plant is not available. Set discretization = "auto".')


def first_verified(problem: Problem, candidates: Iterable[Synthesis]) -> Design:
    """The first candidate that passes. If none does, the first failure is raised."""
    failures: list[DesignError] = []
    try:
        for candidate in candidates:
            try:
                return verified(problem, candidate)
            except _SampleTimeError:
                raise
            except (VerificationError, UnsupportedError) as error:
                failures.append(error)
    except (_SampleTimeError, UnsupportedError) as error:
        failures.append(error)
    raise failures[0] if failures else UnsupportedError("No method covers this plant. Try pade = 4.")


def verified(problem: Problem, synthesis: Synthesis) -> Design:
    plant, target = problem.plant, problem.target
    references = [f"reference {name}" for name in plant.outputs]
    measured = [f"measured {name}" for name in (problem.sensor or plant).outputs]
    controller = synthesis.controller.named(references + measured, plant.inputs)
    found = margins(problem, controller)
    _check_margins(problem, controller, found, synthesis.max_interaction)
    shipping = Shipping(problem, controller, found)
    notes = list(synthesis.notes)
    if given := plant.dt or target.sample_time:
        shipped = shipping.at(given)
    else:
        shipped = shipping.search(math.inf, aim=True)
        notes.append(
            f"The sample time is the longest round one that adds under {AIMED_CROSS_COUPLING:g} to the "
            "cross-coupling, and little to the peak sensitivity."
            if shipping.on_aim(shipped)
            else "The sample time is the one with the least cross-coupling of those tried."
        )
    if shipped.fault:
        remedy = shipping.remedy(shipped)
        # Slower channels may still suit the sample time, but not with dead time, whose rounding stays.
        final = remedy and target.sample_time and len(plant.delays)
        error = _SampleTimeError if final else VerificationError
        raise error(
            f"At a sample time of {shipped.sample_time:g} {problem.time_unit}, {shipped.fault}. "
            + (remedy or "Try a longer time_constant.")
        )
    design = Design(
        problem=problem,
        method=problem.options.method,
        controller=controller,
        formulas=synthesis.formulas,
        time_constants=synthesis.time_constants,
        loops=synthesis.loops,
        blocks=synthesis.blocks,
        margins=found,
        sample_time=shipped.sample_time,
        discretization=shipped.method,
        cross_coupling=shipped.cross_coupling,
        sampled_sensitivity=shipped.sensitivity,
        notes=tuple(notes),
        warnings=tuple(_warnings(problem, found, shipped)),
    )
    _PASSED.add(design)
    return design


def check_again(design: Design) -> None:
    """A design from a file, or one that was changed, has to pass before it becomes code."""
    if design in _PASSED:
        return
    check_target(design.problem)
    shipping = Shipping(design.problem, design.controller, design.margins)
    shipped = shipping.ship(design.sample_time, design.discretization)
    if shipped.fault:
        raise VerificationError(
            f"This design does not pass: {shipped.fault}. Design it again from the plant."
        )
    _PASSED.add(design)


def _check_margins(problem: Problem, controller: System, found: Margins, max_interaction: float) -> None:
    feedback = loop.feedback_part(controller, problem.plant.shape[0])
    if not found.stable:
        fault = "is unstable"
    elif problem._decay and region_of(problem).forbidden_poles(loop.closed(problem._measured, feedback)):
        raise VerificationError(
            f"The designed loop has a mode that decays more slowly than the rate {problem._decay:.4g}. "
            "Shorten time_constant, or ask for less decay."
        )
    elif not found.interaction <= max_interaction:
        fault = f"has an interaction of {found.interaction:.2g}, over the limit of {max_interaction:g}"
    elif not found.static_error <= MAX_STATIC_ERROR:
        fault = f"has a static error of {found.static_error:.2g}, over the limit of {MAX_STATIC_ERROR:g}"
    else:
        return
    cause = (
        "with the true delays. Try a longer time_constant, or a higher pade."
        if max_interaction == APPROXIMATE
        else "with this tuning. Try a longer time_constant, or leave it out."
        if max_interaction > EXACT
        else "most likely through round-off. Try a longer time_constant, or a model without its fastest "
        "dynamics."
    )
    raise VerificationError(f"The designed loop {fault}, {cause}")


def _warnings(problem: Problem, found: Margins, shipped: Shipped) -> Iterator[str]:
    aimed, worst = problem.options.max_sensitivity, found.gain_error_sensitivity
    if found.peak_sensitivity > 1.02 * aimed:
        yield f"The peak sensitivity is {found.peak_sensitivity:.3g}, over the {aimed:g} that was aimed for."
    if worst > max(FRAGILE_SENSITIVITY, 1.5 * aimed):
        effect = (
            f"raises the peak sensitivity to {worst:.3g}" if np.isfinite(worst) else "can make it unstable"
        )
        yield f"The loop is fragile: an error of {loop.GAIN_ERROR:.0%} in the actuators' gains {effect}."
    if shipped.sensitivity > 1.15 * found.peak_sensitivity:
        yield f"Sampling raises the peak sensitivity to {shipped.sensitivity:.3g}. Sample faster if you can."
    if found.load_offset > 0.01:
        yield (
            f"A constant load at the inputs is not fully rejected: {found.load_offset:.0%} of its peak "
            "effect stays."
        )
    if not found.stable_with_pade:
        yield (
            f"The loop is stable with the true delays, but a Padé model of order {PADE_ORDER} says it is not."
        )
