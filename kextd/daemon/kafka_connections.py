"""A shard's connections on Kafka, and the reading of its checkpoint."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from itertools import groupby
from typing import TypeVar, cast

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from kextd.checkpoints import recovery
from kextd.checkpoints.records import Checkpoint, Head, OtherInput, Write
from kextd.checkpoints.store import Answered, Outgoing, Store
from kextd.codecs.base import Record
from kextd.daemon.connections import Fetched
from kextd.daemon.context import Context
from kextd.daemon.layout import Layout
from kextd.daemon.progress import Progress
from kextd.daemon.shard import Connections, Start
from kextd.engine.cursor import INPUT, MARKERS, Offsets, Partition, on_topic
from kextd.errors import KextdError
from kextd.kafka import io
from kextd.kafka.epochs import Epochs, Read
from kextd.kafka.reader import Reader
from kextd.kafka.topics import Topic, Topics

T = TypeVar("T")
_DELIVERY = "the broker to take a checkpoint"


def connect(
    context: Context, topics: Topics, layout: Layout, group: Callable[[], object], resources: ExitStack
) -> tuple[Start, Connections]:
    """Fence, then read the checkpoint, then check it against the input. `group` is as for `Store.commit`."""
    settings = context.settings
    shard = context.shard
    progress = context.progress
    kafka = settings.kafka
    store = resources.enter_context(closing(Store(topics, shard)))
    checkpoint = Checkpoint()
    entries = checkpoint.load(store.read(progress.tick))
    head = recovery.starting_point(settings, topics, shard, checkpoint.head, list(entries))
    head = layout.starting_point(head, topics, shard, is_new=not checkpoint.head)
    if checkpoint.head:
        recovery.warn_of_moved_offsets(topics, checkpoint.head)

    def source(role: str, name: str, check: Callable[[Head, str, Topic], None]) -> KafkaSource:
        reader = resources.enter_context(closing(topics.clients.reader(one_of=context.siblings.count)))
        return KafkaSource(topics, reader, role, name, lambda topic: check(head, name, topic), progress)

    input = source(INPUT, kafka.input_topic, lambda head, _, topic: recovery.check_input(head, topic))
    input.follow_epochs(head)
    markers = None
    reads_markers = layout.reads_markers(shard)
    if kafka.marker_topic and reads_markers:
        markers = source(MARKERS, kafka.marker_topic, recovery.check_marker_topic)
    elif kafka.marker_topic:
        markers = KafkaSource(topics, input.reader, MARKERS, kafka.marker_topic, lambda _: None, progress)
    others = {other.role: other for other in head.other_inputs}

    def table_source(other: OtherInput) -> KafkaSource:
        return source(other.role, other.topic, lambda _, __, topic: recovery.check_table_topic(other, topic))

    tables = {name: table_source(others[settings.table_role(name)]) for name in settings.table_topics()}
    coordinate = layout.connect(store, head, markers, progress, resources)
    committer = KafkaCommitter(store, group, input.reader, progress)
    return Start(checkpoint, head, entries), Connections(
        input, committer, markers if reads_markers else None, coordinate, tables
    )


class KafkaSource:
    """A `RecordSource` for one topic."""

    def __init__(
        self, topics: Topics, reader: Reader, role: str, name: str, check: Callable[[Topic], None], progress: Progress
    ) -> None:
        """`check` raises if the topic has been replaced, which Kafka does not report."""
        self._topics = topics
        self.reader = reader
        self._role = role
        self._name = name
        self._check = check
        self._progress = progress
        self._started: set[Partition] = set()
        self._peeked: list[Message] = []
        self._epochs = Epochs({}, {}, lambda *_: None)

    def follow_epochs(self, head: Head) -> None:
        """For the input: raise if it turns out to have lost records that were read."""

        def verify(reads: Mapping[int, Read]) -> None:
            if loss := self._ask(lambda: recovery.truncation(self._topics, reads)):
                raise KafkaException(KafkaError(KafkaError._BAD_MSG, loss))  # the checkpoint may lie before the loss

        self._epochs = Epochs(head.offsets, head.epochs, verify)

    def epochs(self, positions: Mapping[int, int]) -> dict[int, int]:
        self._epochs.verify()
        return self._epochs.before(positions)

    def _ask(self, ask: Callable[[], T]) -> T:
        return self._progress.await_broker(self._topics.clients, ask)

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
            self._ask(lambda: self.reader.find_leaders(self._name, 5))
        self._started.update(offsets)
        self.reader.incremental_assign(self._assignment(offsets))

    def stop(self, offsets: Offsets) -> None:
        self.reader.incremental_unassign(self._assignment(offsets))

    def _assignment(self, offsets: Offsets) -> list[TopicPartition]:
        return [TopicPartition(self._name, partition.number, offset) for partition, offset in offsets.items()]

    def has_news(self) -> bool:
        if self._started and not self._peeked:
            self._peeked = self.reader.consume(1, 0)
        return bool(self._peeked)

    def fetch(self, most: int, seconds: float) -> Iterator[Fetched]:
        messages = self.reader.consume(most - len(self._peeked), 0 if self._peeked else seconds)
        messages[:0], self._peeked = self._peeked, []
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

    def is_throttled(self) -> bool:
        return self._topics.clients.is_reading_throttled()


class KafkaCommitter:
    """A shard's `Committer` on Kafka: one transaction for each checkpoint."""

    def __init__(self, store: Store, group: Callable[[], object], reader: Reader, progress: Progress) -> None:
        self._store = store
        self._group = group
        self._reader = reader
        self._progress = progress
        self.max_record_bytes = store.max_record_bytes

    def check(self) -> None:
        topics = self._store.topics
        name = topics.kafka.checkpoint_topic
        if not self._progress.await_broker(topics.clients, lambda: topics.get(name)).has_id(self._store.topic_id):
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
