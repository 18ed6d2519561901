"""Finding a stream's newest solution on the solution topic."""

import heapq
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain
from typing import NamedTuple

import msgspec
import structlog
from confluent_kafka import OFFSET_BEGINNING, Message, TopicPartition

from kextd.errors import KextdError
from kextd.kafka import io
from kextd.kafka.topics import Topics
from kextd.streams.solutions import FORMAT, Solution, read_solutions

log = structlog.get_logger()


class _Label(msgspec.Struct):
    format: int
    stream: str
    solution_id: str
    part: int = 1


class _Part(NamedTuple):
    timestamp: int
    number: int
    partition: int
    value: bytes


def latest_solution(topics: Topics, stream: str, deadline: float) -> Solution | None:
    """The stream's newest solution. If it has none, waits for one until `deadline`."""
    name = topics.kafka.solution_topic
    while not (topic := topics.find(name)):
        if time.monotonic() > deadline:
            return None
        time.sleep(0.5)
    ends = topics.ends(name, starts := dict.fromkeys(range(topic.partitions), OFFSET_BEGINNING))
    if latest := _newest(_parts(io.scan(topics.clients, name, starts, ends), stream)):
        return latest
    return next(read_solutions(part.value for part in _parts(_follow(topics, name, starts, deadline), stream)), None)


def _newest(parts: Iterable[_Part]) -> Solution | None:
    """A key moves when the topic gains partitions. Offsets order one partition, and timestamps order several."""
    recent: dict[int, deque[list[_Part]]] = defaultdict(lambda: deque([[]], maxlen=2))  # the last may be unfinished
    for part in parts:
        if part.number == 1:
            recent[part.partition].append([])
        recent[part.partition][-1].append(part)
    merged = heapq.merge(*(chain(*solutions) for solutions in recent.values()))
    last = deque(read_solutions(part.value for part in merged), maxlen=1)
    return last[0] if last else None


def _parts(records: Iterable[Message], stream: str) -> Iterator[_Part]:
    key = stream.encode()
    for record in records:
        if record.key() == key and (value := record.value()):
            if number := _part_number(value, stream):
                yield _Part(record.timestamp()[1], number, record.partition() or 0, value)
            else:
                where = {"topic": record.topic(), "partition": record.partition(), "offset": record.offset()}
                log.warning("skipped a record that is not a solution of this stream", **where)


def _part_number(value: bytes, stream: str) -> int | None:
    """None for a foreign record. A solution in a newer format is not foreign: skipping it would show an old one."""
    try:
        label = msgspec.json.decode(value, type=_Label)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None
    try:
        list(read_solutions([value]))
    except KextdError:
        if label.format > FORMAT:
            raise
        return None
    return label.part if label.stream == stream else None


def _follow(topics: Topics, name: str, starts: dict[int, int], deadline: float) -> Iterator[Message]:
    with closing(topics.clients.reader()) as reader:
        reader.assign([TopicPartition(name, partition, offset) for partition, offset in starts.items()])
        while time.monotonic() < deadline:
            yield from (record for record in reader.consume(100, 0.05) if not record.error())
