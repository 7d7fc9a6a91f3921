"""What the scheduled parameters do in a scenario."""

from dataclasses import dataclass

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.model.nonlinear import NonlinearPlant
from unbraid.model.problem import Problem
from unbraid.model.scenario import Scenario
from unbraid.model.schedule.grid import Point
from unbraid.model.signals import Signal, events, values_of

# A signal is looked at so many times to see how far it goes, and at t = 0 over so short a step.
LOOKS, INSTANT = 2000, 1e-12


@dataclass(frozen=True)
class Course:
    """By the number of a parameter: its signal, or the number of the output that it follows. Others stay."""

    start: Point
    signals: dict[int, Signal]
    outputs: dict[int, int]

    @classmethod
    def of(cls, problem: Problem, scenario: Scenario, nonlinear: NonlinearPlant | None) -> "Course":
        start, signals, outputs = list(problem.point), {}, {}
        for k, name in enumerate(problem.schedule):
            given = scenario.schedule.get(name, name if name in problem.plant.outputs else None)
            if name in scenario.parameters:
                start[k] = float(scenario.parameters[name])
            elif isinstance(given, str):
                outputs[k] = problem.plant.outputs.index(given)
                start[k] = float(nonlinear.y0[outputs[k]]) if nonlinear else start[k]
            elif given is not None:
                start[k] = float(values_of(given, 0, 1, INSTANT, "after")[0])
                if any("step" not in term or term["at"] for term in given):
                    signals[k] = given
        return cls(tuple(start), signals, outputs)

    @property
    def moves(self) -> bool:
        return bool(self.signals or self.outputs)

    def ranges(self, problem: Problem, duration: float | None) -> dict[str, tuple[float, float]]:
        """Of the parameters that move. A model with named parameters follows them beyond the schedule."""
        found = {}
        for k, (name, ends) in enumerate(problem.schedule.items()):
            reached = [*ends, self.start[k]]
            if k in self.signals and not problem.table:
                step = (duration or max(events(self.signals[k])) or 1) / LOOKS
                reached += values_of(self.signals[k], 0, LOOKS + 1, step, "after").tolist()
            if k in self.signals or k in self.outputs:
                found[name] = min(reached), max(reached)
        return found

    def rows(self, first: int, count: int, step: float, side: str) -> Array:
        """The signals at these steps, as `add_values` takes them. Before t = 0 they are at their start."""
        rows = np.empty((len(self.signals), count))
        for row, (k, terms) in zip(rows, self.signals.items(), strict=True):
            row[:] = values_of(terms, first, count, step, side)
            row[: max(-first, 0)] = self.start[k]
        return rows
