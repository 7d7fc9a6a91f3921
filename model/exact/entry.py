"""One exact entry of a transfer matrix: a sum of delayed rational functions."""

from __future__ import annotations

import cmath
import itertools
import math
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import add, itemgetter
from typing import Any

import flint

from unbraid.model.exact.rational import ONE, Exact, Poly, Rational, X, exact, gcd, lcm, to_float

NO_DELAY: Exact = flint.fmpq(0)


class Entry:
    """The sum of terms[θ](s) exp(-θ s). No term is zero, and the delays ascend."""

    __slots__ = ("terms",)

    def __init__(self, terms: Iterable[tuple[Exact, Rational]] = ()) -> None:
        self.terms: dict[Exact, Rational] = {}
        terms = list(terms)
        if len(terms) == 1:  # As nearly all are, in the arithmetic of a formula.
            self.terms = dict(terms) if terms[0][1] else {}
            return
        # Sorting finds the equal delays far sooner than a dictionary, since flint's hash is slow.
        for delay, equal in itertools.groupby(sorted(terms, key=itemgetter(0)), itemgetter(0)):
            if total := reduce(add, (part for _, part in equal)):
                self.terms[delay] = total

    @classmethod
    def of(cls, value: Any, den: Poly = ONE) -> Entry:
        """From an entry, a rational function, a number, or a polynomial over `den`."""
        if isinstance(value, Entry):
            return value
        if not isinstance(value, Rational):
            value = Rational(value if isinstance(value, flint.fmpq_poly) else ONE * exact(value), den)
        return cls([(NO_DELAY, value)])

    @classmethod
    def delayed_by(cls, time: Any) -> Entry:
        return cls([(exact(time), Rational(ONE))])

    def __reduce__(self) -> tuple[Any, ...]:
        """flint's numbers cannot be pickled, and a study sends its plant to other processes."""
        terms = [
            [[(int(c.p), int(c.q)) for c in numbers] for numbers in ([t], f.num.coeffs(), f.den.coeffs())]
            for t, f in self
        ]
        return _unpickled, (terms,)

    def __iter__(self) -> Iterator[tuple[Exact, Rational]]:
        return iter(self.terms.items())

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Entry | int) and self.terms == Entry.of(other).terms

    def __neg__(self) -> Entry:
        return Entry((delay, -part) for delay, part in self)

    def __add__(self, other: Any) -> Entry:
        return Entry([*self, *Entry.of(other)])

    def __sub__(self, other: Any) -> Entry:
        return self + -Entry.of(other)

    def __rsub__(self, other: Any) -> Entry:
        return Entry.of(other) + -self

    def __mul__(self, other: Any) -> Entry:
        factor = Entry.of(other)
        return Entry((a + b, f * g) for a, f in self for b, g in factor)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Entry:
        """The divisor must be a single term: the inverse of a sum of delays is no finite sum."""
        divisor = Entry.of(other)
        if not divisor:
            raise ZeroDivisionError("division by zero")
        ((shift, by),) = divisor
        return Entry((delay - shift, part / by) for delay, part in self)

    def __rtruediv__(self, other: Any) -> Entry:
        return Entry.of(other) / self

    def __pow__(self, exponent: int) -> Entry:
        base, result = self if exponent >= 0 else Entry.of(1) / self, Entry.of(1)
        for bit in f"{abs(exponent):b}":
            result = result * result * (base if bit == "1" else 1)
        return result

    @property
    def is_rational(self) -> bool:
        return not any(self.terms)

    @property
    def rational(self) -> Rational:
        """The part that has no delay."""
        return self.terms.get(NO_DELAY) or Rational(ONE * 0)

    @property
    def delay(self) -> Exact:
        """The least delay of a nonzero entry."""
        return next(iter(self.terms))

    @property
    def relative_degree(self) -> int:
        """The least relative degree among the terms of a nonzero entry."""
        return min(part.relative_degree for _, part in self)

    @property
    def den(self) -> Poly:
        """The common denominator of the terms."""
        return lcm(part.den for _, part in self)

    @property
    def num(self) -> Poly:
        """The polynomial that divides the numerators of all terms."""
        return self.rational.num if self.is_rational else gcd(part.num for _, part in self)

    @property
    def at_infinity(self) -> Exact:
        """The instantaneous gain of a proper entry."""
        part = self.rational
        return part.leading if part and not part.relative_degree else flint.fmpq(0)

    @property
    def order_at_origin(self) -> int:
        """The multiplicity of s = 0 as a zero of a nonzero entry; negative for a pole."""
        den = self.den
        numerators = [(delay, part.num * (den // part.den)) for delay, part in self]

        def coefficient(k: int) -> Exact:
            return sum(
                num[k - i] * (-t) ** i / math.factorial(i) for t, num in numerators for i in range(k + 1)
            )

        zeros = next(k for k in itertools.count() if coefficient(k))
        poles = next(k for k in itertools.count() if den[k])
        return zeros - poles

    def __call__(self, point: complex) -> complex:
        return sum((part(point) * cmath.exp(-point * to_float(delay)) for delay, part in self), 0j)

    def text(self, variable: str = "s") -> str:
        """An expression that parses back to exactly this entry."""
        terms = []
        for delay, part in self:
            text = f"({_text(part.num, variable)})"
            text += f"/({_text(part.den, variable)})" if part.den != ONE else ""
            terms.append(text + (f"*exp(-({delay})*s)" if delay else ""))
        return " + ".join(terms) or "0"

    def __repr__(self) -> str:
        return self.text()


def _unpickled(terms: list[list[list[tuple[int, int]]]]) -> Entry:
    numbers = ([[flint.fmpq(*pair) for pair in pairs] for pairs in term] for term in terms)
    return Entry(
        (delay, Rational(flint.fmpq_poly(num), flint.fmpq_poly(den))) for (delay,), num, den in numbers
    )


def _text(poly: Poly, variable: str) -> str:
    powers = ["", f"*{variable}", *(f"*{variable}^{k}" for k in range(2, poly.degree() + 1))]
    return " + ".join(f"{c}{powers[k]}" for k, c in reversed(list(enumerate(poly.coeffs()))) if c)


VARIABLE = Entry.of(X)
