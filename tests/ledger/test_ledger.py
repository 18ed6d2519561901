"""Limits that last, and elements that wait: each rule by an example, through the shard loop."""

import dataclasses
import random
import threading
from collections import Counter

import pytest

import kextd
from kextd.codecs.options import InputOptions
from kextd.engine.settle import settle
from kextd.ledger.pins import Pins
from kextd.problem.problem import Problem
from kextd.problem.windows import WindowOptions
from tests.support.deployment import Deployment
from tests.support.examples import WINDOW, cancel, chosen, new, offer, one_each, problem, reasons, tick
from tests.support.shards import NOW


@pytest.mark.parametrize(
    ("lasting", "free_again_at"),
    [({}, 20), ({"lasts": "10s"}, 20), ({"lasts": "11s"}, 30), ({"lasts_field": "trip"}, 40), ({"period": "1h"}, 3610)],
)
def test_a_chosen_element_counts_in_each_window_that_ends_before_its_time_is_up(lasting, free_again_at):
    events = [offer(f"e{t}", t, trip=30) for t in (0, 10, 20, 30, 3599, 3600)]
    taken = [end for end, ids in chosen(new(one_each(**lasting)), *events, tick(9999)).items() if ids]
    assert taken[:2] == [10, free_again_at]


@pytest.mark.parametrize(
    ("period", "last", "first"),
    [
        ("1d", "2026-03-29T23:59+02:00", "2026-03-30T00:00+02:00"),
        ("1w", "2026-03-29T23:59+02:00", "2026-03-30T00:00+02:00"),
        ("1mo", "2026-03-31T23:59+02:00", "2026-04-01T00:00+02:00"),
    ],
)
def test_periods_follow_the_zones_calendar(period, last, first):
    """29 March 2026 is a Sunday, on which Oslo's clocks are set forward."""
    deployment = new(one_each(period=period), window={"size": "15m", "timezone": "Europe/Oslo"})
    events = offer("a", "2026-03-29T00:00+01:00"), offer("b", last), offer("c", first), tick("2026-05-01")
    assert list(chosen(deployment, *events).values()) == [["a"], [], ["c"]]


@pytest.mark.parametrize(
    ("unit", "scale", "spell"), [("s", 1, int), ("ms", 1000, lambda time: 1000 * time), ("ms", 1000, int)]
)
def test_a_booking_counts_until_its_interval_ends(unit, scale, spell):
    rooms = kextd.NoOverlap(start="from", end="to", limit=2, lasts="interval")
    deployment = new(rooms, window={"unit": unit})
    start = NOW - 1000
    stays = [(0, 100, 200), (10, 150, 300), (20, 190, 210), (30, 200, 400), (290, 250, 260), (300, 250, 260)]
    events = [
        offer(n, scale * (start + t), **{"from": spell(start + a), "to": spell(start + b)})
        for n, (t, a, b) in enumerate(stays)
    ]
    assert list(chosen(deployment, *events, tick(scale * NOW)).values()) == [["0"], ["1"], [], ["3"], [], ["5"]]


def test_a_pinned_id_is_a_duplicate_until_it_is_withdrawn_or_runs_out():
    deployment = new(one_each(limit=9, lasts="30s"), on_repeat="replace")
    events = offer("a", 0), offer("a", 10, 5), cancel("a", 20), offer("a", 21, 6), offer("a", 30), offer("a", 50)
    assert chosen(deployment, *events, tick(99)) == {10: ["a"], 20: [], 30: ["a"], 40: [], 60: ["a"]}
    assert [s.stats.duplicates for s in deployment.solutions] == [0, 1, 0, 1, 0]


def test_a_withdrawal_releases_only_for_the_windows_that_end_after_its_time():
    deployment = new(one_each(lasts="forever"), window={"grace": "15s"})
    events = offer("a", 0), cancel("a", 30), offer("b", 29), offer("c", 31), tick(99)
    assert chosen(deployment, *events) == {10: ["a"], 30: [], 40: ["c"]}


