"""Beam search over the rows of any constraint: branch and bound, breadth first, on arrays.

At any prices y, a feasible set weighs the LP's dual less its *loss*: the margin of each element that it takes against
its price or leaves in spite of it, and the price of the room that it leaves unused. Elements are decided one at a
time, the clearest first. A *state* is a choice among those so far, and is dropped once it has lost too much to win.
If more are left than the beam is wide, the most promising stay. If that never happens, the search is exact.
"""

from typing import NamedTuple

import numpy as np

from kextd.constraints.arrays import Flags, Vector
from kextd.solver.matrix import FIT, Matrix

IMBALANCE = 0.1
"""How much it counts against a state that some rows fill faster than others, whose room will then go unused."""
STATE_WORK = 6
"""What a state costs beyond its rows."""


class Searched(NamedTuple):
    """The heaviest set that was found, if it outweighs the one to beat."""

    chosen: Flags | None
    is_exact: bool
    """Whether no set within the rows is heavier."""


def search(matrix: Matrix, w: Vector, x: Vector, y: Vector, to_beat: float, work: int) -> Searched:
    """For up to 62 elements. `x` and `y` solve the LP, or nearly. `work` is the most numbers in all states."""
    size = matrix.size
    scale = np.where(matrix.room > 0, matrix.room, 1.0)
    draws = np.zeros((size, len(scale)))
    np.add.at(draws, (matrix.column, matrix.row), matrix.amount / scale[matrix.row])
    margin = w - matrix.cost(y)
    most_loss = matrix.dual(w, y) - to_beat
    y = y * scale
    width = max(work // (size * (len(y) + STATE_WORK)), 1)

    order = np.argsort(-np.abs(margin), kind="stable")
    at_most = _after(draws[order])
    expected = _after((draws * x[:, None])[order])
    left = (FIT * matrix.room / scale)[None, :]
    weight, loss = np.zeros((2, 1))
    taken = np.zeros(1, np.int64)
    is_exact = True
    for step, i in enumerate(order.tolist()):
        fits = np.flatnonzero((left >= draws[i]).all(axis=1))
        left = np.concatenate([left, left[fits] - draws[i]])
        weight = np.concatenate([weight, weight[fits] + w[i]])
        loss = np.concatenate([loss + max(margin[i], 0), loss[fits] + max(-margin[i], 0)])
        taken = np.concatenate([taken, taken[fits] | 1 << i])
        stay = np.flatnonzero(loss + _priced(np.maximum(left - at_most[step], 0), y) < most_loss)
        if len(stay) > width:
            is_exact = False
            stay = stay[_least(loss[stay] + IMBALANCE * _imbalance(left[stay] - expected[step], y), width)]
        if not len(stay):
            return Searched(None, is_exact)
        left, weight, loss, taken = left[stay], weight[stay], loss[stay], taken[stay]
    return Searched(taken[weight.argmax()] >> np.arange(size) & 1 == 1, is_exact)


def _after(draws: Vector) -> Vector:
    """For each step, what the elements of all later steps draw together."""
    later = np.zeros_like(draws)
    later[:-1] = draws[:0:-1].cumsum(axis=0)[::-1]
    return later


def _priced(room: Vector, y: Vector) -> Vector:
    priced: Vector = np.einsum("ij,j->i", room, y)  # BLAS would round by the processor
    return priced


def _imbalance(spare: Vector, y: Vector) -> Vector:
    """The price of the room that each state will have left when its tightest row is full."""
    return _priced(spare - spare.min(axis=1, keepdims=True), y)


def _least(scores: Vector, count: int) -> Flags:
    """The earlier wins a tie, whatever the version of NumPy."""
    edge = np.partition(scores, count - 1)[count - 1]
    under = scores < edge
    tied = scores == edge
    least: Flags = under | (tied & (tied.cumsum() <= count - under.sum()))
    return least
