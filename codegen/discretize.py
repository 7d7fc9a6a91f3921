"""The controller as the target will compute it."""

import numpy as np

from unbraid.model.recurrence import rounded
from unbraid.model.sampling import sample
from unbraid.model.system import System

DTYPES: dict[str, type] = {"float32": np.float32, "float64": np.float64}


def discretize(controller: System, sample_time: float, method: str, precision: str) -> System:
    sampled = controller if controller.dt else sample(controller, sample_time, method=method)
    return rounded(sampled, DTYPES[precision]).named(controller.inputs, controller.outputs)
