"""One name's ledger: what its earlier windows have left. `steps` has what a window does with it."""

from collections.abc import Iterator, Sequence

from kextd.changes import Changes
from kextd.history.limits import CarriedLimit
from kextd.history.records import Current, FiledWithdrawal
from kextd.ledger.pacing import Pacer
from kextd.ledger.pages import Expiring
from kextd.ledger.pins import Pins
from kextd.ledger.readers import READER_BYTES, Readers
from kextd.ledger.traces import Traces
from kextd.ledger.unpaced import Unpaced
from kextd.ledger.waiting import Waiting
from kextd.problem.plan import Plan
from kextd.problem.rereading import Reread
from kextd.problem.windows import FOREVER, NEVER
from kextd.solver import Element, Id, Memory

LEDGER_BYTES = 6000
TRACE_BYTES = 400
"""Estimates of memory: for an empty ledger, and for a trace or a carried limit."""


class Ledger:
    """What is pinned, what waits and what is remembered, under the present problem."""

    def __init__(self, name: str, plan: Plan, memory: Memory, digest: str = "") -> None:
        """`digest` names its entries in the checkpoint: see `storage`. With none, it is not stored."""
        self.name = name
        self.plan = plan
        self.memory = memory
        self.digest = digest
        self.changes = changes = Changes(is_stored=bool(digest))
        self.pins = Pins(plan, changes.under(f"ledgerpins.{digest}"))
        self.waiting = Waiting(plan, changes.under(f"ledgerwaiting.{digest}"))
        self.traces = Traces(plan, changes.under(f"ledgertraces.{digest}"))
        self.limits = Expiring(changes.under(f"ledgerlimits.{digest}"), CarriedLimit)
        """The limits that events have carried, for the elements that wait."""
        self.pacers = Pacer.for_each_period(plan, self.pins.by_rule, changes.under(f"ledgersample.{digest}"))
        self.unpaced = Unpaced(plan, changes.under(f"ledgerunpaced.{digest}"))
        self.readers = Readers()
        self.settled = NEVER
        """The end of the latest window."""
        self.has_news = False
        """Whether the next window may choose a waiting element, even if nothing comes or expires."""
        self.left_over: Reread | None = None
        """The waiting elements that a changed problem ignores or cannot read. The next window answers them."""

    def ids(self) -> Iterator[Id]:
        """The ids that a withdrawal may mean."""
        yield from (pin.id for pin in self.pins.pages)
        yield from self.waiting
        yield from (trace.id for trace in self.traces.items.pages)

    def currents(self, ids: Sequence[Id], withdrawals: Sequence[FiledWithdrawal]) -> dict[Id, Current]:
        """What each id stands for that it knows: of these, and of those that the withdrawals mean."""
        meant = list(ids)
        for withdrawal in withdrawals:
            if withdrawal.by_handle:
                for holder in self.waiting, self.pins, self.traces:
                    meant += holder.with_handle(str(withdrawal.target))
            else:
                meant.append(withdrawal.target)
        traces = self.traces.items.pages
        found = {}
        for id in traces.among(meant):
            found[id] = Current.of_trace(traces[id])
        for id in self.waiting.among(meant):
            found[id] = Current.of(self.waiting[id], "waiting")
        for id in self.pins.pages.among(meant):
            found[id] = self.pins.pages[id].current()
        return found

    def prices(self, elements: Sequence[Element]) -> list[float] | None:
        """What pacing asks of each element. None if all are 0."""
        share = self.unpaced.share
        prices = self.full_prices(elements) if share else None
        return [share * price for price in prices] if prices and share < 1 else prices

    def full_prices(self, elements: Sequence[Element]) -> list[float] | None:
        """The same by the forecast alone."""
        prices = None
        for pacer in self.pacers:
            if own := pacer.prices(elements):
                prices = [one + other for one, other in zip(prices, own, strict=True)] if prices else own
        return prices

    def is_empty(self) -> bool:
        has_elements = self.pins or self.waiting or self.traces or self.left_over
        return not (has_elements or self.limits or self.unpaced.taken or any(pacer.demand for pacer in self.pacers))

    def nbytes(self) -> int:
        """An estimate of the memory in use."""
        remembered = TRACE_BYTES * (len(self.traces) + len(self.limits)) + READER_BYTES * len(self.readers)
        samples = sum([pacer.demand.nbytes() for pacer in self.pacers]) + self.unpaced.nbytes()
        return LEDGER_BYTES + self.pins.nbytes() + self.waiting.nbytes() + remembered + samples

    def next_change(self) -> int:
        """Nothing happens to a pin or a waiting element in a window with no events that ends before this."""
        if self.has_news or self.left_over:
            return self.settled + 1
        times = [self.pins.next_expiry(), self.waiting.next_expiry()]
        for pacer in self.pacers:
            times += [pacer.demand.expires_at, pacer.due_at if self.waiting else FOREVER]
        return max(min(times), self.settled + 1)

    def skip_quiet_windows(self, closed_until: int) -> None:
        """Before a change from outside: what that frees must not be given out in a window that was closed already."""
        grid = self.plan.setup.grid
        if grid and closed_until > NEVER:
            self.settled = max(self.settled, grid.closed_by(min(closed_until, self.next_change() - 1)))

    def wake(self) -> int:
        """When it is to be settled even with no events, if only to forget something."""
        forgettable = self.traces.items, self.limits, self.unpaced.taken
        return min(self.next_change(), *[items.next_expiry() for items in forgettable])

    def copy(self) -> "Ledger":
        """A ledger that can be settled for a peek, without changing this one."""
        twin = Ledger(self.name, self.plan, self.memory)
        twin.pins.add_copies(self.pins)
        twin.waiting.add_copies(self.waiting)
        twin.traces.add_all(self.traces.items.pages)
        for limit in self.limits.pages:
            twin.limits.put(limit)
        for pacer, own in zip(twin.pacers, self.pacers, strict=True):
            pacer.learn_from(own)
        twin.unpaced.learn_from(self.unpaced)
        twin.settled = self.settled
        return twin
