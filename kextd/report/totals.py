"""The sums over a run's solutions."""

from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal

from kextd.engine.solutions import Solution

_COUNTED = "seen", "ignored", "duplicates", "rejected", "withdrawn"


@dataclass
class Totals:
    """Peeks are left out. Bounds are not summed: under limits that last, their sum would bound nothing."""

    solutions: int = 0
    chosen: int = 0
    weight: Decimal = Decimal(0)
    """It may be past the range of a float."""
    events: Counter[str] = field(default_factory=Counter)
    """The sums of the solutions' `stats` that count events."""
    least_certified: float = 1.0
    is_paced: bool = False

    def add(self, solution: Solution) -> None:
        if not solution.final:
            return
        self.solutions += 1
        self.chosen += solution.size
        self.weight += Decimal(solution.weight)
        for name in _COUNTED:
            self.events[name] += getattr(solution.stats, name)
        self.least_certified = min(self.least_certified, solution.certified)
        self.is_paced |= solution.paced is not None
