"""Where poles may lie, and the stable functions that designs are built from."""

import cmath
import math
from dataclasses import dataclass
from typing import Any

import flint
import numpy as np

from unbraid.model.exact.entry import VARIABLE, Entry
from unbraid.model.exact.rational import (
    Exact,
    Poly,
    X,
    exact,
    factors,
    precise_roots,
    product,
    real_factor,
    to_float,
)
from unbraid.model.lti import loop
from unbraid.model.lti.matrices import block_diag, rest_point
from unbraid.model.lti.stability import rates, unstable_poles
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem

Root = tuple[Exact, Exact]
# A pole with less damping than this rings for dozens of cycles, so `mirror` gives a better damped one.
LEAST_DAMPING = 0.01
# A root this near to the boundary, relative to its size, lies on it: far above the error of a precise root.
PRECISE_BOUNDARY: Any = flint.fmpq(1, 2**200)
# The same for a root in floating point, where a double root is only good to half the digits.
FLOAT_BOUNDARY = 1e-8
# exp(200) is about 1e87, so products of a few such gains do not overflow.
MAX_EXPONENT = 200
# A rational number with more bits than the first is rounded to the second, which is finer than a float.
LONG_BITS, SHORT_BITS = 80, 64


@dataclass(frozen=True)
class Region:
    """Poles are allowed where Re s < -decay; in discrete time, where |z| < exp(-decay dt)."""

    dt: float = 0.0
    decay: float = 0.0
    speed: float = 1.0  # Typical of the plant; it stands in for the size of a root at rest.

    def forbids(self, root: Root) -> bool:
        real, imaginary = root
        if not self.dt:
            return bool(real + exact(self.decay) >= -PRECISE_BOUNDARY * (abs(real) + imaginary))
        radius = exact(float(f"{math.exp(-self.decay * self.dt):.14g}"))
        return bool(real**2 + imaginary**2 >= radius**2 * (1 - PRECISE_BOUNDARY))

    def forbidden_roots(self, poly: Poly) -> list[complex]:
        """Repeated by multiplicity."""
        upper = [
            _to_complex(root)
            for factor, count in factors(poly)
            for root in precise_roots(factor) * count
            if self.forbids(root)
        ]
        return sorted(upper + [z.conjugate() for z in upper if z.imag], key=lambda z: (abs(z), -z.imag))

    def forbidden_part(self, poly: Poly) -> Poly:
        """The least factor with rational coefficients that holds all the forbidden roots."""
        return product(f**count for f, count in factors(poly) if any(map(self.forbids, precise_roots(f))))

    def forbids_value(self, value: complex) -> bool:
        """For a root in floating point; one within round-off of the boundary is forbidden."""
        rate = self.rate(value)
        return rate.real + self.decay >= -FLOAT_BOUNDARY * abs(rate)

    def rate(self, value: complex) -> complex:
        """A root as a value of s."""
        return complex(rates(np.array([value]), self.dt)[0])

    def forbidden_poles(self, system: System) -> float:
        """How many modes are not allowed, with the true delays."""
        return unstable_poles(self.shifted(system))

    def shifted(self, system: System, sign: int = 1) -> System:
        """The system that is stable just if this one's modes are allowed. Sign -1 undoes it."""
        (A, B, C, D), decay = system.matrices, sign * self.decay
        if not decay:
            return system
        growth = block_diag(
            np.eye(system.shape[1]), np.diag(np.exp(np.minimum(decay * system.delays, MAX_EXPONENT)))
        )
        if self.dt:
            A, B = A * math.exp(decay * self.dt), B * math.exp(decay * self.dt)
        else:
            A = A + decay * np.eye(len(A))
        return System(A, B @ growth, C, D @ growth, delays=system.delays, dt=self.dt)

    def mirror(self, zero: complex) -> complex:
        """The allowed pole that goes with a zero: its mirror image, unless that would barely decay."""
        if self.dt and zero.real < 0:
            return 0j  # The image would make the inputs alternate from sample to sample.
        s = self.rate(zero)
        if s.real + self.decay <= LEAST_DAMPING * abs(s):
            # Turn the zero by 30° into the left half-plane, which gives the pole a damping of 0.5.
            pole = complex(-self.decay - (abs(s) or self.speed) / 2, s.imag * math.sqrt(0.75))
        elif self.decay:
            pole = complex(-2 * self.decay - s.real, s.imag)
        else:
            return 1 / zero.conjugate() if self.dt else -zero.conjugate()
        return cmath.exp(pole * self.dt) if self.dt else pole

    def all_pass(self, poly: Poly) -> Entry:
        """The biproper, allowed function whose forbidden zeros are those of `poly`, with mirrored poles.

        An irrational forbidden root cannot be parted exactly from the other roots of its factor. They
        stay in the numerator, and poles that equal them to 18 digits cancel them.
        """
        kept = self.forbidden_part(poly)
        poles = (
            (self._mirror_factor(root) if self.forbids(root) else real_factor(_shortened(root))) ** count
            for factor, count in factors(kept)
            for root in precise_roots(factor)
        )
        return Entry.of(kept, product(poles))

    def lag(self, time_constant: float, order: int) -> Entry:
        """1/(1 + τs)^order. In discrete time, one such lag and whole samples of delay."""
        if not order:
            return Entry.of(1)
        if not self.dt:
            return (1 + VARIABLE * time_constant) ** -order
        gap = exact(float(f"{-math.expm1(-self.dt / time_constant):.12g}"))
        return Entry.of(gap * X**0, (X - 1 + gap) * X ** (order - 1))

    def steady_gain(self, entry: Entry) -> Exact | None:
        """The gain at zero frequency; None if a term has a pole there."""
        rest = int(rest_point(self.dt))
        if not entry.den(rest):
            return None
        return sum((part.num(rest) / part.den(rest) for _, part in entry), flint.fmpq(0))

    def _mirror_factor(self, root: Root) -> Poly:
        pole = self.mirror(_to_complex(root))
        real, imaginary = (exact(float(f"{part:.15g}")) for part in (pole.real, pole.imag))
        return (X - real) ** 2 + imaginary**2 if root[1] else X - real


def region_of(problem: Problem) -> Region:
    return Region(problem.plant.dt, problem.least_decay_rate, float(np.median(loop.speeds(problem.plant))))


def _to_complex(root: Root) -> complex:
    return complex(to_float(root[0]), to_float(root[1]))


def _shortened(root: Root) -> Root:
    """Short numbers stay as they are; long ones are rounded, so that the algebra stays quick."""

    def short(value: Exact) -> Exact:
        if value.height_bits() <= LONG_BITS:
            return value
        scale = flint.fmpq(2) ** (SHORT_BITS - math.frexp(to_float(value))[1])
        return (value * scale).floor() / scale

    return short(root[0]), short(root[1])
