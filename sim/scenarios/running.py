"""Run one plan: for a given number of steps, or until it has settled."""

from dataclasses import replace

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.sim.engine.runner import run
from unbraid.sim.scenarios.other_outputs import with_other_outputs
from unbraid.sim.scenarios.plan import MAX_STEPS, UNIT_STEPS, Plan
from unbraid.sim.scenarios.results import Case
from unbraid.sim.scenarios.wiring import circuit_of

# The rows that a case keeps, which bound its memory. The measures count every step all the same.
UNIT_STEP_ROWS, MAX_ROWS = 20_000, 1_000_000
# A default step has settled once its error stays under this share of the step, or of a load's peak effect.
# Both lie inside the settling band, so that the tail that is cut off hardly changes the IAE.
SETTLED_REFERENCE, SETTLED_LOAD = 5e-4, 1e-2
# An error is still decaying if a run of twice the length makes it smaller by this share.
LEAST_DECAY = 1e-2
MAX_DOUBLINGS = 8  # A loop that takes over a hundred times the first guess is reported as not settled.
MAX_WORK = 2e9  # Multiplications, past which a run is not made longer or finer. They take some seconds.
MAX_NONLINEAR_STEPS = 40_000  # The same for a nonlinear plant, each of whose steps runs in Python.


def run_case(plan: Plan, step: float, steps: int, rows: int = MAX_ROWS) -> Case:
    case, error = traced_case(plan, step, steps, rows)
    if error:
        raise error
    return case


def traced_case(
    plan: Plan, step: float, steps: int, rows: int = MAX_ROWS
) -> tuple[Case, BaseException | None]:
    """If a block raises an error, the case has the rows before it."""
    rows = UNIT_STEP_ROWS if plan.setup.scenario.name == UNIT_STEPS else rows
    circuit = circuit_of(plan.setup, plan.signals, step, lead_in=plan.lead_in)
    names, circuit = with_other_outputs(plan.setup, circuit)
    trace = run(circuit, steps, rows)
    kept = slice(int(np.isfinite(trace.u[0, :, 0]).sum()) if trace.error else None)
    watched, scheduled = trace.watched[0, kept].T, plan.setup.whole_loop.problem.schedule
    case = Case(
        title=plan.title,
        t=trace.t[kept],
        r=trace.r[0, kept],
        y=trace.y[0, kept],
        u=trace.u[0, kept],
        other_outputs=dict(zip(names, watched, strict=False)),
        schedule=dict(zip(scheduled, watched[len(names) :], strict=False)),
        **{name: found[0] for name, found in trace.measures.items()},
        diverged=bool(trace.diverged[0]) and not trace.error,
        step_size=plan.default.size if plan.default else None,
        _plan=plan,
        grid=(step, steps),
    )
    if plan.lead_in and not plan.setup.is_noisy:
        scales = plan.setup.loop._scales
        left, moved = (trace.initial_error[0] / scales).max(), (case.peak_error / scales).max()
        if left > SETTLED_LOAD * moved:
            remark = (
                f"The loop had not settled before the step: {left / moved:.0%} of the peak error was left."
            )
            case = replace(case, _remarks=(remark,))
    return case, trace.error


def until_settled(plan: Plan, offset: Array | float = 0.0) -> Case:
    """A run that is doubled in length until it has settled, unless the scenario gives its duration.

    `offset` is an error of each output that is expected to stay.
    """
    setup, duration = plan.setup, plan.duration
    step = plan.step(duration, between=setup.scenario.name != UNIT_STEPS)
    first = case = run_case(plan, step, plan.steps(duration, step))
    if setup.scenario.duration or not plan.can_settle:
        return case
    for _ in range(MAX_DOUBLINGS - 1):
        if case.diverged or has_settled(case, offset) or 2 * case.grid[1] > most_steps(plan):
            break
        shorter, case = case, run_case(plan, step, 2 * case.grid[1])
        if not (plan.default or _is_decaying(shorter, case)):
            break
    # The user's own signals get a longer run only if it shows them settle.
    if plan.default or (has_settled(case) and _is_decaying(first, case)):
        return case
    return first


def _is_decaying(shorter: Case, longer: Case) -> bool:
    """Whether some output that had not settled is still closing in on its reference."""
    closer = longer.final_error < (1 - LEAST_DECAY) * shorter.final_error
    return bool((closer & np.isinf(shorter.settling_time)).any())


def most_steps(plan: Plan) -> float:
    """How many steps a run may be given without the user asking for them."""
    setup = plan.setup
    if setup.nonlinear:
        return MAX_NONLINEAR_STEPS
    parts = setup.process, setup.loop.controller
    return min(MAX_STEPS, MAX_WORK / sum(np.count_nonzero(M) + 1 for part in parts for M in part.matrices))


def has_settled(case: Case, offset: Array | float = 0.0) -> bool:
    """Whether the run is long enough for its measures. `offset` is an error that is expected to stay."""
    if case.diverged:
        return False
    if not case._plan.default:
        return bool(np.isfinite(case.settling_time).all())
    scales, moves = case.setup.loop._scales, np.abs(case.r[-1] - case._start)
    if any(case._plan.signals[0]):
        limit = SETTLED_REFERENCE * np.minimum(scales * (moves / scales).max(), moves.max())
    else:
        peak = np.maximum(
            scales * (case.peak_error / scales).max(), case.setup.least_move(case._plan.signals)
        )
        limit = SETTLED_LOAD * peak
    in_band = np.isfinite(case.settling_time) | (np.asarray(offset) > limit)
    return bool(in_band.all()) and not (case.final_error > limit + offset).any()
