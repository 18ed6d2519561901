"""Waiting elements by weight."""

from collections.abc import Callable, Iterable
from heapq import heapify, heappop, heappush
from itertools import count

from kextd.problem.versions import Version


class Queue:
    """A heap, heaviest first and then by id. Nobody tells it when an element leaves: it asks `still_waits`."""

    def __init__(self, still_waits: Callable[[Version], bool]) -> None:
        self._still_waits = still_waits
        self._heap: list[tuple[float, str, int, Version]] = []
        self._serials = count()
        self._sweep_at = 100

    def __len__(self) -> int:
        """With some that have left."""
        return len(self._heap)

    def add(self, elements: Iterable[Version]) -> None:
        for element in elements:
            heappush(self._heap, (-element.weight, str(element.id), next(self._serials), element))
        if len(self._heap) > self._sweep_at:
            self._heap = [entry for entry in self._heap if self._still_waits(entry[3])]
            heapify(self._heap)
            self._sweep_at = 2 * len(self._heap) + 100

    def pop(self, most: int) -> list[Version]:
        """Take out the heaviest."""
        found: list[Version] = []
        while self._heap and len(found) < most:
            element = heappop(self._heap)[3]
            if self._still_waits(element):
                found.append(element)
        return found

    def heaviest(self, most: int) -> list[Version]:
        found = self.pop(most)
        self.add(found)
        return found
