"""Verified designs for large plants, beside one Riccati equation of the plant's order in scipy."""

import resource
from functools import partial

import numpy as np
import scipy.linalg as la
from timing import header, row, seconds

import unbraid


def state_space(order, size=10):
    """Dense and stable, with poles over two decades, and sensors loosely tied to the actuators."""
    rng = np.random.default_rng(order)
    Q = la.qr(rng.normal(size=(order, order)))[0]
    twist = rng.normal(size=(order, order)) / np.sqrt(order)
    A = Q @ np.diag(-np.geomspace(0.1, 10, order)) @ Q.T + 0.3 * (twist - twist.T)
    B = rng.normal(size=(order, size))
    return unbraid.System(A, B, (B + 1.5 * rng.normal(size=B.shape)).T)


def rooms(size=8):
    """Rooms in a row: each damper reaches the others later, and more weakly."""
    rng = np.random.default_rng(size)

    def entry(distance):
        gain, delay = rng.uniform(0.8, 1.2) * 0.3**distance, rng.uniform(2, 3) + 2 * distance
        return f"{gain:.3g}*exp(-{delay:.1f}*s)/({rng.uniform(10, 14):.1f}*s + 1)"

    return [[entry(abs(i - j)) for j in range(size)] for i in range(size)]


def main():
    unbraid.design("1/(s+1)")  # Loads the compiled time loop.
    header(
        "plant",
        "design, s",
        "times scipy's Riccati",
        "peak memory, MB",
        "states",
        "interaction",
        "peak sensitivity",
    )
    for label, plant in (
        ("10×10, 20 states", state_space(20)),
        ("10×10, 200 states", state_space(200)),
        ("8×8, 64 delays", unbraid.system(rooms())),
    ):
        A, B = plant.A, plant.B[:, : plant.shape[1]]
        peer, _ = seconds(partial(la.solve_continuous_are, A, B, np.eye(len(A)), np.eye(B.shape[1])), 3)
        time, design = seconds(partial(unbraid.design, plant))
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        margins = design.margins
        row(
            label,
            time,
            round(time / peer),
            memory,
            design.controller.order,
            margins.interaction,
            margins.peak_sensitivity,
        )


if __name__ == "__main__":
    main()
