"""One window's choice among the elements that fit beside the pins, and what is proven of it.

Greedy of Greedies and the finish run on the residual rules, so for a window that was held whole the paper's guarantee
stands. For one that has let elements go, `thinning` says what those could have added.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from operator import attrgetter, sub
from typing import NamedTuple, cast

import msgspec

from kextd.errors import BadEvent
from kextd.ledger.ledger import Ledger
from kextd.problem.versions import Version
from kextd.solver import Answer, Element, Total, at_hand
from kextd.solver.elements import Stored, ids_of, round_up, weight_of
from kextd.solver.sieve import proven_ratio

BEYOND_ALL = 2**1100
"""More than any set of elements weighs."""


class PacedTotals(msgspec.Struct, frozen=True):
    """What a paced solution has maximised: weight less pacing's prices, and a bound on that."""

    weight: Total
    upper_bound: Total


class Choice(NamedTuple):
    """A window's answer, with the elements as they came and their whole weights."""

    answer: Answer
    paced: PacedTotals | None
    failures: list[tuple[Version, BadEvent]]
    """The elements on which an oracle raised."""

    @property
    def chosen(self) -> list[Version]:
        return cast("list[Version]", self.answer.elements)


class Missed(NamedTuple):
    """What is proven of the elements that a window has let go, beside the pins as they are at its close."""

    weight: Total
    """No feasible set of just those weighs more."""
    paid: Total
    """No feasible set of any elements costs more at `price`, at which each of those costs at least its weight."""
    price: Callable[[Element], float]


def choose(ledger: Ledger, versions: list[Version], prices: list[float] | None, missed: Missed | None) -> Choice:
    """Each of the versions fits beside the pins. With `prices`, each counts for its weight less its price."""
    system, whole = at_hand.residual(ledger.plan.system, ledger.pins.usages, versions)
    offered = _less_prices(whole, prices)
    answer, errors = at_hand.solve(system, offered, ledger.memory)
    failures = []
    chosen = answer.elements
    if offered is not versions or system.has_oracle:
        by_id = dict(zip(ids_of(versions), versions, strict=True))
        chosen = [by_id[element.id] for element in chosen]
        failures = [(by_id[id], error) for id, error in errors.items()]
    if not prices and not missed:
        return Choice(answer._replace(elements=chosen), None, failures)

    def bound_at(weights: list[float]) -> Total:
        return at_hand.bound(system, [element.footprint for element in whole], weights, ledger.memory)

    weight = weight_of(chosen)
    bound = answer.upper_bound
    if prices:
        chosen.sort(key=attrgetter("weight"), reverse=True)
        bound = weight if len(chosen) == len(versions) else bound_at([version.weight for version in versions])
    if missed:
        unpaid = bound_at([version.weight - missed.price(version) for version in versions])
        bound = min(_sum(bound, missed.weight), _sum(unpaid, missed.paid))
    bound = max(weight, bound)
    paced = None
    if prices:
        paced = PacedTotals(answer.weight, min(bound, _sum(answer.upper_bound, missed.weight if missed else 0.0)))
    method = "refined" if answer.method == "exact" and bound > weight else answer.method
    guarantee = proven_ratio(bound, weight)
    answer = answer._replace(elements=chosen, weight=weight, upper_bound=bound, method=method, guarantee=guarantee)
    return Choice(answer, paced, failures)


def count_levels(ledger: Ledger, versions: list[Version]) -> int:
    """The `levels` of what `choose` would answer with no prices."""
    system, whole = at_hand.residual(ledger.plan.system, ledger.pins.usages, versions)
    return at_hand.count_levels(system, whole, ledger.memory)


def _less_prices(elements: Sequence[Element], prices: list[float] | None) -> Sequence[Element]:
    """Those that outweigh their prices, each with what is left of its weight."""
    if not prices:
        return elements
    margins = map(sub, [element.weight for element in elements], prices)
    return [Stored(e.id, w, e.event, e.footprint) for e, w in zip(elements, margins, strict=True) if w > 0.0]


def _sum(one: Total, other: Total) -> Total:
    """Rounded up. Elements that were let go may weigh more in all than a float can hold, and then nothing is proven."""
    if math.inf in (one, other):
        return BEYOND_ALL
    return round_up(Fraction(one) + Fraction(other))
