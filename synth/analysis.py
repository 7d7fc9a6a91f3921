"""Whether the loops can be separated, and at what price."""

from dataclasses import asdict, dataclass, field
from typing import Any

from unbraid.model.problem import Problem
from unbraid.synth.feedback import region_of
from unbraid.synth.inversion import Channel
from unbraid.synth.inversions import Limits, limits


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """The verdict for the requested structure, and what each channel of a diagonal loop must carry."""

    name: str
    decouplable: bool
    reason: str
    channels: tuple[Channel, ...] = ()
    _limits: Limits | None = field(default=None, compare=False)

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
    plant, region = problem.plant, region_of(problem)
    found = limits(plant, region)
    if not found:
        return Analysis(name=problem.name, decouplable=False, reason="singular")
    return Analysis(name=problem.name, decouplable=True, reason="", channels=found.channels, _limits=found)
