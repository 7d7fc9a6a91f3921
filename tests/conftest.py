import gc

import pytest
from hypothesis import settings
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
