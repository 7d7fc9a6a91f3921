"""design.json: the controller, and all that is needed to open the design again."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from unbraid.codegen.anti_windup import SCHEMES
from unbraid.codegen.discretize import METHODS
from unbraid.codegen.governor import Governor
from unbraid.codegen.realization import FORMS
from unbraid.model.checks import is_list, located, one_of, real_number
from unbraid.model.errors import InputError
from unbraid.model.reading.model_table import system_from_table, system_table
from unbraid.model.reading.plantfile import from_tables, to_tables
from unbraid.model.reading.textfile import read_text
from unbraid.results import Design
from unbraid.sim.margins import Margins
from unbraid.synth.practice.blocks import Block, Pid
from unbraid.version import VERSION

FORMAT = 1
_OPTIONAL = ("layout", "equations", "realization", "anti_windup", "rounding_error")
_PLAIN = [
    item.name
    for item in fields(Design)
    if item.name not in ("problem", "controller", "margins", "loops", "blocks", "_redesigned", "_governor")
]


def design_json(design: Design) -> str:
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
        "problem": to_tables(design.problem),
        "controller": system_table(stored) | {"inputs": controller.inputs, "outputs": controller.outputs},
    }
    if design._governor:
        document["governor"] = asdict(design._governor)
    if design._redesigned:
        document["sampled_controller"] = system_table(design._redesigned)
    lines = (
        f" {json.dumps(key)}: {json.dumps(_plain(value), allow_nan=False)}" for key, value in document.items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"


def load_design(path: str | os.PathLike[str]) -> Design:
    """Open a design.json as it was stored. `generate` verifies it again before it writes code."""
    with located(os.fspath(path)):
        text = read_text(Path(path))
        try:
            return _design(json.loads(text))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            detail = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            raise InputError(
                f"this is not a whole design.json ({detail}). Run `unbraid design` again."
            ) from None


def _design(document: dict[str, Any]) -> Design:
    if document["format"] != FORMAT:
        raise InputError(
            f"its format is {document['format']!r}, and this version reads {FORMAT}. Upgrade unbraid."
        )
    problem, table = from_tables(document["problem"]), document["controller"]
    controller = system_from_table(table).named(table["inputs"], table["outputs"])
    (p, m), measured = problem.plant.shape, problem._measured.shape[0]
    if controller.shape != (m, p + measured) or controller.dt != problem.plant.dt:
        raise InputError("the controller does not fit the plant. Run `unbraid design` again.")
    real_number(document["sample_time"], "sample_time", above=0)
    redesigned = None
    document["discretization"] = one_of(document["discretization"], METHODS, "discretization")
    if document["discretization"] == "exact" and not controller.dt:
        redesigned = system_from_table(document["sampled_controller"])
        if (redesigned.shape, redesigned.dt) != (controller.shape, document["sample_time"]):
            raise InputError("sampled_controller does not fit the plant. Run `unbraid design` again.")
    document["realization"] = one_of(document.get("realization", "plain"), FORMS, "realization")
    schemes = SCHEMES if np.isfinite(problem._limits).any() else ("",)
    if document.get("anti_windup", "") not in schemes:
        raise InputError("anti_windup does not fit the limits under target. Run `unbraid design` again.")
    governor = Governor(**_fields(document["governor"])) if "governor" in document else None
    if governor and np.shape([governor.steady, governor.highest, governor.lowest]) + np.shape(
        governor.times
    ) != (3, p, m, p):
        raise InputError("governor does not fit the plant. Run `unbraid design` again.")
    return Design(
        problem=problem,
        controller=controller,
        loops=tuple(Pid(**_fields(table)) for table in document.get("loops", ())),
        blocks=tuple(Block(**_fields(table)) for table in document.get("blocks", ())),
        margins=Margins(**_fields(document["margins"])),
        **{key: _frozen(document[key]) for key in _PLAIN if key in document or key not in _OPTIONAL},
        _redesigned=redesigned,
        _governor=governor,
    )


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
    return None if value in (math.inf, -math.inf) else value.item() if hasattr(value, "item") else value


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else math.inf if value is None else value
