"""A model and its uncertainty from records. docs/estimation.md describes the method."""

from unbraid.ident.estimation.procedure import FORMS, estimate

__all__ = ["FORMS", "estimate"]
