"""C for the rigs: adaptors, the board's firmware, the plant, and the two FMUs."""

import hashlib
import json
import re
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.codegen.backends.c import C
from unbraid.codegen.backends.source import LARGEST_SIGNAL, Source
from unbraid.codegen.backends.statements import Statements, statements
from unbraid.codegen.text import MARK, described, in_seconds, render
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.sampling import as_measured
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.program import Kind, Port, Program
from unbraid.model.schedule.grid import Point
from unbraid.model.schedule.moving_plant import moving_plant
from unbraid.model.section import program_of

# What follows NAME in each file's name, and its template.
FIRMWARE_FILES = {"_hil.h": "c/firmware.h", "_hil.c": "c/firmware.c"}
PLANT_FILES = {"_plant.h": "c/plant.h", "_plant.c": "c/plant.c"}


class Variable(NamedTuple):
    """A signal of the plant's code or of an FMU. `level` is its value at the operating point."""

    name: str
    unit: str
    level: float
    about: str


def host_adaptor(source: Source) -> dict[str, str]:
    return {"0_rig.c": render("c/rig_host.c", c=source)}  # No controller's name starts with a digit.


def cortex_adaptor(source: Source) -> dict[str, str]:
    return {"0_rig.c": render("c/rig_cortex.c", c=source), "link.ld": render("c/rig_cortex.ld")}


def firmware(source: Source) -> dict[str, str]:
    return {
        source.name + ending: render(template, c=source, language=source.in_c)
        for ending, template in FIRMWARE_FILES.items()
    }


@dataclass(frozen=True)
class PlantSource:
    """The plant in double precision, exact at the samples under a hold."""

    problem: Problem
    step_time: float
    version: str

    def files(self) -> dict[str, str]:
        return {
            self.problem.identifier + ending: render(template, c=self, language=self.in_c)
            for ending, template in PLANT_FILES.items()
        }

    @property
    def name(self) -> str:
        return f"{self.problem.identifier}_plant"

    @property
    def macro(self) -> str:
        return self.name.upper()

    @property
    def in_c(self) -> C:
        return C(self.name, "float64")

    @property
    def seconds(self) -> str:
        return in_seconds(self.step_time, self.problem.time_unit)

    @cached_property
    def fingerprint(self) -> str:
        texts = [self.seconds, *self.step.lines, *map(str, self.step.tables.values())]
        return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:16]

    @property
    def stamp(self) -> str:
        return f"{MARK} {self.version}, plant {self.fingerprint}. Do not edit."

    @cached_property
    def signals(self) -> dict[str, list[Variable]]:
        """Under the names of the step's arguments. A sensor brings z, and a schedule p."""
        variables = _variables(self.problem)
        keys = ("y", "z", "u", "d") if self.problem.sensor else ("y", "u", "d")
        return {key: variables[key] for key in (*keys, "p") if variables[key]}

    @cached_property
    def program(self) -> Program:
        y0, z0, u0 = self.problem.operating_point
        input_levels = np.r_[u0, [variable.level for variable in self.signals["d"]]]
        output_levels = np.r_[y0, z0] if self.problem.sensor else y0
        problem, rows, levels = self.problem, slice(len(output_levels)), (input_levels, output_levels)
        if problem.schedule:

            def process_at(point: Point) -> System:
                whole = problem.at(point).generalized_plant
                return whole.mapped(np.eye(whole.shape[0])[rows], np.eye(whole.shape[1]))

            made = moving_plant(problem, process_at, problem.schedule, problem.point, self.step_time, levels)
        else:
            made = program_of(
                as_measured(problem.generalized_plant, self.step_time)[rows, :], *levels, ahead=True
            )
        values = list(made.values)
        for k, port in zip(made.having(Kind.INPUT), self._ports("u", "d"), strict=True):
            values[k] = values[k]._replace(port=port)
        # A value must not hide an argument of the step, such as y. The name of a push is that of its line.
        for k, value in enumerate(values):
            if value.sources and value.kind is not Kind.PUSH:
                values[k] = value._replace(name=f"v{k}")
        return replace(made, values=tuple(values))

    @cached_property
    def step(self) -> Statements:
        return statements(self.program, self.in_c, self._ports("y", "z"))

    def _ports(self, *vectors: str) -> list[Port]:
        return [Port(vector, k) for vector in vectors for k in range(len(self.signals.get(vector, ())))]

    @property
    def lines(self) -> dict[str, int]:
        return self.step.delay_lines


def fmu_sources(source: Source | PlantSource, files: dict[str, str]) -> tuple[str, dict[str, str]]:
    """modelDescription.xml and the sources, for the C among `files`."""
    variables, is_plant = _variables(source.problem), isinstance(source, PlantSource)
    measured = "z" if source.problem.sensor else "y"
    keys = (["u", "d"], sorted({"y", measured})) if is_plant else (["r", measured], ["u"])
    inputs, outputs = ([variables[key] for key in group] for group in keys)
    told = [] if is_plant else [variables["d"][k] for k in source.problem.measured_columns]
    inputs += [group for group in (variables["p"], told) if group]
    if isinstance(source, Source):
        inputs += [
            _operated(key, variables["z" if source.problem.sensor else "y"], variables["u"])
            for key in source.operated
        ]
    units = sorted({variable.unit for group in inputs + outputs for variable in group} - {""})
    context = {
        "c": source,
        "is_plant": is_plant,
        "inputs": inputs,
        "outputs": outputs,
        "units": units,
        "limits": source.problem.input_limits[:2].clip(-LARGEST_SIGNAL, LARGEST_SIGNAL).tolist(),
    }
    model = {name: files[name] for name in (f"{source.name}.h", f"{source.name}.c")}

    def rendered(guid: str) -> tuple[str, dict[str, str]]:
        wrapper = {f"{source.name}_fmu.c": render("fmu/fmu.c", guid=guid, **context)}
        return render("fmu/fmu.xml", guid=guid, **context), model | wrapper

    # The GUID is a hash of all the other text, so nothing can change without it.
    digest = hashlib.sha256(json.dumps(rendered("")).encode()).digest()
    return rendered(f"{{{uuid.UUID(bytes=digest[:16])}}}")


def _variables(problem: Problem) -> dict[str, list[Variable]]:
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


def _operated(vector: str, measurements: list[Variable], inputs: list[Variable]) -> list[Variable]:
    """A setting of manual loops or of tracking. A flag is set if it is positive."""
    if vector == "tracked":
        return [Variable(vector, "", 0.0, "set while the inputs named actual are to be used")]
    about = {
        "manual": "set for manual:",
        "value": "in manual:",
        "fault": "set if bad:",
        "actual": "as the actuator got it:",
    }
    is_flag = vector in ("manual", "fault")
    return [
        Variable(
            f"{vector}.{one.name[2:]}",
            "" if is_flag else one.unit,
            0.0 if is_flag else one.level,
            f"{about[vector]} {one.about}",
        )
        for one in (measurements if vector == "fault" else inputs)
    ]


def _for_xml(text: str) -> str:
    """XML cannot hold control characters, even escaped."""
    return re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", lambda found: ascii(found[0])[1:-1], text)
