"""The packing LP of a list of elements: their rules' rows, and the way from names to numbers and back."""

from collections.abc import Sequence

import numpy as np

from kextd.constraints.arrays import Flags, Places, Vector
from kextd.constraints.base import Cut, Footprint, Prices, RowName
from kextd.solver.matrix import Matrix
from kextd.solver.system import Greedy, System


class Program:
    """The LP of some elements.

    While `streaming`, the rows are those that outlast the list and so can carry a price. At the finish,
    a rule may give its cuts instead, which are tighter.

    `w` is the weights divided by `scale`, so that no sum of them overflows.
    """

    def __init__(
        self, system: System, footprints: Sequence[Footprint], weights: Sequence[float], *, streaming: bool
    ) -> None:
        self.system = system
        self.footprints = footprints
        self.size = len(footprints)
        self.scale = max(weights)
        self.w: Vector = np.array(weights) / self.scale
        self.pieces = [[footprint[n] for footprint in footprints] for n in range(len(system.rules))]
        self.names: list[Sequence[RowName]] = []
        self.crowded = False
        """Whether some rule had too many cuts to give, so that its rows allow sets that it does not."""
        blocks = []
        for rule, pieces in zip(system.rules, self.pieces, strict=True):
            cuts = None if streaming else rule.cuts(pieces)
            if cuts is None:
                names, row, column, amount = rule.entries(pieces)
                blocks.append(Matrix(row, column, amount, np.fromiter(map(rule.room, names), float), self.size))
                self.names.append(names)
                self.crowded |= rule.has_cuts
            else:
                blocks.append(Matrix.of_cuts(cuts, self.size))
        self.matrix = Matrix.stacked(blocks)

    def separate(self, x: Vector, among: Flags | None = None) -> Matrix:
        """Add cuts that x breaks, and return them. With `among`, both x and the cuts are for those elements only."""
        among = np.ones(self.size, bool) if among is None else among
        cuts: list[Cut] = []
        for rule, pieces in zip(self.system.rules, self.pieces, strict=True):
            if rule.has_cuts:
                cuts += rule.separate([pieces[i] for i in np.flatnonzero(among).tolist()], x.tolist())
        found = Matrix.of_cuts(cuts, len(x))
        if cuts:
            self.matrix = Matrix.stacked([self.matrix, found.placed(among)])
        return found

    def among(self, some: Flags) -> Matrix:
        """The matrix of some elements. A rule that had too many cuts for all of them is asked again for these."""
        if not self.crowded:
            return self.matrix.columns(some)
        footprints = [self.footprints[i] for i in np.flatnonzero(some).tolist()]
        return Program(self.system, footprints, [1.0] * len(footprints), streaming=False).matrix

    def greedy(self, order: Places) -> list[int]:
        """The greedy algorithm, in blocks. After each, the matrix rules out the elements that can no longer fit."""
        greedy = Greedy(self.system, self.footprints)
        matrix = self.matrix
        block = 150 + len(order) // 16
        while len(order):
            taken = greedy.extend(order[:block].tolist())
            order = order[block:]
            if len(order):
                order = order[matrix.fitting(matrix.room - matrix.load(self.flags(taken)))[order]]
            block *= 2
        return greedy.taken

    def flags(self, places: list[int] | Places) -> Flags:
        flags = np.zeros(self.size, bool)
        flags[places] = True
        return flags

    def vector(self, tables: Sequence[Prices]) -> Vector:
        """Prices by name, as a vector."""
        named = zip(self.names, tables, strict=True)
        return np.array([table.get(name, 0.0) for names, table in named for name in names])

    def tables(self, y: Vector) -> list[dict[RowName, float]]:
        """A vector of prices, by name."""
        prices = iter(y.tolist())
        return [{name: price for name, price in zip(names, prices, strict=False) if price} for names in self.names]
