"""A newer kextd, or a changed problem, takes over in the middle of a stream."""

import json
import signal

import pytest

from tests.daemon.test_decisions import from_file
from tests.daemon.test_windows import WINDOWS, starts, timed
from tests.support import ROOT, released
from tests.support.instances import matching
from tests.support.rig import MATCHING, Daemon, environment, essence
from tests.support.waiting import until


def start_released(rig, commit=released.FIRST):
    log = rig.folder / f"daemon-{len(rig.daemons)}.log"
    rig.daemons.append(Daemon(released.command("run", commit=commit), environment(**rig.settings), log))
    return rig.daemons[-1]


@pytest.mark.parametrize("mode", ["paper", "refined"])
@pytest.mark.parametrize("layout", ["topic", "keyed"])
def test_the_first_release_is_taken_over_with_nothing_lost(new_rig, layout, mode):
    rig = new_rig(partitions=2, kafka__layout=layout, solver__mode=mode, solver__reserve=0.5)
    streams = {"x": matching(5000), "y": matching(30, "y")}
    rig.send([*matching(3, "done"), {"kextd": "end", "stream": "done"}], key="done")
    for partition, (name, events) in enumerate(streams.items()):
        rig.send(events[: len(events) * 2 // 3], partition, key=name)
    old = start_released(rig).has_read(3356)
    rig.solutions()
    old.stop()
    assert {shard["format"] for shard in json.loads(rig.run("inspect", "--json").stdout)} == {1}
    if (layout, mode) == ("topic", "paper"):
        assert "with the problem as it was" in rig.start(problem__weight="a").refusal()

    rig.start().active(2 if layout == "keyed" else 1).stop()
    assert {shard["format"] for shard in json.loads(rig.run("inspect", "--json").stdout)} == {5}
    rig.mark("done")
    for partition, (name, events) in enumerate(streams.items()):
        rig.send([*events[len(events) * 2 // 3 :], {"kextd": "end", "stream": name}], partition, key=name)
    rig.start()
    published = sorted(rig.solutions(3)[1:], key=lambda solution: solution["stream"])
    for solution, solved in zip(published, rig.solve(streams["x"] + streams["y"]), strict=True):
        assert [solution["stats"][name] for name in ("seen", "paper_weight", "levels")] == [
            solved["stats"][name] for name in ("seen", "paper_weight", "levels")
        ]
        assert solution["upper_bound"] >= solved["weight"] == pytest.approx(solution["weight"], rel=0.01)
        assert mode == "refined" or essence(solution) == essence(solved)


def windowed(new_rig, layout):
    """Four windows on two partitions, in thirds. Every fifth event is withdrawn a little later."""
    released.python(released.SECOND)
    rig = new_rig(WINDOWS.replace('"2s"', '"never"'), partitions=2, kafka__layout=layout)
    events = []
    for event in timed(1000, 0.25):
        event |= {"s": "xy"[event["id"] % 2] if layout == "keyed" else "x"}
        events += [event, {"id": event["id"] - 4, "s": event["s"], "cancel": True}][: 1 + (event["id"] % 5 == 0)]

    def send(third):
        for partition in 0, 1:
            some = [event for event in events[400 * third : 400 * third + 400] if event["id"] % 2 == partition]
            rig.send(some, partition, key=some[0]["s"])

    def check():
        def summary(solutions):
            return sorted((s["window"]["start"], s["stream"], s["stats"]["seen"], s["weight"]) for s in solutions)

        solved = [solution for solution in rig.solve(events) if starts([solution]) < [240]]
        for ours, expected in zip(summary(rig.solutions(len(solved))), summary(solved), strict=True):
            assert ours == (*expected[:3], pytest.approx(expected[3], rel=0.01))
        assert rig.dead_letters() == []

    return rig, send, check


@pytest.mark.parametrize("layout", ["topic", "keyed", "spread"])
def test_the_second_release_is_taken_over_in_the_middle_of_a_window(new_rig, layout):
    rig, send, check = windowed(new_rig, layout)
    send(0)
    old = start_released(rig, released.SECOND).has_read(400)
    until(rig.published)
    old.stop()
    stored = json.loads(rig.run("inspect", "--json").stdout)
    assert {(shard["format"], bool(shard["streams"])) for shard in stored} == {(2, True)}
    send(1)
    send(2)
    rig.start()
    check()


def test_in_layout_spread_the_last_release_works_beside_this_one(new_rig):
    released.python(released.THIRD)
    rig, send, check = windowed(new_rig, "spread")
    old = start_released(rig, released.THIRD).active(2)
    send(0)
    new = rig.start().active(1)
    old.active(1)
    send(1)
    until(lambda: len(rig.published()) == 2)
    assert {shard["format"] for shard in json.loads(rig.run("inspect", "--json").stdout)} == {3, 5}
    old.stop()
    new.active(2)
    send(2)
    check()


def test_a_rolling_change_of_a_limit_with_a_crash_in_it(new_rig):
    rig = new_rig(MATCHING.replace("limit = 1", 'limits_file = "limits.csv"\nlimit = 1'))
    (table := rig.folder / "limits.csv").write_text("key,limit\nacme,1\n")

    def bids(stream, first):
        return [{"id": n, "s": stream, "w": 1, "a": "acme", "b": n} for n in range(first, first + 3)]

    first = rig.start().active()
    second = rig.start().ready()
    rig.send(bids("before", 0))
    first.has_read(3)
    table.write_text("key,limit\nacme,4\n")
    first.stop()
    second.active()
    renewed = rig.start().ready()
    rig.send(bids("meanwhile", 0))
    second.has_read(3).checkpointed().kill()
    rig.send(bids("before", 3) + bids("after", 0))
    renewed.has_read(6).checkpointed().kill()
    rig.send(bids("meanwhile", 3) + bids("after", 3))
    for name in "before", "meanwhile", "after":
        rig.mark(name)
    rig.send(bids("before", 6))
    rig.mark("before")
    rig.start()
    found = [(s["stream"], s["stats"]["seen"], s["size"]) for s in rig.solutions(4)]
    assert found == [("before", 6, 1), ("meanwhile", 6, 1), ("after", 6, 4), ("before", 3, 3)]

    def plans():
        live = {record.key(): record.value() for record in rig.read(rig.checkpoints)}
        return [value for value in live.values() if value and value.startswith(b"plan.")]

    until(lambda: len(plans()) == 1)


BUSY = """
window = { size = "30s", time = "t", grace = "0s", idle = "never", wait = "120s" }
[problem]
id = "id"
weight = "w"
stream = "s"
withdraw_when = "cancel"
constraints = [
  { name = "NAME", type = "capacity", fields = ["a"], limit = 1, lasts = "150s" },
  { type = "budget", cost = "b", limit = 900_000, period = "1h", pace = true },
]
"""


def test_the_third_release_is_taken_over_with_its_ledger_and_its_unsent_decisions(new_rig):
    """It is stopped with pins, waiting elements and pacing's samples; with withdrawals and an ignored event in an open
    window; and between two transactions of refusals. What is published in all is what an unbroken run gives. The
    budget is ample, since the two releases would pace a tight one differently."""
    python = released.python(released.THIRD)
    rig = new_rig(BUSY.replace("NAME", "n" * 200), checkpoint__interval_seconds=3600).with_decisions()
    start = 1_700_002_800
    events = [{"id": -n, "s": "crowd", "w": 1, "a": 0, "b": 0, "t": start + 119} for n in range(1, 80_000)]
    for event in matching(500):
        events.append(event | {"t": start + event["id"], "a": event["a"] % 25})
        if event["id"] % 9 == 8:
            events.append(
                {"id": max(event["id"] - 7 * (event["id"] % 17), 0), "s": "x", "cancel": True, "t": events[-1]["t"]}
            )
    events = sorted(
        [*events, {"id": "light", "s": "x", "w": 0, "a": 1, "b": 1, "t": start + 271}], key=lambda e: e["t"]
    )
    cut = next(n for n, event in enumerate(events) if event["t"] > start + 292)
    first = next(n for n, event in enumerate(events) if event["t"] >= start + 235)

    armed = {"SABOTAGE_TOPIC": ".decisions"}

    def start_old(*sabotage):
        command = (
            [python, "-I", ROOT / "tests/support/sabotage.py", *sabotage] if sabotage else [python, "-I", "-m", "kextd"]
        )
        log = rig.folder / f"daemon-{len(rig.daemons)}.log"
        rig.daemons.append(Daemon([*map(str, command), "run"], environment(**rig.settings) | armed, log))
        return rig.daemons[-1]

    rig.send(events[:first])
    old = start_old().has_read(first)
    until(lambda: len(rig.published()) >= 5)
    old.stop()
    rig.send(events[first:cut])
    for _ in range(8):  # a commit at a time
        assert start_old("after:commit_transaction").process.wait(60) == -signal.SIGKILL
        live = {record.key(): record.value() for record in rig.read(rig.checkpoints)}
        kinds = {key.split(b".")[0] for key, value in live.items() if value}
        if b"decisions" in kinds:
            break
    assert {b"decisions", b"ledgerpins", b"ledgerwaiting", b"ledgersample"} <= kinds
    assert json.loads(live[b"head"])["format"] == 3

    last = {"id": "last", "s": "end", "w": 1, "a": 0, "b": 0, "t": start + 3000}
    rig.send([*events[cut:], last])
    rig.start(checkpoint__interval_seconds=0.3)
    expected = [decision for decision in from_file(rig, events) if decision["stream"] != "end"]
    until(lambda: len(rig.decisions()) >= len(expected))
    assert sorted(map(gist, rig.decisions())) == sorted(map(gist, expected))
    assert {"chosen", "released", "withdrawn", "ignored"} <= {gist(decision)[3] for decision in expected}
    assert rig.dead_letters() == []


def gist(decision):
    return decision["stream"], decision["id"], decision["window"]["end"], decision.get("reason", decision["decision"])
