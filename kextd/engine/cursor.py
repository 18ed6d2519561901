"""What the engine knows of its input: how far it has been read, and when."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from kextd.codecs.base import Record
from kextd.solver import Id

INPUT = "input"
MARKERS = "markers"


class Partition(NamedTuple):
    """A partition of a topic. The topic is named by its role, such as INPUT, so what is stored outlives its name."""

    topic: str
    number: int


Offsets = Mapping[Partition, int]


@cache
def input_partition(number: int) -> Partition:
    return Partition(INPUT, number)


def on_topic(topic: str, offsets: Mapping[int, int]) -> dict[Partition, int]:
    return {Partition(topic, number): offset for number, offset in offsets.items()}


def by_number(offsets: Offsets) -> dict[int, int]:
    """The offsets of one topic, by the numbers of its partitions."""
    return {partition.number: offset for partition, offset in offsets.items()}


class Position(NamedTuple):
    """Where a record lies."""

    partition: Partition
    offset: int


class StandIn(NamedTuple):
    """What a record with no time of its own goes by."""

    time: int
    newest: int
    """No record that lies before it in its partition is dated after this."""


def offset_as_id(record: Record) -> Id:
    return record.offset()


def position_as_id(record: Record) -> Id:
    return f"{record.partition()}:{record.offset()}"


def _no_ends(at_least: Offsets | None) -> Offsets:
    return {}


@dataclass(kw_only=True)
class Cursor:
    """How far the input has been read. Whoever feeds the engine keeps it up to date, and the engine only reads it.

    The defaults are those of a file.
    """

    origin: str = ""
    """Names the input, so that a solution's id is the same after a crash and differs elsewhere."""
    is_endless: bool = False
    """Whether windows close as time passes. Otherwise whoever feeds the engine says when, and no event is late."""
    id_of: Callable[[Record], Id] = offset_as_id
    """Names an element that has no id field."""
    ends: Callable[[Offsets | None], Offsets] = _no_ends
    """The ends of the partitions that a stream may lie on, as of when the batch was fetched, or later.

    If it is given offsets, any earlier ends will do that are not below those.
    """

    table_ends: Callable[[], Offsets] = dict
    """The same, for the partitions of the tables' own topics."""

    now: float | None = None
    """The wall clock, in seconds."""
    is_behind: bool = False
    """Whether a backlog is being read."""
    positions: dict[Partition, int] = field(default_factory=dict)
    """For each partition that is read here, the offset below which everything has been processed."""
    table_positions: dict[Partition, int] = field(default_factory=dict)
    """The same, for the partitions of the tables' own topics."""
    next_row_timestamps: dict[Partition, int] = field(default_factory=dict)
    """With no windows, for those of them that have records in hand: the first one's timestamp, in milliseconds."""
    next_timestamps: dict[Partition, int] = field(default_factory=dict)
    """For each partition of the input, the timestamp that its reading has come to, in milliseconds."""
    stand_ins: Mapping[int, StandIn] = field(default_factory=dict)
    """In a file, by offset: for the records of the batch that have no time."""
    confirmed: dict[Partition, int] = field(default_factory=dict)
    """In layout spread: for each partition, the offset below which its shard has told of all that follows an end."""

    def timestamp_of(self, record: Record) -> int:
        """In milliseconds; 0 if the record has none, or one that cannot be right yet."""
        timestamp = record.timestamp()[1]
        return timestamp if 0 < timestamp <= (self.now or 0) * 1000 else 0
