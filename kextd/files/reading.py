"""Telling what kind of file it is, and handing it to that kind's reader."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from io import BufferedReader
from itertools import chain
from pathlib import Path

from kextd.codecs.extras import extra
from kextd.codecs.framing import AVRO_CONTAINER
from kextd.errors import KextdError
from kextd.files import documents, tables, text
from kextd.files.rows import Dialect, Roles, Row

_ZIP = b"PK\x03\x04"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_ARRAY = re.compile(r"\[\s*([]{]|null\b)")
_INDENTED = re.compile(r"\{[ \t]*\n")
_OBJECTS = re.compile(r"(null\s+)*\{|(null\s+){2}")
"""A dump of a topic has null for a tombstone."""


def read(path: Path, roles: Roles, dialect: Dialect) -> Iterator[Row]:
    """The rows of a file, or of standard input for `-`, as they are read.

    A row that cannot be an event is yielded too, and says why. Raises KextdError when the file as a whole
    cannot be read without a guess.
    """
    return chain.from_iterable(_batches(path, roles, dialect))


def is_table(path: Path, dialect: Dialect) -> bool:
    """Whether `read` takes the file for CSV or a workbook. In any other, the fields have names of their own."""
    with text.opened(path) as raw:
        if kind := _binary_kind(raw, dialect):
            return kind == "xlsx"
        start, _ = text.first_characters(text.pieces(raw, dialect.encoding, dialect.notice))
        return _text_kind(path, start, dialect) == "csv"


def _batches(path: Path, roles: Roles, dialect: Dialect) -> Iterator[Iterable[Row]]:
    with text.opened(path) as raw:
        kind = _binary_kind(raw, dialect)
        if kind == "xlsx":
            yield from _workbook_batches(raw, roles, dialect)
            return
        if kind == "parquet":
            with extra("parquet"):
                from kextd.files.parquet import batches
        elif kind == "avro":
            with extra("avro"):
                from kextd.files.avro import batches
        else:
            yield from _text_batches(raw, path, roles, dialect)
            return
        yield from documents.with_iso_times(batches(raw, {} if dialect.columns else roles), roles, dialect)


def _workbook_batches(raw: BufferedReader, roles: Roles, dialect: Dialect) -> Iterator[Iterable[Row]]:
    with extra("xlsx"):
        from kextd.files import workbooks
    dialect = replace(dialect, delimiter=",", decimal=dialect.decimal or "point")
    with text.seekable(raw) as source:
        start, pieces = text.first_characters(workbooks.pieces(source, "," if dialect.decimal == "comma" else "."))
        if start:
            yield from tables.batches(text.lines(pieces), roles, dialect)


def _text_batches(raw: BufferedReader, path: Path, roles: Roles, dialect: Dialect) -> Iterator[Iterable[Row]]:
    start, pieces = text.first_characters(text.pieces(raw, dialect.encoding, dialect.notice))
    kind = _text_kind(path, start, dialect)
    if kind != "csv":
        batches = documents.items(pieces) if kind == "json" else documents.lines(text.lines(pieces))
        yield from documents.with_iso_times(batches, roles, dialect)
    elif start:
        yield from tables.batches(text.lines(pieces), roles, dialect)


def _binary_kind(raw: BufferedReader, dialect: Dialect) -> str | None:
    """The kind of file: xlsx, parquet or avro, or None for text."""
    start = raw.peek(5)[:5]
    if start.startswith(_OLD_WORKBOOK):
        raise KextdError("the file is an .xls workbook, or one with a password; save it as .xlsx or CSV")
    if start.startswith(_ZIP):
        return "xlsx"
    if dialect.format:
        return dialect.format if dialect.format in ("parquet", "avro") else None
    # A CSV file may start with a column named PAR1. In Parquet, one of these bytes comes next.
    if start.startswith(b"PAR1") and start[4:] in b"\x15\x19\x26":
        return "parquet"
    return "avro" if start.startswith(AVRO_CONTAINER) else None


def _text_kind(path: Path, start: str, dialect: Dialect) -> str:
    if dialect.format:
        return dialect.format
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".csv", ".tsv", ".tab"):
        return "csv"
    if _ARRAY.match(start) or _INDENTED.match(start) or (suffix == ".json" and start.startswith("[")):
        return "json"
    return "jsonl" if _OBJECTS.match(start) or suffix in (".json", ".jsonl", ".ndjson") else "csv"
