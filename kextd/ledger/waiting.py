"""The elements that were not chosen, and compete again.

Most never are, so they are kept in *cohorts*: some that came in one window, and run out together. A cohort is written
to the checkpoint once, and beside it the ids that have left it.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import compress, count, groupby
from operator import attrgetter
from typing import Any

import msgspec

from kextd.changes import Changes
from kextd.constraints.base import Footprint, IdsByKey, groups
from kextd.durations import SECOND
from kextd.ledger.pages import Timers
from kextd.ledger.pins import RuleKey
from kextd.ledger.queue import Queue
from kextd.problem.payloads import lifetime_of
from kextd.problem.plan import Plan
from kextd.problem.rereading import Reread, reread
from kextd.problem.versions import Stamped, Version
from kextd.problem.windows import NEVER
from kextd.solver import Id, state

COHORT = 1024
"""The most elements of one."""
FEW = 16
"""So many with one footprint all compete, however little room there is."""
WAITER_BYTES = 300
COHORT_BYTES = 1500
"""Estimates of memory: for a waiting element beyond what a held one takes, and for an empty cohort."""

_id = attrgetter("id")
_event = attrgetter("event")


class _StoredCohort(msgspec.Struct, array_like=True):
    plan: str
    last_end: int
    elements: msgspec.Raw
    since: int = NEVER


_decode_cohort = msgspec.msgpack.Decoder(_StoredCohort).decode
_decode_foreign = msgspec.msgpack.Decoder(list[Stamped[Any]]).decode
_decode_gone = msgspec.msgpack.Decoder(set[Id]).decode


def _stored_cohorts(entries: Sequence[tuple[int, bytes]]) -> Iterator[tuple[int, _StoredCohort, set[Id]]]:
    """Each with its number, and the ids that have left it."""
    left = {entry // 2: _decode_gone(data) for entry, data in entries if entry % 2}
    for entry, data in entries:
        if not entry % 2:
            yield entry // 2, _decode_cohort(data), left.get(entry // 2, set())


def stored_elements(entries: Sequence[tuple[int, bytes]]) -> Iterator[tuple[Version, int]]:
    """The elements of stored cohorts, under any problem, each with the end of its last window."""
    for _, stored, gone in _stored_cohorts(entries):
        yield from ((one, stored.last_end) for one in _decode_foreign(stored.elements) if one.id not in gone)


class _Cohort:
    """Which of its elements are held up by what is never stored, and changes no answer."""

    def __init__(
        self, number: int, since: int, last_end: int, elements: Sequence[Version], *, has_handles: bool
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
        self.held_up: defaultdict[RuleKey, list[Id]] = defaultdict(list)
        """The others, by where the pins leave them no room. They are not looked at until something is freed there."""
        self.gone: list[Id] | None = None
        """Those that have left since it was written; None while it is yet to be written."""
        self.by_handle: dict[str | None, list[Id]] = {}
        if has_handles:
            for element in elements:
                self.by_handle.setdefault(lifetime_of(element.event).handle, []).append(element.id)


class Waiting:
    """The waiting elements of one stream name."""

    def __init__(self, plan: Plan, changes: Changes) -> None:
        """Entry 2n is cohort n, and entry 2n + 1 has the ids that have left it; both in hexadecimal."""
        self._plan = plan
        self._changes = changes
        self._cohorts: dict[int, _Cohort] = {}
        """By number, in order."""
        self._cohort_of: dict[Id, _Cohort] = {}
        self._by_handle: IdsByKey[str | None] = IdsByKey()
        """The numbers of the cohorts."""
        self._by_obstacle: IdsByKey[RuleKey] = IdsByKey()
        """The numbers of the cohorts that have elements which are held up there."""
        self._with_free: set[int] = set()
        """The numbers of the cohorts that may have free elements."""
        self._queues: dict[Footprint, Queue] = {}
        """Elements that are neither free nor held up, but stand behind heavier ones with the same footprint."""
        self._all: Queue | None = None
        """Made when `heaviest` is first called."""
        self._timers = Timers()
        self._numbers = count(1)
        self._event_bytes = 0
        self.last_end = NEVER
        """None of them competes in a window that ends after this."""

    def __len__(self) -> int:
        return len(self._cohort_of)

    def __contains__(self, id: Id) -> bool:
        return id in self._cohort_of

    def __getitem__(self, id: Id) -> Version:
        return self._cohort_of[id].elements[id]

    def __iter__(self) -> Iterator[Id]:
        return iter(self._cohort_of)

    def nbytes(self) -> int:
        """An estimate of the memory in use."""
        if not self._cohorts:
            return 0
        latest = (cohort.elements[id].footprint for id, cohort in reversed(self._cohort_of.items()))
        each = WAITER_BYTES + self._plan.system.bytes_like(latest, len(self))
        return each * len(self) + COHORT_BYTES * len(self._cohorts) + self._event_bytes

    def among(self, ids: Iterable[Id]) -> list[Id]:
        """The given ids that are waiting."""
        return list(filter(self._cohort_of.__contains__, ids)) if self._cohort_of else []

    def with_handle(self, handle: str) -> list[Id]:
        cohorts = [self._cohorts[int(number)] for number in self._by_handle.of(handle)]
        return [id for cohort in cohorts for id in cohort.by_handle[handle] if id in cohort.elements]

    def elements(self) -> list[Version]:
        return [element for cohort in self._cohorts.values() for element in cohort.elements.values()]

    def waited(self, end: int, id: Id) -> float:
        """In seconds, by the end of a window. 0 for an element that it does not have."""
        cohort = self._cohort_of.get(id)
        return (end - cohort.since) / SECOND if cohort and cohort.since > NEVER else 0.0

    def add(self, elements: Sequence[Version], since: int, last_end: int) -> None:
        for first in range(0, len(elements), COHORT):
            cohort = self._list(next(self._numbers), since, last_end, elements[first : first + COHORT])
            self._rewrite(cohort)

    def _list(self, number: int, since: int, last_end: int, elements: Sequence[Version]) -> _Cohort:
        cohort = _Cohort(number, since, last_end, elements, has_handles=bool(self._plan.problem.withdraw_by))
        self._cohorts[number] = cohort
        self._cohort_of.update(dict.fromkeys(cohort.elements, cohort))
        for handle in cohort.by_handle:
            self._by_handle.add(handle, number)
        self._with_free.add(number)
        if self._all is not None:
            self._all.add(elements)
        self._timers.add(last_end, number)
        self._event_bytes += cohort.event_bytes
        self.last_end = max(self.last_end, last_end)
        return cohort

    def remove(self, id: Id) -> None:
        cohort = self._cohort_of.pop(id)
        element = cohort.elements.pop(id)
        cohort.free.discard(id)
        cohort.event_bytes -= len(element.event)
        self._event_bytes -= len(element.event)
        if not cohort.elements:
            self._drop(cohort)
        elif cohort.gone is not None and len(cohort.gone) + 1 < len(cohort.elements):
            cohort.gone.append(id)
            self._changes.put(f"{2 * cohort.number + 1:x}", partial(msgspec.msgpack.encode, cohort.gone))
        elif cohort.gone is not None:
            self._rewrite(cohort)

    def running_out(self, end: int) -> list[Version]:
        """The elements that may compete in no window which ends after this."""
        if self.next_expiry() > end:
            return []
        cohorts = [self._cohorts[number] for number in sorted(map(int, self._timers.until(end)))]
        return [element for cohort in cohorts for element in cohort.elements.values()]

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
        for obstacle in cohort.held_up:
            self._by_obstacle.discard(obstacle, cohort.number)
        self._with_free.discard(cohort.number)
        self._timers.discard(cohort.last_end, cohort.number)
        self._rewrite(cohort)
        self._event_bytes -= cohort.event_bytes

    def next_expiry(self) -> int:
        return self._timers.earliest()

    # Which may fit

    def free(self) -> list[Version]:
        """Those that nothing is known to hold up, in their order of arrival."""
        found: list[Version] = []
        for cohort in self._cohorts_with_free():
            found += map(cohort.elements.__getitem__, filter(cohort.free.__contains__, cohort.elements))
        return found

    def _cohorts_with_free(self) -> list[_Cohort]:
        self._with_free = {number for number in self._with_free if self._cohorts[number].free}
        return [self._cohorts[number] for number in sorted(self._with_free)]

    def has_free(self) -> bool:
        return bool(self._queues or self._cohorts_with_free())

    def foremost(
        self, have_room: Callable[[list[Version]], list[bool]], all_fit: Callable[[Version, int], bool]
    ) -> list[Version]:
        """`free`, but of many with the same footprint only the heaviest: at least as many as could be chosen.

        `have_room` says which elements fit beside the pins, and `all_fit` whether so many like one do.
        """
        free = self.free()
        if (len(free) <= FEW and not self._queues) or self._plan.system.has_oracle:
            return free
        for footprint, places in groups([element.footprint for element in free]).items():
            if len(places) > FEW or footprint in self._queues:
                self._queues.setdefault(footprint, Queue(self._has)).add([free[place] for place in places])
                for place in places:
                    self._cohort_of[free[place].id].free.remove(free[place].id)
        if not self._queues:
            return free
        firsts = [first for queue in self._queues.values() for first in queue.heaviest(1)]
        for first in compress(firsts, have_room(firsts)):
            queue = self._queues[first.footprint]
            enough = FEW
            while enough < len(queue) and all_fit(first, enough + 1):
                enough *= 2
            self.wake(map(_id, queue.pop(enough)))
        self._queues = {footprint: queue for footprint, queue in self._queues.items() if queue}
        return self.free()

    def heaviest(self, count: int) -> list[Version]:
        if self._all is None:
            self._all = Queue(self._has)
            self._all.add(self.elements())
        return self._all.heaviest(count)

    def _has(self, element: Version) -> bool:
        return element.id in self._cohort_of and self[element.id] is element

    def hold_up(self, ids: Sequence[Id], obstacles: Iterable[RuleKey]) -> None:
        """Set some free elements aside, each under the key at which it has no room."""
        remaining = iter(obstacles)
        for cohort, group in groupby(ids, self._cohort_of.__getitem__):
            own = list(group)
            cohort.free.difference_update(own)
            for id, obstacle in zip(own, remaining, strict=False):
                cohort.held_up[obstacle].append(id)
                self._by_obstacle.add(obstacle, cohort.number)

    def set_free(self, places: Collection[RuleKey]) -> None:
        """Have the elements that were held up at these keys looked at again."""
        for place in places if self._by_obstacle else ():
            for number in map(int, self._by_obstacle.pop(place)):
                cohort = self._cohorts[number]
                cohort.free.update(filter(cohort.elements.__contains__, cohort.held_up.pop(place)))
                self._with_free.add(number)

    def wake(self, ids: Iterable[Id]) -> None:
        """Have those of these elements that wait looked at again, whatever held them up."""
        for id in self.among(ids):
            self._cohort_of[id].free.add(id)
            self._with_free.add(self._cohort_of[id].number)

    def add_copies(self, other: "Waiting") -> None:
        for cohort in other._cohorts.values():
            self.add(list(cohort.elements.values()), cohort.since, cohort.last_end)

    # The checkpoint

    def _rewrite(self, cohort: _Cohort) -> None:
        cohort.gone = None
        self._changes.put(f"{2 * cohort.number:x}", partial(self._written, cohort))
        self._changes.put(f"{2 * cohort.number + 1:x}", None)

    def _written(self, cohort: _Cohort) -> bytes | None:
        if cohort.number not in self._cohorts:
            return None
        cohort.gone = []
        return state.encode((self._plan.key, cohort.last_end, list(cohort.elements.values()), cohort.since))

    def restore(self, entries: Sequence[tuple[int, bytes]]) -> Reread:
        """Take in the entries, in order. Returns what the problem, having changed, ignores or cannot read."""
        useless = Reread([], [])
        for number, stored, gone in _stored_cohorts(entries):
            is_foreign = stored.plan != self._plan.key
            read = _decode_foreign if is_foreign else self._plan.read_versions
            elements = [element for element in read(stored.elements) if element.id not in gone]
            if is_foreign:
                versions, unread = reread(self._plan, elements)
                elements = [version for version in versions if version.weight > 0.0]
                useless.versions.extend([version for version in versions if version.weight <= 0.0])
                useless.unread.extend(unread)
            cohort = self._list(number, stored.since, stored.last_end, elements)
            cohort.gone = list(gone)
            if not elements:
                self._drop(cohort)
            elif is_foreign:
                self._rewrite(cohort)
            self._numbers = count(number + 1)
        return useless
