"""One value for each event of a batch, and how a function is applied to them all.

A failure is a value too: a BadEvent in the event's place. So both arms of an `if` are computed for every event,
and a failure counts only if its arm is chosen.
"""

from collections.abc import Callable, Set
from contextlib import suppress
from types import NoneType
from typing import Any

from kextd.errors import BadEvent

Value = Any
"""Whatever an event holds. A column's `types` say what that is, which a type checker cannot follow."""

BOOL: Set[type] = frozenset({bool})
_ERRORS = (BadEvent, ArithmeticError, ValueError, TypeError)


class Column:
    """A value for each event of a batch, and what is known of them all."""

    __slots__ = ("field", "is_text", "types", "values")

    def __init__(self, values: list[Value], types: Set[type] | None = None, field: str = "") -> None:
        self.values = values
        self.types = set(map(type, values)) if types is None else types
        """Every type among the values, and perhaps more. It chooses a fast path, and never changes a result."""
        self.field = field
        """The input that the values came from. An error about one of them names it."""
        self.is_text = False
        """Whether a function such as `text` made them, so that "007" is compared by its characters."""


def each(
    function: Callable[..., Value],
    *columns: Column,
    null: Value = None,
    gives: Set[type] | None = None,
    blame: str = "",
) -> Column:
    """`function` of each row. A row with a failure gives that failure, and one with a null gives `null`.

    With `null=...`, nulls are passed to the function. `gives` are the types of the results: if they are known,
    that saves a pass over them. `blame` is the field that a new failure names.
    """
    lists = [column.values for column in columns]
    present = {kind for column in columns for kind in column.types}
    if BadEvent not in present:
        with suppress(*_ERRORS):
            if null is ... or NoneType not in present:
                return Column(list(map(function, *lists)), gives)
            gives = gives and {*gives, type(null)}
            if len(lists) == 1:
                return Column([null if a is None else function(a) for a in lists[0]], gives)
            if len(lists) == 2:
                pairs = zip(*lists, strict=True)
                return Column([null if a is None or b is None else function(a, b) for a, b in pairs], gives)
    return Column([_one(function, row, null, blame) for row in zip(*lists, strict=True)])


def _one(function: Callable[..., Value], row: tuple[Value, ...], null: Value, blame: str) -> Value:
    missing = False
    for value in row:
        if type(value) is BadEvent:
            return value
        missing = missing or value is None
    if missing and null is not ...:
        return null
    try:
        return function(*row)
    except BadEvent as error:
        return BadEvent(error.reason, error.field or blame)  # without the traceback, which holds the batch
    except ZeroDivisionError:
        return BadEvent("is zero, and is divided by" if blame else "divides by zero", blame)
    except _ERRORS:
        return BadEvent("gives a number beyond the range of a 64-bit float", blame)


def read(reader: Callable[[Value], Value], column: Column) -> Column:
    """Apply `reader` to each value that is not null. The result keeps the column's `field`."""
    result = each(reader, column, blame=column.field)
    result.field = column.field
    return result


def choose(condition: Column, then: Column, otherwise: Column) -> Column:
    rows = zip(condition.values, then.values, otherwise.values, strict=True)
    chosen = [a if holds is True else b if holds is False else holds for holds, a, b in rows]
    types = then.types | otherwise.types
    return Column(chosen, None if BadEvent in types or BadEvent in condition.types else types)


def coalesce(first: Column, second: Column) -> Column:
    if NoneType not in first.types:
        return Column(first.values, first.types)
    return Column([b if a is None else a for a, b in zip(first.values, second.values, strict=True)])
