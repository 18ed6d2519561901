"""Ids by the time at which they run out."""

from heapq import heappop, heappush

from kextd.problem.windows import FOREVER
from kextd.solver import Id
from kextd.usage.users import IdsByKey


class Timers:
    """A heap of times, each with its ids."""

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

    def pop_until(self, time: int) -> list[Id]:
        """Those that run out by this time."""
        found: list[Id] = []
        while self._heap and self._heap[0] <= time:
            found += self._ids.pop(heappop(self._heap))
        return found
