"""What brokers in the field do: upgrades, long round trips, tiered storage, quotas and missing requests.

A relay in front of Apache Kafka changes the bytes where the broker itself cannot be made to.
"""

import random
import re

import pytest
from confluent_kafka import TopicCollection, TopicPartition

from kextd.config import Kafka
from kextd.kafka import io
from kextd.kafka.clients import Clients
from tests.support import brokers
from tests.support.instances import matching
from tests.support.waiting import until

pytestmark = pytest.mark.xdist_group("relayed-broker")
FETCH = re.compile(rb"\x00\x01.{6}\x00\x05kextd\x00(?:\xff{4})?(.{4})", re.DOTALL)
"""A fetch's header, and then how many milliseconds it may wait."""
FROM_THE_START = bytes(8) + b"\xff" * 12
"""In a fetch: offset 0, and the two unused fields after it."""


@pytest.fixture(scope="module")
def cluster():
    with brokers.Cluster(tweak=lambda _: {"quota.window.num": 3}, relayed=True) as running:
        brokers.compile_java()
        yield running


@pytest.fixture
def relay(cluster):
    (relay,) = cluster.relays
    yield relay
    relay.to_broker = relay.to_client = lambda data: data


@pytest.fixture
def relayed_rig(new_rig, cluster):
    """Makes rigs whose kextd goes through the relay. The test's own clients do not."""
    return lambda **settings: new_rig(on=cluster.servers, kafka__bootstrap_servers=cluster.relayed_servers, **settings)


def id_of(rig, topic):
    id = rig.admin.describe_topics(TopicCollection([topic]))[topic].result(30).topic_id
    return b"".join(
        half.to_bytes(8, signed=True) for half in (id.get_most_significant_bits(), id.get_least_significant_bits())
    )


@pytest.mark.parametrize("layout", ["topic", "spread"])
def test_topics_that_gain_ids_in_an_upgrade_are_the_same_topics(new_rig, cluster, layout):
    rig = new_rig(on=cluster.servers, partitions=2, kafka__layout=layout)
    rig.settings["kafka__marker_topic"] = markers = f"{rig.group}.markers"
    rig.send(matching(50, "ended") + matching(100), lambda n: n % 2)
    before = rig.start("tests.support.without_ids").has_read(150)
    rig.send([{"kextd": "end", "stream": "ended"}], topic=markers)
    rig.solutions()
    before.stop()

    after = rig.start()
    rig.send([{"kextd": "end", "stream": "x"}], topic=markers)
    assert [(s["stream"], s["stats"]["seen"]) for s in rig.solutions(2)] == [("ended", 50), ("x", 100)]
    after.stop()
    rig.delete(rig.input)
    rig.create(rig.input, 2)
    assert "deleted and recreated" in rig.start().refusal()


def test_a_restore_of_many_partitions_takes_few_connections(relayed_rig, relay):
    rig = relayed_rig(partitions=40)
    producer = rig.new_producer(**{"transactional.id": rig.input})
    producer.init_transactions(30)
    producer.begin_transaction()
    rig.send(matching(400), lambda n: n % 40, producer)
    producer.commit_transaction(30)
    daemon = rig.start()
    until(rig.caught_up)
    daemon.stop()
    before = relay.connections
    rig.start().active()
    assert relay.connections - before < 40


@pytest.fixture
def tiered(relayed_rig, relay):
    """A rig whose input begins in remote storage. A fetch from there comes back empty unless it may wait 150 ms."""
    rig = relayed_rig()
    rig.send(matching(100))
    input = id_of(rig, rig.input)

    def too_hasty(request):
        fetch = FETCH.search(request)
        if fetch and int.from_bytes(fetch[1]) < 150 and input in request:
            return request.replace(FROM_THE_START, (100).to_bytes(8) + FROM_THE_START[8:])
        return request

    relay.to_broker = too_hasty
    return rig


