import io
import json
import tracemalloc
from base64 import b64encode
from datetime import UTC, date, datetime, time
from decimal import Decimal
from itertools import count

import fastavro
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kextd.client.writing import Writer
from kextd.codecs.base import CHANGE, WHOLE
from kextd.codecs.schemas import Schema
from kextd.errors import KextdError
from tests.support.records import Reading
from tests.support.serializers import record


def avro(schema, event):
    fastavro.schemaless_writer(out := io.BytesIO(), schema, event)
    return out.getvalue()


def long(number):
    return avro("long", number)


@pytest.fixture
def reading(tmp_path):
    def make(schema, **settings):
        (tmp_path / "event.avsc").write_text(json.dumps(schema))
        return Reading(format="avro", schema=tmp_path / "event.avsc", **settings)

    return make


SCALARS = {
    "null": st.none(),
    "boolean": st.booleans(),
    "long": st.integers(-(2**63), 2**63 - 1),
    "double": st.floats(allow_nan=False),
    "string": st.text() | st.just("é" * 100),
    "bytes": st.binary(),
}


@st.composite
def cases(draw):
    """A schema, and the bytes of some events."""
    names = (f"T{n}" for n in count())

    def any_type(depth, kinds=None):
        kinds = kinds or [*SCALARS, "enum", "fixed", *(["array", "map", "record", "union"] * 2 if depth < 4 else [])]
        match kind := draw(st.sampled_from(kinds)):
            case "enum":
                return {"type": kind, "name": next(names), "symbols": ["A", "B"]}, st.sampled_from("AB")
            case "fixed":
                return {"type": kind, "name": next(names), "size": 2}, st.binary(min_size=2, max_size=2)
            case "array":
                item, values = any_type(depth + 1)
                return {"type": kind, "items": item}, st.lists(values, max_size=3)
            case "map":
                item, values = any_type(depth + 1)
                return {"type": kind, "values": item}, st.dictionaries(st.text(), values, max_size=3)
            case "record":
                fields = {name: any_type(depth + 1) for name in "abcd"[: draw(st.integers(0, 4))]}
                schema = record(next(names), **{name: field[0] for name, field in fields.items()})
                return schema, st.fixed_dictionaries({name: field[1] for name, field in fields.items()})
            case "union":
                some = draw(st.lists(st.sampled_from([*SCALARS, "record", "array"]), min_size=1, unique=True))
                branches = [any_type(depth + 1, [one]) for one in some]
                return [branch[0] for branch in branches], st.one_of([branch[1] for branch in branches])
        return kind, SCALARS[kind]

    schema, events = any_type(0, ["record"])
    return schema, [avro(schema, event) for event in draw(st.lists(events, min_size=1, max_size=3))]


def as_event(value):
    match value:
        case dict():
            return {name: as_event(item) for name, item in value.items()}
        case list():
            return list(map(as_event, value))
    return b64encode(value).decode() if isinstance(value, bytes) else value


def reader(schema, fields):
    return Schema("avro", json.dumps([schema]).encode()).reader(dict.fromkeys(fields, float))


@given(cases(), st.lists(st.sampled_from([*"abcdz", WHOLE])))
def test_the_reader_agrees_with_fastavro(case, fields):
    schema, values = case
    events = [as_event(fastavro.schemaless_reader(io.BytesIO(value), schema)) for value in values]
    expected = {name: [event if name == WHOLE else event.get(name) for event in events] for name in fields}
    assert reader(schema, fields)(values) == (expected, {}, None)


@given(cases(), st.binary(max_size=3), st.integers(0, 40), st.integers(0, 3))
def test_stepping_over_damage_finds_what_reading_it_finds(case, noise, at, cut):
    schema, values = case
    damaged = [value[:at] + noise + value[at + cut :] for value in values]
    assert reader(schema, [])(damaged).failures.keys() == reader(schema, [WHOLE])(damaged).failures.keys()


