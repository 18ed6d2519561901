"""Decisions on Kafka: the same as from a file, in each layout, and however many there are."""

import json
import signal
from collections import Counter

import pytest

from tests.support.instances import matching
from tests.support.rig import MATCHING
from tests.support.waiting import until

DISPATCH = """
window = { size = "30s", time = "t", grace = "0s", idle = "never", wait = "60s" }
[problem]
id = "id"
weight = "w"
stream = "s"
withdraw_when = "cancel"
constraints = [{ name = "one trip at a time", type = "capacity", fields = ["a"], limit = 1, lasts = "90s" }]
"""
START = 1_700_000_040


def from_file(rig, events, **settings):
    path = rig.folder / "decisions.jsonl"
    rig.run(
        "solve",
        "-",
        "--skip-bad-rows",
        "--decisions",
        path,
        input="\n".join(map(json.dumps, events)).encode(),
        **settings,
    )
    return list(map(json.loads, path.read_text().splitlines()))


def in_order(decisions):
    return sorted(decisions, key=lambda decision: (decision["id"], decision["decision"]))


@pytest.mark.parametrize("layout", ["topic", "keyed"])
def test_the_daemon_decides_as_solve_does_across_a_crash(new_rig, layout):
    rig = new_rig(DISPATCH, kafka__layout=layout).with_decisions()
    events = [event | {"t": START + n, "a": n % 7} for n, event in enumerate(matching(300))]
    events[5]["w"] = 0
    for n in range(290, 0, -10):
        events.insert(n, {"id": events[max(n - 40, 0)]["id"], "s": "x", "t": events[n]["t"], "cancel": True})
    expected = from_file(rig, events)
    assert {decision.get("reason", decision["decision"]) for decision in expected} == {
        *("chosen", "released", "withdrawn", "limit_used", "outweighed", "ignored")
    }

    rig.send(events[:150], key="x")
    rig.start().has_read(150).checkpointed().kill()
    rig.send([*events[150:], {"id": "none", "s": "x", "cancel": True, "t": START + 3600}], key="x")
    rig.start()
    until(lambda: len(rig.decisions()) >= len(expected))
    assert in_order(rig.decisions()) == in_order(expected)


def test_in_layout_spread_each_element_has_one_decision_though_shards_let_many_go(new_rig):
    rig = new_rig(partitions=3, kafka__layout="spread", solver__reserve=1).with_decisions()
    rig.send(matching(6000, nodes=30), lambda n: n % 3)
    rig.mark()
    daemon = rig.start()
    (solution,) = rig.solutions()
    decisions = rig.decisions()
    assert sorted(int(decision["id"]) for decision in decisions) == list(range(6000))
    assert {d["id"] for d in decisions if d["decision"] == "chosen"} == {e["id"] for e in solution["elements"]}
    reasons = Counter(decision.get("reason") for decision in decisions)
    assert reasons["let_go"] > 1000
    daemon.until(lambda: daemon.metric("kextd_decisions_total", reason="outweighed") == reasons["outweighed"] > 0)


def test_more_refusals_than_a_transaction_takes_go_out_in_several_and_outlive_a_crash_between_them(new_rig):
    rig = new_rig(MATCHING + 'name = "' + "n" * 200 + '"', solver__hold_elements=10**6).with_decisions()
    rig.settings["checkpoint__interval_seconds"] = 3600
    rig.send({"id": n, "s": "x", "w": 1 + n % 97, "a": 0, "b": 1} for n in range(80_000))
    rig.mark()
    assert rig.start("tests.support.sabotage", "after:commit_transaction").process.wait(60) == -signal.SIGKILL
    assert 1000 < len(rig.decisions()) < 80_000

    del rig.settings["kafka__decision_topic"]
    assert "decisions are yet to be published" in rig.start().refusal()
    rig.with_decisions()
    rig.start()
    until(lambda: len(rig.decisions()) >= 80_000)
    assert sorted(int(decision["id"]) for decision in rig.decisions()) == list(range(80_000))
    assert len(rig.published()) == 1
