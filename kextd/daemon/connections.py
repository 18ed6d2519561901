"""All that a shard's loop needs of the outside. `kafka_connections` has them on Kafka.

After any error from one of them, the shard is thrown away and restored.
"""

from collections.abc import Collection, Iterable, Mapping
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
        """By the partitions' numbers: the leader epoch of the last record before each position, where one is known.

        It is asked before each commit, and raises if the log has lost records that were read.
        """

    def last_error(self) -> str | None: ...

    def is_throttled(self) -> bool:
        """Whether the broker has lately paused the fetching, for a quota."""


class Committer(Protocol):
    """The shard's transaction."""

    max_record_bytes: int

    def check(self) -> None:
        """Raises if the checkpoint's topic has been replaced."""

    def commit(
        self, records: Iterable[Outgoing], writes: Iterable[Write], offsets: Mapping[int, tuple[int, Answered]]
    ) -> None:
        """Publish the records and the checkpoint together, or neither. See `Store.commit`."""
