"""Exact methods, in whole numbers. A small problem mostly falls into parts that are tiny, and needs no NumPy."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

from kextd.constraints.base import Cut, Footprint, bits, whole_numbers
from kextd.errors import BadEvent
from kextd.expressions.values import Exact
from kextd.solver.columns import Columns
from kextd.solver.elements import heaviest_first, round_up, total
from kextd.solver.finish import knapsack
from kextd.solver.parameters import Parameters
from kextd.solver.system import System

if TYPE_CHECKING:
    from kextd.constraints.arrays import Shapes


class Solved(NamedTuple):
    """The elements that were cheap to decide, and the `rest`. The two do not interact."""

    chosen: list[int]
    rest: Sequence[int] = ()
    excess: float = 0.0
    """By how much a feasible set of the decided elements may outweigh `chosen`."""


def solve(columns: Columns, k: int, parameters: Parameters) -> Solved:
    system = columns.system
    weights = columns.weights
    if k == 1:  # a 1-extendible system is a matroid
        return Solved(columns.sets.greedy(heaviest_first(weights)))
    if len(system.rules) == 1:
        own = system.rules[0].optimum(columns.pieces[0], weights)
        if own is not None:
            return Solved(own)
    if columns.shapes and (solved := _by_structure(columns.shapes, weights, parameters)):
        return solved
    if len(weights) > parameters.splittable:
        return Solved([], range(len(weights)))
    return _by_parts(columns, parameters)


def _by_structure(shapes: "Shapes", weights: Sequence[float], parameters: Parameters) -> Solved | None:
    import numpy as np

    from kextd.solver.finish import structure

    found = structure.solve(shapes, np.array(weights), parameters)
    if found is None:
        return None
    chosen = found.chosen.nonzero()[0].tolist()
    if found.bound is None:
        return Solved(chosen)
    weight = total([weights[i] for i in chosen])
    if int(found.bound).bit_length() < 1020 and float(found.bound) == weight:  # no other set's weight rounds to more
        return Solved(chosen)
    return Solved(chosen, (), _excess(max(found.bound - Fraction(weight), Fraction(0))))


def _by_parts(columns: Columns, parameters: Parameters) -> Solved:
    system = columns.system
    footprints = columns.footprints
    weights = columns.weights
    everything = range(len(weights))
    cuts: list[Cut] = []
    for rule, pieces in zip(system.rules, zip(*footprints, strict=True), strict=False):
        found = rule.conflicts(pieces)
        cuts += [Cut(everything, len(weights), suffices=False)] if found is None else found
    if not cuts:
        return Solved(list(everything))
    chosen: list[int] = []
    unsolved: list[int] = []
    alone = set(everything)
    excess = 0.0
    work = parameters.scaled(parameters.branching_work) * (4 if system.has_oracle else 1)
    for members, own_cuts in _parts(cuts):
        alone.difference_update(members)
        members.sort(key=lambda i: (-weights[i], i))
        cut = own_cuts[0]
        best = None
        if len(own_cuts) == 1 and cut.suffices:
            best = members[: cut.limit]
        elif len(own_cuts) == 1 and cut.budget:
            best, _, own_excess = _by_knapsack(cut.members, *cut.budget, weights, parameters)
            excess += own_excess
        elif len(members) <= parameters.small_part:
            best = _Part(system, footprints, weights, members, own_cuts).optimum(work)
        if best:
            chosen += best
        else:
            unsolved += members
    return Solved([*chosen, *alone], sorted(unsolved), excess)


def _by_knapsack(
    members: Sequence[int], costs: Sequence[Exact], limit: Exact, weights: Sequence[float], parameters: Parameters
) -> Solved:
    (*whole_costs, whole_limit), _ = whole_numbers([*costs, limit])
    whole_weights, scale = whole_numbers([weights[i] for i in members])
    packing = knapsack.solve(whole_costs, whole_weights, whole_limit, parameters)
    return Solved([members[i] for i in packing.places], (), _excess(Fraction(packing.bound - packing.weight, scale)))


def _excess(amount: Fraction) -> float:
    return float(round_up(amount)) if amount < 1e308 else math.inf


def _parts(cuts: list[Cut]) -> Iterable[tuple[list[int], list[Cut]]]:
    """The connected parts: the members and the cuts of each."""
    within: dict[int, list[int]] = {}
    for n, cut in enumerate(cuts):
        for i in cut.members:
            within.setdefault(i, []).append(n)
    met = set()
    while within:
        first, pending = within.popitem()
        members = [first]
        own = []
        for n in pending:
            if n not in met:
                met.add(n)
                own.append(cuts[n])
                for i in cuts[n].members:
                    if i in within:
                        members.append(i)
                        pending += within.pop(i)
        yield members, own


class _Part:
    """Branch and bound. A set of elements is a mask, in which the heavier have the lower bits."""

    def __init__(
        self,
        system: System,
        footprints: Sequence[Footprint],
        weights: Sequence[float],
        members: list[int],
        cuts: list[Cut],
    ) -> None:
        self.system = system
        self.footprints = footprints
        self.place = {1 << n: i for n, i in enumerate(members)}
        self.weight = dict(zip(self.place, whole_numbers([weights[i] for i in members])[0], strict=True))
        self.cuts: dict[int, list[tuple[int, int]]] = {bit: [] for bit in self.place}
        """For each element, the cuts that it lies in: their members and their limit."""
        bit_of = dict(zip(members, self.place, strict=True))
        for cut in cuts:
            own = [bit_of[i] for i in cut.members]
            masked = sum(own), cut.limit
            for bit in own:
                self.cuts[bit].append(masked)
        self.ask_index = not all(cut.suffices for cut in cuts)

    def optimum(self, work: int) -> list[int] | None:
        """None if it takes more nodes, times its elements, than `work`."""
        most = 0
        best = 0
        pending = [(0, 0, sum(self.place))]
        nodes = work // len(self.place)
        try:
            while pending:
                weight, taken, rest = pending.pop()
                if not self._may_gain(taken, rest, most - weight):
                    continue
                nodes -= 1
                if nodes < 0:
                    return None
                bit = rest & -rest
                pending.append((weight, taken, rest ^ bit))
                weight += self.weight[bit]
                taken |= bit
                if weight > most:
                    most = weight
                    best = taken
                pending.append((weight, taken, self._fitting(taken, rest ^ bit, bit)))
        except BadEvent:
            return None
        return [self.place[bit] for bit in bits(best)]

    def _may_gain(self, taken: int, rest: int, needed: int) -> bool:
        """The bound: cover `rest` with cuts, and count of each only the heaviest that it has room for."""
        while rest:
            group = rest & -rest
            room = 1
            excess = 0
            for members, limit in self.cuts[group]:
                left = limit - (members & taken).bit_count()
                over = (members & rest).bit_count() - left
                if over > excess:
                    group = members & rest
                    room = left
                    excess = over
            rest ^= group
            for _ in range(room):
                bit = group & -group
                needed -= self.weight[bit]
                group ^= bit
            if needed < 0:
                return True
        return False

    def _fitting(self, taken: int, rest: int, newest: int) -> int:
        for members, limit in self.cuts[newest]:
            if (members & taken).bit_count() == limit:
                rest &= ~members
        if not (rest and self.ask_index):
            return rest
        index = self.system.index()
        footprints = self.footprints
        place = self.place
        for bit in bits(taken):
            index.add(footprints[place[bit]], 1)
        return sum([bit for bit in bits(rest) if index.free(footprints[place[bit]], 1)])
