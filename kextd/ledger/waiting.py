"""The elements that were not chosen, and compete again.

Most never are, so they are kept in *cohorts*: some that came in one window, and run out together. A cohort is written
to the checkpoint once, and beside it the ids that have left it.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import count, groupby
from operator import attrgetter

import msgspec

from kextd.durations import SECOND
from kextd.ledger.pins import Place
from kextd.ledger.rereading import Stray, reread
from kextd.ledger.timers import Timers
from kextd.problem.payloads import terms_of
from kextd.problem.plan import Plan
from kextd.problem.windows import NEVER
from kextd.solver import Element, Id, state
from kextd.usage.users import IdsByKey

COHORT = 1024
"""The most elements of one."""

_id = attrgetter("id")
_event = attrgetter("event")


class _StoredCohort(msgspec.Struct, array_like=True):
    plan: str
    last_end: int
    elements: msgspec.Raw
    since: int = NEVER


_decode_cohort = msgspec.msgpack.Decoder(_StoredCohort).decode
_decode_foreign = msgspec.msgpack.Decoder(list[tuple[Id, float, bytes, msgspec.Raw, int, bool]]).decode
_decode_gone = msgspec.msgpack.Decoder(set[Id]).decode


class _Cohort:
    """Which of its elements are held up by what is never stored, and changes no answer."""

    __slots__ = ("by_handle", "elements", "event_bytes", "free", "gone", "held_up", "last_end", "number", "since")

    def __init__(
        self, number: int, since: int, last_end: int, elements: Sequence[Element], *, has_handles: bool
    ) -> None:
        self.number = number
        self.since = since
        """The end of the window that they came in; NEVER if that is not known."""
        self.last_end = last_end
        """They compete in the windows that end by then."""
        self.elements = dict(zip(map(_id, elements), elements, strict=True))
        self.event_bytes = sum(map(len, map(_event, elements)))
        self.free: set[Id] = set(self.elements)
        """Those that nothing is known to hold up."""
        self.held_up: defaultdict[Place, list[Id]] = defaultdict(list)
        """The others, by where the pins leave them no room. They are not looked at until something is freed there."""
        self.gone: list[Id] = []
        """Those that have left since it was written."""
        self.by_handle: dict[str | None, list[Id]] = {}
        for element in elements if has_handles else ():
            self.by_handle.setdefault(terms_of(element.event).handle, []).append(element.id)


class Waiting:
    """Those of one name."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._cohorts: dict[int, _Cohort] = {}
        """By number, in order."""
        self._cohort_of: dict[Id, _Cohort] = {}
        self._by_handle: IdsByKey[str | None] = IdsByKey()
        """The numbers of the cohorts."""
        self._timers = Timers()
        self._numbers = count(1)
        self._unwritten: set[int] = set()
        self._shrunk: set[int] = set()
        self.event_bytes = 0
        self.last_end = NEVER
        """None of them competes in a window that ends after this."""

    def __len__(self) -> int:
        return len(self._cohort_of)

    def __contains__(self, id: Id) -> bool:
        return id in self._cohort_of

    def __getitem__(self, id: Id) -> Element:
        return self._cohort_of[id].elements[id]

    def __iter__(self) -> Iterator[Id]:
        return iter(self._cohort_of)

    def among(self, ids: Iterable[Id]) -> list[Id]:
        """Those of some ids that it has."""
        return list(filter(self._cohort_of.__contains__, ids)) if self._cohort_of else []

    def with_handle(self, handle: str) -> list[Id]:
        cohorts = [self._cohorts[int(number)] for number in self._by_handle.of(handle)]
        return [id for cohort in cohorts for id in cohort.by_handle[handle] if id in cohort.elements]

    def elements(self) -> list[Element]:
        return [element for cohort in self._cohorts.values() for element in cohort.elements.values()]

    def waited(self, end: int, id: Id) -> float:
        """In seconds, by the end of a window. 0 for an element that it does not have."""
        cohort = self._cohort_of.get(id)
        return (end - cohort.since) / SECOND if cohort and cohort.since > NEVER else 0.0

    def add(self, elements: Sequence[Element], since: int, last_end: int) -> None:
        for first in range(0, len(elements), COHORT):
            cohort = self._list(next(self._numbers), since, last_end, elements[first : first + COHORT])
            self._unwritten.add(cohort.number)

    def _list(self, number: int, since: int, last_end: int, elements: Sequence[Element]) -> _Cohort:
        cohort = _Cohort(number, since, last_end, elements, has_handles=bool(self._plan.problem.withdraw_by))
        self._cohorts[number] = cohort
        self._cohort_of.update(dict.fromkeys(cohort.elements, cohort))
        for handle in cohort.by_handle:
            self._by_handle.add(handle, number)
        self._timers.add(last_end, number)
        self.event_bytes += cohort.event_bytes
        self.last_end = max(self.last_end, last_end)
        return cohort

    def remove(self, id: Id) -> None:
        cohort = self._cohort_of.pop(id)
        element = cohort.elements.pop(id)
        cohort.free.discard(id)
        cohort.gone.append(id)
        cohort.event_bytes -= len(element.event)
        self.event_bytes -= len(element.event)
        (self._shrunk if len(cohort.gone) < len(cohort.elements) else self._unwritten).add(cohort.number)
        if not cohort.elements:
            self._drop(cohort)

    def touch(self, id: Id) -> None:
        """Say that an element has changed."""
        self._unwritten.add(self._cohort_of[id].number)

    def running_out(self, end: int) -> list[Element]:
        """Those that may compete in no window which ends after this."""
        cohorts = self._cohorts.values() if self.next_expiry() <= end else ()
        return [element for cohort in cohorts if cohort.last_end <= end for element in cohort.elements.values()]

    def expire(self, end: int) -> None:
        """Remove those that are `running_out`."""
        for number in self._timers.pop_until(end):
            self._drop(self._cohorts[int(number)])

    def _drop(self, cohort: _Cohort) -> None:
        del self._cohorts[cohort.number]
        for id in cohort.elements:
            del self._cohort_of[id]
        for handle in cohort.by_handle:
            self._by_handle.discard(handle, cohort.number)
        self._timers.discard(cohort.last_end, cohort.number)
        self._unwritten.add(cohort.number)
        self.event_bytes -= cohort.event_bytes

    def next_expiry(self) -> int:
        return self._timers.earliest()

    # Which may fit

    def free(self) -> list[Element]:
        """Those that nothing is known to hold up, in their order of arrival."""
        found: list[Element] = []
        for cohort in self._cohorts.values():
            if cohort.free:
                found += map(cohort.elements.__getitem__, filter(cohort.free.__contains__, cohort.elements))
        return found

    def has_free(self) -> bool:
        return any(cohort.free for cohort in self._cohorts.values())

    def hold_up(self, ids: Sequence[Id], obstacles: Iterable[Place]) -> None:
        """For free elements, with where each has no room."""
        remaining = iter(obstacles)
        for cohort, group in groupby(ids, self._cohort_of.__getitem__):
            own = list(group)
            cohort.free.difference_update(own)
            for id, obstacle in zip(own, remaining, strict=False):
                cohort.held_up[obstacle].append(id)

    def set_free(self, places: Collection[Place]) -> None:
        """Those that were held up at these places."""
        freed = set(places)
        for cohort in self._cohorts.values() if freed else ():
            for place in cohort.held_up.keys() & freed:
                cohort.free.update(filter(cohort.elements.__contains__, cohort.held_up.pop(place)))

    def copy(self) -> "Waiting":
        twin = Waiting(self._plan)
        for cohort in self._cohorts.values():
            twin.add(list(map(msgspec.structs.replace, cohort.elements.values())), cohort.since, cohort.last_end)
        return twin

    # The checkpoint

    def changes(self) -> Iterator[tuple[int, bytes | None]]:
        """Entry 2n is cohort n, and entry 2n + 1 has the ids that have left it."""
        for number in self._shrunk - self._unwritten:
            yield 2 * number + 1, msgspec.msgpack.encode(self._cohorts[number].gone)
        for number in self._unwritten:
            cohort = self._cohorts.get(number)
            if cohort:
                cohort.gone = []
                elements = list(cohort.elements.values())
                yield 2 * number, state.encode((self._plan.key, cohort.last_end, elements, cohort.since))
            else:
                yield 2 * number, None
            yield 2 * number + 1, None
        self._shrunk.clear()
        self._unwritten.clear()

    def restore(self, entries: Sequence[tuple[int, bytes]]) -> tuple[list[Stray], list[Id]]:
        """Take in the entries, in order. Returns what the problem, having changed, cannot read, and what it ignores."""
        strays: list[Stray] = []
        ignored: list[Id] = []
        left = {entry // 2: _decode_gone(data) for entry, data in entries if entry % 2}
        for number, data in [(entry // 2, data) for entry, data in entries if not entry % 2]:
            stored = _decode_cohort(data)
            gone = left.get(number, set())
            if stored.plan == self._plan.key:
                elements = [
                    element for element in self._plan.stored.elements(stored.elements) if element.id not in gone
                ]
            else:
                events = [(id, event) for id, _, event, *_ in _decode_foreign(stored.elements) if id not in gone]
                elements, unread, weightless = reread(self._plan, events)
                strays += unread
                ignored += weightless
                self._unwritten.add(number)
            if elements:
                self._list(number, stored.since, stored.last_end, elements).gone = list(gone)
            self._numbers = count(number + 1)
        return strays, ignored
