"""Reading one field of an event as a key, a number or a time. Each raises BadEvent."""

import math
import re
from datetime import UTC, datetime, timedelta
from decimal import MAX_PREC, Context, Decimal
from typing import Annotated

from pydantic import Field

from kextd.errors import BadEvent, quote

Exact = int | Decimal
EXACT = Context(prec=MAX_PREC)
"""Sums and differences in this context are never rounded."""

MAX_DIGITS = 400
"""How far an exact number's digits may lie from the decimal point; keeps exact sums small."""

Positive = Annotated[Decimal, Field(gt=0, ge=Decimal("1e-100"), le=Decimal("1e100"))]
"""A setting that bounds a cost or a length. Any ratio of two is a normal float."""

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,9})?", re.ASCII)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def key(value: object, field: str) -> str:
    """One spelling for a key, id or stream name, so that 7, 7.0 and "7" are the same."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int):
        return str(value)
    if isinstance(value, float | Decimal):
        real = number(value, field)
        return str(int(real)) if real.is_integer() else repr(real)
    raise _unfit(value, "text or a number", field)


def number(value: object, field: str) -> float:
    """A finite float, from a number or from text that spells one."""
    if type(value) in (int, float, Decimal) or _spells_number(value):
        try:
            real = float(value)  # type: ignore[arg-type]  # the line above narrows it
        except OverflowError:
            real = math.inf
        if math.isfinite(real):
            return real
        raise BadEvent("is beyond the range of a 64-bit float", field)
    raise _unfit(value, "a finite number", field)


def exact(value: object, field: str) -> Exact:
    """A number with all the digits that it was written with."""
    if type(value) is int and value.bit_length() < 64:
        return value
    number(value, field)
    amount = Decimal(str(value).strip())
    if abs(int(amount.as_tuple().exponent)) > MAX_DIGITS:
        raise BadEvent(f"has digits more than {MAX_DIGITS} places from the decimal point", field)
    return plain(amount)


def plain(amount: Decimal) -> Exact:
    """A whole amount as an int, which is faster and smaller."""
    return whole if (whole := int(amount)) == amount else amount


def moment(value: object, field: str) -> Exact:
    """A number, or an ISO 8601 time as seconds since 1970. A time with no zone is in UTC."""
    if not isinstance(value, str) or _spells_number(value):
        return exact(value, field)
    try:
        time = datetime.fromisoformat(value.strip())
    except ValueError:
        raise _unfit(value, "a number or an ISO 8601 time", field) from None
    since = (time if time.tzinfo else time.replace(tzinfo=UTC)) - _EPOCH
    return plain(Decimal(since // timedelta(microseconds=1)).scaleb(-6, EXACT))


def _spells_number(value: object) -> bool:
    return isinstance(value, str) and len(value) <= 2 * MAX_DIGITS and bool(_NUMBER.fullmatch(value.strip()))


def _unfit(value: object, wanted: str, field: str) -> BadEvent:
    return BadEvent("is missing or null" if value is None else f"must be {wanted}, not {quote(value)}", field)
