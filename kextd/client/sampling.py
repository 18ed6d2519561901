"""The input's last records, read without joining a group or writing anything."""

import heapq
from collections import Counter
from collections.abc import Iterator, Mapping

from confluent_kafka import Message

from kextd.kafka import io
from kextd.kafka.topics import Topics


def last_records(topics: Topics, count: int) -> list[Message]:
    """The latest `count` committed records over all partitions, oldest first."""
    name = topics.kafka.input_topic
    firsts = topics.starts(name, range(topics.get(name).partitions))
    ends = topics.stable_ends(name, firsts)
    starts = {partition: max(first, ends[partition] - count) for partition, first in firsts.items()}
    while True:
        found = Counter[int]()
        latest = heapq.nlargest(count, _ranked(topics, starts, ends, found))
        # Transactions and compaction leave offsets with no record.
        if not (short := [p for p, start in starts.items() if found[p] < count and start > firsts[p]]):
            return [record for *_, record in reversed(latest)]
        starts |= {p: max(firsts[p], ends[p] - 4 * (ends[p] - starts[p])) for p in short}


def _ranked(
    topics: Topics, starts: Mapping[int, int], ends: Mapping[int, int], found: Counter[int]
) -> Iterator[tuple[int, int, int, Message]]:
    """Each record, ranked by the latest time so far in its partition, so that a partition keeps its order."""
    unread = {partition: start for partition, start in starts.items() if start < ends[partition]}
    times = dict.fromkeys(unread, 0)
    for record in io.scan(topics.clients, topics.kafka.input_topic, dict(unread), ends):
        partition, offset = record.partition() or 0, record.offset() or 0
        if offset < ends[partition]:
            found[partition] += 1
            times[partition] = max(times[partition], record.timestamp()[1])
            yield times[partition], offset, partition, record
        if offset + 1 >= ends[partition]:
            unread.pop(partition, None)
            if not unread:  # a busy topic's end may never be reached
                return
