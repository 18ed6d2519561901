"""Random problems and events, small enough for brute force."""

import math
import random

from hypothesis import strategies as st

import kextd


def two_colours_twice(events):
    """A matroid intersection that no built-in constraint states."""
    return all(sum(e[field] % 2 == side for e in events) <= 2 for field in "ab" for side in (0, 1))


CONSTRAINTS = [
    kextd.Count(limit=3),
    kextd.Capacity(fields=["a"], limit=1),
    kextd.Capacity(fields=["b"], limit=3, limits={"0": 1}),
    kextd.Capacity(fields=["a"], limit=2, limits={"1": 0, "2": 5}),
    kextd.Capacity(fields=["a", "b"], limit=1),
    kextd.Capacity(fields=["a", "b"], limit=2),
    kextd.Capacity(fields=["keys"], limit=1, max_keys=3),
    kextd.Budget(cost="cost", limit="0.6", min_cost="0.1", max_cost="0.5"),
    kextd.Budget(cost="cost", limit="0.4", min_cost="0.1", max_cost="0.5", per="a", limits={"0": "1.1"}),
    kextd.NoOverlap(start="start", end="end", min_length=1, max_length=4),
    kextd.NoOverlap(start="start", end="end", min_length=1, max_length=200, per="a"),
    kextd.Acyclic(fields=["a", "b"]),
    kextd.Spacing(latitude="lat", longitude="lon", km=700),
    kextd.Oracle(factory=two_colours_twice, k=2),
    kextd.NoOverlap(start="start", end="end", min_length=1, max_length=4, limit=2),
    kextd.NoOverlap(start="start", end="end", min_length=1, max_length=4, per="a", limit_field="room"),
    kextd.Capacity(fields=["a"], limit_field="room"),
    kextd.Capacity(fields=["a", "b"], keys="separate", limit=1),
    kextd.Capacity(fields=["a", "b"], limit=1, where="odd"),
    kextd.NoOverlap(start="start", end="end", min_length=1, max_length=4, where="odd"),
    kextd.Acyclic(fields=["a", "b"], where="odd"),
]
OPEN_ENDED = [
    kextd.Capacity(fields=["keys"], limit=1),
    kextd.Budget(cost="size", limit=40),
    kextd.Budget(cost="size", limit_field="room", per="a"),
    kextd.NoOverlap(start="start", length="size"),
    kextd.NoOverlap(start="start", length="size", limit=3, where="odd"),
]
"""Their k follows from the stream."""
EDGES = [5e-324, 1e-323, 2.2250738585072014e-308, 1e-300, 1.0, 1e300, 1e308, 1.7976931348623157e308]


def event(number, weight, draw):
    start, a = draw.randrange(-20, 20) / 2, draw.randrange(6)
    return {
        "id": number,
        "weight": weight,
        "a": a,
        "b": draw.randrange(6),
        "keys": draw.choices("pqrstuv", k=draw.randrange(4)),
        "cost": draw.randrange(1, 6) / 10,
        "start": start,
        "end": start + draw.randrange(2, 9) / 2,
        "lat": draw.choice([draw.uniform(-10, 10), draw.uniform(80, 90)]),
        "lon": draw.choice([draw.uniform(170, 180), draw.uniform(-180, -170), draw.uniform(-180, 180)]),
        "room": 1 + a % 3,
        "odd": number % 2 == 1,
        "size": draw.choice([0, 0.25, 1, 1, 1.5, 3, 12, 30]),
    }


WEIGHTS = [
    lambda draw: float(draw.randint(1, 3)),
    lambda draw: draw.lognormvariate(0, 1),
    lambda draw: 2.0 ** draw.uniform(-25, 25),
    lambda draw: math.nextafter(2.0 ** draw.randint(-8, 60), draw.choice([0, 0, math.inf])),
    lambda draw: 10.0 ** draw.uniform(-300, 300),
    lambda draw: draw.choice(EDGES),
    lambda draw: 5e-324 * draw.randint(1, 40),
]


@st.composite
def streams(draw, most):
    """Events that have every constraint's fields, in random, rising or falling order of weight."""
    seeded, weigh = random.Random(draw(st.integers(0, 2**32))), draw(st.sampled_from(WEIGHTS))
    weights = [weigh(seeded) for _ in range(most - draw(st.integers(0, most)) // draw(st.integers(1, 4)))]
    if order := draw(st.sampled_from([0, 0, 1, -1])):
        weights.sort(reverse=order < 0)
    return [event(number, weight, seeded) for number, weight in enumerate(weights)]


problems = st.lists(st.sampled_from(CONSTRAINTS), min_size=1, max_size=3)
any_problems = st.lists(st.sampled_from(CONSTRAINTS + OPEN_ENDED), min_size=1, max_size=3)


def matching(count, stream="x", seed=0, first=0, nodes=300):
    """Events for the rig's default problem."""
    draw = random.Random(seed)
    return [
        {"id": n, "s": stream, "w": draw.lognormvariate(0, 2), "a": draw.randrange(nodes), "b": draw.randrange(nodes)}
        for n in range(first, first + count)
    ]
