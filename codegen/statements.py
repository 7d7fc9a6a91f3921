"""The rows of a recurrence as expressions in C or Python."""

from dataclasses import dataclass

import numpy as np

from unbraid.model.recurrence import Recurrence

TERMS_PER_LINE = 3


@dataclass(frozen=True)
class Language:
    state: str  # How the state is reached.
    single: str  # The suffix of a float32 literal.
    wrap: str  # What stands around an expression of several lines.


C = Language(state="s->", single="f", wrap="{}")
PYTHON = Language(state="self.", single="", wrap="({})")


@dataclass(frozen=True)
class Tap:
    name: str
    line: int
    lag: int
    ahead: int  # How far the sample lies after the head of the ring.


@dataclass(frozen=True)
class Statements:
    taps: list[Tap]
    delayed: list[tuple[str, str]]
    outputs: list[str]
    sent: list[str]
    increments: list[str]


def statements(controller: Recurrence, references: int, language: Language) -> Statements:
    lines = controller.line_lengths.tolist()
    taps = [
        Tap(f"line{line}_ago{lag}", line, lag, lines[line] - lag)
        for line, lag in zip(controller.tap_lines.tolist(), controller.tap_lags.tolist(), strict=True)
    ]
    names = [f"{language.state}x[{k}]" for k in range(controller.states)]
    names += [f"r[{k}]" for k in range(references)] + [
        f"y[{k}]" for k in range(controller.inputs - references)
    ]
    names += [tap.name for tap in taps]
    suffix = language.single if controller.weights.dtype == np.float32 else ""

    def expression(row: int) -> str:
        span = slice(controller.row_starts[row], controller.row_starts[row + 1])
        terms = []
        for weight, source in zip(controller.weights[span], controller.sources[span], strict=True):
            size = abs(weight) if suffix else float(abs(weight))
            product = names[source] if size == 1 else f"({size!s}{suffix} * {names[source]})"
            terms.append(f"{'-' if weight < 0 else '+'} {product}")
        groups = [" ".join(terms[k : k + TERMS_PER_LINE]) for k in range(0, len(terms), TERMS_PER_LINE)]
        text = "\n    ".join(groups) or f"+ 0.0{suffix}"
        text = text[2:] if text[0] == "+" else "-" + text[2:]
        return language.wrap.format(text) if len(groups) > 1 else text

    delayed = []
    for row in range(controller.delayed):
        text = expression(row)
        if text not in names:  # A whole number of samples is just its tap.
            delayed.append((f"delayed{row}", text))
        names.append(text if text in names else f"delayed{row}")
    rest = [expression(row) for row in range(controller.delayed, len(controller.row_starts) - 1)]
    first, second = controller.outputs, controller.outputs + len(lines)
    outputs = rest[:first]
    sent = [
        f"{language.state}u[{outputs.index(text)}]" if text in outputs else text
        for text in rest[first:second]
    ]
    return Statements(taps, delayed, outputs, sent, rest[second:])
