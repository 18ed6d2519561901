"""One shard at work: restore, then one small step repeated. It is the same loop in every layout."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

from msgspec.structs import replace

from kextd.checkpoints.records import Checkpoint, Head
from kextd.codecs.base import Record
from kextd.daemon.connections import Committer, RecordSource
from kextd.daemon.context import Context
from kextd.daemon.coordinator import Coordinate
from kextd.daemon.finisher import Finisher
from kextd.daemon.input import Input
from kextd.daemon.level_gauge import LevelGauge
from kextd.daemon.marker_topic import MarkerTopic
from kextd.daemon.outbox import Outbox
from kextd.daemon.starvation import Starvation
from kextd.daemon.table_topics import TableTopics
from kextd.diagnostics.notices import Notices
from kextd.durations import SECOND
from kextd.engine.amendments import COMMIT_BYTES
from kextd.engine.cursor import MARKERS, by_number, on_topic
from kextd.engine.entries import FORMAT
from kextd.metrics import Reading
from kextd.problem.markers import Parcel
from kextd.problem.windows import FOREVER, NEVER

OBSERVE_SECONDS = 2.0
"""How often a shard looks for new partitions, for topics that were replaced, and for partitions that are idle."""
OBSERVE_SOON_SECONDS = 0.02
"""How often, if a window waits for just that."""
OBSERVE_RESTING_SECONDS = 5.0
"""And how often while it rests, unless it waits for time to pass."""
REST_AFTER_SECONDS = 1.0
"""One of many shards rests when it has had nothing to do for so long."""
NOTICED_EVENTS = 20_000
"""How many events after each start a replica looks through for likely misunderstandings."""
_SOLUTIONS = "solutions, before reading on"


class Start(NamedTuple):
    """Where a shard starts."""

    checkpoint: Checkpoint
    head: Head
    """The checkpoint's, checked against the input; or a new one."""
    entries: dict[str, bytes]


class Connections(NamedTuple):
    """A shard's ties to the outside."""

    input: RecordSource
    committer: Committer
    markers: RecordSource | None
    """The marker topic, if there is one and this shard reads it."""
    coordinate: Coordinate
    tables: Mapping[str, RecordSource]
    """By table, for those that have topics of their own."""


