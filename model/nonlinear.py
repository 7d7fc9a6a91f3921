"""Nonlinear plants: their operating point, their linear model, and their motion."""

import copy
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, optimize

from unbraid.model.checks import located, per_signal, real_array, signal_names, whole_number
from unbraid.model.errors import InputError
from unbraid.model.lti.matrices import EPS, Array, rest_point
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.problem.tabulated import problem_of_table
from unbraid.model.schedule.grid import Grid
from unbraid.model.schedule.table import ModelTable, checked_ranges

Function = Callable[[Array, Array], Any]
# The relative error of a step of the integration, and the relative drift that counts as an equilibrium.
TOLERANCE = 1e-9
# The search for the equilibrium goes on to near round-off, so that it meets TOLERANCE with room to spare.
ROOT_TOLERANCE = 1e-13
# The size assumed for a state or an input that is zero, since a relative tolerance needs one.
LEAST_SIZE = 1e-3
# A smaller coordinate of the operating point is a zero that the search has not quite reached.
ZERO = 1e-9
# A plant that needs more steps of the solver within one step of the simulation is taken to diverge.
MAX_SOLVER_STEPS = 20_000
# The linear models along each parameter, by the number of those. Between nine, a square root over a range of
# three to one is interpolated to 0.2%.
LINEARIZED_POINTS = {1: 9, 2: 5}
# An equilibrium that is searched for has its outputs within this share of those asked for.
HELD_WITHIN = 1e-6


