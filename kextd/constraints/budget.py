"""The knapsack constraint: `budget`."""

import math
from bisect import bisect_left
from collections.abc import Hashable, Iterable
from decimal import Decimal
from fractions import Fraction
from itertools import accumulate
from operator import or_
from typing import Annotated, ClassVar, Literal

from pydantic import Field
from pydantic.dataclasses import dataclass

from kextd.constraints import values
from kextd.constraints.base import SETTINGS, Constraint, Event, FieldName, Index, Role
from kextd.constraints.values import EXACT, Exact, Positive
from kextd.errors import BadEvent, quote

Charge = tuple[str, Exact]
"""The value of `per`, and the cost."""

Amount = Annotated[Decimal, Field(ge=0, le=Decimal("1e100"), decimal_places=values.MAX_DIGITS)]


class _Balances:
    """For each account: what the sets have left, ascending, and which sets have at least that much."""

    __slots__ = ("accounts", "budget")

    def __init__(self, budget: "Budget") -> None:
        self.budget = budget
        self.accounts: dict[str, tuple[list[Decimal], list[int]]] = {}

    def free(self, footprint: Charge, among: int) -> int:
        account, cost = footprint
        if account not in self.accounts:
            return among
        left, at_least = self.accounts[account]
        return among & at_least[bisect_left(left, cost)]

    def add(self, footprint: Charge, sets: int) -> None:
        account, cost = footprint
        left, at_least = self.accounts.get(account) or ([self.budget.allowance(account)], [-1, 0])
        having: dict[Decimal, int] = {}
        for i, balance in enumerate(left):
            exactly = at_least[i] & ~at_least[i + 1]
            for amount, mask in (balance, exactly & ~sets), (EXACT.subtract(balance, cost), exactly & sets):
                if mask:
                    having[amount] = having.get(amount, 0) | mask
        left = sorted(having)
        self.accounts[account] = (left, [*accumulate(map(having.__getitem__, left[::-1]), or_, initial=0)][::-1])

    def nbytes(self) -> int:
        return 200 + 700 * len(self.accounts)


@dataclass(frozen=True, kw_only=True, config=SETTINGS)
class Budget(Constraint[Charge]):
    """Costs sum to at most `limit`, for each value of `per`, in exact decimal arithmetic."""

    decimal: ClassVar[bool] = True
    type: Literal["budget"] = "budget"
    cost: FieldName
    limit: Amount
    min_cost: Positive
    max_cost: Positive
    per: FieldName | None = None
    limits: dict[str, Amount] = Field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.min_cost > self.max_cost:
            raise ValueError("min_cost is greater than max_cost")
        if self.limits and not self.per:
            raise ValueError("limits needs per: the field whose values it lists")

    def extendibility(self) -> int:
        return math.ceil(Fraction(self.max_cost) / Fraction(self.min_cost))

    def roles(self) -> dict[str, Role]:
        return {self.per: "key", self.cost: "number"} if self.per else {self.cost: "number"}

    def allowance(self, account: str) -> Decimal:
        return self.limits.get(account, self.limit)

    def read(self, event: Event) -> Charge | None:
        cost = values.exact(event.get(self.cost), self.cost)
        if not self.min_cost <= cost <= self.max_cost:
            bounds = f"min_cost = {self.min_cost} to max_cost = {self.max_cost}"
            raise BadEvent(f"{quote(cost)} is outside {bounds}", self.cost)
        account = values.key(event.get(self.per), self.per) if self.per else ""
        return (account, cost) if cost <= self.allowance(account) else None

    def index(self) -> Index[Charge]:
        return _Balances(self)

    def rows(self, footprint: Charge) -> Iterable[tuple[Hashable, float]]:
        account, cost = footprint
        return ((account, float(cost) / float(self.allowance(account))),)
