"""What a program takes on the target, counted without a compiler."""

from dataclasses import dataclass

import numpy as np

from unbraid.codegen.lowering.overflow import Intervals
from unbraid.model.program import COMPARING, DTYPES, STORED, Kind, Program

# Bytes of Thumb-2 code, fitted to gcc -O2 for a Cortex-M4F: in any program, per term of a sum, and per value
# that is stored, delayed or compared.
_CODE_BYTES = {"float32": (200, 7, 10), "float64": (300, 24, 16), "fixed": (200, 8, 14)}
_INDEX_BYTES = 4  # Of the head of a delay line.


@dataclass(frozen=True, kw_only=True)
class Footprint:
    """The memory and the arithmetic that the generated C needs, counted without a compiler.

    `generate` returns one as `Code.footprint`. To measure the code on an emulated core, use `pil`.

    Attributes
    ----------
    ram_bytes : int
        The size of the state structure in bytes, with its delay lines. A compiler may add padding.
    flash_bytes : int
        An estimate of the code and its constants on a Cortex-M4F, in bytes, to the nearest hundred.
    multiplications : int
        The multiplications in one step. A coefficient of 1 or -1 needs none. This count and the next two
        leave out the check for invalid signals and the indexing of the delay lines.
    additions : int
        The additions and subtractions in one step.
    comparisons : int
        The comparisons in one step: those of the limits and the reference governor, and in fixed point
        two for each sum that can saturate.

    Examples
    --------
    >>> import unbraid
    >>> design = unbraid.design("2*exp(-s)/(5*s + 1)", u_min=-1, u_max=1)
    >>> footprint = unbraid.generate(design).footprint
    >>> footprint.ram_bytes < 2048 and footprint.flash_bytes < 32768  # Does it fit a small microcontroller?
    True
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
    number_bytes, lines = np.dtype(DTYPES[program.precision]).itemsize, program.line_lengths
    sums = [program.stored(program.values[k]) for k in program.having(Kind.SUM)]
    tables = [program.stored(program.values[k]) for k in program.having(Kind.LOOKUP)]
    table_bytes = sum(map(len, {table.tobytes() for table in tables}))
    # A weight from a table is always multiplied, and a blend is a + share (b - a).
    sums += [np.full(table.shape[1], 2) for table in tables]
    sums += [np.array([1, 2, 1])] * len(program.having(Kind.BLEND))
    terms = sum(map(len, sums))
    products = sum(int((np.abs(weights) != 1).sum()) for weights in sums)
    saturating_sums = len(sums) - len(Intervals(program).safe) if program.precision == "fixed" else 0
    handled = (
        len(program.having(*STORED, Kind.TAP, Kind.PUSH, Kind.SELECT, Kind.FLOOR, *COMPARING))
        + saturating_sums
    )
    two_sided = len(program.having(Kind.CLAMP)) + saturating_sums
    base, per_term, per_value = _CODE_BYTES[program.precision]
    code_bytes = base + per_term * terms + per_value * handled
    return Footprint(
        ram_bytes=number_bytes * (members + sum(lines.values())) + _INDEX_BYTES * len(lines),
        flash_bytes=round(code_bytes + number_bytes * products + table_bytes, -2),
        multiplications=products,
        additions=sum(max(len(weights) - 1, 0) for weights in sums),
        comparisons=2 * two_sided + len(program.having(Kind.MIN, Kind.MAX, Kind.SELECT)),
    )
