"""Debezium's envelope: from a change to the row that it is about."""

from contextlib import suppress
from decimal import Decimal

from kextd.codecs import logical
from kextd.codecs.base import CHANGE, WHOLE, Column, ColumnTypes, Decoded, columns_of
from kextd.codecs.json import JsonDecoder
from kextd.errors import BadEvent, quote

SOURCE = "source."
"""A field whose name starts so is read from the envelope, unless the row has an object of that name."""

_UNAVAILABLE = "__debezium_unavailable_value"
_UNAVAILABLE_BYTES = logical.base64(_UNAVAILABLE.encode())
_PLACEHOLDERS: tuple[object, ...] = (
    _UNAVAILABLE,
    _UNAVAILABLE_BYTES,
    [_UNAVAILABLE],
    [_UNAVAILABLE_BYTES],
    list(_UNAVAILABLE.encode()),
    {_UNAVAILABLE: _UNAVAILABLE},
)
"""What an update has for a large column that did not change, by the column's type."""
_LEFT_OUT = (
    "is left out of this update, as PostgreSQL does with a large value that did not change. "
    "Run ALTER TABLE ... REPLICA IDENTITY FULL"
)

_documents = JsonDecoder({WHOLE: Decimal})


def envelope(fields: ColumnTypes) -> ColumnTypes:
    """The fields of a change that are needed for these fields of its row."""
    if not any(name.startswith(SOURCE) for name in fields):
        return {"op": Decimal, "before": fields, "after": fields}
    row: ColumnTypes = {**fields, "source": Decimal}
    return {"op": Decimal, "before": row, "after": row, "source": Decimal}


def rows(changes: Decoded, fields: ColumnTypes) -> Decoded:
    failures = changes.failures
    ops = changes.columns["op"]
    found: Column = []
    for n, change in enumerate(zip(ops, changes.columns["before"], changes.columns["after"], strict=True)):
        row = failures.get(n) or _row(*change)
        if isinstance(row, BadEvent):
            failures[n] = row
        found.append(None if isinstance(row, BadEvent) else row)
    columns = columns_of(found, fields)
    for name, column in columns.items():
        if name == CHANGE:
            kinds = ("delete" if op == "d" else "update" for op in ops)
            column[:] = [None if row is None else kind for row, kind in zip(found, kinds, strict=True)]
        elif name.startswith(SOURCE):
            _fill_from_source(name, column, found, changes.columns["source"])
        elif name != WHOLE:
            _mark_unavailable(name, column)
    return Decoded(columns, failures)


def _fill_from_source(name: str, column: Column, found: Column, sources: Column) -> None:
    for n, (row, source) in enumerate(zip(found, sources, strict=True)):
        if isinstance(row, dict) and isinstance(source, dict) and not isinstance(row.get("source"), dict):
            column[n] = row.get(name, source.get(name.removeprefix(SOURCE)))


def _mark_unavailable(name: str, column: Column) -> None:
    """Replace each placeholder with a BadEvent, which fails the row only if this field is read.

    So the row's id is still known, and its old version is withdrawn.
    """
    types = set(map(type, column))
    in_text = str in types and (_UNAVAILABLE in column or _UNAVAILABLE_BYTES in column)
    if in_text or list in types or dict in types:
        for n, value in enumerate(column):
            if value in _PLACEHOLDERS:
                column[n] = BadEvent(_LEFT_OUT, name)


def _row(op: object, before: object, after: object) -> dict[str, object] | BadEvent:
    match op:
        case "c" | "r" | "u":
            row = after if isinstance(after, dict) else _document(after)
            if row is None:
                hint = "; for MongoDB, set capture.mode=change_streams_update_full" if after is None else ""
                return BadEvent(f"must be the row, not {quote(after)}{hint}", "after")
            return row
        case "d":  # with no `before`, the record's key may still name the row
            return before if isinstance(before, dict) else _document(before) or {}
        case "t":
            return BadEvent("is a truncate, which names no rows: none were withdrawn. End the table's streams", "op")
        case "m":
            return BadEvent("is a logical decoding message, which changes no row", "op")
        case None:
            return BadEvent('is missing, so this is no change event, though input.envelope is "debezium"', "op")
    return BadEvent(f"must be Debezium's c, r, u or d, not {quote(op)}", "op")


def _document(text: object) -> dict[str, object] | None:
    """MongoDB's connector gives a row as text, in Extended JSON."""
    if not isinstance(text, str):
        return None
    (document,) = _documents([text.encode()]).columns[WHOLE]
    return {name: _plain(value) for name, value in document.items()} if isinstance(document, dict) else None


def _plain(value: object) -> object:
    """With Extended JSON's wrappers, such as {"$numberLong": "7"}, taken off."""
    with suppress(ValueError, ArithmeticError):
        match value:
            case {"$oid": str(text)}:
                return text
            case {"$numberLong": str(digits)} | {"$numberInt": str(digits)}:
                return int(digits)
            case {"$numberDecimal": str(digits)} | {"$numberDouble": str(digits)}:
                amount = Decimal(digits)
                return amount if amount.is_finite() else float(amount)
            case {"$date": when}:
                when = _plain(when)
                return logical.instant(1000, "Z", when) if type(when) is int else when
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    return list(map(_plain, value)) if isinstance(value, list) else value
