import json
import math
from fractions import Fraction

from hypothesis import given
from hypothesis import strategies as st

import kextd
from kextd.solver import Memory, Parameters
from kextd.solver.elements import Stored
from kextd.solver.sieve import Sieve
from tests.support import reference
from tests.support.footprints import read
from tests.support.instances import OPEN_ENDED, any_problems, problems, streams


def solver(constraints, **options):
    return kextd.Solver(constraints, id="id", **{"mode": "paper"} | options)


@given(problems, streams(60))
def test_it_is_the_published_algorithm(constraints, events):
    solution = solver(constraints).extend(events).solution()
    chosen, levels, held = reference.paper(constraints, solution.k, events)
    assert [element.event for element in solution.elements] == chosen
    assert (solution.stats.levels, solution.stats.held) == (levels, len(held))
    assert solution.weight == reference.rounded(reference.exact_weight(chosen))


@given(problems, streams(11))
def test_it_is_feasible_and_within_the_guarantee_and_the_bound_on_levels(constraints, events):
    solution = solver(constraints).extend(events).solution()
    sets = reference.feasible_sets(constraints, events)
    assert reference.feasible(constraints, [element.event for element in solution.elements])
    best = max(map(reference.exact_weight, sets))
    assert best <= Fraction(solution.weight) * solution.guarantee <= solution.upper_bound
    ell, rho = math.ceil(math.log2(max(solution.k, 2))), max(1, *map(len, sets))
    assert solution.guarantee == 8 * ell * 2**ell
    assert solution.stats.levels <= ell * (reference.floor_log(2**ell, (2 * rho * 2**ell) ** 2) + 1)


@given(any_problems, streams(50), st.sets(st.integers(0, 50)), st.sampled_from(["paper", "refined"]))
def test_a_snapshot_and_a_resume_change_nothing(constraints, events, stops, mode):
    options = {"mode": mode, "reserve": 0.006}
    straight, resumed = solver(constraints, **options).extend(events), solver(constraints, **options)
    for n, event in enumerate(events):
        if n in stops:
            resumed = solver(constraints, **options).resume(resumed.snapshot())
        resumed.add(event)
    assert resumed.snapshot() == straight.snapshot()
    assert resumed.solution() == straight.solution()


@given(problems, streams(60), st.integers(2, 70))
def test_levels_that_are_built_at_once_are_those_of_one_element_at_a_time(constraints, events, buffer):
    system, events, footprints = read(constraints, events)
    answers = []
    for sieve in Sieve(system, Memory(None, 0)), Sieve(system, Memory(None, buffer)):
        for event, footprint in zip(events, footprints, strict=True):
            sieve.offer(Stored(event["id"], event["weight"], b"", footprint))
        answer = sieve.answer()
        answers.append(answer._replace(elements=[element.id for element in answer.elements]))
    assert answers[0] == answers[1]


@given(st.sampled_from(OPEN_ENDED), streams(10), st.integers(0, 10))
def test_the_guarantee_holds_when_k_grows_with_the_stream(constraint, events, buffer):
    system, events, footprints = read([constraint], events)
    sieve = Sieve(system, Memory(None, buffer))
    for event, footprint in zip(events, footprints, strict=True):
        sieve.offer(Stored(event["id"], event["weight"], b"", footprint))
    answer, ell = sieve.answer(), math.ceil(math.log2(max(sieve.answer().k, 2)))
    assert reference.obeys(constraint, [event for event in events if event["id"] in {e.id for e in answer.elements}])
    assert reference.optimum([constraint], events) <= Fraction(answer.weight) * answer.guarantee <= answer.upper_bound
    assert answer.guarantee < 2 * 8 * ell * 2**ell


@given(st.sampled_from(["paper", "refined"]))
def test_a_total_beyond_a_float_is_valid_json(mode):
    events = [{"id": n, "weight": 1e308} for n in range(3)]
    text = solver([kextd.Count(limit=3)], mode=mode).extend(events).solution().to_json()
    solution = json.loads(text, parse_constant=int)  # raises on Infinity and NaN
    assert solution["upper_bound"] >= solution["weight"] == 3 * int(1e308)
    assert next(kextd.read_solutions([text])).weight == solution["weight"]


def test_memory_follows_the_solution_when_weights_climb_through_every_float():
    one = solver([kextd.Count(limit=2)])
    for n, exponent in enumerate(range(-1074, 1024)):
        one.add({"id": n, "weight": 2.0**exponent})
    assert one.solution().stats.held <= 10
    assert [element.weight for element in one.solution().elements] == [2.0**1023, 2.0**1022]


@given(problems, streams(60))
def test_a_young_stream_in_columns_has_the_papers_weight_and_levels(constraints, events):
    system, events, footprints = read(constraints, events)
    found = []
    young = Memory(4, 256, 1000, parameters=Parameters(small_part=0, effort=0))
    for memory, ties_by_id in (Memory(None, 0), False), (young, False), (young, True):
        sieve = Sieve(system, memory)
        for event, footprint in zip(events, footprints, strict=True):
            sieve.offer(Stored(str(event["id"])[::-1], event["weight"], b"", footprint))
        answer = sieve.answer(ties_by_id=ties_by_id)
        found.append((answer.paper_weight, answer.levels, answer.guarantee))
    assert found[0] == found[1] == found[2]