def test_a_withdrawal_with_no_time_releases_from_its_timestamp_on_also_in_a_backlog():
    deployment = Deployment(problem(one_each(lasts="forever")), partitions=2, window=WINDOW)
    start = NOW - 1000
    deployment.write(offer("a", start), tick(start + 10), stamp=(start + 10) * 1000)
    deployment.write(cancel("a", None), stamp=(start + 55) * 1000)
    for n in 20, 50:
        deployment.write(offer(f"e{n}", start + n), partition=1, stamp=(start + n) * 1000)
    deployment.write(tick(NOW), partition=1)
    assert list(chosen(deployment, tick(NOW)).values()) == [["a"], [], ["e50"]]


def test_a_withdrawal_that_comes_while_its_element_is_being_finished_releases_it(monkeypatch):
    begun, go_on = threading.Event(), threading.Event()

    def slowly(*args):
        begun.set()
        assert go_on.wait(30)
        return settle(*args)

    monkeypatch.setattr("kextd.daemon.finisher.settle", slowly)
    monkeypatch.setattr("kextd.daemon.finisher.Finisher._is_quick", lambda *_: False)
    deployment = new(one_each(lasts="forever")).write(offer("a", 0), tick(10)).step()
    assert begun.wait(30)
    deployment.write(cancel("a", 11), offer("b", 12), tick(20)).step().commit().crash()
    assert not deployment.solutions
    go_on.set()
    assert chosen(deployment) == {10: ["a"], 20: ["b"]}


def test_withdraw_by_takes_back_what_is_held_what_waits_and_what_is_pinned():
    deployment = new(one_each("order", lasts="1h"), one_each(lasts="1h"), withdraw_by="order", window={"wait": "1m"})
    events = [
        offer("won", 0, 9, order="o1"),
        offer("waits", 1, 8, "other", order="o1"),
        offer("next", 2, 1, order="o2"),
    ]
    events += [offer("held", 20, 7, "third", order="o1"), {"order": "o1", "t": 21, "cancel": True}, cancel("next", 22)]
    assert chosen(deployment, *events, tick(99)) == {10: ["won"], 30: ["next"]}
    assert reasons(deployment) == ["order: is missing or null"]


def test_a_window_with_no_events_is_published_only_if_it_chooses():
    deployment = new(one_each(lasts="30s"), window={"wait": "65s"})
    events = [offer(id, 0, weight) for weight, id in enumerate("dcba", 1)]
    assert chosen(deployment, *events, tick(999)) == {10: ["a"], 40: ["b"], 70: ["c"]}
    assert [(s.trigger, s.stats.seen) for s in deployment.solutions] == [("window", 4), ("window", 0), ("window", 0)]


def test_an_element_waits_for_each_window_that_begins_by_its_deadline():
    deployment = new(one_each(lasts="30s"), window={"wait_until": "until"})
    events = offer("a", 0, 3, until=0), offer("b", 0, 2, until=29), offer("c", 0, 1, until=30)
    assert chosen(deployment, *events, tick(999)) == {10: ["a"], 40: ["c"]}


@pytest.mark.parametrize("wait", [{"wait": "5m"}, {"wait_until": "until"}])
def test_waiting_elements_are_chosen_by_the_wall_clock_when_the_input_is_idle(wait):
    deployment = new(one_each(lasts="60s"), window={"idle": "2s"} | wait)
    deployment.write(offer("a", NOW, 2, until=NOW + 300), offer("b", NOW, 1, until=NOW + 300)).wait(69)
    assert len(deployment.solutions) == 1
    assert [[e.id for e in s.elements] for s in deployment.wait(3).solutions] == [["a"], ["b"]]


def test_a_pause_in_old_data_with_deadlines_makes_nothing_late():
    deployment = new(one_each(lasts="60s"), window={"idle": "2s", "wait_until": "until"})
    deployment.write(offer("a", 100, until=9999), stamp=100_000).wait(30).write(
        offer("b", 500, until=9999), stamp=500_000
    )
    assert [[e.id for e in s.elements] for s in deployment.wait(30).solutions] == [["a"], ["b"]]


