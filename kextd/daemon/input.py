"""A shard's input: how far it reaches and how far it is read. It keeps the engine's cursor up to date."""

from kextd.checkpoints.records import Head
from kextd.codecs.base import Record
from kextd.daemon.buffers import PartitionGroup
from kextd.daemon.connections import RecordSource
from kextd.daemon.context import Context
from kextd.daemon.marker_topic import MarkerTopic
from kextd.daemon.table_topics import TableTopics
from kextd.engine.cursor import INPUT, Cursor, Offsets, Partition, on_topic, position_as_id
from kextd.engine.watermark import Observation
from kextd.solver import Id

LIVE_SECONDS = 10.0
"""A shard is behind if it has not read all that was there so long ago."""


class Input:
    """The partitions that a shard reads, with their buffers, and the topics of markers and tables beside them."""

    def __init__(
        self, context: Context, source: RecordSource, markers: MarkerTopic | None, tables: TableTopics, head: Head
    ) -> None:
        self.tables = tables
        self.source = source
        self.markers = markers
        self._head = head
        self._clock = context.clock
        self._log = context.log
        offsets = on_topic(INPUT, head.offsets)
        self.group = PartitionGroup(source, offsets, context.siblings)
        self.cursor = Cursor(
            origin=head.origin,
            is_endless=True,
            id_of=self._id_of if head.recreations else position_as_id,
            ends=self._ends_for_barrier,
            table_ends=self._table_ends,
            positions=offsets,
            table_positions=tables.positions,
        )

        self.ends: dict[Partition, int] = {}
        """As of the last `refresh_ends`."""
        self.refreshed_at = -LIVE_SECONDS
        self._refreshed_by = 0.0
        """The wall clock, just before that."""
        self.are_ends_fresh = False
        """Whether nothing has been fetched since, from the input or from the marker topic."""
        self._live_at = -LIVE_SECONDS
        """When the input last had ends that are read by now."""
        self._target: tuple[float, Offsets] | None = None
        """The next such time, and those ends."""
        self.refresh_ends()
        self.read_clock()

    def _id_of(self, record: Record) -> Id:
        """Offsets begin again in a topic that was recreated."""
        return f"{position_as_id(record)}#{self._head.recreations}"

    def _ends_for_barrier(self, at_least: Offsets | None) -> Offsets:
        if self._head.layout == "keyed" and not self.markers:
            return {}
        suffice = at_least is not None and all(self.ends.get(p, 0) >= end for p, end in at_least.items())
        if not self.are_ends_fresh and not suffice:
            self.refresh_ends()
        return self.ends

    def _table_ends(self) -> Offsets:
        if self.tables and not self.are_ends_fresh:
            self.refresh_ends()
        return self.tables.ends

    def measure_lag(self) -> int:
        """Ask the broker how far behind the shard is. It changes nothing, so it is safe in the middle of a step."""
        return self.lag(self.source.ends(self.cursor.positions))

    def lag(self, ends: Offsets | None = None) -> int:
        ends = ends or self.ends
        return sum(max(ends.get(p, 0) - position, 0) for p, position in self.cursor.positions.items())

    def unread_from(self) -> float:
        """No marker that is yet to be met has a timestamp before this, in milliseconds; 0 if that is not known."""
        timestamp_of = self.cursor.timestamp_of
        earliest = [self._refreshed_by * 1000]
        for partition, buffer in self.group.buffers.items():
            if buffer.records:
                earliest.append(timestamp_of(buffer.records[0]))
            elif self.cursor.positions[partition] < self.ends.get(partition, 0):
                return 0
        if self.markers and not self.markers.is_read():
            return 0
        if self.markers and self.markers.queue:
            earliest.append(timestamp_of(self.markers.queue[0].record))
        return min(earliest)

    def read_clock(self) -> None:
        self.cursor.now = self._clock.time()
        self.cursor.is_behind = self._clock.monotonic() - self._live_at > LIVE_SECONDS

    def fetch(self, seconds: float) -> int:
        """Wait up to so long for records. Returns how many came."""
        count = self.group.fetch(seconds)
        if count:
            self.are_ends_fresh = False
        self.read_clock()
        return count

    def poll_markers(self) -> None:
        """A marker can arrive before the events that were written before it, so it outdates the ends too."""
        if self.markers and self.markers.poll():
            self.are_ends_fresh = False

    def mark_processed(self) -> None:
        """Say that all that was taken from the buffers has been dealt with."""
        positions = self.cursor.positions
        positions.update(self.group.positions())
        if self._target and all(positions[partition] >= end for partition, end in self._target[1].items()):
            self._live_at = self._target[0]
            self._target = None

    def note_next_timestamps(self) -> None:
        """For barriers that wait. Call it only when all that was taken has been dealt with."""
        timestamp_of = self.cursor.timestamp_of
        self.cursor.next_timestamps = {
            p: buffer.next_timestamp(timestamp_of) for p, buffer in self.group.buffers.items()
        }

    def refresh_ends(self) -> None:
        """Ask how far the input reaches, and take in the partitions that were added."""
        self._refreshed_by = self._clock.time()
        partitions = self.source.partitions()
        added = [partition for partition in partitions if partition not in self.cursor.positions]
        if added and self._head.layout == "topic":
            self.group.add(dict.fromkeys(added, 0))
            self.cursor.positions.update(dict.fromkeys(added, 0))
            self._log.info("partitions added", partitions=[partition.number for partition in added])
        self.ends = self.source.ends(self.cursor.positions)
        self.tables.refresh_ends()
        if self.markers:
            self.markers.refresh_ends(self.ends)
        self.refreshed_at = self._clock.monotonic()
        self.are_ends_fresh = True
        self._target = self._target or (self.refreshed_at, self.ends)

    def observe(self) -> Observation:
        """Ask how far the shard's own partitions reach."""
        now = self._clock.time()
        self.refresh_ends()
        self.read_clock()
        return Observation(self.refreshed_at, now, self.ends, dict(self.cursor.positions), self.tables.ends)
