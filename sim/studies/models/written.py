"""A model as it is written, for many values of its named parameters at once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from unbraid.model.checks import is_list
from unbraid.model.exact.entry import VARIABLE
from unbraid.model.exact.expression import parse_value
from unbraid.model.exact.syntax.evaluation import as_matrix
from unbraid.model.exact.syntax.grammar import Grammar
from unbraid.model.exact.syntax.limits import Budget
from unbraid.model.exact.syntax.tokens import script_tokens
from unbraid.model.exact.syntax.values import ZERO, Cells, Matrix, Value, each, objects
from unbraid.model.io.convert import is_written, read_matrix
from unbraid.model.io.matlab.script import read_script
from unbraid.model.io.matlab.statements import read_statements
from unbraid.model.io.model_table import commas_separate, parameter_values
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.sim.engine.stack import Stack
from unbraid.sim.studies.models.evaluation import (
    ByRun,
    ScriptByRun,
    States,
    fractions,
    state_space,
    with_property,
)
from unbraid.sim.studies.models.formulas import Number, UnreadError, Varied
from unbraid.sim.studies.models.parts import Parts

_DELAYS = {"delays": "IODelay", "input_delays": "InputDelay", "output_delays": "OutputDelay"}
_statements = lru_cache(maxsize=4)(read_statements)


@dataclass(frozen=True)
class WrittenModel:
    """It follows `model_table.models`, and raises an InputError for what it cannot read."""

    problem: Problem  # With all its signals.
    variable: str  # Of a script: the one that holds the plant.

    @classmethod
    def of(cls, problem: Problem) -> "WrittenModel":
        if "script" not in (table := problem.written):
            return cls(problem, "")
        script = read_script(table["script"], table.get("variable"), parameter_values(problem.parameters))
        return cls(problem, script.variable)

    def at(self, values: Mapping[str, Number], keys: list[str]) -> list[Parts]:
        """The plant, the sensor or the disturbance, by the names of those attributes of a Problem.

        A run whose values the formulas cannot take has numbers that are not finite, or a negative delay.
        """
        reader = _Reader(self.problem.written, {}, self.problem.plant.dt)
        for name, given in self.problem.parameters.items():
            if isinstance(values.get(name), np.ndarray):
                reader.names[name] = Matrix(objects([[Varied.constant(values[name])]]))
            else:
                reader.names[name] = reader.value(values.get(name, given), "sz")
        return [self._parts(reader, key) for key in keys]

    def _parts(self, reader: "_Reader", key: str) -> Parts:
        table, name = reader.table, {"plant": "G", "disturbance": "Gd"}.get(key, key)
        if key == "plant":
            return reader.parts(reader.delayed(self._plant(reader), *_DELAYS))
        if name not in table:
            A, C = reader.matrix("A"), reader.matrix("C")
            (p, count), n = getattr(self.problem, key).shape, A.shape[0]
            B, D = (reader.matrix(key, (rows, count)) for key, rows in (("Bd", n), ("Dd", p)))
            E = [reader.matrix("E")] if "E" in table else []
            return reader.parts(reader.delayed(state_space(A, B, C, D, *E), "output_delays"))
        if isinstance(table[name], dict) or not is_written(table[name]):  # It cannot name a parameter.
            return Parts.of_states(Stack.of(getattr(self.problem, key)))
        return reader.parts(reader.matrix(name))

    def _plant(self, reader: "_Reader") -> Matrix:
        table = reader.table
        if "A" in table:
            return state_space(*map(reader.matrix, "ABCDE" if "E" in table else "ABCD"))
        if "gains" in table:
            tables = (reader.matrix(key).entries for key in ("gains", "time_constants"))
            return Matrix(each(lambda gain, lag: gain / (VARIABLE * lag + 1), *tables))
        if "num" in table:
            return fractions(reader.coefficients("num"), reader.coefficients("den"))
        if "script" in table:
            space = ScriptByRun(reader.names)
            space.run(_statements(table["script"]))
            return as_matrix(space.value(Grammar(script_tokens(f"({self.variable})")).whole()), space.budget)
        if isinstance(table["G"], dict) or not is_written(table["G"]):
            raise UnreadError("the plant is no formula.")
        return reader.matrix("G")


@dataclass(frozen=True)
class _Reader:
    table: Mapping[str, Any]
    names: dict[str, Value]
    dt: float

    def value(self, given: Any, variables: str = "", *, is_entry: bool = False) -> Value:
        """Of a number, a formula, or a row or rows of those."""
        if is_list(given):
            rows = given if any(map(is_list, given)) else [given]
            items = [[self.value(item, variables, is_entry=True) for item in row] for row in rows]
            return as_matrix(Cells(objects(items)), Budget())
        if isinstance(given, Real):
            return Matrix.of(float(given))
        if isinstance(given, System):
            return read_matrix(given, "an entry", self.dt)
        commas = not is_entry and commas_separate(self.table)
        variables = variables or ("z" if self.dt else "s")
        return parse_value(
            str(given), variables, self.names, is_entry=is_entry, commas_part=commas, evaluator=ByRun
        )

    def matrix(self, key: str, shape: tuple[int, int] | None = None) -> Matrix:
        """It is zero if the key is missing. One number is repeated to fill the `shape`."""
        found = as_matrix(self.value(self.table.get(key, 0)), Budget())
        return Matrix(each(lambda entry, _: entry, found.entries, np.full(shape, ZERO))) if shape else found

    def coefficients(self, key: str) -> Value:
        if not (is_list(given := self.table[key]) and any(map(is_list, given))):
            return self.value(given)
        return Cells(objects([[self.value(item) for item in row] for row in given]))

    def delayed(self, system: Matrix, *keys: str) -> Matrix:
        for key in keys:
            if key in self.table:
                samples = each(lambda time: time / (self.dt or 1), self.matrix(key).entries)
                system = with_property(system, _DELAYS[key], Matrix(samples))
        return system

    def parts(self, system: Matrix) -> Parts:
        if system.has_states and (states := system.states):
            system = States.holding(Stack.of(states))
        if not isinstance(system, States):
            return Parts.of_entries(system.entries, self.dt, self.dt or 1)
        return Parts.of_states(replace(system.stack, delays=system.stack.delays * (self.dt or 1), dt=self.dt))
