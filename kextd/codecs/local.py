"""Records whose schema is in the file `input.schema`, not in a registry.

Such a record is bare, though some producers still put a prefix before the event.
"""

import subprocess
from codecs import BOM_UTF8
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Literal

from msgspec.structs import replace

from kextd.codecs import framing
from kextd.codecs.base import WHOLE, Record
from kextd.codecs.extras import extra
from kextd.codecs.options import InputOptions
from kextd.codecs.schemas import Schema, SchemaCatalog
from kextd.errors import BadEvent, KextdError


def local_schema(input: InputOptions, path: Path) -> Schema:
    """Read and check the schema in a file. Raises KextdError if it cannot be used."""
    try:
        content = path.read_bytes().removeprefix(BOM_UTF8)
        match _kind(input, path, content):
            case "protobuf":
                with extra("protobuf"):
                    from kextd.codecs.protobuf import descriptors
                definition = descriptors.from_file(path)
                schema = Schema("protobuf", definition, descriptors.message_named(definition, input.message))
            case "avro":
                with extra("avro"):
                    from kextd.codecs.avro.types import without_comments
                schema = Schema("avro", f"[{without_comments(content.decode())}]".encode())
            case "json":
                schema = Schema("json", content)
        schema.reader({WHOLE: Decimal})
    except (OSError, subprocess.TimeoutExpired) as error:
        raise KextdError(f"cannot read input.schema, {path}: {getattr(error, 'strerror', None) or error}") from None
    except ValueError as error:
        raise KextdError(f"cannot use input.schema, {path}: {error}") from None
    return schema


def _kind(input: InputOptions, path: Path, content: bytes) -> Literal["avro", "protobuf", "json"]:
    if input.format == "avro" or input.format == "protobuf":
        return input.format
    if path.suffix == ".json":
        return "json" if b'"properties"' in content and b'"record"' not in content else "avro"
    return "avro" if path.suffix == ".avsc" else "protobuf"


class BareAvro:
    """Gives each record its schema's hash. It accepts plain Avro and Avro's single-object encoding.

    A value that also decodes as some other framing followed by an event is ambiguous, and is rejected.
    """

    def __init__(self, schema: Schema, catalog: SchemaCatalog) -> None:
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
    """Gives each record its schema's hash. A message may have its length before it, as `writeDelimitedTo` writes."""

    def __init__(self, schema: Schema, catalog: SchemaCatalog) -> None:
        from kextd.codecs.protobuf.reading import fits

        self._hashes = [catalog.enter(replace(schema, start=size)) for size in range(5)]
        self._fits = fits(schema.definition, schema.message)

    def __call__(self, values: list[bytes], records: Sequence[Record]) -> list[bytes | BadEvent]:
        bare = self._hashes[0]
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
                    return self._hashes[size]
                break
        return self._hashes[0]
