"""Withdrawals, replacements and merges, against brute force on what is left."""

import random
from fractions import Fraction

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kextd
from kextd.solver import Memory, state
from kextd.solver.elements import Stored
from kextd.solver.merging import merge
from kextd.solver.sieve import Sieve
from tests.support import instances, reference
from tests.support.footprints import read

MATROIDS = [[c] for c in instances.CONSTRAINTS if c.least_k() == 1]
problems = st.one_of(instances.any_problems, st.sampled_from(MATROIDS))
memories = st.sampled_from([Memory(None, 0), Memory(None, 4), Memory(0.003, 0), Memory(0.005, 3), Memory(0.003, 2, 8)])
randoms = st.integers(0, 2**32).map(random.Random)


def play(sieve, events, footprints, draw, share):
    """Offer the events, and between them withdraw or reprice earlier ones. Yields what is left after each step."""
    left = {}
    for event, footprint in zip(events, footprints, strict=True):
        left[event["id"]] = event, footprint
        sieve.offer(Stored(event["id"], event["weight"], b"", footprint))
        while left and draw.random() < share:
            old, footprint = left.pop(id := draw.choice(sorted(left)))
            if held := sieve.held.get(id):
                sieve.withdraw(held)
            if draw.random() < 0.3:
                left[id] = old | {"weight": draw.choice(events)["weight"]}, footprint
                sieve.offer(Stored(id, left[id][0]["weight"], b"", footprint), keep=bool(held))
        yield {id: event for id, (event, _) in left.items()}


def check(constraints, sieve, left):
    answer = sieve.answer()
    chosen = [left[element.id] for element in answer.elements]
    assert [event["weight"] for event in chosen] == [element.weight for element in answer.elements]
    assert len({event["id"] for event in chosen}) == len(chosen)
    assert reference.feasible(constraints, chosen)
    best = reference.optimum(constraints, list(left.values()))
    assert reference.rounded(best) <= answer.upper_bound
    assert not answer.weight or reference.rounded(best) <= Fraction(answer.weight) * answer.guarantee
    assert answer.method != "solver_failed"


@given(problems, instances.streams(18), memories, randoms)
def test_the_bound_holds_for_what_withdrawals_leave(constraints, events, memory, draw):
    system, events, footprints = read(constraints, events, withdrawals=True)
    sieve = Sieve(system, memory)
    check(constraints, sieve, [{}, *play(sieve, events, footprints, draw, 0.4)][-1])


@given(problems, instances.streams(13), memories, randoms, st.integers(2, 4), st.sampled_from([0, 0.25]))
def test_the_bound_and_the_guarantee_hold_for_a_merge(constraints, events, memory, draw, shares, withdrawn):
    system, events, footprints = read(constraints, events, withdrawals=bool(withdrawn))
    whole, left = Sieve(system, memory), {}
    for n in range(shares):
        share = Sieve(system, memory) if n else whole
        left |= [{}, *play(share, events[n::shares], footprints[n::shares], draw, withdrawn)][-1]
        if n:
            before = state.encode(share.state())
            merge(whole, share, lambda id: id)
            assert state.encode(share.state()) == before
    check(constraints, whole, left)


@given(problems, instances.streams(40), memories, randoms)
def test_a_state_and_its_changes_give_the_state_and_the_same_future(constraints, events, memory, draw):
    system, events, footprints = read(constraints, events, withdrawals=True)
    straight, seed = Sieve(system, memory), draw.random()
    states = [state.encode(straight.state()) for _ in play(straight, events, footprints, random.Random(seed), 0.2)]

    sieve, whole, changes = Sieve(system, memory), None, []
    for _, expected in zip(play(sieve, events, footprints, random.Random(seed), 0.2), states, strict=True):
        if draw.random() < 0.5:
            if change := sieve.change():
                changes.append(msgspec.Raw(state.encode(change)))
            else:
                whole, changes = msgspec.Raw(state.encode(sieve.state())), []
            sieve.__init__(system, memory, state.Reader(system).read(whole, changes))
            sieve.saved()
        assert state.encode(sieve.state()) == expected


def top(count):
    return kextd.Solver([kextd.Count(limit=count)], id="id", withdraw_when="gone", on_repeat="replace", reserve=0.1)


def test_a_drained_reserve_fills_again():
    """Each event is withdrawn 300 events later, and weights fall all the while."""
    solver, weights = top(5), [1000 - n / 4 + n * 7 % 10 for n in range(3000)]
    for n, weight in enumerate(weights):
        solver.extend([{"id": n, "weight": weight}, {"id": n - 300, "gone": True}])
    solution = solver.solution()
    assert solution.upper_bound >= sum(sorted(weights[-300:])[-5:])
    assert solution.weight >= 0.85 * sum(sorted(weights[-300:])[-5:])
    assert solution.stats.held < 500


def test_when_all_are_repriced_far_lower_newcomers_get_in():
    solver = top(5).extend([{"id": n, "weight": 1000 + n * 7 % 1000} for n in range(1000)])
    solver.extend([{"id": n, "weight": 1} for n in range(1000)])
    assert solver.extend([{"id": -n, "weight": 1 + n % 2 / 2} for n in range(1, 11)]).solution().weight == 7.5


def test_many_shares_lose_little_and_take_no_more_memory():
    events, constraints = instances.matching(6400, nodes=60), [kextd.Capacity(fields=["a", "b"], limit=1)]
    merged, *shares = (kextd.Solver(constraints, id="id", weight="w", reserve=0.25) for _ in range(17))
    for n, share in enumerate(shares):
        merged.merge(share.extend(events[n::16]))
    solution, whole = merged.solution(), kextd.Solver(constraints, weight="w").extend(events).solution()
    assert solution.weight == pytest.approx(whole.weight, rel=0.005)
    assert solution.stats.held < 600


def at_most(count):
    return lambda events: len(events) <= count


@pytest.mark.parametrize("other", [at_most(3), lambda events: len(events) <= 3])
def test_solvers_whose_oracles_share_only_their_name_neither_merge_nor_resume(other):
    def solver(oracle):
        return kextd.Solver([kextd.Oracle(factory=oracle, k=1)]).extend([{"weight": 1}] * 5)

    own = at_most(1) if other.__closure__ else lambda events: len(events) <= 1
    own.__qualname__ = other.__qualname__
    with pytest.raises(kextd.KextdError, match="same problem"):
        solver(own).merge(solver(other))
    with pytest.raises(kextd.KextdError, match="another oracle"):
        solver(own).resume(solver(other).snapshot())
    assert solver(at_most(2)).merge(solver(at_most(2))).solution().size == 2
