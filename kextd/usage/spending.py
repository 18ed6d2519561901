"""The usage of `budget`: what each account has spent, in exact decimal arithmetic."""

from collections.abc import Iterable, Sequence
from decimal import Decimal

from kextd.constraints.budget import Budget, Charge, less
from kextd.expressions.values import EXACT, Exact
from kextd.usage.base import Draw, Gauge, Residual, Row, summed_rows

Payment = tuple[str, Exact]
"""The account and the cost."""


class Spending:
    """A sum for each account."""

    use_type = Payment

    def __init__(self, rule: Budget) -> None:
        self._rule = rule
        self._balances: dict[str, Exact] = {}
        """Nothing, less what was spent."""

    def use(self, charge: Charge) -> Payment:
        return charge[0], charge[1]

    def add(self, payment: Payment) -> None:
        account, cost = payment
        self._book(account, less(self._balances.get(account, 0), cost))

    def remove(self, payment: Payment) -> Iterable[str]:
        account, cost = payment
        self._book(account, less(self._balances.get(account, 0), less(0, cost)))
        return (account,)

    def _book(self, account: str, balance: Exact) -> None:
        self._balances[account] = balance
        if not balance:
            del self._balances[account]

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

    def with_limits(self, charge: Charge, limits: Sequence[Exact]) -> Charge:
        return charge[0], charge[1], limits[0]

    def draws(self, charge: Charge) -> Iterable[Draw]:
        return (Draw(charge[0], float(charge[1]), float(charge[2])),)

    def left(self, key: str, limit: float | Exact) -> float:
        stated = None if self._rule.limit_field else self._rule.table.get(key, self._rule.default)
        return float(EXACT.add(Decimal(limit if stated is None else stated), self._balances.get(key, 0)))

    def gauges(self, charges: Sequence[Charge]) -> dict[str, Gauge]:
        limits = {account: limit for account, _, limit in charges}
        return {account: Gauge(less(0, self._balances.get(account, 0)), limit) for account, limit in limits.items()}

    def rows(self, charges: Sequence[Charge]) -> list[Row]:
        return summed_rows(map(self.draws, charges), self.gauges(charges))
