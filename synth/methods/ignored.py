"""Which options a method does not honour, so that its result can say so."""

from unbraid.model.problem import Problem
from unbraid.model.settings import Options
from unbraid.synth.decouplers.limits import has_dead_time
from unbraid.synth.methods.table import DeadTime, Method, method_named
from unbraid.synth.region import region_of


def ignored_options(problem: Problem, made_by: str, *, tuned_by_rule: bool) -> dict[str, str]:
    """By key of [design], why it had no effect on what the method `made_by` made.

    `tuned_by_rule` says that the loops have BLT tuning. Every method has `decay_rate` and `radius` checked.
    """
    options, method, found = problem.options, method_named(made_by), {}
    if options.method not in ("auto", method.name):
        found["method"] = f'"{method.name}" made this design' + (
            ", as it does every schedule" if problem.schedule else ""
        )
    if options.structure != "diagonal" and (reason := _why_diagonal(problem, method)):
        found["structure"] = reason
    if options.dof == 2 and not method.two_dof:
        found["dof"] = f'"{method.name}" sees only the error, which is one degree of freedom'
    if options.max_sensitivity != Options.max_sensitivity:
        has_one_degree = options.dof == 1 or not method.two_dof
        stable = not region_of(problem).forbidden_poles(problem.measured_plant)
        if tuned_by_rule:
            found["max_sensitivity"] = "BLT tuning has a robustness criterion of its own"
        elif options.time_constant is not None and (method.pid_loops or (has_one_degree and stable)):
            found["max_sensitivity"] = "with one degree of freedom, time_constant fixes the loop"
    if options.pade:
        if not has_dead_time(problem.measured_plant if method.approximates_sensor else problem.plant):
            found["pade"] = "the plant has no dead time in continuous time to approximate"
        elif method.dead_time is DeadTime.EXACT:
            found["pade"] = f'"{method.name}" works on the true delays'
    return found


def _why_diagonal(problem: Problem, method: Method) -> str:
    """Why the design aims at a diagonal loop, whatever a looser structure would save; or nothing."""
    if not method.triangular_structure and not method.block_structure:
        return f'"{method.name}" aims at a diagonal loop only'
    is_triangular = isinstance(problem.options.structure, str)
    if is_triangular and not method.triangular_structure:
        return f'"{method.name}" has no triangular form, so the loop is diagonal'
    if not is_triangular and not method.block_structure:
        return f'"{method.name}" has no blocks, so the loop is diagonal'
    return method.why_diagonal(problem) if method.why_diagonal else ""
