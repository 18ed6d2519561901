"""A shard's connections on Kafka, and the reading of its checkpoint."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from itertools import groupby
from typing import TypeVar, cast

import structlog
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from kextd.checkpoints import places, recovery
from kextd.checkpoints.records import Checkpoint, Head, Places, Write
from kextd.checkpoints.store import Answered, Outgoing, Store
from kextd.codecs.base import Record
from kextd.daemon.connections import Connections, Fetched, Received
from kextd.daemon.context import Context
from kextd.daemon.epochs import Epochs
from kextd.daemon.progress import Progress
from kextd.daemon.shard import Start
from kextd.engine.cursor import INPUT, MARKERS, Offsets, Partition, on_topic
from kextd.errors import KextdError
from kextd.kafka import io
from kextd.kafka.clients import Clients, error_of
from kextd.kafka.topics import Topic, Topics
from kextd.kafka.watchdog import TIMEOUT, Overdue
from kextd.logs import Throttle

T = TypeVar("T")
TRANSPORT_BATCH = 500
_BROKER = "the broker"
_DELIVERY = "the broker to take a checkpoint"


def connect(
    context: Context, topics: Topics, group: Callable[[], object], resources: ExitStack
) -> tuple[Start, Connections]:
    """Fence, then read the checkpoint, then check it against the input. `group` is as for `Store.commit`."""
    settings, shard, progress = context.settings, context.shard, context.progress
    kafka = settings.kafka
    store = resources.enter_context(closing(Store(topics, shard)))
    checkpoint = Checkpoint()
    entries = checkpoint.load(store.read(progress.tick))
    head = recovery.starting_point(settings, topics, shard, checkpoint.head, list(entries))
    if checkpoint.head:
        recovery.warn_of_moved_offsets(topics, checkpoint.head)

    def reader() -> Consumer:
        return resources.enter_context(closing(topics.clients.reader(one_of=context.crowd.size)))

    def source(role: str, name: str, check: Callable[[Head, str, Topic], None]) -> KafkaSource:
        return KafkaSource(topics, reader(), role, name, lambda topic: check(head, name, topic), progress)

    input = source(INPUT, kafka.input_topic, lambda head, _, topic: recovery.check_identity(head, topic))
    input.follow_epochs(head)
    markers = None
    if kafka.marker_topic:
        if head.exchange and shard:  # in layout spread shard 0 reads it, and the others only ask how far it reaches
            markers = KafkaSource(topics, input.reader, MARKERS, kafka.marker_topic, lambda _: None, progress)
        else:
            markers = source(MARKERS, kafka.marker_topic, recovery.check_marker_topic)
    transport = KafkaTransport(store, head.exchange, reader(), progress, resources) if head.exchange else None
    committer = KafkaCommitter(store, group, input.reader, progress)
    return Start(checkpoint, head, entries), Connections(input, committer, markers, transport)


def _patiently(progress: Progress, clients: Clients, ask: Callable[[], T]) -> T:
    """Ask again for as long as the broker is away, and be not ready meanwhile. The shard's state can stay."""
    try:
        while True:
            try:
                return ask()
            except Overdue:
                raise
            except KafkaException as exception:
                clients.raise_if_lasting(error_of(exception))
                progress.waiting_for(_BROKER, **clients.details(error_of(exception)))
            progress.pause()
    finally:
        progress.done_waiting(_BROKER)


