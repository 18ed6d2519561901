"""Algorithm 3 of Feldman and Haba: Greedy of Greedies for unbounded weights.

All of its greedy sets share one index. Bit 0 of a mask is the paper's `Greedy`, which sees every
element, and bit 1 + i − base is `Greedy_i`, which sees the elements of level i or above.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate, compress
from typing import NamedTuple

import msgspec

from kextd.constraints.base import Footprint
from kextd.errors import BadEvent
from kextd.solver.columns import GreedySets
from kextd.solver.elements import Element, Held
from kextd.solver.system import Indexes, System

WORD = 62
"""The most levels that a mask spans, so that a snapshot can store it in 64 bits."""


class LevelRange(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The paper's g, i_min and i_max, and the level of bit 1."""

    g: int
    i_min: int
    i_max: int
    base: int

    def up_to(self, level: int) -> int:
        """The mask of the sets that an element of this level is fed to."""
        level = min(level, self.i_max)
        return (4 << level - self.base) - (2 << self.i_min - self.base) + 1 if level >= self.i_min else 1

    def above(self, level: int) -> int:
        """The mask of the lowest set whose elements all outweigh one of this level; 0 if there is none."""
        return 2 << max(level + 1, self.i_min) - self.base if level < self.i_max else 0

    def lowest(self, mask: int) -> int:
        """The lowest level in a mask; with none, the first above the range."""
        levels = mask & self.up_to(self.i_max) & ~1
        return self.base + (levels & -levels).bit_length() - 2 if levels else self.i_max + 1

    def carry(self, mask: int, to: "LevelRange") -> int:
        """Translate a mask to the range `to`. Levels that are new at the bottom begin as copies of the lowest."""
        levels = mask >> 1 + self.i_min - self.base
        if to.i_min < self.i_min:
            copies = self.i_min - to.i_min
            levels = levels << copies | ((1 << copies) - 1 if levels & 1 else 0)
        else:
            levels >>= to.i_min - self.i_min
        return levels << 1 + to.i_min - to.base | mask & 1


@lru_cache(1024)
def depth(g: int, ell: int) -> int:
    """How many levels lie below the highest: w_min = w_max / (2gK)², in integers."""
    return ((4 * g * g).bit_length() - 1) // ell + 2


class Group:
    """One instance of Algorithm 3, for the weights of one class modulo ℓ."""

    __slots__ = ("elements", "ell", "held", "index", "range", "system")

    def __init__(self, system: System, ell: int, held: Held, span: LevelRange, elements: list[Element]) -> None:
        self.system = system
        self.ell = ell
        self.held = held
        self.elements = elements
        self.range = span
        self.index = self._indexed([element.levels for element in elements])

    def feed(self, level: int, footprint: Footprint) -> int:
        """Feed an element to its sets, and return those that took it. If any did, the caller adds it to `elements`."""
        free = self.index.free(footprint, self.range.up_to(level))
        return self._take(level, footprint, free) if free or level > self.range.i_max else 0

    def _take(self, level: int, footprint: Footprint, free: int) -> int:
        """Move the range and add the element. If an oracle raises, nothing has changed."""
        old = new = self.range
        if free & 1 or level > old.i_max:
            new = self._moved(old.g + (free & 1), max(old.i_max, level))
        if new.i_min == old.i_min and new.i_max == old.i_max:
            self._add(footprint, free)
            self.range = new
            return free

        if new.i_min < old.i_min and level < old.i_min:  # it may be fed to copies of the lowest level
            free |= self.index.free(footprint, 2 << old.i_min - old.base)
        fresh = new.up_to(new.i_max) & ~new.up_to(old.i_max)  # empty levels, which take anything
        sets = (old.carry(free, new) | fresh) & new.up_to(level)
        if new.base == old.base and new.i_min >= old.i_min:
            self._add(footprint, sets)  # deleted levels stay in the index, unasked, until it is rebuilt
            live = new.up_to(new.i_max)
            masks = [element.levels & live for element in self.elements]
        else:
            carried = {mask: old.carry(mask, new) for mask in {element.levels for element in self.elements}}
            masks = [carried[element.levels] for element in self.elements]
            index = self._indexed(masks)
            index.add(footprint, sets)
            self.index = index
        self.range = new
        self.held.reshape()
        for element, mask in zip(self.elements, masks, strict=True):
            element.levels = mask
            if not mask:
                self.held.release(element)
        self.elements = list(compress(self.elements, masks))
        return sets

    def _moved(self, g: int, i_max: int) -> LevelRange:
        old = self.range
        i_min = i_max - depth(g, self.ell)
        rebase = i_min < old.i_min or i_max - old.base >= min(2 * (i_max - i_min), WORD)
        return LevelRange(g, i_min, i_max, i_min if rebase else old.base)

    def _add(self, footprint: Footprint, sets: int) -> None:
        try:
            self.index.add(footprint, sets)
        except BadEvent:
            self.index = self._indexed([element.levels for element in self.elements])
            raise

    def _indexed(self, masks: Sequence[int]) -> Indexes:
        index = self.system.index()
        index.add_all([element.footprint for element in compress(self.elements, masks)], list(filter(None, masks)))
        return index


