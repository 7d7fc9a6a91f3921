"""Measure a design with no schedule as it stands, and keep only those of its words that still hold."""

import math
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from unbraid.model.errors import DesignError, InputError
from unbraid.model.showing.equations import equations
from unbraid.results.design import Design
from unbraid.sim.margins import Margins
from unbraid.synth.methods.pid.blocks import Block, Pid
from unbraid.synth.methods.table import method_named
from unbraid.synth.synthesis import APPROXIMATE
from unbraid.verify.designed_loop import designed_fault
from unbraid.verify.disturbances import DISTURBANCE_NOTE
from unbraid.verify.evidence import with_evidence
from unbraid.verify.generated_code import CheckedCode, CodeCheck
from unbraid.verify.operation import MANUAL_NOTE, TRACKING_NOTE
from unbraid.verify.sampled_loop import (
    SampledLoop,
    SampledLoopCheck,
)

# Figures this close differ by the round-off of another machine. The stored ones then stay, so that an
# untouched design is written again byte for byte.
ROUND_OFF = {"rtol": 1e-4, "atol": 1e-7}
# Figures further apart than this belong to another loop: the difference shows in the printed digits.
SAME_LOOP = {"rtol": 5e-3, "atol": 1e-3}
# Bilinear sampling leaves a block's response alone at this share of the loop's bandwidth.
NEAR_REST = 1e-5
# How the notes begin that hold measurements. The others say how the controller was made.
_MEASURED_NOTES = (
    "Anti-windup",
    "Fixed point changes",
    "The sampled controller and",
    "The shipped controller and",  # As files of earlier releases have it.
    "dof = ",
    DISTURBANCE_NOTE,
    MANUAL_NOTE,
    TRACKING_NOTE,
)
_OTHER_LOOP = (
    "The plant or the controller has changed since the design was made. The figures are measured anew; its "
    "formulas and notes no longer hold, and are left out."
)
_OTHER_SETTINGS = "The stored PID settings and blocks are not those of the controller, and are left out."


class Examination(NamedTuple):
    margins: Margins
    sampled: SampledLoop
    code: CheckedCode | None
    fault: str


def examined(
    design: Design, checks: SampledLoopCheck | None = None, *, saturating: bool = True
) -> Examination:
    """The checks of a design with no schedule, on its model. Without `saturating`, no step meets a limit.

    `checks` are those of its problem and controller, if they have been begun already.
    """
    checks = checks or SampledLoopCheck.of(design.problem, design.controller)
    # A design does not record whether it came from a Padé model, so it gets the limit of one that did.
    limit = APPROXIMATE if method_named(design.method).decouples_exactly else math.inf
    fault = designed_fault(design.problem, design.controller, checks.margins, limit)
    sampled, code = _checked_again(design, checks, saturating)
    fault = f"the designed loop {fault}" if fault else (code or sampled).fault
    return Examination(checks.margins, sampled, code, fault)


def measured_at_one_point(design: Design, done: Examination | None = None) -> Design:
    """A design with no schedule, with all that is said of it measured anew."""
    found, sampled, code, fault = done or examined(design)
    now = with_evidence(_still_true(design, found, code), sampled, code, fault)
    figures = ("cross_coupling", "sampled_sensitivity", "rounding_error")
    kept = {key: _kept(getattr(design, key), getattr(now, key)) for key in figures}
    before = asdict(design.margins)
    found = Margins(**{key: _kept(before[key], value) for key, value in asdict(found).items()})
    return replace(now, margins=found, **kept)._judged(now._fault or "", now._checked_program)


def _checked_again(
    design: Design, checks: SampledLoopCheck, saturating: bool
) -> tuple[SampledLoop, CheckedCode | None]:
    """The checks of the code as it is: nothing is chosen anew."""
    controller = design._realization.controller
    if not checks.margins.stable:  # There are no response times by which to size a simulation.
        peak = checks.sensitivity(controller)
        return SampledLoop(design.sample_time, design.discretization, sensitivity=peak), None
    sampled = checks.check(controller, design.discretization)
    if design._redesigned:
        sampled = checks.between_samples(sampled)
    if sampled.fault:
        return sampled, None
    try:
        return sampled, CodeCheck(checks, sampled).check_stored(
            design._realization if saturating else replace(design._realization, anti_windup="")
        )
    except (DesignError, InputError) as error:
        return replace(sampled, fault=f"its code cannot be formed ({str(error).rstrip('.')})"), None


