"""Collecting the shares of the names that fall to one shard, until a stream has them all."""

import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence

import msgspec

from kextd.changes import Change
from kextd.engine import ids
from kextd.engine.barrier import Barrier, Ticket
from kextd.engine.ended import Ended
from kextd.engine.engine import Engine
from kextd.problem.windows import NEVER, Window
from kextd.spread.combiner import Combiner
from kextd.spread.shares import Part, Share

SHARE = "share."
"""The entries of a checkpoint that hold shares."""
Numbers = dict[int, int]
"""The numbers of shares, by the shard that each came from."""


def merger_of(name: str, mergers: int) -> int:
    return zlib.crc32(name.encode()) % mergers


def stored_shares(stored: Mapping[str, bytes]) -> dict[int, Share]:
    found = {entry.removeprefix(SHARE): data for entry, data in stored.items() if entry.startswith(SHARE)}
    return {int(number, 16): msgspec.msgpack.decode(data, type=Share) for number, data in found.items()}


class Watermarks(msgspec.Struct, array_like=True):
    """How far the shards have shipped their windows. It is stored."""

    of_shard: dict[int, int] = {}
    """Each has shipped all its windows that end by this time."""
    least: int = NEVER
    """So have all, and those windows are merged."""


class Merger:
    """Keeps shares until their stream is whole, and then hands that to the engine as due."""

    def __init__(
        self,
        engine: Engine,
        ended: Ended,
        combiner: Combiner,
        origin: str,
        watermarks: Watermarks,
        stored: Mapping[str, bytes],
        *,
        has_windows: bool,
    ) -> None:
        self._engine = engine
        self._ended = ended
        self._combiner = combiner
        self._origin = origin
        self._has_windows = has_windows
        self.watermarks = watermarks
        self._shares: dict[int, Share] = {}
        """By number, in their order of arrival."""
        self._by_ticket: dict[str, Numbers] = {}
        self._by_window: dict[str, dict[Window, Numbers]] = {}
        """By name."""
        self._ends: dict[tuple[str, int], dict[int, Share]] = {}
        """By name and shard, the shares of ends that no solution has taken."""
        self._changed: set[int] = set()
        self.windows_ended: list[tuple[str, Window]] = []
        """Since the last checkpoint."""
        self.has_completed = False
        """Whether a barrier has got all its shares since the last checkpoint."""

        shares = stored_shares(stored)
        for number in sorted(shares):
            self._file(number, shares[number])
        self._last_number = max(shares, default=0)

    def waiting_count(self) -> int:
        """How many streams wait for shares."""
        return len(self._by_ticket) + sum(map(len, self._by_window.values()))

    def waiting_tickets(self) -> list[Ticket]:
        return list(map(Ticket.parse, self._by_ticket))

    def holds_windows(self) -> bool:
        return bool(self._by_window)

    def plan_keys(self) -> set[str]:
        return {part.plan for share in self._shares.values() for part in share.parts}

    def changes(self) -> Iterator[Change]:
        while self._changed:
            number = self._changed.pop()
            share = self._shares.get(number)
            yield Change(f"{SHARE}{number:x}", msgspec.msgpack.encode(share) if share else None)

    def _file(self, number: int, share: Share) -> None:
        self._shares[number] = share
        for ticket in share.tickets:
            self._by_ticket.setdefault(ticket, {})[share.shard] = number
        window = share.parts[0].window if share.trigger == "window" else None
        if window:
            self._by_window.setdefault(share.name, {}).setdefault(window, {})[share.shard] = number
        elif share.trigger != "peek" and share.parts:
            self._ends.setdefault((share.name, share.shard), {})[number] = share

    def _drop(self, number: int) -> Share:
        self._changed.add(number)
        return self._shares.pop(number)

    def receive(self, share: Share) -> None:
        if share.trigger == "window" and self._is_published(share.name, share.parts[0].window):
            self._combiner.reject_as_late(share.parts[0])
            return
        self._last_number += 1
        self._file(self._last_number, share)
        self._changed.add(self._last_number)
        complete = [ticket for ticket in share.tickets if len(self._by_ticket[ticket]) >= Ticket.parse(ticket).shards]
        if complete:
            self.has_completed = True
            if share.trigger == "peek":
                self._peek(share.name, complete)
            else:
                self._end(share, complete[0])

    def _is_published(self, name: str, window: Window | None) -> bool:
        return not window or window.end <= self.watermarks.least or self._ended.knows(name, ids.merged_tag(window))

    def _barrier(self, share: Share, ticket: str, window: Window | None = None) -> Barrier:
        solution_id = ids.of_merged(self._origin, share.name, ticket, window)
        return Barrier(share.trigger, solution_id, ticket=Ticket.parse(ticket))

    def _make_due(self, name: str, parts: Sequence[Part], barrier: Barrier) -> None:
        whole, is_proven = self._combiner.combine(name, parts, is_final=not barrier.is_peek)
        barrier.unproven = not is_proven
        if not (whole.window and whole.counts.are_all_rejected):
            self._engine.adopt(whole, barrier)

    def _end(self, last: Share, ticket: str) -> None:
        name = last.name
        numbers = sorted(self._by_ticket.pop(ticket).items())
        parts = [part for shard, number in numbers for part in self._take_up_to(name, shard, number)]
        ended = [window for _, number in numbers for window in self._drop(number).windows]
        for window in sorted(self._by_window.get(name, ())):
            if ended and window <= max(ended):
                self._ended.add(name, ids.merged_tag(window))
                self.windows_ended.append((name, window))
                self._make_due(name, self._take_window(name, window), self._barrier(last, ticket, window))
        is_repeat = last.trigger == "idle" or self._ended.knows(name)
        if parts or not (is_repeat or self._has_windows):
            self._ended.add(name)
            self._make_due(name, parts, self._barrier(last, ticket))

    def _take_up_to(self, name: str, shard: int, last: int) -> list[Part]:
        """Shards may meet two ends of a name in different orders. The first to be whole takes all that lies before."""
        shares = self._ends.get((name, shard), {})
        parts = []
        while shares and next(iter(shares)) <= last:
            number = next(iter(shares))
            share = shares.pop(number)
            parts += share.parts
            share.parts = []
            self._changed.add(number)
        if not shares:
            self._ends.pop((name, shard), None)
        return parts

    def _take_window(self, name: str, window: Window) -> list[Part]:
        numbers = self._by_window[name].pop(window)
        if not self._by_window[name]:
            del self._by_window[name]
        return [self._drop(numbers[shard]).parts[0] for shard in sorted(numbers)]

    def _peek(self, name: str, tickets: list[str]) -> None:
        """Peeks that have the same shares get one answer."""
        alike: dict[tuple[int, ...], list[str]] = {}
        for ticket in tickets:
            alike.setdefault(tuple(sorted(self._by_ticket.pop(ticket).values())), []).append(ticket)
        for numbers, same in alike.items():
            shares = [self._shares[number] for number in numbers]
            for window, parts in self._peeked(name, shares):
                first, *rest = (self._barrier(shares[0], ticket, window) for ticket in same)
                first.echoes = [barrier.solution_id for barrier in rest]
                self._make_due(name, parts, first)
            answered = set(same)
            for number, share in zip(numbers, shares, strict=True):
                share.tickets = [ticket for ticket in share.tickets if ticket not in answered]
                self._changed.add(number)
                if not share.tickets:
                    self._drop(number)

    def _peeked(self, name: str, shares: list[Share]) -> Iterable[tuple[Window | None, list[Part]]]:
        """A window that some shards have closed already is seen with the shares that they gave then."""
        found: dict[Window | None, dict[int, Part]] = {} if self._has_windows else {None: {}}
        for window, numbers in self._by_window.get(name, {}).items():
            found[window] = {shard: self._shares[number].parts[0] for shard, number in numbers.items()}
        for share in shares:
            for part in share.parts:
                if not part.window or not self._is_published(name, part.window):
                    found.setdefault(part.window, {})[share.shard] = part
        for key in sorted(found, key=lambda window: window or ()):
            yield key, [found[key][shard] for shard in sorted(found[key])]

    def _least(self, watermarks: Mapping[int, int], shards: int) -> int:
        known = self.watermarks.of_shard
        count = max(shards, max(known, default=0) + 1, max(watermarks, default=0) + 1)
        return min(max(known.get(shard, NEVER), watermarks.get(shard, NEVER)) for shard in range(count))

    def would_advance(self, watermarks: Mapping[int, int], shards: int) -> bool:
        return self._least(watermarks, shards) > self.watermarks.least

    def advance(self, watermarks: Mapping[int, int], shards: int) -> None:
        """Hear that some of so many shards have shipped their windows up to these times, and that all has arrived."""
        of_shard = self.watermarks.of_shard
        of_shard.update({shard: max(of_shard.get(shard, NEVER), time) for shard, time in watermarks.items()})
        least = self._least({}, shards)
        if least <= self.watermarks.least:
            return
        self.watermarks.least = least
        passed = [(window, name) for name, some in self._by_window.items() for window in some if window.end <= least]
        for window, name in sorted(passed):
            barrier = Barrier("window", ids.of_window(self._origin, name, window))
            self._make_due(name, self._take_window(name, window), barrier)
