"""kextd picks the heaviest set of events that obeys your constraints, in one pass."""

from kextd.constraints import Acyclic, Budget, Capacity, Count, NoOverlap, Oracle, Spacing
from kextd.errors import BadEvent, KextdError
from kextd.streams.api import Solver
from kextd.streams.markers import marker
from kextd.streams.solutions import Chosen, Solution, Stats, read_solutions

__all__ = [
    "Acyclic",
    "BadEvent",
    "Budget",
    "Capacity",
    "Chosen",
    "Count",
    "KextdError",
    "NoOverlap",
    "Oracle",
    "Solution",
    "Solver",
    "Spacing",
    "Stats",
    "marker",
    "read_solutions",
]
