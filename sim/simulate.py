"""Run scenarios: each long enough, and finely enough."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unbraid.model import loop as loops
from unbraid.model.matrices import Array
from unbraid.model.pade import orders, out_of_reach
from unbraid.model.scenario import Scenario
from unbraid.sim.cases import MAX_STEPS, UNIT_STEPS, Plan, plans
from unbraid.sim.engine.runner import run
from unbraid.sim.loops import Loop
from unbraid.sim.results import Case, Simulation

UNIT_STEP_ROWS, MAX_ROWS = 20_000, 1_000_000
# A unit step counts as settled once its error stays under this share: of the step, or of a load's peak
# effect.
SETTLED_REFERENCE, SETTLED_LOAD = 5e-4, 1e-2
MAX_DOUBLINGS = 8
MAX_WORK = 2e9  # Multiplications, past which a run is not made longer or finer.
STEP_TOLERANCE = 1e-4
MAX_HALVINGS = 7


def simulate(loop: Loop, scenarios: Sequence[Scenario], *, loads: bool = True) -> Simulation:
    planned = plans(loop, scenarios, loads=loads)
    return summary(loop, planned, [_case(plan) for plan in planned])


def simulate_with_pade(
    loop: Loop, scenarios: Sequence[Scenario], order: int | None, tolerance: float | None
) -> Simulation:
    tried, true = orders(order, tolerance), simulate(loop, scenarios).cases
    for chosen in tried:
        planned = plans(loop, scenarios, pade=chosen)
        cases = [run_case(plan, *true[plan.name]._grid) for plan in planned]
        error = max(difference(case, true[plan.name]) for plan, case in zip(planned, cases, strict=True))
        if tolerance is None or error <= tolerance:
            return replace(summary(loop, planned, cases), pade=chosen, pade_error=error)
    raise out_of_reach(
        error, "In time it falls only as 1/order. Raise the tolerance, or keep the true delays."
    )


def run_case(plan: Plan, step: float, steps: int) -> Case:
    case, error = traced_case(plan, step, steps)
    if error:
        raise error
    return case


def traced_case(plan: Plan, step: float, steps: int) -> tuple[Case, BaseException | None]:
    """If a block raises an error, the case has the rows before it."""
    rows = UNIT_STEP_ROWS if plan.setup.scenario.name == UNIT_STEPS else MAX_ROWS
    trace = run(plan.setup.circuit(plan.signals, step), steps, rows)
    kept = slice(int(np.isfinite(trace.u[0, :, 0]).sum()) if trace.error else None)
    case = Case(
        title=plan.title,
        t=trace.t[kept],
        r=trace.r[0, kept],
        y=trace.y[0, kept],
        u=trace.u[0, kept],
        **{name: found[0] for name, found in trace.measures.items()},
        diverged=bool(trace.diverged[0]) and not trace.error,
        _setup=plan.setup,
        _grid=(step, steps),
    )
    return case, trace.error


def _case(plan: Plan) -> Case:
    setup, duration = plan.setup, plan.duration
    given = setup.scenario.name != UNIT_STEPS
    step = plan.step(duration, between=given)
    case = run_case(plan, step, plan.steps(duration, step))
    if plan.is_unit_step and not setup.scenario.duration:
        for _ in range(MAX_DOUBLINGS - 1):
            if _has_settled(plan, case) or 2 * case._grid[1] > _most_steps(plan):
                break
            case = run_case(plan, step, 2 * case._grid[1])
    return case if setup.sample_time or setup.scenario.step else _refined(plan, case)


def _most_steps(plan: Plan) -> float:
    setup = plan.setup
    if setup.nonlinear:
        return 40_000
    parts = setup.process, setup.loop.controller
    return min(MAX_STEPS, MAX_WORK / sum(np.count_nonzero(M) + 1 for part in parts for M in part._matrices))


def _has_settled(plan: Plan, case: Case) -> bool:
    """Or never will, because of noise or a divergence."""
    if case.diverged or any(errors.any() for errors in plan.setup._sensor_errors):
        return True
    scales, stepped = plan.setup.loop._scales, np.array([bool(terms) for terms in plan.signals[0]])
    if stepped.any():
        limit = SETTLED_REFERENCE * np.minimum(scales / (scales @ stepped), 1)
    else:
        limit = SETTLED_LOAD * scales * (case.peak_error / scales).max()
    return not (case.final_error > limit).any()


def _refined(plan: Plan, case: Case) -> Case:
    """Halve the step of a continuous loop until that changes little."""
    if plan.setup._sensor_errors[0].any():
        remark = (
            f"The noise is drawn anew at each step of {case._grid[0]:g}. Give a step to fix its bandwidth."
        )
        return replace(case, _remarks=(remark,))
    change = np.inf
    for _ in range(MAX_HALVINGS):
        step, steps = case._grid
        if 2 * steps > min(_most_steps(plan), MAX_ROWS):
            break
        coarse, case = case, run_case(plan, step / 2, 2 * steps)
        if case.diverged and coarse.diverged:
            return case
        # The mean, since a jump that falls between two steps never comes out sharp.
        y = np.column_stack([np.interp(coarse.t, case.t, column) for column in case.y.T])
        moves = np.abs(y - y[0]).max(axis=0)
        change = float((np.abs(y - coarse.y).mean(axis=0) / np.maximum(moves, 0.01 * moves.max() or 1)).max())
        if change <= STEP_TOLERANCE / 10:
            return case
    if change <= STEP_TOLERANCE:
        return case
    remark = (
        f"Halving the step to {case._grid[0]:g} still changed y by {change:.1g} of its size. Try a shorter "
        "one."
    )
    return replace(case, _remarks=(remark,))


def difference(case: Case, true: Case) -> float:
    if case.diverged or true.diverged:
        return np.inf
    return float(np.abs(case.y - true.y).max() / (np.abs(true.y - true._setup.truth._rest[0]).max() or 1))


def summary(loop: Loop, planned: list[Plan], cases: list[Case]) -> Simulation:
    problem, p = loop.problem, loop.problem.plant.shape[0]
    if len(cases) >= p and all(plan.is_unit_step and plan.setup is planned[0].setup for plan in planned):
        peaks: Array = np.column_stack([case.peak_error for case in cases[:p]])
        coupling = loops.largest_coupling(np.where(problem._allowed, 0, peaks), loop._scales)
        final = loops.largest_coupling(
            np.column_stack([case.final_error for case in cases[:p]]), loop._scales
        )
    else:
        coupling, final = (
            max(float(getattr(c, key).max()) for c in cases) for key in ("cross_coupling", "final_error")
        )
    return Simulation(
        problem=problem,
        sample_time=max(plan.setup.sample_time for plan in planned),
        cases={plan.name: case for plan, case in zip(planned, cases, strict=True)},
        cross_coupling=coupling,
        final_error=final,
    )
