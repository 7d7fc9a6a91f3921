"""What the user asks for. `definition` has the type, and the other modules check it or derive from it."""

from unbraid.model.problem.definition import Problem

__all__ = ["Problem"]
