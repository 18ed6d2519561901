"""Algorithm 3 of Feldman and Haba: Greedy of Greedies for unbounded weights.

All of its greedy sets share one index. Bit 0 of a mask is the paper's `Greedy`, which sees every
element, and bit 1 + i − base is `Greedy_i`, which sees the elements of level i or above.
"""

from collections.abc import Iterable
from typing import Any

import msgspec

from kextd.constraints.base import Index
from kextd.errors import BadEvent
from kextd.solver.elements import Element, Held, System

WORD = 62
"""The most levels that a mask spans, so that a snapshot can store it in 64 bits."""


class Range(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The paper's g, i_min and i_max, and the level of bit 1."""

    g: int
    i_min: int
    i_max: int
    base: int

    def up_to(self, level: int) -> int:
        """The mask of the sets that an element of this level is fed to."""
        level = min(level, self.i_max)
        return (4 << level - self.base) - (2 << self.i_min - self.base) + 1 if level >= self.i_min else 1

    def carry(self, mask: int, to: "Range") -> int:
        """A mask in another range. Levels below this range are copies of its lowest."""
        levels = mask >> 1 + self.i_min - self.base
        if to.i_min < self.i_min:
            copies = self.i_min - to.i_min
            levels = levels << copies | ((1 << copies) - 1 if levels & 1 else 0)
        else:
            levels >>= to.i_min - self.i_min
        return levels << 1 + to.i_min - to.base | mask & 1


class Group:
    """One instance of Algorithm 3, for the weights of one class modulo ℓ."""

    __slots__ = ("elements", "held", "index", "range", "system")

    def __init__(self, system: System, held: Held, span: Range, elements: list[Element]) -> None:
        self.system, self.held, self.elements = system, held, elements
        self.range = span
        self.index = self._indexed([element.levels for element in elements])

    def feed(self, level: int, footprint: Any) -> int:
        """Feed an element to its sets, and return those that took it. If any did, the caller lists it."""
        free = self.index.free(footprint, self.range.up_to(level))
        return self._take(level, footprint, free) if free or level > self.range.i_max else 0

    def _take(self, level: int, footprint: Any, free: int) -> int:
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
            masks = [old.carry(element.levels, new) for element in self.elements]
            index = self._indexed(masks)
            index.add(footprint, sets)
            self.index = index
        self.range = new
        for element, mask in zip(self.elements, masks, strict=True):
            element.levels = mask
            if not mask:
                self.held.release(element)
        self.elements = [element for element in self.elements if element.levels]
        return sets

    def _moved(self, g: int, i_max: int) -> Range:
        """The range for w_min = w_max / (2gK)², in integers."""
        old, system = self.range, self.system
        depth = (((2 * g * system.K) ** 2).bit_length() - 1) // system.ell
        i_min = i_max - depth
        rebase = i_min < old.i_min or i_max - old.base >= min(2 * depth, WORD)
        return Range(g, i_min, i_max, i_min if rebase else old.base)

    def _add(self, footprint: Any, sets: int) -> None:
        try:
            self.index.add(footprint, sets)
        except BadEvent:
            self.index = self._indexed(element.levels for element in self.elements)
            raise

    def _indexed(self, masks: Iterable[int]) -> Index[Any]:
        index = self.system.constraint.index()
        add, footprint = index.add, self.system.footprint
        for element, mask in zip(self.elements, masks, strict=True):
            if mask:
                add(footprint(element.event), mask)
        return index

    def solution(self) -> list[Element]:
        """The second stage: greedy over the levels, highest first.

        An element that does not fit at its highest level fits at no lower one, so it is tried once.
        """
        ranked = sorted((e for e in self.elements if e.levels > 1), key=lambda e: -e.levels.bit_length())
        return [ranked[i] for i in self.system.greedy(self.system.footprints(ranked), range(len(ranked)))]