class Shard:
    """The loop: read a batch, give it to the engine, solve what is due, and commit."""

    def __init__(self, context: Context, start: Start, connections: Connections) -> None:
        settings = context.settings
        clock = context.clock
        self._context = context
        self._clock = clock
        self._connections = connections
        self._committer = connections.committer
        self._checkpoint = start.checkpoint
        self._grid = context.plan.setup.grid
        head = start.head

        markers = None
        if connections.markers:
            markers = MarkerTopic(context, connections.markers, on_topic(MARKERS, head.marker_offsets))
        self._tables = TableTopics(context, connections.tables, head)
        self._input = Input(context, connections.input, markers, self._tables, head)
        self._outbox = Outbox(context, self._committer.max_record_bytes)
        stored = start.checkpoint.contents(start.entries, head)
        self._coordinator = connections.coordinate(context, self._input, stored, self._outbox, head)
        self._engine = self._coordinator.engine
        self._outbox.restore(start.entries)
        self._finisher = Finisher(context, self._committer.max_record_bytes)
        self._starvation = Starvation(context, self._input)
        self._notices = Notices(context.plan)
        self._level_gauge = LevelGauge(context, self._engine.levels)
        self.head = replace(head, format=FORMAT, problem=settings.problem.fingerprint())

        self._observe_seconds = OBSERVE_SECONDS
        if self._grid:
            self._observe_seconds = min(OBSERVE_SECONDS, max(self._grid.idle / SECOND / 2, 0.1))
        self._observed_at = clock.monotonic()
        self._worked_at = clock.monotonic()
        self._stepped_at = clock.monotonic()
        self._is_resting = False
        self._committed_at = clock.monotonic()
        self._commit_took = 0.0
        self._partitions = len((start.checkpoint.head or head).offsets)
        """How many it was reading when it last looked."""
        self._log_restore()

    def _log_restore(self) -> None:
        log = self._context.log
        size = self._engine.view.size()
        self._context.metrics.restores.inc()
        log.info("restored", streams=size.open_streams, held=size.held, offsets=self.head.offsets)
        if older := sum(count for plan, count in self._engine.view.plans().items() if plan is not self._context.plan):
            log.info("streams that began under another problem will finish under it", streams=older)
        if self._engine.has_dropped_rows:
            log.warning("a table has gone or changed, and its rows are forgotten. One with a topic is read again")
        for (title, cause), count in self._engine.edit.losses.items():
            log.warning("a constraint's use is forgotten, as was allowed", constraint=title, pins=count, cause=cause)

    def step(self) -> None:
        if self._outbox.decisions.has_left_over:
            self.commit()
            return
        is_paused = self._read()
        self._engine.apply_amendments()
        self._engine.advance()
        view = self._engine.view
        is_busy = is_paused or self._coordinator.is_busy or view.due_count() > 1
        if not is_busy:
            view.size(afresh=True)  # for the metrics
        self._level_gauge.step(is_busy=is_busy)

        now = self._clock.monotonic()
        is_wanted = now - self._observed_at >= OBSERVE_SOON_SECONDS and view.wants_observation()
        if is_wanted or now >= self._next_observation():
            self._observe()
        self._coordinator.end_idle(is_busy=is_busy)
        self._outbox.add_output(self._engine.output)
        for finished in self._finisher.step(self._engine.ready()):
            self._engine.retire(finished.settled)
            self._outbox.add_solutions(finished)
            for solution, _ in finished.settled.results:
                self._notices.observe_solution(solution)
        if self._should_commit(is_busy=is_busy):
            self.commit()

    def _read(self) -> bool:
        """Returns whether the reading is paused, to let the solutions or the tables catch up."""
        progress = self._context.progress
        view = self._engine.view
        is_paused = self._finisher.is_behind(view.due_count()) or view.awaits_solutions() or view.is_amending()
        if is_paused and self._finisher.is_stalled():
            progress.waiting_for(_SOLUTIONS, streams=self._finishing_count())
        else:
            progress.done_waiting(_SOLUTIONS)
        self._rest()
        self._input.read_clock()
        if is_paused:
            self._clock.sleep(0.005)
            return True
        seconds = 0.002 if self._finishing_count() else self._context.siblings.poll_seconds()
        has_rows = bool(self._tables) and self._tables.feed(
            self._engine, self._input.cursor, self._outbox, self._input.unread_from()
        )
        if has_rows:
            self._worked_at = self._clock.monotonic()
        if view.awaits_tables():  # more of the input would only open more windows
            self._clock.sleep(0 if has_rows else 0.002)
            return True
        for records in self._coordinator.read(0 if self._is_resting or has_rows else seconds):
            self._process(records)
        holds_solutions = self._grid is not None or view.waiting_count() > 0
        self._starvation.check(is_starving=self._coordinator.is_starving, holds_solutions=holds_solutions)
        return False

    def _rest(self) -> None:
        """If it has long had nothing to do, sleep until there is news or a duty."""
        now = self._clock.monotonic()
        next_work = self._coordinator.next_work()
        if next_work <= now or self._has_work_in_hand():
            self._worked_at = now
        self._is_resting = self._context.siblings.may_rest() and now - self._worked_at >= REST_AFTER_SECONDS
        # What an observation or a commit has changed is acted on in the step after it.
        if self._is_resting and self._stepped_at > max(self._observed_at, self._committed_at):
            until = min(next_work, self._next_observation(), self._next_commit())
            self._context.siblings.rest(until - now + 0.001, self._has_news)
        self._stepped_at = now

    def _has_work_in_hand(self) -> bool:
        markers = self._input.markers
        if self._coordinator.is_busy or self._input.lag() or (markers and (markers.queue or not markers.is_read())):
            return True
        view = self._engine.view
        is_ending = self._finishing_count() or view.waiting_count() or view.is_amending() or view.amended_bytes()
        return bool(is_ending or self._outbox or self._level_gauge.is_counting) or self._coordinator.is_commit_awaited()

    def _has_news(self) -> bool:
        input, _, markers, *_ = self._connections
        if self._context.progress.stopping.is_set() or input.has_news() or self._tables.has_news():
            return True
        return bool(markers and markers.has_news()) or self._coordinator.has_news()

    def _next_commit(self) -> float:
        interval = self._context.settings.checkpoint.interval_seconds
        if self._is_resting:  # at the same moment as the other shards, so that their questions can share a request
            return (self._committed_at // interval + 1) * interval
        return self._committed_at + interval

    def _next_observation(self) -> float:
        """All shards observe at the same moments, so that their questions can share a request."""
        period = self._observe_seconds
        if self._is_resting and not self._awaits_time():
            period = OBSERVE_RESTING_SECONDS
        return (self._observed_at // period + 1) * period

    def _awaits_time(self) -> bool:
        """Whether a window may close, or a partition go idle. All shards have to find that at about the same time."""
        if not self._grid:
            return False
        view = self._engine.view
        is_open = view.open_windows() or view.ledger_size().waiting or self._coordinator.merging_count()
        may_go_idle = self._grid.idle < FOREVER and len(view.idle_partitions()) < len(view.stream_times())
        return bool(is_open) or may_go_idle

    def _process(self, records: Sequence[Record]) -> None:
        context = self._context
        processed = context.progress.await_registry(partial(self._engine.process, records), self._input.measure_lag)
        for outcome, count in processed.counts.items():
            context.metrics.events.labels(outcome).inc(count)
        self._outbox.add_rejected(records, processed.rejected)
        if context.settings.limits.idle_timeout_seconds:
            self._coordinator.note_active(processed.active_names())
        closely = self._notices.events < context.siblings.part_of(NOTICED_EVENTS, least=500)
        self._notices.observe(processed.batch, closely=closely)

    def _observe(self) -> None:
        if not self._is_resting and self._clock.monotonic() - self._committed_at > OBSERVE_SECONDS:  # a commit checks
            self._committer.check()
        self._engine.advance(self._coordinator.observe())
        self._observed_at = self._clock.monotonic()
        if len(self._input.cursor.positions) > self._partitions:
            self._partitions = len(self._input.cursor.positions)
            self._context.warn_of_moved_keys()

    def _finishing_count(self) -> int:
        return self._engine.view.due_count() + self._finisher.count

    def _should_commit(self, *, is_busy: bool) -> bool:
        since = self._clock.monotonic() - self._committed_at
        if self._clock.monotonic() >= self._next_commit():
            return True
        amended = self._engine.view.amended_bytes()
        if amended >= COMMIT_BYTES or self._outbox.is_full(self._coordinator.unsent_bytes()):
            return True
        # Output need not wait for the interval, but under load commits get no more than 4% of the time.
        has_output = bool(self._outbox or amended) or self._coordinator.is_commit_awaited()
        return has_output and since >= self._commit_took * (25 if is_busy else 1)

    def amend(self, parcel: Parcel) -> None:
        """For a command that stands in for the replicas: store a parcel, and apply the import if it is whole."""
        self._engine.amend(parcel)
        while self._engine.view.is_amending():
            self._engine.apply_amendments()
            self.commit()
        if self._engine.view.amended_bytes() >= COMMIT_BYTES:
            self.commit()

    def commit(self) -> None:
        log = self._context.log
        self._input.refresh_ends()  # what was read from a topic that has been replaced must not be committed
        self._committer.check()
        offsets = by_number(self._input.cursor.positions)
        head = replace(self.head, offsets=offsets, epochs=self._input.source.epochs(offsets), time=self._clock.time())
        commit = self._coordinator.prepare_commit(replace(head, other_inputs=self._tables.for_head()))
        self.head = commit.head
        self._outbox.add_output(self._engine.output)
        began = self._clock.monotonic()
        records, changes = self._outbox.take()
        self._committer.commit(
            chain(records, commit.records),
            self._checkpoint.writes(self.head, chain(commit.changes, changes), self._committer.max_record_bytes),
            {number: (offset, commit.answered[number]) for number, offset in self.head.offsets.items()},
        )
        self._outbox.committed(self._clock.time())
        self._coordinator.committed()
        self._committed_at = self._clock.monotonic()
        self._commit_took = self._committed_at - began
        self._context.metrics.checkpoint_seconds.observe(self._commit_took)
        log.debug("checkpoint", offsets=self.head.offsets, bytes=self._checkpoint.nbytes, seconds=self._commit_took)
        for notice in self._notices.fresh(final=False):
            log.warning("the configuration may not mean what it should", notice=notice)

    def reading(self) -> Reading:
        """The shard's gauges, for the metrics."""
        view = self._engine.view
        size = view.size()
        ledger = view.ledger_size()
        reading = Reading(
            levels=self._engine.levels.total,
            held_elements=size.held,
            state_bytes=size.nbytes,
            finishing_bytes=self._finisher.nbytes,
            oldest_due=self._finisher.oldest_due(),
            open_streams=size.open_streams,
            waiting_streams=size.waiting_streams + self._coordinator.merging_count(),
            finishing_streams=self._finishing_count(),
            consumer_lag=self._input.lag(),
            checkpoint_bytes=self._checkpoint.nbytes,
            checkpoint_time=self.head.time,
            pinned_elements=ledger.pinned,
            waiting_elements=ledger.waiting,
            ledger_bytes=ledger.nbytes,
            table_bytes=view.table_bytes(),
            table_rows=view.table_rows(),
            table_lag=self._tables.lags(),
        )
        if not self._grid:
            return reading
        first_end = min((window.end for window in view.open_windows()), default=None)
        return reading._replace(
            open_windows=size.open_streams,
            watermark=view.watermark() / SECOND if view.watermark() > NEVER else float("nan"),
            window_due=None if first_end is None else (first_end + self._grid.grace) / SECOND,
        )
