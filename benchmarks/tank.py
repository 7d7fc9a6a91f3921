"""The nonlinear quadruple tank at the ends of a range of levels: a schedule beside one fixed design.

Each controller is the generated Python, and takes over from the tank at rest. One reference then steps by 5%
of its level, into the range. The tank is integrated here, apart from the simulator.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import integrate, optimize
from timing import header, row

import unbraid

sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))
import nonlinear_tank

LEVELS, STEP_SHARE, DURATION = (3.0, 9.0), 0.05, 1500.0
PUMPS = {"u_min": 0, "u_max": 10, "sample_time": 2}


def designs():
    """The schedule, and the fixed design at the middle of its range."""
    problem = nonlinear_tank.tank.linearize(schedule={"level1": LEVELS}, y0=lambda level: [level, level])
    levels, volts = at_rest(np.mean(LEVELS))
    middle = unbraid.NonlinearPlant(nonlinear_tank.filling, nonlinear_tank.measuring, x0=levels, u0=volts)
    return unbraid.design(problem, **PUMPS), unbraid.design(middle, **PUMPS)


def at_rest(level):
    lower = [level / nonlinear_tank.SENSOR] * 2
    found = optimize.fsolve(lambda x: nonlinear_tank.filling(np.r_[lower, x[:2]], x[2:]), [5, 5, 3, 3])
    return np.r_[lower, found[:2]], found[2:]


def cross_coupling(design, level):
    module, worst = {}, 0.0
    exec(unbraid.generate(design).files["controller.py"], module)
    step = STEP_SHARE * level * np.sign(np.mean(LEVELS) - level)
    for moved in (0, 1):
        controller, (levels, volts) = module["Controller"](), at_rest(level)
        controller.start([level] * 2, [level] * 2, volts)
        for _ in range(round(DURATION / design.sample_time)):
            y = nonlinear_tank.measuring(levels, volts)
            if design.schedule:
                controller.set_schedule([y[0]])
            volts = np.array(controller.step(level + step * np.eye(2)[moved], y))
            path = integrate.odeint(
                lambda x, _, u: nonlinear_tank.filling(x, u), levels, [0, design.sample_time], (volts,)
            )
            levels, worst = path[-1], max(worst, abs((y[1 - moved] - level) / step))
    return worst


def main():
    both = designs()
    header("level (V)", "cross-coupling, scheduled", "cross-coupling, fixed", "ratio")
    for level in LEVELS:
        scheduled, fixed = (cross_coupling(design, level) for design in both)
        row(f"{level:g}", f"{scheduled:.2g}", f"{fixed:.2g}", f"{scheduled / fixed:.2g}")


if __name__ == "__main__":
    main()
