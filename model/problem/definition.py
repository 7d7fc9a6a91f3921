"""What the user asks for: a plant, the wishes for its design, and the target that will run it."""

import keyword
import math
import re
import reprlib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from unbraid.model.checks import (
    Numbers,
    input_limits,
    located,
    signal_names,
    suggestion,
)
from unbraid.model.errors import InputError
from unbraid.model.exact.rational import to_float
from unbraid.model.exact.rounded.merging import merged
from unbraid.model.exact.state_space import realize
from unbraid.model.io.convert import convert
from unbraid.model.io.ideal_pid import as_controller
from unbraid.model.io.model_table import check_can_vary, models, parameter_values
from unbraid.model.lti.diagram import added, diagram
from unbraid.model.lti.matrices import Array, block_diag, rest_point
from unbraid.model.lti.stability import is_stable
from unbraid.model.lti.system import System
from unbraid.model.problem.fields import (
    at_outputs,
    check_new_selection,
    checked_settings,
    disturbance_fields,
    levels,
    units,
)
from unbraid.model.problem.scenarios import check_courses, scenario_events, scenario_signals, sensor_errors
from unbraid.model.problem.simplification import as_written, simplified
from unbraid.model.scenario import Scenario, StudyPlan, parameter_factors
from unbraid.model.schedule.grid import Point, in_words
from unbraid.model.schedule.table import SYSTEMS, Local, ModelTable, checked_ranges
from unbraid.model.selection import (
    Selection,
    with_input_as_disturbance,
)
from unbraid.model.settings import Options, Target
from unbraid.model.time_units import time_unit_named
from unbraid.model.uncertainty.description import Uncertainty

# Noise of 1% of its range does not wear a valve out, and is about what an operator takes for a quiet trend.
NOISE_SHARE = 0.01
# The name prefixes those of files and of C symbols, which tools limit in length.
MAX_IDENTIFIER_LENGTH = 64


