"""The inputs of a program: what was sent and got in the last sample, and the bounds in this one."""

from collections.abc import Sequence

import numpy as np

from unbraid.model.problem import Problem
from unbraid.model.program import Builder, Kind, Role

HEADING = "Limits of the inputs"


class Limits:
    """With `tracking`, the caller may say what the actuators got, and the rate limits count from there."""

    def __init__(self, builder: Builder, problem: Problem, dt: float, *, tracking: bool) -> None:
        self.builder, u0 = builder, problem.operating_point[2]
        self.sent = [
            builder.give_role(builder.number(Kind.STATE, "u", level), Role.PREVIOUS, k)
            for k, level in enumerate(u0)
        ]
        self.got = self.sent
        if tracking:
            (told,), actual = builder.settings("tracked", [0]), builder.settings("actual", u0)
            with builder.block("Tracking: what the actuators got in the last sample"):
                pairs = enumerate(zip(actual, self.sent, strict=True), 1)
                self.got = [builder.select(f"got{k}", told, *pair) for k, pair in pairs]
        with builder.block(HEADING):
            self.bounds = [
                builder.bounds(k, self.got[k], low, high, rate * dt)
                if np.isfinite([low, high, rate]).any()
                else None
                for k, (low, high, rate) in enumerate(problem.input_limits.T)
            ]

    def within(self, name: str, k: int, value: int, role: Role) -> int:
        """A value for input k, kept to its bounds."""
        if not (ends := self.bounds[k]):
            return value
        return self.builder.give_role(self.builder.clamp(f"{name}{k + 1}", value, *ends), role, k)

    def applied(self, asked: Sequence[int]) -> list[int]:
        with self.builder.block(HEADING):
            applied = [self.within("applied", k, value, Role.APPLIED) for k, value in enumerate(asked)]
        self.builder.updates |= dict(zip(self.sent, applied, strict=True))
        return applied
