"""Writing events in the topic's format. The tests of each format also write what they read, in tests/codecs."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kextd.client.writing import Writer
from kextd.client.writing.subjects import prefix
from kextd.codecs import framing
from kextd.codecs.options import InputOptions
from kextd.errors import BadEvent, KextdError
from tests.support import serializers
from tests.support.debezium import captured
from tests.support.serializers import KINDS, Serde, record

EVENT = {"id": 7, "who": "Zürich", "price": 0.1}
CHANGES = [value for _, value in captured() if value]


@pytest.mark.parametrize(
    ("event", "field", "cause"),
    [
        ({}, "id", "missing or null"),
        ({"id": "1.5"}, "id", "whole number"),
        ({"id": 2**31}, "id", "32 bits"),
        ({"id": 1, "bid": {"price": "1.005"}}, "bid.price", "2 decimal places"),
        ({"id": 1, "bid": {"price": 10**7}}, "bid.price", "at most 9 digits"),
    ],
)
def test_the_writer_names_the_field_that_does_not_fit(tmp_path, event, field, cause):
    price = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    (path := tmp_path / "event.avsc").write_text(json.dumps(record(id="int", bid=["null", record("Bid", price=price)])))
    write = Writer(InputOptions(format="avro", schema=path), "t")
    with pytest.raises(BadEvent, match=cause) as caught:
        write(json.dumps(event).encode())
    assert caught.value.field == field
    assert (write(b'{"id":"1","note":"x"}'), write.left_out) == (b"\2\0", {"note"})


def test_the_writer_infers_a_schema():
    rows = [b'{"id":"1","w":"2"}', b'{"id":"x","w":"2.5"}']
    record = json.loads(Writer(InputOptions(format="connect"), "t", rows)(rows[0]))
    assert [(field["field"], field["type"]) for field in record["schema"]["fields"]] == [
        ("id", "string"),
        ("w", "double"),
    ]
    assert record["payload"] == {"id": "1", "w": 2}
    assert Writer(InputOptions(format="connect", envelope="debezium"), "t")(CHANGES[0]) == CHANGES[0]


@pytest.mark.parametrize("source", ["file", "subject"])
@pytest.mark.parametrize("kind", KINDS)
def test_confluent_reads_what_the_writer_makes_of_a_table(registry, tmp_path, kind, source):
    serde, settings = Serde(registry, kind, EVENT), {}
    if source == "subject":
        serde.write(EVENT)
    else:
        suffix, make = {
            "avro": (".avsc", serializers.avro_schema),
            "protobuf": (".proto", serializers.proto_text),
            "json": (".json", serializers.json_schema),
        }[kind]
        (path := tmp_path / f"event{suffix}").write_text(make(EVENT))
        settings["schema"] = path
    write = Writer(InputOptions(format="registry", registry={"url": registry}, **settings), serde.context.topic)
    assert serde.read(write(b'{"id":"7","who":"Z\\u00fcrich","price":"0.1"}')) == EVENT
    assert write(b'{"kextd":"end"}') == b'{"kextd":"end"}'
    with pytest.raises(BadEvent, match=r"^price: must be a number"):
        write(b'{"id":"7","who":"x","price":"cheap"}')


def test_with_no_schema_one_is_inferred_that_changes_no_value(registry):
    rows = [
        {"n": "1", "zip": "007", "w": "2", "long": "0.12345678901234567890", "big": 2**60 + 1, "in": {"a": [1]}},
        {"n": "2", "zip": "10", "w": "2.5", "big": 0.5, "in": True},
    ]
    sample, serde, input = (
        [json.dumps(row).encode() for row in rows],
        Serde(registry, "avro", EVENT),
        InputOptions(format="registry", registry={"url": registry}),
    )
    with pytest.raises(KextdError, match=r"set input\.schema"):
        Writer(input, serde.context.topic)
    with pytest.raises(KextdError, match="no field named 'Start Date'"):
        Writer(input, serde.context.topic, [b'{"Start Date":1}'])
    write = Writer(input, serde.context.topic, [*sample, b"junk"])
    assert [serde.read(write(value)) for value in sample] == [
        rows[0] | {"n": 1, "w": 2.0, "big": str(2**60 + 1)},
        rows[1] | {"n": 2, "w": 2.5, "big": "0.5", "long": None},
    ]


@given(st.integers(0, 2**31 - 1), st.lists(st.integers(0, 10**6), min_size=1, max_size=5))
def test_a_frame_reads_as_it_was_written(id, indexes):
    frame = prefix(id, indexes)
    assert framing.schema_id(frame + b"rest") == (id, 5)
    assert framing.message_indexes(frame + b"rest", 5) == (indexes, len(frame))
