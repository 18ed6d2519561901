"""What a value seems to be: a marker, Connect's wrapper, Debezium's change, or a record in some format."""

from codecs import BOM_UTF8
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

import msgspec

from kextd.codecs import framing
from kextd.codecs.base import WHOLE, Record, headers_of
from kextd.codecs.json import JsonDecoder
from kextd.codecs.options import InputOptions

_objects = JsonDecoder({WHOLE: Decimal})


class _Marker(msgspec.Struct):
    kextd: str


class Detected(NamedTuple):
    """The settings of `[input]` that some records call for."""

    formats: tuple[str, ...]
    """The formats that could read them."""
    changes: bool = False
    """Whether the records are Debezium's change events."""

    def __str__(self) -> str:
        settings = "input.format = " + " or ".join(f'"{format}"' for format in self.formats)
        if "avro" in self.formats:
            return f"{settings}, with input.schema"
        return f'{settings} and input.envelope = "debezium"' if self.changes else settings

    def fits(self, input: InputOptions) -> bool:
        if self.changes and not input.envelope:
            return False
        reads_connect_too = input.format == "json" and bool(input.envelope)
        return input.format in self.formats or (reads_connect_too and "connect" in self.formats)


def markers(values: list[bytes]) -> Iterator[int]:
    """The places of markers, which are plain JSON in every format."""
    if b'"kextd"' in b"".join(values):
        yield from (n for n, value in enumerate(values) if is_marker(value))


def is_marker(value: bytes) -> bool:
    """Whether the value is a marker: a JSON object whose field `kextd` is text."""
    if b'"kextd"' in value:
        with suppress(msgspec.DecodeError, ValueError, RecursionError):
            msgspec.json.decode(value, type=_Marker)
            return True
    return False


def is_wrapped(event: dict[str, object]) -> bool:
    """Whether the event is Connect's wrapper."""
    return event.keys() == {"schema", "payload"}


def is_change(event: object) -> bool:
    """Whether the event is Debezium's envelope, and not a row that happens to have a column `op`."""
    if not isinstance(event, dict) or event.get("op") not in ("c", "r", "u", "d", "t", "m"):
        return False
    return "before" in event or "after" in event or isinstance(event.get("source"), dict)


def as_change(value: bytes) -> bytes:
    """A bare row as the change that inserts it. Anything else stays as it is."""
    if not value.startswith(b"{") or is_marker(value):
        return value
    if b'"op"' in value or b'"payload"' in value:
        event = json_object(value)
        if event is None or is_change(event) or is_wrapped(event):
            return value
    return b'{"op":"c","before":null,"after":%s}' % value


def json_object(value: bytes) -> dict[str, object] | None:
    """The value as a JSON object, or None if it is not one."""
    (event,) = _objects([value]).columns[WHOLE]
    return event if isinstance(event, dict) else None


def detect(records: Iterable[Record]) -> Detected | None:
    """The settings that most of the records call for. None if no record shows its format."""
    sample = list(records)
    ids = [named[0] for record in sample if (named := framing.apparent_id(record.value() or b""))]
    framed = len(ids) < 4 or len(set(ids)) <= len(ids) / 2  # real ids repeat
    votes = Counter(found for record in sample if (found := _detected(record, framed)))
    return votes.most_common(1)[0][0] if votes else None


def _detected(record: Record, framed: bool) -> Detected | None:
    value = record.value()
    if not value or is_marker(value):
        return None
    if any(name in framing.ID_HEADERS for name, _ in headers_of(record)):
        return Detected(("registry",), is_change(json_object(value)))
    if framed and (named := framing.apparent_id(value)):
        return Detected(("registry",), is_change(json_object(value[named[1] :])))
    if (event := json_object(value)) is not None:
        if is_wrapped(event):
            return Detected(("connect",), is_change(event["payload"]))
        return Detected(("json",), is_change(event))
    if value.startswith(framing.SINGLE_OBJECT):
        return Detected(("avro",))
    text = value.removeprefix(BOM_UTF8).decode(errors="surrogateescape")
    is_binary = not text.translate(str.maketrans("\t\n\r", "   ")).isprintable()
    return Detected(("avro", "protobuf")) if is_binary else None
