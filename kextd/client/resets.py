"""The explicit ways past a checkpoint that the daemon refuses. Each returns the offsets to read on from."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from typing import Literal, NamedTuple

import msgspec
from msgspec.structs import replace

from kextd.changes import Change
from kextd.checkpoints.records import Checkpoint, Head, Write
from kextd.checkpoints.recovery import check_problem, with_markers
from kextd.checkpoints.store import Answered, Store, mirrored, new_head, partitions_of
from kextd.client import lookup
from kextd.config import Settings
from kextd.engine import entries, upgrade
from kextd.engine.watermark import Saved
from kextd.errors import KextdError
from kextd.kafka.topics import Topic, Topics
from kextd.spread import layout_of

Start = Literal["earliest", "committed", "latest"]


def start_over(settings: Settings, topics: Topics, start: Start) -> dict[int, int]:
    """Drop all streams, and go to `start`. Unless that goes back, windows that were published stay closed."""
    source = _Input(topics)
    wanted = source.starts
    if start == "latest":
        wanted = source.ends
    elif start == "committed":
        wanted = _committed(topics, source)
    # This fences every shard, so that no share is written after the ends are taken.
    past = _Past(settings, {store.shard: _load(store) for store, _ in _fenced_shards(topics, source)})
    keeps_time = start != "earliest" and past.is_before(source.topic, wanted)
    first_note = topics.ends(settings.kafka.notes_topic, [0])[0] if settings.kafka.internal_topics else 0
    moved: dict[int, int] = {}
    for store, partitions in _fenced_shards(topics, source):
        writes: dict[bytes, bytes | None] = dict.fromkeys(store.read())
        offsets = source.nearest(wanted, partitions)
        if partitions:
            head = new_head(settings, source.topic, offsets)
            head = with_markers(head, topics, "earliest" if start == "earliest" else "latest")
            head = layout_of(settings.kafka).after_start_over(head, topics, store.shard, first_note)
            kept = past.closed_windows(store.shard) if keeps_time else []
            writes.update(Checkpoint().writes(head, kept, store.max_record_bytes))
        moved |= _commit(store, writes.items(), offsets)
    return moved


class _OldShard(NamedTuple):
    """What a shard's checkpoint says of the windows that are closed."""

    head: Head
    clock: Saved | None
    ended_pages: dict[str, bytes]


def _load(store: Store) -> _OldShard | None:
    checkpoint = Checkpoint()
    try:
        stored = checkpoint.load(store.read())
    except KextdError:  # which may be why it is started over
        return None
    if not checkpoint.head:
        return None
    pages = {entry: data for entry, data in stored.items() if entries.is_ended_page(entry) or entry == entries.CLOSED}
    return _OldShard(checkpoint.head, upgrade.read_clock(stored, checkpoint.head.time), pages)


class _Past:
    """Which windows the old checkpoints had closed."""

    def __init__(self, settings: Settings, shards: Mapping[int, _OldShard | None]) -> None:
        self._settings = settings
        self._shards = {number: shard for number, shard in shards.items() if shard}

    def is_before(self, topic: Topic, offsets: Mapping[int, int]) -> bool:
        """Whether nothing that they had read lies after these offsets."""
        heads = [shard.head for shard in self._shards.values()]
        if not all(topic.has_id(head.input_id) for head in heads):
            return False
        return all(offsets.get(number, 0) >= offset for head in heads for number, offset in head.offsets.items())

    def closed_windows(self, number: int) -> list[Change]:
        """The entries that keep them closed in a new shard."""
        if not self._settings.window:
            return []
        same = self._shards.get(number)
        if same and same.clock and same.head.layout == self._settings.kafka.layout:
            pages = [Change(entry, data) for entry, data in same.ended_pages.items()]
            return [Change(entries.CLOCK, msgspec.msgpack.encode(same.clock)), *pages]
        clocks = [shard.clock for shard in self._shards.values() if shard.clock]
        if not clocks:
            return []
        latest = max(clocks, key=lambda clock: clock.watermark)
        return [Change(entries.CLOCK, msgspec.msgpack.encode(Saved(latest.shape, latest.watermark)))]


