"""All the checks of a design that is complete: one that was stored, changed, or given its modes."""

from dataclasses import replace

from unbraid.model.showing.progress import stage
from unbraid.results.design import Design, checked_design
from unbraid.verify.along_schedule import ScheduleCheck
from unbraid.verify.examination import measured_at_one_point
from unbraid.verify.operation import OperationCheck


def measured(design: Design) -> Design:
    """The same controller, with all that is said of it measured on its plant. It may fail its checks."""
    if checked_design(design)._fault is not None:
        return design
    modes = {
        name: replace(mode, design=mode.design and measured(mode.design))
        for name, mode in design.manual_modes.items()
    }
    design = replace(design, manual_modes=modes)
    design = ScheduleCheck(design, loops={}).judged() if design._scheduled else measured_at_one_point(design)
    if design._fault or not design._is_operated:
        return design
    check = OperationCheck(design)
    with stage("Checking manual modes and tracking"):
        fault = next(check.faults(), "")
    judged = replace(
        design, notes=(*design.notes, *check.notes), warnings=(*design.warnings, *check.warnings)
    )
    return judged._judged(fault, design._loop.program)
