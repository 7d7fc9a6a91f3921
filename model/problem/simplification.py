"""The plant that a problem holds: without the artefacts of its numbers, and with a way back to them."""

from unbraid.model.exact.rounded.merging import merged
from unbraid.model.lti.negligible import without_negligible_lags
from unbraid.model.lti.system import System


def simplified(written: System, time_unit: str, decay_rate: float) -> tuple[System, tuple[str, ...]]:
    """Without negligible lags and the copies of poles that rounding has made, and a sentence on each."""
    plant, on_lags = without_negligible_lags(written, time_unit)
    plant, on_poles = merged(plant, plant.exact, decay_rate) if plant.exact else (plant, "")
    if notes := tuple(filter(None, (on_lags, on_poles))):
        plant._written = written
    return plant, notes


def as_written(plant: System) -> System:
    """The plant before it was `simplified`, under its present names."""
    return plant._written.named(plant.inputs, plant.outputs) if plant._written else plant
