"""Truth, equality, order and membership. Each has a rule for any values, and a shortcut for columns of one kind."""

import operator
import re
from collections.abc import Hashable
from contextlib import suppress
from datetime import tzinfo
from decimal import Decimal
from functools import lru_cache
from types import NoneType
from typing import NamedTuple

from kextd.errors import BadEvent, quote
from kextd.expressions import arithmetic, values
from kextd.expressions.columns import BOOL, Column, Value, each

MONTH = re.compile(r"\d{4}-(0[1-9]|1[0-2])(?!\d)")
"""Text that starts with a year and a month, and so sorts by time when it is sorted as text."""
ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}

_BOOL_WORDS = dict.fromkeys(("true", "t", "yes", "y"), True) | dict.fromkeys(("false", "f", "no", "n"), False)
_NUMBERS = arithmetic.NUMBERS | {float}
_TEXT = frozenset({str, NoneType})
_CONTAINERS = frozenset({list, dict})
_LOCAL_NUMBER = re.compile(r"\s*[-+−]?([$€£¥₹]\s*-?[\d.,]+|[\d.,]+\s*[$€£¥₹]|[\d.]++,[\d.,]+)\s*")
_LOCAL_DATE = re.compile(r"\s*\d\d?(/\d\d?/\d\d|[-.]\d\d?[-.]\d{4}|-[A-Za-z]{3}-\d\d)")


class Instant(NamedTuple):
    """What text that spells a date, with or without a time, is compared as. It equals no number."""

    seconds: values.Exact


class TimeOfDay(NamedTuple):
    """What text such as 09:30 is compared as."""

    seconds: values.Exact


def truth(value: Value) -> bool:
    """A value as a condition. Text may spell yes, no or a number; other text is refused, lest "off" count as true."""
    if type(value) is str:
        if (word := _spelled_bool(value)) is not None or not value.strip():
            return bool(word)
        if digits := values.numeral(value):
            return bool(Decimal(digits))
    elif type(value) is bool or (type(value) in _NUMBERS and value == value):
        return bool(value)
    raise values.unfit(value, "true or false", "")


def truths(column: Column) -> Column:
    return column if column.types <= BOOL else each(truth, column, null=False, gives=BOOL, blame=column.field)


def negate(column: Column) -> Column:
    return each(operator.not_, truths(column), gives=BOOL)


def meaning(value: Value) -> Value:
    """What a value is compared as: the number or the time that it is or spells, and otherwise itself."""
    if type(value) is str:
        if not values.numeral(value):
            may_be_time = len(value) < 100 and value.lstrip()[:1].isdigit()
            return _time(value, values.ZONE.get()) if may_be_time else value
    elif type(value) is not float:
        return value
    try:
        return arithmetic.number(value)
    except BadEvent:
        return value


@lru_cache(4096)
def _time(text: str, zone: tzinfo) -> Instant | TimeOfDay | str:
    with suppress(BadEvent):
        seconds = values.moment(text, "", zone)
        return TimeOfDay(seconds) if ":" in text.lstrip()[:3] else Instant(seconds)
    return text


def _meanings(column: Column) -> Column:
    if column.types <= {*arithmetic.NULLABLE, bool}:
        return column
    if column.types <= _TEXT:
        found = {text: meaning(text) for text in set(column.values)}
        types = set(map(type, found.values()))
        if types <= column.types:
            return column
        return Column(list(map(found.__getitem__, column.values)), types, column.field)
    if column.types <= {int, float, NoneType}:
        decimals = arithmetic.numbers(column)
        if BadEvent not in decimals.types:
            return decimals
    return Column(list(map(meaning, column.values)), None, column.field)


def compare(sign: str, left: Column, right: Column) -> Column:
    if sign in ORDERS:
        return _ordered(sign, left, right)
    if sign in ("==", "!="):
        return _equals(sign == "==", left, right)

    def contains(item: Value, whole: Value) -> bool:
        return _contains(item, whole, left.is_text)

    found = each(contains, left, right, null=..., gives=BOOL, blame=right.field)
    return found if sign == "in" else negate(found)


def order_with(sign: str, number: arithmetic.Number, column: Column) -> Column:
    """`column < number` and the like. Floats have the order of their shortest decimals, so they need not become any."""
    size = len(column.values)
    if arithmetic.are_finite(column) and arithmetic.number(float(number)) == number:
        return each(ORDERS[sign], column, Column([float(number)] * size, {float}), null=False, gives=BOOL)
    return _ordered(sign, column, Column([number] * size, {type(number)}))


def among(constants: list[Value], column: Column) -> Column:
    """`in` a list that is written out."""
    members = frozenset(map(meaning, constants))
    kinds = set(map(type, members))
    words = column.types <= _TEXT and kinds <= _TEXT
    if words or (column.types | kinds) <= arithmetic.NULLABLE:
        return each(members.__contains__, column, null=..., gives=BOOL)

    def contains(item: Value) -> bool:
        return _contains(item, constants, column.is_text)

    if column.types <= _TEXT:  # few texts are distinct
        return each(lru_cache(None)(contains), column, null=..., gives=BOOL, blame=column.field)
    return each(contains, column, null=..., gives=BOOL, blame=column.field)


