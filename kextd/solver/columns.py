"""Elements as columns, which is how Greedy of Greedies and the finish take many at once."""

from collections.abc import Iterable, Sequence
from itertools import product
from math import frexp
from operator import itemgetter
from typing import TYPE_CHECKING, Protocol

from kextd.constraints.base import Footprint, Piece
from kextd.solver.elements import Element
from kextd.solver.system import System, obstacles

if TYPE_CHECKING:
    from kextd.constraints.arrays import Shapes


class GreedySets(Protocol):
    """The greedy algorithm on a list of elements, which are given by their places. Each call begins afresh."""

    def greedy(self, order: Sequence[int], /) -> list[int]:
        """Go through `order`, and take what fits."""

    def feed(self, order: Sequence[int], masks: Sequence[int], /) -> dict[int, int]:
        """The same for many sets at once: each element is fed to the sets of its mask.

        Returns the sets that took each element, for those that any took.
        """


class Columns:
    """The weights and the pieces of some elements, and what is worked out from them just once."""

    __slots__ = ("_pieces", "footprints", "sets", "shapes", "system", "weights")

    def __init__(self, system: System, footprints: Sequence[Footprint], weights: Sequence[float]) -> None:
        self.system = system
        self.footprints = footprints
        self.weights = weights
        self._pieces: list[list[Piece]] = []
        self.shapes: Shapes | None = None
        """The rules as arrays, if `look_for_shapes` has found that all are quotas, timelines or budgets."""
        self.sets: GreedySets = _IndexedSets(system, footprints)

    @classmethod
    def of(cls, system: System, elements: Sequence[Element]) -> "Columns":
        return cls(system, [element.footprint for element in elements], [element.weight for element in elements])

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def is_counted(self) -> bool:
        """Whether its greedy sets need no index, and so are fast."""
        return not isinstance(self.sets, _IndexedSets)

    def among(self, places: Sequence[int]) -> "Columns":
        """Some of the elements. The places ascend."""
        if len(places) == len(self):
            return self
        some = Columns(self.system, [self.footprints[i] for i in places], [self.weights[i] for i in places])
        return some.look_for_shapes(above=0) if self.shapes else some

    def beside(self, taken: Sequence[int]) -> tuple[list[int], "Columns"]:
        """The places of the other elements that fit beside a feasible set, and those under the rules that it leaves."""
        usages = {n: rule.usage() for n, rule in enumerate(self.system.rules)}
        for (n, usage), i in product(usages.items(), taken):
            if (piece := self.footprints[i][n]) is not None:
                usage.add(usage.use(piece), i)
        inside = set(taken)
        places = [i for i, found in enumerate(obstacles(usages, self.footprints)) if not found and i not in inside]
        system, footprints = self.system.beside(usages, [self.footprints[i] for i in places])
        others = Columns(system, footprints, [self.weights[i] for i in places])
        return places, others.look_for_shapes(above=0) if self.shapes else others

    @property
    def pieces(self) -> list[list[Piece]]:
        """A column of pieces for each rule."""
        if not self._pieces:
            self._pieces = [list(map(itemgetter(n), self.footprints)) for n in range(len(self.system.rules))]
        return self._pieces

    def exponents(self) -> list[int]:
        """⌊log₂ w⌋ of each weight, also just under a power of two."""
        if not self.shapes:
            return [exponent - 1 for _, exponent in map(frexp, self.weights)]
        import numpy as np

        exponents: list[int] = (np.frexp(self.weights)[1] - 1).tolist()
        return exponents

    def look_for_shapes(self, *, above: int) -> "Columns":
        """Set `shapes` and the faster `sets`, if there are more than `above` elements. For fewer, NumPy is slower."""
        if self.system.has_shapes and len(self) > above:
            from kextd.constraints.arrays import Shapes
            from kextd.solver.counting import counted_sets

            each = zip(self.system.rules, self.pieces, strict=True)
            self.shapes = Shapes.of(rule.shape(pieces) for rule, pieces in each)
            if self.shapes:
                self.sets = counted_sets(self.shapes, len(self)) or self.sets
        return self


class _IndexedSets:
    """Greedy sets by the rules' own indexes, which serve for any rule."""

    __slots__ = ("_footprints", "_system")

    def __init__(self, system: System, footprints: Sequence[Footprint]) -> None:
        self._system = system
        self._footprints = footprints

    def greedy(self, order: Sequence[int]) -> list[int]:
        if self._system.surely_fit(list(map(self._footprints.__getitem__, order))):
            return list(order)
        return self._system.greedy(self._footprints, order)

    def feed(self, order: Iterable[int], masks: Sequence[int]) -> dict[int, int]:
        index = self._system.index()
        footprints = self._footprints
        taken = {}
        for i, mask in zip(order, masks, strict=True):
            if sets := mask and index.free(footprints[i], mask):
                index.add(footprints[i], sets)
                taken[i] = sets
        return taken