def test_a_row_that_changes_every_few_seconds_is_chosen():
    deployment = new(one_each(lasts="1h"), on_repeat="replace", window={"size": "30s", "grace": "10s", "wait": "5m"})
    deployment.write(*[offer("row", t, weight=t + 1) for t in range(0, 100, 5)], tick(999)).finish()
    assert [element.weight for solution in deployment.solutions for element in solution.elements] == [36]


def test_a_replacement_that_cannot_be_chosen_still_replaces_what_waits():
    deployment = new(one_each(lasts="30s"), on_repeat="replace", window={"wait": "5m"})
    assert chosen(deployment, offer("a", 0, 2), offer("b", 0), offer("b", 20, weight=0), tick(999)) == {
        10: ["a"],
        30: [],
    }


def test_another_event_with_a_waiting_id_is_a_dead_letter():
    deployment = new(one_each(lasts="30s"), window={"wait": "5m"})
    assert chosen(deployment, offer("a", 0, 2), offer("b", 0), offer("b", 20, 5), tick(999)) == {10: ["a"], 40: ["b"]}
    assert reasons(deployment) == ["id: 'b' is already waiting, with other content"]
    assert deployment.solutions[1].weight == 1


def test_a_tables_delete_releases_in_whichever_stream_and_an_update_that_is_filtered_does_not():
    def change(op, id, t, **row):
        row = offer(id, t, s="north", **row)
        return {
            "op": op,
            "source": {},
            "before": {"id": id, "t": t} if op == "d" else None,
            "after": None if op == "d" else row,
        }

    rows = Problem(id="id", stream="s", where="not assigned", constraints=[one_each(lasts="forever")])
    deployment = Deployment(rows, partitions=1, window=WINDOW, input=InputOptions(envelope="debezium"))
    events = [change("c", "a", 0), change("u", "a", 10, assigned=True), change("c", "b", 20), change("d", "a", 30)]
    assert chosen(deployment, *events, change("c", "c", 31), change("c", "z", 99)) == {10: ["a"], 30: [], 40: ["c"]}


def test_streams_that_markers_end_follow_the_markers_timestamps_and_a_peek_pins_nothing():
    deployment = Deployment(problem(one_each(lasts="60s")), partitions=1)
    for id, at, kind in ("a", 0, "peek"), ("b", 0, "end"), ("c", 59, "end"), ("d", 60, "end"):
        deployment.write(offer(id, 0, weight=ord(id)), {"kextd": kind}, stamp=(NOW - 100 + at) * 1000)
    deployment.write(cancel("d", 0), offer("e", 0), {"kextd": "end"}, stamp=(NOW - 39) * 1000)
    assert [[e.id for e in s.elements] for s in deployment.finish()] == [["a"], ["b"], [], ["d"], ["e"]]


def test_a_peek_at_a_window_sees_the_pins_and_what_waits():
    deployment = new(one_each(lasts="20s"), window={"wait": "1m"})
    deployment.write(
        offer("a", 0, 9), offer("b", 0, 5), offer("c", 20, 1), {"kextd": "peek"}, offer("d", 21, 7), tick(30)
    )
    assert [(s.trigger, s.elements[0].id) for s in deployment.finish()] == [
        ("window", "a"),
        ("peek", "b"),
        ("window", "d"),
    ]


def test_no_window_is_settled_after_a_later_one_that_a_marker_has_ended():
    deployment = new(one_each(lasts="forever"), window={"grace": "1m"})
    deployment.write(offer("a", 25), {"kextd": "end"}).finish()
    assert chosen(deployment.crash(), offer("b", 5), offer("c", 35), tick(999)) == {30: ["a"], 40: []}
    assert "is late" in reasons(deployment)[0]


def test_the_latest_limit_that_an_event_carries_holds_for_those_that_wait():
    deployment = new(kextd.Capacity(fields=["key"], limit_field="most", lasts="forever"), window={"wait": "1m"})
    events = offer("a", 0, 9, most=1), offer("b", 0, 5, most=1), offer("c", 10, 1, most=2), tick(99)
    assert chosen(deployment, *events) == {10: ["a"], 20: ["b"]}


