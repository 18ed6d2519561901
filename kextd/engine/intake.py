"""The second half of every record's path: route it, check it, apply it, count it.

A record is checked against all its streams before any of them changes, so a rejected one changes nothing. Only a
`BadEvent` is a record's own fault. Any other error passes through, and the engine must then be thrown away.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import suppress
from operator import itemgetter, methodcaller
from typing import NamedTuple

from kextd.engine.barrier import MarkerMet
from kextd.engine.barriers import Barriers
from kextd.engine.collector import Collector
from kextd.engine.cursor import Cursor, input_partition
from kextd.engine.screen import Screen
from kextd.engine.store import StreamStore
from kextd.engine.stream import Stream
from kextd.engine.undo import Edit
from kextd.engine.watermark import Timing
from kextd.engine.withdrawals import Finders, Suspicion, Withdrawals
from kextd.errors import BadEvent, blamed
from kextd.problem.batch import Batch, Filtered, Offer, Withdrawal, pick
from kextd.problem.markers import Marker
from kextd.problem.plan import Plan
from kextd.problem.windows import Window, iso
from kextd.solver import Id, Packed

OUTCOMES = ("kept", "passed_over", "ignored", "duplicate", "rejected", "tombstone", "filtered", "withdrawn", "late")
WORST_BYTES = 5000
"""The most that holding an element is taken to add, beyond its record."""
PACKED_BYTES = 500
"""The same, if it is packed."""
_NO_WINDOW = (None,)


class Late(BadEvent):
    """An event whose windows are all closed to it."""


class Processed(NamedTuple):
    """What became of a batch."""

    batch: Batch
    counts: Counter[str]
    """By outcome. Markers are not counted."""
    rejected: list[tuple[int, BadEvent]]
    """By index in the batch; the late ones too."""
    suspicions: set[Suspicion]

    def active_names(self) -> set[str]:
        """The names that have had an event which was not filtered."""
        batch = self.batch
        if isinstance(batch.rows, range):
            names = set(batch.names)
        else:
            names = {name for name, row in zip(batch.names, batch.rows, strict=True) if row is not None}
            others = batch.others.items()
            names.update(batch.names[index] for index, other in others if isinstance(other, Withdrawal | BadEvent))
        return {name for name in names if name is not None}


class Stopped(Exception):
    """With `stop_at_rejection`: a record was rejected, and nothing after it is taken."""


class Intake:
    """One batch on its way into the streams."""

    def __init__(
        self,
        batches: dict[Plan, Batch],
        store: StreamStore,
        barriers: Barriers,
        finders: Finders,
        cursor: Cursor,
        *,
        stop_at_rejection: bool,
    ) -> None:
        """`batches` has the records as each plan reads them that a stream is under: the current plan first."""
        self._batches = batches
        self._store = store
        self._barriers = barriers
        self._holders, self._handles, self._ledgers = finders
        self._cursor = cursor
        self._stop_at_rejection = stop_at_rejection
        self._plan = store.plan
        self._grid = store.plan.setup.grid
        self._batch = batch = batches[store.plan]
        self._has_oracle = any(plan.system.has_oracle for plan in batches)
        self._is_simple = len(batches) == 1 and not self._has_oracle
        """Whether every stream reads a record alike, and none can fail on it halfway."""
        self._counts: Counter[str] = Counter()
        self._withdrawals = Withdrawals(batch, store, barriers, finders, cursor, has_oracle=self._has_oracle)
        self.result = Processed(batch, self._counts, [], self._withdrawals.suspicions)

        self._panes: Sequence[int] = ()
        self._horizons = self._withdrawals.horizons
        self._keys: list[Hashable] = batch.names  # type: ignore[assignment]  # it is written to only with windows
        """By index. Records with equal keys go to the same streams."""
        if self._grid:
            self._panes = self._grid.panes(batch.times)
            self._keys = list(zip(batch.names, self._panes, strict=True))

        overlap = self._grid.overlap if self._grid else 1
        elements = overlap * len(batch.records)
        nbytes = elements * WORST_BYTES + overlap * batch.nbytes
        if not store.tally.surely_fits(elements, nbytes):
            store.measure()
        self._is_near_limit = not store.tally.surely_fits(elements, nbytes)
        self._may_shed = True
        self._replaces_waiting = self._plan.replaces and self._plan.waits
        is_plain = self._is_simple and not self._is_near_limit and not self._replaces_waiting
        self._may_collect = is_plain and store.memory.reserve is not None
        store.tally.expect(elements, nbytes)

    def marker_indexes(self) -> list[int]:
        """Where a stream may end."""
        found: set[int] = set()
        for batch in self._batches.values():
            found.update([index for index, other in batch.others.items() if type(other) is Marker])
        return sorted(found)

    def set_timing(self, indexes: Sequence[int], timing: Timing) -> None:
        """Before these records are taken: see `watermark`."""
        assert self._grid
        self._withdrawals.written |= {indexes[place]: timestamp for place, timestamp in timing.written.items()}
        if isinstance(indexes, range):
            self._horizons[indexes.start : indexes.stop] = timing.horizons
        else:
            for index, horizon in zip(indexes, timing.horizons, strict=True):
                self._horizons[index] = horizon
        times = pick(self._batch.times, indexes)
        behind = [
            i for i, time, at in zip(indexes, times, timing.horizons, strict=True) if time is not None and time < at
        ]
        for index in behind:  # some of its windows may be closed to it
            self._keys[index] = (self._keys[index], self._grid.pane(self._horizons[index]))

    # Runs of records

    def take_run(self, run: range) -> None:
        """Take records among which no stream ends."""
        self._note_handles(run)
        tally = self._store.tally
        cuts = None
        if len(run) >= Screen.LEAST and self._may_collect and tally.surely_has_spare_memory():
            collector = Collector(
                self._batch, self._keys, self._settled_streams, self._holders, self._cursor.id_of, self._counts
            )
            cuts = collector.cuts(run, tally.streams)
        if cuts is None:
            self._take_in_order(run)
            return
        start = run.start
        for cut in [*cuts, run.stop]:
            left = collector.collect(range(start, cut))
            if left is None:
                self._take_in_order(range(start, cut))
            for index in left or ():
                self.take(index)
            if cut < run.stop:
                self.take(cut)
            start = cut + 1

    def _note_handles(self, run: range) -> None:
        """Beforehand: the index may have more than is held."""
        for batch in self._batches.values() if self._handles else ():
            rows = batch.rows_in(run)
            if self._handles and batch.terms and rows:
                indexes = pick(batch.indexes, rows)
                ids = pick(batch.ids, rows) if batch.ids else map(self._cursor.id_of, pick(batch.records, indexes))
                self._handles.add_all(pick(batch.names, indexes), map(itemgetter(0), pick(batch.terms, rows)), ids)

    def count_pinned_as_duplicates(self) -> None:
        """For the metrics. They are held all the same: what is a duplicate is decided when their window is settled."""
        batch = self._batch
        if batch.ids and self._ledgers.pinned and self._counts["kept"]:
            pinned = min(self._ledgers.count_pinned(pick(batch.names, batch.indexes), batch.ids), self._counts["kept"])
            self._counts.update(kept=-pinned, duplicate=pinned)

    def _take_in_order(self, run: range) -> None:
        screen = None
        if len(run) >= Screen.LEAST and len(self._batches) == 1 and not self._is_near_limit:
            screen = Screen.of(self._batch, self._keys, run, self._settled_streams, self._holders)
            if not screen and self._is_among_packed_streams(run):
                self._take_packed(run)
                return
        if not screen:
            for index in run:
                self.take(index)
            return
        self._withdrawals.screen = screen
        index = run.start
        try:
            for index in screen.indexes():
                self.take(index)
            index = run.stop
        finally:
            self._withdrawals.screen = None
            self._counts["passed_over"] += screen.pass_over(index, self._cursor.id_of)

    def _is_among_packed_streams(self, run: range) -> bool:
        streams = self._store.cached_route(self._keys[run.start]) or ()
        return all(isinstance(stream.holding, Packed) for stream in streams)

    def _take_packed(self, run: range) -> None:
        """For a run of short streams: an element that its stream only has to collect goes straight there."""
        routes = map(self._store.cached_route, self._keys[run.start : run.stop])
        collected = 0
        try:
            for index, streams, offer in zip(run, routes, self._batch.offers(run, self._cursor.id_of), strict=True):
                if offer and streams and len(streams) == 1 and streams[0].collect(*offer):
                    collected += 1
                else:
                    self.take(index)
        finally:
            self._counts["kept"] += collected
            self._store.tally.expect(0, collected * (PACKED_BYTES - WORST_BYTES))

    def _settled_streams(self, index: int) -> list[Stream]:
        """The streams of all records with this one's key, if they are open and nothing can change that."""
        name = self._batch.names[index]
        if name is None or self._barriers.is_ending(name):
            return []
        windows = self._windows(index)
        streams = self._barriers.route(name, windows, self._batch.records[index], create=False)
        return streams if len(streams) == len(windows) else []

    # One record

    def take(self, index: int) -> None:
        plan = self._plan
        batch = self._batch
        if len(self._batches) > 1:
            plan = self._plan_for(index)
            batch = self._batches[plan]
        row = batch.rows[index]
        try:
            if row is None:
                outcome = self._take_other(batch, index)
            else:
                outcome = self._take_element(plan, batch, index, batch.offer(index, row, self._cursor.id_of))
        except BadEvent as error:
            if row is not None and plan.setup.changes and batch.ids:  # the table's row is no longer what is held
                with suppress(BadEvent):
                    self._withdrawals.withdraw(Withdrawal(batch.ids[row], anywhere=True, otherwise=error), batch, index)
            self._reject(batch, index, error)
        else:
            if outcome:
                self._counts[outcome] += 1

    def _plan_for(self, index: int) -> Plan:
        """A record is read under the problem that its stream began with."""
        if self._grid and self._batch.times[index] is None:
            return self._plan
        for plan, batch in reversed(self._batches.items()):
            name = batch.names[index]
            if name is not None:
                found = self._barriers.route(name, self._windows(index), batch.records[index], create=False)
                if found and plan in (found[0].plan, self._plan):
                    return found[0].plan
        return self._plan

    def _windows(self, index: int) -> Sequence[Window | None]:
        """Those that a record lies in, and that are not closed to it."""
        if not self._grid:
            return _NO_WINDOW
        windows = self._grid.windows(self._panes[index])
        if not self._cursor.is_endless:
            return windows
        return [window for window in windows if window.end > self._horizons[index]]

    def _take_other(self, batch: Batch, index: int) -> str | None:
        other = batch.others.get(index)
        if other is None:
            return "filtered"
        if isinstance(other, Marker):
            record = batch.records[index]
            name = other.name(batch.names[index])
            self._barriers.meet(MarkerMet(name, other, record, input_partition(record.partition())))
            return None
        if isinstance(other, Withdrawal):
            was_held = self._withdrawals.withdraw(other, batch, index)
            if isinstance(other.otherwise, BadEvent):
                raise other.otherwise
            return "withdrawn" if was_held else other.otherwise
        if isinstance(other, Filtered):
            if self._withdrawals.would_reach(other.id, batch, index):
                self.result.suspicions.add(Suspicion.FILTERED_HELD_ID)
            return "filtered"
        if isinstance(other, BadEvent):
            raise other
        return other

    def _reject(self, batch: Batch, index: int, error: BadEvent) -> None:
        """Count a rejected record in its streams, if it is known to have any and they fit."""
        is_late = isinstance(error, Late)
        self._counts["late" if is_late else "rejected"] += 1
        self.result.rejected.append((index, blamed(error)))
        name = batch.names[index]
        if name is not None and not is_late and not (self._grid and self._batch.times[index] is None):
            create = not self._store.tally.is_full()
            try:
                streams = self._barriers.route(name, self._windows(index), batch.records[index], create=create)
            except BadEvent:
                streams = []
            for stream in streams:
                stream.count_rejection()
        if self._stop_at_rejection:
            raise Stopped

    # Elements

    def _take_element(self, plan: Plan, batch: Batch, index: int, offer: Offer) -> str:
        if self._is_near_limit:
            self._make_space()
        streams = self._store.cached_route(self._keys[index]) or self._route(batch, index)
        replaced: Sequence[Stream] = ()
        if plan.replaces and self._holders is not None:
            holding = self._withdrawals.reached(Withdrawal(offer[0], plan.setup.changes), batch, index)
            if self._replaces_waiting:
                streams = self._withdrawals.take_place(streams[0], holding, offer[0], batch, index)
            replaced = [stream for stream in holding if stream not in streams]
        if self._is_simple and len(streams) == 1 and not replaced:
            return self._add(streams[0], offer, index)

        offers = self._offers(streams, plan, offer, index)
        for stream, its_offer in offers:
            stream.check(*its_offer)
        if not self._has_oracle:
            return self._apply(offers, replaced, offer[0], index)
        changes: list[tuple[Stream, Edit]] = [(stream, methodcaller("add", *its)) for stream, its in offers]
        changes += [(stream, methodcaller("withdraw", offer[0])) for stream in replaced]
        with self._store.undo.all_or_nothing(changes):
            return self._apply(offers, replaced, offer[0], index)

    def _route(self, batch: Batch, index: int) -> list[Stream]:
        name = batch.names[index]
        assert name is not None
        streams = self._barriers.route(name, self._windows(index), batch.records[index], create=True)
        if not streams:
            assert self._grid
            end = self._grid.windows(self._panes[index])[-1].end
            raise Late(f"is late: its window, which ends at {iso(end)}, is closed", self._grid.options.time)
        if len(self._batches) == 1 and not self._barriers.is_ending(name):
            self._store.cache_route(self._keys[index], streams)
        return streams

    def _offers(self, streams: list[Stream], plan: Plan, offer: Offer, index: int) -> list[tuple[Stream, Offer]]:
        """The element as each of its windows reads it: some may have begun under another problem than `plan`."""
        offers = []
        for stream in streams:
            if stream.plan is plan:
                offers.append((stream, offer))
                continue
            batch = self._batches.get(stream.plan) or self._batch
            row = batch.rows[index]
            other = batch.others.get(index)
            if row is not None:
                offers.append((stream, batch.offer(index, row, self._cursor.id_of)))
            elif isinstance(other, BadEvent):
                raise other
        return offers

    def _apply(self, offers: list[tuple[Stream, Offer]], replaced: Sequence[Stream], id: Id, index: int) -> str:
        for stream in replaced:
            if self._withdrawals.take_out(stream, id, index) and stream.answers:
                stream.answers.withdrawn(stream, id)
            if stream.window and not stream.holding.count:
                self.result.suspicions.add(Suspicion.REPLACEMENTS_EMPTIED_WINDOW)
        outcomes = [self._add(stream, offer, index) for stream, offer in offers]
        if "kept" in outcomes:
            return "kept"
        return outcomes[-1] if outcomes else "filtered"

    def _add(self, stream: Stream, offer: Offer, index: int) -> str:
        outcome = stream.add(*offer)
        if self._holders is not None and outcome == "kept":
            self._holders.add(stream, offer[0])
        if screen := self._withdrawals.screen:
            screen.check(stream, index)
        return outcome

    def _make_space(self) -> None:
        """Near a limit, each element is weighed against it."""
        self._store.measure()
        if self._store.tally.is_full() and self._may_shed:
            self._may_shed = False
            self._store.shed()
        if self._store.tally.is_full():
            raise self._store.tally.refusal()
