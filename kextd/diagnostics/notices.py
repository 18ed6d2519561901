"""Noticing that a configuration and its data probably do not mean what their author thinks."""

import re
import unicodedata
from collections.abc import Hashable, Iterator, Mapping
from difflib import get_close_matches
from itertools import chain, combinations, compress

from kextd.constraints import Capacity
from kextd.constraints.stated import Limited, listing
from kextd.diagnostics.times import doubts_about, doubts_about_digits
from kextd.engine.solutions import Solution
from kextd.errors import quote
from kextd.problem.batch import Batch, Withdrawal
from kextd.problem.plan import Plan
from kextd.problem.tables import no_key
from kextd.tables.store import LookupCounts

MOST_KEYS = 200_000
"""Of one field. Later ones go unnoticed, unless they are in a table of limits."""
_INVISIBLE = re.compile(r"[\s\u00ad\u200b-\u200f\u2060\ufeff]+")
_FILTERED_ELEMENT = (
    "an event that problem.where drops has the id of an earlier element, which stays and may be chosen. If such an "
    "event should take it back, name it in problem.withdraw_when"
)
_EMPTIED_WINDOW = (
    "a window was left empty, since each of its elements was replaced by a later one before the window closed. "
    "If rows change more often than once in window.grace, none is ever chosen: set window.wait, or "
    'set window.grace below the time between two changes, such as "0s"'
)
_UNDATED_WITHDRAWAL = (
    "a withdrawal with no time names an element that was chosen. It goes by the rows before it, so it takes nothing "
    "back from an earlier window. Give withdrawals a window.time, or put them in their places among the rows"
)
_NAMELESS_TOMBSTONE = (
    "a tombstone's key does not have problem.id, so it took nothing back. On a compacted topic, a row whose delete "
    "is gone may then be chosen"
)


