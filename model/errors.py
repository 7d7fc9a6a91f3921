"""The errors that a user can meet. Each message says where, what, and the remedy."""

from typing import Any


class UnbraidError(Exception):
    """Base of every deliberate error."""


class InputError(UnbraidError, ValueError):
    """A file or an argument is malformed. The command exits with status 2."""


class DesignError(UnbraidError):
    """The input is well formed, but there is no controller to hand over. The command exits with 1."""


class NotDecouplableError(DesignError):
    """No controller of the requested kind exists."""


class UnsupportedError(DesignError):
    """A controller may exist, but the method does not cover this plant or option."""


class VerificationError(DesignError):
    """A controller was computed, and failed its own checks."""


class MissingToolError(UnbraidError):
    """A compiler, an emulator or an extra is not installed. The command exits with 2."""


class RigError(UnbraidError):
    """The code failed in a rig, or the rig did. The command exits with 1.

    `result` is the RigResult with what was measured until then, or None.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
