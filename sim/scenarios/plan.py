"""One run of a scenario: which signals, how long, and at what step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from unbraid.model.errors import InputError
from unbraid.model.signals import Signal, events, signal
from unbraid.sim.scenarios.setup import LeadIn, Setup, Signals

UNIT_STEPS = "*"  # The name of a scenario that the user did not give.
MAX_STEPS = 20_000_000  # A longer run is far more likely a slip in the units than a wish.
DEFAULT_STEPS = 4000  # A run is divided into about this many steps, which is finer than a plot shows.
# Steps in each sample. A few show the ripple between samples; more than a hundred add nothing to see.
LEAST_SUBSTEPS, MOST_SUBSTEPS = 4, 100
MAX_DIVIDED_SAMPLES = 50 * DEFAULT_STEPS  # In a longer run, the samples alone are fine enough.
# The first guess at a run's length. A first-order lag is within 0.04% after 8 response times. The run also
# sees the longest delay pass twice, and has enough samples to show a response.
RESPONSE_TIMES, DELAYS, LEAST_SAMPLES = 8, 2, 20
# The user's own signals run this many times as long after their last event, since they may hit the limits.
SCRIPTED_MARGIN = 3


@dataclass(frozen=True)
class Step:
    """How a scenario with no signals steps one of them."""

    size: float = 1.0
    lead_in: LeadIn | None = None
    within_reach: bool = True  # False if the limits allow no step that was tried.


@dataclass(frozen=True)
class Plan:
    """One case before it is run."""

    name: str
    title: str
    setup: Setup
    signals: Signals
    default: Step | None = None  # None if the scenario gives the signals.

    @property
    def label(self) -> str:
        """The heading of this case in a summary or a plot."""
        return f"{self.name}, {self.title}" if self.title else self.name

    @property
    def lead_in(self) -> LeadIn | None:
        return self.default.lead_in if self.default else None

    @property
    def can_settle(self) -> bool:
        """Whether every signal ends at a constant level, and the measurements are exact."""
        terms = [term for terms in self._all_signals for term in terms]
        return not self.setup.is_noisy and all(term.keys() & {"step", "until", "t"} for term in terms)

    @property
    def last_event(self) -> float:
        return max(time for terms in self._all_signals for time in events(terms))

    @property
    def _all_signals(self) -> list[Signal]:
        course = self.setup.course
        return [
            *self.signals[0],
            *self.signals[1],
            *(course.signals.values() if course else ()),
            *self.setup.operator.signals,
        ]

    @property
    def duration(self) -> float:
        """The scenario's, or a guess at how long the loop takes."""
        setup = self.setup
        if setup.scenario.duration:
            return float(setup.scenario.duration)
        slowest, delays = max(setup.loop._response_times), setup.truth.generalized_plant.delays
        span = max(
            RESPONSE_TIMES * slowest, DELAYS * delays.max(initial=0), LEAST_SAMPLES * setup.sample_time
        )
        return self.last_event + span * (1 if self.default else SCRIPTED_MARGIN)

    def step(self, duration: float, *, between: bool) -> float:
        """With `between`, a sampled loop shows what happens between its samples."""
        setup, sample_time = self.setup, self.setup.sample_time
        if setup.scenario.step:
            return sample_time / setup.substeps(setup.scenario.step) if sample_time else setup.scenario.step
        if not sample_time:
            return rounded_down(duration / DEFAULT_STEPS)
        if not between or setup.truth.plant.dt or duration / sample_time > MAX_DIVIDED_SAMPLES:
            return sample_time
        substeps = math.ceil(DEFAULT_STEPS * sample_time / duration)
        return sample_time / max(min(substeps, MOST_SUBSTEPS), LEAST_SUBSTEPS)

    def steps(self, duration: float, step: float) -> int:
        if duration / step > MAX_STEPS:
            raise InputError(
                f"A run of {duration:.3g} {self.setup.loop.problem.time_unit} at a step of {step:g} "
                f"takes more than {MAX_STEPS:,} steps. "
                "Raise sample_time or the step, or shorten the duration."
            )
        return max(round(duration / step), 1)


def step_plan(setup: Setup, index: int, step: Step, prefix: str = "") -> Plan:
    """A step of one signal. `index` counts the references, and then the disturbances."""
    problem = setup.loop.problem
    plant, p = problem.plant, problem.plant.shape[0]
    if index < p:
        name, title = f"r{index + 1}", f"reference of {plant.outputs[index]}"
    else:
        k = index - p
        name = f"d{k + 1}"
        label = problem.disturbance_names[k] if problem.disturbance_names else k + 1
        title = f"disturbance {label}" if problem.disturbance else f"load at {plant.inputs[k]}"
    if step.size != 1:
        title += f", step {step.size:g}"
    count = p + (problem.disturbance or plant).shape[1]
    signals = [signal(step.size) if k == index else () for k in range(count)]
    return Plan(prefix + name, title, setup, (signals[:p], signals[p:]), step)


def step_notes(planned: Sequence[Plan]) -> list[str]:
    """What was stepped, wherever that is not a unit step from the operating point."""
    steps = {plan.name: plan.default for plan in planned if plan.default}
    notes = []
    if sized := [f"{name} by {step.size:g}" for name, step in steps.items() if step.size != 1]:
        notes.append(f"To stay within reach of the limited inputs, the steps are {', '.join(sized)}.")
    for lead_in in dict.fromkeys(step.lead_in for step in steps.values() if step.lead_in):
        problem = planned[0].setup.loop.problem
        names = ", ".join(name for name, step in steps.items() if step.lead_in == lead_in)
        levels = zip(problem.plant.outputs, problem.operating_point[0] + lead_in.levels, strict=True)
        notes.append(
            f"The limits leave too little room around u0. For {names}, the loop first settles at "
            f"{', '.join(f'{name} = {level:.6g}' for name, level in levels)}, and the step is at t = 0."
        )
    if lost := [name for name, step in steps.items() if not step.within_reach]:
        notes.append(
            f"For {', '.join(lost)}, no step was found that the inputs can follow within their limits, so a "
            "unit step is shown. Check u0 and the limits."
        )
    return notes


def rounded_down(number: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(number))
    return max(digit * power for digit in (1, 2, 5) if digit == 1 or digit * power <= number)
