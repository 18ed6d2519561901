"""Reading one value as a key, a number or a time. Whatever the value, the only error is BadEvent."""

import math
import re
from collections.abc import Sequence
from contextvars import ContextVar
from datetime import UTC, date, datetime, tzinfo
from decimal import MAX_PREC, Context, Decimal
from fractions import Fraction
from itertools import repeat
from operator import floordiv
from typing import cast

from kextd import zones
from kextd.errors import BadEvent, quote

Exact = int | Decimal
EXACT = Context(prec=MAX_PREC)
"""Sums and differences in this context are never rounded."""

ZONE: ContextVar[tzinfo] = ContextVar("zone", default=UTC)
"""While an expression is evaluated: the zone in which a date, or a time with no zone, lies."""

MAX_DIGITS = 400
"""How far an exact number's digits may lie from the decimal point; keeps exact sums small."""

FRACTION_PLACES = 34
"""Where a fraction such as 1/3 must become a decimal, it is rounded down to so many places.

Always down and always to the same place, so parts never sum to more than their whole: three costs of 200/3 fit in
200, and an interval that starts at 1/3 and lasts 1/3 ends no later than 2/3.
"""

FIRST_COMPACT_DATE = 1900_01_01
LAST_COMPACT_DATE = 2099_12_31

_MAX_BITS = 14_000  # Python refuses to spell an int of more than 4,300 digits
_NUMBER = re.compile(r"[+-]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d{1,9})?", re.ASCII)
_FRACTION = re.compile(r"[.,](\d*)", re.ASCII)
_SECONDS = re.compile(r"\d\d:\d\d:\d\d|.?.?\d{6}", re.ASCII)
_TIME_OF_DAY = re.compile(r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d{1,9})?))?", re.ASCII)
_ZONE_NAME = re.compile(
    r"""(?: (?<=[+-]\d\d:\d\d) | (?<=Z) ) \[[\w/+:-]+\] $                # Java: +01:00[Europe/Paris]
      | (?<=[ ][+-]\d{4}) [ ][\w+-]{3,5} (?:[ ]m=[+-][\d.]+)? $          # Go: +0100 CET""",
    re.ASCII | re.VERBOSE,
)
_DATE_WITH_OFFSET = re.compile(
    r"""(\d{4}-\d\d-\d\d) [ ]? (Z | [+-]\d\d:?\d\d | \+\d\d)           # but 2026-03-01-05 is five o'clock
      | (\d{8}) [ ]? (Z | \+\d\d(?::?\d\d)? | -\d\d:\d\d)                # and 20260301-0500 is too""",
    re.ASCII | re.VERBOSE,
)
_REAL_OFFSET = re.compile(r"Z|[+-](?:0\d|1[0-4])(?::?(?:00|30|45))?", re.ASCII)
_USUAL_SHAPE = re.compile(rb"0000-00-00(?:[T ]00:00(?::00(?:\.0{1,9})?)?(?:Z|[+-]00(?::?00)?)?)?")
"""ISO 8601 that `datetime` reads rightly, with a 0 in the place of each digit."""
_TO_SHAPE = bytes.maketrans(b"123456789", b"000000000")
_LONGEST_DATE = len("2026-03-01")
_TIME = "a number or an ISO 8601 time"


