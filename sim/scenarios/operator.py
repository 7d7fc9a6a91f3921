"""What a scenario's operator does, and what breaks, as signals."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from unbraid.model.errors import InputError
from unbraid.model.lti.matrices import Array
from unbraid.model.program import Builder, Program
from unbraid.model.scenario import Periods
from unbraid.model.signals import Signal, signal, values_of

# The flag that each of a scenario's events sets.
FLAGS = {"manual": "manual", "sensor_faults": "fault", "stuck": "stuck"}


@dataclass(frozen=True)
class Operator:
    """`events` has the periods of each signal, for each kind that happens at all."""

    events: dict[str, list[Periods]]
    u0: Array

    @classmethod
    def of(cls, events: dict[str, list[Periods]], u0: Array, program: Program | None) -> "Operator":
        """`program` is the controller's, if that is sampled."""
        given = {key: periods for key, periods in events.items() if any(periods)}
        for key in given.keys() - {"stuck"}:
            if not program or FLAGS[key] not in program.settings:
                raise InputError(
                    f"{key} needs the sampled code of a design with manual = true under [target]."
                )
        return cls(given, u0)

    @property
    def vectors(self) -> dict[str, int]:
        """The length of each vector of `rows`. "valued" says whether the operator gives a value."""
        found = {FLAGS[key]: len(periods) for key, periods in self.events.items()}
        return found | (dict.fromkeys(("valued", "value"), len(self.u0)) if "manual" in found else {})

    @property
    def signals(self) -> list[Signal]:
        """All that happens, for sizing a run."""
        periods = [period for by_signal in self.events.values() for own in by_signal for period in own]
        return [_flag((period,)) + period.get("value", ()) for period in periods]

    def rows(self, first: int, count: int, step: float) -> Array:
        """At these steps, as `add_values` takes them."""
        values = partial(values_of, first=first, count=count, step=step)
        rows = [values(_flag(own)) for by_signal in self.events.values() for own in by_signal]
        valued = [
            tuple(period for period in own if "value" in period) for own in self.events.get("manual", ())
        ]
        rows += [values(_flag(own)) for own in valued]
        for level, own in zip(self.u0, valued, strict=False):
            rows.append(
                level + sum((values(_flag((one,))) * values(one["value"]) for one in own), np.zeros(count))
            )
        return np.reshape(rows, (-1, count))


def hands(count: int) -> Program:
    """From [valued; value; the last u] to the manual values. With none given, an input stays where it is."""
    builder = Builder()
    parts = zip(*(builder.inputs(name, count) for name in ("valued", "value", "u")), strict=True)
    return builder.program([builder.select("value", *part) for part in parts])


def _flag(periods: Periods) -> Signal:
    edges = [
        (sign, period.get(key, math.inf)) for period in periods for sign, key in ((1, "at"), (-1, "until"))
    ]
    return signal([{"step": sign, "at": time} for sign, time in edges if time < math.inf])
