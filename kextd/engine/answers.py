"""The decisions that are made while a stream still takes events: for what it ignores, lets go, or has taken back."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

from kextd.constraints.base import Footprint, Prices
from kextd.decisions.records import IGNORED, LET_GO, WITHDRAWN, Decisions, Deferred, Verdict
from kextd.solver import Id

if TYPE_CHECKING:
    from kextd.engine.ledgers import Ledgers
    from kextd.engine.stream import Stream

MOST_DEFERRED = 1000
"""A stream that has so much for its ledger already defers no decision on a mere chance."""


class Answers:
    """Makes the decisions of an engine's streams.

    An event with the id of a pinned or a waiting element is a duplicate, and gets no decision. Whether it is one is
    known only when its window is settled. So where there are ledgers, some decisions are deferred until then.
    """

    def __init__(self, ledgers: "Ledgers") -> None:
        self._ledgers = ledgers
        self.decisions = Decisions()

    def withdrawn(self, stream: "Stream", id: Id, *, settled_with: "Stream | None" = None) -> None:
        """`settled_with` is the first stream that takes the withdrawal to the ledger, if that is another."""
        if self._ledgers:
            (settled_with or stream).recall([Deferred(id, stream.window, WITHDRAWN)])
        else:
            self.decisions.add(stream.name, stream.window, [id], [WITHDRAWN])

    def ignored(self, stream: "Stream", ids: Sequence[Id]) -> None:
        self._refuse(stream, ids, [IGNORED] * len(ids), lambda: len(stream.recalls) < MOST_DEFERRED)

    def let_go(
        self,
        stream: "Stream",
        ids: Sequence[Id],
        weights: Iterable[float],
        footprints: Iterable[Footprint],
        prices: Sequence[Prices],
    ) -> None:
        """`prices` are those by which the stream's reserve admitted elements at the time, if it had any."""
        verdicts = [LET_GO] * len(ids)
        price_of = stream.plan.system.price
        for place, (weight, footprint) in enumerate(zip(weights, footprints, strict=True)) if prices else ():
            if weight < (price := price_of(footprint, prices)) < float("inf"):
                verdicts[place] = Verdict("refused", "let_go", price=price)
        self._refuse(stream, ids, verdicts, lambda: False)

    def _refuse(
        self, stream: "Stream", ids: Sequence[Id], verdicts: Sequence[Verdict], defers_any: Callable[[], bool]
    ) -> None:
        if not self._ledgers or not stream.plan.problem.id:
            self.decisions.add(stream.name, stream.window, ids, verdicts)
            return
        places = []
        for place, id in enumerate(ids):
            if defers_any() or self._ledgers.holds(stream.name, id):
                stream.recall([Deferred(id, stream.window, verdicts[place])])
            else:
                places.append(place)
        self.decisions.add(stream.name, stream.window, [ids[i] for i in places], [verdicts[i] for i in places])
