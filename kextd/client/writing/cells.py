"""Reading a value of an outgoing event as the type that a schema wants. A table's cells are all text.

Each function raises ValueError with the rest of a sentence about the field.
"""

import re
from base64 import b64decode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import msgspec

from kextd.codecs import logical
from kextd.codecs.json import encode
from kextd.errors import BadEvent, quote
from kextd.expressions.values import EXACT

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)

_decode = msgspec.json.Decoder(float_hook=Decimal).decode


@contextmanager
def field(name: str) -> Iterator[None]:
    """Turn a failure inside the block into a BadEvent that names this field, by its dotted path if it is nested."""
    try:
        yield
    except BadEvent as error:
        raise BadEvent(error.reason, f"{name}.{error.field}" if error.field else name) from None
    except ValueError as error:
        raise BadEvent(str(error), name) from None


def unfit(value: object, wanted: str) -> ValueError:
    return ValueError("is missing or null" if value is None else f"must be {wanted}, not {quote(value)}")


def text(value: object) -> str:
    if value is None or isinstance(value, dict | list):
        raise unfit(value, "text")
    return value if isinstance(value, str) else encode(value).decode()


def boolean(value: object) -> bool:
    if (word := str(value).strip().lower()) not in ("true", "false", "1", "0"):
        raise unfit(value, "true or false")
    return word in ("true", "1")


def number(value: object) -> Decimal:
    if not _NUMBER.fullmatch(spelled := str(value).strip()) or len(spelled) > 1000:
        raise unfit(value, "a number")
    return Decimal(spelled)


def real(value: object, bits: int = 64) -> float:
    if abs(found := float(number(value))) > (3.4028235e38 if bits == 32 else 1.7976931348623157e308):
        raise unfit(value, f"within the range of a {bits}-bit float")
    return found


def integer(value: object, bits: int = 64) -> int:
    if (amount := number(value)) != int(amount) or not -(2 ** (bits - 1)) <= amount < 2 ** (bits - 1):
        raise unfit(value, f"a whole number of at most {bits} bits")
    return int(amount)


def unscaled(value: object, scale: int, size: int | None = None) -> bytes:
    """A decimal's digits as a big-endian two's complement integer. Nothing is rounded."""
    if (digits := number(value).scaleb(scale, EXACT)) != int(digits):
        raise unfit(value, f"a number with at most {scale} decimal places")
    try:
        return int(digits).to_bytes(size or int(digits).bit_length() // 8 + 1, signed=True)
    except OverflowError:
        raise unfit(value, f"a decimal that fits in {size} bytes") from None


def scale(value: object) -> int:
    return max(0, -int(number(value).as_tuple().exponent))


def binary(value: object) -> bytes:
    with suppress(ValueError):
        return b64decode(text(value), validate=True)
    raise unfit(value, "base64 text")


def ticks(value: object, name: str) -> int:
    """A time of a type in `logical.TIMES`, from ISO 8601 or from the integer itself. With no zone it is in UTC."""
    with suppress(ValueError):
        return integer(value)
    try:
        spelled = text(value).strip()
        if name in logical.DAYS:
            return (date.fromisoformat(spelled) - logical.EPOCH.date()).days
        if name in logical.TIMES_OF_DAY:
            moment = datetime.combine(logical.EPOCH, time.fromisoformat(spelled))
            per_second = logical.TIMES_OF_DAY[name]
        else:
            moment = datetime.fromisoformat(spelled)
            per_second, _ = logical.INSTANTS[name]
    except ValueError:
        raise unfit(value, "an ISO 8601 time") from None
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - logical.EPOCH.replace(tzinfo=UTC)
    return since // timedelta(microseconds=1) * per_second // 10**6


def items(value: object) -> list[object]:
    if not isinstance(found := nested(value), list):
        raise unfit(value, "a list")
    return found


def entries(value: object) -> dict[str, object]:
    if not isinstance(found := nested(value), dict):
        raise unfit(value, "an object")
    return found


def nested(value: object) -> object:
    """A cell may hold a list or an object as JSON."""
    with suppress(ValueError, msgspec.DecodeError, ArithmeticError, RecursionError):
        return _decode(value) if isinstance(value, str) else value
    return value
