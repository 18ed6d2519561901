"""Thinning a full reserve: an LP over it sets new prices and says what to keep, and the cover pays for the rest."""

from collections.abc import Sequence
from typing import cast
from zlib import crc32

import numpy as np

from kextd.constraints.arrays import Flags, Places, Vector
from kextd.constraints.base import Footprint, Prices, RowName
from kextd.solver.cover import Cover
from kextd.solver.matrix import Matrix, lots, ranks
from kextd.solver.parameters import Parameters
from kextd.solver.program import Program
from kextd.solver.relaxation import relax
from kextd.solver.system import System

LARGEST = float(np.finfo(float).max)


class Thinning:
    """The LP over a full reserve: its new prices `y`, a good set `best`, and a choice of what to `keep`."""

    @np.errstate(all="ignore")  # weights may span all floats; what overflows only loosens the bound
    def __init__(
        self,
        system: System,
        footprints: list[Footprint],
        weights: list[float],
        y: Sequence[Prices],
        cover: Cover,
        parameters: Parameters,
    ) -> None:
        self.system = system
        self.cover = cover
        self.weights = np.array(weights)
        self.program = program = Program(system, footprints, weights, streaming=True)
        self.matrix = matrix = program.matrix
        work = min(parameters.thinning_steps * len(matrix.row), parameters.thinning_work)
        self.relaxed = relax(matrix, program.w, work, program.vector(y) / program.scale)
        self.order = self.relaxed.order(program.w)
        self.best = program.greedy(np.argsort(-self.weights, kind="stable") if system.least_k == 1 else self.order)
        """A good feasible set. In a matroid, the best."""

        self.z = program.vector(cover.z)
        self.y = np.minimum(self.relaxed.y * program.scale, LARGEST)
        left = (self.weights - matrix.cost(self.z)) / program.scale
        self.unpaid = left > 0
        if self.z.any():  # what the cover has paid is spent, so the best prices are those that build on it
            start = np.maximum(self.y - self.z, 0) / program.scale
            more = relax(matrix.columns(self.unpaid), left[self.unpaid], work / 2, start).y
            self.y = np.minimum(self.z + more * program.scale, LARGEST)

    def prices(self) -> list[dict[RowName, float]]:
        return self.program.tables(self.y)

    @np.errstate(all="ignore")
    def hopeful(self, share: float) -> int:
        """How many elements are not paid for, and weigh this share of their price."""
        return int((self.unpaid & (self.weights >= share * self.matrix.cost(self.y))).sum())

    @np.errstate(all="ignore")
    def keep(self, count: int, among: int) -> list[bool]:
        """Whether each element stays: `best`, and others until `count` of the first `among` do. Pays for the rest."""
        rank = ranks(self._ranking())
        gone = rank >= max(np.sort(rank[:among])[count] if count < among else len(rank), len(self.best))
        # In a matroid, what heavier elements span is in no optimum, and needs no paying for.
        if all(self.program.names) or not self.system.lasting_matroid:
            self._pay(gone)
        return cast(list[bool], (~gone).tolist())

    def _ranking(self) -> Places:
        """The elements in the order in which they deserve a place.

        Later events may prove today's prices wrong, and then all that they favour fail together. So the LP's
        favourites take turns with each row's own favourites, and with a sample of each row. An element's random
        number is the same in every thinning, or the early ones would be thinned out of the sample.
        """
        program = self.program
        matrix = self.matrix
        promise = ranks(self.order)
        names = np.array([crc32(ascii(name).encode()) for names in program.names for name in names], float)
        odds = np.square(np.square(1 + np.minimum(self.relaxed.margin, 0)))  # a fifth at half of its price
        sample = np.argsort(lots(lots(matrix.cost(names)) + lots(self.weights)) / odds, kind="stable")
        turn = 2 * promise
        for order in self.order, sample:
            turn = np.minimum(turn, ranks(order[np.argsort(matrix.depths(order)[order], kind="stable")]))
        if not all(program.names):  # prices ignore some rule, so the next best set is worth more than they say
            turn[program.greedy(self.order[~program.flags(self.best)[self.order]])] = -1
        turn[self.best] = -2
        return np.lexsort((promise, turn))

    def _pay(self, gone: Flags) -> None:
        """`Cover.pay` for many elements at once: each row rises by the most that any of them asks of it."""
        matrix = self.matrix
        weights = self.weights
        z = self.z
        part, short = _owing(matrix, weights, z, gone)
        gap = np.maximum(self.y - z, 0)
        share = np.nan_to_num(np.minimum(short / part.cost(gap), 1))
        z = z + gap * _greatest(part.row, share[part.column], len(z))

        part, short = _owing(matrix, weights, z, gone)
        demand = part.load(short) / part.room  # what is still short goes on the row where it serves the most
        entries = np.lexsort((-demand[part.row], part.column))
        entries = entries[np.diff(part.column[entries], prepend=-1) > 0]
        z = z + _greatest(part.row[entries], short[part.column[entries]] / part.amount[entries], len(z))
        self.cover.constant += float(np.delete(short, part.column[entries]).sum())
        self.cover.raise_to(self.program.tables(np.where(z > self.z, z, 0)), 1.0)


def _owing(matrix: Matrix, weights: Vector, z: Vector, among: Flags) -> tuple[Matrix, Vector]:
    """The columns that z does not pay for, and by how much it falls short."""
    short = weights - matrix.cost(z)
    owing = among & (short > weights * 1e-12)  # the bound is rounded outwards by far more
    return matrix.columns(owing), short[owing]


def _greatest(groups: Places, values: Vector, count: int) -> Vector:
    greatest = np.zeros(count)
    np.maximum.at(greatest, groups, values)
    return greatest
