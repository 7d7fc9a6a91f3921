"""How large a plant the exact algebra takes. Its numbers grow fast with the order and with the digits."""

from unbraid.model.system import System

MAX_ORDER = 16
MAX_SIGNALS = 5
MAX_SIGNALS_WITH_DELAYS = 4
MAX_COEFFICIENT_BITS = 2000


def too_large(plant: System) -> str:
    """Why the plant is beyond the exact methods, or nothing."""
    order = plant.order + (round(plant.delays.sum() / plant.dt) if plant.dt else 0)
    delayed = len(plant.delays) and not plant.dt
    most, highest = (MAX_SIGNALS_WITH_DELAYS, 2 * MAX_ORDER) if delayed else (MAX_SIGNALS, MAX_ORDER)
    if order > highest or max(plant.shape) > most:
        size = f"{plant.shape[0]}×{plant.shape[1]} with {order} states"
        return f"the plant is {size}, and the exact methods take up to {most}×{most} with {highest}"
    terms = [part for entry in plant.exact.entries() for _, part in entry] if plant.exact else []
    if any(
        poly.numer().height_bits() > MAX_COEFFICIENT_BITS for part in terms for poly in (part.num, part.den)
    ):
        return f"the plant's coefficients have more than {MAX_COEFFICIENT_BITS} bits"
    return ""
