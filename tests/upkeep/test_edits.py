"""A changed problem never loses a pin: each kind of edit by an example, and then edits at random."""

import dataclasses
import random
from collections import Counter
from math import inf

import pytest
from hypothesis import settings

import kextd
from kextd import config
from kextd.problem.windows import WindowOptions
from tests.ledger.test_replays import is_optimal
from tests.support import businesses, table_model
from tests.support.deployment import Deployment
from tests.support.examples import WINDOW, cancel, chosen, new, offer, one_each, problem, reasons, tick
from tests.support.replays import GRACE, run_live
from tests.tables.test_model import case, plain

SEATS = one_each(lasts="forever", name="seats")


def refusal(deployment, **sections):
    """Why it does not start with these settings. It has overwritten nothing, and has its former settings again."""
    former, stored = deployment.settings, dict(deployment.checkpoints[0])
    deployment.reconfigure(**sections)
    with pytest.raises(kextd.KextdError, match="Nothing was overwritten") as raised:
        deployment.finish()
    assert deployment.checkpoints[0] == stored
    deployment.reconfigure(**{name: getattr(former, name) for name in sections})
    return str(raised.value)


def test_a_changed_limit_holds_from_the_next_window_with_the_usage_kept():
    deployment = new(one_each(limit=2, lasts="forever"), window={"wait": "1m"})
    deployment.write(*[offer(id, 0, 9 - n) for n, id in enumerate("abcde")], offer("f", 10)).finish()
    deployment.reconfigure(problem=problem(one_each(limit=3, lasts="1h")))
    assert chosen(deployment, tick(20)) == {10: ["a", "b"], 20: ["c"]}
    deployment.reconfigure(problem=problem(one_each(limit=1, lasts="1h")))
    assert chosen(deployment, cancel("a", 20), cancel("b", 30), cancel("c", 40), tick(50))[50] == ["d"]


def test_a_raised_limit_is_not_given_out_in_a_window_that_had_closed():
    deployment = new(one_each(lasts="1h"), window={"wait": "10m"})
    chosen(deployment, offer("a", 0, 2), offer("b", 0), tick(300))
    deployment.reconfigure(problem=problem(one_each(limit=2, lasts="1h")))
    assert chosen(deployment, tick(310)) == {10: ["a"], 310: ["b"]}


def test_two_limits_on_one_field_keep_their_own_usage_when_they_change_places():
    hourly, for_ever = one_each(limit=1, period="1h"), one_each(limit=2, lasts="forever")
    deployment = new(hourly, for_ever)
    chosen(deployment, offer("a", 0), tick(10))
    deployment.reconfigure(problem=problem(for_ever, hourly))
    events = offer("b", 3000), offer("c", 3600), offer("d", 7200), tick(9999)
    assert list(chosen(deployment, *events).values()) == [["a"], [], ["c"], []]


def test_a_waiting_element_that_the_changed_problem_cannot_read_is_a_dead_letter():
    deployment = new(one_each(lasts="1h"), window={"wait": "1m"})
    chosen(deployment, offer("a", 0, 2), offer("b", 0), tick(10))
    deployment.reconfigure(problem=problem(one_each(lasts="1h"), one_each("zone", lasts="window")))
    chosen(deployment.commit().crash(), tick(20))
    assert reasons(deployment) == ["zone: is missing or null, since the problem has changed"]


@pytest.mark.parametrize("name", ["seats", "renamed", None])
def test_a_pin_is_read_again_when_its_constraint_gets_another_field(name):
    deployment = new(SEATS)
    chosen(deployment, offer("a", 0, seat="1A"), tick(10))
    deployment.reconfigure(problem=problem(one_each("seat", lasts="forever", name=name)))
    assert chosen(deployment, offer("b", 10, 9, "x", seat="1A"), offer("c", 10, seat="1B"), tick(20))[20] == ["c"]


