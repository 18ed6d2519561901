"""A bounded sample of the traffic that a paced limit has seen, and the forecast that is made of it.

A period is cut into 24 *slots*. Each counts its elements, and keeps whole windows as its sample, evenly spaced, so
that the elements that compete with each other stay together.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from operator import truediv
from statistics import median
from typing import NamedTuple

import msgspec

from kextd.changes import Changes
from kextd.problem.lasting import Moment
from kextd.problem.periods import Periods
from kextd.problem.windows import FOREVER, Window

SLOTS = 24
PERIODS = 3
"""How many earlier periods are remembered."""
RECENT_SLOTS = 2
"""With no earlier period to go by, the forecast repeats so many slots before the present one."""
RECENT_ELEMENTS = 8000
OLDER_ELEMENTS = 1500
"""About the most that a slot keeps, while it is recent and afterwards."""
WINDOW_ELEMENTS = 8
"""What a window counts for, beyond its elements."""
FEW = 5
NOISE = 2
"""The median of n ratios of weights is taken to be uncertain by this over √n. Fewer than FEW say nothing."""
TRUST = 0.05
"""Once a period has had this share of the usual traffic, its own level counts as much as the usual one."""
BURST = 3
"""Traffic beyond so many times a slot's usual is strange. The more of that a period has, the less others foretell."""


class Draws(msgspec.Struct, array_like=True, gc=False):
    """What a sample's elements take of one paced rule, as columns."""

    element: list[int] = []
    key: list[str] = []
    amount: list[float] = []
    limit: list[float] = []
    pieces: bytes = b""
    """In place of those, for a rule that is no sum by key."""


class Sample(msgspec.Struct, array_like=True, gc=False):
    """One window, as a part of pacing's LP."""

    slot: int
    """When that began."""
    weights: list[float]
    cuts: list[tuple[list[int], float]]
    """From the other rules: some elements, and how many of them fit."""
    draws: list[Draws]
    """For each paced rule."""


class Slot(msgspec.Struct, array_like=True):
    """A part of a period."""

    traffic: int = 0
    """How many elements it has had."""
    windows: int = 0
    stride: int = 1
    """One window in so many is sampled."""


class Weighted(NamedTuple):
    """A sample, and how many windows like it are expected."""

    sample: Sample
    times: float
    source: int
    """The start of the period that it is from."""


