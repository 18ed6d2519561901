"""The withdrawals that a shard has read in windows. They are only filed: a window looks up its own at its close.

A withdrawal is kept for as long as an event dated before it could still compete, so it makes no difference whether
that event was read before it or after, or on which partition.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from heapq import heappop, heappush

import msgspec
from msgspec.structs import replace

from kextd.changes import Changes
from kextd.engine.edits import FormerHandles
from kextd.engine.entries import WITHDRAWALS
from kextd.engine.holders import Holders
from kextd.engine.stream import Stream
from kextd.engine.tally import Tally
from kextd.history.filed import WITHDRAWAL_BYTES
from kextd.history.records import FiledWithdrawal
from kextd.problem.payloads import lifetime_of
from kextd.problem.windows import FOREVER, NEVER, Grid, Window
from kextd.solver import Element, Id
from kextd.solver.elements import ids_of

PAGE = 256

_Scope = tuple[str | None, bool]
"""A stream's name, or None for any; and whether withdrawals go by `withdraw_by`."""


class _Page(msgspec.Struct, array_like=True):
    """Some withdrawals that came one after another. It is an entry of the checkpoint, and is forgotten whole."""

    until: int
    """None of them is of use in a window that ends after this."""
    withdrawals: list[FiledWithdrawal]


