"""No design leaves without these checks: first the designed loop, last the shipped one."""

import contextlib
import itertools
from collections.abc import Iterator
from weakref import WeakSet

import numpy as np

from unbraid.model import loop
from unbraid.model.errors import DesignError, UnsupportedError, VerificationError
from unbraid.model.problem import Problem
from unbraid.model.showing.equations import equations
from unbraid.model.system import System
from unbraid.results import Design, checked_design
from unbraid.sim.margins import PADE_ORDER, Margins, margins
from unbraid.synth.design import synthesize
from unbraid.synth.feedback import region_of
from unbraid.synth.sampled import obstacle
from unbraid.synth.synthesis import APPROXIMATE, EXACT, Synthesis
from unbraid.verify.finishing import Finishing
from unbraid.verify.shipping import AIMED_CROSS_COUPLING, MAX_CROSS_COUPLING, Shipped, Shipping

MAX_STATIC_ERROR = 1e-4
FRAGILE_SENSITIVITY = 2.5
MAX_REMEDIES = 6
_PASSED: WeakSet[Design] = WeakSet()


class _SampleTimeError(VerificationError):
    """The design is sound, and the user has a remedy: no other candidate should take its place."""


def first_verified(problem: Problem, *, advise: bool = True) -> Design:
    """The first candidate that passes. If none does, the first failure is raised."""
    failures: list[DesignError] = []
    try:
        for candidate in synthesize(problem):
            try:
                return _verified(problem, candidate, advise)
            except _SampleTimeError:
                raise
            except (VerificationError, UnsupportedError) as error:
                failures.append(error)
    except (_SampleTimeError, UnsupportedError) as error:
        failures.append(error)
    raise failures[0] if failures else UnsupportedError("No method covers this plant. Try pade = 4.")


def _verified(problem: Problem, synthesis: Synthesis, advise: bool) -> Design:
    plant, target = problem.plant, problem.target
    references = [f"reference {name}" for name in plant.outputs]
    measured = [f"measured {name}" for name in (problem.sensor or plant).outputs]
    controller = synthesis.controller.named(references + measured, plant.inputs)
    found = margins(problem, controller)
    _check_margins(problem, controller, found, synthesis.max_interaction)
    shipping = Shipping(problem, controller, found)
    notes = list(synthesis.notes)
    if given := plant.dt or target.sample_time:
        shipped = shipping.at_given(given)
    else:
        shipped = shipping.search()
        notes.append(
            f"The sample time is the longest round one that adds under {AIMED_CROSS_COUPLING:g} to the "
            "cross-coupling, and little to the peak sensitivity."
            if shipping.on_aim(shipped)
            else "The sample time is the one with the least cross-coupling of those tried."
        )
    if shipped.fault:
        remedy = _remedy(shipping, shipped) if advise else ""
        # Slower channels may still suit the sample time, but not with dead time, whose rounding stays.
        final = (remedy or not advise) and target.sample_time and len(plant.delays)
        error = _SampleTimeError if final else VerificationError
        raise error(
            f"At a sample time of {shipped.sample_time:g} {problem.time_unit}, {shipped.fault}. "
            + (remedy or "Try a longer time_constant.")
        )
    if shipped.redesign:
        synthesis = shipped.redesign
        notes = [
            *synthesis.notes,
            "The shipped controller and its responses are designed on the sampled plant; the designed "
            "loop is its "
            f"continuous twin. Between the samples, the cross-coupling is {shipped.between_samples:.2g}.",
        ]
    finished = Finishing(shipping, shipped).best()
    design = Design(
        problem=problem,
        method=problem.options.method,
        controller=controller,
        formulas=synthesis.formulas,
        time_constants=synthesis.time_constants,
        loops=synthesis.loops,
        blocks=synthesis.blocks,
        layout=synthesis.layout,
        equations=_equations(problem, synthesis),
        margins=found,
        sample_time=shipped.sample_time,
        discretization=shipped.method,
        realization=finished.realization.form,
        anti_windup=finished.realization.anti_windup,
        _governor=finished.realization.governor,
        cross_coupling=finished.cross_coupling,
        sampled_sensitivity=finished.sensitivity,
        rounding_error=finished.rounding_error,
        notes=(*notes, *finished.notes),
        warnings=(*_warnings(problem, found, shipped), *finished.warnings),
        _redesigned=shipped.controller if shipped.redesign else None,
    )
    _PASSED.add(design)
    return design


def check_again(design: Design) -> None:
    """A design from a file, or one that was changed, has to pass before it becomes code."""
    if checked_design(design) in _PASSED:
        return
    shipping = Shipping(design.problem, design.controller, design.margins)
    shipped = shipping.check(design._realization.controller, design.discretization)
    if fault := shipped.fault or Finishing(shipping, shipped).fault_of(design._realization):
        raise VerificationError(f"This design does not pass: {fault}. Design it again from the plant.")
    _PASSED.add(design)


def _equations(problem: Problem, synthesis: Synthesis) -> tuple[str, ...]:
    if synthesis.loops:
        return tuple(map(str, (*synthesis.loops, *synthesis.blocks)))
    K, p = synthesis.controller, problem.plant.shape[0]
    whole = (
        ((K[:, :p], "e", "u"),) if problem.options.dof == 1 else ((K, "r" * p + "y" * (K.shape[1] - p), "u"),)
    )
    return tuple(line for part in synthesis.parts or whole for line in equations(*part))


def _remedy(shipping: Shipping, failed: Shipped) -> str:
    """A change to [target] that was tried, and passes."""
    problem = shipping.problem
    if shipping.passes_in_float64(failed):
        return 'float32 is too coarse for this controller; it passes with precision = "float64".'
    if problem.target.sample_time and not problem.plant.dt:
        # The tuning follows the sample time, so the advice is tried from the start.
        for sample_time in itertools.islice(shipping.shorter_times(failed.sample_time), MAX_REMEDIES):
            with contextlib.suppress(DesignError):
                first_verified(problem.updated(sample_time=sample_time), advise=False)
                return (
                    f"It passes with sample_time = {sample_time:g}, the longest round one that does; or "
                    "try a longer time_constant."
                )
    return ""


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
    if shipped.sensitivity > max(1.15 * found.peak_sensitivity, 1.02 * aimed):
        yield f"Sampling raises the peak sensitivity to {shipped.sensitivity:.3g}. Sample faster if you can."
    if problem.target.discretization == "exact" != shipped.method:
        yield f"The discretisation is Tustin's, not exact: {obstacle(problem, shipped.sample_time)}."
    if shipped.between_samples > MAX_CROSS_COUPLING + 1.5 * found.interaction:
        yield f"The outputs are decoupled at the samples only; between them by {shipped.between_samples:.2g}."
    if found.load_offset > 0.01:
        yield (
            f"A constant load at the inputs is not fully rejected: {found.load_offset:.0%} of its peak "
            "effect stays."
        )
    if not found.stable_with_pade:
        yield (
            f"The loop is stable with the true delays, but a Padé model of order {PADE_ORDER} says it is not."
        )
