"""Algorithm 1 of Feldman and Haba: the weights are split into ℓ groups, and the heaviest group's solution wins."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import reduce
from math import frexp, ldexp
from operator import and_
from typing import NamedTuple

from kextd.constraints.base import Footprint, Piece, groups
from kextd.solver.columns import Columns
from kextd.solver.elements import Element, Held, pick, total, weight_of
from kextd.solver.levels import WORD, Built, Group, LevelRange, at_once, depth, highest_first
from kextd.solver.system import System

_ABOVE_ALL = 4 << WORD
"""A set that is never full: an element above the highest level always gets in."""


def log_k(k: int) -> int:
    """The paper's ℓ: K = 2^ℓ is the power of two at or above max(k, 2)."""
    return (max(k, 2) - 1).bit_length()


def guarantee(ell: int) -> int:
    return 2 * ell * 4 << ell  # Lemma 3.3 with the α = 4K of Proposition A.1


class PaperRun(NamedTuple):
    """What the whole algorithm gives on elements that are all at hand."""

    solution: list[int]
    """As places among them."""
    levels: int
    held: int
    all_fit: bool
    """Whether it has shown that all elements fit together."""


def run(columns: Columns, ell: int, arrivals: Sequence[int]) -> PaperRun:
    """The whole algorithm. `arrivals` has the elements' places in the order in which they came."""
    solutions = []
    levels = 0
    held = 0
    all_fit = False
    for _, size, built in _groups(columns, ell, arrivals):
        order = highest_first(built.masks)
        fit = len(built.greedy) == size
        solutions.append(order if fit else columns.sets.greedy(order))
        levels += built.range.i_max - built.range.i_min + 1
        held += len(built.masks) + sum([i not in built.masks for i in built.greedy])
        all_fit = fit and len(solutions) == 1
    if len(solutions) > 1:
        solutions = [max(solutions, key=lambda places: total([columns.weights[i] for i in places]))]
    return PaperRun(solutions[0] if solutions else [], levels, held, all_fit)


def count_levels(columns: Columns, ell: int) -> int:
    """The `levels` of `run`, at a fraction of its cost: a group's range follows from its one unweighted set."""
    found = _members(columns, ell, range(len(columns)))
    return sum([depth(len(columns.sets.greedy(members)), ell) + 1 for _, members, _ in found])


def _groups(columns: Columns, ell: int, arrivals: Sequence[int]) -> Iterator[tuple[int, int, Built]]:
    """For each group that has elements: its number, how many elements it has, and its sets."""
    for r, members, levels in _members(columns, ell, arrivals):
        yield r, len(members), at_once(columns.sets, ell, members, levels)


