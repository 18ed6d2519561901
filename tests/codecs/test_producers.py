"""Records that real Java producers wrote, and frames of producers that are not to be had, by their published form."""

import json
import uuid
from decimal import Decimal

import pytest

from kextd.codecs import detect
from kextd.codecs.base import CHANGE
from kextd.errors import BadEvent, KextdError
from tests.support import serializers
from tests.support.producers import replayed, written
from tests.support.records import Reading, Record

EXAMPLE = {"id": 7, "who": "Zoë", "price": 12.34}
OFFER = EXAMPLE | {"price": Decimal("12.34")}
ORACLE_NUMBERS = {"fine": Decimal("1.5"), "coarse": 1200}
BARE_AVRO = replayed("avro single object").value()[10:]


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    folder = tmp_path_factory.mktemp("schemas")
    (folder / "avro").write_text(f"// {{ a comment\n{written()['apicurio avro']['schema']['text']} /* and one more */")
    (folder / "protobuf.proto").write_text(serializers.proto_text(EXAMPLE))
    return {path.stem: Reading(format=path.stem, schema=path) for path in folder.iterdir()}


@pytest.mark.parametrize("name", [name for name in written() if name.startswith("apicurio")])
def test_apicurios_serializers_are_read(registry, name):
    record = replayed(name, registry)
    event = Reading(format="registry", registry={"url": registry}).rendered(record)
    assert event == (OFFER | ORACLE_NUMBERS if "connect" in name else OFFER)
    assert str(detect([record])) == 'input.format = "registry"'


def test_apicurios_records_name_the_url_that_they_need(registry, front):
    read = Reading(format="registry", registry={"url": front.url})
    with pytest.raises(KextdError, match="must end in /apis/ccompat/v7"):
        read.decode([replayed("apicurio avro", registry)])
    assert "must end in /apis/ccompat/v7" in read.failure(replayed("apicurio avro, no headers", registry)).reason


def test_a_global_id_that_apicurio_lacks_is_the_records_fault(registry):
    record = Record(BARE_AVRO, [("apicurio.value.globalId", (10**9).to_bytes(8))])
    assert "unknown schema id" in Reading(format="registry", registry={"url": registry}).failure(record).reason


def test_connects_json_is_read():
    assert Reading(format="connect").rendered(replayed("connect json")) == OFFER | ORACLE_NUMBERS


@pytest.mark.parametrize(("format", "name"), [("avro", "avro single object"), ("protobuf", "protobuf delimited")])
def test_a_prefix_that_fits_the_schema_is_stepped_over(bare, format, name):
    assert bare[format].rendered(replayed(name)) == OFFER


def test_a_length_before_a_message_is_told_from_a_field(bare):
    for size in range(200):
        event = {"id": size % 3, "who": "x" * size, "price": 0}
        value = serializers.proto_class(EXAMPLE)(**event).SerializeToString()
        length = bytes([len(value)]) if len(value) < 128 else bytes([len(value) | 128, 1])
        columns = bare["protobuf"].decode([value, length + value], ["id", "who"]).columns
        assert columns == {"id": [event["id"]] * 2, "who": [event["who"]] * 2}


@pytest.mark.parametrize(
    ("value", "framing"),
    [
        (replayed("avro container").value(), "an Avro container file"),
        (b"\xc3\1" + bytes(8) + BARE_AVRO, "single-object encoding, with the fingerprint 0000"),
        (b"\3\0" + uuid.UUID(int=7, version=4).bytes + BARE_AVRO, "AWS Glue"),
    ],
    ids=["container", "other schema", "glue"],
)
def test_a_framing_that_cannot_be_read_is_named(bare, value, framing):
    for read in bare["avro"], Reading():
        assert framing in read.failure(value).reason


@pytest.mark.parametrize("compression", [b"\0", b"\5"], ids=["uncompressed", "zlib"])
@pytest.mark.parametrize("id", [uuid.UUID(int=7, version=4), uuid.UUID(int=7, version=1), uuid.UUID(int=0)], ids=str)
def test_glues_frame_around_a_short_record_is_named_whatever_its_id(bare, tmp_path, compression, id):
    """The frame's first two bytes are themselves a record of two numbers."""
    (tmp_path / "event.avsc").write_text(json.dumps(serializers.record(a="long", b="long")))
    for read in Reading(format="avro", schema=tmp_path / "event.avsc"), bare["protobuf"], Reading():
        assert "AWS Glue" in read.failure(b"\3" + compression + id.bytes + b"\2\4").reason


def test_a_sound_record_that_starts_as_glues_frame_does_is_read(tmp_path):
    (tmp_path / "event.avsc").write_text(json.dumps(serializers.record(a="long", b="long", c="bytes")))
    value = b"\3\0\x24" + bytes(18)  # its last three bytes are a record too
    columns = Reading(format="avro", schema=tmp_path / "event.avsc").decode([value], ["a", "b"]).columns
    assert columns == {"a": [-2], "b": [0]}


def test_a_frame_is_not_read_as_fields(tmp_path):
    schema = serializers.record(a="long", b="bytes")
    (tmp_path / "event.avsc").write_text(json.dumps(schema))
    framed = b"\xc3\1" + b"\x14" + bytes(7) + b"\2\2x"  # also a = -98, and 10 bytes
    assert "single-object" in Reading(format="avro", schema=tmp_path / "event.avsc").failure(framed).reason


def test_a_large_column_that_debezium_leaves_out_is_no_value():
    update = replayed("debezium, large column unchanged")
    columns, failures, _ = Reading(format="connect", envelope="debezium").decode([update], ["id", "seat", "price"])
    assert (columns["id"], columns["price"], failures) == ([1], [6], {})
    assert isinstance(columns["seat"][0], BadEvent)
    assert "REPLICA IDENTITY FULL" in columns["seat"][0].reason


def test_the_source_of_a_change_can_be_read():
    update = replayed("debezium, large column unchanged")
    columns = Reading(format="connect", envelope="debezium").decode([update], ["source.ts_ms"]).columns
    assert columns["source.ts_ms"] == [json.loads(update.value())["payload"]["source"]["ts_ms"]]


def test_mongodbs_documents_are_rows():
    document = {
        "_id": {"$oid": "596e275826f08b2730779e1f"},
        "n": [{"$numberLong": "9007199254740993"}],
        "price": {"$numberDecimal": "12.34"},
        "at": {"$date": 1500},
    }
    change = json.dumps({"op": "c", "before": None, "after": json.dumps(document)}).encode()
    read = Reading(envelope="debezium")
    assert read.decode([change], [CHANGE]).columns == {CHANGE: ["update"]}
    assert read.rendered(change) == {
        "_id": "596e275826f08b2730779e1f",
        "n": [9007199254740993],
        "price": Decimal("12.34"),
        "at": "1970-01-01T00:00:01.500Z",
    }
