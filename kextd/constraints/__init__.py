"""The constraint types, one family a file."""

from kextd.constraints.acyclic import Acyclic
from kextd.constraints.base import Constraint
from kextd.constraints.budget import Budget
from kextd.constraints.capacity import Capacity, Count
from kextd.constraints.intersection import intersect
from kextd.constraints.intervals import NoOverlap
from kextd.constraints.oracle import Oracle
from kextd.constraints.spacing import Spacing

AnyConstraint = Count | Capacity | Budget | NoOverlap | Acyclic | Spacing | Oracle

__all__ = [
    "Acyclic",
    "AnyConstraint",
    "Budget",
    "Capacity",
    "Constraint",
    "Count",
    "NoOverlap",
    "Oracle",
    "Spacing",
    "intersect",
]