def test_logical_types_read_render_and_write(reading):
    def logical(kind, name, **more):
        return {"type": kind, "logicalType": name, **more}

    moment = datetime(2026, 3, 1, 10, 0, 0, 250_000, tzinfo=UTC)
    fields = {
        "price": (logical("bytes", "decimal", precision=30, scale=2), Decimal("-12.50"), Decimal("-12.50")),
        "big": (logical("fixed", "decimal", precision=20, size=9) | {"name": "F"}, Decimal(10**19 + 1), 10**19 + 1),
        "ms": (["null", logical("long", "timestamp-millis")], moment, "2026-03-01T10:00:00.250Z"),
        "early": (logical("long", "timestamp-micros"), -1, "1969-12-31T23:59:59.999999Z"),
        "local": (logical("long", "local-timestamp-millis"), 1000, "1970-01-01T00:00:01"),
        "never": (logical("long", "timestamp-millis"), 2**63 - 1, 2**63 - 1),
        "day": (logical("int", "date"), date(2026, 3, 1), "2026-03-01"),
        "at": (logical("int", "time-millis"), time(10, 30), "10:30:00"),
        "micro": ({"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}, 1, "1970-01-01T00:00:00.000001"),
        "free": (
            record("io.debezium.data.VariableScaleDecimal", scale="int", value="bytes"),
            {"scale": 2, "value": b"\4\xe2"},
            Decimal("12.50"),
        ),
        "single": ("float", 0.1, Decimal("0.1")),
        "kind": ({"type": "enum", "name": "K", "symbols": ["A", "B"]}, "B", "B"),
    }
    schema, event, shown = ({name: field[n] for name, field in fields.items()} for n in range(3))
    read, value = reading(record(**schema)), avro(record(**schema), event)
    assert read.rendered(value) == shown
    assert str(read.rendered(value)["price"]) == "-12.50"
    assert read.decode([value], ["price", "single"]).columns == {"price": [-12.5], "single": [0.1]}
    assert Writer(read.input, "t")(json.dumps({name: str(cell) for name, cell in shown.items()}).encode()) == value


LIST = record(next=["null", "Event"])
DOUBLING = record("R0")
for level in range(1, 40):
    DOUBLING = record(f"R{level}", a=DOUBLING, b=f"R{level - 1}")


@pytest.mark.parametrize("fields", [[], [WHOLE]])
@pytest.mark.parametrize(
    ("schema", "value", "cause"),
    [
        (record(a={"type": "array", "items": "null"}), long(2**40) + b"\0", "far more values"),
        (record(a={"type": "array", "items": "null"}), long(900) * 5000 + b"\0", "far more values"),
        (record(a={"type": "map", "values": "long"}), long(-(2**40)) + b"\2", "far more values"),
        (DOUBLING, b"", "far more values"),
        (record(a="string", b="double"), long(2**62) + b"x", "ends too soon"),
        (record(a="string"), long(-2), "negative length"),
        (record(a="long"), b"\xff" * 50 + b"\0", "more than 10 bytes"),
        (record(a="long"), b"\2\2", "1 byte(s) left over"),
        (record(a="long"), b"\0\0\0\0\1\2", 'input.format = "registry"'),
        (record(a=["null", "long"]), b"\4", "union lacks"),
        (LIST, b"\2" * 100_000 + b"\0", "deeper than the limit of 100"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_claims_too_much_is_refused_in_little_memory(reading, schema, value, cause, fields):
    read = reading(schema)
    tracemalloc.start()
    try:
        assert cause in read.failure(value, fields).reason
        assert tracemalloc.get_traced_memory()[1] < 10 * 2**20
    finally:
        tracemalloc.stop()


def test_text_that_is_not_utf8_fails_only_where_it_is_read(reading):
    read, value = reading(record(a="string", b="double")), b"\2\xff" + avro("double", float("nan"))
    assert "not UTF-8" in read.failure(value, ["a"]).reason
    assert read.rendered(value) == {"a": "\ufffd", "b": None}


def test_blocks_with_sizes_aliases_and_unions_of_events(reading):
    offer = record("Offer", amount={"type": "array", "items": "long"})
    offer["fields"][0]["aliases"] = ["price"]
    read = reading([offer, record("Cancel", id="long")])
    values = [b"\0" + long(-2) + long(2) + b"\2\4" + b"\2\6\0", b"\2\x0e", b'{"kextd":"end"}', b"\4"]
    columns, failures, schemas = read.decode(values, ["price", "id", "kextd", CHANGE])
    assert columns["price"] == [[1, 2, 3], None, None, None]
    assert (columns["id"], columns["kextd"]) == ([None, 7, None, None], [None, None, "end", None])
    assert (columns[CHANGE], list(failures), schemas[2]) == ([None] * 4, [3], b"")


def test_a_field_name_is_never_run(reading):
    name = "a': exit(), '\n"
    assert reading(record(**{name: "long"})).rendered(b"\2") == {name: 1}


def test_a_debezium_envelope(reading):
    schema = record(before=["null", record("Row", id="long")], after=["null", "Row"], op="string")
    read = reading(schema, envelope="debezium")
    values = [avro(schema, {"op": "u", "after": {"id": 1}}), avro(schema, {"op": "d", "before": {"id": 2}})]
    assert read.decode(values, ["id", CHANGE]).columns == {"id": [1, 2], CHANGE: ["update", "delete"]}
    assert read.rendered(Writer(read.input, "t")(b'{"id":"3"}')) == {"id": 3}


@pytest.mark.parametrize("schema", ["string", {"type": "record"}, record(a="Missing"), 7])
def test_a_useless_schema_is_refused_at_once(reading, schema):
    with pytest.raises(KextdError, match=r"cannot use input\.schema"):
        reading(schema)
