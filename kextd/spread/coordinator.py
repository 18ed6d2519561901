"""A shard's reading of its one partition, in step with the other shards."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from msgspec.structs import replace

from kextd.checkpoints.records import Head
from kextd.checkpoints.store import Answered, Merged
from kextd.codecs.base import Record
from kextd.daemon.backpressure import Backpressure
from kextd.daemon.buffers import FETCH
from kextd.daemon.connections import RecordSource
from kextd.daemon.context import Context
from kextd.daemon.coordinator import Commit, Coordinator
from kextd.daemon.idle import IdleNames
from kextd.daemon.input import Input
from kextd.daemon.marker_topic import MarkerTopic
from kextd.daemon.outbox import Outbox
from kextd.durations import SECOND
from kextd.engine.cursor import INPUT, MARKERS, Offsets, Partition, by_number
from kextd.engine.entries import Contents
from kextd.engine.watermark import Observation
from kextd.errors import BadEvent, KextdError
from kextd.problem.markers import Marker
from kextd.spread import notes
from kextd.spread.aligner import count_below, found_marker
from kextd.spread.exchange import Exchange, Member
from kextd.spread.notes import FoundMarker, MarkersFound, Unreadable, source_number
from kextd.spread.transport import Transport

AHEAD_RECORDS = 20_000
"""How far a shard scans ahead. That bounds how far shards drift apart in a backlog, and so what mergers hold."""
AHEAD_BYTES = 16 * 2**20
FULLY_AHEAD = 3
"""More shards than this on a replica divide among them what so many would scan ahead."""
AHEAD_MARKERS = 2000
"""How many markers of the marker topic are told of that some shard has not come to."""
MOST_BATCHES = 10
"""The most batches that a shard takes in a row. Shards that alternate drive each other's state out of the cache."""
TELL_SECONDS = 0.5
"""How often a shard says how far it has come."""
TELL_SOON_SECONDS = 0.02
"""How often, if others may be waiting to hear."""
TELLS = 500
"""And the most times in a second that all shards together do, since each has to read what all tell."""
BUSY_HEARD = 500
"""So many notes and shares at once are a backlog."""
ASK_AGAIN_SECONDS = 0.02
"""The least time between two questions for the ends of the partitions that hold it back."""
REFRESH_SECONDS = 1.5
"""How old what it knows of its own lag may be. Short windows are observed far more often."""
STAGGER_SECONDS = 0.03
"""Each shard's idle time-out is this much longer than the last one's, so that usually only one ends a stream."""
_HELD = "other shards"


