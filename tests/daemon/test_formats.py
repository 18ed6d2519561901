"""Formats through the real process, on Apache Kafka and Apicurio Registry."""

import csv
import json
import random
import subprocess
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import cache

import pytest

import kextd
from tests.support import debezium, serializers
from tests.support.producers import replayed
from tests.support.rig import MATCHING
from tests.support.serializers import KINDS, Serde, record
from tests.support.waiting import until

_draw = random.Random(0)
EVENTS = [
    {"id": n, "s": "x", "a": f"ä{_draw.randrange(20)}", "b": _draw.randrange(20), "w": _draw.randrange(1, 9999) / 100}
    for n in range(300)
]
FIRST = EVENTS[0]


def on(url):
    return {"input__format": "registry", "input__registry__url": url}


@cache
def solved():
    """The elements that are chosen of EVENTS in plain JSON."""
    solver = kextd.Solver([kextd.Capacity(fields=["a", "b"], limit=1)], id="id", weight="w")
    return json.loads(solver.extend(EVENTS).solution().to_json())["elements"]


def reasons(rig):
    return [headers["kextd.reason"].decode() for _, headers in rig.dead_letters()]


@pytest.fixture(params=["topic", "spread"])
def laid_out(request, new_rig):
    """Makes rigs on one partition in layout topic, or on three in layout spread."""
    partitions = 3 if request.param == "spread" else 1
    return lambda problem=MATCHING, **more: new_rig(problem, partitions, kafka__layout=request.param, **more)


def test_every_framed_kind_gives_the_solution_of_json_and_its_records_are_passed_on(laid_out, registry):
    rig = laid_out(**on(registry))
    count = rig.partitions(rig.input)
    serdes = [Serde(registry, kind, FIRST) for kind in KINDS]
    rig.settings["kafka__chosen_topic"] = chosen = f"{rig.group}.chosen"
    for kind, serde in zip(KINDS, serdes, strict=True):
        rig.send([serde.write(event | {"s": kind}) for event in EVENTS], lambda n: n % count, headers={"kind": kind})
        rig.mark(kind)
    rig.start()
    solutions = {solution["stream"]: solution for solution in rig.solutions(3)}
    passed_on = rig.read(chosen)
    for kind, serde in zip(KINDS, serdes, strict=True):
        expected = [element | {"event": element["event"] | {"s": kind}} for element in solved()]
        assert solutions[kind]["elements"] == expected
        values = [r.value() for r in passed_on if ("kind", kind.encode()) in r.headers()]
        assert list(map(serde.read, values)) == [element["event"] for element in expected]


@pytest.mark.parametrize("format", ["registry", "avro", "protobuf", "connect"])
def test_send_writes_a_table_in_the_format(laid_out, registry, tmp_path, format):
    (tmp_path / "event.avsc").write_text(serializers.avro_schema(FIRST))
    (tmp_path / "event.proto").write_text(serializers.proto_text(FIRST))
    settings = {
        "registry": on(registry),
        "avro": {"input__schema": tmp_path / "event.avsc"},
        "protobuf": {"input__schema": tmp_path / "event.proto"},
    }
    rig = laid_out(**settings.get(format, {}) | {"input__format": format})
    with (tmp_path / "events.csv").open("w") as file:
        csv.writer(file).writerows([FIRST, *(event.values() for event in EVENTS)])
    rig.start()
    rig.run("send", tmp_path / "events.csv", "--end", "--spread")
    assert rig.solutions()[0]["elements"] == solved()
    assert not rig.dead_letters()


def test_send_infers_from_a_pipe_and_refuses_what_the_schema_cannot_hold(new_rig, registry, tmp_path):
    rig = new_rig(**on(registry))
    rig.run("send", "-", "--stream", "y", input=b'{"id":1,"a":"p","b":"q","w":2.5}')
    (tmp_path / "more.csv").write_text("id,s,a,b,w,note\n2,y,p,q,3,hello\n")
    assert "left out: 'note'" in rig.run("send", tmp_path / "more.csv").stderr
    (tmp_path / "bad.csv").write_text("id,s,a,b,w\n3,y,p,q,3\nfour,y,p,q,3\n")
    assert "line 3 does not fit" in rig.run("send", tmp_path / "bad.csv", ok=False).stderr
    assert "one id" in rig.run("send", tmp_path / "more.csv", problem__id="kextd.key", ok=False).stderr
    read = Serde(registry, "avro", FIRST).read
    assert [(r.key(), read(r.value())["s"], read(r.value())["w"]) for r in rig.read(rig.input)] == [
        (b"y", "y", 2.5),
        (b"y", "y", 3),
    ]


DISPATCH = """
[input]
format = "registry"
[input.registry]
url = "http://localhost:8081"

[problem]
where = "type in ['offer', 'cancel']"
withdraw_when = "type == 'cancel'"
on_repeat = "replace"
id = "offer_id"
stream = "city"
weight = "margin"
[problem.fields]
margin = "fare - 0.4 * distance_km(driver.lat, driver.lon, pickup.lat, pickup.lon)"

[[problem.constraints]]
type = "capacity"
fields = ["driver.id"]
limit = 1
[[problem.constraints]]
type = "capacity"
fields = ["rider_id"]
limit = 1

[window]
time = "offered_at"
size = "30s"
grace = "5s"

[kafka]
input_topic = "dispatch.offers"
chosen_topic = "dispatch.accepted"
start = "latest"
"""


