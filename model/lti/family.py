"""A plant with a factor on each of its gains, time constants and delays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbraid.model.checks import suggestion
from unbraid.model.errors import InputError
from unbraid.model.exact.entry import VARIABLE, Entry
from unbraid.model.exact.rational import Rational, X, exact_to, to_float
from unbraid.model.exact.state_space import realize
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.matrices import Array, rest_point
from unbraid.model.lti.stability import lasting, unstable_poles
from unbraid.model.lti.system import System, append
from unbraid.model.scenario import factor_name

FIXED = -1  # The position of a factor that is always one.
# A discrete mode is slowed or hastened by scaling z - 1. That suits modes which stay stable this much faster,
FASTEST_RATE = 1.5
# and no more than a few poles near z = 0, each of which would change the gain at the Nyquist frequency.
MAX_INSTANT_POLES, INSTANT = 3, 0.1
DIGITS = 12  # Of a factor that enters the exact entries.


class Parameter(NamedTuple):
    name: str
    kind: str
    entry: tuple[int, int] | None = None
    input: int | None = None  # For the gain of a whole column.


class Term(NamedTuple):
    """A rational part of an entry, behind one delay port, with the position of its time constants' factor."""

    entry: tuple[int, int]
    part: Entry  # Rational. Unlike a bare ratio of polynomials, it can be sent to a study's workers.
    lag: int


@dataclass(frozen=True)
class Family:
    """Every gain and delay sits on a delay port of `template`, whose true delays are `times`.

    For each port, and for each state, the arrays give the position of its factor. If the plant is a sum of
    `terms` that vary apart, there is one port for each. If they `share_poles` that do not decay, the template
    has too many copies of those, and only `member` gives the right system.
    """

    template: System
    times: Array
    parameters: list[Parameter]
    gains: Array
    delays: Array
    lags: Array
    terms: tuple[Term, ...] = ()
    share_poles: bool = False

    @classmethod
    def of(cls, plant: System, *, entry_gains: bool = False, discrete_times: bool = False) -> "Family":
        """Typed entries vary apart, unless that would split a pole that does not decay.

        Otherwise each input has one gain. With `entry_gains` each entry has its own wherever that adds no
        such pole: in a stable plant, or if only one row or column has the pole, as a level has. A discrete
        plant has factors on its time constants and delays only with `discrete_times`.
        """
        timed = discrete_times or not plant.dt
        if plant.exact is not None:
            apart = _by_entry(plant, plant.exact, timed)
            if unstable_poles(apart.template) == unstable_poles(plant):
                return apart
            if entry_gains:
                shared = _by_entry(plant, plant.exact, timed, share_poles=True)
                factors = np.random.default_rng(0).uniform(0.9, 1.1, len(shared.parameters)).round(3)
                if unstable_poles(shared.member(factors)) == unstable_poles(plant):
                    return shared
        return _as_a_whole(plant, timed, entry_gains and not unstable_poles(plant))

    def chosen(self, name: str) -> Array:
        """Mask of the parameters of that name or kind. Case and spaces count only to tell names apart."""
        kind, place = factor_name(name)
        if not place and (mask := np.array([item.kind == kind for item in self.parameters])).any():
            return mask
        for spelt in (str, _without_spaces, lambda text: _without_spaces(text).casefold()):
            names = {item.name for item in self.parameters if spelt(item.name) == spelt(kind + place)}
            if len(names) == 1:
                return np.array([item.name in names for item in self.parameters])
        raise InputError(f"The plant has no {name!r}. {suggestion(name, (p.name for p in self.parameters))}")

    def factors(self, given: Mapping[str, float]) -> Array:
        factors = np.ones(len(self.parameters))
        for name, factor in given.items():
            factors[self.chosen(name)] *= factor
        return factors

    def spread(self, factors: Array) -> tuple[Array, Array, Array]:
        """For each row of factors: the gain and the time of each port, and the rate of each state."""
        padded = np.concatenate([factors, np.ones((*factors.shape[:-1], 1))], axis=-1)
        times = self.times * padded[..., self.delays]
        times = np.where(times > 0, np.maximum(times, self.template.dt), 0.0)  # No delay is under a sample.
        return padded[..., self.gains], times, 1 / padded[..., self.lags]

    def member(self, factors: Array) -> System:
        if self.share_poles:
            return realize(self._entries(factors)).named(self.template.inputs, self.template.outputs)
        (A, B, C, D), (gains, times, rates) = self.template.matrices, self.spread(factors)
        dt, inputs, outputs = self.template.dt, self.template.inputs, self.template.outputs
        A = A * rates[:, None] + np.diag(rest_point(dt) * (1 - rates))
        ports = System(A, B * rates[:, None], C, D, delays=self.template.delays, dt=dt)
        return ports.with_delays_as(System.delay(times, dt=dt) * np.diag(gains)).named(inputs, outputs)

    def _entries(self, factors: Array) -> TransferMatrix:
        (gains, times, _), dt = self.spread(factors), self.template.dt
        rows = [[Entry() for _ in self.template.inputs] for _ in self.template.outputs]
        rest = int(rest_point(dt))
        for term, gain, time in zip(self.terms, gains, times, strict=True):
            scaled = (X - rest) * exact_to(DIGITS, np.append(factors, 1.0)[term.lag]) + rest
            part = Entry.of(term.part.num(scaled), term.part.den(scaled)) * exact_to(DIGITS, gain)
            if dt:
                whole, fraction = split_samples(time / dt)
                late = exact_to(DIGITS, float(fraction))
                part *= (1 - late + Entry.of(late) / VARIABLE) / VARIABLE ** int(whole)
            else:
                part *= Entry.delayed_by(exact_to(DIGITS, time))
            rows[term.entry[0]][term.entry[1]] += part
        return TransferMatrix(rows, dt)


