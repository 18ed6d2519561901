"""Long streams in bad orders, and holding early while there is room."""

import itertools
import math
import random

import pytest

import kextd
from kextd.solver import Memory, Selection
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


def test_ties_among_budgets_are_broken_by_lot():
    """Every bid is worth what it costs, so the LP is indifferent, and its surest bids crowd a few budgets."""
    draw = random.Random(2)
    bids = [{"q": q, "to": to, "weight": draw.randint(1, 9)} for q in range(1800) for to in draw.sample(range(20), 5)]
    constraints = [kextd.Capacity(fields=["q"], limit=1), kextd.Budget(cost="weight", per="to", limit=680)]
    assert kextd.Solver(constraints).extend(bids).solution().certified > 0.995


@pytest.mark.parametrize("cause", ["hold", "no room", "shed"])
def test_a_stream_is_held_whole_until_there_is_cause(cause):
    system, events, footprints = read(MATCHING, instances.matching(2000, nodes=30))
    selection = Selection(system, Memory(0.25, 0, 2000, lambda: cause != "no room" or len(selection.held) < 1500))
    for n, (event, footprint) in enumerate(zip(events, footprints, strict=True)):
        assert len(selection.held) == n or (n > 1500 and cause != "hold")
        selection.offer(event["id"], event["w"], footprint, b"")
        if n == 1500 and cause == "shed":
            selection.shed()
        if n == 1540 and cause != "hold":
            assert len(selection.held) < 500
    assert len(selection.held) < 1200
    assert selection.answer().weight >= 0.97 * selection.answer().upper_bound