def key(value: object, field: str) -> str:
    """One spelling for a key, id or stream name, so that 7, 7.0 and "7" are the same. No digit is lost."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int):
        if value.bit_length() > _MAX_BITS:
            raise BadEvent("has too many digits", field)
        return str(value)
    if not isinstance(value, float | Decimal | Fraction):
        raise unfit(value, "text or a number", field)
    amount = exact(value, field)
    if isinstance(amount, int):
        return str(amount)
    short = repr(float(amount))
    if Decimal(short) == amount or type(value) is Fraction:
        return short
    return f"{amount.normalize(EXACT):f}"


def number(value: object, field: str) -> float:
    """A finite float, from a number or from text that spells one."""
    if type(value) is float:
        real = value
    elif type(value) is int or type(value) is Decimal or type(value) is Fraction:
        try:
            real = float(value)
        except (OverflowError, ValueError):  # a huge int, or a signalling NaN
            real = math.inf
    elif isinstance(value, str) and (digits := numeral(value)):
        real = float(digits)
    else:
        raise unfit(value, "a finite number", field)
    if math.isfinite(real):
        return real
    raise BadEvent("is beyond the range of a 64-bit float", field)


def exact(value: object, field: str) -> Exact:
    """A number with all the digits that it was written with."""
    if type(value) is int and value.bit_length() < 64:
        return value
    if type(value) is str and len(value) < 19 and value.isascii() and value.isdigit():
        return int(value)
    real = number(value, field)
    if type(value) is Fraction:
        places = FRACTION_PLACES if abs(real) > 1e-15 else MAX_DIGITS
        return plain(Decimal(value.numerator * 10**places // value.denominator).scaleb(-places, EXACT).normalize(EXACT))
    digits = str(value).strip()
    amount = Decimal(digits)
    short = len(digits) <= MAX_DIGITS and "e" not in digits and "E" not in digits
    if not short and abs(int(amount.as_tuple().exponent)) > MAX_DIGITS:
        raise _too_fine(field)
    return plain(amount)


def plain(amount: Decimal) -> Exact:
    """A whole amount as an int, which is faster and smaller."""
    return whole if (whole := int(amount)) == amount else amount


def moment(value: object, field: str, zone: tzinfo = UTC) -> Exact:
    """A number, or an ISO 8601 time as seconds since 1970. A date, or a time with no zone, lies in `zone`.

    A time of day, such as 09:30, is seconds since midnight. Its hour may pass 23, as in timetables.
    """
    if not isinstance(value, str) or (":" not in value and numeral(value)):
        return exact(value, field)
    if ":" in value.lstrip()[:3] and (clock := _TIME_OF_DAY.fullmatch(value.strip())):
        return plain(EXACT.add(3600 * int(clock[1]) + 60 * int(clock[2]), Decimal(clock[3] or 0)))
    time, finer = _parse(value.strip(), field)
    since = time - (zones.EPOCH if time.tzinfo else zones.LOCAL_EPOCH)
    if not time.tzinfo and zone is not UTC:
        since -= zones.offset(time, zone)
    if not finer and not since.microseconds:
        return since.days * 86400 + since.seconds
    units = since // zones.MICROSECOND * 10 ** len(finer) + int(finer or 0)
    return plain(Decimal(units).scaleb(-6 - len(finer), EXACT))


def _parse(text: str, field: str) -> tuple[datetime, str]:
    """The time that ISO 8601 text spells, and the digits past its microseconds."""
    if len(text) <= len("2026-03-01 +02:00") and (time := _date_with_offset(text, field)):
        return time, ""
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        if len(text) < 100 and (name := _ZONE_NAME.search(text)):  # the name of its zone follows its offset
            return _parse(text[: name.start()].replace(" +", "+").replace(" -", "-"), field)
        raise unfit(text, _TIME, field) from None
    fraction = _FRACTION.search(text, 11)  # past the date and whatever separates it from the time
    if not fraction:
        return time, ""
    if not _SECONDS.fullmatch(text, fraction.start() - 8, fraction.start()):
        raise unfit(text, _TIME, field)  # datetime would take 10.30 for 10:00:00.30
    finer = fraction[1][6:].rstrip("0")
    if 6 + len(finer) > MAX_DIGITS:
        raise _too_fine(field)
    return time, finer


def _date_with_offset(text: str, field: str) -> datetime | None:
    """The midnight that text such as 2026-03-01+02:00 means. `datetime` would take it for two o'clock."""
    if not (match := _DATE_WITH_OFFSET.fullmatch(text)):
        return None
    day, offset = filter(None, match.groups())
    if not _REAL_OFFSET.fullmatch(offset):
        raise BadEvent(f"{quote(text)} has an offset that no zone has; before a time of day, write T", field)
    try:
        return datetime.fromisoformat(f"{day}T00:00{offset}")
    except ValueError:
        raise unfit(text, _TIME, field) from None


def usual_moments(column: Sequence[object], zone: tzinfo) -> list[int] | None:
    """A shortcut to `moment` for a whole column, rounded down to microseconds.

    None unless all are sound ISO 8601 in its usual spellings, and either all or none have a zone.
    """
    texts = cast("Sequence[str]", column)
    try:
        shapes = "\n".join(texts).encode().translate(_TO_SHAPE).split(b"\n")
        if len(shapes) != len(texts) or not all(map(_USUAL_SHAPE.fullmatch, set(shapes))):
            return None
        since = zones.since_epoch(list(map(datetime.fromisoformat, texts)), zone)
    except (TypeError, ValueError, OverflowError):
        return None
    return list(map(floordiv, since, repeat(zones.MICROSECOND)))


def as_written(value: object) -> datetime | None:
    """The date and time that a value spells, if it is a date or has no zone. None for any other value."""
    if not isinstance(value, str) or numeral(value):
        return None
    text = value.strip()
    try:
        time, _ = _parse(text, "")
    except BadEvent:
        return None
    return time if not time.tzinfo or _DATE_WITH_OFFSET.fullmatch(text) else None


def is_time_text(value: object) -> bool:
    """Whether a value is text that spells no number, so that `moment` gives seconds for it, if anything."""
    return isinstance(value, str) and not numeral(value)


def is_date(value: object) -> bool:
    """Whether a value that `moment` has read is a date alone, with no time and no offset."""
    return isinstance(value, str) and len(value.strip()) <= _LONGEST_DATE and as_written(value) is not None


def compact_date(value: object) -> str | None:
    """For eight digits that may be a date from 1900 to 2099, such as 20260301: that date with dashes.

    `moment` reads them as the number that they also are, so a caller must have a reason to take them for a date.
    """
    if type(value) is str and len(digits := value.strip()) == 8 and digits.isascii() and digits.isdigit():
        value = int(digits)
    if type(value) is not int or not FIRST_COMPACT_DATE <= value <= LAST_COMPACT_DATE:
        return None
    try:
        return date.fromisoformat(str(value)).isoformat()
    except ValueError:
        return None


def date_hint(value: object) -> str:
    """To end an error's message, if a value that was read as a number may be a date."""
    day = compact_date(value)
    return f"; {value} is read as a number: if it is a date, write it with dashes, as in {day}" if day else ""


def numeral(text: str) -> str:
    """Text that spells a number, without the blanks around it; "" for any other text."""
    return digits if len(text) <= 2 * MAX_DIGITS and _NUMBER.fullmatch(digits := text.strip()) else ""


def unfit(value: object, wanted: str, field: str) -> BadEvent:
    if isinstance(value, BadEvent):  # a decoder put it in the place of a value that the record lacks
        return BadEvent(value.reason, field or value.field)
    if value is None:
        return BadEvent("is missing or null", field)
    try:
        shown = quote(value)
    except ValueError:  # an int that is too long to spell, perhaps inside a tuple
        shown = "a huge number"
    return BadEvent(f"must be {wanted}, not {shown}", field)


def _too_fine(field: str) -> BadEvent:
    return BadEvent(f"has digits more than {MAX_DIGITS} places from the decimal point", field)
