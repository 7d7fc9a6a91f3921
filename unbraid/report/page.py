"""report.html: one file that can be handed on. The template lays it out, and escapes every text."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unbraid.codegen.text import render
from unbraid.model.errors import UnbraidError
from unbraid.model.exact.formula import complex_text, formula
from unbraid.model.lti import loop as loops
from unbraid.model.lti.pade import affordable
from unbraid.model.lti.stability import is_stable, rates
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.scenario import Scenario
from unbraid.model.showing.display import data_address
from unbraid.model.showing.equations import equations
from unbraid.model.showing.progress import stage
from unbraid.report.along_range import AlongRange
from unbraid.report.cells import Table, number
from unbraid.report.on_set import OnSet
from unbraid.report.tunings import Tunings
from unbraid.results.build import Code
from unbraid.results.design import DISCRETIZATIONS, Design
from unbraid.sim.loops import Loop
from unbraid.sim.scenarios.cases import plans
from unbraid.sim.scenarios.plan import UNIT_STEPS
from unbraid.sim.scenarios.results import Case, Simulation
from unbraid.sim.scenarios.running import run_case
from unbraid.sim.scenarios.simulate import difference, simulate
from unbraid.synth.analysis.overview import Analysis, analyze
from unbraid.synth.synthesis import APPROXIMATE

MAX_PLOTTED = 8  # Inputs or outputs. A larger grid cannot be read.
PADE_ORDERS = (1, 3, 8)
OPEN_LOOP_STEPS = 400
# A step with no controller is shown for five of the plant's longest time constant, by which it has settled.
# An unstable plant runs for three of its own, and so grows twentyfold.
SETTLING_TIMES, GROWTH_TIMES = 5, 3
MAX_RESPONSE_TIMES = 100  # A mode that is so much slower than the closed loop acts on it as an integrator.
# A pole that decays more slowly than this, per time unit, is an integrator but for round-off.
NO_DECAY = 1e-9


@stage("Writing the report")
def report(design: Design, simulation: Simulation, code: Code) -> str:
    """Of a schedule, all but one section is about the parameters' own values."""
    along = AlongRange(design.problem, design.schedule) if design.schedule else None
    # Where dof is not honoured, the controller has the other number of degrees of freedom.
    sees_only_error = (design.problem.options.dof == 1) != ("dof" in design.ignored_options)
    return render(
        "report/report.html",
        r=_Report(design._nominal or design, simulation, code, along, sees_only_error),
        design=design,
        problem=design.problem,
        c=design._source,
    )


