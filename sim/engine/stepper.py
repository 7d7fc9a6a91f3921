"""The steps of one circuit, as machine code: it reads the given signals, calls the blocks, and keeps y and u.

A design runs dozens of circuits, most of them briefly. So at first the stepper and each block are compiled
apart and in haste, and serve many circuits. Once a circuit has steps enough to take, its blocks are compiled
into its stepper, which keeps their states and signals in registers.
"""

import functools
import threading
from typing import NamedTuple

from unbraid.sim.engine.machine import Instructions, MachineCode
from unbraid.sim.engine.symbols import WHOLE, Memory, Symbol, counting, when

# LLVM's good register allocator takes too long on a block of more instructions than this.
MAX_OPTIMISED = 4000
# Optimising an instruction takes roughly as long as it saves in this many steps.
STEPS_WORTH_OPTIMISING = 500_000
STRETCH = 500  # The most steps of one call. Their signals stay in the fastest cache until they are measured.
PREFETCHED = 64  # Steps ahead, which take about as long as the main memory does to answer.
# A stepper takes these whole numbers and addresses, and returns how many steps it took.
NUMBERS = ("count", "phase", "substeps", "signal_pitch", "step_pitch", "recent_pitch")
ARRAYS = ("table", "recent")
OF_BLOCK = ("function", "memory", "lines")  # Its last argument has the addresses of the bus, and of these.


class Wiring(NamedTuple):
    """What a stepper's code depends on, besides the blocks' own."""

    given: int  # So many places at the start of the bus are read from the table.
    kept: tuple[int, ...]  # The places that go into `recent`.
    every_step: tuple[bool, ...]  # Of each block. The others run when the phase is zero.


class Stepper:
    """For blocks with these texts. A block that has none is a foreign function."""

    def __init__(self, wiring: Wiring, texts: tuple[str, ...]) -> None:
        self._wiring, self._texts, self._steps = wiring, texts, 0
        self._fused: tuple[MachineCode, list[MachineCode | None]] | None = None
        self._lock = threading.Lock()

    def compiled(self, steps: int) -> tuple[MachineCode, list[MachineCode | None]]:
        """In the form that takes so many more steps the soonest, with the blocks that it calls."""
        with self._lock:
            self._steps += steps
            if self._steps >= STEPS_WORTH_OPTIMISING and not self._fused:
                inlined = tuple(text if text.count("\n") < MAX_OPTIMISED else "" for text in self._texts)
                self._fused = MachineCode(_text(self._wiring, inlined), optimised=True), self._called(inlined)
            return self._fused or self._hasty

    @functools.cached_property
    def _hasty(self) -> tuple[MachineCode, list[MachineCode | None]]:
        inlined = ("",) * len(self._texts)
        return _in_haste(_text(self._wiring, inlined)), self._called(inlined)

    def _called(self, inlined: tuple[str, ...]) -> list[MachineCode | None]:
        pairs = zip(self._texts, inlined, strict=True)
        return [_in_haste(text) if text and not inside else None for text, inside in pairs]


stepper = functools.lru_cache(maxsize=256)(Stepper)
_in_haste = functools.lru_cache(maxsize=256)(MachineCode)


def _text(wiring: Wiring, inlined: tuple[str, ...]) -> str:
    """With the blocks that have a text compiled into it. The others are called at their addresses."""
    own = ["bus", *(f"{name}{k}" for k in range(len(inlined)) for name in OF_BLOCK)]
    numbers = [f"i64 %{name}" for name in NUMBERS]
    shared = ", ".join(numbers + [f"ptr %{name}" for name in ARRAYS])
    # To be told that no two arrays overlap is what lets LLVM keep their contents in registers.
    apart = ", ".join(numbers + [f"ptr noalias %{name}" for name in (*ARRAYS, *own)])
    entry = Instructions()
    addresses = ", ".join(f"ptr {entry.load('%addresses', k, 'ptr')}" for k in range(len(own)))
    entry.add(f"ret i64 {entry(f'call i64 @steps({shared}, {addresses})')}")
    texts = [
        entry.function(f"i64 @entry({shared}, ptr %addresses)"),
        _steps(wiring, inlined).function(f"internal i64 @steps({apart}) noinline"),
        *(text.replace("i32 @entry(", f"internal i32 @block{k}(") for k, text in enumerate(inlined)),
    ]
    lines = "\n".join(texts).splitlines()
    declared = sorted({line for line in lines if line.startswith("declare")})
    return "\n".join(declared + [line for line in lines if not line.startswith("declare")])


def _steps(wiring: Wiring, inlined: tuple[str, ...]) -> Instructions:
    code = Instructions()
    count, first_phase, substeps, signal_pitch, step_pitch, recent_pitch = (
        Symbol(code, WHOLE, f"%{n}") for n in NUMBERS
    )
    table, recent, bus = (Memory(code, f"%{name}") for name in (*ARRAYS, "bus"))
    phase = Memory.holding(first_phase)
    with counting(0, count) as k:
        for place in range(wiring.given):
            bus[place] = table[signal_pitch * place + step_pitch * k]
        for b, (always, text) in enumerate(zip(wiring.every_step, inlined, strict=True)):
            with when(Symbol(code, "i1", "true") if always else phase.value.equals(0)):
                function = f"@block{b}" if text else f"%function{b}"
                status = code(f"call i32 {function}(ptr %memory{b}, ptr %bus, ptr %lines{b})")
                code.add(f"br i1 {code(f'icmp eq i32 {status}, 0')}, label %fine{b}, label %stopped{b}")
                code.add(f"stopped{b}: ret {k}", f"fine{b}:")
        for row, place in enumerate(wiring.kept):
            slot = recent + (k + recent_pitch * row)
            slot.value = bus[place]
            (slot + PREFETCHED).prefetch()
        later = phase.value + 1
        phase.value = (later < substeps).choose(later, 0)
    code.add(f"ret {count}")
    return code
