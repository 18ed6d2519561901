"""Bounded reads and patient writes."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer, TopicPartition

from kextd.kafka.clients import TIMEOUT, Clients, error_of

STALL = 90.0
"""Seconds that a read may get nothing: longer than a transaction stays open by default."""


def scan(
    clients: Clients, topic: str, starts: Mapping[int, int], ends: Mapping[int, int], stall: float = STALL
) -> Iterator[Message]:
    """The committed records from `starts` until each partition is read to its end, at or past `ends`.

    It stops at a partition's end and not at an offset, so that no transaction is seen in part.
    """
    unread = set(starts)
    with closing(clients.reader()) as reader:
        reader.list_topics(topic, TIMEOUT)  # or looking up a partition's beginning waits half a second for its leader
        reader.assign([TopicPartition(topic, partition, offset) for partition, offset in starts.items()])
        deadline = time.monotonic() + stall
        while unread:
            for record in reader.consume(1000, 0.02):
                deadline = time.monotonic() + stall
                if (error := record.error()) is None:
                    if record.partition() in unread:
                        yield record
                elif error.code() != KafkaError._PARTITION_EOF:
                    raise KafkaException(error)
                elif (record.offset() or 0) >= ends.get(partition := record.partition() or 0, 0):
                    unread.discard(partition)
            if time.monotonic() > deadline:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT, f"reading {topic} timed out"))


def produce(producer: Producer, topic: str, **record: Any) -> None:
    """Produce, and wait while the queue is full. It drains in the end, by delivery or by time-out."""
    while True:
        try:
            return producer.produce(topic, **record)
        except BufferError:
            producer.poll(0.01)


def persist(call: Callable[..., object], *args: object, attempts: int = 3) -> None:
    """Call a transactional method again while its error is retriable."""
    for left in reversed(range(attempts)):
        try:
            call(*args, TIMEOUT)
        except KafkaException as exception:
            if not left or not error_of(exception).retriable():
                raise
        else:
            return
