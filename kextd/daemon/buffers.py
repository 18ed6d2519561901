"""Records that are fetched and not yet taken. With them, partitions can be read in step, or held back.

Kafka's client hands over whole fetches, so in a backlog one partition can run hours ahead of another.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from itertools import accumulate
from operator import itemgetter
from typing import cast

from confluent_kafka import Message

from kextd.codecs.base import Record
from kextd.daemon.connections import RecordSource
from kextd.daemon.siblings import Siblings
from kextd.engine.cursor import Offsets, Partition

FETCH = 1000
MOST_RECORDS = 200_000
"""For all of a replica's partitions. One that has more than its part is not fetched from until half is taken."""
MOST_BYTES = 64 * 2**20
"""Likewise."""
_FRONT = 32
"""How many records a partition's next timestamp is the earliest of, so that one wrong clock does not move it."""

_offset = cast("Callable[[Record], int]", Message.offset)
_timestamp = cast("Callable[[Record], tuple[int, int]]", Message.timestamp)
_length = cast("Callable[[Record], int]", len)


class PartitionBuffer:
    """One partition's records."""

    __slots__ = ("_timestamps", "at_end", "fetched", "is_paused", "nbytes", "records")

    def __init__(self, offset: int) -> None:
        self.records: list[Record] = []
        self.fetched = offset
        """The offset that the next fetch starts from."""
        self.nbytes = 0
        self.at_end = False
        self.is_paused = False
        self._timestamps: list[int] = []

    def position(self) -> int:
        """It passes transaction markers and aborted records, as the offset of a partition's end does."""
        return _offset(self.records[0]) if self.records else self.fetched

    def count_below(self, ceiling: int | None) -> int:
        if ceiling is None:
            return len(self.records)
        return bisect_left(self.records, ceiling, key=_offset)

    def timestamps(self, count: int, now: float) -> list[int]:
        """The latest timestamp up to each record, for at least so many. One from the future counts for nothing."""
        fresh = list(map(itemgetter(1), map(_timestamp, self.records[len(self._timestamps) : count])))
        if fresh:
            latest = int(now * 1000)
            if max(fresh) > latest:
                fresh = [timestamp if timestamp <= latest else 0 for timestamp in fresh]
            if self._timestamps:
                fresh[0] = max(fresh[0], self._timestamps[-1])
            self._timestamps += fresh if fresh == sorted(fresh) else accumulate(fresh, max)
        return self._timestamps

    def next_timestamp(self, timestamp_of: Callable[[Record], int]) -> int:
        return min(map(timestamp_of, self.records[:_FRONT]), default=0)

    def put(self, records: list[Record]) -> int:
        """Returns how many of them are new: what came just as it was paused may come again."""
        records = records[bisect_left(records, self.fetched, key=_offset) :]
        if records:
            self.records += records
            self.nbytes += sum(map(_length, records))
            self.fetched = _offset(records[-1]) + 1
            self.at_end = False
        return len(records)

    def take(self, count: int) -> list[Record]:
        taken = self.records[:count]
        self.nbytes -= self.nbytes * len(taken) // max(len(self.records), 1)
        del self.records[:count]
        del self._timestamps[:count]
        return taken


class PartitionGroup:
    """The buffers of the partitions that are read from one source."""

    def __init__(self, source: RecordSource, offsets: Offsets, siblings: Siblings) -> None:
        self._source = source
        self._siblings = siblings
        self.buffers: dict[Partition, PartitionBuffer] = {}
        self.add(offsets)

    def add(self, offsets: Offsets) -> None:
        self.buffers |= {partition: PartitionBuffer(offset) for partition, offset in offsets.items()}
        self._source.start(offsets)

    def positions(self) -> dict[Partition, int]:
        return {partition: buffer.position() for partition, buffer in self.buffers.items()}

    def has_records(self) -> bool:
        return any(buffer.records for buffer in self.buffers.values())

    def awaited(self, ends: Offsets) -> list[Partition]:
        """The partitions that have records on their way, and none here."""
        return [
            partition
            for partition, buffer in self.buffers.items()
            if not buffer.records and not buffer.at_end and buffer.fetched < ends.get(partition, 0)
        ]

    def fetch(self, seconds: float) -> int:
        """Wait up to so long for more. Returns how many records came."""
        self._pause_or_resume()
        count = 0
        for partition, records, end in self._source.fetch(FETCH, seconds):
            buffer = self.buffers[partition]
            if records:
                count += buffer.put(records)
            else:
                buffer.fetched = max(buffer.fetched, end)
                buffer.at_end = True
        return count

    def _pause_or_resume(self) -> None:
        most_records = self._siblings.part_of(MOST_RECORDS // len(self.buffers), least=5 * FETCH)
        most_bytes = self._siblings.part_of(MOST_BYTES // len(self.buffers), least=2**20)
        for partition, buffer in self.buffers.items():
            load = max(len(buffer.records) / most_records, buffer.nbytes / most_bytes)
            if not buffer.is_paused and load > 1:
                buffer.is_paused = True
                self._source.stop({partition: buffer.fetched})
            elif buffer.is_paused and load <= 0.5:
                buffer.is_paused = False
                self._source.start({partition: buffer.fetched})

    def take_in_step(
        self, most: int, available: Mapping[Partition, int], now: float, latest: int | None = None
    ) -> list[Record]:
        """About `most` of the earliest records, by timestamp, and none later than `latest`.

        `available` says how many each partition may give. Those in it may have more on their way.
        """
        buffers = {partition: self.buffers[partition] for partition in available}
        if len(buffers) == 1 and latest is None:
            return next(iter(buffers.values())).take(min(most, *available.values()))
        share = max(min(most, 2 * most // len(buffers)), 1)
        counts = {partition: min(share, count) for partition, count in available.items()}
        timestamps = {partition: buffer.timestamps(counts[partition], now) for partition, buffer in buffers.items()}
        bounds = [] if latest is None else [latest]
        for partition, count in counts.items():
            if count < available[partition] or not buffers[partition].at_end:
                bounds.append(timestamps[partition][count - 1])
        bound = min(bounds, default=int(now * 1000))

        order: list[int] = []
        records: list[Record] = []
        for partition, buffer in buffers.items():
            count = bisect_right(timestamps[partition], bound, 0, counts[partition])
            order += timestamps[partition][:count]
            records += buffer.take(count)
        return list(map(records.__getitem__, sorted(range(len(order)), key=order.__getitem__)))
