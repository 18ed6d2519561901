"""The finish: the structure that it finds, its search, and its budget of work."""

import math
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kextd
from kextd.solver import Parameters
from kextd.solver.columns import Columns
from kextd.solver.finish import exact, finish, lemon, structure, tabu
from kextd.solver.program import Program
from tests.support import instances, reference
from tests.support.footprints import read

PER_A = kextd.Capacity(fields=["a"], limit=1)
PER_B = kextd.Capacity(fields=["b"], limit=2, limits={"0": 1, "1": 10**15})
PER_REGION = kextd.Capacity(fields=["region"], limit=2)
COUNT = kextd.Count(limit=3)
STRUCTURED = {
    "nested": [COUNT, PER_A, PER_REGION],
    "bipartite": [PER_A, PER_B],
    "two trees": [PER_REGION, COUNT, PER_B, PER_A],
    "shared keys": [kextd.Capacity(fields=["a", "letter"], limit=1)],
    "carried limits": [kextd.Capacity(fields=["a"], limit_field="room"), PER_B],
    "where": [kextd.Capacity(fields=["a"], limit=1, where="odd"), PER_B, COUNT],
    "where on both": [kextd.Capacity(fields=["a"], limit=1, where="odd"), kextd.Count(limit=2, where="early")],
    "intervals": [kextd.NoOverlap(start="start", length="size", limit=2)],
    "rooms": [kextd.NoOverlap(start="start", length="size", per="region", limit_field="floors", where="odd")],
}


def with_more_fields(event):
    region = event["a"] // 3
    return event | {"region": region, "floors": 1 + region, "letter": "pqrstu"[event["b"]], "early": event["id"] < 6}


@given(st.sampled_from(list(STRUCTURED.values())), instances.streams(10))
def test_structure_is_found_and_gives_the_optimum(constraints, events):
    system, events, footprints = read(constraints, list(map(with_more_fields, events)))
    weights = [event["weight"] for event in events]
    columns = Columns(system, footprints, weights).look_for_shapes(above=0)
    places, bound, method = finish(columns, 9, None, Parameters(small_part=0, splittable=0))
    optimum = reference.optimum(constraints, events)
    chosen = [events[i] for i in places]
    assert not exact.solve(columns, 9, Parameters(small_part=0, splittable=0)).rest
    assert reference.feasible(constraints, chosen)
    assert optimum - reference.exact_weight(chosen) <= optimum / 10**14
    assert reference.rounded(optimum) <= bound
    assert optimum > 1e307 or bound <= 1.0000001 * float(optimum) + 1e-300
    assert method != "exact" or reference.rounded(optimum) == reference.rounded(reference.exact_weight(chosen))


def crowd(count, seed=0, keys=30):
    draw = random.Random(seed)
    events = [with_more_fields(instances.event(n, draw.uniform(1, 2), draw)) for n in range(count)]
    return [
        e | {"a": draw.randrange(keys), "b": draw.randrange(keys), "keys": draw.sample(range(keys), 4)} for e in events
    ]


@pytest.mark.parametrize(
    "constraints",
    [
        [kextd.Capacity(fields=["a", "b"], limit=1)],
        [PER_A, PER_B, kextd.Capacity(fields=["letter"], limit=1)],
        [PER_A, kextd.NoOverlap(start="start", end="end", limit=2)],
    ],
    ids=["odd cycles", "three families", "intervals beside a quota"],
)
def test_no_structure_is_found_where_there_is_none(constraints):
    system, events, footprints = read(constraints, crowd(100))
    shapes = Columns(system, footprints, [1.0] * len(events)).look_for_shapes(above=0).shapes
    assert not shapes or structure.solve(shapes, np.ones(len(events)), Parameters()) is None


def test_a_large_flow_beside_other_threads_is_solved_in_a_process_apart(monkeypatch):
    """Each job fits two neighbouring slots, and later jobs pay more: a chain, on which LEMON is slowest."""
    offers = [{"a": n // 2, "b": (n + 1) // 2, "weight": 1 + n // 2} for n in range(lemon.APART)]
    solver = kextd.Solver([PER_A, kextd.Capacity(fields=["b"], limit=1)]).extend(offers)
    monkeypatch.setattr(lemon, "_solve", None)
    with ThreadPoolExecutor() as pool:
        solution = pool.submit(solver.solution).result()
    assert (solution.method, solution.weight) == ("exact", sum(range(lemon.APART // 2 + 1)))


def test_many_timelines_are_solved_in_batches_with_no_loss():
    rooms = [kextd.NoOverlap(start="start", end="end", per="a", limit=2)]
    events = crowd(900, keys=9)
    whole = kextd.Solver(rooms).extend(events).solution()
    each = [kextd.Solver(rooms).extend(e for e in events if e["a"] == a).solution().weight for a in range(9)]
    assert whole.weight == pytest.approx(math.fsum(each), rel=1e-12)
    assert whole.certified > 0.9999999


SEARCHED = {
    "packing": [kextd.Capacity(fields=["keys"], limit=1)],
    "limits above 1": [kextd.Capacity(fields=["keys"], limit=2)],
    "carried limits": [kextd.Capacity(fields=["region"], limit_field="floors"), PER_A],
    "budgets": [kextd.Budget(cost="cost", limit="0.9", per="letter"), PER_A],
    "intervals": [kextd.NoOverlap(start="start", end="end", limit=2), PER_A],
    "spacing": [kextd.Spacing(latitude="lat", longitude="lon", km=1200)],
    "where": [kextd.Capacity(fields=["keys"], limit=1, where="odd"), PER_B],
}


@pytest.mark.parametrize("constraints", SEARCHED.values(), ids=SEARCHED)
def test_the_tabu_search_alone_is_feasible_and_near_the_best_in_every_family(constraints):
    system, events, footprints = read(constraints, crowd(80))
    weights = [event["weight"] for event in events]
    program = Program(system, footprints, weights, streaming=False)
    search = tabu.TabuSearch(program.matrix.rows(program.matrix.binding()), program.w, 10_000)
    chosen = [events[i] for i in np.flatnonzero(search.run(program.flags([0]), math.inf))]
    assert reference.feasible(constraints, chosen)
    assert reference.exact_weight(chosen) >= 0.97 * kextd.Solver(constraints).extend(events).solution().weight
    assert -500 < search.work <= 0


def test_effort_scales_the_search_and_the_same_elements_give_the_same_set(monkeypatch):
    allowed = []
    begin = tabu.TabuSearch.__init__
    monkeypatch.setattr(tabu.TabuSearch, "__init__", lambda *given: allowed.append(given[-1]) or begin(*given))
    events = crowd(200, keys=60)
    little, usual, again = (
        kextd.Solver(SEARCHED["packing"], effort=effort).extend(events).solution() for effort in (0.001, 1, 1)
    )
    assert little.weight < 0.99 * usual.weight
    assert usual == again
    assert 100 * allowed[0] < allowed[1] == allowed[2]
