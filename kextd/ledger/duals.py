"""Pacing's LP: the most weight that a forecast can bring within what is left of the limits, and its duals."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, chain

import numpy as np

from kextd.constraints import arrays
from kextd.constraints.arrays import Vector
from kextd.constraints.base import Piece
from kextd.constraints.rule import Usage
from kextd.ledger.demand import Weighted
from kextd.solver.matrix import Matrix
from kextd.solver.relaxation import relax

MOST_ELEMENTS = 16_000
LEAST_ELEMENTS = 2000
ELEMENTS_A_KEY = 100
"""The forecast is cut down to the least, and so many more for each key that had a price."""
STEPS = 60
"""The work of the LP, in gradient steps over all its entries."""
FIRST_STEPS = 200
"""The same, with no prices to start from."""


@np.errstate(all="ignore")
def duals(
    forecast: list[Weighted], usages: Sequence[Usage[Piece]], last: Sequence[Mapping[str, float]]
) -> list[dict[str, float]]:
    """For each paced rule that is a sum by key, what one more unit of each key would bring. It starts from `last`."""
    tables: list[dict[str, float]] = [{} for _ in usages]
    if not any(usage.is_summed for usage in usages):
        return tables
    priced = sum(map(len, last))
    forecast = _within_size(
        forecast, min(LEAST_ELEMENTS + ELEMENTS_A_KEY * priced, MOST_ELEMENTS) if priced else MOST_ELEMENTS
    )
    sizes = [len(one.sample.weights) for one in forecast]
    firsts = list(accumulate(sizes, initial=0))
    times = np.repeat([one.times for one in forecast], sizes)
    weights = np.fromiter(chain.from_iterable([one.sample.weights for one in forecast]), float)
    heaviest = weights.max()
    w = weights / heaviest * times

    blocks = []
    rows = []
    for n, usage in enumerate(usages):
        if usage.is_summed:
            block, keys, left = _paced_rows(usage, n, forecast, firsts, times, w)
            blocks.append(block)
            rows += [(n, key, room) for key, room in zip(keys, left.tolist(), strict=True)]
    if not w.any() or not any(block.binding().any() for block in blocks):
        return tables
    matrix = Matrix.stacked([*blocks, _cuts(forecast, firsts)])
    start = np.nan_to_num([last[n].get(key, 0.0) * max(room, 0) / heaviest / w.max() for n, key, room in rows])
    steps = STEPS if start.any() else FIRST_STEPS
    y = relax(matrix, w / w.max(), steps * (len(matrix.row) + len(matrix.room)), matrix.padded(start)).y * w.max()
    for (n, key, room), dual in zip(rows, y.tolist(), strict=False):
        if dual > 0 and room > 0 and math.isfinite(price := dual / room * heaviest):
            tables[n][key] = float(price)
    return tables


def _within_size(forecast: list[Weighted], most: int) -> list[Weighted]:
    """Every so many windows, made to stand for as much as all did."""
    stride = math.ceil(sum([len(one.sample.weights) for one in forecast]) / most)
    some = forecast[::stride]
    factor = _traffic(forecast) / _traffic(some)
    return [one._replace(times=one.times * factor) for one in some] if stride > 1 else forecast


def _traffic(forecast: list[Weighted]) -> float:
    return sum([one.times * len(one.sample.weights) for one in forecast])


def _paced_rows(
    usage: Usage[Piece], n: int, forecast: list[Weighted], firsts: list[int], times: Vector, w: Vector
) -> tuple[Matrix, list[str], Vector]:
    """A row for each key, scaled to a room of 1; the keys; and what is left of each. What cannot fit gets weight 0."""
    draws = [one.sample.draws[n] for one in forecast]
    column = np.array([first + i for first, own in zip(firsts, draws, strict=False) for i in own.element], np.intp)
    amount = np.fromiter(chain.from_iterable([own.amount for own in draws]), float)
    named = list(chain.from_iterable([own.key for own in draws]))
    keys, row = arrays.numbered(named)
    limits = dict(zip(reversed(named), reversed([limit for own in draws for limit in own.limit]), strict=True))
    left = np.array([usage.left(key, limits[key]) for key in keys], float)
    fits = amount <= left[row]
    w[column[~fits]] = 0
    drawn = fits & (amount > 0)
    share = (amount * times[column] / left[row])[drawn]
    return Matrix(row[drawn], column[drawn], share, np.ones(len(keys)), len(w)), keys, left


def _cuts(forecast: list[Weighted], firsts: list[int]) -> Matrix:
    cuts = [(first, *cut) for first, one in zip(firsts, forecast, strict=False) for cut in one.sample.cuts]
    row = np.repeat(np.arange(len(cuts)), [len(members) for _, members, _ in cuts])
    column = np.array([first + i for first, members, _ in cuts for i in members], np.intp)
    return Matrix(row, column, np.ones(len(row)), np.array([room for _, _, room in cuts], float), firsts[-1])
