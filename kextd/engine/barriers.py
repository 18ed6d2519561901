"""Closing streams: the barriers that wait to be reached, and so which stream an event belongs to.

An end turns the open stream into a *waiting* one, which still takes what other partitions hold below the barrier,
while later events open a new stream. A peek waits in the same queue, as an empty stream, and so does the end of a
name's windows. Once the reading has reached a barrier, its streams go to the sink.

In a backlog, `until` lies long after a plain marker. So an event with a later timestamp than the marker's is *set
aside* in the next stream. Clocks can be wrong, though: if nothing else shows that a next stream has begun, those
events are given back.
"""

import math
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Callable, Sequence

from kextd.codecs.base import Record
from kextd.engine import ids
from kextd.engine.barrier import Barrier, MarkerMet, Ticket
from kextd.engine.cursor import INPUT, Cursor, Partition, Position, on_topic
from kextd.engine.ended import Ended
from kextd.engine.ledgers import Ledgers
from kextd.engine.sink import Closed, Sink
from kextd.engine.solutions import Trigger
from kextd.engine.store import StreamStore
from kextd.engine.stream import Stream, absorb
from kextd.problem.windows import FOREVER, Window

SKEW_MS = 5000
"""How far past a marker's timestamp the other partitions are read, if not up to `until`."""
MANY_WAITING = 10_000
"""With this many waiting, or a quarter of a limit in use, timestamps decide. At twice that, with no allowance."""


