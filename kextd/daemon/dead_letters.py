"""A rejected record as it goes to the dead-letter topic."""

from collections.abc import Sequence
from typing import cast

from confluent_kafka import Message

from kextd.codecs import base
from kextd.codecs.base import LOST_HEADERS, headers_of
from kextd.config import GROUP_HEADER
from kextd.errors import BadEvent
from kextd.kafka.io import Header, Record

_HEADER_FRAMING = 10


def dead_letter(record: Message, error: BadEvent, group: str, max_bytes: int) -> Record:
    """What has to be cut to fit `max_bytes` is named in a header."""
    ours = {
        "kextd.reason": str(error)[:1000],
        "kextd.field": error.field[:250],
        "kextd.topic": record.topic(),
        "kextd.partition": record.partition(),
        "kextd.offset": record.offset(),
        GROUP_HEADER: group,
    }
    added = [(name, str(value).encode(errors="replace")) for name, value in ours.items()]
    key = record.key()
    value = record.value() or b""
    cut = []
    theirs = cast(list[Header], headers_of(cast(base.Record, record)))
    if theirs == LOST_HEADERS:
        theirs = []
        cut = ["headers"]

    left = max_bytes - _size(added) - 100
    if len(key or b"") + len(value) + _size(theirs) > left:
        if _size(theirs) > left // 4:
            theirs = []
            cut = ["headers"]
        if key and len(key) > left // 4:
            key = key[: left // 4]
            cut.append("key")
        fits = left - _size(theirs) - len(key or b"")
        if len(value) > fits:
            value = value[:fits]
            cut.append("value")
    headers = [*theirs, *added]
    if cut:
        headers.append(("kextd.cut", ",".join(cut).encode()))
    return {"key": key, "value": value, "headers": headers}


def size_of(record: Record) -> int:
    return len(record["key"] or b"") + len(record["value"] or b"") + _size(record["headers"])


def _size(headers: Sequence[Header]) -> int:
    return sum(len(name.encode()) + len(value or b"") + _HEADER_FRAMING for name, value in headers)
