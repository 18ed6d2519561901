"""What is decided at a window's close: each rule of an id's history by an example."""

import random
from collections import Counter

import pytest

import kextd
from kextd.problem.options import SolverOptions
from kextd.problem.problem import Problem
from tests.support.deployment import Deployment
from tests.support.examples import WINDOW, cancel, chosen, new, offer, one_each, problem, reasons, tick
from tests.support.shards import NOW

ROOM = kextd.NoOverlap(start="from", end="to", lasts="interval", name="room")
WALLET = {"cost": "cost", "per": "key", "limit_field": "most"}


def deciding(*constraints, window=None, partitions=1, solver=None, **more):
    options = {"window": WINDOW | (window or {}), "decision_topic": "d", "solver": SolverOptions(**solver or {})}
    return Deployment(problem(*constraints, **more), partitions=partitions, **options)


def told(deployment, *events):
    deployment.write(*events).finish()
    return [(one["id"], one.get("reason", one["decision"])) for one in deployment.decisions]


def replayed(constraints, events, window=None, solver=None, **more):
    decisions = []
    sections = {"problem": problem(*constraints, **more), "window": WINDOW | (window or {}), "solver": solver or {}}
    return list(kextd.replay(sections, events, on_decision=decisions.append)), decisions


def stay(id, t, nights, **more):
    return offer(id, t, **{"from": 1000 + nights[0], "to": 1000 + nights[1]} | more)


# Time orders an id's records


@pytest.mark.parametrize("withdraw_by", [None, "order"])
@pytest.mark.parametrize("constraint", [one_each(), one_each(lasts="1h")])
def test_a_cancellation_that_is_read_first_takes_back_its_order_on_any_partition(constraint, withdraw_by):
    deployment = deciding(constraint, partitions=2, withdraw_by=withdraw_by)
    deployment.write(cancel("big", 3, order=1), tick(99), partition=1).step().commit().crash()
    events = offer("big", 2, 9, order=1), offer("small", 4, order=2), tick(99)
    assert told(deployment, *events) == [("big", "withdrawn"), ("small", "chosen")]


def test_a_withdrawal_takes_nothing_that_is_dated_after_it():
    assert told(deciding(one_each()), offer("a", 5), cancel("a", 4), tick(99)) == [("a", "chosen")]


def test_equal_times_go_by_offset_and_across_partitions_the_withdrawal_comes_last():
    assert told(deciding(one_each()), cancel("a", 5), offer("a", 5), tick(99)) == [("a", "chosen")]
    deployment = deciding(one_each(), partitions=2).write(cancel("a", 5), tick(99), partition=1)
    assert told(deployment, offer("a", 5), tick(99)) == [("a", "withdrawn")]


def test_an_offer_that_is_delivered_again_after_its_cancellation_stays_cancelled():
    events = offer("a", 1), cancel("a", 2), offer("a", 1), tick(30), offer("a", 1), tick(999)
    assert told(deciding(one_each(lasts="1h"), window={"wait": "5m"}), *events) == [("a", "withdrawn")]


def test_a_file_with_its_newest_row_first_chooses_nothing_that_is_cancelled():
    events = [event for n in range(100) for event in (offer(n, 10 * n, key=n), cancel(n, 10 * n + 1))]
    solutions, decisions = replayed([one_each()], events[::-1])
    assert (sum(one.size for one in solutions), Counter(one.decision for one in decisions)) == (0, {"withdrawn": 100})


def test_of_two_events_with_one_id_the_earlier_stands_and_the_other_is_a_dead_letter_with_its_place():
    deployment = deciding(one_each()).write(offer("a", 5, 2), offer("a", 4, 1), tick(99))
    assert deployment.finish()[0].weight == 1
    assert [(letter["kextd.partition"], letter["kextd.offset"]) for letter in deployment.dead_letters] == [("0", "0")]


# Late events that may wait


def test_an_event_whose_window_is_closed_competes_while_its_wait_lasts():
    deployment = deciding(one_each(lasts="window"), window={"wait": "30s"})
    assert chosen(deployment, tick(35), offer("a", 5), tick(45), offer("b", 5), tick(99)) == {40: ["a"]}
    assert deployment.decisions[0]["waited"] == 30
    assert ["its wait is over" in reason for reason in reasons(deployment)] == [True]


