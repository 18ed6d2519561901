"""Each step in the proof of `upper_bound`, on streams that are long enough for the step to matter.

`make mutants` breaks the solver in one way after another, and checks that the test named for it fails.
"""

import random
from fractions import Fraction

import pytest

import kextd
from kextd.solver import Memory
from kextd.solver.cover import Cover
from kextd.solver.elements import Stored
from kextd.solver.merging import merge
from kextd.solver.sieve import Sieve
from tests.support import instances
from tests.support.footprints import read

SMALL_RESERVE = Memory(0.1, 0)
MATCHING = [kextd.Capacity(fields=["a", "b"], limit=1)]
PROBLEMS = {
    "matching": MATCHING,
    "budget": [kextd.Budget(cost="cost", limit=2, min_cost="0.1", max_cost="0.5"), *MATCHING],
    "intervals": [kextd.NoOverlap(start="start", end="end", min_length=1, max_length=4, limit=2)],
    "where": [kextd.Capacity(fields=["a"], limit=1, where="odd"), kextd.Capacity(fields=["b"], limit=2)],
}
each_problem = pytest.mark.parametrize("constraints", PROBLEMS.values(), ids=PROBLEMS)


def stream(constraints, count, seed=0, **options):
    """The system, and each element as the arguments of `offer`."""
    draw = random.Random(seed)
    events = [instances.event(n, draw.lognormvariate(0, 1), draw) for n in range(count)]
    events = [event | {"a": draw.randrange(30), "b": draw.randrange(30)} for event in events]
    system, events, footprints = read(constraints, events, **options)
    return system, [(e["id"], e["weight"], footprint, b"") for e, footprint in zip(events, footprints, strict=True)]


def offered(sieve, elements):
    for element in elements:
        sieve.offer(Stored(element[0], element[1], b"", element[2]))
    return sieve


def assert_covered(sieve, elements):
    """The cover's invariant: what an element that was let go weighs beyond its price is paid by the constant.

    In these streams no row is folded away and every element has a row, so the price alone has to do.
    """
    cover = sieve.reserve.cover.whole()
    let_go = [element for element in elements if element[0] not in sieve.held]
    assert len(let_go) > len(elements) / 2
    assert cover.constant == 0
    price = sieve.system.price
    assert [id for id, weight, footprint, _ in let_go if weight > price(footprint, cover.z) * (1 + 1e-9)] == []


@each_problem
def test_the_cover_pays_for_every_element_that_was_let_go(constraints):
    system, elements = stream(constraints, 2000)
    sieve = Sieve(system, SMALL_RESERVE)
    offered(sieve, elements[:500])
    for end in range(600, len(elements), 100):
        offered(sieve, elements[end - 100 : end])
        assert_covered(sieve, elements[:end])


@each_problem
def test_a_merge_pays_for_what_each_share_let_go(constraints):
    system, elements = stream(constraints, 1500)
    whole = offered(Sieve(system, SMALL_RESERVE), elements[:20])
    merge(whole, offered(Sieve(system, SMALL_RESERVE), elements[20:]), lambda id: id)
    assert_covered(whole, elements)


def test_prices_that_lapsed_still_pay_for_what_was_let_go_in_their_time():
    system, elements = stream(MATCHING, 1500, withdrawals=True)
    sieve = offered(Sieve(system, SMALL_RESERVE), elements)
    withdrawn = set()
    while sieve.held:
        element = next(iter(sieve.held.values()))
        sieve.withdraw(element)
        withdrawn.add(element.id)
    left = [element for element in elements if element[0] not in withdrawn]
    assert not any(sieve.reserve.cover.z)
    assert_covered(sieve, left)
    assert sieve.answer().upper_bound >= offered(Sieve(system, Memory(4, 0)), left).answer().weight


def test_rows_that_are_folded_away_are_paid_outright():
    system, _, _ = read([kextd.Capacity(fields=["a"], limit=2, limits={"wide": 10})], [])
    cover = Cover([{"wide": 1.0, "dear": 8.0, "cheap": 0.5, "middling": 2.0}], 3.0, [{"x": 1.0, "y": 4.0, "z": 2.0}])
    cover.fold(system, most=2)
    assert cover.z == [{"wide": 1.0, "dear": 8.0}]
    assert cover.lapsed == [{"y": 4.0, "z": 2.0}]
    assert cover.constant == 3 + 2 * (0.5 + 2.0) + 2 * 1.0


def test_ghosts_count_in_the_bound():
    """The one element that the sets took is withdrawn. Those that it kept out are gone, but still feasible."""
    solver = kextd.Solver([kextd.Count(limit=1)], id="id", withdraw_when="gone", mode="paper")
    solver.extend([{"id": n, "weight": 100} for n in range(300)])
    solver.add({"id": 0, "gone": True})
    assert solver.solution().weight == 0
    assert solver.solution().upper_bound >= 100


def test_the_guarantee_grows_with_k():
    """One element takes the whole budget, and so keeps out 200 that are as heavy and fit together."""
    events = [{"id": n, "weight": 1.0, "cost": 1 if n else 200} for n in range(201)]
    system, events, footprints = read([kextd.Budget(cost="cost", limit=200)], events)
    sieve = Sieve(system, Memory(None, 1))
    for event, footprint in zip(events, footprints, strict=True):
        sieve.offer(Stored(event["id"], event["weight"], b"", footprint))
    answer = sieve.answer()
    assert answer.k == 200
    assert answer.upper_bound >= Fraction(answer.weight) * answer.guarantee >= 200