def accept_gap(settings: Settings, topics: Topics) -> dict[int, int]:
    """Keep the streams, and skip the input that is lost."""
    source = _Input(topics)
    moved: dict[int, int] = {}
    # This reads every shard, so a damaged one is also refused before any other is changed.
    if stranded := [
        s.shard for s in lookup.checkpoints(topics) if s.shard >= source.shards and (s.streams or s.ledgers)
    ]:
        raise KextdError(
            f"shard {stranded[-1]} has streams, and {settings.kafka.input_topic} no longer has that partition. Nothing "
            f"was changed. Give the topic {stranded[-1] + 1} partitions, or run `kextd reset --start-over`"
        )
    for store, partitions in _fenced_shards(topics, source):
        checkpoint = Checkpoint()
        stored = checkpoint.load(store.read())
        head = checkpoint.head
        if head and partitions:
            check_problem(settings, head, stored)
            if not source.topic.has_id(head.input_id):
                fresh = new_head(settings, source.topic, {})
                head = replace(
                    head, input_id=fresh.input_id, origin=fresh.origin, offsets={}, recreations=head.recreations + 1
                )
            head = replace(head, offsets=source.nearest(head.offsets, partitions), epochs={})
            head = layout_of(settings.kafka).after_gap(head, topics, store.shard)
            moved |= _commit(store, checkpoint.writes(head, (), store.max_record_bytes), head.offsets)
    return moved


class _Input:
    """The input topic as it is now. Raises if a replica is still reading it."""

    def __init__(self, topics: Topics) -> None:
        kafka = topics.kafka
        topics.provision()
        if replicas := len(topics.members()):
            raise KextdError(f"group {kafka.group} has {replicas} running replica(s); stop them first")
        self.topic = topics.get(kafka.input_topic)
        self.shards = topics.shards()
        self.starts = topics.starts(kafka.input_topic, range(self.topic.partitions))
        self.ends = topics.ends(kafka.input_topic, range(self.topic.partitions))

    def nearest(self, offsets: Mapping[int, int], partitions: list[int]) -> dict[int, int]:
        return {p: min(max(offsets.get(p, 0), self.starts[p]), self.ends[p]) for p in partitions}


def _committed(topics: Topics, source: _Input) -> dict[int, int]:
    """The group's offsets. Only partitions that were added since its last commit may lack one."""
    for _ in _fenced_shards(topics, source):
        pass  # offsets cannot be read while a crashed replica's transaction is open
    found = mirrored(topics.clients, source.starts)
    if missing := [p for p in source.starts if p not in found and p <= max(found, default=p)]:
        raise KextdError(
            f"group {topics.kafka.group} has no committed offset on partition {', '.join(map(str, missing))} of "
            f"{topics.kafka.input_topic}: its offsets have expired, were deleted, or never existed. Nothing was "
            "changed. Use --from latest or --from earliest, or first set the offsets (`kextd inspect` shows the "
            "checkpoint's) with kafka-consumer-groups.sh"
        )
    return {p: where.offset for p, where in found.items()}


def _fenced_shards(topics: Topics, source: _Input) -> Iterator[tuple[Store, list[int]]]:
    """Each shard's store and its input partitions. One that is left from another layout or topic has none."""
    for shard in range(max(source.shards, topics.get(topics.kafka.checkpoint_topic).partitions)):
        with closing(Store(topics, shard)) as store:
            yield store, partitions_of(topics.kafka, shard, source.topic) if shard < source.shards else []


def _commit(store: Store, writes: Iterable[Write], offsets: dict[int, int]) -> dict[int, int]:
    with closing(store.topics.clients.reader()) as outsider:
        store.commit((), writes, {p: (at, Answered(at)) for p, at in offsets.items()}, outsider.consumer_group_metadata)
    return offsets
