"""Schemas, as data that a checkpoint can hold, and the catalog of those that events were written with."""

from codecs import BOM_UTF8
from collections.abc import Callable, Mapping
from decimal import Decimal
from hashlib import sha256
from typing import Literal

import msgspec

from kextd.codecs import debezium
from kextd.codecs.base import WHOLE, ColumnTypes, Decoded
from kextd.codecs.connect import ConnectReader, DecimalsReader, has_decimals
from kextd.codecs.extras import extra
from kextd.codecs.json import JsonDecoder, encode
from kextd.errors import KextdError

Reader = Callable[[list[bytes]], Decoded]
"""Decodes values that share a schema. It raises nothing."""


class Schema(msgspec.Struct, frozen=True, omit_defaults=True):
    """A schema, and how its values are framed and wrapped."""

    kind: Literal["json", "connect", "avro", "protobuf"]
    definition: bytes = b""
    """Avro: a JSON list of schemas, each after those it refers to. Protobuf: a descriptor set, likewise."""
    message: str = ""
    """The full name of the Protobuf message."""
    start: int = 0
    """How many bytes of framing a value begins with."""
    envelope: Literal["debezium"] | None = None

    def reader(self, fields: ColumnTypes) -> Reader:
        """A reader of these fields. Raises ValueError if the definition cannot be used."""
        if self.envelope:
            changes = self._reader(debezium.envelope(fields))
            return lambda values: debezium.rows(changes(values), fields)
        return self._reader(fields)

    def _reader(self, fields: ColumnTypes) -> Reader:
        read: Reader
        match self.kind:
            case "avro":
                with extra("avro"):
                    from kextd.codecs.avro.reading import avro_reader
                return avro_reader(self.definition, fields, self.start)
            case "protobuf":
                with extra("protobuf"):
                    from kextd.codecs.protobuf.reading import ProtobufReader
                read = ProtobufReader(self.definition, self.message, fields)
            case "connect":
                read = ConnectReader(fields, always_wrapped=not self.envelope)
            case "json" if has_decimals(self.definition):
                read = DecimalsReader(self.definition, fields)
            case "json":
                read = JsonDecoder(fields)
        start = self.start
        return (lambda values: read([value[start:] for value in values])) if start else read


JSON = Schema("json")


class SchemaCatalog:
    """Schemas by their hashes. That of plain JSON is empty.

    Threads share it with no lock: an entry never changes, and two threads that add one add the same.
    """

    def __init__(self) -> None:
        self._schemas = {b"": JSON}
        self._readers: dict[bytes, Reader] = {}

    def enter(self, schema: Schema) -> bytes:
        """Add a schema, and return its hash."""
        schema_hash = sha256(msgspec.msgpack.encode(schema)).digest()[:8]
        self._schemas[schema_hash] = schema
        return schema_hash

    def __getitem__(self, schema_hash: bytes) -> Schema:
        return self._schemas[schema_hash]

    def render(self, schema: bytes, value: bytes) -> bytes:
        known = self._schemas[schema]
        if known.kind == "json" and not known.envelope and not known.definition:
            return value[known.start :].removeprefix(BOM_UTF8)
        if schema not in self._readers:
            self._readers[schema] = known.reader({WHOLE: Decimal})
        columns, failures, _ = self._readers[schema]([value])
        if failures:
            raise failures[0]
        return encode(columns[WHOLE][0])

    def export(self, schema: bytes) -> bytes:
        return msgspec.msgpack.encode(self._schemas[schema])

    def adopt(self, exported: Mapping[bytes, bytes]) -> None:
        for schema_hash, data in exported.items():
            try:
                self._schemas[schema_hash] = msgspec.msgpack.decode(data, type=Schema)
            except (msgspec.DecodeError, ValueError) as error:
                raise KextdError(f"a stored schema cannot be read ({error})") from None
