"""What a held element keeps of its record: plain JSON as it is, and anything else packed with what it needs."""

from collections.abc import Iterable
from itertools import repeat

import msgspec

from kextd.codecs.base import Catalog, Record, headers_of
from kextd.errors import BadEvent
from kextd.problem.windows import NEVER

_PACKED = b"\0"  # no JSON starts so


class Terms(msgspec.Struct, array_like=True, gc=False):
    """What the ledger needs to know of an element, beyond its footprint. Times are in microseconds."""

    handle: str | None = None
    """Its value of `withdraw_by`."""
    last_end: int = NEVER
    """It may compete in windows that end by then."""
    lasts: tuple[int, ...] = ()
    """For each rule with `lasts_field`, the duration; and with `lasts = "interval"`, the interval's end."""


TermsTuple = tuple[str | None, int, tuple[int, ...]]
"""`Terms` as a plain tuple, which packs to the same bytes."""
NO_TERMS = Terms()


class Original(msgspec.Struct, array_like=True, gc=False):
    """The record that an element was."""

    value: bytes
    schema: bytes = b""
    key: bytes | None = None
    headers: list[tuple[str, bytes | None]] = []
    terms: Terms | None = None


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Original).decode


def pack(value: bytes, schema: bytes, record: Record | None, terms: TermsTuple | None = None) -> bytes:
    """With `record`, its key and headers are kept too."""
    if terms is not None:
        key, headers = (None, ()) if record is None else (record.key(), headers_of(record))
        return _PACKED + _encode((value, schema, key, headers, terms))
    if record is not None:
        return _PACKED + _encode((value, schema, record.key(), headers_of(record)))
    return _PACKED + _encode((value, schema)) if schema else value


def pack_all(values: Iterable[bytes], schemas: Iterable[bytes], terms: Iterable[TermsTuple]) -> list[bytes]:
    """`pack` for many that have terms, and keep no record."""
    return list(map(_PACKED.__add__, map(_encode, zip(values, schemas, repeat(None), repeat(()), terms))))


def terms_of(payload: bytes) -> Terms:
    return (payload.startswith(_PACKED) and _decode(payload[1:]).terms) or NO_TERMS


def with_terms(payload: bytes, terms: Terms) -> bytes:
    return _PACKED + _encode(msgspec.structs.replace(unpack(payload), terms=terms))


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


def say_the_same(one: bytes, other: bytes, catalog: Catalog) -> bool:
    """Whether two payloads hold the same event, whatever their spacing and their order of fields."""
    if one == other:
        return True
    try:
        return bool(msgspec.json.decode(as_json(one, catalog)) == msgspec.json.decode(as_json(other, catalog)))
    except (msgspec.DecodeError, RecursionError):
        return False
