"""Input and checkpoint topics in every state that Kafka can leave them in."""

import json
import time

import pytest
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from tests.support.instances import matching
from tests.support.rig import MATCHING
from tests.support.waiting import until

EAGER = {"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0", "delete.retention.ms": "1"}


def transaction(rig, name, **properties):
    producer = rig.new_producer(**{"transactional.id": name} | properties)
    producer.init_transactions(30)
    producer.begin_transaction()
    return producer


def checkpointed(rig, count=100):
    rig.send(matching(count))
    rig.start().has_read(count).stop()


def seen_at_the_end(rig):
    rig.mark()
    rig.start()
    return rig.solutions()[0]["stats"]["seen"]


def test_a_compacted_checkpoint_that_ends_in_aborted_and_open_transactions(rig):
    rig.create(rig.checkpoints, config=EAGER)
    daemon = rig.start()
    for n in range(5):
        rig.send(matching(100, first=100 * n))
        daemon.has_read(100 * n + 100).checkpointed()
    daemon.until(lambda: sum(record.key() == b"#0" for record in rig.read(rig.checkpoints)) == 1)
    daemon.stop()
    old_owner = transaction(rig, f"{rig.group}-0")
    rig.send([b"aborted"], producer=old_owner, topic=rig.checkpoints, key="head")
    old_owner.abort_transaction(30)
    old_owner.begin_transaction()
    rig.send([b"left open"], producer=old_owner, topic=rig.checkpoints, key="#0")
    assert seen_at_the_end(rig) == 500


def test_only_committed_input_counts_and_a_marker_waits_for_what_lies_behind_an_open_transaction(new_rig):
    rig = new_rig(partitions=3)
    for partition, finish in (0, "commit"), (1, "abort"), (2, "commit"), (2, "abort"):
        producer = transaction(rig, f"{rig.input}-writer")
        rig.send(matching(10, first=100 * partition), partition, producer)
        getattr(producer, f"{finish}_transaction")(30)
    still_open = transaction(rig, f"{rig.input}-open")
    rig.send(matching(10, first=500), 1, still_open)
    rig.send(matching(7, first=600), 1)
    rig.mark()
    daemon = rig.start()
    daemon.until(lambda: daemon.metric("kextd_waiting_streams") == 1)
    daemon.checkpointed().kill()
    assert rig.published() == []
    rig.start()
    still_open.abort_transaction(30)
    assert rig.solutions()[0]["stats"]["seen"] == 27


def test_gaps_from_compaction_in_the_input(new_rig):
    rig = new_rig(partitions=0)
    rig.create(rig.input, 2, EAGER)
    rig.send(matching(50), 1, key="same")

    def compacted():
        rig.send([None], 1, key="roll")
        return sum(record.key() == b"same" for record in rig.read(rig.input)) == 1

    until(compacted)
    assert seen_at_the_end(rig) == 1


def test_partitions_added_before_the_marker_are_read(rig):
    daemon = rig.start().active()
    rig.send(matching(10))
    with daemon.has_read(10).frozen():
        rig.grow(3)
        rig.send(matching(20, first=10), 2, rig.new_producer())
        rig.mark()
    assert rig.solutions()[0]["stats"]["seen"] == 30


def test_partitions_added_in_layout_keyed_become_shards(new_rig):
    rig = new_rig(kafka__layout="keyed")
    daemon = rig.start().active()
    rig.grow(3)
    daemon.active(3)
    rig.send([*matching(20), {"kextd": "end"}], 2, rig.new_producer(), key="x")
    assert rig.solutions()[0]["stats"]["seen"] == 20


def test_retention_passed_the_checkpoint(rig):
    checkpointed(rig)
    rig.send(matching(50, first=100))
    rig.expire(130)
    message = rig.start().refusal()
    assert "offsets 100 to 129" in message
    assert "kextd reset --accept-gap" in message
    assert "confirm with --yes" in rig.run("reset", "--accept-gap", ok=False, input=b"y\n").stderr
    rig.run("reset", "--accept-gap", "--yes")
    assert seen_at_the_end(rig) == 120
    assert "stop them first" in rig.run("reset", "--start-over", "--yes", ok=False).stderr