class KafkaSource:
    """A `RecordSource` for one topic."""

    def __init__(
        self, topics: Topics, reader: Consumer, role: str, name: str, check: Callable[[Topic], None], progress: Progress
    ) -> None:
        """`check` raises if the topic has been replaced, which Kafka does not report."""
        self._topics = topics
        self.reader = reader
        self._role = role
        self._name = name
        self._check = check
        self._progress = progress
        self._started: set[Partition] = set()
        self._epochs = Epochs({}, {}, lambda *_: None)

    def follow_epochs(self, head: Head) -> None:
        """For the input: raise if it turns out to have lost records that were read."""

        def verify(partition: int, position: int, epoch: int) -> None:
            if loss := self._ask(lambda: recovery.truncation(self._topics, partition, position, epoch)):
                raise KafkaException(KafkaError(KafkaError._BAD_MSG, loss))  # the checkpoint may lie before the loss

        self._epochs = Epochs(head.offsets, head.epochs, verify)

    def epochs(self, positions: Mapping[int, int]) -> dict[int, int]:
        return self._epochs.before(positions)

    def _ask(self, ask: Callable[[], T]) -> T:
        return _patiently(self._progress, self._topics.clients, ask)

    def partitions(self) -> list[Partition]:
        topic = self._ask(lambda: self._topics.get(self._name))
        self._check(topic)
        return [Partition(self._role, number) for number in range(topic.partitions)]

    def ends(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        numbers = [partition.number for partition in partitions]
        return on_topic(self._role, self._ask(lambda: self._topics.ends(self._name, numbers)))

    def stable_ends(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        numbers = [partition.number for partition in partitions]
        return on_topic(self._role, self._ask(lambda: self._topics.stable_ends(self._name, numbers)))

    def start(self, offsets: Offsets) -> None:
        if self._started and not self._started.issuperset(offsets):  # the reader does not know of them yet
            self._ask(lambda: self.reader.list_topics(self._name, timeout=5))
        self._started.update(offsets)
        self.reader.incremental_assign(self._assignment(offsets))

    def stop(self, offsets: Offsets) -> None:
        self.reader.incremental_unassign(self._assignment(offsets))

    def _assignment(self, offsets: Offsets) -> list[TopicPartition]:
        return [TopicPartition(self._name, partition.number, offset) for partition, offset in offsets.items()]

    def fetch(self, most: int, seconds: float) -> Iterator[Fetched]:
        messages = self.reader.consume(most, seconds)
        if not any(map(Message.error, messages)):
            yield from self._runs(messages)
            return
        for are_events, run in groupby(messages, lambda message: message.error() is not None):
            if are_events:
                yield from map(self._end_of_partition, run)
            else:
                yield from self._runs(list(run))

    def _runs(self, messages: list[Message]) -> Iterator[Fetched]:
        runs: Iterable[tuple[int | None, list[Message]]]
        if len(self._started) == 1 and messages:
            runs = [(messages[0].partition(), messages)]
        else:
            runs = ((number, list(run)) for number, run in groupby(messages, Message.partition))
        for number, run in runs:
            self._epochs.note(number or 0, run)
            yield Fetched(Partition(self._role, number or 0), cast("list[Record]", run))

    def _end_of_partition(self, event: Message) -> Fetched:
        error = event.error()
        if error and error.code() != KafkaError._PARTITION_EOF:
            raise io.read_failure(event, error)  # a gap in the log among them: the next restore names it
        self._epochs.note_end(event.partition() or 0, event.offset() or 0)
        return Fetched(Partition(self._role, event.partition() or 0), [], event.offset() or 0)

    def positions(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        found = self.reader.position([TopicPartition(self._name, partition.number) for partition in partitions])
        return {Partition(self._role, one.partition): one.offset for one in found}

    def last_error(self) -> str | None:
        return self._topics.clients.last_error()


class KafkaTransport:
    """A `Transport`. Each record's key is the checkpoint topic's id, so what an earlier deployment left is skipped."""

    def __init__(self, store: Store, saved: Places, reader: Consumer, progress: Progress, resources: ExitStack) -> None:
        self._topics = store.topics
        self._kafka = store.kafka
        self._shard = store.shard
        self._saved = saved
        self._progress = progress
        self._key = store.topic_id.encode()
        self.max_record_bytes = store.max_record_bytes - len(self._key)
        self._throttle = Throttle(structlog.get_logger().bind(shard=store.shard))
        self._failure: KafkaError | None = None

        clients = store.topics.clients
        self._producer = clients.producer(most_bytes=store.most_bytes, batch_bytes=store.max_record_bytes)
        resources.callback(self._producer.purge, blocking=False)
        self._reader = reader
        starts = [TopicPartition(self._kafka.notes_topic, 0, saved.notes)]
        if store.shard < saved.mergers:
            starts.append(TopicPartition(self._kafka.shares_topic, store.shard, saved.shares))
        for start in starts:
            self._reader.list_topics(start.topic, TIMEOUT)
        self._reader.assign(starts)

    def notes_end(self) -> int:
        def ask() -> int:
            places.check_topics(self._topics, self._saved)
            return self._topics.ends(self._kafka.notes_topic, [0])[0]

        return _patiently(self._progress, self._topics.clients, ask)

    def shares_end(self) -> int:
        ask = partial(self._topics.ends, self._kafka.shares_topic, [self._shard])
        return _patiently(self._progress, self._topics.clients, ask)[self._shard]

    def shares_position(self) -> int:
        return self._reader.position([TopicPartition(self._kafka.shares_topic, self._shard)])[0].offset

    def poll(self, seconds: float) -> Sequence[Received]:
        messages = self._reader.consume(1, seconds) if seconds else []
        messages += self._reader.consume(TRANSPORT_BATCH, 0)
        return list(map(self._received, messages))

    def _received(self, message: Message) -> Received:
        topic = message.topic() or ""
        offset = message.offset() or 0
        is_note = topic == self._kafka.notes_topic
        if error := message.error():
            if error.code() != KafkaError._PARTITION_EOF:
                raise io.read_failure(message, error)
            return Received(is_note, offset - 1, None)
        if message.key() != self._key:
            self._throttle.warn(
                topic, "skipped a record that this deployment did not write", topic=topic, offset=offset
            )
            return Received(is_note, offset, None)
        return Received(is_note, offset, message.value() or b"")

    def send_note(self, value: bytes) -> None:
        record = io.Record(key=self._key, value=value, partition=0, on_delivery=self._delivered)
        io.produce(self._producer, self._kafka.notes_topic, **record)
        if self._producer.flush(TIMEOUT) or self._failure:
            raise KafkaException(self._failure or KafkaError(KafkaError._TIMED_OUT, "a note was not written"))

    def _delivered(self, error: KafkaError | None, record: Message) -> None:
        self._failure = self._failure or error

    def share(self, merger: int, value: bytes) -> Outgoing:
        return self._kafka.shares_topic, io.Record(key=self._key, value=value, partition=merger)


class KafkaCommitter:
    """A `Committer`."""

    def __init__(self, store: Store, group: Callable[[], object], reader: Consumer, progress: Progress) -> None:
        self._store = store
        self._group = group
        self._reader = reader
        self._progress = progress
        self.max_record_bytes = store.max_record_bytes

    def check(self) -> None:
        topics = self._store.topics
        name = topics.kafka.checkpoint_topic
        if _patiently(self._progress, topics.clients, lambda: topics.get(name)).id != self._store.topic_id:
            raise KextdError(f"topic {name} was deleted and recreated; run `kextd reset --start-over`")

    def commit(
        self, records: Iterable[Outgoing], writes: Iterable[Write], offsets: Mapping[int, tuple[int, Answered]]
    ) -> None:
        self._store.commit(records, writes, offsets, self._group, self._report_delay)
        self._progress.done_waiting(_DELIVERY)
        # The first commit showed that the fence was set by a member of the group. From here the fence is
        # enough, and naming no generation keeps a rebalance elsewhere from failing a commit.
        self._group = self._reader.consumer_group_metadata

    def _report_delay(self, cause: str | None) -> None:
        self._progress.alive()
        self._progress.waiting_for(_DELIVERY, cause=cause)