class Withdrawals:
    """By what they take back, and by the windows in which they reach a ledger."""

    def __init__(self, grid: Grid | None, holders: Holders, tally: Tally, changes: Changes) -> None:
        self._grid = grid
        self._holders = holders
        self._tally = tally
        self._changes = changes.under(WITHDRAWALS)
        self._pages: dict[int, _Page] = {}
        self._newest = 0
        self.revision = 0
        """Counts up whenever one is added."""
        self._expiries: list[tuple[int, int]] = []
        """A heap of each page's number, under a time that is no later than its `until`."""
        self._by_target: dict[_Scope, dict[Id, list[FiledWithdrawal]]] = {}
        self._for_ledgers: dict[Window, dict[str | None, list[FiledWithdrawal]]] = {}
        """By the window in which they take back what waits, or release; and by name, with None for any."""

    def windows(self) -> list[Window]:
        """The windows in which a withdrawal is yet to reach a ledger."""
        return list(self._for_ledgers)

    # Reading

    def add(self, withdrawal: FiledWithdrawal, newest: int, *, for_ledgers: bool) -> None:
        """File a withdrawal, which takes back nothing that is dated after `newest`."""
        assert self._grid
        page = self._pages.get(self._newest)
        if not page or len(page.withdrawals) >= PAGE:
            self._newest += 1
            page = self._pages[self._newest] = _Page(NEVER, [])
            heappush(self._expiries, (NEVER, self._newest))
        page.withdrawals.append(withdrawal)
        self.revision += 1
        latest = max(newest, withdrawal.reach, withdrawal.release if withdrawal.release < FOREVER else NEVER)
        page.until = max(page.until, self._grid.wait_end(latest) if latest < FOREVER else FOREVER)
        self._changes.put(f"{self._newest:x}", partial(msgspec.msgpack.encode, page))
        self._index(withdrawal, NEVER if for_ledgers else FOREVER)

    def _index(self, withdrawal: FiledWithdrawal, reached: int) -> None:
        """It has reached the ledgers already in the windows that end by `reached`."""
        name = None if withdrawal.anywhere else withdrawal.name
        targets = self._by_target.setdefault((name, withdrawal.by_handle), {})
        targets.setdefault(withdrawal.target, []).append(withdrawal)
        self._tally.add_bytes(WITHDRAWAL_BYTES)
        if reached < FOREVER:
            for window in self._ledger_windows(withdrawal):
                if window.end > reached:
                    self._for_ledgers.setdefault(window, {}).setdefault(name, []).append(withdrawal)

    def _ledger_windows(self, withdrawal: FiledWithdrawal) -> set[Window]:
        """A replacement reaches its own name's ledger as the version that it is."""
        grid = self._grid
        assert grid
        if withdrawal.kind == "replacement" and not withdrawal.anywhere:
            return set()
        times = withdrawal.reach if grid.waits else NEVER, withdrawal.release
        return {grid.first_ending_from(time + 1) for time in times if NEVER < time < FOREVER}

    # Closing

    def next_for_ledgers(self, watermark: int) -> Window | None:
        """The earliest window that ends by then, and in which a withdrawal is yet to reach a ledger."""
        window = min(self._for_ledgers, default=None)
        return window if window and window.end <= watermark else None

    def hand_out(self, window: Window) -> Mapping[str, list[FiledWithdrawal]]:
        """By name, those that reach a ledger in a window that is about to close."""
        pending = self._for_ledgers.pop(window)
        by_name = {name: withdrawals for name, withdrawals in pending.items() if name is not None}
        for withdrawal in pending.get(None, ()):
            for name in self._names_reached(withdrawal):
                by_name.setdefault(name, []).append(withdrawal)
        return by_name

    def _names_reached(self, withdrawal: FiledWithdrawal) -> Iterator[str]:
        names = self._holders.names(withdrawal.target)
        return (name for name in names if withdrawal.kind != "replacement" or name != withdrawal.name)

    def put_off(self, withdrawal: FiledWithdrawal, name: str, time: int) -> None:
        """For one whose window a marker has closed already: have it reach the first that ends after this time."""
        release = max(withdrawal.release, time)
        later = replace(withdrawal, name=name, anywhere=False, reach=time, release=release)
        if withdrawal.kind == "replacement":  # which it is not to the name that it now has
            later = replace(later, kind="dated")
        self.add(later, withdrawal.stamp[0], for_ledgers=True)

    def reaching(self, stream: Stream) -> list[FiledWithdrawal]:
        """Those that may take back an element of a window, or one of its name's ledger by then."""
        window = stream.window
        assert window
        found: list[FiledWithdrawal] = []
        for earlier, pending in self._for_ledgers.items():
            if earlier.end <= window.end:
                found += pending.get(stream.name, ())
                found += [one for one in pending.get(None, ()) if stream.name in self._names_reached(one)]
        if stream.plan.withdraws:
            found += [one for one in self._meaning(stream) if one.reach < window.end and not _is_own(one, stream)]
        return list(dict.fromkeys(found))

    def _meaning(self, stream: Stream) -> Iterator[FiledWithdrawal]:
        """Those that name one of a stream's elements, whatever their times."""
        scopes = [
            scope for scope in ((stream.name, False), (None, False), (stream.name, True)) if scope in self._by_target
        ]
        if not scopes:
            return
        elements = stream.elements()
        for name, by_handle in scopes:
            by_target = self._by_target[name, by_handle]
            for target in dict.fromkeys(filter(by_target.__contains__, _targets(elements, by_handle))):
                yield from by_target[target]

    def forget(self, watermark: int) -> None:
        """Forget those that no open window has a use for."""
        while self._expiries and self._expiries[0][0] <= watermark:
            _, number = heappop(self._expiries)
            page = self._pages[number]
            if page.until > watermark:
                heappush(self._expiries, (page.until, number))
                continue
            del self._pages[number]
            self._changes.put(f"{number:x}", None)
            for withdrawal in page.withdrawals:
                self._unindex(withdrawal)

    def _unindex(self, withdrawal: FiledWithdrawal) -> None:
        scope = None if withdrawal.anywhere else withdrawal.name, withdrawal.by_handle
        targets = self._by_target[scope]
        targets[withdrawal.target].remove(withdrawal)
        if not targets[withdrawal.target]:
            del targets[withdrawal.target]
        if not targets:
            del self._by_target[scope]
        self._tally.add_bytes(-WITHDRAWAL_BYTES)

    def restore(
        self, stored: Mapping[str, bytes], watermark: int, former: FormerHandles | None, *, for_ledgers: bool
    ) -> None:
        for number, page in stored_pages(stored):
            self._newest = number
            if not self._grid:
                self._changes.put(f"{number:x}", None)
                continue
            self._pages[number] = page
            if former:
                page.withdrawals = former.by_id(page.withdrawals)
                self._changes.put(f"{number:x}", partial(msgspec.msgpack.encode, page))
            heappush(self._expiries, (page.until, number))
            for withdrawal in page.withdrawals:
                self._index(withdrawal, watermark if for_ledgers else FOREVER)


def stored_pages(stored: Mapping[str, bytes]) -> list[tuple[int, _Page]]:
    """In order, each with its number."""
    entries = {int(entry.removeprefix(WITHDRAWALS), 16): entry for entry in stored if entry.startswith(WITHDRAWALS)}
    return [(number, msgspec.msgpack.decode(stored[entries[number]], type=_Page)) for number in sorted(entries)]


def _is_own(withdrawal: FiledWithdrawal, stream: Stream) -> bool:
    """Whether it stands for a version that the window has itself, or that an earlier one of its name has had."""
    assert stream.window
    is_replacement = withdrawal.kind == "replacement" and withdrawal.name == stream.name
    return is_replacement and withdrawal.stamp[0] < stream.window.end


def _targets(elements: Sequence[Element], by_handle: bool) -> Iterable[Id]:
    if not by_handle:
        return ids_of(elements)
    return [handle for element in elements if (handle := lifetime_of(element.event).handle) is not None]
