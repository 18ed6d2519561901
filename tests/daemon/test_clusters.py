"""A cluster that is new, restricts its topics, throttles, lacks replicas, or loses the end of a log.

These tests share two brokers of their own. Node 0 is the controller, and node 1 is the one that fails.
"""

import os
import random
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from kextd.config import Kafka
from kextd.daemon.kafka_connections import KafkaSource
from kextd.daemon.progress import Progress
from kextd.engine.cursor import INPUT, input_partition
from kextd.kafka.clients import Clients
from kextd.kafka.topics import Topics
from tests.support import brokers
from tests.support.instances import matching
from tests.support.rig import MATCHING, Rig
from tests.support.waiting import until

pytestmark = pytest.mark.xdist_group("two-brokers")
HASTY = "tests.support.hasty"
LAYOUTS = "topic", "keyed", "spread"
NO_IDS = MATCHING.replace('id = "id"', "")
"""Elements are named by their offsets, which a truncated log gives out twice."""


def two_brokers(properties):
    changed = {
        "controller.quorum.voters": properties["controller.quorum.voters"].split(",")[0],
        "min.insync.replicas": 1,
        "transaction.state.log.min.isr": 1,
        "unclean.leader.election.enable": "true",
        "broker.session.timeout.ms": 2500,
        "create.topic.policy.class.name": "Policy",
        "quota.window.num": 2,
    }
    if properties["node.id"]:
        changed |= {"process.roles": "broker", "listeners": properties["listeners"].split(",")[0]}
    return changed


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """`first_check` is what `kextd check` said before anything else had used it."""
    brokers.compile_java()
    with brokers.Cluster(2, two_brokers) as running:
        with Rig(running.servers, tmp_path_factory.mktemp("new"), partitions=0) as rig:
            try:
                running.first_check = rig.run("check").stdout
            except AssertionError as failure:
                running.first_check = str(failure)
        yield running


def test_check_passes_on_a_cluster_that_no_group_has_used(cluster):
    assert "answers" in cluster.first_check


def test_topics_are_created_with_only_the_settings_that_the_cluster_allows(new_rig, cluster):
    rig = new_rig(on=cluster.servers, kafka__layout="spread")
    rig.settings["kafka__group"] = f"managed-{rig.group}"
    assert "segment.bytes" in rig.run("check").stderr
    daemon = rig.start().ready()
    topics = Topics(Clients(Kafka(bootstrap_servers=cluster.servers)))
    policies = [topics.config(f"managed-{rig.group}.{end}")["cleanup.policy"] for end in ("checkpoints", "notes")]
    assert policies == ["compact", "delete"]
    assert "retention.ms" in daemon.text()


