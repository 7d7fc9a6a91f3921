"""What every design method returns."""

from dataclasses import dataclass

from unbraid.model.lti.system import System
from unbraid.synth.decouplers.interface import Inversion
from unbraid.synth.feedback.optimization import Tuned
from unbraid.synth.methods.pid.blocks import Block, Pid

# The interaction that an exact decoupler may have: the round-off of an ill-conditioned plant.
EXACT = 1e-6
# What a design on a Padé model may leave with the true delays: the wider of the usual settling bands.
APPROXIMATE = 0.05

Part = tuple[System, str, str]  # With the letters of its inputs and its outputs.


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """What a design is made of. The points of a schedule take it over from their neighbours."""

    inversion: Inversion
    decoupler: System  # From r to [u; y].
    fastest: tuple[float, ...]  # The time constants for which the feedback was tuned.
    times: tuple[float, ...]  # Those of the decoupler.
    smoothing: tuple[float, ...]  # The time constant of one more lag in each channel, or 0.
    feedback: Tuned | None = None  # None if the decoupler's model serves as the feedback.


@dataclass(frozen=True, kw_only=True)
class Synthesis:
    """A candidate, not yet verified. The fields mean what those of `unbraid.Design` do."""

    controller: System  # From [r; z] to u.
    formulas: tuple[str, ...]
    time_constants: tuple[float, ...]
    loops: tuple[Pid, ...] = ()
    blocks: tuple[Block, ...] = ()
    layout: str = ""  # "internal model" or "feedforward", if the controller is made of `parts`.
    parts: tuple[Part, ...] = ()
    notes: tuple[str, ...] = ()
    max_interaction: float = EXACT  # The limit to which the designed loop is held.
    tuning: Tuning | None = None  # If the controller is a decoupler with a loop around it.
    method: str = ""  # The one that made it. `synthesize` fills it in, unless another method took over.
