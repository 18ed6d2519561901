"""What a set of elements takes up, one family of constraints a file. `base` says what a family owes.

The set is a ledger's pins, or what a stream has chosen.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from kextd.constraints import Acyclic, Budget, NoOverlap, Oracle, Spacing
from kextd.constraints.base import Piece, Rule
from kextd.constraints.conditional import Conditional
from kextd.constraints.counters import CarriedKeyCounts, KeyCounts, each
from kextd.solver import Element, Id
from kextd.usage.base import Residual, Usage, Use
from kextd.usage.counts import CarriedCountUsage, CountUsage
from kextd.usage.events import Events
from kextd.usage.forest import Forest
from kextd.usage.occupancy import Occupancy
from kextd.usage.points import Points
from kextd.usage.spending import Spending
from kextd.usage.users import BookingUsers, KeyUsers, PointUsers, UnknownUsers, Users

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

    def __init__(self, rule: Rule[Piece], *, knows_users: bool = False) -> None:
        self._conditional = rule if isinstance(rule, Conditional) else None
        inner = self._conditional.rule if self._conditional else rule
        kind = next(usage for family, usage in _KINDS.items() if isinstance(inner, family))
        self.family: Usage[Piece, Use] = kind(inner)
        self.users = _users(inner, self.family) if knows_users else None

    def add(self, use: Use, id: Id) -> None:
        self.family.add(use)
        if self.users:
            self.users.add(use, id)

    def remove(self, use: Use, id: Id) -> Iterable[str]:
        """Returns the keys at which there may be more room now."""
        if self.users:
            self.users.remove(use, id)
        return self.family.remove(use)

    def obstacles(self, pieces: Sequence[Piece]) -> list[str | None]:
        if not self._conditional:
            return self.family.obstacles(pieces)
        return _placed(self.family.obstacles([piece for piece in pieces if piece is not None]), pieces)

    def residual(self, pieces: Sequence[Piece]) -> Residual:
        if not self._conditional:
            return self.family.residual(pieces)
        rule, bound = self.family.residual([piece for piece in pieces if piece is not None])
        return Residual(Conditional(rule, self._conditional.condition), _placed(bound, pieces))


Usages = Mapping[int, RuleUsage]
"""By the number of the rule, ascending."""


@contextmanager
def with_elements(
    rules: Sequence[Rule[Piece]], usages: Usages, elements: Sequence[Element], *, knows_users: bool = False
) -> Iterator[Usages]:
    """The usage of every rule, with a feasible set added to `usages` for as long as the context lasts."""
    all_usages = {n: usages.get(n) or RuleUsage(rule, knows_users=knows_users) for n, rule in enumerate(rules)}
    uses = {}
    for n, usage in all_usages.items():
        use_of = usage.family.use
        uses[n] = [(use_of(piece), element.id) for element in elements if (piece := element.footprint[n]) is not None]
        for use, id in uses[n]:
            usage.add(use, id)
    yield all_usages
    for n, usage in usages.items():
        for use, id in uses[n]:
            usage.remove(use, id)


def _users(rule: Rule[Piece], family: Usage[Piece, Use]) -> Users:
    if isinstance(family, CountUsage | CarriedCountUsage):
        return KeyUsers(each)
    if isinstance(family, Spending):
        return KeyUsers(lambda payment: payment[:1] if payment[1] else ())
    if isinstance(family, Occupancy):
        return BookingUsers(family)
    return PointUsers(rule.chord) if isinstance(rule, Spacing) else UnknownUsers()


def _placed(found: Iterable[Piece], pieces: Sequence[Piece]) -> list[Piece]:
    """What was found for the pieces that are not None, in their places."""
    remaining = iter(found)
    return [None if piece is None else next(remaining) for piece in pieces]
