import gc
import json
import random
import tracemalloc

import pytest

import kextd
from kextd.problem.problem import Problem
from tests.support import instances
from tests.support.shards import Streams

PROBLEM = Problem(
    weight="bid.price",
    id="id",
    constraints=[
        kextd.Capacity(fields=["keys"], limit=1, max_keys=2),
        kextd.Budget(cost="cost", limit=8, min_cost=1, max_cost=9),
        kextd.NoOverlap(start="start", end="end", min_length=1, max_length=5),
        kextd.Spacing(latitude="lat", longitude="lon", km=1),
    ],
)
GOOD = {"id": 1, "bid": {"price": "12.5"}, "keys": "k", "cost": 1, "start": 0, "end": 2, "lat": 0, "lon": 0}


def raw(**fields):
    return json.dumps(GOOD | dict.fromkeys(fields, "@")).encode().replace(b'"@"', *fields.values())


@pytest.mark.parametrize(
    ("value", "field", "cause"),
    [
        (b"", "", "is empty"),
        (b"\xff\xfe\x00", "", "not UTF-8"),
        (raw(note=b'"\xe9"'), "", "not UTF-8"),
        (b"{oops", "", "not valid JSON"),
        (b"[1]", "", "not a JSON object"),
        (raw(note=b"[" * 10_000 + b"]" * 10_000), "", "nested deeper than the limit of 100"),
        (raw(note=b'"' + b"x" * 2**21 + b'"'), "", "limits.max_record_bytes"),
        (GOOD | {"bid": {"price": "1\u001f2"}}, "bid.price", "finite number"),
        (raw(cost=b"NaN"), "cost", "NaN"),
        (raw(cost=b"1e999"), "cost", "beyond the range"),
        (raw(start=b"1e-999"), "start", "400 places"),
        (GOOD | {"bid": {}}, "bid.price", "missing or null"),
        (GOOD | {"bid": 3}, "bid.price", "missing or null"),
        (GOOD | {"bid": {"price": "nan"}}, "bid.price", "finite number"),
        (GOOD | {"bid": {"price": True}}, "bid.price", "finite number"),
        (GOOD | {"bid": {"price": "1_0"}}, "bid.price", "finite number"),
        (GOOD | {"bid": {"price": 10**400}}, "bid.price", "beyond the range"),
        (GOOD | {"id": None}, "id", "missing or null"),
        (GOOD | {"id": "x" * 1025}, "id", "1024 characters"),
        (GOOD | {"keys": {"a": 1}}, "keys", "not an object"),
        (GOOD | {"keys": [1, 2, 3]}, "keys", "max_keys = 2"),
        (GOOD | {"cost": 10}, "cost", "max_cost = 9"),
        (GOOD | {"end": 0}, "end", "min_length = 1"),
        (GOOD | {"end": "tomorrow\x1b[2J"}, "end", r"ISO 8601 time, not 'tomorrow\x1b[2J'"),
        (GOOD | {"lat": 91}, "lat", "-90 to 90"),
        ({"kextd": "stop"}, "kextd", '"end" or "peek"'),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_event_is_rejected_with_its_field_and_cause(value, field, cause):
    streams = Streams(PROBLEM).write(value, GOOD, kextd.marker("end")).read()
    (error,) = streams.rejected
    assert error.field == field
    assert cause in error.reason
    (solution,) = streams.publish()
    assert (solution.weight, solution.stats.seen, solution.stats.rejected) == (12.5, 2, 1)


def test_every_outcome_is_counted():
    streams = Streams(PROBLEM).write(
        b"\xef\xbb\xbf" + raw(note=b'{"brackets":\n "' + b"[" * 500 + b'", "big": 1e999}'),
        GOOD | {"id": 2},
        GOOD | {"id": 3, "bid": {"price": 0}},
        GOOD | {"id": 4, "cost": 9},
        GOOD | {"id": "1"},
        None,
        kextd.marker("end"),
    )
    counts = {"kept": 2, "ignored": 2, "rejected": 1, "tombstone": 1}
    assert {outcome: count for outcome, count in streams.read().counts.items() if count} == counts
    assert "other content" in streams.rejected[0].reason
    (solution,) = streams.publish()
    assert (solution.stats.seen, solution.stats.ignored) == (5, 2)
    assert b"\n" not in solution.to_json()
    assert json.loads(solution.to_json())["elements"][0]["event"]["note"]["brackets"] == "[" * 500


def test_a_duplicate_is_chosen_once():
    solver = kextd.Solver([kextd.Count(limit=5)], id="id")
    outcomes = [solver.add(event) for event in (b'{"id":7,"weight":1}', b'{"weight": 1.0, "id": 7}')]
    assert outcomes == ["kept", "duplicate"]
    assert solver.add({"id": "07", "weight": 1}) == "kept"
    assert [element.id for element in solver.solution().elements] == ["7", "07"]


@pytest.mark.parametrize(
    ("limit", "value", "taken"), [("max_open_streams", 3, 3), ("max_held_elements", 4, 4), ("max_state_bytes", 1, 1)]
)
def test_a_limit_refuses_by_name_and_ending_a_stream_makes_room(limit, value, taken):
    events = [{"id": n, "s": n, "weight": 1} for n in range(10)]
    streams = Streams(**{limit: value}).write(*events, kextd.marker("end", "0"), events[9]).read()
    assert streams.counts["kept"] == taken + 1
    assert len(streams.rejected) == 10 - taken
    assert all(f"limits.{limit} = {value}" in error.reason for error in streams.rejected)


@pytest.mark.parametrize("reserve", [None, 1])
@pytest.mark.parametrize(
    ("constraint", "names"),
    [*((constraint, 1) for constraint in instances.CONSTRAINTS), (instances.CONSTRAINTS[4], 1000)],
    ids=lambda value: getattr(value, "type", value),
)
def test_state_bytes_is_within_a_factor_of_two_of_tracemalloc(constraint, names, reserve):
    draw = random.Random(0)
    events = [
        instances.event(n, draw.lognormvariate(0, 2), draw)
        | {"a": draw.randrange(500), "b": draw.randrange(500), "s": n % names}
        for n in range(3000)
    ]

    def build():
        streams = Streams(Problem(id="id", stream="s", constraints=[constraint]), reserve).write(*events).read()
        streams.records.clear()
        return streams.engine, streams.view.size().nbytes

    build()  # so that imports and caches are not counted
    gc.collect()
    tracemalloc.start()
    try:
        engine, estimate = build()
        gc.collect()
        with_state = tracemalloc.get_traced_memory()[0]
        plans = engine.view.plans()  # noqa: F841 - shared by all streams, so it stays
        del engine
        gc.collect()
        measured = with_state - tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert measured / 2 <= estimate <= measured * 2


def test_a_number_out_of_range_counts_in_its_stream():
    streams = Streams().write(b'{"id":1,"s":"x","weight":-1e999}', kextd.marker("end", "x")).read()
    assert str(streams.rejected[0]) == "weight: is beyond the range of a 64-bit float"
    assert streams.publish()[0].stats.rejected == 1
