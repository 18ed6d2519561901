"""Which rows change in which window, so that a window touches only the elements that read those."""

from collections import Counter, defaultdict
from collections.abc import Iterator, KeysView, Sequence
from itertools import groupby
from operator import itemgetter

from sortedcontainers import SortedDict

from kextd.ledger.readers import RowKey
from kextd.problem.windows import FOREVER, NEVER, Grid


class Changelog:
    """The changes that are not folded yet. Each is listed under the last moment of its window."""

    def __init__(self, grid: Grid | None) -> None:
        self._grid = grid
        self._keys: SortedDict[int, defaultdict[str, Counter[str]]] = SortedDict()
        """By time and by table: how often each key changes."""

    def _listed_at(self, time: int) -> int:
        return self._grid.last_end(time) - 1 if self._grid and NEVER < time < FOREVER else time

    def add(self, table: str, times: Sequence[int], keys: Sequence[str]) -> None:
        listed_at = {time: self._listed_at(time) for time in set(times)}
        for time, run in groupby(zip(map(listed_at.__getitem__, times), keys, strict=True), itemgetter(0)):
            self._keys.setdefault(time, defaultdict(Counter))[table].update(map(itemgetter(1), run))

    def discard(self, table: str, time: int, key: str) -> None:
        time = self._listed_at(time)
        if time in self._keys:
            keys = self._keys[time][table]
            keys[key] -= 1
            if keys[key] <= 0:
                del keys[key]
            if not any(self._keys[time].values()):
                del self._keys[time]

    def next_change(self, seen: int) -> int:
        """The time of the first change that a window which ends at `seen` has not seen."""
        return next(self._keys.irange(seen), FOREVER)

    def last_change(self) -> int:
        return self._keys.peekitem()[0] if self._keys else NEVER

    def changes(self, seen: int, end: int) -> set[RowKey]:
        """The keys whose rows may differ between the windows with these ends."""
        times = self._keys.irange(seen, end, inclusive=(True, False))
        return {(table, key) for time in times for table, keys in self._keys[time].items() for key in keys}

    def pop_before(self, end: int) -> Iterator[tuple[str, KeysView[str]]]:
        """Take out the changes that a window with this end has seen."""
        while self.next_change(NEVER) < end:
            for table, keys in self._keys.popitem(0)[1].items():
                yield table, keys.keys()
