"""Blocks on a bus, run over time. Plants, controllers, emulators and boards are all blocks."""

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.sim.engine.machine import MachineCode, stepper

# Between segments an interrupt is noticed, and only one segment's signals are in memory.
SEGMENT = 2**14
FINAL_PART = 10  # The final error is the peak over the last of this many equal parts of a run.
_STEP = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)


@dataclass
class BusBlock:
    """int function(void *memory, double *bus). Any result but zero ends the run."""

    function: int
    memory: Array  # A row for each run.
    keep: Any = None  # What has to live as long as the function.
    every_step: bool = True
    errors: list[BaseException] = field(default_factory=list)

    def address(self, steps: int) -> int:
        """Of the function, in the form that takes so many steps the soonest."""
        return self.keep.address(steps) if isinstance(self.keep, MachineCode) else self.function


def python_block(step: Callable[[Array], None], width: int) -> BusBlock:
    """For a function that works on the bus in place. It may raise."""
    errors: list[BaseException] = []

    def call(memory: int, bus: int) -> int:
        try:
            step(np.ctypeslib.as_array((ctypes.c_double * width).from_address(bus)))
        except BaseException as error:  # It cannot pass through machine code.
            errors.append(error)
        return len(errors)

    function = _STEP(call)
    return BusBlock(
        ctypes.cast(function, ctypes.c_void_p).value or 0, np.zeros((1, 1)), function, errors=errors
    )


class Bus:
    """Hands out places. The given signals come first, and of those the references."""

    def __init__(self) -> None:
        self.start: list[float] = []

    def places(self, levels: Array) -> list[int]:
        self.start += levels.tolist()
        return list(range(len(self.start) - len(levels), len(self.start)))


@dataclass(frozen=True, kw_only=True)
class Circuit:
    blocks: list[BusBlock]
    bus: Bus
    y: list[int]
    u: list[int]
    watched: list[int] = field(default_factory=list)  # More signals to record.
    table: Callable[[int, int], Array]  # The given signals, for a count of steps from a first one.
    step: float
    substeps: int = 1
    runs: int = 1
    lead_in: int = 0  # Steps before t = 0, in whole samples. They are neither recorded nor measured.
    least_move: float = 0.0  # The settling band of a resting reference is that of at least so large a move.
    scales: Callable[[], Array] | None = None  # Of the outputs. They take time, and are not always needed.


@dataclass(frozen=True, kw_only=True)
class Trace:
    """Each array has a row for each run. A run that diverged, or met an `error`, ends in NaN."""

    t: Array
    r: Array
    y: Array
    u: Array
    watched: Array
    measures: dict[str, Array]
    initial_error: Array  # |y - r| at the end of the lead-in.
    diverged: Array
    error: BaseException | None


