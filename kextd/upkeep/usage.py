"""How much of each key's limit a stored ledger's pins take."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import msgspec

from kextd.expressions.values import Exact
from kextd.history.limits import CarriedLimit
from kextd.ledger.pins import StoredPin, signatures
from kextd.ledger.storage import StoredLedger
from kextd.problem.lasting import Lasting
from kextd.problem.plan import Plan
from kextd.solver import state
from kextd.tables.recounting import recounter

BATCH = 10_000


class KeyUse(NamedTuple):
    """One key of one constraint."""

    stream: str
    constraint: str
    key: str
    used: Exact
    limit: Exact | None
    """None if it is not known."""

    @property
    def is_over(self) -> bool:
        return self.limit is not None and self.used > self.limit

    @property
    def fullness(self) -> float:
        return float(self.used) / float(self.limit) if self.limit else float("inf") if self.is_over else 0.0


def key_uses(plans: Sequence[Plan], ledger: StoredLedger, pins: Sequence[StoredPin]) -> Iterator[KeyUse]:
    """By the first of the plans whose rules the ledger has."""
    plan = next((plan for plan in plans if signatures(plan) == ledger.head.signatures), None)
    for n, lasting in enumerate(plan.lasting if plan else ()):
        assert plan
        usage = lasting.rule.usage()
        decode = state.decoder(usage.use_type() | None)
        settled = ledger.head.settled
        uses = [decode(part[1]) for pin in pins if (part := pin.parts[n]) and part[0] > settled]
        totals = usage.totals([use for use in uses if use is not None])
        limit_of: Callable[[str], Exact | None] = lasting.constraint.stated_limit
        if lasting.rule.carried_field():
            limit_of = _carried(plan, lasting, ledger, pins).get
        name, title = ledger.head.name, lasting.constraint.title()
        yield from (KeyUse(name, title, key, used, limit_of(key)) for key, used in totals.items())


def _carried(plan: Plan, lasting: Lasting, ledger: StoredLedger, pins: Sequence[StoredPin]) -> dict[str, Exact]:
    """The latest limit of each key: that which the ledger keeps for what waits, or else that of its latest pin."""
    readable = sorted([pin for pin in pins if pin.event], key=lambda pin: (pin.chosen_at, pin.stamp))
    found: dict[str, Exact] = {}
    for first in range(0, len(readable), BATCH):
        found |= recounter(plan).carried_limits(lasting, readable[first : first + BATCH])
    if prefix := plan.limit_prefixes.get(lasting.number):
        for _, data in ledger.pages("limits"):
            kept = msgspec.msgpack.decode(data, type=list[CarriedLimit])
            live = [one for one in kept if one.id.startswith(prefix) and one.until > ledger.head.settled]
            found |= {one.id.removeprefix(prefix): one.amount for one in live}
    return found
