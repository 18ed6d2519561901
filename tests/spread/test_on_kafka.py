"""Layout spread, through real processes."""

import json
import signal
import time

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions

from tests.daemon.test_windows import WINDOWS, starts, timed
from tests.support.instances import matching
from tests.support.rig import MATCHING
from tests.support.waiting import until


@pytest.fixture
def spread(new_rig):
    return lambda problem=MATCHING, partitions=3, **more: new_rig(problem, partitions, kafka__layout="spread", **more)


def deal(rig, events, partitions=3, **record):
    rig.send(events, lambda n: n % partitions, **record)


def ids(solution):
    return sorted(int(element["id"]) for element in solution["elements"])


def seen(solutions):
    return [solution["stats"]["seen"] for solution in solutions]


def result(rig, stream="x"):
    return json.loads(rig.run("result", "--stream", stream, "--wait", 60, "--json").stdout)


def test_markers_of_every_kind_on_two_replicas(spread):
    rig, events = spread(kafka__chosen_topic=(chosen := f"chosen-{time.time_ns()}")), matching(900, nodes=40)
    for daemon in rig.start(), rig.start():
        daemon.until(lambda daemon=daemon: daemon.metric("kextd_active_shards") in (1, 2))
    deal(rig, events[:300])
    rig.run("peek", "--stream", "x")
    deal(rig, [*events[300:], events[0], events[0]])  # one id on three partitions
    for partition in 2, 0, 1:
        rig.mark(partition=partition)
    whole = result(rig)
    assert whole["weight"] == pytest.approx(rig.solve(events)[0]["weight"], rel=0.01)
    assert len(set(ids(whole))) == whole["size"] == len(rig.read(chosen))
    assert whole["stats"]["duplicates"] == 2

    deal(rig, matching(10))
    rig.run("end", "--stream", "x")
    deal(rig, matching(7))
    assert seen([result(rig)]) == [10]
    rig.mark("nobody", partition=1)
    found = sorted(rig.solutions(4), key=lambda solution: solution["stream"])
    assert [(s["trigger"], s["stats"]["seen"]) for s in found] == [("end", 0), ("peek", 300), ("end", 902), ("end", 10)]
    assert sum(s["seen"] for shard in json.loads(rig.run("inspect", "--json").stdout) for s in shard["streams"]) == 7
    rig.run("check")


def test_a_backlog_with_a_reused_name_is_cut_as_it_was_live(spread):
    rig, stamp = spread(), int(time.time() * 1000) - 10**6
    sizes = [n % 7 + 1 for n in range(60)]
    for n, size in enumerate([*sizes, 5]):
        deal(rig, matching(size), timestamp=stamp + 10 * n)
        if n < len(sizes):
            rig.send([{"kextd": "end", "stream": "x"}], n % 2, timestamp=stamp + 10 * n + 1)
    rig.send(matching(4, "skewed"), 2)  # its producer's clock is ahead of the marker's
    rig.send([{"kextd": "end", "stream": "skewed"}], 0, timestamp=stamp + 1000)
    rig.start()
    found = sorted(rig.solutions(61), key=lambda solution: solution["stream"])
    assert seen(found) == [4, *sizes]


@pytest.mark.parametrize(
    ("topic", "moment"),
    [("shares", "before:commit_transaction"), ("shares", "after:commit_transaction"), ("out", "after:head")],
)
def test_a_crash_while_shares_are_handed_over_or_merged(spread, monkeypatch, topic, moment):
    rig, events = spread(kafka__client__message_max_bytes=20_000), matching(3000, nodes=60)
    deal(rig, events)
    monkeypatch.setenv("SABOTAGE_TOPIC", f".{topic}")
    doomed = rig.start("tests.support.sabotage", moment).has_read(3000).checkpointed()
    rig.mark(partition=1)
    assert doomed.process.wait(60) == -signal.SIGKILL
    rig.start()
    (solution,) = rig.solutions()
    assert (solution["stats"]["seen"], solution["stats"]["duplicates"]) == (3000, 0)
    assert solution["weight"] == pytest.approx(rig.solve(events)[0]["weight"], rel=0.01)


