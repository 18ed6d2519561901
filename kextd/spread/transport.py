"""The notes topic and the shares topic. On Kafka, a replica's shards use the same two clients for them."""

import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple, Protocol

import structlog
from confluent_kafka import KafkaError, KafkaException, Message

from kextd.checkpoints.records import SpreadOffsets
from kextd.checkpoints.store import Outgoing, Store
from kextd.daemon.progress import Progress
from kextd.kafka import io
from kextd.kafka.topics import is_same_id
from kextd.kafka.watchdog import TIMEOUT
from kextd.logs import Throttle
from kextd.spread import offsets
from kextd.spread.shared_reader import SharedReader, Subscription

CHECK_SECONDS = 1.5
"""The least time between two looks at whether the topics have been replaced."""


class Received(NamedTuple):
    """A record that another shard wrote or, with no value, an offset that holds none."""

    is_note: bool
    """Otherwise it is of the shares topic."""
    offset: int
    value: bytes | None


class Transport(Protocol):
    """The notes topic, and the shard's partition of the shares topic."""

    max_record_bytes: int

    def notes_end(self) -> int:
        """Raises if either topic is no longer what it was."""

    def shares_end(self) -> int:
        """The offset after the last record of its partition, committed or not."""

    def poll(self, seconds: float) -> Sequence[Received]:
        """What has come, or what comes first within so long."""

    def has_news(self) -> bool:
        """Whether `poll` has anything to give at once."""

    def send_note(self, value: bytes) -> None:
        """Returns once it is written. A note counts on those before it, so none may follow one that failed."""

    def share(self, merger: int, value: bytes) -> Outgoing:
        """A record of the shares topic, to go out in the shard's transaction."""


class _SharedClients:
    """The reader of both topics, and the producer of notes."""

    def __init__(self, store: Store) -> None:
        clients = store.topics.clients
        self.producer = clients.producer(most_bytes=store.most_bytes, batch_bytes=store.max_record_bytes)
        self._consumer = clients.reader()
        self.reader = SharedReader(self._consumer)
        self.users = 0

    def close(self) -> None:
        self._consumer.close()
        self.producer.purge(blocking=False)


class Transports:
    """Gives each shard its `Transport`. One that has failed gets new clients, and so do those that start after it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._clients: _SharedClients | None = None

    @contextmanager
    def open(self, store: Store, saved: SpreadOffsets, progress: Progress) -> Iterator["KafkaTransport"]:
        with self._lock:
            clients = self._clients = self._clients or _SharedClients(store)
            clients.users += 1
        transport = KafkaTransport(store, saved, clients, progress)
        has_failed = False
        try:
            yield transport
        except KafkaException:
            has_failed = True
            raise
        finally:
            transport.close()
            with self._lock:
                clients.users -= 1
                is_last = not clients.users
                if (has_failed or is_last) and self._clients is clients:
                    self._clients = None
            if is_last:
                clients.close()


class KafkaTransport:
    """A `Transport`. Each record's key is the checkpoint topic's id, so what an earlier deployment left is skipped."""

    def __init__(self, store: Store, saved: SpreadOffsets, clients: _SharedClients, progress: Progress) -> None:
        self._topics = store.topics
        self._kafka = store.kafka
        self._shard = store.shard
        self._saved = saved
        self._clients = clients
        self._progress = progress
        self._key = store.topic_id.encode()
        self.max_record_bytes = store.max_record_bytes - len(self._key)
        self._throttle = Throttle(structlog.get_logger().bind(shard=store.shard))
        self._checked_at = -math.inf
        self._undelivered = 0
        self._failure: KafkaError | None = None
        starts = {(self._kafka.notes_topic, 0): saved.notes}
        if store.shard < saved.mergers:
            starts[self._kafka.shares_topic, store.shard] = saved.shares
        self._subscription = Subscription(starts)

    def close(self) -> None:
        self._clients.reader.unsubscribe(self._subscription)

    def notes_end(self) -> int:
        def ask() -> int:
            if time.monotonic() - self._checked_at >= CHECK_SECONDS:
                offsets.check_topics(self._topics, self._saved)
                self._checked_at = time.monotonic()
            return self._topics.ends(self._kafka.notes_topic, [0])[0]

        return self._progress.await_broker(self._topics.clients, ask)

    def shares_end(self) -> int:
        ask = partial(self._topics.ends, self._kafka.shares_topic, [self._shard])
        return self._progress.await_broker(self._topics.clients, ask)[self._shard]

    def poll(self, seconds: float) -> Sequence[Received]:
        reader = self._clients.reader
        reader.subscribe(self._subscription)  # only now, or a long restore would hold up the other shards
        return list(map(self._received, reader.poll(self._subscription, seconds)))

    def has_news(self) -> bool:
        return self._clients.reader.has_news(self._subscription)

    def _received(self, message: Message) -> Received:
        topic = message.topic() or ""
        offset = message.offset() or 0
        is_note = topic == self._kafka.notes_topic
        if error := message.error():
            if error.code() != KafkaError._PARTITION_EOF:
                raise io.read_failure(message, error)
            return Received(is_note, offset - 1, None)
        if not is_same_id((message.key() or b"").decode("latin-1"), self._key.decode()):
            self._throttle.warn(
                topic, "skipped a record that this deployment did not write", topic=topic, offset=offset
            )
            return Received(is_note, offset, None)
        return Received(is_note, offset, message.value() or b"")

    def send_note(self, value: bytes) -> None:
        producer = self._clients.producer
        self._undelivered += 1
        record = io.ProducerRecord(key=self._key, value=value, partition=0, on_delivery=self._delivered)
        io.produce(producer, self._kafka.notes_topic, **record)
        producer.flush(TIMEOUT)
        if self._undelivered or self._failure:
            raise KafkaException(self._failure or KafkaError(KafkaError._TIMED_OUT, "a note was not written"))

    def _delivered(self, error: KafkaError | None, record: Message) -> None:
        self._failure = self._failure or error
        self._undelivered -= 1

    def share(self, merger: int, value: bytes) -> Outgoing:
        return self._kafka.shares_topic, io.ProducerRecord(key=self._key, value=value, partition=merger)
