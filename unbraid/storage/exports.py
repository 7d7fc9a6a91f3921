"""A result as a table and a picture."""

from typing import TYPE_CHECKING, Protocol

from unbraid.model.showing.display import picture
from unbraid.model.showing.progress import stage
from unbraid.sim.scenarios.results import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Exportable(Protocol):
    def csv(self) -> str: ...
    def plot(self) -> "Figure": ...


@stage("Writing the results")
def exported(result: Exportable, table_name: str, picture_name: str) -> dict[str, str | bytes]:
    """The content of the two files, by these names."""
    return {table_name: result.csv(), picture_name: picture(result.plot(), "png")}


def simulation_files(simulation: Simulation) -> dict[str, str | bytes]:
    return exported(simulation, "simulation.csv", "steps.png")