class Notices:
    """Collects them from batches, and tells each once."""

    def __init__(self, plan: Plan) -> None:
        self.problem = problem = plan.problem
        self._window = plan.setup.grid.options if plan.setup.grid else None
        self._may_be_emptied = plan.replaces and not plan.needs_ledger
        self._may_filter_elements = plan.withdraws and bool(problem.where) and not plan.setup.changes
        self._may_filter_elements &= not problem.withdraw_when
        self._ids: set[str] = set()
        """Of some elements, if an event that is filtered may be meant to take one back."""
        is_file = not plan.setup.has_records
        self._may_miss_withdrawals = is_file and bool(self._window) and plan.withdraws and not plan.needs_ledger
        self._undated: set[str] = set()
        self._chosen: set[str] = set()
        """Some ids of withdrawals with no time and of chosen elements, if those may have missed these."""
        self.events = 0
        """How many it has looked at closely."""
        self._elements = 0
        self._keys: list[dict[str, set[str]]] = [{} for _ in problem.constraints]
        """For each constraint, the keys that each of its fields has had."""
        self._names: set[str | None] = set()
        self._absent = list(plan.lookups.own_roles() if plan.lookups else problem.inputs())
        self._found: dict[Hashable, str] = {}
        """By kind, those that need no more events to be sure of."""
        for expression in problem.expressions():
            self._found.update({doubt: f"in {quote(str(expression), 200)}, {doubt}" for doubt in expression.doubts})
        self._time_inputs = sorted({name for expression in problem.expressions() for name in expression.time_inputs})
        self._lookups = lookups = plan.lookups
        if lookups:
            self._time_inputs = [name for name in self._time_inputs if not lookups.is_late(name)]
        self._is_early = [not (lookups and lookups.is_late(*lookups.fields_of(one))) for one in problem.constraints]
        """For each constraint, whether an element's record tells its keys."""
        self._has_looked = False
        """Closely, since `fresh` was last called."""
        self._told: set[str] = set()

    def observe_solution(self, solution: Solution) -> None:
        if self._may_miss_withdrawals and len(self._chosen) < MOST_KEYS:
            self._chosen.update([element.id for element in solution.elements])
        stats = solution.stats
        is_emptied = solution.window and not stats.held and not stats.withdrawn
        if is_emptied and stats.seen > stats.ignored + stats.duplicates + stats.rejected and self._may_be_emptied:
            self._found[_EMPTIED_WINDOW] = _EMPTIED_WINDOW

    def observe_lookups(self, counts: Mapping[str, LookupCounts]) -> None:
        for table, one in counts.items():
            if self._lookups and one.asked and not one.with_key:
                self._found["no key", table] = no_key(self._lookups, table)

    def observe(self, batch: Batch, *, closely: bool = True) -> None:
        """A close look costs about as much as taking the batch did."""
        if batch.has_nameless_tombstone:
            self._found[_NAMELESS_TOMBSTONE] = _NAMELESS_TOMBSTONE
        if self._may_miss_withdrawals and len(self._undated) < MOST_KEYS:
            undated = [other for index, other in batch.others.items() if batch.times[index] is None]
            self._undated.update([str(other.id) for other in undated if isinstance(other, Withdrawal)])
        if closely:
            self._look_closely(batch)

    def _look_closely(self, batch: Batch) -> None:
        self._has_looked = True
        if self._may_filter_elements:
            self._look_for_filtered_elements(batch)
        if self._window:
            for kind, notice in doubts_about(batch.events.noting({})[self._window.time], self._window):
                self._found.setdefault(kind, notice)
        for kind, notice in doubts_about_digits(self.problem, self._time_inputs, batch.elements.sound().noting({})):
            self._found.setdefault(kind, notice)
        self.events += len(batch.events)
        self._elements += len(batch.elements)
        self._absent = [name for name in self._absent if not any(v is not None for v in batch.events.given(name))]
        if len(self._names) < MOST_KEYS:
            self._names.update(batch.names)
        for constraint, seen in compress(zip(self.problem.constraints, self._keys, strict=True), self._is_early):
            for field, keys in constraint.keys_by_field(batch.elements.sound().noting({})):
                if len(known := seen.setdefault(field, set())) < MOST_KEYS:
                    known.update(keys)
                elif isinstance(constraint, Limited):
                    known.update(constraint.limits.keys() & keys)

    def _look_for_filtered_elements(self, batch: Batch) -> None:
        events = batch.events.noting({})
        for index, id in zip(events.places, events.keys(self.problem.id), strict=True):
            if batch.is_filtered(index) and id in self._ids:
                self._found[_FILTERED_ELEMENT] = _FILTERED_ELEMENT
            elif batch.rows[index] is not None and len(self._ids) < MOST_KEYS:
                self._ids.add(id)

    def fresh(self, *, final: bool) -> list[str]:
        """One line for each that has not been told. `final` says that no more events will come."""
        notices = list(self._found.values())
        if self._has_looked or final:
            notices += self._notices(final)
        self._has_looked = False
        found = [notice for notice in dict.fromkeys(notices) if notice not in self._told]
        self._told.update(found)
        return found

    def _notices(self, final: bool) -> Iterator[str]:
        if final and not self._undated.isdisjoint(self._chosen):
            yield _UNDATED_WITHDRAWAL
        barren = self.problem.where and self.events and not self._elements
        if barren and self.events >= 100 and not final:
            yield "no event so far has passed problem.where; `kextd check --sample 100` shows why"
        if (final and self.events) or barren:
            yield from (f"no event has the field {quote(name)}" for name in self._absent)
        yield from _look_alikes("stream names", set(filter(None, self._names)))
        for constraint, seen in zip(self.problem.constraints, self._keys, strict=True):
            keys = set(chain(*seen.values()))
            yield from _look_alikes(f"keys in {listing(list(seen))}", keys)
            if isinstance(constraint, Capacity) and constraint.keys is None:
                yield from _collisions(seen)
            if isinstance(constraint, Limited) and keys:
                yield from _unused_limits(listing(list(seen)), list(constraint.limits), keys, final)


def _plain(key: str) -> str:
    return key if key.isascii() and key.isalnum() else _INVISIBLE.sub("", unicodedata.normalize("NFKC", key))


def _loosely(key: str) -> str:
    return _plain(key).casefold().lstrip("0")


def _look_alikes(what: str, keys: set[str]) -> Iterator[str]:
    spellings: dict[str, str] = {}
    for key in sorted(key for key in keys if _plain(key) != key):
        plain = _plain(key)
        other = plain if plain in keys else spellings.setdefault(plain, key)
        if other != key:
            yield f"the {what} {other[:60]!a} and {key[:60]!a} differ only in spaces or Unicode form, and count as two"
            return


def _collisions(seen: dict[str, set[str]]) -> Iterator[str]:
    for one, other in combinations(seen, 2):
        if not seen[one].isdisjoint(seen[other]):
            yield (
                f"{one} and {other} have values in common, which count as the same key. If they name different "
                'things, set keys = "separate" in that capacity; if not, keys = "shared"'
            )


def _unused_limits(field: str, listed: list[str], keys: set[str], final: bool) -> Iterator[str]:
    if not (unused := [key for key in listed if key not in keys]):
        return
    unlisted = {_loosely(key): key for key in sorted(keys.difference(listed))}
    for key in unused:
        if near := unlisted.get(_loosely(key)):
            yield f"{quote(key)} has a limit and never occurred in {field}, but {quote(near)} did"
            return
    if final:
        close = get_close_matches(unused[0], list(unlisted.values())[:5000], n=1, cutoff=0.75)
        more = f", nor did {len(unused) - 1:,} more" if unused[1:] else ""
        but = f", but {quote(close[0])} did" if close else ""
        yield f"{quote(unused[0])} has a limit and never occurred in {field}{more}{but}"
