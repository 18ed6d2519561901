"""Reading the solution topic: back from its end, or on as solutions come. Memory does not grow with the topic."""

import heapq
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple, cast

import msgspec
import structlog
from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from kextd.codecs.base import Record, headers_of
from kextd.config import GROUP_HEADER
from kextd.engine.solutions import FORMAT, Solution, read_solutions
from kextd.errors import KextdError
from kextd.kafka import io
from kextd.kafka.clients import DENIED, error_of
from kextd.kafka.topics import Topics
from kextd.kafka.watchdog import TIMEOUT
from kextd.problem.windows import Period

log = structlog.get_logger()

FIRST_SPAN, WIDEST_SPAN = 32, 32_768
"""How many offsets one step back reads. Each step reads four times as many as the last."""
SURVEY_SECONDS = 2.0
"""How often a follower looks for new partitions."""
UNREADABLE = msgspec.DecodeError, UnicodeDecodeError, RecursionError
"""What decoding a foreign record may raise."""


class Listed(NamedTuple):
    """A solution without its content, and where its first part lies."""

    timestamp: int
    partition: int
    offset: int
    stream: str
    solution_id: str
    final: bool
    window: Period | None


class _Label(msgspec.Struct):
    """What a solution of any format has."""

    format: int
    stream: str
    solution_id: str


def _is_of_a_deployment(topics: Topics) -> bool:
    """Whether `kafka.group` means one. A mere reader may leave it unset, and then sees every group's solutions."""
    if "group" in topics.kafka.model_fields_set:
        return True
    try:
        return topics.find(topics.kafka.checkpoint_topic) is not None
    except KafkaException as exception:
        if error_of(exception).code() not in DENIED:
            raise
        return False


class SolutionTopic:
    """The topic as it is now, without the solutions of other deployments."""

    def __init__(self, topics: Topics, stream: str | None) -> None:
        """`stream` is the one that is asked about; None for all."""
        self._topics, self._name, self._stream = topics, topics.kafka.solution_topic, stream
        self._topic = topics.find(self._name)
        self._group = topics.kafka.group.encode() if _is_of_a_deployment(topics) else None
        partitions = range(self._topic.partitions if self._topic else 0)
        self._starts, self._stable, self._ends = (
            ask(self._name, partitions) if partitions else {}
            for ask in (topics.starts, topics.stable_ends, topics.ends)
        )

    @contextmanager
    def newest_first(self) -> Iterator[Iterator[Listed]]:
        """Every stream's solutions, read only as far back as they are asked for.

        A key moves when the topic gains partitions. Offsets order one partition, and timestamps order several.
        """
        with closing(self._topics.clients.reader()) as reader:

            def read(partition: int, start: int, end: int) -> Iterator[Message]:
                reader.assign([TopicPartition(self._name, partition, start)])
                deadline = time.monotonic() + io.STALL
                while time.monotonic() < deadline:
                    for record in reader.consume(100, 0.01):
                        if (record.offset() or 0) >= end:
                            return
                        if self._has_content(record):
                            deadline = time.monotonic() + io.STALL
                            yield record
                raise io.stalled(self._topics.clients, self._name)

            def backwards(partition: int) -> Iterator[Listed]:
                end, span = self._ends[partition], FIRST_SPAN
                while (start := max(end - span, self._starts[partition])) < end:
                    yield from reversed([*filter(None, map(self._listed, read(partition, start, end)))])
                    end, span = start, min(4 * span, WIDEST_SPAN)

            if self._topic:
                reader.find_leaders(self._name, TIMEOUT)
            yield heapq.merge(*map(backwards, self._ends), reverse=True)

    def load(self, listed: Listed) -> Solution | None:
        """The solution with its parts joined; None if some are missing."""
        key = listed.stream.encode()
        records = io.scan(self._topics.clients, self._name, {listed.partition: listed.offset}, self._ends)

        def parts() -> Iterator[bytes]:
            for record in records:
                if record.key() == key and (part := self._part(record, warn=False)):
                    if part.solution_id != listed.solution_id:
                        return
                    yield record.value() or b""

        return next(read_solutions(parts()), None)

    def follow(self, deadline: float = math.inf, each_turn: Callable[[], object] = lambda: None) -> Iterator[Solution]:
        """The solutions that are published from the time that this object was made."""
        return (solution for _, solution in self.whole(self._arrivals(deadline, each_turn)))

    def whole(self, records: Iterable[Message]) -> Iterator[tuple[float, Solution]]:
        """The solutions in some of the topic's records, each with when it was published, in seconds."""
        published = 0.0

        def parts() -> Iterator[bytes]:
            nonlocal published
            for record in records:
                if record.value() and self._concerns(record) and self._part(record):
                    published = record.timestamp()[1] / 1000
                    yield record.value() or b""

        for solution in read_solutions(parts()):
            yield published, solution

    def is_ours(self, record: Message) -> bool:
        """Earlier releases did not sign their records."""
        signed = dict(headers_of(cast(Record, record))).get(GROUP_HEADER)
        return self._group is None or signed in (None, self._group)

    def _arrivals(self, deadline: float, each_turn: Callable[[], object]) -> Iterator[Message]:
        topics, name, known = self._topics, self._name, self._topic
        with closing(topics.clients.reader()) as reader:
            reader.assign([TopicPartition(name, partition, offset) for partition, offset in self._stable.items()])
            surveyed = time.monotonic()
            while (now := time.monotonic()) < deadline:
                each_turn()
                yield from filter(self._has_content, reader.consume(100, 0.05))
                if now - surveyed < SURVEY_SECONDS:
                    continue
                try:
                    found, surveyed = topics.find(name, timeout=2), time.monotonic()
                except KafkaException as exception:
                    if error_of(exception).code() in DENIED:
                        raise
                    topics.clients.warn("waiting for the broker", error_of(exception))
                    continue
                if known and found and not found.has_id(known.id):
                    raise KextdError(f"topic {name} was deleted and made again")
                if found and (added := range(known.partitions if known else 0, found.partitions)):
                    reader.incremental_assign([TopicPartition(name, p, OFFSET_BEGINNING) for p in added])
                    known = found

    @staticmethod
    def _has_content(record: Message) -> bool:
        if (error := record.error()) and error.code() != KafkaError._PARTITION_EOF:
            raise io.read_failure(record, error)
        return not error and bool(record.value())

    def _concerns(self, record: Message) -> bool:
        return self._stream is None or record.key() == self._stream.encode()

    def _listed(self, record: Message) -> Listed | None:
        if not (part := self._part(record)) or part.part != 1:
            return None
        place = record.timestamp()[1], record.partition() or 0, record.offset() or 0
        return Listed(*place, part.stream, part.solution_id, part.final, part.window)

    def _part(self, record: Message, *, warn: bool = True) -> Solution | None:
        """None for a foreign record. A solution in a newer format is not foreign: skipping it would show an old one."""
        if not self.is_ours(record):
            return None
        value = record.value() or b""
        with suppress(*UNREADABLE):
            part = msgspec.json.decode(value, type=Solution)
            if part.format <= FORMAT and part.stream.encode() == record.key():
                return part
        if warn and self._concerns(record):
            with suppress(*UNREADABLE):
                if msgspec.json.decode(value, type=_Label).format > FORMAT:
                    next(read_solutions([value]))  # raises, and says what to do
            where = {"topic": record.topic(), "partition": record.partition(), "offset": record.offset()}
            log.warning("skipped a record that is not a solution of this stream", **where)
        return None
