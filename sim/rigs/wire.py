"""A controller that runs elsewhere, and takes and gives its signals as bytes."""

from collections.abc import Callable

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.model.program import DTYPES, Kind, Program, as_target
from unbraid.sim.engine.runner import BusBlock, python_block


def remote_block(
    program: Program, step: Callable[[bytes], bytes], inputs: list[int], outputs: list[int]
) -> BusBlock:
    """`step` maps [r; y; the settings] to u, in the target's type and little-endian."""
    dtype = _on_wire(program)
    input_units, output_units = program.units(program.given), program.units(program.outputs)

    def exchange(bus: Array) -> None:
        signals = as_target(bus[inputs] / input_units, program.precision).astype(dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            bus[outputs] = np.frombuffer(step(signals.tobytes()), dtype) * output_units

    return python_block(exchange, max(inputs + outputs) + 1)


def start_payload(program: Program, levels: Array | None) -> bytes:
    """[r; y; u] of a start. It is empty for one at the model's operating point."""
    if levels is None:
        return b""
    units = program.units([*program.having(Kind.INPUT), *program.outputs])
    return as_target(levels / units, program.precision).astype(_on_wire(program)).tobytes()


def _on_wire(program: Program) -> np.dtype:
    return np.dtype(DTYPES[program.precision]).newbyteorder("<")


def payload_sizes(program: Program) -> tuple[int, int, int]:
    """The bytes of r, of y with the settings after it, and of u."""
    size = np.dtype(DTYPES[program.precision]).itemsize
    references = [port.vector for port in program.input_ports].count("r")
    return size * references, size * (len(program.given) - references), size * len(program.outputs)
