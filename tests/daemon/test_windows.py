"""Endless streams, through the real process."""

import json
import signal
import time
from datetime import datetime

import pytest

from tests.support.instances import matching
from tests.support.rig import MATCHING, essence
from tests.support.waiting import until

WINDOWS = MATCHING.replace("[problem]", '[problem]\nwithdraw_when = "cancel"') + (
    '[window]\nsize = "1m"\ntime = "t"\ngrace = "5s"\nidle = "2s"\n'
)
START = 1_700_000_040


def timed(count, step, first=0, **more):
    return [event | {"t": START + (first + n) * step} for n, event in enumerate(matching(count, first=first, **more))]


def starts(solutions):
    return [datetime.fromisoformat(solution["window"]["start"]).timestamp() - START for solution in solutions]


def test_a_backlog_on_uneven_partitions_gives_the_windows_of_a_file_with_few_open(new_rig):
    rig, events = new_rig(WINDOWS, partitions=4), timed(6000, 2)
    for partition, share in enumerate(([0, 1, 2, 3, 4, 5, 6], [7, 8], [9])):  # one after another; the last stays empty
        rig.send([event for event in events if event["id"] % 10 in share], partition)
    daemon, most = rig.start().active(), 0
    while daemon.metric("kextd_solutions_total") < 200 and daemon.process.poll() is None:
        most = max(most, daemon.metric("kextd_open_windows"))
    assert 0 < most < 25
    assert rig.dead_letters() == []
    solved = {json.dumps(s["window"]): s for s in rig.solve(events)}
    assert starts(published := rig.solutions(200)) == list(range(0, 12_000, 60))
    for solution in published:
        assert solution["stats"]["seen"] == 30
        assert solution["weight"] == pytest.approx(solved[json.dumps(solution["window"])]["weight"])
    assert daemon.until(lambda: daemon.metric("kextd_watermark_timestamp_seconds") == START + 12_000)


@pytest.mark.parametrize("moment", ["before:commit_transaction", "after:commit_transaction"])
@pytest.mark.parametrize("layout", ["topic", "keyed"])
def test_a_crash_while_windows_close_and_bids_are_withdrawn(new_rig, layout, moment):
    rig, events = new_rig(WINDOWS.replace('"2s"', '"never"'), kafka__layout=layout), []
    for event in timed(2000, 0.1):
        events += [event, {"id": event["id"] - 7, "s": "x", "cancel": True}] if event["id"] % 5 == 0 else [event]
    rig.send(events[:300], key="x")
    doomed = rig.start("tests.support.sabotage", moment).has_read(300).checkpointed()
    rig.send([*events[300:], events[0], events[0] | {"t": time.time() + 10**8}], key="x")
    assert doomed.process.wait(60) == -signal.SIGKILL
    daemon = rig.start().active()
    assert list(map(essence, rig.solutions(3))) == list(map(essence, rig.solve(events)[:3]))
    late, ahead = (told["kextd.reason"] for _, told in rig.dead_letters())
    assert (b"is late" in late, b"max_ahead" in ahead) == (True, True)
    daemon.until(lambda: daemon.metric("kextd_open_windows") == 1)
    rig.run("end", "--stream", "x")
    assert essence(rig.solutions(4)[3]) == essence(rig.solve(events)[3]) | {"trigger": "end"}


def test_a_partition_behind_an_open_transaction_is_not_idle(new_rig):
    rig = new_rig(WINDOWS, partitions=2)
    (producer := rig.new_producer(**{"transactional.id": rig.input})).init_transactions(30)
    producer.begin_transaction()
    rig.send(timed(5, 1, first=10), 1, producer)
    rig.send(timed(5, 1) + timed(1, 1, first=200))
    rig.start().has_read(6)
    time.sleep(4)
    assert rig.published() == []
    producer.commit_transaction(30)
    assert [solution["stats"]["seen"] for solution in rig.solutions(2)] == [10, 1]


def test_records_own_timestamps_close_windows_and_events_that_are_filtered_do_too(new_rig):
    problem = MATCHING.replace("[problem]", '[problem]\nwhere = "w > 0"') + '[window]\nsize = "1m"\nidle = "never"'
    rig = new_rig(problem, partitions=2)
    rig.send(matching(5), timestamp=START * 1000)
    rig.start().has_read(5)
    for partition in 0, 1:
        rig.send([{"ping": True}], partition, timestamp=(START + 70) * 1000)
    assert starts(until(rig.published)) == [0]
