"""Undoing an event on which a user's oracle raised.

Every other rejection is known before anything changes. An oracle is asked in the middle of the solver's work, so
a stream that has one keeps an earlier snapshot and the changes since, and is rebuilt from those.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice

from kextd.decisions.records import Decisions
from kextd.engine import snapshots
from kextd.engine.stream import Stream
from kextd.errors import BadEvent

Edit = Callable[[Stream], object]


class _History:
    """A stream as it was, and what has been done to it since."""

    def __init__(self, stream: Stream) -> None:
        self.snapshot = snapshots.whole(stream)
        self.changes: list[Edit] = []

    def rebuild(self, stream: Stream) -> None:
        twin = snapshots.resume(self.snapshot, lambda _: stream.plan, stream.holding.memory)
        for change in self.changes:
            change(twin)
        twin.selection.held.reshapes = stream.selection.held.reshapes
        twin.selection.held.reshape()
        if twin.selection.held.lost:  # those were answered the first time
            twin.selection.held.lost.clear()
        stream.holding = twin.selection
        stream.stored_bytes = 0


class Undo:
    """The histories of the streams that have an oracle."""

    def __init__(self, decisions: Decisions) -> None:
        self._decisions = decisions
        self._histories: dict[Stream, _History] = {}

    def forget(self, stream: Stream) -> None:
        """Call it when a stream closes, or changes other than in `all_or_nothing`."""
        self._histories.pop(stream, None)

    @contextmanager
    def all_or_nothing(self, changes: Iterable[tuple[Stream, Edit]]) -> Iterator[None]:
        """For a block that makes these changes, in this order. If it raises BadEvent, none is made."""
        planned = [(stream, change, self._history(stream)) for stream, change in changes]
        before = [(stream.counts, len(stream.recalls)) for stream, _, _ in planned]
        try:
            with self._decisions.all_or_nothing():
                yield
        except BadEvent:
            for (stream, _, history), (counts, recalls) in zip(planned, before, strict=True):
                history.rebuild(stream)
                stream.counts = counts
                stream.recalls = dict.fromkeys(islice(stream.recalls, recalls))
                self.forget(stream)
            raise
        for _, change, history in planned:
            history.changes.append(change)

    def _history(self, stream: Stream) -> _History:
        """A snapshot is renewed after half as many changes as it has elements: both then cost little for each."""
        history = self._histories.get(stream)
        if not history or len(history.changes) > stream.holding.count // 2 + 8:
            history = self._histories[stream] = _History(stream)
        return history