def test_an_endless_topic_of_mixed_avro_events_gives_windows_and_chosen_records(new_rig, registry):
    rig, start = new_rig(DISPATCH, **on(registry)), datetime(2026, 3, 1, 10, tzinfo=UTC)
    rig.settings["kafka__chosen_topic"] = accepted = f"{rig.group}.accepted"
    place, text = {"lat": "double", "lon": "double"}, {"type": "string", "offer_id": "string", "city": "string"}
    offers = record(
        "Offer",
        **text,
        fare={"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
        driver=record("Driver", id="long", **place),
        pickup=record("Place", **place),
        rider_id="string",
        offered_at={"type": "long", "logicalType": "timestamp-millis"},
    )
    schemas = {"offer": offers, "cancel": record("Cancel", **text), "ping": record("Ping", type="string")}

    def event(type, **fields):
        return Serde(registry, "avro", {}, schema=schemas[type]).write({"type": type, "city": "Oslo", **fields})

    def offer(id, second, driver, rider, fare, away=0.0, **more):
        where = {"driver": {"id": driver, "lat": away, "lon": 0.0}, "pickup": {"lat": 0.0, "lon": 0.0}}
        time = start + timedelta(seconds=second)
        return event("offer", offer_id=id, offered_at=time, rider_id=rider, fare=Decimal(fare), **where, **more)

    rig.send([offer("before the start", 1, 1, "ann", "999")])
    rig.start().ready().active()
    records = {
        "cancelled": offer("a", 1, 1, "ann", "90"),
        "superseded": offer("b", 2, 2, "bob", "80"),
        "near": offer("c", 3, 1, "ann", "12.50"),
        "far": offer("d", 4, 3, "ann", "50", away=1.0),  # 111 km cost 44.48
        "other kind": event("ping"),
        "cancel": event("cancel", offer_id="a"),
        "next window": offer("e", 32, 1, "ann", "7"),
        "repriced": offer("b", 28, 2, "bob", "3.10"),  # out of order, within the grace
        "other city": offer("f", 29, 1, "ann", "4", city="Bergen"),
        "closes both": offer("g", 66, 1, "ann", "1"),
    }
    rig.send(records.values())
    found = {(s["stream"], s["window"]["start"]): s for s in rig.solutions(3)}
    assert {key: [(e["id"], e["weight"]) for e in s["elements"]] for key, s in found.items()} == {
        ("Oslo", "2026-03-01T10:00:00Z"): [("c", 12.5), ("b", 3.1)],
        ("Bergen", "2026-03-01T10:00:00Z"): [("f", 4)],
        ("Oslo", "2026-03-01T10:00:30Z"): [("e", 7)],
    }
    shown = found["Oslo", "2026-03-01T10:00:30Z"]["elements"][0]["event"]
    assert (shown["offered_at"], "margin" in shown) == ("2026-03-01T10:00:32Z", False)
    winners = [records[name] for name in ("near", "repriced", "other city", "next window")]
    assert sorted(chosen.value() for chosen in rig.read(accepted)) == sorted(winners)
    assert not rig.dead_letters()
    assert len(rig.read(rig.input)) == 1 + len(records)


def test_a_failing_registry_is_waited_for(new_rig, registry, front):
    rig, front.fault = new_rig(**on(front.url), input__registry__timeout=1), "down"
    daemon = rig.start().active()
    rig.send(map(Serde(registry, "avro", FIRST).write, EVENTS))
    rig.mark()
    daemon.until(lambda: daemon.metric("kextd_consumer_lag") == len(EVENTS) + 1, 20)
    for fault in "slow", 429, 503:
        front.fault, asked = fault, len(front.requests)
        daemon.until(lambda: len(front.requests) > asked and daemon.get("/readyz")[0] == 503)  # noqa: B023
    assert daemon.get("/healthz")[0] == 200
    assert "schema registry" in daemon.text()
    front.rewrite = lambda path: "/schemas/ids/199999"  # as a node answers that is behind
    front.fault, asked = None, len(front.requests)
    daemon.until(lambda: len(front.requests) > asked + 2)
    front.rewrite = lambda path: path
    assert rig.solutions()[0]["elements"] == solved()
    assert not rig.dead_letters()
    daemon.ready()


def test_records_of_apicurios_java_serializers_are_checked_and_solved(new_rig, registry):
    rig = new_rig('[problem]\nweight = "price"\nconstraints = [{ type = "count", limit = 9 }]', **on(registry))
    for name in "apicurio avro", "apicurio protobuf", "apicurio avro, no headers":
        written = replayed(name, registry)
        rig.send([written.value()], headers=written.headers())
    assert "3 elements" in rig.run("check", "--sample", 5).stdout
    rig.mark("default")
    rig.start()
    assert [element["event"]["who"] for element in rig.solutions()[0]["elements"]] == ["Zoë"] * 3


def test_a_wrong_password_stops_it_with_one_message(new_rig, registry, front):
    rig, front.user_info = new_rig(**on(front.url), input__registry__basic_auth_user_info="ann:horse"), b"ann:horse"
    running, front.user_info = rig.start().active(), b"ann:changed"
    rig.send([Serde(registry, "avro", FIRST).write(FIRST)])
    assert "refuses the credentials" in running.refusal()
    assert "refuses the credentials" in rig.start().refusal()
    assert not any("horse" in daemon.text() for daemon in rig.daemons)
    assert not rig.dead_letters()


def test_what_cannot_be_decoded_is_dead_lettered_with_its_cause(new_rig, registry, front):
    rig, good = new_rig(**on(front.url)), Serde(registry, "avro", FIRST).write(FIRST)
    flood = [b"\0" + (10**9 + n).to_bytes(4) for n in range(2000)]
    rig.send([b"plain text", good[:6] + b"\xfe\xff\xff\xff\xff\x7f", *flood, good])
    rig.mark()
    rig.start()
    assert rig.solutions()[0]["size"] == 1
    unframed, huge, *unknown = reasons(rig)
    assert "not framed" in unframed
    assert "ends too soon" in huge
    assert sum("unknown schema id" in reason for reason in unknown) == 2000
    assert len(front.requests) < 200


@pytest.mark.tools
def test_a_header_whose_name_is_not_utf8_hides_no_event(new_rig, registry, tmp_path):
    rig, event = new_rig(**on(registry)), tmp_path / "event"
    event.write_bytes(Serde(registry, "avro", FIRST).write(FIRST))
    subprocess.run(["kcat", "-P", "-b", rig.servers, "-t", rig.input, "-H", b"\xff=v", event], check=True)
    assert "1 elements" in rig.run("check", "--sample", 5).stdout
    rig.mark()
    rig.start()
    assert rig.solutions()[0]["size"] == 1


def test_framed_records_in_format_json_name_the_setting(rig, registry):
    rig.send([Serde(registry, kind, FIRST).write(FIRST) for kind in KINDS])
    rig.mark()
    rig.start()
    rig.solutions()
    assert ['input.format = "registry"' in reason for reason in reasons(rig)] == [True] * 3


def test_versions_compete_and_held_events_outlive_their_schema(new_rig, registry, front):
    old = [
        {"id": 1, "s": "x", "a": "p", "b": 1, "w": 5.0, "gone": "g"},
        {"id": 2, "s": "x", "a": "q", "b": 2, "w": 1.0, "gone": "g"},
    ]
    new = {"added": 7, "w": 2.0, "b": 2, "a": "r", "s": "x", "id": 3}
    rig = new_rig(**on(front.url))
    rig.send([*map(Serde(registry, "avro", old[0]).write, old), Serde(registry, "protobuf", new).write(new)])
    rig.start().has_read(3).checkpointed().stop()
    front.fault = 404
    rig.start()
    rig.mark()
    assert [element["event"] for element in rig.solutions()[0]["elements"]] == [old[0], new]


TABLE = """
[input]
format = "connect"
envelope = "debezium"
[problem]
id = "id"
weight = "price"
where = "open"
[[problem.constraints]]
type = "capacity"
fields = ["slot"]
limit = 1
[[problem.constraints]]
type = "budget"
cost = "cost"
limit = 0.6
"""


def chosen_rows(rig):
    rig.mark("default")
    rig.solutions()
    assert not rig.dead_letters()
    (published,) = rig.read(rig.output)
    return [element["event"] for element in json.loads(published.value(), parse_float=Decimal)["elements"]]


def test_captured_changes_give_the_solution_of_the_final_table(laid_out):
    """0.3 + 0.1 + 0.2 fits the budget only in exact decimals, and then row 8's cost of 1e-21 does not."""
    rig = laid_out(TABLE)
    for key, value in debezium.captured():
        rig.send([value], -1, key=key)
    rig.start()
    assert [(row["id"], str(row["price"])) for row in chosen_rows(rig)] == [(7, "80.00"), (1, "12.50"), (4, "7.25")]


@pytest.mark.debezium
def test_real_debezium_gives_the_solution_of_the_table_as_it_stands(new_rig):
    rig = new_rig(TABLE)
    rig.start()
    with debezium.Database() as database:
        database.sql((debezium.FIXTURES / "before.sql").read_text())
        database.stream(rig.servers, rig.input)
        database.sql((debezium.FIXTURES / "after.sql").read_text())
        until(lambda: len(rig.read(rig.input)) == len(debezium.captured()))
        table = database.sql("select row_to_json(bids) from bids")
    debezium.capture_if_asked(rig.read(rig.input))
    solved = rig.run("solve", "-", "--json", input=table.encode()).stdout
    expected = [element["event"] for element in json.loads(solved, parse_float=Decimal)["elements"]]
    columns = "id", "slot", "price", "cost", "placed", "due", "fees"
    assert [[row[name] for name in columns] for row in chosen_rows(rig)] == [
        [row[name] for name in columns] for row in expected
    ]
