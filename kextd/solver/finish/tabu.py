"""Tabu search over the rows of any constraint, for where the LP is a poor guide.

A move takes in the element whose weight most exceeds that of the chosen ones in its way, and evicts those. They are
then barred for a few moves, so that the search leaves a local optimum and does not fall straight back.
"""

from collections import Counter, defaultdict
from itertools import chain, count, pairwise
from random import Random

import numpy as np
from numpy.typing import NDArray

from kextd.constraints.arrays import Flags, Places, Vector
from kextd.solver.matrix import FIT, Matrix

Scores = NDArray[np.int64]

TENURE = range(7, 17)
"""For how many moves an evicted element is barred."""
RANDOM_MOVES = 0.02
"""The share of moves that take in any element."""
LONGEST_CLIQUE = 256
"""A longer row asks a toll instead, since its pairs of elements would be too many to list."""
REMEMBERED = 8192
"""The most elements whose neighbours are kept."""
GRAIN = 1 << 8
"""Weights are whole multiples of this, so that sums never drift. A *lot*, a random number below it, breaks ties."""
OUT = 1 << 58
"""Taken off the score of an element that is chosen or barred."""


class _CountingRow:
    """A row with room for so many members. When it is full, each owes a *toll*: the weight of its lightest."""

    def __init__(self, members: Places, room: int, weights: list[int]) -> None:
        self.members = members
        self.room = room
        self.weights = weights
        self.inside: set[int] = set()
        self.toll = 0

    def is_full(self) -> bool:
        return len(self.inside) >= self.room

    def update(self, chosen: Flags, scores: Scores) -> float:
        """Work out the toll again, and change the members' scores to match. Returns the work."""
        toll = min(map(self.weights.__getitem__, self.inside), default=0) if self.is_full() else 0
        work = 0.3 + len(self.inside) / 50
        if toll != self.toll:
            scores[self.members] += self.toll - toll
            self.toll = toll
            work += 0.5 + len(self.members) / 500
        return work


class _BudgetRow:
    """A row on which members draw different amounts. Each has its own toll: the weight that would have to go.

    That is either the chosen members that weigh least for their amount, or the lightest one that is large enough.
    """

    def __init__(self, members: Places, amounts: Vector, room: float, weights: Scores) -> None:
        order = np.argsort(weights[members] / amounts, kind="stable")
        self.members = members[order]
        self.amounts = amounts[order]
        self.weights = weights[self.members]
        self.room = room
        self.tolls = np.zeros(len(members), np.int64)
        self.largest_first = np.argsort(-self.amounts, kind="stable")
        self.negated_amounts = -self.amounts[self.largest_first]
        self.work = 7 + len(members) / 100

    def update(self, chosen: Flags, scores: Scores) -> float:
        """Work out the tolls again, and change the members' scores to match. Returns the work."""
        inside = chosen[self.members]
        freed = (self.amounts * inside).cumsum()
        short = self.amounts + (freed[-1] - self.room)
        several = (self.weights * inside).cumsum().take(freed.searchsorted(short), mode="clip")
        lightest = np.minimum.accumulate(np.where(inside, self.weights, OUT)[self.largest_first])
        large_enough = self.negated_amounts.searchsorted(-short, "right")  # at least the member itself
        tolls = np.minimum(several, lightest[large_enough - 1]) * (short > 0)
        scores[self.members] += self.tolls - tolls
        self.tolls = tolls
        return self.work

    def in_the_way(self, chosen: Flags, amount: float) -> list[int]:
        """The chosen members that have to go, to make room for this amount."""
        inside = chosen[self.members].nonzero()[0]
        amounts = self.amounts[inside]
        freed = amounts.cumsum()
        if not len(inside) or freed[-1] + amount <= self.room:
            return []
        short = freed[-1] + amount - self.room
        leaving = inside[: freed.searchsorted(short) + 1]
        alone = np.where(amounts >= short, self.weights[inside], OUT)
        lightest = alone.argmin()
        if alone[lightest] < self.weights[leaving].sum():
            leaving = inside[lightest : lightest + 1]
        members: list[int] = self.members[leaving].tolist()
        return members


