"""`limits.idle_timeout_seconds`: finding the names that have had no event for a while."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, groupby

from kextd.codecs.base import Record
from kextd.engine.barrier import WentIdle
from kextd.engine.cursor import Cursor, Position, input_partition
from kextd.engine.view import View

STEPS = 20
"""In a backlog, how many times in each time-out the streams are looked at."""


class _Activity(OrderedDict[str, float]):
    """When each name last had an event, earliest first."""

    def note(self, names: Iterable[str], time: float) -> None:
        for name in names:
            self[name] = time
            self.move_to_end(name)

    def pop_until(self, time: float) -> Iterator[str]:
        while self and next(iter(self.values())) <= time:
            yield self.popitem(last=False)[0]


class IdleNames:
    """Ends idle names: live by a steady clock, and in a backlog where the timestamps show that a live run did."""

    def __init__(self, view: View, cursor: Cursor, timeout: float, end: Callable[[WentIdle], None]) -> None:
        self._view = view
        self._cursor = cursor
        self._timeout = timeout
        self._end = end
        self._live = _Activity()
        self._fresh = view.open_names()
        """The names that have had events since `end_idle` was last called."""
        self._replayed: _Activity | None = None
        """The same as `_live` by the records' timestamps, while a backlog is read."""
        self._replayed_until = 0.0

    def note(self, names: set[str]) -> None:
        """Say that these names have had events."""
        self._fresh |= names
        if self._replayed is not None:
            self._replayed.note(names, self._replayed_until)

    def end_idle(self, monotonic: float, *, is_caught_up: bool) -> None:
        """A name is not idle while its events may lie unread."""
        self._live.note(self._fresh, monotonic)
        self._fresh.clear()
        if is_caught_up:
            self._end_until(self._live, monotonic, None)

    def next_due(self) -> float:
        """When the next name will be idle, unless it has another event."""
        return next(iter(self._live.values()), math.inf) + self._timeout

    def stretches(self, records: Sequence[Record]) -> Iterator[Sequence[Record]]:
        """A batch in pieces, each to be taken before the next is asked for. In a backlog, names end between them."""
        if not self._cursor.is_behind:
            self._replayed = None
            yield records
            return
        # Each record counts as no later than those after it, so that one clock that is ahead ends nothing.
        timestamps = [self._cursor.timestamp_of(record) / 1000 or math.inf for record in reversed(records)]
        times = list(accumulate(timestamps, min))[::-1]
        step = self._timeout / STEPS
        for _, group in groupby(range(len(records)), lambda i: times[i] // step if times[i] < math.inf else 0):
            indexes = list(group)
            first = indexes[0]
            last = indexes[-1]
            if times[first] < math.inf:
                self._replay_until(times[first], records[first])
                self._replayed_until = max(self._replayed_until, times[last])
            yield records[first : last + 1]

    def _replay_until(self, time: float, record: Record) -> None:
        self._replayed_until = max(self._replayed_until, time)
        if self._replayed is None:
            self._replayed = _Activity()
            self._replayed.note(sorted(self._view.open_names()), self._replayed_until)
        position = Position(input_partition(record.partition()), record.offset())
        self._end_until(self._replayed, self._replayed_until, position)

    def _end_until(self, activity: _Activity, now: float, before: Position | None) -> None:
        for name in activity.pop_until(now - self._timeout):
            if self._view.is_open(name):
                self._end(WentIdle(name, before, now if before else self._cursor.now or 0.0))
            self._live.pop(name, None)
            self._fresh.discard(name)
