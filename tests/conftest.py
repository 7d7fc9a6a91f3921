import gc

import pytest
from hypothesis import settings
from matplotlib.figure import Figure
from support import WOOD_BERRY

import unbraid
from unbraid.model.lti.memory import forget

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
# Each full collection of cycles looks through all that is imported. By default they take 4% of the time.
gc.set_threshold(10_000)


@pytest.fixture(scope="session")
def wood_berry():
    """Each time constant equals its channel's delay: the textbook design."""
    return unbraid.design(WOOD_BERRY, time_constant=[1, 3], sample_time=0.1)


@pytest.fixture
def nothing_remembered():
    """For a test that alters the product: it neither meets earlier results, nor leaves its own behind."""
    forget()
    yield
    forget()


@pytest.fixture
def without_pictures(monkeypatch):
    """For a test that looks at no picture of a build. They take most of the time of its report."""
    monkeypatch.setattr("unbraid.report.page._Report.figures", {})
    monkeypatch.setattr("unbraid.sim.scenarios.results.Simulation.plot", lambda _: Figure((1, 1)))


@pytest.fixture(scope="session")
def with_everything():
    """A schedule, a measured disturbance, manual loops and tracking in one design."""
    problem = unbraid.Problem(
        [["k/(5*s+1)", "1/(4*s+1)"], ["1/(3*s+1)", "2/(4*s+1)"]],
        parameters={"k": 2},
        schedule={"k": (1.8, 2.4)},
        disturbance=[["exp(-s)/(6*s+1)"], [0]],
        measured=["d1"],
    )
    target = {"manual": True, "tracking": True, "u_min": -3, "u_max": 3, "sample_time": 0.1}
    return unbraid.design(problem, time_constant=3, **target)