def test_a_producer_that_is_behind_and_pauses_loses_nothing_while_its_events_may_wait():
    deployment = new(one_each("id", lasts="1h"), window={"wait": "10m", "idle": "5s"})
    for n in range(160):
        deployment.write(offer(n, deployment.clock.now - 540)).wait(30 if n == 40 else 1, tick=1)
    assert (sum(solution.size for solution in deployment.wait(700, tick=5).finish()), reasons(deployment)) == (160, [])


# Retries


@pytest.mark.parametrize(("more", "seconds", "times"), [({}, 600, 1), ({}, 601, 2), ({"remember": "1h"}, 601, 1)])
def test_a_retry_of_a_chosen_event_is_a_duplicate_for_as_long_as_that_is_remembered(more, seconds, times):
    deployment = deciding(one_each(lasts="10s"), **more).write(offer("a", 0), tick(50))
    deployment.finish()
    assert told(deployment.crash(), offer("a", seconds), tick(9999)) == [("a", "chosen")] * times


@pytest.mark.parametrize(
    ("more", "between"), [({"on_repeat": "replace"}, tick(20)), ({}, cancel("a", 20))], ids=["replaced", "withdrawn"]
)
def test_what_is_no_retry_is_a_new_element(more, between):
    events = offer("a", 0), between, offer("a", 50), tick(99)
    assert told(deciding(one_each(lasts="10s"), **more), *events) == [("a", "chosen")] * 2


def test_a_retry_may_differ_in_all_that_its_time_is_computed_from():
    events = [{"id": "a", "weight": 1, "key": "k", "sent": {"ms": ms}} for ms in (9900, 10_100)]
    solutions, _ = replayed([one_each(lasts="1s")], events, fields={"t": "sent.ms / 1000"})
    assert [(one.size, one.stats.duplicates) for one in solutions] == [(1, 0), (0, 1)]


# A pinned id with other content


def test_a_pinned_id_with_other_content_is_a_dead_letter():
    deployment = deciding(ROOM)
    assert told(deployment, stay("g", 0, (1, 5)), stay("g", 20, (7, 9)), tick(99)) == [("g", "chosen")]
    assert reasons(deployment) == ["id: 'g' is already pinned, with other content"]


def test_a_booking_that_moves_frees_its_old_nights_and_holds_its_new_ones():
    deployment = deciding(ROOM, on_repeat="replace").write(stay("g1", 0, (1, 5)), tick(10))
    deployment.finish()
    deployment.crash().write(stay("g1", 20, (10, 14), weight=7), tick(30)).finish()
    found = told(deployment.crash(), stay("g2", 30, (10, 14)), stay("g3", 40, (1, 5)), tick(99))
    assert found == [("g1", "chosen"), ("g1", "changed"), ("g2", "limit_used"), ("g3", "chosen")]
    assert [solution.weight for solution in deployment.solutions] == [1, 0, 0, 1]


def test_a_stay_that_cannot_be_extended_stands_as_it_was():
    events = stay("g1", 0, (1, 5)), stay("g2", 0, (5, 9)), stay("g1", 20, (1, 6)), stay("g3", 30, (1, 2)), tick(99)
    deployment = deciding(ROOM, on_repeat="replace")
    assert told(deployment, *events)[2:] == [("g1", "limit_used"), ("g3", "limit_used")]
    assert deployment.decisions[2]["by"] == ["g2"]
    silent = new(ROOM, on_repeat="replace")
    chosen(silent, *events)
    assert reasons(silent) == ["'g1' is pinned, and its change has no room in room, so the pin stands as it was"]


def test_a_change_counts_from_the_same_time_and_only_where_the_pin_still_counts():
    constraints = one_each("day", period="1h"), one_each(lasts_field="trip")
    events = [offer("a", 0, day=1, trip=4000), offer("b", 3600, key="other", day=1, trip=1)]
    events += [offer("a", 3700, day=1, trip=8000), offer("c", 7990, day=2, trip=1), offer("d", 8000, day=3, trip=1)]
    found = told(deciding(*constraints, on_repeat="replace"), *events, tick(9999))
    assert found[2:] == [("a", "changed"), ("c", "limit_used"), ("d", "chosen")]


