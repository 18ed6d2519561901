"""The second half of reading a batch: each record is routed to its streams, and filed or offered there.

In a window, a record is only filed, and all that it means is decided at the close. The same goes for a stream that
has a ledger or `withdraw_by`. In any other, the order of reading is the order of its records, and each goes straight
to the selection.

Only a `BadEvent` is a record's own fault. Any other error passes through, and the engine must then be thrown away.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import groupby, islice
from operator import lt
from typing import NamedTuple, cast

from msgspec.structs import replace

from kextd.constraints.base import groups
from kextd.engine.barrier import MarkerMet
from kextd.engine.barriers import Barriers
from kextd.engine.cursor import Cursor, Position, StandIn, input_partition
from kextd.engine.holders import Holders
from kextd.engine.ledgers import Ledgers
from kextd.engine.settle import HELD_AT
from kextd.engine.sifter import Sifter
from kextd.engine.store import StreamStore
from kextd.engine.stream import Stream, decide_departures, offer
from kextd.engine.watermark import Timing
from kextd.engine.withdrawals import Withdrawals
from kextd.errors import BadEvent, blamed
from kextd.history.filed import Filed
from kextd.history.records import FiledWithdrawal
from kextd.problem.batch import Batch, BatchOffers, Withdrawal
from kextd.problem.markers import Marker, Parcel
from kextd.problem.options import DEFAULT_STREAM
from kextd.problem.plan import Plan
from kextd.problem.versions import Version
from kextd.problem.windows import FOREVER, NEVER, Window, iso
from kextd.solver import Element, Id
from kextd.solver.elements import pick

OUTCOMES = ("kept", "passed_over", "ignored", "duplicate", "rejected", "tombstone", "filtered", "withdrawn", "late")
WORST_BYTES = 5000
"""The most that holding an element is taken to add, beyond its record."""
GROUP = 4
"""Elements are taken stream by stream if their streams have at least so many each, on average."""
RUN = 32
"""And run by run, if so many in a row have the same stream."""
_NO_WINDOW = (None,)
_UNKNOWN_TIME = StandIn(NEVER, FOREVER)


class Late(BadEvent):
    """An event whose windows are all closed to it."""


class Processed(NamedTuple):
    """What became of a batch."""

    batch: Batch
    counts: Counter[str]
    """By outcome, as far as that is known yet. Markers are not counted."""
    rejected: list[tuple[int, BadEvent]]
    """By index in the batch; the late ones too."""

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


class Parts(NamedTuple):
    """What the intake needs of its engine."""

    store: StreamStore
    barriers: Barriers
    ledgers: Ledgers
    withdrawals: Withdrawals
    holders: Holders
    sifter: Sifter
    cursor: Cursor
    amend: Callable[[Parcel, Position], None]


class Intake:
    """One batch on its way into the streams."""

    def __init__(self, batches: dict[Plan, Batch], parts: Parts, watermark: int, *, stop_at_rejection: bool) -> None:
        """`batches` has the records as each plan reads them that a stream is under: the current plan first."""
        self._batches = batches
        self._store, self._barriers, self._ledgers, self._withdrawals, self._holders, self._sifter, *_ = parts
        self._cursor = parts.cursor
        self._amend = parts.amend
        self._watermark = watermark
        self._stop_at_rejection = stop_at_rejection
        self._plan = plan = parts.store.plan
        self._grid = plan.setup.grid
        self._batch = batch = batches[plan]
        self._counts: Counter[str] = Counter()
        self.result = Processed(batch, self._counts, [])
        self._notes_holders = needs_holders(batches, parts.ledgers)

        self._panes: Sequence[int] = ()
        self.horizons: list[int] = []
        """By index: see `watermark`."""
        self._stand_ins: dict[int, StandIn] = {}
        self._keys: list[Hashable] = batch.names  # type: ignore[assignment]  # it is written to only with windows
        """By index. Records with equal keys go to the same streams."""
        if self._grid:
            self._panes = self._grid.panes(batch.times)
            self.horizons = [watermark] * len(batch.records)
            has_one_name = batch.names.count(DEFAULT_STREAM) == len(batch.names)
            self._keys = list(self._panes if has_one_name else zip(batch.names, self._panes, strict=True))

        tally = parts.store.tally
        overlap = self._grid.overlap if self._grid else 1
        elements = overlap * len(batch.records)
        nbytes = elements * WORST_BYTES + overlap * batch.nbytes
        if not tally.surely_fits(elements, nbytes):
            parts.store.measure()
        self._is_near_limit = not tally.surely_fits(elements, nbytes)
        self._may_shed = True
        tally.expect(elements, nbytes)
        # Then one record may bear on what becomes of another, in a different stream.
        self._is_one_by_one = len(batches) > 1 or self._is_near_limit
        if not self._grid and plan.setup.changes:
            self._is_one_by_one |= plan.withdraws_anywhere or plan.system.has_oracle or bool(plan.system.carriers)

    def marker_indexes(self) -> list[int]:
        """Where a stream may end."""
        found: set[int] = set()
        for batch in self._batches.values():
            found.update([index for index, other in batch.others.items() if type(other) in (Marker, Parcel)])
        return sorted(found)

    def set_timing(self, indexes: Sequence[int], timing: Timing) -> None:
        """Before these records are taken: see `watermark`."""
        assert self._grid
        self._stand_ins |= {indexes[place]: stand_in for place, stand_in in timing.stand_ins.items()}
        if isinstance(indexes, range):
            self.horizons[indexes.start : indexes.stop] = timing.horizons
        else:
            for index, horizon in zip(indexes, timing.horizons, strict=True):
                self.horizons[index] = horizon
        times = pick(self._batch.times, indexes)
        if None not in times and not any(map(lt, cast("Sequence[int]", times), timing.horizons)):
            return
        for index, time, horizon in zip(indexes, times, timing.horizons, strict=True):
            if time is not None and time < horizon:  # some of its windows may be closed to it
                self._keys[index] = (self._keys[index], self._grid.pane(horizon))

    # Runs of records

    def take_run(self, run: range) -> None:
        """Take records among which no stream ends. However they fall into batches, the streams come out the same."""
        if self._is_one_by_one:
            for index in run:
                self._take_record(index)
            return
        batch = self._batch
        others = [index for index in run if index in batch.others] if batch.others else []
        start = run.start
        for index in others:
            if not self._grid:  # in a window, a record's stamp says where it belongs
                self._take_rows(batch.rows_in(range(start, index)))
                start = index
            self._take_record(index)
        self._take_rows(batch.rows_in(range(start, run.stop)))
        if filtered := len(run) - len(others) - len(batch.rows_in(run)):
            self._counts["filtered"] += filtered

    def _take_rows(self, rows: range) -> None:
        """Take elements: stream by stream, if that is worth it and comes to the same."""
        if len(rows) < GROUP:
            self._take_each(rows)
            return
        keys = pick(self._keys, pick(self._batch.indexes, rows))
        if runs := _long_runs(keys, rows):
            for key, run in runs:
                self._take_group(key, run)
        elif len(set(keys)) * GROUP > len(rows) or self._may_thin_for_room():
            self._take_each(rows)
        else:
            for key, places in groups(keys).items():
                self._take_group(key, _shifted(places, rows.start))

    def _may_thin_for_room(self) -> bool:
        """Whether a selection may be thinned early because of what another has taken."""
        has_hold = self._store.memory.hold and not self._plan.files
        return bool(has_hold) and not self._store.tally.surely_has_spare_memory()

    def _take_group(self, key: Hashable, rows: Sequence[int]) -> None:
        """For elements with one key. If the way to their streams is not sure, each has to find its own."""
        batch = self._batch
        if not self._store.cached_route(key):
            with suppress(BadEvent):
                self._route(batch, batch.indexes[rows[0]])
        streams = self._store.cached_route(key)
        if not streams:
            self._take_each(rows)
        elif self._plan.files:
            self._file(self._plan, streams, rows)
            self._count_filed(pick(batch.weights, rows))
        else:
            self._offer_all(streams[0], rows)

    def _take_each(self, rows: Sequence[int]) -> None:
        if not rows:
            return
        batch = self._batch
        if self._plan.files:
            elements: Sequence[Element] = batch.versions_at(rows, self._cursor.id_of)
        else:
            elements = batch.elements_at(rows, self._cursor.id_of)
        for index, element in zip(pick(batch.indexes, rows), elements, strict=True):
            self._take_element(self._plan, batch, index, element)

    # One record

    def _take_record(self, index: int) -> None:
        plan = self._plan_for(index) if len(self._batches) > 1 else self._plan
        batch = self._batches[plan]
        row = batch.rows[index]
        if row is not None:
            made = batch.versions_at if plan.files else batch.elements_at
            self._take_element(plan, batch, index, made([row], self._cursor.id_of)[0])
            return
        try:
            if outcome := self._take_other(plan, batch, index):
                self._counts[outcome] += 1
        except BadEvent as error:
            self._reject(batch, index, error)

    def _plan_for(self, index: int) -> Plan:
        """A record is read under the problem that its stream began with, unless it is meant for a ledger."""
        if (self._grid and self._batch.times[index] is None) or self._is_for_ledger(index):
            return self._plan
        for plan, batch in reversed(self._batches.items()):
            name = batch.names[index]
            if name is not None:
                found = self._barriers.route(name, self._windows(index), batch.records[index], create=False)
                if found and plan in (found[0].plan, self._plan):
                    return found[0].plan
        return self._plan

    def _is_for_ledger(self, index: int) -> bool:
        """A ledger knows only the present problem's `withdraw_by`."""
        if isinstance(self._batch.others.get(index), Parcel):
            return True
        problem = self._plan.problem
        is_withdrawal = any(isinstance(batch.others.get(index), Withdrawal) for batch in self._batches.values())
        if not is_withdrawal or not self._plan.needs_ledger:
            return False
        return any(plan.problem.withdraw_by != problem.withdraw_by for plan in self._batches)

    def _take_other(self, plan: Plan, batch: Batch, index: int) -> str | None:
        """Returns its outcome, unless it is a marker."""
        other = batch.others.get(index, "filtered")
        if isinstance(other, Marker):
            record = batch.records[index]
            name = other.name(batch.names[index])
            self._barriers.meet(MarkerMet(name, other, record, input_partition(record.partition())))
            return None
        if isinstance(other, Parcel):
            record = batch.records[index]
            self._amend(other, Position(input_partition(record.partition()), record.offset()))
            return None
        if isinstance(other, Withdrawal):
            was_held = self._withdraw(other, plan, batch, index)
            if isinstance(other.otherwise, BadEvent):
                raise other.otherwise
            return "withdrawn" if was_held else other.otherwise
        if isinstance(other, BadEvent):
            raise other
        return other

    def reject_rows(self, errors: Mapping[int, BadEvent]) -> None:
        """At the end: add the records that a table cannot read, unless they are rejected already."""
        for index in errors.keys() - dict(self.result.rejected).keys():
            self._counts["filtered"] -= self._batch.is_filtered(index)
            self._counts["rejected"] += 1
            self.result.rejected.append((index, blamed(errors[index])))

    def _reject(self, batch: Batch, index: int, error: BadEvent) -> None:
        """Count a rejected record in its streams, if it is known to have any and they fit."""
        is_late = isinstance(error, Late)
        self._counts["late" if is_late else "rejected"] += 1
        self.result.rejected.append((index, blamed(error)))
        name = batch.names[index]
        if name is not None and not is_late and not (self._grid and self._batch.times[index] is None):
            create = not self._store.tally.is_full()
            with suppress(BadEvent):
                for stream in self._barriers.route(name, self._windows(index), batch.records[index], create=create):
                    stream.counts.seen += 1
                    stream.counts.rejected += 1
        if self._stop_at_rejection:
            raise Stopped

    # Routes

    def _windows(self, index: int) -> Sequence[Window | None]:
        """The windows that a record lies in, and that are not closed to it."""
        if not self._grid:
            return _NO_WINDOW
        return [window for window in self._grid.windows(self._panes[index]) if window.end > self.horizons[index]]

    def _route(self, batch: Batch, index: int) -> list[Stream]:
        """The streams of an element. Raises BadEvent if it is late, or at the limit on streams."""
        name = batch.names[index]
        assert name is not None
        streams = self._barriers.route(name, self._windows(index), batch.records[index], create=True)
        if not streams:
            return self._route_late(name, batch, index)
        if len(self._batches) == 1 and not self._barriers.is_ending(name):
            self._store.cache_route(self._keys[index], streams)
        return streams

    def _route_late(self, name: str, batch: Batch, index: int) -> list[Stream]:
        """An element whose window is closed goes to the first that is open to it, if its wait lasts so long."""
        grid = self._grid
        time = self._batch.times[index]
        assert grid
        assert time is not None
        last_end = grid.wait_end(time)
        if grid.options.wait_until and batch.lifetimes:
            last_end = min(last_end, batch.lifetimes[cast("int", batch.rows[index])][1])
        end = max(grid.last_end(time), self.horizons[index], self._ledgers.closed_until(name))
        while (window := grid.first_ending_from(end + 1)).end <= last_end:
            if streams := self._barriers.route(name, [window], batch.records[index], create=True):
                return streams
            end = window.end
        over = ", and its wait is over" if grid.options.wait else ""
        raise Late(f"is late: its window, which ends at {iso(grid.last_end(time))}, is closed{over}", grid.options.time)

    # Elements

    def _take_element(self, plan: Plan, batch: Batch, index: int, element: Element) -> None:
        try:
            if self._is_near_limit:
                self._make_space()
            streams = self._store.cached_route(self._keys[index]) or self._route(batch, index)
            if plan.files:
                self._file_one(plan, streams, index, cast("Version", element))
            else:
                self._counts[self._offer(streams[0], element)] += 1
            if plan.setup.changes and not self._grid:
                self._withdraw_elsewhere(element.id, streams[0].name, batch, index)
        except BadEvent as error:
            self._reject_element(plan, batch, index, element.id, error)

    def _reject_element(self, plan: Plan, batch: Batch, index: int, id: Id, error: BadEvent) -> None:
        if plan.setup.changes:  # the table's row is no longer what is held
            with suppress(BadEvent):
                self._withdraw(Withdrawal(id, anywhere=True, otherwise=error), plan, batch, index)
        self._reject(batch, index, error)

    def _make_space(self) -> None:
        """Near a limit, each element is weighed against it."""
        self._store.measure()
        if self._store.tally.is_full() and self._may_shed:
            self._may_shed = False
            self._sifter.shed(self._watermark)
        if self._store.tally.is_full():
            raise self._store.tally.refusal()

    def _offer(self, stream: Stream, element: Element) -> str:
        outcome = offer(stream, element)
        if self._notes_holders and outcome == "kept":
            self._holders.add(stream.name, [element.id], stream)
        if self._store.memory.lists_losses:
            decide_departures(stream, self._store.output)
        return outcome

    def _offer_all(self, stream: Stream, rows: Sequence[int]) -> None:
        batch = self._batch
        offers = BatchOffers(batch, rows, self._cursor.id_of)
        outcomes, rejected = stream.selection.offer_batch(offers, stop_at_rejection=self._stop_at_rejection)
        self._counts += outcomes
        stream.counts.seen += outcomes.total()
        stream.counts.ignored += outcomes["ignored"]
        stream.counts.duplicates += outcomes["duplicate"]
        if self._notes_holders:
            self._holders.add(stream.name, offers.ids or (), stream)
        decide_departures(stream, self._store.output)
        for place, error in rejected:
            self._reject(batch, batch.indexes[rows[place]], error)

    def _file_one(self, plan: Plan, streams: list[Stream], index: int, version: Version) -> None:
        """Some of its windows may have begun under another problem than `plan`. One that cannot read it rejects it."""
        batches = {stream.plan: self._batches[stream.plan] for stream in streams}
        for batch in batches.values():
            if isinstance(error := batch.others.get(index), BadEvent):
                raise error
        for its_plan, batch in batches.items():
            if (row := batch.rows[index]) is not None:
                own = [stream for stream in streams if stream.plan is its_plan]
                self._file(its_plan, own, [row], [version] if its_plan is plan else None)
        self._counts["kept" if version.weight > 0.0 else "ignored"] += 1

    def _count_filed(self, weights: Sequence[float]) -> None:
        kept = len(weights) if min(weights) > 0.0 else sum([weight > 0.0 for weight in weights])
        self._counts["kept"] += kept
        if kept < len(weights):
            self._counts["ignored"] += len(weights) - kept

    def _file(
        self, plan: Plan, streams: list[Stream], rows: Sequence[int], versions: list[Version] | None = None
    ) -> None:
        """File elements that have one key, in each of their streams. `versions` are those, if they are made already."""
        batch = self._batches[plan]
        ids = pick(batch.ids, rows) if batch.ids else ()
        # A record that repeats an id may be a dead letter at the close, and then needs its key and its headers.
        may_conflict = plan.setup.has_records and not plan.replaces and not batch.keeps_records
        for stream in streams:
            filed = stream.filed = stream.filed or Filed(plan)
            if may_conflict and ids and filed.may_repeat(ids):
                own = batch.versions_at(rows, self._cursor.id_of, keeps_records=True)
            else:
                versions = versions or batch.versions_at(rows, self._cursor.id_of)
                own = versions if stream is streams[0] else list(map(replace, versions))
            if not self._grid:
                for version in own:
                    version.stamp = (filed.next_arrival(), *version.stamp[1:])
            filed.add(own)
            stream.counts.seen += len(own)
            self._sifter.note(stream)
            if self._notes_holders:
                self._holders.add(stream.name, ids, stream)
        if self._grid and plan.replaces:
            self._file_replacements(plan, streams[0].name, pick(batch.indexes, rows), own)

    # Withdrawals

    def _file_replacements(self, plan: Plan, name: str, indexes: Sequence[int], versions: list[Version]) -> None:
        """A version that may replace one in an earlier window, or under another name, is a withdrawal there."""
        grid = self._grid
        assert grid
        anywhere = plan.setup.changes and plan.withdraws_anywhere
        start = grid.edge(self._panes[indexes[0]])
        for index, version in zip(indexes, versions, strict=True):
            time = version.stamp[0]
            if anywhere or time - grid.grace < start:
                reach = max(self.horizons[index], time - grid.grace)
                if anywhere or reach < start:
                    filed = FiledWithdrawal(
                        version.id, False, version.stamp, "replacement", reach, FOREVER, name, anywhere
                    )
                    self._withdrawals.add(filed, time, for_ledgers=self._ledgers.are_in_use)

    def _withdraw(self, withdrawal: Withdrawal, plan: Plan, batch: Batch, index: int) -> bool:
        """Returns whether an element is known to have been held. In a window, nothing is known yet."""
        name = batch.names[index]
        was_held = False
        for target, by_handle in (withdrawal.id, False), (withdrawal.handle, True):
            if target is None:
                continue
            is_nameless = withdrawal.anywhere and not by_handle
            anywhere = is_nameless and plan.withdraws_anywhere
            its_name = DEFAULT_STREAM if is_nameless and not anywhere else name
            record = batch.records[index]
            filed = FiledWithdrawal(target, by_handle, (0, record.partition(), record.offset()), "dated")
            if self._grid:
                self._file_withdrawal(replace(filed, name=its_name, anywhere=anywhere), withdrawal.releases, index)
                continue
            filed = replace(filed, release=NEVER if withdrawal.releases else FOREVER)
            counts_if_missed = withdrawal.otherwise == "withdrawn" and not anywhere
            for one in self._holders.names(target) if anywhere else [its_name or ""]:
                was_held |= self._withdraw_from(one, filed, batch, index, counts_if_missed=counts_if_missed)
        return was_held

    def _file_withdrawal(self, withdrawal: FiledWithdrawal, releases: bool, index: int) -> None:
        """It takes nothing from a window that is closed to it, or that ended `grace` before its own time."""
        grid = self._grid
        assert grid
        horizon = self.horizons[index]
        own_time = self._batch.times[index]
        if own_time is None:
            time, newest = self._stand_ins.get(index) or self._cursor.stand_ins.get(withdrawal.stamp[2], _UNKNOWN_TIME)
        else:
            time = newest = own_time
        if newest > NEVER:
            withdrawal = replace(
                withdrawal,
                stamp=(time, *withdrawal.stamp[1:]),
                kind="undated" if own_time is None else "dated",
                reach=max(horizon, time - grid.grace, NEVER),
                release=max(horizon, time) if releases else FOREVER,
            )
            self._withdrawals.add(withdrawal, newest, for_ledgers=self._ledgers.are_in_use)

    def _withdraw_elsewhere(self, id: Id, own_name: str, batch: Batch, index: int) -> None:
        """With no windows: a table's row has left whichever other stream it was in."""
        record = batch.records[index]
        for name in self._holders.names(id):
            if name != own_name:
                filed = FiledWithdrawal(id, False, (0, record.partition(), record.offset()), "replacement")
                self._withdraw_from(name, filed, batch, index)

    def _withdraw_from(
        self, name: str, withdrawal: FiledWithdrawal, batch: Batch, index: int, *, counts_if_missed: bool = False
    ) -> bool:
        """With no windows: from the one stream of this name that the record lies in. Returns whether that held it."""
        has_ledger = self._ledgers.are_in_use
        was_held = False
        for stream in self._barriers.route(name, _NO_WINDOW, batch.records[index], create=has_ledger):
            if stream.plan.files or has_ledger:
                filed = stream.filed = stream.filed or Filed(stream.plan)
                time = filed.next_arrival() if stream.plan.files else HELD_AT - 1
                filed.withdrawals.append(replace(withdrawal, stamp=(time, *withdrawal.stamp[1:])))
            if not stream.plan.files and stream.plan.withdraws and not withdrawal.by_handle:
                was_held = self._withdraw_now(stream, withdrawal.target)
                if withdrawal.kind != "replacement" and (was_held or counts_if_missed):
                    stream.counts.add_withdrawals(1)
        return was_held

    def _withdraw_now(self, stream: Stream, id: Id) -> bool:
        """Also from the stream before, if this one's events were only set aside and may go back to that."""
        was_held = False
        for one in stream, self._barriers.set_aside_from(stream):
            if one and one.plan.withdraws and not one.plan.files:
                self._store.touch(one)
                was_held |= one.selection.withdraw(id)
                decide_departures(one, self._store.output)
        return was_held


def needs_holders(plans: Iterable[Plan], ledgers: Ledgers) -> bool:
    """Whether a record may have to find the names that hold an id. A window finds its own withdrawals by its ids."""
    return any(plan.withdraws_anywhere and (ledgers.are_in_use or not plan.setup.grid) for plan in plans)


def _long_runs(keys: Sequence[Hashable], rows: range) -> list[tuple[Hashable, range]]:
    """The rows as runs with one key each, as when windows follow one another. None at all if the runs are short."""
    if keys[0] == keys[-1] and keys.count(keys[0]) == len(keys):
        return [(keys[0], rows)]
    runs = []
    start = rows.start
    for key, run in islice(groupby(keys), len(rows) // RUN + 1):
        runs.append((key, range(start, start := start + len(list(run)))))
    return runs if start == rows.stop else []


def _shifted(places: list[int], first: int) -> Sequence[int]:
    if places[-1] - places[0] == len(places) - 1:
        return range(first + places[0], first + places[-1] + 1)
    return [first + place for place in places] if first else places
