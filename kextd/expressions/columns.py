"""One value for each event of a batch, and how a function is applied to them all.

A failure is a value too: a BadEvent in the event's place. So both arms of an `if` are computed for every event,
and a failure counts only if its arm is chosen.
"""

from collections.abc import Callable, Sequence, Set
from contextlib import suppress
from operator import itemgetter
from types import NoneType
from typing import Any

from kextd.errors import BadEvent

Value = Any
"""Whatever an event holds. A column's `types` say what that is, which a type checker cannot follow."""

BOOL: Set[type] = frozenset({bool})
_ERRORS = (BadEvent, ArithmeticError, ValueError, TypeError)


class Repeated(list[Value]):
    """A list in which few values come many times, as an element's do among its pairs.

    What depends on just those is worked out once for each. Nothing may be changed in it.
    """

    __slots__ = ("codes", "distinct")

    def __init__(self, distinct: list[Value], codes: Sequence[int]) -> None:
        """`codes` has each value's place in `distinct`."""
        super().__init__(itemgetter(*codes)(distinct) if len(codes) > 1 else [distinct[code] for code in codes])
        self.distinct = distinct
        self.codes = codes

    def repeats_like(self, other: "Repeated") -> bool:
        return len(self.distinct) == len(other.distinct) and (self.codes is other.codes or self.codes == other.codes)


def repeated(values: list[Value]) -> list[Value]:
    """The same list; a `Repeated` one if any value comes twice."""
    if isinstance(values, Repeated) or len(distinct := list(dict.fromkeys(values))) == len(values):
        return values
    codes = {value: code for code, value in enumerate(distinct)}
    return Repeated(distinct, list(map(codes.__getitem__, values)))


def once_each(function: Callable[[list[Value]], list[Value]], values: list[Value]) -> list[Value]:
    """`function` of a list, where that treats each value alone."""
    return Repeated(function(values.distinct), values.codes) if isinstance(values, Repeated) else function(values)


def some_of(values: list[Value], places: Sequence[int]) -> list[Value]:
    """The values at some places, which ascend."""
    if len(places) == len(values):
        return values
    if isinstance(values, Repeated):
        return Repeated(values.distinct, list(map(values.codes.__getitem__, places)))
    return list(map(values.__getitem__, places))


class Column:
    """A value for each event of a batch, and what is known of them all."""

    __slots__ = ("field", "is_text", "types", "values")

    def __init__(self, values: list[Value], types: Set[type] | None = None, field: str = "") -> None:
        self.values = values
        self.types = set(map(type, getattr(values, "distinct", values))) if types is None else types
        """Every type among the values, and perhaps more. It chooses a fast path, and never changes a result."""
        self.field = field
        """The input that the values came from. An error about one of them names it."""
        self.is_text = False
        """Whether a function such as `text` made them, so that "007" is compared by its characters."""

    def with_values(self, values: list[Value]) -> "Column":
        """A column of the same field, with some of its values."""
        column = Column(values, self.types, self.field)
        column.is_text = self.is_text
        return column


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
