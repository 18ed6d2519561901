"""Why a finished stream did not choose an element. Each reason is found by asking the rules, so it is true."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress, repeat
from operator import attrgetter, is_, is_not, itemgetter

from kextd.constraints.base import Piece
from kextd.constraints.rule import Rule, Usage, Usages
from kextd.decisions.outcomes import Outcomes
from kextd.decisions.records import CHOSEN, LET_GO, PAGE, Reason, Verdict
from kextd.problem.options import MAX_NAME
from kextd.problem.plan import Plan
from kextd.solver import Element

PricesOf = Callable[[Sequence[Element]], list[float] | None]
"""Pacing's price for each of some elements; None if all are 0."""

_id = attrgetter("id")
_footprint = attrgetter("footprint")


def announce(
    outcomes: Outcomes,
    plan: Plan,
    chosen: Sequence[Element],
    refused: Sequence[Element],
    pinned: Usages,
    prices_of: PricesOf = lambda _: None,
) -> None:
    """`pinned` is what earlier streams have taken up, and names its ids."""
    outcomes.decide(list(map(_id, chosen)), CHOSEN)
    refuse(outcomes, plan, chosen, refused, pinned, prices_of)


def refuse(
    outcomes: Outcomes,
    plan: Plan,
    chosen: Sequence[Element],
    refused: Sequence[Element],
    pinned: Usages,
    prices_of: PricesOf,
) -> None:
    """The second half of `announce`."""
    refused = refuse_obstructed(outcomes, plan, refused, pinned, "limit_used")
    if not refused:
        return
    with with_elements(plan.system.rules, pinned, chosen, names_ids=True) as taken:
        refused = refuse_obstructed(outcomes, plan, refused, taken, "outweighed")
    prices = prices_of(refused) or [0.0] * len(refused)
    # What fits and pays its price is left out only by the published algorithm, which chooses from few of its elements.
    verdicts = [
        Verdict("refused", "priced_out", price=price) if price >= element.weight else LET_GO
        for element, price in zip(refused, prices, strict=True)
    ]
    outcomes.decide_each(list(map(_id, refused)), verdicts)


def refuse_obstructed(
    outcomes: Outcomes, plan: Plan, elements: Sequence[Element], usages: Usages, reason: Reason
) -> Sequence[Element]:
    """Each is refused for the first rule that has no room for it. Returns the others."""
    for number, usage in usages.items():
        title = plan.titles[number]
        fitting: list[Element] = []
        for first in range(0, len(elements), PAGE):
            some = elements[first : first + PAGE]
            pieces = list(map(itemgetter(number), map(_footprint, some)))
            keys = usage.obstacles(pieces)
            fitting += compress(some, map(is_, keys, repeat(None)))
            obstructed = list(map(is_not, keys, repeat(None)))
            verdicts = _verdicts(usage, reason, title, [*compress(keys, obstructed)], [*compress(pieces, obstructed)])
            outcomes.decide_each(list(map(_id, compress(some, obstructed))), verdicts)
        elements = fitting
    return elements


def _verdicts(
    usage: Usage[Piece], reason: Reason, title: str, keys: Sequence[str | None], pieces: Sequence[object]
) -> list[Verdict]:
    def verdict(key: str | None, piece: object) -> Verdict:
        by = tuple(map(str, usage.in_the_way(key or "", piece)))
        return Verdict("refused", reason, title, key[:MAX_NAME] if key and usage.has_keys else None, by)

    if not usage.is_summed:
        return list(map(verdict, keys, pieces))
    by_key = {key: verdict(key, piece) for key, piece in dict(zip(keys, pieces, strict=True)).items()}
    return list(map(by_key.__getitem__, keys))


@contextmanager
def with_elements(
    rules: Sequence[Rule[Piece]], usages: Usages, elements: Sequence[Element], *, names_ids: bool = False
) -> Iterator[Usages]:
    """The usage of every rule, with a feasible set added to `usages` for as long as the context lasts."""
    all_usages = {n: usages.get(n) or rule.usage(names_ids=names_ids) for n, rule in enumerate(rules)}
    uses = {}
    for n, usage in all_usages.items():
        use_of = usage.use
        uses[n] = [(use_of(piece), element.id) for element in elements if (piece := element.footprint[n]) is not None]
        for use, id in uses[n]:
            usage.add(use, id)
    yield all_usages
    for n, usage in usages.items():
        for use, id in uses[n]:
            usage.remove(use, id)
