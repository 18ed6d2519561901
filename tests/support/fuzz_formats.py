"""No record makes a decoder raise, and whatever decodes renders. `python -m tests.support.fuzz_formats [flags]`."""

import json
import sys
import tempfile
from contextlib import nullcontext
from decimal import Decimal
from pathlib import Path
from unittest import mock

from msgspec.structs import replace

if __name__ == "__main__":
    import atheris

with atheris.instrument_imports(include=["kextd"]) if __name__ == "__main__" else nullcontext():
    from kextd.codecs import SchemaCatalog, detect, framing
    from kextd.codecs.avro import reading  # noqa: F401 - so that it is instrumented
    from kextd.codecs.avro.types import fingerprint
    from kextd.codecs.base import CHANGE
    from kextd.codecs.dispatch import Dispatch
    from kextd.codecs.local import BareAvro, BareProtobuf
    from kextd.codecs.protobuf.descriptors import from_registry
    from kextd.codecs.registry import lookup
    from kextd.codecs.registry.lookup import Lookup
    from kextd.codecs.registry.sources import NotFound
    from kextd.codecs.schemas import Schema
    from tests.support.records import Reading, Record

AVRO = """[{"type": "record", "name": "E", "fields": [
    {"name": "op", "type": "string"}, {"name": "a", "type": ["null", "float", {"type": "map", "values": "E"}]},
    {"name": "t", "type": {"type": "long", "logicalType": "timestamp-micros"}},
    {"name": "d", "type": {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}},
    {"name": "n", "type": {"type": "array", "items": "null"}}, {"name": "after", "type": ["null", "E"]}]}]"""
PROTO = """syntax = "proto2"; import "google/protobuf/struct.proto"; import "google/protobuf/timestamp.proto";
    import "google/protobuf/duration.proto"; import "confluent/type/decimal.proto";
    message E { optional string op = 1; optional E after = 2; map<string, float> a = 3; message Inner {}
        optional google.protobuf.Timestamp t = 4; optional confluent.type.Decimal d = 5;
        optional google.protobuf.Value v = 6; repeated google.protobuf.Duration n = 7; }"""
JSON = """{"properties": {"after": {"$ref": "#/definitions/row"}, "a": {"$ref": "#/definitions/row"}}, "definitions": {
    "row": {"items": {"$ref": "#/definitions/row"}, "oneOf": [{"type": "null"},
        {"title": "org.apache.kafka.connect.data.Decimal", "connect.parameters": {"scale": "2"}}]}}}"""
SCHEMAS = [
    Schema("avro", AVRO.encode()),
    Schema("protobuf", from_registry({"e.proto": PROTO})),
    Schema("json"),
    Schema("json", JSON.encode()),
]


class Shelf:
    """In the registry's place, since this is about what follows a look-up."""

    is_apicurio = True
    url = "the shelf"

    def schema(self, id):
        number = id.number if isinstance(id, framing.ApicurioId) else int(id)
        if not 0 < number <= len(SCHEMAS):
            raise NotFound
        return SCHEMAS[number - 1]

    def seems_empty(self):
        return False


CATALOG = SchemaCatalog()
FORMATS = [(Dispatch(Lookup(Shelf(), CATALOG, envelope), CATALOG), CATALOG) for envelope in (None, "debezium")]
FORMATS += [(Dispatch(BareAvro(SCHEMAS[0], CATALOG), CATALOG), CATALOG)]
FORMATS += [(Dispatch(BareProtobuf(replace(SCHEMAS[1], message="E"), CATALOG), CATALOG), CATALOG)]
FORMATS += [(r.format, r.catalog) for r in (Reading(), Reading(format="connect"), Reading(envelope="debezium"))]
DECODERS = [
    (format.decoder({"kextd": float, "a": kind, "source.ts_ms": kind, CHANGE: float}), catalog)
    for format, catalog in FORMATS
    for kind in (float, Decimal)
]


@mock.patch.object(lookup, "PATIENCE_SECONDS", 0)
def formats(data):
    frame, _, rest = data.partition(b"|")
    records = [Record(data), Record(rest, [(framing.HEADER, frame)])]
    records.append(Record(rest, [("apicurio.value.globalId", frame[:8]), (framing.APICURIO_MESSAGE, frame[8:])]))
    values = [record.value() for record in records]
    detect(records)
    for decode, catalog in DECODERS:
        columns, failures, schemas = decode(values, records)
        assert [len(column) for column in columns.values()] == [3] * 4
        for n, value in enumerate(values):
            if n in failures:
                str(failures[n]).encode()
                assert all(column[n] is None for column in columns.values())
            else:
                shown = catalog.render(schemas[n] if schemas else b"", value).decode()
                assert isinstance(json.loads(shown, parse_int=str, parse_constant=int), dict)


_DECIMAL = b'{"field":"a","type":"bytes","name":"org.apache.kafka.connect.data.Decimal","parameters":{"scale":"2"}}'
TARGETS = {
    "formats": (
        formats,
        [
            b"\0\0\0\0\1\2c\4\0\2\2\1\4\0\2\2u\2\0\0\0\0\2\2\1\0\0",
            b"\1" + bytes(15) + b"\1|\2c\0\2\2\1\0\0",
            b"\0\0\0\0\2\0\x0a\1c\x12\2\x22\0\x1a\3\x0a\1k\x2a\5\x0a\1\7\x18\2\x32\2\x08\0\x3a\2\x10\1",
            b"\0\0\0\0\2\4\0\2|",
            b'\0\0\0\0\3{"op":"d","before":{"a":1e5}}',
            b'\0\0\0\0\4{"a":"BNI="}',
            bytes(8) + b"\2\3\x0a\1E\x0a\1c",
            bytes(7) + b"\2E|\x0a\1c",
            b"\3\x0a\1c",
            framing.SINGLE_OBJECT + fingerprint(AVRO.encode()) + b"\2c\0\2\2\1\0\0",
            b"\3\0" + bytes(6) + b"\x40\0\x80" + bytes(7) + b"\2c\0\2\2\1\0\0",
            rb'{"op":"u","source":{"ts_ms":1},"after":"{\"a\":{\"$date\":{\"$numberLong\":\"1\"}}}"}',
            b'{"op":"u","after":{"a":"__debezium_unavailable_value"}}',
            b'{"schema":{"type":"struct","fields":[%s]},"payload":{"a":"BOI="}}' % _DECIMAL,
            b'{"kextd":"end"}',
        ],
    )
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        for n, seed in enumerate(TARGETS["formats"][1]):
            Path(corpus, str(n)).write_bytes(seed)
        atheris.Setup([sys.argv[0], corpus, *sys.argv[1:]], formats)
        atheris.Fuzz()
