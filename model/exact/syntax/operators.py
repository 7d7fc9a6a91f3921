"""MATLAB's operators on exact values. State space stays state space wherever the operation allows."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from unbraid.model.errors import InputError
from unbraid.model.exact.entry import Entry
from unbraid.model.exact.matrices import MAX_STATES
from unbraid.model.exact.rational import Exact, X
from unbraid.model.exact.syntax.limits import MAX_DEGREE, MAX_POWER_OF_TEN, Budget
from unbraid.model.exact.syntax.values import (
    EMPTY,
    UNIT,
    ZERO,
    Matrix,
    common_kind,
    each,
    filled,
    floats,
    objects,
    truth,
    whole,
)
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System, append

_TESTS: dict[str, Callable[[Exact, Exact], Any]] = {
    "==": operator.eq,
    "~=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    **dict.fromkeys(("&", "&&"), lambda a, b: a != 0 and b != 0),
    **dict.fromkeys(("|", "||"), lambda a, b: a != 0 or b != 0),
}


def binary(symbol: str, a: Matrix, b: Matrix, budget: Budget) -> Matrix:
    if symbol in _TESTS:
        if not (a.is_scalar and b.is_scalar):  # The result would index by mask, which is not read.
            raise InputError(f"{symbol} is read between single numbers only.")
        return truth(_TESTS[symbol](a.numbers("what is compared")[0, 0], b.numbers("what is compared")[0, 0]))
    match symbol:
        case "+" | "-":
            return _sum(a, b if symbol == "+" else unary("-", b, budget), budget)
        case "*":
            return product(a, b, budget)
        case "/":
            return product(a, inverse(b, budget), budget)
        case "\\":
            return product(inverse(a, budget), b, budget)
        case "^":
            return _power(a, b, budget)
        case ".^":
            exponents = b.numbers("an exponent")
            _check_fit(a, b, budget)
            return a.with_body(
                each(lambda x, n: _entry_power(x, n, a.variable, budget), a.entries, exponents)
            )
        case ".*":
            return _by_entry(operator.mul, a, b, budget)
    top, bottom = (a, b) if symbol == "./" else (b, a)
    return _by_entry(lambda x, y: x * reciprocal(y), top, bottom, budget)


def unary(symbol: str, a: Matrix, budget: Budget) -> Matrix:
    budget.reserve(*a.shape)
    if symbol == "+":
        return a
    if symbol == "~":
        return binary("==", a, Matrix.of(0), budget)
    if symbol == "'" and a.variable in ("s", "z"):
        raise InputError("' of a system is its conjugate, which is no plant. For the transpose write .'")
    body = a.states if a.has_states else a.entries
    assert body is not None, "state space is proper"
    if symbol == "-":
        return a.with_body(-body)
    if symbol == "'" and a.variable == "i":
        body = each(lambda entry: Entry.of(entry.rational.num(-X)), a.entries)
    return a.with_body(body.T)


def product(a: Matrix, b: Matrix, budget: Budget) -> Matrix:
    scales = a.is_scalar or b.is_scalar
    if not scales and a.shape[1] != b.shape[0]:
        raise InputError(
            f"a {a.size} matrix cannot multiply a {b.size} one. To multiply entry by entry, write .*"
        )
    if systems := _state_spaces([a, b], budget):
        left, right = systems
        if scales:
            budget.reserve(left.order * b.shape[0] + right.order * a.shape[1], 1)
            left = append(*[left] * b.shape[0]) if a.is_scalar else left
            right = append(*[right] * a.shape[1]) if b.is_scalar else right
        return common_kind(a, b).with_body(left * right)
    if scales:
        return _by_entry(operator.mul, a, b, budget)
    budget.reserve(a.shape[0], b.shape[1])
    result, rows = filled((a.shape[0], b.shape[1]), ZERO), b.entries
    for (i, k), factor in np.ndenumerate(a.entries):
        if factor:
            result[i] = _plus_multiple(result[i], factor, rows[k], budget)
    return common_kind(a, b).with_body(result)


def inverse(a: Matrix, budget: Budget) -> Matrix:
    """By Gauss and Jordan, with pivots that are single delayed terms."""
    if a.is_scalar:
        return a.with_body(each(reciprocal, a.entries))
    size = a.shape[0]
    if size != a.shape[1] or a.variable == "i":
        raise InputError(
            f"only a real, square matrix has an inverse, and this is {a.size}. "
            "To divide entry by entry, write ./"
        )
    rows = np.hstack([a.entries, identity(size, size, budget).entries])
    for k in range(size):
        usable = [i for i in range(k, size) if rows[i, k]]
        if not usable:
            raise InputError("this matrix is singular, so it has no inverse.")
        pivot = min(usable, key=lambda i: len(rows[i, k].terms))
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] = _plus_multiple(filled(rows[k].shape, ZERO), reciprocal(rows[k, k]), rows[k], budget)
        for i in range(size):
            if i != k and rows[i, k]:
                rows[i] = _plus_multiple(rows[i], -rows[i, k], rows[k], budget)
    return a.with_body(rows[:, size:])


def reciprocal(value: Entry) -> Entry:
    if not value:
        raise InputError("this divides by zero.")
    if len(value.terms) > 1:
        raise InputError("a sum with a delay cannot be a divisor. Give a sum of delayed fractions.")
    return 1 / value


def identity(rows: int, columns: int, budget: Budget) -> Matrix:
    budget.reserve(rows, columns)
    body = filled((rows, columns), ZERO)
    for k in range(min(rows, columns)):
        body[k, k] = UNIT
    return Matrix(body)


def joined(parts: Sequence[Matrix], axis: int, budget: Budget) -> Matrix:
    """Above one another for the `axis` 0, and side by side for 1. Empty parts are left out."""
    parts = [part for part in parts if not part.is_empty]
    if len(parts) < 2:
        return parts[0] if parts else EMPTY
    for number, part in enumerate(parts, 1):
        if (found := part.shape[1 - axis]) != (wanted := parts[0].shape[1 - axis]):
            raise InputError(
                f"the matrix is ragged: row {number} has {found} entries, but row 1 has {wanted}. Give every "
                "row the same length, with 0 where there is no effect."
                if axis == 0
                else f"blocks with {wanted} and {found} rows stand side by side. Give them the same height."
            )
    budget.reserve(sum(part.shape[axis] for part in parts), wanted)
    if systems := _state_spaces(parts, budget):
        apart, copies = append(*systems), np.tile(np.eye(wanted), len(parts))
        return common_kind(*parts).with_body(copies * apart if axis else apart * copies.T)
    return common_kind(*parts).with_body(np.concatenate([part.entries for part in parts], axis))


def block_diagonal(parts: Sequence[Matrix], budget: Budget) -> Matrix:
    shape = sum(part.shape[0] for part in parts), sum(part.shape[1] for part in parts)
    budget.reserve(*shape)
    if systems := _state_spaces(parts, budget):
        return common_kind(*parts).with_body(append(*systems))
    body, i, j = filled(shape, ZERO), 0, 0
    for part in parts:
        body[i : i + part.shape[0], j : j + part.shape[1]] = part.entries
        i, j = i + part.shape[0], j + part.shape[1]
    return common_kind(*parts).with_body(body)


def of_number(function: Callable[[float], float], value: Exact, name: str) -> Entry:
    """A function that has no exact value, to the precision of a float."""
    try:
        result = function(floats(objects([[value]])).item())
    except (ValueError, OverflowError, ZeroDivisionError):
        result = math.nan
    if not abs(result) <= 10**MAX_POWER_OF_TEN:
        raise InputError(f"{name} of this number is out of range, or not real.")
    return Entry.of(result)


def _state_spaces(values: Sequence[Matrix], budget: Budget) -> list[System]:
    """The values as systems, if one of them is in state space and all can be."""
    if not any(value.has_states for value in values) or any(value.is_empty for value in values):
        return []
    variable = common_kind(*values).variable
    systems = [system for value in values if (system := replace(value, variable=variable).states)]
    size = sum(system.order + max(system.D.shape) for system in systems)
    if size > MAX_STATES:
        raise InputError(f"this has more than {MAX_STATES} states and signals. Reduce the model.")
    budget.spend(10_000 + size**2)  # Joining even the smallest systems takes about a millisecond.
    return systems if len(systems) == len(values) else []


def _check_fit(a: Matrix, b: Matrix, budget: Budget) -> None:
    """As in MATLAB, a single row or column is repeated to fit; for a system, only a single entry is."""
    if a.shape == b.shape:
        return
    fits = all(1 in pair or pair[0] == pair[1] for pair in zip(a.shape, b.shape, strict=True))
    if not fits or ((a.is_system or b.is_system) and not (a.is_scalar or b.is_scalar)):
        raise InputError(f"a {a.size} matrix does not fit a {b.size} one. Give both the same size.")
    budget.reserve(*map(max, a.shape, b.shape))


def _by_entry(function: Callable[[Entry, Entry], Entry], a: Matrix, b: Matrix, budget: Budget) -> Matrix:
    _check_fit(a, b, budget)
    return common_kind(a, b).with_body(
        each(lambda x, y: budget.bounded(function(x, y)), a.entries, b.entries)
    )


def _sum(a: Matrix, b: Matrix, budget: Budget) -> Matrix:
    if a.shape == b.shape and (systems := _state_spaces([a, b], budget)):
        return common_kind(a, b).with_body(systems[0] + systems[1])
    return _by_entry(operator.add, a, b, budget)


def _plus_multiple(row: Array, factor: Entry, other: Array, budget: Budget) -> Array:
    budget.reserve(1, len(row))
    return each(lambda x, y: budget.bounded(x + budget.bounded(factor * y)) if y else x, row, other)


def _power(a: Matrix, b: Matrix, budget: Budget) -> Matrix:
    if not b.is_scalar or b.variable:
        raise InputError("an exponent must be a whole number. Write a delay as exp(-3*s).")
    if a.is_scalar:
        return binary(".^", a, b, budget)
    exponent = b.numbers("an exponent")[0, 0]
    if a.shape[0] != a.shape[1]:
        raise InputError(f"a {a.size} matrix has no power. For that of each entry, write .^")
    count = _count(exponent)
    base, result = inverse(a, budget) if exponent < 0 else a, identity(*a.shape, budget)
    for _ in range(count):
        result = product(result, base, budget)
    return result


def _count(exponent: Exact) -> int:
    if abs(exponent) > MAX_DEGREE:
        raise InputError(f"the exponent is beyond ±{MAX_DEGREE}. Check it.")
    return whole(abs(exponent), "the size of an exponent")


def _entry_power(base: Entry, exponent: Exact, variable: str, budget: Budget) -> Entry:
    if exponent.q != 1:
        if variable:
            raise InputError("an exponent must be a whole number. Write a delay as exp(-3*s).")
        power = floats(objects([[exponent]])).item()
        return of_number(lambda x: math.pow(x, power), base.rational.num[0], "the power")
    count = _count(exponent)
    base, result = reciprocal(base) if exponent < 0 else base, UNIT
    for _ in range(count):
        result = budget.bounded(result * base)
    return result
