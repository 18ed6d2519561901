"""Values that JSON has no type for, spelled alike in every format.

No conversion fails. A field that nobody read may hold anything, and its event must still be published;
so what is out of range stays the number that it was, or becomes base64 text.
"""

from base64 import b64encode
from collections.abc import Callable
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import lru_cache, partial
from struct import Struct

EPOCH = datetime(1970, 1, 1)
MAX_DECIMAL_BYTES = 512
"""Converting bytes to decimal digits takes quadratic time."""

_SINGLE = Struct("f")
_SECONDS = range(-62135596800, 253402300800)
"""The years 1 to 9999."""


def base64(value: bytes) -> str:
    return b64encode(value).decode()


def single(value: float) -> float:
    """A 32-bit float as it was meant: 0.1, not 0.10000000149011612."""
    for digits in 6, 7, 8:
        shorter = float(f"{value:.{digits}g}")
        if abs(shorter) < 3.4028235e38 and _SINGLE.unpack(_SINGLE.pack(shorter))[0] == value:
            return shorter
    return float(f"{value:.9g}")


def decimal(unscaled: bytes, scale: int) -> int | Decimal | str:
    """A decimal, from a big-endian two's complement integer and the count of its digits that follow the point."""
    if len(unscaled) > MAX_DECIMAL_BYTES or abs(scale) >= 2**31:
        return base64(unscaled)
    digits = int.from_bytes(unscaled, signed=True)
    if scale == 0:
        return digits
    return Decimal(f"{digits}e{-scale}")


def day(days: int) -> str | int:
    """The ISO 8601 date that lies so many days after 1970 began."""
    return (date(1970, 1, 1) + timedelta(days)).isoformat() if days * 86400 in _SECONDS else days


def instant(per_second: int, zone: str, ticks: int) -> str | int:
    """The ISO 8601 time that lies so many ticks after 1970 began. `zone` is its suffix."""
    seconds, rest = divmod(ticks, per_second)
    return f"{_second(seconds)}{_fraction(rest, per_second)}{zone}" if seconds in _SECONDS else ticks


def time_of_day(per_second: int, ticks: int) -> str | int:
    """The ISO 8601 time of day that lies so many ticks after midnight."""
    seconds, rest = divmod(ticks, per_second)
    return _second(seconds)[11:] + _fraction(rest, per_second) if 0 <= seconds < 86400 else ticks


@lru_cache(4096)
def _second(seconds: int) -> str:
    return (EPOCH + timedelta(0, seconds)).isoformat()


def _fraction(ticks: int, per_second: int) -> str:
    """The fraction of a second, with 0, 3, 6 or 9 digits: the fewest that lose nothing."""
    return "." + str(per_second + ticks)[1:].removesuffix("000").removesuffix("000") if ticks else ""


DAYS = {"date", "org.apache.kafka.connect.data.Date", "io.debezium.time.Date"}
INSTANTS = {
    "timestamp-millis": (10**3, "Z"),
    "timestamp-micros": (10**6, "Z"),
    "timestamp-nanos": (10**9, "Z"),
    "local-timestamp-millis": (10**3, ""),
    "local-timestamp-micros": (10**6, ""),
    "local-timestamp-nanos": (10**9, ""),
    "org.apache.kafka.connect.data.Timestamp": (10**3, "Z"),
    "io.debezium.time.Timestamp": (10**3, ""),
    "io.debezium.time.MicroTimestamp": (10**6, ""),
    "io.debezium.time.NanoTimestamp": (10**9, ""),
}
TIMES_OF_DAY = {
    "time-millis": 10**3,
    "time-micros": 10**6,
    "org.apache.kafka.connect.data.Time": 10**3,
    "io.debezium.time.Time": 10**3,
    "io.debezium.time.MicroTime": 10**6,
    "io.debezium.time.NanoTime": 10**9,
}
TIMES: dict[str, Callable[[int], str | int]] = {
    **dict.fromkeys(DAYS, day),
    **{name: partial(instant, *unit) for name, unit in INSTANTS.items()},
    **{name: partial(time_of_day, unit) for name, unit in TIMES_OF_DAY.items()},
}
"""From an integer to ISO 8601, by the name that Avro, Connect or Debezium gives its type."""

CONNECT_DECIMAL = "org.apache.kafka.connect.data.Decimal"
VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"