def commit_under_a_quota(rig, count, *launcher):
    """The state has 20 kB for each event, and the quota is 200 kB/s."""
    brokers.set_quota(rig.servers, rig.group, "producer", 200_000)
    draw = random.Random(1)
    rig.send(event | {"pad": draw.randbytes(10_000).hex()} for event in matching(count, nodes=10**6))
    daemon = rig.start(*launcher, kafka__client__client_id=rig.group, solver__mode="paper")
    until(rig.caught_up, 30 + count // 4, daemon.text)
    assert daemon.ready().metric("kextd_checkpoint_bytes") > 20_000 * count
    assert "throttl" in daemon.text()
    assert "no progress" not in daemon.text()
    assert daemon.metric("kextd_restores_total") <= 2
    return daemon


def test_a_commit_waits_for_a_quota_even_past_the_usual_timeout(new_rig, cluster):
    rig = new_rig(on=cluster.servers, checkpoint__interval_seconds=1)
    rig.create(rig.checkpoints, config={"cleanup.policy": "compact", "max.message.bytes": "50000"})
    assert "transaction.timeout.ms" in commit_under_a_quota(rig, 55, HASTY, "brief").text()


@pytest.mark.slow
def test_a_commit_of_15_megabytes_waits_for_a_quota(new_rig):
    with brokers.Cluster() as cluster:
        brokers.compile_java()
        commit_under_a_quota(new_rig(on=cluster.servers, checkpoint__interval_seconds=10), 750)


def transaction(rig, events, partition, outcome):
    producer = rig.new_producer(**{"transactional.id": rig.input})
    producer.init_transactions(30)
    producer.begin_transaction()
    rig.send(events, partition, producer, key=outcome)
    getattr(producer, f"{outcome}_transaction")(30)


class Crash:
    """Node 1 dies, and comes back without the end of some logs. These then grow past where they had been.

    Such a log has 30 events that last and 20 that are lost, and then gets 25 others.
    """

    def __init__(self, cluster, folders, stack):
        self.cluster = cluster
        self.folders = folders
        self.stack = stack
        self.lasting_bytes = {}

    def rig(self, **settings):
        settings = {"checkpoint__interval_seconds": 0.3, "kafka__client__session_timeout_ms": 120_000} | settings
        return self.stack.enter_context(Rig(self.cluster.servers, self.folders.mktemp("rig"), NO_IDS, 0, **settings))

    def segment(self, rig):
        (path,) = (self.cluster.folder / "1" / "data" / f"{rig.input}-0").glob("*.log")
        return path

    def doomed(self, layout, **settings):
        rig = self.rig(kafka__layout=layout, **settings)
        rig.create(rig.input, 2 if layout == "spread" else 1, replicas=[1])
        rig.send(matching(30), key="x")
        self.lasting_bytes[rig] = self.segment(rig).stat().st_size
        rig.send(matching(20, first=30), key="x")
        return rig

    def truncate(self):
        for rig, size in self.lasting_bytes.items():
            os.truncate(self.segment(rig), size)

    def regrow(self):
        """The stream's end lies at an offset that had been read before."""
        for rig in self.lasting_bytes:
            rig.producer = rig.new_producer()
            rig.send([*matching(10, first=100), {"kextd": "end", "stream": "x"}], key="x")
            rig.send(matching(14, "y"), key="y")


def with_gaps(crash):
    """An input that loses nothing. Its partitions will end in deleted, aborted and compacted records."""
    rig = crash.rig()
    eager = {"cleanup.policy": "compact,delete", "segment.ms": "100", "min.cleanable.dirty.ratio": "0"}
    rig.create(rig.input, 3, eager, replicas=[1, 0])
    for partition in 0, 2:
        rig.send(matching(1, first=partition), partition, key="first")
    transaction(rig, matching(1, first=10), 1, "commit")
    transaction(rig, matching(40, first=20), 1, "abort")
    return rig


def paused_reader(rig, stack):
    """One that has read the log, and is then not fetching, as under backpressure."""
    topics = Topics(Clients(Kafka(bootstrap_servers=rig.servers, input_topic=rig.input)))
    reader = stack.enter_context(closing(topics.clients.reader()))
    source = KafkaSource(topics, reader, INPUT, rig.input, lambda _: None, Progress(topics.clients.timeouts))
    source.follow_epochs(SimpleNamespace(offsets={0: 0}, epochs={}))
    source.start({input_partition(0): 0})
    until(lambda: any(fetched.end == 50 for fetched in list(source.fetch(100, 0.05))))
    source.stop({input_partition(0): 50})
    return source


@pytest.fixture(scope="module")
def crashed(cluster, tmp_path_factory):
    """All that one crash of node 1 befell."""
    with ExitStack() as stack:
        crash = Crash(cluster, tmp_path_factory, stack)
        stopped = {layout: crash.doomed(layout) for layout in LAYOUTS}
        running = {layout: crash.doomed(layout) for layout in ("topic", "spread")}
        gaps = with_gaps(crash)
        sound = crash.rig(kafka__layout="spread")
        sound.create(sound.input, 2, replicas=[1, 0])
        sound.send(matching(50))
        short = crash.rig()
        short.create(short.input, replicas=[0])
        short.create(short.checkpoints, config={"cleanup.policy": "compact", "min.insync.replicas": "2"})
        for rig in *stopped.values(), *running.values(), gaps, sound:
            rig.start()
        short.start(HASTY, "brief")
        for rig in stopped.values():
            rig.daemons[0].has_read(50).stop()
        gaps.daemons[0].has_read(3).checkpointed().stop()
        for rig in *running.values(), sound:
            rig.daemons[0].has_read(50).checkpointed()
        paused = paused_reader(stopped["topic"], stack)
        short.daemons[0].ready()

        with running["topic"].daemons[0].frozen(), running["spread"].daemons[0].frozen():
            cluster.nodes[1].kill()
            crash.truncate()
            until(lambda: "shard will be restored" in short.daemons[0].text() and len(in_sync(short)) == 1)
            short.daemons[0].until(lambda: short.daemons[0].get("/readyz")[0] == 503)
            short.daemons[0].until(lambda: "min.insync.replicas" in short.daemons[0].text(), 20)
            named = short.daemons[0].text()
            cluster.start()
            crash.regrow()
        yield SimpleNamespace(
            stopped=stopped, running=running, gaps=gaps, sound=sound, short=short, named=named, paused=paused
        )


def in_sync(rig):
    return rig.admin.list_topics(rig.checkpoints, timeout=30).topics[rig.checkpoints].partitions[0].isrs


def test_too_few_replicas_in_sync_are_named(crashed):
    rig = crashed.short
    assert f"{rig.checkpoints} partition 0 has 1 in-sync replica(s), and min.insync.replicas is 2" in crashed.named
    rig.daemons[0].ready().stop()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_input_that_lost_its_end_and_grew_again_is_refused_until_a_reset(crashed, layout):
    rig = crashed.stopped[layout]
    message = rig.start().refusal()
    assert f"{rig.input} partition 0 was truncated" in message
    assert "offset 30" in message
    rig.run("reset", "--accept-gap", "--yes")
    rig.mark()
    daemon = rig.start()
    assert rig.solutions(seconds=30)[0]["stats"]["seen"] == 50
    daemon.kill()


@pytest.mark.parametrize("layout", ["topic", "spread"])
def test_a_running_daemon_stops_too(crashed, layout):
    assert "was truncated" in crashed.running[layout].daemons[0].refusal()


def test_a_partition_that_was_paused_meanwhile_is_not_read_on(crashed):
    crashed.paused.start({input_partition(0): 50})
    until(lambda: list(crashed.paused.fetch(100, 0.05)), 20)
    with pytest.raises(KafkaException, match="was truncated"):
        crashed.paused.epochs({0: 51})  # as each commit does


def test_a_new_leader_that_lost_nothing_is_no_alarm_to_a_running_daemon(crashed):
    rig = crashed.sound
    rig.send([*matching(10, first=50), {"kextd": "end", "stream": "x"}])
    assert rig.solutions()[0]["stats"]["seen"] == 60
    assert "truncated" not in rig.daemons[0].text()
    rig.daemons[0].stop()
    assert "answers" in rig.run("check").stdout


def test_nor_are_retention_transactions_and_compaction_at_the_checkpoint(crashed):
    rig = crashed.gaps
    for partition in range(3):
        rig.send(matching(1, first=100 + partition), partition, key="first")
    rig.admin = AdminClient({"bootstrap.servers": rig.servers})  # the old one has seen the topic with no leader
    rig.expire(1)

    def is_compacted():
        rig.send([None], 2, key="roll")
        return all(record.offset() for record in rig.read(rig.input) if record.partition() == 2)

    until(is_compacted)
    rig.mark()
    rig.start()
    assert rig.solutions()[0]["stats"]["seen"] == 6
