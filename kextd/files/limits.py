"""A table of keys and their limits."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import msgspec

from kextd.errors import BadEvent, KextdError, quote
from kextd.expressions import values
from kextd.files import spellings
from kextd.files.header import TITLE_LINES, is_name, normalized
from kextd.files.reading import is_table, read
from kextd.files.rows import NUMBERED, Dialect, Row
from kextd.files.spellings import Undecided
from kextd.files.text import rereadable

log = logging.getLogger(__name__)

_DECODE = msgspec.json.Decoder(dict[str, object], float_hook=Decimal).decode
_LIMIT_WORDS = {"limit", "limits", "budget", "capacity", "cap", "quota", "max", "maximum"}

Fields = dict[str, object]


class _Layout(NamedTuple):
    """The names of the columns of keys and of limits, and the line of the header: 0 if there is none."""

    key: str
    limit: str
    header_line: int


def read_limits(path: Path, dialect: Dialect | None = None, key_names: Sequence[str] = ()) -> dict[str, Decimal]:
    """The limit of each key, from any kind of file that `read` takes. A header is optional. Raises KextdError.

    `key_names` are what the column of keys may be called: the constraint's own fields.
    """

    @cache  # the file is read more than once
    def warn(assumption: str) -> None:
        log.warning("limits_file %s: %s", path, assumption)

    dialect = replace(dialect or Dialect(notice=warn), columns=NUMBERED, keep_totals=True)
    try:
        with rereadable(path) as file:
            table = is_table(file, dialect)
            layout = _layout(list(islice(read(file, {}, dialect), 2 * TITLE_LINES)), key_names, table)
            return _limits(read(file, {layout.limit: "number"}, dialect), layout, table)
    except Undecided as error:
        remedy = "Write the limits with no mark between thousands, and not with three decimals"
        raise KextdError(f"limits_file {path}: {error.doubt}. {remedy}") from None
    except KextdError as error:
        raise KextdError(f"limits_file {path}: {error}") from None


def _limits(rows: Iterator[Row], layout: _Layout, table: bool) -> dict[str, Decimal]:
    limits: dict[str, Decimal] = {}
    for row in rows:
        if row.line <= layout.header_line:
            continue
        fields = _fields(row)
        if table and len(fields) == 1 and not limits:
            continue  # a title
        try:
            key = values.key(fields.get(layout.key), "the key")
            limit = Decimal(values.exact(fields.get(layout.limit), "the limit"))
        except BadEvent as error:
            raise KextdError(f"line {row.line}: {error.field} {error.reason}") from None
        if limit < 0:
            raise KextdError(f"line {row.line}: the limit of {quote(key)} is negative")
        if limits.setdefault(key, limit) != limit:
            raise KextdError(f"line {row.line}: {quote(key)} has the limit {limit} here, and {limits[key]} above")
    if not limits:
        raise KextdError("it has no rows")
    return limits


def _layout(top: list[Row], key_names: Sequence[str], table: bool) -> _Layout:
    rows = [(row.line, _fields(row)) for row in top if not row.flaw]
    rows = [(line, fields) for line, fields in rows if len(_filled(fields)) > 1] or rows
    if not rows:
        raise KextdError("it has no rows")
    line, first = rows[0]
    body = [fields for _, fields in rows]
    if not table:  # the fields have names of their own
        texts = [value for value in first.values() if not _is_number(value)]
        if len(first) < 2 or (len(body) == 1 and not texts and "limit" not in first):
            example = '{"key": "acme", "limit": 5}'
            raise KextdError(f"line {line}: each row must have two fields, such as {example}")
        return _Layout(*_columns({name: normalized(name) for name in first}, body, key_names), 0)
    cells = _filled(first)
    used = [name for name in first if any(fields.get(name) is not None for fields in body)]
    if len(used) > 1:  # a spreadsheet may have empty columns
        first = {name: first[name] for name in used}
    if any(map(_is_number, cells)) or not is_name(str(cells[-1])):
        return _Layout(*_columns(dict.fromkeys(first, ""), body, key_names), 0)
    titles = {name: normalized(str(cell or "")) for name, cell in first.items()}
    return _Layout(*_columns(titles, body[1:], key_names), line)


def _columns(titles: dict[str, str], body: list[Fields], key_names: Sequence[str]) -> tuple[str, str]:
    """The columns of the key and of the limit: by their titles, else by where the numbers are, else by order."""
    wanted = {"key", *map(normalized, key_names)}
    keys = [name for name, title in titles.items() if title in wanted]
    _check_one_at_most(keys, titles, "key")
    others = [name for name in titles if name not in keys]
    numeric = [name for name in others if any(_is_number(fields.get(name)) for fields in body)]
    amounts = [name for name in numeric if "id" not in titles[name].split("_")]
    named_limit = [name for name in others if titles[name] == "limit"]
    named_alike = [name for name in amounts if _LIMIT_WORDS.intersection(titles[name].split("_"))]
    if len(titles) > 2:  # of two columns, one is the key, whatever it is called
        _check_one_at_most([name for name in others if name in named_limit + named_alike], titles, "limit")
    clues = (named_limit, named_alike, amounts, others[-1:] if len(titles) == 2 else [])
    if limit := next((found[0] for found in clues if len(found) == 1), None):
        keys = keys or [name for name in titles if name != limit]
        if len(keys) == 1:
            return keys[0], limit
    raise KextdError(
        f"it has {len(titles)} column(s), and it is not plain which are the key and the limit. "
        "Name those two `key` and `limit` in a header"
    )


def _check_one_at_most(columns: list[str], titles: dict[str, str], purpose: str) -> None:
    if len(columns) > 1:
        rivals = " and ".join(quote(titles[name]) for name in columns)
        raise KextdError(
            f"the columns {rivals} may each be the {purpose}. Keep the one that you mean, and rename or delete the rest"
        )


def _is_number(value: object) -> bool:
    return bool(spellings.number(value)) if isinstance(value, str) else type(value) in (int, Decimal)


def _filled(fields: Fields) -> list[object]:
    return [value for value in fields.values() if value is not None]


def _fields(row: Row) -> Fields:
    try:
        return _DECODE(row.value)
    except (msgspec.DecodeError, ArithmeticError, RecursionError) as error:
        raise KextdError(f"line {row.line}: {row.flaw or error}") from None
