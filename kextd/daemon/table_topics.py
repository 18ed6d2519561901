"""The topics of tables, which a shard reads whole, beside its input."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from functools import partial

from msgspec.structs import replace

from kextd.checkpoints.records import Head, OtherInput
from kextd.codecs.base import Record
from kextd.daemon.buffers import FETCH, PartitionGroup
from kextd.daemon.connections import RecordSource
from kextd.daemon.context import Context
from kextd.daemon.outbox import Outbox
from kextd.engine.cursor import Cursor, Partition, on_topic
from kextd.engine.engine import Engine

FETCH_SECONDS = 0.005
_AWAITED = "the end of a table's topic, where a producer may have left a transaction open"


class TableTopics:
    """How far each is read, and how far it reaches. With no such table, it does nothing."""

    def __init__(self, context: Context, sources: Mapping[str, RecordSource], head: Head) -> None:
        """`sources` are by the tables' names."""
        self._context = context
        self._sources = sources
        stored = {other.role: other for other in head.other_inputs}
        self._stored = {name: stored[context.plan.setup.tables[name].role] for name in sources}
        self._groups = {
            name: PartitionGroup(sources[name], on_topic(other.role, other.offsets), context.siblings)
            for name, other in self._stored.items()
        }
        self.positions = {p: offset for group in self._groups.values() for p, offset in group.positions().items()}
        self.ends: dict[Partition, int] = {}
        """As of the last `refresh_ends`."""
        self._moved_at = context.clock.monotonic()

    def refresh_ends(self) -> None:
        """Ask how far they reach, and take in the partitions that were added."""
        ends: dict[Partition, int] = {}
        for name, source in self._sources.items():
            partitions = source.partitions()
            if added := {partition: 0 for partition in partitions if partition not in self.positions}:
                self._groups[name].add(added)
                self.positions |= added
            ends |= source.ends(partitions)
        self.ends = ends

    def feed(self, engine: Engine, cursor: Cursor, outbox: Outbox, unread_from: float) -> bool:
        """Give the engine a batch of each partition. Returns whether it had any.

        With no windows, a row that was written after a marker is held back until that marker has been met.
        `unread_from` is the earliest timestamp that one can have which has not.
        """
        latest = math.inf
        if not self._context.plan.setup.grid:
            waiting = [barrier.time / 1000 or math.inf for barrier in engine.view.unanswered() if not barrier.reached]
            latest = max([unread_from, *waiting])
        has_moved = False
        for name, group in self._groups.items():
            if not all(buffer.records for buffer in group.buffers.values()):
                group.fetch(FETCH_SECONDS if group.awaited(self.ends) and not group.has_records() else 0)
            cursor.now = self._context.clock.time()
            for partition, buffer in group.buffers.items():
                count = bisect_right(buffer.timestamps(FETCH, cursor.now), latest)
                if count and engine.view.wants_rows(name, partition):
                    self._process(engine, outbox, name, buffer.take(count))
                    has_moved = True
                self.positions[partition] = buffer.position()
                if latest < math.inf:
                    cursor.next_row_timestamps[partition] = max(buffer.timestamps(1, cursor.now)[:1], default=0)
        self._watch(is_stalled=not has_moved and engine.view.awaits_tables())
        return has_moved

    def _process(self, engine: Engine, outbox: Outbox, name: str, records: list[Record]) -> None:
        process = partial(engine.process_table, name, records)
        rejected = self._context.progress.await_registry(process, lambda: sum(self.lags().values()))
        if self._context.shard == 0:  # every shard reads them
            outbox.add_bad_rows(records, rejected)

    def _watch(self, *, is_stalled: bool) -> None:
        """Be not ready if windows have long been waiting for a table."""
        context = self._context
        now = context.clock.monotonic()
        if not is_stalled:
            self._moved_at = now
            context.progress.done_waiting(_AWAITED)
        elif now - self._moved_at > context.timeouts.open_marker_transaction:
            context.progress.waiting_for(_AWAITED, tables=[name for name, lag in self.lags().items() if lag])

    def __bool__(self) -> bool:
        return bool(self._sources)

    def has_news(self) -> bool:
        return any(source.has_news() for source in self._sources.values())

    def lags(self) -> dict[str, int]:
        """By table: the offsets between what has been processed and the end of its topic."""
        return {
            name: sum([max(self.ends.get(partition, 0) - self.positions[partition], 0) for partition in group.buffers])
            for name, group in self._groups.items()
        }

    def for_head(self) -> list[OtherInput]:
        """Where to read on."""
        return [
            replace(other, offsets={partition.number: self.positions[partition] for partition in group.buffers})
            for other, group in zip(self._stored.values(), self._groups.values(), strict=True)
        ]
