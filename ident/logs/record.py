"""What the reading of logs hands to the estimation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Record:
    """An unbroken stretch of a log, on an even grid of time. A long gap splits a log into several.

    Row k is at the time k * sample_time. The outputs are measured at that time, and the inputs hold
    from then until the next row.

    Attributes
    ----------
    u
        The inputs, rows × inputs. All are finite: a missing value is filled by holding the one before.
    y
        The outputs, rows × outputs, with NaN where a value is missing or was dropped.
    sample_time
        The time between rows. Records that are read together have the same.
    inputs, outputs
        The names of the columns of `u` and `y`.
    name
        Where the rows come from, for messages.
    time_unit
        The unit of the sample time, for messages.
    """

    u: NDArray[np.float64]
    y: NDArray[np.float64]
    sample_time: float
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    name: str = "log"
    time_unit: str = "s"

    @property
    def rows(self) -> int:
        """The number of rows."""
        return len(self.u)

    @property
    def time(self) -> NDArray[np.float64]:
        """The time of each row, from zero."""
        return self.sample_time * np.arange(self.rows, dtype=np.float64)
