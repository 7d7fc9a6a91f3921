"""An entry of a model whose numbers differ from run to run.

It takes the place of an exact entry in the exact reader's algebra. Nothing is cancelled and nothing is
refused, so a result counts only after it has been compared with the exact one.
"""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from unbraid.model.errors import InputError
from unbraid.model.exact.entry import Entry
from unbraid.model.exact.rational import to_float

Number = Any  # A float, or an array with one for each run.
Polynomial = list[Number]  # From the lowest power up.


class UnreadError(InputError):
    """The model is in a form that only the exact reader knows."""


class Term(NamedTuple):
    """num/den exp(-delay s). In discrete time the delay counts samples."""

    num: Polynomial
    den: Polynomial
    delay: Number = 0.0


class Varied(Entry):
    """A sum of terms. It has no exact value, so a script can neither branch on it nor index with it."""

    __slots__ = ()
    terms: Any  # A list, with one for each delay.

    def __init__(self, terms: Iterable[Term]) -> None:
        self.terms = []
        for term in terms:
            same = (k for k, other in enumerate(self.terms) if np.all(other.delay == term.delay))
            if (k := next(same, None)) is None:
                self.terms.append(term)
            else:
                self.terms[k] = _sum(self.terms[k], term)

    @classmethod
    def constant(cls, number: Number, delay: Number = 0.0) -> "Varied":
        return cls([Term([number], [1.0], delay)])

    def _refuse(self) -> NoReturn:
        raise UnreadError("it differs from run to run.")

    __iter__ = _refuse
    rational = delay = property(_refuse)
    is_rational = False

    def __neg__(self) -> "Varied":
        return self * -1

    def __add__(self, other: Any) -> "Varied":
        return Varied([*self.terms, *terms_of(other)])

    def __mul__(self, other: Any) -> "Varied":
        return Varied(_product(a, b) for a in self.terms for b in terms_of(other))

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Varied":
        return self * Varied(terms_of(other))._reciprocal

    def __rtruediv__(self, other: Any) -> "Varied":
        return self._reciprocal * Entry.of(other)

    @property
    def _reciprocal(self) -> "Varied":
        if len(self.terms) != 1:
            self._refuse()
        num, den, delay = self.terms[0]
        return Varied([Term(den, num, -delay)])


def terms_of(value: Any) -> list[Term]:
    """Of an entry, exact or not, or of a number."""
    if isinstance(value, Varied):
        return list(value.terms)
    return [
        Term(list(map(to_float, part.num.coeffs())), list(map(to_float, part.den.coeffs())), to_float(delay))
        for delay, part in Entry.of(value)
    ]


def line_of(value: Entry) -> tuple[Number, Number]:
    """a and b of an entry that is a + b s."""
    (num, den, delay), *more = terms_of(value) or [Term([0.0], [1.0])]
    if more or len(num) > 2 or len(den) > 1 or np.any(delay):
        raise UnreadError("it is no line.")
    return np.divide(num[0], den[0]), np.divide([*num, 0.0][1], den[0]) if num[1:] else 0.0


def number_of(value: Entry) -> Number:
    level, slope = line_of(value)
    if np.ndim(slope) or slope:
        raise UnreadError("it is no number.")
    return level


def _product(a: Term, b: Term) -> Term:
    num, den = _times(a.num, b.num), _times(a.den, b.den)
    if len(den) == 1:  # So that a long calculation with constants cannot overflow.
        num, den = [np.divide(c, den[0]) for c in num], [1.0]
    return Term(num, den, a.delay + b.delay)


def _sum(a: Term, b: Term) -> Term:
    if len(a.den) == len(b.den) and all(np.all(x == y) for x, y in zip(a.den, b.den, strict=True)):
        return a._replace(num=_plus(a.num, b.num))
    return Term(_plus(_times(a.num, b.den), _times(b.num, a.den)), _times(a.den, b.den), a.delay)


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
