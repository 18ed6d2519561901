"""Read-only questions that the commands ask: what is stored, where a stream lies, and what was published."""

import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import starmap
from typing import Literal, NamedTuple

from confluent_kafka import KafkaException, Message

from kextd.changes import Changes
from kextd.checkpoints.records import Checkpoint, Head
from kextd.checkpoints.store import Answered, live_records, mirrored
from kextd.engine import entries, upgrade
from kextd.engine.ended import Ended
from kextd.errors import BadEvent
from kextd.kafka import io
from kextd.kafka.clients import DENIED, error_of
from kextd.kafka.topics import Topics
from kextd.ledger import storage
from kextd.problem import markers
from kextd.problem.options import DEFAULT_STREAM
from kextd.problem.windows import iso
from kextd.spread import merger_of, stored_shares

State = Literal["open", "waiting", "finishing", "merging"]
READERS = 8
"""How many shards' checkpoints are read at once."""


class StoredStream(NamedTuple):
    """A stream, as `kextd inspect` shows it."""

    stream: str
    state: State
    seen: int
    held: int
    bytes: int
    window: str | None


class ShardSummary(NamedTuple):
    """What a shard's checkpoint holds."""

    shard: int
    head: Head
    nbytes: int
    ended: Ended
    streams: list[StoredStream]
    ledgers: list[storage.LedgerHead]


def loaded(topics: Topics) -> Iterator[tuple[int, Checkpoint, dict[str, bytes]]]:
    """Each shard's number, its newest committed checkpoint, and the entries of that. Fences no one."""

    def load(shard: int) -> tuple[int, Checkpoint, dict[str, bytes]]:
        checkpoint = Checkpoint()
        return shard, checkpoint, checkpoint.load(live_records(topics.clients, shard, {}))

    topic = topics.find(topics.kafka.checkpoint_topic)
    with ThreadPoolExecutor(READERS) as pool:
        yield from (one for one in pool.map(load, range(topic.partitions if topic else 0)) if one[1].head)


def checkpoints(topics: Topics) -> Iterator[ShardSummary]:
    return starmap(_summary, loaded(topics))


def _summary(shard: int, checkpoint: Checkpoint, stored: dict[str, bytes]) -> ShardSummary:
    assert checkpoint.head
    ended = Ended(Changes(is_stored=False))
    streams = []
    for entry, data in stored.items():
        if entries.is_ended_page(entry):
            ended.restore(int(entry), data)
        elif entries.is_stream(entry):
            streams.append(_stream(data, checkpoint.head.format))
    for share in stored_shares(stored).values():
        streams += [_stream(part.snapshot, entries.FORMAT)._replace(state="merging") for part in share.parts]
    ledgers = [storage.read_head(data) for entry, data in stored.items() if storage.is_head(entry)]
    return ShardSummary(shard, checkpoint.head, checkpoint.nbytes, ended, streams, ledgers)


def _stream(data: bytes, format: int) -> StoredStream:
    name, window, barrier, seen, held = upgrade.summarise(data, format)
    state: State = "open"
    if barrier:
        state = "finishing" if barrier.reached else "waiting"
    return StoredStream(name, state, seen, held, len(data), iso(window.start) if window else None)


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
        if stored.shard in starts and topic.has_id(stored.head.input_id):
            starts[stored.shard] = max(starts[stored.shard], stored.head.offsets.get(stored.shard, 0))
        is_open |= {(stream, stored.shard): False for stream in streams if stored.ended.knows(stream)}
        is_open |= {(saved.stream, stored.shard): True for saved in stored.streams if saved.state == "open"}
    for record in io.scan(topics.clients, name, starts, topics.ends(name, starts)):
        if record.key() in keys and record.value() is not None:
            place = keys[record.key() or b""], record.partition() or 0
            found = _marker(record)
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


def _is_marker_of(stream: str, record: Message, layout: str) -> bool:
    if not (found := _marker(record)):
        return False
    if layout == "keyed" and found.stream is None:
        return record.key() == stream.encode()
    return (found.stream or DEFAULT_STREAM) == stream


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

    source = kafka.marker_topic or kafka.input_topic
    if not (marked_topic := topics.find(source)):
        return True

    def mirrors() -> dict[int, Answered]:
        return {p: Answered.of(at, kafka.layout) for p, at in mirrored(topics.clients, range(topic.partitions)).items()}

    def answered() -> dict[int, int]:
        """For each partition of `source`, the offset below which every marker is answered."""
        found = mirrors()
        if not kafka.marker_topic:
            return {p: done.input for p, done in found.items()}
        if kafka.internal_topics:
            return dict(enumerate(found[0].markers)) if 0 in found else {}
        by_shard = [done.markers for done in found.values()] if len(found) == topic.partitions else []
        return dict(enumerate(map(min, zip(*by_shard, strict=False))))

    done = answered()
    last_markers: dict[int, int] = {}
    starts = {p: max(at, done.get(p, 0)) for p, at in topics.starts(source, range(marked_topic.partitions)).items()}
    for record in io.scan(topics.clients, source, starts, {}):
        if _is_marker_of(stream, record, kafka.layout):
            last_markers[record.partition() or 0] = record.offset() or 0
        if time.monotonic() > deadline:
            return False
    while any(done.get(p, 0) <= offset for p, offset in last_markers.items()):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.2)
        done = answered()
    if kafka.internal_topics and (shares := topics.find(kafka.shares_topic)):
        return _await_merger(mirrors, merger_of(stream, shares.partitions), deadline)
    return True


def _await_merger(mirrors: Callable[[], dict[int, Answered]], merger: int, deadline: float) -> bool:
    """In layout spread: wait until a shard has answered the markers that are on the notes topic by now."""
    found = mirrors()
    last_marker = max((done.merged.last_marker for done in found.values() if done.merged), default=0)

    def answered() -> int:
        merged = found[merger].merged if merger in found else None
        return merged.answered if merged else 0

    while answered() < last_marker:
        if time.monotonic() > deadline:
            return False
        time.sleep(0.2)
        found = mirrors()
    return True
