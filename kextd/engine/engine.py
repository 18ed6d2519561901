"""The engine: records and time in, streams to solve out. The daemon, `solve`, `check` and `Solver` all drive it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec

from kextd.changes import Change, Changes
from kextd.codecs.base import Record
from kextd.durations import SECOND
from kextd.engine import edits, entries, snapshots
from kextd.engine.amending import Amender
from kextd.engine.amendments import Amendments
from kextd.engine.barrier import Aligned, Barrier, BarrierNews, CopyMet, Followed, MarkerMet, WentIdle, WindowEnded
from kextd.engine.barriers import Barriers
from kextd.engine.closing import Closer
from kextd.engine.cursor import Cursor, Partition, Position, input_partition
from kextd.engine.ended import Ended
from kextd.engine.entries import Contents
from kextd.engine.holders import Holders
from kextd.engine.intake import Intake, Parts, Processed, Stopped, needs_holders
from kextd.engine.ledgers import Ledgers
from kextd.engine.levels import LevelCount
from kextd.engine.plans import Plans
from kextd.engine.settle import Due, Settled
from kextd.engine.sifter import Sifter
from kextd.engine.sink import DueStreams, Sink
from kextd.engine.store import Guides, StreamStore
from kextd.engine.stream import Stream
from kextd.engine.tables import Tables, orphans, rejections
from kextd.engine.upgrade import upgrade
from kextd.engine.view import View
from kextd.engine.watermark import Arrivals, Observation, Report, Saved, Watermark
from kextd.engine.withdrawals import Withdrawals
from kextd.errors import BadEvent
from kextd.history.filed import Filed
from kextd.problem.batch import Batch, Withdrawal
from kextd.problem.markers import Parcel
from kextd.problem.options import Limits
from kextd.problem.windows import FOREVER, NEVER
from kextd.solver import Memory
from kextd.solver.elements import ids_of, pick
from kextd.tables.reading import Read

FEW_BARRIERS = 100
"""So many are looked at whenever the reading moves. More are only after as many records, or now and then."""


class ReadUntil(NamedTuple):
    """No row is left in a file that is dated before this. With FOREVER, none is left at all."""

    time: int


class Engine:
    """The streams of one shard, and all that decides which stream an event is of and when a stream closes.

    `process` a batch, or take a `barrier` from elsewhere; `advance` when the cursor or the time has moved; `settle`
    what is `ready`, and `retire` it; store the `changes`. `view` answers questions.
    """

    def __init__(
        self,
        plans: Plans,
        memory: Memory,
        limits: Limits,
        cursor: Cursor,
        *,
        stored: Contents | None = None,
        tick: Callable[[], None] = lambda: None,
        sink: Sink | None = None,
        guides: Guides | None = None,
    ) -> None:
        """It goes on from what is `stored`. The entries of streams are taken out of that, to free their memory, and
        `tick` is called between long steps.

        With a `sink`, its streams are shares: closed ones go there, and only those that it `adopt`s are ready.
        """
        plan = plans.current
        self._plans = plans
        self._cursor = cursor
        self._grid = grid = plan.setup.grid
        self._changes = changes = Changes(is_stored=cursor.is_endless)
        self.edit = edits.Edit()
        """What a changed problem has done to the ledgers that were stored."""
        if stored:
            plans.restore(stored.entries)
            upgrade(stored, plan, memory, changes, tick, has_shares=sink is not None)
            self.edit = edits.apply(stored, plans)
            while self.edit.entries:
                changes.put(*self.edit.entries.popitem())
        clock = entries.read_clock(stored.entries) if stored else None

        self.ended = Ended(changes)
        self._store = store = StreamStore(plan, memory, limits, guides or {})
        self.output = store.output
        self._ledgers = ledgers = Ledgers(plan, memory, limits, changes)
        self._holders = Holders(ledgers)
        self._withdrawals = withdrawals = Withdrawals(grid, self._holders, store.tally, changes)
        self._tables = tables = Tables(plan, store, ledgers, cursor, changes) if plan.lookups else None
        self._due = DueStreams(store, self.ended, cursor, ledgers, tables)
        closer = Closer(store, withdrawals, ledgers, self._due if sink is None else sink)
        self._barriers = Barriers(store, cursor, self.ended, closer, self._due.may_copy, ledgers)
        self._sifter = Sifter(store, self._barriers, ledgers, withdrawals)
        self._parts = Parts(
            store, self._barriers, ledgers, withdrawals, self._holders, self._sifter, cursor, self.amend
        )
        self._amendments = Amendments(store, cursor, changes)
        self._watermark = None
        if grid and cursor.is_endless:
            self._watermark = Watermark(grid, cursor.positions, clock, is_share=sink is not None)
        self._file_watermark = NEVER
        self.view = View(
            store,
            self._barriers,
            self._due,
            self._watermark,
            ledgers,
            withdrawals,
            self._sifter,
            cursor,
            tables,
            self._amendments,
        )
        self.levels = LevelCount(store, withdrawals, ledgers, cursor, tables)
        self._unreached_records = 0
        self._reached_at = 0.0
        self.has_dropped_rows = False
        """Whether what is stored had the rows of a table that has gone or changed."""
        self._restore_tables(stored.entries if stored else {})
        if stored:
            self._restore(stored.entries, clock, tick)

    @property
    def _closed_until(self) -> int:
        """The windows that end by then are closed."""
        if self._tables and self._tables.clock:
            return self._tables.clock.ceiling
        return self._watermark.value if self._watermark else self._file_watermark

    def process(self, records: Sequence[Record], *, stop_at_rejection: bool = False) -> Processed:
        """Take a batch that is not empty. If it raises `Unavailable`, nothing has changed."""
        store = self._store
        batches = {store.plan: store.plan.read(records, self._cursor.now)}
        for older in store.plans():
            if older is not store.plan:
                batches[older] = older.read(records, self._cursor.now)
        rows = self._tables.read_input(records) if self._tables else {}
        if schemas := batches[store.plan].schemas:
            self._plans.use_schemas(set(schemas))

        if self._tables:
            self._due.wake_ledgers(self._closed_until)

        intake = Intake(batches, self._parts, self._closed_until, stop_at_rejection=stop_at_rejection)
        with suppress(Stopped):
            start = 0
            for marker in intake.marker_indexes():
                self._take(intake, range(start, marker), rows)
                self._take(intake, range(marker, marker + 1), {})
                start = marker + 1
            self._take(intake, range(start, len(records)), rows)
        if rows:
            intake.reject_rows(rejections(rows))
        intake.result.rejected.sort(key=lambda rejection: rejection[0])
        self._sifter.sift(self._closed_until)
        self._holders.tidy()
        self._unreached_records += len(records)
        if store.tally.is_cheap_to_measure():
            store.measure()
        return intake.result

    def process_table(self, name: str, records: Sequence[Record]) -> list[tuple[int, BadEvent]]:
        """Take some records of one partition of a table's own topic. Returns those that are rejected, by index."""
        assert self._tables
        read = self._tables.read(name, records)
        self._due.wake_ledgers(self._closed_until)
        self._tables.take_topic(name, records, read)
        return read.rejected

    def _take(self, intake: Intake, run: range, rows: Mapping[str, Read]) -> None:
        """Take records among which no stream ends, and close the windows that the watermark has passed by then."""
        if self._watermark:
            self._time(intake, run)
        if self._tables:
            self._tables.take_input(rows, intake.result.batch.records, run, intake.horizons)
        intake.take_run(run)
        if self._watermark:
            self._close_windows()

    def _time(self, intake: Intake, run: range) -> None:
        """Give each record its horizon."""
        assert self._watermark
        batch = intake.result.batch
        for partition, indexes in _by_partition(batch, run).items():
            arrivals = Arrivals(
                times=pick(batch.times, indexes),
                timestamps=pick(batch.timestamps, indexes),
                releases=_releases(batch, indexes) if self._ledgers.are_in_use else (),
                last_offset=batch.records[indexes[-1]].offset(),
            )
            intake.set_timing(indexes, self._watermark.take(partition, arrivals, self._cursor.now or 0))

    def _close_windows(self) -> None:
        if self._watermark:
            self._watermark.include(self._cursor.positions, own=True)
            self._watermark.update()
            if self._tables and self._tables.clock:
                self._tables.clock.update(self._watermark.value)
        if self._tables:
            self._tables.closed_until = self._closed_until
        if (watermark := self._closed_until) > NEVER:
            self._hand_out_withdrawals(watermark)
            self._barriers.close_windows(watermark)
            self._withdrawals.forget(watermark)
            self._ledgers.note_watermark(watermark)

    def _hand_out_withdrawals(self, watermark: int) -> None:
        """Each that reaches a ledger in a window which is about to close gets a stream there, if it has none."""
        while window := self._withdrawals.next_for_ledgers(watermark):
            for name, withdrawals in self._withdrawals.hand_out(window).items():
                if (closed_until := self._ledgers.closed_until(name)) >= window.end:
                    for withdrawal in withdrawals:
                        self._withdrawals.put_off(withdrawal, name, closed_until)
                    continue
                stream = self._store.find(name, window)
                if not stream:
                    stream = self._store.empty(name, window)
                    self._store.open(stream)
                stream.filed = stream.filed or Filed(stream.plan)
                stream.filed.withdrawals += withdrawals

    def barrier(self, news: BarrierNews) -> None:
        """Take a barrier that lies in no batch, or news of one. A marker raises BadEvent at the limit on streams."""
        match news:
            case MarkerMet():
                self._barriers.meet(news)
            case WentIdle(name, before, time):
                self._barriers.end_here(name, "idle", before, round(time * SECOND))
            case Aligned(name, barrier):
                self._barriers.add(name, barrier)
            case CopyMet(name, marker_id, position):
                self._barriers.narrow(name, marker_id, position)
            case Followed(name, ticket):
                self._barriers.follow(name, ticket)
            case WindowEnded(name, window):
                self._barriers.end_window(name, window)

    def amend(self, parcel: Parcel, position: Position | None = None) -> None:
        """Take a part of an import. One with no position comes before all that is due. May raise BadEvent."""
        if position:
            self._due.wake_ledgers(self._closed_until)
        self._amendments.take(parcel, position, self._store.last_serial if position else 0, self._closed_until)

    def apply_amendments(self) -> None:
        """Go on with an import, if it is the turn of one."""
        order = self._amendments.next_order
        if order is not None and self._due.is_at_rest(order):
            self._amendments.apply_some(Amender(self._parts, self._plans, self._tables, self._closed_until).apply)

    def advance(self, news: Observation | ReadUntil | None = None) -> list[Partition]:
        """Close what the cursor and the time have reached.

        Returns the only partitions to read for now, if so many streams wait for them that the shard is nearly full.
        """
        if isinstance(news, Observation) and self._watermark:
            self._observe(self._watermark, news)
        elif isinstance(news, ReadUntil) and self._grid:
            watermark = news.time - self._grid.grace if NEVER < news.time < FOREVER else news.time
            self._file_watermark = max(self._file_watermark, watermark)
        self._reach_barriers()
        self._close_windows()
        if isinstance(news, ReadUntil) and news.time == FOREVER:
            for stream in list(self._store.open_streams()):
                self._barriers.end_here(stream.name, "end")
        self._due.wake_ledgers(self._closed_until)
        return [partition for partition in self._barriers.relieve() if partition not in self._cursor.table_positions]

    def _observe(self, watermark: Watermark, observation: Observation) -> None:
        tables = self._tables
        ends = [window.end for window in self.view.open_windows()]
        if tables and len(watermark.idle) == len(observation.ends):
            ends += tables.next_window_end()
        watermark.observe(observation, ends)
        if tables and tables.clock:
            watermark.update()
            tables.clock.observe(watermark.value, observation.table_ends)

    def hear(self, report: Report) -> None:
        """Take in how far another shard's time has come. The next `advance` acts on it."""
        if self._watermark:
            self._watermark.hear(report)

    def _reach_barriers(self) -> None:
        waiting = len(self._barriers)
        now = self._cursor.now or 0
        is_overdue = abs(now - self._reached_at) > waiting * 1e-4
        all_names = waiting <= max(FEW_BARRIERS, self._unreached_records) or is_overdue
        self._barriers.reach(all_names=all_names)
        if all_names:
            self._unreached_records = 0
            self._reached_at = now

    def ready(self) -> Iterator[Due]:
        """Hands over the due streams, each once. They stay in the checkpoint until they are retired."""
        return iter(lambda: self._due.pop(self._amendments.next_order), None)

    def retire(self, settled: Settled) -> None:
        """Forget a stream whose solution goes out with the next checkpoint. That may make others due."""
        stream = settled.due.stream
        if self._tables and self._cursor.is_endless:
            self._tables.check_keys()
        self._due.retire(settled)
        self._holders.retire(stream)
        self.levels.forget(stream)
        self._barriers.reach_name(stream.name)

    def adopt(self, stream: Stream, barrier: Barrier | None = None) -> None:
        """Take in a stream that was made elsewhere: as an open one or, with its barrier, as one that is due."""
        if barrier:
            self._due.add(stream, barrier)
        else:
            stream.serial = self._store.next_serial()
            self._store.open(stream)

    def changes(self, more_plans: Iterable[str] = ()) -> Iterator[Change]:
        """What differs from the checkpoint, which is taken to be brought up to date.

        `more_plans` are the keys of plans to keep, though no stream of the engine is under them.
        """
        store = self._store
        self._amendments.before_commit()
        yield from self._changes.take()
        for serial, stream in store.take_changed():
            if stream:
                yield Change(str(serial), *snapshots.update(stream))
            else:
                yield Change(str(serial), None)
        if self._watermark:
            yield Change(entries.CLOCK, msgspec.msgpack.encode(self._watermark.saved()))
        if self._tables and self._tables.clock:
            yield Change(entries.TABLE_CLOCK, self._tables.clock.saved())
        in_use = {*store.plans(), *(stream.plan for stream in store.unanswered()), *map(self._plans.get, more_plans)}
        yield from self._plans.changes(in_use)

    def _restore_tables(self, stored: Mapping[str, bytes]) -> None:
        for entry in orphans(stored, self._plans.current):
            self._changes.put(entry, None)
            self.has_dropped_rows = True
        if self._tables:
            self._tables.restore(stored, self._closed_until)
            self._tables.closed_until = self._closed_until
        elif entries.TABLE_KEYS in stored:
            self._changes.put(entries.TABLE_KEYS, None)
        if entries.TABLE_CLOCK in stored and not (self._tables and self._tables.clock):
            self._changes.put(entries.TABLE_CLOCK, None)

    def _restore(self, stored: dict[str, bytes], clock: Saved | None, tick: Callable[[], None]) -> None:
        for entry in filter(entries.is_ended_page, stored):
            self.ended.restore(int(entry), stored[entry])
        self._ledgers.restore(stored, self._closed_until)
        self._amendments.restore(stored)
        streams = []
        for entry in sorted(filter(entries.is_stream, stored), key=int):
            tick()
            streams.append(snapshots.resume(stored.pop(entry), self._plans.get, self._store.memory, int(entry)))
            self._store.reserve_serials(streams[-1])
        former, self.edit.former_handles = self.edit.former_handles, None
        if former:
            _withdraw_by_id(streams, former)
        self._withdrawals.restore(stored, self._closed_until, former, for_ledgers=self._ledgers.are_in_use)
        entries.check_grid(clock, [(stream.window, stream.barrier) for stream in streams], self._grid)

        if needs_holders({self._plans.current, *(stream.plan for stream in streams)}, self._ledgers):
            for name in self._ledgers.names():
                self._holders.add(name, self._ledgers.ids(name))
            for stream in streams:
                self._holders.add(stream.name, ids_of(stream.elements()), stream)
        for stream in streams:
            self._sifter.note(stream)
        self._place(streams)
        if former:
            for stream in streams:
                self._store.rewrite(stream)
        self._barriers.reach(all_names=True)
        self._store.measure()

    def _place(self, streams: list[Stream]) -> None:
        """Put restored streams in their states. No barrier waits past the input's ends as they are now."""
        with_barriers = []
        for stream in streams:
            if stream.barrier:
                with_barriers.append((stream.barrier, stream))
            else:
                self._store.open(stream)
        ends = {**self._cursor.ends(None), **self._cursor.table_ends()} if with_barriers else {}
        for barrier, stream in sorted(with_barriers, key=lambda pair: pair[0].order):
            if barrier.reached:
                self._due.add(stream, barrier, is_stored=True)
            else:
                barrier.until = {p: min(until, ends.get(p, 0)) for p, until in barrier.until.items()}
                self._store.wait(stream, barrier)
                self._barriers.queue(stream)


