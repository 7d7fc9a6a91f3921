"""A plant's errors as discs in the complex plane, one at each frequency for each thing that may be off.

Each class here writes the plant as [y; v] = P [u; w] with w = Δ v, where P is certain and each entry of Δ
lies in a disc. The discs at a share hold every plant within that share of the spreads.
"""

from typing import NamedTuple

import numpy as np

from unbraid.model.exact.rational import roots, to_float
from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.family import Family, Term
from unbraid.model.lti.matrices import TINY, Array, evened, reach, rest_point
from unbraid.model.lti.response import Resolvent
from unbraid.model.lti.system import System

# A time constant's range is cut into pieces, in each of which every pole and zero is taken at its worst. The
# pieces are shortest at the ends, where the extremes usually lie.
PIECE_ENDS = -np.cos(np.linspace(0, np.pi, 9))
# Past this condition number of the eigenvectors, the modes are large and cancel one another, and letting them
# vary apart is far too cautious. Found by trial.
MAX_MODAL_CONDITION = 30


class Discs(NamedTuple):
    centres: Array
    radii: Array

    def beside(self, other: "Discs") -> "Discs":
        """For stacks of matrices: these discs and then the others, on a block diagonal."""
        return Discs(*(_block_diagonal(*parts) for parts in zip(self, other, strict=True)))


def _block_diagonal(first: Array, second: Array) -> Array:
    (count, p, m), kind = first.shape, np.result_type(first, second)
    joined = np.zeros((count, p + second.shape[1], m + second.shape[2]), kind)
    joined[:, :p, :m], joined[:, p:, m:] = first, second
    return joined


class Sector(NamedTuple):
    """The numbers r exp(jφ) with r and φ in these ranges. `least` is negative if a gain may change sign."""

    least: Array
    most: Array
    first_angle: Array
    last_angle: Array

    def times(self, other: "Sector") -> "Sector":
        """Only this sector may have negative sizes."""
        least = np.minimum(self.least * other.least, self.least * other.most)
        angles = self.first_angle + other.first_angle, self.last_angle + other.last_angle
        return Sector(least, self.most * other.most, *angles)

    def cover(self) -> Discs:
        """The least disc around each sector."""
        cosine = np.cos(np.minimum((self.last_angle - self.first_angle) / 2, np.pi / 2))
        middle = np.clip((self.least + self.most) / (2 * cosine), 0, self.most * cosine)
        sine = np.sqrt(1 - cosine**2)
        inner, outer = (np.hypot(size * cosine - middle, size * sine) for size in (self.least, self.most))
        radii = np.maximum(np.maximum(inner, outer), middle - self.least)
        return Discs(middle * np.exp(0.5j * (self.first_angle + self.last_angle)), radii)


class Ports(NamedTuple):
    """Paths that each have a gain of one and a delay, and the spreads of both."""

    times: Array
    gain_spreads: Array
    delay_spreads: Array
    dt: float

    @classmethod
    def of(cls, family: Family, spreads: Array) -> "Ports":
        padded = np.append(spreads, 0.0)
        return cls(family.times, padded[family.gains], padded[family.delays], family.template.dt)

    def sectors(self, grid: Array, share: float, any_phase: Array) -> Sector:
        """Indexed by frequency and port. Where `any_phase` is set, a delay may turn by any angle."""
        frequency, gain = grid[:, None], share * self.gain_spreads
        short, long = (self.times * (1 + sign * share * self.delay_spreads) for sign in (-1, 1))
        if self.dt:
            short = np.where(self.times > 0, np.maximum(short, self.dt), 0.0)
            delay = _sampled_delays(frequency * self.dt, short / self.dt, long / self.dt)
        else:
            ones = np.ones((len(grid), len(self.times)))
            delay = Sector(ones, ones, -frequency * long, -frequency * short)
        turn = 2 * np.pi * (any_phase[:, None] & (self.times > 0))
        return Sector(1 - gain, 1 + gain, 0 * turn, turn).times(delay)


def _sampled_delays(angle: Array, short: Array, long: Array) -> Sector:
    """A delay between two samples interpolates them, which loses the most gain half way."""
    sizes, angles = [], []
    for samples in (short, long):
        whole, fraction = split_samples(samples)
        blend = 1 - fraction + fraction * np.exp(-1j * angle)
        sizes.append(np.abs(blend))
        angles.append(np.angle(blend) - angle * whole)
    passes_half, passes_whole = np.floor(short + 0.5) < np.floor(long + 0.5), np.floor(short) < np.floor(long)
    least = np.where(passes_half, np.cos(angle / 2), np.minimum(*sizes))
    return Sector(least, np.where(passes_whole, 1.0, np.maximum(*sizes)), angles[1], angles[0])


