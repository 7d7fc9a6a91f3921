"""Exact rational functions of one variable, with rational coefficients."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from functools import cache, reduce
from typing import Any

import flint
import numpy as np

from unbraid.model.lti.matrices import Array

Poly = Any  # flint.fmpq_poly: coefficients run from the constant upwards
Exact = Any  # flint.fmpq
ONE: Poly = flint.fmpq_poly([1])
X: Poly = flint.fmpq_poly([0, 1])
# Six times a float's precision, so that a float's worth is left after the cancellations of the algebra.
ROOT_BITS = 320


def exact(number: Any) -> Exact:
    """A float counts as the decimal that it prints as, so 0.1 is one tenth."""
    if isinstance(number, flint.fmpq):
        return number
    value = Fraction(str(number)) if isinstance(number, float | np.floating) else Fraction(number)
    return flint.fmpq(int(value.numerator), int(value.denominator))


def exact_to(digits: int, number: float) -> Exact:
    """With so many significant digits. Short numbers keep the exact algebra quick."""
    return exact(float(f"{number:.{digits}g}"))


def to_float(number: Exact) -> float:
    return int(number.p) / int(number.q)


def polynomial(coefficients: Iterable[Any]) -> Poly:
    """From coefficients, the constant first."""
    return flint.fmpq_poly([exact(c) for c in coefficients])


def monic(poly: Poly) -> Poly:
    return poly / poly[poly.degree()]


def product(polys: Iterable[Poly]) -> Poly:
    return reduce(lambda a, b: a * b, polys, ONE)


def lcm(polys: Iterable[Poly]) -> Poly:
    return reduce(lambda a, b: monic(a * b // a.gcd(b)), polys, ONE)


def gcd(polys: Iterable[Poly]) -> Poly:
    return reduce(lambda a, b: a.gcd(b), polys, ONE * 0)


def factors(poly: Poly) -> list[tuple[Poly, int]]:
    """Monic irreducible factors with their multiplicities, in an order that depends on nothing else."""
    found = [(monic(flint.fmpq_poly(factor)), int(count)) for factor, count in poly.factor()[1]]
    return sorted(found, key=lambda item: (item[0].degree(), item[0].coeffs()))


def precise_roots(irreducible: Poly) -> list[tuple[Exact, Exact]]:
    """Real and imaginary parts to about ROOT_BITS bits; of a conjugate pair, the upper one only."""
    if irreducible.degree() == 1:
        return [(-irreducible[0] / irreducible[1], flint.fmpq(0))]
    # The key has Python's integers, since flint's hash is slow.
    return _precise_roots(tuple(map(int, irreducible.numer().coeffs())), int(irreducible.denom()))


@cache
def _precise_roots(numerators: tuple[int, ...], denominator: int) -> list[tuple[Exact, Exact]]:
    def midpoint(ball: Any) -> Exact:
        mantissa, exponent = ball.mid().man_exp()
        return flint.fmpq(0) if ball.contains(0) else flint.fmpq(mantissa) * flint.fmpq(2) ** int(exponent)

    with flint.ctx.workprec(ROOT_BITS):
        balls = flint.fmpq_poly(list(numerators), denominator).complex_roots()
        found = [(midpoint(+ball.real), midpoint(+ball.imag)) for ball, _ in balls]
    return sorted(root for root in found if root[1] >= 0)


def real_factor(root: tuple[Exact, Exact]) -> Poly:
    """The monic real polynomial of a root and its conjugate."""
    real, imaginary = root
    return (X - real) ** 2 + imaginary**2 if imaginary else X - real


def roots(poly: Poly) -> Array:
    """All roots, repeated by multiplicity, each right to the last bit."""
    upper = [
        complex(to_float(real), to_float(imaginary))
        for factor, count in factors(poly)
        for real, imaginary in precise_roots(factor) * count
    ]
    return np.sort_complex(np.array(upper + [root.conjugate() for root in upper if root.imag], complex))


def multiplicity(factor: Poly, poly: Poly) -> int:
    """How often the factor divides a nonzero polynomial."""
    count = 0
    while (poly % factor).is_zero():
        poly, count = poly // factor, count + 1
    return count


def modular_inverse(poly: Poly, modulus: Poly) -> Poly:
    common, inverse, _ = (poly % modulus).xgcd(modulus)
    return inverse / common[0]


class Rational:
    """num / den in lowest terms, with a monic denominator."""

    __slots__ = ("den", "num")

    def __init__(self, num: Poly, den: Poly = ONE) -> None:
        if den.is_zero():
            raise ZeroDivisionError("division by zero")
        common = num.gcd(den) * den[den.degree()]
        self.num, self.den = num // common, den // common

    def __bool__(self) -> bool:
        return not self.num.is_zero()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rational) and self.num == other.num and self.den == other.den

    def __neg__(self) -> Rational:
        return Rational(-self.num, self.den)

    def __add__(self, other: Rational) -> Rational:
        common = self.den.gcd(other.den)
        mine, theirs = self.den // common, other.den // common
        return Rational(self.num * theirs + other.num * mine, self.den * theirs)

    def __mul__(self, other: Rational) -> Rational:
        return Rational(self.num * other.num, self.den * other.den)

    def __truediv__(self, other: Rational) -> Rational:
        return Rational(self.num * other.den, self.den * other.num)

    @property
    def relative_degree(self) -> int:
        return int(self.den.degree() - self.num.degree())

    @property
    def leading(self) -> Exact:
        """The limit of this function times s to its relative degree."""
        return self.num[self.num.degree()]

    def substituted(self, top: Poly, bottom: Poly) -> Rational:
        """With top/bottom in place of the variable."""
        degree = max(self.num.degree(), self.den.degree())

        def homogeneous(poly: Poly) -> Poly:
            total, power = ONE * 0, ONE
            for k in range(degree, -1, -1):
                total, power = total * top + poly[k] * power, power * bottom
            return total

        return Rational(homogeneous(self.num), homogeneous(self.den))

    def principal_part(self, factor: Poly, root: tuple[Exact, Exact], count: int) -> list[Any]:
        """At a root of an irreducible factor: the coefficients of 1/(x - root)^k, for k = count, .., 1."""
        order = multiplicity(factor, self.den)
        with flint.ctx.workprec(2 * ROOT_BITS):
            shift = flint.acb_poly([flint.acb(*map(flint.arb, root)), 1])
            num, den = (flint.acb_poly(poly)(shift) for poly in (self.num, self.den))
            series: list[Any] = []
            for k in range(order):
                known = sum((series[i] * den[order + k - i] for i in range(k)), flint.acb(0))
                series.append((num[k] - known) / den[order])
        return [flint.acb(0)] * (count - order) + series

    def __call__(self, point: complex) -> complex:
        """Evaluated in high precision, since expanded polynomials cancel badly."""
        with flint.ctx.workprec(ROOT_BITS):
            x = flint.acb(point.real, point.imag)
            return complex(flint.acb_poly(self.num)(x) / flint.acb_poly(self.den)(x))
