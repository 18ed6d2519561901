"""All that a report shows of a run, gathered as its solutions, decisions and rejections go by."""

import re
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from statistics import fmean
from typing import NamedTuple

from kextd.decisions.limits import LimitUse
from kextd.decisions.records import Decision, Kind, Page, Reason
from kextd.engine.solutions import Solution
from kextd.problem.windows import Period
from kextd.report.totals import Totals
from kextd.solver import Total
from kextd.solver.elements import total

MOST_CAUSES = 200
_VALUE = re.compile(r"""(?<!\w)(?:b?'(?:[^'\\]|\\.)*(?:'|$)|b?"(?:[^"\\]|\\.)*(?:"|$)|-?\d[\w.,:+-]*)""")


class Point(NamedTuple):
    """A final solution."""

    time: float | None
    """When its window starts, in seconds since 1970."""
    weight: float
    bound: float


class Fate(NamedTuple):
    """What some decisions have in common."""

    decision: Kind
    reason: Reason | None
    constraint: str | None


class Fullness(NamedTuple):
    """The shares of a constraint's limit that were in use after a solution."""

    point: int
    """The solution's place in `Earnings.points`."""
    fullest: float
    mean: float
    """Over the keys that the solution lists."""
    price: float
    """Of the dearest."""


@dataclass
class KeyUse:
    """One key of one constraint, over the solutions that list it among the tightest."""

    used: float = 0
    limit: float = 0
    """Both as they were when it was fullest."""
    listed: int = 0
    priced: int = 0
    """How often one more unit would have brought anything."""
    price_sum: float = 0.0
    highest_price: float | None = None

    def add(self, use: LimitUse) -> None:
        if not self.listed or _share(use.used, use.limit) > _share(self.used, self.limit):
            self.used = use.used
            self.limit = use.limit
        self.listed += 1
        if use.price is not None:
            self.priced += use.price > 0
            self.price_sum += use.price
            self.highest_price = max(self.highest_price or 0.0, use.price)


@dataclass
class Cause:
    """Some rejections that differ only in their values."""

    example: str
    place: str
    count: int = 0


class Earnings:
    """The weight that was chosen, solution by solution, and what of it was released again."""

    def __init__(self, *, may_release: bool) -> None:
        self.points: list[Point] = []
        self._may_release = may_release
        self._choices: defaultdict[tuple[str, str], list[tuple[int, float]]] = defaultdict(list)
        """By stream and id: the place of each solution that has the element, and its weight there."""
        self._releases: list[Decision] = []

    def add_solution(self, solution: Solution) -> None:
        if not solution.final:
            return
        if self._may_release:
            for element in solution.elements:
                self._choices[solution.stream, element.id].append((len(self.points), element.weight))
        self.points.append(Point(_start(solution.window), _float(solution.weight), _float(solution.upper_bound)))

    def add_release(self, decision: Decision) -> None:
        self._releases.append(decision)

    def released(self) -> dict[int, float]:
        """The weight that each solution has lost again, by its place. An id may have been chosen more than once."""
        lost: defaultdict[int, list[float]] = defaultdict(list)
        taken: set[tuple[int, str]] = set()
        for release in self._releases:
            choices = [one for one in self._choices[release.stream, release.id] if (one[0], release.id) not in taken]
            if (time := _start(release.window)) is not None:
                choices = [one for one in reversed(choices) if (self.points[one[0]].time or 0.0) < time]
            if choices:  # or else it was chosen before these solutions
                place, weight = choices[0]
                taken.add((place, release.id))
                lost[place].append(weight)
        return {place: _float(total(weights)) for place, weights in lost.items()}  # summed as its solution was

    def net(self) -> list[float]:
        """For each solution, the weight that still stands."""
        lost = self.released()
        return [max(point.weight - lost.get(place, 0.0), 0.0) for place, point in enumerate(self.points)]

    def total(self) -> Decimal:
        return sum(map(Decimal, self.net()), Decimal(0))


class Run:
    """The solutions and the decisions may come in any order to each other."""

    def __init__(self, *, has_decisions: bool, may_release: bool) -> None:
        self.has_decisions = has_decisions
        self.totals = Totals()
        self.earnings = Earnings(may_release=has_decisions and may_release)
        self.baseline: Earnings | None = None
        self.fates: Counter[Fate] = Counter()
        self.waits: Counter[tuple[float, bool]] = Counter()
        """By the seconds that an element has waited, and whether it was then chosen."""
        self.fullness: defaultdict[str, list[Fullness]] = defaultdict(list)
        self.keys: defaultdict[str, defaultdict[str | None, KeyUse]] = defaultdict(lambda: defaultdict(KeyUse))
        """Both by constraint."""
        self.causes: dict[str, Cause] = {}
        self.rejected = 0
        self.filtered = 0
        self.remarks: list[str] = []
        """What a reader has to know of how complete all this is."""

    def add_solution(self, solution: Solution) -> None:
        if not solution.final:
            return
        uses = defaultdict(list)
        for use in solution.limits or ():
            uses[use.constraint].append(use)
            self.keys[use.constraint][use.key].add(use)
        for constraint, own in uses.items():
            shares = [_share(use.used, use.limit) for use in own]
            price = max([use.price or 0.0 for use in own])
            self.fullness[constraint].append(Fullness(len(self.earnings.points), max(shares), fmean(shares), price))
        self.totals.add(solution)
        self.earnings.add_solution(solution)

    def add_page(self, page: Page) -> None:
        for decision in page.decisions():
            self.add_decision(decision)

    def add_decision(self, decision: Decision) -> None:
        self.fates[Fate(decision.decision, decision.reason, decision.constraint)] += 1
        if decision.decision == "released":
            self.earnings.add_release(decision)
        elif decision.decision not in ("withdrawn", "changed") and decision.reason != "ignored":
            self.waits[decision.waited, decision.decision == "chosen"] += 1

    def add_rejection(self, reason: str, place: str) -> None:
        """`place` says where it was found, such as "line 7"."""
        self.rejected += 1
        field, _, rest = reason.partition(": ")
        kind = f"{field}: {_VALUE.sub('', rest)}" if rest else _VALUE.sub("", reason)
        if kind in self.causes or len(self.causes) < MOST_CAUSES:
            self.causes.setdefault(kind, Cause(reason, place)).count += 1


def _start(window: Period | None) -> float | None:
    return datetime.fromisoformat(window.start).timestamp() if window else None


def _float(total: Total) -> float:
    return float(min(total, sys.float_info.max))


def _share(used: float, limit: float) -> float:
    return used / limit if limit else 1.0