# Bad input


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        ({"trip": None}, "trip: is missing or null"),
        ({"trip": -1}, "trip: -1 is negative"),
        ({"trip": NOW}, "trip: 1.8e+09 is over ten years"),
        ({"trip": "soon"}, "trip: "),
        ({"until": None}, "until: is missing or null"),
        ({"until": NOW * 1000}, "is over ten years from its event's time"),
        ({"from": 600, "to": 660}, "to: 660 lies over ten years before its event"),
    ],
)
def test_a_duration_that_is_missing_negative_or_absurd_is_that_events_dead_letter(bad, reason):
    rooms = kextd.NoOverlap(start="from", end="to", lasts="interval")
    deployment = new(one_each(lasts_field="trip"), rooms, window={"wait_until": "until"})
    good = offer("good", NOW - 99, trip=5, until=NOW, **{"from": NOW, "to": NOW + 9})
    assert list(chosen(deployment, good | {"id": "bad", "weight": 9} | bad, good, tick(NOW)).values()) == [["good"]]
    assert [reason in found for found in reasons(deployment)] == [True]


def test_only_an_element_that_the_constraint_binds_needs_a_duration():
    deployment = new(one_each(lasts_field="trip", where="by_car"))
    assert chosen(deployment, offer("walk", 0), offer("drive", 0, by_car=True, trip=9), tick(10)) == {
        10: ["walk", "drive"]
    }


def test_an_element_on_which_an_oracle_raises_beside_the_pins_is_a_dead_letter():
    deployment = new(kextd.Oracle(factory="tests.support.oracles:touchy", k=1, lasts="forever"))
    assert chosen(deployment, offer("a", 0), offer("b", 10, 9, boom=True), offer("c", 20), tick(30)) == {
        10: ["a"],
        30: ["c"],
    }
    assert "the oracle raised ZeroDivisionError" in reasons(deployment)[0]


# What it costs


