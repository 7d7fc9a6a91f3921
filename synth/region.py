"""Where poles may lie, and the stable functions that designs are built from."""

import cmath
import math
from dataclasses import dataclass
from typing import Any

import flint
import numpy as np

from unbraid.model.entry import VARIABLE, Entry
from unbraid.model.matrices import block_diag
from unbraid.model.rational import Exact, Poly, exact, factors, precise_roots, product, real_factor, to_float
from unbraid.model.stability import unstable_poles
from unbraid.model.system import System

Root = tuple[Exact, Exact]
# A zero nearer to the boundary than this damping is answered by a pole with this damping.
LEAST_DAMPING = 0.01


@dataclass(frozen=True)
class Region:
    """Poles are allowed where Re s < -decay; in discrete time, where |z| < exp(-decay dt)."""

    dt: float = 0.0
    decay: float = 0.0

    def forbids(self, root: Root) -> bool:
        real, imaginary = root
        if not self.dt:
            return bool(real + exact(self.decay) >= -_SLACK * (abs(real) + imaginary))
        radius = exact(float(f"{math.exp(-self.decay * self.dt):.14g}"))
        return bool(real**2 + imaginary**2 >= radius**2 * (1 - _SLACK))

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

    def forbidden_poles(self, system: System) -> float:
        """How many modes are not allowed, with the true delays."""
        A, B, C, D = system._matrices
        growth = block_diag(
            np.eye(system.shape[1]), np.diag(np.exp(np.minimum(self.decay * system.delays, 200)))
        )
        if self.dt:
            A, B = A * math.exp(self.decay * self.dt), B * math.exp(self.decay * self.dt)
        else:
            A = A + self.decay * np.eye(len(A))
        return unstable_poles(System(A, B @ growth, C, D @ growth, delays=system.delays, dt=self.dt))

    def all_pass(self, poly: Poly) -> Entry:
        """The biproper, allowed function whose forbidden zeros are those of `poly`, with mirrored poles.

        An irrational forbidden root cannot be parted exactly from the other roots of its factor. They
        stay in the numerator, and poles that equal them to 18 digits cancel them.
        """
        kept = self.forbidden_part(poly)
        poles = (
            real_factor(self._mirrored(root) if self.forbids(root) else _shortened(root)) ** count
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
        return Entry.of(gap) / (VARIABLE - 1 + gap) / VARIABLE ** (order - 1)

    def steady_gain(self, entry: Entry) -> Exact | None:
        """The gain at zero frequency; None if a term has a pole there."""
        rest = 1 if self.dt else 0
        if not entry.den(rest):
            return None
        return sum((part.num(rest) / part.den(rest) for _, part in entry), flint.fmpq(0))

    def _mirrored(self, root: Root) -> Root:
        real, imaginary = root
        value = _to_complex(root)
        s = (cmath.log(value) / self.dt if value else 0j) if self.dt else value
        if s.real + self.decay <= LEAST_DAMPING * abs(s):
            # On or beside the boundary a mirror image would barely decay.
            pole = complex(-self.decay - (abs(s) or 1 / (self.dt or 1)) / 2, s.imag * math.sqrt(0.75))
        elif self.decay:
            pole = complex(-2 * self.decay - s.real, s.imag)
        else:
            size = real**2 + imaginary**2
            return _shortened((real / size, imaginary / size) if self.dt else (-real, imaginary))
        pole = cmath.exp(pole * self.dt) if self.dt else pole
        real_part = pole.real if imaginary or not self.dt else math.copysign(abs(pole), value.real)
        return exact(float(f"{real_part:.6g}")), exact(float(f"{abs(pole.imag):.6g}") if imaginary else 0)


_SLACK: Any = flint.fmpq(1, 2**200)  # Far above the error of a computed root.


def _to_complex(root: Root) -> complex:
    return complex(to_float(root[0]), to_float(root[1]))


def _shortened(root: Root) -> Root:
    """Short numbers stay as they are; long ones keep 64 bits, so that the algebra stays quick."""

    def short(value: Exact) -> Exact:
        if value.height_bits() <= 80:
            return value
        scale = flint.fmpq(2) ** (64 - math.frexp(to_float(value))[1])
        return (value * scale).floor() / scale

    return short(root[0]), short(root[1])
