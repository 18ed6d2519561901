"""Shadow prices: the duals of a stream's LP, in the units of the user's limits.

The LP has every candidate, also those for which the pins leave no room, since one more unit might let them in.
"""

import math
from collections.abc import Sequence
from itertools import chain, compress
from typing import Self

import numpy as np

from kextd.constraints.arrays import Vector
from kextd.constraints.base import Piece, groups
from kextd.constraints.rule import LimitRow, Rule, Usages
from kextd.solver import Element, Parameters, System
from kextd.solver.finish.highs import Simplex
from kextd.solver.matrix import Matrix
from kextd.solver.program import Program
from kextd.solver.relaxation import relax

NUDGE = 1e-4
"""How much room is added to see what it brings, as a share of the greatest draw on the row."""
SIMPLEX_ELEMENTS = 20_000
"""With more, the prices are the rough ones of gradient steps."""
_PARAMETERS = Parameters()


class ShadowPrices:
    """The shadow prices of one stream."""

    def __init__(self, rows: list[tuple[int, LimitRow]], others: list[Program], weights: Vector) -> None:
        """`rows` are those of the limits, each with its rule's number. `others` are the rules that have no limit."""
        self._units = np.array([max(row.amounts) for _, row in rows])
        self._rows_of = groups([(number, row.key) for number, row in rows])
        self._heaviest = float(weights.max(initial=0.0))
        self._simplex: Simplex | None = None
        self._y = np.zeros(len(rows))
        if not rows:
            return
        row = np.repeat(np.arange(len(rows)), [len(one.members) for _, one in rows])
        column = np.fromiter(chain.from_iterable([one.members for _, one in rows]), np.intp)
        amount = np.fromiter(chain.from_iterable([one.amounts for _, one in rows]), float) / self._units[row]
        self._room = np.array([one.room for _, one in rows]) / self._units
        blocks = [program.matrix for program in others]
        matrix = Matrix.stacked([Matrix(row, column, amount, self._room, len(weights)), *blocks])
        self._y = self._solve(matrix, weights / self._heaviest, others)

    @classmethod
    def of(cls, usages: Usages, elements: Sequence[Element], weights: Sequence[float]) -> Self | None:
        """None if there is no LP of a fair size that describes the rules."""
        hopeful = [weight > 0.0 for weight in weights]
        for number, usage in usages.items():
            if not usage.has_limits:  # no limit can be raised to make room there
                obstacles = usage.obstacles([element.footprint[number] for element in elements])
                hopeful = [is_so and key is None for is_so, key in zip(hopeful, obstacles, strict=True)]
        elements = list(compress(elements, hopeful))
        rows = []
        others = []
        for number, usage in usages.items():
            pieces = [element.footprint[number] for element in elements]
            if usage.has_limits:
                if (own := usage.limit_rows(pieces)) is None:
                    return None
                rows += [(number, row) for row in own]
            elif pieces:
                others.append(_program(*usage.residual(pieces)))
        return cls(rows, others, np.array(list(compress(weights, hopeful))))

    def _solve(self, matrix: Matrix, w: Vector, others: list[Program]) -> Vector:
        if len(w) <= SIMPLEX_ELEMENTS:
            simplex = Simplex(matrix, w, _PARAMETERS.simplex_work.most)
            solved = simplex.solve()
            for _ in range(_PARAMETERS.cut_columns // len(w) + 1):
                cuts = [program.separate(solved[0]) for program in others if solved]
                if not any(len(some.room) for some in cuts):
                    break
                simplex.add(Matrix.stacked(cuts))
                solved = simplex.solve()
            if solved:
                self._simplex = simplex
                return solved[1]
        return relax(matrix, w, _PARAMETERS.allowed(_PARAMETERS.gradient_work, len(w))).y

    def at_most(self, number: int) -> dict[str, float]:
        """For the keys of a rule that may have a price: no less than that."""
        return {key: self._price(self._y, rows) for (rule, key), rows in self._rows_of.items() if rule == number}

    def exact(self, number: int, key: str) -> float:
        """Many duals are often optimal. What more room brings is the least, which the LP has with a little more."""
        rows = self._rows_of.get((number, key), [])
        if not self._y[rows].any() or not self._simplex:
            return self._price(self._y, rows)
        self._simplex.set_room(rows, self._room[rows] + NUDGE)
        solved = self._simplex.solve()
        self._simplex.set_room(rows, self._room[rows])
        return self._price(solved[1] if solved else self._y, rows)

    def _price(self, y: Vector, rows: list[int]) -> float:
        price = sum([float(y[row]) / float(self._units[row]) for row in rows]) * self._heaviest
        return price if math.isfinite(price) else float(np.finfo(float).max)


def _program(rule: Rule[Piece], pieces: Sequence[Piece]) -> Program:
    return Program(System([rule]), list(zip(pieces, strict=True)), [1.0] * len(pieces), streaming=False)
