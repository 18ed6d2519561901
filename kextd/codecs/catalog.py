"""The schemas that events were written with."""

from codecs import BOM_UTF8
from collections.abc import Mapping
from decimal import Decimal
from hashlib import sha256

import msgspec

from kextd.codecs.base import WHOLE
from kextd.codecs.json import encode
from kextd.codecs.schemas import JSON, Reader, Schema
from kextd.errors import KextdError


class Catalog:
    """Schemas by handle. A handle is a hash of its schema, or empty for plain JSON.

    Threads share it with no lock: an entry never changes, and two threads that add one add the same.
    """

    def __init__(self) -> None:
        self._schemas = {b"": JSON}
        self._readers: dict[bytes, Reader] = {}

    def enter(self, schema: Schema) -> bytes:
        """Add a schema, and return its handle."""
        handle = sha256(msgspec.msgpack.encode(schema)).digest()[:8]
        self._schemas[handle] = schema
        return handle

    def __getitem__(self, handle: bytes) -> Schema:
        return self._schemas[handle]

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
        for handle, data in exported.items():
            try:
                self._schemas[handle] = msgspec.msgpack.decode(data, type=Schema)
            except (msgspec.DecodeError, ValueError) as error:
                raise KextdError(f"a stored schema cannot be read ({error})") from None