class Barriers:
    """The queues of waiting streams, one for each name. Every stream is closed here."""

    def __init__(
        self,
        store: StreamStore,
        cursor: Cursor,
        ended: Ended,
        sink: Sink,
        may_peek: Callable[[str], bool],
        ledgers: Ledgers,
    ) -> None:
        self._store = store
        self._cursor = cursor
        self._ended = ended
        self._sink = sink
        self._ledgers = ledgers
        self._may_peek = may_peek
        self._waiting: OrderedDict[int, Stream] = OrderedDict()
        """By serial, oldest first."""
        self._queues: dict[str, list[Stream]] = {}
        self._endings: dict[str, list[Stream]] = {}
        """The queues without their peeks."""
        self._by_marker_id: dict[tuple[str, str], Stream] = {}
        self._news: dict[str, None] = {}
        """The names whose barriers came or changed since they were last looked at."""

    def __len__(self) -> int:
        return len(self._waiting)

    def is_ending(self, name: str) -> bool:
        return name in self._endings

    def is_next_to_end(self, stream: Stream) -> bool:
        """For a stream with no window: whether no earlier one of its name still takes events."""
        return stream.name not in self._endings or self._endings[stream.name][0] is stream

    def knows(self, name: str, marker_id: str) -> bool:
        return (name, marker_id) in self._by_marker_id or self._ended.knows(name, marker_id)

    def last_ends(self) -> list[tuple[str, Barrier]]:
        """The latest waiting end of each name."""
        return [(name, _barrier(endings[-1])) for name, endings in self._endings.items()]

    # Routing events

    def route(self, name: str, windows: Sequence[Window | None], record: Record, *, create: bool) -> list[Stream]:
        """The streams that take an event, each touched: of those that exist or, with `create`, can.

        Raises BadEvent at the limit on streams.
        """
        ending = self._ending_after(name, record) if name in self._endings else None
        found = []
        for window in windows:
            if window:
                stream = self._window_stream(name, window, ending, create=create)
            else:
                stream = ending or self._open_stream(name, record, create=create)
            if stream:
                self._store.touch(stream)
                found.append(stream)
        return found

    def _ending_after(self, name: str, record: Record) -> Stream | None:
        """The first waiting end that the record lies before."""
        endings = self._endings[name]
        timestamp = self._cursor.timestamp_of(record)

        def lies_before(stream: Stream) -> bool:
            barrier = _barrier(stream)
            return barrier.is_above(record) and not (barrier.by_timestamp and timestamp > barrier.timestamp)

        if not lies_before(endings[-1]):
            return None
        return endings[bisect_left(endings, True, key=lies_before)]

    def _open_stream(self, name: str, record: Record, *, create: bool) -> Stream | None:
        stream = self._store.find(name)
        last_end = _barrier(self._endings[name][-1]) if name in self._endings else None
        if create and not stream:
            stream = self._store.create(name)
            stream.set_aside_by = last_end.order if last_end else 0
        if stream and last_end and not last_end.is_above(record):
            stream.set_aside_by = 0  # this record shows that a next stream has begun
        return stream

    def _window_stream(self, name: str, window: Window, ending: Stream | None, *, create: bool) -> Stream | None:
        stream = self._store.find(name, window)
        if not stream:
            if (
                not create
                or window.end <= self._ledgers.closed_until(name)
                or self._ended.knows(name, ids.window_tag(window))
            ):
                return None
            stream = self._store.create(name, window)
        order = _barrier(ending).order if ending else 0
        stream.closing_barrier = stream.closing_barrier or order
        if stream.closing_barrier and not 0 < order <= stream.closing_barrier:
            return None  # the record lies after the end of this window
        return stream

    def set_aside_from(self, stream: Stream) -> Stream | None:
        """The waiting stream that may yet get this one's events back."""
        endings = self._endings.get(stream.name)
        if endings and _barrier(endings[-1]).order == stream.set_aside_by:
            return endings[-1]
        return None

    # Making barriers

    def meet(self, met: MarkerMet) -> None:
        """Make the barrier of a marker. Raises BadEvent at the limit on streams."""
        name, marker, record, partition, quiet = met
        cursor = self._cursor
        if marker.id is not None and self.knows(name, marker.id):
            self.narrow(name, marker.id, Position(partition, 0))  # all of this partition that lies before is taken
            self.reach_name(name)
            return
        if marker.kind == "peek" or not self._store.find(name):
            self._store.check_limit()

        position = Position(partition, record.offset())
        barrier = Barrier(marker.kind, ids.of_marker(cursor.origin, name, position), 0, marker.id, position)
        barrier.quiet = quiet
        if self._ledgers.are_in_use or cursor.table_positions:
            barrier.time = max(record.timestamp()[1], 0) * 1000
        stated = on_topic(INPUT, marker.until) if marker.until else None
        for other, end in cursor.ends(stated).items():
            until = min(end, stated.get(other, 0)) if stated else end
            if other != partition and until > cursor.positions.get(other, 0):
                barrier.until[other] = until
        if barrier.until and not stated:
            barrier.timestamp = cursor.timestamp_of(record)
            barrier.by_timestamp = cursor.is_behind and marker.id is None and barrier.timestamp > 0
        self._add_and_reach(name, barrier)

    def end_here(self, name: str, trigger: Trigger, before: Position | None = None, time: int = 0) -> None:
        """End a stream where the reading is, with no marker."""
        solution_id = ids.of_unmarked_end(self._cursor.origin, name, self._cursor.positions, before)
        needs_time = self._ledgers.are_in_use or self._cursor.table_positions
        self._add_and_reach(name, Barrier(trigger, solution_id, time=time if needs_time else 0))

    def _add_and_reach(self, name: str, barrier: Barrier) -> None:
        if positions := self._cursor.table_positions:
            barrier.until |= {p: end for p, end in self._cursor.table_ends().items() if end > positions.get(p, 0)}
        if barrier.is_peek or barrier.until or name in self._queues:
            self.add(name, barrier)
            self.reach_name(name)
        else:  # the commonest, which need not queue
            self._answer([self._begin_waiting(name, barrier)])

    def add(self, name: str, barrier: Barrier) -> None:
        """Queue a barrier. It is answered by the next `reach` at the earliest, so peeks in a row get one answer."""
        self.queue(self._begin_waiting(name, barrier))

    def _begin_waiting(self, name: str, barrier: Barrier) -> Stream:
        store = self._store
        barrier.order = store.next_serial()
        stream = None if barrier.is_peek else store.find(name)
        stream = stream or store.empty(name)
        store.wait(stream, barrier)
        if store.plan.setup.grid and not barrier.is_peek:
            store.forget_routes()
            for window in store.windows_of(name):
                store.touch(window)
                window.closing_barrier = window.closing_barrier or barrier.order
        return stream

    def queue(self, stream: Stream) -> None:
        """Put a waiting stream in line behind the other barriers of its name."""
        barrier = _barrier(stream)
        self._waiting[stream.serial] = stream
        self._queues.setdefault(stream.name, []).append(stream)
        if not barrier.is_peek:
            self._endings.setdefault(stream.name, []).append(stream)
        if barrier.marker_id is not None:
            self._by_marker_id[stream.name, barrier.marker_id] = stream
        self._news[stream.name] = None

    def narrow(self, name: str, marker_id: str, position: Position) -> None:
        """Let a marker's barrier cross a partition no later than here."""
        if stream := self._by_marker_id.get((name, marker_id)):
            until = _barrier(stream).until
            until[position.partition] = min(until.get(position.partition, 0), position.offset)
            self._amended(stream)

    def follow(self, name: str, ticket: Ticket) -> None:
        """Hear that a next stream has begun after an end. So what was set aside here is not given back."""
        for stream in reversed(self._endings.get(name, ())):
            barrier = _barrier(stream)
            if barrier.ticket == ticket:
                barrier.followed = True
                barrier.awaited = {}
                self._amended(stream)
                return

    def _amended(self, stream: Stream) -> None:
        self._store.rewrite(stream)
        self._news[stream.name] = None

    # Reaching them

    def reach(self, *, all_names: bool) -> None:
        """Close what the reading has reached: of all names, or of those whose barriers came or changed."""
        for name in list(self._queues if all_names else self._news):
            self.reach_name(name)

    def reach_name(self, name: str) -> None:
        self._news.pop(name, None)
        while name in self._queues:
            queue = self._queues[name]
            if not self._is_reached(queue[0]):
                return
            count = 1
            if _barrier(queue[0]).is_peek:
                if not self._may_peek(name):
                    return
                while count < len(queue) and _barrier(queue[count]).is_peek and self._is_reached(queue[count]):
                    count += 1
            self._answer(self._dequeue(name, count))

    def _is_reached(self, stream: Stream) -> bool:
        barrier = _barrier(stream)
        if barrier.is_peek:
            return not self._unread(barrier, SKEW_MS)
        return not self._unread(barrier) and not self._is_in_doubt(barrier)

    def _unread(self, barrier: Barrier, skew: float = math.inf) -> list[Partition]:
        """The partitions that a barrier waits for. With `skew`, not those that are read that far past its time."""
        positions = self._cursor.positions
        if self._cursor.table_positions:  # a table's topic is read far enough once its next record is later
            later = [p for p, time in self._cursor.next_row_timestamps.items() if barrier.is_earlier_than(time)]
            positions = positions | self._cursor.table_positions | dict.fromkeys(later, FOREVER)
        next_timestamps = self._cursor.next_timestamps
        passed = barrier.timestamp + skew if barrier.timestamp else math.inf
        return [
            partition
            for partition, until in barrier.until.items()
            if positions.get(partition, 0) < until and next_timestamps.get(partition, 0) <= passed
        ]

    def _is_in_doubt(self, barrier: Barrier) -> bool:
        """Whether another shard may yet tell that a next stream has begun."""
        confirmed = self._cursor.confirmed
        return any(confirmed.get(partition, 0) < end for partition, end in barrier.awaited.items())

    def relieve(self) -> list[Partition]:
        """Keep a backlog from filling the shard. Returns the only partitions to read for now, if it is nearly full."""
        while self._waiting:
            self._store.measure()
            pressure = max(len(self._waiting) / MANY_WAITING, 4 * self._store.tally.fullness())
            if pressure < 1:
                break
            oldest = next(iter(self._waiting.values()))
            barrier = _barrier(oldest)
            if unread := self._unread(barrier, SKEW_MS if pressure < 2 else 0):
                return unread if pressure >= 2 else []
            later = self._store.find(oldest.name)
            if later and not self._is_reached(oldest):
                later.set_aside_by = 0  # the timestamps are being trusted
            barrier.until = {}
            barrier.awaited = {}
            self.reach_name(oldest.name)
            if oldest.serial in self._waiting:  # a peek, for whose copy there is no memory yet
                break
        return []

    def _dequeue(self, name: str, count: int) -> list[Stream]:
        streams = self._queues[name][:count]
        del self._queues[name][:count]
        if not self._queues[name]:
            del self._queues[name]
        for stream in streams:
            del self._waiting[stream.serial]
            self._by_marker_id.pop((name, _barrier(stream).marker_id or ""), None)
        if not _barrier(streams[0]).is_peek:
            del self._endings[name][0]
            if not self._endings[name]:
                del self._endings[name]
        return streams

    # Closing streams

    def _answer(self, waiting: list[Stream]) -> None:
        """Hand the sink what an end, or peeks in a row, have reached."""
        store = self._store
        name = waiting[0].name
        barriers = [_barrier(stream) for stream in waiting]
        for stream, barrier in zip(waiting, barriers, strict=True):
            store.close(stream)
            if barrier.marker_id is not None:
                self._ended.add(name, barrier.marker_id)

        if barriers[0].is_peek:
            streams = self._peeked(name)
        elif store.plan.setup.grid:
            streams = [stream for stream in store.windows_of(name) if stream.closing_barrier == barriers[0].order]
            if streams and self._ledgers.are_in_use:  # a name's windows are settled in order
                end = max(stream.window.end for stream in streams if stream.window)
                streams = [stream for stream in store.windows_of(name) if stream.window and stream.window.end <= end]
                self._ledgers.close_until(name, end)
            for stream in streams:
                self._ended.add(name, ids.window_tag(stream.window))
                store.close(stream)
        else:
            streams = waiting
            self._give_back(waiting[0], barriers[0])
        self._sink.take(Closed(name, streams, barriers))

    def _peeked(self, name: str) -> list[Stream]:
        if self._store.plan.setup.grid:
            return self._store.windows_of(name)
        if name in self._endings:
            return self._endings[name][:1]
        stream = self._store.find(name)
        return [stream] if stream else []

    def _give_back(self, ended: Stream, barrier: Barrier) -> None:
        """Unless something has shown that the events which were set aside begin a next stream."""
        later = self._store.find(ended.name)
        if later and later.set_aside_by == barrier.order and not barrier.followed and later.plan is ended.plan:
            self._store.close(later)
            absorb(ended, later, self._store.output)

    def close_windows(self, watermark: int) -> None:
        """Close the windows that end by this time."""
        for window in sorted(window for window in self._store.open_windows() if window.end <= watermark):
            for stream in self._store.streams_in(window):
                self._close_window(stream)

    def end_window(self, name: str, window: Window) -> None:
        """Close a window before the watermark does. Later events for it are late."""
        self._ended.add(name, ids.window_tag(window))
        if stream := self._store.find(name, window):
            self._close_window(stream)

    def _close_window(self, stream: Stream) -> None:
        self._store.close(stream)
        self._sink.take(Closed(stream.name, [stream]))


def _barrier(stream: Stream) -> Barrier:
    assert stream.barrier is not None
    return stream.barrier
