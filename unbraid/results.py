"""What the steps of the front door return."""

import html
import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from unbraid.codegen.backends.source import Source
from unbraid.codegen.footprint import Footprint
from unbraid.codegen.lowering.assembly import AUTOMATIC, Mode, Operation
from unbraid.codegen.lowering.discretize import discretize, discretize_feedforward, discretize_schedule
from unbraid.codegen.lowering.governor import Governor
from unbraid.codegen.lowering.realization import Frozen, Realization
from unbraid.codegen.outline.blocks import Diagram
from unbraid.model.errors import InputError
from unbraid.model.lti.diagram import diagram
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.program import Program
from unbraid.model.schedule.controller import ScheduledController
from unbraid.model.showing.display import Shown
from unbraid.model.showing.equations import equations
from unbraid.model.uncertainty.plant_set import Member
from unbraid.schedule import Schedule
from unbraid.sim.loops import Loop
from unbraid.sim.margins import Margins
from unbraid.sim.scenarios.results import Simulation
from unbraid.synth.methods.ignored import ignored_options
from unbraid.synth.methods.pid.blocks import Block, Pid
from unbraid.version import VERSION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# As the summary and the report name them.
DISCRETIZATIONS = {
    "tustin": "Tustin's rule",
    "tustin-ahead": "Tustin's rule with measurements extrapolated by half a sample",
    "zoh": "zero-order hold",
    "exact": "designed in discrete time",
}
WIDTH = 110  # Of a summary's lines.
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
        return "\n".join(_labelled(label, text) for label, text in (rows | {"Noise:": self._noise}).items())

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


