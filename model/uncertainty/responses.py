"""The plants of a set over frequency, many at once and with their true delays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.model.exact.rational import Poly, X, to_float
from unbraid.model.lti import loop
from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.family import Family
from unbraid.model.lti.matrices import Array, rest_point
from unbraid.model.lti.stability import lasting, rates
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.uncertainty.plant_set import Member, PlantSet

ALL = slice(None)


class Responses(NamedTuple):
    """`G` is from u to z, of the shape (plants, frequencies, measurements, inputs).

    A plant may have other unstable poles than the model. det(I - G K) times `pole_factors` then winds as the
    model's own determinant does if, and only if, both loops have as many unstable poles.
    """

    G: Array
    pole_factors: Array


class SetResponse:
    """Evaluates members of `plants` on one grid of frequencies."""

    def __init__(self, plants: PlantSet, grid: Array) -> None:
        self.plants, self.grid = plants, grid
        plant = plants.problem.plant
        self._speed = float(np.median(loop.speeds(plant)))
        self._is_stable = not lasting(plant.resolvent.poles, plant.dt).any()
        self._own_poles = self._pole_factor(plant)
        self._known: dict[tuple[float, ...], _Model] = {}

    def __call__(self, members: Sequence[Member], at: Array | slice = ALL) -> Responses:
        """At the frequencies `grid[at]`."""
        plants, errors = self.plants, np.array([member.errors for member in members])
        groups: dict[tuple[float, ...], list[int]] = {}
        for k, member in enumerate(members):
            key = (member.model,) if member.model else (0, *member.errors[plants.named].tolist())
            groups.setdefault(key, []).append(k)
        count = len(self.grid[at])
        G = np.empty((len(members), count, *plants.problem.measured_plant.shape), complex)
        pole_factors = np.empty((len(members), count), complex)
        for key, rows in groups.items():
            if key not in self._known:
                self._known[key] = self._model(members[rows[0]])
            model = self._known[key]
            factors = plants.factors(model.family, errors[rows]) if model.family else errors[rows]
            G[rows], pole_factors[rows] = model.measured(factors, at), model.pole_factor[at]
        for k, member in enumerate(members):
            if member.model and member.share < 1 and self._is_stable:
                G[k] = member.share * G[k] + (1 - member.share) * self([plants.nominal], at).G[0]
        return Responses(G * (1 + errors[:, None, None, plants.actuators]), pole_factors)

    def _model(self, member: Member) -> "_Model":
        problem, family = self.plants.problem, None
        if not member.model:
            problem, family = self.plants.at_parameters(member.errors)
        plant = self.plants.models[member.model] if member.model else problem.plant
        return _Model(problem, plant, family, self.grid, self._pole_factor(plant) / self._own_poles)

    def _pole_factor(self, plant: System) -> Array:
        """The product of (x - pole)/(x - a stable pole), over the poles that do not decay."""
        poles = plant.resolvent.poles
        poles = poles[lasting(poles, plant.dt)]
        stable = -np.abs(rates(poles, plant.dt)) - self._speed
        x = plant.points_at(self.grid)[:, None]
        return np.asarray(np.prod((x - poles) / (x - (np.exp(stable * plant.dt) if plant.dt else stable)), 1))


class _Model:
    """One model with fixed named parameters, under any factors of its family."""

    def __init__(
        self, problem: Problem, plant: System, family: Family | None, grid: Array, pole_factor: Array
    ) -> None:
        self.plant, self.family, self.grid, self.pole_factor = plant, family, grid, pole_factor
        self._sensor = problem.sensor.frequency_response(grid) if problem.sensor else None
        self._by_times: dict[bytes, Array] = {}
        terms, rest = family.terms if family else (), int(rest_point(plant.dt))
        self._numerators = _coefficients([term.part.num(X + rest) for term in terms])
        self._denominators = _coefficients([term.part.den(X + rest) for term in terms])

    def measured(self, factors: Array, at: Array | slice) -> Array:
        if self.family and self.family.terms:
            G = self._by_terms(self.family, factors, self.grid[at])
        else:
            G = np.array([self._whole(row)[at] for row in factors])
        return G if self._sensor is None else np.asarray(self._sensor[at] @ G)

    def _by_terms(self, family: Family, factors: Array, grid: Array) -> Array:
        plant, (gains, times, _) = self.plant, family.spread(factors)
        lags = np.c_[factors, np.ones(len(factors))][:, [term.lag for term in family.terms]]
        # The plants of a search differ in few terms, so those that equal the last plant's are copied from it.
        own = (gains != gains[-1]) | (lags != lags[-1]) | (times != times[-1])
        own[-1] = True
        points, terms = plant.points_at(grid), own.nonzero()[1]
        x = (points - rest_point(plant.dt)) * lags[own, None]
        values = (
            gains[own, None] * _horner(self._numerators[terms], x) / _horner(self._denominators[terms], x)
        )
        # And the corners of a set have only two values of each delay.
        distinct, which = np.unique(times[own], return_inverse=True)
        if plant.dt:
            whole, fraction = split_samples(distinct[:, None] / plant.dt)
            values *= (np.exp(-1j * grid * plant.dt * whole) * (1 - fraction + fraction / points))[which]
        else:
            values *= np.exp(-points * distinct[:, None])[which]
        rows = own.cumsum().reshape(own.shape) - 1
        rows = np.where(own, rows, rows[-1])
        G = np.zeros((*plant.shape, len(factors), len(grid)), complex)
        for term, places in zip(family.terms, rows.T, strict=True):
            G[term.entry] += values[places]
        return G.transpose(2, 3, 0, 1)

    def _whole(self, factors: Array) -> Array:
        """The gains only scale the response, so one is kept for each choice of the other factors."""
        gains, others = np.ones(self.plant.shape), np.ones(len(factors))
        for k, item in enumerate(self.family.parameters if self.family else ()):
            if item.kind == "gain":
                gains[item.entry or (ALL, item.input)] = factors[k]
            else:
                others[k] = factors[k]
        if (key := others.tobytes()) not in self._by_times:
            plant = self.family.member(others) if self.family and (others != 1).any() else self.plant
            self._by_times[key] = plant.frequency_response(self.grid)
        return np.asarray(self._by_times[key] * gains)


def _coefficients(polynomials: list[Poly]) -> Array:
    """A row for each, from the highest power down."""
    count = max((poly.degree() for poly in polynomials), default=0) + 1
    return np.array([[to_float(poly[k]) for k in reversed(range(count))] for poly in polynomials])


def _horner(coefficients: Array, x: Array) -> Array:
    value = np.broadcast_to(coefficients[:, :1].astype(complex), x.shape)
    for column in coefficients.T[1:]:
        value = value * x + column[:, None]
    return np.asarray(value)
