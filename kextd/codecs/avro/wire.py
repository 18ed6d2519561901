"""What generated readers call: the rare paths of the encoding, and its limits."""

import struct

from kextd.codecs import framing
from kextd.codecs.json import TOO_DEEP
from kextd.errors import BadEvent

VALUES_PER_BYTE, SPARE_VALUES = 4, 1000
"""A record may hold so many values for each of its bytes, plus the spare ones.

Nulls and empty records take no bytes, so without a limit a few bytes could claim billions.
"""

ERRORS = (BadEvent, IndexError, OverflowError, UnicodeDecodeError, struct.error)
TRUNCATED = "is not Avro of its schema: it ends too soon"

read_float, read_double = struct.Struct("<f").unpack_from, struct.Struct("<d").unpack_from


def varint(data: bytes, at: int) -> tuple[int, int]:
    """The unsigned number that starts at `at`, and where it ends."""
    number = shift = 0
    while (byte := data[at]) > 127:
        number |= (byte - 128) << shift
        shift += 7
        at += 1
        if shift > 63:
            raise malformed("a number of more than 10 bytes")
    return number | byte << shift, at + 1


def count(data: bytes, at: int) -> tuple[int, int]:
    """A length or an index."""
    number, at = varint(data, at)
    if number & 1:
        raise malformed("a negative length or index")
    return number >> 1, at


def block(data: bytes, at: int, allowance: list[int]) -> tuple[int, int]:
    """The number of items in the next block of an array or a map."""
    number, at = varint(data, at)
    if number & 1:  # a negative count, and then the block's size in bytes
        at = varint(data, at)[1]
    items = (number + 1) >> 1
    allowance[0] -= items
    if allowance[0] < 0:
        raise too_much(allowance)
    return items, at


def malformed(what: str) -> BadEvent:
    return BadEvent(f"is not Avro of its schema: it has {what}")


def too_much(allowance: list[int]) -> BadEvent:
    return BadEvent("claims far more values than it has bytes" if allowance[0] < 0 else TOO_DEEP)


def wrong_size(left: int) -> BadEvent:
    return malformed(f"{left:,} byte(s) left over") if left > 0 else BadEvent(TRUNCATED)


def failure(error: Exception, data: bytes, start: int) -> BadEvent:
    """Why a record could not be read, in the user's terms."""
    if not start and (framed := framing.misread(data, "bare Avro")):
        return framed
    if isinstance(error, BadEvent):
        return error.with_traceback(None)
    return malformed("text that is not UTF-8") if isinstance(error, UnicodeDecodeError) else BadEvent(TRUNCATED)
