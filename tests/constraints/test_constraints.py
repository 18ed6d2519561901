import itertools
import json
from collections import Counter
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kextd
from kextd.constraints.base import bits
from tests.support import reference
from tests.support.instances import CONSTRAINTS, streams

each_constraint = pytest.mark.parametrize("constraint", CONSTRAINTS, ids=lambda constraint: constraint.type)
briefly = settings(max_examples=settings().max_examples // 5)


@each_constraint
@briefly
@given(streams(8))
def test_the_stated_k_holds(constraint, events):
    """If S ⊆ T and S + u are feasible, then T + u is feasible after at most k removals from T − S."""
    sets = {frozenset(e["id"] for e in chosen) for chosen in reference.feasible_sets([constraint], events)}
    k = constraint.extendibility()
    for small, large, u in itertools.product(sets, sets, range(len(events))):
        if small <= large and u not in large and small | {u} in sets:
            removals = (set(out) for n in range(k + 1) for out in itertools.combinations(large - small, n))
            assert any(large - out | {u} in sets for out in removals)


@each_constraint
@briefly
@given(streams(30), st.randoms(use_true_random=False))
def test_an_index_answers_for_each_set_as_if_alone(constraint, events, draw):
    index, sets = constraint.index(), {1 << n: [] for n in (0, 1, 2, 40)}
    for event in events:
        footprint = constraint.read(event)
        assert (footprint is None) == (not reference.obeys(constraint, [event]))
        if footprint is not None:
            free = index.free(footprint, sum(sets))
            assert free == sum(bit for bit, chosen in sets.items() if reference.obeys(constraint, [*chosen, event]))
            index.add(footprint, into := free & draw.getrandbits(41))
            for bit in bits(into):
                sets[bit].append(event)


@each_constraint
@briefly
@given(streams(9))
def test_every_feasible_set_obeys_the_rows_and_cuts(constraint, events):
    events = [event for event in events if constraint.read(event) is not None]
    footprints = [constraint.read(event) for event in events]
    cuts = [*(constraint.cuts(footprints) or ()), *constraint.separate(footprints, [1.0] * len(events))]
    for chosen in reference.feasible_sets([constraint], events):
        places, load = {events.index(event) for event in chosen}, Counter()
        for i in places:
            load.update(dict(constraint.rows(footprints[i])))
        assert all(amount <= constraint.room(row) + 1e-12 for row, amount in load.items())
        assert all(len(places & set(cut.members)) <= cut.limit for cut in cuts)


def size(constraint, *events):
    return kextd.Solver([constraint]).extend({"weight": 1} | event for event in events).solution().size


def test_budgets_add_up_in_decimal():
    budget = kextd.Budget(cost="c", limit=0.3, min_cost=0.1, max_cost=0.3)
    assert budget.extendibility() == 3
    assert size(budget, {"c": 0.1}, {"c": "0.2"}) == 2
    assert size(budget, {"c": 0.1}, {"c": Decimal("0.2000000000000000000000000000000001")}) == 1


def test_intervals_are_half_open_and_may_be_times():
    slots = kextd.NoOverlap(start="s", end="e", min_length=0.2, max_length=3600)
    assert size(slots, {"s": 0.1, "e": 0.3}, {"s": 0.3, "e": 0.5}) == 2
    first = {"s": "2024-03-01T10:00:00Z", "e": "2024-03-01T11:00:00"}
    assert size(slots, first, {"s": "2024-03-01T12:00:00+01:00", "e": "2024-03-01T12:30+01:00"}) == 2
    assert size(slots, first, {"s": "2024-03-01T11:59:59.5+01:00", "e": "2024-03-01T12:30+01:00"}) == 1


@pytest.mark.parametrize(
    ("one", "other", "fit"),
    [((0, 179.9), (0, -179.9), 1), ((89.9, 0), (89.9, 180), 1), ((0, 0), (0, 0.449), 1), ((0, 0), (0, 0.45), 2)],
)
def test_spacing_has_no_edges(one, other, fit):
    assert size(kextd.Spacing(latitude="y", longitude="x", km=50), *({"y": y, "x": x} for y, x in (one, other))) == fit


def test_keys_have_one_spelling_and_count_once():
    capacity = kextd.Capacity(fields=["a"], limit=1)
    assert size(capacity, {"a": 7}, {"a": "7"}, {"a": 7.0}) == 1
    assert size(capacity, {"a": 7}, {"a": "007"}) == 2
    packing = kextd.Capacity(fields=["a"], limit=2, separator="|", max_keys=2)
    assert size(packing, {"a": "p| p |q"}, {"a": ["p", "q"]}, {"a": "q"}) == 2


class Fussy:
    """Holds three events, and fails in the method that an event names, unless it is empty."""

    def __init__(self):
        self.count = 0

    def can_add(self, event):
        if self.count and event.get("fail") == "can_add":
            raise KeyError("asked")
        return self.count < 3

    def add(self, event):
        self.count += 1
        if self.count > 1 and event.get("fail") == "add":
            raise KeyError("added")


@pytest.mark.parametrize("method", ["can_add", "add"])
@pytest.mark.parametrize("weight", [0.001, 1, 3, 1e9])
def test_an_oracle_that_raises_leaves_the_state_as_it_was(method, weight):
    constraints = [kextd.Count(limit=3), kextd.Oracle(factory=Fussy, k=1)]
    hurt, unhurt = (kextd.Solver(constraints, id="id", mode="paper") for _ in range(2))
    hurt.add(first := {"id": 0, "weight": 1})
    with pytest.raises(kextd.BadEvent, match="the oracle raised KeyError"):
        hurt.add({"id": "bad", "weight": weight, "fail": method})
    rest = [{"id": n, "weight": 1 / n} for n in range(1, 9)]
    one, other = (json.loads(s.solution().to_json()) for s in (hurt.extend(rest), unhurt.extend([first, *rest])))
    assert one == other | {"stats": other["stats"] | {"seen": 10, "rejected": 1}}
