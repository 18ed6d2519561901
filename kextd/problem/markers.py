"""Markers: the records that end a stream, peek at it, or amend a ledger."""

from contextlib import suppress
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from kextd.errors import BadEvent, quote
from kextd.expressions import values
from kextd.problem.options import DEFAULT_STREAM, MAX_NAME

MARK = "kextd"
"""The field that makes a record a marker."""

Kind = Literal["end", "peek"]


class Marker(msgspec.Struct, omit_defaults=True):
    """A record that asks for the solution of a stream."""

    kind: Kind = msgspec.field(name=MARK)
    stream: str | None = None
    id: str | None = None
    """Shared by the copies of one marker."""
    until: dict[int, int] | None = None
    """On the marker topic: where it cuts each partition of the input."""

    def name(self, of_record: str | None = None) -> str:
        """The stream that it is for. `of_record` is the name that its record has otherwise."""
        if self.stream is not None:
            return self.stream
        return DEFAULT_STREAM if of_record is None else of_record


class Parcel(msgspec.Struct, tag_field=MARK, tag="amend"):
    """A part of an import or a release: see `kextd.engine.amendments`."""

    id: Annotated[str, Meta(pattern=r"^[0-9a-f]{32}\Z")]
    """Of the attempt to send the whole."""
    digest: str
    """Of the whole, which is applied only once."""
    plan: str
    """The key of the plan that has read its events."""
    shard: int
    number: Annotated[int, Meta(ge=0, lt=2**31)]
    count: Annotated[int, Meta(ge=1, lt=2**31)]
    data: bytes


class _Fields(msgspec.Struct):
    kind: Any = msgspec.field(name=MARK)
    stream: object = None
    id: object = None
    until: dict[Annotated[int, Meta(ge=0, lt=2**31)], Annotated[int, Meta(ge=0, lt=2**62)]] | None = None


def marker(kind: Kind, stream: str = DEFAULT_STREAM, id: str | None = None) -> bytes:
    """The value of a marker record. Produce it to the input topic, with the stream's name as its key."""
    return msgspec.json.encode(Marker(kind, stream, id))


def read(value: bytes, has_ledger: bool) -> Marker | Parcel:
    if has_ledger and b'"amend"' in value[:30]:
        with suppress(msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return msgspec.json.decode(value, type=Parcel)
    return read_marker(value)


def read_marker(value: bytes) -> Marker:
    try:
        fields = msgspec.json.decode(value, type=_Fields)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise BadEvent(f"is not a marker ({error})", MARK) from None
    if fields.kind not in ("end", "peek"):
        raise BadEvent(f'must be "end" or "peek", not {quote(fields.kind)}', MARK)
    stream = None if fields.stream is None else name(fields.stream, "stream")
    return Marker(fields.kind, stream, None if fields.id is None else name(fields.id, "id"), fields.until)


def name(value: object, field: str) -> str:
    """An id or a stream's name."""
    text = values.key(value, field)
    if len(text) > MAX_NAME:
        raise BadEvent(f"is longer than the limit of {MAX_NAME} characters", field)
    return text


def key_name(key: bytes | None) -> str:
    """The stream that a record's key names."""
    if not key:
        raise BadEvent("has no key, and in layout keyed the key names the stream")
    try:
        return name(key.decode(), "key")
    except UnicodeDecodeError:
        raise BadEvent("has a key that is not UTF-8, and in layout keyed the key names the stream") from None
