import itertools
import json
from collections import Counter
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kextd
from kextd.constraints import acyclic
from kextd.constraints.base import bits
from kextd.solver import Parameters
from kextd.solver.columns import Columns
from kextd.solver.finish import exact
from tests.support import reference
from tests.support.footprints import read
from tests.support.instances import CONSTRAINTS, OPEN_ENDED, streams

each_constraint = pytest.mark.parametrize("constraint", CONSTRAINTS + OPEN_ENDED, ids=lambda c: c.type)
briefly = settings(max_examples=settings().max_examples // 12)


def feasible_sets(constraint, events):
    return {frozenset(map(events.index, chosen)) for chosen in reference.feasible_sets([constraint], events)}


def holds_for(constraint, events):
    """If S ⊆ T and S + u are feasible, then T + u is feasible after at most k removals from T − S."""
    system, events, footprints = read([constraint], events)
    k = system.k(system.widened(system.no_spans, list(zip(*footprints, strict=True))) if events else system.no_spans)
    sets = feasible_sets(constraint, events)
    for large, u in itertools.product(sets, range(len(events))):
        ways = [large - kept for kept in sets if kept <= large and len(large - kept) <= k and kept | {u} in sets]
        assert all(any(not out & small for out in ways) for small in sets if small <= large and small | {u} in sets)


@each_constraint
@briefly
@given(streams(7))
def test_the_stated_k_holds(constraint, events):
    holds_for(constraint, events)


@settings(briefly, max_examples=settings().max_examples // 4)
@given(st.lists(st.tuples(st.integers(0, 9), st.integers(2, 4)), min_size=6, max_size=7), st.integers(2, 3))
def test_the_stated_k_holds_for_crowded_stacks_of_intervals(spans, limit):
    events = [{"id": n, "start": start, "size": size} for n, (start, size) in enumerate(spans)]
    holds_for(kextd.NoOverlap(start="start", length="size", limit=limit), events)


@each_constraint
@briefly
@given(streams(30), st.randoms(use_true_random=False))
def test_an_index_answers_for_each_set_as_if_alone(constraint, events, draw):
    system, possible, footprints = read([constraint], events)
    assert possible == [event for event in events if reference.obeys(constraint, [event])]
    index, sets = system.index(), {1 << n: [] for n in (0, 1, 2, 40)}
    for event, footprint in zip(possible, footprints, strict=True):
        free = index.free(footprint, sum(sets))
        assert free == sum(bit for bit, chosen in sets.items() if reference.obeys(constraint, [*chosen, event]))
        index.add(footprint, into := free & draw.getrandbits(41))
        for bit in bits(into):
            sets[bit].append(event)


@each_constraint
@briefly
@given(streams(8))
def test_every_feasible_set_obeys_the_rows_and_cuts(constraint, events):
    system, events, footprints = read([constraint], events)
    cuts = []
    for rule, pieces in zip(system.rules, zip(*footprints, strict=True), strict=False):
        cuts += [
            *(rule.cuts(pieces) or ()),
            *rule.separate(pieces, [1.0] * len(events)),
            *(rule.conflicts(pieces) or ()),
        ]
    for places in feasible_sets(constraint, events):
        load = Counter()
        for i in places:
            load.update({(n, row): amount for n, row, amount in system.draws(footprints[i])})
        assert all(amount <= system.rules[n].room(row) + 1e-12 for (n, row), amount in load.items())
        assert all(len(places & set(cut.members)) <= cut.limit for cut in cuts)


@each_constraint
@briefly
@given(streams(30))
def test_rows_in_bulk_are_the_rows_of_each_piece(constraint, events):
    system, _, footprints = read([constraint], events)
    for n, rule in enumerate(system.rules):
        pieces = [footprint[n] for footprint in footprints]
        names, *entries = rule.entries(pieces)
        singly = [(i, row, amount) for i, piece in enumerate(pieces) for row, amount in rule.rows(piece) if amount]
        assert sorted((i, names[row], amount) for row, i, amount in zip(*entries, strict=True)) == sorted(singly)


@each_constraint
@briefly
@given(streams(9))
def test_conflicts_split_a_problem_without_loss(constraint, events):
    system, events, footprints = read([constraint], events)
    columns = Columns(system, footprints, [event["weight"] for event in events])
    chosen, unsolved, excess = exact.solve(columns, 2, Parameters())
    assert not unsolved
    assert not excess
    assert reference.obeys(constraint, [events[i] for i in chosen])
    assert reference.exact_weight([events[i] for i in chosen]) == reference.optimum([constraint], events)


@given(st.dictionaries(st.sampled_from([*itertools.combinations("abcdef", 2)]), st.sampled_from([0.25, 0.5, 0.75, 1])))
def test_the_pebble_game_finds_an_overfull_set_just_if_there_is_one(shares):
    def overfull(nodes):
        return sum(share for edge, share in shares.items() if set(edge) <= set(nodes)) > len(nodes) - 1

    found = list(acyclic.by_pebbles(list(shares.items())))
    assert all(map(overfull, found))
    assert bool(found) == any(overfull(nodes) for n in range(2, 7) for nodes in itertools.combinations("abcdef", n))


def size(constraint, *events):
    return kextd.Solver([constraint]).extend({"weight": 1} | event for event in events).solution().size


def test_budgets_add_up_in_decimal():
    budget = kextd.Budget(cost="c", limit=0.3, min_cost=0.1, max_cost=0.3)
    assert budget.least_k() == 3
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
