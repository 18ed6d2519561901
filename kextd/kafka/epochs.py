"""Noticing that a log lost its end and has grown again, as after an unclean leader election (KIP-320).

Each new leader of a partition has a greater *epoch*, which it stamps on the records that it takes. So if a record that
lies before a reader's position has a greater epoch than the last one that the reader saw, the log was rewritten there.
"""

import time
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from kextd.kafka import io
from kextd.kafka.topics import Topics
from kextd.kafka.watchdog import TIMEOUT


def first_rewritten(topics: Topics, name: str, partition: int, position: int, epoch: int) -> int | None:
    """The offset of the first record before `position` that is newer than `epoch`; None if there is none."""
    start = topics.starts(name, [partition])[partition]
    position = min(position, topics.stable_ends(name, [partition])[partition])
    if position <= start:
        return None
    with closing(topics.clients.reader(prefetches=False)) as reader:
        reader.list_topics(name, TIMEOUT)
        found: dict[int, Message | None] = {}

        def first_from(offset: int) -> Message | None:
            """Not every offset has a record: there are transactions, and compaction."""
            if offset not in found:
                found[offset] = _first_record(reader, TopicPartition(name, partition, offset))
            return found[offset]

        def is_newer(offset: int) -> bool:
            record = first_from(offset)
            return record is None or (record.leader_epoch() or 0) > epoch

        # Each look is a fetch, and the boundary is mostly near: so go back in growing steps, and then bisect.
        high = position
        step = 1
        while high > start and is_newer(max(high - step, start)):
            high = max(high - step, start)
            step *= 4
        low = max(high - step, start)
        boundary = low + bisect_left(range(low, high), True, key=is_newer)
        record = first_from(boundary) if boundary < position else None
    offset = record.offset() if record is not None else None
    return offset if offset is not None and offset < position else None


def _first_record(reader: Consumer, where: TopicPartition) -> Message | None:
    reader.assign([where])
    deadline = time.monotonic() + TIMEOUT
    while time.monotonic() < deadline:
        for record in reader.consume(1, 0.1):
            if (error := record.error()) and error.code() != KafkaError._PARTITION_EOF:
                raise io.read_failure(record, error)
            return None if error else record
    raise KafkaException(KafkaError(KafkaError._TIMED_OUT, f"reading {where.topic} timed out"))


class Epochs:
    """The leader epochs of the records that a shard has fetched, for each partition by its number."""

    def __init__(self, offsets: Mapping[int, int], epochs: Mapping[int, int], verify: Callable[[int, int, int], None]):
        """Both mappings are the checkpoint's. `verify` takes a partition, a position and the epoch before that."""
        self._verify = verify
        self._fetched = dict(offsets)
        self._begun = {number: [(-1, epoch)] for number, epoch in epochs.items()}
        """The first offset of each epoch, and the epoch."""

    def note(self, number: int, records: Sequence[Message]) -> None:
        """Whenever the leader has changed, what was read before has to be in its log still."""
        begun = self._begun.setdefault(number, [])
        first = 0
        while _epoch(records[-1]) > (known := begun[-1][1] if begun else -1):
            first = bisect_right(records, known, first, key=_epoch)
            if begun:
                self._verify(number, _offset(records[first - 1]) + 1 if first else self._fetched[number], known)
            begun.append((_offset(records[first]), _epoch(records[first])))
        self._fetched[number] = _offset(records[-1]) + 1

    def note_end(self, number: int, offset: int) -> None:
        self._fetched[number] = max(self._fetched.get(number, 0), offset)

    def before(self, positions: Mapping[int, int]) -> dict[int, int]:
        """The epoch of the last record before each position, where one is known."""
        found = {}
        for number, position in positions.items():
            if earlier := [epoch for offset, epoch in self._begun.get(number, ()) if offset < position]:
                found[number] = earlier[-1]
        return found


def _epoch(record: Message) -> int:
    epoch = record.leader_epoch()
    return -1 if epoch is None else epoch


def _offset(record: Message) -> int:
    return record.offset() or 0
