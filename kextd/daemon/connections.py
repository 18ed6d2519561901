"""All that a shard's loop needs of the outside. `kafka_connections` has them on Kafka.

After any error from one of them, the shard is thrown away and restored.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

from kextd.checkpoints.records import Write
from kextd.checkpoints.store import Answered, Outgoing
from kextd.codecs.base import Record
from kextd.engine.cursor import Offsets, Partition


class Fetched(NamedTuple):
    """A run of one partition's records or, with none, the news that it is read to its end."""

    partition: Partition
    records: list[Record]
    end: int = 0


class RecordSource(Protocol):
    """The committed records of the input, or of the marker topic."""

    def partitions(self) -> list[Partition]:
        """All that there are now. Raises if the topic is no longer the one that the checkpoint is of."""

    def ends(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """The offsets after their last records, committed or not."""

    def stable_ends(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """How far they can be read now: up to the first open transaction."""

    def start(self, offsets: Offsets) -> None:
        """Fetch from these partitions too."""

    def stop(self, offsets: Offsets) -> None:
        """Fetch from these no more. They were fetched up to these offsets."""

    def fetch(self, most: int, seconds: float) -> Iterable[Fetched]:
        """Wait up to so long for records. Each partition's are in order, but those before a `stop` may come again."""

    def has_news(self) -> bool:
        """Whether `fetch` has anything to give at once."""

    def positions(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """How far the fetching has come, which also moves through aborted records."""

    def epochs(self, positions: Mapping[int, int]) -> dict[int, int]:
        """By the partitions' numbers: the leader epoch of the last record before each position, where one is known."""

    def last_error(self) -> str | None: ...


class Received(NamedTuple):
    """A record that another shard wrote or, with no value, an offset that holds none."""

    is_note: bool
    """Otherwise it is of the shares topic."""
    offset: int
    value: bytes | None


class Transport(Protocol):
    """In layout spread: the notes topic, and the shard's partition of the shares topic."""

    max_record_bytes: int

    def notes_end(self) -> int:
        """Raises if either topic is no longer what it was."""

    def shares_end(self) -> int:
        """The offset after the last record of its partition, committed or not."""

    def poll(self, seconds: float) -> Sequence[Received]:
        """What has come, or what comes first within so long."""

    def has_news(self) -> bool:
        """Whether `poll` has anything to give at once."""

    def send_note(self, value: bytes) -> None:
        """Returns once it is written. A note counts on those before it, so none may follow one that failed."""

    def share(self, merger: int, value: bytes) -> Outgoing:
        """A record of the shares topic, to go out in the shard's transaction."""


class Committer(Protocol):
    """The shard's transaction."""

    max_record_bytes: int

    def check(self) -> None:
        """Raises if the checkpoint's topic has been replaced."""

    def commit(
        self, records: Iterable[Outgoing], writes: Iterable[Write], offsets: Mapping[int, tuple[int, Answered]]
    ) -> None:
        """Publish the records and the checkpoint together, or neither. See `Store.commit`."""


class Connections(NamedTuple):
    """Those of one shard."""

    input: RecordSource
    committer: Committer
    markers: RecordSource | None = None
    transport: Transport | None = None