class Built(NamedTuple):
    """The sets of a group, as places among the elements."""

    range: LevelRange
    greedy: list[int]
    """The paper's `Greedy`."""
    masks: dict[int, int]
    """For each element of the other sets, in the order of arrival, the sets that have it: see `kept`."""
    kept: LevelRange
    """The masks have the bits of this range. It leaves out the levels below every element, which are all alike."""

    def full_masks(self) -> dict[int, int]:
        """The masks as a `Group` has them: in the bits of `range`, and with bit 0 for `Greedy`."""
        carried = {mask: self.kept.carry(mask, self.range) for mask in set(self.masks.values())}
        masks = {i: carried[mask] for i, mask in self.masks.items()}
        for i in self.greedy:
            masks[i] = masks.get(i, 0) | 1
        return masks


def at_once(sets: GreedySets, ell: int, members: Sequence[int], levels: Sequence[int]) -> Built:
    """The sets that a new `Group` would have after it was fed `members`, built directly in their final range.

    `Greedy` alone decides how the range moves. A level that is left at the end began as a copy of the lowest,
    so it has seen just those of its elements that never lay below the range, on arrival or since.
    """
    greedy = sets.greedy(members)
    present = set(levels)
    i_max = max(present)
    i_min = i_max - depth(len(greedy), ell)
    low = max(i_min, min(present))
    fed_to = {level: (4 << level - low) - 2 if level >= low else 0 for level in present}
    fed = list(map(fed_to.__getitem__, levels))
    for n in _below_range(ell, members, levels, greedy, i_max - min(present)):
        fed[n] = 0
    if len(greedy) == len(members):  # all fit together, and so in any set
        masks = dict(compress(zip(members, fed, strict=True), fed))
    else:
        masks = sets.feed(members, fed)
    return Built(LevelRange(len(greedy), i_min, i_max, i_min), greedy, masks, LevelRange(len(greedy), low, i_max, low))


def _below_range(
    ell: int, members: Sequence[int], levels: Sequence[int], greedy: list[int], spread: int
) -> Iterator[int]:
    """The positions in `members` of the elements that lay below the range at some time.

    `spread` is the highest level less the lowest. Once the range is that deep, no element can lie below it.
    """
    g = 0
    i_max = levels[0]
    lows = []
    for i, level in zip(members, levels, strict=True):
        if g < len(greedy) and greedy[g] == i:
            g += 1
        below = depth(g, ell)
        if below >= spread:
            break
        i_max = max(i_max, level)
        lows.append(i_max - below)
    for n, floor in zip(reversed(range(len(lows))), accumulate(reversed(lows), max), strict=True):
        if levels[n] < floor:
            yield n


def highest_first(masks: Mapping[int, int]) -> list[int]:
    """The order of the second stage, which is the greedy algorithm over the levels, highest first.

    An element that does not fit at its highest level fits at no lower one, so it is tried once.
    """
    highest = {i: mask.bit_length() for i, mask in masks.items() if mask > 1}
    return sorted(highest, key=highest.__getitem__, reverse=True)
