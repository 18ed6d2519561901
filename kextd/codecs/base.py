"""The interface of a format: a batch of records in, a column for each wanted field out."""

from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple, Protocol

from kextd.errors import BadEvent

Headers = Sequence[tuple[str, bytes | None]]
Column = list[object]
"""One field of each event in a batch: None, a bool, a number, text, or a list or dict of these.

A BadEvent stands for a value that the record lacks, and fails the event only if that field is read.
"""
ColumnTypes = Mapping[str, "type[float] | type[Decimal] | ColumnTypes"]
"""The fields to decode. Each maps to `float` if a float is precise enough, or to `Decimal` if all digits are needed.

A field that holds an object may instead map to those of its own fields that are needed.
The types only save time, and never change a result. A format that has floats and decimals of its own gives those.
"""

WHOLE = ""
"""A pseudo-field: its column has each whole event, as a dict."""
CHANGE = "kextd.change"
"""The column that an envelope fills with "update" or "delete". It is None for any other event."""
LOST_HEADERS: Headers = [("kextd.cut", b"headers")]


class Record(Protocol):
    """Kafka's `Message`, or a row of a file."""

    def value(self) -> bytes | None: ...
    def key(self) -> bytes | None: ...
    def headers(self) -> Headers | None: ...
    def partition(self) -> int: ...
    def offset(self) -> int: ...
    def timestamp(self) -> tuple[int, int]:
        """The timestamp's kind, and its milliseconds since 1970; negative if there is none."""


def headers_of(record: Record) -> Headers:
    """A record's headers. Never call `record.headers()` but through this.

    If a header's name is not UTF-8, Kafka's client raises, and keeps a broken list that crashes the process when
    it is next read. That list is replaced by `LOST_HEADERS`.
    """
    try:
        return record.headers() or ()
    except (UnicodeDecodeError, SystemError):
        record.set_headers(list(LOST_HEADERS))  # type: ignore[attr-defined]  # only Kafka's records raise
        return LOST_HEADERS


class Decoded(NamedTuple):
    """A decoded batch. Every list has an entry for each record. A record that failed has None in each column."""

    columns: dict[str, Column]
    failures: dict[int, BadEvent]
    """Why records failed, by their place in the batch."""
    schemas: list[bytes] | None = None
    """The hash of each record's schema. None if all are plain JSON, for which the hash is empty."""


def columns_of(events: Column, fields: Iterable[str]) -> dict[str, Column]:
    """Split whole events into columns. An event that failed to decode is None in each."""
    return {
        name: list(events) if name == WHOLE else [e.get(name) if isinstance(e, dict) else None for e in events]
        for name in fields
    }


class Decoder(Protocol):
    """Decodes some fields of a batch of records."""

    def __call__(self, values: list[bytes], records: Sequence[Record]) -> Decoded:
        """Decode `values`, which are those of `records`. None may be a tombstone. No record makes it raise.

        It raises `Unavailable` if the registry is away, and KextdError if the settings are at fault.
        """


class Format(Protocol):
    """How a topic's values are encoded."""

    def decoder(self, fields: ColumnTypes) -> Decoder:
        """Decodes just these top-level fields."""


class Catalog(Protocol):
    """The schemas that events were written with. With it, a held event needs no registry and no settings."""

    def render(self, schema: bytes, value: bytes) -> bytes:
        """A record that was decoded before, as a JSON object. May be called from any thread."""

    def export(self, schema: bytes) -> bytes:
        """All that is known of a schema, for a checkpoint."""

    def adopt(self, exported: Mapping[bytes, bytes]) -> None:
        """Take in exported schemas, by hash."""


class NotOfEvents(ValueError):
    """The schema is valid, but does not describe records. The schema of a key is often so."""


class Unavailable(Exception):
    """The batch cannot be decoded for now, through no fault of its own: try it again later."""


class Behind(Unavailable):
    """The registry answers, but lacks a schema that may not have been replicated to it yet."""