def _withdraw_by_id(streams: list[Stream], former: edits.FormerHandles) -> None:
    for stream in streams:
        former.add_elements(stream.name, stream.elements())
    for stream in streams:
        if stream.filed:
            stream.filed.withdrawals = former.by_id(stream.filed.withdrawals, stream.name)
            stream.filed.keep_only(stream.filed.versions())  # so that it is written whole


def _releases(batch: Batch, indexes: Sequence[int]) -> set[int]:
    """The places, among some indexes, of the withdrawals that have no time and may release a pin."""
    if not batch.others:
        return set()
    undated = [place for place, index in enumerate(indexes) if batch.times[index] is None]
    others = [batch.others.get(indexes[place]) for place in undated]
    return {
        place for place, other in zip(undated, others, strict=True) if isinstance(other, Withdrawal) and other.releases
    }


def _by_partition(batch: Batch, run: range) -> Mapping[Partition, Sequence[int]]:
    """The indexes of each partition's records."""
    if not run:
        return {}
    numbers = batch.partitions[run.start : run.stop]
    if numbers.count(numbers[0]) == len(numbers):
        return {input_partition(numbers[0]): run}
    found: dict[int, list[int]] = {}
    for index, number in zip(run, numbers, strict=True):
        found.setdefault(number, []).append(index)
    return {input_partition(number): indexes for number, indexes in found.items()}
