"""A value in the words of the report, for the comment on it."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.codegen.outline.blocks import Block, Parts
from unbraid.codegen.outline.flow import CANCELLED
from unbraid.model.lti.matrices import Array


class Multiple(NamedTuple):
    """Of a signal that the report names. A factor of zero is one that is not known, or not constant."""

    signal: str
    meaning: str
    factor: float
    conditioned: bool = False  # Whether the anti-windup adds to it.

    @property
    def whole(self) -> bool:
        return math.isclose(self.factor, 1, rel_tol=CANCELLED)

    @property
    def name(self) -> str:
        return self.signal if self.whole else f"{self.signal}_scaled"

    def __str__(self) -> str:
        amount = "" if self.whole else f"{self.factor:.4g} times " if self.factor else "a multiple of "
        return amount + self.meaning + " with anti-windup" * self.conditioned


class Words:
    def __init__(self, parts: Parts) -> None:
        self.parts, self.flow = parts, parts.flow
        self.taps: dict[int, str] = {}  # What the tap at each position is called.

    def multiple(self, position: int) -> Multiple | None:
        flow, form = self.flow, self.flow.forms[position]
        (used,), conditioned = np.nonzero(form * ~flow.excess), bool(form[flow.excess].any())
        if len(used) == 1 and not flow.memory[used[0]]:
            label = flow.label(used[0])
            return Multiple(label, label, 0.0 if position in flow.scheduled else form[used[0]], conditioned)
        if match := self.parts.matching(form):
            signal, factor = match
            return Multiple(signal.name, signal.meaning, factor if signal.to_scale else 0.0, conditioned)
        return None

    def sources(self, form: Array, block: Block | None = None) -> str:
        """What the form is made of. The states of `block` go without saying."""
        flow, parts = self.flow, self.parts
        signals, rest = parts.taken_apart(form, merged=block is None)
        words = [signal.meaning for signal in signals]
        for column in np.flatnonzero(rest * ~flow.excess).tolist():
            if not flow.memory[column]:
                words.append(flow.label(column))
            elif flow.taps[column]:
                words.append(
                    self.taps.get(flow.columns[column], f"a delay line of {parts.blocks[column].short}")
                )
            elif parts.blocks[column] != block:
                words.append(f"states of {parts.blocks[column].short}")
        return _listed(words + ["anti-windup"] * bool(form[flow.excess].any()) or ["states of this block"])

    def state(self, position: int) -> str:
        flow, column = self.flow, self.flow.columns.index(position)
        block = self.parts.blocks[column]
        own = [one.meaning for one in self.parts.signals if one.block == block and one.form[column]]
        fed = [error.meaning for error in self.parts.errors if error.form[column]]
        fed = fed or [f"u{i}" for i, output in enumerate(flow.outputs, 1) if output[column]]
        purpose = f" of {_listed(own)}" if own else f" that feeds {_listed(fed)}" if fed else ""
        return f"A state{purpose}, driven by {self.sources(flow.written[column], block)}"


def _listed(words: list[str]) -> str:
    *first, last = dict.fromkeys(words)
    return f"{', '.join(first)} and {last}" if first else last
