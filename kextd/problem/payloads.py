"""What a held element keeps of its record: plain JSON as it is, and anything else packed with what it needs."""

from collections.abc import Sequence
from itertools import repeat
from operator import attrgetter
from typing import cast

import msgspec

from kextd.codecs.base import Catalog, ColumnTypes, Decoded, Decoder, Format, Record, headers_of
from kextd.codecs.dispatch import Dispatch
from kextd.codecs.schemas import SchemaCatalog
from kextd.errors import BadEvent
from kextd.problem.windows import NEVER

_PACKED = b"\0"  # no JSON starts so


class Binding(msgspec.Struct, array_like=True, gc=False):
    """What a chosen element has read of its tables. It is stored."""

    now: int | None
    """Its `kextd.now`, in microseconds."""
    paired: str | None
    """The key of the row that it is paired with."""
    rows: dict[str, bytes]
    """By table, the last row that it saw."""
    ended: list[str]
    """The conditions of `lasts_while` that have turned false."""


class Lifetime(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """What the ledger needs to know of an element, beyond its footprint. Times are in microseconds."""

    handle: str | None = None
    """Its value of `withdraw_by`."""
    last_end: int = NEVER
    """By `window.wait_until`, it may compete in the windows that end by then."""
    lasts: tuple[int, ...] = ()
    """For each rule with `lasts_field`, the duration; and with `lasts = "interval"`, the interval's end."""
    record: dict[str, object] | None = None
    """Where fields are worked out at the close: those of its record that they read, such as `kextd.key`."""
    binding: Binding | None = None


LifetimeTuple = tuple[str | None, int, tuple[int, ...], *tuple[dict[str, object], ...]]
"""`Lifetime` as a plain tuple, with its `record` if it has one."""
NO_LIFETIME = Lifetime()


class Original(msgspec.Struct, array_like=True, gc=False):
    """The record that an element was."""

    value: bytes
    schema: bytes = b""
    key: bytes | None = None
    headers: list[tuple[str, bytes | None]] = []
    lifetime: Lifetime | None = None


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Original).decode


def pack_all(
    values: Sequence[bytes],
    schemas: Sequence[bytes] | None,
    records: Sequence[Record] | None,
    lifetimes: Sequence[LifetimeTuple] | None,
) -> Sequence[bytes]:
    """The payloads of some records. With `records`, their keys and headers are kept too."""
    if not records and not lifetimes:
        if not schemas:
            return values
        return [_PACKED + _encode(pair) if pair[1] else pair[0] for pair in zip(values, schemas, strict=True)]
    keys = map(type(records[0]).key, records) if records else repeat(None)
    headers = map(headers_of, records) if records else repeat(())
    columns = values, schemas or repeat(b""), keys, headers, *([lifetimes] if lifetimes else [])
    return list(map(_PACKED.__add__, map(_encode, zip(*columns, strict=False))))


def lifetime_of(payload: bytes) -> Lifetime:
    return (payload.startswith(_PACKED) and _decode(payload[1:]).lifetime) or NO_LIFETIME


def binding_of(payload: bytes) -> Binding | None:
    return lifetime_of(payload).binding


def with_lifetime(payload: bytes, lifetime: Lifetime) -> bytes:
    return packed(msgspec.structs.replace(unpack(payload), lifetime=lifetime))


def packed(original: Original) -> bytes:
    return _PACKED + _encode(original)


def unpack(payload: bytes) -> Original:
    return _decode(memoryview(payload)[1:]) if payload.startswith(_PACKED) else Original(payload)


def as_json(payload: bytes, catalog: Catalog) -> bytes:
    if payload.startswith(b"{"):
        return payload
    original = unpack(payload)
    try:
        return catalog.render(original.schema, original.value)
    except BadEvent:  # in a field that the problem does not read; the solution must go out all the same
        return b"null"


def held_format(catalog: Catalog) -> Format:
    """Decodes each held value by the schema that it came with. Its record has to have that as `schema`."""
    return Dispatch(lambda _, records: list(map(attrgetter("schema"), records)), cast("SchemaCatalog", catalog))


def decoder(catalog: Catalog, fields: ColumnTypes) -> Decoder:
    """Decodes some fields of payloads."""
    decode = held_format(catalog).decoder(fields)

    def of_payloads(values: list[bytes], records: Sequence[Record]) -> Decoded:
        originals = list(map(unpack, values))
        return decode([original.value for original in originals], cast("Sequence[Record]", originals))

    return of_payloads
