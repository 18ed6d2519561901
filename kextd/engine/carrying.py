"""Carrying pins over to a changed problem. Each is read again from its event, and keeps the ends that it had.

What cannot be carried over is a `Loss`. The caller decides whether that may be.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from msgspec import Raw
from msgspec.structs import replace

from kextd.constraints.stated import names
from kextd.errors import BadEvent
from kextd.expressions import Expression
from kextd.ledger.pins import Part, StoredPin
from kextd.ledger.succession import StoredRule, predecessors
from kextd.problem.lasting import Lasting
from kextd.problem.plan import Plan
from kextd.problem.problem import Problem
from kextd.problem.windows import FOREVER
from kextd.solver import state
from kextd.tables.recounting import recounter

StoredPart = tuple[int, Raw] | None
GONE = "that constraint has gone, or lasts no more"
_NO_EVENT = BadEvent("it is from checkpoint format 3, and has no event to be read again")
_EXEMPT = BadEvent("it does not pass the changed constraint's `where`")
_UNKNOWN = Raw(state.encode(None))


class Loss(NamedTuple):
    """What a pin takes up of a stored rule, and would not any more."""

    title: str
    cause: str


class Carried(NamedTuple):
    """A pin under the changed problem. It may count against nothing."""

    pin: StoredPin
    losses: list[Loss]
    unread: BadEvent | None
    """Why some rule that had nothing of it does not count it."""


class _Heir(NamedTuple):
    """A rule of the changed problem, beside its predecessor."""

    lasting: Lasting
    source: int | None
    counts_the_same: bool
    """Whether what a pin took up of the predecessor is what it takes up of this one."""
    is_the_same: bool


class Carrier:
    """For the pins of one ledger."""

    def __init__(self, plan: Plan, former: Problem, stored: Sequence[StoredRule], settled: int) -> None:
        """The pins were last read under `former`, and have a part for each of `stored`."""
        self._plan = plan
        self._former = former
        self._stored = stored
        self._settled = settled
        self.sources = predecessors(plan.lasting, stored)
        self._heirs = list(map(self._heir, plan.lasting, self.sources))
        own_names = {lasting.constraint.name for lasting in plan.lasting}
        self.gone = [n for n, rule in enumerate(stored) if n not in self.sources and rule.title not in own_names]
        """The places of the stored rules that nothing goes on from."""
        self._has_other_handles = not plan.problem.reads_alike(former, "withdraw_by")

    def _heir(self, lasting: Lasting, source: int | None) -> _Heir:
        if source is None:
            return _Heir(lasting, None, False, False)
        constraint = lasting.constraint
        signature = self._stored[source].signature
        counted = list(constraint.without_limits().roles())
        counts_the_same = signature.base == lasting.signature.base and self._are_alike(counted)
        others = [*names(constraint.lasts_field), *(Expression(constraint.where).inputs if constraint.where else ())]
        is_the_same = counts_the_same and signature == lasting.signature and self._are_alike(others)
        return _Heir(lasting, source, counts_the_same, is_the_same)

    def _are_alike(self, fields: list[str]) -> bool:
        return self._plan.problem.definitions(fields) == self._former.definitions(fields)

    def changes_nothing(self) -> bool:
        """Whether the pins are right as they are, as when only limits or weights have changed."""
        has_same_rules = self.sources == list(range(len(self._stored))) and all(h.is_the_same for h in self._heirs)
        return has_same_rules and not self._has_other_handles and not self._plan.lookups

    def carry(self, pins: Sequence[StoredPin]) -> Iterator[Carried]:
        counter = recounter(self._plan)
        pins = [replace(pin, event=counter.bound(pin)) if pin.event else pin for pin in pins]
        readable = [pin for pin in pins if pin.event]
        parts = zip(*counter.parts(readable), strict=True) if readable and self._heirs else iter([()] * len(readable))
        handles = iter(counter.handles(readable) if readable else ())
        for pin in pins:
            if pin.event:
                yield self._carried(pin, next(parts), next(handles))
            else:
                yield self._carried(pin, [_NO_EVENT] * len(self._heirs), None)

    def _carried(self, pin: StoredPin, recounted: Sequence[Part | BadEvent], handle: str | None) -> Carried:
        before = [part if part and part[0] > self._settled else None for part in pin.parts]
        parts: list[StoredPart] = []
        losses = []
        unread = None
        for heir, new in zip(self._heirs, recounted, strict=True):
            old = None if heir.source is None else before[heir.source]
            part = self._part(heir, old, new)
            parts.append(part if part and part[0] > self._settled else None)
            if not part and old and heir.source is not None:
                losses.append(Loss(self._stored[heir.source].title, str(new or _EXEMPT)))
            elif not part and isinstance(new, BadEvent):
                unread = new
        losses += [Loss(self._stored[n].title, GONE) for n in self.gone if not self._is_covered(n, before[n], parts)]
        if not self._has_other_handles:
            handle = pin.handle
        elif self._plan.problem.withdraw_by and handle is None and (pin.handle is not None or not pin.event):
            cause = f"no withdrawal could reach it, since it has no {self._plan.problem.withdraw_by}"
            losses = self.losses_of(before, cause if pin.event else str(_NO_EVENT))
            parts = [None] * len(parts)
        return Carried(replace(pin, handle=handle, parts=parts, footprint=_UNKNOWN), losses, unread)

    def _part(self, heir: _Heir, old: StoredPart, new: Part | BadEvent) -> StoredPart:
        if heir.is_the_same:
            return old
        if isinstance(new, tuple):
            until = old[0] if old and old[1] != _UNKNOWN and not heir.lasting.by_interval else new[0]
            return until, Raw(state.encode(new[1]))
        if old and old[1] != _UNKNOWN:
            return old if heir.counts_the_same else None
        if new and new is not _NO_EVENT and recounter(self._plan).reads_rows(heir.lasting):
            return FOREVER, _UNKNOWN
        return None

    def _is_covered(self, n: int, old: StoredPart, parts: Sequence[StoredPart]) -> bool:
        """Whether a part in a rule that has gone is over, or another rule counts the same for at least as long."""
        if not old:
            return True
        base = self._stored[n].signature.base
        alike = [part for heir, part in zip(self._heirs, parts, strict=True) if heir.lasting.signature.base == base]
        return any(part and part[0] >= old[0] for part in alike)

    def losses_of(self, parts: Sequence[StoredPart], cause: str) -> list[Loss]:
        """For a pin that is lost whole."""
        each = zip(self._stored, parts, strict=True)
        return [Loss(rule.title, cause) for rule, part in each if part and part[0] > self._settled]
