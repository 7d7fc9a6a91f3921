"""The simulator beside python-control, on the Wood-Berry column under two PI loops."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from timing import header, row, seconds

import unbraid

GAINS = np.array([[12.8, -18.9], [6.6, -19.4]])
LAGS = np.array([[16.7, 21], [10.9, 14.4]])
DELAYS = np.array([[1.0, 3], [7, 3]])
PI = [(0.375, 8.29), (-0.075, 23.6)]
LIMIT, PADE_ORDER = 0.2, 5


def our_loop(sample_time, delays=DELAYS):
    rows = zip(GAINS, LAGS, delays, strict=True)
    plant = [[f"{k}*exp(-{d}*s)/({t}*s+1)" for k, t, d in zip(*entries, strict=True)] for entries in rows]
    first, second = (f"{gain}*(1 + 1/({reset}*s))" for gain, reset in PI)
    return unbraid.Loop(plant, [[first, 0], [0, second]], sample_time=sample_time)


def our_run(loop, steps, **limits):
    scenario = unbraid.Scenario(references=[1, 0], step=0.01, duration=steps * 0.01, **limits)
    return lambda: unbraid.simulate(loop, scenario)["scenario"].y


def peer_parts():
    import control

    entries = [
        control.ss(control.tf(k, [t, 1]) * control.tf(*control.pade(d, PADE_ORDER)))
        for k, t, d in zip(GAINS.flat, LAGS.flat, DELAYS.flat, strict=True)
    ]
    A, B, C, _ = control.ssdata(control.append(*entries))
    plant = control.ss(A, B @ np.tile(np.eye(2), (2, 1)), np.kron(np.eye(2), [1, 1]) @ C, 0)
    gain, reset = np.array(PI).T
    return plant, control.ss(np.zeros((2, 2)), np.eye(2), np.diag(gain / reset), np.diag(gain))


def peer_runs(steps):
    import control

    plant, pi = peer_parts()
    t, r = np.arange(steps + 1) * 0.01, np.outer([1, 0], np.ones(steps + 1))
    closed = control.feedback(plant * pi, np.eye(2))
    A, B, C, reset, gain = plant.A, plant.B, plant.C, pi.C, pi.D

    def change(t, x, r, parameters):
        error = r - C @ x[2:]
        return np.concatenate([error, A @ x[2:] + B @ np.clip(reset @ x[:2] + gain @ error, -LIMIT, LIMIT)])

    saturated = control.nlsys(change, lambda t, x, r, p: C @ x[2:], states=len(A) + 2, inputs=2, outputs=2)
    return (
        lambda: control.forced_response(closed, t, r).y.T,
        lambda: control.input_output_response(saturated, t, r).y.T,
    )


def side_by_side(first, second, repeats=(9, 1), rounds=11):
    """Median times and their ratio. The two take turns, since the pace of a shared machine drifts."""
    first(), second()
    times = np.array(
        [[seconds(f, n)[0] for f, n in zip((first, second), repeats, strict=True)] for _ in range(rounds)]
    )
    return *np.median(times, axis=0) * 1e3, np.median(times[:, 1] / times[:, 0])


def first_call(side):
    """Print the seconds that this process takes to import one side, and then to build and run its loop."""
    start = time.perf_counter()
    if side == "unbraid":
        _ = unbraid.Loop, unbraid.Scenario, unbraid.simulate  # They are imported on first use.
    else:
        import control  # noqa: F401
    imported = time.perf_counter()
    (our_run(our_loop(0.01), 100_000) if side == "unbraid" else peer_runs(100_000)[0])()
    print(imported - start, time.perf_counter() - imported)


def first_calls(rounds=5):
    """By round and side: the seconds of a fresh process's import and call, with no machine code on disk."""

    def fresh(side):
        with tempfile.TemporaryDirectory() as empty:
            settings = os.environ | {"NUMBA_CACHE_DIR": empty}
            return subprocess.check_output([sys.executable, __file__, side], env=settings).split()

    return np.array([[fresh("unbraid"), fresh("control")] for _ in range(rounds)], float)


def main():
    loop = our_loop(0.01)
    ours = our_run(loop, 100_000), our_run(loop, 100_000, u_min=-LIMIT, u_max=LIMIT)
    header("task", "unbraid, ms", "python-control, ms", "times faster", "largest difference in y")
    for task, run, peer in zip(("linear", "saturated"), ours, peer_runs(100_000), strict=True):
        own_time, peer_time, ratio = side_by_side(run, peer)
        row(f"100,000 steps, {task}", own_time, round(peer_time), round(ratio), np.abs(run() - peer()).max())
    cold = first_calls()
    for task, times in (
        ("the first call, linear", cold[..., 1]),
        ("the same with its imports", cold.sum(axis=2)),
    ):
        row(task, *map(round, np.median(times, axis=0) * 1e3), np.median(times[:, 1] / times[:, 0]), "")
    print(
        f"\nTen times the steps take {side_by_side(ours[0], our_run(loop, 1_000_000), (9, 3))[2]:.1f} times "
        "as long."
    )
    gentle = loop.controller * 0.002  # Stable with the long delays too.
    short, long = (
        our_run(unbraid.Loop(our_loop(0.01, DELAYS * k).problem, gentle, sample_time=0.01), 100_000)
        for k in (1, 100)
    )
    print(f"A hundred times the delays take {side_by_side(short, long, (9, 9))[2]:.2f} times as long.")


if __name__ == "__main__":
    first_call(sys.argv[1]) if sys.argv[1:] else main()
