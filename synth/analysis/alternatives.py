"""What a triangular or block structure would save, against a diagonal loop."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unbraid.model.lti.matrices import Array, block_diag
from unbraid.model.problem import Problem
from unbraid.synth.decouplers.interface import Channel
from unbraid.synth.decouplers.limits import Known, cost, has_dead_time, structured
from unbraid.synth.region import region_of

# Beyond these, trying every order of the outputs, or any other structure, takes too long.
MAX_ORDERED_OUTPUTS = 4
MAX_ORDERED_OUTPUTS_WITH_DELAYS = 3
MAX_COMPARED_OUTPUTS = 5


@dataclass(frozen=True, kw_only=True)
class Alternative:
    """A triangular or block structure whose channels have milder limits than those of a diagonal loop.

    Allowing some interaction can free an output of a delay or of an unstable zero.

    Attributes
    ----------
    structure : str or tuple of int
        "lower", "upper", or the sizes of the diagonal blocks, as `unbraid.design` takes them.
    order : tuple of str
        The names of the outputs, in the order to which the structure applies. If that is not the plant's
        order, reorder the plant's outputs before you design.
    channels : tuple of Channel
        The limits under this structure, with two degrees of freedom, in the plant's order of the outputs.

    Examples
    --------
    A diagonal loop has this plant's zero at s = 1 in both channels, and a triangular one only in the last.

    >>> import unbraid
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> alternative = unbraid.analyze(plant).alternatives[0]
    >>> alternative.structure, [channel.zeros for channel in alternative.channels]
    ('lower', [(), ((1+0j),)])
    """

    structure: str | tuple[int, ...]
    order: tuple[str, ...]
    channels: tuple[Channel, ...]


def alternatives(problem: Problem, diagonal: tuple[Channel, ...], known: Known) -> tuple[Alternative, ...]:
    """The structures whose limits are milder than `diagonal`."""
    plant, region, p = problem.plant, region_of(problem), problem.plant.shape[0]
    if p > MAX_COMPARED_OUTPUTS:
        return ()

    def option(structure: str | tuple[int, ...], order: tuple[int, ...], mask: Array) -> Alternative:
        back = np.argsort(order)
        found = structured(plant, region, mask[np.ix_(back, back)] > 0, known)
        names = tuple(plant.outputs[i] for i in order)
        return Alternative(structure=structure, order=names, channels=found.channels if found else diagonal)

    def price(channels: tuple[Channel, ...]) -> tuple[int, float, int, int]:
        # Rounded, so that round-off does not decide between equal times.
        time = float(f"{sum(channel.least_response_time(plant.dt) for channel in channels):.9g}")
        return (
            sum(c.chain for c in channels),
            time,
            sum(len(c.zeros) for c in channels),
            sum(c.relative_degree for c in channels),
        )

    same = tuple(range(p))
    triangles = [option("lower", same, np.tri(p)), option("upper", same, np.tri(p).T)]
    if p <= (MAX_ORDERED_OUTPUTS_WITH_DELAYS if has_dead_time(plant) else MAX_ORDERED_OUTPUTS):
        best = min(
            (option("lower", order, np.tri(p)) for order in itertools.permutations(same)),
            key=lambda item: price(item.channels),
        )
        if price(best.channels) < min(price(item.channels) for item in triangles):
            triangles.append(best)
    blocks = [
        option((k, p - k), same, block_diag(np.ones((k, k)), np.ones((p - k, p - k))))
        for k in range(1, p)
        if p > 2
    ]
    return tuple(item for item in triangles + blocks if price(item.channels) < price(diagonal))


def savings(problem: Problem, found: tuple[Alternative, ...], diagonal: tuple[Channel, ...]) -> list[str]:
    """A sentence on each alternative but the one that was asked for."""
    outputs = problem.plant.outputs
    if not found and 1 < len(outputs) <= MAX_COMPARED_OUTPUTS:
        return ["A triangular or block structure would not ease these limits."]
    sentences = []
    for item in found:
        if (item.structure, item.order) != (problem.options.structure, outputs):
            order = f" with the outputs in the order {', '.join(item.order)}" if item.order != outputs else ""
            better = eased(item.channels, diagonal)
            sentences.append(f"Structure {label(item.structure)}{order} would ease the limits to: {better}.")
    return sentences


def eased(new: tuple[Channel, ...], old: tuple[Channel, ...]) -> str:
    """Those of the `new` limits that are milder than the `old` ones, in words."""
    return "; ".join(str(one) for one, other in zip(new, old, strict=True) if cost(one) < cost(other))


def label(structure: str | Sequence[int]) -> str:
    """As a plant file has it."""
    return f'"{structure}"' if isinstance(structure, str) else str(list(structure))