def test_a_change_on_which_an_oracle_raises_is_a_dead_letter():
    deployment = deciding(
        kextd.Oracle(factory="tests.support.oracles:touchy", k=1, lasts="forever"), on_repeat="replace"
    )
    events = offer("a", 0), offer("b", 0), offer("a", 10, boom=True), offer("c", 20), tick(99)
    assert told(deployment, *events) == [("a", "chosen"), ("b", "chosen"), ("c", "chosen")]
    assert ["the oracle raised" in reason for reason in reasons(deployment)] == [True]


def test_a_withdrawal_need_not_pass_the_filter():
    events = offer("a", 0, kind="offer"), cancel("a", 1), tick(99)
    assert told(deciding(one_each(), where="kind == 'offer'"), *events) == [("a", "withdrawn")]
    solver = kextd.Solver([one_each()], id="id", where="kind == 'offer'", withdraw_when="cancel")
    assert [solver.add(event) for event in events[:2]] == ["kept", "withdrawn"]


# Limits that events carry


@pytest.mark.parametrize("lasting", [{}, {"period": "1d"}])
@pytest.mark.parametrize(("first", "last", "ids"), [(100, 10, ["b", "c"]), (10, 100, ["a", "b", "c"])])
def test_the_latest_limit_holds_for_all_of_its_window(lasting, first, last, ids):
    events = (
        offer("c", 7, 7, cost=3, most=last),
        offer("a", 1, 10, cost=40, most=first),
        offer("b", 4, 9, cost=6, most=9),
    )
    deployment = new(kextd.Budget(**WALLET, **lasting))
    assert (chosen(deployment, *events, tick(99)), reasons(deployment)) == ({10: ids}, [])


def test_a_limit_that_an_ignored_event_lowers_holds_for_what_waits():
    constraints = kextd.Budget(**WALLET, lasts="window"), one_each("slot", lasts="window")
    deployment = deciding(*constraints, window={"wait": "30s"})
    events = offer("a", 0, 9, cost=1, most=500, slot=1), offer("b", 0, 5, cost=400, most=500, slot=1)
    deployment.write(*events, offer("edit", 11, 0, cost=0, most=100, slot=2), tick(20)).finish()
    assert told(deployment.crash(), tick(99)) == [("a", "chosen"), ("edit", "ignored"), ("b", "ignored")]


def test_each_key_of_an_element_has_its_own_latest_limit():
    tags = kextd.Capacity(fields=["tags"], limit_field="most")
    events = [offer(n, n, 9 - n, tags=["x", "y"], most=1) for n in range(2)]
    events += [offer(2, 2, tags=["y"], most=3), offer(3, 3, tags=["y"], most=3)]
    assert chosen(new(tags), *events, tick(99)) == {10: ["0", "2", "3"]}


def test_a_retry_just_before_its_cancellation_is_a_duplicate_though_the_cancellation_reaches_the_window_before():
    deployment = deciding(one_each(lasts="10s"), window={"wait": "60s", "grace": "5s"})
    assert told(deployment, offer("a", 0), offer("a", 42), cancel("a", 42), tick(999)) == [("a", "chosen")]


# A quiet topic


@pytest.mark.parametrize(("behind", "partition"), [(0, 0), (0, 1), (5000, 0)])
def test_on_a_quiet_topic_a_cancellation_with_no_time_releases(behind, partition):
    deployment = deciding(one_each(lasts="forever"), partitions=2, window={"idle": "5s"})
    deployment.write(offer("a", NOW - behind)).wait(100)
    deployment.write({"id": "a", "cancel": True}, partition=partition).wait(16)
    assert told(deployment) == [("a", "chosen"), ("a", "released")]


def test_on_a_quiet_topic_a_pin_that_has_run_out_is_not_shown_but_still_binds_what_was_only_held_up():
    deployment = new(one_each(lasts="60s"), window={"idle": "5s"}).write(offer("a", NOW))
    assert deployment.wait(60).shard().reading().pinned_elements == 1
    assert deployment.wait(20).shard().reading().pinned_elements == 0
    assert list(chosen(deployment, offer("b", NOW + 15), tick(NOW + 80)).values()) == [["a"], []]
    assert reasons(deployment) == []


# Thinning


def campaign(users, hours, draw):
    """Each user has an offer in each window, of about the same weight."""
    worth = [draw.lognormvariate(0, 1) for _ in range(users)]
    return [
        offer(f"{hour}-{user}", 10 * hour + 10 * user / users, worth[user] * draw.uniform(0.9, 1.1), user)
        for hour in range(hours)
        for user in range(users)
    ]


