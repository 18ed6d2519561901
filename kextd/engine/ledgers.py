"""A shard's ledgers, one for each name: which are lent out, how large they are, and when each is next needed."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple

import msgspec

from kextd.changes import Change, Changes
from kextd.engine.entries import CLOSED
from kextd.engine.stream import Stream
from kextd.errors import KextdError, quote
from kextd.ledger import storage
from kextd.ledger.ledger import Ledger
from kextd.ledger.pages import Timers
from kextd.problem.options import Limits
from kextd.problem.plan import Plan
from kextd.problem.windows import FOREVER, NEVER, Window
from kextd.solver import Id, Memory

LARGEST_COPY = 2**25
"""In bytes. To copy a larger ledger would hold up the shard, which no metric is worth."""


class LedgerSummary(NamedTuple):
    """What the engine knows of a ledger while it is lent out, perhaps to another thread."""

    pinned: int = 0
    waiting: int = 0
    nbytes: int = 0
    wake: int = NEVER
    last_wait: int = NEVER
    """No waiting element competes in a window that ends after this."""

    @classmethod
    def of(cls, ledger: Ledger) -> "LedgerSummary":
        last_wait = ledger.waiting.last_end if ledger.waiting else NEVER
        return cls(len(ledger.pins), len(ledger.waiting), ledger.nbytes(), ledger.wake(), last_wait)


class LedgerUpdate(NamedTuple):
    """What has become of a ledger that was lent out. It is stored in the transaction of what that has published."""

    summary: LedgerSummary
    changes: list[Change]

    @classmethod
    def of(cls, ledger: Ledger) -> "LedgerUpdate":
        return cls(LedgerSummary.of(ledger), storage.changes(ledger))


class Ledgers:
    """A name has a ledger while that has anything in it, or is lent out."""

    def __init__(self, plan: Plan, memory: Memory, limits: Limits, changes: Changes) -> None:
        self._plan = plan
        self._memory = memory
        self._limits = limits
        self._changes = changes
        self._ledgers: dict[str, Ledger] = {}
        self._summaries: dict[str, LedgerSummary] = {}
        self._loans: Counter[str] = Counter()
        """To how many streams each name's ledger is lent. They use it one after another."""
        self._wakes = Timers()
        """Of the names whose ledgers are not lent."""
        self._pin_ends: dict[str, list[int]] = {}
        """For some of those: when each pin runs out."""
        self._closed: dict[str, int] = {}
        """The names whose windows a marker has ended ahead of the watermark, and up to when."""
        self.pinned = 0
        self.waiting = 0
        self.nbytes = 0
        self.revision = 0
        """Counts up whenever a ledger comes back."""

    @property
    def are_in_use(self) -> bool:
        """Whether the problem needs ledgers, or an earlier one has left some."""
        return self._plan.needs_ledger or bool(self._ledgers)

    def names(self) -> list[str]:
        return list(self._ledgers)

    def ids(self, name: str) -> Iterable[Id]:
        """The ids in a name's ledger. No thread may be at work on that."""
        return self._ledgers[name].ids() if name in self._ledgers else ()

    # Lending

    def is_lent(self, name: str) -> bool:
        return name in self._loans

    def lend(self, stream: Stream) -> Ledger | None:
        """The ledger that a stream is to be settled against, if it needs one. Give it back with `take_back`.

        A stream whose limits come with its events, and do not last, gets an empty one of its own.
        """
        if stream.name in self._ledgers or self._plan.needs_ledger:
            return self.lend_by_name(stream.name)
        return self._for_one_stream(stream)

    def lend_by_name(self, name: str) -> Ledger:
        if name not in self._ledgers:
            digest = storage.digest(name) if self._changes.is_stored else ""
            self._ledgers[name] = Ledger(name, self._plan, self._memory, digest)
            self._summaries[name] = LedgerSummary()
        self._wakes.discard(self._summaries[name].wake, name)
        self._pin_ends.pop(name, None)
        self._loans[name] += 1
        return self._ledgers[name]

    def for_trial(self, stream: Stream) -> Ledger | None:
        """A copy of the ledger that `lend` would give, which must not be lent out. For a large one, it is empty."""
        name = stream.name
        if name in self._ledgers and self._summaries[name].nbytes <= LARGEST_COPY:
            return self._ledgers[name].copy()
        if name in self._ledgers or self._plan.needs_ledger:
            return Ledger(name, self._plan, self._memory)
        return self._for_one_stream(stream)

    def _for_one_stream(self, stream: Stream) -> Ledger | None:
        """Only the present problem has its tables."""
        if not stream.plan.solves_at_close:
            return None
        return Ledger(stream.name, self._plan if stream.plan.lookups else stream.plan, self._memory)

    def at_rest(self) -> list[Ledger]:
        """Those that are not lent out."""
        return [ledger for name, ledger in self._ledgers.items() if name not in self._loans]

    def take_back(self, ledger: Ledger, update: LedgerUpdate | None) -> None:
        """Raises if the ledgers are past a limit; nothing may then be committed."""
        name = ledger.name
        if self._ledgers.get(name) is not ledger:
            return
        self.revision += 1
        if update:
            for entry, data, _ in update.changes:
                self._changes.put(entry, data)
            self._summarise(name, update.summary)
            self._check_limits(name)
        self._loans[name] -= 1
        if self._loans[name]:
            return
        del self._loans[name]
        if ledger.is_empty() and (update or self._summaries[name] == LedgerSummary()):
            self._summarise(name, LedgerSummary())
            del self._ledgers[name], self._summaries[name]
        else:
            self._wakes.add(self._summaries[name].wake, name)

    def _summarise(self, name: str, summary: LedgerSummary) -> None:
        before = self._summaries.get(name, LedgerSummary())
        self._summaries[name] = summary
        self.pinned += summary.pinned - before.pinned
        self.waiting += summary.waiting - before.waiting
        self.nbytes += summary.nbytes - before.nbytes

    def _check_limits(self, name: str) -> None:
        limit = self._limits.passed_by(self.pinned + self.waiting, self.nbytes)
        if not limit:
            return
        raise KextdError(
            f"with the next solution of stream {quote(name)}, the ledger would have {self.pinned:,} pinned and "
            f"{self.waiting:,} waiting elements, and pass {limit}. That solution is not published, and "
            "nothing was forgotten. Raise the limit; a shorter `lasts`, `wait` or `remember` keeps the ledger smaller"
        )

    # Time

    def woken(self, watermark: int) -> list[tuple[str, Window]]:
        """The names whose ledgers have work in windows that are closed, each with the last of those."""
        grid = self._plan.setup.grid
        if not grid or watermark == NEVER or self._wakes.earliest() > watermark:
            return []
        if watermark == FOREVER:  # the input has ended, and nothing is stored
            ends = {str(name): self._summaries[str(name)].last_wait for name in self._wakes.pop_until(FOREVER)}
            return [(name, grid.first_ending_from(end)) for name, end in ends.items() if end > NEVER]
        window = grid.first_ending_from(grid.closed_by(watermark))
        return [(str(name), window) for name in self._wakes.pop_until(window.end)]

    def earliest_wake(self) -> int:
        """No ledger at rest has work of its own in a window that ends before this."""
        return self._wakes.earliest()

    def pinned_at(self, time: int) -> int:
        """How many pins have not run out by a time that no window has reached yet."""
        if time < self._wakes.earliest():
            return self.pinned
        run_out = 0
        for name, summary in self._summaries.items():
            if summary.wake <= time and name not in self._loans:
                if name not in self._pin_ends:
                    self._pin_ends[name] = self._ledgers[name].pins.ends()
                run_out += bisect_right(self._pin_ends[name], time)
        return self.pinned - run_out

    def closed_until(self, name: str) -> int:
        """A name's windows are settled in order, so none that ends by then takes any more events."""
        return self._closed.get(name, NEVER)

    def close_until(self, name: str, end: int) -> None:
        self._closed[name] = max(end, self.closed_until(name))
        self._changes.put(CLOSED, partial(msgspec.msgpack.encode, self._closed))

    def note_watermark(self, watermark: int) -> None:
        if self._closed and min(self._closed.values()) <= watermark:
            self._closed = {name: end for name, end in self._closed.items() if end > watermark}
            self._changes.put(CLOSED, partial(msgspec.msgpack.encode, self._closed) if self._closed else None)

    def restore(self, stored: Mapping[str, bytes], closed_until: int) -> None:
        if CLOSED in stored:
            self._closed = msgspec.msgpack.decode(stored[CLOSED], type=dict[str, int])
        for one in storage.stored_ledgers(stored):
            ledger = storage.restore(one, self._plan, self._memory, closed_until)
            self._ledgers[ledger.name] = ledger
            self._summarise(ledger.name, LedgerSummary.of(ledger))
            self._wakes.add(ledger.wake(), ledger.name)
