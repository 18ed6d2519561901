"""The broker's half of `kextd check`: all that `kextd run` would refuse, found without disturbing a running one."""

from kextd.checkpoints import recovery, sharing
from kextd.checkpoints.records import Checkpoint
from kextd.checkpoints.store import live_records
from kextd.config import Kafka, Settings
from kextd.engine.upgrade import check as check_entries
from kextd.kafka import io
from kextd.kafka.clients import Clients
from kextd.kafka.coordinators import check_coordinators
from kextd.kafka.topics import Topic, Topics, connected
from kextd.spread import layout_of


def check_properties(kafka: Kafka) -> None:
    """Without the broker, and without the files that may exist only where the daemon runs."""
    Clients(kafka.model_copy(update={"client_files": {}})).vet()


def check_broker(settings: Settings) -> dict[str, Topic | None]:
    """Raise what the daemon would. Returns its topics; None stands for one that it will create."""
    kafka = settings.kafka
    with connected(kafka) as topics:
        topics.clients.vet()
        found = {name: topics.find(name, timeout=5) for name in kafka.topics}
        check_coordinators(topics)
        sharing.check_group(topics)
        topics.provision(dry_run=True)
        if found[kafka.input_topic]:
            topics.warn_of_compacted_input()
        # An id that no shard has, so nobody is fenced. It tries the coordinator, the ACL and the time-out.
        io.init_transactions(topics.clients.producer(f"{kafka.group}-check"), attempts=2)
        _check_checkpoints(settings, topics, found[kafka.input_topic], found[kafka.checkpoint_topic])
    return found


def _check_checkpoints(settings: Settings, topics: Topics, source: Topic | None, stored: Topic | None) -> None:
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
