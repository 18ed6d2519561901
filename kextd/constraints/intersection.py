"""Several constraints as one. They nest in pairs, which spares every event a loop."""

from collections.abc import Sequence
from typing import Any

from kextd.constraints.base import Constraint, Event, Index, Prices, Role

Pair = tuple[Any, Any]


def intersect(constraints: Sequence[Constraint[Any]]) -> Constraint[Any]:
    """The constraint whose feasible sets obey all of these."""
    first, *rest = constraints
    return _Both(first, intersect(rest)) if rest else first


class _BothIndexes:
    __slots__ = ("first", "rest")

    def __init__(self, first: Index[Any], rest: Index[Any]) -> None:
        self.first, self.rest = first, rest

    def free(self, footprint: Pair, among: int) -> int:
        among = self.first.free(footprint[0], among)
        return among and self.rest.free(footprint[1], among)

    def add(self, footprint: Pair, sets: int) -> None:
        self.first.add(footprint[0], sets)
        self.rest.add(footprint[1], sets)

    def nbytes(self) -> int:
        return self.first.nbytes() + self.rest.nbytes()


class _Both(Constraint[Pair]):
    def __init__(self, first: Constraint[Any], rest: Constraint[Any]) -> None:
        self.first, self.rest = first, rest

    @property
    def parts(self) -> Sequence[Constraint[Any]]:
        return self.first, *self.rest.parts

    def split(self, footprint: Pair) -> Sequence[Any]:
        return footprint[0], *self.rest.split(footprint[1])

    def extendibility(self) -> int:
        return self.first.extendibility() + self.rest.extendibility()

    def roles(self) -> dict[str, Role] | None:
        first, rest = self.first.roles(), self.rest.roles()
        return None if first is None or rest is None else first | rest

    def read(self, event: Event) -> Pair | None:
        first, rest = self.first.read(event), self.rest.read(event)
        return None if first is None or rest is None else (first, rest)

    def index(self) -> Index[Pair]:
        return _BothIndexes(self.first.index(), self.rest.index())

    def full_keys(self, index: Any) -> list[dict[str, int]]:
        return self.first.full_keys(index.first) + self.rest.full_keys(index.rest)

    def price(self, footprint: Pair, prices: Prices, part: int) -> float:
        return self.first.price(footprint[0], prices, part) + self.rest.price(footprint[1], prices, part + 1)
