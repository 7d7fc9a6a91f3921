"""A parser for entries such as "12.8*exp(-s)/(16.7*s+1)". Nothing is ever evaluated as Python."""

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import NoReturn

from unbraid.model.entry import VARIABLE, Entry
from unbraid.model.errors import InputError
from unbraid.model.rational import ONE, Exact, to_float

MAX_LENGTH = 100_000
MAX_NESTING = 50
MAX_DEGREE = 400
MAX_TERMS = 200
MAX_BITS = 20_000

_TOKEN = re.compile(r"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(exp|[^\W\d]\w*)|(\*\*|\S))")
_CLOSING = {"(": ")", "{": "}", "[": "]"}


@dataclass(frozen=True)
class _Token:
    kind: str  # "number", "name", "end", or the symbol itself
    text: str
    column: int


def parse(text: str, variable: str = "s") -> Entry:
    """The exact value of an expression in `variable`, which is "s" or "z"."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the expression is longer than {MAX_LENGTH} characters. Give A, B, C and D instead."
        )
    return _Parser(text, variable).whole()


class _Parser:
    """Recursive descent: a sum of products of signed powers of atoms."""

    def __init__(self, text: str, variable: str) -> None:
        self.text, self.variable = text, variable
        self.tokens = [_Token("end", "", len(text))]
        for match in reversed(list(_TOKEN.finditer(text))):
            group = match.lastindex or 3
            kind = {1: "number", 2: "name", 3: match[3]}[group]
            self.tokens.append(_Token("^" if kind == "**" else kind, match[group], match.start(group)))
        self.depth = 0

    @property
    def ahead(self) -> _Token:
        return self.tokens[-1]

    def fail(self, token: _Token, problem: str) -> NoReturn:
        shown = self.text if len(self.text) <= 70 else self.text[max(token.column - 35, 0) :][:70]
        raise InputError(f"in {shown!r}, at character {token.column + 1}: {problem}")

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.ahead
        if token.kind == ",":
            self.fail(token, "a comma has no meaning here. Write decimals with a point, as in 1.5.")
        self.fail(token, f"expected {wanted}, but found {repr(token.text) if token.text else 'the end'}.")

    def whole(self) -> Entry:
        value = self.sum()
        if self.ahead.kind != "end":
            self.unexpected("an operator")
        return value

    def sum(self) -> Entry:
        value = self.product()
        while self.ahead.kind in ("+", "-"):
            token = self.tokens.pop()
            other = self.product()
            value = self.bounded(value + other if token.kind == "+" else value - other, token)
        return value

    def product(self) -> Entry:
        value, divided = self.signed(), False
        while self.ahead.kind in ("*", "/", "name", *_CLOSING):
            token = self.ahead
            if token.kind in ("*", "/"):
                self.tokens.pop()
            elif divided:
                self.fail(token, "a/bc could mean a/(b*c) or (a/b)*c. Add parentheses, or a *.")
            divided, other = token.kind == "/", self.signed()
            value = self.bounded(value * (self.reciprocal(other, token) if divided else other), token)
        return value

    def signed(self) -> Entry:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(self.ahead, f"the nesting is deeper than {MAX_NESTING}. Simplify the expression.")
        if self.ahead.kind in ("+", "-"):
            value = -self.signed() if self.tokens.pop().kind == "-" else self.signed()
        else:
            value = self.power()
        self.depth -= 1
        return value

    def power(self) -> Entry:
        value = self.atom()
        if self.ahead.kind != "^":
            return value
        token = self.tokens.pop()
        exponent = _constant(self.signed())
        if exponent is None or exponent.q != 1:
            self.fail(token, "an exponent must be a whole number. Write a delay as exp(-3*s).")
        if abs(exponent) > MAX_DEGREE:
            self.fail(token, f"the exponent is beyond ±{MAX_DEGREE}. Check it.")
        base, value = self.reciprocal(value, token) if exponent < 0 else value, Entry.of(1)
        for _ in range(abs(int(exponent.p))):
            value = self.bounded(value * base, token)
        return value

    def atom(self) -> Entry:
        token = self.ahead
        if token.kind in _CLOSING:
            self.tokens.pop()
            value = self.sum()
            if self.ahead.kind != _CLOSING[token.kind]:
                self.unexpected(f"{_CLOSING[token.kind]!r} to close character {token.column + 1}")
            self.tokens.pop()
            return value
        if token.kind not in ("number", "name"):
            self.unexpected(f"a number, {self.variable} or '('")
        self.tokens.pop()
        if token.kind == "number":
            return self.number(token)
        if token.text == self.variable:
            return VARIABLE
        if (token.text, self.ahead.kind) == ("e", "^"):
            self.tokens.pop()
        elif token.text != "exp":
            hint = {"z": "A plant in z needs dt.", "s": "With dt, write the plant in z."}.get(token.text)
            self.fail(
                token, f"{token.text!r} is unknown. {hint or f'Use numbers, {self.variable} and exp().'}"
            )
        if self.ahead.kind not in _CLOSING:
            self.unexpected("an exponent in parentheses, as in exp(-3*s)")
        return self.exponential(self.atom(), token)

    def number(self, token: _Token) -> Entry:
        digits, _, exponent = token.text.lower().partition("e")
        if len(digits) > 4000 or len(exponent) > 5 or abs(int(exponent or 0)) > 300:
            self.fail(token, "this number is out of range. Use other units.")
        return Entry.of(Fraction(token.text))

    def exponential(self, argument: Entry, token: _Token) -> Entry:
        line = argument.rational.num
        if not argument.is_rational or argument.den != ONE or line.degree() > 1:
            self.fail(token, "the exponent must be a number times s, as in exp(-3*s).")
        if line[1] and self.variable == "z":
            self.fail(token, "a discrete plant has no exp(). Write a delay of 3 samples as z^-3.")
        if abs(line[0]) > 600:
            self.fail(token, "this exponential is out of range. Check the exponent.")
        return Entry.delayed_by(-line[1]) * math.exp(to_float(line[0]))

    def reciprocal(self, value: Entry, token: _Token) -> Entry:
        if not value:
            self.fail(token, "this divides by zero.")
        if len(value.terms) > 1:
            self.fail(token, "a sum with a delay cannot be a divisor. Give a sum of delayed fractions.")
        return 1 / value

    def bounded(self, value: Entry, token: _Token) -> Entry:
        polys = [poly for _, part in value for poly in (part.num, part.den)]
        if len(value.terms) > MAX_TERMS:
            self.fail(token, f"there are more than {MAX_TERMS} different delays. Simplify the entry.")
        if sum(poly.degree() for poly in polys) > 2 * MAX_DEGREE or any(
            p.degree() > MAX_DEGREE for p in polys
        ):
            self.fail(token, f"the degree is over {MAX_DEGREE}. Give A, B, C and D instead.")
        sizes = [max(poly.numer().height_bits(), poly.denom().bit_length()) for poly in polys]
        if max([*sizes, *(delay.height_bits() for delay in value.terms)], default=0) > MAX_BITS:
            self.fail(token, "the numbers grow out of range. Check the exponents.")
        return value


def _constant(value: Entry) -> Exact | None:
    return value.num[0] if value.is_rational and value.den == ONE and value.num.degree() < 1 else None
