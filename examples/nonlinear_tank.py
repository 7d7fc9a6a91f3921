"""Design on the linear model of the quadruple tank, and try the controller on the nonlinear one.

Two pumps fill four tanks. Most of each pump's water takes the detour through an upper tank to the other
side, which gives the plant an unstable zero. The figures are those of K. H. Johansson, IEEE Transactions on
Control Systems Technology 8 (2000) 456, at the non-minimum-phase point. Lengths are in cm, times in s.
"""

from pathlib import Path

import numpy as np

import unbraid

AREAS = np.array([28.0, 32.0, 28.0, 32.0])
OUTLETS = np.array([0.071, 0.057, 0.071, 0.057])
PUMPS = np.array([3.14, 3.29])  # cm³/s per volt
SPLITS = np.array([0.43, 0.34])  # The share of each pump that goes straight to its lower tank.
SENSOR = 0.5  # Volts per cm
GRAVITY = 981.0


def filling(levels, volts):
    out = OUTLETS * np.sqrt(2 * GRAVITY * np.maximum(levels, 0))
    straight, detour = SPLITS * PUMPS * volts, (1 - SPLITS) * PUMPS * volts
    return (np.r_[straight + out[2:], detour[::-1]] - out) / AREAS


def measuring(levels, volts):
    return SENSOR * levels[:2]


tank = unbraid.NonlinearPlant(
    filling,
    measuring,
    x0=[12.6, 13.0, 4.8, 4.9],
    u0=[3.15, 3.15],
    inputs=["pump1", "pump2"],
    outputs=["level1", "level2"],
)


def main():
    model = tank.linearize(name="quadruple_tank")
    print(unbraid.analyze(model))
    design = unbraid.design(model, u_min=0, u_max=10, sample_time=2)
    print(design)
    steps = {"level1": {"step": 1, "at": 100}, "level2": {"step": -0.5, "at": 1500}}
    plants = {"linear": None, "nonlinear": tank}
    scenarios = [
        unbraid.Scenario(name=name, plant=plant, references=steps, duration=3500)
        for name, plant in plants.items()
    ]
    simulation = unbraid.simulate(design, scenarios)
    print(simulation)
    Path("out").mkdir(exist_ok=True)
    simulation.plot().savefig("out/nonlinear_tank.png")
    return simulation


if __name__ == "__main__":
    main()