def test_a_field_that_the_pins_lack_is_refused_until_it_is_computed():
    deployment = new(SEATS)
    chosen(deployment, offer("a", 0), tick(10))
    renamed = one_each("seat", lasts="forever", name="seats")
    said = refusal(deployment, problem=problem(renamed))
    assert "what 1 pin(s) take up of seats (seat: is missing or null)" in said
    deployment.reconfigure(problem=problem(one_each("place", lasts="forever"), fields={"place": "coalesce(seat, key)"}))
    assert chosen(deployment, offer("b", 10, 9, None, seat="k"), tick(20))[20] == []


@pytest.mark.parametrize("changed", [[one_each()], [one_each(lasts="window", name="seats")], [kextd.Count(limit=9)]])
def test_a_constraint_that_goes_is_refused_until_it_may_be_forgotten_and_that_holds_for_one_start(changed):
    deployment = new(SEATS)
    chosen(deployment, offer("a", 0), tick(10))
    assert "`kextd ledger forget --constraint seats`" in refusal(deployment, problem=problem(*changed))
    deployment.forget("seats")
    deployment.reconfigure(problem=problem(*changed))
    assert chosen(deployment, offer("b", 10), tick(20))[20] == ["b"]
    assert len([warning for warning in deployment.warnings() if "is forgotten" in warning]) == 1
    assert not [entry for entry in deployment.stored() if entry.startswith("ledger")]
    deployment.reconfigure(problem=problem(SEATS))
    chosen(deployment, offer("c", 20), tick(30))
    refusal(deployment, problem=problem(*changed))


@pytest.mark.parametrize(("changed", "cause"), [({"stream": "s"}, "problem.stream"), ({"id": "s"}, "problem.id")])
def test_a_change_that_would_strand_the_pins_is_refused_and_an_export_carries_them_over(changed, cause):
    deployment = new(SEATS)
    chosen(deployment, offer("a", 0, s="x"), tick(10))
    said = refusal(deployment, problem=problem(SEATS, **changed))
    assert f"{cause} has changed" in said
    assert "kextd ledger export" in said
    deployment.move(problem=problem(SEATS, **changed))
    assert not chosen(deployment, offer("b", 10, s="x" if "stream" in changed else "y"), tick(20) | {"s": "x"})[20]
    assert chosen(deployment, cancel("a", 20, s="x"), offer("c", 21, s="x"), tick(30) | {"s": "x"})[30]


def budget(limit, period, **more):
    return kextd.Budget(cost="cost", limit=limit, period=period, **more)


def test_a_daily_budget_keeps_its_use_when_its_where_changes_and_an_hourly_one_goes():
    deployment = new(budget(90, "1h"), budget(100, "1d", where="cost > 0"))
    chosen(deployment, offer("a", 0, cost=80), tick(10))
    deployment.reconfigure(problem=problem(budget(100, "1d", where="cost > 1")))
    assert chosen(deployment, offer("b", 7200, 9, cost=80), offer("c", 7200, cost=20), tick(9999))[7210] == ["c"]


def test_an_added_hourly_budget_does_not_take_the_daily_ones_use():
    deployment = new(budget(100, "1d", where="cost > 0"))
    chosen(deployment, offer("a", 0, cost=60), tick(10))
    deployment.reconfigure(problem=problem(budget(50, "1h"), budget(100, "1d", where="cost > 1")))
    events = offer("b", 20, cost=5), offer("c", 7200, 9, cost=45), offer("d", 7200, cost=40), tick(9999)
    assert chosen(deployment, *events) == {10: ["a"], 30: [], 7210: ["d"]}


@pytest.mark.parametrize("before", [None, "order"])
def test_a_withdrawal_releases_the_pin_that_is_meant_when_withdraw_by_has_changed(before):
    deployment = new(SEATS, withdraw_by=before)
    chosen(deployment, offer("a", 0, key="A", order=7, courier=1), offer("b", 0, key="B", order=2, courier=7), tick(10))
    deployment.reconfigure(problem=problem(SEATS, withdraw_by="courier"))
    again = [offer(f"{key}2", 11, key=key, order=key, courier=key) for key in "AB"]
    assert chosen(deployment, {"courier": 7, "t": 10, "cancel": True}, *again, tick(20))[20] == ["B2"]


