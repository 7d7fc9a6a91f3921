"""How large a plant the exact algebra takes. Its numbers grow fast with the order and with the digits."""

from decimal import Decimal

from unbraid.model.lti.system import System

# Found by trial: beyond these sizes a design takes minutes. The adjugate with delays has n! terms.
MAX_ORDER = 16
MAX_SIGNALS = 5
MAX_SIGNALS_WITH_DELAYS = 4
MAX_DIGITS = 250  # Fourteen states of full floating-point numbers, or more states of shorter ones.
DIGITS_PER_BIT = 0.3


def too_large(plant: System) -> str:
    """Why the plant is beyond the exact methods, or nothing."""
    order = plant.order + (round(plant.delays.sum() / plant.dt) if plant.dt else 0)
    delayed = len(plant.delays) and not plant.dt
    most, highest = (MAX_SIGNALS_WITH_DELAYS, 2 * MAX_ORDER) if delayed else (MAX_SIGNALS, MAX_ORDER)
    if order > highest or max(plant.shape) > most:
        size = f"{plant.shape[0]}×{plant.shape[1]} with {order} states"
        return f"the plant is {size}, and the exact methods take up to {most}×{most} with {highest}"
    if plant.exact:
        polys = (
            poly for entry in plant.exact.entries() for _, part in entry for poly in (part.num, part.den)
        )
        digits = max((poly.numer().height_bits() for poly in polys), default=0) * DIGITS_PER_BIT
    else:
        numbers = (value for M in plant.matrices for value in M.ravel().tolist())
        digits = order * max(len(Decimal(repr(value)).normalize().as_tuple().digits) for value in numbers)
    if digits > MAX_DIGITS:
        return (
            f"the plant's polynomials have about {digits:.0f} digits, and the exact methods take {MAX_DIGITS}"
        )
    return ""
