"""One shard's durable side: fencing, reading its checkpoint, and the one place that commits."""

import time
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from confluent_kafka import OFFSET_BEGINNING, KafkaException, TopicPartition

from kextd.checkpoints.records import Head, Write
from kextd.config import Kafka, Settings
from kextd.kafka import io
from kextd.kafka.clients import Clients
from kextd.kafka.delivery import Delivery
from kextd.kafka.topics import Topic, Topics
from kextd.kafka.watchdog import TIMEOUT

Outgoing = tuple[str, io.ProducerRecord | io.Records]
"""A topic, and what is written to it."""

FRAMING = 1024
"""Bytes left free in a record for Kafka's own fields."""


class Merged(NamedTuple):
    """In layout spread: two offsets of the notes topic."""

    last_marker: int
    """The one after the last note that had a marker."""
    answered: int
    """The one below which the shard has answered every marker of the names that it merges."""


class Answered(NamedTuple):
    """The offsets below which every marker has its solution, for `kextd result --wait`.

    In layout spread they say only which markers are on the notes topic, and `merged` says the rest.
    """

    input: int
    markers: Sequence[int] = ()
    """For each partition of the marker topic."""
    merged: Merged | None = None

    def __str__(self) -> str:
        """It is stored as the metadata of the group's offset."""
        return ";".join(map(str, (self.input, *self.markers, *(self.merged or ()))))

    @classmethod
    def of(cls, mirror: TopicPartition, layout: str) -> "Answered":
        texts = (mirror.metadata or "").split(";")
        if not all(map(str.isdecimal, texts)):
            return cls(mirror.offset)
        input, *rest = map(int, texts)
        if layout == "spread" and len(rest) >= 2:
            return cls(input, rest[:-2], Merged(*rest[-2:]))
        return cls(input, rest)


class Store:
    """Creating one fences every earlier owner of the shard, and ends any transaction that it left open.

    So what `read` returns is final, and a commit succeeds only if nobody has taken the shard since.
    After any error the outcome may be unknown: close the store, and restore from a new one.
    """

    def __init__(self, topics: Topics, shard: int) -> None:
        self.topics = topics
        self.kafka = topics.kafka
        self.shard = shard
        self.most_bytes = topics.check_outputs()  # each time: a change may be why the last store failed
        self.max_record_bytes = self.most_bytes - FRAMING
        """The bytes that a record's key, value and headers may take."""
        self.topic_id = topics.ensure_shard(shard)
        self._producer = topics.clients.producer(f"{self.kafka.group}-{shard}", self.most_bytes)
        io.init_transactions(self._producer)

    def read(self, tick: Callable[[], None] = lambda: None) -> dict[bytes, bytes]:
        ends = self.topics.ends(self.kafka.checkpoint_topic, [self.shard])
        return live_records(self.topics.clients, self.shard, ends, tick)

    def commit(
        self,
        outbox: Iterable[Outgoing],
        writes: Iterable[Write],
        offsets: Mapping[int, tuple[int, Answered]],
        group: Callable[[], object],
        on_delay: Callable[[str | None], None] = lambda _: None,
    ) -> None:
        """Publish `outbox` and the checkpoint in one transaction.

        `offsets` has the group's offset for each input partition, and that offset's metadata. `group` returns a
        consumer's group metadata: the broker refuses a member that has been expelled, and takes any outsider.
        `on_delay` is as for `Delivery`.
        """
        producer = self._producer
        kafka = self.kafka
        began = time.monotonic()
        delivery = Delivery(producer, self.topics, on_delay)
        producer.begin_transaction()
        try:
            for topic, record in outbox:
                if isinstance(record, io.Records):
                    io.produce_all(producer, topic, record, delivery.meanwhile)
                else:
                    io.produce(producer, topic, delivery.meanwhile, **record)
            for key, value in writes:
                io.produce(
                    producer, kafka.checkpoint_topic, delivery.meanwhile, key=key, value=value, partition=self.shard
                )
            delivery.drain()
            mirror = [TopicPartition(kafka.input_topic, p, at, str(done)) for p, (at, done) in offsets.items()]
            io.persist(producer.send_offsets_to_transaction, mirror, group())
            io.persist(producer.commit_transaction)
        except KafkaException:
            self.topics.clients.allow_for_throttling(time.monotonic() - began)
            with suppress(KafkaException):  # a courtesy to readers; the next owner's fence would do it too
                producer.abort_transaction(1.0)
            raise

    def close(self) -> None:
        with suppress(KafkaException):
            self._producer.purge(blocking=False)
        del self._producer


def live_records(
    clients: Clients, shard: int, ends: Mapping[int, int], tick: Callable[[], None] = lambda: None
) -> dict[bytes, bytes]:
    """The newest committed value of each key in a shard's partition."""
    records: dict[bytes, bytes] = {}
    for record in io.scan(clients, clients.kafka.checkpoint_topic, {shard: OFFSET_BEGINNING}, ends):
        tick()
        if (value := record.value()) is None:
            records.pop(record.key() or b"", None)
        else:
            records[record.key() or b""] = value
    return records


def partitions_of(kafka: Kafka, shard: int, topic: Topic) -> list[int]:
    """The input partitions that a shard reads."""
    return list(range(topic.partitions)) if kafka.layout == "topic" else [shard]


def mirrored(clients: Clients, partitions: Iterable[int]) -> dict[int, TopicPartition]:
    """The group's offsets, for those partitions that have one."""
    with closing(clients.reader()) as reader:
        found = reader.committed([TopicPartition(clients.kafka.input_topic, p) for p in partitions], TIMEOUT)
    for where in found:
        if where.error:
            raise KafkaException(where.error)
    return {where.partition: where for where in found if where.offset >= 0}


def new_head(settings: Settings, topic: Topic, offsets: dict[int, int]) -> Head:
    return Head(
        problem=settings.problem.fingerprint(),
        layout=settings.kafka.layout,
        input_topic=settings.kafka.input_topic,
        input_id=topic.id,
        origin=uuid.uuid4().hex,
        offsets=offsets,
        began_with=topic.partitions,
        time=time.time(),
    )
