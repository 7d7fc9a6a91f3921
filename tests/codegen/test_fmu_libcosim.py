"""The controller and the plant as a pair in libcosim, an importer that shares no code with FMPy."""

from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import need, one_case

import unbraid

SAMPLE_NANOSECONDS = 6 * 10**9  # Of the column.
SAMPLES = 200
REFERENCES, FEED = [1, -0.5], [0.3]


@pytest.fixture(scope="module")
def pair(tmp_path_factory, wood_berry):
    """With the binaries of every platform, among which the importer has to find its own."""
    need(find_spec("libcosimpy"), "libcosimpy")
    folder = tmp_path_factory.mktemp("pair")
    unbraid.generate(wood_berry, folder, plant=True, fmu=True)
    return folder / "wood_berry.fmu", folder / "wood_berry_plant.fmu"


@pytest.fixture(scope="module")
def simulated(wood_berry):
    return one_case(wood_berry, references=REFERENCES, disturbances=FEED, duration=SAMPLES * 0.1, step=0.1)


class Master:
    """An execution of libcosim. It finds signals by the letter before their names."""

    def __init__(self, paths, nanoseconds):
        from libcosimpy.CosimExecution import CosimExecution
        from libcosimpy.CosimManipulator import CosimManipulator
        from libcosimpy.CosimObserver import CosimObserver
        from libcosimpy.CosimSlave import CosimLocalSlave

        self.execution = CosimExecution.from_step_size(nanoseconds)
        self.units = [CosimLocalSlave(str(path), path.stem) for path in paths]
        assert [self.execution.add_local_slave(unit) for unit in self.units] == list(range(len(paths)))
        self.observer, self.manipulator = (
            CosimObserver.create_last_value(),
            CosimManipulator.create_override(),
        )
        assert self.execution.add_observer(self.observer)
        assert self.execution.add_manipulator(self.manipulator)

    def group(self, unit, letter):
        variables = self.execution.slave_variables(unit)
        return [v.reference for v in variables if v.name.decode().startswith(f"{letter}.")]

    def connect(self, letter, source, target):
        for made, given in zip(self.group(source, letter), self.group(target, letter), strict=True):
            assert self.execution.connect_real_variables(source, made, target, given) == 0

    def set(self, unit, **signals):
        for letter, values in signals.items():
            assert self.manipulator.slave_real_values(unit, self.group(unit, letter), values)

    def after(self, steps, unit, letter):
        assert self.execution.step(steps)
        return self.observer.last_real_values(unit, self.group(unit, letter))


def test_stepped_in_turn_the_pair_gives_the_simulated_loop(pair, simulated):
    controller, plant = (Master([path], SAMPLE_NANOSECONDS) for path in pair)
    y, rows = [0, 0], []
    for _ in range(SAMPLES + 1):
        controller.set(0, r=REFERENCES, y=y)
        u = controller.after(1, 0, "u")
        rows.append([*y, *u])
        plant.set(0, u=u, d=FEED)
        y = plant.after(1, 0, "y")
    assert_allclose(rows, np.hstack([simulated.y, simulated.u]), rtol=0, atol=1e-12)  # Round-off alone.


def test_connected_by_the_importer_the_pair_converges_to_the_simulated_loop(pair, simulated):
    """libcosim steps both units at once, which delays u by one step. So the error is of first order in it."""
    errors = []
    for steps in (4, 16):
        master = Master(pair, SAMPLE_NANOSECONDS // steps)
        master.connect("u", 0, 1)
        master.connect("y", 1, 0)
        master.set(0, r=REFERENCES)
        master.set(1, d=FEED)
        y = [master.after(steps, 1, "y") for _ in range(SAMPLES)]
        errors.append(np.abs(y - simulated.y[1:]).max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)
    # An output that is late by one step is off by about what it moves in that step.
    assert errors[1] < 2 * np.abs(np.diff(simulated.y, axis=0)).max() / 16
