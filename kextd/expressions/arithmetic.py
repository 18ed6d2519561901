"""The two kinds of arithmetic: ints with floats, and ints with exact decimals.

Every operand and every result lies within a float's range, and a decimal result has at most 1,000 digits. So an
operation's cost is bounded, however many came before it.
"""

import math
import operator
from collections.abc import Callable, Iterable, Set
from contextlib import suppress
from decimal import Context, Decimal
from types import NoneType

from kextd.errors import BadEvent
from kextd.expressions import values
from kextd.expressions.columns import Column, Value, read

CONTEXT = Context(prec=1000)
"""Decimals are computed in this context. It holds any sum of two numbers that `values.exact` takes."""
_QUOTIENT = Context(prec=34)
_SAFELY_FINITE = 10**308

Number = int | float | Decimal


class Arithmetic:
    def __init__(
        self,
        fraction: type[float] | type[Decimal],
        in_range: Callable[[Iterable[Value]], bool],
        divisions: dict[str, Callable[[Value, Value], Value]],
    ) -> None:
        self.fraction, self._in_range = fraction, in_range
        self.types: Set[type] = frozenset({int, fraction})
        self.nullable = self.types | {NoneType}
        self.operators = {"+": operator.add, "-": operator.sub, "*": operator.mul} | divisions

    def number(self, value: Value) -> Number:
        """An operand, from a number or from text that spells one."""
        real = values.number(value, "")
        if type(value) in self.types:
            return value  # type: ignore[no-any-return]  # the line above narrows it
        if isinstance(value, str) and value.strip().lstrip("+-").isdigit():
            return int(value.strip())
        return real if self.fraction is float else Decimal(str(value).strip())

    def numbers(self, column: Column) -> Column:
        with suppress(ArithmeticError, ValueError):
            own = column
            if self.fraction is Decimal and column.types == {float}:
                own = Column(list(map(Decimal, map(repr, column.values))), {Decimal}, column.field)
            elif self.fraction is float and Decimal in column.types:
                own = Column([float(v) if type(v) is Decimal else v for v in column.values], None, column.field)
            if own.types <= self.nullable and self._in_range(
                filter(None, own.values) if NoneType in own.types else own.values
            ):
                return own
        return read(self.number, column)

    def comparable(self, value: Value) -> Value:
        """As a number if it is one or spells one; otherwise as it is."""
        kind = type(value)
        if kind in (float, Decimal) or (kind is str and values.numeral(value)):
            try:
                return self.number(value)
            except BadEvent:
                pass
        return value

    def comparables(self, column: Column) -> Column:
        if column.types <= {*self.nullable, bool}:
            return column
        if not column.types <= {str, NoneType}:
            return read(self.comparable, column)
        meanings = {text: self.comparable(text) for text in set(column.values)}
        types = set(map(type, meanings.values()))
        if types <= column.types:
            return column
        return Column(list(map(meanings.__getitem__, column.values)), types, column.field)


def _floats_in_range(numbers: Iterable[float]) -> bool:
    return math.hypot(*numbers) < _SAFELY_FINITE  # the quickest pass that no infinity, NaN or huge int survives


def _decimals_in_range(numbers: Iterable[Value]) -> bool:
    return bool(max(map(abs, numbers), default=0) < _SAFELY_FINITE)


def _divide(a: values.Exact, b: values.Exact) -> Decimal:
    if not b:
        raise ZeroDivisionError
    return _QUOTIENT.divide(a, b)


def _divmod(a: Value, b: Value) -> tuple[values.Exact, values.Exact]:
    """Rounds down, as for ints and floats. Decimal's own rounds towards zero."""
    if not b:
        raise ZeroDivisionError
    whole, rest = divmod(a, b)
    return (whole - 1, rest + b) if rest and (rest < 0) != (b < 0) else (whole, rest)


FLOATS = Arithmetic(float, _floats_in_range, {"/": operator.truediv, "//": operator.floordiv, "%": operator.mod})
DECIMALS = Arithmetic(
    Decimal, _decimals_in_range, {"/": _divide, "//": lambda a, b: _divmod(a, b)[0], "%": lambda a, b: _divmod(a, b)[1]}
)
