import gc
import random
import weakref

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import kextd
from kextd.problem.problem import Problem
from kextd.solver import Selection
from tests.support import instances
from tests.support.shards import Streams

ODDITIES = [{}] * 60 + [
    *({"id": 5}, {"id": "5"}, {"id": -1}, {"id": 5.0}, {"weight": -1.0}, {"weight": "2"}, {"weight": 1}, {"s": 7}),
    *({"a": 1, "b": "1"}, {"a": None}, {"b": [1]}, {"b": 2.0}, {"kextd": None}, {"n": "é" * 200}, {"skip": True}),
    *({"cancel": True}, {"cancel": True}, {"t": 0}, {"t": None}, {"most": 3}),
]
CONSTRAINTS = [
    kextd.Count(limit=3),
    kextd.Capacity(fields=["a"], limit=1),
    kextd.Capacity(fields=["b"], limit=3, limits={"0": 1, "1": 0}),
    kextd.Capacity(fields=["a", "b"], limit=1),
    kextd.Capacity(fields=["a", "b"], limit=2, keys="separate"),
    kextd.Capacity(fields=["a"], limit_field="most", where="b > 3"),
    kextd.Budget(cost="b", limit=40, per="a"),
    kextd.NoOverlap(start="a", length="b", limit=2),
    kextd.NoOverlap(start="a", length="b", min_length=1, max_length=14, where="b > 3"),
    kextd.Acyclic(fields=["a", "b"]),
    kextd.Spacing(latitude="a", longitude="b", km=300),
]
REPEATS = [{"id": None}, {}, {"withdraw_when": "cancel"}, {"withdraw_when": "cancel", "on_repeat": "replace"}]
WINDOWS = [None, None, {"size": "600s", "time": "t"}, {"size": "800s", "every": "400s", "time": "t"}]


@settings(max_examples=settings().max_examples // 2)
@example([CONSTRAINTS[0], CONSTRAINTS[5]], lambda draw: draw.randint(1, 3), None, REPEATS[0], None, 415)
@given(
    st.lists(st.sampled_from(CONSTRAINTS), min_size=1, max_size=3),
    st.sampled_from(instances.WEIGHTS),
    st.sampled_from([None, 0.05, 4, 4]),
    st.sampled_from(REPEATS),
    st.sampled_from(WINDOWS),
    st.integers(0, 1000),
)
def test_how_records_fall_into_batches_changes_nothing(constraints, weigh, reserve, repeats, window, seed):
    """Batches of 15 are too small to be screened or collected."""
    draw = random.Random(seed)
    new_ids, oddities = draw.choice([0.9, 0.98]), ODDITIES + [{}] * draw.choice([0, 300])
    if window and reserve == 0.05:  # a window that is sifted goes by the order of time only within grace
        oddities.remove({"t": 0})
    if window and "every" in window and reserve == 0.05 and "on_repeat" not in repeats:
        repeats = {"id": None}  # which window is the first to reject a conflict depends on when each is sifted
    problem = Problem(**{"id": "id", "stream": "s", "where": "not skip", "constraints": constraints} | repeats)
    events = [
        {"id": n if draw.random() < new_ids else draw.randrange(n + 1), "s": "xxxy"[draw.randrange(4)], "t": n + 1}
        | {"weight": weigh(draw), "a": draw.randrange(15), "b": draw.randrange(15), "most": 2}
        | draw.choice(oddities)
        | ({"a": [1, 2, 3]} if n == 900 else {})
        for n in range(1000)
    ]
    outcomes = []
    for size in 15, 125:
        streams, counts = Streams(problem, reserve, window=window).write(*events), []
        while streams.position() < len(events):
            counts += [name for name, count in streams.read(most=size).counts.items() for _ in range(count)]
        stored = set() if window else set(streams.checkpoint().values())  # the numbers of entries may differ
        solutions = streams.write(*[kextd.marker("end", name) for name in "xy7"]).read().publish()
        assert "solver_failed" not in [solution.method for solution in solutions]
        outcomes.append((sorted(counts), sorted(map(str, streams.rejected)), solutions, stored))
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize("size", [15, 125, 1000])
def test_overlapping_windows_that_are_sifted_dead_letter_a_conflict_once(size):
    problem = Problem(id="id", constraints=[kextd.Count(limit=3)])
    events = [{"id": n, "weight": 1, "t": n + 1} for n in range(1000)]
    events[410] |= {"id": "twice", "weight": 9}
    events[420] |= {"id": "twice", "weight": 8}
    streams = Streams(problem, 0.05, window=WINDOWS[3]).write(*events)
    while streams.position() < len(events):
        streams.read(most=size)
    solutions = streams.write(kextd.marker("end")).read().publish()
    assert len(streams.rejected) == 1
    assert [solution.stats.rejected for solution in solutions] == [0, 1, 1, 0]


@pytest.mark.parametrize("reserve", [None, 0.2])
def test_most_of_a_long_stream_is_never_offered(reserve, monkeypatch):
    problem = Problem(id="id", weight="w", constraints=[kextd.Capacity(fields=["a", "b"], limit=1)])
    streams = Streams(problem, reserve).write(*instances.matching(30_000, nodes=60)).read(most=29_000)
    offered, offer = [], Selection.offer
    monkeypatch.setattr(Selection, "offer", lambda *args: offered.append(args) or offer(*args))
    assert streams.read(most=200).counts["passed_over"] > 160 > 40 > len(offered)


def test_a_window_with_cancellations_is_collected_and_not_offered_one_by_one(monkeypatch):
    problem = Problem(id="id", withdraw_when="cancel", constraints=[kextd.Capacity(fields=["a"], limit=1)])
    events = [{"id": n, "weight": 1 + n % 7, "a": n % 90, "t": 1 + n / 500} for n in range(1000)]
    events[19::20] = [{"id": n - 5, "cancel": True, "t": 1 + n / 500} for n in range(19, 1000, 20)]
    offered, offer = [], Selection.offer
    monkeypatch.setattr(Selection, "offer", lambda *args: offered.append(args) or offer(*args))
    streams = Streams(problem, 4, window={"size": "1s", "time": "t"}).write(*events).read()
    assert (streams.counts["kept"], streams.counts["withdrawn"]) == (950, 50)
    assert [solution.stats.held for solution in streams.write(kextd.marker("end")).read().publish()] == [450, 450]
    assert not offered


@pytest.mark.parametrize("window", [None, {"size": "1s", "time": "id"}])
def test_a_batch_leaves_no_cycle_to_keep_it_in_memory_until_the_next_collection(window):
    streams = Streams(Problem(id="id", constraints=[kextd.Count(limit=5)]), 4, window=window)
    streams.write(*[{"id": n / 100, "weight": 1} for n in range(300)]).read(most=150)
    gc.disable()
    try:
        first = weakref.ref(streams.batch)
        streams.read()
        assert first() is None
    finally:
        gc.enable()
