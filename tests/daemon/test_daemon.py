"""The daemon and the commands, used as intended."""

import json

import pytest
from confluent_kafka.admin import ConfigResource

from kextd.engine.intake import OUTCOMES
from tests.support.instances import matching
from tests.support.rig import essence


def lines(events):
    return "\n".join(map(json.dumps, events)).encode()


@pytest.mark.parametrize("layout", ["topic", "keyed"])
def test_send_peek_end_inspect_and_result(new_rig, layout):
    rig = new_rig(partitions=0, kafka__layout=layout, kafka__input_partitions=3)
    x, y = matching(3000, "x"), matching(500, "y", seed=1)
    daemon = rig.start().ready()
    assert "Sent 3,500 events" in rig.run("send", "-", input=lines(x + y)).stdout
    daemon.has_read(3500).checkpointed()
    stored = {
        s["stream"]: s["seen"] for shard in json.loads(rig.run("inspect", "--json").stdout) for s in shard["streams"]
    }
    assert stored == {"x": 3000, "y": 500}
    assert "open" in rig.run("inspect").stdout
    assert "no solution for stream 'x'" in rig.run("result", "--stream", "x", ok=False).stderr

    for command, final in ("peek", False), ("end", True), ("end", True):
        rig.run(command, "--stream", "x")
        result = json.loads(rig.run("result", "--stream", "x", "--wait", 30, "--json").stdout)
        assert essence(result) == essence(rig.solve(x)[0]) | {"final": final, "trigger": command}
    rig.run("end", "--stream", "never")
    assert [(s["stream"], s["size"] > 0) for s in rig.solutions(3)] == [("x", True), ("x", True), ("never", False)]
    assert "answers" in rig.run("check").stdout
    resource = ConfigResource("topic", rig.checkpoints)
    assert rig.admin.describe_configs([resource])[resource].result(30)["cleanup.policy"].value == "compact"
    daemon.stop()


def test_a_backlog_of_one_name_comes_out_as_the_same_streams(new_rig):
    rig = new_rig(partitions=4)
    for count in 300, 200, 100:
        rig.run("send", "-", "--spread", "--end", "--stream", "z", input=lines(matching(count)))
    rig.start()
    assert [(s["stream"], s["stats"]["seen"]) for s in rig.solutions(3)] == [("z", 300), ("z", 200), ("z", 100)]


def test_interleaved_streams_with_plain_markers_and_an_idle_partition(new_rig):
    rig = new_rig(partitions=5)
    rig.send([event | {"s": n % 20} for n, event in enumerate(matching(20_000))], partition=lambda n: n % 3)
    for stream in range(20):
        rig.mark(str(stream), partition=3)
    for partition in range(4):
        rig.mark("0", partition=partition)
    rig.start()
    assert sorted((int(s["stream"]), s["stats"]["seen"]) for s in rig.solutions(20)) == [(n, 1000) for n in range(20)]


def test_end_finds_a_keyed_stream_whichever_partitioner_wrote_it(new_rig):
    rig = new_rig(partitions=5, kafka__layout="keyed")
    rig.send(matching(50), partition=1, key="stored")
    rig.send(matching(50), partition=2, key="also")
    rig.start().has_read(100).checkpointed().stop()
    rig.send(matching(50), partition=3, key="unread")
    for stream in "stored", "also", "unread":
        rig.run("end", "--stream", stream)
    rig.start()
    assert [solution["stats"]["seen"] for solution in rig.solutions(3)] == [50] * 3


def test_metrics_and_probes(rig):
    rig.send([*matching(2000), {"id": -1, "s": "x", "w": 0, "a": 1, "b": 2}, b"junk", None])
    daemon = rig.start().ready().has_read(2003).checkpointed()
    counts = {outcome: daemon.metric("kextd_events_total", outcome=outcome) for outcome in OUTCOMES}
    assert counts == dict(zip(OUTCOMES, [2000, 0, 1, 0, 1, 1, 0, 0, 0], strict=True))
    rig.mark(kind="peek")
    (peek,) = rig.solutions()
    daemon.checkpointed()
    assert daemon.metric("kextd_levels") == peek["stats"]["levels"]
    assert daemon.metric("kextd_held_elements") == peek["stats"]["held"]
    assert daemon.metric("kextd_certified_ratio") == pytest.approx(peek["weight"] / peek["upper_bound"])
    for name in "open_streams", "solutions_total", "dead_letters_total", "finish_duration_seconds_count":
        assert daemon.metric(f"kextd_{name}") == 1
    assert daemon.metric("kextd_consumer_lag") == 0
    assert 0 < daemon.metric("kextd_checkpoint_bytes") < daemon.metric("kextd_state_bytes")
    assert daemon.metric("kextd_state_bytes") < daemon.metric("process_resident_memory_bytes")
    assert [daemon.get(path)[0] for path in ("/healthz", "/readyz", "/")] == [200, 200, 404]


def test_a_checkpoint_writes_only_what_changed_and_drops_what_has_ended(new_rig):
    rig = new_rig(solver__mode="paper")
    big = [event | {"note": "." * 200} for event in matching(4000, "big", nodes=10**6)]
    rig.send(big + matching(10, "small"))
    daemon = rig.start().has_read(4010).checkpointed()

    def chunks_written_by(events):
        before, read = len(rig.read(rig.checkpoints)), daemon.metric("kextd_events_total")
        rig.send(events)
        daemon.has_read(read + len(events)).checkpointed()
        return dict(r.value().split(b" ", 1) for r in rig.read(rig.checkpoints)[before:] if r.key() != b"head")

    assert chunks_written_by(matching(1, "small", first=10)).keys() == {b"2/0"}
    (appended,) = chunks_written_by([big[0] | {"id": -1, "a": -1, "b": -2}]).values()
    assert len(appended) < 1000
    rig.mark("big")
    rig.solutions()
    live = {record.key(): record.value() for record in rig.read(rig.checkpoints)}
    labels = {value.split(b" ")[0] for key, value in live.items() if value and key != b"head"}
    assert {label for label in labels if not label.startswith(b"plan.")} == {b"-1/0", b"2/0"}
