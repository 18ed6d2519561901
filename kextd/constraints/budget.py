"""The knapsack constraint: `budget`."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import cached_property
from itertools import accumulate
from operator import gt, or_
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import Field
from pydantic.dataclasses import dataclass

from kextd.constraints.base import Cut, Index, RowName, Rows, Rule, Sized, Span, groups
from kextd.constraints.fields import Fields
from kextd.constraints.stated import KeyName, Limited, Positive, Range, Roles, for_each
from kextd.errors import BadEvent, quote
from kextd.expressions.values import EXACT, MAX_DIGITS, Exact
from kextd.settings import STRICT, FieldName

if TYPE_CHECKING:
    from kextd.constraints.arrays import Entries, Shape

Charge = tuple[str, Exact, Exact]
"""The value of `per`, the cost, and the limit."""

LEAST_LIMIT = 1e-300
"""A smaller budget gets no row in the LP, where its costs would be divided by it."""

Amount = Annotated[Decimal, Field(ge=0, le=Decimal("1e100"), decimal_places=MAX_DIGITS)]


def less(balance: Exact, cost: Exact) -> Exact:
    return balance - cost if type(balance) is int is type(cost) else EXACT.subtract(balance, cost)


class _Balances:
    """For each account: what the sets have left, ascending, and which sets have at least that much."""

    __slots__ = ("accounts",)

    def __init__(self) -> None:
        self.accounts: dict[tuple[str, Exact], tuple[list[Exact], list[int]]] = {}

    def free(self, charge: Charge, among: int) -> int:
        account, cost, limit = charge
        if (balances := self.accounts.get((account, limit))) is None:
            return among
        return among & balances[1][bisect_left(balances[0], cost)]

    def add(self, charge: Charge, sets: int) -> None:
        account, cost, limit = charge
        left, at_least = self.accounts.get((account, limit)) or ([limit], [-1, 0])
        if len(left) > 1 and sets == ~at_least[1]:  # just the poorest sets pay, as whenever there is only one set
            left[0] = less(left[0], cost)
            return
        having: dict[Exact, int] = {}
        for i, balance in enumerate(left):
            exactly = at_least[i] & ~at_least[i + 1]
            if unpaying := exactly & ~sets:
                having[balance] = having.get(balance, 0) | unpaying
            if paying := exactly & sets:
                rest = less(balance, cost)
                having[rest] = having.get(rest, 0) | paying
        left = sorted(having)
        at_least = [*accumulate(map(having.__getitem__, reversed(left)), or_, initial=0)][::-1]
        self.accounts[account, limit] = left, at_least

    def nbytes(self) -> int:
        return 200 + 700 * len(self.accounts)


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Budget(Limited, Rows[Charge], Sized[Charge]):
    """Costs sum to at most `limit`, for each value of `per`, in exact decimal arithmetic."""

    decimal: ClassVar[bool] = True
    whole_limits: ClassVar[bool] = False
    piece_type: ClassVar[object] = Charge
    type: Literal["budget"] = "budget"
    cost: FieldName
    limit: Amount | None = None
    limits: dict[str, Amount] = Field(default_factory=dict)
    min_cost: Positive | None = None
    max_cost: Positive | None = None
    per: KeyName | None = None

    def __post_init__(self) -> None:
        _ = self._range
        self._check_limits(self.per)

    @cached_property
    def _range(self) -> Range:
        return Range("cost", self.min_cost, self.max_cost)

    def roles(self) -> Roles:
        return self._limit_roles(self.per) | {self.cost: "number"}

    def meaning(self) -> str:
        return f"{for_each(self.per)} chosen events' {self.cost} adds up to no more than {self._limit_in_words()}"

    def _rules(self) -> Sequence[Rule[Charge]]:
        return [self]

    def extendibility(self, sizes: Span | None = None) -> int:
        return self._range.ratio(sizes)

    @property
    def open_ended(self) -> bool:
        return self._range.open_ended

    def size(self, charge: Charge) -> Exact | None:
        return charge[1] or None  # what costs nothing displaces nothing

    def read(self, fields: Fields) -> list[Charge]:
        costs = fields.amounts(self.cost)
        if costs and not (min(costs) in self._range and max(costs) in self._range):
            fields.each(self._check, costs, blank=None)
        accounts = fields.keys(self.per)
        limits = self.read_limits(fields, accounts, self.per)
        fields.rule_out(map(gt, costs, limits))
        return list(zip(accounts, costs, limits, strict=True))

    def _check(self, cost: Exact) -> None:
        if cost < 0 and not self.min_cost:
            raise BadEvent(f"{quote(cost)} is negative, and a cost cannot be", self.cost)
        if cost not in self._range:
            raise BadEvent(f"{quote(cost)} is outside {self._range.text}", self.cost)

    def index(self) -> Index[Charge]:
        return _Balances()

    def carried(self, charge: Charge) -> Iterable[tuple[str, Exact]]:
        return (charge[::2],)

    def rows(self, charge: Charge) -> Iterable[tuple[RowName, float]]:
        account, cost, limit = charge
        return ((account, float(cost) / scale),) if (scale := float(limit)) > LEAST_LIMIT else ()

    def entries(self, charges: Sequence[Charge]) -> "Entries":
        from kextd.constraints import arrays

        return arrays.shares(charges, LEAST_LIMIT)

    def shape(self, charges: Sequence[Charge]) -> "Shape":
        from kextd.constraints import arrays

        return arrays.charges(charges)

    def conflicts(self, charges: Sequence[Charge]) -> list[Cut]:
        """Each account that cannot pay for all, with the number of its cheapest that it can pay for."""
        cuts = []
        for (_, limit), members in groups([charge[::2] for charge in charges]).items():
            costs = [charges[i][1] for i in members]
            most = bisect_right(list(accumulate(sorted(costs), EXACT.add)), limit)
            if most < len(members):
                cuts.append(Cut(members, most, suffices=min(costs) == max(costs), budget=(costs, limit)))
        return cuts
