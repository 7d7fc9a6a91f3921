"""Put what was measured into a design: its figures, its notes and its warnings."""

import math
from collections.abc import Iterator
from dataclasses import replace
from operator import add
from typing import Any

from unbraid.results.design import Design
from unbraid.synth.analysis.left_out import left_out_drift
from unbraid.synth.methods.sampled import obstacle
from unbraid.verify.designed_loop import SENSITIVITY_TOLERANCE, designed_warnings
from unbraid.verify.disturbances import disturbance_findings
from unbraid.verify.generated_code import CheckedCode
from unbraid.verify.robustness import robustness, set_fault, set_warnings
from unbraid.verify.sampled_loop import (
    NOTABLE_SENSITIVITY_GROWTH,
    SampledLoop,
    coupling_limit,
)


def with_evidence(design: Design, sampled: SampledLoop, code: CheckedCode | None, fault: str = "") -> Design:
    """The design with the figures, notes and warnings of its code. Its margins are measured already.

    Unless it has a `fault` already, it gets one if it is unstable on a plant of the stated uncertainty.
    """
    notes, warnings = list(design.notes), list(design.warnings)
    if not design._frozen:  # Else the whole schedule answers for the options.
        notes, warnings = map(add, (notes, warnings), unhonoured(design))
    if design._redesigned and code:
        notes.append(
            "The sampled controller and its responses are designed on the sampled plant. The designed loop "
            "is the same design in continuous time. Between the samples, the cross-coupling is "
            f"{sampled.between_samples:.2g}."
        )
    if design.margins.stable:
        warnings += designed_warnings(design.problem, design.margins)
    warnings += left_out_drift(design.problem)
    on_set = None
    if code and code.program and sampled.steps:
        closed = sampled.steps["r1"].setup.loop
        on_set = robustness(design, closed, code.program.linear(sampled.sample_time))
        warnings += set_warnings(design.problem, on_set)
        fault = fault or set_fault(design.problem, on_set)
        if design.feedforward:
            more_notes, more_warnings = disturbance_findings(design, code.program)
            notes, warnings = notes + more_notes, warnings + more_warnings
    if code:
        notes += code.notes
        warnings += [*_sampling_warnings(design, sampled), *code.warnings]
    made = replace(
        design,
        robustness=on_set,
        cross_coupling=(code or sampled).cross_coupling,
        sampled_sensitivity=(code or sampled).sensitivity,
        rounding_error=code.rounding_error if code else math.inf,
        notes=tuple(notes),
        warnings=tuple(warnings),
    )
    # The program that was checked is the design's own, unless it was tested at another operating point.
    is_own = code is not None and code.realization.problem is design.problem
    return made._judged(fault, code.program if code and is_own else None)


def unhonoured(design: Design) -> tuple[list[str], list[str]]:
    """Notes and warnings on the options that had no effect."""
    notes, warnings = list[str](), list[str]()
    for key, reason in design.ignored_options.items():
        table = design.problem.options if hasattr(design.problem.options, key) else design.problem.target
        text = f"{key} = {_as_written(getattr(table, key))} is not honoured: {reason}."
        # dof = 2 is the default, so the user may never have asked for it.
        (notes if key == "dof" and design.problem.options.dof == 2 else warnings).append(text)
    return notes, warnings


def _sampling_warnings(design: Design, sampled: SampledLoop) -> Iterator[str]:
    problem, found = design.problem, design.margins
    asked = SENSITIVITY_TOLERANCE * problem.options.max_sensitivity
    if sampled.sensitivity > max(NOTABLE_SENSITIVITY_GROWTH * found.peak_sensitivity, asked):
        yield f"Sampling raises the peak sensitivity to {sampled.sensitivity:.3g}."
    if problem.target.discretization == "exact" and sampled.discretization != "exact":
        reason = (
            "it has a schedule"
            if design._frozen
            else obstacle(problem, sampled.sample_time) or "the design was made so"
        )
        yield f"The discretisation is Tustin's, not exact: {reason}."
    if sampled.between_samples > coupling_limit(found):
        yield (
            "The outputs are decoupled at the samples only; "
            f"between them the cross-coupling is {sampled.between_samples:.2g}."
        )


def _as_written(value: Any) -> str:
    """As in a plant file."""
    if isinstance(value, str):
        return f'"{value}"'
    return str(list(value) if isinstance(value, tuple) else value)
