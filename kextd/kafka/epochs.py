"""Noticing that a log lost its end and has grown again, as after an unclean leader election (KIP-320).

Each new leader of a partition has a greater *epoch*, which it stamps on the records that it takes. So if a record that
lies before a reader's position has a greater epoch than the last one that the reader saw, the log was rewritten there.
"""

import time
from bisect import bisect_left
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
