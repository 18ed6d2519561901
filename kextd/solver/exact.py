"""Exact methods in plain Python and whole numbers. A small problem mostly falls into parts that are tiny."""

from collections.abc import Iterable, Sequence
from operator import itemgetter

from kextd.constraints.base import Cut, Footprint, bits
from kextd.errors import BadEvent
from kextd.solver.search import heaviest_first
from kextd.solver.system import System

SPLITTABLE = 4000
"""The most elements that are split into parts."""
FEW = 40
"""The most elements of a part that branch and bound is tried on."""
WORK = 12_000
"""Its nodes times the elements of the part. It is four times as much for an oracle, which no LP can help."""


def solve(
    system: System, k: int, footprints: Sequence[Footprint], weights: Sequence[float]
) -> tuple[list[int], Sequence[int]]:
    """A heaviest feasible set of those elements for which that is cheap, and the others. The two do not interact."""
    if k == 1:  # a 1-extendible system is a matroid
        return system.greedy(footprints, heaviest_first(weights)), ()
    if system.solvable:
        own = system.solvable.optimum(list(map(itemgetter(0), footprints)), whole_numbers(weights))
        if own is not None:
            return own, ()
    everything = range(len(weights))
    if len(weights) > SPLITTABLE:
        return [], everything

    cuts: list[Cut] = []
    for rule, pieces in zip(system.conflicting, zip(*footprints, strict=True), strict=False):
        found = rule.conflicts(pieces) if rule else None
        cuts += [Cut(everything, len(weights), suffices=False)] if found is None else found
    if not cuts:
        return list(everything), ()
    chosen, unsolved, alone = [], [], set(everything)
    for members, own_cuts in _parts(cuts):
        alone.difference_update(members)
        members.sort(key=lambda i: (-weights[i], i))
        if len(own_cuts) == 1 and own_cuts[0].suffices:
            chosen += members[: own_cuts[0].limit]
        elif len(members) <= FEW and (best := _Part(system, footprints, weights, members, own_cuts).optimum()):
            chosen += best
        else:
            unsolved += members
    return [*chosen, *alone], sorted(unsolved)


def whole_numbers(weights: Sequence[float]) -> list[int]:
    """The weights times one power of two, so that sums of them are exact."""
    ratios = [weight.as_integer_ratio() for weight in weights]
    scale = max(map(itemgetter(1), ratios), default=1)
    return [top * (scale // bottom) for top, bottom in ratios]


def _parts(cuts: list[Cut]) -> Iterable[tuple[list[int], list[Cut]]]:
    """The connected parts: the members and the cuts of each."""
    within: dict[int, list[int]] = {}
    for n, cut in enumerate(cuts):
        for i in cut.members:
            within.setdefault(i, []).append(n)
    met = set()
    while within:
        first, pending = within.popitem()
        members, own = [first], []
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
        self.system, self.footprints = system, footprints
        self.place = {1 << n: i for n, i in enumerate(members)}
        self.weight = dict(zip(self.place, whole_numbers([weights[i] for i in members]), strict=True))
        self.cuts: dict[int, list[tuple[int, int]]] = {bit: [] for bit in self.place}
        """For each element, the cuts that it lies in: their members and their limit."""
        bit_of = dict(zip(members, self.place, strict=True))
        for cut in cuts:
            own = [bit_of[i] for i in cut.members]
            masked = sum(own), cut.limit
            for bit in own:
                self.cuts[bit].append(masked)
        self.ask_index = not all(cut.suffices for cut in cuts)

    def optimum(self) -> list[int] | None:
        """None if it takes too much work."""
        most = best = 0
        pending, nodes = [(0, 0, sum(self.place))], WORK * (4 if self.system.has_oracle else 1) // len(self.place)
        try:
            while pending:
                weight, taken, rest = pending.pop()
                if not self._may_gain(taken, rest, most - weight):
                    continue
                if (nodes := nodes - 1) < 0:
                    return None
                bit = rest & -rest
                pending.append((weight, taken, rest ^ bit))
                weight, taken = weight + self.weight[bit], taken | bit
                if weight > most:
                    most, best = weight, taken
                pending.append((weight, taken, self._fitting(taken, rest ^ bit, bit)))
        except BadEvent:
            return None
        return [self.place[bit] for bit in bits(best)]

    def _may_gain(self, taken: int, rest: int, needed: int) -> bool:
        """The bound: cover `rest` with cuts, and count of each only the heaviest that it has room for."""
        while rest:
            group = rest & -rest
            room, excess = 1, 0
            for members, limit in self.cuts[group]:
                left = limit - (members & taken).bit_count()
                if (over := (members & rest).bit_count() - left) > excess:
                    group, room, excess = members & rest, left, over
            rest ^= group
            for _ in range(room):
                needed -= self.weight[bit := group & -group]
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
        index, footprints, place = self.system.index(), self.footprints, self.place
        for bit in bits(taken):
            index.add(footprints[place[bit]], 1)
        return sum([bit for bit in bits(rest) if index.free(footprints[place[bit]], 1)])
