"""Stating a problem on the data as it comes, and changing it."""

import json

import pytest
from pydantic import ValidationError

import kextd
from kextd import marker
from kextd.diagnostics.notices import Notices
from kextd.engine.engine import ReadUntil
from kextd.problem.problem import Problem
from kextd.problem.windows import FOREVER
from kextd.solver.packed import Packed
from kextd.solver.sieve import Sieve
from tests.support.shards import Streams

TWO = [kextd.Count(limit=2)]


def test_fields_are_computed_for_the_events_that_pass_and_are_not_published():
    fields = {"margin": "net - 0.5 * trip.km", "net": "fare * 0.8", "fare": "fare / 100"}
    streams = Streams(Problem(weight="margin", fields=fields, where="type == 'offer'", constraints=TWO), 4)
    offer = {"type": "offer", "fare": "1000", "trip": {"km": 2}}
    streams.write(offer, {"type": "ping", "fare": "n/a"}, {}, offer | {"trip": None}, offer | {"fare": "n/a"})
    assert streams.write(marker("end")).read().counts["filtered"] == 2
    (solution,) = streams.publish()
    assert (solution.weight, solution.elements[0].event, solution.stats.seen) == (7, offer, 3)
    assert [error.field for error in streams.rejected] == ["trip.km", "fare"]


def test_a_field_that_an_expression_passes_on_is_read_as_what_that_is_used_as():
    fields = {"w": "price if vip else base", "base": "coalesce(floor_price, 0)", "who": "coalesce(user, device)"}
    problem = Problem(
        weight="w", fields=fields, where="user > 0", constraints=[kextd.Capacity(fields=["who"], limit=1)]
    )
    assert problem.roles() == {
        "price": "number",
        "floor_price": "number",
        "vip": "any",
        "user": "compared",
        "device": "key",
    }


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fields": {"weight": "legs[0].km"}}, "weight: is null, from 'legs[0].km'"),
        ({"weight": "a - b"}, "[problem.fields]"),
    ],
)
def test_a_null_weight_says_where_it_came_from(settings, message):
    assert message in str(Streams(Problem(constraints=TWO, **settings)).write({"legs": []}).read().rejected[0])


def test_an_event_of_the_users_ends_its_stream_even_if_it_would_be_filtered():
    problem = Problem(weight=1, id="id", stream=["site", "lot"], where="bid", end_when="closed", constraints=TWO)
    streams = Streams(problem).write(*({"id": n, "site": "a", "lot": n % 2, "bid": True} for n in range(3)))
    assert streams.write({"site": "a", "lot": 0, "closed": True}, {"closed": True}).read().chosen() == [[0, 2]]
    assert (streams.solutions[0].stream, streams.solutions[0].weight, streams.rejected[0].field) == ("a/0", 2, "site")


def test_a_records_own_fields_can_be_read():
    fields = {"weight": "kextd.timestamp + kextd.offset + kextd.partition"}
    problem = Problem(id="kextd.key", stream="kextd.headers.tenant", fields=fields, constraints=TWO)
    streams = Streams(problem).write({}, partition=1, key=b"k", stamp=1500, headers=[("tenant", b"t")]).read(1)
    streams.engine.advance(ReadUntil(FOREVER))
    assert [(element.id, element.weight) for element in streams.publish()[0].elements] == [("k", 2.5)]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"fields": {"a": "b + 1", "b": "a.x"}}, "computed from each other"),
        ({"fields": {"kextd.key": "1"}}, "kept for"),
        ({"where": "kextd.topic == 'x'"}, "a record has no kextd.topic"),
        ({"where": "open('f')"}, r"\^"),
        ({"weight": 0}, "greater than 0"),
    ],
)
def test_a_mistake_is_named(settings, cause):
    with pytest.raises(ValidationError, match=cause):
        Problem(constraints=TWO, **settings)


def test_a_table_of_limits_becomes_part_of_the_problem(tmp_path):
    (path := tmp_path / "limits.csv").write_text("who,budget\na,1.50\nb,3\n")
    problem = Problem(constraints=[kextd.Budget(cost="weight", per="who", limits_file=path)])
    path.unlink()
    assert Problem.from_json(problem.to_json()).fingerprint() == problem.fingerprint()
    solver = kextd.Solver(problem.constraints).extend([{"who": who, "weight": 1.5} for who in "aabbb"])
    assert solver.solution().weight == 4.5
    with pytest.raises(kextd.BadEvent, match="who: 'c' is not in the table"):
        solver.add({"who": "c", "weight": 1})


@pytest.mark.parametrize("window", [None, {"size": "1m", "time": "t"}])
def test_open_streams_finish_under_the_problem_that_they_began_with(window):
    old = Problem(id="id", stream="s", weight="a", where="a > 0", constraints=TWO)
    new = Problem(id="id", stream="name", weight="b", where="b > 0", constraints=[kextd.Count(limit=1)])

    def event(id, name, a, b):
        return {"id": id, "s": name, "name": name, "a": a, "b": b, "t": 1}

    streams = Streams(old, 4, window=window).write(event(1, "x", 1, 9)).read().restart(new)
    streams.write(event(2, "x", 2, 0), event(3, "x", 0, 9), event(4, "y", 9, 1), event(5, "y", 0, 2)).read().restart()
    streams.write(marker("end", "x"), marker("end", "y"))
    assert streams.read().counts["rejected"] == 0
    assert streams.restart(old).chosen() == [[1, 2], [5]]
    assert [entry for entry in streams.checkpoint() if entry.startswith("plan.")] == [f"plan.{old.fingerprint()}"]


