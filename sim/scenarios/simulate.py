"""Run scenarios: each long enough, and finely enough."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unbraid.model.lti import loop as loops
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.pade import orders, out_of_reach
from unbraid.model.scenario import Scenario
from unbraid.model.showing.progress import counted, stage
from unbraid.sim.loops import Loop
from unbraid.sim.scenarios.cases import plans
from unbraid.sim.scenarios.plan import Plan
from unbraid.sim.scenarios.results import Case, Simulation
from unbraid.sim.scenarios.running import MAX_ROWS, most_steps, run_case, until_settled

# A continuous loop's step is halved until y changes by less than the first share of its move. If the work
# runs out before that, a change above the second share gets a note: it could show in the printed figures.
CONVERGED, STEP_TOLERANCE = 1e-5, 1e-4
MAX_HALVINGS = 7  # The error is of second order, so these cut it by a factor of 16,000.
# An output that hardly moves is judged against this share of the largest move, and not against its round-off.
LEAST_MOVE = 0.01


def simulate(loop: Loop, scenarios: Sequence[Scenario], *, loads: bool = True) -> Simulation:
    planned = plans(loop, scenarios, loads=loads)
    return summary(loop, planned, [_case(plan) for plan in counted("Simulating", planned)])


@stage("With approximated delays")
def simulate_with_pade(
    loop: Loop, scenarios: Sequence[Scenario], order: int | None, tolerance: float | None
) -> Simulation:
    tried, true = orders(order, tolerance), simulate(loop, scenarios).cases
    for chosen in tried:
        planned = plans(loop, scenarios, pade=chosen)
        cases = [run_case(plan, *true[plan.name].grid) for plan in planned]
        error = max(difference(case, true[plan.name]) for plan, case in zip(planned, cases, strict=True))
        if tolerance is None or error <= tolerance:
            return replace(summary(loop, planned, cases), pade=chosen, pade_error=error)
    raise out_of_reach(
        error, "In time it falls only as 1/order. Raise the tolerance, or keep the true delays."
    )


def _case(plan: Plan) -> Case:
    case = until_settled(plan)
    return case if plan.setup.sample_time or plan.setup.scenario.step else _refined(plan, case)


def _refined(plan: Plan, case: Case) -> Case:
    """Halve the step of a continuous loop until that changes little."""
    if plan.setup.sensor_errors[0].any():
        remark = (
            f"The noise is drawn anew at each step of {case.grid[0]:g}. Give a step to fix its bandwidth."
        )
        return replace(case, _remarks=(*case._remarks, remark))
    change = np.inf
    for _ in range(MAX_HALVINGS):
        step, steps = case.grid
        if 2 * steps > min(most_steps(plan), MAX_ROWS):
            break
        coarse, case = case, run_case(plan, step / 2, 2 * steps)
        if case.diverged and coarse.diverged:
            return case
        # The mean, since a jump that falls between two steps never comes out sharp.
        y = np.column_stack([np.interp(coarse.t, case.t, column) for column in case.y.T])
        moves = np.abs(y - y[0]).max(axis=0)
        scales = np.maximum(moves, LEAST_MOVE * moves.max() or 1)
        change = float((np.abs(y - coarse.y).mean(axis=0) / scales).max())
        if change <= CONVERGED:
            return case
    if change <= STEP_TOLERANCE:
        return case
    remark = (
        f"Halving the step to {case.grid[0]:g} still changed y by {change:.1g} of its size. "
        "Try a shorter one."
    )
    return replace(case, _remarks=(*case._remarks, remark))


def difference(case: Case, true: Case) -> float:
    """The largest difference of y, as a share of the largest move of an output in `true`."""
    if case.diverged or true.diverged:
        return np.inf
    return float(np.abs(case.y - true.y).max() / (np.abs(true.y - true._start).max() or 1))


def summary(loop: Loop, planned: list[Plan], cases: list[Case]) -> Simulation:
    """Gather the cases. Default steps of one scenario are measured together, per unit of step."""
    problem, p = loop.problem, loop.problem.plant.shape[0]
    if len(cases) >= p and all(plan.default and plan.setup is planned[0].setup for plan in planned):
        sizes = np.abs([case.step_size or 1.0 for case in cases[:p]])
        peaks: Array = np.column_stack([case.peak_error for case in cases[:p]]) / sizes
        coupling = loops.largest_coupling(np.where(problem.allowed_entries, 0, peaks), loop._scales)
        final = loops.largest_coupling(
            np.column_stack([case.final_error for case in cases[:p]]) / sizes, loop._scales
        )
    else:
        coupling = max(float(case.cross_coupling.max()) for case in cases)
        final = max(float(case.final_error.max()) for case in cases)
    return Simulation(
        problem=problem,
        sample_time=max(plan.setup.sample_time for plan in planned),
        cases={plan.name: case for plan, case in zip(planned, cases, strict=True)},
        cross_coupling=coupling,
        final_error=final,
    )
