"""Block diagrams with named signals, flattened to one system."""

from collections.abc import Mapping, Sequence

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System, append, wire


def diagram(inputs: Mapping[str, int], blocks: Mapping[str, tuple[System, str]], outputs: str) -> System:
    """Join blocks by name.

    `inputs` gives the width of each external signal. Each block is keyed by the signal that it produces,
    and lists what drives it. Lists are separated by commas, and hold sums: "r, y - model". A key such
    as "u:2 y" splits a block's outputs: the first two are u, and the rest y.
    """
    widths = dict(inputs)
    for key, (block, _) in blocks.items():
        *sized, last = key.split()
        first = {name: int(width) for name, width in (item.split(":") for item in sized)}
        widths |= first | {last: block.shape[0] - sum(first.values())}
    rows = np.split(np.eye(sum(widths.values())), np.cumsum(list(widths.values()))[:-1])
    selectors = dict(zip(widths, rows, strict=True))

    def read_sum(text: str) -> Array:
        names = text.replace("- ", "-").replace("+ ", "").split()
        terms = [-selectors[name[1:]] if name.startswith("-") else selectors[name] for name in names]
        return np.asarray(np.sum(terms, axis=0))

    def read(signals: str) -> Array:
        return np.vstack([read_sum(text) for text in signals.split(",")])

    parts = [block for block, _ in blocks.values()]
    external = sum(inputs.values())
    wiring = np.vstack([np.zeros((external, sum(widths.values())))] + [read(s) for _, s in blocks.values()])
    source = System.gain(np.eye(external), dt=parts[0].dt)
    return wire([source, *parts], wiring, np.eye(len(wiring), external), read(outputs))


def added(first: System, second: System) -> System:
    """From the inputs of both to the sum of their outputs. States that they share, as with Bd, stand once."""
    both = diagram(
        {"a": first.shape[1], "b": second.shape[1]}, {"x": (first, "a"), "y": (second, "b")}, "x + y"
    )
    n = first.order
    if not n or not np.array_equal(first.A, second.A):
        return both
    merged = System(first.A, both.B[:n] + both.B[n:], both.C[:, :n], both.D, delays=both.delays, dt=both.dt)
    # The same A does not yet mean the same C. Any point off the poles tells.
    x = (1 + np.abs(first.A).sum(axis=1).max()) * np.exp(1j)
    late = [
        System(*one.matrices, delays=np.full(len(one.delays), one.dt or 1 / abs(x)), dt=one.dt)
        for one in (both, merged)
    ]
    return merged.pruned(keep_states=True) if np.allclose(late[0](x), late[1](x), rtol=1e-9, atol=0) else both


def stacked(*systems: System) -> System:
    """One input for all, and their outputs one above the other."""
    whole, width = append(*systems), systems[0].shape[1]
    return whole.mapped(np.eye(whole.shape[0]), np.tile(np.eye(width), (len(systems), 1)))


def delayed_copies(taps: Sequence[tuple[int, float]], width: int, dt: float = 0.0) -> System:
    """The system whose k-th output is input `taps[k][0]`, delayed by `taps[k][1]`."""
    picks = np.eye(width)[[signal for signal, _ in taps]]
    return System.delay([time for _, time in taps], dt=dt).mapped(np.eye(len(taps)), picks)
