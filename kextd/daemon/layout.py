"""What differs between the layouts while a shard is set up. Once it runs, that is its `Coordinator`."""

from contextlib import ExitStack

from kextd.checkpoints.records import Head
from kextd.checkpoints.store import Store
from kextd.daemon.connections import RecordSource
from kextd.daemon.coordinator import Coordinate
from kextd.daemon.local import LocalCoordinator
from kextd.daemon.progress import Progress
from kextd.kafka.topics import Topics


class Layout:
    """Layouts `topic` and `keyed`, whose shards have nothing to do with each other. `kextd.spread` has the third."""

    def starting_point(self, head: Head, topics: Topics, shard: int, *, is_new: bool) -> Head:
        """The head that a shard starts from, given one that fits the input. Raises if it cannot go on from that."""
        return head

    def after_gap(self, head: Head, topics: Topics, shard: int) -> Head:
        """The head that `kextd reset --accept-gap` writes."""
        return head

    def after_start_over(self, head: Head, topics: Topics, shard: int, first_note: int) -> Head:
        """The head that `kextd reset --start-over` writes. `first_note` is where any notes topic ended."""
        return head

    def reads_markers(self, shard: int) -> bool:
        """Whether a shard reads the marker topic. One that does not may still ask how far that reaches."""
        return True

    def connect(
        self, store: Store, head: Head, markers: RecordSource | None, progress: Progress, resources: ExitStack
    ) -> Coordinate:
        """Open what a shard needs beyond its input, and return what makes its coordinator."""
        return LocalCoordinator
