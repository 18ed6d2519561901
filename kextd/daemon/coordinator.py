"""What differs between the layouts, as the shard's loop sees it. `local` and `kextd.spread` each have one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from kextd.changes import Change
from kextd.checkpoints.records import Head
from kextd.checkpoints.store import Answered, Outgoing
from kextd.codecs.base import Record
from kextd.daemon.context import Context
from kextd.daemon.input import Input
from kextd.daemon.outbox import Outbox
from kextd.engine.engine import Engine
from kextd.engine.entries import Contents
from kextd.engine.watermark import Observation


class Commit(NamedTuple):
    """What a transaction holds, beside the outbox."""

    head: Head
    changes: Iterable[Change]
    answered: Mapping[int, Answered]
    """By the number of each partition that the shard reads."""
    records: Sequence[Outgoing] = ()


class Coordinator(ABC):
    """Decides which records the engine takes next, and gives it the barriers that lie in no batch."""

    engine: Engine
    """Restored from the checkpoint."""
    is_busy: bool
    """Whether more can be taken at once."""
    is_starving: bool
    """Whether the last fetch brought nothing."""

    @abstractmethod
    def read(self, seconds: float) -> Iterator[Sequence[Record]]:
        """Wait up to so long for records. Each batch has to be processed before the next is asked for."""

    @abstractmethod
    def note_active(self, names: set[str]) -> None:
        """With an idle time-out: these names have had events."""

    @abstractmethod
    def end_idle(self, *, is_busy: bool) -> None:
        """End the names whose idle time-out has passed."""

    @abstractmethod
    def next_work(self) -> float:
        """When, by the steady clock, it has work if nothing more comes; 0 if the last `read` found some."""

    @abstractmethod
    def observe(self) -> Observation:
        """Ask how far all partitions reach that the shard's streams lie on."""

    @abstractmethod
    def prepare_commit(self, head: Head) -> Commit:
        """`head` has the input's offsets already. After this, only a commit or a restore may follow."""

    # For a shard that works with others

    def has_news(self) -> bool:
        """Whether another shard has sent something. It is asked on another thread, while this shard rests."""
        return False

    def is_commit_awaited(self) -> bool:
        """Whether another shard waits for this one's next checkpoint."""
        return False

    def unsent_bytes(self) -> int:
        """How much is to go out to other shards with the next checkpoint."""
        return 0

    def merging_count(self) -> int:
        """How many streams wait for the shares of other shards."""
        return 0

    def committed(self) -> None:  # noqa: B027 - most have nothing that waits for it
        """Hear that what `prepare_commit` gave is committed."""


Coordinate = Callable[[Context, Input, Contents, Outbox, Head], Coordinator]
"""Makes a shard's coordinator, from what its checkpoint holds."""
