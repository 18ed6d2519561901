"""Exact arithmetic on ints, decimals and fractions. A float enters as the shortest decimal that reads as it.

A quotient is a `Fraction` only if it is no short decimal, since fractions are ten times as slow.
Every operand and every result lies within a float's range, and has at most about 1,000 digits. So an operation's
cost is bounded, however many came before it.
"""

import math
import operator
from collections.abc import Callable, Set
from contextlib import suppress
from decimal import Context, Decimal
from fractions import Fraction
from functools import partial
from types import NoneType

import msgspec

from kextd.errors import BadEvent
from kextd.expressions import values
from kextd.expressions.columns import Column, Value, each, read

Number = int | Decimal | Fraction
NUMBERS: Set[type] = frozenset({int, Decimal, Fraction})
NULLABLE = NUMBERS | {NoneType}
FLOATS: Set[type] = frozenset({float, NoneType})

CONTEXT = Context(prec=1000)
"""Decimals are computed in this context. It holds any sum of two numbers that `values.exact` takes."""
_SHORT = Context(prec=34)
_LONG = Context(prec=57)
_MOST_BITS = 3322
"""The most bits of a denominator: 1,000 digits."""
_SAFELY_FINITE = 10**308

_read_decimals = msgspec.json.Decoder(float_hook=Decimal).decode


def number(value: Value) -> Number:
    """An operand, from a number or from text that spells one."""
    values.number(value, "")
    if type(value) in NUMBERS:
        return value  # type: ignore[no-any-return]  # the line above narrows it
    if type(value) is float:
        return _read_decimals(msgspec.json.encode(value))  # type: ignore[no-any-return]  # as `numbers` reads it
    digits = value.strip()
    return int(digits) if digits.lstrip("+-").isdigit() else Decimal(digits)


def numbers(column: Column) -> Column:
    """`number` of each value that is not null."""
    with suppress(ArithmeticError, ValueError):
        if column.types <= NULLABLE and _in_range(column):
            return column
        if column.types <= {int, float, NoneType} and math.hypot(*filter(None, column.values)) < _SAFELY_FINITE:
            decimals = _read_decimals(msgspec.json.encode(column.values))  # three times as fast as `repr`
            return Column(decimals, column.types - {float} | {Decimal}, column.field)
    return read(number, column)


def _in_range(column: Column) -> bool:
    some = column.values
    if not column.types <= {int, Decimal}:  # a fraction was checked when it was made
        some = [value for value in some if value is not None and type(value) is not Fraction]
    return not some or bool(min(some) > -_SAFELY_FINITE and max(some) < _SAFELY_FINITE)


def compute(sign: str, left: Column, right: Column) -> Column:
    """`left + right` and the like, on columns of numbers."""
    blame = right.field if sign in DIVISIONS else ""
    if sign == "/":
        return numbers(each(divide, left, right, blame=blame))
    if Fraction in left.types or Fraction in right.types:
        return numbers(each(partial(_with_fractions, _OPERATORS[sign]), left, right, blame=blame))
    kinds = (left.types | right.types) & NUMBERS or None
    return numbers(each(_OPERATORS[sign], left, right, gives=kinds, blame=blame))


def floats(column: Column) -> Column:
    """The float that is nearest to each number."""
    return column if column.types <= FLOATS else each(float, column, gives={float})


def compute_floats(sign: str, left: Column, right: Column) -> Column:
    """`left + right` and the like, on columns of floats."""
    found = each(_FLOAT_OPERATORS[sign], left, right, gives={float}, blame=right.field if sign == "/" else "")
    return found if are_finite(found) else read(lambda value: values.number(value, ""), found)


def are_finite(column: Column) -> bool:
    """Whether all its values are finite floats, or null. False may also mean that their sum is not finite."""
    some = filter(None, column.values) if NoneType in column.types else column.values
    return column.types <= FLOATS and math.isfinite(sum(some))


def divide_for_float(left: Column, right: Column) -> Column:
    """`left / right` with no fractions, and with many more digits than the float that it is to become."""
    plain = Fraction not in left.types and Fraction not in right.types and all(right.values)
    return numbers(each(_LONG.divide if plain else _divide_for_float, left, right, blame=right.field))


def _divide_for_float(a: Value, b: Value) -> Number:
    if type(a) is Fraction or type(b) is Fraction or not b:
        return divide(a, b)
    return _LONG.divide(a, b)


def divide(a: Value, b: Value) -> Number:
    if not b:
        raise ZeroDivisionError
    if type(a) is not Fraction and type(b) is not Fraction:
        quotient = _SHORT.divide(a, b)
        if quotient * b == a:
            return quotient
    a_numerator, a_denominator = _ratio(a)
    b_numerator, b_denominator = _ratio(b)
    return _bounded(Fraction(a_numerator * b_denominator, a_denominator * b_numerator))


def _with_fractions(operate: Callable[[Value, Value], Value], a: Value, b: Value) -> Value:
    if type(a) is not Fraction and type(b) is not Fraction:
        return operate(a, b)
    if type(a) is Decimal:
        a = Fraction(*_ratio(a))
    if type(b) is Decimal:
        b = Fraction(*_ratio(b))
    return _bounded(operate(a, b))


def _ratio(amount: Number) -> tuple[int, int]:
    if type(amount) is Decimal:
        if not amount:
            return 0, 1
        if amount.adjusted() < -CONTEXT.prec:
            raise BadEvent("has a number that is too near zero to compute with")
        amount = CONTEXT.plus(amount)
    return amount.as_integer_ratio()


def _bounded(amount: int | Fraction) -> Number:
    """The amount as it is, or rounded to a decimal if it has too many digits or is near the largest float."""
    numerator, denominator = amount.as_integer_ratio()
    if denominator == 1:
        return numerator
    if denominator.bit_length() > _MOST_BITS or numerator.bit_length() - denominator.bit_length() > 1000:
        return CONTEXT.divide(numerator, denominator)
    return amount


def _divmod(a: Value, b: Value) -> tuple[Number, Number]:
    """Rounds down, as for ints. Decimal's own rounds towards zero."""
    if not b:
        raise ZeroDivisionError
    whole, rest = divmod(a, b)
    if rest and (rest < 0) != (b < 0):
        return whole - 1, rest + b
    return whole, rest


DIVISIONS = ("/", "//", "%")
_OPERATORS: dict[str, Callable[[Value, Value], Value]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "//": lambda a, b: _divmod(a, b)[0],
    "%": lambda a, b: _divmod(a, b)[1],
}
_FLOAT_OPERATORS = _OPERATORS | {"/": operator.truediv}
