"""Blocks on a bus, run over time. Plants, controllers, emulators and boards are all blocks."""

import ctypes
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.sim.engine import kernel, tallies
from unbraid.sim.engine.stepper import Wiring, stepper

# Between segments an interrupt is noticed, and only one segment's signals are in memory.
SEGMENT = 2**17
FINAL_PART = 10  # The final error is the peak over the last of this many equal parts of a run.
_STEP = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 3)


@dataclass(frozen=True, kw_only=True)
class BusBlock:
    """int function(void *memory, double *bus, void *lines). Any result but zero ends the run.

    It is given as LLVM's `text`, or by the `address` of its machine code.
    """

    text: str = ""
    address: int = 0
    keep: Any = None  # What has to live as long as that address is used.
    memory: Array  # A row for each run,
    lines: Array = field(default_factory=lambda: np.zeros((1, 0)))  # and one of delay lines.
    every_step: bool = True
    errors: list[BaseException] = field(default_factory=list)


def python_block(step: Callable[[Array], None], width: int) -> BusBlock:
    """For a function that works on the bus in place. It may raise."""
    errors: list[BaseException] = []

    def call(memory: int, bus: int, lines: int) -> int:
        try:
            step(np.ctypeslib.as_array((ctypes.c_double * width).from_address(bus)))
        except BaseException as error:  # It cannot pass through machine code.
            errors.append(error)
        return len(errors)

    function = _STEP(call)
    address = ctypes.cast(function, ctypes.c_void_p).value or 0
    return BusBlock(address=address, keep=function, memory=np.zeros((1, 1)), errors=errors)


class Bus:
    """Hands out places. The given signals come first, and of those the references."""

    def __init__(self) -> None:
        self.start: list[float] = []

    def places(self, levels: Array | Sequence[float]) -> list[int]:
        self.start.extend(levels)
        return list(range(len(self.start) - len(levels), len(self.start)))


@dataclass(frozen=True, kw_only=True)
class Circuit:
    blocks: list[BusBlock]
    bus: Bus
    y: list[int]
    u: list[int]
    watched: list[int] = field(default_factory=list)  # More signals to record.
    # The given signals, for a count of steps from a first one. If they all rest, one column may do.
    table: Callable[[int, int], Array]
    step: float
    substeps: int = 1
    runs: int = 1
    lead_in: int = 0  # Steps before t = 0, in whole samples. They are neither recorded nor measured.
    starts: dict[int, Array] = field(default_factory=dict)  # Places of the bus that start at a level by run.
    # The settling band of a resting reference is that of at least so large a move, which may be by run.
    least_move: float | Array = 0.0
    scales: Callable[[], Array] | None = None  # Of the outputs. They take time, and are not always needed.


@dataclass(frozen=True, kw_only=True)
class Trace:
    """Arrays have a row for each run, and r one for all. A run that diverged or met an error ends in NaN."""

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
    p, m, stride = len(circuit.y), len(circuit.u), max(math.ceil(steps / rows), 1)
    runs = _Runs(circuit, steps, stride)
    origin = runs.buses[0, :p].copy()
    for first, count in _segments(circuit, -circuit.lead_in, 0):
        table = circuit.table(first, count)
        runs.advance(table, first, count)
        origin = table[:p, -1]
    levels = runs.buses[:, runs.kept]
    initial_error, levels[:, :p] = np.abs(levels[:, :p] - origin), origin
    tallies.start(runs.tallies, levels)
    widest, references = circuit.least_move, np.empty((p, runs.records.shape[2]))
    for first, count in _segments(circuit, 0, steps + 1):
        table = circuit.table(first, count)
        widest = np.maximum(widest, np.abs(table[:p] - origin[:, None]).max())
        runs.tallies["widest"] = widest[..., None]
        recorded = table[:p, -first % stride :: stride] if table.shape[1] > 1 else table[:p]
        references[:, math.ceil(first / stride) : math.ceil((first + count) / stride)] = recorded
        runs.advance(table, first, count)
        if runs.stops.max() < kernel.RUNNING:
            break
    diverged = runs.stops < kernel.RUNNING
    for k in diverged.nonzero()[0].tolist():
        runs.records[:, k, math.ceil(max(runs.stops[k], 0) / stride) :] = np.nan
        runs.tallies[k], runs.buses[k] = 0, 0
    references[:, math.ceil(max(runs.stops.max(), 0) / stride) :] = np.nan
    signals, interval = runs.records.transpose(1, 2, 0), stride * circuit.step
    y, r = signals[..., :p], references.T[None]
    measures = _measures(circuit, runs, r, y, steps)
    if diverged.any():
        measures = {name: np.where(diverged[:, None], np.inf, found) for name, found in measures.items()}
    return Trace(
        t=np.arange(0, (r.shape[1] - 0.5) * interval, interval),
        r=r,
        y=y,
        u=signals[..., p : p + m],
        watched=signals[..., p + m :],
        measures=measures,
        initial_error=initial_error,
        diverged=diverged,
        error=next((error for block in circuit.blocks for error in block.errors), None),
    )


