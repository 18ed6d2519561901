"""Where closed streams go: to be solved here or, in layout spread, to be shipped to the shard that merges them."""

from collections import Counter, deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

from kextd.engine import ids
from kextd.engine.barrier import Barrier
from kextd.engine.cursor import Cursor
from kextd.engine.ended import Ended
from kextd.engine.ledgers import Ledgers
from kextd.engine.settle import Due, Settled
from kextd.engine.store import StreamStore
from kextd.engine.stream import Stream
from kextd.engine.tables import Tables
from kextd.problem.windows import Window

COPY_SHARE = 1 / 8
"""Of limits.max_state_bytes, for the copies that peeks are solved from."""


class Closed(NamedTuple):
    """The streams of one name that a barrier or the watermark has reached."""

    name: str
    streams: Sequence[Stream]
    barriers: Sequence[Barrier] = ()
    """An end, or peeks in a row. A window that the watermark closes has none."""


class Sink(Protocol):
    """Takes the streams that the engine closes."""

    def take(self, closed: Closed) -> None: ...


class DueStreams:
    """The sink that queues streams to be solved."""

    def __init__(
        self, store: StreamStore, ended: Ended, cursor: Cursor, ledgers: Ledgers, tables: Tables | None
    ) -> None:
        self._tables = tables
        self._store = store
        self._ended = ended
        self._cursor = cursor
        self._ledgers = ledgers
        self._queue: deque[Due] = deque()
        self._copies: Counter[str] = Counter()
        """By name."""
        self._copied_bytes = 0

    def __len__(self) -> int:
        return len(self._queue)

    def take(self, closed: Closed) -> None:
        if self._store.plan.setup.grid:
            for stream in closed.streams:
                if stream.has_work:
                    self._answer(stream, self._window_barriers(stream, closed.barriers))
        elif closed.barriers[0].is_peek:
            self._peek(closed)
        else:
            self._end(closed.streams[0], closed.barriers[0])

    def _window_barriers(self, stream: Stream, barriers: Sequence[Barrier]) -> list[Barrier]:
        """Each window has a solution of its own."""
        window = stream.window
        assert window
        if not barriers:
            return [Barrier("window", ids.of_window(self._cursor.origin, stream.name, window))]
        return [
            Barrier(
                one.trigger, ids.of_marked_window(self._cursor.origin, one.solution_id, window), position=one.position
            )
            for one in barriers
        ]

    def _peek(self, closed: Closed) -> None:
        if closed.streams:
            self._answer(closed.streams[0], closed.barriers)
        elif not closed.barriers[0].quiet:
            self._answer(self._store.empty(closed.name), closed.barriers)

    def _end(self, stream: Stream, barrier: Barrier) -> None:
        if not stream.counts.seen and not stream.has_work and (barrier.quiet or self._ended.knows(stream.name)):
            return  # the marker is taken for a repeat
        self._ended.add(stream.name)
        self.add(stream, barrier)

    def _answer(self, stream: Stream, barriers: Sequence[Barrier]) -> None:
        if barriers[0].is_peek:
            barriers[0].echoes = [barrier.solution_id for barrier in barriers[1:]]
        self.add(stream, barriers[0])

    def add(self, stream: Stream, barrier: Barrier, *, is_stored: bool = False) -> None:
        """Queue a stream that is in no store."""
        stream.serial = stream.serial or self._store.next_serial()
        barrier.order = barrier.order or self._store.next_serial()
        self._store.make_due(stream, barrier, is_stored=is_stored)
        stream.due_at = self._cursor.now or 0.0
        facts = self._tables.facts(barrier.order) if self._tables else None
        self._queue.append(Due(stream, barrier, self._ledgers.lend(stream), self._cursor.origin, facts))
        if barrier.is_peek:
            self._copies[stream.name] += 1
            self._copied_bytes += stream.nbytes()

    def wake_ledgers(self, watermark: int) -> None:
        """Queue an empty window for each name whose ledger has work in the windows that are closed."""
        self._wake(self._ledgers.woken(watermark))
        if self._tables and not self._store.due_count():
            self._wake(self._tables.catch_up())

    def _wake(self, windows: Iterable[tuple[str, Window]]) -> None:
        for name, window in windows:
            stream = self._store.empty(name, window)
            self._answer(stream, self._window_barriers(stream, ()))

    def pop(self, up_to: int | None) -> Due | None:
        """The next, unless its barrier's order is greater than `up_to`."""
        return self._queue.popleft() if self._has_next(up_to) else None

    def _has_next(self, up_to: int | None) -> bool:
        return bool(self._queue) and (up_to is None or self._queue[0].barrier.order <= up_to)

    def is_at_rest(self, up_to: int) -> bool:
        """Whether `pop` has nothing more to give, and all that it gave is retired."""
        return not self._has_next(up_to) and self._store.due_count() == len(self._queue)

    def retire(self, settled: Settled) -> None:
        stream = settled.due.stream
        self._store.forget(stream)
        if settled.due.ledger:
            self._ledgers.take_back(settled.due.ledger, settled.update)
        if stream.barrier and stream.barrier.is_peek:
            self._copied_bytes -= stream.nbytes()
            self._copies[stream.name] -= 1
            if not self._copies[stream.name]:
                del self._copies[stream.name]

    def may_copy(self, name: str) -> bool:
        """Every stream may have one copy, so that none waits for another. More must fit in `COPY_SHARE`."""
        return name not in self._copies or self._copied_bytes < COPY_SHARE * self._store.tally.limits.max_state_bytes
