"""A batch of events as columns: the fields that they came with, and those that are computed."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, tzinfo
from decimal import Decimal
from fractions import Fraction
from itertools import compress, repeat
from typing import TypeVar, cast

from kextd.durations import SECOND
from kextd.errors import BadEvent, blamed, quote
from kextd.expressions import Expression, composite, values
from kextd.expressions.columns import some_of

T = TypeVar("T")
Column = list[object]
KeyFields = str | Sequence[str]
"""One field, or several that make a composite key."""

_MISSING = values.unfit(None, "", "").reason
_FORMULA = re.compile(r" [-+*/] |\*|\w\(")


class Fields:
    """Some of a batch's events. A column is made when it is first asked for, and for just these events.

    A bad event raises nothing here. Its first error is noted in `failures`, and what stands in its place
    in any column must then not be used.
    """

    __slots__ = ("_columns", "_computed", "_given", "failures", "infeasible", "places", "zone")

    def __init__(
        self,
        given: Callable[[str], Column],
        computed: Mapping[str, Expression],
        places: Sequence[int],
        failures: dict[int, BadEvent],
        columns: dict[str, Column] | None = None,
        zone: tzinfo = UTC,
    ) -> None:
        """`given` returns a field of every record in the batch; `places` says which records these events are.

        `columns` are any that have already been made for just these events.
        """
        self._given = given
        self._computed = computed
        self.places = places
        self.failures = failures
        self._columns = columns or {}
        self.zone = zone
        """Where a date, or a time with no zone, lies."""
        self.infeasible: list[int] = []
        """The places of events that no feasible set can hold."""

    def __len__(self) -> int:
        return len(self.places)

    def where(self, flags: Sequence[object]) -> "Fields":
        """The events whose flag is true."""
        if all(flags):
            return self
        some = Fields(self._given, self._computed, list(compress(self.places, flags)), self.failures, zone=self.zone)
        some.infeasible = self.infeasible
        some._columns = {n: list(compress(c, flags)) for n, c in self._columns.items() if n in self._computed}
        return some

    def noting(self, failures: dict[int, BadEvent]) -> "Fields":
        """The same events, with their failures noted elsewhere."""
        return Fields(self._given, self._computed, self.places, failures, zone=self.zone)

    def of_sound(self, column: Iterable[T]) -> Iterator[T]:
        """The entries of a column for the events that have not failed."""
        return compress(column, [place not in self.failures for place in self.places])

    def sound(self) -> "Fields":
        """The events that have not failed so far."""
        return self.where([place not in self.failures for place in self.places]) if self.failures else self

    def __getitem__(self, name: str) -> Column:
        if (column := self._columns.get(name)) is None:
            column = self._columns[name] = self._compute(name) if self._computed else self.given(name)
        return column

    def given(self, name: str) -> Column:
        return some_of(self._given(name), self.places)

    def _compute(self, name: str) -> Column:
        if expression := self._computed.get(name):
            inputs = self._inputs(expression, name)
            column, failures = expression.evaluate(inputs, len(self), self._texts(name), self.zone)
            self._note(failures, name)
            return column
        root, *path = name.split(".")
        return walk(self[root], path) if root in self._computed else self.given(name)

    def _inputs(self, expression: Expression, own: str = "") -> list[Column]:
        """In its own expression, a computed field's name means the field that the event came with."""
        return [self.given(name) if is_within(name, own) else self[name] for name in expression.inputs]

    def _texts(self, own: str = "") -> set[str]:
        return {name for name, expression in self._computed.items() if expression.gives_text and name != own}

    @property
    def computed(self) -> Iterable[str]:
        return self._computed

    def is_computed_number(self, name: str) -> bool:
        """Whether a field is computed by an expression that plainly gives a number, such as number(x)."""
        return name in self._computed and self._computed[name].gives_number

    def test(self, condition: Expression, setting: str) -> list[bool]:
        flags, failures = condition.test(self._inputs(condition), len(self), self._texts(), self.zone)
        self._note(failures, setting)
        return flags

    def _note(self, failures: Mapping[int, BadEvent], name: str) -> None:
        for row, error in failures.items():
            self.fail(row, BadEvent(str(error), name))

    def fail(self, row: int, error: BadEvent) -> None:
        if error.reason == _MISSING:
            if (cause := self._missing(error.field, row)) in self._computed:
                error = BadEvent(f"is null, from {quote(str(self._computed[cause]), 200)}", cause)
            elif cause != error.field:
                error = BadEvent(f"{_MISSING}, so {error.field} is null", cause)
            elif _FORMULA.search(cause):
                error = BadEvent(f"{_MISSING}; if that is an expression, name it under [problem.fields]", cause)
        self.failures.setdefault(self.places[row], error)

    def _missing(self, name: str, row: int) -> str:
        """The field to blame when this one is null."""
        if name in self._computed:
            for other in self._computed[name].inputs:
                if not is_within(other, name) and self[other][row] is None:
                    return self._missing(other, row)
        return name

    def rule_out(self, flags: Iterable[object]) -> None:
        """Note the events that are infeasible even alone."""
        self.infeasible += compress(self.places, flags)

    def each(self, read: Callable[..., T], *columns: Iterable[object], blank: T) -> list[T]:
        """`read` on each event's values. Whatever it raises fails that event alone, which gets `blank`.

        Only running out of memory is no event's fault.
        """
        results: list[T] = []
        pending = map(read, *columns)
        while True:
            try:
                results.extend(pending)  # what came before an error stays, and the map goes on after it
                return results
            except MemoryError:
                raise
            except Exception as error:  # noqa: BLE001 - no event may stop the others
                self.fail(len(results), blamed(error))
                results.append(blank)

    def keys(self, name: KeyFields | None) -> list[str]:
        """With no field, every event has the key ""."""
        if not name:
            return [""] * len(self)
        if not isinstance(name, str):
            return list(map(composite, zip(*map(self.keys, name), strict=True)))
        return self.texts(name) or self.each(values.key, self[name], repeat(name), blank="")

    def texts(self, name: str) -> list[str] | None:
        """A column's keys, if all are text or all are whole numbers."""
        column = cast("list[str]", self[name])
        try:
            "".join(column)  # the fastest test that all are text
        except TypeError:
            return self.each(str, column, blank="") if set(map(type, column)) == {int} else None
        return column

    def numbers(self, name: str) -> list[float]:
        expression = self._computed.get(name)
        if expression and expression.has_float_shortcut and name not in self._columns:
            inputs = self._inputs(expression, name)
            column, failures = expression.evaluate_for_float(inputs, len(self), self._texts(name), self.zone)
            self._note(failures, name)
        else:
            column = self[name]
        types = set(map(type, column))
        if types <= {float, int, Decimal, Fraction}:
            with suppress(OverflowError, ValueError):
                numbers = cast("list[float]", column)
                if types != {float}:
                    numbers = list(map(float, numbers))
                if math.isfinite(sum(numbers)):
                    return numbers
        return self.each(values.number, column, repeat(name), blank=0.0)

    def number(self, name: str) -> float:
        """A shortcut to `numbers`, where there is just one event."""
        given = self._columns.get(name, (None,))[0]
        return given if type(given) is float and math.isfinite(given) else self.numbers(name)[0]

    def amounts(self, name: str) -> list[values.Exact]:
        """A column's exact numbers."""
        column = self[name]
        if _are_small_ints(column):
            return cast("list[values.Exact]", column)
        return self.each(lambda value: storable(values.exact(value, name)), column, blank=0)

    def moments(self, column: Column, name: str) -> list[values.Exact]:
        """The values of the field `name`, as exact numbers or as times in seconds since 1970."""
        if _are_small_ints(column):
            return cast("list[values.Exact]", column)
        microseconds = values.usual_moments(column, self.zone)
        if microseconds and "." not in "".join(cast("list[str]", column)):  # a fraction must keep all its digits
            return [time // SECOND for time in microseconds]
        return self.each(lambda value: storable(values.moment(value, name, self.zone)), column, blank=0)


def _are_small_ints(column: Column) -> bool:
    whole = cast("list[int]", column)
    return set(map(type, column)) == {int} and min(whole) > -(2**63) and max(whole) < 2**63


def storable(amount: values.Exact) -> values.Exact:
    """A checkpoint holds whole numbers of up to 64 bits, and any decimal."""
    return amount if -(2**63) < amount < 2**63 else values.EXACT.create_decimal(amount)


def is_within(name: str, field: str) -> bool:
    """Whether a name is this field, or reaches into it."""
    return name == field or name.startswith(f"{field}.")


def walk(column: Column, path: Sequence[str]) -> Column:
    """Reach into a column of objects. A BadEvent, which stands for a value that the record lacks, stays."""
    for step in path:
        column = [value.get(step) if isinstance(value, dict) else _failure(value) for value in column]
    return column


def _failure(value: object) -> BadEvent | None:
    return value if type(value) is BadEvent else None
