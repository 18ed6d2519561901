"""How a record names its schema: in a prefix of its value or in headers, as Confluent or Apicurio does it."""

from typing import NamedTuple
from uuid import UUID

from kextd.errors import BadEvent, KextdError, quote

HEADER = "__value_schema_id"
APICURIO_IDS = {"apicurio.value.globalId": "globalId", "apicurio.value.contentId": "contentId"}
APICURIO_ENCODING = "apicurio.value.encoding"
APICURIO_MESSAGE = "apicurio.protobuf.type"
ID_HEADERS = frozenset({HEADER, *APICURIO_IDS})
HEADERS = ID_HEADERS | {APICURIO_ENCODING, APICURIO_MESSAGE}
MAX_INDEXES = 100

SINGLE_OBJECT = b"\xc3\x01"
"""Avro's single-object encoding starts with this, and then 8 bytes of its schema's fingerprint."""
AVRO_CONTAINER = b"Obj\x01"
_GLUE = (b"\3\0", b"\3\5")
"""How a frame of AWS Glue starts: its version, and whether it is compressed. The id of the schema follows."""
FOREIGN_STARTS = frozenset({SINGLE_OBJECT, AVRO_CONTAINER[:2], *_GLUE})


class ApicurioId(NamedTuple):
    """Apicurio numbers both the versions of its artifacts (globalId) and their distinct contents (contentId)."""

    kind: str
    number: int

    def __str__(self) -> str:
        return f"{self.number} ({self.kind})"


SchemaId = int | UUID | ApicurioId


def schema_id(frame: bytes) -> tuple[SchemaId, int] | None:
    """The id that `frame` begins with, and where it ends."""
    if frame[:1] == b"\0" and len(frame) >= 5:
        return int.from_bytes(frame[1:5]), 5
    if frame[:1] == b"\1" and len(frame) >= 17:
        return UUID(bytes=frame[1:17]), 17
    return None


def apicurio_prefix(value: bytes) -> tuple[SchemaId, int] | None:
    """An id of 8 bytes, whose first four would be read as the id 0. Apicurio gives no schema that id."""
    if value.startswith(bytes(5)) and len(value) >= 9:
        return ApicurioId("globalId", int.from_bytes(value[1:9])), 9
    return None


def apicurio_headers(headers: dict[str, bytes | None]) -> tuple[SchemaId, str]:
    """The id, and the name of the Protobuf message if there is one."""
    if headers.get(APICURIO_ENCODING) == b"JSON":
        raise KextdError(
            "a record is in Avro's JSON encoding, which kextd does not read: "
            "give its producer apicurio.registry.avro.encoding=BINARY"
        )
    name = next(name for name in APICURIO_IDS if name in headers)
    number = headers[name] or b""
    if len(number) != 8:
        raise BadEvent(f"has a header {name} that is no schema id: {quote(number)}")
    message = headers.get(APICURIO_MESSAGE) or b""
    return ApicurioId(APICURIO_IDS[name], int.from_bytes(number)), message.decode(errors="replace")


def message_name(frame: bytes, start: int) -> tuple[str, int] | None:
    """The Protobuf message's name, and where it ends. Apicurio puts it where Confluent has message indexes."""
    head = frame[start : start + 3]
    if len(head) < 3 or head[1] != 0x0A or head[0] != head[2] + 2 or head[0] > 127:
        return None
    end = start + 1 + head[0]
    return frame[start + 3 : end].decode(errors="replace"), end


def message_indexes(frame: bytes, start: int) -> tuple[list[int], int]:
    """The path to a Protobuf message in its file, which follows the id; and where it ends."""
    count, at = _index(frame, start)
    if count > MAX_INDEXES:
        raise BadEvent(f"claims {count:,} Protobuf message indexes, past the limit of {MAX_INDEXES}")
    indexes = []
    for _ in range(count):
        index, at = _index(frame, at)
        indexes.append(index)
    return indexes or [0], at


def _index(frame: bytes, start: int) -> tuple[int, int]:
    """A zigzag varint that is not negative."""
    number = 0
    for n, byte in enumerate(frame[start : start + 5]):
        number |= (byte & 0x7F) << 7 * n
        if byte < 0x80 and not number & 1:
            return number >> 1, start + n + 1
    raise BadEvent("has no Protobuf message indexes after its schema id")


def apparent_id(value: bytes) -> tuple[SchemaId, int] | None:
    """`schema_id`, for a value of unknown format. Bare Avro and UTF-16 may start with a zero too, but rarely two."""
    return schema_id(value) if value.startswith((b"\0\0", b"\1")) else None


def foreign(value: bytes) -> tuple[str, int] | None:
    """A description of the value's framing, and where the event starts, unless it is Confluent's or Apicurio's."""
    if value.startswith(SINGLE_OBJECT) and len(value) >= 10:
        remedy = 'set input.format = "avro", and input.schema to the very schema that it was written with'
        return f"Avro's single-object encoding, with the fingerprint {value[2:10].hex()}: {remedy}", 10
    if value.startswith(AVRO_CONTAINER):
        return "an Avro container file: a record must hold one event, and `kextd send` sends a file's events so", 0
    if value.startswith(_GLUE) and len(value) >= 18:
        return "the frame of AWS Glue's schema registry, which kextd does not read: have it written with no frame", 18
    return None


def may_be_chance(value: bytes) -> bool:
    """Whether a value that starts as Glue's frame does may just as well be a bare record.

    The frame's two bytes are common in Avro. They are no chance if a random UUID follows, as Glue's ids are.
    """
    is_random_uuid = len(value) >= 18 and value[8] >> 4 == 4 and value[10] >> 6 == 2
    return value.startswith(_GLUE) and not is_random_uuid


def misread(value: bytes, expected: str) -> BadEvent | None:
    """The failure, with its remedy, of a value that is not what was `expected` and looks framed. Else None."""
    if other := foreign(value):
        return BadEvent(f"is not {expected}, and looks like {other[0]}")
    if apparent_id(value):
        return BadEvent(f'is not {expected}, and looks framed for a schema registry: set input.format = "registry"')
    return None
