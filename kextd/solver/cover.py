"""The cover: prices that pay for every element that was let go.

If z ≥ 0 prices the rows and no element that was let go weighs more than its price, then by LP duality
no feasible set of the whole stream outweighs

    room · z  +  the heaviest feasible set of held elements, each weighing its weight less its price.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import msgspec

from kextd.constraints import Constraint
from kextd.constraints.base import Prices

RowName = str | tuple[int, int, int]


class Cover(msgspec.Struct, array_like=True):
    z: list[dict[RowName, float]] = []
    constant: float = 0.0
    """What is paid outright: for rows that were folded away, and for elements that have no row."""

    def pay(self, constraint: Constraint[Any], weight: float, footprint: Any, y: Prices) -> None:
        """Raise z until it pays for an element: towards the prices y first, where that costs least."""
        z: Prices = self.z  # type: ignore[assignment]
        short = weight - constraint.price(footprint, z, 0)
        if short <= 0:
            return
        rows = list(_rows(constraint, footprint))
        slack = [max(y[part].get(row, 0.0) - z[part].get(row, 0.0), 0.0) for part, row, _ in rows]
        reach = sum([gap * amount for gap, (_, _, amount) in zip(slack, rows, strict=True)])
        if 0 < reach < math.inf:
            share = min(short / reach, 1.0)
            for gap, (part, row, _) in zip(slack, rows, strict=True):
                if gap:
                    z[part][row] = z[part].get(row, 0.0) + share * gap
            short = weight - constraint.price(footprint, z, 0)
        if short <= weight * 1e-12:  # the bound is rounded outwards by far more
            return
        if not rows:
            self.constant += short
            return
        parts = constraint.parts
        part, row, amount = min(rows, key=lambda entry: parts[entry[0]].room(entry[1]) / entry[2])
        z[part][row] = z[part].get(row, 0.0) + short / amount

    def raise_to(self, y: Sequence[dict[RowName, float]], factor: float) -> None:
        for table, prices in zip(self.z, y, strict=True):
            table.update({row: max(table.get(row, 0.0), price * factor) for row, price in prices.items()})

    def fold(self, constraint: Constraint[Any], most: int) -> None:
        """Keep the `most` dearest rows of each part, and pay for the others outright."""
        for part, table in zip(constraint.parts, self.z, strict=True):
            if len(table) > most:
                for row in sorted(table, key=lambda row: table[row] * part.room(row))[:-most]:
                    self.constant += table.pop(row) * part.room(row)

    def worth(self, constraint: Constraint[Any]) -> float:
        """room · z, plus the constant. May be infinite."""
        priced = zip(constraint.parts, self.z, strict=False)
        return self.constant + sum(z * part.room(row) for part, table in priced for row, z in table.items())


def _rows(constraint: Constraint[Any], footprint: Any) -> Iterator[tuple[int, Hashable, float]]:
    for number, (part, piece) in enumerate(zip(constraint.parts, constraint.split(footprint), strict=True)):
        for row, amount in part.rows(piece):
            if amount > 0:
                yield number, row, amount
