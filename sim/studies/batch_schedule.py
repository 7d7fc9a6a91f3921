"""Many runs of a loop with a schedule, each at a point of its own."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unbraid.model.lti.loop import scale_frequency
from unbraid.model.lti.matrices import Array, rest_point
from unbraid.model.program import Kind
from unbraid.model.section import program_of
from unbraid.sim.engine.runner import Circuit
from unbraid.sim.engine.stack import Stack, wired
from unbraid.sim.scenarios.setup import Setup
from unbraid.sim.studies.models.tabulated import TabulatedModel, mixed
from unbraid.sim.studies.models.true_models import TrueModels


@dataclass(frozen=True)
class Points:
    """The runs share their references, so r and y stay about the setup's operating point. z and u do not."""

    models: TrueModels
    spread: Mapping[str, Array]  # The scheduled parameters that differ from run to run.

    @property
    def setup(self) -> Setup:
        return self.models.setup

    @cached_property
    def values(self) -> dict[str, Array]:
        assert self.setup.course
        given = self.setup.whole_loop.problem.values_at(self.setup.course.start)
        columns = np.broadcast_arrays(*(self.spread.get(name, value) for name, value in given.items()))
        return dict(zip(given, columns, strict=True))

    @cached_property
    def levels(self) -> tuple[Array, Array, Array] | None:
        """y, z and u at each run's operating point. None if they are the same at all points."""
        problem, reader = self.setup.whole_loop.problem, self.models.reader
        if not (isinstance(reader, TabulatedModel) and any(map(reader.varies, ("y0", "u0")))):
            return None
        (p, m), chosen = problem.unselected.plant.shape, problem.selection
        y = (reader.levels(self.values, "y0") + np.zeros(p))[:, chosen.outputs]
        u = (reader.levels(self.values, "u0") + np.zeros(m))[:, chosen.inputs]
        if not (problem.sensor and y.any()):
            return y, y, u
        gains = self.models.nominal_at(self.values, "sensor").response(rest_point(problem.plant.dt)).real
        return y, (gains @ y[:, :, None])[:, :, 0], u

    @property
    def fits_batch(self) -> bool:
        """Only the plant and the controller can differ from run to run, and not what stands around them."""
        setup = self.setup
        if not (setup.sample_time or setup.is_exact):  # Each run would sample a controller of its own.
            return not (setup.loop._schedule or self.levels)
        if not self.levels:
            return True
        limited = np.isfinite(setup.limits[2:] if setup.sample_time else setup.limits).any()
        return not (limited or setup.operator.events or (setup.course and setup.course.moves))

    def within_limits(self) -> Array | bool:
        """Mask of the runs whose operating point the limits include. Any other has an error to report."""
        if not self.levels:
            return True
        low, high, _ = self.setup.limits
        return np.asarray(((low <= self.levels[2]) & (self.levels[2] <= high)).all(axis=1))

    def feedbacks(self) -> Stack | None:
        """As `Setup.feedback`. None if all runs have the same."""
        setup, schedule = self.setup, self.setup.loop._schedule
        if not schedule:
            return None
        (m, measured), p = setup.feedback.shape, setup.truth.plant.shape[0]
        if not (dt := setup.sample_time):
            return mixed(schedule.controllers, self._weights).picked(range(m), range(p, p + measured))
        program = setup.loop.program.holding("p", np.column_stack(list(self.values.values())))
        M, lags = program.linear_map()
        whole = Stack(
            M.reshape(-1, *M.shape[-2:]), len(program.having(Kind.STATE)), np.atleast_2d(lags * dt), dt
        )
        whole = replace(whole, delays=whole.delays + np.zeros((len(self._weights), 1)))
        # What only the limits move, or only the status shows, is no part of the linear loop.
        return whole.pruned().picked(range(m), range(p, p + measured))

    def exact_controllers(self) -> Stack:
        """As `Setup.exact_controller`."""
        setup, schedule = self.setup, self.setup.loop._schedule
        if not schedule:
            return Stack.of(setup.exact_controller)
        controllers = mixed(schedule.controllers, self._weights)
        if setup.exact_controller.shape == controllers.shape:
            return controllers
        (m, measured), p = setup.feedback.shape, setup.truth.plant.shape[0]
        widths = [m, measured, m, p, measured, len(setup.used)]
        ahead, left, back, r, z, d = np.split(np.eye(sum(widths)), np.cumsum(widths)[:-1])
        told = np.equal.outer(setup.loop.problem.measured_columns, setup.used) @ d
        forwards = mixed(schedule.feedforwards, self._weights)
        return wired(
            forwards, controllers, np.vstack([told, r, z - left]), (ahead + back)[:, : 2 * m + measured]
        )

    @cached_property
    def _weights(self) -> Array:
        assert self.setup.loop._schedule
        return self.setup.loop._schedule.grid.weights(tuple(self.values.values()))  # type: ignore[arg-type]

    def at_rest(self, setup: Setup) -> Setup:
        """With a sampled controller that starts at each run's operating point."""
        if not (self.levels and setup.sample_time):
            return setup
        assert setup.course
        loop, (_, z, u), problem = copy.copy(setup.loop), self.levels, setup.loop.problem
        r = problem.operating_point[0]
        if loop._schedule:
            loop.program = loop.program.at_rest(setup.course.start, (r, z, u), problem.measured_levels)
        else:
            loop.program = program_of(
                setup.loop.sampled_controller, np.hstack([np.tile(r, (len(z), 1)), z]), u
            )
        return replace(setup, loop=loop)

    def started(self, circuit: Circuit) -> Circuit:
        """With each run's own parameters and inputs on its bus."""
        places = dict(zip(self.values, circuit.watched, strict=True))
        own = {places[name]: column for name, column in self.spread.items()}
        if self.levels:
            own |= dict(zip(circuit.u, self.levels[2].T, strict=True))
        return replace(circuit, starts=own, scales=lambda: self._scales)

    @cached_property
    def _scales(self) -> Array:
        """As `Loop._scales`."""
        loop, plants = self.setup.loop, self.models.nominal_at(self.values, "plant")
        frequency = scale_frequency(plants.dt, float(np.mean(loop._response_times)))
        return np.asarray(np.linalg.norm(plants.frequency_response(frequency), axis=2))
