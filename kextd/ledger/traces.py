"""What a ledger remembers of the elements that it no longer holds, for as long as a copy of one could still come."""

from collections.abc import Iterable

from kextd.changes import Changes
from kextd.constraints.base import IdsByKey
from kextd.history.follow import trace_of
from kextd.history.records import Current, Trace
from kextd.ledger.pages import Expiring
from kextd.problem.plan import Plan
from kextd.problem.windows import NEVER
from kextd.solver import Id


class Traces:
    """The traces of one name."""

    def __init__(self, plan: Plan, changes: Changes) -> None:
        self._plan = plan
        self._grid = plan.setup.grid if plan.problem.id else None
        self.items = Expiring(changes, Trace)
        self._by_handle: IdsByKey[str | None] = IdsByKey()

    def __len__(self) -> int:
        return len(self.items)

    def with_handle(self, handle: str) -> list[Id]:
        return self._by_handle.of(handle)

    def remember(self, current: Current, settled: int) -> None:
        """Have a trace of an element that is `chosen`, `ignored` or `over`, if a window after `settled` needs it.

        A chosen one is needed against retries, and any against the late records of its id.
        """
        if not self._grid:
            return
        known = self.items.get(current.id)
        if known and known.status == "chosen" and current.status == "ignored":
            return
        self._forget(current.id)
        time = current.stamp[0]
        if time == NEVER:  # it is from before stamps were kept
            return
        may_be_retried = current.status == "chosen" and not self._plan.replaces
        until = self._grid.wait_end(self._plan.remembered_until(time) if may_be_retried else time)
        if until > settled:
            self._add(trace_of(self._plan, current._replace(status="chosen" if may_be_retried else "over"), until))

    def _add(self, trace: Trace) -> None:
        self.items.put(trace)
        if trace.handle is not None:
            self._by_handle.add(trace.handle, trace.id)

    def _forget(self, id: Id) -> None:
        if known := self.items.get(id):
            self._by_handle.discard(known.handle, id)
            self.items.discard(id)

    def expire(self, settled: int) -> None:
        for trace in self.items.expire(settled):
            self._by_handle.discard(trace.handle, trace.id)

    def add_all(self, traces: Iterable[Trace]) -> None:
        for trace in traces:
            self._add(trace)

    def restore(self, pages: Iterable[tuple[int, bytes]], settled: int) -> None:
        self.items.restore(pages, settled)
        for trace in self.items.pages:
            if trace.handle is not None:
                self._by_handle.add(trace.handle, trace.id)
