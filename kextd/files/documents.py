"""JSON Lines, arrays and indented objects. An event's text is passed on as it is, so numbers keep all their digits."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC
from itertools import compress, count

import msgspec

from kextd.codecs.json import JsonDecoder
from kextd.errors import BadEvent, KextdError
from kextd.expressions import values
from kextd.files import dates, spellings
from kextd.files.rows import MOST_CHARACTERS, Dialect, Roles, Row, valid_rows
from kextd.files.text import Lines, utf8

_SPACE = re.compile(r"\s*")
_SKIP = json.JSONDecoder(parse_int=len, parse_float=len, strict=False).raw_decode
"""Finds where a JSON value ends. The value is not used, so `len` stands in for the parsing of numbers."""


def lines(source: Iterable[Lines]) -> Iterator[list[Row]]:
    for first, batch in source:
        texts = list(map(str.strip, batch))
        try:
            yield valid_rows(compress(count(first), texts), map(str.encode, filter(None, texts)))
        except UnicodeEncodeError:
            yield from ([Row(line, utf8(text, line))] for line, text in enumerate(texts, first) if text)


def items(source: Iterator[str]) -> Iterator[list[Row]]:
    """The items of an array, or objects one after another as jq prints them. It holds only a window of the file."""
    window, at, line = "", 0, 1

    def more() -> bool:
        """Double what is left of the window, so that a large item is parsed only a few times."""
        nonlocal window, at
        parts = [window[at:]]
        size = had = len(parts[0])
        while had < MOST_CHARACTERS and size <= 2 * had and (piece := next(source, None)) is not None:
            parts.append(piece)
            size += len(piece)
        window, at = "".join(parts), 0
        return size > had

    def move(to: int) -> str:
        """Go to the first character from `to` on that is not a space, and return it."""
        nonlocal at, line
        while True:
            to = _SPACE.match(window, to).end()  # type: ignore[union-attr]  # it matches anywhere
            line, at = line + window.count("\n", at, to), to
            if at < len(window) or not more():
                return window[at : at + 1]
            to = 0

    following = move(0)
    if following not in ("[", "{"):
        raise KextdError(f"line {line}: JSON starts with [ or {{; for one object a line, use --format jsonl")
    closing = "]" if following == "[" else ""
    if closing:
        following = move(at + 1)
    batch = []
    while following != closing:
        try:
            end = _SKIP(window, at)[1]
        except (json.JSONDecodeError, RecursionError) as error:
            if more():
                continue
            cause = error.msg if isinstance(error, json.JSONDecodeError) else "nested too deep"
            raise KextdError(
                f"line {line}: this item is not valid JSON, is too large or is cut off ({cause})"
            ) from None
        batch.append(Row(line, utf8(window[at:end], line)))
        if len(batch) == 100:
            yield batch
            batch = []
        if (following := move(end)) == ",":
            following = move(at + 1)
        elif closing and following != closing:
            raise KextdError(f"line {line}: the array has neither a comma nor its closing ] here")
    yield batch
    if closing and move(at + 1):
        raise KextdError(f"line {line}: text follows the array; for one event a line, use --format jsonl")


def with_iso_times(batches: Iterator[list[Row]], roles: Roles, dialect: Dialect) -> Iterator[Iterable[Row]]:
    """Respell the dates that the daemon would not read. Any other row stays byte for byte."""
    fields = [field for field, role in {**dialect.optional, **roles}.items() if role == "time"]
    decode = JsonDecoder(dict.fromkeys(fields, float))
    convention = dates.convention(dialect.dates)

    def unchanged(batch: list[Row]) -> list[Row] | None:
        columns = decode([row.value for row in batch]).columns.values()
        for column in columns:
            texts = [cell for cell in column if type(cell) is str]
            if not values.usual_moments(texts, UTC) and not all(map(_is_moment, texts)):
                return None
        return batch

    def respell(row: Row) -> Row:
        with suppress(msgspec.DecodeError, RecursionError, UnicodeError):
            event, changes = msgspec.json.decode(row.value, type=dict[str, msgspec.Raw]), {}
            for field in fields:
                cell = msgspec.json.decode(event.get(field, b"null"))
                if isinstance(cell, str) and not _is_moment(cell) and (iso := convention.read(cell.strip(), row.line)):
                    changes[field] = iso
            if changes:
                return Row(row.line, msgspec.json.encode(event | changes))
        return row

    return spellings.with_look_ahead(batches, unchanged, respell, respell) if fields else batches


def _is_moment(text: str) -> bool:
    try:
        values.moment(text, "")
    except BadEvent:
        return False
    return True
