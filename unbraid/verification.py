"""No design leaves without these checks: first the designed loop, last the shipped one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakSet

import numpy as np

from unbraid.codegen.discretize import DTYPES, discretize
from unbraid.model import loop
from unbraid.model.errors import InputError, UnsupportedError, VerificationError
from unbraid.model.problem import Problem
from unbraid.model.recurrence import recurrence
from unbraid.model.sampling import as_measured
from unbraid.model.stability import is_stable
from unbraid.model.system import System
from unbraid.results import Design
from unbraid.sim.margins import PADE_ORDER, Margins, margins
from unbraid.sim.steps import simulate_steps
from unbraid.synth.design import Synthesis

MAX_INTERACTION = 1e-6
MAX_STATIC_ERROR = 1e-4
MAX_CROSS_COUPLING = 0.02
MAX_FINAL_ERROR = 2e-3
FRAGILE_SENSITIVITY = 2.5
# A chosen sample time keeps well inside the limits.
AIMED_CROSS_COUPLING = 0.008
AIMED_SENSITIVITY_GROWTH = 1.03
SAMPLE_TIMES_TRIED = 12
_PASSED: WeakSet[Design] = WeakSet()


@dataclass(frozen=True)
class _Shipped:
    """The sampled, rounded controller against the continuous plant."""

    sample_time: float
    fault: str = ""
    sensitivity: float = math.inf
    cross_coupling: float = math.inf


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


def verified(problem: Problem, synthesis: Synthesis) -> Design:
    plant, target = problem.plant, problem.target
    references = [f"reference {name}" for name in plant.outputs]
    measured = [f"measured {name}" for name in (problem.sensor or plant).outputs]
    controller = synthesis.controller.named(references + measured, plant.inputs)
    found = margins(problem, controller)
    _check_margins(found)
    method = "exact" if plant.dt else "tustin" if target.discretization == "auto" else target.discretization
    notes = list(synthesis.notes)
    if given := plant.dt or target.sample_time:
        shipped = _ship(problem, controller, found, given, method)
    else:
        shipped = _search(problem, controller, found, method, math.inf, aim=True)
        notes.append(
            "The sample time is the longest round one that keeps cross-coupling under "
            f"{AIMED_CROSS_COUPLING:g} "
            f"and the peak sensitivity within {AIMED_SENSITIVITY_GROWTH - 1:.0%} of the design's."
            if _on_aim(shipped, found)
            else "The sample time is the one with the least cross-coupling of those tried."
        )
    if shipped.fault:
        raise VerificationError(
            f"At a sample time of {shipped.sample_time:g} {problem.time_unit}, {shipped.fault}. "
            + _remedy(problem, controller, found, method, shipped)
        )
    design = Design(
        problem=problem,
        method=synthesis.method,
        controller=controller,
        formulas=synthesis.formulas,
        time_constants=synthesis.time_constants,
        margins=found,
        sample_time=shipped.sample_time,
        discretization=method,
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
    shipped = _ship(
        design.problem, design.controller, design.margins, design.sample_time, design.discretization
    )
    if shipped.fault:
        raise VerificationError(
            f"This design does not pass: {shipped.fault}. Design it again from the plant."
        )
    _PASSED.add(design)


def _check_margins(found: Margins) -> None:
    if not found.stable:
        fault = "is unstable"
    elif not found.interaction <= MAX_INTERACTION:
        fault = f"has an interaction of {found.interaction:.2g}, over the limit of {MAX_INTERACTION:g}"
    elif not found.static_error <= MAX_STATIC_ERROR:
        fault = f"has a static error of {found.static_error:.2g}, over the limit of {MAX_STATIC_ERROR:g}"
    else:
        return
    raise VerificationError(
        f"The designed loop {fault}, most likely through round-off. "
        "Try a longer time_constant, or a model without its fastest dynamics."
    )


def _ship(problem: Problem, controller: System, found: Margins, sample_time: float, method: str) -> _Shipped:
    precision, outputs = problem.target.precision, problem.plant.shape[0]
    sampled = discretize(controller, sample_time, method, precision)
    program = recurrence(sampled, DTYPES[precision])
    plant, feedback = as_measured(problem._measured, sample_time), loop.feedback_part(sampled, outputs)
    if not is_stable(loop.closed(plant, feedback)):
        return _Shipped(sample_time, "the sampled loop is unstable")
    grid = loop.frequencies(plant, feedback)
    peak = float(loop.sensitivity(plant.frequency_response(grid), feedback.frequency_response(grid)).max())
    steps = simulate_steps(problem, program, sample_time, found.response_times, loads=False)
    fault = ""
    if not steps.cross_coupling <= MAX_CROSS_COUPLING:
        fault = (
            f"a step of one reference moves another output by {steps.cross_coupling:.2g} (limit "
            f"{MAX_CROSS_COUPLING:g})"
        )
    elif not steps.final_error <= MAX_FINAL_ERROR:
        fault = (
            f"a step of a reference ends with an error of {steps.final_error:.2g} (limit {MAX_FINAL_ERROR:g})"
        )
    return _Shipped(sample_time, fault, peak, steps.cross_coupling)


def _on_aim(shipped: _Shipped, found: Margins) -> bool:
    growth = shipped.sensitivity / found.peak_sensitivity
    return (
        not shipped.fault
        and shipped.cross_coupling <= AIMED_CROSS_COUPLING
        and growth <= AIMED_SENSITIVITY_GROWTH
    )


def _search(
    problem: Problem, controller: System, found: Margins, method: str, below: float, *, aim: bool
) -> _Shipped:
    """The longest round sample time that is on aim, or merely passes; else the best one."""
    tried: list[_Shipped] = []
    start = min(min(found.response_times) / (10 if aim else 1), below * (1 - 1e-9))
    for sample_time in _round_numbers(start):
        try:
            shipped = _ship(problem, controller, found, sample_time, method)
        except InputError:  # Too many steps to simulate: shorter times are no better.
            if not tried and aim:
                raise
            break
        if _on_aim(shipped, found) if aim else not shipped.fault:
            return shipped
        tried.append(shipped)
    return min(tried, key=lambda s: (bool(s.fault), s.cross_coupling), default=_Shipped(below, "none passes"))


def _round_numbers(start: float) -> list[float]:
    top = math.floor(math.log10(start))
    numbers = (float(f"{digit}e{power}") for power in range(top, top - 6, -1) for digit in (5, 2, 1))
    return [number for number in numbers if number <= start][:SAMPLE_TIMES_TRIED]


def _remedy(problem: Problem, controller: System, found: Margins, method: str, failed: _Shipped) -> str:
    if problem.target.precision == "float32":
        wide = problem.updated(precision="float64")
        if not _ship(wide, controller, found, failed.sample_time, method).fault:
            return 'float32 is too coarse for this controller; it passes with precision = "float64".'
    if problem.target.sample_time and not problem.plant.dt:
        shorter = _search(problem, controller, found, method, failed.sample_time, aim=False)
        if not shorter.fault:
            return f"It passes with sample_time = {shorter.sample_time:g}, or try a longer time_constant."
    return "Try a longer time_constant."


def _warnings(problem: Problem, found: Margins, shipped: _Shipped) -> Iterator[str]:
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
    if not found.stable_with_pade:
        yield (
            f"The loop is stable with the true delays, but a Padé model of order {PADE_ORDER} says it is not."
        )
