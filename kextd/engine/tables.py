"""Tables as a source of the engine: when a row begins to count, and how long windows have to wait for rows.

A table's own topic follows the input's rule for time. But a partition that is read to its end holds no window open:
once the input has passed a time, and the table is read as far as it reached after that, windows close up to there.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import msgspec

from kextd.changes import Changes
from kextd.codecs.base import Record
from kextd.constraints.base import groups
from kextd.durations import SECOND
from kextd.engine.cursor import Cursor, Offsets, Partition, Position, input_partition
from kextd.engine.entries import TABLE, TABLE_CLOCK, TABLE_KEYS
from kextd.engine.ledgers import Ledgers
from kextd.engine.store import StreamStore
from kextd.engine.watermark import Arrivals, Saved, Watermark
from kextd.errors import BadEvent, KextdError
from kextd.ledger.amendment import ImportedRow
from kextd.ledger.ledger import Ledger
from kextd.ledger.readers import RowKey
from kextd.problem.lines import Line
from kextd.problem.plan import Plan
from kextd.problem.tables import TableSetup, no_key
from kextd.problem.times import timestamps_of
from kextd.problem.windows import FOREVER, NEVER, Grid, Window
from kextd.tables.joining import Decoders, Facts
from kextd.tables.pairing import CHUNK, PairIndex
from kextd.tables.reading import Read, TableReader
from kextd.tables.store import AsOf, Row, RowStore

MOST_SURPLUS = 100_000
"""With so many earlier rows kept for windows that are yet to close, a table is read no further ahead of the input."""
KEYLESS = 10
"""So many lookups have to lack a key before that is taken for a mistake, and not for a few bad events."""


class TableClock:
    """How far the tables' own topics let windows close."""

    def __init__(self, grid: Grid, cursor: Cursor, stored: bytes | None, watermark: int) -> None:
        saved = msgspec.msgpack.decode(stored, type=Saved) if stored else Saved(grid.shape, watermark)
        self._grid = grid
        self._cursor = cursor
        self._times = Watermark(grid, cursor.table_positions, Saved(grid.shape, NEVER, saved.partitions), is_share=True)
        self.ceiling = saved.watermark
        """No window may close that ends after this."""
        self._awaited: tuple[int, Offsets] | None = None
        """A watermark of the input, and how far the tables reached after that."""

    def saved(self) -> bytes:
        return msgspec.msgpack.encode(Saved(self._grid.shape, self.ceiling, self._times.saved().partitions))

    def take(self, partition: Partition, arrivals: Arrivals) -> list[int]:
        """Returns the records' horizons."""
        return self._times.take(partition, arrivals, self._cursor.now or 0).horizons

    def horizon_of(self, partition: Partition) -> int:
        return self._times.times().get(partition, NEVER) - self._grid.grace

    def observe(self, watermark: int, ends: Offsets) -> None:
        """`ends` were asked for after the input had come to this watermark."""
        self.update(watermark)
        if not self._awaited and watermark > self.ceiling:
            self._awaited = watermark, ends

    def update(self, watermark: int) -> None:
        """Raise the ceiling as far as the tables are read, and no further than the input's watermark."""
        passed, ends = self._awaited or (NEVER, {})
        positions = self._cursor.table_positions
        read = {partition for partition, end in ends.items() if positions.get(partition, 0) >= end}
        allowed = [max(self.horizon_of(p), passed if p in read else NEVER) for p in positions.keys() | ends.keys()]
        self.ceiling = max(self.ceiling, min([watermark, *allowed]))
        if self.ceiling >= passed:
            self._awaited = None

    def holds_up(self, watermark: int) -> bool:
        """Whether a window would close, but for the tables."""
        return watermark > NEVER and self.ceiling < self._grid.closed_by(watermark)

    @property
    def knows_ends(self) -> bool:
        return self._awaited is not None


