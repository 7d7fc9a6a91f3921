"""A model with named parameters, for the values of many runs at once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unbraid.model.checks import is_list
from unbraid.model.lti.family import Family
from unbraid.model.lti.matrices import Array
from unbraid.model.scenario import VARIED
from unbraid.sim.scenarios.setup import Setup
from unbraid.sim.studies import formulas
from unbraid.sim.studies.formulas import Formula, Term, UnreadError
from unbraid.sim.studies.stack import Stack, summed

# A model with any other of its keys is left to the exact reader.
_OTHER_FORMS = {"num", "den", "script", "E"}
_DELAYS = {"delays", "input_delays", "output_delays"}  # In discrete time it checks them to be whole samples.


@dataclass(frozen=True)
class NamedModels:
    setup: Setup
    family: Family
    names: tuple[str, ...]

    @classmethod
    def of(cls, setup: Setup, family: Family, names: tuple[str, ...]) -> "NamedModels | None":
        problem, models = setup.whole_loop.problem, cls(setup, family, names)
        if problem.table or problem.whole or _OTHER_FORMS & problem.written.keys():
            return None
        if problem.plant.dt and _DELAYS & problem.written.keys():
            return None
        try:
            models.stacks(np.array([models.nominal]), np.ones((1, len(family.parameters))))
        except UnreadError:
            return None
        return models

    @property
    def nominal(self) -> list[float]:
        given = self.setup.scenario.parameters
        return [given.get(name, self.setup.loop.problem.parameter_value(name)) for name in self.names]

    def stacks(self, values: Array, factors: Array) -> tuple[Stack, Stack | None, Stack | None]:
        """The plant with the family's factors, the sensor, and Gd if it is used.

        A run whose values the formulas cannot take has numbers that are not finite, or a negative delay.
        """
        problem = self.setup.loop.problem
        table, dt = self.setup.whole_loop.problem.written, problem.plant.dt
        # In a last run of arbitrary values nothing vanishes by chance, so all chunks get the same states.
        values = np.vstack([values, np.random.default_rng(0).uniform(1, 2, len(self.names))])
        reader = _Reader({"z" if dt else "s": formulas.VARIABLE}, len(values), dt)
        given = {**problem.parameters, **self.setup.scenario.parameters}
        varied = dict(zip(self.names, values.T, strict=True))
        scales = self._by_entry(np.vstack([factors, factors[-1]]))
        with np.errstate(all="ignore"):
            for name, text in given.items():
                own = formulas.constant(varied[name]) if name in varied else None
                reader.names[name] = own or formulas.evaluated(text, reader.names)
            plant, sensor, load = self._plant(reader, table, scales), None, None
            if "sensor" in table:
                sensor = reader.realized(reader.entries(table["sensor"]))
                if np.ptp(sensor.times, axis=0).any():  # Its delays decide how many states there are.
                    raise UnreadError
            if self.setup.used and "Gd" in table:
                load = reader.realized(reader.entries(table["Gd"]))
            elif self.setup.used and problem.disturbance:
                load = reader.state_space(table, "Bd", "Dd", problem.disturbance.shape[1])
        runs = slice(-1)
        return plant.part(runs), sensor and sensor.part(runs), load and load.part(runs)

    def _plant(self, reader: "_Reader", table: Mapping[str, Any], scales: dict[str, Array]) -> Stack:
        p, m = self.family.template.shape
        before, after = (reader.numbers(table.get(f"{side}_delays", 0)) for side in ("input", "output"))
        times = before.reshape(reader.runs, 1, -1) + after.reshape(reader.runs, -1, 1) + np.zeros((p, m))
        if "A" not in table:
            times = times + reader.numbers(table.get("delays", 0))
            entries = reader.entries(table["G"]) if "G" in table else reader.first_order(table)
            if (len(entries), len(entries[0])) != (p, m):
                raise UnreadError
            return reader.realized(entries, times, scales)
        if after.any():
            raise UnreadError
        whole, (gains, lags, delays) = reader.state_space(table, "B", "D", m), (scales[k] for k in VARIED)
        whole = replace(whole, times=times[:, 0] * delays[:, 0])
        whole = whole.hastened(np.ones(whole.order) / lags[:, :1, 0])
        if not any(item.entry for item in self.family.parameters):
            return replace(whole, columns=whole.columns * gains[:, 0, :, None])
        copies = [whole.paths(np.array([j])) for j in range(m)]  # Each entry has a gain of its own.
        for copy, gain in zip(copies, gains.transpose(2, 0, 1), strict=True):
            copy.columns[:, 0, whole.order :] *= gain
        return summed([replace(copy, C=copy.C * gains[:, :, [j]]) for j, copy in enumerate(copies)])

    def _by_entry(self, factors: Array) -> dict[str, Array]:
        """The factors of each kind, by run and entry. Delays with no entry are taken to be the inputs'."""
        shape, every = self.family.template.shape, slice(None)
        scales = {kind: np.ones((len(factors), *shape)) for kind in VARIED}
        plant = self.setup.truth.plant
        delayed = iter(np.flatnonzero(plant.D[shape[0] :, : shape[1]].any(axis=0)))
        for item, factor in zip(self.family.parameters, factors.T, strict=True):
            column = next(delayed, None) if item.kind == "delay" and not item.entry else item.input
            i, j = item.entry or (every, every if column is None else column)
            scales[item.kind].transpose(1, 2, 0)[i, j] *= factor
        return scales


