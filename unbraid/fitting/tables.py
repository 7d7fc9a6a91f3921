"""A fit's figures as rows of text, for its summary and its report. The first row holds the titles."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np

from unbraid.ident.logs.grid import counted
from unbraid.ident.logs.reading import Logs
from unbraid.ident.result import Estimate, Interval
from unbraid.model.problem import Problem

Table = list[list[str]]

WIDTH = 110  # Of a summary's lines.
_SPREADS = {"gain": "gains", "time_constant": "time constants", "delay": "delays"}
_SPREADS |= {"actuator_gain": "actuator gains"}


def headline(estimate: Estimate, logs: Logs) -> str:
    rows, order = sum(record.rows for record in logs.records), estimate.plant.order
    model = "transfer matrix" if estimate.form == "delay" else f"model with {counted(order, 'state')}"
    return f"a {model}, fitted to {counted(rows, 'row')} of {', '.join(logs.names)}"


def entries(estimate: Estimate) -> Table:
    """A column for each parameter that any entry has."""
    flat = [entry for row in estimate.entries for entry in row]
    keys = list(dict.fromkeys(key for entry in flat for key in entry.parameters))
    return [
        ["output", "input", "structure", *(key.replace("_", " ") for key in keys)],
        *(
            [entry.output, entry.input, entry.kind]
            + [interval(entry.parameters[key]) if key in entry.parameters else "" for key in keys]
            for entry in flat
        ),
    ]


def outputs(estimate: Estimate, problem: Problem) -> Table:
    noise = np.zeros(len(estimate.y0)) + (problem.uncertainty.noise or 0)
    columns = zip(problem.plant.outputs, estimate.fit, estimate.held_out_fit, noise, estimate.y0, strict=True)
    return [
        ["output", "fit", "fit of held-out rows", "noise", "at rest"],
        *(
            [name, _fit(fit), _fit(held), f"{size:.2g}", f"{rest:.5g}"]
            for name, fit, held, size, rest in columns
        ),
    ]


def rest(problem: Problem) -> str:
    levels = zip(problem.plant.inputs, problem.operating_point[2], strict=True)
    return ", ".join(f"{name} = {level:.5g}" for name, level in levels)


def uncertainty(problem: Problem) -> str:
    """What the design will be held to."""
    stated, parts = problem.uncertainty, []
    for key, words in _SPREADS.items():
        if (spread := getattr(stated, key)) is not None and np.max(spread):
            least, most = (f"±{round(100 * share, 1):g}%" for share in (np.min(spread), np.max(spread)))
            parts.append(f"{words} {most}" if least == most else f"{words} up to {most}")
    if stated.models:
        parts.append(f"{counted(len(stated.models), 'other model')} that the data allow")
    return ", ".join(parts) or "none"


def remarks(notes: Sequence[str], warnings: Sequence[str], *, first: Sequence[str] = ()) -> list[str]:
    """The lines that end a summary."""
    texts = [*first, *(f"Note: {text}" for text in notes), *(f"Warning: {text}" for text in warnings)]
    return [line for text in texts for line in textwrap.wrap(text, WIDTH, subsequent_indent="  ")]


def interval(estimate: Interval) -> str:
    """With three digits, or as many more as tell the ends apart."""
    value, low, high = estimate
    if low == high:
        return f"{value:.4g}"
    digits = next((count for count in range(3, 7) if f"{low:.{count}g}" != f"{high:.{count}g}"), 6)
    shown = [f"{float(f'{number:.{digits}g}') + 0:g}" for number in estimate]
    return "{} ({} to {})".format(*shown)


def _fit(percent: float) -> str:
    return f"{percent:.1f}%" if math.isfinite(percent) else "unknown"
