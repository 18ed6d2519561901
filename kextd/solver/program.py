"""The packing LP over a list of elements: maximise w · x, with A x ≤ room and 0 ≤ x ≤ 1.

It is solved by the primal-dual hybrid gradient method (Chambolle and Pock). A fixed number of cheap,
warm-started steps gives steady prices, and nothing rests on their accuracy: any y ≥ 0 gives a bound.
"""

from collections.abc import Hashable, Iterable, Sequence
from itertools import chain, count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kextd.constraints.base import Cut, Cuts, Footprint, Rows
from kextd.solver.system import System

Vector = NDArray[Any]
ROUND = 20
"""Steps between two rescalings."""


class Relaxed(NamedTuple):
    x: Vector
    y: Vector
    margin: Vector
    """For each element, (weight − price) / (weight + price)."""
    order: list[int]
    """The elements, most promising first."""
    bound: float


class Program:
    """A is held as three parallel arrays: `row`, `column` and `amount`.

    While `streaming`, the rows are those that outlast the list and so can carry a price. At the finish,
    a constraint may give its cuts instead, which are tighter.
    """

    def __init__(self, system: System, footprints: Sequence[Footprint], *, streaming: bool) -> None:
        self.parts, self.size = system.rules, len(footprints)
        self.pieces = list(zip(*footprints, strict=True))
        self.names: list[dict[Hashable, int]] = [{} for _ in self.parts]
        self.prices_everything = True
        self.row = self.column = np.zeros(0, np.intp)
        self.amount = self.room = np.zeros(0)
        for part, rows, pieces, names in zip(self.parts, system.rows, self.pieces, self.names, strict=True):
            if streaming or not isinstance(part, Cuts) or (cuts := part.cuts(pieces)) is None:
                self._add_rows(rows, pieces, names)
            else:
                self._add_cuts(cuts)

    def _add_rows(self, part: Rows[Any], pieces: Sequence[Any], names: dict[Hashable, int]) -> None:
        rows = [list(part.rows(piece)) for piece in pieces]
        entries = list(chain.from_iterable(rows))
        named = [name for name, _ in entries]
        names.update(zip(dict.fromkeys(named), count(len(self.room))))
        column = np.repeat(np.arange(self.size), list(map(len, rows)))
        self.prices_everything &= bool(names)
        self._append(list(map(names.__getitem__, named)), column, [a for _, a in entries], list(map(part.room, names)))

    def _add_cuts(self, cuts: Iterable[Cut]) -> int:
        cuts = list(cuts)
        row = [number for number, cut in enumerate(cuts, len(self.room)) for _ in cut.members]
        column = [i for cut in cuts for i in cut.members]
        self._append(row, column, [1.0] * len(row), [cut.limit for cut in cuts])
        return len(cuts)

    def _append(self, row: list[int], column: Vector | list[int], amount: list[float], room: list[float]) -> None:
        self.row = np.concatenate([self.row, np.array(row, np.intp)])
        self.column = np.concatenate([self.column, np.array(column, np.intp)])
        self.amount = np.concatenate([self.amount, amount])
        self.room = np.concatenate([self.room, room])

    def separate(self, x: Vector) -> bool:
        """Add cuts that x breaks. Returns whether there were any."""
        found = [(part, pieces) for part, pieces in zip(self.parts, self.pieces, strict=True) if isinstance(part, Cuts)]
        return self._add_cuts(cut for part, pieces in found for cut in part.separate(pieces, x.tolist())) > 0

    def vector(self, tables: Sequence[dict[Any, float]]) -> Vector:
        """Prices by name, as a vector."""
        named = zip(self.names, tables, strict=True)
        return np.array([table.get(name, 0.0) for names, table in named for name in names])

    def tables(self, y: Vector) -> list[dict[Hashable, float]]:
        """A vector of prices, by name."""
        prices = y.tolist()
        return [{name: prices[row] for name, row in names.items() if prices[row]} for names in self.names]

    def load(self, x: Vector) -> Vector:
        """A x."""
        return np.bincount(self.row, self.amount * x[self.column], len(self.room))

    def cost(self, y: Vector) -> Vector:
        """Aᵀ y."""
        return np.bincount(self.column, self.amount * y[self.row], self.size)

    @np.errstate(all="ignore")  # weights may span all floats; what overflows only loosens the bound
    def relax(
        self,
        weights: Sequence[float],
        steps: int,
        start: Vector | None = None,
        taken: Vector | float = 0.0,
        allowed: Vector | float = 1.0,
    ) -> Relaxed:
        """`taken` and `allowed` are bounds on x, for a dive."""
        scale = max(weights) or 1.0
        w = np.array(weights) / scale
        x, y = np.zeros(self.size) + taken, np.zeros(len(self.room))
        if start is not None:
            y[: len(start)] = np.minimum(start / scale, 1e150)
        binds = self.load(np.ones(self.size)) > self.room
        y *= binds
        share = w / np.maximum(np.bincount(self.column, binds[self.row], self.size), 1)
        best_y, best = y, self._dual(w, y)
        for _ in range(steps // ROUND):
            # Pock and Chambolle's diagonal steps converge for any positive scales t of x and s of y.
            t = (x + 0.1) * allowed
            load = self.load(t) + 1e-150
            s = 0.5 * binds * np.bincount(self.row, (share * t)[self.column], len(y)) / load
            tau, sigma = t / (self.cost(s) + 1e-150), s / load
            x_sum, y_sum = np.zeros_like(x), np.zeros_like(y)
            for _ in range(ROUND):
                x, before = np.clip(x + tau * (w - self.cost(y)), taken, allowed), x
                y = np.maximum(y + sigma * (self.load(2 * x - before) - self.room), 0)
                x_sum += x
                y_sum += y
            if (dual := self._dual(w, y_sum / ROUND)) < best:
                best_y, best = y_sum / ROUND, dual
            if dual <= (w * x).sum() * (1 + 1e-6) and (self.load(x) <= self.room + 1e-4).all():
                break
        x, y = x_sum / ROUND, y_sum / ROUND
        cost = self.cost(y)
        margin = (w - cost) / (w + cost + 1e-300)
        order = np.lexsort((-w, -(x + margin))).tolist()
        bound = self._dual(w, best_y) * scale
        return Relaxed(x, np.minimum(y * scale, np.finfo(float).max), margin, order, bound)

    @np.errstate(all="ignore")
    def reprice(self, weights: Sequence[float], z: Vector, guess: Vector, steps: int) -> Vector:
        """The best prices that are at least z. What the cover has paid is spent, so it is worth using."""
        left = np.maximum(np.array(weights) - self.cost(z), 0)
        return z + self.relax(left.tolist(), steps, np.maximum(guess - z, 0)).y if z.any() else guess

    def _dual(self, w: Vector, y: Vector) -> float:
        """Weak duality: no feasible x is worth more than this, whatever y ≥ 0 is."""
        return float((self.room * y).sum() + np.maximum(w - self.cost(y), 0).sum())