@dataclass(frozen=True)
class _Reader:
    """Reads the parts of a plant's table. Its arrays are by run."""

    names: dict[str, Formula]
    runs: int
    dt: float

    def entries(self, given: Any) -> list[list[Formula]]:
        if not is_list(given):
            return formulas.evaluated_rows(given, self.names)
        rows = given if all(map(is_list, given)) else [given]
        return [[formulas.evaluated(item, self.names) for item in row] for row in rows]

    def numbers(self, given: Any) -> Array:
        rows = [
            [formulas.number_of(item) + np.zeros(self.runs) for item in row] for row in self.entries(given)
        ]
        return np.array(rows).transpose(2, 0, 1)

    def first_order(self, table: Mapping[str, Any]) -> list[list[Formula]]:
        both = (self.numbers(table.get(key, 0)).transpose(1, 2, 0) for key in ("gains", "time_constants"))
        return [
            [[Term([gain], [1.0, lag] if lag.any() else [1.0])] for gain, lag in zip(*row, strict=True)]
            for row in zip(*np.broadcast_arrays(*both), strict=True)
        ]

    def state_space(self, table: Mapping[str, Any], driven: str, direct: str, m: int) -> Stack:
        A, B, C, D = (self.numbers(table.get(key, 0)) for key in ("A", driven, "C", direct))
        n, p = A.shape[1], C.shape[1]
        if C.shape[2] != n or B.shape[1:] not in ((n, m), (1, 1)) or D.shape[1:] not in ((p, m), (1, 1)):
            raise UnreadError
        columns = np.concatenate([B + np.zeros((n, m)), D + np.zeros((p, m))], axis=1).mT
        return Stack(A, C, np.arange(m), np.zeros((self.runs, m)), columns, self.dt)

    def realized(
        self, entries: list[list[Formula]], times: Array | None = None, scales: dict[str, Array] | None = None
    ) -> Stack:
        """Each term has states of its own. `times` are further delays, and `scales` factors, by entry."""
        parts, ones = [], np.ones((self.runs, 1))
        for i, j in np.ndindex(len(entries), len(entries[0])):
            gain, lag, delay = (scales[kind][:, i, [j]] if scales else ones for kind in VARIED)
            for term in entries[i][j]:
                if any(map(np.any, term.num)):
                    part = self._term(term, np.eye(len(entries))[i], j)
                    time = (part.times + (0 if times is None else times[:, i, [j]])) * delay
                    part = replace(part, times=time, columns=part.columns * gain[:, :, None])
                    parts.append(part.hastened(np.ones(part.order) / lag))
        if not parts:
            raise UnreadError
        return summed(parts)

    def _term(self, term: Term, output: Array, j: int) -> Stack:
        """In the observer's canonical form. In z, the poles at zero make up a delay, as in a `Family`."""
        num, den, samples = term.num, term.den, 0
        while self.dt and not np.any(den[0]) and len(den) > len(num) + 1:
            den, samples = den[1:], samples + 1
        if len(num) > len(den):
            raise UnreadError
        n, zeros = len(den) - 1, np.zeros(self.runs)
        b, a = (np.array([c / (den[-1] + zeros) for c in (part + [0.0] * n)[n::-1]]).T for part in (num, den))
        A = np.eye(n, k=1) - a[:, 1:, None] * np.eye(1, n)
        C = np.outer(output, np.eye(1, n)) + zeros[:, None, None]
        column = np.hstack([b[:, 1:] - a[:, 1:] * b[:, :1], b[:, :1] * output])
        time = zeros + term.delay + samples * self.dt
        return Stack(A, C, np.array([j]), time[:, None], column[:, None, :], self.dt)
