"""How far the entries of a transfer matrix can be trusted, judged by the digits of their coefficients."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

import numpy as np

from unbraid.model.exact.rational import ONE, Exact, Poly, Rational, factors, roots, to_float
from unbraid.model.lti.matrices import Array, rest_point

# Numbers such as 2 or 0.25 are meant exactly. Hardly anyone rounds a model to under three digits.
MOST_EXACT_DIGITS = 2
# What a conversion in floating point leaves in a polynomial: some thousands of machine epsilons.
ROUND_OFF = 1e-12
# An entry this far under the others of both its row and its column may be nothing but round-off.
FAINT = 1e-7
# Round-off scatters repeated integrators. A longer chain would scatter as far as true poles lie apart.
MOST_INTEGRATORS = 4

Form = list[tuple[Poly, int]]  # An entry as a product of powers of polynomials.


@dataclass(frozen=True)
class Factor:
    """A polynomial, the power to which an entry has it, and how far each coefficient may be off."""

    poly: Poly
    power: int
    errors: Array  # The constant first.

    @cached_property
    def roots(self) -> Array:
        return roots(self.poly)

    def __call__(self, points: Array) -> Array:
        """From the roots, since the expanded polynomial cancels badly beside them."""
        leading = to_float(self.poly[self.poly.degree()])
        return np.asarray(leading * np.prod(points[:, None] - self.roots, axis=1))

    def root_errors(self) -> Array:
        """How far each root may be off: where a term of the Taylor series there reaches the error."""
        found, leading = self.roots, abs(to_float(self.poly[self.poly.degree()]))
        distances = []
        for root in found:
            taylor = leading * np.abs(np.poly(found - root))[-2::-1]
            error, orders = np.polyval(self.errors[::-1], abs(root)), np.flatnonzero(taylor)
            distances.append(((error / taylor[orders]) ** (1 / (orders + 1))).min())
        return np.array(distances)


class RoundedMatrix:
    """Rational entries, by row and column, whose coefficients are rounded or carry round-off."""

    def __init__(self, entries: dict[tuple[int, int], Rational], shape: tuple[int, int], dt: float) -> None:
        self.entries, self.shape, self.dt = entries, shape, dt
        self.poles = {place: roots(entry.den) for place, entry in entries.items()}
        self.fastest = (
            max(rest_point(dt), *(np.abs(row).max(initial=0) for row in self.poles.values())) or 1.0
        )
        forms = {place: _as_written(entry) for place, entry in entries.items()}
        self.digits = max(_most_digits(poly) for form in forms.values() for poly, _ in form)
        self._rounded = {
            place: [Factor(poly, power, _rounding(poly, self.digits)) for poly, power in form]
            for place, form in forms.items()
        }
        self._computed = dict(self._with_round_off())

    def __call__(self, points: Array) -> Array:
        values = np.zeros((len(points), *self.shape), complex)
        for (i, j), (num, den) in self._computed.items():
            values[:, i, j] = num(points) / den(points)
        return values

    def changes(self, points: Array) -> Iterator[tuple[Hashable, tuple[int, int], Array]]:
        """For each polynomial of each entry: a key, the place, and a row of changes for each coefficient.

        A row is what the coefficient's largest error does to the entry. Equal denominators have equal
        keys: they err together.
        """
        values = self(points)
        for place in self.entries:
            for position, factor in enumerate([*self._computed[place], *self._rounded[place]]):
                if factor.errors.any():
                    shared = factor.power < 0
                    key = (str(factor.poly), factor.errors.tobytes()) if shared else (place, position)
                    powers = factor.errors[:, None] * points ** np.arange(len(factor.errors))[:, None]
                    yield key, place, powers * factor.power * values[:, *place] / factor(points)

    def errors(self, points: Array) -> Array:
        """The most by which each entry may be off at each point, to first order."""
        total = np.zeros((len(points), *self.shape))
        for _, place, rows in self.changes(points):
            total[:, *place] += np.abs(rows).sum(axis=0)
        return total

    def uncertain_poles(self) -> tuple[Array, Array]:
        """The roots of all denominators, and how far each may be off."""
        distinct = {
            (str(factor.poly), factor.errors.tobytes()): factor
            for place in self.entries
            for factor in (*self._computed[place], *self._rounded[place])
            if factor.power < 0
        }.values()
        return np.hstack([f.roots for f in distinct]), np.hstack([f.root_errors() for f in distinct])

    def relative_degree(self, place: tuple[int, int]) -> int:
        """Leading coefficients that are only round-off do not count."""
        num, den = self._computed[place]
        present = np.flatnonzero(np.abs(_floats(num.poly)) > num.errors[: num.poly.degree() + 1])
        return int(den.poly.degree() - present.max(initial=-1))

    def _with_round_off(self) -> Iterator[tuple[tuple[int, int], tuple[Factor, Factor]]]:
        """Polynomials that come from eigenvalues err in proportion to the largest one."""
        gains, sizes = np.zeros(self.shape), {}
        for place, entry in self.entries.items():
            poles = np.array(sorted(self.poles[place], key=abs))
            counts = range(1, min(len(poles), MOST_INTEGRATORS) + 1)
            scattered = max((k for k in counts if coincide(poles[:k] / self.fastest, ROUND_OFF)), default=1)
            speeds = np.abs(poles)
            speeds[:scattered] = self.fastest
            sizes[place] = np.atleast_1d(np.poly(-speeds))[::-1]
            top = np.abs(_floats(entry.num))
            gains[place] = (top / np.where(sizes[place] > 0, sizes[place], np.inf)[: len(top)]).max()
        for (i, j), entry in self.entries.items():
            # A numerator is computed as the difference of two polynomials as large as the denominator.
            cancelled = min(ROUND_OFF, FAINT * min(gains[i].max(), gains[:, j].max()))
            num = Factor(entry.num, 1, (ROUND_OFF * gains[i, j] + cancelled) * sizes[i, j])
            yield (i, j), (num, Factor(entry.den, -1, ROUND_OFF * sizes[i, j]))


def coincide(offsets: Array, tolerance: float) -> bool:
    """Whether these are the roots of a power of x, whose other coefficients are within the tolerance."""
    return bool((np.abs(np.atleast_1d(np.poly(offsets))[1:]) <= tolerance).all())


def _as_written(entry: Rational) -> Form:
    """Entries are kept in lowest terms, so their written form is taken to be the shortest usual one."""

    def highest(poly: Poly) -> Exact:
        return poly[poly.degree()]

    def lowest(poly: Poly) -> Exact:
        return next(c for c in poly.coeffs() if c)

    def expanded(scale: Exact) -> Form:
        return [(entry.num * scale, 1), (entry.den * scale, -1)]

    def longest(form: Form) -> float:
        return max(_most_digits(poly) for poly, _ in form)

    parts = factors(entry.num) + [(factor, -count) for factor, count in factors(entry.den)]
    forms = []
    for unit in (highest, lowest):  # Poles and zeros, or time constants.
        gain = math.prod((unit(factor) ** power for factor, power in parts), start=entry.leading)
        forms += [expanded(1 / unit(entry.den)), [(ONE * gain, 1), *((f / unit(f), n) for f, n in parts)]]
    usual = min(forms, key=longest)
    # With no coefficient equal to one, whole numbers have the digits. They can save a digit by chance.
    whole = expanded(math.lcm(int(entry.num.denom()), int(entry.den.denom())))
    return whole if longest(whole) + 1 < longest(usual) else usual


def _decimal(number: Exact) -> tuple[float, int]:
    """The count of significant digits, infinite if they never end, and the power of ten of the last."""
    shift = int(number.q).bit_length()
    whole, rest = divmod(abs(int(number.p)) * 10**shift, int(number.q))
    if rest:
        return math.inf, 0
    digits = bytes(Decimal(whole).as_tuple().digits)
    count = len(digits.rstrip(b"\0"))
    return count, len(digits) - count - shift


def _most_digits(poly: Poly) -> float:
    return max(_decimal(c)[0] for c in poly.coeffs() if c)


def _rounding(poly: Poly, most_in_matrix: float) -> Array:
    """Half a unit in the last place of each coefficient, whether digits or decimals were counted."""
    errors, digits = np.zeros(poly.degree() + 1), _most_digits(poly)
    most_exact = MOST_EXACT_DIGITS
    if most_in_matrix > MOST_EXACT_DIGITS + 2:
        most_exact += 1  # Beside much longer numbers, one such as 1.25 is exact too.
    if digits <= most_exact:
        return errors
    numbers = {k: _decimal(c) for k, c in enumerate(poly.coeffs()) if c}
    finest = min(last for _, last in numbers.values())
    for k, (count, last) in numbers.items():
        place = max(last + count - digits, finest)  # Zeros at the end are not written.
        if count > MOST_EXACT_DIGITS or last - place < 2:
            errors[k] = 0.5 * 10.0**place
    return errors


def _floats(poly: Poly) -> Array:
    return np.array([to_float(c) for c in poly.coeffs()])