class Tables:
    """A shard's tables. Their rows change only while no stream is being settled."""

    def __init__(self, plan: Plan, streams: StreamStore, ledgers: Ledgers, cursor: Cursor, changes: Changes) -> None:
        lookups = plan.lookups
        assert lookups
        self._grid = plan.setup.grid
        self._streams = streams
        self._ledgers = ledgers
        self._cursor = cursor
        self._setups = setups = plan.setup.tables
        self._readers = {name: TableReader(plan, table) for name, table in setups.items()}
        unstored = Changes(is_stored=False)
        own = {name: unstored if table.file_rows else changes.under(_prefix(table)) for name, table in setups.items()}
        self.store = RowStore(own, self._grid)
        self._changes = changes
        self._with_keys: set[str] = set()
        """The tables for which some element has had a key, each with the fields of that key."""
        decoders = Decoders(plan, lookups)
        index = None
        if lookups.pair:
            index = self.store[lookups.pair].watcher = PairIndex(lookups, decoders, plan.setup.zone)
        reads_now = lookups.reads_now()
        self._facts = Facts(plan, lookups, decoders, self.store, index, reads_now, AsOf(NEVER, 0), None, NEVER)
        self.clock: TableClock | None = None
        """With windows, in a daemon that reads tables from their own topics."""
        self.closed_until = NEVER
        """The windows that end by then are closed. The engine keeps it up to date."""
        for table in setups.values():
            self._load_file(table)

    def _load_file(self, table: TableSetup) -> None:
        lines = [Line(data, number) for number, data in table.file_rows()] if table.file_rows else []
        for first in range(0, len(lines), CHUNK):
            read = self._readers[table.name].read(lines[first : first + CHUNK], None)
            for index, error in read.rejected:
                raise KextdError(f"{table.options.file}, line {lines[first + index].number}: {error}")
            self._add(table.name, [row for _, row in read.rows])

    def restore(self, stored: Mapping[str, bytes], watermark: int) -> None:
        for name, table in self._setups.items():
            self.store[name].restore(pages_of(table, stored))
            self._streams.reserve_serial(max([row.arrival for row in self.store[name]], default=0))
        if self._grid and self._cursor.table_positions:
            self.clock = TableClock(self._grid, self._cursor, stored.get(TABLE_CLOCK), watermark)
        self._with_keys = msgspec.msgpack.decode(stored.get(TABLE_KEYS, b"\x90"), type=set[str])
        self._check_limits()

    def check_keys(self) -> None:
        """Raises if the first elements that ever looked for a table's row all had no key, as after a misspelling."""
        lookups = self._facts.lookups
        for name, table in self.store.items():
            if table.lookups.asked and (known := f"{name} {lookups.on(name)}") not in self._with_keys:
                if table.lookups.with_key:
                    self._with_keys.add(known)
                    self._changes.put(TABLE_KEYS, msgspec.msgpack.encode(sorted(self._with_keys)))
                elif table.lookups.asked >= KEYLESS:
                    raise KextdError(f"{no_key(lookups, name)}. Their solutions are not published, and nothing is lost")

    # Rows

    def read_input(self, records: Sequence[Record]) -> dict[str, Read]:
        """What some records of the input say of the tables that lie there. It changes nothing."""
        return {name: self.read(name, records) for name, table in self._setups.items() if table.is_on_input}

    def read(self, name: str, records: Sequence[Record]) -> Read:
        return self._readers[name].read(records, self._cursor.now)

    def take_input(self, reads: Mapping[str, Read], records: Sequence[Record], run: range, horizons: list[int]) -> None:
        """Take the rows among some of those records. `horizons` are by index, and empty with no windows."""
        for name, read in reads.items():
            rows = [(index, row) for index, row in read.rows if index in run]
            for index, row in rows:
                stand_in = self._cursor.stand_ins.get(records[index].offset())
                if stand_in and row.since == NEVER:  # a file's row with no time goes by the rows before it
                    row.since = stand_in.time
                    row.stamp = (stand_in.time, *row.stamp[1:])
                row.since = max(row.since, horizons[index]) if horizons else NEVER
            self._take(name, [(row, 0) for _, row in rows], input_partition)

    def take_topic(self, name: str, records: Sequence[Record], read: Read) -> None:
        """Take the rows among some records of one partition of a table's own topic."""
        role = self._setups[name].role
        rows = [(row, self._cursor.timestamp_of(records[index])) for index, row in read.rows]
        if self.clock:
            times: list[int | None] = [None] * len(records)
            for index, row in read.rows:
                times[index] = row.since if row.since > NEVER else None
            arrivals = Arrivals(times, timestamps_of(records), (), records[-1].offset())
            horizons = self.clock.take(Partition(role, records[0].partition()), arrivals)
            for index, row in read.rows:
                row.since = max(row.since, horizons[index])
        self._take(name, rows, lambda number: Partition(role, number))

    def take_imported(self, rows: Sequence[ImportedRow]) -> None:
        """Each comes before any other row of its key that has its time."""
        for name, places in groups([row.table for row in rows]).items():
            own = [rows[place] for place in places]
            made = [Row(row.key, row.data, (row.time, -1, -1), row.time, row.until) for row in own]
            self._take(name, [(row, 0) for row in made], input_partition)

    def _take(self, name: str, rows: list[tuple[Row, int]], partition_of: Callable[[int], Partition]) -> None:
        """Each row comes with the timestamp for `Barrier.has_before`.

        With no windows, the order of the barriers stands for time.
        """
        if not rows:
            return
        waiting = [stream.barrier for stream in self._streams.unanswered() if stream.barrier]
        waiting = sorted([one for one in waiting if one.until and not one.reached], key=lambda one: one.order)
        unmarked = self._streams.last_serial + 1
        for row, timestamp in rows:
            _, number, offset = row.stamp
            row.arrival = unmarked
            if waiting:
                position = Position(partition_of(number), offset)
                row.arrival = next((one.order for one in waiting if one.has_before(position, timestamp)), unmarked)
            if self._grid:
                row.since = max(row.since, self.closed_until)
            else:
                row.since = row.arrival
                row.stamp = row.arrival, number, offset
                row.until = FOREVER if row.data else row.arrival
        self._add(name, [row for row, _ in rows])

    def _add(self, name: str, rows: list[Row]) -> None:
        self.store[name].add(rows)
        self._check_limits()

    def _check_limits(self) -> None:
        count = sum(map(len, self.store.values()))
        limit = self._streams.tally.limits.passed_by(count, self.nbytes())
        if not limit:
            return
        largest = max(self.store, key=lambda name: self.store[name].nbytes)
        raise KextdError(
            f"the tables would have {count:,} rows, and pass {limit}; the largest is {largest}. No row was "
            "dropped. Raise the limit; `keep`, `where` or `delete_when` keeps a table smaller"
        )

    def nbytes(self) -> int:
        """An estimate of the memory in use."""
        return sum([table.nbytes + (table.watcher.nbytes() if table.watcher else 0) for table in self.store.values()])

    def is_far_ahead(self, name: str, partition: Partition, watermark: int) -> bool:
        """Whether a partition of a table's topic had better wait for the input."""
        if not self.clock or self.store[name].surplus() < MOST_SURPLUS:
            return False
        return self.clock.horizon_of(partition) > watermark

    # Streams

    def facts(self, order: int) -> Facts:
        """For a stream whose barrier has this order. A window is yet to give them its end."""
        complete_until = self.closed_until if self._grid else FOREVER
        return self._facts._replace(as_of=AsOf(order + 1, order), complete_until=complete_until)

    def next_window_end(self) -> list[int]:
        """The end of the next window in which a row that a ledger reads has changed by now, if there is one.

        On a quiet input, no event would close that window.
        """
        log = self.store.log
        now = round((self._cursor.now or 0) * SECOND)
        seen = self.closed_until
        while self._grid and (time := log.next_change(seen)) < now:
            seen = time + 1
            changes = log.changes(time, seen)
            if any(not one.readers.is_complete or one.readers.among(changes) for one in self._ledgers.at_rest()):
                return [self._grid.last_end(max(time, 0))]
        return []

    def catch_up(self) -> list[tuple[str, Window]]:
        """Forget the rows that no stream can see any more. Call it only while none is due.

        Returns the names whose ledgers have rows to follow in windows that are closed, each with the last of those.
        """
        waiting = [stream.barrier.order for stream in self._streams.unanswered() if stream.barrier]
        if not self._grid:
            self._fold_between_markers(min(waiting, default=self._streams.last_serial + 1) + 1)
            return []
        if self.closed_until == NEVER or self.store.log.next_change(NEVER) == FOREVER:
            return []
        is_over = self.closed_until == FOREVER
        last = max(self.store.log.last_change(), 0) + 1 if is_over else self._grid.closed_by(self.closed_until)
        window = self._grid.first_ending_from(last)
        if self.store.log.next_change(NEVER) >= window.end:
            return []
        behind = self._behind(self._ledgers.at_rest(), window.end)
        if not is_over:
            floor = min([window.end, self._ledgers.earliest_wake(), *[ledger.readers.seen for ledger in behind]])
            self.store.fold(floor)
        return [(ledger.name, window) for ledger in behind if ledger.settled < window.end]

    def _behind(self, ledgers: Iterable[Ledger], end: int) -> list[Ledger]:
        """Those that a change before this time bears on."""
        changes: dict[int, set[RowKey]] = {}
        found = []
        for ledger in ledgers:
            readers = ledger.readers
            if (ledger.pins or ledger.waiting) and self.store.log.next_change(readers.seen) < end:
                if readers.seen not in changes:
                    changes[readers.seen] = self.store.log.changes(readers.seen, end)
                reads_all = not readers.is_complete or (self._facts.pairs and ledger.waiting)
                if reads_all or readers.among(changes[readers.seen]):
                    found.append(ledger)
        return found

    def _fold_between_markers(self, floor: int) -> None:
        if self.store.log.next_change(NEVER) < floor:
            readers = [ledger.readers for ledger in self._ledgers.at_rest() if ledger.readers]
            changes = self.store.log.changes(NEVER, floor) if readers else set()
            for one in readers:
                one.behind |= one.of(changes)
            self.store.fold(floor)


def _prefix(table: TableSetup) -> str:
    return f"{TABLE}{table.identity}"


def pages_of(table: TableSetup, stored: Mapping[str, bytes]) -> list[tuple[int, bytes]]:
    """In order, each with its number."""
    prefix = _prefix(table)
    return sorted([(int(entry[len(prefix) :], 16), stored[entry]) for entry in stored if entry.startswith(prefix)])


def orphans(stored: Iterable[str], plan: Plan) -> list[str]:
    """The entries of tables that are gone, or have changed."""
    own = tuple([_prefix(table) for table in plan.setup.tables.values() if not table.file_rows])
    return [entry for entry in stored if entry.startswith(TABLE) and not entry.startswith(own)]


def rejections(reads: Mapping[str, Read]) -> dict[int, BadEvent]:
    """By index: the records that some table cannot read."""
    return {index: error for read in reads.values() for index, error in read.rejected}
