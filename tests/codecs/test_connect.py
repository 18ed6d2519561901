"""Connect's JSON and Debezium's envelope, on records captured from the real thing."""

import json
from decimal import Decimal

import pytest

from kextd.codecs import detect
from kextd.codecs.base import CHANGE
from tests.support.debezium import captured
from tests.support.records import Reading, Record

CHANGES = [value for _, value in captured() if value]
DECIMAL = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}


def wrapped(kind, value):
    return json.dumps(
        {"schema": {"type": "struct", "fields": [kind | {"field": "a"}]}, "payload": {"a": value}}
    ).encode()


@pytest.mark.parametrize("format", ["connect", "json"])
def test_changes_become_rows(format):
    read = Reading(format=format, envelope="debezium")
    columns, failures, _ = read.decode([*CHANGES, b'{"kextd":"end"}'], ["id", "price", "kextd", CHANGE])
    assert not failures
    assert columns["id"] == [1, 2, 3, 4, 5, 6, 2, 3, 6, 5, 7, 8, None]
    assert [n for n, change in enumerate(columns[CHANGE]) if change != "update"] == [6, 9, 12]
    assert (columns[CHANGE][6], columns[CHANGE][12], columns["kextd"][12]) == ("delete", None, "end")
    assert [str(price) for price in columns["price"][:3]] == ["12.50", "99.99", "50.00"]
    assert read.rendered(CHANGES[-1]) == {
        "id": 8,
        "slot": "e",
        "price": Decimal("0.01"),
        "cost": Decimal("1e-21"),
        "open": True,
        "placed": "2026-03-01T10:00:00.000001",
        "seen": "2026-03-01T10:00:00.250",
        "zoned": "2026-03-01T10:00:00.000000Z",
        "due": "2026-03-02",
        "fees": [Decimal("0.5"), Decimal("-1.5")],
    }


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"op": "t"}, "op: is a truncate"),
        ({"op": "x", "after": {}}, "not 'x'"),
        ({"op": "u", "after": "[]"}, "after: must be the row"),
        ({"id": 1}, "input.envelope"),
    ],
)
def test_what_is_no_change_to_a_row_is_named(change, cause):
    values = [json.dumps(change).encode(), b'{"op":"c","after":{"id":1}}']
    columns, failures, _ = Reading(envelope="debezium").decode(values, ["id", CHANGE])
    assert columns == {"id": [None, 1], CHANGE: [None, "update"]}
    assert cause in str(failures[0])


@pytest.mark.parametrize(
    ("kind", "value", "shown"),
    [
        (DECIMAL, "+x4=", Decimal("-12.50")),
        (DECIMAL, 12.5, Decimal("12.5")),
        (DECIMAL, "not base64", "not base64"),
        (DECIMAL, "AAAA" * 10_000, "AAAA" * 10_000),
        ({"type": "map", "values": DECIMAL}, {"k": "AQ==", "n": None}, {"k": Decimal("0.01"), "n": None}),
        ({"type": "map", "values": DECIMAL}, [[1, "AQ=="]], [[1, Decimal("0.01")]]),
        ({"type": "int64", "name": "org.apache.kafka.connect.data.Timestamp"}, 1500, "1970-01-01T00:00:01.500Z"),
        ({"type": "int32", "name": "org.apache.kafka.connect.data.Date"}, 10**30, 10**30),
    ],
    ids=lambda _: "",
)
def test_values_are_read_by_their_schema(kind, value, shown):
    assert Reading(format="connect").rendered(wrapped(kind, value)) == {"a": shown}


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (b'{"a":1}', 'input.format = "json"'),
        (b'{"schema":7,"payload":{}}', "not a schema of Kafka Connect"),
        (wrapped(DECIMAL | {"parameters": {}}, "AQ=="), "not a schema of Kafka Connect"),
        (b'{"schema":null,"payload":7}', "not a JSON object"),
        (b'{"schema":' + b"[" * 100_000, "nested deeper"),
        (b"\0\0\0\0\1\2", 'input.format = "registry"'),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_record_fails_alone(value, cause):
    columns, failures, _ = Reading(format="connect").decode([value, b'{"schema":null,"payload":{"a":1}}'], ["a"])
    assert columns == {"a": [None, 1]}
    assert cause in failures[0].reason


@pytest.mark.parametrize(
    ("values", "settings"),
    [
        ([b'{"a":1}', b'{"a":2}', b"\xff"], 'input.format = "json"'),
        ([wrapped(DECIMAL, "AQ=="), *[b'{"kextd":"end"}', None] * 2], 'input.format = "connect"'),
        (CHANGES, 'input.format = "connect" and input.envelope = "debezium"'),
        ([b'{"op":"c","after":{}}'], 'input.format = "json" and input.envelope = "debezium"'),
        ([b"\x08\x01\x12\x01a"], 'input.format = "avro" or "protobuf", with input.schema'),
        ([b"\1" + bytes([n]) * 20 for n in range(9)], 'input.format = "avro" or "protobuf", with input.schema'),
        ([b"a,b,c\n"], None),
        ([], None),
    ],
    ids=lambda _: "",
)
def test_the_format_of_a_sample_is_detected(values, settings):
    assert str(detect(map(Record, values))) == str(settings)
