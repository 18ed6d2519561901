"""Made-up streams that are too long to hold, in orders that mislead a streaming solver."""

import math
from collections.abc import Callable
from itertools import combinations
from random import Random
from typing import Any

import kextd
from kextd.constraints import AnyConstraint

Made = tuple[list[AnyConstraint], list[dict[str, Any]]]
Maker = Callable[[Random], Made]

MATCHING: list[AnyConstraint] = [kextd.Capacity(fields=["a", "b"], limit=1)]
ASSIGNMENT: list[AnyConstraint] = [kextd.Capacity(fields=["a", "b"], keys="separate", limit=1)]


def dense_graph(draw: Random) -> Made:
    """550,725 distances, vertex by vertex from west to east: each vertex's longest edges lead to the same few."""
    points = sorted((draw.gauss(3 * draw.randrange(3), 1), 5 * draw.random()) for _ in range(1050))
    pairs = combinations(range(len(points)), 2)
    return MATCHING, [{"a": a, "b": b, "weight": math.dist(points[a], points[b])} for a, b in pairs]


def products(draw: Random) -> Made:
    """302,500 pairs, each worth the product of its ends. The weakest come first, and all want the strongest."""
    one, other = (sorted(draw.lognormvariate(0, 1) for _ in range(550)) for _ in range(2))
    return ASSIGNMENT, [{"a": a, "b": b, "weight": x * y} for a, x in enumerate(one) for b, y in enumerate(other)]


def triangle(draw: Random) -> Made:
    """320,400 equal edges with one perfect matching: the worst case of online matching."""
    items = draw.sample(range(800), 800)
    return ASSIGNMENT, [{"a": a, "b": b, "weight": 1} for a in range(800) for b in draw.sample(items[a:], 800 - a)]


def rising_knapsack(draw: Random) -> Made:
    """300,000 items by rising weight, which says little about their weight for their cost."""
    costs = [draw.randint(1, 1000) for _ in range(300_000)]
    events = [{"cost": cost, "a": draw.randrange(300), "weight": cost * draw.lognormvariate(0, 0.3)} for cost in costs]
    constraints = [kextd.Budget(cost="cost", limit=200_000), kextd.Capacity(fields=["a"], limit=3)]
    return list(constraints), sorted(events, key=lambda event: event["weight"])


def crowded_intervals(draw: Random) -> Made:
    """300,000 intervals by their start, 600 at any moment, worth about their length, with no declared range."""
    spans = sorted((draw.randrange(100_000), draw.randint(10, 400)) for _ in range(300_000))
    events = [{"start": at, "length": n, "weight": n * draw.lognormvariate(0, 0.3)} for at, n in spans]
    return [kextd.NoOverlap(start="start", length="length")], events


ADVERSE: list[Maker] = [dense_graph, products, triangle, rising_knapsack, crowded_intervals]
