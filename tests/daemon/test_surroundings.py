"""Topics, groups and brokers that are not set up as their users think."""

import json
import random
import time
from contextlib import closing

import pytest
from confluent_kafka import Consumer, ConsumerGroupTopicPartitions, TopicPartition

from tests.support.brokers import Cluster
from tests.support.instances import matching
from tests.support.waiting import until


def lines(events):
    return "\n".join(map(json.dumps, events)).encode()


@pytest.mark.parametrize("layout", ["topic", "keyed"])
def test_a_group_that_another_deployment_uses_is_refused(new_rig, layout):
    first, second = new_rig(kafka__layout=layout), new_rig(kafka__layout=layout)
    running = first.start().active()
    first.run("check")
    second.settings["kafka__group"] = first.group
    for message in second.start().refusal(), second.run("check", ok=False).stderr:
        assert "belongs to another deployment" in message
        assert first.input in message
    assert not second.partitions(second.output)
    assert running.metric("kextd_restores_total") == 1


def test_a_single_broker_whose_internal_topics_want_three_replicas(new_rig):
    defaults = {"offsets.topic.replication.factor": 3, "transaction.state.log.replication.factor": 3}
    with Cluster(tweak=lambda _: defaults) as cluster:
        rig = new_rig(on=cluster.servers)
        daemon = rig.start("tests.support.hasty", "none")
        checked, sent = rig.run("check", ok=False), rig.run("send", "-", "--end", input=lines(matching(1)), ok=False)
        for message in checked.stderr, sent.stderr, daemon.refusal():
            assert "coordinator" in message
            assert "transaction.state.log.replication.factor=3" in message
        assert rig.ends(rig.input) == {0: 0}


def test_check_refuses_what_run_would_and_changes_nothing(rig):
    def refusal(*options, **settings):
        return rig.run("check", *options, ok=False, **settings).stderr

    assert "will create it" in rig.run("check").stdout
    assert not rig.partitions(rig.output)
    assert "transaction.timeout.ms" in refusal("--offline", kafka__client__delivery_timeout_ms=120_000)
    assert "transaction timeout" in refusal(kafka__client__transaction_timeout_ms=10**8).lower()
    assert "kafka-topics.sh" in refusal(kafka__create_topics="false")
    rig.create(other := f"{rig.group}.compacted", config={"cleanup.policy": "compact"})
    assert "is compacted" in refusal(kafka__dead_letter_topic=other)

    rig.send(matching(10))
    rig.start().has_read(10).stop()
    assert "for another layout" in refusal(kafka__layout="keyed")
    rig.send(matching(10, first=10))
    rig.expire(15)
    assert "offsets 10 to 14" in refusal()
    rig.send([b"scribble"], topic=rig.checkpoints, key="head")
    assert "damaged" in refusal()


def test_a_compacted_input(new_rig):
    rig = new_rig(partitions=0)
    rig.create(rig.input, config={"cleanup.policy": "compact,delete"})
    assert "is compacted" in rig.run("send", "-", input=lines(matching(5)), ok=False).stderr
    assert rig.ends(rig.input) == {0: 0}
    assert "is compacted" in rig.run("check").stderr
    assert "is compacted" in rig.start().ready().text()


def test_send_fits_its_batches_to_the_topic(new_rig):
    rig = new_rig(partitions=0)
    rig.create(rig.input, config={"max.message.bytes": "16384"})
    sent = rig.run("send", "-", input=lines(matching(5000)), kafka__client__linger_ms=500)
    assert "Sent 5,000 events" in sent.stdout


def test_a_record_that_unpacks_beyond_what_the_client_takes(rig):
    large = {"compression.type": "zstd", "message.max.bytes": 2 * 10**8}
    rig.send(matching(3))
    rig.send([b" " * 105_000_000], producer=rig.new_producer(**large))
    rig.mark()
    message = rig.start().refusal()
    assert f"{rig.input} partition 0 offset 3" in message
    assert "receive.message.max.bytes" in message
    rig.start(kafka__client__receive_message_max_bytes=10**9)
    assert rig.solutions()[0]["size"] > 0
    assert [told["kextd.offset"] for _, told in rig.dead_letters()] == [b"3"]


