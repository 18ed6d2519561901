"""Setting up a replica's shards in layout `spread`."""

from contextlib import ExitStack
from functools import partial

from kextd.checkpoints.records import Head
from kextd.checkpoints.store import Store
from kextd.daemon.connections import RecordSource
from kextd.daemon.coordinator import Coordinate
from kextd.daemon.layout import Layout
from kextd.daemon.progress import Progress
from kextd.kafka.topics import Topics
from kextd.spread import offsets
from kextd.spread.coordinator import SpreadCoordinator
from kextd.spread.transport import Transports


class SpreadLayout(Layout):
    """Each shard also reads the notes topic and its partition of the shares topic."""

    def __init__(self) -> None:
        self._transports = Transports()

    def starting_point(self, head: Head, topics: Topics, shard: int, *, is_new: bool) -> Head:
        if is_new:
            return offsets.first(head, topics, shard)
        return offsets.resumed(head, topics, shard)

    def after_gap(self, head: Head, topics: Topics, shard: int) -> Head:
        return offsets.nearest(head, topics, shard)

    def after_start_over(self, head: Head, topics: Topics, shard: int, first_note: int) -> Head:
        return offsets.at_ends(head, topics, shard, first_note)

    def reads_markers(self, shard: int) -> bool:
        """Shard 0 reads it for all."""
        return shard == 0

    def connect(
        self, store: Store, head: Head, markers: RecordSource | None, progress: Progress, resources: ExitStack
    ) -> Coordinate:
        assert head.exchange
        transport = resources.enter_context(self._transports.open(store, head.exchange, progress))
        return partial(SpreadCoordinator, transport, markers)
