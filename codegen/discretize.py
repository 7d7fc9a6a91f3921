"""The controller as the target will compute it."""

import numpy as np

from unbraid.model.recurrence import rounded
from unbraid.model.sampling import sample
from unbraid.model.system import System

DTYPES: dict[str, type] = {"float32": np.float32, "float64": np.float64}


def discretize(
    controller: System, references: int, sample_time: float, method: str, precision: str
) -> System:
    """With "tustin-ahead", the measurements are extrapolated by the half sample that the hold loses."""
    sampled = (
        controller if controller.dt else sample(controller, sample_time, method=method.removesuffix("-ahead"))
    )
    if method == "tustin-ahead":
        measured = np.eye(controller.shape[1])[references:]
        lead = np.eye(controller.shape[1]) + measured.T @ measured / 2
        sampled = sampled * (
            lead - measured.T / 2 * System.delay([sample_time] * len(measured), dt=sample_time) * measured
        )
    return rounded(sampled, DTYPES[precision]).named(controller.inputs, controller.outputs)