def final_rows(count: int) -> slice:
    """The end of a run of `count` rows, over which it should be at rest."""
    return slice(-(count // FINAL_PART + 1), None)


def run(circuit: Circuit, steps: int, rows: int) -> Trace:
    """From t = 0 over `steps` steps, with at most about `rows` of them recorded."""
    from unbraid.sim.engine import kernel  # Loading numba takes half a second.

    runs, p, start = circuit.runs, len(circuit.y), np.array(circuit.bus.start)
    stride = max(math.ceil(steps / rows), 1)
    m, plain = len(circuit.u), circuit.u + circuit.watched  # The kernel treats the watched as inputs.
    records = np.empty((2 * p + len(plain), runs, steps // stride + 1))
    outputs = np.zeros((runs, p), kernel.OUTPUT_TALLY)
    inputs = np.zeros((runs, len(plain)), kernel.INPUT_TALLY)
    blocks = np.empty((runs, len(circuit.blocks), 2), np.uintp)
    work = runs * (circuit.lead_in + steps)
    for k, block in enumerate(circuit.blocks):
        blocks[:, k, 0] = block.address(work if block.every_step else work // circuit.substeps)
        blocks[:, k, 1] = block.memory.ctypes.data + np.arange(runs) * block.memory.strides[0]
    shape = (*circuit.y, *plain), tuple(block.every_step for block in circuit.blocks), kernel.STRETCH
    buses, stops, widest = np.tile(start, (runs, 1)), np.full(runs, -1), circuit.least_move
    length = max(SEGMENT // circuit.substeps, 1) * circuit.substeps
    for first in range(0, circuit.lead_in, length):
        table = circuit.table(first - circuit.lead_in, min(length, circuit.lead_in - first))
        # The one row that this stride records is written again at t = 0.
        unmeasured = first, circuit.substeps, circuit.lead_in, records, outputs.copy(), inputs.copy()
        code = stepper(len(table), *shape)
        kernel.run_blocks(code.address(runs * table.shape[1]), blocks, buses, table, *unmeasured, stops, 0.0)
        start[:p], stops = table[:p, -1], np.minimum(stops, 0)
    initial_error = np.abs(buses[:, circuit.y] - start[:p])
    outputs["origin"] = outputs["reference"] = start[:p]
    outputs["last_outside"] = -1
    outputs["last_move"] = -2  # Not the step before the first, so a move at t = 0 counts as a new one.
    inputs["previous"] = buses[:, plain]
    for first in range(0, steps + 1, length):
        table = circuit.table(first, min(length, steps + 1 - first))
        widest = max(
            widest, np.abs([table[:p].min(axis=1) - start[:p], table[:p].max(axis=1) - start[:p]]).max()
        )
        arguments = first, circuit.substeps, stride, records, outputs, inputs, stops, float(widest)
        code = stepper(len(table), *shape)
        kernel.run_blocks(code.address(runs * table.shape[1]), blocks, buses, table, *arguments)
        if stops.min() >= 0:
            break
    for k in np.flatnonzero(stops >= 0).tolist():
        records[:, k, math.ceil(stops[k] / stride) :] = np.nan
        outputs[k], buses[k] = 0, 0
    r, y, u, watched = np.split(records.transpose(1, 2, 0), [p, 2 * p, 2 * p + m], axis=2)
    tail = final_rows(r.shape[1])
    # The trapezoidal rule counts the first and the last error by half.
    ends = np.abs(y[:, 0] - r[:, 0]) + np.abs(buses[:, circuit.y] - buses[:, :p])
    reach = outputs["reach"]
    others = (reach[:, None, :] * (1 - np.eye(p))).max(axis=2)
    resting = (reach == 0) & (outputs["last_outside"] >= 0)
    if circuit.scales and p > 1 and resting.any():
        # An output that hardly moves beside another has not left the band. Its own peak may be round-off.
        moves = np.maximum(outputs["peak"], reach) / circuit.scales().clip(min=1e-200)
        still = moves < kernel.SETTLING_BAND * moves.max(axis=1, keepdims=True)
        outputs["last_outside"][resting & still] = -1
    settled = np.maximum(outputs["last_outside"] + 1 - outputs["moved_at"], 0) * circuit.step
    measures = {
        "iae": (outputs["area"] - ends / 2) * circuit.step,
        "peak_error": outputs["peak"],
        "overshoot": outputs["beyond"] / np.where(reach > 0, reach, np.inf),
        "settling_time": np.where(outputs["last_outside"] < steps, settled, np.inf),
        "cross_coupling": outputs["quiet_peak"] / np.where(others > 0, others, np.inf),
        "final_error": np.abs(y[:, tail] - r[:, tail]).max(axis=1),
        "peak_input": inputs["peak"][:, :m],
        "input_travel": inputs["travel"][:, :m],
    }
    t = np.arange(r.shape[1], dtype=float)
    t *= stride * circuit.step
    return Trace(
        t=t,
        r=r,
        y=y,
        u=u,
        watched=watched,
        measures={name: np.where(stops[:, None] < 0, found, np.inf) for name, found in measures.items()},
        initial_error=initial_error,
        diverged=stops >= 0,
        error=next((error for block in circuit.blocks for error in block.errors), None),
    )