@dataclass(frozen=True)
class _Report:
    design: Design
    simulation: Simulation
    code: Code
    along: AlongRange | None
    sees_only_error: bool

    @cached_property
    def analysis(self) -> Analysis:
        return analyze((self.along or self.design).problem)

    @property
    def is_decoupled(self) -> bool:
        worst = self.along.schedule.cross_coupling.max() if self.along else self.design.cross_coupling
        return bool(worst <= APPROXIMATE)

    @property
    def layout(self) -> str:
        if self.design.layout:
            return self.design.layout
        return "error" if self.sees_only_error else "general"

    @property
    def feedforward(self) -> list[str]:
        assert self.design.feedforward
        return equations(self.design.feedforward[: self.design.problem.plant.shape[1], :], "d", "g")

    @cached_property
    def on_set(self) -> OnSet:
        assert self.design.robustness  # Only a verified design gets a report.
        return OnSet(self.design, self.design.robustness)

    @cached_property
    def tunings(self) -> Table:
        plant = self.design.problem.plant
        if max(plant.shape) > MAX_PLOTTED:  # Its steps are not simulated on other plants.
            return []
        degrees = [channel.relative_degree for channel in self.analysis.structure_channels]
        orders = [1] * plant.shape[0] if plant.dt or not degrees else [max(degree, 1) for degree in degrees]
        return Tunings(self.on_set, tuple(orders), self.sees_only_error).table

    @property
    def entries(self) -> Table:
        plant = self.design.problem.plant
        if not plant.exact or max(plant.shape) > MAX_PLOTTED:
            return []
        return self._by_signal(
            [[_unbroken(formula(entry, plant.exact.variable)) for entry in row] for row in plant.exact.rows]
        )

    @property
    def poles(self) -> str:
        """Those that do not decay."""
        plant = self.design.problem.plant
        if is_stable(plant):
            return ""
        poles = np.linalg.eigvals(plant.A)
        return complex_text(poles[rates(poles, plant.dt).real > -NO_DECAY].round(12).tolist())

    @property
    def relative_gains(self) -> Table:
        if not (pairing := self.analysis.pairing):
            return []
        return self._by_signal([[f"{gain + 0:.3g}" for gain in row] for row in pairing.rga.round(9)])

    @property
    def price(self) -> Table:
        rows = [
            [
                "output",
                "least delay",
                "least relative degree",
                "unstable zeros",
                "least mean response time",
                "designed mean response time",
            ]
        ]
        for channel, time in zip(
            self.analysis.structure_channels, self.design.margins.response_times, strict=False
        ):
            zeros = complex_text(list(channel.zeros)) or "none"
            if channel.chain:
                zeros = "infinitely many, caused by the delays"
                if channel.zeros:
                    zeros += f"; {complex_text(list(channel.zeros))}"
            least = channel.least_response_time(self.design.problem.plant.dt)
            rows.append(
                [
                    channel.output,
                    f"{channel.delay:.4g}",
                    str(channel.relative_degree),
                    zeros,
                    f"{least:.3g}" if least else "no limit",
                    f"{time:.3g}",
                ]
            )
        return rows

    @property
    def cases(self) -> Table:
        rows = [["case", "IAE", "peak error", "overshoot", "settling time", "peak input", "input travel"]]
        for name, case in self.simulation.cases.items():
            rows.append(
                [
                    f"{name} {case.title}",
                    number(case.iae.sum(), "diverged"),
                    number(case.peak_error.max(), "diverged"),
                    f"{case.overshoot.max():.1%}",
                    number(case.settling_time.max(), "not settled"),
                    number(case.peak_input.max(), "diverged"),
                    number(case.input_travel.sum(), "diverged"),
                ]
            )
        return rows

    @property
    def margins(self) -> Table:
        found, problem = self.design.margins, self.design.problem
        delays = ", ".join(
            f"{name} {number(time, 'any')}"
            for name, time in zip(problem.plant.inputs, found.delay_margins, strict=True)
        )
        return [
            ["margin", "value", "meaning"],
            [
                "peak sensitivity",
                f"{found.peak_sensitivity:.2f}",
                "The most that feedback amplifies a disturbance. "
                f"The tuning was for at most {problem.options.max_sensitivity:g}.",
            ],
            [
                f"with ±{loops.GAIN_ERROR:.0%} actuator gain",
                number(found.gain_error_sensitivity, "unstable"),
                "The peak sensitivity with the worst such errors in the actuators' gains.",
            ],
            [
                "disk margins",
                f"×{found.disk_gain_margin:.2f}, {found.disk_phase_margin:.0f}°",
                "The error in gain, or in phase, that all inputs may have at once.",
            ],
            [
                f"delay margins ({problem.time_unit})",
                delays,
                "The extra delay that each input alone may have.",
            ],
        ]

    @property
    def sampling(self) -> Table:
        design = self.design
        return [
            ["", "as designed", "as generated code"],
            [
                "time",
                "discrete" if design.controller.dt else "continuous",
                f"every {design.sample_time:g} {design.problem.time_unit}, "
                f"{DISCRETIZATIONS[design.discretization]}",
            ],
            ["arithmetic", "float64", design.problem.target.precision],
            [
                "cross-coupling",
                f"{design.margins.interaction:.2g} over frequency",
                f"{design.cross_coupling:.2g} in a step",
            ],
            [
                "peak sensitivity",
                f"{design.margins.peak_sensitivity:.2f}",
                f"{design.sampled_sensitivity:.2f}",
            ],
            ["effect of rounding on y, per unit of step", "", f"{design.rounding_error:.1g}"],
        ]

    @cached_property
    def pade(self) -> tuple[Table, dict[str, list[Case]]]:
        """Steps of the references: with the true delays, and with each order."""
        true, plant = self._steps, self.design.problem.plant
        runs = {"true delays": true}
        rows = [["Padé order", "largest error in y, per unit of step", "verdict"]]
        for order in affordable(plant, PADE_ORDERS):
            planned = plans(self.design._loop, [Scenario(name=UNIT_STEPS)], loads=False, pade=order)
            cases = [run_case(plan, *case.grid) for plan, case in zip(planned, true, strict=True)]
            stable = planned[0].setup.is_stable(order)
            error = number(max(map(difference, cases, true)), "diverges") if stable else ""
            rows.append(
                [
                    str(order),
                    error,
                    {True: "stable", False: "unstable, which is wrong", None: "undecided"}[stable],
                ]
            )
            if stable:
                runs[f"Padé {order}"] = cases
        return rows, runs

    @cached_property
    def figures(self) -> dict[str, str]:
        from unbraid.sim.plots.time_responses import plot_grid  # Loading matplotlib takes half a second.

        problem = self.design.problem
        found = {"frequency": self.design.plot(), "sensitivities": self.on_set.plot_sensitivity()}
        if self.along:
            found["along"] = self.along.plot()
        if max(problem.plant.shape) <= MAX_PLOTTED:
            titles = [f"step of reference {name}" for name in problem.plant.outputs]
            found |= {
                "interaction": self.analysis.plot(),
                "after": plot_grid(problem, titles, {"": self._steps}, inputs=True),
                "bands": self.on_set.plot_steps(),
            }
            if before := self._open_loop():
                found["before"] = plot_grid(
                    problem, [f"step of {name}" for name in problem.plant.inputs], {"": before}
                )
            if len(runs := self.pade[1]) > 1:
                found["pade"] = plot_grid(
                    problem, titles[:2], {name: cases[:2] for name, cases in runs.items()}
                )
            # The steps of the references are shown already.
            if rest := {
                name: case
                for name, case in self.simulation.cases.items()
                if not case.title.startswith("reference")
            }:
                found["cases"] = replace(self.simulation, cases=dict(list(rest.items())[:MAX_PLOTTED])).plot()
        return {name: data_address(figure) for name, figure in found.items()}

    @cached_property
    def _steps(self) -> list[Case]:
        if self.simulation.problem.scenarios or self.simulation.pade or self.along:
            return list(simulate(self.design._loop, [Scenario(name=UNIT_STEPS)], loads=False).cases.values())
        return list(self.simulation.cases.values())[: len(self.design.formulas)]

    def _open_loop(self) -> list[Case]:
        """A step of each input, with no controller."""
        problem = self.design.problem
        plant, (p, m) = problem.plant, problem.plant.shape
        growth = rates(np.linalg.eigvals(plant.A), plant.dt).real.max(initial=0)
        span = min(
            SETTLING_TIMES / loops.speeds(plant).min(),
            MAX_RESPONSE_TIMES * max(self.design.margins.response_times),
        )
        if growth > 0:
            span = min(span, GROWTH_TIMES / float(growth))
        span += plant.delays.max(initial=0)
        idle = System.gain(np.zeros((m, p)), dt=plant.dt)
        loop = Loop(
            Problem(plant, u0=problem.u0, y0=problem.y0), idle, sample_time=plant.dt or span / OPEN_LOOP_STEPS
        )
        steps = [
            Scenario(name=str(k), disturbances=unit, duration=span, step=loop.sample_time)
            for k, unit in enumerate(np.eye(m))
        ]
        try:
            return list(simulate(loop, steps).cases.values())
        except UnbraidError:  # Too many samples of a discrete plant.
            return []

    def _by_signal(self, cells: Table) -> Table:
        plant = self.design.problem.plant
        return [["", *plant.inputs], *([name, *row] for name, row in zip(plant.outputs, cells, strict=True))]


def _unbroken(text: str) -> str:
    """A line may break between factors, but not inside one."""
    return re.sub(r"\([^()]*\)", lambda factor: factor[0].replace(" ", "\N{NO-BREAK SPACE}"), text)
