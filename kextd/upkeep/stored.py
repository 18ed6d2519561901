"""What a deployment's checkpoints hold of its ledgers. Nothing is restored, and no replica is disturbed."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Literal, NamedTuple

from kextd.changes import Changes
from kextd.checkpoints.records import Head
from kextd.client import lookup
from kextd.codecs.options import InputOptions
from kextd.config import Settings
from kextd.engine import entries, snapshots, withdrawals
from kextd.engine.entries import Contents
from kextd.engine.plans import Plans
from kextd.engine.stream import Stream
from kextd.engine.upgrade import upgrade
from kextd.history.records import FiledWithdrawal
from kextd.kafka.topics import Topics
from kextd.ledger import storage
from kextd.ledger.pins import StoredPin, decode_page
from kextd.ledger.storage import StoredLedger
from kextd.ledger.waiting import stored_elements
from kextd.problem.payloads import lifetime_of
from kextd.problem.plan import Plan, compact
from kextd.problem.versions import Stamped, Version, by_stamp, stamp_of
from kextd.problem.windows import FOREVER, NEVER
from kextd.solver import Id, state


class Pinned(NamedTuple):
    """A pin in its ledger. Some of its parts may have run out."""

    ledger: StoredLedger
    pin: StoredPin

    @property
    def name(self) -> str:
        return self.ledger.head.name


class Unchosen(NamedTuple):
    """An element that may yet be chosen. An `open` one is in its own window, or stream, and that is not settled."""

    name: str
    state: Literal["waiting", "open"]
    version: Version
    until: int
    """The end of its last window; FOREVER if a marker ends its stream."""
    settled: int
    """It has competed in the windows that end by then."""


def plan_for_files(settings: Settings) -> Plan:
    """It reads JSON, and so needs no registry."""
    return settings.plan(InputOptions(envelope=settings.input.envelope))


class StoredShard:
    """One shard's checkpoint. The configuration may have changed since that was written."""

    def __init__(self, settings: Settings, shard: int, head: Head, stored: Contents) -> None:
        self.number = shard
        self.head = head
        self.stored = stored
        self.plans = Plans(plan_for_files(settings))
        self.plans.restore(stored.entries)
        self.plan = self.plans.with_problem(head.problem) or self.plans.current
        """The one that it was last run under."""
        self.ledgers = storage.stored_ledgers(stored.entries)
        self._memory = settings.solver.memory()

    def pins(self, stream: str | None = None, containing: Id | None = None) -> Iterator[Pinned]:
        """With `containing`, the pages that do not have that id or key anywhere are passed over."""
        wanted = b"" if containing is None else state.encode(containing)
        for ledger in self._ledgers(stream):
            settled = ledger.head.settled
            for _, data in ledger.pages("pins"):
                for pin in decode_page(data).pins if wanted in data else ():
                    for part in pin.parts:
                        if part and part[0] > settled:
                            yield Pinned(ledger, pin)
                            break

    def unchosen(self, stream: str | None = None) -> Iterator[Unchosen]:
        """Those of one id come in order of time."""
        for ledger in self._ledgers(stream):
            for version, until in stored_elements(ledger.pages("waiting")):
                if version.stamp[0] == NEVER and (grid := self.plan.setup.grid):  # it is from before stamps were kept
                    settled = ledger.head.settled
                    left = until - grid.wait_end(settled - 1) if grid.options.wait else 0
                    version.stamp = settled + left - 1, -1, -1
                yield Unchosen(ledger.head.name, "waiting", version, until, ledger.head.settled)
        for one in self._streams:
            if stream in (None, one.name):
                versions = [Stamped(e.id, e.weight, e.event, e.footprint, stamp=stamp_of(e)) for e in one.elements()]
                yield from (self._in_stream(one, version) for version in sorted(versions, key=by_stamp))

    def _in_stream(self, stream: Stream, version: Version) -> Unchosen:
        grid = self.plan.setup.grid
        if not stream.window or not grid:
            return Unchosen(stream.name, "open", version, FOREVER, NEVER)
        if version.stamp[0] == NEVER:  # it is from before stamps were kept
            version.stamp = stream.window.start, -1, -1
        time = version.stamp[0]
        until = grid.last_chance(time, lifetime_of(version.event).last_end) if grid.waits else NEVER
        is_late = time < stream.window.start
        settled = stream.window.start if is_late else NEVER
        return Unchosen(stream.name, "waiting" if is_late else "open", version, max(until, stream.window.end), settled)

    def held(self, stream: str | None, containing: Id | None) -> Iterator[Pinned | Unchosen]:
        yield from self.pins(stream, containing)
        yield from self.unchosen(stream)

    def with_id(self, id: str, stream: str | None) -> list[Pinned | Unchosen]:
        own = compact(id)
        pins = [one for one in self.pins(stream, own) if one.pin.id == own]
        return [*pins, *[one for one in self.unchosen(stream) if one.version.id == own]]

    def names(self) -> set[str]:
        return {ledger.head.name for ledger in self.ledgers} | {stream.name for stream in self._streams}

    def _ledgers(self, stream: str | None) -> list[StoredLedger]:
        return sorted([one for one in self.ledgers if stream in (None, one.head.name)], key=lambda one: one.head.name)

    @cached_property
    def _streams(self) -> list[Stream]:
        """Those that are yet to reach a ledger. A peek has only copies."""
        if not self.plan.needs_ledger:
            return []
        upgrade(self.stored, self.plan, self._memory, Changes(is_stored=False), lambda: None, has_shares=False)
        stored = self.stored.entries
        serials = sorted(filter(entries.is_stream, stored), key=int)
        found = [snapshots.resume(stored[serial], self.plans.get, self._memory) for serial in serials]
        return [stream for stream in found if not (stream.barrier and stream.barrier.is_peek)]

    @cached_property
    def _withdrawals(self) -> dict[tuple[str | None, bool, Id | None], list[FiledWithdrawal]]:
        found: dict[tuple[str | None, bool, Id | None], list[FiledWithdrawal]] = defaultdict(list)
        for _, page in withdrawals.stored_pages(self.stored.entries):
            for one in page.withdrawals:
                found[None if one.anywhere else one.name, one.by_handle, one.target].append(one)
        for stream in self._streams:
            for one in stream.filed.withdrawals if stream.filed else ():
                found[stream.name, one.by_handle, one.target].append(one)
        return dict(found)

    def is_withdrawn(self, held: Pinned | Unchosen) -> bool:
        """Whether a withdrawal has been read that will take it back when a window closes."""
        if not self._withdrawals:
            return False
        if isinstance(held, Pinned):
            id, handle, stamp = held.pin.id, held.pin.handle, held.pin.stamp
        else:
            id, handle, stamp = held.version.id, lifetime_of(held.version.event).handle, held.version.stamp
        is_before_all = not self.plan.setup.grid and (isinstance(held, Pinned) or held.state == "waiting")
        meant = [(held.name, False, id), (None, False, id), (held.name, True, handle)]
        return any(
            (is_before_all or one.follows(stamp)) and (one.release < FOREVER or isinstance(held, Unchosen))
            for scope in meant
            for one in self._withdrawals.get(scope, ())
            if one.kind != "replacement"
        )


def shards(settings: Settings, topics: Topics) -> Iterator[StoredShard]:
    for shard, checkpoint, stored in lookup.loaded(topics):
        assert checkpoint.head
        yield StoredShard(settings, shard, checkpoint.head, checkpoint.contents(stored, checkpoint.head))


def has_key(value: object, key: str) -> bool:
    """Whether a use, a piece or a footprint has this key."""
    return value == key or (isinstance(value, list | tuple) and any(has_key(item, key) for item in value))
