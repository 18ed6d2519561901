"""The functions that an expression may call. But for `coalesce`, each gives null if an argument is null."""

import math
import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from functools import cache, partial
from types import NoneType
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from kextd import zones
from kextd.errors import BadEvent
from kextd.expressions import arithmetic, values
from kextd.expressions.arithmetic import Number
from kextd.expressions.columns import Column, Value, each, read
from kextd.expressions.conditions import meaning

MAX_KEY = 10_000
"""The most characters that `key` gives. With no limit, a chain of computed fields could double a text at each step."""
TEXT_FUNCTIONS = ("text", "lower", "upper", "key")
"""What these give is compared with other text by its characters, even if it spells a number."""
EARTH_RADIUS_KM = 6371.0088
Point = tuple[float, float, float]

_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_NEARLY_HALF = 0.5 - 2**-50
"""A chord may be rounded to a little over 2, and has to give a sine of at most 1."""


class Parameter(NamedTuple):
    """One argument that a function takes."""

    role: str
    """number, float, time or any: what a field in this place is plainly used as"""
    read: Callable[[Column], Column]


class Function(NamedTuple):
    """A function of the language, and what it takes."""

    usage: str
    body: Callable[..., Value]
    parameters: tuple[Parameter, ...]
    min_arguments: int = 1
    repeats: bool = False
    """Whether the last parameter may be given any number of times."""
    numeric: bool = True


def composite(parts: Sequence[str]) -> str:
    """The parts joined by `/`. A `/` or `\\` within a part gets a `\\` before it, so no two lists give one name."""
    joined = "/".join(parts)
    if joined.count("/") < len(parts) and "\\" not in joined:
        return joined
    return "/".join(part.replace("\\", "\\\\").replace("/", "\\/") for part in parts)


@cache
def functions() -> dict[str, Function]:
    """By name. The forms of `min` and `max` that take one list are under "min(list)" and "max(list)"."""
    number, anything = Parameter("number", arithmetic.numbers), Parameter("any", lambda column: column)
    text, time = Parameter("any", _texts), Parameter("time", partial(read, _instant))
    zone, unit = Parameter("any", partial(read, _zone)), Parameter("any", partial(read, _unit))
    places = Parameter("number", partial(read, _places))
    point = tuple(Parameter("float", partial(_degrees, *ends)) for ends in ((-90, 90), (-180, 360)))
    table = (
        Function("min(a, b, ...)", min, (number,), min_arguments=2, repeats=True),
        Function("max(a, b, ...)", max, (number,), min_arguments=2, repeats=True),
        Function("min(list)", partial(_extreme, min), (anything,)),
        Function("max(list)", partial(_extreme, max), (anything,)),
        Function("abs(x)", abs, (number,)),
        Function("round(x, places)", round, (number, places)),
        Function("floor(x)", math.floor, (number,)),
        Function("ceil(x)", math.ceil, (number,)),
        Function("sqrt(x)", _sqrt, (number,)),
        Function("log(x, base)", _log, (number, number)),
        Function("exp(x)", math.exp, (number,)),
        Function("number(x)", _number, (anything._replace(role="number"),)),
        Function("distance_km(lat, lon, lat, lon)", distances_km, point * 2, min_arguments=4),
        Function("len(x)", _len, (anything,)),
        Function("time(x, unit)", _time, (anything._replace(role="time"), unit)),
        Function("hour(t, zone)", lambda *when: _local(*when).hour, (time, zone)),
        Function("date(t, zone)", lambda *when: _local(*when).date().isoformat(), (time, zone), numeric=False),
        Function("text(x)", str, (text,), numeric=False),
        Function("lower(text)", str.lower, (text,), numeric=False),
        Function("upper(text)", str.upper, (text,), numeric=False),
        Function("split(text, separator)", _split, (text, text), numeric=False),
        Function("key(a, b, ...)", _key, (text,), repeats=True, numeric=False),
    )
    return {f.usage if f.usage.endswith("(list)") else f.usage.partition("(")[0]: f for f in table}


def item(whole: Value, index: Value) -> Value:
    """`whole[index]`, or null if it has nothing there."""
    if type(whole) is dict:
        return whole.get(index if type(index) is str else values.key(index, ""))
    if type(whole) in (list, str):
        place = meaning(index)
        if type(place) in arithmetic.NUMBERS and -len(whole) <= place < len(whole) and place == int(place):
            return whole[int(place)]
    return None


def flat_list(*items: Value) -> list[Value]:
    """A list literal. It may not nest, or a chain of computed fields could double its size at each step."""
    for value in items:
        if type(value) in (list, dict):
            raise values.unfit(value, "text or a number to be put in a list", "")
    return list(items)


def _texts(column: Column) -> Column:
    return column if column.types <= {str, NoneType} else read(lambda value: values.key(value, ""), column)


def _number(value: Value) -> Number:
    return int(value) if type(value) is bool else arithmetic.number(value)


