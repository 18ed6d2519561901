"""The broker's half of `kextd check`: what `kextd run` would refuse, and a sample of the input. Nothing is written."""

import heapq
from collections import Counter
from collections.abc import Callable, Iterator, Mapping

from confluent_kafka import Message

from kextd.checkpoints import recovery, sharing
from kextd.checkpoints.records import Checkpoint
from kextd.checkpoints.store import live_records
from kextd.config import Kafka, Settings
from kextd.engine import edits
from kextd.engine.edits import Edit
from kextd.engine.entries import Contents
from kextd.engine.plans import Plans
from kextd.engine.upgrade import check as check_entries
from kextd.kafka import io
from kextd.kafka.clients import Clients
from kextd.kafka.coordinators import check_coordinators
from kextd.kafka.topics import Topic, Topics, connected
from kextd.ledger import storage
from kextd.problem.plan import Plan
from kextd.spread import layout_of


def check_properties(kafka: Kafka) -> None:
    """Without the broker, and without the files that may exist only where the daemon runs."""
    Clients(kafka.model_copy(update={"client_files": {}})).vet()


OnEdit = Callable[[Edit, Plan, Contents], None]
"""Is told what a changed problem will do to a shard, and the entries that the shard will then have."""


def check_broker(settings: Settings, on_edit: OnEdit) -> dict[str, Topic | None]:
    """Raise what the daemon would. Returns its topics; None stands for one that it will create."""
    kafka = settings.kafka
    with connected(kafka) as topics:
        topics.clients.vet()
        found = {name: topics.find(name, timeout=5) for name in kafka.topics}
        for table, name in settings.table_topics().items():
            found[name] = recovery.table_topic(topics, table, name)
        check_coordinators(topics)
        sharing.check_group(topics)
        topics.provision(dry_run=True)
        if found[kafka.input_topic]:
            topics.warn_of_compacted_input()
        # An id that no shard has, so nobody is fenced. It tries the coordinator, the ACL and the time-out.
        io.init_transactions(topics.clients.producer(f"{kafka.group}-check"), attempts=2)
        _check_checkpoints(settings, topics, found[kafka.input_topic], found[kafka.checkpoint_topic], on_edit)
    return found


def _check_checkpoints(
    settings: Settings, topics: Topics, source: Topic | None, stored: Topic | None, on_edit: OnEdit
) -> None:
    shards = topics.shards() if source else 1
    if stored and stored.partitions < shards:
        topics.ensure_shard(shards - 1, dry_run=True)
    at_rest = not topics.members()
    for shard in range(shards):
        checkpoint, entries = Checkpoint(), dict[str, bytes]()
        if stored and shard < stored.partitions:
            entries = checkpoint.load(live_records(topics.clients, shard, {}))
        if source:
            head = recovery.starting_point(settings, topics, shard, checkpoint.head, entries)
            layout_of(settings.kafka).starting_point(head, topics, shard, is_new=not checkpoint.head)
            if checkpoint.head and at_rest:
                recovery.warn_of_moved_offsets(topics, checkpoint.head)
        elif checkpoint.head:
            recovery.check_problem(settings, checkpoint.head, entries)
            recovery.check_identity(checkpoint.head, Topic("none, as it does not exist", 0))
        if checkpoint.head:
            check_entries(entries, checkpoint.head.format, settings.problem, settings.grid())
            if checkpoint.head.problem != settings.problem.fingerprint() or any(map(storage.is_head, entries)):
                plans = Plans(settings.plan())
                plans.restore(entries)
                contents = checkpoint.contents(entries, checkpoint.head)
                on_edit(edits.apply(contents, plans), plans.current, contents)


def last_records(topics: Topics, count: int, name: str | None = None) -> list[Message]:
    """The latest `count` committed records over all partitions of a topic, by default the input; oldest first."""
    name = name or topics.kafka.input_topic
    firsts = topics.starts(name, range(topics.get(name).partitions))
    ends = topics.stable_ends(name, firsts)
    starts = {partition: max(first, ends[partition] - count) for partition, first in firsts.items()}
    while True:
        found = Counter[int]()
        latest = heapq.nlargest(count, _ranked(topics, name, starts, ends, found))
        # Transactions and compaction leave offsets with no record.
        if not (short := [p for p, start in starts.items() if found[p] < count and start > firsts[p]]):
            return [record for *_, record in reversed(latest)]
        starts |= {p: max(firsts[p], ends[p] - 4 * (ends[p] - starts[p])) for p in short}


def _ranked(
    topics: Topics, name: str, starts: Mapping[int, int], ends: Mapping[int, int], found: Counter[int]
) -> Iterator[tuple[int, int, int, Message]]:
    """Each record, ranked by the latest time so far in its partition, so that a partition keeps its order."""
    unread = {partition: start for partition, start in starts.items() if start < ends[partition]}
    times = dict.fromkeys(unread, 0)
    for record in io.scan(topics.clients, name, dict(unread), ends):
        partition, offset = record.partition() or 0, record.offset() or 0
        if offset < ends[partition]:
            found[partition] += 1
            times[partition] = max(times[partition], record.timestamp()[1])
            yield times[partition], offset, partition, record
        if offset + 1 >= ends[partition]:
            unread.pop(partition, None)
            if not unread:  # a busy topic's end may never be reached
                return
