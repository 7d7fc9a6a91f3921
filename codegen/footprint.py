"""What a program takes on the target, counted without a compiler."""

from dataclasses import dataclass

import numpy as np

from unbraid.model.program import COMPARING, DTYPES, STORED, Kind, Program

# Bytes of Thumb-2 code, fitted to gcc -O2 for a Cortex-M4F: fixed, per term, per stored value or clamp.
_CODE_BYTES = {"float32": (200, 7, 10), "float64": (300, 24, 16), "fixed": (200, 16, 30)}


@dataclass(frozen=True, kw_only=True)
class Footprint:
    """`ram_bytes` is the size of the state, but for padding.

    `flash_bytes` is an estimate. The rest is per step.
    """

    ram_bytes: int
    flash_bytes: int
    multiplications: int
    additions: int
    comparisons: int

    def __str__(self) -> str:
        return (
            f"{self.ram_bytes:,} bytes of RAM, about {self.flash_bytes:,} of flash, {self.multiplications:,} "
            f"multiplications and {self.additions:,} additions per step"
        )


def footprint(program: Program, members: int) -> Footprint:
    """`members` counts the numbers in the state, without the delay lines."""
    size, lines = np.dtype(DTYPES[program.precision]).itemsize, program.line_lengths
    sums = [program.stored(program.values[k]) for k in program.having(Kind.SUM)]
    terms, products = sum(map(len, sums)), sum(int((np.abs(weights) != 1).sum()) for weights in sums)
    base, per_term, per_value = _CODE_BYTES[program.precision]
    handled = len(program.having(*STORED, Kind.TAP, Kind.PUSH, *COMPARING)) + len(sums) * (
        program.precision == "fixed"
    )
    return Footprint(
        ram_bytes=size * (members + sum(lines.values())) + 4 * len(lines),
        flash_bytes=round(base + per_term * terms + per_value * handled + size * products, -2),
        multiplications=products,
        additions=sum(max(len(weights) - 1, 0) for weights in sums),
        comparisons=len(program.having(*COMPARING))
        + len(program.having(Kind.CLAMP))
        + 2 * len(sums) * (program.precision == "fixed"),
    )
