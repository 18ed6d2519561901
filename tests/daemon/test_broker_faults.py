"""A broker that is away, restarts or stalls. These tests have a node of their own."""

import re
import signal
import time
from datetime import UTC, datetime

import pytest
from confluent_kafka import KafkaException

from kextd.config import Kafka
from kextd.kafka.clients import Clients
from kextd.kafka.topics import Topics
from tests.support.brokers import Cluster, free_port
from tests.support.instances import matching
from tests.support.rig import essence
from tests.support.waiting import await_stop

pytestmark = pytest.mark.xdist_group("own-broker")
SABOTAGE = "tests.support.sabotage"
LIST_OFFSETS = re.compile(rb"\x00\x02.{6}\x00\x05kextd", re.DOTALL)
"""The header of such a request: its key, a version and a number, and the client's id."""


@pytest.fixture(scope="module")
def cluster():
    with Cluster(relayed=True) as running:
        yield running


def test_a_broker_that_is_down_at_start_and_restarts_in_a_commit(new_rig, cluster):
    rig, events = new_rig(on=cluster.servers), matching(500)
    rig.send(events)
    cluster.nodes[0].kill()
    daemon = rig.start(SABOTAGE, "pause:commit_transaction")
    daemon.until(lambda: daemon.logged("waiting for the broker"))
    assert (daemon.get("/healthz")[0], daemon.get("/readyz")[0]) == (200, 503)
    cluster.start()
    daemon.ready()

    rig.mark()
    await_stop(daemon.process)
    cluster.nodes[0].kill()
    daemon.process.send_signal(signal.SIGCONT)
    daemon.until(lambda: daemon.get("/readyz")[0] == 503)
    cluster.start()
    assert essence(rig.solutions()[0]) == essence(rig.solve(events)[0])


def test_work_resumes_after_all_connections_drop_within_the_session(new_rig, cluster):
    rig = new_rig(on=cluster.servers, partitions=3, kafka__layout="keyed", kafka__client__session_timeout_ms=45_000)
    daemon = rig.start(kafka__bootstrap_servers=cluster.relayed_servers).active(3)
    for done in 3, 6:
        with cluster.cut_off():
            for partition in range(3):
                rig.send([*matching(5), {"kextd": "end"}], partition, key=f"{done}-{partition}")
            time.sleep(2)
        rig.solutions(done, seconds=30)
    assert "overdue" not in daemon.text(), "the watchdog is the last resort"


@pytest.mark.parametrize(("start", "offset"), [("earliest", 0), ("latest", 5), (datetime(2020, 1, 1, tzinfo=UTC), 0)])
def test_an_offset_that_was_lost_with_its_connection_is_no_answer(new_rig, cluster, monkeypatch, start, offset):
    rig, (relay,) = new_rig(on=cluster.servers), cluster.relays
    rig.send(matching(5))
    topics = Topics(Clients(Kafka(bootstrap_servers=cluster.relayed_servers)))

    # A start at a time asks for the end first, and that request must get through.
    asks_for = int(start.timestamp() * 1000).to_bytes(8) if isinstance(start, datetime) else b""

    def drop_at_list_offsets(request):
        if is_lost := asks_for in request and LIST_OFFSETS.search(request):
            with relay.down():
                pass
        return b"" if is_lost else request

    with monkeypatch.context() as patch:
        patch.setattr(relay, "to_broker", drop_at_list_offsets)
        with pytest.raises(KafkaException, match=f"{rig.input} partition 0"):
            topics.offsets_at(rig.input, [0], start)
    assert topics.offsets_at(rig.input, [0], start) == {0: offset}


def test_a_stall_past_the_transaction_timeout(new_rig, cluster):
    rig = new_rig(on=cluster.servers, kafka__client__transaction_timeout_ms=2000)
    rig.send(matching(500))
    daemon = rig.start(SABOTAGE, "pause:send_offsets_to_transaction").active()
    rig.mark()
    await_stop(daemon.process)
    with cluster.nodes[0].frozen():
        daemon.process.send_signal(signal.SIGCONT)
        daemon.until(lambda: daemon.get("/readyz")[0] == 503)
        time.sleep(5)
    assert rig.solutions()[0]["stats"]["seen"] == 500
    assert daemon.metric("kextd_restores_total") > 1


def test_sigterm_while_the_broker_is_frozen(new_rig, cluster):
    rig = new_rig(on=cluster.servers, checkpoint__shutdown_seconds=2, checkpoint__interval_seconds=3600)
    rig.send(matching(500))
    daemon = rig.start().has_read(500)
    with cluster.nodes[0].frozen():
        daemon.process.terminate()
        message = daemon.refusal()
    assert "within 5 s" in message or "without a last checkpoint" in message
    rig.mark()
    rig.start()
    assert rig.solutions()[0]["stats"]["seen"] == 500


def test_with_no_broker_a_command_says_so_and_the_daemon_stops_cleanly(new_rig):
    rig = new_rig(on=f"127.0.0.1:{free_port()}", partitions=0)
    daemon = rig.start()
    assert "kafka.bootstrap_servers" in rig.run("check", ok=False).stderr
    daemon.until(lambda: daemon.logged("waiting for the broker"))
    daemon.stop()
