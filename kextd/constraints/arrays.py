"""The rows of many pieces at once, as arrays. This module loads NumPy, so it is imported only when needed."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain, count
from operator import itemgetter
from typing import NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from kextd.constraints.base import RowName, whole_numbers
from kextd.constraints.timelines import Interval
from kextd.expressions.values import Exact

Vector = NDArray[np.float64]
Places = NDArray[np.intp]
Flags = NDArray[np.bool_]
H = TypeVar("H", bound=Hashable)

BLOCK = 64
"""More cells than any run has."""


class Entries(NamedTuple):
    """Piece `column[i]` draws `amount[i]`, which is positive, on the row `names[row[i]]`."""

    names: Sequence[RowName]
    row: Places
    column: Places
    amount: Vector

    def placed(self, places: Sequence[int]) -> "Entries":
        """For a longer list, in which these pieces have these places."""
        return self._replace(column=np.array(places, np.intp)[self.column])


NO_KEY = -1


class Quota(NamedTuple):
    """Each piece has one `key`, or `NO_KEY`. A feasible set has at most `room[key]` pieces of a key."""

    key: Places
    room: Places

    def placed(self, places: Sequence[int], size: int) -> "Quota":
        """For a longer list, in which these pieces have these places."""
        return Quota(_spread(self.key, places, size, NO_KEY), self.room)


class Runs(NamedTuple):
    """Each piece draws 1 on the rows from `first` to before `end`. A feasible set keeps within each row's `room`."""

    first: Places
    end: Places
    room: Places

    def placed(self, places: Sequence[int], size: int) -> "Runs":
        """For a longer list, in which these pieces have these places."""
        return Runs(_spread(self.first, places, size, 0), _spread(self.end, places, size, 0), self.room)


class Charges(NamedTuple):
    """Each piece draws `cost` on the row `account`, in whole numbers. A feasible set keeps within each row's `room`."""

    account: list[int]
    cost: list[int]
    room: list[int]

    def placed(self, places: Sequence[int], size: int) -> "Charges":
        """For a longer list, in which these pieces have these places."""
        spread = Charges([0] * size, [0] * size, self.room)
        for i, account, cost in zip(places, self.account, self.cost, strict=True):
            spread.account[i] = account
            spread.cost[i] = cost
        return spread


Shape = list[Quota] | Runs | Charges


class Shapes(NamedTuple):
    """The shapes of all the rules of a problem, by kind."""

    quotas: list[Quota]
    timelines: list[Runs]
    budgets: list[Charges]

    @classmethod
    def of(cls, each: Iterable[Shape | None]) -> "Shapes | None":
        """None if some rule has no shape."""
        shapes = cls([], [], [])
        for shape in each:
            if shape is None:
                return None
            if isinstance(shape, Runs):
                shapes.timelines.append(shape)
            elif isinstance(shape, Charges):
                shapes.budgets.append(shape)
            else:
                shapes.quotas.extend(shape)
        return shapes


def _spread(values: Places, places: Sequence[int], size: int, blank: int) -> Places:
    spread = np.full(size, blank, np.intp)
    spread[list(places)] = values
    return spread


def quota(keys: Sequence[H], limit: int, limits: Mapping[H, int]) -> Quota:
    """From each piece's key. A key that is not in `limits` has `limit`."""
    names, key = numbered(keys)
    rooms = [limits.get(name, limit) for name in names] if limits else [limit] * len(names)
    return Quota(key, np.array(rooms, np.intp))


def charges(pieces: Sequence[tuple[str, Exact, Exact]]) -> Charges:
    """From each piece's account, cost and limit."""
    accounts, account = numbered(map(itemgetter(0, 2), pieces))
    amounts = [*map(itemgetter(1), pieces), *map(itemgetter(1), accounts)]
    if set(map(type, amounts)) != {int}:
        amounts, _ = whole_numbers(amounts)
    return Charges(account.tolist(), amounts[: len(pieces)], amounts[len(pieces) :])


def runs(rows: Sequence[range], room: Sequence[int]) -> Runs:
    """`Runs` from each piece's range of rows."""
    first = np.array([own.start for own in rows], np.intp)
    return Runs(first, np.array([own.stop for own in rows], np.intp), np.array(room, np.intp))


def cliques(intervals: Sequence[Interval]) -> Runs:
    """`NoOverlap.cuts` as runs: a row for each moment at which too many are under way, just before one ends."""
    size = len(intervals)
    resources, starts, ends, limits = (list(map(itemgetter(n), intervals)) for n in range(4))
    time = _comparable(ends + starts)  # so that a stable sort puts an end before a start at the same time
    _, resource = numbered(resources)
    lasts = (time[:size] != time[size:]).astype(np.intp)
    sweep = np.lexsort((time, np.concatenate([resource, resource])))
    step = np.concatenate([-lasts, lasts])[sweep]
    sweep = sweep[step != 0]
    step = step[step != 0]
    limit = np.array(limits, np.intp)[sweep % size]
    is_row = step.cumsum() > limit
    is_row[:-1] &= step[:-1] > step[1:]
    rows_before = np.zeros(2 * size, np.intp)
    rows_before[sweep] = is_row.cumsum() - is_row
    return Runs(rows_before[size:], rows_before[:size], limit[is_row])


