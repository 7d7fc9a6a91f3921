"""The exact value of a tree. Only the operators and functions of this package run: never Python or MATLAB."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

from unbraid.model.errors import InputError
from unbraid.model.exact.entry import VARIABLE
from unbraid.model.exact.matrices import MAX_EXACT_STATES
from unbraid.model.exact.syntax import indexing, operators, systems
from unbraid.model.exact.syntax.functions import FUNCTIONS
from unbraid.model.exact.syntax.grammar import Node
from unbraid.model.exact.syntax.limits import (
    ELEMENT_WORK,
    MAX_DIGITS,
    MAX_POWER_OF_TEN,
    OPERATION_WORK,
    Budget,
)
from unbraid.model.exact.syntax.tokens import Refusal
from unbraid.model.exact.syntax.values import EMPTY, Cells, Matrix, Value, matrix, number, objects, truth
from unbraid.model.lti.system import System

_IMAGINARY_UNIT = Matrix(objects([[VARIABLE]]), "i")
CONSTANTS = {
    **{"pi": Matrix.of(math.pi), "true": truth(True), "false": truth(False)},
    **dict.fromkeys("ij", _IMAGINARY_UNIT),
}


@contextmanager
def at(start: int) -> Iterator[None]:
    """Gives this position to an error that has none."""
    try:
        yield
    except Refusal:
        raise
    except InputError as error:
        raise Refusal(str(error), start) from None


class Evaluator:
    """With MATLAB's meanings. `names` hide the constants and the functions."""

    def __init__(self, names: Mapping[str, Any], budget: Budget) -> None:
        self.names, self.budget = names, budget
        self.ends: list[int] = []  # What `end` stands for in the indices that are being read.

    def value(self, node: Node) -> Value:
        try:
            self.budget.spend(ELEMENT_WORK)
            value = self._value(node)
            if isinstance(value, Matrix) and isinstance(value.body, System):  # Its entries may be worked out.
                self.budget.spend(min(value.body.order, MAX_EXACT_STATES) ** 3 // 10)
            return value
        except Refusal:
            raise
        except InputError as error:
            raise Refusal(str(error), node.start) from None

    def _value(self, node: Node) -> Value:
        match node.kind:
            case "number":
                return _number(node.text)
            case "imaginary":
                return operators.product(_number(node.text[:-1]), _IMAGINARY_UNIT, self.budget)
            case "text":
                return node.text[1:-1].replace(node.text[0] * 2, node.text[0])
            case "name":
                return self.named(node.text)
            case "unary":
                return operators.unary(node.text, self.operand(node.parts[0]), self.budget)
            case "chain":
                return self.chain(node)
            case "range":
                return self.range(node)
            case "matrix" | "cells":
                return self.array(node)
            case "field":
                return self.field(self.value(node.parts[0]), node.text)
            case "(" if self.is_call(node):
                return FUNCTIONS[node.parts[0].text]([self.value(n) for n in node.parts[1:]], self.budget)
            case "(" | "{":
                return self.part(self.value(node.parts[0]), node)
        raise InputError("a colon alone is read only as an index.")

    def operand(self, node: Node) -> Matrix:
        return matrix(self.value(node), "an operand")

    def is_call(self, node: Node) -> bool:
        target = node.parts[0]
        return target.kind == "name" and target.text in FUNCTIONS and target.text not in self.names

    def named(self, name: str) -> Value:
        if name == "end" and self.ends:
            return Matrix.of(self.ends[-1])
        if name in self.names:
            return self.held(self.names[name])
        if name in CONSTANTS:
            return CONSTANTS[name]
        raise InputError(f"{name[:40]!r} is unknown. {self.hint(name)}")

    def held(self, content: Any) -> Value:
        """The value of what a name or a field holds."""
        return content if isinstance(content, Matrix | Cells | str | dict) else Matrix.of(content)

    def hint(self, name: str) -> str:
        return "Give it a value first."

    def chain(self, node: Node) -> Value:
        result = self.operand(node.parts[0])
        for token, part in zip(node.operators, node.parts[1:], strict=True):
            other = self.operand(part)
            with at(token.start):
                result = self.binary(token.kind, result, other)
        return result

    def binary(self, symbol: str, a: Matrix, b: Matrix) -> Matrix:
        return operators.binary(symbol, a, b, self.budget)

    def range(self, node: Node) -> Matrix:
        first, *steps, last = (number(self.value(part), "a part of a range") for part in node.parts)
        if len(steps) > 1:
            raise InputError("a range is first:last, or first:step:last.")
        step = steps[0] if steps else 1
        count = max(int(((last - first) / step).floor()) + 1, 0) if step else 0
        self.budget.reserve(1, count)
        self.budget.spend(OPERATION_WORK * count)
        return Matrix.of([[first + k * step for k in range(count)]])

    def array(self, node: Node) -> Value:
        rows = [[self.value(entry) for entry in row.parts] for row in node.parts]
        items = [item for row in rows for item in row]
        is_text = bool(items) and all(isinstance(item, str) for item in items)
        if is_text and node.kind == "matrix" and len(rows) == 1 and node.parts[0].parts[0].text[:1] != '"':
            self.budget.spend(sum(len(str(item)) for item in items))
            return "".join(map(str, items))
        if is_text or node.kind == "cells":
            if len(set(map(len, rows))) > 1:
                raise InputError("the cells are ragged. Give every row the same length.")
            return Cells(objects(rows))
        blocks = [
            operators.joined([matrix(item, "an entry") for item in row], 1, self.budget) for row in rows
        ]
        return operators.joined(blocks, 0, self.budget)

    def field(self, owner: Value, name: str) -> Value:
        if isinstance(owner, Matrix) and owner.is_system:
            return systems.property_of(owner, name)
        if not isinstance(owner, dict) or name not in owner:
            raise InputError(f"there is no field {name[:40]!r}. Give it a value first.")
        return self.held(owner[name])

    def indices(self, owner: Value, node: Node) -> list[indexing.Index]:
        shape, given = indexing.shape_of(owner), node.parts[1:]
        found: list[indexing.Index] = []
        for axis, index in enumerate(given):
            self.ends.append(math.prod(shape) if len(given) == 1 else (*shape, 1)[min(axis, 2)])
            try:
                found.append(None if index.kind == ":" else matrix(self.value(index), "an index"))
            finally:
                self.ends.pop()
        return found

    def part(self, owner: Value, node: Node) -> Value:
        found = indexing.part(owner, self.indices(owner, node), self.budget)
        if node.kind == "(":
            return found
        if not isinstance(found, Cells) or found.items.size != 1:
            raise InputError("braces are read only where they pick one cell of a cell array.")
        item: Value = found.items[0, 0]
        return item

    def assigned(self, owner: Value, path: Sequence[Node], new: Any) -> Any:
        """`owner`, with `new` at the end of a path of indices and fields such as G(1, 2).IODelay."""
        if not path:
            return new
        step, rest = path[0], path[1:]
        if step.kind == "field":
            if isinstance(owner, Matrix) and owner.is_system:
                inner = self.assigned(systems.property_of(owner, step.text), rest, new) if rest else new
                return systems.with_property(owner, step.text, inner)
            fields = {} if owner is EMPTY else owner
            if not isinstance(fields, dict):
                raise InputError(f"only a system or a struct has fields such as {step.text[:40]}.")
            inner = self.held(fields.get(step.text, EMPTY)) if rest else EMPTY
            self.budget.spend(len(fields))
            return fields | {step.text: self.assigned(inner, rest, new)}
        inner = self.assigned(self.part(owner, step), rest, new) if rest else new
        inner = Cells(objects([[inner]])) if step.kind == "{" else inner
        return indexing.with_part(owner, self.indices(owner, step), inner, self.budget)


def as_matrix(value: Value, budget: Budget) -> Matrix:
    """Cells that hold the entries or blocks of a matrix stand for it."""
    if not isinstance(value, Cells):
        return matrix(value, "this")
    rows = [[matrix(item, "each cell") for item in row] for row in value.items]
    if any(item.is_empty or not (item.is_system or item.is_scalar) for row in rows for item in row):
        raise InputError("these cells are no entries of a matrix. For coefficients, write tf(num, den).")
    return operators.joined([operators.joined(row, 1, budget) for row in rows], 0, budget)


def _number(text: str) -> Matrix:
    digits, _, exponent = text.lower().partition("e")
    if len(digits) > MAX_DIGITS or len(exponent) > 5 or abs(int(exponent or 0)) > MAX_POWER_OF_TEN:
        raise InputError("this number is out of range. Use other units.")
    return Matrix.of(Fraction(text))
