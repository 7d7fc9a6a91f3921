"""What a design says of the plants that differ from its model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from unbraid.model.uncertainty.plant_set import Member
from unbraid.results.summary import labelled

MAX_FACTORS_SHOWN = 16  # A longer list of a plant's factors is not read.
FACTORS_IN_SUMMARY = 2  # They fit on one line. The report and design.json have them all.


@dataclass(frozen=True, kw_only=True)
class WorstPlant:
    """The worst plant that a search of the uncertainty found. A worse one may exist.

    Attributes
    ----------
    factors
        The factor on each quantity that differs from the model, named as in a `Scenario`:
        "gain[top, steam]", "time_constant[top, steam]", "delay[top, steam]", the name of a parameter, or
        "actuator_gain[steam]".
    model
        0 for the problem's own model, or the number of one of `Uncertainty.models`, from 1.
    peak_sensitivity, sampled_sensitivity
        On this plant, of the designed loop and with the generated code. Infinite if that loop is unstable.
    limit
        The peak that the tuning allows on such a plant: `max_sensitivity`, times 1.5 if the model is off,
        and times 1.5 again if the actuators are.

    Examples
    --------
    >>> import unbraid
    >>> worst = unbraid.design("exp(-s)/(5*s+1)", dof=1, time_constant=2).robustness.worst_plant
    >>> worst.factors["delay[y1, u1]"], worst.stable
    (1.1, True)
    """

    factors: Mapping[str, float]
    model: int = 0
    peak_sensitivity: float
    sampled_sensitivity: float
    limit: float

    @property
    def stable(self) -> bool:
        """Whether both the designed and the sampled loop are stable on this plant."""
        return math.isfinite(self.peak_sensitivity) and math.isfinite(self.sampled_sensitivity)

    def __str__(self) -> str:
        return self._listed(MAX_FACTORS_SHOWN)

    @property
    def _in_brief(self) -> str:
        return self._listed(FACTORS_IN_SUMMARY)

    def _listed(self, most: int) -> str:
        parts = [f"{name} ×{factor:.3g}" for name, factor in self.factors.items()]
        if len(parts) > most + 1:
            parts[most:] = [f"and {len(parts) - most} more factors"]
        if self.model:
            parts.insert(0, f"model {self.model} of [uncertainty]")
        return ", ".join(parts) or "the model itself"

    @property
    def _peak(self) -> str:
        """Of the loop that ships."""
        return f"{self.sampled_sensitivity:.2f}" if self.stable else "unstable"


class Exhibits(NamedTuple):
    """The plants behind the figures, for the report. The loop is stable on `draws` and on `worst`."""

    draws: tuple[Member, ...]
    worst: Member | None
    coupled: tuple[Member, ...]  # The typical plant and the one that couples the most, if any could couple.


@dataclass(frozen=True, kw_only=True)
class Robustness:
    """What a controller does on plants that differ from its model, and with noisy sensors.

    The plants are those of the problem's `Uncertainty`. The worst plants and couplings are *found* by a
    search, so the true worst may be higher. `proved_share` is *proved*, so the true margin may be wider.

    Attributes
    ----------
    uncertainty
        The set of plants in words, with what was stated and what is assumed.
    notes
        Sentences on each stated spread that cannot act as it is written.
    worst_plant
        The `WorstPlant` with errors of both the model and the actuators.
    worst_model_error, worst_actuator_error
        The same with each kind alone. The first is None if the model is taken to be exact.
    typical_cross_coupling
        The median of `Design.cross_coupling` over seeded random plants. They have errors of the model alone,
        or of the actuators if the model is exact.
    worst_cross_coupling
        The largest that was found, with both kinds of error. It is infinite if a loop is unstable.
    noise_is_stated, input_noise
        The standard deviation of each input, by name and in its own unit, with the generated code on the
        model. It is for `Uncertainty.noise` if that is stated, and else for a noise of 1 on each measurement.
    noise_gain
        The peak gain from the measurements to the inputs, as a multiple of that at rest. It is None if the
        plant integrates.
    proved_share
        The sampled loop is proved stable with all the spreads at once up to this multiple of their size, so
        1 or more covers them all. It is None if nothing could be proved.
    not_proved
        What the proof does not cover, or "".

    Examples
    --------
    >>> import unbraid
    >>> robustness = unbraid.design("exp(-s)/(5*s+1)", time_constant=2).robustness
    >>> robustness.uncertainty
    'each gain, time constant and delay ±10% (assumed); actuator gains ±20% (assumed)'
    >>> robustness.worst_plant.stable
    True
    """

    uncertainty: str
    notes: tuple[str, ...] = ()
    worst_plant: WorstPlant
    worst_model_error: WorstPlant | None
    worst_actuator_error: WorstPlant
    typical_cross_coupling: float
    worst_cross_coupling: float
    noise_is_stated: bool
    input_noise: Mapping[str, float]
    noise_gain: float | None
    proved_share: float | None
    not_proved: str = ""
    _exhibits: Exhibits = field(repr=False, compare=False)

    def __str__(self) -> str:
        found = f"worst peak sensitivity {self.worst_plant._peak}"
        if self.worst_model_error:
            found = (
                f"worst peak sensitivity {self.worst_model_error._peak} for the model's errors, "
                f"{self.worst_plant._peak} with the actuators' too"
            )
        if not (self.worst_model_error or self.worst_plant).stable:
            found = "a plant on which the loop is unstable"
        if self._exhibits.coupled:
            typical, worst = (
                f"{value:.2g}" if math.isfinite(value) else "unbounded"
                for value in (self.typical_cross_coupling, self.worst_cross_coupling)
            )
            found += f",\ncross-coupling typically {typical}, at worst {worst}"
        found += f"\nworst plant: {self.worst_plant._in_brief}"
        rows = {"Uncertainty:": self.uncertainty, "  found:": found, "  proved:": self._proof}
        return "\n".join(labelled(label, text) for label, text in (rows | {"Noise:": self._noise}).items())

    @property
    def _proof(self) -> str:
        if self.proved_share is None:
            return " ".join(filter(None, ["nothing.", self.not_proved]))
        text = f"stable up to {self.proved_share:.3g} times all these spreads at once"
        return f"{text}. {self.not_proved}" if self.not_proved else text

    @property
    def _noise(self) -> str:
        inputs = ", ".join(f"{name} {deviation:.3g}" for name, deviation in self.input_noise.items())
        if self.noise_is_stated:
            return f"standard deviation of the inputs: {inputs}"
        if self.noise_gain is not None:
            return f"none stated; noise gain {self.noise_gain:.3g} (peak over the gain at rest)"
        return f"none stated; a noise of 1 on each measurement would give the inputs {inputs}"
