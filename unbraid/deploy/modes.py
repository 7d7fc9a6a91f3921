"""A design for each input in manual, of the loops that stay in automatic."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from unbraid.codegen.lowering.anti_windup import GOVERNED_SCHEMES, workable
from unbraid.model.errors import DesignError, UnsupportedError
from unbraid.model.problem import Problem
from unbraid.model.problem.manual import in_manual
from unbraid.model.showing.progress import counted
from unbraid.results.design import Design, ManualMode
from unbraid.synth.analysis.pairing import pairing
from unbraid.verify.whole_design import measured


def operated(design: Design, designer: Callable[[Problem], Design]) -> Design:
    """The design with the modes and the tracking that its target asks for, and measured so. It may fail."""
    whole = _with_modes(design, designer)
    first = measured(whole)
    others = (measured(replace(whole, anti_windup=name)) for name in _untried_schemes(design))
    return next((one for one in others if not one._fault), first) if first._fault else first


def _untried_schemes(design: Design) -> Iterator[str]:
    """With no limits, the anti-windup was chosen on stability alone. It may still leave an offset.

    Only a simulation of the program with tracking shows that, and the verification runs one in any case.
    """
    problem, made = design.problem, design._realization
    if problem.target.tracking and not problem.schedule and not problem.is_limited:
        others = (name for name in GOVERNED_SCHEMES if name != design.anti_windup)
        yield from workable(problem, made.controller, made.time, others)


def _with_modes(design: Design, designer: Callable[[Problem], Design]) -> Design:
    problem, modes = design.problem, {}
    if problem.target.manual:
        if problem.measured_plant.shape != problem.plant.shape:
            raise UnsupportedError(
                "Manual loops need one measurement for each output. Give the sensor that many rows, or "
                "leave out manual."
            )
        if problem.schedule and problem.target.precision == "fixed":
            raise UnsupportedError(
                "With both a schedule and manual loops, the levels that a transfer begins from have no "
                "known range. "
                'Set precision = "float32".'
            )
        partners = {j: i for i, j in enumerate(pairing(problem.plant).inputs)}
        for j, name in enumerate(counted("Manual mode", problem.plant.inputs, repr)):
            modes[name] = _mode(design, j, partners.get(j), designer)
    return replace(design, manual_modes=modes, _is_operated=True)


def _mode(design: Design, j: int, let_go: int | None, designer: Callable[[Problem], Design]) -> ManualMode:
    problem = design.problem
    output = None if let_go is None else problem.plant.outputs[let_go]
    if output and len(problem.plant.outputs) == 1:
        return ManualMode(let_go=output, reason="No other output is controlled.")
    try:
        return ManualMode(let_go=output, design=designer(in_manual(problem, j, let_go, design.sample_time)))
    except DesignError as error:
        # What follows the first sentence is advice for a plant file of this part alone.
        return ManualMode(let_go=output, reason=f"{str(error).partition('. ')[0].rstrip('.')}.")