class SpreadCoordinator(Coordinator):
    """Scans its partition, swaps notes and shares, and takes what the other shards allow."""

    def __init__(
        self,
        transport: Transport,
        markers: RecordSource | None,
        context: Context,
        input: Input,
        stored: Contents,
        outbox: Outbox,
        head: Head,
    ) -> None:
        assert head.exchange
        if context.shard >= head.exchange.mergers and not stored.entries:  # its partition is new
            context.warn_of_moved_keys()
        settings = context.settings
        self._context = context
        self._clock = context.clock
        self._input = input
        self._outbox = outbox
        self._transport = transport
        self._marker_source = markers
        grid = context.plan.setup.grid
        self._has_windows = grid is not None
        self._tell_seconds = min(TELL_SECONDS, grid.idle / SECOND / 2) if grid else TELL_SECONDS

        member = Member(context.shard, head.exchange.mergers, {INPUT: head.input_id, MARKERS: head.marker_id})
        self._exchange = Exchange(
            context.plan, settings.solver, settings.limits, input.cursor, member, stored, context.progress.tick
        )
        self.engine = self._exchange.engine
        self._partition = self._exchange.partition
        self._buffer = input.group.buffers[self._partition]
        self._backpressure = Backpressure(context, input, self.engine.view)
        self._idle = None
        if timeout := settings.limits.idle_timeout_seconds:
            timeout += context.shard * STAGGER_SECONDS
            self._idle = IdleNames(
                self.engine.view, input.cursor, timeout, lambda idle: self._exchange.time_out(idle.name)
            )
        self._relay = (
            MarkerRelay(input.markers, input, self._exchange, outbox, head.marker_id) if input.markers else None
        )

        self.is_busy = False
        self.is_starving = False
        self._notes_position = head.exchange.notes
        self._shares_position = head.exchange.shares
        self._notes_end = 0
        """No record is taken until the notes are read to here."""
        self._ends: dict[Partition, int] = {}
        """Of every partition of the input."""
        self._others: list[Partition] = []
        """The partitions that markers may lie on, apart from its own."""
        self._held_for: list[Partition] = []
        self._shipped: tuple[dict[int, int], int] | None = None
        """What the shards have said of their windows, and where its partition of the shares topic ended after that."""
        self._has_talked = False
        """Whether the last `read` wrote or read a note, or read a share."""
        self._asked_at = 0.0
        self._told_at = float("-inf")
        self._moved_at = self._clock.monotonic()
        self.engine.advance(self.observe())

    def read(self, seconds: float) -> Iterator[Sequence[Record]]:
        was_blocked = bool(self._buffer.records) and not self.is_busy
        fetched = self._fetch_and_scan(seconds)
        has_told = self._tell()
        heard = self._listen(seconds if was_blocked and not fetched else 0)
        self._has_talked = has_told or bool(heard)
        self._merge_shipped()
        self._input.mark_processed()
        taken = 0
        for _ in range(MOST_BATCHES):
            if self._notes_position < self._notes_end:
                break
            records = self._admit()
            if events := self._exchange.aligner.without_markers(records):
                yield events
            self._input.mark_processed()
            taken += len(records)
            if len(records) < FETCH or self.engine.view.waiting_count() or self._outbox or self.is_commit_awaited():
                break
        has_more = bool(taken and self._buffer.records) or self._exchange.aligner.has_more
        self.is_busy = has_more or fetched >= FETCH or heard >= BUSY_HEARD
        self.is_starving = not fetched and not self._buffer.records
        self._outbox.add_output(self.engine.output)
        self._watch(has_moved=bool(taken))

    def _watch(self, *, has_moved: bool) -> None:
        """Be not ready while other shards hold this one back for long."""
        now = self._clock.monotonic()
        if has_moved or not self._buffer.records:
            self._moved_at = now
            self._context.progress.done_waiting(_HELD)
        elif now - self._moved_at > self._context.timeouts.held_back:
            shards = {partition.number if partition.topic == INPUT else 0 for partition in self._held_for}
            self._context.progress.waiting_for(_HELD, shards=sorted(shards))
        if self._input.markers:
            self._input.markers.watch(is_stalled=not has_moved)

    def _fetch_and_scan(self, seconds: float) -> int:
        """As far ahead as it may. Returns how many records came."""
        buffer = self._buffer
        total = 0
        while len(buffer.records) < self._ahead(AHEAD_RECORDS) and buffer.nbytes < self._ahead(AHEAD_BYTES):
            fetched = self._input.fetch(0 if buffer.records or self.is_busy else seconds)
            total += fetched
            if buffer.fetched > self._exchange.scanned:
                records = buffer.records[count_below(buffer.records, self._exchange.scanned) :]
                latest = self._timestamps(len(buffer.records))[-1] if records else 0
                scan = partial(self._exchange.scan, records, buffer.fetched, latest)
                self._context.progress.await_registry(scan, self._input.measure_lag)
            if fetched < FETCH:
                break
        return total

    def _ahead(self, most: int) -> int:
        return min(self._context.siblings.part_of(FULLY_AHEAD * most, least=most // 10), most)

    def _timestamps(self, count: int) -> list[int]:
        return self._buffer.timestamps(count, self._input.cursor.now or 0)

    def _admit(self) -> list[Record]:
        """Meet the markers that are next, and take the records that the other shards allow."""
        buffer = self._buffer
        if self.engine.view.waiting_count():
            self._input.note_next_timestamps()
        count = min(self._backpressure.batch_size, len(buffer.records))
        edge = buffer.records[count].offset() if count < len(buffer.records) else buffer.fetched
        others = self._others
        if self._has_windows:  # then the events' times keep the shards in step, and timestamps may disagree
            others = [partition for partition in others if partition.topic != INPUT]
        timestamps = self._timestamps(count)[:count]
        now = self._clock.monotonic()
        count, self._held_for = self._exchange.admit(buffer.records[:count], timestamps, edge, now, others)
        if now - self._asked_at > ASK_AGAIN_SECONDS and not all(map(self._exchange.aligner.is_awaited, self._held_for)):
            self._ask_for_ends()
        if not self._has_windows or not count:
            return buffer.take(count)
        records = self._backpressure.take_earliest({self._partition: count}, self._behind())
        self._held_for += self._backpressure.held_for
        return records

    def _behind(self) -> list[Partition]:
        """The partitions whose shards have records to take."""
        return [partition for partition, end in self._ends.items() if self._exchange.position(partition) < end]

    # The other shards

    def _tell(self) -> bool:
        """Returns whether it had anything to tell, and it was time to."""
        exchange = self._exchange
        relayed = self._relay.take_notes(self._input_ends, self._ends) if self._relay else []
        is_awaited = (
            exchange.has_passed_edge()
            or self._input.cursor.is_behind
            or self._held_for
            or self.engine.view.waiting_count()
            or exchange.has_active_names()
            or exchange.scanned - exchange.aligner.scanned(self._partition) > self._ahead(AHEAD_RECORDS) // 4
        )
        pause = self._tell_seconds
        if is_awaited:
            pause = max(5 * TELL_SOON_SECONDS if self.is_busy else TELL_SOON_SECONDS, exchange.shards / TELLS)
        if not (relayed or exchange.is_urgent() or self._clock.monotonic() - self._told_at >= pause):
            return False
        told = [*relayed, *exchange.take_notes(self._input_ends)]
        for note in told:
            for value in notes.written(note, self._transport.max_record_bytes):
                self._transport.send_note(value)
            self._told_at = self._clock.monotonic()
        return bool(told)

    def _listen(self, seconds: float) -> int:
        """Returns how many records came."""
        received = self._transport.poll(seconds)
        for is_note, offset, value in received:
            try:
                if value is not None and is_note:
                    self._exchange.hear(offset, notes.read(value))
                elif value is not None:
                    self._exchange.receive(value)
            except Unreadable as error:
                kafka = self._context.settings.kafka
                where = f"offset {offset} of {kafka.notes_topic if is_note else kafka.shares_topic}"
                raise KextdError(f"{where}: {error}. Run one version of kextd on all replicas") from None
            if is_note:
                self._notes_position = max(self._notes_position, offset + 1)
            else:
                self._shares_position = max(self._shares_position, offset + 1)
        return len(received)

    def _merge_shipped(self) -> None:
        """Shares that were committed before a note lie below any end that is asked for after it."""
        exchange = self._exchange
        if not self._shipped and (watermarks := exchange.shipped_elsewhere()):
            self._shipped = watermarks, self._transport.shares_end()
        if self._shipped:
            watermarks, end = self._shipped
            if self._shares_position >= end:
                exchange.merger.advance(watermarks, exchange.shards)
                self._shipped = None

    def _input_ends(self) -> list[int]:
        """Where each partition of the input ends now."""
        return [end for _, end in sorted(self._ends_now().items())]

    def _ends_now(self) -> dict[Partition, int]:
        source = self._input.source
        ends = source.ends(source.partitions())
        self._exchange.shards = max(self._exchange.shards, len(ends))
        return ends

    def _ask_for_ends(self) -> None:
        """Tell the aligner how far each partition can be scanned: no further than a producer's open transaction."""
        aligner = self._exchange.aligner
        self._asked_at = self._clock.monotonic()
        self._ends = self._ends_now()
        ends = {partition: end for partition, end in self._ends.items() if partition != self._partition}
        if unscanned := [partition for partition, end in ends.items() if aligner.scanned(partition) < end]:
            ends |= self._input.source.stable_ends(unscanned)
        if self._marker_source:
            ends |= self._marker_source.ends(self._marker_source.partitions())
        aligner.note_ends(self._asked_at, self._ends[self._partition], ends)
        self._others = list(ends)

    def next_work(self) -> float:
        if not self.is_starving or self._has_talked or self._shipped or self._exchange.is_urgent():
            return 0
        return self._idle.next_due() if self._idle else math.inf

    def has_news(self) -> bool:
        return self._transport.has_news()

    def observe(self) -> Observation:
        """Each shard judges for itself which partitions are idle."""
        now = self._clock.time()
        if self._clock.monotonic() - self._input.refreshed_at >= REFRESH_SECONDS:
            self._input.refresh_ends()
        self._input.read_clock()
        self._notes_end = self._transport.notes_end()
        self._ask_for_ends()
        return Observation(self._asked_at, now, self._ends, {p: self._exchange.position(p) for p in self._ends})

    def note_active(self, names: set[str]) -> None:
        if self._idle:
            self._idle.note(names)
            self._exchange.note_active(names)

    def end_idle(self, *, is_busy: bool) -> None:
        """A name is idle only if it is on every partition."""
        if self._idle:
            self._idle.note(self._exchange.take_active_elsewhere())
            self._idle.end_idle(self._clock.monotonic(), is_caught_up=not is_busy and not self._behind())

    # Checkpoints

    def is_commit_awaited(self) -> bool:
        return self._exchange.is_commit_awaited()

    def unsent_bytes(self) -> int:
        return self._exchange.unshipped_bytes()

    def merging_count(self) -> int:
        return self._exchange.merger.waiting_count()

    def prepare_commit(self, head: Head) -> Commit:
        assert head.exchange
        exchange = self._exchange
        parcels = exchange.take_parcels(self._transport.max_record_bytes)
        self._outbox.add_output(self.engine.output)

        def relayed(number: int) -> int:
            return exchange.aligner.scanned(Partition(MARKERS, number))

        if self._input.markers:
            marker_offsets = by_number(self._input.markers.offsets())
        else:
            marker_offsets = {number: max(relayed(number), offset) for number, offset in head.marker_offsets.items()}
        offsets_read = replace(
            head.exchange, notes=exchange.resume_at(self._notes_position), shares=self._shares_position
        )
        answered = Answered(
            input=exchange.aligner.scanned(self._partition),
            markers=[relayed(number) for number in sorted(marker_offsets)],
            merged=Merged(exchange.last_marker, exchange.answered(self._notes_position)),
        )
        return Commit(
            head=replace(head, marker_offsets=marker_offsets, exchange=offsets_read),
            changes=exchange.changes(),
            answered={self._partition.number: answered},
            records=[self._transport.share(merger, value) for merger, value in parcels],
        )

    def committed(self) -> None:
        self._exchange.committed()


class MarkerRelay:
    """Shard 0 reads the marker topic for all, and puts its markers on the notes topic."""

    def __init__(self, topic: MarkerTopic, input: Input, exchange: Exchange, outbox: Outbox, topic_id: str) -> None:
        self._topic = topic
        self._cursor = input.cursor
        self._exchange = exchange
        self._outbox = outbox
        self._topic_id = topic_id
        self._ahead: deque[FoundMarker] = deque()
        """Those that it has told of, and that some shard has not come to."""
        self._told: object = None

    def take_notes(self, ends_now: Callable[[], list[int]], known_ends: Offsets) -> list[MarkersFound]:
        while self._ahead and self._is_passed(self._ahead[0], known_ends):
            self._ahead.popleft()
        topic = self._topic
        topic.poll()
        found: dict[Partition, list[FoundMarker]] = {}
        while topic.queue and len(self._ahead) < AHEAD_MARKERS:
            queued = topic.queue.popleft()
            if isinstance(queued.marker, BadEvent):
                self._outbox.add_bad_marker(queued.record, queued.marker)
                continue
            assert isinstance(queued.marker, Marker)  # with no ledger, nothing is a parcel
            marker = found_marker(queued.marker, queued.marker.name(), queued.record, self._cursor)
            self._ahead.append(marker)
            found.setdefault(queued.partition, []).append(marker)

        ends = ends_now() if found else []
        offsets = topic.offsets()
        if self._told == (offsets, self._exchange.shards):  # a new shard may not find the last note
            return []
        self._told = (offsets, self._exchange.shards)
        is_behind = self._cursor.is_behind
        return [
            MarkersFound(source_number(partition), self._topic_id, offset, 0, found.get(partition, []), ends, is_behind)
            for partition, offset in offsets.items()
        ]

    def _is_passed(self, marker: FoundMarker, ends: Offsets) -> bool:
        exchange = self._exchange
        aligner = exchange.aligner
        if marker.until:
            until = marker.until
            return all(exchange.position(p) >= min(until.get(p.number, 0), end) for p, end in ends.items())
        return all(aligner.scanned_timestamp(p) >= marker.timestamp or aligner.scanned(p) >= ends[p] for p in ends)
