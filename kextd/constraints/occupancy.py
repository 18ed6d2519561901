"""How many intervals are under way at each time, for one resource. Long intervals cost no more than short ones."""

from bisect import bisect_left, bisect_right
from itertools import accumulate

from kextd.expressions.values import Exact

BLOCK = 256
"""The most steps in one block."""


class _Block:
    """Some consecutive steps: at `times[i]` the count changes by `changes[i]`."""

    __slots__ = ("_counts", "changes", "highest", "times")

    def __init__(self, times: list[Exact], changes: list[int]) -> None:
        self.times = times
        self.changes = changes
        self._counts: list[int] | None = None
        self.highest = 0

    def change(self, time: Exact, by: int) -> None:
        self._counts = None
        i = bisect_left(self.times, time)
        if i == len(self.times) or self.times[i] != time:
            self.times.insert(i, time)
            self.changes.insert(i, by)
        elif self.changes[i] == -by:
            del self.times[i], self.changes[i]
        else:
            self.changes[i] += by

    def counts(self) -> list[int]:
        """Before each step and after the last, as from the block's beginning. It also renews `highest`."""
        if self._counts is None:
            self._counts = list(accumulate(self.changes, initial=0))
            self.highest = max(self._counts)
        return self._counts


class Occupancy:
    """A step function of time. Sums over its blocks are worked out at the first question after a change."""

    __slots__ = ("_bases", "_blocks", "_edges", "_peaks")

    def __init__(self) -> None:
        self._blocks = [_Block([], [])]
        self._edges: list[Exact] = []
        """The times at which the blocks meet."""
        self._bases: list[int] = []
        """The count at the beginning of each block; empty if that is out of date."""
        self._peaks: list[int] = []

    def __bool__(self) -> bool:
        return bool(self._blocks[0].times)

    def add(self, start: Exact, end: Exact, by: int) -> None:
        self._bases = []
        for time, change in (start, by), (end, -by):
            n = bisect_right(self._edges, time)
            block = self._blocks[n]
            block.change(time, change)
            if len(block.times) > BLOCK:
                half = BLOCK // 2
                halves = [_Block(block.times[part], block.changes[part]) for part in (slice(half), slice(half, None))]
                self._blocks[n : n + 1] = halves
                self._edges.insert(n, block.times[half])
            elif not block.times and self._edges:
                del self._blocks[n], self._edges[max(n - 1, 0)]

    def _renew(self) -> None:
        self._bases = list(accumulate([block.counts()[-1] for block in self._blocks], initial=0))
        self._peaks = [base + block.highest for base, block in zip(self._bases, self._blocks, strict=False)]

    def peak(self, start: Exact, end: Exact) -> int:
        """The most that are under way at any time from `start` to before `end`."""
        if start >= end:
            return 0
        if not self._bases:
            self._renew()
        first = bisect_right(self._edges, start)
        last = bisect_left(self._edges, end)
        most = self._peak_in(first, start, end)
        return most if first == last else max(most, self._peak_in(last, start, end), *self._peaks[first + 1 : last])

    def _peak_in(self, n: int, start: Exact, end: Exact) -> int:
        block = self._blocks[n]
        return self._bases[n] + max(
            block.counts()[bisect_right(block.times, start) : bisect_left(block.times, end) + 1]
        )

    def fullest(self, start: Exact, end: Exact) -> Exact:
        """The last time at which the `peak` begins."""
        most = self.peak(start, end)
        for n in range(bisect_left(self._edges, end), bisect_right(self._edges, start) - 1, -1):
            block = self._blocks[n]
            if self._peaks[n] >= most:
                counts = block.counts()
                for i in range(bisect_left(block.times, end), bisect_right(block.times, start), -1):
                    if self._bases[n] + counts[i] == most:
                        return block.times[i - 1]
        return start
