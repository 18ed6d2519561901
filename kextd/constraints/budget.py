"""The knapsack constraint: `budget`."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from itertools import accumulate
from operator import gt, itemgetter, or_
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import Field
from pydantic.dataclasses import dataclass

from kextd.constraints.base import Cut, Id, Prices, RowName, Span, groups, whole_numbers
from kextd.constraints.fields import Fields
from kextd.constraints.rule import Draw, Gauge, Index, Residual, Rule, SummedUsage, Usage
from kextd.constraints.stated import KeyName, Limited, Positive, Range, Roles, amounts_in, for_each, listing
from kextd.errors import BadEvent, quote
from kextd.expressions.values import EXACT, MAX_DIGITS, Exact
from kextd.settings import STRICT, FieldName

if TYPE_CHECKING:
    from kextd.constraints.arrays import Charges, Entries, Shape

Charge = tuple[str, Exact, Exact]
"""The value of `per`, the cost, and the limit."""
Payment = tuple[str, Exact]
"""The account and the cost."""

LEAST_LIMIT = 1e-300
"""A smaller budget gets no row in the LP, where its costs would be divided by it."""

Amount = Annotated[Decimal, Field(ge=0, le=Decimal("1e100"), decimal_places=MAX_DIGITS)]


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Budget(Limited, Rule[Charge]):
    """Costs sum to at most `limit`, for each value of `per`, in exact decimal arithmetic."""

    decimal: ClassVar[bool] = True
    whole_limits: ClassVar[bool] = False
    has_rows = has_shape = True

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
        return f"{for_each(self.per)} total {self.cost} of the chosen events is no more than {self._limit_in_words()}"

    def measures(self, fields: Fields) -> Iterator[tuple[str, Iterable[Exact]]]:
        yield amounts_in(fields, self.cost)

    def keys_by_field(self, fields: Fields) -> Iterator[tuple[str, Sequence[str]]]:
        if self.per:
            yield listing(self.per), fields.keys(self.per)

    def counted(self, part: int) -> dict[str, object]:
        return {"per": self.per, "cost": self.cost}

    def piece_type(self) -> object:
        return Charge

    def extendibility(self, sizes: Span | None) -> int:
        return self._range.ratio(sizes)

    @property
    def is_open_ended(self) -> bool:
        return self._range.open_ended

    def size(self, charge: Charge) -> Exact | None:
        return charge[1] or None  # what costs nothing displaces nothing

    def sizes(self, charges: Sequence[Charge]) -> Iterable[Exact | None]:
        return set(map(itemgetter(1), charges))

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

    def piece_bytes(self, charge: Charge) -> int:
        return 160 if type(charge[1]) is int else 260

    def index(self) -> Index[Charge]:
        return _Balances()

    def usage(self, *, names_ids: bool = False) -> Usage[Charge]:
        return _Spending(self, names_ids)

    def carried_field(self) -> str | None:
        return self.limit_field

    def carried(self, charge: Charge) -> Iterable[tuple[str, Exact]]:
        return (charge[::2],)

    def with_limits(self, charge: Charge, limits: Sequence[Exact]) -> Charge:
        return charge[0], charge[1], limits[0]

    def rows(self, charge: Charge) -> Iterable[tuple[RowName, float]]:
        account, cost, limit = charge
        return ((account, float(cost) / scale),) if (scale := float(limit)) > LEAST_LIMIT else ()

    def price(self, charge: Charge, prices: Prices) -> float:
        price = prices.get(charge[0])
        return price * (float(charge[1]) / scale) if price and (scale := float(charge[2])) > LEAST_LIMIT else 0.0

    def entries(self, charges: Sequence[Charge]) -> "Entries":
        return _shares(charges)

    def shape(self, charges: Sequence[Charge]) -> "Shape":
        return _whole_charges(charges)

    def conflicts(self, charges: Sequence[Charge]) -> list[Cut]:
        """Each account that cannot pay for all, with the number of its cheapest that it can pay for."""
        cuts = []
        for (_, limit), members in groups([charge[::2] for charge in charges]).items():
            costs = [charges[i][1] for i in members]
            most = bisect_right(list(accumulate(sorted(costs), EXACT.add)), limit)
            if most < len(members):
                cuts.append(Cut(members, most, suffices=min(costs) == max(costs), budget=(costs, limit)))
        return cuts


def less(balance: Exact, cost: Exact) -> Exact:
    return balance - cost if type(balance) is int is type(cost) else EXACT.subtract(balance, cost)


def _shares(charges: Sequence[Charge]) -> "Entries":
    """`Budget.rows`, for all charges at once."""
    import numpy as np

    from kextd.constraints.arrays import Entries, numbered

    cost = np.fromiter(map(float, map(itemgetter(1), charges)), float)
    limit = np.fromiter(map(float, map(itemgetter(2), charges)), float)
    amount = np.divide(cost, limit, out=np.zeros_like(cost), where=limit > LEAST_LIMIT)
    column = np.flatnonzero(amount > 0)
    names, row = numbered([charges[i][0] for i in column.tolist()])
    return Entries(names, row, column, amount[column])


def _whole_charges(pieces: Sequence[Charge]) -> "Charges":
    """The charges in whole numbers."""
    from kextd.constraints.arrays import Charges, numbered

    accounts, account = numbered(map(itemgetter(0, 2), pieces))
    amounts = [*map(itemgetter(1), pieces), *map(itemgetter(1), accounts)]
    if set(map(type, amounts)) != {int}:
        amounts, _ = whole_numbers(amounts)
    return Charges(account.tolist(), amounts[: len(pieces)], amounts[len(pieces) :])


class _Balances:
    """The index. For each account: what the sets have left, ascending, and which sets have at least that much."""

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


class _Spending(SummedUsage[Charge]):
    """The usage: what each account has spent."""

    def __init__(self, rule: Budget, names_ids: bool) -> None:
        super().__init__(names_ids)
        self._rule = rule
        self._balances: dict[str, Exact] = {}
        """Nothing, less what was spent."""
        self._count = 0

    def use_type(self) -> object:
        return Payment

    def use(self, charge: Charge) -> Payment:
        return charge[0], charge[1]

    def add(self, payment: Payment, id: Id) -> None:
        account, cost = payment
        self._count += 1
        self._set_balance(account, less(self._balances.get(account, 0), cost))
        if self._ids is not None and cost:
            self._ids.add(account, id)

    def remove(self, payment: Payment, id: Id) -> Iterable[str]:
        account, cost = payment
        self._count -= 1
        self._set_balance(account, less(self._balances.get(account, 0), less(0, cost)))
        if self._ids is not None:
            self._ids.discard(account, id)
        return (account,)

    def totals(self, payments: Sequence[Payment]) -> Mapping[str, Exact]:
        balances: dict[str, Exact] = {}
        for account, cost in payments:
            balances[account] = less(balances.get(account, 0), cost)
        return {account: less(0, balance) for account, balance in balances.items()}

    def _set_balance(self, account: str, balance: Exact) -> None:
        self._balances[account] = balance
        if not balance:
            del self._balances[account]

    def nbytes(self) -> int:
        return 400 + 120 * len(self._balances) + self._count * (180 if self._ids is None else 240)

    def _left(self, charges: Sequence[Charge]) -> dict[str, Exact]:
        """An account that is over a limit which was lowered still has room for what costs nothing."""
        limits = {account: limit for account, _, limit in charges}
        return {key: max(less(limit, less(0, self._balances.get(key, 0))), 0) for key, limit in limits.items()}

    def obstacles(self, charges: Sequence[Charge]) -> list[str | None]:
        left = self._left(charges)
        return [account if cost > left[account] else None for account, cost, _ in charges]

    def residual(self, charges: Sequence[Charge]) -> Residual:
        left = self._left(charges)
        return Residual(self._rule, [(account, cost, left[account]) for account, cost, _ in charges])

    def draws(self, charge: Charge) -> Iterable[Draw]:
        return (Draw(charge[0], float(charge[1]), float(charge[2])),)

    def left(self, key: str, limit: float | Exact) -> float:
        stated = None if self._rule.limit_field else self._rule.table.get(key, self._rule.default)
        return float(EXACT.add(Decimal(limit if stated is None else stated), self._balances.get(key, 0)))

    def gauges(self, charges: Sequence[Charge]) -> dict[str, Gauge]:
        limits = {account: limit for account, _, limit in charges}
        return {account: Gauge(less(0, self._balances.get(account, 0)), limit) for account, limit in limits.items()}
