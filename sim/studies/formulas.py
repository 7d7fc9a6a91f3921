"""A formula of the model in floating point, for many values of its parameters at once.

It reads sums, products, powers, exp and sqrt. Nothing is cancelled and nothing is refused, so a result counts
only after it has been compared with the exact one.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from unbraid.model.exact.syntax.functions import FUNCTIONS
from unbraid.model.exact.syntax.grammar import FormulaGrammar, Node, has_commas_between_entries
from unbraid.model.exact.syntax.tokens import Refusal, formula_tokens

Number = Any  # A float, or an array with one for each run.
Polynomial = list[Number]  # From the lowest power up.


class UnreadError(Exception):
    """The model is in a form that only the exact reader knows."""


class Term(NamedTuple):
    """num/den exp(-delay s)."""

    num: Polynomial
    den: Polynomial
    delay: Number = 0.0


Formula = list[Term]  # Their sum.
VARIABLE: Formula = [Term([0.0, 1.0], [1.0])]


def constant(number: Number) -> Formula:
    return [Term([number], [1.0])]


def number_of(formula: Formula) -> Number:
    (num, den, delay), *more = formula
    if more or len(num) > 1 or len(den) > 1 or np.any(delay):
        raise UnreadError
    return np.divide(num[0], den[0])


def evaluated(given: Any, names: Mapping[str, Formula]) -> Formula:
    """`given` is a number, or the text of one entry."""
    if isinstance(given, Real):
        return constant(float(given))
    if not isinstance(given, str):
        raise UnreadError
    return _value(_tree(given, tuple(names)), names)


def evaluated_rows(given: Any, names: Mapping[str, Formula]) -> list[list[Formula]]:
    """As `evaluated`, but the text may be a matrix of entries."""
    if not isinstance(given, str) or (tree := _tree(given, tuple(names))).kind != "matrix":
        return [[evaluated(given, names)]]
    if len({len(row.parts) for row in tree.parts}) != 1:
        raise UnreadError
    return [[_value(node, names) for node in row.parts] for row in tree.parts]


def product(first: Formula, second: Formula) -> Formula:
    return _collected(
        [Term(_times(a.num, b.num), _times(a.den, b.den), a.delay + b.delay) for a in first for b in second]
    )


@functools.lru_cache(maxsize=1024)
def _tree(text: str, names: tuple[str, ...]) -> Node:
    known, commas = FUNCTIONS.keys() - set(names), has_commas_between_entries(text)
    try:
        with warnings.catch_warnings(action="ignore"):  # They were given when the model was read.
            tokens = formula_tokens(text.rstrip().rstrip("; "), dict.fromkeys(names))
            return FormulaGrammar(
                tokens, functions=known, matrices=(), systems=(), is_entry="[" not in text, commas_part=commas
            ).whole()
    except Refusal:
        raise UnreadError from None


def _value(node: Node, names: Mapping[str, Formula]) -> Formula:
    match node.kind, node.text:
        case "number", text if text.replace(".", "").lower().strip("0123456789") in ("", "e", "e-", "e+"):
            return constant(float(text))
        case "name", name if name in names or name == "pi":
            return names.get(name) or constant(math.pi)
        case "unary", "+" | "-":
            return product(constant(float(f"{node.text}1")), _value(node.parts[0], names))
        case "chain", _:
            result = _value(node.parts[0], names)
            for token, part in zip(node.operators, node.parts[1:], strict=True):
                result = _binary(token.kind.lstrip("."), result, _value(part, names))
            return result
        case "(", _ if len(node.parts) == 2 and node.parts[0].text in {"exp", "sqrt"} - names.keys():
            argument = _value(node.parts[1], names)
            return _exp(argument) if node.parts[0].text == "exp" else constant(np.sqrt(number_of(argument)))
    raise UnreadError


def _binary(symbol: str, first: Formula, second: Formula) -> Formula:
    match symbol:
        case "+" | "-":
            return _collected(first + product(constant(float(f"{symbol}1")), second))
        case "*":
            return product(first, second)
        case "/" if len(second) == 1:
            return product(first, [Term(second[0].den, second[0].num, -second[0].delay)])
        case "^":
            power = number_of(second)
            if np.ndim(power) or power % 1:
                return constant(number_of(first) ** power)
            result = functools.reduce(product, [first] * int(abs(power)), constant(1.0))
            return result if power >= 0 else _binary("/", constant(1.0), result)
    raise UnreadError


def _exp(argument: Formula) -> Formula:
    (num, den, delay), *more = argument
    if more or len(num) > 2 or len(den) > 1 or np.any(delay):
        raise UnreadError
    level, slope = (np.divide(part, den[0]) for part in [*num, 0.0][:2])
    return [Term([np.exp(level)], [1.0], -slope)]


def _collected(terms: Formula) -> Formula:
    """With one term for each delay."""
    found: Formula = []
    for term in terms:
        k = next((k for k, other in enumerate(found) if np.all(other.delay == term.delay)), None)
        if k is None:
            found.append(term)
            continue
        num, den, delay = found[k]
        found[k] = Term(_plus(_times(num, term.den), _times(term.num, den)), _times(den, term.den), delay)
    return found


def _plus(first: Polynomial, second: Polynomial) -> Polynomial:
    return _trimmed([a + b for a, b in itertools.zip_longest(first, second, fillvalue=0.0)])


def _times(first: Polynomial, second: Polynomial) -> Polynomial:
    result: Polynomial = [0.0] * (len(first) + len(second) - 1)
    for (i, a), (j, b) in itertools.product(enumerate(first), enumerate(second)):
        result[i + j] = result[i + j] + a * b
    return _trimmed(result)


def _trimmed(polynomial: Polynomial) -> Polynomial:
    while len(polynomial) > 1 and not np.any(polynomial[-1]):
        polynomial.pop()
    return polynomial
