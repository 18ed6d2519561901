"""Barrier alignment: the markers that a shard has heard of and not yet met, and so which of its records it may take.

In a backlog, a shard takes records only up to the earliest timestamp that every other partition has been scanned to
for markers. So each shard meets the barriers where one reader of all partitions would. A partition that is scanned to
within LIVE_SECONDS of its end is exempt, so a live shard does not wait for notes. The marker topic never is: its
barriers are exact.
"""

import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from heapq import heappop, heappush
from itertools import compress
from typing import NamedTuple, cast

import msgspec

from kextd.codecs.base import Record
from kextd.codecs.json import Json
from kextd.engine.barrier import Aligned, Barrier, CopyMet, Ticket
from kextd.engine.cursor import INPUT, Cursor, Offsets, Partition, Position, input_partition
from kextd.engine.ended import Ended
from kextd.engine.engine import Engine
from kextd.engine.view import View
from kextd.kafka.topics import is_same_id
from kextd.problem.markers import MARK, Marker
from kextd.problem.plan import Plan
from kextd.spread.notes import TIME_OUTS, FoundMarker, MarkersFound, source_number, source_of

LIVE_SECONDS = 5.0
FILLING = 1 / 4
"""Of any limit. From then on no partition is exempt: the ends of the shard's streams may lie on one that lags."""


class _Pending(msgspec.Struct, gc=False):
    """A marker that is heard of, and not yet met."""

    marker: FoundMarker
    ticket: Ticket
    ends: Sequence[int]
    until: int
    """Where its barrier crosses this shard's partition, at the latest."""
    by_timestamp: bool
    followed: bool = False


class _Ends(NamedTuple):
    """Where the shard's own partition and another source ended at one moment."""

    monotonic: float
    own: int
    other: int


class _Source:
    """What is known of one partition that markers may lie on."""

    def __init__(self, scanned: int = 0, latest_timestamp: int = 0) -> None:
        self.scanned = scanned
        """The offset below which all its markers are heard of."""
        self.latest_timestamp = latest_timestamp
        """Below that offset."""
        self.pending: deque[_Pending] = deque()
        self.cleared = _Ends(-LIVE_SECONDS, 0, 0)
        """The latest ends that it is scanned to."""
        self.awaited: _Ends | None = None
        """The next that it will be."""

    def is_live(self, monotonic: float) -> bool:
        return monotonic - self.cleared.monotonic < LIVE_SECONDS


class SavedAligner(msgspec.Struct, array_like=True):
    """An aligner in a checkpoint. Pending markers are not stored: their notes are read again."""

    sources: dict[int, tuple[str, int, int]] = {}
    """By `source_number`: its topic's id, the offset below which its markers are met, and its latest timestamp."""
    met: set[int] = set()


