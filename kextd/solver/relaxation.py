"""Solving the packing LP roughly and fast, by the primal-dual hybrid gradient method (Chambolle and Pock).

Nothing rests on its accuracy, since any prices y ≥ 0 give a bound. Most elements are soon seen to be
hopeless, so the steps run on a working set, which is chosen afresh from all elements between stages (sifting).
"""

from typing import NamedTuple

import numpy as np

from kextd.constraints.arrays import Flags, Places, Vector
from kextd.solver.matrix import Matrix

ROUND = 20
"""Steps between two rescalings."""
STAGES = 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 10, 10, 10
"""Rounds in each stage."""
SETTLED = 3e-4
"""The steps end when the bound and the worth of x agree to within this share."""
LEAST_WORKING = 2000
"""The working set is never cut to fewer elements than this."""


class Relaxed(NamedTuple):
    """A rough solution of the LP: each element's share x, and each row's price y."""

    x: Vector
    y: Vector
    margin: Vector
    """For each element, (weight − price) / (weight + price)."""
    bound: float
    working: Flags
    """The elements that are still in the running."""

    def order(self, w: Vector) -> Places:
        """The elements, most promising first."""
        return np.lexsort((-w, -(self.x + self.margin)))


def margins(matrix: Matrix, w: Vector, y: Vector) -> Vector:
    cost = matrix.cost(y)
    return (w - cost) / (w + cost + 1e-300)


def relax(whole: Matrix, w: Vector, work: float, start: Vector | None = None) -> Relaxed:
    """Weights are at most 1. `work` is about the most entries of the matrix that all steps together may visit."""
    binding = whole.binding()
    matrix = whole.rows(binding)
    x = np.zeros(matrix.size)
    y = np.zeros(len(matrix.room)) if start is None else np.minimum(start[binding], 1e100)
    working = np.ones(matrix.size, bool)
    bound = matrix.dual(w, y)
    for stage, rounds in enumerate(STAGES):
        part = matrix.columns(working)
        weights = w[working]
        latest = x[working]
        for _ in range(rounds):
            latest, y, mean_x, mean_y = _round(part, weights, latest, y)
        x, mean = np.zeros((2, matrix.size))
        x[working] = latest
        mean[working] = mean_x
        margin = margins(matrix, w, mean_y)
        dual = matrix.dual(w, mean_y)
        working = _sift(mean + margin, part.size // 2)
        bound = min(bound, dual)
        work -= rounds * ROUND * (len(part.row) + len(y))
        excess = (mean_y * np.maximum(part.load(mean_x) - part.room, 0)).sum()
        if dual - (weights * mean_x).sum() + excess < SETTLED * dual or (work < 0 and stage):
            break
    prices = np.zeros(len(whole.room))
    prices[binding] = mean_y
    return Relaxed(mean, prices, margin, bound, working)


def _round(matrix: Matrix, w: Vector, x: Vector, y: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """The last x and y of a round of steps, and their means."""
    # Pock and Chambolle's diagonal steps converge for any positive scales t of x and s of y.
    t = x + 0.1
    load = matrix.load(t) + 1e-150
    share = w / np.maximum(np.bincount(matrix.column, minlength=matrix.size), 1)
    s = 0.5 * np.bincount(matrix.row, (share * t).take(matrix.column), len(y)) / load
    tau = t / (matrix.cost(s) + 1e-150)
    sigma = s / load
    x_sum = np.zeros_like(x)
    y_sum = np.zeros_like(y)
    for _ in range(ROUND):
        before = x
        x = (x + tau * (w - matrix.cost(y))).clip(0, 1)
        y = np.maximum(y + sigma * (matrix.load(2 * x - before) - matrix.room), 0)
        x_sum += x
        y_sum += y
    return x, y, x_sum / ROUND, y_sum / ROUND


def _sift(promise: Vector, least: int) -> Flags:
    """The next working set: the elements of positive promise and as many of the next best, but at least `least`."""
    spare = len(promise) - max(least, 2 * int((promise > 0).sum()), LEAST_WORKING)
    return promise >= (np.partition(promise, spare)[spare] if spare > 0 else -np.inf)
