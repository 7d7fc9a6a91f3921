"""The [uncertainty] table: what is stated about the errors of a model and of its sensors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from unbraid.model.checks import Numbers, is_list, located, per_signal, real_number, rectangular
from unbraid.model.errors import InputError
from unbraid.model.io.convert import convert
from unbraid.model.lti.delays import same_times
from unbraid.model.lti.system import System

ENTRY_ERRORS = ("gain", "time_constant", "delay")
# Each model is tried at every step of the tuning, so a longer list is better thinned out.
MAX_MODELS = 200

Spread = float | Sequence[Sequence[float]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Uncertainty:
    """The plants and the noise that a controller must survive: the [uncertainty] table of a plant file.

    A spread is a share: 0.1 allows any factor from 0.9 to 1.1, and each factor varies on its own.

    If none of `gain`, `time_constant`, `delay`, `parameters` and `models` is given, a transfer matrix with
    dead time is taken to be empirical. Each of its gains, time constants and delays then has a spread of
    0.1, or 0.6 times the error that makes the plant singular if that is less.

    Parameters
    ----------
    gain, time_constant, delay
        The spreads of the entries of G: one number, or a matrix with one for each entry. A model in state
        space has one factor on all its time constants. Where several rows and columns share a pole that
        does not decay, the entries cannot vary apart, and `gain` acts on each input.
    parameters
        The spreads of the model's named parameters, by name.
    actuator_gain
        The spread of each actuator's gain: one number, or one for each input. The default is 0.2.
    noise
        The standard deviation of each measurement, in its own unit, independent from sample to sample.
    models
        Other models of the same plant, such as other operating points or repeated fits, each as
        `unbraid.system` takes it. The actuators' errors apply to them too; the other spreads do not.

    Examples
    --------
    >>> import unbraid
    >>> errors = unbraid.Uncertainty(gain=0.05, delay=0.2, noise=[0.01, 0.02])
    >>> plant = [["2*exp(-s)/(5*s+1)", "exp(-2*s)/(8*s+1)"], ["exp(-3*s)/(6*s+1)", "3*exp(-s)/(7*s+1)"]]
    >>> unbraid.Problem(plant, uncertainty=errors).uncertainty.noise
    (0.01, 0.02)
    """

    gain: Spread | None = None
    time_constant: Spread | None = None
    delay: Spread | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    actuator_gain: Numbers | None = None
    noise: Numbers | None = None
    models: Sequence[Any] = ()

    @property
    def states_model_error(self) -> bool:
        """Internal. Whether anything is said about the model itself, so that no default is assumed."""
        return bool(self.parameters or len(self.models)) or any(
            getattr(self, kind) is not None for kind in ENTRY_ERRORS
        )

    def beside(self, local: "Uncertainty") -> "Uncertainty":
        """Internal. With what one model of a schedule says of itself, wherever this one is silent."""
        own = self if self.states_model_error else local
        actuators = local.actuator_gain if self.actuator_gain is None else self.actuator_gain
        return replace(own, actuator_gain=actuators, noise=local.noise if self.noise is None else self.noise)

    def _checked(self, plant: System, measurements: int, values: Mapping[str, Any]) -> "Uncertainty":
        if not isinstance(self.parameters, Mapping):
            raise InputError("parameters must be a table of spreads, such as {K = 0.2}.")
        if not is_list(self.models) or len(self.models) > MAX_MODELS:
            raise InputError(
                f"models must be a list of at most {MAX_MODELS} models. In a plant file, start each with the "
                "line [[uncertainty.models]]."
            )
        actuators, noise = self.actuator_gain, self.noise
        if actuators is not None:
            given = per_signal(actuators, plant.shape[1], "actuator_gain", "input")
            actuators = tuple(_share(spread, "actuator_gain") for spread in given)
        if noise is not None:
            noise = per_signal(noise, measurements, "noise", "measurement", least=0)
        return replace(
            self,
            gain=_entry_spread(self.gain, "gain", plant),
            time_constant=_entry_spread(self.time_constant, "time_constant", plant),
            delay=_entry_spread(self.delay, "delay", plant),
            parameters={
                name: real_number(spread, f"parameters.{name}", least=0)
                for name, spread in self.parameters.items()
            },
            actuator_gain=actuators,
            noise=noise,
            models=tuple(_model(given, k, plant, values) for k, given in enumerate(self.models, 1)),
        )


def _share(given: Any, what: str) -> float:
    spread = real_number(given, what, least=0)
    # A weak entry's gain may even have the wrong sign. A time or an actuator's gain may not reach zero.
    if spread >= 1 and what != "gain":
        raise InputError(f"{what} = {spread:g} is too wide. It is a share under 1: 0.2 stands for ±20%.")
    return spread


def _entry_spread(given: Any, what: str, plant: System) -> Spread | None:
    if given is None:
        return None
    if not is_list(given):
        if real_number(given, what) >= 1:
            raise InputError(f"{what} = {given:g} is too wide. It is a share under 1: 0.2 stands for ±20%.")
        return _share(given, what)
    rows = rectangular(given, what)
    if (len(rows), len(rows[0])) != plant.shape:
        raise InputError(
            f"{what} is {len(rows)}×{len(rows[0])}. Give one number, or one for each entry of G, which is "
            f"{plant.shape[0]}×{plant.shape[1]}."
        )
    return tuple(tuple(_share(spread, what) for spread in row) for row in rows)


def _model(given: Any, number: int, plant: System, values: Mapping[str, Any]) -> System:
    with located(f"model {number}"):
        model = convert(given, "G", plant.dt, values)
        if model.shape != plant.shape:
            raise InputError(
                f"it is {model.shape[0]}×{model.shape[1]}, and the plant is {plant.shape[0]}×"
                f"{plant.shape[1]}. Give it the plant's outputs and inputs, in the same order."
            )
        if not same_times(model.dt, plant.dt):
            raise InputError(f"it has dt = {model.dt:g}, and the plant has {plant.dt:g}. Make them agree.")
    return model.named(plant.inputs, plant.outputs)
