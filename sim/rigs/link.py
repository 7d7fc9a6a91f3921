"""The host's end of the serial protocol to a board. docs/hardware.md describes the frames."""

import struct
import time
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from unbraid.model.errors import InputError, RigError
from unbraid.sim.rigs.tools import optional

FLAG, ESCAPE = b"\x7e", b"\x7d"
HELLO, STEP, DAMAGED, LOST = b"H", b"S", b"?", b"!"
# In the first half of the attempts a damaged frame is answered at once. The others wait the whole timeout,
# which lets a burst of noise pass.
ATTEMPTS = 6
MAX_FRAME = 8192  # Bytes without a flag are kept up to this many, so that noise cannot fill the memory.
LEAST_FRAME = 7  # Bytes: the kind, a sequence number of two, and a checksum of four.
READ_SECONDS = 0.02  # One read blocks at most this long, so that the deadline and an interrupt are noticed.
SPIN_SECONDS = 0.001  # Sleeping is not this precise.


def framed(kind: bytes, sequence: int, payload: bytes = b"") -> bytes:
    body = kind + struct.pack("<H", sequence) + payload
    body += struct.pack("<I", zlib.crc32(body))
    return FLAG + body.replace(ESCAPE, ESCAPE + b"\x5d").replace(FLAG, ESCAPE + b"\x5e") + FLAG


def unframed(raw: bytes) -> tuple[bytes, int, bytes] | None:
    """Kind, sequence number and payload of what stood between two flags; None if it is damaged."""
    body = raw.replace(ESCAPE + b"\x5e", FLAG).replace(ESCAPE + b"\x5d", ESCAPE)
    if len(body) < LEAST_FRAME or struct.pack("<I", zlib.crc32(body[:-4])) != body[-4:]:
        return None
    return body[:1], int.from_bytes(body[1:3], "little"), body[3:-4]


@dataclass(frozen=True, kw_only=True)
class Timing:
    """In seconds. A latency runs from sending y to having u, and `jitter` is its standard deviation.

    A deadline is missed if u comes a period or more after its sample was due. In lock-step a sample is due
    when it is sent, and the period is the sample time. `retries` counts the frames that were sent again.
    """

    steps: int
    period: float
    latency_median: float
    latency_max: float
    jitter: float
    missed_deadlines: int
    retries: int


class Board:
    """The board at a serial port. `design` is the fingerprint that its firmware must answer with."""

    def __init__(
        self,
        port: str,
        baud: int,
        timeout: float,
        design: str,
        output_bytes: int,
        period: float,
        real_time: bool,
    ) -> None:
        self.serial = optional("serial", "hil")
        try:
            self.port: Any = self.serial.Serial(
                port, baud, timeout=min(timeout, READ_SECONDS), write_timeout=timeout
            )
        except (OSError, ValueError, OverflowError) as error:
            raise InputError(
                f"Cannot open the port {port} ({error}). "
                "List the ports with: python -m serial.tools.list_ports"
            ) from None
        self.name, self.timeout, self.design, self.output_bytes = port, timeout, design, output_bytes
        self.period, self.real_time = period, real_time
        self.sequence = self.retries = self.missed = 0
        self.due, self.received = 0.0, b""
        self.latencies: list[float] = []

    def start(self, levels: bytes = b"") -> None:
        """Reset the board's controller, and start it from the `levels` [r; y; u] if there are any."""
        found = self._ask(HELLO, b"").decode("ascii", "replace")
        if found != self.design:
            raise RigError(
                f"The board at {self.name} runs design {found!r}, and this is {self.design!r}. "
                "Run `unbraid generate --firmware`, and flash the board again."
            )
        if levels:  # Only now, since a board with another design would take the frame for a damaged one.
            self._ask(HELLO, levels)
        self.due = 0.0

    def exchange(self, signals: bytes) -> bytes:
        if self.real_time and self.due:
            time.sleep(max(self.due - time.perf_counter() - SPIN_SECONDS, 0))
            while time.perf_counter() < self.due:
                pass
        sent = time.perf_counter()
        answer = self._ask(STEP, signals)
        done = time.perf_counter()
        if len(answer) != self.output_bytes:
            raise RigError(
                f"The board sent {len(answer)} bytes for u, not {self.output_bytes}. Flash it again."
            )
        self.due = (self.due if self.real_time and self.due else sent) + self.period
        self.latencies.append(done - sent)
        self.missed += done >= self.due
        self.due = max(self.due, done)  # One late answer does not make the next ones late.
        return answer

    def close(self) -> None:
        self.port.close()

    @property
    def timing(self) -> Timing:
        latencies = np.array(self.latencies or [0.0])
        return Timing(
            steps=len(self.latencies),
            period=self.period,
            latency_median=float(np.median(latencies)),
            latency_max=float(latencies.max()),
            jitter=float(latencies.std()),
            missed_deadlines=self.missed,
            retries=self.retries,
        )

    def _ask(self, kind: bytes, payload: bytes) -> bytes:
        """The board answers a repeated frame without stepping again, so sending once more is always safe."""
        self.sequence, heard = (self.sequence + 1) % 2**16, False
        try:
            for attempt in range(ATTEMPTS):
                self.retries += attempt > 0
                self.port.write(framed(kind, self.sequence, payload))
                answer, heard = self._answer(kind.lower(), stop_at_damage=attempt < ATTEMPTS // 2)
                if answer is not None:
                    return answer
        except OSError as error:
            raise RigError(
                f"The link to {self.name} broke ({error}). Check the cable and the power."
            ) from None
        if heard:
            raise RigError(
                f"No intact answer came from {self.name} in {ATTEMPTS} attempts. "
                "Check --baud, the wiring and the firmware."
            )
        raise RigError(
            f"The board at {self.name} was silent in {ATTEMPTS} attempts of {self.timeout:g} s. "
            "Check its power, its firmware and --baud, or raise --timeout."
        )

    def _answer(self, kind: bytes, *, stop_at_damage: bool) -> tuple[bytes | None, bool]:
        """The payload, and whether anything came. With `stop_at_damage`, a damaged frame ends the wait."""
        deadline, heard = time.perf_counter() + self.timeout, False
        while time.perf_counter() < deadline:
            fresh = self.port.read(self.port.in_waiting or 1)
            heard |= bool(fresh)
            *whole, rest = (self.received + fresh).split(FLAG)
            self.received, frames = rest[-MAX_FRAME:], [unframed(raw) for raw in whole if raw]
            for frame in frames:
                if frame and frame[:2] == (kind, self.sequence):
                    return frame[2], True
                if frame and frame[:2] == (LOST, self.sequence):
                    raise RigError(
                        f"The board at {self.name} has restarted, and lost its state. "
                        "Check its power and watchdog."
                    )
            if stop_at_damage and any(not frame or frame[0] == DAMAGED for frame in frames):
                break
        return None, heard
