"""Whether the loops can be separated, and at what price."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from unbraid.model.errors import UnsupportedError
from unbraid.model.problem import Problem
from unbraid.model.realization import entries_of
from unbraid.synth.adjugate import Adjugate
from unbraid.synth.delay_zeros import blocked_outputs, unstable_zeros
from unbraid.synth.inversion import Channel, Inversion
from unbraid.synth.inverted_loop import InvertedLoop
from unbraid.synth.region import Region

# The determinant of an n×n plant with delays has up to n! terms.
MAX_ADJUGATE_SIZE = 4


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """The verdict for the requested structure, and what each channel of a diagonal loop must carry."""

    name: str
    decouplable: bool
    reason: str
    channels: tuple[Channel, ...] = ()
    _inversion: Inversion | None = field(default=None, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """What `unbraid analyze --json` prints."""
        channels = [asdict(c) | {"zeros": [[z.real, z.imag] for z in c.zeros]} for c in self.channels]
        return {
            "name": self.name,
            "decouplable": self.decouplable,
            "reason": self.reason,
            "channels": channels,
        }

    def __str__(self) -> str:
        lines = [f"{self.name}: {'can' if self.decouplable else 'cannot'} be decoupled. {self.reason}"]
        if self.channels:
            lines += ["Every diagonal loop carries at least:", *(f"  {channel}" for channel in self.channels)]
        return "\n".join(lines)

    __repr__ = __str__


def analyze(problem: Problem) -> Analysis:
    plant, region = problem.plant, Region(problem.plant.dt)
    (p, m), entries = plant.shape, entries_of(problem.plant)
    independent = entries.independent_rows()
    if len(independent) < p:
        tied = next(name for i, name in enumerate(plant.outputs) if i not in independent)
        cause = (
            f"has {p} outputs but only {m} inputs"
            if m < p
            else f"is singular (rank {len(independent)} of {p})"
        )
        reason = (
            f"The plant {cause}: output {tied!r} cannot be moved independently of the others. "
            "Leave that output out, or add an input that acts on it."
        )
        return Analysis(name=problem.name, decouplable=False, reason=reason)
    if m > p:
        raise UnsupportedError("The plant has more inputs than outputs. Leave some inputs out.")
    inverted = None if plant.dt else InvertedLoop.of(plant, entries)
    count = region.forbidden_poles(inverted.typical().inverse()) if inverted else 1
    inversion: Inversion | None = inverted if not count else None
    if p <= MAX_ADJUGATE_SIZE or (entries.is_rational and not inversion):
        exact = Adjugate.of(plant, entries, region)
        inversion = inversion if inversion and inversion.channels == exact.channels else exact
    if inversion:
        channels = inversion.channels
    elif inverted:
        zeros = unstable_zeros(inverted.typical(), count, region.decay)
        channels = tuple(
            replace(
                c, zeros=tuple(z for z in zeros if blocked_outputs(plant, z)[j]), chain=count == float("inf")
            )
            for j, c in enumerate(inverted.channels)
        )
    else:
        raise UnsupportedError(
            "The plant is too large for the adjugate, and no pairing makes its inverse causal."
        )
    reason = "Every output can be moved independently of the others."
    return Analysis(
        name=problem.name, decouplable=True, reason=reason, channels=channels, _inversion=inversion
    )
