"""JSON Lines and JSON arrays. An event's text is passed on as it is, so numbers keep all their digits."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TextIO

import msgspec

from kextd.constraints import values
from kextd.constraints.base import Role
from kextd.errors import BadEvent, KextdError
from kextd.formats.files import spellings
from kextd.formats.files.rows import MOST_CHARACTERS, Dialect, Row
from kextd.formats.files.text import utf8

_SPACE = re.compile(r"\s*")
_SKIP = json.JSONDecoder(parse_int=len, parse_float=len, strict=False).raw_decode


def lines(source: Iterable[str]) -> Iterator[Row]:
    for number, line in enumerate(source, 1):
        if text := line.strip():
            yield Row(number, utf8(text, number))


def array(source: TextIO, start: str, line: int) -> Iterator[Row]:
    """The items of an array, holding no more than a window of the file. `start` has been read already."""
    if not start.startswith("["):
        raise KextdError(f"line {line}: a JSON array starts with [; for one object a line, use --format jsonl")
    window, at = start[1:], 0

    def more() -> bool:
        nonlocal window, at
        fresh = source.read(max(len(window) - at, 2**16)) if len(window) - at < MOST_CHARACTERS else ""
        window, at = window[at:] + fresh, 0
        return bool(fresh)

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
    while following != "]":
        try:
            end = _SKIP(window, at)[1]
        except (json.JSONDecodeError, RecursionError) as error:
            if more():
                continue
            cause = error.msg if isinstance(error, json.JSONDecodeError) else "nested too deep"
            raise KextdError(
                f"line {line}: this item is not valid JSON, is too large or is cut off ({cause})"
            ) from None
        yield Row(line, utf8(window[at:end], line))
        if (following := move(end)) == ",":
            following = move(at + 1)
        elif following != "]":
            raise KextdError(f"line {line}: the array has neither a comma nor its closing ] here")
    if move(at + 1):
        raise KextdError(f"line {line}: text follows the array; for one event a line, use --format jsonl")


def with_iso_times(rows: Iterator[Row], roles: dict[str, Role], dialect: Dialect) -> Iterator[Row]:
    """Respell the dates that the daemon would not read. Any other row stays byte for byte."""
    fields = [field for field, role in roles.items() if role == "time"]
    dates = spellings.Habit(spellings.date, "--dates", dialect.dates)

    def respell(row: Row) -> Row:
        with suppress(msgspec.DecodeError, RecursionError):
            event, changes = msgspec.json.decode(row.value, type=dict[str, msgspec.Raw]), {}
            for field in fields:
                cell = msgspec.json.decode(event.get(field, b"null"))
                if isinstance(cell, str) and not _is_moment(cell) and (iso := dates.read(cell.strip(), row.line)):
                    changes[field] = iso
            if changes:
                return Row(row.line, msgspec.json.encode(event | changes))
        return row

    return spellings.settled(rows, respell, respell) if fields else rows


def _is_moment(text: str) -> bool:
    with suppress(BadEvent):
        values.moment(text, "")
        return True
    return False