class Demand:
    """The traffic that one name has had, by the slots of one kind of period."""

    def __init__(self, periods: Periods, changes: Changes) -> None:
        """A sample's entry is its number, in hexadecimal."""
        self._changes = changes
        self.periods = periods
        self.since = FOREVER
        """When it began to watch."""
        self.slots: dict[int, Slot] = {}
        """By start, in order."""
        self.expires_at = FOREVER
        """When the oldest slot is forgotten."""
        self._samples: dict[int, dict[int, Sample]] = {}
        """By slot and by number."""
        self._sizes: dict[int, int] = {}
        self._number = 0

    def __bool__(self) -> bool:
        return bool(self.slots)

    def nbytes(self) -> int:
        return 200 * sum(self._sizes.values())

    def count(self, moment: Moment, elements: int) -> int | None:
        """Note a window that has had so many. Returns its slot, if it is to be sampled."""
        self.since = min(self.since, moment.start)
        period = self.periods.around(moment.last)
        start = _slot(period, _number(period, moment.last)).start
        if start not in self.slots:
            self.slots[start] = Slot()
            self.expires_at = min(self.expires_at, self._forgotten_at(start))
            for older in list(self.slots)[: -RECENT_SLOTS - 1]:
                self._shrink(older, OLDER_ELEMENTS)
        slot = self.slots[start]
        slot.traffic += elements
        slot.windows += 1
        return None if (slot.windows - 1) % slot.stride else start

    def keep(self, sample: Sample) -> None:
        self._number += 1
        self._changes.put(f"{self._number:x}", partial(msgspec.msgpack.encode, sample))
        self._list(self._number, sample)
        self._shrink(sample.slot, RECENT_ELEMENTS)

    def _list(self, number: int, sample: Sample) -> None:
        self._samples.setdefault(sample.slot, {})[number] = sample
        self._sizes[sample.slot] = self._sizes.get(sample.slot, 0) + len(sample.weights) + WINDOW_ELEMENTS

    def _shrink(self, start: int, most: int) -> None:
        while self._sizes.get(start, 0) > most and len(self._samples[start]) > 1:
            self.slots[start].stride *= 2
            for number in list(self._samples[start])[1::2]:
                self._sizes[start] -= len(self._samples[start].pop(number).weights) + WINDOW_ELEMENTS
                self._changes.put(f"{number:x}", None)

    def _forgotten_at(self, time: int) -> int:
        for _ in range(PERIODS + 1):
            time = self.periods.around(time).end
        return time + 1

    def expire(self, time: int) -> None:
        while self.expires_at <= time:
            start = next(iter(self.slots))
            del self.slots[start]
            self._sizes.pop(start, None)
            for number in self._samples.pop(start, ()):
                self._changes.put(f"{number:x}", None)
            self.expires_at = self._forgotten_at(next(iter(self.slots))) if self.slots else FOREVER
        if not self.slots:
            self.since = FOREVER

    def forecast(self, moment: Moment) -> list[Weighted]:
        """The rest of the period: the same slots of earlier periods at today's level, or else the latest slots."""
        period = self.periods.around(moment.last)
        earlier = self._earlier_periods(period)
        level = self._level(period, earlier, moment.end)
        found: list[Weighted] = []
        unknown = 0
        for number in range(_number(period, moment.last), SLOTS):
            slot = _slot(period, number)
            alike = self._alike(earlier, number)
            share = level * self._still_to_come(slot, alike, moment.end, level) if alike else 0.0
            for start in alike if share else ():
                found += self._weighted(start, share / len(alike))
            unknown += 0 if alike else max(slot.end - max(slot.start, moment.end), 0)
        return found + self._repeated(period, moment, unknown) if unknown else found

    def _still_to_come(self, slot: Window, alike: list[int], now: int, level: float = 1.0) -> float:
        """The share of a slot's usual traffic, by the clock. But a batch that has come is not expected again."""
        by_clock = min(max(slot.end - now, 0) / (slot.end - slot.start), 1)
        usual = level * self._usual(alike)
        return min(by_clock, max(1 - self._traffic(slot.start) / usual, 0)) if usual else by_clock

    def _usual(self, alike: list[int]) -> float:
        return sum(map(self._traffic, alike)) / len(alike)

    def _repeated(self, period: Window, moment: Moment, time: int) -> list[Weighted]:
        """The latest slots, to stand for so much time. Traffic that has not gone on for a whole slot may be a batch."""
        length = period.end - period.start
        since = max(_slot(period, _number(period, moment.last)).start - RECENT_SLOTS * (length // SLOTS), self.since)
        recent = [start for start in self.slots if start + length // SLOTS > since]
        if moment.end - max(since, min(recent, default=FOREVER)) < length // SLOTS or not recent[1:]:
            return []
        times = time / (moment.end - since)
        return [one._replace(source=period.start) for start in recent for one in self._weighted(start, times)]

    def _earlier_periods(self, period: Window) -> list[Window]:
        """The earlier periods that had any traffic."""
        found = []
        for _ in range(PERIODS):
            period = self.periods.around(period.start - 1)
            if any(period.start <= start < period.end for start in self.slots):
                found.append(period)
        return found

    def _alike(self, earlier: list[Window], number: int) -> list[int]:
        """The starts of the slots of this number that were watched whole."""
        return [start for period in earlier if (start := _slot(period, number).start) >= self.since]

    def _traffic(self, start: int) -> int:
        return self.slots[start].traffic if start in self.slots else 0

    def _level(self, period: Window, earlier: list[Window], now: int) -> float:
        """This period's traffic so far, as a multiple of the usual; lowered by the share of it that is strange."""
        today = 0.0
        familiar = 0.0
        usual = 0.0
        usual_in_all = 0.0
        for number in range(SLOTS):
            if alike := self._alike(earlier, number):
                slot = _slot(period, number)
                mean = self._usual(alike)
                usual_in_all += mean
                usual += mean * (1 - self._still_to_come(slot, alike, now))
                today += self._traffic(slot.start)
                familiar += min(self._traffic(slot.start), BURST * mean)
        prior = TRUST * usual_in_all + 1
        return (familiar + prior) / (usual + prior) * ((familiar + prior) / (today + prior)) ** 2

    def worth(self, moment: Moment) -> float:
        """What this period's elements have weighed so far, as a share of what those of the same slots used to.

        It is at most 1, and by the medians of the samples.
        """
        period = self.periods.around(moment.last)
        earlier = self._earlier_periods(period)
        today: list[float] = []
        usual: list[float] = []
        for number in range(_number(period, moment.last) + 1):
            own = self._weights([_slot(period, number).start])
            if own and (alike := self._weights(self._alike(earlier, number))):
                today += own
                usual += [median(alike)] * len(own)
        if len(today) < FEW:
            return 1.0
        return min(median(map(truediv, today, usual)) * (1 + NOISE / len(today) ** 0.5), 1.0)

    def _weights(self, starts: list[int]) -> list[float]:
        """A few of each slot's, evenly spaced."""
        slots = [[one.weights for one in self._samples.get(start, {}).values()] for start in starts]
        each = (list(chain.from_iterable(own)) for own in slots)
        return [weight for own in each for weight in own[:: len(own) // 50 + 1]]

    def _weighted(self, start: int, times: float) -> list[Weighted]:
        """A slot's samples, to stand for so many times its traffic."""
        samples = self._samples.get(start, {}).values()
        sampled = sum([len(sample.weights) for sample in samples])
        source = self.periods.around(start).start
        each = sampled and times * self._traffic(start) / sampled
        return [Weighted(sample, each, source) for sample in samples if sampled]

    def samples(self) -> Iterator[tuple[int, Sample]]:
        return (pair for samples in self._samples.values() for pair in samples.items())

    def restore(self, since: int, slots: dict[int, Slot], samples: Iterable[tuple[int, Sample]]) -> None:
        self.since = since
        self.slots = slots
        self.expires_at = self._forgotten_at(next(iter(slots))) if slots else FOREVER
        for number, sample in samples:
            self._number = max(self._number, number)
            self._list(number, sample)


def _number(period: Window, time: int) -> int:
    return min((time - period.start) // ((period.end - period.start) // SLOTS), SLOTS - 1)


def _slot(period: Window, number: int) -> Window:
    width = (period.end - period.start) // SLOTS
    return Window(
        period.start + number * width, period.end if number == SLOTS - 1 else period.start + (number + 1) * width
    )
