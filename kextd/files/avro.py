"""Avro container files, a block at a time. They are decoded as records on a topic are, and so give the same events."""

import io
import json
from collections.abc import Iterator
from typing import cast

import fastavro

from kextd.codecs.avro.reading import avro_reader
from kextd.codecs.avro.types import Types
from kextd.codecs.json import encode
from kextd.errors import KextdError
from kextd.files import header
from kextd.files.rows import Roles, Row, valid_rows


def batches(raw: io.BufferedReader, roles: Roles) -> Iterator[list[Row]]:
    """The file's records as rows, a block at a time."""
    first = 1
    try:
        blocks = fastavro.block_reader(_Counted(raw))  # type: ignore[arg-type]  # it only reads and tells
        schema = json.loads(blocks.metadata["avro.schema"])
        types = Types(json.dumps([schema]).encode())
        header.require([field["name"] for kind in types.branches(types.top) for field in kind.get("fields", ())], roles)
        # A block's count and records, with a zero added at the end, are the encoding of an array.
        rows = {"name": "rows", "type": {"type": "array", "items": schema}}
        holder = json.dumps([{"type": "record", "name": "_block", "fields": [rows]}]).encode()
        read = avro_reader(holder, ["rows"], 0)
        for block in filter(lambda block: block.num_records, blocks):
            fastavro.schemaless_writer(count := io.BytesIO(), "long", block.num_records)
            decoded = read([count.getvalue() + block.bytes_.getvalue() + b"\0"])  # type: ignore[attr-defined]
            if decoded.failures:
                raise KextdError(f"the block that starts at row {first} {decoded.failures[0]}")
            events = cast("list[object]", decoded.columns["rows"][0])
            yield valid_rows(range(first, first + len(events)), map(encode, events))
            first += len(events)
    except KextdError:
        raise
    except Exception as error:  # fastavro and its codecs raise whatever damage leads them to
        raise KextdError(f"cannot read the file as Avro, at row {first}: {str(error) or 'it is cut off'}") from error


class _Counted:
    """Counts the bytes read. fastavro calls `tell`, which a pipe does not support."""

    def __init__(self, raw: io.BufferedReader) -> None:
        self._raw, self._place = raw, 0

    def read(self, size: int) -> bytes:
        data = self._raw.read(size)
        self._place += len(data)
        return data

    def tell(self) -> int:
        return self._place
