"""A controller at each point of a grid, all in line."""

from dataclasses import dataclass

from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.model.schedule.alignment import mixed
from unbraid.model.schedule.grid import Grid, Point


@dataclass(frozen=True, eq=False)
class ScheduledController:
    """Between the points, the matrices and the delays are interpolated linearly."""

    grid: Grid
    controllers: tuple[System, ...]  # From [r; z] to u.
    feedforwards: tuple[System, ...]  # From the measured disturbances to [u; z]. Empty if there are none.
    steady_gains: Array  # By point: the inputs that [r; the measured disturbances] need at rest.

    def controller(self, point: Point) -> System:
        return mixed(self.controllers, self.grid.weights(point))

    def feedforward(self, point: Point) -> System | None:
        return mixed(self.feedforwards, self.grid.weights(point)) if self.feedforwards else None

    def without(self, k: int) -> "ScheduledController":
        """Without point k of its one parameter."""
        kept = [j for j in range(len(self.controllers)) if j != k]
        return ScheduledController(
            Grid(self.grid.names, (tuple(self.grid.axes[0][j] for j in kept),)),
            tuple(self.controllers[j] for j in kept),
            tuple(one for j, one in enumerate(self.feedforwards) if j != k),
            self.steady_gains[kept],
        )
