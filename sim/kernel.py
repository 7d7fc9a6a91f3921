"""The compiled time loop: a sampled plant and a controller, both as recurrences."""

from typing import Any

import numpy as np
from numba import njit

from unbraid.model.matrices import Array
from unbraid.model.recurrence import Recurrence

# No fast-math: the controller must round exactly as the generated C does.
compiled: Any = njit(cache=True, nogil=True)
inlined: Any = njit(inline="always")


@inlined  # type: ignore[untyped-decorator]
def _at_rest(block: Recurrence) -> tuple[Array, Array, Array, Array, Array]:
    dtype = block.weights.dtype
    count = block.states + block.inputs + len(block.tap_lags) + len(block.row_starts)
    ends = np.cumsum(block.line_lengths)
    lines = np.zeros(block.line_lengths.sum(), dtype)
    return np.zeros(count, dtype), np.zeros(block.states, dtype), lines, ends - block.line_lengths, ends


@inlined  # type: ignore[untyped-decorator]
def _evaluate(block: Recurrence, values: Array, first: int, last: int) -> None:
    offset = block.states + block.inputs + len(block.tap_lags)
    for row in range(first, last):
        total = values[-1]  # Always zero, and of the right type.
        for k in range(block.row_starts[row], block.row_starts[row + 1]):
            total += block.weights[k] * values[block.sources[k]]
        values[offset + row] = total


@inlined  # type: ignore[untyped-decorator]
def _respond(block: Recurrence, values: Array, lines: Array, heads: Array, ends: Array) -> int:
    """Compute the outputs, and return where they stand among the values."""
    offset = block.states + block.inputs
    for tap in range(len(block.tap_lags)):
        line = block.tap_lines[tap]
        at = heads[line] - block.tap_lags[tap]
        if at < ends[line] - block.line_lengths[line]:
            at += block.line_lengths[line]
        values[offset + tap] = lines[at]
    _evaluate(block, values, 0, block.delayed + block.outputs)
    return offset + len(block.tap_lags) + block.delayed


@inlined  # type: ignore[untyped-decorator]
def _advance(block: Recurrence, values: Array, lost: Array, lines: Array, heads: Array, ends: Array) -> None:
    _evaluate(block, values, block.delayed + block.outputs, len(block.row_starts) - 1)
    sent = block.states + block.inputs + len(block.tap_lags) + block.delayed + block.outputs
    for line in range(len(heads)):
        lines[heads[line]] = values[sent + line]
        heads[line] += 1
        if heads[line] == ends[line]:
            heads[line] -= block.line_lengths[line]
    for i in range(block.states):
        step = values[sent + len(heads) + i]
        if block.compensated:
            step += lost[i]
            lost[i] = step - ((values[i] + step) - values[i])
        values[i] += step


@compiled  # type: ignore[untyped-decorator]
def run_step(
    plant: Recurrence, controller: Recurrence, reference: Array, load: Array, steps: int, stride: int
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """From rest, hold the references and loads for `steps` samples.

    The plant maps [u; load] to [y; z] with no direct term, and the controller [reference; z] to u.
    Returns y and u at every `stride`-th sample, then over all samples: the least, the greatest and the
    summed absolute y - reference, and the greatest |u|.
    """
    p, m = len(reference), controller.outputs
    kept = (steps - 1) // stride + 1
    Y, U = np.zeros((kept, p)), np.zeros((kept, m))
    low, high, area, effort = np.full(p, np.inf), np.full(p, -np.inf), np.zeros(p), np.zeros(m)
    values, lost, lines, heads, ends = _at_rest(plant)
    own_values, own_lost, own_lines, own_heads, own_ends = _at_rest(controller)
    for i in range(p):
        own_values[controller.states + i] = reference[i]
    for i in range(len(load)):
        values[plant.states + m + i] = load[i]
    for k in range(steps):
        y = _respond(plant, values, lines, heads, ends)
        for i in range(plant.outputs - p):
            own_values[controller.states + p + i] = values[y + p + i]
        u = _respond(controller, own_values, own_lines, own_heads, own_ends)
        for i in range(m):
            values[plant.states + i] = own_values[u + i]
            effort[i] = max(effort[i], abs(own_values[u + i]))
        for i in range(p):
            error = values[y + i] - reference[i]
            low[i], high[i] = min(low[i], error), max(high[i], error)
            area[i] += abs(error)
        if k % stride == 0:
            for i in range(p):
                Y[k // stride, i] = values[y + i]
            for i in range(m):
                U[k // stride, i] = own_values[u + i]
        _advance(controller, own_values, own_lost, own_lines, own_heads, own_ends)
        _advance(plant, values, lost, lines, heads, ends)
    return Y, U, low, high, area, effort
