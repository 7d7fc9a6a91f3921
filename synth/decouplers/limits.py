"""Which inversion serves a plant, and the limits that it proves."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from unbraid.model.errors import UnsupportedError
from unbraid.model.exact.state_space import realize
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.memory import remembered
from unbraid.model.lti.system import System
from unbraid.synth.algebra.ring import Ring
from unbraid.synth.algebra.size import too_large
from unbraid.synth.decouplers.adjugate import Adjugate
from unbraid.synth.decouplers.columns import Columns, Part, held_outputs
from unbraid.synth.decouplers.delay_zeros import blocked_outputs, unstable_zeros
from unbraid.synth.decouplers.exact_inverse import exact_channels
from unbraid.synth.decouplers.interface import SAME_ROOT, Channel, Inversion
from unbraid.synth.decouplers.inverted_decoupling import InvertedLoop
from unbraid.synth.decouplers.pade_inverse import PadeInverse
from unbraid.synth.decouplers.state_inverse import StateInverse
from unbraid.synth.region import Region

# The determinant of an n×n plant with delays has up to n! terms.
MAX_ADJUGATE_SIZE = 4
# With spare inputs, this many square sub-plants are inverted: all that a 3×6 plant has.
MAX_INPUT_CHOICES = 20
# They are picked from this many, since a test of rank costs far less than an inversion.
MAX_SCREENED_CHOICES = 50 * MAX_INPUT_CHOICES


@dataclass(frozen=True)
class Limits:
    """The limits of the channels, and an exact inversion that attains them, if one is practical."""

    channels: tuple[Channel, ...]
    inversion: Inversion | None
    doubts: tuple[str, ...] = ()
    parts: tuple[Part, ...] = ()  # With dead time and spare inputs: the best sub-plant for each held output.
    squares: tuple[Part, ...] = ()  # And all the square sub-plants that were tried.


# By the outputs that are held. None also stands for limits that could not be worked out.
Known = dict[tuple[int, ...], Limits | None]


def has_dead_time(plant: System) -> bool:
    return bool(len(plant.delays)) and not plant.dt


def limits(plant: System, region: Region, held: Sequence[int] | None = None) -> Limits | None:
    """For a diagonal map onto the `held` outputs. None if they are not independent."""
    return _limits(plant, region, tuple(range(plant.shape[0]) if held is None else held))


@remembered
def _limits(plant: System, region: Region, held: tuple[int, ...]) -> Limits | None:
    if not has_dead_time(plant):
        return _rational(plant, region, held)
    entries, (p, m) = plant.exact_entries().part(held), plant.shape
    if len(entries.independent_rows()) < len(held):
        return None
    if len(held) == p == m:
        return _square(plant, entries, region)
    return _over_input_choices(plant, entries, region, held)


def _over_input_choices(
    plant: System, entries: TransferMatrix, region: Region, held: tuple[int, ...]
) -> Limits:
    """With dead time and more inputs than held outputs, each channel uses its best square sub-plant."""
    p, m = plant.shape
    regular = (
        inputs
        for inputs in itertools.islice(itertools.combinations(range(m), len(held)), MAX_SCREENED_CHOICES)
        if len(entries.part(columns=inputs).independent_rows()) == len(held)
    )
    options = []
    for inputs in itertools.islice(regular, MAX_INPUT_CHOICES):
        part = entries.part(columns=inputs)
        names = [plant.inputs[k] for k in inputs], [plant.outputs[i] for i in held]
        options.append((inputs, _square(realize(part).named(*names), part, region)))
    channels = tuple(_common([found.channels[j] for _, found in options]) for j in range(len(held)))
    parts = [Part(found.inversion, held, inputs) for inputs, found in options if found.inversion]
    doubts: tuple[str, ...] = ()
    if math.comb(m, len(held)) > MAX_INPUT_CHOICES:
        doubts = ("Only some choices of inputs were tried, so the true limits may be lower.",)
    chosen = tuple(min(parts, key=lambda part: cost(part.channel(i))) for i in held) if parts else ()
    return Limits(
        channels, Columns(plant, chosen) if len(chosen) == p else None, doubts, chosen, tuple(parts)
    )


def structured(plant: System, region: Region, allowed: Array, known: Known | None = None) -> Limits | None:
    """The limits of the diagonal entries when the `allowed` ones are free. `known` saves repeated work."""
    if known is None:
        known = {}
    channels, parts = [], []
    for j in range(len(allowed)):
        if (held := held_outputs(allowed, j)) not in known:
            try:
                known[held] = limits(plant, region, held)
            except UnsupportedError:  # The diagonal design then stands in.
                known[held] = None
        if not (found := known[held]):
            return None
        channels.append(found.channels[held.index(j)])
        if found.parts:
            parts.append(found.parts[held.index(j)])
        elif found.inversion:
            parts.append(Part(found.inversion, held, tuple(range(plant.shape[1]))))
    practical = len(parts) == len(allowed) and not (has_dead_time(plant) and region.forbidden_poles(plant))
    return Limits(tuple(channels), Columns(plant, tuple(parts)) if practical else None)


def cost(channel: Channel) -> tuple[bool, int, float, int]:
    """A key that sorts channels from the mildest limits to the worst."""
    return channel.chain, len(channel.zeros), channel.delay, channel.relative_degree


def _rational(plant: System, region: Region, held: tuple[int, ...]) -> Limits | None:
    """Typed entries are exact, and so are their limits. The numerical inversion has the better tuning."""
    if plant.exact and len(plant.delays) and len(held) == plant.shape[0] == plant.shape[1]:
        # Long delays of a discrete plant stay delay lines in the loop, and would be states otherwise.
        if len(plant.exact.independent_rows()) < len(held):
            return None
        inverted = InvertedLoop.of(plant, plant.exact)
        if inverted and not inverted.forbidden_zeros(region):
            return Limits(inverted.channels, inverted)
    if not plant.exact or too_large(plant):
        found = StateInverse.of(plant, region, held)
        return Limits(found.channels, found, found.doubts) if found else None
    if len(plant.exact.part(held).independent_rows()) < len(held):
        return None
    channels = exact_channels(plant.exact, plant.outputs, Ring.for_plant(plant, region), held)
    return Limits(channels, StateInverse.of(plant, region, held))


def _square(plant: System, entries: TransferMatrix, region: Region) -> Limits:
    inverted = InvertedLoop.of(plant, entries)
    if plant.shape[0] <= MAX_ADJUGATE_SIZE:
        exact = Adjugate.of(plant, entries, region)
        if inverted and inverted.channels == exact.channels and not inverted.forbidden_zeros(region):
            return Limits(exact.channels, inverted)  # It reaches the same limits with fewer states.
        return Limits(exact.channels, exact if exact.is_practical else None)
    if not inverted:
        found = PadeInverse.of(plant, region, 2)
        if not found:
            raise UnsupportedError("The plant is too large for the adjugate, and its Padé model is singular.")
        doubt = (
            "The plant is too large for exact limits. These are the limits of its Padé model, in which "
            "unstable zeros stand for delays."
        )
        return Limits(found.channels, None, (doubt,))
    if not (count := inverted.forbidden_zeros(region)):
        return Limits(inverted.channels, inverted)
    zeros = unstable_zeros(inverted.typical, count, region.decay)
    blocked = [blocked_outputs(plant, zero) for zero in zeros]
    channels = (
        replace(
            channel,
            zeros=tuple(z for z, hit in zip(zeros, blocked, strict=True) if hit[j]),
            chain=math.isinf(count),
        )
        for j, channel in enumerate(inverted.channels)
    )
    return Limits(tuple(channels), None)


def _common(choices: list[Channel]) -> Channel:
    """The limits that a channel has whichever inputs it uses."""
    zeros = list(choices[0].zeros)
    for choice in choices[1:]:
        left, shared = list(choice.zeros), []
        for zero in zeros:
            if twins := [other for other in left if abs(other - zero) <= SAME_ROOT * abs(zero)]:
                left.remove(twins[0])
                shared.append(zero)
        zeros = shared
    return Channel(
        output=choices[0].output,
        delay=min(choice.delay for choice in choices),
        relative_degree=min(choice.relative_degree for choice in choices),
        zeros=tuple(zeros),
        chain=all(choice.chain for choice in choices) and (len(choices) == 1 or bool(zeros)),
    )