def _members(columns: Columns, ell: int, arrivals: Sequence[int]) -> Iterator[tuple[int, Sequence[int], list[int]]]:
    """For each group that has elements: its number, their places in order of arrival, and their levels."""
    logarithms = columns.exponents()
    if not isinstance(arrivals, range):
        logarithms = list(map(logarithms.__getitem__, arrivals))
    if ell == 1 and arrivals:
        yield 0, arrivals, logarithms
        return
    for r, numbers in sorted(groups([logarithm % ell for logarithm in logarithms]).items()):
        yield r, [arrivals[n] for n in numbers], [logarithms[n] // ell for n in numbers]


def _by_group(ell: int, elements: Iterable[Element]) -> dict[int, list[Element]]:
    if ell == 1:
        members = list(elements)
        return {0: members} if members else {}
    found: dict[int, list[Element]] = {}
    for element in elements:
        found.setdefault((frexp(element.weight)[1] - 1) % ell, []).append(element)
    return found


def heaviest(solutions: list[list[Element]]) -> list[Element]:
    """The first wins a tie."""
    return solutions[0] if len(solutions) == 1 else max(solutions, key=weight_of, default=[])


class Greedies:
    """One instance of the algorithm.

    An element that is withdrawn stays in its sets as a *ghost*. So the instance goes on as if nothing had been
    withdrawn, and its solution with the ghosts still bounds the optimum.
    """

    __slots__ = ("ell", "ghosts", "groups", "held", "system")

    def __init__(
        self,
        system: System,
        ell: int,
        held: Held,
        ranges: dict[int, LevelRange],
        elements: Sequence[Element],
        ghosts: list[Element],
    ) -> None:
        """Rebuilds the greedy sets from the masks in each element's `levels`."""
        self.system = system
        self.ell = ell
        self.held = held
        self.ghosts = ghosts
        members = _by_group(ell, [element for element in (*elements, *ghosts) if element.levels])
        self.groups = {r: Group(system, ell, held, span, members.get(r, [])) for r, span in ranges.items()}

    @classmethod
    def begun_on(cls, columns: Columns, ell: int, held: Held, elements: Sequence[Element]) -> "Greedies":
        """A new instance that has been fed these elements. They must include every element of an earlier one's sets."""
        held.reshape()
        ranges = {}
        masks: dict[int, int] = {}
        for r, _, built in _groups(columns, ell, range(len(elements))):
            ranges[r] = built.range
            masks |= built.full_masks()
        for i, element in enumerate(elements):
            element.levels = masks.get(i, 0)
            held.release(element)
        return cls(columns.system, ell, held, ranges, elements, [])

    def feed(self, weight: float, footprint: Footprint) -> tuple[Group, int]:
        """Returns the group, and the sets that took the element. If any did, the caller adds it to `group.elements`."""
        level, r = divmod(frexp(weight)[1] - 1, self.ell)  # ⌊log₂ w⌋, also just under a power of two
        group = self.groups.get(r) or Group(self.system, self.ell, self.held, LevelRange(0, level, level, level), [])
        sets = group.feed(level, footprint)
        if sets:
            self.groups[r] = group
        return group, sets

    def is_spanned(self, weight: float, footprint: Footprint) -> bool:
        """In a matroid: whether a set of heavier elements has no room for it, so that no optimum needs it."""
        group = self.groups[0]
        above = group.range.above(frexp(weight)[1] - 1)
        return bool(above) and not group.index.free(footprint, above)

    def may_take(
        self, weights: Sequence[float], pieces: Sequence[Sequence[Piece]], *, or_unspanned: bool = False
    ) -> Iterable[int]:
        """For each of many elements, 0 if `feed` would change nothing; and if so asked, only if it `is_spanned`."""
        exponents = [frexp(weight)[1] for weight in weights]
        fed = {e: _fed_to(self.groups.get((e - 1) % self.ell), (e - 1) // self.ell) for e in set(exponents)}
        if or_unspanned:
            fed = {e: mask | (self.groups[0].range.above(e - 1) or _ABOVE_ALL) for e, mask in fed.items()}
        masks = list(map(fed.__getitem__, exponents))
        if self.ell == 1:
            return self._free_in(0, pieces, masks)
        for r, places in groups([(exponent - 1) % self.ell for exponent in exponents]).items():
            free = self._free_in(r, [pick(column, places) for column in pieces], pick(masks, places))
            for place, sets in zip(places, list(free), strict=True):
                masks[place] = sets
        return masks

    def _free_in(self, r: int, pieces: Sequence[Sequence[Piece]], among: Iterable[int]) -> Iterable[int]:
        if group := self.groups.get(r):
            for rule, index, column in zip(self.system.rules, group.index.each, pieces, strict=True):
                among = rule.free_each(index, column, among)
        return among

    def floors(self) -> dict[Hashable, float]:
        """For some keys of rule `System.lead`: a weight below which that key alone keeps an element out of all sets."""
        if len(self.groups) < self.ell:
            return {}
        lead = self.system.lead
        tables = []
        for r, group in self.groups.items():
            masks = self.system.rules[lead].open_sets(group.index.each[lead])
            floor = {mask: _power(group.range.lowest(mask) * self.ell + r) for mask in set(masks.values()) if ~mask & 1}
            tables.append({key: floor[mask] for key, mask in masks.items() if ~mask & 1})
        return reduce(lambda some, more: {key: min(at, more.get(key, 0.0)) for key, at in some.items()}, tables)

    def ranges(self) -> dict[int, LevelRange]:
        return {r: group.range for r, group in sorted(self.groups.items())}

    def levels(self) -> int:
        return sum([group.range.i_max - group.range.i_min + 1 for group in self.groups.values()])

    def members(self) -> list[Element]:
        """The held elements of all sets. Those of one group are in their order of arrival."""
        return [element for group in self.groups.values() for element in group.elements if self.held.has(element)]

    def size(self) -> int:
        return sum([len(group.elements) for group in self.groups.values()])

    def nbytes(self) -> int:
        return sum([500 + 8 * len(group.elements) + group.index.nbytes() for group in self.groups.values()])

    def solution(self, *, with_ghosts: bool = False) -> list[Element]:
        ghosts = _by_group(self.ell, self.ghosts if with_ghosts else ())
        solutions = []
        for r, group in sorted(self.groups.items()):
            members = [*filter(self.held.has, group.elements), *ghosts.get(r, ())] if self.ghosts else group.elements
            solutions.append(self._second_stage(members))
        return heaviest(solutions)

    def _second_stage(self, members: list[Element]) -> list[Element]:
        masks = [element.levels for element in members]
        order = highest_first(dict(enumerate(masks)))
        if not reduce(and_, masks, 1):  # what is all in `Greedy` fits together
            order = self.system.greedy([element.footprint for element in members], order)
        return [members[i] for i in order]


def _power(exponent: int) -> float:
    return ldexp(1.0, min(exponent, 1023))


def _fed_to(group: Group | None, level: int) -> int:
    return group.range.up_to(level) if group and level <= group.range.i_max else _ABOVE_ALL
