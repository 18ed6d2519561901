"""Avro and Protobuf with a schema from a file, not a registry. Some producers still put a prefix before the event."""

from collections.abc import Sequence

from msgspec.structs import replace

from kextd.codecs import framing
from kextd.codecs.base import Record
from kextd.codecs.catalog import Catalog
from kextd.codecs.schemas import Schema
from kextd.errors import BadEvent


class BareAvro:
    """Gives each record its schema's handle. It accepts plain Avro and Avro's single-object encoding.

    A value that also decodes as some other framing followed by an event is ambiguous, and is rejected.
    """

    def __init__(self, schema: Schema, catalog: Catalog) -> None:
        from kextd.codecs.avro.types import fingerprint

        self._bare = catalog.enter(schema)
        self._prefix = framing.SINGLE_OBJECT + fingerprint(schema.definition)
        self._single_object = catalog.enter(replace(schema, start=len(self._prefix)))
        self._read = replace(schema, envelope=None).reader({})

    def __call__(self, values: list[bytes], records: Sequence[Record]) -> list[bytes | BadEvent]:
        bare = self._bare
        starts = framing.FOREIGN_STARTS
        return [self._framed(value) if value[:2] in starts else bare for value in values]

    def _framed(self, value: bytes) -> bytes | BadEvent:
        if value.startswith(self._prefix):
            return self._single_object
        other = framing.foreign(value)
        if other and not framing.may_be_chance(value) and not self._read([value[other[1] :]]).failures:
            return BadEvent(f"looks like {other[0]}")
        return self._bare


class BareProtobuf:
    """Gives each record its schema's handle. A message may have its length before it, as `writeDelimitedTo` writes."""

    def __init__(self, schema: Schema, catalog: Catalog) -> None:
        from kextd.codecs.protobuf.reading import fits

        self._handles = [catalog.enter(replace(schema, start=size)) for size in range(5)]
        self._fits = fits(schema.definition, schema.message)

    def __call__(self, values: list[bytes], records: Sequence[Record]) -> list[bytes | BadEvent]:
        bare = self._handles[0]
        return [
            self._delimited(value) if value and (value[0] > 127 or value[0] == len(value) - 1) else bare
            for value in values
        ]

    def _delimited(self, value: bytes) -> bytes:
        length = 0
        for size, byte in enumerate(value[:4], 1):
            length |= (byte & 0x7F) << 7 * (size - 1)
            if byte < 0x80:
                if length == len(value) - size and not self._fits(value) and self._fits(value[size:]):
                    return self._handles[size]
                break
        return self._handles[0]