def test_what_has_expired_leaves_memory_and_the_checkpoint():
    deployment = new(one_each(lasts="1m"), window={"wait": "30s"}, remember="30s")
    chosen(deployment, *[offer(n, n / 50, key=n // 2) for n in range(1000)], tick(20))
    reading = deployment.shard().reading()
    assert (reading.pinned_elements, reading.waiting_elements) == (500, 500)
    assert reading.checkpoint_bytes > 30_000
    chosen(deployment, tick(80))
    reading = deployment.shard().reading()
    assert (reading.pinned_elements, reading.waiting_elements, reading.ledger_bytes) == (0, 0, 0)
    assert reading.checkpoint_bytes < 1000


def test_a_commit_writes_what_changed_however_large_the_ledger_is():
    written = []
    for pinned in 1000, 20_000:
        deployment = new(one_each(lasts="1d"))
        chosen(deployment, *[offer(n, 0, key=n) for n in range(pinned)], tick(10))
        before = deployment.checkpoints[0]
        chosen(deployment, cancel(7, 10), offer("new", 10), tick(20))
        written.append(sum(len(value) for key, value in deployment.checkpoints[0].items() if before.get(key) != value))
    assert written[1] < 2 * written[0] < 10_000


def test_waiting_elements_are_looked_at_again_only_when_something_is_freed_for_them(monkeypatch):
    looked_at, obstacles = [], Pins.obstacles
    monkeypatch.setattr(Pins, "obstacles", lambda self, some: looked_at.append(len(some)) or obstacles(self, some))
    deployment = new(one_each(lasts="30m"), window={"wait": "50m"})
    others = [offer(f"other{n}", 100 + 10 * n, key=n) for n in range(20)]
    assert len(chosen(deployment, *[offer(n, 0) for n in range(500)], *others, tick(3500))) == 22
    assert len([count for count in looked_at if count > 1]) == 2  # in each window that chose one
    assert sum(looked_at) < 700


@pytest.mark.parametrize("limit", [1, 40])
def test_of_a_long_queue_for_one_key_only_the_heaviest_are_looked_at_also_after_a_restart(limit):
    weights = random.Random(0).choices(range(1, 200), k=600)
    events = [offer(n, 0, weight) for n, weight in enumerate(weights)]
    runs = []
    for crashes in False, True:
        deployment = new(one_each(limit=limit, lasts="20s"), window={"wait": "1d"})
        deployment.write(*events, cancel(weights.index(150), 15))
        for t in range(30, 300, 30):
            chosen(deployment.crash() if crashes else deployment, tick(t))
        runs.append([(s.stats.held, s.upper_bound, [e.id for e in s.elements]) for s in deployment.solutions])
        taken = [element.weight for solution in deployment.solutions for element in solution.elements]
        assert taken == sorted(taken, reverse=True)
        assert Counter(taken[:-limit]) <= Counter(weights)
        assert len(taken) >= sum(weight > taken[-1] for weight in weights) - 1
    assert runs[0] == runs[1]
    assert max(held for held, _, _ in runs[0][1:]) <= max(16, 2 * limit)


@pytest.mark.parametrize("limit", [{"max_held_elements": 50}, {"max_state_bytes": 30_000}])
def test_a_ledger_that_would_pass_a_limit_stops_the_shard_and_forgets_nothing(limit):
    deployment = new(one_each(lasts="forever"), limits=limit)
    for n in range(100):
        try:
            chosen(deployment, offer(n, 10 * n, key=n))
        except kextd.KextdError as error:
            refusal = str(error)
            break
    assert f"pass limits.{next(iter(limit))}" in refusal
    deployment.reconfigure(limits=type(deployment.settings.limits)())
    found = chosen(deployment, offer("again", 2000, key=0), tick(9999))
    assert list(found.values()) == [*([str(number)] for number in range(n + 1)), []]


# Settings


@pytest.mark.parametrize(
    ("constraint", "sections", "refusal"),
    [
        ({"lasts": "1h"}, {"kafka": {"layout": "spread"}}, 'lasts does not work in layout "spread".*Use layout'),
        ({"lasts": "1h"}, {"window": {"size": "1m", "every": "30s"}}, "lasts does not work with window.every"),
        ({"lasts": "window"}, {"window": {"size": "1m", "every": "30s", "wait": "5m"}}, "window.wait does not work"),
        ({}, {"window": {"size": "1m", "wait": "5m"}}, r"every constraint must give lasts.*capacity\(key\) gives none"),
        ({"lasts": "1h"}, {"window": {"size": "1m", "wait": "30s"}}, "wait is shorter than size"),
        ({"period": "1h"}, {"window": {"size": "7m"}}, "would straddle two periods.*divides an hour"),
        ({"period": "1w"}, {"window": {"size": "7d"}}, "would straddle two periods.*divides a day"),
        ({"period": "1d"}, {"window": {"size": "45m", "timezone": "Europe/Oslo"}}, "would straddle two periods"),
        ({"period": "2d"}, {}, "'1h', '1d', '1w' or '1mo'"),
        ({"pace": True, "lasts": "1d"}, {}, "pace needs period"),
        ({"lasts": "1d", "period": "1d"}, {}, "give only one of"),
        ({"lasts": "interval"}, {}, "is for no_overlap"),
        ({"lasts": "trip_seconds"}, {}, "use lasts_field"),
    ],
)
def test_a_setting_that_cannot_work_is_refused_with_the_remedy(constraint, sections, refusal):
    constraints = [{"type": "capacity", "fields": ["key"], "limit": 1} | constraint]
    with pytest.raises(kextd.KextdError, match=refusal):
        kextd.replay({"problem": {"constraints": constraints}} | sections, [])


def test_a_problem_that_uses_nothing_new_has_the_fingerprint_that_it_had():
    plain = kextd.Capacity(fields=["key"], limit=1)
    assert b"lasts" not in Problem(constraints=[plain]).to_json()
    lasting = Problem(constraints=[dataclasses.replace(plain, period="1d", pace=True, name="cap")])
    assert Problem.from_json(lasting.to_json()) == lasting
    assert WindowOptions(size="1s").roles() == {"kextd.timestamp": "time"}
