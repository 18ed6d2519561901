"""The words that all constraints share, and some small tools. `rule` says what a family of constraints owes.

A constraint, as a user states it, turns into one or more *rules*. A rule boils an event down to a *piece*:
the keys, cost or interval that it takes up. An element's *footprint* is its piece of each rule.
"""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeVar

from kextd.expressions.values import Exact

K = TypeVar("K", bound=Hashable)

Id = int | str
"""Names an element."""
Piece = Any
"""What one element takes up under one rule. Only that rule knows its type."""
Footprint = tuple[Piece, ...]
Use = Any
"""What a pinned element takes up of some rule: its piece without the limit, which may change. It is stored."""
RowName = str | tuple[int, int, int]
Prices = Mapping[RowName, float]
"""A price for each of a rule's rows."""
CUT_ENTRIES = 100
"""About the most cuts that an element may lie in, on average. Elements that all conflict would make that quadratic."""


class Span(NamedTuple):
    """The least and the greatest size among some pieces."""

    least: Exact
    most: Exact


class Cut(NamedTuple):
    """No feasible set holds more than `limit` of these pieces, given by their places in a list."""

    members: Sequence[int]
    limit: int = 1
    suffices: bool = True
    """Whether keeping to the limit is enough to make these pieces feasible. See `Rule.conflicts`."""
    budget: tuple[Sequence[Exact], Exact] | None = None
    """If the cut stands for a budget: each member's cost, and what a feasible set can spend."""


def whole_numbers(amounts: Sequence[float | Exact]) -> tuple[list[int], int]:
    """The amounts times a number that makes them all whole, so that sums of them are exact; and that number."""
    ratios = [amount.as_integer_ratio() for amount in amounts]
    scale = math.lcm(*{bottom for _, bottom in ratios})
    return [top * (scale // bottom) for top, bottom in ratios], scale


def groups(keys: Iterable[K]) -> dict[K, list[int]]:
    """The places at which each key stands."""
    places: dict[K, list[int]] = {}
    for i, key in enumerate(keys):
        places.setdefault(key, []).append(i)
    return places


def bits(mask: int) -> Iterator[int]:
    """Each set bit of a mask, as a mask, lowest first."""
    while mask:
        yield (bit := mask & -mask)
        mask ^= bit


def count_up(planes: Sequence[int] | None, limit: int, sets: int) -> tuple[list[int], int]:
    """Add one to a counter in each of `sets`. Returns the new counters, and the sets in which they reach `limit`.

    The counters are bit-sliced: plane j holds bit j of every set's counter. They start (None) at
    2^planes − limit, so the carry out of the last plane is just the sets that are now full.
    """
    counted = []
    carry = sets
    for plane in planes or [-(-limit >> j & 1) for j in range((limit - 1).bit_length())]:
        counted.append(plane ^ carry)
        carry &= plane
    return counted, carry


class IdsByKey(Generic[K]):
    """Each key's ids, in the order they came. Most keys have one, which is kept bare."""

    __slots__ = ("_ids",)

    def __init__(self) -> None:
        self._ids: dict[K, Id | dict[Id, None]] = {}

    def __len__(self) -> int:
        return len(self._ids)

    def __contains__(self, key: K) -> bool:
        return key in self._ids

    def __iter__(self) -> Iterator[K]:
        return iter(self._ids)

    def add(self, key: K, id: Id) -> None:
        ids = self._ids.setdefault(key, id)
        if isinstance(ids, dict):
            ids[id] = None
        elif ids != id:
            self._ids[key] = {ids: None, id: None}

    def discard(self, key: K, id: Id) -> None:
        ids = self._ids.get(key)
        if isinstance(ids, dict):
            ids.pop(id, None)
        if ids == id or ids == {}:
            del self._ids[key]

    def of(self, key: K) -> list[Id]:
        return _listed(self._ids.get(key))

    def latest(self, key: K, count: int) -> list[Id]:
        ids = self._ids.get(key)
        return list(islice(reversed(ids), count)) if isinstance(ids, dict) else _listed(ids)

    def pop(self, key: K) -> list[Id]:
        return _listed(self._ids.pop(key, None))


def _listed(ids: Id | dict[Id, None] | None) -> list[Id]:
    if ids is None:
        return []
    return list(ids) if isinstance(ids, dict) else [ids]