def _extreme(pick: Callable[..., Value], items: Value) -> Value:
    if type(items) is not list:
        raise values.unfit(items, "a list", "")
    return pick((arithmetic.number(value) for value in items if value is not None), default=None)


def _places(value: Value) -> int:
    if type(places := values.exact(value, "")) is int and abs(places) <= values.MAX_DIGITS:
        return places
    raise values.unfit(value, f"a whole number of places, {values.MAX_DIGITS} at most", "")


def _sqrt(x: Number) -> float:
    if x < 0:
        raise values.unfit(x, "0 or more for sqrt", "")
    return math.sqrt(x)


def _log(x: Number, base: Number | float = math.e) -> float:
    if float(x) <= 0:
        raise values.unfit(x, "above 0 for log", "")
    if float(base) <= 0 or float(base) == 1:
        raise BadEvent("has no logarithm to a base that is 1, or not above 0")
    if base == 10:
        return math.log10(x)
    return math.log2(x) if base == 2 else math.log(x, base)


def _degrees(least: int, most: int, column: Column) -> Column:
    def angle(value: Value) -> float:
        degrees = values.number(value, "")
        if not least <= degrees <= most:
            raise values.unfit(value, f"between {least} and {most} degrees", "")
        return degrees

    if column.values and column.types <= {int, float, Decimal}:
        with suppress(ArithmeticError, ValueError):
            angles = list(map(float, column.values))
            if least <= min(angles) and max(angles) <= most and math.isfinite(sum(angles)):
                return Column(angles, {float}, column.field)
    return read(angle, column)


def on_the_globe(north: float, east: float) -> Point:
    """A latitude and a longitude in radians, as a point on the unit sphere."""
    across = math.cos(north)
    return across * math.cos(east), across * math.sin(east), math.sin(north)


def points(latitudes: Column, longitudes: Column) -> Column:
    """Two arguments of `distance_km`, as points. So each is worked out only once for all its pairs."""
    angles = [each(math.radians, degrees, gives={float}) for degrees in (latitudes, longitudes)]
    return each(on_the_globe, *angles, gives={tuple})


def distances_km(ones: Column, others: Column) -> Column:
    """Along a great circle, between `points`."""
    size = len(ones.values)
    chords = each(math.dist, ones, others, gives={float})
    sines = each(operator.mul, chords, Column([_NEARLY_HALF] * size, {float}), gives={float})
    angles = each(math.asin, sines, gives={float})
    return each(operator.mul, angles, Column([2 * EARTH_RADIUS_KM] * size, {float}), gives={float})


def _len(value: Value) -> int:
    return len(value if type(value) in (str, list, dict) else values.key(value, ""))


def _split(text: str, separator: str | None = None) -> list[str]:
    if separator == "":
        raise BadEvent("cannot be split by an empty separator")
    return text.split(separator) if text else []


def _key(*parts: str) -> str:
    if len(name := composite(parts)) > MAX_KEY:
        raise BadEvent(f"gives a key of more than {MAX_KEY:,} characters")
    return name


def _unit(value: Value) -> int:
    if type(value) is str and value in _UNITS:
        return _UNITS[value]
    raise values.unfit(value, 'the unit "s", "ms", "us" or "ns"', "")


def _time(value: Value, per_second: int = 1) -> Value:
    if per_second == 1 or (type(value) is str and not values.numeral(value)):
        return values.moment(value, "", values.ZONE.get())
    return arithmetic.divide(arithmetic.number(value), per_second)


def _instant(value: Value) -> datetime:
    """A date, or a time with no zone, as it is written; any other time in UTC.

    It does not depend on `values.ZONE`, since a constant is read when its expression is compiled.
    """
    seconds = math.floor(values.moment(value, ""))
    if not -62_135_510_400 <= seconds < 253_402_214_400:  # a day inside the years 1 to 9999, in any zone
        raise values.unfit(value, 'seconds since 1970 (for milliseconds, use time(x, "ms"))', "")
    return values.as_written(value) or zones.EPOCH + timedelta(0, seconds)


def _local(instant: datetime, zone: tzinfo | None = None) -> datetime:
    """What `_instant` gave, on the clock of a zone if one is given."""
    if zone is None:
        return instant
    if not instant.tzinfo:
        instant = (instant - zones.offset(instant, values.ZONE.get())).replace(tzinfo=UTC)
    return instant.astimezone(zone)


def _zone(name: Value) -> tzinfo:
    """Only a listed name is looked up, so an event cannot have a file of its choosing opened."""
    if name == "UTC":
        return UTC
    if type(name) is str and name in _zone_names():
        return _load_zone(name)
    raise values.unfit(name, 'a time zone such as "Europe/Paris"', "")


@cache
def _zone_names() -> frozenset[str]:
    return frozenset(available_timezones() - {"localtime"})  # which would differ from replica to replica


_load_zone = cache(ZoneInfo)