class TabuSearch:
    """A feasible set that moves. An element's *score* is its weight less that of the chosen ones in its way.

    A *clique* is a row with room for one element. Elements that share cliques are *neighbours*, and each counts once
    however many they share. Every other row asks a toll.
    """

    def __init__(self, matrix: Matrix, w: Vector, work: float) -> None:
        """Every row of the matrix is one that binds."""
        self.work = work
        """What is left. One unit is about three calls to NumPy on short arrays."""
        self.random = Random(0).random  # the one method whose numbers Python promises to keep
        self.scores: Scores = np.ceil(w / w.max() * 2**30).astype(np.int64) * GRAIN
        self.weights: list[int] = self.scores.tolist()
        self.lots = [0] * matrix.size
        self.chosen = np.zeros(matrix.size, bool)
        self.weight = 0
        self.cliques: defaultdict[int, list[Places]] = defaultdict(list)
        self.counting: defaultdict[int, list[_CountingRow]] = defaultdict(list)
        self.budgets: defaultdict[int, list[tuple[_BudgetRow, float]]] = defaultdict(list)
        self.stale: dict[_CountingRow | _BudgetRow, None] = {}
        """The rows whose tolls are out of date."""
        self.known_neighbours: dict[int, Places] = {}
        self._list_rows(matrix)

    def _list_rows(self, matrix: Matrix) -> None:
        entries = np.argsort(matrix.row, kind="stable")
        columns = matrix.column[entries]
        amounts = matrix.amount[entries]
        lengths = np.bincount(matrix.row, minlength=len(matrix.room))
        starts = lengths.cumsum() - lengths
        room = matrix.room * FIT
        least = np.minimum.reduceat(amounts, starts)
        is_even = (least == np.maximum.reduceat(amounts, starts)).tolist()
        fitting = (room // least).tolist()
        for n, (start, end) in enumerate(pairwise([*starts.tolist(), len(columns)])):
            members = columns[start:end]
            if fitting[n] < 2 and len(members) <= LONGEST_CLIQUE:
                for i in members.tolist():
                    self.cliques[i].append(members)
            elif is_even[n]:
                counting = _CountingRow(members, int(fitting[n]), self.weights)
                for i in members.tolist():
                    self.counting[i].append(counting)
            else:
                budget = _BudgetRow(members, amounts[start:end], float(room[n]), self.scores)
                for i, amount in zip(members.tolist(), amounts[start:end].tolist(), strict=True):
                    self.budgets[i].append((budget, amount))

    def _neighbours(self, i: int) -> Places:
        """The elements that share a clique with this one, and itself."""
        neighbours = self.known_neighbours.get(i)
        if neighbours is not None:
            return neighbours
        cliques = self.cliques[i]
        if len(cliques) == 1:
            return cliques[0]
        if len(self.known_neighbours) >= REMEMBERED:
            self.known_neighbours.clear()
        members = np.concatenate([[i], *cliques])
        self.work -= 3 + len(members) / 100
        neighbours = np.unique(members)
        self.known_neighbours[i] = neighbours
        return neighbours

    def run(self, start: Flags, enough: float) -> Flags:
        """The heaviest set found from `start`, until the work is spent or one weighs `enough` times as much."""
        for i in start.nonzero()[0].tolist():
            self._take(i)
        best = start
        best_weight = self.weight
        goal = enough * best_weight
        barred: defaultdict[int, list[int]] = defaultdict(list)  # by the move at which they are let back
        pick_work = 1 + len(start) / 5000
        for move in count():
            if self.work <= 0 or best_weight > goal:
                break
            self.work -= pick_work
            for i in barred.pop(move, ()):
                self._let_back(i)
            newcomer = self._pick()
            if self.scores[newcomer] < -OUT // 2:
                continue
            for i in self._make_room(newcomer):
                barred[move + TENURE[int(self.random() * len(TENURE))]].append(i)
            self._take(newcomer)
            if self.weight > best_weight:
                best = self.chosen.copy()
                best_weight = self.weight
        return best

    def _pick(self) -> int:
        for row in self.stale:
            self.work -= row.update(self.chosen, self.scores)
        self.stale.clear()
        if self.random() < RANDOM_MOVES:
            return int(self.random() * len(self.weights))
        return int(self.scores.argmax())

    def _make_room(self, newcomer: int) -> list[int]:
        """Evict what is in its way, and return that."""
        neighbours = self._neighbours(newcomer)
        evicted: list[int] = neighbours[self.chosen.take(neighbours)].tolist()
        for i in evicted:
            self._flip(i, -1)
        full = [row for row in self.counting.get(newcomer, ()) if row.is_full()]
        while full:
            evicted.append(self._cheapest_way_in(full))
            self._flip(evicted[-1], -1)
            full = [row for row in full if row.is_full()]
        for budget, amount in self.budgets.get(newcomer, ()):
            self.work -= budget.work / 2
            for i in budget.in_the_way(self.chosen, amount):
                self._flip(i, -1)
                evicted.append(i)
        return evicted

    def _cheapest_way_in(self, full: list[_CountingRow]) -> int:
        """The chosen element that weighs least for each of these rows that it lies in."""
        rows_of = Counter(chain.from_iterable([row.inside for row in full]))
        self.work -= 1 + len(rows_of) / 10
        return min([(self.weights[i] / rows, i) for i, rows in rows_of.items()])[1]

    def _take(self, i: int) -> None:
        self.scores[i] -= OUT
        self._flip(i, 1)

    def _let_back(self, i: int) -> None:
        lot = int(self.random() * GRAIN)
        self.scores[i] += OUT + lot - self.lots[i]
        self.lots[i] = lot

    def _flip(self, i: int, sign: int) -> None:
        """Put an element in (1) or take it out (−1)."""
        neighbours = self._neighbours(i)
        change = sign * self.weights[i]
        self.chosen[i] = sign > 0
        self.weight += change
        np.subtract.at(self.scores, neighbours, change)
        self.work -= 1 + len(neighbours) / 500
        for row in self.counting.get(i, ()):
            row.inside ^= {i}
            self.stale[row] = None
        for budget, _ in self.budgets.get(i, ()):
            self.stale[budget] = None
