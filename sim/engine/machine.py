"""Machine code from LLVM's text form, through the LLVM that numba brings along."""

import functools
import threading
from typing import Any

from llvmlite import binding

# LLVM's good register allocator takes too long beyond this many instructions.
MAX_OPTIMISED = 4000
# Optimising an instruction takes roughly as long as it saves in this many steps.
STEPS_WORTH_OPTIMISING = 500_000
_LOCK = threading.Lock()


class MachineCode:
    """A function that is compiled in haste, and optimised once it has steps enough to take.

    A design runs dozens of programs, and most of them briefly. Both forms round alike.
    """

    def __init__(self, text: str) -> None:
        self._text, self._steps, self._optimised = text, 0, False
        self._engines: list[Any] = []  # Each owns its code, which another thread may still be running.
        self._address = self._compiled(0)

    def address(self, steps: int = 0) -> int:
        """Of the function @entry, for so many more steps."""
        with _LOCK:
            self._steps += steps
            due = self._steps >= STEPS_WORTH_OPTIMISING and not self._optimised
            self._optimised |= due
        if due and self._text.count("\n") < MAX_OPTIMISED:
            self._address = self._compiled(2)
        return self._address

    def _compiled(self, effort: int) -> int:
        with _LOCK:
            binding.initialize_native_target()
            binding.initialize_native_asmprinter()
            machine = binding.Target.from_default_triple().create_target_machine(opt=effort, jit=True)
            engine = binding.create_mcjit_compiler(binding.parse_assembly(self._text), machine)
            engine.finalize_object()
            self._engines.append(engine)
            return int(engine.get_function_address("entry"))


@functools.lru_cache(maxsize=256)
def machine_code(text: str) -> tuple[int, MachineCode]:
    """An address of the function @entry, and what has to live as long as it is used."""
    code = MachineCode(text)
    return code.address(), code


@functools.lru_cache(maxsize=64)
def stepper(given: int, recorded: tuple[int, ...], every_step: tuple[bool, ...], stretch: int) -> MachineCode:
    """The steps of one stretch, unrolled over the signals and the blocks of a circuit.

    entry(count, phase, substeps, blocks, bus, table, pitch, recent) returns how many steps it took. `blocks`
    has a function and a memory for each block. `table` has a row for each given signal, `pitch` apart, and
    `recent` takes a row of `stretch` for each recorded one. Sampled blocks run when the phase is zero.
    """
    arguments = (
        "i64 %count, i64 %first, i64 %substeps, ptr %blocks, ptr %bus, ptr %table, i64 %pitch, ptr %recent"
    )
    lines = [
        f"define i64 @entry({arguments}) {{",
        "start: br label %step",
        "step: %k = phi i64 [0, %start], [%next, %record]",
        "%phase = phi i64 [%first, %start], [%wrapped, %record]",
        "%sampled = icmp eq i64 %phase, 0",
        "%column = getelementptr double, ptr %table, i64 %k",
    ]
    for j in range(given):
        lines += [
            f"%row{j} = mul i64 %pitch, {j}",
            f"%from{j} = getelementptr double, ptr %column, i64 %row{j}",
            f"%given{j} = load double, ptr %from{j}",
            f"%to{j} = getelementptr double, ptr %bus, i64 {j}",
            f"store double %given{j}, ptr %to{j}",
        ]
    for b, always in enumerate(every_step):
        lines += [
            f"br label %call{b}" if always else f"br i1 %sampled, label %call{b}, label %after{b}",
            f"call{b}: %function_at{b} = getelementptr ptr, ptr %blocks, i64 {2 * b}",
            f"%memory_at{b} = getelementptr ptr, ptr %blocks, i64 {2 * b + 1}",
            f"%function{b} = load ptr, ptr %function_at{b}",
            f"%memory{b} = load ptr, ptr %memory_at{b}",
            f"%status{b} = call i32 %function{b}(ptr %memory{b}, ptr %bus)",
            f"%fine{b} = icmp eq i32 %status{b}, 0",
            f"br i1 %fine{b}, label %after{b}, label %stopped",
            f"after{b}:",
        ]
    lines += ["br label %record", "record: %slot = getelementptr double, ptr %recent, i64 %k"]
    for i, place in enumerate(recorded):
        lines += [
            f"%place{i} = getelementptr double, ptr %bus, i64 {place}",
            f"%value{i} = load double, ptr %place{i}",
            f"%slot{i} = getelementptr double, ptr %slot, i64 {i * stretch}",
            f"store double %value{i}, ptr %slot{i}",
        ]
    lines += [
        "%next = add i64 %k, 1",
        "%later = add i64 %phase, 1",
        "%due = icmp eq i64 %later, %substeps",
        "%wrapped = select i1 %due, i64 0, i64 %later",
        "%more = icmp slt i64 %next, %count",
        "br i1 %more, label %step, label %done",
        "done: ret i64 %count",
        "stopped: ret i64 %k }",
    ]
    return MachineCode("\n".join(lines))
