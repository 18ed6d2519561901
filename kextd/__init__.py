"""kextd picks the heaviest set of events that obeys your constraints, in one pass."""

from kextd.api import Solver
from kextd.constraints import Acyclic, Budget, Capacity, Count, NoOverlap, Oracle, Spacing
from kextd.decisions.records import Decision
from kextd.engine.solutions import Chosen, Solution, Stats, read_solutions
from kextd.errors import BadEvent, KextdError
from kextd.problem.markers import marker
from kextd.replays import replay

__all__ = [
    "Acyclic",
    "BadEvent",
    "Budget",
    "Capacity",
    "Chosen",
    "Count",
    "Decision",
    "KextdError",
    "NoOverlap",
    "Oracle",
    "Solution",
    "Solver",
    "Spacing",
    "Stats",
    "marker",
    "read_solutions",
    "replay",
]