def _comparable(times: list[Exact]) -> Places:
    """Small whole numbers that are in the same order as the times."""
    if set(map(type, times)) == {int}:
        with suppress(OverflowError):
            return np.array(times, np.intp)
    rank = {time: n for n, time in enumerate(sorted(set(times)))}
    return np.array([rank[time] for time in times], np.intp)


def listed(rows: Iterable[Iterable[tuple[RowName, float]]]) -> Entries:
    """`Entries` from each piece's rows and amounts."""
    draws = [(name, i, amount) for i, own in enumerate(rows) for name, amount in own if amount > 0]
    names, row = numbered([draw[0] for draw in draws])
    return Entries(names, row, np.array([draw[1] for draw in draws], np.intp), np.array([draw[2] for draw in draws]))


def keyed(pieces: Sequence[str | tuple[str, ...]]) -> Entries:
    """Each piece draws 1 on its key, or on each of its keys."""
    if tuple not in (types := set(map(type, pieces))):
        names, row = numbered(cast(Sequence[str], pieces))
        return Entries(names, row, np.arange(len(row)), np.ones(len(row)))
    keys = [(piece,) if isinstance(piece, str) else piece for piece in pieces] if str in types else pieces
    names, row = numbered(cast(Iterable[str], chain.from_iterable(keys)))
    column = np.repeat(np.arange(len(keys)), np.fromiter(map(len, keys), np.intp))
    return Entries(names, row, column, np.ones(len(row)))


def shares(charges: Sequence[tuple[str, Exact, Exact]], least_limit: float) -> Entries:
    """`Budget.rows`, for all charges at once."""
    cost = np.fromiter(map(float, map(itemgetter(1), charges)), float)
    limit = np.fromiter(map(float, map(itemgetter(2), charges)), float)
    amount = np.divide(cost, limit, out=np.zeros_like(cost), where=limit > least_limit)
    column = np.flatnonzero(amount > 0)
    names, row = numbered([charges[i][0] for i in column.tolist()])
    return Entries(names, row, column, amount[column])


def cells(runs: Sequence[tuple[str, int, int, float, float, float]], owners: Sequence[int]) -> Entries:
    """From runs of cells (see `kextd.constraints.cells`), and the place of the piece that each belongs to.

    A cell's number can have any size, so it is split into a block, which gets a small number, and a place in that.
    """
    blocks, ends = numbered([(run[0], cell // BLOCK) for run in runs for cell in run[1:3]])
    offset = np.array([run[1] % BLOCK for run in runs], np.intp)
    length = np.array([run[2] - run[1] + 1 for run in runs], np.intp)
    first, between, last = (np.array([run[n] for run in runs], float) for n in (3, 4, 5))
    run = np.repeat(np.arange(len(runs)), length)
    starts = np.cumsum(length) - length
    place = np.arange(len(run)) + (offset - starts)[run]
    amount = between[run]
    amount[starts + length - 1] = last
    amount[starts] = first
    drawn = amount > 0
    slot = (ends[2 * run + place // BLOCK] * BLOCK + place % BLOCK)[drawn]
    used = np.bincount(slot) > 0
    slots = [divmod(number, BLOCK) for number in np.flatnonzero(used).tolist()]
    names = [f"{blocks[block][1] * BLOCK + at}{blocks[block][0]}" for block, at in slots]
    return Entries(names, (np.cumsum(used) - 1)[slot], np.array(owners, np.intp)[run[drawn]], amount[drawn])


def posts(points: Sequence[Sequence[float]], step: float, reach: float) -> Entries:
    """`Spacing.rows`, for all points at once."""
    xyz = np.array(points).reshape(-1, 3)
    column = np.arange(len(points))
    axis = np.abs(xyz).argmax(1)
    u, v, height = (xyz[column, axis - n] for n in (2, 1, 0))
    low_i = np.ceil((u - reach) / step)
    low_j = np.ceil((v - reach) / step)
    found = []
    for right, up in np.ndindex(4, 4):
        i = low_i + right
        j = low_j + up
        rest = np.maximum(1 - (i * step) ** 2 - (j * step) ** 2, 0)
        near = (u - i * step) ** 2 + (v - j * step) ** 2 + (np.abs(height) - np.sqrt(rest)) ** 2 < reach**2
        found.append(np.stack([axis + 3 * (height < 0), i, j, column])[:, near].astype(np.intp))
    face, across, along, column = np.concatenate(found, axis=1)
    _, line = np.unique(across * 6 + face, return_inverse=True)
    _, place = np.unique(along, return_inverse=True)
    _, one, row = np.unique(line * len(place) + place, return_index=True, return_inverse=True)
    names = list(zip(face[one].tolist(), across[one].tolist(), along[one].tolist(), strict=True))
    return Entries(names, row, column, np.ones(len(row)))


def numbered(names: Iterable[H]) -> tuple[list[H], Places]:
    """The distinct names, and the place of each name among them."""
    numbers: defaultdict[H, int] = defaultdict(count().__next__)
    places = np.fromiter(map(numbers.__getitem__, names), np.intp)
    return list(numbers), places
