"""Events that do not come straight from Kafka, in the shape of records."""

import msgspec

from kextd.codecs.base import Headers


class Line(msgspec.Struct, gc=False):
    """An event of a file or a program. There is one partition, and the event's number is its offset."""

    data: bytes
    number: int

    def value(self) -> bytes:
        return self.data

    def key(self) -> None:
        return None

    def headers(self) -> None:
        return None

    def partition(self) -> int:
        return 0

    def offset(self) -> int:
        return self.number

    def timestamp(self) -> tuple[int, int]:
        return 0, -1


class Copy(msgspec.Struct, gc=False):
    """A record that a simulation makes, or one that is put together again from what was held of it."""

    data: bytes | None
    number: int
    record_key: bytes | None = None
    milliseconds: int = -1
    """-1 if it has no timestamp."""
    record_headers: Headers = ()
    partition_number: int = 0
    schema: bytes = b""

    def value(self) -> bytes | None:
        return self.data

    def key(self) -> bytes | None:
        return self.record_key

    def headers(self) -> Headers:
        return self.record_headers

    def partition(self) -> int:
        return self.partition_number

    def offset(self) -> int:
        return self.number

    def timestamp(self) -> tuple[int, int]:
        return int(self.milliseconds >= 0), self.milliseconds
