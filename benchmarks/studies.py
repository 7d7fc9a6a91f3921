"""Each kind of study beside a loop over python-control, which builds and runs one plant after another."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import control
import numpy as np
from simulation import DELAYS, GAINS, LAGS, PADE_ORDER, our_loop
from timing import header, row

import unbraid
from unbraid import Loop, Problem, Scenario, Uncertainty

RUNS, STEPS, STEP, PEER_RUNS, ROUNDS = 10_000, 2000, 0.1, 20, 5
SPREAD = 0.2
SPREADS = dict.fromkeys(["gain", "time_constant", "delay"], SPREAD)
WOOD_BERRY = np.array([GAINS, LAGS, DELAYS])
THREE = np.array(
    [
        [[2.0, 0.8, -0.5], [0.6, 1.5, 0.7], [-0.4, 0.9, 1.8]],
        [[8.0, 12, 15], [11, 7, 13], [14, 10, 9]],
        [[1.0, 3, 4], [3.5, 1.5, 2.5], [5, 3, 2]],
    ]
)
MOTOR = Path(__file__).parents[1] / "examples/motor.toml"
draws = np.random.default_rng(0)


def entries(gains, lags, delays, form="{}*exp(-{}*s)/({}*s+1)"):
    return [
        [form.format(*entry) for entry in zip(*rows, strict=True)]
        for rows in zip(gains, delays, lags, strict=True)
    ]


def our_study(loop, step=STEP, size=1, scenario=None, **keys):
    references = [size] + [0] * (loop.problem.plant.shape[0] - 1)
    scenario = Scenario(references=references, duration=STEPS * step, step=step, **scenario or {})
    return lambda: unbraid.study(loop, scenario, runs=RUNS, progress=False, **keys)


def peer_system(system):
    return control.ss(*system.pade(PADE_ORDER).matrices, system.dt)


def peer_iae(plant, controller, step=STEP):
    """The controller is from [r; y]."""
    p = plant.noutputs
    closed = control.feedback(plant * controller, np.eye(2 * p, p, k=-p), sign=1)
    t, r = np.arange(STEPS + 1) * step, np.outer(np.eye(2 * p)[0], np.ones(STEPS + 1))
    return np.abs(control.forced_response(closed, t, r).y - r[:p]).sum() * step


def peer_iae_while_moving(plant, controller, step):
    n, t = plant.nstates, np.arange(STEPS + 1) * step

    def change(t, x, r, parameters):
        seen = np.concatenate([r, plant.C @ x[:n]])
        u, flow = controller.C @ x[n:] + controller.D @ seen, 0.8 + 0.004 * min(t, 100)
        return np.concatenate(
            [flow * (plant.A @ x[:n] + plant.B @ u), controller.A @ x[n:] + controller.B @ seen]
        )

    closed = control.nlsys(
        change, lambda t, x, r, _: plant.C @ x[:n] - r, states=n + controller.nstates, inputs=2, outputs=2
    )
    return np.abs(control.input_output_response(closed, t, [1, 0]).y).sum() * step


def peer_study(numbers, controller, dt=0, simulated=peer_iae):
    """One run. Like ours, it has new gains, time constants and delays."""
    p, controller = numbers.shape[1], peer_system(controller)

    def entry(gain, lag, delay):
        if not dt:
            return control.tf(gain, [lag, 1]) * control.tf(*control.pade(delay, PADE_ORDER))
        pole = np.exp(-dt / lag)
        return control.tf(gain * (1 - pole), [1, -pole] + [0] * round(delay / dt), dt)

    def run():
        drawn = (numbers * draws.uniform(1 - SPREAD, 1 + SPREAD, numbers.shape)).reshape(3, -1)
        A, B, C, _ = control.ssdata(control.append(*(control.ss(entry(*one)) for one in drawn.T)))
        plant = control.ss(A, B @ np.tile(np.eye(p), (p, 1)), np.kron(np.eye(p), np.ones(p)) @ C, 0, dt)
        return simulated(plant, controller, dt or STEP)

    return run


def under_pi(problem, sample_time=STEP, **keys):
    """The peer has the plain column, which spares it whatever else the problem has."""
    pi = our_loop(None).controller
    return our_study(Loop(problem, pi, sample_time=sample_time), **keys), peer_study(WOOD_BERRY, pi)


def named():
    names = np.array([f"{kind}{i}{j}" for kind in "KTL" for i in "12" for j in "12"])
    values = dict(zip(names.tolist(), WOOD_BERRY.ravel().tolist(), strict=True))
    problem = Problem(entries(*names.reshape(3, 2, 2)), parameters=values)
    return under_pi(problem, parameters=dict.fromkeys(values, SPREAD))


def alternatives():
    models = [entries(*WOOD_BERRY * factor) for factor in (0.8, 0.9, 1.2)]
    return under_pi(Problem(entries(*WOOD_BERRY), uncertainty=Uncertainty(models=models, **SPREADS)))


def script():
    rows = "; ".join(" ".join(row) for row in entries(*WOOD_BERRY, "tf({0}*K,[{2}*T,1],'InputDelay',{1}*L)"))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "column.toml")
        path.write_text(f'parameters = {{K = 1, T = 1, L = 1}}\nplant.script = "G = [{rows}];"')
        return under_pi(unbraid.load(path), parameters=dict.fromkeys("KTL", SPREAD))


def sensors(sample_time):
    sensor = [["exp(-0.35*s)/(0.5*s+1)", 0], [0, "exp(-0.25*s)/(0.8*s+1)"]]
    return under_pi(Problem(entries(*WOOD_BERRY), sensor=sensor), sample_time, **SPREADS)


def shared_pole():
    """The first input drives a pole that grows slowly, and both outputs show it after their delays."""
    plant = entries(*WOOD_BERRY)
    plant[0][0], plant[1][0] = "0.77*exp(-s)/(s-0.01)", "0.2*exp(-7*s)/(s-0.01)"
    return under_pi(Problem(plant, uncertainty=Uncertainty(**SPREADS)))


def table():
    models = {at: Problem(entries(*WOOD_BERRY * at), u0=[at, 2 * at], y0=[at, 1]) for at in (0.8, 1, 1.2)}
    return under_pi(unbraid.scheduled(models, "flow", uncertainty=Uncertainty(**SPREADS)))


def moving():
    """The flow sets the pace of the whole column, and `forced_response` cannot follow that."""
    plant = entries(*WOOD_BERRY, "{}*exp(-{}/flow*s)/({}/flow*s+1)")
    problem = Problem(plant, parameters={"flow": 1}, schedule={"flow": (0.8, 1.2)})
    scenario = {"schedule": {"flow": [0.8, {"ramp": 0.004, "until": 100}]}}
    ours = under_pi(problem, scenario=scenario, **SPREADS)[0]
    return ours, peer_study(WOOD_BERRY, our_loop(None).controller, simulated=peer_iae_while_moving)


def continuous_design():
    design = unbraid.design(entries(*THREE))
    return our_study(design, scenario={"continuous": True}, **SPREADS), peer_study(THREE, design.controller)


def discrete():
    poles = np.exp(-1 / LAGS)
    plant = unbraid.system(entries(GAINS * (1 - poles), poles, DELAYS.astype(int), "{}/z^{}/(z-{})"), dt=1)
    pi = unbraid.sample(our_loop(None).controller, 1, method="tustin")
    loop = Loop(Problem(plant, uncertainty=Uncertainty(**SPREADS)), pi)
    return our_study(loop, step=1), peer_study(WOOD_BERRY, pi, dt=1)


def scheduled():
    """The peer has one controller for all speeds, which spares it the interpolation."""
    design = unbraid.design(unbraid.load(MOTOR))
    controller, step = peer_system(design.controller), design.sample_time
    R, Ld, Lq = (design.problem.parameters[name] for name in ("R", "Ld", "Lq"))

    def run():
        w = draws.uniform(*design.problem.schedule["w"])
        A, B = [[-R / Ld, w * Lq / Ld], [-w * Ld / Lq, -R / Lq]], np.diag([1 / Ld, 1 / Lq])
        return peer_iae(
            control.ss(A, B * draws.uniform(1 - SPREAD, 1 + SPREAD, 2), np.eye(2), 0), controller, step
        )

    return our_study(design, step=step, size=10), run


KINDS = {
    "sampled controller": lambda: under_pi(entries(*WOOD_BERRY), **SPREADS),
    "12 named parameters": named,
    "script with 3 parameters": script,
    "3 alternative models": alternatives,
    "sensors with lags and delays": lambda: sensors(STEP),
    "shared unstable pole": shared_pole,
    "continuous controller": lambda: under_pi(entries(*WOOD_BERRY), None, **SPREADS),
    "continuous controller, those sensors": lambda: sensors(None),
    "continuous design, 3×3": continuous_design,
    "discrete plant": discrete,
    "scheduled design": scheduled,
    "table of 3 models": table,
    "parameter that moves": moving,
}


def timed(function, calls):
    """Milliseconds for each call, on the clock and of all cores."""
    start = np.array([time.perf_counter(), time.process_time()])
    for _ in range(calls):
        function()
    return (np.array([time.perf_counter(), time.process_time()]) - start) * 1e3 / calls


def first_study(**settings):
    """In a process of its own: the seconds of the first kind of study, and the peak megabytes."""
    printed = subprocess.check_output([sys.executable, __file__, "--first"], env=os.environ | settings)
    return tuple(map(float, printed.split()))


def main(words):
    """`words` choose among the kinds."""
    # These come first, since a child's peak of memory starts at its parent's.
    with tempfile.TemporaryDirectory() as empty:
        cold, warm = (first_study(NUMBA_CACHE_DIR=empty) for _ in range(2))
    header("study", "unbraid, ms a run", "python-control, ms a run", "times faster", "in CPU time")
    for kind, made in KINDS.items():
        if not words or any(word in kind for word in words):
            ours, peer = made()
            ours(), peer()
            # The two take turns, since the pace of a shared machine drifts.
            times = np.array([[timed(ours, 1) / RUNS, timed(peer, PEER_RUNS)] for _ in range(ROUNDS)])
            ratios = np.median(times[:, 1] / times[:, 0], axis=0)
            row(kind, *np.median(times[:, :, 0], axis=0), *map(round, ratios))
    print(f"\nA process's first study takes {cold[0]:.1f} s with nothing cached, and then {warm[0]:.1f} s.")
    print(f"That process peaks at {warm[1]:.0f} MB, with python-control loaded.")


if __name__ == "__main__":
    if sys.argv[1:] == ["--first"]:
        milliseconds = timed(KINDS["sampled controller"]()[0], 1)[0]
        print(milliseconds / 1e3, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    else:
        main(sys.argv[1:])
