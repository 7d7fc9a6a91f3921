"""What the generated code reports, with the same names and values in every language."""

from typing import NamedTuple

# From this size on, the generated code takes a signal for a fault. It compares the sum of the squares with
# TOO_LARGE, which leaves room in a float32.
LARGEST_SIGNAL = 1e15
TOO_LARGE = LARGEST_SIGNAL**2
_NOT_VALID = f"NaN, infinite or over {LARGEST_SIGNAL:g}".replace("e+", "e")


class Bit(NamedTuple):
    value: int
    setting: str  # Only a program that has this setting can report it. Empty if any can.
    meaning: str


STATUS_BITS = {
    "HELD": Bit(1, "", f"a signal was {_NOT_VALID}: u is as before, and so is the state"),
    "SCHEDULE_CLAMPED": Bit(2, "p", "a parameter was outside its range, and counts as at its end"),
    "SCHEDULE_HELD": Bit(4, "p", "a parameter was NaN, and keeps its last value"),
    "DISTURBANCE_HELD": Bit(8, "d", f"a disturbance was {_NOT_VALID}, and keeps its last value"),
    "SENSOR_FAULT": Bit(
        16, "manual", "a measurement is not valid, or its loop has dropped to manual and waits for set_auto"
    ),
    "MODE_HELD": Bit(32, "manual", "no mode covers the inputs that are in manual, so the others are held"),
}
# Only a PLC's function block has these. They take the top bits, which leaves room for more of the others.
VALUE_IGNORED = 0x4000
WRONG_CYCLE = 0x8000
