"""The engine: records and time in, streams to solve out. The daemon, `solve`, `check` and `Solver` all drive it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

import msgspec

from kextd.codecs.base import Record
from kextd.durations import SECOND
from kextd.engine import entries, format1, format2, snapshots
from kextd.engine.answers import Answers
from kextd.engine.barrier import Aligned, Barrier, BarrierNews, CopyMet, Followed, MarkerMet, WentIdle, WindowEnded
from kextd.engine.barriers import Barriers
from kextd.engine.cursor import Cursor, Partition, input_partition
from kextd.engine.ended import Ended
from kextd.engine.entries import Change, Contents
from kextd.engine.handles import Handles
from kextd.engine.holders import Holders
from kextd.engine.intake import Intake, Processed, Stopped
from kextd.engine.ledgers import Ledgers
from kextd.engine.plans import Plans
from kextd.engine.sink import DueStreams, Sink
from kextd.engine.store import Guides, StreamStore
from kextd.engine.stream import Stream
from kextd.engine.view import View
from kextd.engine.watermark import FileTime, Observation, Report, Saved, Timing, Watermark
from kextd.engine.withdrawals import Finders
from kextd.problem.batch import pick
from kextd.problem.options import Limits, SolverOptions
from kextd.problem.windows import FOREVER
from kextd.solver import Memory, Packed

FEW_BARRIERS = 100
"""So many are looked at whenever the reading moves. More are only after as many records, or now and then."""


class EndOfInput:
    """A file has no more rows."""


class Engine:
    """The streams of one shard, and all that decides which stream an event is of and when a stream closes.

    `process` a batch, or take a `barrier` from elsewhere; `advance` when the cursor or the time has moved; solve what
    is `ready`, and `retire` it; store the `changes`, and `restore` from them. `view` answers questions.
    """

    def __init__(
        self,
        plans: Plans,
        memory: Memory,
        limits: Limits,
        cursor: Cursor,
        *,
        sink: Sink | None = None,
        ended: Ended | None = None,
        guides: Guides | None = None,
    ) -> None:
        """With a `sink`, its streams are shares: closed ones go there, and only those that it `adopt`s are ready."""
        self._plans = plans
        self._cursor = cursor
        self._grid = plans.current.setup.grid
        self._has_shares = sink is not None
        self._ended = Ended() if ended is None else ended
        self._ledgers = Ledgers(plans.current, memory, limits, cursor)
        if plans.current.needs_ledger and memory.reserve is None:  # the algorithm runs when the pins are known
            memory = SolverOptions().memory()
        self.answers = Answers(self._ledgers)
        """Has the decisions that are made before a stream is due. They go out no later than the next checkpoint."""
        self._store = StreamStore(plans.current, memory, limits, guides or {}, self.answers)
        self._due = DueStreams(self._store, self._ended, cursor, self._ledgers)
        sink = self._due if sink is None else sink
        self._barriers = Barriers(self._store, cursor, self._ended, sink, self._due.may_copy, self._ledgers)
        self._file_time = FileTime(self._grid) if self._grid and plans.current.withdraws else None
        self._unsettled_records = 0
        self._settled_at = 0.0
        self._begin(None)

    def _begin(self, clock: Saved | None) -> None:
        self._holders = Holders.if_needed(self._store)
        self._handles = Handles.if_needed(self._store)
        self._watermark = None
        if self._grid and self._cursor.is_endless:
            self._watermark = Watermark(self._grid, self._cursor.positions, clock, is_share=self._has_shares)
        self.view = View(self._store, self._barriers, self._due, self._watermark, self._ledgers)

    def process(self, records: Sequence[Record], *, stop_at_rejection: bool = False) -> Processed:
        """Take a batch that is not empty. If it raises `Unavailable`, nothing has changed."""
        store = self._store
        batches = {store.plan: store.plan.read(records, self._cursor.now)}
        for older in store.plans():
            if older is not store.plan:
                batches[older] = older.read(records, self._cursor.now)
        if schemas := batches[store.plan].schemas:
            self._plans.use_schemas(set(schemas))
        for index in self._holders, self._handles:
            if index is not None:
                index.tidy()

        finders = Finders(self._holders, self._handles, self._ledgers)
        intake = Intake(batches, store, self._barriers, finders, self._cursor, stop_at_rejection=stop_at_rejection)
        take = self._take_in_time if self._grid else Intake.take_run
        with suppress(Stopped):
            start = 0
            for marker in intake.marker_indexes():
                take(intake, range(start, marker))
                take(intake, range(marker, marker + 1))
                start = marker + 1
            take(intake, range(start, len(records)))
        intake.count_pinned_as_duplicates()
        self._unsettled_records += len(records)
        if store.tally.is_cheap_to_measure():
            store.measure()
        return intake.result

    def _take_in_time(self, intake: Intake, run: range) -> None:
        """Give each record its horizon, take them, and close the windows that the watermark has passed by then."""
        batch = intake.result.batch
        for partition, indexes in _by_partition(batch.records, run).items():
            times = pick(batch.times, indexes)
            if self._watermark:
                timestamps = pick(batch.timestamps, indexes)
                last_offset = batch.records[indexes[-1]].offset()
                timing = self._watermark.take(partition, times, timestamps, self._cursor.now or 0, last_offset)
                intake.set_timing(indexes, timing)
            elif self._file_time:
                intake.set_timing(indexes, Timing(self._file_time.take(partition, times), {}))
        intake.take_run(run)
        self._close_windows()

    def _close_windows(self) -> None:
        if self._watermark:
            self._watermark.include(self._cursor.positions, own=True)
            self._watermark.update()
            self._barriers.close_windows(self._watermark.value)
            self._ledgers.note_watermark(self._watermark.value)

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

    def advance(self, news: Observation | EndOfInput | None = None) -> list[Partition]:
        """Close what the cursor and the time have reached.

        Returns the only partitions to read for now, if so many streams wait for them that the shard is nearly full.
        """
        if isinstance(news, EndOfInput):
            self._close_all()
        elif isinstance(news, Observation) and self._watermark:
            self._watermark.observe(news, [window.end for window in self._store.open_windows()])
        self._settle()
        self._close_windows()
        if isinstance(news, EndOfInput) or self._watermark:
            self._due.wake_ledgers(self._watermark.value if self._watermark else FOREVER)
        return self._barriers.relieve()

    def hear(self, report: Report) -> None:
        """Take in how far another shard's time has come. The next `advance` acts on it."""
        if self._watermark:
            self._watermark.hear(report)

    def _close_all(self) -> None:
        self._barriers.close_windows(FOREVER)
        for stream in list(self._store.open_streams()):
            self._barriers.end_here(stream.name, "end")

    def _settle(self) -> None:
        waiting = len(self._barriers)
        now = self._cursor.now or 0
        is_overdue = abs(now - self._settled_at) > waiting * 1e-4
        all_names = waiting <= max(FEW_BARRIERS, self._unsettled_records) or is_overdue
        self._barriers.settle(all_names=all_names)
        if all_names:
            self._unsettled_records = 0
            self._settled_at = now

    def ready(self) -> Iterator[Stream]:
        """Hands over the due streams, each once. They stay in the checkpoint until they are retired."""
        return iter(self._due.pop, None)

    def retire(self, stream: Stream) -> None:
        """Forget a stream whose solution goes out with the next checkpoint. That may make others due."""
        self._due.retire(stream)
        self._barriers.settle_name(stream.name)
        if not self._cursor.is_endless and self._store.changed_count() > 2 * self._store.tally.streams + 1000:
            self._store.take_changed()  # nothing is stored, so nobody else takes them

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
        for serial, stream in store.take_changed():
            if stream:
                yield Change(str(serial), *snapshots.update(stream))
            else:
                yield Change(str(serial), None)
        for page, data in self._ended.changes():
            yield Change(str(page), data)
        yield from self._ledgers.changes()
        if self._watermark:
            yield Change(entries.CLOCK, msgspec.msgpack.encode(self._watermark.saved()))
        in_use = {*store.plans(), *(stream.plan for stream in store.unanswered()), *map(self._plans.get, more_plans)}
        yield from self._plans.changes(in_use)

    def restore(self, contents: Contents, tick: Callable[[], None] = lambda: None) -> None:
        """Take in a checkpoint's entries, before anything else. Those of streams are removed, to free their memory.

        `tick` is called between long steps.
        """
        stored, format, written_at = contents
        self._plans.restore(stored)
        for entry in filter(entries.is_ended_page, stored):
            self._ended.restore(int(entry), stored[entry])
        self._ledgers.restore(stored)
        streams = []
        migration = format1.Migration(self._plans.current) if format == 1 else None
        for entry in sorted(filter(entries.is_stream, stored), key=int):
            tick()
            if migration:
                stream = migration.resume(stored.pop(entry), self._store.memory, int(entry))
                self._store.rewrite(stream)
            else:
                stream = snapshots.resume(stored.pop(entry), self._plans.get, self._store.memory, int(entry))
            stream.holding = Packed.repacked(stream.plan.stored, stream.selection)
            self._store.reserve_serials(stream)
            streams.append(stream)

        is_capped = self._grid and not self._grid.runs_ahead
        clock = entries.read_clock(stored, written_at if is_capped else None)
        entries.check_grid(clock, [(stream.window, stream.barrier) for stream in streams], self._grid)
        self._place(streams)
        self._begin(clock)
        self._barriers.settle(all_names=True)
        self._store.measure()

    def _place(self, streams: list[Stream]) -> None:
        """Put restored streams in their states. No barrier waits past the input's ends as they are now."""
        with_barriers = []
        for stream in streams:
            if stream.barrier:
                with_barriers.append((stream.barrier, stream))
            else:
                self._store.open(stream)
        ends = self._cursor.ends(None) if with_barriers else {}
        for barrier, stream in sorted(with_barriers, key=lambda pair: pair[0].order):
            if barrier.reached:
                if self._has_shares:
                    format2.mend_merged(barrier)
                self._due.add(stream, barrier, is_stored=True)
            else:
                barrier.until = {p: min(until, ends.get(p, 0)) for p, until in barrier.until.items()}
                self._store.wait(stream, barrier)
                self._barriers.queue(stream)


def _by_partition(records: Sequence[Record], run: range) -> Mapping[Partition, Sequence[int]]:
    """The indexes of each partition's records."""
    if not run:
        return {}
    numbers = list(map(type(records[0]).partition, records[run.start : run.stop]))
    if numbers.count(numbers[0]) == len(numbers):
        return {input_partition(numbers[0]): run}
    found: dict[int, list[int]] = {}
    for index, number in zip(run, numbers, strict=True):
        found.setdefault(number, []).append(index)
    return {input_partition(number): indexes for number, indexes in found.items()}
