"""The one time loop, as machine code. It has a stepper take some steps, and measures and records them.

The same code serves every circuit, so it is compiled once.
"""

import ctypes
import functools
from typing import Generic, NamedTuple, TypeVar

from unbraid.sim.engine.machine import Instructions, MachineCode
from unbraid.sim.engine.stepper import STRETCH
from unbraid.sim.engine.symbols import LANES, WHOLE, Memory, Symbol, as_long_as, counting, when
from unbraid.sim.engine.tallies import FIELDS, Tally

DIVERGED = 1e30  # Well inside the range of float32.
# A run is a row of whole numbers. The first is the step at which it has stopped, and the next two are the
# addresses of its tallies and of its records. The others are the addresses that the stepper takes.
STOP, TALLIES, RECORDS, FOR_STEPPER = range(4)
RUNNING = 2**62  # As the step at which a run has stopped.
# The tallies use one number before a signal's values, and read up to a vector past them. So each row of the
# records, and of the room for a stretch, has these margins.
BEFORE, AFTER = 1, LANES
RECENT_PITCH = BEFORE + STRETCH + AFTER
_Word = TypeVar("_Word", int, Symbol)


class Job(NamedTuple, Generic[_Word]):
    """The runs of a circuit. Pitches count numbers, and not bytes."""

    stepper: _Word
    runs: _Word
    rows: _Word  # The address of the runs,
    run_pitch: _Word  # and the distance between two.
    substeps: _Word
    outputs: _Word
    signals: _Word  # The outputs, and after them the inputs.
    recent: _Word  # The address of room for a stretch of each.
    stride: _Word  # The steps from one row of the records to the next,
    record_pitch: _Word  # and the distance between the records of two signals.


class Segment(NamedTuple, Generic[_Word]):
    """The steps of one call, which begin with a sample."""

    first: _Word  # Steps before t = 0 are not recorded.
    steps: _Word
    table: _Word  # The address of the given signals, which begin with the references,
    signal_pitch: _Word  # the distance between two of them,
    step_pitch: _Word  # and between two steps, which is zero if they all rest.


_FUNCTION = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(Job._fields + Segment._fields))


def advance(job: Job[int], segment: Segment[int]) -> None:
    """Take these steps in each run that has not stopped."""
    code = _compiled()  # Held here, since the cache keeps only one if two threads compile at once.
    _FUNCTION(code.address)(*job, *segment)


@functools.cache
def _compiled() -> MachineCode:
    code = Instructions()
    job = Job(*(Symbol(code, WHOLE, f"%{name}") for name in Job._fields))
    segment = Segment(*(Symbol(code, WHOLE, f"%{name}") for name in Segment._fields))
    with counting(0, job.runs) as k:
        run = Memory.at(job.rows, WHOLE) + k * job.run_pitch
        with counting(0, segment.steps, STRETCH) as start, when(run[STOP].equals(RUNNING)):
            _stretch(job, segment, run, start)
    code.add("ret void")
    arguments = ", ".join(map(str, (*job, *segment)))
    return MachineCode(code.function(f"void @entry({arguments})"), optimised=True)


def _stretch(job: Job[Symbol], segment: Segment[Symbol], run: Memory, start: Symbol) -> None:
    code, first, wanted = start.code, segment.first + start, (segment.steps - start).minimum(STRETCH)
    table = Memory.at(segment.table) + start * segment.step_pitch
    # If every step is recorded, the stepper writes straight into the records.
    direct = job.stride.equals(1) & ~(first < 0)
    recent = Memory.at(direct.choose(run[RECORDS], job.recent)) + direct.choose(first, BEFORE)
    pitch = direct.choose(job.record_pitch, RECENT_PITCH)
    numbers = wanted, start % job.substeps, job.substeps, segment.signal_pitch, segment.step_pitch, pitch
    arguments = ", ".join(map(str, (*numbers, table, recent, run + FOR_STEPPER)))
    taken = Symbol(code, WHOLE, code(f"call i64 {Memory.at(job.stepper).address}({arguments})"))
    sound = Memory.holding(taken)  # The steps before any signal has diverged.
    with when(taken > 0), counting(0, job.signals) as i:
        values, tally = recent + i * pitch, Tally(Memory.at(run[TALLIES]) + i * len(FIELDS))
        with when(i < job.outputs):
            tally.count_output(values, taken, first, table + i * segment.signal_pitch, segment.step_pitch)
        with when(~(i < job.outputs)):
            tally.count_input(values, taken)
        with when(~(tally["total"] < DIVERGED)):
            sound.value = _bounded(values, sound.value)
        with when(~direct & ~(first < 0)):
            _record(values, taken, first, job.stride, Memory.at(run[RECORDS]) + i * job.record_pitch)
    with when(sound.value < wanted):
        run[STOP] = first + sound.value


def _bounded(values: Memory, count: Symbol) -> Symbol:
    """How many come before the first that has diverged."""
    k = Memory.holding(count.like(0))
    with as_long_as(count.code, lambda: (k.value < count) & (abs(values[k.value]) < DIVERGED)):
        k.value += 1
    return k.value


def _record(values: Memory, count: Symbol, first: Symbol, stride: Symbol, record: Memory) -> None:
    with counting((first + stride - 1) // stride, (first + count + stride - 1) // stride) as row:
        record[row] = values[row * stride - first]
