"""Applying one parcel of an import or a release. No stream is being settled meanwhile."""

from collections.abc import Sequence
from functools import partial

from kextd.constraints.base import groups
from kextd.decisions.outcomes import Counts, Outcomes
from kextd.engine.intake import Parts, needs_holders
from kextd.engine.ledgers import LedgerUpdate
from kextd.engine.plans import Plans
from kextd.engine.settle import as_filed
from kextd.engine.stream import Stream, outcomes_of
from kextd.engine.tables import Tables
from kextd.history.filed import Filed
from kextd.history.records import FiledWithdrawal
from kextd.ledger import amendment
from kextd.ledger.amendment import Amendment, OfName
from kextd.problem.versions import Stamp, Version, stamp_of
from kextd.problem.windows import NEVER, Window
from kextd.solver import Id
from kextd.solver.elements import ids_of


class Amender:
    """Hands each part of an amendment to the ledger, the stream or the table that it is for."""

    def __init__(self, parts: Parts, plans: Plans, tables: Tables | None, closed_until: int) -> None:
        """The windows that end by `closed_until` are closed now."""
        self._parts = parts
        self._store = parts.store
        self._plans = plans
        self._plan = plans.current
        self._grid = plans.current.setup.grid
        self._tables = tables
        self._closed_until = closed_until

    def apply(self, amended: Amendment, came_at: int) -> None:
        """The windows that end by `came_at` were closed when it came."""
        self._plans.adopt_schemas(amended.schemas)
        if self._tables:
            self._tables.take_imported(amended.rows)
        for one in amended.names:
            versions = self._plan.read_versions(one.elements)
            self._file(one, versions)
            self._amend_ledger(one, came_at)
            self._withdraw_filed(one.name, dict(one.releases))
            if needs_holders([self._plan], self._parts.ledgers):
                self._parts.holders.add(one.name, [pin.id for pin in one.pins])

    def _amend_ledger(self, one: OfName, came_at: int) -> None:
        ledger = self._parts.ledgers.lend_by_name(one.name)
        ledger.skip_quiet_windows(came_at)
        window = None
        if self._grid and (time := max([ledger.settled, *[stamp[0] for _, stamp in one.releases]])) > NEVER:
            window = self._grid.first_ending_from(time + 1)
        waited = partial(ledger.waiting.waited, window.end) if window else None
        outcomes = Outcomes(self._store.output, one.name, window, Counts(), waited)
        amendment.add_pins(ledger, one.pins, outcomes)
        amendment.release(ledger, [id for id, _ in one.releases], outcomes)
        self._parts.ledgers.take_back(ledger, LedgerUpdate.of(ledger))

    def _file(self, one: OfName, versions: list[Version]) -> None:
        """Each goes to its own window, or else to the first that is open to it, as a late element does."""
        closed_until = max(one.settled, self._closed_until, self._parts.ledgers.closed_until(one.name))
        windows = [self._first_window(max(version.stamp[0], closed_until)) for version in versions]
        for window, places in groups(windows).items():
            self._add(self._stream(one.name, window), [versions[place] for place in places])

    def _stream(self, name: str, window: Window | None) -> Stream:
        """One that is open, and under the present plan. A former plan's would be read again at its close anyway."""
        store = self._store
        earlier = store.find(name, window)
        stream = earlier
        if not stream or stream.plan is not self._plan:
            stream = store.empty(name, window)
            if earlier:
                store.close(earlier)
                stream.counts = earlier.counts
                stream.closing_barrier = earlier.closing_barrier
                stream.filed = as_filed(earlier, self._plan, outcomes_of(stream, store.output))
            store.open(stream)
        store.touch(stream)
        return stream

    def _first_window(self, time: int) -> Window | None:
        return self._grid.first_ending_from(time + 1) if self._grid else None

    def _add(self, stream: Stream, versions: Sequence[Version]) -> None:
        filed = stream.filed = stream.filed or Filed(stream.plan)
        if not self._grid:
            for version in versions:
                version.stamp = (filed.next_arrival(), *version.stamp[1:])
        filed.may_repeat(ids_of(versions))
        filed.add(versions)
        stream.counts.seen += len(versions)
        if needs_holders([self._plan], self._parts.ledgers):
            self._parts.holders.add(stream.name, ids_of(versions), stream)

    def _withdraw_filed(self, name: str, latest: dict[Id, Stamp]) -> None:
        """Take back the versions that have not reached the ledger yet. With no windows, a stamp's time says nothing."""
        if not latest:
            return
        for stream in [*self._store.open_streams(), *self._store.unanswered()]:
            if stream.name != name or not stream.filed:
                continue
            for element in stream.elements():
                time, partition, offset = stamp = stamp_of(element)
                if element.id in latest and (not self._grid or stamp <= latest[element.id]):
                    after = time, partition, offset + 1
                    withdrawal = FiledWithdrawal(element.id, False, after, "dated", release=NEVER, name=name)
                    stream.filed.withdrawals.append(withdrawal)
                    self._store.rewrite(stream)
