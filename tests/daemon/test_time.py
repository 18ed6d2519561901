"""The rule for time, through the real process. tests/engine has it under many more orders and clocks."""

import json
import time

import pytest

from tests.daemon.test_windows import START, starts

PROBLEM = """
[problem]
id = "id"
on_repeat = "replace"
withdraw_when = "cancel"
constraints = [{ type = "count", limit = 1000 }]
[window]
time = "t"
"""


def event(id, t):
    return {"id": id, "t": t, "weight": 1}


def reasons(rig):
    return [told["kextd.reason"].decode() for _, told in rig.dead_letters()]


@pytest.mark.parametrize("layout", ["topic", "spread"])
def test_a_backlog_of_replacements_and_cancellations_gives_what_it_gave_live(new_rig, layout):
    """60 ids, each sent once a minute for ten minutes, and cancelled once its window is over."""
    rig = new_rig(PROBLEM + 'size = "30s"\nidle = "never"', partitions=3, kafka__layout=layout)
    for partition in range(3):
        events = [event(id, START + 60 * minute + id) for minute in range(10) for id in range(partition, 60, 3)]
        cancels = [{"id": one["id"], "t": one["t"] + 45, "cancel": True} for one in events if one["id"] % 2]
        rig.send([*sorted(events + cancels, key=lambda one: one["t"]), event(-1, START + 9000)], partition)
    rig.start()
    assert [solution["size"] for solution in rig.solutions(20)] == [30] * 20


def test_what_lies_too_far_ahead_is_judged_by_the_records_timestamp_and_a_fast_clock_makes_nothing_late(new_rig):
    rig, now = new_rig(PROBLEM + 'size = "1s"\ngrace = "0s"\nidle = "never"'), int(time.time())
    then = now - 3 * 86_400
    for id, t, written in (
        (1, then + 2 * 86_400, then),
        (2, then, then),
        (3, now + 1200, now - 9),
        (4, now - 8, now - 8),
    ):
        rig.send([event(id, t)], timestamp=written * 1000)
    rig.start()
    assert [solution["elements"][0]["id"] for solution in rig.solutions(2, 30)] == ["2", "4"]
    assert ["max_ahead" in reason for reason in reasons(rig)] == [True]


def test_starting_over_from_the_committed_offsets_publishes_no_window_again(new_rig):
    rig = new_rig(PROBLEM + 'size = "1m"\nidle = "never"')
    rig.send([event(1, START), event(2, START + 100)])
    daemon = rig.start()
    rig.solutions()
    daemon.stop()
    rig.run("reset", "--start-over", "--from", "committed", "--yes")
    rig.send([event(3, START + 1), event(4, START + 130), event(5, START + 300)])
    daemon = rig.start()
    assert starts(rig.solutions(2)) == [0, 120]
    assert ["is late" in reason for reason in reasons(rig)] == [True]
    daemon.stop()
    rig.run("reset", "--start-over", "--yes")
    rig.start()
    assert starts(rig.solutions(5)[2:]) == [0, 60, 120]


def test_an_open_transaction_is_named_and_makes_the_replica_not_ready(new_rig):
    rig = new_rig(PROBLEM + 'size = "1m"\nidle = "never"', partitions=2)
    rig.send([event(1, START)], 1)
    (producer := rig.new_producer(**{"transactional.id": rig.input})).init_transactions(30)
    producer.begin_transaction()
    rig.send([event(2, START + 1), event(3, START + 100)], 1, producer)
    rig.send([event(4, START + 100)])
    daemon = rig.start("tests.support.hasty", ":")
    (line,) = daemon.until(lambda: daemon.logged("waiting for a producer to commit or abort its open transaction"), 30)
    assert (json.dumps(line["transaction_begins_at"]), daemon.get("/readyz")[0]) == ('{"1": 1}', 503)
    producer.commit_transaction(30)
    assert rig.solutions()[0]["size"] == 2
    daemon.ready()