class BarrierAligner:
    """Gives the engine each barrier at its place among the records of the shard's partition."""

    def __init__(
        self,
        engine: Engine,
        ended: Ended,
        partition: Partition,
        topic_ids: Mapping[str, str],
        saved: SavedAligner,
        *,
        has_windows: bool,
    ) -> None:
        self._engine = engine
        self._ended = ended
        self._partition = partition
        self._topic_ids = {**topic_ids, TIME_OUTS.topic: topic_ids[INPUT]}
        self._has_windows = has_windows
        self._sources = {
            source_of(number): _Source(scanned, timestamp)
            for number, (topic_id, scanned, timestamp) in saved.sources.items()
            if is_same_id(topic_id, self._topic_ids[source_of(number).topic])
        }
        self._met = saved.met if partition in self._sources else set()
        """The offsets of the markers on its own partition that are met, and not yet passed."""
        self._source(partition)
        self._by_ticket: dict[Ticket, _Pending] = {}
        self._by_marker_id: dict[tuple[str, str], _Pending] = {}
        self.has_more = False
        """Whether more markers can be met at once."""

    def _source(self, partition: Partition) -> _Source:
        if partition not in self._sources:
            self._sources[partition] = _Source()
        return self._sources[partition]

    def saved(self) -> SavedAligner:
        sources = {
            source_number(partition): (
                self._topic_ids[partition.topic],
                self.met_below(partition),
                one.latest_timestamp,
            )
            for partition, one in self._sources.items()
        }
        return SavedAligner(sources, self._met)

    def scanned(self, partition: Partition) -> int:
        """The offset below which all markers of a partition are heard of."""
        return self._source(partition).scanned

    def scanned_timestamp(self, partition: Partition) -> int:
        return self._source(partition).latest_timestamp

    def is_awaited(self, partition: Partition) -> bool:
        """Whether a partition is known to have records that are not scanned."""
        return self._source(partition).awaited is not None

    def met_below(self, partition: Partition) -> int:
        source = self._source(partition)
        return source.pending[0].marker.offset if source.pending else source.scanned

    def oldest_note(self) -> int | None:
        """The offset of the first note that has a marker which is not met."""
        return min((one.pending[0].ticket.note for one in self._sources.values() if one.pending), default=None)

    # Hearing of markers

    def hear(self, offset: int, note: MarkersFound) -> None:
        partition = source_of(note.source)
        if not is_same_id(note.topic_id, self._topic_ids[partition.topic]):  # of a topic that has since been recreated
            return
        source = self._source(partition)
        for number, marker in enumerate(note.markers):
            if partition == TIME_OUTS:  # they lie nowhere, so their note gives them an order
                marker.offset = (offset << 24) + number
            if marker.offset >= source.scanned:
                self._add(partition, marker, note, Ticket(offset, number, len(note.ends)))
                source.scanned = marker.offset + 1
        source.scanned = max(source.scanned, note.below)
        source.latest_timestamp = max(source.latest_timestamp, note.latest_timestamp)
        if source.awaited and source.scanned >= source.awaited.other:
            source.cleared = source.awaited
            source.awaited = None

    def _add(self, partition: Partition, marker: FoundMarker, note: MarkersFound, ticket: Ticket) -> None:
        """Of a marker's copies, the first on the notes topic counts. This partition's own only makes it exact."""
        shard = self._partition.number
        is_own = partition == self._partition
        if marker.id is not None and not is_own and self._knows(marker.name, marker.id):
            return
        if shard >= len(note.ends):  # from before this partition was added
            if marker.id is not None:
                self._ended.add(marker.name, marker.id)
            return
        if is_own:
            until = marker.offset
        elif marker.until:
            until = min(note.ends[shard], marker.until.get(shard, 0))
        else:
            until = note.ends[shard]
        by_timestamp = note.is_behind and marker.id is None and not marker.until and marker.timestamp > 0
        pending = _Pending(marker, ticket, note.ends, until, by_timestamp)
        self._by_ticket[ticket] = pending
        self._sources[partition].pending.append(pending)
        if marker.id is not None:
            self._by_marker_id.setdefault((marker.name, marker.id), pending)

    def _knows(self, name: str, marker_id: str) -> bool:
        return (name, marker_id) in self._by_marker_id or self._engine.view.knows_marker(name, marker_id)

    def follow(self, ticket: Ticket) -> None:
        """Hear that a next stream has begun after an end."""
        if ticket in self._by_ticket:
            self._by_ticket[ticket].followed = True

    def note_ends(self, monotonic: float, own_end: int, ends: Offsets) -> None:
        """Say how far each other source reaches. The marker topic has to be asked after the shard's own partition."""
        for partition, end in ends.items():
            source = self._source(partition)
            now = _Ends(monotonic, own_end, end)
            if source.scanned >= end:
                source.cleared = now
                source.awaited = None
            elif not source.awaited:
                source.awaited = now

    # Meeting them

    def known_until(self, monotonic: float, partitions: Sequence[Partition]) -> float:
        """The timestamp up to which all markers among the input's records are heard of."""
        sources = (self._source(partition) for partition in partitions if partition.topic == INPUT)
        return min((one.latest_timestamp for one in sources if not one.is_live(monotonic)), default=math.inf)

    def permits(
        self, partition: Partition, monotonic: float, records: Sequence[Record], timestamps: Sequence[int]
    ) -> int:
        """How many of these records lie before any marker that another partition has yet to tell of."""
        source = self._source(partition)
        cleared = count_below(records, source.cleared.own)
        if partition.topic != INPUT:
            return max(cleared, _count_before(source.pending[-1], records, timestamps)) if source.pending else cleared
        if source.is_live(monotonic) and self._engine.view.size().fullness < FILLING:
            return len(records)
        return max(cleared, bisect_right(timestamps, source.latest_timestamp))

    def meet(
        self, records: Sequence[Record], timestamps: Sequence[int], edge: int, known_until: float, most: int
    ) -> int:
        """Meet up to `most` markers among these records, which are all that lie below the offset `edge`.

        An end can be met early, since it knows which events are its own. A peek has to be met in its place.
        Returns how many of the records may be taken.
        """
        heads: list[tuple[int, int, int, Partition]] = []
        """The next marker of each source, by the number of records before it and then by its timestamp."""

        def push_next(partition: Partition) -> None:
            if not self._sources[partition].pending:
                return
            pending = self._sources[partition].pending[0]
            marker = pending.marker
            if partition == self._partition:
                before = count_below(records, pending.until)
                is_next = pending.until < edge
            else:  # one that lies after all these records waits for any earlier one that is still to be heard of
                before = _count_before(pending, records, timestamps)
                is_next = pending.until <= edge and (bool(marker.until) or marker.timestamp <= known_until)
            if before < len(records) or is_next:
                heappush(heads, (before, marker.timestamp, source_number(partition), partition))

        for partition in self._sources:
            push_next(partition)
        met = 0
        self.has_more = False
        while heads:
            before, _, _, partition = heappop(heads)
            queue = self._sources[partition].pending
            self.has_more = met == most
            if self.has_more or (before and queue[0].marker.trigger == "peek"):
                return before
            self._meet(queue.popleft(), is_own=partition == self._partition)
            met += 1
            push_next(partition)
        return len(records)

    def _meet(self, pending: _Pending, *, is_own: bool) -> None:
        marker = pending.marker
        del self._by_ticket[pending.ticket]
        if is_own:
            self._met.add(marker.offset)
        if marker.id is None:
            self._begin(pending, is_own=is_own)
            return
        first = self._by_marker_id.pop((marker.name, marker.id), None)
        if first and not self._engine.view.knows_marker(marker.name, marker.id):
            self._begin(first, is_own=is_own)
        if is_own:
            self._engine.barrier(CopyMet(marker.name, marker.id, Position(self._partition, marker.offset)))

    def _begin(self, pending: _Pending, *, is_own: bool) -> None:
        marker = pending.marker
        barrier = Barrier(marker.trigger, marker_id=marker.id, ticket=pending.ticket, followed=pending.followed)
        barrier.until = {self._partition: pending.until}
        if is_own:
            barrier.position = Position(self._partition, marker.offset)
        elif not marker.until:
            barrier.timestamp = marker.timestamp
            barrier.by_timestamp = pending.by_timestamp
        # A plain end in a backlog is in doubt until a next stream shows itself, which may be on any partition.
        if pending.by_timestamp and not pending.followed and not self._has_windows:
            barrier.awaited = {input_partition(shard): end for shard, end in enumerate(pending.ends)}
        self._engine.barrier(Aligned(marker.name, barrier))

    def without_markers(self, records: list[Record]) -> list[Record]:
        """The events among some records that are being taken."""
        if not self._met or not records:
            return records
        events = [record for record in records if record.offset() not in self._met]
        self._met = {offset for offset in self._met if offset > records[-1].offset()}
        return events