def test_a_solution_in_one_record_that_is_larger_than_the_usual_queue(new_rig):
    rig = new_rig(solver__mode="paper", kafka__client__message_max_bytes=50_000_000)
    for topic, policy in (rig.output, "delete"), (rig.dead, "delete"), (rig.checkpoints, "compact"):
        rig.create(topic, config={"max.message.bytes": "50000000", "cleanup.policy": policy})
    rig.send({"id": n, "s": "x", "w": 1, "a": n, "b": -n - 1, "pad": "." * 900_000} for n in range(40))
    rig.mark()
    rig.start().ready()
    assert [(s["size"], s["parts"]) for s in rig.solutions(seconds=30)] == [(40, 1)]


def test_the_parts_of_a_stream_with_an_empty_name_stay_together(new_rig):
    rig, draw = new_rig(solver__mode="paper", kafka__client__sticky_partitioning_linger_ms=0), random.Random(1)
    rig.create(rig.output, 8, {"max.message.bytes": "20000"})
    rig.send(event | {"pad": draw.randbytes(2000).hex()} for event in matching(60, "", nodes=10**6))
    rig.mark("")
    rig.start().ready()
    parts = until(lambda: rig.read(rig.output))
    assert len(parts) > 10
    assert len({record.partition() for record in parts}) == 1


@pytest.fixture
def solved_twice(rig):
    """An older and a newer solution of stream x, as records' values, and an empty solution topic."""
    rig.create(rig.output, 3)
    return [json.dumps(rig.solve(matching(count))[0]).encode() for count in (5, 9)]


def seen_by_result(rig):
    done = rig.run("result", "--stream", "x", "--json")
    return json.loads(done.stdout)["stats"]["seen"], done.stderr


def test_result_finds_the_newest_solution_on_whichever_partition(rig, solved_twice):
    older, newer = solved_twice
    for n, (value, partition) in enumerate([(older, 0), (older, 2), (newer, 1)]):
        rig.send([value], partition, topic=rig.output, key="x", timestamp=int(time.time() * 1000) + n)
    assert seen_by_result(rig)[0] == 9


def test_result_skips_foreign_records_but_not_newer_formats(rig, solved_twice):
    rig.send([b"\xff", solved_twice[0], b'{"format": 7}', b"[]"], topic=rig.output, key="x")
    seen, warnings = seen_by_result(rig)
    assert (seen, [json.loads(line)["offset"] for line in warnings.splitlines()]) == (5, [0, 2, 3])
    rig.send([json.loads(solved_twice[1]) | {"format": 99}], topic=rig.output, key="x")
    assert "upgrade kextd" in rig.run("result", "--stream", "x", ok=False).stderr


def test_offsets_that_an_operator_moved_are_pointed_out(rig):
    rig.send(matching(10))
    rig.start().has_read(10).stop()
    until(rig.caught_up)
    moved = ConsumerGroupTopicPartitions(rig.group, [TopicPartition(rig.input, 0, 4)])
    rig.admin.alter_consumer_group_offsets([moved])[rig.group].result(30)
    assert "kextd reset" in rig.run("check").stderr
    assert "kextd reset" in rig.start().ready().text()


def test_group_offsets_that_cannot_be_read_do_not_hold_up_a_restore(rig):
    """A coordinator that has loaded its log wrongly keeps offsets pending for good. An open transaction does too."""
    rig.send(matching(10))
    rig.start().has_read(10).stop()
    until(rig.caught_up)
    stray = rig.new_producer(**{"transactional.id": f"stray-{rig.group}", "transaction.timeout.ms": 300_000})
    stray.init_transactions(30)
    stray.begin_transaction()
    with closing(Consumer({"bootstrap.servers": rig.servers, "group.id": rig.group})) as outsider:
        stray.send_offsets_to_transaction([TopicPartition(rig.input, 0, 4)], outsider.consumer_group_metadata(), 30)
    rig.send(matching(15)[10:])
    daemon = rig.start().has_read(5).checkpointed()
    stray.abort_transaction(30)
    assert "cannot read the group's offsets" in daemon.text()


def test_a_reset_to_offsets_that_are_gone_is_refused(rig):
    rig.send(matching(10))
    rig.start().has_read(10).stop()
    until(rig.caught_up)
    rig.admin.delete_consumer_groups([rig.group])[rig.group].result(30)
    before = rig.ends(rig.checkpoints)
    assert "expired" in rig.run("reset", "--start-over", "--from", "committed", "--yes", ok=False).stderr
    assert rig.ends(rig.checkpoints) == before
