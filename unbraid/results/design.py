"""A controller with its evidence, and the program that it stands for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from unbraid.codegen.backends.source import Source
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
from unbraid.results.robustness import Robustness
from unbraid.results.schedule import Schedule
from unbraid.results.summary import labelled, paragraph
from unbraid.sim.loops import Loop
from unbraid.sim.margins import Margins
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
        return self._loop_of(
            self._checked_program or self._realization.program(self.problem.target.precision)
        )

    def _loop_of(self, program: Program) -> Loop:
        """With another program in the place of its code, such as that code without its limits."""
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
            labelled("Designed loop:", str(self.margins)),
            labelled("Sampled loop:", self._sampled_summary()),
        ]
        notes = self.notes
        if self.robustness:
            lines.append(str(self.robustness))
            notes += self.robustness.notes
        if self.schedule:
            lines.append(labelled("Schedule:", str(self.schedule)))
        faults = [f"{self._fault}."] if self._fault else []
        for label, texts in (("Note", notes), ("Warning", self.warnings), ("Fault", faults)):
            lines += [paragraph(f"{label}: {text}") for text in texts]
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


def checked_design(design: Design) -> Design:
    if not isinstance(design, Design):
        raise InputError(
            f"A Design is needed, but this is a {type(design).__name__}. Call unbraid.design first."
        )
    return design
