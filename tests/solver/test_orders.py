"""Long streams in bad orders, and holding early while there is room."""

import itertools
import json
import math
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import kextd
from kextd.cli import app
from kextd.solver import Memory, state
from kextd.solver.elements import Stored
from kextd.solver.finish import diving
from kextd.solver.sieve import Sieve
from tests.support import instances
from tests.support.footprints import read

MATCHING = [kextd.Capacity(fields=["a", "b"], limit=1)]


def dense(count):
    """A complete graph, vertex by vertex from west to east. Each vertex's longest edges lead to the same few."""
    draw = random.Random(1)
    points = sorted((draw.random(), draw.random()) for _ in range(count))
    pairs = itertools.combinations(range(count), 2)
    return [{"a": a, "b": b, "weight": math.dist(points[a], points[b])} for a, b in pairs]


def test_a_dense_graph_that_arrives_vertex_by_vertex_loses_little():
    small, whole = (kextd.Solver(MATCHING, reserve=size).extend(dense(150)).solution() for size in (1.2, 4))
    assert small.stats.held < whole.stats.held / 4
    assert small.weight >= 0.98 * whole.weight


def test_ties_among_budgets_lose_little():
    """Every bid is worth what it costs, so the LP is indifferent, and its surest bids crowd a few budgets."""
    draw = random.Random(2)
    bids = [{"q": q, "to": to, "weight": draw.randint(1, 9)} for q in range(1800) for to in draw.sample(range(20), 5)]
    constraints = [kextd.Capacity(fields=["q"], limit=1), kextd.Budget(cost="weight", per="to", limit=680)]
    assert kextd.Solver(constraints).extend(bids).solution().certified > 0.995


def test_a_dive_draws_tied_elements_by_lot():
    """The LP is all but indifferent among 1,000 elements, and likes the first ones a little more."""
    favoured = diving.favoured(np.linspace(0.21, 0.19, 1000), np.ones(10), rounds_left=10)
    assert 0.3 < np.mean(favoured >= 500) < 0.7


@pytest.mark.parametrize("cause", ["hold", "no room", "shed"])
def test_a_stream_is_held_whole_until_there_is_cause(cause):
    system, events, footprints = read(MATCHING, instances.matching(2000, nodes=30))
    sieve = Sieve(system, Memory(0.25, 0, 1999, lambda: cause != "no room" or len(sieve.held) < 1500))
    for n, (event, footprint) in enumerate(zip(events, footprints, strict=True)):
        assert len(sieve.held) == n or (n > 1500 and cause != "hold")
        sieve.offer(Stored(event["id"], event["w"], b"", footprint))
        if n == 1500 and cause == "shed":
            sieve.shed()
        if n == 1540 and cause != "hold":
            assert len(sieve.held) < 500
    assert len(sieve.held) < 1200
    assert sieve.answer().weight >= 0.97 * sieve.answer().upper_bound


def solve(tmp_path, *arguments):
    return CliRunner().invoke(app, ["solve", "-c", str(tmp_path / "kextd.toml"), *map(str, arguments)])


def test_a_second_pass_certifies_what_the_first_could_not(tmp_path):
    problem = '[problem]\nconstraints = [{ type = "capacity", fields = ["a", "b"], keys = "shared", limit = 1 }]\n'
    (tmp_path / "kextd.toml").write_text(f"{problem}[solver]\nreserve = 1\n")
    (file := tmp_path / "edges.jsonl").write_text("\n".join(map(json.dumps, dense(100))))
    one, two = (next(kextd.read_solutions([solve(tmp_path, file, "--json", "--passes", n).stdout])) for n in (1, 2))
    assert one.certified < 0.9 < 0.99 < two.certified
    assert one.weight <= two.weight
    assert kextd.Solver(MATCHING).extend(dense(100)).solution().weight <= two.upper_bound
    assert (two.stats.seen, two.stats.duplicates) == (4950, 0)
    assert "--passes 2" in solve(tmp_path, file).stdout
    assert "read again" in str(solve(tmp_path, "-", "--passes", 2).exception)


@settings(max_examples=settings().max_examples // 5)
@given(
    st.lists(st.sampled_from([*instances.CONSTRAINTS[:7], instances.CONSTRAINTS[18]]), min_size=1, max_size=3),
    st.sampled_from(instances.WEIGHTS),
    st.sampled_from([None, 0.1]),
    st.integers(0, 1000),
)
def test_the_floors_of_the_screen_pass_over_nothing_that_an_offer_would_take(constraints, weigh, reserve, seed):
    draw = random.Random(seed)
    system, events, footprints = read(constraints, [instances.event(n, weigh(draw), draw) for n in range(700)])
    weights, sieve = [event["weight"] for event in events], Sieve(system, Memory(reserve, 0))
    for n, (weight, footprint) in enumerate(zip(weights, footprints, strict=True)):
        sieve.offer(Stored(n, weight, b"", footprint))
    pieces = list(zip(*footprints, strict=True))
    weights = [weigh(draw) for _ in weights]
    *_, wanted = (sieve.screen(weights, pieces) or [] for _ in range(4))  # the floors come after a while
    before = state.encode(sieve.state())
    assert not any(sieve.offer(Stored(-1, weights[n], b"", footprints[n])) for n, flag in enumerate(wanted) if not flag)
    assert state.encode(sieve.state()) == before
