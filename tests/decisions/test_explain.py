"""`solver.explain`: the prices are those of GLPK, for an LP that is stated here afresh."""

import dataclasses
import random
from collections import Counter, defaultdict

import cvxopt
import cvxopt.glpk
import numpy as np
import pytest
from hypothesis import settings

import kextd
from tests.support import instances, reasons, reference

LINEAR = [c for c in instances.CONSTRAINTS + instances.OPEN_ENDED if c.type in ("count", "capacity", "budget")]
LINEAR = [c for c in LINEAR if getattr(c, "keys", None) != "separate"]
LINEAR += [c for c in instances.CONSTRAINTS if c.type == "no_overlap"]


def rows_of(constraint, pinned, events):
    """For each key, its limit and its rows. A row is what each event takes of it, and what the pins have taken."""
    bound = [event for event in pinned + events if not constraint.where or event[constraint.where]]
    found = defaultdict(list)
    for key in {key for event in bound for key in reasons.keys_of(constraint, event) or [None] * _is_whole(constraint)}:
        own = [event for event in bound if key is None or key in reasons.keys_of(constraint, event)]
        groups = [own]
        if constraint.type == "no_overlap":
            groups = [[e for e in own if e["start"] <= at < e["end"]] for at in {event["start"] for event in own}]
        limit = constraint.limit if constraint.type == "count" else reference.limit(constraint, key or "", own[0])
        for group in groups:
            takes = {e["id"]: e[constraint.cost] if constraint.type == "budget" else 1 for e in group}
            row = [takes.get(event["id"], 0) for event in events]
            found[key, float(limit)].append((row, sum(takes.get(event["id"], 0) for event in pinned)))
    return found


def _is_whole(constraint):
    return constraint.type != "capacity"


def solve(events, rows, more=None, by=0.0):
    """The optimum, with one key's limit raised; and each key's dual."""
    named = [(name, row, name[2] - taken + by * (name == more)) for name, own in rows.items() for row, taken in own]
    unit = np.eye(len(events))
    matrix = np.vstack([[row for _, row, _ in named] or np.zeros((0, len(events))), unit, -unit])
    room = [room for _, _, room in named] + [1.0] * len(events) + [0.0] * len(events)
    weights = cvxopt.matrix([-event["weight"] for event in events])
    status, x, y = cvxopt.glpk.lp(
        weights, cvxopt.matrix(matrix), cvxopt.matrix(room), options={"msg_lev": "GLP_MSG_OFF"}
    )
    if status != "optimal":
        return None, {}
    duals = Counter()
    for (name, _, _), price in zip(named, y, strict=False):
        duals[name] += price
    return -(weights.T * x)[0], duals


@pytest.mark.parametrize("lasts", ["window", "forever"])
def test_a_price_is_what_a_little_more_of_the_limit_brings(lasts):
    met = Counter()
    for seed in range(settings().max_examples):
        draw = random.Random(seed)
        drawn = enumerate(draw.sample(LINEAR, draw.randint(1, 3)))
        constraints = [dataclasses.replace(one, name=f"rule {n}", lasts=lasts) for n, one in drawn]
        events = [instances.event(n, draw.lognormvariate(0, 1), draw) | {"t": 20 * (n > 1)} for n in range(20)]
        events = [event for event in events if reference.feasible(constraints, [event])]
        sections = {"problem": {"id": "id", "constraints": constraints}, "window": {"time": "t", "size": "20s"}}
        *earlier, solution = kextd.replay(sections | {"solver": {"explain": True}}, events)
        pinned = [element.event for one in earlier for element in one.elements if lasts == "forever"]
        events = [event for event in events if event["t"]]
        rows = {(c.name, *key): own for c in constraints for key, own in rows_of(c, pinned, events).items()}
        best, duals = solve(events, rows)
        chosen = {element.event["id"] for element in solution.elements}

        listed = {(limit.constraint, limit.key, limit.limit): limit for limit in solution.limits}
        assert listed.keys() <= rows.keys()
        for name, own in rows.items():
            gain = (solve(events, rows, name, 1e-4)[0] - best) / 1e-4
            assert (listed[name].price if name in listed else 0) == pytest.approx(gain, abs=1e-5), (seed, name)
            less, _ = solve(events, rows, name, -1e-4)
            if gain > 1e-3 and less is not None and (best - less) / 1e-4 == pytest.approx(gain):
                assert listed[name].price == pytest.approx(duals[name], rel=1e-6)
                met["one dual"] += 1
            met["priced"] += gain > 1e-3
            if name in listed and len(own) == 1:
                ((row, taken),) = own
                used = taken + sum(takes for takes, event in zip(row, events, strict=True) if event["id"] in chosen)
                assert listed[name].used == pytest.approx(used)
    assert met["priced"] > met["one dual"] > 20


def explained(constraints, events):
    sections = {"problem": {"constraints": constraints}, "solver": {"explain": True}}
    return [
        (use.constraint, use.key, use.used, use.limit, use.price) for use in next(kextd.replay(sections, events)).limits
    ]


def test_one_more_room_is_worth_the_best_guest_who_was_turned_away():
    guests = [{"weight": weight, "type": type} for weight, type in [(90, "a"), (70, "a"), (60, "a"), (50, "b")]]
    rooms = kextd.Capacity(name="rooms", fields=["type"], limit=2)
    assert explained([rooms], guests) == [("rooms", "a", 2, 2, 60), ("rooms", "b", 1, 2, 0)]
    oracle = kextd.Oracle(factory=lambda events: len(events) < 3, k=1)
    assert explained([rooms, oracle], guests) == [("rooms", "a", 2, 2, None)]


def test_only_the_tightest_keys_are_listed_and_only_when_asked():
    bids = [{"weight": weight, "slot": slot} for slot in range(1, 100) for weight in (slot, 1000)]
    slots = kextd.Capacity(name="slots", fields=["slot"], limit=1)
    assert explained([slots], bids) == [("slots", str(slot), 1, 1, slot) for slot in range(99, 89, -1)]
    assert b"limits" not in next(kextd.replay({"problem": {"constraints": [slots]}}, bids)).to_json()