@dataclass(frozen=True)
class Problem:
    """A plant, and all that a plant file can say about it.

    The outputs are y = plant u + disturbance d, and the controller measures z = sensor y. Each system may be
    given as anything that `unbraid.system` takes, and is held as a `System`.

    Parameters
    ----------
    plant
        From the inputs u to the outputs y. What is held leaves out lags that are negligible beside the
        plant's own, and has one copy of an unstable pole that the entries share to the digits of their
        coefficients. `simplifications` says so.
    name
        Heads the summaries, and prefixes the generated files and symbols.
    source
        Where the model comes from. It is copied into the code and the report.
    time_unit
        "ms", "s", "min" or "h": the unit of every time, delay and rate. Nothing is rescaled.
    sensor
        From y to the measurements. By default the outputs are measured as they are.
    disturbance
        From the disturbances d to y; `Gd` in a plant file. By default the disturbances add to the inputs.
    disturbance_names
        A name for each column of `disturbance`; `disturbances` in a plant file. The default is d1, d2, ...
    measured
        The disturbances that the controller is told of, by name or by number from 1. They get a feedforward.
    u0, y0, d0
        The operating point, from which the model's signals are deviations: one number, or one for each
        input, output or disturbance, in the signals' own units. The default is zero.
    input_units, output_units
        A text for each signal, such as "kg/h", for the generated code's header and the FMUs.
    parameters
        Numbers by name, or expressions in the names before them. A system that is given as text may use
        them, and a scenario or a study may vary them.
    schedule
        One or two of the parameters that are measured while the plant runs, each with its range:
        ``{"speed": (-1000, 1000)}``. The design then covers that range. For a table of models in the place of
        parameters, see `unbraid.scheduled`.
    controller
        Your own controller, as `unbraid.Loop` takes it.
    scenarios
        What `unbraid.simulate` runs by default.
    uncertainty
        How the real plant may differ from the model, and the sensors' noise; see `Uncertainty`.
    study
        The [study] table, which holds the defaults of `unbraid.study`.
    options, target
        The [design] and [target] tables. Their keys are the keywords of `unbraid.design`; set them with
        `updated`.

    Attributes
    ----------
    simplifications
        A sentence for each change that was made to the plant as it was written.

    Raises
    ------
    InputError
        A value is of the wrong kind or size, or out of its range.

    Examples
    --------
    >>> import unbraid
    >>> problem = unbraid.Problem([["k/(5*s+1)"]], name="Tank 1", time_unit="min", parameters={"k": 2})
    >>> print(problem)
    Tank 1: 1 inputs (u1), 1 outputs (y1), 1 states, 0 delays, time in min
    >>> problem.updated(time_constant=3).options.time_constant
    (3.0,)
    """

    plant: System
    _: KW_ONLY
    name: str = "controller"
    source: str = ""
    time_unit: str = "s"
    sensor: System | None = None
    disturbance: System | None = None
    disturbance_names: Sequence[str] | None = None
    measured: Sequence[str | int] = ()
    u0: Numbers | None = None
    y0: Numbers | None = None
    d0: Numbers | None = None
    input_units: Sequence[str] | None = None
    output_units: Sequence[str] | None = None
    parameters: Mapping[str, float | str] = field(default_factory=dict)
    schedule: Mapping[str, Sequence[float]] = field(default_factory=dict)
    controller: System | None = None
    scenarios: Sequence[Scenario] = ()
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    study: StudyPlan = field(default_factory=StudyPlan)
    options: Options = field(default_factory=Options)
    target: Target = field(default_factory=Target)
    # The model as written, if it has parameters or was simplified.
    _table: Mapping[str, Any] = field(default_factory=dict, repr=False)
    # The models of a schedule, if they are given point by point.
    _models: ModelTable | None = field(default=None, repr=False)
    # The input whose moves by hand are the last of the disturbances.
    _by_hand: int | None = field(default=None, repr=False)
    # The problem from which [design] outputs and inputs have selected this one.
    _whole: "Problem | None" = field(default=None, repr=False, compare=False)
    simplifications: tuple[str, ...] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        for key in ("name", "source"):
            if not isinstance(text := getattr(self, key), str):
                raise InputError(f"{key} must be text in quotes; got {reprlib.repr(text)}.")
        values = parameter_values(self.parameters)
        plant = convert(self.plant, "G", parameters=values)
        if not all(plant.shape):
            raise InputError("The plant needs at least one input and one output.")
        checked: dict[str, Any] = {"plant": plant, "time_unit": time_unit_named(self.time_unit)}
        checked["options"], checked["target"] = checked_settings(self.options, self.target, plant)
        if values and not self._table and not isinstance(self.plant, System):
            checked["_table"] = _model_keys(self.plant, self.sensor, self.disturbance)
        checked["sensor"] = at_outputs(self.sensor, "sensor", "columns", plant, values)
        checked["disturbance"] = load = at_outputs(self.disturbance, "Gd", "rows", plant, values)
        p, m = plant.shape
        checked["u0"], checked["y0"] = levels(self.u0, m, "u0", "input"), levels(self.y0, p, "y0", "output")
        checked["input_units"] = units(self.input_units, m, "input_units")
        checked["output_units"] = units(self.output_units, p, "output_units")
        checked |= disturbance_fields(load, self.disturbance_names, self.measured, self.d0)
        if self.controller is not None:
            checked["controller"] = as_controller(self.controller, "K", parameters=values)
        for key, value in checked.items():
            object.__setattr__(self, key, value)
        self._simplify()
        self._check_uncertainty(values)
        with located("[schedule]"):
            self._check_schedule()
        if self.selected is self:  # Else the selected problem has just checked the rest.
            self._check_operating_point()
            for scenario in self.scenarios:
                self.check_scenario(scenario)

    def _simplify(self) -> None:
        """Files store the plant as it was written, so this is done and reported on each load."""
        written = as_written(self.plant)
        plant, notes = simplified(written, self.time_unit, self.least_decay_rate)
        object.__setattr__(self, "plant", plant)
        object.__setattr__(self, "simplifications", notes)
        if not self.parameters and not self._models:
            keys = _model_keys(written, self.sensor, self.disturbance) if notes else {}
            object.__setattr__(self, "_table", keys)

    def _check_uncertainty(self, values: Mapping[str, Any]) -> None:
        if not isinstance(self.uncertainty, Uncertainty):
            raise InputError("uncertainty must be an unbraid.Uncertainty, such as Uncertainty(gain=0.1).")
        with located("[uncertainty]"):
            checked = self.uncertainty._checked(self.plant, (self.sensor or self.plant).shape[0], values)
            self.check_parameters(checked.parameters)
        object.__setattr__(self, "uncertainty", checked)

    def _check_schedule(self) -> None:
        object.__setattr__(self, "schedule", checked_ranges(self.schedule))
        if not self._models:
            self.check_parameters(self.schedule)
        for k, (name, (low, high)) in enumerate(self.schedule.items()):
            if not low <= (value := self.parameter_value(name)) <= high:
                raise InputError(
                    f"{name} is {value:g} under [parameters], outside its range of {low:g} to {high:g}. "
                    "Give it the value at which the plant usually starts."
                )
            if self._models and not (axis := self._models.grid.axes[k])[0] <= low < high <= axis[-1]:
                raise InputError(
                    f"the range of {name} goes beyond the models, which reach from {axis[0]:g} to "
                    f"{axis[-1]:g}. Narrow it, or add a model."
                )

    def _check_operating_point(self) -> None:
        low, high, _ = self.input_limits
        if (np.clip(self.u0 or 0.0, low, high) != (self.u0 or 0.0)).any():
            raise InputError(
                f"u_min and u_max must include the operating point, which is u0 = {self.u0 or 0}. "
                "Give u0 under [plant], or the limits as deviations from it."
            )
        if self.y0 and self.target.y_max and (np.abs(self.y0) > self.target.y_max).any():
            raise InputError(
                "y_max bounds y itself, not its deviation, so it must be at least |y0|. Raise it."
            )

    def updated(self, **settings: Any) -> "Problem":
        """A copy with other values for keys of [design] and [target].

        Parameters
        ----------
        **settings
            Keywords of `unbraid.design`, in the same units. None clears a key that may be left out.

        Returns
        -------
        Problem
            The copy, checked as a new one is.
        """
        design_keys = [item.name for item in fields(Options)]
        target_keys = [item.name for item in fields(Target)]
        for key in settings:
            if key not in design_keys + target_keys:
                raise InputError(f"There is no setting {key!r}. {suggestion(key, design_keys + target_keys)}")
        if self._whole and settings.keys() & {"outputs", "inputs"}:
            return self.unselected.updated(**settings)
        check_new_selection(settings, self.options, self.target, self.plant)
        design = {key: value for key, value in settings.items() if key in design_keys}
        target = {key: value for key, value in settings.items() if key in target_keys}
        return replace(self, options=replace(self.options, **design), target=replace(self.target, **target))

    @property
    def point(self) -> Point:
        """Internal. The values under [parameters] of those that are scheduled."""
        return tuple(map(self.parameter_value, self.schedule))

    def values_at(self, point: Point) -> dict[str, float]:
        """Internal. The scheduled parameters there, by name."""
        return dict(zip(self.schedule, point, strict=True))

    @property
    def table(self) -> ModelTable | None:
        """Internal. The models of the schedule, if they are given point by point."""
        return self._models

    @property
    def written(self) -> Mapping[str, Any]:
        """Internal. The keys that give the model, with the named parameters still in them."""
        return self._table

    def at(self, point: Point) -> "Problem":
        """Internal. The problem with no schedule, and with its parameters standing at these values."""
        if point not in self._frozen:
            with located(f"At {in_words(self.values_at(point))}"):
                self._frozen[point] = self.unselected.at(point).selected if self._whole else self._at(point)
        return self._frozen[point]

    @cached_property
    def _frozen(self) -> dict[Point, "Problem"]:
        return {}

    def _at(self, point: Point) -> "Problem":
        parameters = {**self.parameters, **self.values_at(point)}
        # Alternative models stand beside the problem's own, and say nothing of other points.
        uncertainty = self.uncertainty if point == self.point else replace(self.uncertainty, models=())
        if self._models:
            parts = self._models.at(point)._asdict()
            uncertainty = uncertainty.beside(parts.pop("uncertainty"))
        else:
            systems = models(self._table, self.plant.dt, parameter_values(parameters))
            parts = dict(zip(SYSTEMS, systems, strict=True))
        parts["plant"] = parts["plant"].named(self.plant.inputs, self.plant.outputs)
        if self._by_hand is not None:
            if self._models:
                u0, d0 = parts["u0"], parts["d0"]
            else:  # The last of this problem's own disturbances is that input already.
                u0, d0 = self.u0, self.d0 and np.array(self.d0)[:-1].tolist()
            parts |= with_input_as_disturbance(parts["plant"], parts["disturbance"], u0, d0, self._by_hand)
        fixed: dict[str, Any] = {"schedule": {}, "_models": None, "scenarios": ()}
        return replace(self, **parts, **fixed, parameters=parameters, uncertainty=uncertainty)

    @property
    def is_manual_mode(self) -> bool:
        """Internal. Whether `manual.in_manual` made it."""
        return self._by_hand is not None

    @property
    def local(self) -> Local:
        """Internal. The model as an entry of a table."""
        at_rest = self.u0, self.y0, self.d0
        u0, y0, d0 = (None if given is None else np.atleast_1d(given).tolist() for given in at_rest)
        return Local(as_written(self.plant), self.sensor, self.disturbance, u0, y0, d0, self.uncertainty)

    @property
    def disturbance_labels(self) -> tuple[str, ...]:
        """Internal. The names of the columns of `disturbance`."""
        count = self.disturbance.shape[1] if self.disturbance else 0
        return signal_names(self.disturbance_names, count, "disturbances", "d")

    @property
    def without_disturbances(self) -> "Problem":
        """Internal. With loads at the inputs in their place."""
        return replace(self, disturbance=None, disturbance_names=None, measured=(), d0=None, scenarios=())

    @property
    def measured_columns(self) -> list[int]:
        """Internal. The positions of the measured disturbances among all."""
        return [self.disturbance_labels.index(str(name)) for name in self.measured]

    @property
    def measured_levels(self) -> Array:
        """Internal. The measured disturbances at the operating point."""
        return np.asarray((np.zeros(len(self.disturbance_labels)) + (self.d0 or 0))[self.measured_columns])

    @cached_property
    def selected(self) -> "Problem":
        """Internal. The part that [design] outputs and inputs name, on which every step works."""
        if not (self.options.outputs or self.options.inputs):
            return self
        chosen = self.selection
        return replace(
            self,
            **self._selected_systems(self),
            u0=chosen.values(self.u0, "inputs"),
            y0=chosen.values(self.y0, "outputs"),
            input_units=chosen.values(self.input_units, "inputs"),
            output_units=chosen.values(self.output_units, "outputs"),
            uncertainty=chosen.uncertainty(self.uncertainty, self.sensor),
            options=replace(self.options, outputs=None, inputs=None, **chosen.settings(self.options)),
            target=replace(self.target, **chosen.settings(self.target)),
            _whole=self,
        )

    @property
    def whole(self) -> "Problem | None":
        """Internal. The problem from which this one was selected, if any."""
        return self._whole

    @property
    def unselected(self) -> "Problem":
        """Internal. The whole plant again, with the settings of this selected problem."""
        if not (whole := self._whole):
            return self
        options = replace(self.options, outputs=whole.options.outputs, inputs=whole.options.inputs)
        return replace(whole, name=self.name, source=self.source, options=options, target=self.target)

    @property
    def selection(self) -> Selection:
        """Internal. Where the selected signals are in the whole plant."""
        whole = self._whole or self
        return Selection.of(whole.plant, whole.options.outputs, whole.options.inputs)

    def like_selected(self, other: "Problem") -> "Problem":
        """Internal. The same part of another model of the whole plant. Any other model stays as it is."""
        if not self._whole or other.plant.shape != self._whole.plant.shape:
            return other
        return Problem(**self._selected_systems(other), _whole=other)

    def _selected_systems(self, whole: "Problem") -> dict[str, Any]:
        chosen = self.selection
        return {
            "plant": chosen.plant(as_written(whole.plant)),
            "sensor": chosen.sensor(whole.sensor),
            "disturbance": chosen.disturbance(whole.disturbance),
        }

    @property
    def identifier(self) -> str:
        """The name as it prefixes files and symbols: ASCII letters, digits and underscores."""
        letters = "".join(c for c in unicodedata.normalize("NFKD", self.name) if not unicodedata.combining(c))
        word = re.sub(r"[^A-Za-z0-9]+", "_", letters)[:MAX_IDENTIFIER_LENGTH].strip("_")
        if word[:1].isalpha() and not keyword.iskeyword(word):
            return word
        return f"controller_{word}".rstrip("_")

    def __str__(self) -> str:
        (p, m), plant = self.plant.shape, self.plant
        time = f"sampled every {plant.dt:g} {self.time_unit}" if plant.dt else f"time in {self.time_unit}"
        return (
            f"{self.name}: {m} inputs ({', '.join(plant.inputs)}), {p} outputs ({', '.join(plant.outputs)}), "
            f"{plant.order} states, {len(plant.delays)} delays, {time}"
        ) + "".join(f", {name} from {low:g} to {high:g}" for name, (low, high) in self.schedule.items())

    def with_parameters(self, values: Mapping[str, float]) -> "Problem":
        """Internal. The plant, sensor and disturbance alone, built anew with these values of parameters."""
        self.check_parameters(values)
        if self._whole:
            return self.like_selected(self._whole.with_parameters(values))
        if self._models:
            point = tuple(values.get(name, self.parameter_value(name)) for name in self.schedule)
            plant, sensor, load, *_ = self._models.at(point)
        else:
            plant, sensor, load = models(
                self._table, self.plant.dt, parameter_values({**self.parameters, **values})
            )
        return Problem(plant.named(self.plant.inputs, self.plant.outputs), sensor=sensor, disturbance=load)

    def check_parameters(self, names: Iterable[str]) -> None:
        """Internal. Refuse a name that is no parameter of the model."""
        for name in names:
            if self._models and name in self.schedule:
                continue
            if name not in self.parameters or not self._table:
                advice = suggestion(name, self.parameters) if self._table else "Define it under [parameters]."
                raise InputError(f"The model has no parameter {name!r}. {advice}")
            check_can_vary(name, self.parameters)

    def check_scenario(self, scenario: Scenario) -> None:
        """Internal. Refuse a scenario that does not fit the plant."""
        if not isinstance(scenario, Scenario):
            raise InputError(f"A Scenario is needed, but this is a {type(scenario).__name__}.")
        with located(f"scenario {scenario.name!r}"):
            scenario_signals(scenario, self.plant, self.disturbance)
            self.check_parameters(scenario.parameters)
            parameter_factors(scenario.factors, self.parameters)
            check_courses(scenario, self.schedule, self.plant.outputs)
            scenario_events(scenario, self.plant)
            sensor_errors(scenario, (self.sensor or self.plant).shape[0])
            input_limits(scenario, self.plant.shape[1])

    @cached_property
    def input_limits(self) -> Array:
        """Internal. Rows of u_min, u_max and rate_max, infinite where there is none."""
        target, chosen = self.target, self.selection
        if self.options.inputs:
            unlimited = {"u_min": -math.inf, "u_max": math.inf, "rate_max": math.inf}
            given = {
                key: chosen.for_all_inputs(getattr(target, key), none) for key, none in unlimited.items()
            }
            target = replace(target, **given)
        return input_limits(target, self.plant.shape[1])

    @property
    def is_limited(self) -> bool:
        """Internal. Whether any input has a limit on its level or its rate."""
        return bool(np.isfinite(self.input_limits).any())

    @property
    def needs_anti_windup(self) -> bool:
        """Internal. Whether the actuators may get other inputs than the controller asks for."""
        return self.target.tracking or self.is_limited

    @cached_property
    def input_noise_limits(self) -> Array:
        """Internal. The standard deviation that the sensors' noise may cause in each input, or inf."""
        low, high, _ = self.input_limits
        given = self.options.max_input_noise
        return np.asarray(NOISE_SHARE * (high - low) if given is None else np.zeros(len(low)) + given)

    def parameter_value(self, name: str) -> float:
        """Internal. The number that a named parameter stands for."""
        return to_float(parameter_values(self.parameters)[name])

    @cached_property
    def operating_point(self) -> tuple[Array, Array, Array]:
        """Internal. y, z and u at the operating point."""
        outputs, inputs = self.plant.shape
        y, u = np.zeros(outputs) + (self.y0 or 0), np.zeros(inputs) + (self.u0 or 0)
        if not self.sensor:
            return y, y, u
        z = self.sensor(rest_point(self.plant.dt)).real @ y if y.any() else np.zeros(self.sensor.shape[0])
        if not np.isfinite(z).all():
            raise InputError("The sensor integrates, so it has no level at rest. Leave out y0.")
        return y, z, u

    @cached_property
    def output_map(self) -> System:
        """Internal. From y to [y; z], where z is what the controller measures."""
        p, dt = self.plant.shape[0], self.plant.dt
        return diagram({"y": p}, {"z": (self.sensor or System.gain(np.eye(p), dt=dt), "y")}, "y, z")

    @cached_property
    def measured_plant(self) -> System:
        """Internal. From u to the measurements z."""
        return self.plant if self.sensor is None else self.sensor * self.plant

    @cached_property
    def generalized_plant(self) -> System:
        """Internal. From [u; d] to [y; z]. Without Gd, the disturbances add to the inputs."""
        plant, load, m = self.plant, self.disturbance, self.plant.shape[1]
        if load is None:
            both = plant * np.tile(np.eye(m), 2)
        elif (entries := as_written(plant).exact) and load.exact and not is_stable(load):
            entries = entries.beside(load.exact)  # Feedback can only reach a pole that is shared.
            both = merged(realize(entries), entries, self.least_decay_rate)[0]
        else:
            both = added(plant, load)
        return self.output_map * both

    @property
    def least_decay_rate(self) -> float:
        """Internal. How fast every mode of the loop must decay."""
        radius = self.options.radius
        if radius:
            return abs(math.log(radius)) / self.plant.dt
        return self.options.decay_rate or 0.0

    @property
    def allowed_entries(self) -> Array:
        """Internal. Mask of the entries, from references to outputs, that the structure leaves free."""
        structure, p = self.options.structure, self.plant.shape[0]
        if isinstance(structure, str):
            return {"diagonal": np.eye(p), "lower": np.tri(p), "upper": np.tri(p).T}[structure] > 0
        return block_diag(*(np.ones((size, size)) for size in structure)) > 0


def _model_keys(plant: Any, sensor: Any, disturbance: Any) -> dict[str, Any]:
    """The systems that are given, under their keys in a plant file."""
    parts = {"G": plant, "sensor": sensor, "Gd": disturbance}
    return {key: part for key, part in parts.items() if part is not None}