def test_the_daemon_reads_from_tiered_storage(tiered):
    daemon = tiered.start().has_read(100)
    assert daemon.metric("kextd_restores_total") == 1
    assert "fetch.wait.max.ms" in daemon.text()


def test_a_command_reads_from_tiered_storage(tiered, cluster):
    clients = Clients(Kafka(bootstrap_servers=cluster.relayed_servers))
    assert len(list(io.scan(clients, tiered.input, {0: 0}, {0: 100}, stall=20))) == 100


def test_a_reader_that_went_back_goes_on_from_there_with_its_next_client(tiered, cluster):
    reader = Clients(Kafka(bootstrap_servers=cluster.relayed_servers)).reader()
    for offset in 50, 0:
        reader.assign([TopicPartition(tiered.input, 0, offset)])
        assert until(lambda: [r for r in reader.consume(10, 0.05) if not r.error()], 20)[0].offset() == offset
    reader.close()


def test_under_a_quota_on_consumers_it_reads_on_and_says_so(new_rig, cluster):
    """The broker answers a fetch with nothing if that alone would pass the quota."""
    rig, draw = new_rig(on=cluster.servers, partitions=4), random.Random(1)
    brokers.set_quota(rig.servers, rig.group, "consumer", 100_000)
    events = [event | {"pad": draw.randbytes(500).hex()} for event in matching(600, nodes=10)]
    rig.send(events, lambda n: n % 4, rig.new_producer(**{"batch.size": 8000}))
    daemon = rig.start(kafka__client__client_id=rig.group).has_read(600)
    assert "consumer_byte_rate" in daemon.text()
    assert daemon.metric("kextd_restores_total") == 1


def test_a_broker_that_has_no_describe_configs(relayed_rig, relay):
    """Its list of requests has an unknown one in the place of number 32."""
    relay.to_client = lambda data: re.sub(rb"\x00\x20(?=\x00[\x00\x01]\x00\x04\x00\x00\x21)", b"\x7f\x20", data)
    rig = relayed_rig()
    rig.send([*matching(10), {"kextd": "end", "stream": "x"}])
    daemon = rig.start()
    assert rig.solutions(seconds=30)[0]["stats"]["seen"] == 10
    assert "cannot check a topic's settings" in daemon.text()


def test_deleted_chunks_that_a_stale_broker_serves_again_are_passed_over(new_rig, cluster):
    """A broker that was away while tombstones came and expired has each such key's last value."""
    rig = new_rig(on=cluster.servers)
    rig.send([*matching(10, "x"), *matching(10, "a"), {"kextd": "end", "stream": "a"}])
    daemon = rig.start()
    rig.solutions()
    rig.send(event for name in "bcdefg" for event in matching(10, name))
    daemon.has_read(80).checkpointed()
    for name in "bcdefg":
        rig.mark(name)
    rig.solutions(7)
    daemon.stop()
    records = rig.read(rig.checkpoints)
    last_values = {record.key(): record.value() for record in records if record.value()}
    deleted = [key for key, value in {record.key(): record.value() for record in records}.items() if value is None]
    assert deleted
    for key in deleted:
        rig.send([last_values[key]], topic=rig.checkpoints, key=key)
    rig.mark()
    rig.start()
    assert sorted(solution["stream"] for solution in rig.solutions(8, seconds=30)) == sorted("xabcdefg")


def test_streams_that_come_and_go_use_the_same_keys_again(new_rig, cluster):
    rig = new_rig(on=cluster.servers)
    daemon = rig.start()
    for round in range(1, 6):
        names = [f"{round}-{n}" for n in range(20)]
        rig.send(event for name in names for event in matching(1, name))
        daemon.has_read(20 * round).checkpointed()
        rig.send({"kextd": "end", "stream": name} for name in names)
        rig.solutions(20 * round)
    assert len({record.key() for record in rig.read(rig.checkpoints)}) < 30
