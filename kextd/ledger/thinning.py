"""Thinning a window that is too large to hold, under what the pins leave of the limits.

It is done only once the name's earlier windows are settled. So it knows which elements the pins block, and keeps none
of those at the cost of one that can be chosen. If room may yet be freed before the close, it keeps spares too.

What is let go is paid for as in `kextd.solver.cover`. The price of a rule that is a sum by key is kept for one unit of
the key, and not for what is left of it, so that the bound holds whatever is left at the close.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from heapq import nlargest
from itertools import compress
from operator import attrgetter, not_, sub

from kextd.constraints.base import Piece, RowName, groups
from kextd.constraints.rule import Usage, Usages
from kextd.decisions import reasons
from kextd.decisions.records import LET_GO
from kextd.history import limits
from kextd.history.filed import LetGo, Sifted
from kextd.ledger.choice import Missed
from kextd.ledger.pins import RuleKey
from kextd.ledger.steps import Closing
from kextd.problem.versions import Version
from kextd.solver import Element, Id, at_hand
from kextd.solver.cover import Cover
from kextd.solver.elements import ids_of
from kextd.solver.finish import outwards

SPARES = 2
"""Of the elements that are blocked at one key, the heaviest so many are kept if the key may be freed."""
MOST_PRICES = 100_000
"""Of one rule. Beyond that, the least are paid outright."""


def thin(closing: Closing, versions: list[Version], let_go: LetGo) -> list[Version]:
    """Returns those of the versions that are let go. They get their decisions, and `let_go` pays for them."""
    plan = closing.ledger.plan
    limited = closing.limited(versions)
    obstacles = closing.ledger.pins.obstacles(limited)
    fitting = list(compress(limited, map(not_, obstacles)))
    blocked = list(compress(limited, obstacles))
    unused = _unused(closing)

    kept = worth_keeping(closing, fitting, let_go)
    may_be_freed = bool(plan.withdraws or plan.carriers or not closing.window)
    if may_be_freed and (closing.ledger.pins or plan.carriers):
        kept |= _promising(closing, unused, [version for version in fitting if version.id not in kept], None)
        kept |= _spares(closing, unused, blocked, list(filter(None, obstacles)), let_go)

    refused = [version for version in fitting if version.id not in kept]
    blocked = [version for version in blocked if version.id not in kept]
    if may_be_freed:
        refused += blocked
    elif closing.outcomes.decides:
        reasons.refuse_obstructed(closing.outcomes, plan, blocked, closing.ledger.pins.usages, "limit_used")
    closing.outcomes.decide(ids_of(refused), LET_GO)
    let_go.weight += sum([version.weight for version in refused])
    _fold(closing, unused, let_go)
    return [version for version in versions if version.id not in kept]


def worth_keeping(closing: Closing, fitting: list[Version], let_go: LetGo) -> set[Id]:
    """Of some elements that fit beside the pins, those that may yet be chosen. `let_go` has prices for the others."""
    let_go.prices = let_go.prices or [{} for _ in closing.ledger.plan.system.rules]
    pinned = _unused(closing) | closing.ledger.pins.usages
    kept = _promising(closing, pinned, fitting, let_go)
    if prices := closing.ledger.prices(fitting):
        kept |= _promising(closing, pinned, fitting, None, prices)
    return kept


def _unused(closing: Closing) -> dict[int, Usage[Piece]]:
    return {n: rule.usage() for n, rule in enumerate(closing.ledger.plan.system.rules)}


def _promising(
    closing: Closing, usages: Usages, versions: list[Version], let_go: LetGo | None, prices: list[float] | None = None
) -> set[Id]:
    """Those that a reserve would keep beside these usages, less `prices`. `let_go` pays for the others."""
    weights = [version.weight for version in versions]
    if prices:
        margins = list(map(sub, weights, prices))
        versions = [version for version, margin in zip(versions, margins, strict=True) if margin > 0.0]
        weights = [margin for margin in margins if margin > 0.0]
    if len(versions) <= closing.ledger.memory.slots(0):
        return set(ids_of(versions))
    system, elements = at_hand.residual(closing.ledger.plan.system, usages, versions)
    stored = let_go.prices if let_go else [{} for _ in system.rules]
    units = [_units(closing, n, usages[n], versions, system.rules[n].room) for n in range(len(stored))]
    cover = Cover(list(map(_by_row, stored, units)))
    stays = at_hand.thin(system, [element.footprint for element in elements], weights, cover, closing.ledger.memory)
    if let_go:
        let_go.outright += cover.constant
        for table, z, its_units in zip(stored, cover.z, units, strict=True):
            raised = z if its_units is None else {key: price / its_units[key] for key, price in z.items()}
            table.update({row: max(price, table.get(row, 0.0)) for row, price in raised.items()})
    return set(ids_of(compress(versions, stays)))


def _units(
    closing: Closing, n: int, usage: Usage[Piece], versions: Sequence[Version], room: Callable[[RowName], float]
) -> dict[RowName, float] | None:
    """For a sum by key: how many units of each key one unit of its row stands for."""
    if not usage.is_summed:
        return None
    pieces = {version.footprint[n] for version in versions}
    keys = {draw.key for piece in pieces for draw in usage.draws(piece)}
    return {key: left / room(key) for key in keys if (left := _left(closing, n, usage, key))}


def _by_row(prices: Mapping[RowName, float], units: Mapping[RowName, float] | None) -> dict[RowName, float]:
    if units is None:
        return dict(prices)
    return {key: price * units[key] for key, price in prices.items() if key in units}


def _left(closing: Closing, n: int, usage: Usage[Piece], key: RowName) -> float:
    prefix = closing.ledger.plan.limit_prefixes.get(n)
    carried = closing.latest_limit(f"{prefix}{key}") if prefix else None
    return max(usage.left(str(key), carried.amount if carried else 0), 0.0)


def _spares(
    closing: Closing, unused: Usages, blocked: list[Version], obstacles: list[RuleKey], let_go: LetGo
) -> set[Id]:
    """Those of the blocked elements that are worth most if room is freed. `let_go` pays for the others."""
    possible, _ = limits.split_by_limits(closing.ledger.plan, blocked)
    kept = _promising(closing, unused, possible, None)
    for (n, key), places in groups(obstacles).items():
        versions = [blocked[place] for place in places]
        kept.update(ids_of(nlargest(SPARES, versions, key=attrgetter("weight"))))
        usage = unused[n]
        for version in versions:
            if version.id in kept:
                continue
            if usage.is_summed:  # that costs nothing while the key stays full
                amount = next(draw.amount for draw in usage.draws(version.footprint[n]) if draw.key == key)
                let_go.prices[n][key] = max(let_go.prices[n].get(key, 0.0), version.weight / amount)
            else:
                let_go.outright += version.weight
    return kept


def _fold(closing: Closing, unused: Usages, let_go: LetGo) -> None:
    """Keep the prices within bounds. A limit that events carry may yet rise, so none of those is paid outright."""
    for n, table in enumerate(let_go.prices):
        if len(table) > MOST_PRICES and n not in closing.ledger.plan.limit_prefixes:
            worth = _worth(closing, n, unused[n], table)
            for row in sorted(table, key=lambda row: worth.get(row, 0.0))[: -MOST_PRICES // 2]:
                let_go.outright += worth.get(row, 0.0)
                del table[row]


def _worth(closing: Closing, n: int, usage: Usage[Piece], prices: Mapping[RowName, float]) -> dict[RowName, float]:
    """What all that is left of each row costs."""
    if usage.is_summed:
        return {key: price * left for key, price in prices.items() if (left := _left(closing, n, usage, key))}
    if n in closing.ledger.plan.limit_prefixes:  # what an element draws on these rows changes with the limit
        return dict.fromkeys(prices, math.inf)
    room = closing.ledger.plan.system.rules[n].room
    return {row: price * room(row) for row, price in prices.items()}


def missed(closing: Closing, sifted: Sifted | None) -> Missed | None:
    """What is proven at the close of all that was let go; None if that cannot matter."""
    if not sifted or not sifted.let_go.weight:
        return None
    let_go = sifted.let_go
    system = closing.ledger.plan.system
    usages = [closing.ledger.pins.usages.get(n) or rule.usage() for n, rule in enumerate(system.rules)]
    tables = let_go.prices
    worth = [sum(_worth(closing, n, usages[n], table).values()) for n, table in enumerate(tables)]
    paid = outwards(let_go.outright + sum(worth))
    weight = outwards(let_go.weight)
    if not paid < weight:
        return Missed(weight, weight, lambda _: 0.0)

    def price(element: Element) -> float:
        total = 0.0
        for table, piece, usage, rule in zip(tables, element.footprint, usages, system.rules, strict=False):
            if table and usage.is_summed:
                total += sum([table.get(draw.key, 0.0) * draw.amount for draw in usage.draws(piece)])
            elif table:
                total += rule.price(piece, table)
        return total

    return Missed(paid, paid, price)
