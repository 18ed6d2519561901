"""Truth, equality, order and membership. Each has a rule for any values, and a shortcut for columns of one kind."""

import operator
from decimal import Decimal
from functools import partial
from types import NoneType

from kextd.errors import BadEvent
from kextd.expressions import values
from kextd.expressions.arithmetic import Arithmetic
from kextd.expressions.columns import BOOL, Column, Value, each

ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}

_WORDS = dict.fromkeys(("true", "t", "yes", "y"), True) | dict.fromkeys(("false", "f", "no", "n"), False)
_NUMBERS = frozenset({int, float, Decimal})
_TEXT = frozenset({str, NoneType})
_CONTAINERS = frozenset({list, dict})


def truth(value: Value) -> bool:
    """What a table's cell may say for yes or no. Other text is refused, as "off" would pass for true."""
    if type(value) is str:
        if (word := _word(value)) is not None or not value.strip():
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


def compare(arithmetic: Arithmetic, sign: str, left: Column, right: Column) -> Column:
    if sign in ORDERS:
        return _ordered(arithmetic, sign, left, right)
    if sign in ("==", "!="):
        return _equals(arithmetic, sign == "==", left, right)
    found = each(partial(_contains, arithmetic), left, right, null=..., gives=BOOL, blame=right.field)
    return found if sign == "in" else negate(found)


def among(arithmetic: Arithmetic, constants: list[Value], column: Column) -> Column:
    """`in` a list that is written out."""
    members = frozenset(map(arithmetic.comparable, constants))
    if bool in column.types or column.types & _CONTAINERS or bool in map(type, constants):
        return each(lambda value: _contains(arithmetic, value, constants), column, null=..., gives=BOOL)
    if not _TEXT.issuperset(map(type, members)):
        column = arithmetic.comparables(column)
    return each(members.__contains__, column, null=..., gives=BOOL)


def _equals(arithmetic: Arithmetic, wanted: bool, left: Column, right: Column) -> Column:
    types = left.types | right.types
    if types & _CONTAINERS or (bool in types and not types <= {bool, NoneType}):
        same = each(partial(_equal, arithmetic), left, right, null=..., gives=BOOL, blame=left.field or right.field)
        return same if wanted else negate(same)
    right = arithmetic.comparables(right)
    if not right.types <= _TEXT:  # no number equals a word
        left = arithmetic.comparables(left)
    return each(operator.eq if wanted else operator.ne, left, right, null=..., gives=BOOL)


def _equal(arithmetic: Arithmetic, a: Value, b: Value) -> bool:
    if type(a) is type(b) and type(a) in _CONTAINERS:
        if type(a) is dict or not _CONTAINERS.isdisjoint(map(type, a + b)):
            raise BadEvent("is or holds an object or a list, which cannot be compared whole")
        return len(a) == len(b) and all(map(partial(_equal, arithmetic), a, b))
    return _same(arithmetic.comparable(a), arithmetic.comparable(b))


def _same(a: Value, b: Value) -> bool:
    if type(a) is bool and type(b) is str:
        return a is _word(b)
    if type(b) is bool and type(a) is str:
        return b is _word(a)
    return bool(a == b)


def _word(text: str) -> bool | None:
    return _WORDS.get(text.strip().lower()) if len(text) < 100 else None


def _ordered(arithmetic: Arithmetic, sign: str, left: Column, right: Column) -> Column:
    left, right, holds = arithmetic.comparables(left), arithmetic.comparables(right), ORDERS[sign]

    def checked(a: Value, b: Value) -> bool:
        if type(a) is not str or type(b) is not str:
            for value, field in ((a, left.field), (b, right.field)):
                if type(value) not in _NUMBERS:
                    raise values.unfit(value, f"a number for `{sign}`", field or left.field or right.field)
        return bool(holds(a, b))

    types = left.types | right.types
    alike = types <= arithmetic.nullable or types <= _TEXT
    return each(holds if alike else checked, left, right, null=False, gives=BOOL)


def _contains(arithmetic: Arithmetic, item: Value, whole: Value) -> bool:
    if type(whole) is list:
        if type(item) in _CONTAINERS:
            return False
        item = arithmetic.comparable(item)
        return any(_same(item, arithmetic.comparable(member)) for member in whole)
    if item is None or whole is None or type(item) in _CONTAINERS:
        return False
    return values.key(item, "") in (whole if type(whole) is dict else values.key(whole, ""))