class EntryDiscs:
    """For a family of terms: Δ is the whole transfer matrix, with one disc for all the errors of an entry."""

    def __init__(self, family: Family, spreads: Array) -> None:
        self.template, self.ports = family.template, Ports.of(family, spreads)
        self.longest = float(family.times.max(initial=0.0))
        terms, rest = family.terms, rest_point(family.template.dt)
        self._lag_spreads = np.append(spreads, 0.0)[[term.lag for term in terms]]
        self._leading = np.array([_leading_coefficient(term) for term in terms])
        factors = [
            (k, root - rest, sign)
            for k, term in enumerate(terms)
            for poly, sign in ((term.part.num, 1), (term.part.den, -1))
            for root in roots(poly)
        ]
        self._owners = np.array([k for k, _, _ in factors], int)
        self._roots = np.array([root for _, root, _ in factors], complex)
        # The power to which each factor (x - root) is raised in each term.
        self._powers = np.zeros((len(factors), len(terms)))
        self._powers[np.arange(len(factors)), self._owners] = [power for _, _, power in factors]
        places = [np.ravel_multi_index(term.entry, self.template.shape) for term in terms]
        self._into_entries = np.eye(int(np.prod(self.template.shape)))[places]

    def certain_part(self, grid: Array) -> Array:
        p, m = self.template.shape
        return np.broadcast_to(np.roll(np.eye(p + m), p, axis=0), (len(grid), p + m, p + m))

    def discs(self, grid: Array, share: float, any_phase: Array) -> Discs:
        terms = self.ports.sectors(grid, share, any_phase).times(self._rational_parts(grid, share)).cover()
        return Discs(*((part @ self._into_entries).reshape(-1, *self.template.shape) for part in terms))

    def _rational_parts(self, grid: Array, share: float) -> Sector:
        """A factor on the time constants moves x along a line, from which each root has a known distance."""
        x = (self.template.points_at(grid) - rest_point(self.template.dt))[:, None]
        errors = share * PIECE_ENDS[:, None, None] * self._lag_spreads[self._owners]
        # The line of x (1 + error), turned onto the real axis. Indexed by end of a piece, frequency and root.
        offsets = 1 - self._roots / x
        along, across = offsets.real + errors, offsets.imag
        near = np.clip(0, along[:-1], along[1:])
        far = np.maximum(-along[:-1], along[1:])
        least, most = (np.log(np.maximum(np.hypot(part, across), TINY)) for part in (near, far))
        angles = np.arctan2(across, along)
        first, last = np.minimum(angles[:-1], angles[1:]), np.maximum(angles[:-1], angles[1:])
        up, down = self._powers.clip(min=0), self._powers.clip(max=0)
        scale = self._leading * x ** self._powers.sum(axis=0)
        return Sector(
            np.abs(scale) * np.exp((least @ up + most @ down).min(axis=0)),
            np.abs(scale) * np.exp((most @ up + least @ down).max(axis=0)),
            np.angle(scale) + (first @ up + last @ down).min(axis=0),
            np.angle(scale) + (last @ up + first @ down).max(axis=0),
        )


def _leading_coefficient(term: Term) -> float:
    num, den = term.part.num, term.part.den
    return to_float(num[num.degree()] / den[den.degree()])


class PortDiscs:
    """For any plant: Δ is diagonal, with a disc for each delay port and for each state whose speed is off."""

    def __init__(self, template: System, ports: Ports, lag_spreads: Array) -> None:
        self.template, self.ports = template, ports
        self.longest = float(ports.times.max(initial=0.0))
        varied = np.flatnonzero(lag_spreads)
        self._lag_spreads = lag_spreads[varied]
        # With time constants of 1 + e times the model's, the rate v of a state gets the addition w = -e v.
        A, B, C, D = template.matrices
        chosen, rates = np.eye(len(A))[varied], A - rest_point(template.dt) * np.eye(len(A))
        through = np.block([[D, np.zeros((len(D), len(varied)))], [B[varied], np.eye(len(varied))]])
        self._resolvent = Resolvent(A, np.hstack([B, chosen.T]), np.vstack([C, rates[varied]]), through)
        self._modes = _modes(A[np.ix_(varied, varied)])

    @classmethod
    def of_family(cls, family: Family, spreads: Array) -> "PortDiscs":
        return cls(family.template, Ports.of(family, spreads), np.append(spreads, 0.0)[family.lags])

    @classmethod
    def of_exact(cls, plant: System) -> "PortDiscs":
        none = np.zeros(len(plant.delays))
        return cls(plant, Ports(plant.delays, none, none, plant.dt), np.zeros(plant.order))

    def certain_part(self, grid: Array) -> Array:
        P = self._resolvent(self.template.points_at(grid))
        if count := len(self._modes):
            P[:, -count:] = np.linalg.inv(self._modes) @ P[:, -count:]
            P[:, :, -count:] = P[:, :, -count:] @ self._modes
        return P

    def discs(self, grid: Array, share: float, any_phase: Array) -> Discs:
        ports = self.ports.sectors(grid, share, any_phase).cover()
        lags = np.tile(share * self._lag_spreads, (len(grid), 1))
        centres, radii = np.hstack([ports.centres, 0 * lags]), np.hstack([ports.radii, lags])
        return Discs(*(part[:, :, None] * np.eye(part.shape[1]) for part in (centres, radii)))


def _modes(A: Array) -> Array:
    """A basis in which the states are let vary apart: the eigenvectors of each group of coupled states.

    Coupled states share one factor, so any basis is sound, and that of the modes is the least cautious.
    """
    basis = np.eye(len(A), dtype=complex)
    for group in np.unique(reach(np.abs(A) + np.abs(A.T)), axis=0):
        block, scale = evened(A[np.ix_(group, group)])
        vectors = np.linalg.eig(block)[1]
        if np.linalg.cond(vectors) < MAX_MODAL_CONDITION:
            basis[np.ix_(group, group)] = scale[:, None] * vectors
    return basis
