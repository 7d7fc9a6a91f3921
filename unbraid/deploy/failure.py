"""A candidate that fails a check."""

from enum import Enum, auto

from unbraid.deploy.sample_time import SampleTimeSearch
from unbraid.model.errors import VerificationError


class Stage(Enum):
    """Where a candidate failed."""

    DESIGNED_LOOP = auto()
    SAMPLING = auto()
    CODE = auto()
    UNCERTAINTY = auto()


class CandidateError(VerificationError):
    """A failed check, with what is needed to look for a remedy. The message holds no advice."""

    def __init__(
        self,
        message: str,
        stage: Stage,
        time_constants: tuple[float, ...],
        search: SampleTimeSearch | None = None,
        sample_time: float = 0.0,
    ) -> None:
        super().__init__(message)
        self.stage, self.time_constants = stage, time_constants
        self.search, self.sample_time = search, sample_time


def sentence(fault: str) -> str:
    """A check words its fault as a clause, so that others can say where it holds."""
    return f"{fault[0].upper()}{fault[1:]}."
