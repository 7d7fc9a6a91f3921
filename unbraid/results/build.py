"""What `generate` and `build` have made."""

import html
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from unbraid.codegen.footprint import Footprint
from unbraid.model.showing.display import Shown
from unbraid.results.design import Design
from unbraid.results.summary import written_text
from unbraid.sim.scenarios.results import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Code(Shown):
    """The source that `generate` made.

    Attributes
    ----------
    files
        The text of each file, by its name.
    footprint
        The controller's RAM and flash, in bytes, and its operations in each step.
    fmus
        The content of each FMU, by the name of its file, if FMUs were asked for.
    written
        The paths of the files, if they were written to a folder.
    platforms
        For each FMU, the platforms that it has a binary for, by FMI's names, such as "win64".
    missing_platforms
        For each FMU, the platforms whose binary could not be made, each with the reason and the remedy.

    Examples
    --------
    >>> import unbraid
    >>> code = unbraid.generate(unbraid.design([["2/(5*s+1)"]], time_constant=1))
    >>> "controller.c" in code.files, code.written
    (True, ())
    """

    files: Mapping[str, str]
    footprint: Footprint
    fmus: Mapping[str, bytes]
    written: tuple[Path, ...] = ()
    platforms: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    missing_platforms: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    def __str__(self) -> str:
        sizes = (f"{name} ({text.count(chr(10))} lines)" for name, text in self.files.items())
        files = written_text(self.written) or f"Generated {', '.join(sizes)}"
        return "\n".join([f"Code: {self.footprint}", files, *self._platform_lines()])

    def _platform_lines(self) -> list[str]:
        """What each FMU holds and lacks. A reason that several binaries share is given once."""
        lines = []
        absences: dict[str, list[str]] = {}
        for name, held in self.platforms.items():
            missing = self.missing_platforms.get(name, {})
            lacks = f", and none for {', '.join(missing)}" if missing else ""
            lines.append(f"{name} has {'binaries' if held[1:] else 'a binary'} for {', '.join(held)}{lacks}.")
            for platform, reason in missing.items():
                absences.setdefault(reason, []).append(platform)
        for reason, platforms in absences.items():
            lines += [f"For {', '.join(dict.fromkeys(platforms))}:", textwrap.indent(reason, "  ")]
        return lines


@dataclass(frozen=True, eq=False, repr=False)
class Build(Shown):
    """Everything that `build` made. Printing it gives the summary, and a notebook shows the report.

    Attributes
    ----------
    design
        The verified Design.
    simulation
        The plant file's scenarios, or else a step of each reference and each disturbance.
    code
        The generated source.
    report
        The content of report.html.
    written
        The paths of all the files.

    Examples
    --------
    >>> import unbraid
    >>> built = unbraid.build([["2/(5*s+1)"]], "out")
    >>> list(built.simulation.cases)
    ['r1', 'd1']
    """

    design: Design
    simulation: Simulation
    code: Code
    report: str
    written: tuple[Path, ...]

    def plot(self) -> "Figure":
        """A matplotlib figure of the simulation's time responses."""
        return self.simulation.plot()

    def _repr_html_(self) -> str:
        return (
            f'<iframe sandbox srcdoc="{html.escape(self.report)}" '
            'style="width:100%;height:40em;border:0"></iframe>'
        )

    def __str__(self) -> str:
        return f"{self.design}\n{self.simulation}\nCode: {self.code.footprint}\n{written_text(self.written)}"
