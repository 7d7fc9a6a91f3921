"""The units of time that a plant may have."""

from typing import Any

from unbraid.model.checks import one_of

SECONDS = {"s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0}
_SPELLINGS = {"millisecond": "ms", "sec": "s", "second": "s", "minute": "min", "hour": "h", "hr": "h"}


def time_unit_named(given: Any) -> str:
    """The key of `SECONDS` that is meant."""
    return one_of(_SPELLINGS.get(str(given).casefold().removesuffix("s"), given), tuple(SECONDS), "time_unit")
