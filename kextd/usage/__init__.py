"""What the pinned elements take up, one family of constraints a file. `base` says what a family owes."""

from collections.abc import Iterable, Sequence

from kextd.constraints import Acyclic, Budget, NoOverlap, Oracle, Spacing
from kextd.constraints.base import Piece, Rule
from kextd.constraints.conditional import Conditional
from kextd.constraints.counters import CarriedKeyCounts, KeyCounts
from kextd.usage.base import Residual, Usage, Use
from kextd.usage.counts import CarriedCountUsage, CountUsage
from kextd.usage.events import Events
from kextd.usage.forest import Forest
from kextd.usage.occupancy import Occupancy
from kextd.usage.points import Points
from kextd.usage.spending import Spending

_KINDS = {
    KeyCounts: CountUsage,
    CarriedKeyCounts: CarriedCountUsage,
    Budget: Spending,
    NoOverlap: Occupancy,
    Spacing: Points,
    Acyclic: Forest,
    Oracle: Events,
}


class RuleUsage:
    """The usage of any rule. One that has a `where` does not bind the elements whose piece is None."""

    def __init__(self, rule: Rule[Piece]) -> None:
        self._conditional = rule if isinstance(rule, Conditional) else None
        inner = self._conditional.rule if self._conditional else rule
        kind = next(usage for family, usage in _KINDS.items() if isinstance(inner, family))
        self.family: Usage[Piece, Use] = kind(inner)

    def obstacles(self, pieces: Sequence[Piece]) -> list[str | None]:
        if not self._conditional:
            return self.family.obstacles(pieces)
        return _placed(self.family.obstacles([piece for piece in pieces if piece is not None]), pieces)

    def residual(self, pieces: Sequence[Piece]) -> Residual:
        if not self._conditional:
            return self.family.residual(pieces)
        rule, bound = self.family.residual([piece for piece in pieces if piece is not None])
        return Residual(Conditional(rule, self._conditional.condition), _placed(bound, pieces))


def _placed(found: Iterable[Piece], pieces: Sequence[Piece]) -> list[Piece]:
    """What was found for the pieces that are not None, in their places."""
    remaining = iter(found)
    return [None if piece is None else next(remaining) for piece in pieces]
