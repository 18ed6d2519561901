"""What the same windows would have earned with no pacing. That is what keeps a wrong forecast from costing much.

Pacing turns elements away in the hope of better ones. It may stake on that only its *credit*: what it has earned so
far, less nearly all that no pacing would have. Where the prices would cost a window more, they are lowered.
"""

from collections.abc import Iterable, Sequence
from itertools import compress, count
from operator import not_
from types import GenericAlias

import msgspec

from kextd.changes import Changes
from kextd.constraints.rule import Usages
from kextd.ledger.pages import Expiring
from kextd.problem.lasting import Moment
from kextd.problem.plan import Plan
from kextd.solver import Element, Memory, at_hand, state
from kextd.solver.system import obstacles

AT_STAKE = 0.025
"""The share of what no pacing would earn that pacing may lose."""


class Taken(msgspec.Struct, array_like=True, gc=False):
    """What one window would have taken up of one paced rule. It is stored."""

    id: int
    until: int
    signature: tuple[str, str]
    uses: bytes


class Unpaced:
    """The paced rules, as full as they would be. The other rules are taken as the pins have them."""

    def __init__(self, plan: Plan, changes: Changes) -> None:
        self._plan = plan
        self._rules = [lasting for lasting in plan.lasting if lasting.constraint.pace]
        self._usages = {lasting.number: lasting.rule.usage() for lasting in self._rules}
        self._ids = count()
        self.taken = Expiring(changes, Taken)
        self.credit = 0.0
        self.share = 1.0
        """Of pacing's prices, the share that the latest window has asked."""

    def nbytes(self) -> int:
        return 200 * len(self.taken) + sum([usage.nbytes() for usage in self._usages.values()])

    def expire(self, time: int) -> None:
        """A period ends for all of a rule's uses at once."""
        ended = {one.signature for one in self.taken.expire(time)}
        self._usages |= {one.number: one.rule.usage() for one in self._rules if one.signature in ended}

    def choose(self, moment: Moment, fresh: Sequence[Element], pinned: Usages, memory: Memory) -> Sequence[Element]:
        """What no pacing would choose of a window's own elements. It is taken to be chosen."""
        usages = {**pinned, **self._usages}
        fitting = list(compress(fresh, map(not_, obstacles(usages, [element.footprint for element in fresh]))))
        answer, _ = at_hand.solve(*at_hand.residual(self._plan.system, usages, fitting), memory)
        ids = {element.id for element in answer.elements}
        chosen = [element for element in fitting if element.id in ids]
        for lasting in self._rules:
            usage = self._usages[lasting.number]
            pieces = [element.footprint[lasting.number] for element in chosen]
            if uses := [usage.use(piece) for piece in pieces if piece is not None]:
                until = lasting.untils(moment, [0])[0]
                self.taken.put(Taken(next(self._ids), until, lasting.signature, state.encode(uses)))
                for use in uses:
                    usage.add(use, next(self._ids))
        return chosen

    def restore(self, taken: Iterable[Taken]) -> None:
        """Count in what `self.taken` has been given. That of a rule which is paced no more just runs out."""
        taken = list(taken)
        self._ids = count(max([one.id for one in taken], default=0) + 1)
        for lasting in self._rules:
            usage = self._usages[lasting.number]
            decode = state.decoder(GenericAlias(list, usage.use_type()))
            for use in [use for one in taken if one.signature == lasting.signature for use in decode(one.uses)]:
                usage.add(use, next(self._ids))

    def learn_from(self, other: "Unpaced") -> None:
        for one in other.taken.pages:
            self.taken.put(one)
        self.restore(self.taken.pages)
        self.credit = other.credit
        self.share = other.share


def affordable_share(weights: Sequence[float], prices: Sequence[float], allowance: float) -> float:
    """The greatest share of their prices at which the elements that are priced out weigh at most `allowance`."""
    for share, weight in sorted([(w / price, w) for w, price in zip(weights, prices, strict=True) if price >= w]):
        allowance -= weight
        if allowance < 0:
            return 0.999 * share
    return 1.0
