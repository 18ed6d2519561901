"""Finding a stream's newest solution, or that of one window; and what there is instead, if there is none."""

import heapq
from collections.abc import Iterator
from datetime import datetime
from itertools import islice

from kextd.client.results import Listed, SolutionTopic
from kextd.engine.solutions import Solution
from kextd.problem.windows import Period

MOST_NAMES, NEAREST = 10, 3


class Search:
    """Looks through solutions for the one that was asked for, and notes what else there is."""

    def __init__(self, topic: SolutionTopic, stream: str, at: datetime | None = None) -> None:
        self._topic, self._stream, self._at = topic, stream, at
        self.found: Solution | None = None
        self.has_stream = False
        self.others: dict[str, None] = {}
        """The other streams that were met, the latest first: up to one more than MOST_NAMES."""
        self.nearest: list[Period] = []
        """Of the stream's windows that were met, those closest to the time."""
        self._overtaken = False

    def look_back(self, most: int | None = None) -> bool:
        """Look among the latest `most` solutions of the topic. Returns whether older ones are left."""
        with self._topic.newest_first() as listing:
            for listed in islice(listing, most):
                if self._meet(listed) and self._is_better(listed.window):
                    self.found = self._topic.load(listed) or self.found
                if self._is_exact() or self._lies_before_found(listed):
                    break
            return not self.found and next(listing, None) is not None

    def wait(self, deadline: float, *, overlapping: bool) -> None:
        """Where windows overlap, several that hold the time are published before the one that starts at it."""
        arrivals: Iterator[Solution] = self._topic.follow(deadline)
        while not (self._is_exact() or (self.found and (self._overtaken or not overlapping))):
            if (solution := next(arrivals, None)) is None:
                return
            if self._meet(solution) and self._is_better(solution.window):
                self.found = solution

    def _meet(self, solution: Listed | Solution) -> bool:
        """Take note of a solution. Returns whether it is of the stream."""
        if solution.stream != self._stream:
            if len(self.others) <= MOST_NAMES:
                self.others[solution.stream] = None
            return False
        self.has_stream = True
        if (at := self._at) and (window := solution.window):
            self._overtaken |= _start(window) > at
            self.nearest = heapq.nsmallest(
                NEAREST, {*self.nearest, window}, lambda w: (max(_start(w) - at, at - _end(w)), w.start)
            )
        return True

    def _is_better(self, window: Period | None) -> bool:
        """Of the windows that hold the time, the best starts last."""
        if not self._at:
            return True
        if not window or not _start(window) <= self._at < _end(window):
            return False
        return not (self.found and self.found.window) or _start(window) > _start(self.found.window)

    def _is_exact(self) -> bool:
        if not (self.found and self._at and self.found.window):
            return bool(self.found)
        return _start(self.found.window) == self._at

    def _lies_before_found(self, listed: Listed) -> bool:
        """Windows close in order, so no better one was published before a window that ends before this one starts."""
        if not (listed.stream == self._stream and listed.final and listed.window and self.found and self.found.window):
            return False
        return _end(listed.window) <= _start(self.found.window)


def _start(window: Period) -> datetime:
    return datetime.fromisoformat(window.start)


def _end(window: Period) -> datetime:
    return datetime.fromisoformat(window.end)
