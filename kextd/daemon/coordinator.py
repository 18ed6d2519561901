"""What differs between the layouts, as the shard's loop sees it. `local` and `spread` are the two coordinators."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

from kextd.changes import Change
from kextd.checkpoints.records import Head
from kextd.checkpoints.store import Answered, Outgoing
from kextd.codecs.base import Record
from kextd.engine.engine import Engine
from kextd.engine.watermark import Observation


class Commit(NamedTuple):
    """What a transaction holds, beside the outbox."""

    head: Head
    changes: Iterable[Change]
    answered: Mapping[int, Answered]
    """By the number of each partition that the shard reads."""
    records: Sequence[Outgoing] = ()


class Coordinator(Protocol):
    """Decides which records the engine takes next, and gives it the barriers that lie in no batch."""

    engine: Engine
    """Restored from the checkpoint."""
    is_busy: bool
    """Whether more can be taken at once."""
    is_starving: bool
    """Whether the last fetch brought nothing."""

    def read(self, seconds: float) -> Iterator[Sequence[Record]]:
        """Wait up to so long for records. Each batch has to be processed before the next is asked for."""

    def note_active(self, names: set[str]) -> None:
        """With an idle time-out: these names have had events."""

    def end_idle(self, *, is_busy: bool) -> None:
        """End the names whose idle time-out has passed."""

    def next_work(self) -> float:
        """When, by the steady clock, it has work if nothing more comes; 0 if the last `read` found some."""

    def observe(self) -> Observation:
        """Ask how far all partitions reach that the shard's streams lie on."""

    def is_commit_awaited(self) -> bool:
        """Whether anyone waits for its next checkpoint."""

    def unsent_bytes(self) -> int: ...

    def merging_count(self) -> int:
        """How many streams wait for the shares of other shards."""

    def prepare_commit(self, head: Head) -> Commit:
        """`head` has the input's offsets already. After this, only a commit or a restore may follow."""

    def committed(self) -> None: ...
