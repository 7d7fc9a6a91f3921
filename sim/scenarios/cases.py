"""From scenarios to the runs that they ask for."""

from collections.abc import Sequence

from unbraid.model.checks import located
from unbraid.model.errors import InputError
from unbraid.model.problem.scenarios import scenario_signals
from unbraid.model.scenario import EVENTS, Scenario
from unbraid.sim.loops import Loop
from unbraid.sim.scenarios.plan import Plan, step_plan
from unbraid.sim.scenarios.reach import step_within_reach
from unbraid.sim.scenarios.setup import Setup


def plans(
    loop: Loop, scenarios: Sequence[Scenario], *, loads: bool = True, pade: int | None = None
) -> list[Plan]:
    """A plan for each scenario that gives its signals, and one for each default step of the others."""
    problem, found = loop.problem, []
    p = problem.plant.shape[0]
    for scenario in scenarios:
        problem.check_scenario(scenario)
        references, disturbances = scenario_signals(scenario, problem.plant, problem.disturbance)
        scripted = any(references + disturbances) or any(getattr(scenario, key) for key in EVENTS)
        if scripted:
            used = [k for k, terms in enumerate(disturbances) if terms]
        else:
            used = list(range(len(disturbances))) if loads else []
        with located(f"scenario {scenario.name!r}"):
            setup = (
                Setup.of(loop, scenario, used, pade)
                if problem.schedule
                else Setup(loop, scenario, used, pade)
            )
            _ = (
                setup.truth,
                setup.limits,
                setup.operator,
            )  # Their errors are raised here, with the scenario's name.
        if scripted:
            found.append(Plan(scenario.name, "", setup, (references, disturbances)))
            continue
        prefix = f"{scenario.name} " if len(scenarios) > 1 else ""
        for index in (*range(p), *(p + k for k in used)):
            found.append(step_plan(setup, index, step_within_reach(setup.loop, index), prefix))
    if len({plan.name for plan in found}) < len(found):
        raise InputError("Two scenarios have the same name. Give each its own.")
    return found
