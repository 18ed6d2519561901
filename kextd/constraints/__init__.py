"""The constraint types, one family a file. `rule` says what a family owes."""

from kextd.constraints.acyclic import Acyclic
from kextd.constraints.budget import Budget
from kextd.constraints.capacity import Capacity, Count
from kextd.constraints.no_overlap import NoOverlap
from kextd.constraints.oracle import Oracle
from kextd.constraints.spacing import Spacing

AnyConstraint = Count | Capacity | Budget | NoOverlap | Acyclic | Spacing | Oracle
"""A family is registered by naming it here."""

__all__ = ["Acyclic", "AnyConstraint", "Budget", "Capacity", "Count", "NoOverlap", "Oracle", "Spacing"]
