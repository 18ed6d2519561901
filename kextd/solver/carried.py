"""The limits that came with a stream's events, for as long as it holds an element that they bind."""

from collections.abc import Iterator

from kextd.constraints.base import Footprint
from kextd.errors import BadEvent, quote
from kextd.expressions.values import Exact
from kextd.solver.elements import Element, Held
from kextd.solver.system import System


class CarriedLimits:
    __slots__ = ("held", "limits", "reshapes", "system")

    def __init__(self, system: System, held: Held) -> None:
        self.system, self.held = system, held
        self.limits: dict[tuple[int, str], tuple[Exact, int]] = {}
        """By rule and key: the limit, and how many held elements have it."""
        self.reshapes = -1

    def contradiction(self, footprint: Footprint, replaced: Element | None) -> BadEvent | None:
        """Whether an element contradicts any that is held, apart from the one that it replaces."""
        if self.reshapes != self.held.reshapes:  # elements may have been let go
            self.limits, self.reshapes = {}, self.held.reshapes
            for element in self.held.values():
                self.count(element.footprint, 1)
        leaving = dict(self._carried(replaced.footprint)) if replaced else {}
        for key, limit in self._carried(footprint):
            known, count = self.limits.get(key, (limit, 0))
            if known != limit and count > (key in leaving):
                of = f" of {quote(key[1])}" if key[1] else ""
                field = dict(self.system.carriers)[key[0]].limit_field or ""
                return BadEvent(f"is {quote(limit)}, but earlier events gave the limit{of} as {quote(known)}", field)
        return None

    def count(self, footprint: Footprint, change: int) -> None:
        """Note an element that came (1) or was withdrawn (−1)."""
        for key, limit in self._carried(footprint):
            if (count := self.limits.pop(key, (limit, 0))[1] + change) > 0:
                self.limits[key] = limit, count

    def _carried(self, footprint: Footprint) -> Iterator[tuple[tuple[int, str], Exact]]:
        return (((n, key), limit) for n, rule in self.system.carriers for key, limit in rule.carried(footprint[n]))