def test_windows_of_a_backlog_on_uneven_partitions_and_then_of_a_quiet_topic(spread):
    rig, events = spread(WINDOWS, 4), timed(3000, 2)
    for partition, share in enumerate(([0, 1, 2, 3, 4, 5, 6], [7, 8], [9])):  # the last stays empty
        rig.send([event for event in events if event["id"] % 10 in share], partition)
    daemon, most = rig.start().active(4), 0
    while daemon.metric("kextd_solutions_total") < 100 and daemon.process.poll() is None:
        most = max(most, daemon.metric("kextd_open_windows"))
        time.sleep(0.05)
    assert 0 < most < 3 * 20
    assert starts(published := rig.solutions(100)) == list(range(0, 6000, 60))
    assert [s["weight"] for s in published] == pytest.approx([s["weight"] for s in rig.solve(events)])
    assert seen(published) == [30] * 100

    rig.send(events[:1], 3)
    burst = timed(300, 1, first=6000)
    for partition in range(3):
        rig.send(burst[partition::3], partition)
        time.sleep(0.3)
    assert seen(rig.solutions(105)[100:]) == [60] * 5
    assert [b"is late" in told["kextd.reason"] for _, told in rig.dead_letters()] == [True]


def test_an_end_publishes_windows_once_also_for_a_partition_that_had_none(spread):
    rig = spread(WINDOWS.replace('"2s"', '"never"'))
    deal(rig, [*timed(60, 1), {"id": 4, "s": "x", "cancel": True}, *timed(10, 1, first=60)], 2)
    daemon = rig.start()
    rig.run("peek", "--stream", "x")
    rig.run("end", "--stream", "x")
    found = rig.solutions(4)
    assert [(s["trigger"], s["stats"]["seen"]) for s in found] == [("peek", 61), ("peek", 10), ("end", 61), ("end", 10)]
    rig.send(timed(1, 1, first=71), 2)
    daemon.until(lambda: daemon.metric("kextd_events_total", outcome="late") == 1)
    rig.send(timed(1, 1, first=500), 2)
    assert rig.solutions(4) == found
    assert "other windows" in rig.run("check", ok=False, window__size="2m").stderr


def test_the_marker_topic_cuts_exactly_and_a_partition_that_is_added_counts(spread):
    rig = spread(partitions=2, kafka__marker_topic=(markers := f"markers-{time.time_ns()}"))
    for size in 30, 20:
        deal(rig, matching(size), 2)
        rig.run("end", "--stream", "x")
    deal(rig, matching(10), 2)
    rig.start()
    assert seen([result(rig)]) == [20]
    rig.grow(3)
    rig.producer = rig.new_producer()
    deal(rig, matching(9, first=10))
    rig.send([b"{", {"kextd": "end", "stream": "x"}], topic=markers)
    assert seen(rig.solutions(3)) == [30, 20, 19]
    assert len(rig.dead_letters()) == 1


def test_lost_notes_and_a_changed_shares_topic_are_refused_until_a_reset(spread):
    rig = spread(partitions=2)
    notes, shares = f"{rig.group}.notes", f"{rig.group}.shares"
    deal(rig, matching(10), 2)
    rig.start().has_read(10).stop()
    rig.send([b"foreign"], topic=notes)
    for future in rig.admin.delete_records([TopicPartition(notes, 0, rig.ends(notes)[0])]).values():
        future.result(30)
    assert f"of {notes} were deleted" in rig.start().refusal()
    rig.run("reset", "--accept-gap", "--yes")
    rig.mark()
    daemon = rig.start()
    assert seen(rig.solutions()) == [10]

    rig.grow(3)
    daemon.active(3)
    rig.admin.create_partitions([NewPartitions(shares, 3)])[shares].result(30)
    assert "had 2 partitions and has 3" in daemon.refusal()
    until(lambda: rig.partitions(shares) == 3)
    rig.run("reset", "--start-over", "--yes")
    rig.start()
    assert seen(rig.solutions(2)) == [10, 10]