def _without_spaces(text: str) -> str:
    return "".join(text.split())


def _has_time_constants(system: System) -> bool:
    """Whether a factor on the time constants means anything for these modes."""
    if not system.dt or not system.order:
        return bool(system.order)
    poles = np.linalg.eigvals(system.A)
    faster = 1 + FASTEST_RATE * (poles - 1)
    stays = lasting(faster, system.dt).sum() == lasting(poles, system.dt).sum()
    return bool(stays and (np.abs(poles) < INSTANT).sum() <= MAX_INSTANT_POLES)


def _runs_away(system: System) -> bool:
    poles = np.linalg.eigvals(system.A)
    return bool((poles[lasting(poles, system.dt)] != rest_point(system.dt)).any())


def _as_a_whole(plant: System, timed: bool, entry_gains: bool) -> Family:
    """With `entry_gains`, each input drives a copy of the plant, whose outputs have gains of their own."""
    (p, m), count, dt = plant.shape, len(plant.delays), plant.dt
    if entry_gains:
        parameters = [
            Parameter(f"gain[{plant.outputs[i]}, {plant.inputs[j]}]", "gain", (i, j))
            for j, i in np.ndindex(m, p)
        ]
        copies = append(*(plant.mapped(np.eye(p), np.eye(m)[:, [j]]) for j in range(m)))
        template = (System.delay([dt or 1] * (m * p), dt=dt) * copies).mapped(
            np.tile(np.eye(p), m), np.eye(m)
        )
        own = np.r_[np.full(m * p, FIXED), np.tile(np.arange(count), m)]
    else:
        parameters = [Parameter(f"gain[{name}]", "gain", input=j) for j, name in enumerate(plant.inputs)]
        template = plant * System.delay([dt or 1] * m, dt=dt)
        own = np.r_[np.arange(count), np.full(m, FIXED)]
    # `own` says which of the plant's delays a port is. The other ports hold the gains.
    gains = np.full(len(own), FIXED)
    gains[own == FIXED] = np.arange(len(parameters))
    delays = np.where((own != FIXED) & timed, len(parameters) + own, FIXED)
    if timed:
        parameters += [Parameter(f"delay[{k + 1}]", "delay") for k in range(count)]
    lag = FIXED
    if timed and _has_time_constants(plant):
        lag = len(parameters)
        parameters.append(Parameter("time_constant[all]", "time_constant"))
    template, times = template.named(plant.inputs, plant.outputs), np.r_[plant.delays, 0.0][own]
    return Family(template, times, parameters, gains, delays, np.full(template.order, lag))


def _delayed_parts(entries: TransferMatrix, i: int, j: int, timed: bool) -> list[tuple[float, Rational]]:
    """The delay and the rational part of each term. In discrete time, poles at z = 0 make up the delay."""
    entry = entries[i, j]
    if not (entry and entries.dt and timed):
        return [(to_float(time), part) for time, part in entry]
    part, samples = entry.rational, 0
    while not part.den[0] and part.relative_degree > 1:
        part, samples = Rational(part.num, part.den // X), samples + 1
    return [(samples * entries.dt, part)]


def _by_entry(plant: System, entries: TransferMatrix, timed: bool, *, share_poles: bool = False) -> Family:
    parameters: list[Parameter] = []
    systems, terms, times, gains, delays, lags = [], [], [], [], [], []

    def added(kind: str, i: int, j: int, present: bool) -> int:
        if not present:
            return FIXED
        parameters.append(Parameter(f"{kind}[{plant.outputs[i]}, {plant.inputs[j]}]", kind, (i, j)))
        return len(parameters) - 1

    for i, j in np.ndindex(entries.shape):
        parts = _delayed_parts(entries, i, j, timed)
        realized = [realize(TransferMatrix([[part]], plant.dt)).pade(1) for _, part in parts]
        gain = added("gain", i, j, bool(parts))
        # A factor on the time constants would part any shared pole but an integrator.
        pinned = share_poles and any(map(_runs_away, realized))
        lag = added("time_constant", i, j, timed and not pinned and any(map(_has_time_constants, realized)))
        delay = added("delay", i, j, any(time for time, _ in parts))
        for (time, part), system in zip(parts, realized, strict=True):
            systems.append(system)
            terms.append(Term((i, j), Entry.of(part), lag))
            times.append(time)
            gains.append(gain)
            delays.append(delay)
            lags += [lag] * system.order
    if not terms:
        raise InputError("The plant is zero, so there is nothing to vary. Check G.")
    rows, columns = np.array([term.entry for term in terms]).T
    ports = System.delay([plant.dt or 1] * len(terms), dt=plant.dt)
    template = (append(*systems) * ports).mapped(
        np.eye(plant.shape[0])[:, rows], np.eye(plant.shape[1])[columns]
    )
    return Family(
        template.named(plant.inputs, plant.outputs),
        np.array(times),
        parameters,
        np.array(gains, int),
        np.array(delays, int),
        np.array(lags, int),
        tuple(terms),
        share_poles,
    )