def test_retention_passes_a_running_daemon(new_rig):
    rig = new_rig(kafka__client__session_timeout_ms=30_000)
    rig.send(matching(100))
    daemon = rig.start().has_read(100).checkpointed()
    with daemon.frozen():
        time.sleep(0.5)  # until the broker has answered its last fetch
        rig.send(matching(50, first=100))
        rig.expire(130)
    assert "offsets 100 to 129" in daemon.refusal()


def test_accepting_a_gap_strands_no_stream_on_a_partition_that_is_gone(new_rig):
    rig = new_rig(partitions=2, kafka__layout="keyed")
    rig.send(matching(10), 1, key="x")
    rig.start().has_read(10).stop()
    rig.delete(rig.input)
    rig.create(rig.input, 1)
    assert "Give the topic 2 partitions" in rig.run("reset", "--accept-gap", "--yes", ok=False).stderr
    rig.grow(2)
    rig.run("reset", "--accept-gap", "--yes")
    rig.run("end", "--stream", "x")
    rig.start()
    until(rig.published)
    assert [solution["stats"]["seen"] for solution in rig.published()] == [10]


@pytest.mark.parametrize(("way_on", "seen"), [("--accept-gap", 300), ("--start-over", 200)])
def test_the_input_was_recreated(new_rig, way_on, seen):
    rig = new_rig(MATCHING.replace('id = "id"', ""))  # elements are named by offsets, which now come twice
    rig.send(matching(100))
    daemon = rig.start().has_read(100).checkpointed()
    with daemon.frozen():
        rig.delete(rig.input)
        rig.create(rig.input)
        rig.producer = rig.new_producer()
        rig.send(matching(200, seed=1))
    for refused in daemon, None:
        assert "deleted and recreated" in (refused or rig.start()).refusal()
    rig.run("reset", way_on, "--yes")
    assert seen_at_the_end(rig) == seen
    assert rig.dead_letters() == []


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("#0", b"scribble", "damaged"),
        ("#0", None, "damaged"),
        ("head", None, "no head"),
        ("head", json.dumps({"format": 6}).encode(), "format 6"),
    ],
)
def test_a_bad_checkpoint_is_refused_and_left_alone(rig, key, value, cause):
    checkpointed(rig)
    rig.send([value], topic=rig.checkpoints, key=key)
    before = rig.ends(rig.checkpoints)
    assert cause in rig.start().refusal()
    assert rig.ends(rig.checkpoints) == before
    rig.run("reset", "--start-over", "--yes")
    assert seen_at_the_end(rig) == 100


def test_a_checkpoint_for_another_layout_is_refused(rig):
    checkpointed(rig)
    rig.settings |= {"kafka__layout": "keyed"}
    assert "for another layout" in rig.start().refusal()
    rig.run("reset", "--start-over", "--from", "committed", "--yes")
    rig.send(matching(5), key="x")
    assert seen_at_the_end(rig) == 5


def test_a_checkpoint_topic_that_is_lost_or_not_compacted_is_refused(rig):
    checkpointed(rig)
    rig.delete(rig.checkpoints)
    rig.create(rig.checkpoints)
    assert "cleanup.policy=delete" in rig.start().refusal()
    rig.delete(rig.checkpoints)
    assert "has no checkpoint" in rig.start().refusal()


def test_an_output_topic_is_deleted_under_a_running_daemon(rig):
    rig.send(matching(100))
    daemon = rig.start().has_read(100)
    rig.delete(rig.output)
    rig.mark()
    assert f"topic {rig.output} does not exist" in daemon.refusal()
    rig.start().active()
    assert rig.solutions()[0]["stats"]["seen"] == 100


def test_the_record_limit_is_lowered_under_a_running_daemon(new_rig):
    rig = new_rig(solver__mode="paper")
    rig.send(matching(3000, nodes=10**6))
    rig.start().has_read(3000)
    lower = ConfigEntry("max.message.bytes", "20000", incremental_operation=AlterConfigOpType.SET)
    topic = ConfigResource("topic", rig.output, incremental_configs=[lower])
    rig.admin.incremental_alter_configs([topic])[topic].result(30)
    until(lambda: rig.admin.describe_configs([topic])[topic].result(30)[lower.name].value == lower.value)
    rig.mark()
    assert rig.solutions(seconds=60)[0]["parts"] > 10
