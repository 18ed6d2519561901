"""Formats in which records have schemas: a batch is split by schema, read, and put together again."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from kextd.codecs.base import CHANGE, Column, ColumnTypes, Decoded, Record
from kextd.codecs.schemas import Reader, SchemaCatalog
from kextd.codecs.sniffing import markers
from kextd.errors import BadEvent

Identify = Callable[[list[bytes], Sequence[Record]], list[bytes | BadEvent]]
"""The hash of each record's schema, or why it has none."""


class Dispatch:
    """A format in which `identify` tells each record's schema."""

    def __init__(self, identify: Identify, catalog: SchemaCatalog) -> None:
        self.identify = identify
        self.catalog = catalog

    def decoder(self, fields: ColumnTypes) -> "DispatchDecoder":
        return DispatchDecoder(self, fields)


class DispatchDecoder:
    """Keeps a reader of these fields for each schema that it has met."""

    def __init__(self, format: Dispatch, fields: ColumnTypes) -> None:
        self._format = format
        self._fields = fields
        self._readers: dict[bytes, Reader] = {}

    def __call__(self, values: list[bytes], records: Sequence[Record]) -> Decoded:
        found = self._format.identify(values, records)
        for n in markers(values):
            found[n] = b""
        if found and isinstance(only := found[0], bytes) and found.count(only) == len(found):
            return self._read(only, values)._replace(schemas=[only] * len(values))

        places: defaultdict[bytes, list[int]] = defaultdict(list)
        failures: dict[int, BadEvent] = {}
        for n, schema_hash in enumerate(found):
            if isinstance(schema_hash, bytes):
                places[schema_hash].append(n)
            else:
                failures[n] = schema_hash
        columns: dict[str, Column] = {name: [None] * len(values) for name in self._fields}
        for schema_hash, some in places.items():
            part = self._read(schema_hash, [values[n] for n in some])
            failures.update((some[n], failure) for n, failure in part.failures.items())
            for name, column in columns.items():
                for n, value in zip(some, part.columns[name], strict=True):
                    column[n] = value
        return Decoded(
            columns, failures, [schema_hash if isinstance(schema_hash, bytes) else b"" for schema_hash in found]
        )

    def _read(self, schema_hash: bytes, values: list[bytes]) -> Decoded:
        if schema_hash not in self._readers:
            schema = self._format.catalog[schema_hash]
            fields = {name: kind for name, kind in self._fields.items() if schema.envelope or name != CHANGE}
            self._readers[schema_hash] = schema.reader(fields)
        decoded = self._readers[schema_hash](values)
        if CHANGE in self._fields:
            decoded.columns.setdefault(CHANGE, [None] * len(values))
        return decoded
