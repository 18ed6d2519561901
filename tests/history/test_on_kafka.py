"""The rules of an id's history in which the broker plays a part: partitions, timestamps, silence and a crash."""

import time

from tests.support.waiting import until

BOOKINGS = """
window = { size = "1s", time = "t", grace = "GRACE", idle = "IDLE" }
[problem]
id = "id"
withdraw_when = "cancel"
on_repeat = "replace"
constraints = [{ type = "capacity", fields = ["seat"], limit = 1, lasts = "forever" }]
"""
START = 1_700_000_040


def told(rig, count):
    until(lambda: len(rig.decisions()) >= count)
    return sorted((decision["id"], decision.get("reason", decision["decision"])) for decision in rig.decisions())


def booking(id, time, seat, weight=1):
    return {"id": id, "t": time, "seat": seat, "weight": weight}


def test_a_cancellation_that_overtakes_and_a_moved_booking_hold_across_a_crash(new_rig):
    rig = new_rig(BOOKINGS.replace("GRACE", "5s").replace("IDLE", "never"), partitions=2).with_decisions()
    rig.send([{"id": "big", "t": START + 1, "cancel": True}, booking("g1", START + 2, 1)], partition=1)
    rig.start().has_read(2).checkpointed().kill()
    rig.send([booking("big", START, 7, 9), booking("small", START, 7), booking("g1", START + 12, 2)], partition=0)
    rig.send([booking("g2", START + 24, 2), booking("g3", START + 24, 1)], partition=1)
    for partition in 0, 1:
        rig.send([booking(f"last{partition}", START + 99, 99)], partition)
    rig.start()
    expected = {
        "big": ["withdrawn"],
        "g1": ["changed", "chosen"],
        "g2": ["limit_used"],
        "g3": ["chosen"],
        "small": ["chosen"],
    }
    assert told(rig, 6) == [(id, decision) for id, decisions in expected.items() for decision in decisions]


def test_on_a_quiet_topic_a_cancellation_with_no_time_releases_its_pin(new_rig):
    rig = new_rig(BOOKINGS.replace("GRACE", "0s").replace("IDLE", "1s"), partitions=2).with_decisions()
    daemon = rig.start().active()
    rig.send([booking("a", time.time(), 1)])
    daemon.until(lambda: daemon.metric("kextd_pinned_elements") == 1)
    rig.send([{"id": "a", "cancel": True}], partition=1)
    assert told(rig, 2) == [("a", "chosen"), ("a", "released")]
    daemon.until(lambda: daemon.metric("kextd_pinned_elements") == 0)
