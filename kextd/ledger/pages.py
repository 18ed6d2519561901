"""How a ledger keeps items by id: in small pages, so that a commit writes what changed, and by when they run out."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from heapq import heappop, heappush
from typing import Generic, Protocol, TypeVar

import msgspec

from kextd.changes import Changes
from kextd.constraints.base import IdsByKey
from kextd.problem.windows import FOREVER
from kextd.solver import Id

T = TypeVar("T")
PAGE = 32


class Pages(Generic[T]):
    """Pages fill in order. An item that has run out may linger in its stored page, for a restore can tell."""

    def __init__(self, changes: Changes, encode: Callable[[list[T]], bytes]) -> None:
        """A page's entry is its number, in hexadecimal."""
        self._changes = changes
        self._encode = encode
        self._page_of: dict[Id, int] = {}
        self._pages: dict[int, dict[Id, T]] = {}
        self._stored: dict[int, int] = {}
        """How many items each page has in the checkpoint."""
        self._unwritten: set[int] = set()
        self._newest = 0

    def __len__(self) -> int:
        return len(self._page_of)

    def __contains__(self, id: Id) -> bool:
        return id in self._page_of

    def __getitem__(self, id: Id) -> T:
        return self._pages[self._page_of[id]][id]

    def __iter__(self) -> Iterator[T]:
        return (item for page in self._pages.values() for item in page.values())

    def get(self, id: Id) -> T | None:
        number = self._page_of.get(id)
        return None if number is None else self._pages[number][id]

    def among(self, ids: Iterable[Id]) -> list[Id]:
        """The given ids that it has."""
        return list(filter(self._page_of.__contains__, ids)) if self._page_of else []

    def add(self, id: Id, item: T) -> None:
        page = self._pages.get(self._newest)
        if page is None or len(page) >= PAGE:
            self._newest += 1
            page = self._pages[self._newest] = {}
        page[id] = item
        self._page_of[id] = self._newest
        self._rewrite(self._newest)

    def pop(self, id: Id, *, has_run_out: bool) -> T:
        number = self._page_of.pop(id)
        page = self._pages[number]
        item = page.pop(id)
        if not has_run_out or 2 * len(page) <= self._stored.get(number, 0):
            self._rewrite(number)
        if not page:
            del self._pages[number]
        return item

    def _rewrite(self, number: int) -> None:
        if self._changes.is_stored and number not in self._unwritten:
            self._unwritten.add(number)
            self._changes.put(f"{number:x}", partial(self._written, number))

    def _written(self, number: int) -> bytes | None:
        self._unwritten.discard(number)
        if number not in self._pages:
            self._stored.pop(number, None)
            return None
        self._stored[number] = len(self._pages[number])
        return self._encode(list(self._pages[number].values()))

    def restore(self, number: int, items: dict[Id, T], stored: int) -> None:
        """Pages come in order. `stored` is how many items this one has in the checkpoint."""
        self._newest = number
        self._stored[number] = stored
        self._page_of |= dict.fromkeys(items, number)
        if items:
            self._pages[number] = items
        if 2 * len(items) <= stored:
            self._rewrite(number)


class Timers:
    """Ids by the time at which they run out: a heap of times, each with its ids."""

    __slots__ = ("_heap", "_ids")

    def __init__(self) -> None:
        self._ids: IdsByKey[int] = IdsByKey()
        self._heap: list[int] = []
        """The times, with some that no id has any more."""

    def add(self, time: int, id: Id) -> None:
        if time < FOREVER:
            if time not in self._ids:
                heappush(self._heap, time)
            self._ids.add(time, id)

    def discard(self, time: int, id: Id) -> None:
        self._ids.discard(time, id)
        if len(self._heap) > 2 * len(self._ids) + 100:
            self._heap = sorted(self._ids)

    def earliest(self) -> int:
        heap = self._heap
        while heap and heap[0] not in self._ids:
            heappop(heap)
        return heap[0] if heap else FOREVER

    def until(self, time: int) -> list[Id]:
        """The ids that run out by this time. They stay."""
        times = []
        while self._heap and self._heap[0] <= time:
            times.append(heappop(self._heap))
        for one in times:
            heappush(self._heap, one)
        return [id for one in set(times) for id in self._ids.of(one)]

    def pop_until(self, time: int) -> list[Id]:
        """Take out the ids that run out by this time."""
        found: list[Id] = []
        while self._heap and self._heap[0] <= time:
            found += self._ids.pop(heappop(self._heap))
        return found


class Expires(Protocol):
    """A stored struct that is forgotten once the window that ends at `until` is settled."""

    @property
    def id(self) -> Id: ...

    @property
    def until(self) -> int: ...


E = TypeVar("E", bound=Expires)


class Expiring(Generic[E]):
    """Items that need nothing done when they run out."""

    def __init__(self, changes: Changes, kind: type[E]) -> None:
        self.pages: Pages[E] = Pages(changes, msgspec.msgpack.encode)
        self._kind = kind
        self._timers = Timers()

    def __len__(self) -> int:
        return len(self.pages)

    def get(self, id: Id) -> E | None:
        return self.pages.get(id)

    def put(self, item: E) -> None:
        self.discard(item.id)
        self.pages.add(item.id, item)
        self._timers.add(item.until, item.id)

    def discard(self, id: Id) -> None:
        if id in self.pages:
            self._timers.discard(self.pages.pop(id, has_run_out=False).until, id)

    def expire(self, settled: int) -> list[E]:
        return [self.pages.pop(id, has_run_out=True) for id in self._timers.pop_until(settled)]

    def next_expiry(self) -> int:
        return self._timers.earliest()

    def restore(self, pages: Iterable[tuple[int, bytes]], settled: int) -> None:
        """Take in the pages, in order."""
        for number, data in pages:
            stored: list[E] = msgspec.msgpack.decode(data, type=list[self._kind])  # type: ignore[name-defined]
            items = {item.id: item for item in stored if item.until > settled}
            self.pages.restore(number, items, len(stored))
            for item in items.values():
                self._timers.add(item.until, item.id)