def _still_true(design: Design, found: Margins, code: CheckedCode | None) -> Design:
    """With the new margins, and without the words that described another loop."""
    old = design.margins
    same_design = found.stable and all(
        _agree(getattr(old, key), getattr(found, key), SAME_LOOP)
        for key in ("peak_sensitivity", "interaction")
    )
    same_design &= _agree(old.response_times, found.response_times, SAME_LOOP | {"atol": 0})
    same_code = code is not None and _agree(
        (design.sampled_sensitivity, design.cross_coupling),
        (code.sensitivity, code.cross_coupling),
        SAME_LOOP,
    )
    stale = _MEASURED_NOTES if same_code else (*_MEASURED_NOTES, "The sample time is")
    now = replace(
        design,
        margins=found,
        notes=tuple(note for note in design.notes if not note.startswith(stale)),
        warnings=tuple(text for text in design.warnings if text in (_OTHER_LOOP, _OTHER_SETTINGS)),
        _tuned_times=design._code_times,
    )
    p, K = design.problem.plant.shape[0], design.controller

    def as_a_whole(made: Design, warning: str) -> Design:
        whole = tuple(equations(K, "r" * p + "y" * (K.shape[1] - p), "u"))
        return replace(
            made, layout="", equations=whole, warnings=tuple(dict.fromkeys([*made.warnings, warning]))
        )

    if not _settings_hold(design):
        now = as_a_whole(replace(now, loops=(), blocks=()), _OTHER_SETTINGS)
    if same_design and (same_code or not design._redesigned):
        return now
    responses = [f"a response with a mean time of {time:.3g}" for time in found.response_times]
    now = replace(now, formulas=tuple(responses or ["no steady response"] * p), notes=())
    return as_a_whole(now, _OTHER_LOOP)


def _settings_hold(design: Design) -> bool:
    """Whether the PID loops and the blocks, wired by their signals' names, are the controller."""
    inputs, controller = design.problem.plant.inputs, design.controller
    parts: list[Pid | Block] = [*design.loops, *design.blocks]
    targets = [pid.target for pid in design.loops]
    if not parts or not method_named(design.method).standard_blocks:
        return True
    if design.blocks and set(targets) & set(inputs):  # An input named as a loop's signal is ambiguous.
        return True
    frequency = (NEAR_REST if controller.dt else 1) / max(design._code_times)
    signals = list(
        dict.fromkeys([*inputs, *(part.target for part in parts), *(b.source for b in design.blocks)])
    )
    drive, wiring = np.zeros((len(signals), len(targets)), complex), np.eye(len(signals), dtype=complex)
    try:
        for k, pid in enumerate(design.loops):
            drive[signals.index(pid.target), k] = pid.as_system()(1j * frequency).item()
        for block in design.blocks:
            place = signals.index(block.target), signals.index(block.source)
            wiring[place] -= block.as_system()(1j * frequency).item()
        wired = np.linalg.solve(wiring, drive)[: len(inputs)]
    except (ArithmeticError, TypeError, ValueError):  # The settings make no controller at all.
        return False
    actual = controller.frequency_response(frequency)[:, : design.problem.plant.shape[0]]
    if wired.shape != actual.shape:
        return False
    return bool(
        (np.abs(wired - actual) <= SAME_LOOP["rtol"] * np.abs(actual).max(axis=1, keepdims=True)).all()
    )


def _agree(old: Any, new: Any, within: dict[str, float]) -> bool:
    try:
        return np.shape(old) == np.shape(new) and bool(np.allclose(old, new, within["rtol"], within["atol"]))
    except (TypeError, ValueError):  # What was stored is no number.
        return False


def _kept(old: Any, new: Any) -> Any:
    return old if _agree(old, new, ROUND_OFF) else new