def count_below(records: Sequence[Record], offset: int) -> int:
    return bisect_left(records, offset, key=lambda record: record.offset())


def _count_before(pending: _Pending, records: Sequence[Record], timestamps: Sequence[int]) -> int:
    count = count_below(records, pending.until)
    if pending.marker.until:
        return count
    return min(count, bisect_right(timestamps, pending.marker.timestamp))


class MarkerScanner:
    """Reads records only as far as it takes to tell the markers from the events."""

    def __init__(self, plan: Plan, view: View, cursor: Cursor) -> None:
        self._plan = plan
        self._view = view
        self._cursor = cursor
        self._decode_marks = plan.setup.format.decoder({MARK: float})
        self._readers: dict[Plan, Plan] = {}

    def scan(self, records: Sequence[Record]) -> list[FoundMarker]:
        """Raises `Unavailable` if the format does."""
        marked = self._marked(records)
        found: dict[int, FoundMarker] = {}
        for plan in dict.fromkeys([self._plan, *self._view.plans()]):
            for marker in self._read(plan, records if plan.problem.end_when else marked):
                if plan is self._plan or self._view.is_open_under(marker.name, plan):
                    found.setdefault(marker.offset, marker)
        return [found[offset] for offset in sorted(found)]

    def _marked(self, records: Sequence[Record]) -> Sequence[Record]:
        """The records that have the field of a marker."""
        values = cast(list[bytes], list(map(type(records[0]).value, records)))
        if isinstance(self._plan.setup.format, Json):  # the field's name is spelled out, or has an escape in it
            text = b"".join(filter(None, values))
            if MARK.encode() not in text and (b"\\" not in text or b"\\u00" not in text):
                return []
        most = self._plan.setup.max_record_bytes
        if not all(values) or max(map(len, values)) > most:
            readable = [bool(value) and len(value) <= most for value in values]
            values = list(compress(values, readable))
            records = list(compress(records, readable))
        marks = self._decode_marks(values, records).columns[MARK] if values else []
        if marks.count(None) == len(marks):
            return []
        return [record for record, mark in zip(records, marks, strict=True) if mark is not None]

    def _read(self, plan: Plan, records: Sequence[Record]) -> Iterator[FoundMarker]:
        if not records:
            return
        if plan not in self._readers:  # it tells markers apart as the plan does, and reads no element
            no_elements = {"where": "false", "withdraw_when": None, "on_repeat": "reject"}
            problem = plan.problem.model_copy(update=no_elements)
            self._readers[plan] = Plan(problem, replace(plan.setup, grid=None))
        batch = self._readers[plan].read(records)
        for index, marker in batch.others.items():
            if isinstance(marker, Marker):
                yield found_marker(marker, marker.name(batch.names[index]), records[index], self._cursor)


def found_marker(marker: Marker, name: str, record: Record, cursor: Cursor) -> FoundMarker:
    return FoundMarker(marker.kind, name, record.offset(), cursor.timestamp_of(record), marker.id, marker.until)