@pytest.mark.parametrize(("holding", "bad"), [(Packed, 2), (Packed, 50), (Sieve, 270)])
@pytest.mark.parametrize("error", [MemoryError, ZeroDivisionError])
def test_a_failure_inside_the_solver_is_not_blamed_on_the_event(monkeypatch, holding, bad, error):
    offer = holding.offer

    def faulty(self, element, **more):
        if element.id == bad:
            raise error
        return offer(self, element, **more)

    monkeypatch.setattr(holding, "offer", faulty)
    events = [{"id": n, "s": "x", "weight": 1 if n < bad - 2 else 5 + n} for n in range(bad + 2)]
    streams = Streams(Problem(id="id", stream="s", constraints=[kextd.Count(limit=3)])).write(*events)
    with pytest.raises(error):
        streams.read()


@pytest.mark.parametrize(
    ("constraint", "keys", "words"),
    [
        (kextd.Capacity(fields=["a", "b"], limit=1), [(1, 2), (2, 1)], ["a and b", 'keys = "separate"']),
        (kextd.Capacity(fields=["a", "b"], limit=1, keys="shared"), [(1, 2), (2, 1)], []),
        (kextd.Capacity(fields=["a"], limit=1, limits={"acme": 2}), [("Acme", 0)], ["'acme'", "'Acme' did"]),
        (kextd.Budget(cost="b", per="a", limit=1, limits={"bolt": 2}), [("blot", 0)], ["'bolt'", "never occurred"]),
        (kextd.Capacity(fields=["a"], limit=1), [("A b", 0), ("A\xa0b", 0)], [r"'A\xa0b'", "only in spaces"]),
        (kextd.Acyclic(fields=["a", "b"]), [("é", "x"), ("y", "e\u0301")], ["Unicode form"]),
        (kextd.Capacity(fields=["a"], limit=1), [("A", 0), ("A ", 0)], ["'A' and 'A '"]),
        (kextd.Capacity(fields=["a"], limit=1), [("A b", 0), ("a c", 0)], []),
        (kextd.Count(limit=1, where="c > 1"), [(1, 2)], ["no event has the field 'c'"]),
    ],
)
def test_a_likely_misunderstanding_gets_one_line(constraint, keys, words):
    problem = Problem(weight=1, constraints=[constraint])
    streams, notices = (
        Streams(problem).write(*({"a": a, "b": b} for a, b in keys)).read(),
        Notices(Streams(problem).plan()),
    )
    notices.observe(streams.batch)
    lines = notices.fresh(final=True)
    assert len(lines) == bool(words)
    assert all(word in lines[0] for word in words)
    assert notices.fresh(final=True) == []


def test_extend_stops_at_a_bad_event_and_can_go_on_from_there():
    events = [{"weight": 1}, {"weight": "bad"}, {"weight": 2}, {"weight": object()}, {"weight": 4}]
    listed, remaining = kextd.Solver(TWO), iter(events)
    with pytest.raises(kextd.BadEvent, match="weight"):
        listed.extend(events)
    assert (listed.solution().stats.seen, listed.add(json.dumps(events[4]).encode())) == (2, "kept")
    assert [element.id for element in listed.solution().elements] == ["3", "1"]
    for cause in "finite number", "JSON":
        with pytest.raises(kextd.BadEvent, match=cause):
            listed.extend(remaining)
    assert list(remaining) == events[4:]

    solver, remaining = kextd.Solver(TWO), ({"weight": n if n % 700 else "bad"} for n in range(1, 3001))
    for seen in 700, 1400, 2100, 2800:
        with pytest.raises(kextd.BadEvent):
            solver.extend(remaining)
        assert solver.solution().stats.seen == seen
    assert (solver.extend(remaining).solution().weight, solver.solution().stats.seen) == (5999, 3000)


def test_merged_shares_keep_their_positions_apart_and_an_id_once():
    one, other = (kextd.Solver(TWO).extend([{"weight": w}]) for w in (1, 2))
    assert one.merge(other) is one
    assert [(e.id, e.weight) for e in one.solution().elements] == [("2", 2), ("1", 1)]
    assert one.solution().guarantee == 2 * other.solution().guarantee
    one, other = (kextd.Solver(TWO, id="id").extend([{"id": "a", "weight": 5}, {"id": id, "weight": 1}]) for id in "bc")
    assert (one.merge(other).solution().weight, one.solution().stats.duplicates) == (6, 1)
    with pytest.raises(kextd.KextdError, match="same problem"):
        one.merge(kextd.Solver(TWO))


def test_a_filter_that_passes_nothing_is_noticed_before_any_end():
    problem = Problem(where="tpye == 'bid'", constraints=TWO)
    streams, notices = (
        Streams(problem).write(*[{"type": "bid", "weight": 1}] * 100).read(),
        Notices(Streams(problem).plan()),
    )
    notices.observe(streams.batch)
    assert [line[:30] for line in notices.fresh(final=False)] == [
        "no event so far has passed pro",
        "no event has the field 'tpye'",
    ]
