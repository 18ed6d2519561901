"""Which elements take up a rule's room, so that a refusal can name them."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import islice
from math import inf
from typing import Generic, Protocol, TypeVar

from sortedcontainers import SortedDict

from kextd.constraints.base import Piece
from kextd.constraints.spacing import Point, PointGrid
from kextd.constraints.timelines import Interval
from kextd.expressions.values import Exact
from kextd.solver import Id
from kextd.usage.base import Use
from kextd.usage.occupancy import Booking, Occupancy

K = TypeVar("K", bound=Hashable)

MOST = 5
"""How many are named."""
LOOK_BACK = 500
"""How many earlier bookings are looked through for those that are still under way."""


class Users(Protocol):
    """The ids that go with a `Usage`."""

    has_keys: bool
    """Whether the keys of its obstacles are values from the events."""
    depend_on_piece: bool
    """Whether two pieces that have no room at one key may have different elements in their way."""

    def add(self, use: Use, id: Id, /) -> None: ...

    def remove(self, use: Use, id: Id, /) -> None: ...

    def in_the_way(self, key: str, piece: Piece, /) -> Iterable[Id]:
        """Up to MOST, for a piece that has no room at this key."""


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


class KeyUsers:
    """For a sum by key: those that took of the key last."""

    has_keys = True
    depend_on_piece = False

    def __init__(self, keys_of: Callable[[Use], Iterable[str]]) -> None:
        self._keys_of = keys_of
        self._ids: IdsByKey[str] = IdsByKey()

    def add(self, use: Use, id: Id) -> None:
        for key in self._keys_of(use):
            self._ids.add(key, id)

    def remove(self, use: Use, id: Id) -> None:
        for key in self._keys_of(use):
            self._ids.discard(key, id)

    def in_the_way(self, key: str, piece: Piece) -> list[Id]:
        return self._ids.latest(key, MOST)


class BookingUsers:
    """For `no_overlap`: those that are under way at a moment when the resource is full."""

    has_keys = True
    depend_on_piece = True

    def __init__(self, occupancy: Occupancy) -> None:
        self._occupancy = occupancy
        self._ends: SortedDict[tuple[str, Exact | float, str], Exact] = SortedDict()
        """By resource, start and id."""

    def add(self, booking: Booking, id: Id) -> None:
        self._ends[booking[0], booking[1], str(id)] = booking[2]

    def remove(self, booking: Booking, id: Id) -> None:
        del self._ends[booking[0], booking[1], str(id)]

    def in_the_way(self, key: str, interval: Interval) -> Iterable[Id]:
        count, moment = self._occupancy.peak(*interval[:3])
        begun = self._ends.irange((key, -inf, ""), (key, moment, "\U0010ffff"), reverse=True)
        under_way = (entry[2] for entry in islice(begun, LOOK_BACK) if self._ends[entry] > moment)
        return islice(under_way, min(count, MOST))


class PointUsers:
    """For `spacing`: those that are too close."""

    has_keys = False
    depend_on_piece = True

    def __init__(self, chord: float) -> None:
        self._grid = PointGrid(chord)
        self._ids: dict[int, Id] = {}
        self._count = 0

    def add(self, point: Point, id: Id) -> None:
        self._count += 1
        self._ids[self._count] = id
        self._grid.add(point, self._count)

    def remove(self, point: Point, id: Id) -> None:
        del self._ids[self._grid.remove(point)]

    def in_the_way(self, key: str, point: Point) -> list[Id]:
        return [self._ids[number] for number in self._grid.near(point)[:MOST]]


class UnknownUsers:
    """For `acyclic` and an oracle, where no few elements are the cause."""

    has_keys = False
    depend_on_piece = False

    def add(self, use: Use, id: Id) -> None:
        pass

    def remove(self, use: Use, id: Id) -> None:
        pass

    def in_the_way(self, key: str, piece: Piece) -> list[Id]:
        return []
