import gc
import json
import random
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

import kextd
from kextd.streams.options import Problem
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
    counts = {"kept": 1, "passed_over": 1, "ignored": 2, "duplicate": 0, "rejected": 1, "tombstone": 1}
    assert streams.read().counts == counts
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


ODDITIES = [{}] * 30 + [
    *({"id": 5}, {"id": "5"}, {"id": -1}, {"id": 5.0}, {"weight": -1.0}, {"weight": "2"}, {"weight": 1}, {"s": 7}),
    *({"a": 1, "b": "1"}, {"a": None}, {"b": [1]}, {"b": 2.0}, {"kextd": "peek"}, {"kextd": None}, {"n": "é" * 200}),
]
COUNTING = [c for c in instances.CONSTRAINTS if c.key_fields()]


@given(
    st.lists(st.sampled_from(COUNTING), min_size=1, max_size=3),
    st.sampled_from(instances.WEIGHTS),
    st.sampled_from([None, 0.05]),
    st.sampled_from(["id", None]),
    st.booleans(),
    st.integers(0, 1000),
)
def test_the_sieve_changes_nothing(constraints, weigh, reserve, id, keyed, seed):
    draw, problem = random.Random(seed), Problem(id=id, stream="s", constraints=constraints)
    events = [
        {"id": n, "s": "x", "weight": weigh(draw), "a": draw.randrange(25), "b": draw.randrange(25)}
        | draw.choice(ODDITIES)
        for n in range(400)
    ]
    sifted, plain = (Streams(problem, reserve, keyed).write(*events, key=b"x") for _ in range(2))
    plain.intake.sieve.applies = False
    assert sifted.read().counts == plain.read().counts
    assert sifted.checkpoint() == plain.checkpoint()


@pytest.mark.parametrize("reserve", [None, 0.2])
def test_the_sieve_drops_most_of_a_long_stream(reserve):
    problem = Problem(id="id", weight="w", constraints=[kextd.Capacity(fields=["a", "b"], limit=1)])
    streams = Streams(problem, reserve).write(*instances.matching(30_000, nodes=60)).read(most=29_000)
    assert len(list(streams.intake.sieve.sift(streams.logs[0][29_000:]))) < 200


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
        return streams.registry, streams.registry.ledger.nbytes

    build()  # so that imports and caches are not counted
    gc.collect()
    tracemalloc.start()
    try:
        registry, estimate = build()
        gc.collect()
        with_state = tracemalloc.get_traced_memory()[0]
        decoder = registry.decoder  # noqa: F841 - shared by all streams, so it stays
        del registry
        gc.collect()
        measured = with_state - tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert measured / 2 <= estimate <= measured * 2


def test_a_number_out_of_range_counts_in_its_stream():
    streams = Streams().write(b'{"id":1,"s":"x","weight":-1e999}', kextd.marker("end", "x")).read()
    assert str(streams.rejected[0]) == "weight: is beyond the range of a 64-bit float"
    assert streams.publish()[0].stats.rejected == 1