def test_a_withdrawal_that_was_read_before_withdraw_by_changed_means_what_it_meant():
    deployment = new(SEATS, withdraw_by="order")
    chosen(deployment, offer("a", 0, key="A", order=7, courier=1), offer("b", 0, key="B", order=2, courier=7), tick(10))
    chosen(deployment, {"order": 7, "t": 11, "cancel": True})
    deployment.reconfigure(problem=problem(SEATS, withdraw_by="courier"))
    again = [offer(f"{key}2", 12, key=key, order=key, courier=key) for key in "AB"]
    assert chosen(deployment, *again, tick(20))[20] == ["A2"]


def test_a_withdraw_by_that_the_pins_lack_is_refused():
    deployment = new(SEATS, withdraw_by="order")
    chosen(deployment, offer("a", 0, order=7), tick(10))
    assert "no withdrawal could reach it" in refusal(deployment, problem=problem(SEATS, withdraw_by="courier"))


def test_pins_hold_when_the_windows_change():
    deployment = new(SEATS)
    chosen(deployment, offer("a", 0), tick(10))
    deployment.reconfigure(window=WindowOptions(**WINDOW | {"size": "1m", "wait": "5m"}))
    assert list(chosen(deployment, offer("b", 70), cancel("a", 130), tick(999)).items()) == [
        (10, ["a"]),
        (120, []),
        (180, ["b"]),
    ]


# At random

UNSET = {"lasts": None, "lasts_field": None, "period": None}


def edited(draw, former):
    """A problem with one or two changes. Rules keep their names, by which the auditor knows them."""
    constraints, more = list(former.constraints), {}
    for number in range(draw.randint(1, 2)):
        at = draw.randrange(len(constraints))
        rule, other = constraints[at], businesses.new_problem(draw).constraints[0]
        lasting = {name: getattr(rule, name) for name in UNSET}
        match draw.choice(["limit", "order", "add", "remove", "duration", "other rule", "where", "stream"]):
            case "limit" if isinstance(getattr(rule, "limit", None), int):
                constraints[at] = dataclasses.replace(rule, limit=max(1, rule.limit + draw.choice([-1, 1])))
            case "add":
                constraints.insert(at, dataclasses.replace(other, name=f"added {number}"))
            case "remove" if len(constraints) > 1:
                del constraints[at]
            case "duration":
                constraints[at] = dataclasses.replace(rule, **UNSET | draw.choice(businesses.LASTING))
            case "other rule" if rule.lasts != "interval":
                constraints[at] = dataclasses.replace(other, name=rule.name, **lasting)
            case "where":
                constraints[at] = dataclasses.replace(rule, where=None if rule.where else "odd")
            case "stream" if draw.random() < 0.3:
                more["stream"] = "order"
            case _:
                constraints.reverse()
    return former.model_copy(update={"constraints": constraints} | more)


def stopped_midway(draw, *, has_pending_withdrawals=True):
    former, waits = businesses.new_problem(draw), draw.choice(businesses.WAITS)
    log = businesses.new_file(draw, repeats=False)
    window = businesses.window_of(waits, inf)
    deployment = Deployment(former, "topic", 1, window, now=businesses.BEGINNING, decision_topic="decisions")
    stop = draw.randrange(10, len(log) - 5)
    closed = (log[stop - 1][2] - GRACE) // businesses.SIZE * businesses.SIZE
    for _, event, time in () if has_pending_withdrawals else log[:stop]:
        if event["kind"] == "cancel" and time >= closed:
            event["kind"] = "filtered"
    run_live(deployment, log[:stop], draw)
    deployment.finish()
    return deployment, businesses.new_business(former, waits, inf, is_alone=True), waits, log, stop, closed


