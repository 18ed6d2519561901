"""The packing LP as arrays: maximise w · x, with A x ≤ room and 0 ≤ x ≤ 1."""

from collections.abc import Sequence

import numpy as np

from kextd.constraints.arrays import Flags, Places, Vector
from kextd.constraints.base import Cut

SLACK = 1 + 1e-9
"""By how much a sum of floats must exceed a room to be sure that the exact sum does."""
FIT = 1 + 1e-12
"""A search lets sums of floats exceed a room by this factor. The constraints themselves check what it finds."""


class Matrix:
    """A is three parallel arrays, with one entry for each draw of an element (a column) on a row."""

    __slots__ = ("amount", "column", "room", "row", "size", "unit")

    def __init__(self, row: Places, column: Places, amount: Vector, room: Vector, size: int) -> None:
        self.row = row
        self.column = column
        self.amount = amount
        self.room = room
        self.size = size
        self.unit = bool((amount == 1).all())

    @classmethod
    def of_cuts(cls, cuts: Sequence[Cut], size: int) -> "Matrix":
        row = np.repeat(np.arange(len(cuts)), [len(cut.members) for cut in cuts])
        column = np.array([i for cut in cuts for i in cut.members], np.intp)
        return cls(row, column, np.ones(len(row)), np.array([cut.limit for cut in cuts], float), size)

    @classmethod
    def stacked(cls, blocks: Sequence["Matrix"]) -> "Matrix":
        """The rows of several matrices over the same columns."""
        firsts = np.cumsum([0, *(len(block.room) for block in blocks)])
        return cls(
            np.concatenate([block.row + first for block, first in zip(blocks, firsts, strict=False)]),
            np.concatenate([block.column for block in blocks]),
            np.concatenate([block.amount for block in blocks]),
            np.concatenate([block.room for block in blocks]),
            blocks[0].size,
        )

    def load(self, x: Vector | Flags) -> Vector:
        """A x."""
        drawn = x.take(self.column)
        return _sums(self.row, drawn if self.unit else drawn * self.amount, len(self.room))

    def cost(self, y: Vector | Flags) -> Vector:
        """Aᵀ y."""
        paid = y.take(self.row)
        return _sums(self.column, paid if self.unit else paid * self.amount, self.size)

    def dual(self, w: Vector, y: Vector) -> float:
        """Weak duality: no feasible x is worth more than this, whatever y ≥ 0 is."""
        return float((self.room * y).sum() + np.maximum(w - self.cost(y), 0).sum())

    def padded(self, y: Vector) -> Vector:
        """The prices y, with 0 for the rows that were added since."""
        return np.append(y, np.zeros(len(self.room) - len(y)))

    def binding(self) -> Flags:
        """The rows that cannot hold all of their elements."""
        return self.load(np.ones(self.size)) > self.room

    def has_several_budgets(self) -> bool:
        """Whether a usual element draws on more than one row in which amounts differ."""
        least = np.full(len(self.room), np.inf)
        np.minimum.at(least, self.row, self.amount)
        is_uneven = _sums(self.row, self.amount > least.take(self.row), len(self.room)) > 0
        return bool((is_uneven & self.binding()).take(self.row).sum() > 1.5 * self.size)

    def depths(self, order: Places) -> Vector:
        """For each column, the load that earlier columns in `order` put on its least loaded row, over that row's room.

        Under 1, the column is among the first that some row would take.
        """
        entries = np.argsort(self.row * self.size + ranks(order).take(self.column))
        row = self.row[entries]
        amount = self.amount[entries]
        before = np.cumsum(amount) - amount
        counts = np.bincount(row, minlength=len(self.room))
        depth = (before - before.take((np.cumsum(counts) - counts).take(row))) / self.room.take(row)
        least = np.full(self.size, np.inf)
        np.minimum.at(least, self.column[entries], depth)
        return least

    def fitting(self, room: Vector) -> Flags:
        """The columns that may fit in what is left of the rooms."""
        over = self.amount > (room + (SLACK - 1) * self.room).take(self.row)
        return ~np.bincount(self.column[over], minlength=self.size).astype(bool)

    def columns(self, keep: Flags, room: Vector | None = None) -> "Matrix":
        """Just these columns, numbered anew; with other rooms, if any are given."""
        entries = np.flatnonzero(keep.take(self.column))
        column = (np.cumsum(keep) - 1).take(self.column[entries])
        room = self.room if room is None else room
        return Matrix(self.row[entries], column, self.amount[entries], room, int(keep.sum()))

    def placed(self, among: Flags) -> "Matrix":
        """The inverse of `columns`, with the other columns empty."""
        return Matrix(self.row, np.flatnonzero(among)[self.column], self.amount, self.room, len(among))

    def rows(self, keep: Flags) -> "Matrix":
        entries = np.flatnonzero(keep.take(self.row))
        row = (np.cumsum(keep) - 1).take(self.row[entries])
        return Matrix(row, self.column[entries], self.amount[entries], self.room[keep], self.size)


def ranks(order: Places) -> Places:
    """The place of each column in an order of them all."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def _sums(groups: Places, values: Vector | Flags, count: int) -> Vector:
    return np.bincount(groups, values, count).astype(float, copy=False)  # an empty input gives integers


def lots(seeds: Vector) -> Vector:
    """For each seed a number in (0, 1) that looks random: SplitMix64, which no version of NumPy can change."""
    state = seeds.astype(float).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 0x9E3779B97F4A7C15):
        state = (state ^ state >> np.uint64(shift)) * np.uint64(factor)
    return ((state >> np.uint64(12)) + 0.5) / 2**52
