"""The rows of many pieces at once, as arrays. This module loads NumPy, so it is imported only when needed."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from itertools import count, repeat
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from kextd.constraints.base import Prices, RowName

Vector = NDArray[np.float64]
Places = NDArray[np.intp]
Flags = NDArray[np.bool_]
H = TypeVar("H", bound=Hashable)


class Entries(NamedTuple):
    """Piece `column[i]` draws `amount[i]`, which is positive, on the row `names[row[i]]`."""

    names: Sequence[RowName]
    row: Places
    column: Places
    amount: Vector

    def placed(self, places: Sequence[int]) -> "Entries":
        """The same for a longer list of pieces, in which these have the given places."""
        return self._replace(column=np.array(places, np.intp)[self.column])

    @np.errstate(all="ignore")
    def costs(self, prices: Prices, size: int) -> list[float]:
        """What the rows of each of so many pieces cost."""
        y = np.fromiter(map(prices.get, self.names, repeat(0.0)), float, len(self.names))
        costs: list[float] = np.bincount(self.column, y[self.row] * self.amount, size).tolist()
        return costs


NO_KEY = -1


class Quota(NamedTuple):
    """Each piece has one `key`, or `NO_KEY`. A feasible set has at most `room[key]` pieces of a key."""

    key: Places
    room: Places

    def placed(self, places: Sequence[int], size: int) -> "Quota":
        """The same for a longer list of pieces, in which these have the given places."""
        return Quota(_spread(self.key, places, size, NO_KEY), self.room)


class Runs(NamedTuple):
    """Each piece draws 1 on the rows from `first` to before `end`. A feasible set keeps within each row's `room`."""

    first: Places
    end: Places
    room: Places

    def placed(self, places: Sequence[int], size: int) -> "Runs":
        """The same for a longer list of pieces, in which these have the given places."""
        return Runs(_spread(self.first, places, size, 0), _spread(self.end, places, size, 0), self.room)


class Charges(NamedTuple):
    """Each piece draws `cost` on the row `account`, in whole numbers. A feasible set keeps within each row's `room`."""

    account: list[int]
    cost: list[int]
    room: list[int]

    def placed(self, places: Sequence[int], size: int) -> "Charges":
        """The same for a longer list of pieces, in which these have the given places."""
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


def listed(rows: Iterable[Iterable[tuple[RowName, float]]]) -> Entries:
    """`Entries` from each piece's rows and amounts."""
    draws = [(name, i, amount) for i, own in enumerate(rows) for name, amount in own if amount > 0]
    names, row = numbered([draw[0] for draw in draws])
    return Entries(names, row, np.array([draw[1] for draw in draws], np.intp), np.array([draw[2] for draw in draws]))


def numbered(names: Iterable[H]) -> tuple[list[H], Places]:
    """The distinct names, and the place of each name among them."""
    numbers: defaultdict[H, int] = defaultdict(count().__next__)
    places = np.fromiter(map(numbers.__getitem__, names), np.intp)
    return list(numbers), places
