"""design.json: the controller, and all that is needed to open the design again."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from unbraid.codegen.lowering.anti_windup import SCHEMES
from unbraid.codegen.lowering.discretize import METHODS
from unbraid.codegen.lowering.governor import Governor
from unbraid.codegen.lowering.realization import FORMS
from unbraid.model.checks import is_list, located, one_of, real_array, real_number
from unbraid.model.errors import InputError
from unbraid.model.io.model_table import system_from_table, system_table
from unbraid.model.io.plantfile import from_tables, to_tables
from unbraid.model.io.textfile import read_text
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.problem.manual import in_manual
from unbraid.model.schedule.alignment import have_one_form
from unbraid.model.schedule.controller import ScheduledController
from unbraid.model.schedule.grid import Grid
from unbraid.results.design import Design, ManualMode
from unbraid.results.robustness import Robustness
from unbraid.results.schedule import Schedule
from unbraid.sim.margins import Margins
from unbraid.synth.decouplers.limits import has_dead_time
from unbraid.synth.methods.pid.blocks import Block, Pid
from unbraid.synth.methods.table import method_named
from unbraid.verify.whole_design import measured
from unbraid.version import VERSION

FORMAT = 1
# The earliest files lack these.
_OPTIONAL = ("layout", "equations", "realization", "anti_windup", "rounding_error")
# The fields of a design that have a table of their own. The other public ones are stored as they are.
_TABLES = {"problem", "controller", "margins", "robustness", "loops", "blocks"}
_TABLES |= {"feedforward", "schedule", "manual_modes"}
_PLAIN = [item.name for item in fields(Design) if item.name not in _TABLES and item.name[0] != "_"]
_REMEDY = "Run `unbraid design` again."


def design_json(design: Design) -> str:
    lines = (
        f" {json.dumps(key)}: {json.dumps(_plain(value), allow_nan=False)}"
        for key, value in _document(design).items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _document(design: Design) -> dict[str, Any]:
    controller = design.controller
    # The format has delays in continuous time only; a discrete one is a chain of states.
    stored = controller.pade(1) if controller.dt else controller
    document = {
        "format": FORMAT,
        "generator": f"unbraid {VERSION}",
        "name": design.problem.identifier,
        **{key: getattr(design, key) for key in _PLAIN},
        "loops": [asdict(pid) for pid in design.loops],
        "blocks": [asdict(block) for block in design.blocks],
        "margins": asdict(design.margins),
        "problem": to_tables(design.problem.unselected),
        "controller": system_table(stored) | {"inputs": controller.inputs, "outputs": controller.outputs},
    }
    if design.robustness:
        document["robustness"] = _robustness_table(design.robustness)
    if design.problem.options.method != "auto":
        document["requested_method"] = design.problem.options.method
    if design._code_times != design.margins.response_times:
        document["tuned_response_times"] = design._code_times
    if design._governor:
        document["governor"] = asdict(design._governor)
    if design._redesigned:
        document["sampled_controller"] = system_table(design._redesigned)
    if design.feedforward:
        document["feedforward"] = system_table(design.feedforward)
    if design._scheduled:
        document["schedule"] = _schedule_table(design._scheduled, design.schedule)
    if design.manual_modes:
        document["manual_modes"] = {name: _mode_table(mode) for name, mode in design.manual_modes.items()}
    return document


def _schedule_table(scheduled: ScheduledController, found: Schedule | None) -> dict[str, Any]:
    table: dict[str, Any] = {
        "points": dict(zip(scheduled.grid.names, scheduled.grid.axes, strict=True)),
        "controllers": [system_table(one) for one in scheduled.controllers],
        "feedforwards": [system_table(one) for one in scheduled.feedforwards],
        "steady_gains": scheduled.steady_gains,
    }
    if found:  # For other programs to read, to the digits that any machine gives. Loading measures them anew.
        table["checked"] = found.checked
        for key in ("cross_coupling", "peak_sensitivity", "response_time"):
            table[key] = [float(f"{value:.3g}") for value in getattr(found, key)]
    return table


def _scheduled(document: dict[str, Any], problem: Problem, controller: System) -> dict[str, Any]:
    """The feedforward and the schedule, as fields of a design."""
    (m, width), p, told = controller.shape, problem.plant.shape[0], len(problem.measured)

    def fitting(tables: Any, shape: tuple[int, int], what: str) -> tuple[System, ...]:
        systems = tuple(map(system_from_table, tables))
        if any((one.shape, one.dt) != (shape, controller.dt) for one in systems) or (
            systems and not have_one_form(systems)
        ):
            raise InputError(f"{what} does not fit the plant. {_REMEDY}")
        return systems

    for key, needed in (("feedforward", told), ("schedule", problem.schedule)):
        if (key in document) != bool(needed):
            raise InputError(f"the problem and the design disagree on whether there is a {key}. {_REMEDY}")
    forward_shape = m + width - p, told
    found: dict[str, Any] = {}
    if told:
        (found["feedforward"],) = fitting([document["feedforward"]], forward_shape, "feedforward")
    if problem.schedule:
        table = document["schedule"]
        axes = [real_array(axis, "The points of the schedule", 1) for axis in table["points"].values()]
        grid = Grid(tuple(table["points"]), tuple(tuple(axis.tolist()) for axis in axes))
        found["_scheduled"] = scheduled = ScheduledController(
            grid,
            fitting(table["controllers"], controller.shape, "A controller of the schedule"),
            fitting(table["feedforwards"], forward_shape, "A feedforward of the schedule"),
            real_array(table["steady_gains"], "steady_gains", 3),
        )
        count = len(grid.points)
        sizes = len(scheduled.controllers), len(scheduled.feedforwards), scheduled.steady_gains.shape
        ascends = all((np.diff(axis) > 0).all() for axis in axes)
        if (
            not ascends
            or list(grid.ranges.items()) != list(problem.schedule.items())
            or sizes != (count, count * bool(told), (count, m, p + told))
        ):
            raise InputError(f"schedule does not fit the ranges of the problem. {_REMEDY}")
    return found


def _robustness_table(found: Robustness) -> dict[str, Any]:
    """For other programs to read: loading measures it anew. Null is infinity, so None is left out."""
    return {key: value for key, value in asdict(found).items() if key[0] != "_" and value is not None}


def load_design(path: str | os.PathLike[str]) -> Design:
    """Open the design.json at `path`, and measure its controller again on the plant in the file.

    The controller stays as it was stored. No stored figure is trusted: the margins, the coupling, the
    robustness and the warnings are those of the loop as it now is. A design that fails a check still opens,
    so that it can be simulated, but it prints as failed, and `generate`, `build` and the rigs refuse it.

    Parameters
    ----------
    path
        A design.json that this release or an earlier one wrote.

    Returns
    -------
    Design
        With the stored controller, and figures that are measured now.

    Raises
    ------
    InputError
        The file cannot be read, or is not a whole design.json.

    Examples
    --------
    >>> import unbraid
    >>> built = unbraid.build(unbraid.design([["2/(5*s+1)"]], time_constant=1), "out")
    >>> unbraid.load_design("out/design.json").formulas
    ('1/(1 + s)',)
    """
    stored = read_design(path)
    with located(os.fspath(path)):
        return measured(stored)


def read_design(path: str | os.PathLike[str]) -> Design:
    """As it is stored, with figures that nobody has checked."""
    with located(os.fspath(path)):
        text = read_text(Path(path))
        try:
            return _design(json.loads(text))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            detail = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            raise InputError(f"this is not a whole design.json ({detail}). {_REMEDY}") from None


def _design(document: dict[str, Any], part: Problem | None = None) -> Design:
    """The design of a manual mode has no problem of its own, but that `part` of the whole one."""
    if document["format"] != FORMAT:
        raise InputError(
            f"its format is {document['format']!r}, and this version reads {FORMAT}. Upgrade unbraid."
        )
    problem, table = part or from_tables(document["problem"]).selected, document["controller"]
    method_named(problem.options.method)
    controller = system_from_table(table).named(table["inputs"], table["outputs"])
    (p, m), measurements = problem.plant.shape, problem.measured_plant.shape[0]
    if controller.shape != (m, p + measurements) or controller.dt != problem.plant.dt:
        raise InputError(f"the controller does not fit the plant. {_REMEDY}")
    real_number(document["sample_time"], "sample_time", above=0)
    redesigned = None
    document["discretization"] = one_of(document["discretization"], METHODS, "discretization")
    if document["discretization"] == "exact" and not controller.dt:
        redesigned = system_from_table(document["sampled_controller"])
        if (redesigned.shape, redesigned.dt) != (controller.shape, document["sample_time"]):
            raise InputError(f"sampled_controller does not fit the plant. {_REMEDY}")
    document["realization"] = one_of(document.get("realization", "plain"), FORMS, "realization")
    schemes = SCHEMES if problem.needs_anti_windup else ("",)
    if document.get("anti_windup", "") not in schemes:
        raise InputError(f"anti_windup does not fit the limits under target. {_REMEDY}")
    governor = Governor(**_fields(document["governor"])) if "governor" in document else None
    if governor:
        inputs = np.shape([governor.steady, governor.highest, governor.lowest])
        if inputs != (3, p, m) or np.shape(governor.times) != (p,):
            raise InputError(f"governor does not fit the plant. {_REMEDY}")
    margins = Margins(**_fields(document["margins"]))
    times = _frozen(document.get("tuned_response_times", margins.response_times))
    for key, values in (("response_times", times), ("formulas", document["formulas"])):
        if not is_list(values) or len(values) != p:
            raise InputError(f"{key} does not fit the plant. {_REMEDY}")
    for time in times:
        real_number(time, "A response time", above=0)
    for key in ("notes", "warnings", "formulas"):
        if not is_list(document[key]) or not all(isinstance(text, str) for text in document[key]):
            raise InputError(f"{key} must be a list of texts. {_REMEDY}")
    document["method"] = _maker(document, problem)
    return Design(
        problem=problem,
        controller=controller,
        loops=tuple(Pid(**_fields(table)) for table in document.get("loops", ())),
        blocks=tuple(Block(**_fields(table)) for table in document.get("blocks", ())),
        margins=margins,
        **{key: _frozen(document[key]) for key in _PLAIN if key in document or key not in _OPTIONAL},
        **_scheduled(document, problem, controller),
        manual_modes=_modes(document, problem),
        _is_operated=not part and (problem.target.manual or problem.target.tracking),
        _redesigned=redesigned,
        _governor=governor,
        _tuned_times=times,
    )


def _mode_table(mode: ManualMode) -> dict[str, Any]:
    own = (
        {key: value for key, value in _document(mode.design).items() if key != "problem"}
        if mode.design
        else None
    )
    return {"let_go": mode.let_go, "design": own, "reason": mode.reason}


def _modes(document: dict[str, Any], problem: Problem) -> dict[str, ManualMode]:
    tables, plant = document.get("manual_modes", {}), problem.plant
    if tuple(tables) != (plant.inputs if problem.target.manual else ()):
        raise InputError(f"manual_modes does not fit manual under target. {_REMEDY}")
    modes = {}
    for j, (name, table) in enumerate(tables.items()):
        let_go, own = None if table["let_go"] is None else plant.outputs.index(table["let_go"]), None
        if table["design"]:
            with located(f"With {name!r} in manual"):
                own = _design(table["design"], in_manual(problem, j, let_go, document["sample_time"]))
            if own.sample_time != document["sample_time"]:
                raise InputError(f"a manual mode has another sample time. {_REMEDY}")
        modes[name] = ManualMode(let_go=table["let_go"], design=own, reason=str(table["reason"]))
    return modes


def _maker(document: dict[str, Any], problem: Problem) -> str:
    """Without requested_method, a file names the method that was asked for, even if "auto" stood in."""
    method = method_named(document["method"]).name
    if "requested_method" in document:
        return method
    delayed = method == "two-dof" and has_dead_time(problem.measured_plant) and not problem.options.pade
    return "auto" if delayed or any("handed over" in note for note in document["notes"]) else method


def _fields(table: dict[str, Any]) -> dict[str, Any]:
    return {key: _frozen(value) for key, value in table.items()}


def _plain(value: Any) -> Any:
    """As JSON can hold it, with null for infinity."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if is_list(value):
        return [_plain(item) for item in value]
    if callable(value):
        raise InputError("design.json cannot hold a signal that is a function. Give its t and values.")
    if value in (math.inf, -math.inf):
        return None
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


def _frozen(value: Any) -> Any:
    """The reverse of `_plain`, with tuples for lists."""
    if isinstance(value, list):
        return tuple(map(_frozen, value))
    return math.inf if value is None else value