def _equals(wanted: bool, left: Column, right: Column) -> Column:
    holds = operator.eq if wanted else operator.ne
    as_text = left.is_text or right.is_text
    types = left.types | right.types
    if types <= _TEXT and (as_text or _meanings(right).types <= _TEXT):  # no number or time equals a word
        return each(holds, left, right, null=..., gives=BOOL)
    if types <= {bool, NoneType} or right.types == {NoneType}:
        return each(holds, left, right, null=..., gives=BOOL)
    if not as_text:
        meant = _meanings(left), _meanings(right)
        if meant[0].types | meant[1].types <= arithmetic.NULLABLE:
            return each(holds, *meant, null=..., gives=BOOL)

    def checked(a: Value, b: Value) -> bool:
        return _equal(a, b, as_text) == wanted

    return each(checked, left, right, null=..., gives=BOOL, blame=left.field or right.field)


def _equal(a: Value, b: Value, as_text: bool = False) -> bool:
    if type(a) is type(b) and type(a) in _CONTAINERS:
        if type(a) is dict or not _CONTAINERS.isdisjoint(map(type, a + b)):
            raise BadEvent("is or holds an object or a list, which cannot be compared whole")
        return len(a) == len(b) and all(map(_equal, a, b))
    if type(a) is str and type(b) is str:
        return a == b or (not as_text and bool(meaning(a) == meaning(b)))
    if type(b) is str:
        a, b = b, a
    a, b = meaning(a), meaning(b)
    if type(a) is str and type(b) is bool:
        return b is _spelled_bool(a)
    if type(a) is str and type(b) in _NUMBERS and not as_text and _LOCAL_NUMBER.fullmatch(a):
        raise values.unfit(a, "a plain number, such as 1234.5, to be compared with one", "")
    return bool(a == b)


def equality_class(value: Value) -> Hashable:
    """The same for any two values that are equal. True equals 1 and "yes", so all such values share one."""
    if type(value) in _CONTAINERS:
        return None
    meant = meaning(value)
    is_truth = meant in (0, 1) or (type(meant) is str and _spelled_bool(meant) is not None)
    return True if is_truth else meant


def _spelled_bool(text: str) -> bool | None:
    return _BOOL_WORDS.get(text.strip().lower()) if len(text) < 100 else None


def _ordered(sign: str, left: Column, right: Column) -> Column:
    holds = ORDERS[sign]
    as_text = left.is_text or right.is_text
    if not as_text:
        meant = _meanings(left), _meanings(right)
        types = (meant[0].types | meant[1].types) - {NoneType}
        if types <= arithmetic.NUMBERS or types in ({Instant}, {TimeOfDay}):
            return each(holds, *meant, null=False, gives=BOOL)
    fields = left.field or right.field, right.field or left.field

    def checked(a: Value, b: Value) -> bool:
        if as_text and type(a) is str and type(b) is str:
            return bool(holds(a, b))
        return bool(holds(*_comparable(sign, (a, b), fields)))

    return each(checked, left, right, null=False, gives=BOOL)


def _comparable(sign: str, pair: tuple[Value, Value], fields: tuple[str, str]) -> list[Value]:
    """The pair as two numbers, two times or two texts, or else a BadEvent.

    Text such as 1,5 or 3/4/24 is refused, since its characters would sort in the wrong order.
    """
    meant = list(map(meaning, pair))
    kinds = set(map(type, meant))
    if kinds <= _NUMBERS or kinds in ({Instant}, {TimeOfDay}):
        return meant
    if kinds == {str, Instant} and all(MONTH.match(text) or not text for text in pair):
        return list(pair)
    for value, meant_as, field in zip(pair, meant, fields, strict=True):
        if not kinds <= {str, Instant, TimeOfDay}:
            if type(meant_as) not in _NUMBERS:
                raise values.unfit(value, f"a number for `{sign}`", field)
        elif kinds != {str}:
            if type(meant_as) is str or (type(meant_as) is TimeOfDay and Instant in kinds):
                raise values.unfit(value, f"an ISO 8601 time for `{sign}`", field)
        elif _LOCAL_NUMBER.fullmatch(value) or _LOCAL_DATE.match(value):
            remedy = "write it as 1234.5 or as ISO 8601, or order its characters with text()"
            raise BadEvent(f"{quote(value)} is no plain number or time for `{sign}`: {remedy}", field)
    return meant


def _contains(item: Value, whole: Value, as_text: bool) -> bool:
    if type(item) in _CONTAINERS:
        return False
    if type(whole) is list:
        return any(_equal(item, member, as_text) for member in whole)
    if item is None or whole is None:
        return False
    return values.key(item, "") in (whole if type(whole) is dict else values.key(whole, ""))
