"""Questions to an engine. None changes what it will publish."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from kextd.durations import SECOND
from kextd.engine.amendments import Amendments
from kextd.engine.barrier import Barrier
from kextd.engine.barriers import Barriers
from kextd.engine.cursor import Cursor, Partition, Position
from kextd.engine.ledgers import Ledgers
from kextd.engine.sifter import Sifter
from kextd.engine.sink import DueStreams
from kextd.engine.store import StreamStore
from kextd.engine.tables import Tables
from kextd.engine.watermark import Watermark
from kextd.engine.withdrawals import Withdrawals
from kextd.problem.plan import Plan
from kextd.problem.windows import NEVER, Window
from kextd.tables.store import LookupCounts


class Size(NamedTuple):
    """What the open and the waiting streams hold."""

    open_streams: int
    waiting_streams: int
    held: int
    nbytes: int
    fullness: float
    """The greatest share of any limit."""


class LedgerSize(NamedTuple):
    """What all names' ledgers hold, as of their latest solutions."""

    pinned: int
    waiting: int
    nbytes: int


@dataclass(frozen=True)
class View:
    """An engine as its owner may see it."""

    _store: StreamStore
    _barriers: Barriers
    _due: DueStreams
    _watermark: Watermark | None
    _ledgers: Ledgers
    _withdrawals: Withdrawals
    _sifter: Sifter
    _cursor: Cursor
    _tables: Tables | None
    _amendments: Amendments

    def size(self, *, afresh: bool = False) -> Size:
        """What the streams hold. It may be a few batches old, unless it is measured afresh."""
        if afresh:
            self._store.measure()
        tally = self._store.tally
        waiting = len(self._barriers)
        return Size(tally.streams - waiting, waiting, tally.held, tally.nbytes, tally.fullness())

    def has_spare_memory(self) -> bool:
        return self._store.tally.has_spare_memory()

    # Streams

    def waiting_count(self) -> int:
        return len(self._barriers)

    def due_count(self) -> int:
        """How many due streams are not yet handed over."""
        return len(self._due)

    def open_names(self) -> set[str]:
        return {stream.name for stream in self._store.open_streams()}

    def is_open(self, name: str) -> bool:
        return self._store.is_open(name)

    def open_windows(self) -> list[Window]:
        """Those that have events, and those in which a withdrawal is to reach a ledger."""
        return list({*self._store.open_windows(), *self._withdrawals.windows()})

    def awaits_solutions(self) -> bool:
        """Whether the reading has to wait for due streams: they read tables, or a later one is too large to go on."""
        return (self._tables is not None and self._store.due_count() > 0) or self._sifter.awaits_solutions()

    def awaited_watermark(self) -> int:
        """The least watermark at which a window that is too large to go on can be thinned; NEVER if none waits."""
        return self._sifter.awaited_watermark(self.watermark())

    def plans(self) -> Mapping[Plan, int]:
        """How many streams that take events there are for each plan."""
        return dict(self._store.plans())

    def is_open_under(self, name: str, plan: Plan) -> bool:
        streams = [self._store.find(name), *self._store.windows_of(name)]
        return any(stream and stream.plan is plan for stream in streams)

    # Ledgers

    def ledger_size(self) -> LedgerSize:
        """On a quiet topic no window closes, so the pins that have run out by the clock are counted out here."""
        if self._watermark:
            time = self._watermark.quiet_time()
        else:
            time = NEVER if self._cursor.is_behind else int((self._cursor.now or 0) * SECOND)
        return LedgerSize(self._ledgers.pinned_at(time), self._ledgers.waiting, self._ledgers.nbytes)

    def is_amending(self) -> bool:
        """Whether an import is whole, and not yet applied."""
        return self._amendments.next_order is not None

    def amended_bytes(self) -> int:
        """Of the parcels that have come or been applied since the last commit."""
        return self._amendments.unsaved_bytes

    # Tables

    def table_rows(self) -> dict[str, int]:
        """How many keys of each table have a row."""
        return {name: table.live for name, table in self._tables.store.items()} if self._tables else {}

    def table_lookups(self) -> dict[str, LookupCounts]:
        return {name: table.lookups for name, table in self._tables.store.items()} if self._tables else {}

    def table_bytes(self) -> int:
        return self._tables.nbytes() if self._tables else 0

    def awaits_tables(self) -> bool:
        """Whether a window would close, but for rows that are written and not yet read."""
        clock = self._tables.clock if self._tables else None
        return clock is not None and clock.knows_ends and clock.holds_up(self.watermark())

    def wants_rows(self, table: str, partition: Partition) -> bool:
        """False if that partition of a table's topic is so far ahead of the input that it should wait."""
        if not self._tables or len(self._barriers):
            return True
        return not self._tables.is_far_ahead(table, partition, self.watermark())

    # Barriers

    def unanswered(self) -> list[Barrier]:
        """The barriers whose solutions are not yet retired."""
        return [stream.barrier for stream in self._store.unanswered() if stream.barrier]

    def unanswered_positions(self) -> list[Position]:
        """Where the markers and the imports were met that have not had their effect yet."""
        return [barrier.position for barrier in self.unanswered() if barrier.position] + self._amendments.positions()

    def last_ends(self) -> list[tuple[str, Barrier]]:
        """The latest waiting end of each name."""
        return self._barriers.last_ends()

    def knows_marker(self, name: str, marker_id: str) -> bool:
        return self._barriers.knows(name, marker_id)

    # Time

    def watermark(self) -> int:
        return self._watermark.value if self._watermark else NEVER

    def stream_times(self) -> Mapping[Partition, int]:
        return self._watermark.times() if self._watermark else {}

    def stream_time(self, partition: Partition) -> int:
        return self._watermark.time_of(partition) if self._watermark else NEVER

    def idle_partitions(self) -> Collection[Partition]:
        return frozenset(self._watermark.idle) if self._watermark else ()

    def signs_of_life(self) -> int:
        """Counts up whenever the shard's own partitions show one."""
        return self._watermark.signs_of_life if self._watermark else 0

    def wants_observation(self) -> bool:
        """Whether a window could close if the idle partitions were known to be idle still, or the tables' ends were."""
        clock = self._tables.clock if self._tables else None
        if clock and not clock.knows_ends and clock.holds_up(self.watermark()):
            return True
        return self._watermark is not None and self._watermark.wants_observation()
