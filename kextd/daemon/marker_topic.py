"""`kafka.marker_topic`: markers that lie beside the input, and cut it at offsets."""

from codecs import BOM_UTF8
from collections import deque
from typing import NamedTuple

from kextd.codecs.base import Record
from kextd.daemon.buffers import FETCH, PartitionGroup
from kextd.daemon.connections import RecordSource
from kextd.daemon.context import Context
from kextd.engine.cursor import INPUT, MARKERS, Offsets, Partition, by_number, on_topic
from kextd.errors import BadEvent, blamed
from kextd.problem import markers
from kextd.problem.markers import Marker, Parcel

_AWAITED = "the end of the marker topic, where a producer may have left a transaction open"


class QueuedMarker(NamedTuple):
    """A record of the marker topic, with what it says or why it cannot be read."""

    record: Record
    marker: Marker | Parcel | BadEvent

    @property
    def partition(self) -> Partition:
        return Partition(MARKERS, self.record.partition())


class MarkerTopic:
    """The markers that are read and not yet met. No event may be taken while one that cuts before it lies unread.

    So the input's ends are asked for first, and then this topic's. Once it is read that far, the input may be too.
    """

    def __init__(self, context: Context, source: RecordSource, offsets: Offsets) -> None:
        self._source = source
        self._name = context.settings.kafka.marker_topic
        self._has_ledger = context.plan.needs_ledger
        self._clock = context.clock
        self._patience = context.timeouts.open_marker_transaction
        self._progress = context.progress
        self._group = PartitionGroup(source, offsets, context.siblings)
        self.queue: deque[QueuedMarker] = deque()
        self.cleared: Offsets = {}
        """The offsets up to which the input may be read, if no marker is in the queue."""
        self._ends: Offsets = {}
        self._input_ends: Offsets = {}
        self._unblocked_at = self._clock.monotonic()

    def refresh_ends(self, input_ends: Offsets) -> None:
        self._ends = self._source.ends(self._source.partitions())
        self._input_ends = input_ends
        if added := self._ends.keys() - self._group.buffers.keys():
            self._group.add(dict.fromkeys(added, 0))

    def is_read(self) -> bool:
        """As far as it reached when that was last asked."""
        return all(self._group.buffers[partition].fetched >= end for partition, end in self._ends.items())

    def poll(self) -> bool:
        """Returns whether markers came."""
        queued = len(self.queue)
        if len(self.queue) < FETCH:
            self._group.fetch(0 if self.queue or self.is_read() else 0.005)
            buffers = self._group.buffers.values()
            records = [record for buffer in buffers for record in buffer.take(FETCH)]
            if len(buffers) > 1:
                records.sort(key=lambda record: record.timestamp()[1])
            self.queue.extend(_read(record, self._has_ledger) for record in records)
        if self.is_read():
            self.cleared = self._input_ends
        return len(self.queue) > queued

    def ceilings(self) -> Offsets:
        """The offsets up to which the input may be read now."""
        if not self.queue:
            return self.cleared
        marker = self.queue[0].marker
        if not isinstance(marker, Marker):
            return {}
        return on_topic(INPUT, marker.until) if marker.until else self._input_ends

    def offsets(self) -> dict[Partition, int]:
        """Below these, every marker has been met."""
        offsets = self._group.positions()
        for queued in self.queue:
            offsets[queued.partition] = min(offsets[queued.partition], queued.record.offset())
        return offsets

    def watch(self, *, is_stalled: bool) -> None:
        """Be not ready if the input has long been waiting for this topic."""
        now = self._clock.monotonic()
        if not is_stalled or self.queue or self.is_read():
            self._unblocked_at = now
            self._progress.done_waiting(_AWAITED)
        elif now - self._unblocked_at > self._patience:
            self._progress.waiting_for(_AWAITED, topic=self._name, offsets=by_number(self.offsets()))


def _read(record: Record, has_ledger: bool) -> QueuedMarker:
    try:
        return QueuedMarker(record, markers.read((record.value() or b"").removeprefix(BOM_UTF8), has_ledger))
    except BadEvent as error:
        return QueuedMarker(record, blamed(error))
