"""A barrier, and the things outside a batch that make one or tell of one. `barriers` has what is done with them."""

from typing import NamedTuple, Self

import msgspec

from kextd.codecs.base import Record
from kextd.engine.cursor import Partition, Position, input_partition
from kextd.engine.solutions import Trigger
from kextd.problem.markers import Marker
from kextd.problem.windows import Window


class Ticket(NamedTuple):
    """In layout spread: names a barrier alike on all shards."""

    note: int
    """The offset of the first note that told of it."""
    number: int
    """Its number among the markers of that note."""
    shards: int
    """Each shard below this number owes it one share, even if that is empty."""

    def __str__(self) -> str:
        return f"{self.note}.{self.number}.{self.shards}"

    @classmethod
    def parse(cls, text: str) -> Self:
        return cls(*map(int, text.split(".")))


class Barrier(msgspec.Struct, omit_defaults=True, gc=False):
    """A line across the input's partitions, at which a stream ends or is peeked at. It is stored by field name."""

    trigger: Trigger
    solution_id: str = ""
    order: int = 0
    """Barriers of a name are answered in this order. The engine sets it."""
    marker_id: str | None = None
    position: Position | None = None
    """Where its marker was met."""
    until: dict[Partition, int] = {}
    """For each other partition, the offset that has to be reached first."""
    timestamp: int = 0
    """The marker's, in milliseconds; 0 if it has none."""
    by_timestamp: bool = False
    """Whether events with a later timestamp lie after it, even below `until`."""
    time: int = 0
    """For a ledger or a table: when the stream ends, in microseconds; 0 if that is not known."""
    quiet: bool = False
    """Whether a stream with no events goes unanswered, since another shard may have it."""

    ticket: Ticket | None = None
    awaited: dict[Partition, int] = {}
    """In layout spread: the offset up to which each shard has to have told whether a next stream has begun."""
    followed: bool = False
    """In layout spread: whether one has."""

    reached: bool = False
    """Whether its stream is due."""
    echoes: list[str] = []
    """The solution ids of later peeks that get the same answer."""
    unproven: bool = False
    """Whether some of its stream's events were let go under another problem, so that nothing bounds them."""

    @property
    def is_peek(self) -> bool:
        return self.trigger == "peek"

    def is_above(self, record: Record) -> bool:
        """Whether the record lies below `until`."""
        return record.offset() < self.until.get(input_partition(record.partition()), 0)

    def has_before(self, position: Position, timestamp: int) -> bool:
        """The same, for a table's record. `timestamp` is in milliseconds, and 0 for a record of the input."""
        return position.offset < self.until.get(position.partition, 0) and not self.is_earlier_than(timestamp)

    def is_earlier_than(self, timestamp: int) -> bool:
        return 0 < self.time < timestamp * 1000


class MarkerMet(NamedTuple):
    """A marker, on the input or on the marker topic."""

    name: str
    marker: Marker
    record: Record
    partition: Partition
    quiet: bool = False


class WentIdle(NamedTuple):
    """A name has had no event for `limits.idle_timeout_seconds`."""

    name: str
    before: Position | None = None
    """The record that shows it, in a backlog."""
    time: float = 0.0
    """When, in seconds: by the wall clock, or in a backlog by the records' timestamps."""


class Aligned(NamedTuple):
    """In layout spread: a barrier that all shards meet."""

    name: str
    barrier: Barrier


class CopyMet(NamedTuple):
    """A partition's own copy of a marker that is known already. The barrier crosses that partition exactly here."""

    name: str
    marker_id: str
    position: Position


class Followed(NamedTuple):
    """In layout spread: on another partition, the name's next stream has begun after this barrier."""

    name: str
    ticket: Ticket


class WindowEnded(NamedTuple):
    """In layout spread: an end has published this window, of which this shard knew nothing then."""

    name: str
    window: Window


BarrierNews = MarkerMet | WentIdle | Aligned | CopyMet | Followed | WindowEnded