class NonlinearPlant:
    """The plant dx/dt = model(x, u), y = output(x, u), with its equilibrium for the input `u0`.

    Design on its `linearize()`, and put the plant itself in the loop with ``Scenario(plant=...)``. States,
    inputs and outputs are in your own units, and are not deviations from the operating point.

    Parameters
    ----------
    model
        A function of the arrays x and u that returns dx/dt. It may instead be a NonlinearIOSystem of
        python-control, which may be discrete.
    output
        A function of x and u that returns y. Without it, y is x, or the outputs of the NonlinearIOSystem.
    x0
        The state at the operating point. If it is no equilibrium, it is the guess from which one is found.
    u0
        The inputs at the operating point, followed by the disturbances.
    disturbances
        How many of the last elements of u are disturbances. With none, disturbances add to the inputs.
    input_delays
        Dead times in the model's unit of time: one number, or one for each element of u.
    inputs, outputs
        The names of the signals. Those of the inputs leave out the disturbances.

    Attributes
    ----------
    x0, u0, y0
        The state, the inputs and the outputs at the equilibrium, in arrays.
    dt
        The sample time of a discrete model, or else 0.
    disturbances, input_delays, inputs, outputs
        As given, with the defaults filled in.

    Raises
    ------
    InputError
        The sizes do not fit, or no equilibrium is found from `x0`.

    Examples
    --------
    >>> import unbraid
    >>> tank = unbraid.NonlinearPlant(lambda level, flow: flow - level**0.5, x0=[3], u0=[2])
    >>> tank.x0.round(6).tolist()
    [4.0]
    """

    def __init__(
        self,
        model: Any,
        output: Function | None = None,
        *,
        x0: ArrayLike,
        u0: ArrayLike,
        disturbances: int = 0,
        input_delays: float | Sequence[float] = 0.0,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
    ) -> None:
        guess, self.u0 = real_array(x0, "x0", 1), real_array(u0, "u0", 1)
        self.disturbances = whole_number(disturbances, "disturbances", 0, len(self.u0) - 1)
        self.input_delays = np.array(per_signal(input_delays, len(self.u0), "input_delays", "input", least=0))
        m, control, self.dt = len(self.u0) - self.disturbances, sys.modules.get("control"), 0.0
        if output is not None and not callable(output):
            raise InputError("output must be a function of x and u. The outputs' names go in outputs.")
        if control and isinstance(model, control.NonlinearIOSystem):
            if model.dt is True or (model.nstates, model.ninputs) != (len(guess), len(self.u0)):
                raise InputError(
                    f"The system has {model.nstates} states, {model.ninputs} inputs and dt = {model.dt}. "
                    "Give x0 and u0 of those sizes, and dt as a number."
                )
            self._model: Function = lambda x, u: model.dynamics(0, x, u)
            self._output: Function = output or (lambda x, u: model.output(0, x, u))
            self.dt = float(model.dt or 0)
            if inputs is None and not model.input_labels[0].endswith("[0]"):
                inputs = model.input_labels[:m]
            labels = [] if output else model.output_labels
            if outputs is None and labels and not labels[0].endswith("[0]"):
                outputs = labels
        elif callable(model):
            self._model, self._output = model, output or _states
        else:
            raise InputError("model must be a function of x and u, or a python-control NonlinearIOSystem.")
        first = real_array(np.ravel(self._model(guess.copy(), self.u0.copy())), "model(x0, u0)", 1)
        if len(first) != len(guess):
            raise InputError(f"model(x0, u0) must return one number for each of the {len(guess)} states.")
        self.x0 = self._equilibrium(guess)
        self.y0 = real_array(self.output_at(self.x0, self.u0), "output(x0, u0)", 1)
        self.inputs = signal_names(inputs, m, "inputs", "u")
        self.outputs = signal_names(outputs, len(self.y0), "outputs", "y")

    def linearize(
        self,
        *,
        name: str = "controller",
        time_unit: str = "s",
        measured: Sequence[str | int] = (),
        schedule: Mapping[str, Sequence[float]] | None = None,
        u0: Callable[..., ArrayLike] | None = None,
        y0: Callable[..., ArrayLike] | None = None,
    ) -> Problem:
        """Linearise the plant by central differences: at its equilibrium, or along a range of equilibria.

        Parameters
        ----------
        name
            The name of the controller, which prefixes the generated files and functions.
        time_unit
            The model's unit of time: "ms", "s", "min" or "h". Nothing is rescaled.
        measured
            The disturbances that the controller is told of, by number from 1 or as "d1", "d2", ...
        schedule
            One or two parameters, each with its range: ``{"level": (3, 9)}``. The result is then a table of
            linear models, at nine values of one parameter or five of each of two. By default a parameter is
            the output of its name, and the other outputs keep their levels.
        u0, y0
            Functions that say which equilibrium belongs to the parameters, which they get as arguments. `u0`
            returns the inputs and the disturbances there. `y0` returns the outputs, and the inputs that hold
            them are then searched for.

        Returns
        -------
        Problem
            The linear plant with its delays, its operating point and its disturbance model, if it has one.

        Examples
        --------
        >>> import unbraid
        >>> tank = unbraid.NonlinearPlant(lambda level, flow: flow - level**0.5, x0=[3], u0=[2])
        >>> tank.linearize().plant.poles().real.round(6).tolist()
        [-0.25]
        >>> tank = unbraid.NonlinearPlant(lambda x, u: u - x**0.5, x0=[3], u0=[2], outputs=["level"])
        >>> tank.linearize(schedule={"level": (2, 6)}).schedule
        {'level': (2.0, 6.0)}
        """
        keywords: dict[str, Any] = {"name": name, "time_unit": time_unit, "measured": measured}
        if schedule is None:
            if u0 or y0:
                raise InputError("u0 and y0 say where the equilibria of a schedule are. Give schedule too.")
            return self._linear(with_disturbances=bool(measured), **keywords)
        with located("schedule"):
            ranges = checked_ranges(schedule or None)
        grid, plants = Grid.spanning(ranges, LINEARIZED_POINTS[len(ranges)]), dict[int, NonlinearPlant]()
        own = {key: float(self.y0[self.outputs.index(key)]) for key in ranges if key in self.outputs}
        if not (u0 or y0) and len(own) < len(ranges):
            raise InputError(
                f"A parameter of the schedule is none of the outputs ({', '.join(self.outputs)}). Give u0 or "
                "y0, a function that says which equilibrium belongs to it."
            )
        start = tuple(float(np.clip(own.get(key, np.mean(ends)), *ends)) for key, ends in ranges.items())
        for k, earlier in grid.outward(start):  # Each search starts from the equilibrium beside it.
            point, near = grid.points[k], plants[earlier[0]] if earlier else self
            held = [
                grid.named(point).get(output, level)
                for output, level in zip(self.outputs, self.y0, strict=True)
            ]
            with located(f"At {grid.words(point)}"):
                plants[k] = near._moved(
                    u0(*point) if u0 else near.u0, y0(*point) if y0 else None if u0 else held
                )
        models = [
            (grid.points[k], plant._linear(with_disturbances=True).local) for k, plant in plants.items()
        ]
        return problem_of_table(
            ModelTable.of(grid.names, models, True), parameters=grid.named(start), **keywords
        )

    def _moved(self, u0: ArrayLike, y0: ArrayLike | None) -> "NonlinearPlant":
        """The same plant at the equilibrium of these inputs; with `y0`, they are only the guess."""
        other, n, m = copy.copy(self), len(self.x0), len(self.inputs)
        guess, other.u0 = self.x0, np.array(per_signal(u0, len(self.u0), "u0", "input"))
        if y0 is not None:
            wanted, loads = np.array(per_signal(y0, len(self.y0), "y0", "output")), other.u0[m:]

            def errors(unknown: Array) -> Array:
                x, u = unknown[:n], np.r_[unknown[n:], loads]
                return np.asarray(np.r_[self._change(x, u), self.output_at(x, u) - wanted])

            with np.errstate(all="ignore"):
                tolerances = dict.fromkeys(("xtol", "ftol", "gtol"), ROOT_TOLERANCE)
                found = optimize.least_squares(
                    errors, np.r_[guess, other.u0[:m]], x_scale="jac", **tolerances
                ).x
            guess, other.u0 = found[:n], np.r_[found[n:], loads]
        other.x0 = other._equilibrium(guess)
        other.y0 = real_array(other.output_at(other.x0, other.u0), "output(x0, u0)", 1)
        if y0 is not None and not np.allclose(
            other.y0, wanted, rtol=HELD_WITHIN, atol=HELD_WITHIN * LEAST_SIZE
        ):
            raise InputError(
                f"no inputs were found that hold the outputs at {wanted.tolist()}. Narrow the range, or give "
                "u0."
            )
        return other

    def _linear(self, *, with_disturbances: bool, **keywords: Any) -> Problem:
        """With `with_disturbances`, those count from their own levels, as a sensor reads them."""
        n, m = len(self.x0), len(self.inputs)
        J = _jacobian(
            lambda v: np.r_[self._change(v[:n], v[n:]), self.output_at(v[:n], v[n:])], np.r_[self.x0, self.u0]
        )
        A = J[:n, :n] + np.eye(n) * rest_point(self.dt)  # In discrete time, J is that of x[k+1] - x[k].
        whole = System(A, J[:n, n:], J[n:, :n], J[n:, n:], dt=self.dt)
        whole = whole * System.delay(self.input_delays, dt=self.dt)
        return Problem(
            whole[:, :m].named(self.inputs, self.outputs),
            disturbance=whole[:, m:] if self.disturbances else None,
            u0=self.u0[:m].tolist(),
            y0=self.y0.tolist(),
            d0=self.u0[m:].tolist() if with_disturbances and self.disturbances else None,
            **keywords,
        )

    def __repr__(self) -> str:
        signals = f"({', '.join(self.inputs)}) -> ({', '.join(self.outputs)})"
        return f"<NonlinearPlant {signals}: {len(self.x0)} states>"

    def _change(self, x: Array, u: Array) -> Array:
        moved = np.asarray(self._model(x.copy(), u.copy()), float).ravel()
        return moved - x if self.dt else moved

    def output_at(self, x: Array, u: Array) -> Array:
        """Internal. y for the state x and the input u."""
        return np.asarray(self._output(x.copy(), u.copy()), float).ravel()

    def state_after(self, x: Array, u: Array, span: float) -> Array:
        """Internal. The state after the time `span` under a constant input; NaN if it runs away."""
        sizes = np.maximum(np.abs(self.x0), np.abs(x))
        floor = TOLERANCE * np.where(sizes > 0, sizes, LEAST_SIZE)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", integrate.ODEintWarning)
            try:
                if self.dt:
                    return x + self._change(x, u)
                path = integrate.odeint(
                    lambda x, t: self._change(x, u),
                    x,
                    [0, span],
                    rtol=TOLERANCE,
                    atol=floor,
                    mxstep=MAX_SOLVER_STEPS,
                )
            except (integrate.ODEintWarning, OverflowError):
                return x * np.nan
        return np.asarray(path[-1])

    def _equilibrium(self, guess: Array) -> Array:
        def is_at_rest(x: Array) -> bool:
            point = np.r_[x, self.u0]
            slopes = _jacobian(lambda v: self._change(v[: len(x)], v[len(x) :]), point)
            sizes = np.abs(slopes) @ np.maximum(np.abs(point), LEAST_SIZE)
            return bool((np.abs(self._change(x, self.u0)) <= TOLERANCE * sizes).all())

        with np.errstate(all="ignore"):
            if is_at_rest(guess):
                return guess
            for method in ("hybr", "lm"):  # The second also copes with integrators.
                found = optimize.root(
                    self._change, guess, args=(self.u0,), method=method, tol=ROOT_TOLERANCE
                ).x
                if is_at_rest(found):
                    return np.asarray(found)
        raise InputError(
            f"No equilibrium was found from x0, where the states change by {self._change(guess, self.u0)}. "
            "Give a better guess, or a u0 that holds the plant at rest."
        )


def _states(x: Array, u: Array) -> Array:
    return x


def _jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    # The cube root balances the truncation error of a central difference against round-off.
    steps = EPS ** (1 / 3) * np.where(np.abs(point) > ZERO, np.abs(point), 1.0)
    return np.column_stack(
        [(function(point + step) - function(point - step)) / (2 * step.max()) for step in np.diag(steps)]
    )
