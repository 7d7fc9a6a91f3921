"""Entries as Python arithmetic: 12.8 * exp(-s) / (16.7 * s + 1)."""

from __future__ import annotations

from numbers import Real
from typing import Any

from unbraid.model.checks import real_number
from unbraid.model.errors import InputError
from unbraid.model.exact.expression import parse


class Expression:
    """An exact entry in s or in z. The parser does its arithmetic, so both ways to write one agree."""

    def __init__(self, text: str, variable: str) -> None:
        self._text, self._variable = parse(text, variable).text(variable), variable

    def exp(self) -> Expression:
        return Expression(f"exp({self})", self._variable)

    def __add__(self, other: Any) -> Any:
        return self._joined("{} + {}", other)

    def __sub__(self, other: Any) -> Any:
        return self._joined("{} - {}", other)

    def __rsub__(self, other: Any) -> Any:
        return self._joined("{1} - {0}", other)

    def __mul__(self, other: Any) -> Any:
        return self._joined("{} * {}", other)

    def __truediv__(self, other: Any) -> Any:
        return self._joined("{} / {}", other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._joined("{1} / {0}", other)

    def __pow__(self, other: Any) -> Any:
        return self._joined("{} ^ {}", other)

    def __neg__(self) -> Any:
        return self * -1

    def __pos__(self) -> Expression:
        return self

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        return self._text

    def _joined(self, pattern: str, other: Any) -> Any:
        if isinstance(other, Real):
            other = repr(real_number(other, "A number in an expression"))
        elif not isinstance(other, Expression):
            return NotImplemented
        elif other._variable != self._variable:
            raise InputError(
                "An expression is in s or in z, not in both. Use unbraid.sample to go from s to z."
            )
        return Expression(pattern.format(f"({self})", f"({other})"), self._variable)


def exp(exponent: Expression | float) -> Expression:
    """A delay, as in exp(-3 * s)."""
    return (exponent if isinstance(exponent, Expression) else 0 * s + exponent).exp()


s = Expression("s", "s")
z = Expression("z", "z")
