"""Writing events and markers to the input topic, or markers to the marker topic."""

import uuid
import zlib
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from itertools import cycle

import msgspec
from confluent_kafka import KafkaError, KafkaException, Message

from kextd.client import lookup
from kextd.errors import KextdError
from kextd.kafka import io
from kextd.kafka.clients import error_of
from kextd.kafka.coordinators import check_coordinators
from kextd.kafka.topics import Topics
from kextd.problem.markers import Kind, Marker, marker

ANY_PARTITION = -1
BATCH_FRAMING = 1024
SAFE_BATCH_BYTES = 16384
"""For a topic whose limit may not be read."""


class Sender:
    """Writes events and markers for one command."""

    def __init__(self, topics: Topics, table_topic: str | None = None) -> None:
        """With `table_topic`, it is for `send_rows` to that."""
        self.topics, self.kafka = topics, topics.kafka
        self._topic = table_topic or self.kafka.input_topic
        self.partitions = topics.ensure_topic(self._topic).partitions
        limit = topics.config(self._topic).get("max.message.bytes")
        self._batch_bytes = max(int(limit) - BATCH_FRAMING, 1) if limit else SAFE_BATCH_BYTES
        self._failure: KafkaError | None = None
        self.acknowledged = 0

    def send(self, events: Iterable[tuple[str, bytes]], partitions: Collection[int] = (ANY_PARTITION,)) -> None:
        """Produce (stream, value) pairs to `partitions` in turn; by default to where the stream's name hashes."""
        if self.topics.input_is_compacted():
            raise KextdError(
                f"topic {self.kafka.input_topic} is compacted, and a stream's rows share a key: Kafka would keep only "
                "the last. Nothing was sent. Set cleanup.policy=delete on it, or name another kafka.input_topic"
            )
        self._produce(self.kafka.input_topic, events, partitions, self._batch_bytes)

    def send_rows(self, rows: Iterable[tuple[str, bytes]]) -> None:
        """Produce the records of a table, each under its row's key."""
        self._produce(self._topic, rows, [ANY_PARTITION], self._batch_bytes)

    def _produce(
        self, topic: str, events: Iterable[tuple[str, bytes]], partitions: Collection[int], batch_bytes: int
    ) -> None:
        producer = self.topics.clients.producer(batch_bytes=batch_bytes)
        try:
            for count, ((stream, value), partition) in enumerate(zip(events, cycle(partitions))):
                record = io.ProducerRecord(
                    key=stream.encode(), value=value, partition=partition, on_delivery=self._delivered
                )
                io.produce(producer, topic, **record)
                if count % 500 == 0:
                    producer.poll(0)
                if self._failure:
                    break
        except KafkaException as exception:
            self._failure = error_of(exception)
        finally:
            while producer.flush(1):
                pass
        if self._failure:
            cause = self.topics.clients.describe(self._failure)
            raise KextdError(f"sending to {topic} failed after {self.acknowledged:,} events: {cause}")

    def _delivered(self, error: KafkaError | None, record: Message) -> None:
        self._failure = self._failure or error
        self.acknowledged += error is None

    def mark(self, kind: Kind, streams: Collection[str]) -> None:
        """Write a marker for each stream."""
        self.partitions = self.topics.get(self.kafka.input_topic).partitions
        if self.kafka.layout == "keyed":
            homes = lookup.homes(self.topics, streams)
        else:
            homes = {stream: set(range(self.partitions)) for stream in streams}
        (self._mark_beside if self.kafka.marker_topic else self._mark_among)(kind, streams, homes)

    def _mark_beside(self, kind: Kind, streams: Collection[str], homes: Mapping[str, set[int]]) -> None:
        """On the marker topic, with the offsets at which the input ends now."""
        name, ends = self.topics.ensure_markers(), self.topics.ends(self.kafka.input_topic, range(self.partitions))

        def value(stream: str) -> bytes:
            partitions = homes.get(stream) or [zlib.crc32(stream.encode()) % self.partitions]
            return msgspec.json.encode(Marker(kind, stream, uuid.uuid4().hex, {p: ends[p] for p in partitions}))

        self._produce(name, ((stream, value(stream)) for stream in streams), [0], SAFE_BATCH_BYTES)

    def _mark_among(self, kind: Kind, streams: Collection[str], homes: Mapping[str, set[int]]) -> None:
        """On each partition that a stream may lie on, all in one transaction."""
        check_coordinators(self.topics)
        producer = self.topics.clients.producer(
            f"{self.kafka.group}-marker-{uuid.uuid4().hex}", batch_bytes=self._batch_bytes
        )
        io.init_transactions(producer)
        producer.begin_transaction()
        try:
            for stream in streams:
                value = marker(kind, stream, uuid.uuid4().hex)
                for partition in homes.get(stream) or [ANY_PARTITION]:
                    io.produce(producer, self.kafka.input_topic, key=stream.encode(), value=value, partition=partition)
            io.persist(producer.commit_transaction)
        except BaseException:
            with suppress(KafkaException):  # left open, it would hold up the daemon until it timed out
                producer.abort_transaction(2.0)
            raise
