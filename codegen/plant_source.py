"""The plant as C, for a real-time simulator or an FMU."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unbraid.codegen.backends.c import C
from unbraid.codegen.backends.statements import Statements, statements
from unbraid.codegen.text import MARK, in_seconds, render
from unbraid.codegen.variables import Variable, variables_of
from unbraid.model.lti.sampling import as_measured
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.program import Kind, Port, Program
from unbraid.model.schedule.grid import Point
from unbraid.model.schedule.moving_plant import moving_plant
from unbraid.model.section import program_of

# What follows NAME in each file's name, and its template.
PLANT_FILES = {"_plant.h": "c/plant.h", "_plant.c": "c/plant.c"}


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
        variables = variables_of(self.problem)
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
