import json
from decimal import Decimal

import pytest
from google.protobuf import json_format
from google.protobuf.message_factory import GetMessageClass

from kextd.client.writing import Writer
from kextd.codecs.protobuf import descriptors
from kextd.errors import BadEvent, KextdError
from tests.support.records import Reading

PLACE = 'syntax = "proto3"; package geo; message Place { double lat = 1; Place inside = 2; }'
OFFER = """
syntax = "proto3";
package shop;
import "geo/place.proto";
import "google/protobuf/duration.proto";
import "google/protobuf/struct.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
import "google/type/date.proto";
import "confluent/type/decimal.proto";
message Other {}
message Offer {
  enum Kind { PLAIN = 0; URGENT = 1; }
  int64 offer_id = 1; string name = 2; float single = 3; Kind kind = 4; bytes raw = 5; optional int32 maybe = 6;
  geo.Place place = 7; repeated bool flags = 8; map<int32, string> tags = 9; google.protobuf.Timestamp at = 10;
  google.protobuf.Duration span = 11; google.protobuf.Int32Value boxed = 12; google.protobuf.Struct free = 13;
  confluent.type.Decimal price = 14; google.type.Date day = 15;
}
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("protos")
    (folder / "geo").mkdir()
    (folder / "geo" / "place.proto").write_text(PLACE)
    (folder / "offer.proto").write_text(OFFER)
    (folder / "offer.desc").write_bytes(descriptors.from_file(folder / "offer.proto"))
    return folder


@pytest.fixture(params=["offer.proto", "offer.desc"])
def read(folder, request):
    return Reading(format="protobuf", schema=folder / request.param, message="Offer")


def test_an_event_has_the_names_of_the_schema_and_plain_values(read, folder):
    same = {"name": "é", "kind": "URGENT", "raw": "/w==", "maybe": 0, "flags": [True], "tags": {"1": "x"}, "boxed": 0}
    same |= {"at": "2026-03-01T10:00:00.250Z", "free": {"a": [None, "b", {"c": True}]}}
    theirs = {"offerId": str(2**60), "single": 0.1, "place": {}, "span": "1.5s", "price": {"value": "BOI=", "scale": 2}}
    theirs["day"] = {"year": 2026, "month": 3, "day": 1}
    ours = {"offer_id": 2**60, "single": Decimal("0.1"), "place": {"lat": 0, "inside": None}, "span": Decimal("1.5")}
    ours |= {"price": Decimal("12.50"), "day": "2026-03-01"}
    offer = GetMessageClass(descriptors.descriptor((folder / "offer.desc").read_bytes(), "shop.Offer"))
    message = json_format.ParseDict(same | theirs, offer())
    assert read.rendered(message.SerializeToString()) == same | ours
    cells = {name: json.dumps(v) if isinstance(v, dict | list) else str(v) for name, v in (same | ours).items()}
    assert offer.FromString(Writer(read.input, "t")(json.dumps(cells).encode())) == message


def test_zeros_are_present_unless_the_field_has_presence(read):
    columns = read.decode([b"", b'{"kextd":"peek"}'], ["offer_id", "kind", "maybe", "place", "lacking", "kextd"])[0]
    assert [column[0] for column in columns.values()] == [0, "PLAIN", None, None, None, None]
    assert columns["kextd"] == [None, "peek"]


def nest(depth):
    value = b""
    for tag in [b"\x12"] * depth + [b"\x3a"]:
        size = len(value)
        value = tag + bytes([size & 127 | 128, size >> 7 & 127 | 128, size >> 14]) + value
    return value


def test_damage_fails_alone(read):
    values = [b"\x12\xff\xff\xff\xff\x07", b"\x08\1", b"\x12\1\xff", nest(5000), b"\0\0\0\0\1\0\x08\1"]
    columns, failures, _ = read.decode(values, ["offer_id"])
    assert columns == {"offer_id": [None, 1, None, None, None]}
    assert "not Protobuf of its schema" in failures[0].reason
    assert 'input.format = "registry"' in failures[4].reason
    assert read.rendered(nest(98))["place"]["inside"]


def test_proto2_has_defaults_required_fields_and_unchecked_text(tmp_path):
    fields = "required string a = 1; optional int32 b = 2 [default = 7]; map<string, int32> c = 3;"
    (tmp_path / "old.proto").write_text(f'syntax = "proto2"; message Old {{ {fields} }}')
    read = Reading(format="protobuf", schema=tmp_path / "old.proto")
    assert read.rendered(b"\x0a\1\xff") == {"a": "\ufffd", "b": 7, "c": {}}
    assert read.rendered(b"\x0a\1x\x1a\3\x0a\1\xff")["a"] == "x"
    with pytest.raises(BadEvent, match=r"^a: is missing"):
        Writer(read.input, "t")(b'{"b":1}')
    with pytest.raises(BadEvent, match=r"^b: does not fit"):
        Writer(read.input, "t")(b'{"a":"x","b":3000000000}')


def test_a_map_that_a_registry_printed_as_its_entries():
    entry = "message TagsEntry { option map_entry = true; string key = 1; int32 value = 2; }"
    definition = descriptors.from_registry(
        {"a.proto": f'syntax = "proto3"; message A {{ repeated TagsEntry tags = 1; {entry} }}'}
    )
    assert descriptors.descriptor(definition, "A.TagsEntry").GetOptions().map_entry


def test_mistakes_in_the_schema_are_named(folder, capfd):
    with pytest.raises(KextdError, match=r"input\.message must name one of its messages: shop\.Other, shop\.Offer"):
        Reading(format="protobuf", schema=folder / "offer.proto")
    (folder / "bad.proto").write_text('syntax = "proto3";\nmessage A { Missing a = 1; }')
    with pytest.raises(KextdError, match=r"bad\.proto:2.*Missing"):
        Reading(format="protobuf", schema=folder / "bad.proto")
    with pytest.raises(KextdError, match="No such file"):
        Reading(format="protobuf", schema=folder / "absent.proto")
    assert capfd.readouterr().err == ""


def test_imports_are_found_from_the_root_of_the_packages(tmp_path):
    (folder := tmp_path / "shop" / "v1").mkdir(parents=True)
    (folder / "place.proto").write_text(PLACE)
    (folder / "offer.proto").write_text(
        'syntax = "proto3"; import "shop/v1/place.proto"; message A { geo.Place p = 1; }'
    )
    read = Reading(format="protobuf", schema=folder / "offer.proto")
    assert read.rendered(b"\x0a\0") == {"p": {"lat": 0, "inside": None}}
