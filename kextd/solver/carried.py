"""The limits that events carry in `limit_field`. A key's limit is remembered while a held element has that key."""

from collections.abc import Iterator, Sequence
from itertools import chain

from kextd.constraints.base import Footprint, Piece
from kextd.errors import BadEvent, quote
from kextd.expressions.values import Exact
from kextd.solver.elements import Element
from kextd.solver.system import System


class CarriedLimits:
    """Follows what is held, so that no two held elements give one key different limits."""

    __slots__ = ("limits", "system")

    def __init__(self, system: System) -> None:
        self.system = system
        self.limits: dict[tuple[int, str], tuple[Exact, int]] = {}
        """By rule and key: the limit, and how many held elements have it."""

    def contradiction(self, footprint: Footprint, replaced: Element | None) -> BadEvent | None:
        """The error, if an element gives a key another limit than a held one does. `replaced` does not count."""
        leaving = dict(self._carried(replaced.footprint)) if replaced else {}
        for key, limit in self._carried(footprint):
            known, count = self.limits.get(key, (limit, 0))
            if known != limit and count > (key in leaving):
                of = f" of {quote(key[1])}" if key[1] else ""
                field = dict(self.system.carriers)[key[0]].carried_field() or ""
                return BadEvent(f"is {quote(limit)}, but earlier events gave the limit{of} as {quote(known)}", field)
        return None

    def agree(self, pieces: Sequence[Sequence[Piece]]) -> bool:
        """Whether some elements, with a column of pieces for each rule, contradict neither each other nor any held."""
        for n, rule in self.system.carriers:
            carried = set(chain.from_iterable(map(rule.carried, pieces[n])))
            if len(dict(carried)) < len(carried):
                return False
            if any(self.limits.get((n, key), (limit, 0))[0] != limit for key, limit in carried):
                return False
        return True

    def count(self, footprint: Footprint, change: int) -> None:
        """Note an element that came (1) or went (−1)."""
        for key, limit in self._carried(footprint):
            count = self.limits.pop(key, (limit, 0))[1] + change
            if count > 0:
                self.limits[key] = limit, count

    def _carried(self, footprint: Footprint) -> Iterator[tuple[tuple[int, str], Exact]]:
        return (((n, key), limit) for n, rule in self.system.carriers for key, limit in rule.carried(footprint[n]))