@pytest.mark.parametrize("cancels", [0, 40])
def test_a_window_that_is_thinned_beside_pins_earns_what_it_would_if_held_whole(cancels):
    draw, constraints = random.Random(1), [kextd.Count(limit=100), one_each(period="1d")]
    events = campaign(2500, 12, draw)
    best = sorted(events[:2500], key=lambda event: -event["weight"])[:100]
    events += [cancel(event["id"], draw.uniform(20, 120)) for event in draw.sample(best, cancels)]
    more = {} if cancels else {"withdraw_when": None}
    whole, _ = replayed(constraints, events, **more)
    thinned, decisions = replayed(constraints, events, solver={"reserve": 0.3}, **more)
    assert [one.size for one in thinned] == [100] * 12
    assert sum(one.weight for one in thinned) >= 0.995 * sum(one.weight for one in whole)
    assert max(one.stats.held for one in thinned) < 1250
    assert all(one.upper_bound >= one.weight for one in thinned)
    assert cancels or min(one.certified for one in thinned) > 0.95
    assert set(Counter(one.id for one in decisions if one.decision != "released").values()) == {1}


def test_a_window_is_thinned_while_it_is_read_once_those_before_it_are_settled():
    deployment = deciding(kextd.Count(limit=20), one_each(period="1d"), solver={"reserve": 0.1}, withdraw_when=None)
    events, most = campaign(3000, 3, random.Random(1)), 0
    deployment.write(*events)
    for _ in range(200):
        most = max(most, deployment.step(most=100).shard().reading().held_elements)
    assert most < 700
    assert [solution.size for solution in deployment.write(tick(99)).finish()] == [20] * 3


def test_a_backlog_is_read_more_slowly_while_a_large_window_waits_for_another_partition():
    rules = kextd.Count(limit=20), one_each(period="1d")
    deployment = deciding(*rules, partitions=2, solver={"reserve": 0.1}, window={"idle": "20s"})
    deployment.write(*campaign(20_000, 2, random.Random(1)))
    assert max(deployment.step(most=500).shard().reading().held_elements for _ in range(100)) < 3000
    deployment.wait(30).finish()
    assert [solution.size for solution in deployment.wait(30).finish()] == [20, 20]


@pytest.mark.parametrize("weight", [1, 0])
def test_a_pinned_id_that_comes_again_in_a_thinned_window_gets_no_second_decision(weight):
    again = offer("a", 10, key="own")
    events = [again | {"t": 0}, *[offer(n, 11, weight * (2 + n % 7), n % 50) for n in range(3000)], again | {"t": 12}]
    _, decisions = replayed([one_each(lasts="1h")], events, solver={"reserve": 0.1})
    assert [one.decision for one in decisions if one.id == "a"] == ["chosen"]


def test_a_tiny_reserve_gives_no_false_bound_beside_pins():
    draw = random.Random(3)
    events = [offer(n, 0, draw.randint(1, 99), n % 10) for n in range(300)]
    (best,), _ = replayed([one_each(lasts="1h")], events)
    (tiny,), _ = replayed([one_each(lasts="1h")], events, solver={"reserve": 0.0005, "hold_elements": 1000})
    assert tiny.weight == tiny.upper_bound == best.weight


@pytest.mark.parametrize(
    ("delay", "expected"), [(0.002, ["chosen", "released"]), (9, ["chosen", "released"]), (9999, ["chosen"])]
)
def test_a_first_cancellation_with_no_time_releases_on_a_quiet_topic_unless_the_data_is_old(delay, expected):
    seat = kextd.Capacity(fields=["seat"], limit=1, lasts="forever")
    problem = Problem(id="id", withdraw_when="cancel", constraints=[seat])
    window = {"size": "1s", "time": "t", "grace": "0s", "idle": "1s"}
    deployment = Deployment(problem, partitions=2, window=window, decision_topic="decisions")
    deployment.write({"id": "a", "t": deployment.clock.now - delay, "seat": 1, "weight": 1}).wait(5)
    deployment.write({"id": "a", "cancel": True}, partition=1).wait(20).finish()
    assert [decision["decision"] for decision in deployment.decisions] == expected
