"""kextd picks the heaviest set of events that obeys your constraints, in one pass."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kextd.api import Solver
    from kextd.constraints import Acyclic, Budget, Capacity, Count, NoOverlap, Oracle, Spacing
    from kextd.decisions.records import Decision
    from kextd.engine.solutions import Chosen, Solution, Stats, read_solutions
    from kextd.errors import BadEvent, KextdError
    from kextd.frames import rows
    from kextd.problem.markers import marker
    from kextd.replays import Simulation, replay

_HOMES = "errors", "constraints", "problem.markers", "decisions.records", "engine.solutions", "frames", "api", "replays"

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
    "Simulation",
    "Solution",
    "Solver",
    "Spacing",
    "Stats",
    "marker",
    "read_solutions",
    "replay",
    "rows",
]


def __getattr__(name: str) -> object:
    """Nothing is imported until it is asked for, so that `__main__` runs at once."""
    if name not in __all__:
        raise AttributeError(f"module 'kextd' has no attribute {name!r}")
    modules = (import_module(f"kextd.{home}") for home in _HOMES)
    return globals().setdefault(name, next(getattr(module, name) for module in modules if hasattr(module, name)))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
