"""What the steps of a stream find out about its events: decisions, dead letters and counts."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import msgspec

from kextd.constraints.base import groups
from kextd.decisions.records import IGNORED, LET_GO, WITHDRAWN, Decisions, Page, Verdict
from kextd.errors import BadEvent
from kextd.problem.versions import Stamp, stamp_of
from kextd.problem.windows import Window
from kextd.solver import Departure, Element, Id
from kextd.solver.elements import ids_of


class Counts(msgspec.Struct, array_like=True, gc=False):
    """A stream's events, by what became of them. It is stored."""

    seen: int = 0
    ignored: int = 0
    duplicates: int = 0
    rejected: int = 0
    withdrawn: int = 0

    def add(self, other: "Counts") -> None:
        self.seen += other.seen
        self.ignored += other.ignored
        self.duplicates += other.duplicates
        self.rejected += other.rejected
        self.withdrawn += other.withdrawn

    def add_withdrawals(self, count: int) -> None:
        self.seen += count
        self.withdrawn += count

    @property
    def are_all_rejected(self) -> bool:
        """A window with no other events has no solution, unless it chooses what has waited."""
        return self.seen == self.rejected


class Rejection(NamedTuple):
    """An event that was taken, and is a dead letter after all."""

    payload: bytes
    error: BadEvent
    stamp: Stamp
    """Where its record lies, if that is known."""


class Output:
    """What is to be published apart from solutions, from any number of streams."""

    def __init__(self, *, decides: bool) -> None:
        self.decisions = Decisions() if decides else None
        self.rejections: list[Rejection] = []
        self.duplicates = 0
        """For the metrics: the events that were taken, and turned out to be duplicates."""
        self.candidates: int | None = None
        """For the metrics, with tables: how many the latest window had."""

    def take_decisions(self) -> list[Page]:
        return self.decisions.take() if self.decisions else []

    def take_rejections(self) -> list[Rejection]:
        rejections = self.rejections
        self.rejections = []
        return rejections

    def take_duplicates(self) -> int:
        count = self.duplicates
        self.duplicates = 0
        return count


@dataclass(slots=True)
class Outcomes:
    """Notes what becomes of one stream's events."""

    output: Output
    name: str
    window: Window | None
    counts: Counts
    waited: Callable[[Id], float] | None = None
    """For how many seconds an element has waited, if any may have."""

    @property
    def decides(self) -> bool:
        return self.output.decisions is not None

    def decide(self, ids: Sequence[Id], verdict: Verdict) -> None:
        if ids:
            self.decide_each(ids, [verdict] * len(ids))

    def decide_each(self, ids: Sequence[Id], verdicts: Sequence[Verdict]) -> None:
        decisions = self.output.decisions
        if decisions is None:
            return
        if not self.waited:
            decisions.add(self.name, self.window, ids, verdicts)
            return
        for seconds, places in groups(map(self.waited, ids)).items():
            decisions.add(self.name, self.window, [ids[i] for i in places], [verdicts[i] for i in places], seconds)

    def decide_departures(self, departures: Iterable[Departure]) -> None:
        """Give their decisions to the elements that have left a selection before its answer."""
        for cause, elements, prices in departures:
            if prices:
                self.decide_each(ids_of(elements), list(map(_let_go_at, elements, prices)))
            else:
                self.decide(ids_of(elements), _VERDICTS[cause])

    def reject(self, element: Element, error: BadEvent) -> None:
        self.counts.rejected += 1
        self.output.rejections.append(Rejection(element.event, error, stamp_of(element)))

    def count_duplicates(self, count: int) -> None:
        self.counts.duplicates += count
        self.output.duplicates += count


_VERDICTS = {"ignored": IGNORED, "withdrawn": WITHDRAWN, "let_go": LET_GO}


def _let_go_at(element: Element, price: float) -> Verdict:
    return Verdict("refused", "let_go", price=price) if element.weight < price < inf else LET_GO
