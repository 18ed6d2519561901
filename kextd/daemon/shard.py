"""One shard at work: restore, then one small step repeated."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import cache
from typing import NamedTuple

import structlog
from confluent_kafka import KafkaError, Message, TopicPartition
from msgspec.structs import replace

from kextd.checkpoints import recovery
from kextd.checkpoints.records import Checkpoint
from kextd.checkpoints.store import Store, partitions_of
from kextd.config import Settings
from kextd.daemon.finisher import Finisher
from kextd.daemon.outbox import Outbox
from kextd.daemon.progress import Progress
from kextd.daemon.starvation import Starvation
from kextd.errors import KextdError
from kextd.kafka import io
from kextd.kafka.topics import Topics
from kextd.metrics import Metrics, Reading
from kextd.streams.decoding import Decoder
from kextd.streams.intake import Intake
from kextd.streams.registry import Registry

log = structlog.get_logger()

BATCH = 1000
SURVEY_SECONDS = 2.0
"""How often a shard looks for new partitions and for topics that were replaced."""
MOST_FINISHING = 10_000
"""With this many streams waiting to be solved, reading pauses."""


class Context(NamedTuple):
    """What the shards of a replica share."""

    settings: Settings
    topics: Topics
    metrics: Metrics
    group: Callable[[], object]


class Shard:
    def __init__(self, context: Context, number: int, progress: Progress, resources: ExitStack) -> None:
        """Fence, then read the checkpoint, then check it against the input."""
        self.progress, self.number, self.log = progress, number, log.bind(shard=number)
        self.settings, self.topics, self.metrics, self.group = context
        settings, self.kafka = self.settings, self.settings.kafka

        self.store = resources.enter_context(closing(Store(self.topics, self.number)))
        self.checkpoint = Checkpoint()
        entries = self.checkpoint.load(self.store.read(progress.tick))
        self.head = recovery.starting_point(settings, self.topics, self.number, self.checkpoint.head)
        if self.checkpoint.head:
            recovery.warn_of_moved_offsets(self.topics, self.checkpoint.head)

        decoder = Decoder(settings.problem, settings.limits.max_record_bytes)
        self.registry = Registry(decoder, settings.solver.places, settings.limits, self.head.origin)
        self.positions = self.registry.positions = dict(self.head.offsets)
        for serial in list(entries):
            progress.tick()
            self.registry.restore(serial, b"".join(entries.pop(serial)), time.monotonic())
        self.ends = self.topics.ends(self.kafka.input_topic, self.positions)
        self.registry.resume(self.ends)
        self.intake = Intake(self.registry, self._position, keyed=self.kafka.layout == "keyed")
        self.finisher = Finisher(self.metrics, self.store.room)
        self.outbox = Outbox(settings, self.metrics, self.store.room, self.log)

        self.reader = resources.enter_context(closing(self.topics.clients.reader()))
        self.reader.assign([TopicPartition(self.kafka.input_topic, p, at) for p, at in self.positions.items()])
        self.starvation = Starvation(self.topics, self.reader, progress)
        self.surveyed = self.committed = time.monotonic()
        self.commit_took = 0.0
        self.unsettled = 0
        self.metrics.restores.inc()
        self.log.info(
            "restored", streams=len(self.registry.open), held=self.registry.ledger.held, offsets=self.positions
        )

    def _position(self, record: Message) -> str:
        position = f"{record.partition()}:{record.offset()}"
        return f"{position}#{self.head.recreations}" if self.head.recreations else position

    def step(self) -> None:
        """Read a batch, finish what is due, and commit if it is time."""
        limits, finisher = self.settings.limits, self.finisher
        paused = self._finishing() >= MOST_FINISHING or finisher.nbytes >= limits.max_state_bytes
        read = 0 if paused and not self.progress.stopping.wait(0.005) else self._read()
        if paused and finisher.stalled():
            self.progress.waiting_for("solutions, before reading on", streams=self._finishing())
        else:
            self.progress.done_waiting("solutions, before reading on")
        now, behind = time.monotonic(), read == BATCH or bool(self.registry.due)
        if limits.idle_timeout_seconds:  # a stream is not idle while its events may lie unread
            caught_up = not (paused or behind or self._lag()) and now - self.surveyed < 2 * SURVEY_SECONDS
            self.registry.end_idle(now, limits.idle_timeout_seconds, caught_up)
        for finished in finisher.step(self.registry.due):
            self.registry.retire(finished.stream)
            self.outbox.add_solution(finished)

        since = now - self.committed
        # Output need not wait for the interval, but under load commits get no more than 4% of the time.
        prompt = self.outbox.records and since >= self.commit_took * (25 if behind else 1)
        if prompt or since >= self.settings.checkpoint.interval_seconds or self.outbox.full():
            self.commit()
        elif now - self.surveyed >= SURVEY_SECONDS:
            self.progress.patiently(self._survey)

    def _read(self) -> int:
        records = self.reader.consume(BATCH, 0.002 if self._finishing() else 0.02)
        read = len(records)
        reached: dict[int, int] = {}
        if any(map(Message.error, records)):
            records, reached = self._without_events(records)
        if records:
            counts, rejected = self.intake.take(records, cache(lambda: self.progress.patiently(self._marker_ends)))
            for outcome, count in counts.items():
                if count:
                    self.metrics.events.labels(outcome).inc(count)
            self.outbox.add_rejected(records, rejected)
        if read:
            # The whole batch is taken, so the reader's position is what was processed. It also counts
            # transaction markers and aborted records, as does the offset of a partition's end.
            for where in self.reader.position([TopicPartition(self.kafka.input_topic, p) for p in self.positions]):
                p = where.partition
                self.positions[p] = max(self.positions[p], where.offset, reached.get(p, 0))
        if read < BATCH:
            self.starvation.check(self.positions, self.ends)
        self.unsettled += read
        if self.unsettled and (not read or self.unsettled >= self.registry.waiting_count):
            self.registry.settle()  # visits all that wait, so only after as many records
            self.unsettled = 0
        return read

    def _without_events(self, batch: list[Message]) -> tuple[list[Message], dict[int, int]]:
        """A batch's true records, and the ends of partitions that it reports."""
        records, reached = [], {}
        for record in batch:
            if (error := record.error()) is None:
                records.append(record)
            elif error.code() == KafkaError._PARTITION_EOF:
                reached[record.partition() or 0] = record.offset() or 0
            else:  # a gap in the log among them: the restore that follows names it
                raise io.read_failure(record, error)
        return records, reached

    def _finishing(self) -> int:
        return len(self.registry.due) + self.finisher.count

    def _lag(self) -> int:
        """As of the last survey."""
        return sum(max(self.ends.get(p, 0) - at, 0) for p, at in self.positions.items())

    def _marker_ends(self) -> dict[int, int]:
        if self.kafka.layout == "keyed":
            return {}
        self._survey()
        return dict(self.ends)

    def _survey(self) -> None:
        """Take in partitions that were added, and stop if a topic was replaced, which Kafka does not report."""
        kafka, topics = self.kafka, self.topics
        topic = topics.get(kafka.input_topic)
        recovery.check_identity(self.head, topic)
        if topics.get(kafka.checkpoint_topic).id != self.store.topic_id:
            raise KextdError(
                f"topic {kafka.checkpoint_topic} was deleted and recreated; run `kextd reset --start-over`"
            )
        if added := [p for p in partitions_of(kafka, self.number, topic) if p not in self.positions]:
            self.reader.list_topics(kafka.input_topic, timeout=5)
            self.reader.incremental_assign([TopicPartition(kafka.input_topic, p, 0) for p in added])
            self.positions.update(dict.fromkeys(added, 0))
            self.log.info("partitions added", partitions=added)
        self.ends = topics.ends(kafka.input_topic, self.positions)
        self.surveyed = time.monotonic()

    def commit(self) -> None:
        self.progress.patiently(self._survey)
        began = time.monotonic()
        self.head = replace(self.head, offsets=dict(self.positions), time=time.time())
        answered = self.registry.answered()
        self.store.commit(
            self.outbox.records,
            self.checkpoint.writes(self.head, self.registry.changes(), self.store.room),
            {p: (at, answered[p]) for p, at in self.positions.items()},
            self.group,
        )
        # The first commit showed that the fence was set by a member of the group. From here the fence is
        # enough, and naming no generation keeps a rebalance elsewhere from failing a commit.
        self.group = self.reader.consumer_group_metadata
        self.outbox.committed()
        self.committed = time.monotonic()
        self.commit_took = self.committed - began
        self.metrics.checkpoint_seconds.observe(self.commit_took)
        self.log.debug("checkpoint", offsets=self.positions, bytes=self.checkpoint.nbytes, seconds=self.commit_took)

    def reading(self) -> Reading:
        registry, ledger = self.registry, self.registry.ledger
        return Reading(
            levels=ledger.levels,
            held_elements=ledger.held,
            state_bytes=ledger.nbytes,
            open_streams=len(registry.open),
            waiting_streams=registry.waiting_count,
            finishing_streams=self._finishing(),
            consumer_lag=self._lag(),
            checkpoint_bytes=self.checkpoint.nbytes,
            checkpoint_time=self.head.time,
        )
