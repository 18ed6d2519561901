"""The cover: prices that pay for every element that was let go.

If z ≥ 0 prices the rows and no element that was let go weighs more than its price, then by LP duality
no feasible set of the whole stream outweighs

    room · z  +  the heaviest feasible set of held elements, each weighing its weight less its price.
"""

import math
from collections.abc import Sequence

import msgspec

from kextd.constraints.base import Footprint, Prices, RowName
from kextd.solver.system import System


class Payments(msgspec.Struct, array_like=True):
    """How a cover changed: the new z of each row that was raised, and the new constant."""

    z: list[tuple[int, RowName, float]]
    constant: float


class Cover(msgspec.Struct, array_like=True, dict=True):
    """The prices z, as a table for each rule."""

    z: list[dict[RowName, float]] = []
    constant: float = 0.0
    """What is paid outright: for rows that were folded away, and for elements that have no row."""
    lapsed: list[dict[RowName, float]] = []
    """An earlier z. It paid for what was let go in its time, but turns no element away any more."""

    def __post_init__(self) -> None:
        self.saved()

    def saved(self) -> None:
        """Begin a new list of the rows that `pay` raises."""
        self._raised: dict[tuple[int, RowName], None] = {}
        """An ordered set: a restored z must list its rows in the same order, or its sums would round differently."""

    def payments(self) -> Payments:
        """What `pay` changed since `saved`. Any other change needs `Held.reshape`."""
        return Payments([(n, row, self.z[n][row]) for n, row in self._raised], self.constant)

    def replay(self, payments: Payments) -> None:
        self.constant = payments.constant
        for n, row, z in payments.z:
            self.z[n][row] = z

    def pay(self, system: System, weight: float, footprint: Footprint, y: Sequence[Prices]) -> None:
        """Raise z until it pays for an element.

        First its rows rise towards the prices y. What is still short goes on the row that adds least to the bound.
        """
        z = self.z
        short = weight - system.price(footprint, z)
        if short <= 0:
            return
        rows = list(system.draws(footprint))
        slack = [max(y[n].get(row, 0.0) - z[n].get(row, 0.0), 0.0) for n, row, _ in rows]
        reach = sum([gap * amount for gap, (_, _, amount) in zip(slack, rows, strict=True)])
        if 0 < reach < math.inf:
            share = min(short / reach, 1.0)
            for gap, (n, row, _) in zip(slack, rows, strict=True):
                if gap:
                    self._raise(n, row, share * gap)
            short = weight - system.price(footprint, z)
        if short <= weight * 1e-12:  # the bound is rounded outwards by far more
            return
        if not rows:
            self.constant += short
            return
        n, row, amount = min(rows, key=lambda entry: system.rules[entry[0]].room(entry[1]) / entry[2])
        self._raise(n, row, short / amount)

    def _raise(self, n: int, row: RowName, by: float) -> None:
        self.z[n][row] = self.z[n].get(row, 0.0) + by
        self._raised[n, row] = None

    def raise_to(self, y: Sequence[Prices], factor: float) -> None:
        for table, prices in zip(self.z, y, strict=True):
            table.update({row: max(table.get(row, 0.0), price * factor) for row, price in prices.items()})

    def lapse(self) -> None:
        """Move z to `lapsed`, and begin again from zero."""
        self.lapsed = self.whole().z
        self.z = [{} for _ in self.z]
        self.saved()

    def whole(self) -> "Cover":
        """The cover with the higher of z and `lapsed` on each row. Only that pays for all that was let go."""
        if not self.lapsed:
            return self
        whole = Cover([dict(table) for table in self.lapsed], self.constant)
        whole.raise_to(self.z, 1.0)
        return whole

    def fold(self, system: System, most: int) -> None:
        """Bound its memory: keep each rule's `most` rows of highest room · z, and add the others to the constant."""
        self.saved()
        for rule, table in *zip(system.rules, self.z, strict=True), *zip(system.rules, self.lapsed, strict=False):
            if len(table) > most:
                for row in sorted(table, key=lambda row: table[row] * rule.room(row))[:-most]:
                    self.constant += table.pop(row) * rule.room(row)

    def worth(self, system: System) -> float:
        """room · z, plus the constant. May be infinite."""
        priced = zip(system.rules, self.z, strict=False)
        return self.constant + sum(z * rule.room(row) for rule, table in priced for row, z in table.items())
