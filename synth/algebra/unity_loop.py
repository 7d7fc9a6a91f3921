"""Scalar Bézout identities, and the controller that closes a loop to a given map."""

from unbraid.model.errors import InputError
from unbraid.model.exact.entry import Entry
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.synth.algebra.ring import Ring


def scalar_bezout(a: Entry, b: Entry, ring: Ring) -> tuple[Entry, Entry]:
    """Stable x and y with x a + y b = 1, for stable a and b with no common forbidden zero."""
    first, second = ring.to_w(a), ring.to_w(b)
    common, x, y = first.num.xgcd(second.num)
    return ring.from_w(Entry.of(x * first.den, common)), ring.from_w(Entry.of(y * second.den, common))


def closing_controller(to_input: TransferMatrix, to_measurement: TransferMatrix) -> TransferMatrix:
    """C such that u = C (r - z) gives these maps from r to u and to z."""
    if not to_measurement.is_rational:
        raise InputError(
            "With a dead time in the free parameter, the controller is a loop and has no formula. Leave the "
            "dead time out, or replace it by its Padé approximant."
        )
    sensitivity = TransferMatrix.identity(to_input.shape[1], to_input.dt) - to_measurement
    if not sensitivity.map(lambda entry: entry.at_infinity).adjugate()[1]:
        raise InputError(
            "This choice needs a controller of infinite gain, since the loop's sensitivity is singular at "
            "infinity. Change the free parameter's direct term."
        )
    return to_input @ sensitivity.inverse()
