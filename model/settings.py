"""The [design] and [target] tables: the wishes for a design, and the target that will run it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unbraid.model.checks import (
    Numbers,
    input_limits,
    is_list,
    one_of,
    per_signal,
    plain_key,
    real_number,
    whole_number,
)
from unbraid.model.errors import InputError
from unbraid.model.lti.delays import same_times
from unbraid.model.lti.system import System

# The coefficients of a Padé approximant grow as factorials, and soon exhaust double precision.
MAX_PADE_ORDER = 20


@dataclass(frozen=True, kw_only=True)
class Options:
    """The [design] table of a plant file, as `Problem.options`. `Problem.updated` changes it.

    Times are in the plant's time unit, and rates in its inverse.

    Attributes
    ----------
    method
        The name of the design method; see `unbraid.design`. Only its spelling is settled here. The steps
        that take a Problem refuse a name that they do not know.
    structure
        Which outputs a reference may move: "diagonal", "lower" or "upper" (triangular), or the sizes of
        diagonal blocks, such as ``[2, 1]``.
    dof
        Degrees of freedom. With 2 the controller treats references and measurements apart; with 1 it sees
        only their difference.
    time_constant
        Of each output's response to its reference: one number, or one for each output. None has it tuned.
    max_sensitivity
        The peak of the sensitivity function that the tuning tries to stay under. It is a ratio above 1.
    pade
        Design on a Padé model of this order, from 1 to 20. None designs on the true delays.
    decay_rate
        Every mode of the closed loop must decay faster than exp(-decay_rate t).
    radius
        For a discrete plant, in place of `decay_rate`: every pole of the loop must lie inside this circle.
    max_input_noise
        The standard deviation that the noise in `Uncertainty.noise` may cause in each input, in the input's
        unit: one number, or one for each. The default is 1% of the range of each input that has limits.
    outputs, inputs
        The names of the outputs to control and of the inputs to use, or their numbers from 1. None takes all.
    """

    method: str = "auto"
    structure: str | Sequence[int] = "diagonal"
    dof: int = 2
    time_constant: Numbers | None = None
    max_sensitivity: float = 1.6
    pade: int | None = None
    decay_rate: float | None = None
    radius: float | None = None
    max_input_noise: Numbers | None = None
    outputs: Sequence[str] | None = None
    inputs: Sequence[str] | None = None

    def _checked(self, plant: System) -> "Options":
        outputs = plant.shape[0]
        structure = self.structure
        if is_list(structure):
            structure = tuple(
                whole_number(size, "A block size in structure", 1, outputs) for size in structure
            )
            if sum(structure) != outputs:
                raise InputError(f"The block sizes in structure must add up to the {outputs} outputs.")
        else:
            structure = one_of(structure, ("diagonal", "lower", "upper"), "structure")
        times, decay, radius = self.time_constant, self.decay_rate, self.radius
        if radius is not None and (
            decay is not None or not plant.dt or real_number(radius, "radius", above=0) > 1
        ):
            raise InputError("radius is for a discrete plant, at most 1, and in place of decay_rate.")
        if times is not None:
            times = per_signal(times, outputs, "time_constant", "output", above=0)
        if (noise := self.max_input_noise) is not None:
            noise = per_signal(noise, plant.shape[1], "max_input_noise", "input", above=0)
        return replace(
            self,
            max_input_noise=noise,
            method=plain_key(self.method).replace("_", "-") if isinstance(self.method, str) else self.method,
            structure=structure,
            dof=whole_number(self.dof, "dof", 1, 2),
            time_constant=times,
            max_sensitivity=real_number(self.max_sensitivity, "max_sensitivity", above=1),
            pade=None if self.pade is None else whole_number(self.pade, "pade", 1, MAX_PADE_ORDER),
            decay_rate=None if decay is None else real_number(decay, "decay_rate", least=0),
            radius=None if radius is None else float(radius),
        )


@dataclass(frozen=True, kw_only=True)
class Target:
    """The [target] table of a plant file, as `Problem.target`. `Problem.updated` changes it.

    Limits are on the signals themselves, not on their deviations from the operating point. Each is one
    number, or one for each signal. In a list of input limits, an infinite entry stands for no limit.

    Attributes
    ----------
    sample_time
        Of the generated code, in the plant's time unit. None has it chosen. A discrete plant has its own.
    discretization
        How the controller is sampled: "tustin", "zoh" (zero-order hold), "exact" (designed again on the
        sampled plant), or "auto", which chooses.
    prewarp
        The frequency at which Tustin's rule is exact, in radians per time unit.
    precision
        The arithmetic of the generated code: "float32", "float64" or "fixed". Fixed point needs `u_min`,
        `u_max` and `y_max`.
    u_min, u_max
        The range of each input, in its own unit.
    rate_max
        How fast each input may move, in its own unit per time unit.
    y_max
        The largest magnitude of each output and of its reference, in the output's unit.
    manual
        Whether the code lets an operator put inputs in manual, and drops a loop whose sensor fails.
    tracking
        Whether the code can be told what the actuators really got.
    """

    sample_time: float | None = None
    discretization: str = "auto"
    prewarp: float | None = None
    precision: str = "float32"
    u_min: Numbers | None = None
    u_max: Numbers | None = None
    rate_max: Numbers | None = None
    y_max: Numbers | None = None
    manual: bool = False
    tracking: bool = False

    def _checked(self, plant: System) -> "Target":
        outputs, inputs = plant.shape
        step = None if self.sample_time is None else real_number(self.sample_time, "sample_time", above=0)
        if step and plant.dt and not same_times(step, plant.dt):
            raise InputError(f"sample_time is {step:g}, but the plant has dt = {plant.dt:g}. Leave it out.")
        low, high, rate = (
            tuple(row.tolist()) if np.isfinite(row).any() else None for row in input_limits(self, inputs)
        )
        method = one_of(self.discretization, ("auto", "tustin", "zoh", "exact"), "discretization")
        precision = one_of(self.precision, ("float32", "float64", "fixed"), "precision")
        warp = None if self.prewarp is None else real_number(self.prewarp, "prewarp", above=0)
        if warp and (plant.dt or method not in ("auto", "tustin") or warp * (step or 0) >= np.pi):
            raise InputError(
                "prewarp is for Tustin's rule, and must be under the Nyquist frequency, π/sample_time."
            )
        bounded = low and high and np.isfinite([low, high]).all()
        if precision == "fixed" and not (bounded and self.y_max is not None):
            raise InputError(
                'precision = "fixed" scales its numbers from the ranges. Give u_min, u_max and y_max.'
            )
        for key in ("manual", "tracking"):
            if not isinstance(getattr(self, key), bool):
                raise InputError(f"{key} must be true or false.")
        return Target(
            manual=self.manual,
            tracking=self.tracking,
            sample_time=step,
            prewarp=warp,
            discretization=method,
            precision=precision,
            u_min=low,
            u_max=high,
            rate_max=rate,
            y_max=None if self.y_max is None else per_signal(self.y_max, outputs, "y_max", "output", above=0),
        )
