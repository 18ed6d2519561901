"""Layouts `topic` and `keyed`, in which a shard reads all that its streams have."""

import math
from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from kextd.checkpoints.records import Head
from kextd.checkpoints.store import Answered
from kextd.codecs.base import Record
from kextd.daemon.backpressure import Backpressure
from kextd.daemon.buffers import FETCH
from kextd.daemon.context import Context
from kextd.daemon.coordinator import Commit, Coordinator
from kextd.daemon.idle import IdleNames
from kextd.daemon.input import Input
from kextd.daemon.marker_topic import MarkerTopic, QueuedMarker
from kextd.daemon.outbox import Outbox
from kextd.engine.amendments import COMMIT_BYTES
from kextd.engine.barrier import MarkerMet
from kextd.engine.cursor import MARKERS, Offsets, Position, by_number, input_partition, on_topic
from kextd.engine.engine import Engine
from kextd.engine.entries import Contents
from kextd.engine.plans import Plans
from kextd.engine.watermark import Observation
from kextd.errors import BadEvent
from kextd.problem import markers
from kextd.problem.markers import Marker, Parcel

_HELD = "other partitions, before more streams are opened"


class LocalCoordinator(Coordinator):
    """Takes the shard's partitions in step, and meets the marker topic's markers between them."""

    def __init__(self, context: Context, input: Input, stored: Contents, outbox: Outbox, head: Head) -> None:
        settings = context.settings
        self._context = context
        self._input = input
        self._outbox = outbox
        plans, memory, tick = Plans(context.plan), settings.solver.memory(), context.progress.tick
        self.engine = Engine(plans, memory, settings.limits, input.cursor, stored=stored, tick=tick)
        view = self.engine.view
        self._backpressure = Backpressure(context, input, view)
        timeout = settings.limits.idle_timeout_seconds
        self._idle = IdleNames(view, input.cursor, timeout, self.engine.barrier) if timeout else None
        self.is_busy = False
        self.is_starving = False

    def read(self, seconds: float) -> Iterator[Sequence[Record]]:
        input = self._input
        fetched = 0
        records = self._next_records()
        if not records:
            input.mark_processed()
            fetched = input.fetch(seconds)
            records = self._next_records()
        if records and self._idle:
            yield from self._idle.stretches(records)
        elif records:
            yield records
        input.mark_processed()
        self.is_busy = fetched == FETCH or (bool(records) and input.group.has_records())
        self.is_starving = not fetched and not records
        self._watch(has_moved=bool(records))

    def _watch(self, *, has_moved: bool) -> None:
        """Be not ready while records are held back with no end in sight."""
        progress = self._context.progress
        if self._backpressure.is_stuck:
            size = self.engine.view.size()
            numbers = [partition.number for partition in self._backpressure.held_for]
            progress.waiting_for(_HELD, partitions=numbers, streams=size.open_streams + size.waiting_streams)
        else:
            progress.done_waiting(_HELD)
        if self._input.markers:
            self._input.markers.watch(is_stalled=not has_moved)

    def _take(self, ceilings: Offsets | None = None, latest: int | None = None) -> list[Record]:
        needed = []
        if self.engine.view.waiting_count():
            self._input.note_next_timestamps()
            needed = self.engine.advance()
        return self._backpressure.take(needed, ceilings, latest)

    def _next_records(self) -> list[Record]:
        """With a marker topic: the records before its next marker. Markers that have none before them are met."""
        topic = self._input.markers
        if not topic:
            return self._take()
        self._input.poll_markers()
        for _ in range(FETCH):
            marker = topic.queue[0].marker if topic.queue else None
            records = self._take_before(marker, topic)
            if records or not topic.queue or (self._backpressure.held_for and self._awaits_input(marker)):
                return records
            self._input.mark_processed()
            self._meet(topic.queue[0])
            topic.queue.popleft()
            if self.engine.view.amended_bytes() >= COMMIT_BYTES:
                break
        return []

    def _take_before(self, marker: Marker | Parcel | BadEvent | None, topic: MarkerTopic) -> list[Record]:
        cursor = self._input.cursor
        if not isinstance(marker, Marker):
            self._refresh_if_held(topic)
            return self._take(topic.ceilings())
        if marker.until:
            return self._take(topic.ceilings()) if self._concerns(marker) else []
        # A plain marker is met at once, but in a backlog only after the records with earlier timestamps.
        timestamp = cursor.timestamp_of(topic.queue[0].record) if cursor.is_behind else 0
        return self._take(topic.ceilings(), timestamp) if timestamp else []

    def _concerns(self, marker: Marker) -> bool:
        """A marker with offsets is for the shards whose partitions it names."""
        return not marker.until or any(input_partition(number) in self._input.group.buffers for number in marker.until)

    def _awaits_input(self, marker: Marker | Parcel | BadEvent | None) -> bool:
        if not isinstance(marker, Marker) or not self._concerns(marker):
            return False
        return bool(marker.until) or self._input.cursor.is_behind

    def _refresh_if_held(self, topic: MarkerTopic) -> None:
        """If records have come since the marker topic was last known to be read."""
        if topic.queue or not topic.is_read() or self._input.are_ends_fresh:
            return
        buffers = self._input.group.buffers.items()
        if any(buffer.records and buffer.position() >= topic.cleared.get(p, 0) for p, buffer in buffers):
            self._input.refresh_ends()
            self._input.poll_markers()

    def _meet(self, queued: QueuedMarker) -> None:
        record, marker = queued
        if isinstance(marker, BadEvent):
            if self._context.shard == 0:  # every shard meets it
                self._outbox.add_bad_marker(record, marker)
            return
        if isinstance(marker, Parcel):
            self._amend(queued, marker)
            return
        if not self._concerns(marker):
            return
        is_keyed = self._context.plan.setup.keyed
        try:
            name = markers.key_name(record.key()) if is_keyed and marker.stream is None else marker.name()
            self.engine.barrier(MarkerMet(name, marker, record, queued.partition, quiet=is_keyed and not marker.until))
        except BadEvent as error:
            self._outbox.add_bad_marker(record, error)

    def _amend(self, queued: QueuedMarker, parcel: Parcel) -> None:
        try:
            if parcel.shard == self._context.shard:
                self.engine.amend(parcel, Position(queued.partition, queued.record.offset()))
        except BadEvent as error:
            self._outbox.add_bad_marker(queued.record, error)

    def note_active(self, names: set[str]) -> None:
        if self._idle:
            self._idle.note(names)

    def end_idle(self, *, is_busy: bool) -> None:
        if self._idle:
            self._idle.end_idle(self._context.clock.monotonic(), is_caught_up=not is_busy and not self._input.lag())

    def next_work(self) -> float:
        if not self.is_starving or self._input.group.has_records():
            return 0
        return self._idle.next_due() if self._idle else math.inf

    def observe(self) -> Observation:
        return self._input.observe()

    def prepare_commit(self, head: Head) -> Commit:
        topic = self._input.markers
        marker_offsets = topic.offsets() if topic else on_topic(MARKERS, head.marker_offsets)
        answered = self._input.cursor.positions | marker_offsets
        for partition, offset in self.engine.view.unanswered_positions():
            if partition in answered:
                answered[partition] = min(answered[partition], offset)
        of_markers = [answered[partition] for partition in sorted(marker_offsets)] if topic else []
        return Commit(
            head=replace(head, marker_offsets=by_number(marker_offsets)),
            changes=self.engine.changes(),
            answered={p.number: Answered(answered[p], of_markers) for p in self._input.cursor.positions},
        )
