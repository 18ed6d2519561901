"""Read-only questions that the commands ask: what is stored, where a stream lies, and what was published."""

import time
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Literal, NamedTuple

from confluent_kafka import KafkaException, Message

from kextd.checkpoints.records import Checkpoint, Head
from kextd.checkpoints.store import live_records, mirrored
from kextd.errors import BadEvent
from kextd.kafka import io
from kextd.kafka.clients import DENIED, error_of
from kextd.kafka.topics import Topics
from kextd.streams import markers
from kextd.streams.ended import Ended
from kextd.streams.options import DEFAULT_STREAM
from kextd.streams.stream import read_snapshot

State = Literal["open", "waiting", "finishing"]
READERS = 8
"""How many shards' checkpoints are read at once."""


class StoredStream(NamedTuple):
    stream: str
    state: State
    seen: int
    held: int
    bytes: int


class Stored(NamedTuple):
    shard: int
    head: Head
    nbytes: int
    ended: Ended
    streams: list[StoredStream]


def checkpoints(topics: Topics) -> Iterator[Stored]:
    """The newest committed checkpoint of each shard. Fences no one."""
    topic = topics.find(topics.kafka.checkpoint_topic)
    with ThreadPoolExecutor(READERS) as pool:
        yield from filter(None, pool.map(partial(_stored, topics), range(topic.partitions if topic else 0)))


def _stored(topics: Topics, shard: int) -> Stored | None:
    checkpoint, ended, streams = Checkpoint(), Ended(), []
    for serial, chunks in checkpoint.load(live_records(topics.clients, shard, {})).items():
        entry = b"".join(chunks)
        if serial < 0:
            ended.restore(serial, entry)
        else:
            saved = read_snapshot(entry)
            state: State = "open" if not saved.request else "finishing" if saved.request.due else "waiting"
            streams.append(StoredStream(saved.name, state, saved.seen, len(saved.state.elements), len(entry)))
    return Stored(shard, checkpoint.head, checkpoint.nbytes, ended, streams) if checkpoint.head else None


def homes(topics: Topics, streams: Collection[str]) -> dict[str, set[int]]:
    """In layout keyed: the partitions that streams lie on, whichever partitioner put them there.

    A stream is either in a checkpoint or in the input after it. One that has ended is given its last home,
    where a second end is known for a repeat.
    """
    name, keys = topics.kafka.input_topic, {stream.encode(): stream for stream in streams}
    topic = topics.get(name)
    starts = topics.starts(name, range(topic.partitions))
    is_open: dict[tuple[str, int], bool] = {}
    for stored in checkpoints(topics):
        if stored.shard in starts and stored.head.input_id == topic.id:
            starts[stored.shard] = max(starts[stored.shard], stored.head.offsets.get(stored.shard, 0))
        is_open |= {(stream, stored.shard): False for stream in streams if stored.ended.knows(stream)}
        is_open |= {(saved.stream, stored.shard): True for saved in stored.streams if saved.state == "open"}
    for record in io.scan(topics.clients, name, starts, topics.ends(name, starts)):
        if record.key() in keys and record.value() is not None:
            place, found = (keys[record.key() or b""], record.partition() or 0), _marker(record)
            is_open[place] = found is None or (found.kind == "peek" and is_open.get(place, False))

    found_at: dict[str, set[int]] = {}
    for (stream, partition), still_open in sorted(is_open.items(), key=lambda item: not item[1]):
        if still_open or stream not in found_at:
            found_at.setdefault(stream, set()).add(partition)
    return found_at


def _marker(record: Message) -> markers.Marker | None:
    if b'"kextd"' in (value := record.value() or b""):
        with suppress(BadEvent):
            return markers.read_marker(value)
    return None


def await_markers(topics: Topics, stream: str, deadline: float) -> bool:
    """Wait until a running daemon has answered the stream's markers. Returns False if that is not known."""
    while time.monotonic() < deadline:
        try:
            return _await_markers(topics, stream, deadline)
        except KafkaException as exception:
            if error_of(exception).code() in DENIED:  # a reader of solutions need not have the daemon's rights
                break
            time.sleep(0.5)  # while a crashed replica's transaction is open, the group's offsets cannot be read
    return False


def _await_markers(topics: Topics, stream: str, deadline: float) -> bool:
    kafka = topics.kafka
    if not (topic := topics.find(kafka.input_topic)):
        return True

    def answered() -> dict[int, int]:
        found = mirrored(topics.clients, range(topic.partitions))
        return {
            p: int(at.metadata) if at.metadata and at.metadata.isdecimal() else at.offset for p, at in found.items()
        }

    done, marked = answered(), {}
    starts = {p: max(at, done.get(p, 0)) for p, at in topics.starts(kafka.input_topic, range(topic.partitions)).items()}
    for record in io.scan(topics.clients, kafka.input_topic, starts, {}):
        if found := _marker(record):
            keyed = kafka.layout == "keyed"
            if record.key() == stream.encode() if keyed else (found.stream or DEFAULT_STREAM) == stream:
                marked[record.partition() or 0] = record.offset() or 0
        if time.monotonic() > deadline:
            return False
    while any(done.get(p, 0) <= offset for p, offset in marked.items()):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.2)
        done = answered()
    return True
