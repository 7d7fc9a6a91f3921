"""Processor in the loop: Cortex-M machine code in the Unicorn emulator."""

import struct
from collections.abc import Mapping, Sequence
from typing import Any

from unbraid.model.errors import RigError
from unbraid.sim.rigs.building import FLAGS, built
from unbraid.sim.rigs.tools import cross_compiler, optional

RAM, PAGE = 0x2000_0000, 0x1000
STACK_BYTES, PAINT = 0x4_0000, 0xA5  # The stack is filled with PAINT, to see how much is overwritten.
# A call that takes more instructions does not return. While they are counted, which is slow, it gets fewer.
MAX_INSTRUCTIONS, MAX_COUNTED_INSTRUCTIONS = 200_000_000, 10_000_000
# Counting costs a Python call for each basic block, so it ends after this many.
COUNTED_BLOCKS = 3_000_000
WIDE_THUMB = 0xE8  # A Thumb instruction has four bytes if its second is at least this, and otherwise two.
SHF_ALLOC, SHT_NOBITS = 2, 8  # In ELF: a section that takes memory, and one that starts as zeros.
_TABLE = struct.Struct("<4I")  # The first words of flash: init, start, step, and the size of the state.


class Cortex:
    """`files` hold the controller, its table, and link.ld.

    Sizes are in bytes, and include the compiler's library.
    """

    def __init__(
        self, files: Mapping[str, str | bytes], cpu: str, sizes: Sequence[int], flags: Sequence[str] = FLAGS
    ) -> None:
        """`sizes` are those of r, y and u."""
        self.unicorn, self.arm = optional("unicorn", "pil"), optional("unicorn.arm_const", "pil")
        command = cross_compiler(cpu)
        self.compiler = "zig cc" if "ziglang" in command else command[0]
        linking = ["-ffunction-sections", "-Wl,--gc-sections", "-Wl,-e,unbraid__table", "-T", "link.ld"]
        libraries = [] if "ziglang" in command else ["-lgcc"]
        flash, statics = _loaded(built([*command, *flags, *linking], files, libraries))
        self.init, self.take_over, self.step, state = _TABLE.unpack_from(flash)
        self.flash_bytes, self.ram_bytes = len(flash) - _TABLE.size, state + len(statics)
        self.arguments = [RAM + _aligned(len(statics), 8)]
        for size in (_aligned(state, 8), *sizes[:2]):
            self.arguments.append(self.arguments[-1] + size)
        self.output_bytes = sizes[2]
        self.stop = _aligned(len(flash), PAGE)
        self.bottom = _aligned(self.arguments[-1] + sizes[2], PAGE) + PAGE
        # Without the M-class mode, the chosen model rejects the instructions that it lacks.
        self.core = core = self.unicorn.Uc(self.unicorn.UC_ARCH_ARM, self.unicorn.UC_MODE_THUMB)
        core.ctl_set_cpu_model(getattr(self.arm, f"UC_CPU_ARM_{cpu.upper().replace('-', '_')}"))
        core.mem_map(0, self.stop + PAGE, self.unicorn.UC_PROT_READ | self.unicorn.UC_PROT_EXEC)
        core.mem_map(RAM, self.bottom - PAGE - RAM)
        core.mem_map(self.bottom, STACK_BYTES)
        for address, content in ((0, flash), (RAM, statics), (self.bottom, bytes([PAINT]) * STACK_BYTES)):
            core.mem_write(address, content)
        self.flash, self.lengths = flash, dict[tuple[int, int], int]()
        self.worst = self.counted_steps = self.instructions = self.blocks = 0
        self.hook = core.hook_add(self.unicorn.UC_HOOK_BLOCK, self._count)

    def start(self, levels: bytes = b"") -> None:
        """From the `levels` [r; y; u], or without them from the model's operating point."""
        self.core.mem_write(self.arguments[0], b"\xff" * (self.arguments[1] - self.arguments[0]))
        self._call(self.init)
        if levels:
            self.core.mem_write(self.arguments[1], levels[: -self.output_bytes])
            self.core.mem_write(self.arguments[3], levels[-self.output_bytes :])
            self._call(self.take_over)

    def exchange(self, signals: bytes) -> bytes:
        self.core.mem_write(self.arguments[1], signals)
        self._call(self.step)
        if self.hook is not None:
            self.worst, self.counted_steps = max(self.worst, self.instructions), self.counted_steps + 1
            if self.blocks > COUNTED_BLOCKS:
                self.core.hook_del(self.hook)
                self.hook = None
        return bytes(self.core.mem_read(self.arguments[3], self.output_bytes))

    @property
    def stack_bytes(self) -> int:
        """The most that any call has used."""
        return _aligned(len(bytes(self.core.mem_read(self.bottom, STACK_BYTES)).lstrip(bytes([PAINT]))), 4)

    def _call(self, function: int) -> None:
        core, arm, self.instructions = self.core, self.arm, 0
        for k, argument in enumerate(self.arguments):
            core.reg_write(arm.UC_ARM_REG_R0 + k, argument)
        core.reg_write(arm.UC_ARM_REG_SP, self.bottom + STACK_BYTES)
        core.reg_write(arm.UC_ARM_REG_LR, self.stop | 1)
        try:
            core.emu_start(function, self.stop, count=MAX_INSTRUCTIONS)
            fault = "" if core.reg_read(arm.UC_ARM_REG_PC) == self.stop else "it does not return"
        except self.unicorn.UcError as error:
            fault = str(error)
        if fault:
            raise RigError(
                f"The code fails in the emulator: {fault}. If it was edited, run `unbraid generate` again."
            )

    def _count(self, core: Any, address: int, size: int, data: Any) -> None:
        """By blocks, since a hook on instructions misses those that an IT block skips."""
        if (address, size) not in self.lengths:
            at, count = address, 0
            while at < address + size:
                at, count = at + (4 if self.flash[at + 1] >= WIDE_THUMB else 2), count + 1
            self.lengths[address, size] = count
        self.instructions += self.lengths[address, size]
        self.blocks += 1
        if self.instructions > MAX_COUNTED_INSTRUCTIONS:
            core.emu_stop()


def _aligned(number: int, unit: int) -> int:
    return -(-number // unit) * unit


def _loaded(elf: bytes) -> tuple[bytes, bytes]:
    """The content of flash and of static RAM, from the sections of a 32-bit ELF file that take memory."""
    (table,), (size, count) = struct.unpack_from("<I", elf, 32), struct.unpack_from("<2H", elf, 46)
    images = bytearray(), bytearray()
    for k in range(count):
        kind, flags, address, offset, length = struct.unpack_from("<5I", elf, table + k * size + 4)
        if flags & SHF_ALLOC and length:
            image, start = images[address >= RAM], address % RAM
            image.extend(bytes(max(start + length - len(image), 0)))
            image[start : start + length] = (
                bytes(length) if kind == SHT_NOBITS else elf[offset : offset + length]
            )
    return bytes(images[0]), bytes(images[1])