def _segments(circuit: Circuit, start: int, stop: int) -> list[tuple[int, int]]:
    """The first step and the length of each. They begin with a sample."""
    length = max(SEGMENT // circuit.substeps, 1) * circuit.substeps
    return [(first, min(length, stop - first)) for first in range(start, stop, length)]


class _Runs:
    """All the runs of a circuit as they stand, in the arrays that the kernel works on."""

    def __init__(self, circuit: Circuit, steps: int, stride: int) -> None:
        self.circuit, self.stride = circuit, stride
        self.kept = [*circuit.y, *circuit.u, *circuit.watched]  # The kernel treats the watched as inputs.
        self.buses = np.array([circuit.bus.start], float).repeat(circuit.runs, axis=0)
        for place, levels in circuit.starts.items():
            self.buses[:, place] = levels
        self.tallies = np.zeros((circuit.runs, len(self.kept)), tallies.TALLY)
        shape = (
            len(self.kept),
            circuit.runs,
            kernel.BEFORE + steps // stride + 1 + kernel.AFTER,
        )
        self.records = np.empty(shape)[..., kernel.BEFORE : -kernel.AFTER]  # By signal, run and time.
        self._recent = np.zeros((len(self.kept), kernel.RECENT_PITCH))
        self._work = circuit.runs * (circuit.lead_in + steps)
        self._job: kernel.Job[int] | None = None

    @property
    def stops(self) -> Array:
        return np.asarray(self._rows[:, kernel.STOP])

    def advance(self, table: Array, first: int, steps: int) -> None:
        table = np.ascontiguousarray(table, float)
        self._job = self._job or self._prepared(len(table))
        width = table.shape[1]
        kernel.advance(self._job, kernel.Segment(first, steps, table.ctypes.data, width, int(width > 1)))

    def _prepared(self, given: int) -> kernel.Job[int]:
        circuit, blocks = self.circuit, self.circuit.blocks
        every_step = tuple(block.every_step or circuit.substeps == 1 for block in blocks)
        wiring = Wiring(given, tuple(self.kept), every_step)
        self._code, self._called = stepper(wiring, tuple(block.text for block in blocks)).compiled(self._work)
        # The numbers of the first run, and how they grow from one run to the next.
        words = [(kernel.RUNNING, 0), *map(_placed, (self.tallies, self.records[0], self.buses))]
        for block, called in zip(blocks, self._called, strict=True):
            words += [((called or block).address, 0), _placed(block.memory), _placed(block.lines)]
        start, growth = np.array(words, np.int64).T
        self._rows = start + np.arange(circuit.runs)[:, None] * growth
        return kernel.Job(
            stepper=self._code.address,
            runs=circuit.runs,
            rows=self._rows.ctypes.data,
            run_pitch=len(words),
            substeps=circuit.substeps,
            outputs=len(circuit.y),
            signals=len(self.kept),
            recent=self._recent.ctypes.data,
            stride=self.stride,
            record_pitch=self.records.strides[0] // self.records.itemsize,
        )


def _placed(rows: Array) -> tuple[int, int]:
    return rows.ctypes.data, rows.strides[0]


def _measures(circuit: Circuit, runs: _Runs, r: Array, y: Array, steps: int) -> dict[str, Array]:
    p, tail = len(circuit.y), final_rows(r.shape[1])
    outputs, inputs = runs.tallies[:, :p], runs.tallies[:, p : p + len(circuit.u)]
    # The trapezoidal rule counts the first and the last error by half.
    ends = np.abs(y[:, 0] - r[:, 0]) + np.abs(runs.buses[:, circuit.y] - runs.buses[:, :p])
    reach, peak, last_outside = outputs["reach"], outputs["peak"], outputs["last_outside"]
    others = (reach[:, None, :] * (1 - np.eye(p))).max(axis=2)
    resting = (reach == 0) & (last_outside >= 0)
    if circuit.scales and p > 1 and resting.any():
        # An output that hardly moves beside another has not left the band. Its own peak may be round-off.
        moves = np.maximum(peak, reach) / np.maximum(circuit.scales(), 1e-200)
        last_outside[resting & (moves < tallies.SETTLING_BAND * moves.max(axis=1, keepdims=True))] = -1
    settled = np.maximum(last_outside + 1 - outputs["moved_at"], 0) * circuit.step
    return {
        "iae": (outputs["total"] - ends / 2) * circuit.step,
        "peak_error": peak,
        "overshoot": outputs["beyond"] / np.where(reach > 0, reach, np.inf),
        "settling_time": np.where(last_outside < steps, settled, np.inf),
        "cross_coupling": outputs["quiet_peak"] / np.where(others > 0, others, np.inf),
        "final_error": np.abs(y[:, tail] - r[:, tail]).max(axis=1),
        "peak_input": inputs["peak"],
        "input_travel": inputs["total"],
    }