@dataclass(frozen=True, kw_only=True, eq=False)
class ManualMode:
    """What the controller does while one input is in manual.

    Attributes
    ----------
    let_go
        The name of the output that is paired with that input, and is then not controlled. A spare input has
        None.
    design
        The verified `Design` of the other loops, to which that input is a measured disturbance. It is None if
        there is none, and the other inputs are then held.
    reason
        Why there is none, or "".

    Examples
    --------
    >>> import unbraid
    >>> design = unbraid.design([["2/(5*s+1)", "1/(4*s+1)"], [0, "1/(3*s+1)"]], manual=True)
    >>> mode = design.manual_modes["u2"]
    >>> mode.let_go, mode.design.problem.plant.outputs
    ('y2', ('y1',))
    """

    let_go: str | None
    design: "Design | None" = None
    reason: str = ""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Design(Shown):
    """A controller, with its evidence.

    `design` returns only verified ones. One from `load_design` may fail on the plant in its file; it then
    says so, and does not become code.

    Times are in the plant's time unit. Printing a design gives a summary, and a notebook also shows its plot.

    Attributes
    ----------
    problem
        The plant and the settings for which it was made.
    method
        The method that made it. `problem.options.method` is the one that was asked for.
    controller
        Before sampling: a System from [references; measurements] to the plant's inputs, all as deviations
        from the operating point. The sign of the feedback is inside it.
    formulas
        Each output's response to its own reference, rounded for reading.
    time_constants
        Of those responses, one for each output. It is empty for PID loops with BLT tuning.
    loops, blocks
        For the PID methods: a `Pid` for each output, and each `Block` of the decoupler.
    margins
        The stability margins and the interaction of the loop before sampling.
    robustness
        The verdict on plants that differ from the model, and on noise: a `Robustness`. It is None only if
        the code fails its checks on the model itself.
    sample_time
        The time between two steps of the generated code.
    discretization
        How the controller was sampled: "tustin", "tustin-ahead" (Tustin's rule, with the measurements
        extrapolated by the half sample that the hold loses), "zoh" (zero-order hold), or "exact" (designed
        in discrete time).
    cross_coupling
        In a step of one reference, the largest move of an output that should stay still, as a share of the
        step. It is measured with the generated code against the continuous plant, inside the inputs' limits.
    sampled_sensitivity
        The peak of the sensitivity function with the generated code in the loop; infinite if it is unstable.
    notes, warnings
        Sentences on what was added or approximated, and on what deserves a second look.
    layout
        The block diagram that the report draws: "internal model", "feedforward", or "" for a single block.
    equations
        The blocks of that diagram, as rounded formulas.
    realization
        How the code arranges its sums: "plain" as designed, "shared" with common sums computed once, or
        "sections" with a block-diagonal state matrix as well.
    anti_windup
        The scheme and its setting, such as "conditioning 1"; or "" if the inputs have no limits.
    rounding_error
        The largest difference of y from the same loop in float64, as a share of the step.
    feedforward
        If disturbances are measured: a System from those to [what they add to the inputs; what they leave in
        the measurements], before sampling. The second part is taken off the measurements that `controller`
        gets.
    schedule
        If the problem has one: a `Schedule` with the points and the figures along the range. The controller
        and the figures above are then those at the values under [parameters]; the warnings cover the whole
        range.
    manual_modes
        With `manual` under [target]: a `ManualMode` for each input, by its name.

    Examples
    --------
    >>> import unbraid
    >>> design = unbraid.design([["2*exp(-s)/(5*s+1)"]], time_constant=2, sample_time=0.1)
    >>> design.formulas
    ('exp(-s)/(1 + 2 s)',)
    >>> design.controller.inputs
    ('reference y1', 'measured y1')
    >>> design.sampled_controller.dt
    0.1
    """

    problem: Problem
    method: str
    controller: System
    formulas: tuple[str, ...]
    time_constants: tuple[float, ...]
    loops: tuple[Pid, ...] = ()
    blocks: tuple[Block, ...] = ()
    margins: Margins
    robustness: Robustness | None = None
    sample_time: float
    discretization: str
    cross_coupling: float
    sampled_sensitivity: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    layout: str = ""
    equations: tuple[str, ...] = ()
    realization: str = "plain"
    anti_windup: str = ""
    rounding_error: float = 0.0
    feedforward: System | None = None
    schedule: Schedule | None = None
    manual_modes: Mapping[str, ManualMode] = field(default_factory=dict)
    _is_operated: bool = False  # Whether the code has the modes and the tracking that the target asks for.
    _scheduled: ScheduledController | None = None
    # Of a scheduled design: itself with the parameters standing at their own values. And of that: its code.
    _nominal: "Design | None" = None
    _frozen: Frozen | None = None
    _redesigned: System | None = None
    _governor: Governor | None = None
    # The response times for which the code was formed, if the margins have been measured again since.
    _tuned_times: tuple[float, ...] = ()
    # The check that fails, or "". It is None until the design is measured, and so in a changed copy.
    _fault: str | None = field(default=None, init=False)
    # The program that the checks ran, so that it is not built twice. A changed copy has none.
    _checked_program: Program | None = field(default=None, init=False)

    @property
    def ignored_options(self) -> dict[str, str]:
        """The keys of [design] and [target] that this design does not honour, each with the reason."""
        problem, target = self.problem, self.problem.target
        by_rule = bool(self.loops) and not self.time_constants
        found = ignored_options(problem, self.method, tuned_by_rule=by_rule)
        if self._scheduled and problem.options.dof == 1 and self.layout == "feedforward":
            found["dof"] = "a schedule needs two degrees of freedom where the plant is unstable"
        if self._redesigned and problem.options.pade:
            found.setdefault("pade", "the sampled controller is designed on the sampled plant")
        if problem.plant.dt and target.discretization not in ("auto", "exact"):
            found["discretization"] = "the plant is discrete already"
        if target.sample_time and not math.isclose(target.sample_time, self.sample_time):
            found["sample_time"] = f"the controller was made for {self.sample_time:g}"
        if problem.options.max_input_noise and not problem.uncertainty.noise:
            found["max_input_noise"] = "[uncertainty] states no noise"
        return found

    def _judged(self, fault: str, program: Program | None) -> "Design":
        object.__setattr__(self, "_checked_program", program)
        object.__setattr__(self, "_fault", fault)
        return self

    @property
    def _code_times(self) -> tuple[float, ...]:
        return self._tuned_times or self.margins.response_times

    @cached_property
    def sampled_controller(self) -> System:
        """The discrete system that the code computes within its limits, with its rounded coefficients."""
        return self._loop.sampled_controller.named(self.controller.inputs, self.controller.outputs)

    @cached_property
    def _realization(self) -> Realization:
        if self._frozen:
            return self._frozen
        how = self.sample_time, self.discretization
        sampled = self._redesigned or discretize(self.problem, self.controller, *how)
        return Realization(
            self.problem,
            sampled,
            min(self._code_times),
            self.realization,
            self.anti_windup,
            self._governor,
            self.feedforward and discretize_feedforward(self.feedforward, *how),
            self._scheduled and discretize_schedule(self.problem, self._scheduled, *how),
            self._operation if self._is_operated else AUTOMATIC,
        )

    @property
    def _operation(self) -> Operation:
        outputs = self.problem.plant.outputs
        modes = (
            Mode(
                outputs.index(mode.let_go) if mode.let_go else None,
                mode.design._realization.blueprint if mode.design else None,
            )
            for mode in self.manual_modes.values()
        )
        return Operation(self.problem.target.tracking, tuple(modes))

    @property
    def _mode_sentences(self) -> list[str]:
        sentences = []
        for j, mode in enumerate(self.manual_modes.values()):
            let_go = (
                f"y[{self.problem.plant.outputs.index(mode.let_go)}] is let go"
                if mode.let_go
                else "no output is let go"
            )
            sentences.append(
                f"With u[{j}] in manual, {let_go}{'' if mode.design else ', and no other input moves'}."
            )
        return sentences

    @cached_property
    def _loop(self) -> Loop:
        program = self._checked_program or self._realization.program(self.problem.target.precision)
        times = self.margins.response_times or self._code_times  # An unstable loop has none of its own.
        return Loop.from_program(
            self.problem, self.controller, self.sample_time, program, times, self.feedforward, self._scheduled
        )

    @cached_property
    def _source(self) -> Source:
        return Source(
            self.problem,
            self._loop.program,
            self.sample_time,
            self.formulas,
            self._realization.protection,
            VERSION,
            self._diagram,
            modes=self._mode_sentences,
        )

    @property
    def _diagram(self) -> Diagram:
        plant, forward = self.problem.plant, self.feedforward
        # A stored design may have been edited, so that its equations are no longer those of its loops.
        stated = self.equations[: len(self.loops)] == tuple(map(str, self.loops))
        known = stated and all(loop.output in plant.outputs for loop in self.loops)
        return Diagram(
            layout=self.layout,
            formulas=self.formulas,
            # The equations are not those of a controller that was designed anew on the sampled plant.
            equations=() if self._redesigned else self.equations,
            loops=[plant.outputs.index(loop.output) for loop in self.loops] if known else (),
            feedforward=equations(forward[: plant.shape[1], :], "d", "g") if forward else (),
            modal=self.realization == "sections" and not self._scheduled,
            sensor=bool(self.problem.sensor),
        )

    @cached_property
    def closed_loop(self) -> System:
        """From the references to the outputs, with the true delays, before sampling."""
        problem, outputs = self.problem, self.problem.plant.outputs
        blocks = {"y": (problem.plant, "u"), "u": (self.controller, "r, z" if problem.sensor else "r, y")}
        blocks |= {"z": (problem.sensor, "y")} if problem.sensor else {}
        return diagram({"r": len(outputs)}, blocks, "y").named(outputs, outputs)

    def plot(self) -> "Figure":
        """A matplotlib figure of each reference's effects and of the sensitivity, over frequency."""
        from unbraid.sim.plots.frequency_responses import plot_loop

        return plot_loop(self._loop, self.closed_loop)

    def __str__(self) -> str:
        problem, controller = self.problem, self.controller
        if self._fault is None:
            return (
                f"{problem.name}: a design that was changed, and is not verified. `generate` checks it again."
            )
        verdict = "FAILED" if self._fault else "verified"
        lines = [
            f"{problem.name}: {verdict} controller with {controller.order} states and "
            f"{len(controller.delays)} delays (method {self.method}, times in {problem.time_unit})",
            *self._response_lines(),
            _labelled("Designed loop:", str(self.margins)),
            _labelled("Sampled loop:", self._sampled_summary()),
        ]
        notes = self.notes
        if self.robustness:
            lines.append(str(self.robustness))
            notes += self.robustness.notes
        if self.schedule:
            lines.append(_labelled("Schedule:", str(self.schedule)))
        faults = [f"{self._fault}."] if self._fault else []
        for label, texts in (("Note", notes), ("Warning", self.warnings), ("Fault", faults)):
            lines += [textwrap.fill(f"{label}: {text}", WIDTH, subsequent_indent="  ") for text in texts]
        return "\n".join(lines)

    def _response_lines(self) -> list[str]:
        if self.loops:
            heading = "PID loops, each on the error of one output"
            if self.blocks:
                heading += ", then the blocks of the decoupler"
            return [f"{heading}:", *(f"  {part}" for part in (*self.loops, *self.blocks))]
        names = self.problem.plant.outputs
        width = max(map(len, names))
        responses = (f"  {name:{width}}  {text}" for name, text in zip(names, self.formulas, strict=True))
        own = f"At {self._scheduled.grid.words(self.problem.point)}, each" if self._scheduled else "Each"
        return [f"{own} output follows its reference as:", *responses]

    def _sampled_summary(self) -> str:
        figures = f"peak sensitivity {self.sampled_sensitivity:.2f}"
        if math.isfinite(self.cross_coupling):
            figures = f"cross-coupling {self.cross_coupling:.2g}, {figures}"
        verdict = f"stable, {figures}" if math.isfinite(self.sampled_sensitivity) else "unstable"
        precision = self.problem.target.precision.replace("fixed", "fixed-point")
        return (
            f"{verdict},\nsample time {self.sample_time:g}, {DISCRETIZATIONS[self.discretization]}, "
            f"{precision} arithmetic"
        )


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


def _labelled(label: str, text: str) -> str:
    """A row of the summary, whose lines all start in one column."""
    indent = len("Designed loop: ")
    lines = [line for part in text.split("\n") for line in textwrap.wrap(part, WIDTH - indent)]
    return label.ljust(indent) + ("\n" + " " * indent).join(lines)


def checked_design(design: Design) -> Design:
    if not isinstance(design, Design):
        raise InputError(
            f"A Design is needed, but this is a {type(design).__name__}. Call unbraid.design first."
        )
    return design


def written_text(paths: tuple[Path, ...]) -> str:
    return f"Wrote to {paths[0].parent}: {', '.join(path.name for path in paths)}" if paths else ""