def check_random_edit(seed):
    draw = random.Random(seed)
    deployment, business, waits, log, stop, closed = stopped_midway(draw)
    former = deployment.settings.problem
    changed = edited(draw, former)
    after = businesses.new_business(changed, waits, inf, is_alone=True)
    if not business.has_ledger() or not after.has_ledger():
        return Counter()
    deployment.reconfigure(problem=changed)
    try:
        deployment.shard()
    except kextd.KextdError:
        deployment.reconfigure(problem=former)
        refusal(deployment, problem=changed)
        tally = Counter(refused=1)
    else:
        if changed.stream != former.stream:
            assert not [held for shard in deployment.stored_shards() for held in shard.held(None, None)]
            return Counter()
        business, tally = dataclasses.replace(business, edit=(closed, after)), Counter(started=1)
    run_live(deployment, log[stop:], draw)
    return tally + businesses.audit(business, log, deployment.finish(), is_optimal)


def test_after_any_edit_every_rule_holds_or_the_start_is_refused():
    tally = sum(map(check_random_edit, range(settings().max_examples * 3 // 2)), Counter())
    assert min(tally[met] for met in ("refused", "started", "pins at an edit", "waiting at an edit")) > 15


def check_random_move(seed):
    """A withdrawal whose window is still open takes effect at the import, which the auditor does not know."""
    draw = random.Random(seed)
    deployment, business, _, log, stop, _ = stopped_midway(draw, has_pending_withdrawals=False)
    if business.has_ledger():
        text = deployment.export()
        deployment.move(text).send_parcels(deployment.parcels_of(text) if draw.random() < 0.3 else [])
    run_live(deployment, log[stop:], draw)
    return businesses.audit(business, log, deployment.finish(), is_optimal, deployment.decisions)


def test_a_deployment_that_is_exported_and_imported_goes_on_as_if_it_were_not():
    assert sum(map(check_random_move, range(settings().max_examples)), Counter())["chosen after waiting"] > 15


def restated(draw, sections):
    """The same business of tables, in other words."""
    own = sections["problem"]
    trips, budgets = own["constraints"]
    for change in draw.sample(["field", "names", "order", "rule", "table"], 2):
        match change:
            case "field":
                own["fields"]["spend"], budgets["cost"] = own["fields"].pop("cost"), "spend"
            case "names":
                trips["name"], budgets["name"] = "riding", None
            case "order":
                own["constraints"].reverse()
            case "rule":
                own["constraints"].append({"type": "capacity", "fields": ["order"], "limit": 1, "lasts": "30s"})
            case "table":
                sections["tables"]["notes"] = {"where": "type == 'note'", "key": "shop"}
                own["weight"], own["fields"]["total"] = "total", "worth + coalesce(notes.bonus, 0)"
    return config.from_mapping(sections)


@pytest.mark.parametrize("seed", range(settings().max_examples // 4))
def test_pins_that_follow_tables_hold_through_an_edit_or_a_move(seed):
    draw, features, events = case(seed)
    sections = table_model.settings(features)
    first = config.from_mapping(sections)
    more = {"tables": first.tables, "decision_topic": "decisions"}
    deployment = Deployment(first.problem, partitions=1, window=sections["window"], now=table_model.START, **more)
    stop = draw.randrange(20, len(events) - 10)
    for number, event in enumerate([*events, {"type": "tick", "at": events[-1]["at"] + 1000}]):
        if number == stop:
            deployment.wait(3).finish()
            changed = restated(draw, sections)
            (deployment.move if seed % 2 else deployment.reconfigure)(problem=changed.problem, tables=changed.tables)
        deployment.clock.now = max(deployment.clock.now, event["at"])
        if table_model.is_courier(event):
            deployment.write_row("couriers", event, stamp=round(event["at"] * 1000))
        else:
            deployment.write(event, stamp=round(event["at"] * 1000))
    solutions = plain(deployment.step().wait(5).finish())
    assert not deployment.dead_letters
    table_model.audit(features, events, solutions, deployment.decisions)
