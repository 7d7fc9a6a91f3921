"""A language needs nothing but a back end."""

import re

import numpy as np
import pytest

from unbraid.codegen.backends.backend import Backend
from unbraid.codegen.backends.statements import statements
from unbraid.model.program import Builder, Kind, Port


class Foreign(Backend):
    """It differs from C and Python wherever it may: typed literals, LIMIT, and indices from one."""

    def real(self, number):
        return f"LREAL#{number}"

    def integer(self, number):
        return f"DINT#{number}"

    def member(self, array):
        return f"THIS.{array}"

    def element(self, array, index):
        return f"{array}({index + 1 if isinstance(index, int) else index + ' + 1'})"

    def assign(self, target, expression):
        return f"{target} := {expression};"

    define = assign

    def comment(self, text):
        return f"(* {text} *)"

    def clamp(self, value, low, high):
        return f"LIMIT({low}, {value}, {high})"

    def minimum(self, first, second):
        return f"MIN({first}, {second})"

    def maximum(self, first, second):
        return f"MAX({first}, {second})"

    def select(self, condition, chosen, otherwise):
        return f"SEL({condition} > 0, {otherwise}, {chosen})"

    def index(self, value, more=0):
        return f"TO_DINT({value}) + {more}"

    def floor(self, value, bits):
        return f"TRUNC({value})"

    def table_entry(self, table, row, column):
        return f"{table}({row} + 1, {column + 1})"

    def wrap(self, index, count, length):
        return f"({index} + {count}) MOD {length}"

    def widen(self, value):
        return f"DINT_TO_LINT({value})"

    def saturate(self, lines):
        return f"SATURATE({self.continued(lines)})"

    def scale(self, lines, shift):
        return f"SCALE({self.continued(lines)}, {shift})"


def limited_integrator():
    builder = Builder()
    (error,), state, line = builder.inputs("e", 1), builder.number(Kind.STATE, "x"), builder.line()
    asked = builder.sum("asked", [state, builder.tap(line, 3)], [1, -0.5])
    builder.updates[state] = builder.clamp("applied", asked, *builder.bounds(0, None, -1, 2, np.inf))
    builder.push(line, error)
    return builder.program([builder.updates[state]])


def test_the_statements_hold_no_syntax_but_that_of_the_back_end():
    step = statements(limited_integrator(), Foreign("tank", "float64"), [Port("u", 0)])
    assert step.lines == [
        "line0_ago3 := THIS.line0(THIS.head(1) + 1);",
        "asked := THIS.x(1) - (LREAL#0.5 * line0_ago3);",
        "applied := LIMIT(LREAL#-1.0, asked, LREAL#2.0);",
        "THIS.x(1) := applied;",
        "THIS.line0(THIS.head(1) + 1) := e(1);",
        "THIS.head(1) := (THIS.head(1) + 2) MOD 3;",
        "u(1) := applied;",
    ]
    assert step.temporaries == ["line0_ago3", "asked", "applied"]
    assert step.arrays == {"x": 1}


@pytest.mark.parametrize(("shift", "call"), [(0, r"SATURATE\((.*)\)"), (4, r"SCALE\((.*), 4\)")])
def test_integer_sums_are_widened_and_narrowed_by_the_back_end(shift, call):
    builder = Builder("fixed")
    total = builder.sum("total", builder.inputs("e", 2), np.array([-1, 33]) / 2**shift)
    builder.values[total] = builder.values[total]._replace(shift=shift)
    first = statements(builder.program([total]), Foreign("tank", "fixed")).lines[0]
    terms = re.fullmatch(f"total := {call};", first)[1]
    assert terms == "-DINT_TO_LINT(e(1)) + (DINT#33 * DINT_TO_LINT(e(2)))"
