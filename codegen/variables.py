"""The signals of a problem, as the plant's C and the FMUs name and describe them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.codegen.text import described
from unbraid.model.lti.matrices import Array
from unbraid.model.problem import Problem


class Variable(NamedTuple):
    """A signal of the plant's code or of an FMU. `level` is its value at the operating point."""

    name: str
    unit: str
    level: float
    about: str


def variables_of(problem: Problem) -> dict[str, list[Variable]]:
    """By the letter of their vector: r, y, z, u, d and p."""
    plant, (y0, z0, u0) = problem.plant, problem.operating_point

    def numbered(count: int) -> list[str]:
        return [str(k + 1) for k in range(count)]

    groups: dict[str, tuple[str, Sequence[str], Sequence[str] | None, Array]] = {
        "r": ("reference of", plant.outputs, problem.output_units, y0),
        "y": ("output", plant.outputs, problem.output_units, y0),
        "z": ("measurement", numbered(len(z0)), None, z0),
        "u": ("plant input", plant.inputs, problem.input_units, u0),
        "d": ("load at", plant.inputs, problem.input_units, 0 * u0),
        "p": ("parameter", list(problem.schedule), None, np.array(problem.point)),
    }
    if problem.disturbance:
        count = problem.disturbance.shape[1]
        groups["d"] = (
            "disturbance",
            problem.disturbance_names or numbered(count),
            None,
            np.zeros(count) + (problem.d0 or 0),
        )
    return {
        key: [
            Variable(
                f"{key}.{_for_xml(name)}",
                _for_xml(units[k]) if units else "",
                float(levels[k]),
                f"{what} {text}",
            )
            for k, (name, text) in enumerate(zip(names, described(names, units), strict=True))
        ]
        for key, (what, names, units, levels) in groups.items()
    }


def _for_xml(text: str) -> str:
    """XML cannot hold control characters, even escaped."""
    return re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", lambda found: ascii(found[0])[1:-1], text)
