"""`solver.explain`: how full the limits are, and what one more unit of each would bring."""

import heapq
from collections.abc import Mapping, Sequence

import msgspec

from kextd.constraints.rule import Gauge, Usages
from kextd.decisions.reasons import with_elements
from kextd.problem.plan import Plan
from kextd.solver import Element

TIGHTEST = 10
"""How many keys of each rule are shown."""
LONGEST_KEY = 200

KeyPrices = Mapping[str, float]


class LimitUse(msgspec.Struct, omit_defaults=True, gc=False):
    """One key of one constraint, after a solution."""

    constraint: str
    key: str | None
    used: int | float
    limit: int | float
    price: float | None = None
    """The weight that one more unit would bring, by the LP; None if no LP describes the problem."""


def tightest(
    plan: Plan,
    candidates: Sequence[Element],
    weights: Sequence[float],
    chosen: Sequence[Element],
    pinned: Usages,
    paced: Mapping[int, KeyPrices],
) -> list[LimitUse]:
    """`weights` are the candidates', less what they cost at pacing's prices. `paced` has those, by rule."""
    from kextd.decisions.prices import ShadowPrices  # NumPy and HiGHS are loaded when they are first needed

    rules = plan.system.rules
    with with_elements(rules, pinned, ()) as before:
        shadow = None if plan.system.has_oracle else ShadowPrices.of(before, candidates, weights)
    found = []
    with with_elements(rules, pinned, chosen) as after:
        for number, usage in after.items():
            if not usage.has_limits or (plan.problem.pair and number == len(rules) - 1):  # an element has one row
                continue
            gauges = usage.gauges([element.footprint[number] for element in candidates])
            pacing = paced.get(number, {})
            rough = shadow.at_most(number) if shadow else {}
            prices = {key: rough.get(key, 0.0) + pacing.get(key, 0.0) for key in gauges}
            keys = _tightest_keys(gauges, prices, TIGHTEST)
            prices = {key: (shadow.exact(number, key) if shadow else 0.0) + pacing.get(key, 0.0) for key in keys}
            for key in _tightest_keys({key: gauges[key] for key in keys}, prices, TIGHTEST):
                used, limit = (amount if type(amount) is int else float(amount) for amount in gauges[key])
                price = float(f"{prices[key]:.9g}") if shadow else None
                found.append(LimitUse(plan.titles[number], key[:LONGEST_KEY] or None, used, limit, price))
    return found


def _tightest_keys(gauges: Mapping[str, Gauge], prices: KeyPrices, count: int) -> list[str]:
    """The dearest, and then the fullest."""

    def slack(key: str) -> tuple[float, float, str]:
        used, limit = gauges[key]
        return -prices[key], -float(used) / float(limit) if float(limit) else -1.0, key

    return heapq.nsmallest(count, [key for key in gauges if gauges[key].used or prices[key]], key=slack)
