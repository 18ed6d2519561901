"""Notes: what shards tell each other. Their topic has one partition, so all read the same in the same order.

A note states a fact that no crash undoes, such as where a marker lies. So notes are written outside
transactions, and one that is written twice, or by a shard's former owner, does no harm.

Replicas of different releases read each other's notes: never change a tag, or the order of fields.
"""

from collections.abc import Iterator

import msgspec
from msgspec.structs import replace

from kextd.engine import ids
from kextd.engine.cursor import Partition
from kextd.engine.solutions import Trigger
from kextd.errors import KextdError
from kextd.problem.windows import Window

TIME_OUTS = Partition("time-outs", 0)
"""Stands for a partition, as the source of the ends that idle time-outs make."""
_TIME_OUTS_NUMBER = -(2**31)


class Unreadable(KextdError):
    """A note or a share of a kind that this release does not know."""


def source_number(source: Partition) -> int:
    """A source of markers, as notes and checkpoints have it."""
    return _TIME_OUTS_NUMBER if source == TIME_OUTS else ids.signed_number(source)


def source_of(number: int) -> Partition:
    return TIME_OUTS if number == _TIME_OUTS_NUMBER else ids.from_signed_number(number)


class FoundMarker(msgspec.Struct, array_like=True, gc=False):
    """A marker, and where it was found."""

    trigger: Trigger
    name: str
    offset: int = 0
    timestamp: int = 0
    id: str | None = None
    until: dict[int, int] | None = None


class MarkersFound(msgspec.Struct, array_like=True, tag="Found"):
    """With the earlier notes of its source, these are all its markers below an offset."""

    source: int
    """See `source_number`."""
    topic_id: str
    below: int
    latest_timestamp: int = 0
    """Below that offset."""
    markers: list[FoundMarker] = []
    ends: list[int] = []
    """Where each input partition ended once the markers had been found. Each of these owes them a share."""
    is_behind: bool = False


class Shipped(msgspec.Struct, array_like=True, frozen=True, order=True):
    """A shard has committed the shares of all its windows that end by a time."""

    watermark: int
    shards: int
    """How many there are, as far as it knows."""


class ShardProgress(msgspec.Struct, array_like=True, tag="Reached"):
    """How far a shard has processed its partition."""

    shard: int
    topic_id: str
    position: int
    stream_time: int
    watermark: int
    is_alive: bool = False
    """Whether the partition has shown a sign of life since the last such note."""
    shipped: Shipped | None = None
    """None in a note from the time of checkpoint format 2, which may still be unread."""


class ActiveNames(msgspec.Struct, array_like=True, tag="Active"):
    """Names that have had events, and so are not idle."""

    shard: int
    names: list[str]


class EndsFollowed(msgspec.Struct, array_like=True, tag="Followed"):
    """Ends, by name and ticket, after which their own partition has more events of the name."""

    ends: list[tuple[str, str]]


class WindowsEnded(msgspec.Struct, array_like=True, tag="Ended"):
    """Windows that an end has published early."""

    windows: list[tuple[str, Window]]


Note = MarkersFound | ShardProgress | ActiveNames | EndsFollowed | WindowsEnded
_decode = msgspec.msgpack.Decoder(Note).decode
_LISTS = {MarkersFound: "markers", ActiveNames: "names", EndsFollowed: "ends", WindowsEnded: "windows"}


def read(value: bytes) -> Note:
    try:
        note: Note = _decode(value)
    except msgspec.DecodeError as error:
        raise Unreadable(f"it is no note that this kextd can read ({error})") from None
    return note


def written(note: Note, max_bytes: int) -> Iterator[bytes]:
    """A note as one record or, if that would be too large, as several notes."""
    value = msgspec.msgpack.encode(note)
    if len(value) <= max_bytes:
        yield value
    else:
        for half in _halves(note):
            yield from written(half, max_bytes)


def _halves(note: Note) -> tuple[Note, Note]:
    field = _LISTS[type(note)]
    items = getattr(note, field)
    half = len(items) // 2
    if not half:
        raise KextdError("a marker and the offsets of all partitions do not fit in a record; raise max.message.bytes")
    first = replace(note, **{field: items[:half]})
    second = replace(note, **{field: items[half:]})
    if isinstance(first, MarkersFound):
        first.below = items[half].offset
        first.latest_timestamp = min(first.latest_timestamp, items[half - 1].timestamp)
    return first, second
