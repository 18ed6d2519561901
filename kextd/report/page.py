"""A run as one HTML file, which has no script and asks nothing of a network."""

import math
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal
from importlib import metadata
from typing import NamedTuple
from zoneinfo import ZoneInfo

import jinja2
import numpy as np

from kextd.config import Settings
from kextd.constraints import AnyConstraint
from kextd.diagnostics import spans
from kextd.durations import SECOND, in_one_unit
from kextd.errors import printable
from kextd.report import charts
from kextd.report.axes import Timeline
from kextd.report.charts import BLUE, GREY, ORANGE, PALE_BLUE, Chart, Series
from kextd.report.run import Fate, KeyUse, Run

MOST_KEYS = 10
MOST_CAUSES = 20
MOST_WAITS = 12
MOST_CHARTED_RULES = 24
FIRST_COME = "first come, first served"

_CHARTED = "mean", "fullest", "price"
_FATES = {
    "chosen": ("Chosen", ""),
    "released": ("Chosen, and later withdrawn", "its place was freed for others"),
    "changed": ("Changed", "it took the place of its pinned version"),
    "outweighed": ("Outweighed", "a heavier set needed the room"),
    "limit_used": ("Limit used up", "earlier choices left no room"),
    "priced_out": ("Priced out", "the limit was saved for heavier events"),
    "let_go": ("Let go", "too light to keep in memory"),
    "ignored": ("Ignored", "it has no weight, or breaks a rule even alone"),
    "no_row": ("No row", "a table had no row for it, or no eligible one"),
    "withdrawn": ("Withdrawn", "taken back or replaced before it was chosen"),
    "unchosen": ("Not chosen", "refused, withdrawn or still waiting"),
    "duplicate": ("Duplicates", "its id was already there"),
    "rejected": ("Rejected", "it could not be read, or came late"),
    "filtered": ("Filtered out", "by problem.where"),
}


class OutcomeRow(NamedTuple):
    """A row of what became of the events."""

    kind: str
    title: str
    meaning: str
    constraint: str | None
    number: int


class ConstraintSection(NamedTuple):
    """A constraint's section."""

    constraint: AnyConstraint
    span: str
    is_full: bool
    """Whether its tightest keys always were. Its chart then has their price, and not their use."""
    chart: Chart | None
    keys: list[tuple[str | None, KeyUse]]


def render(run: Run, settings: Settings, source: str) -> str:
    """`source` names what the run has read."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("kextd.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"amount": amount, "percent": percent, "change": change, "text": printable}
    return environment.get_template("page.html").render(page=ReportPage(run, settings), run=run, source=source)


class ReportPage:
    """What the template asks for, beside the run itself."""

    def __init__(self, run: Run, settings: Settings) -> None:
        self._run = run
        self._constraints = settings.problem.constraints
        self._points = run.earnings.points
        self.grid = settings.grid()
        self._timeline = Timeline(self._points, self.grid) if len(self._points) > 1 else None
        self.version = metadata.version("kextd")
        self.lasts = settings.has_ledger()
        self.weight_field = settings.problem.weight if isinstance(settings.problem.weight, str) else "weight"
        self.released = sum(map(Decimal, run.earnings.released().values()), Decimal(0))
        self.total = run.earnings.total() if self.released else run.totals.weight
        self.baseline = run.baseline.total() if run.baseline else None
        self.each = self._timeline.each if self._timeline else ""

    def time_span(self) -> str:
        times = [point.time for point in self._points if point.time is not None]
        if not times or not self.grid:
            return ""
        zone = ZoneInfo(self.grid.options.timezone)
        first, last = (datetime.fromtimestamp(t, zone) for t in (min(times), max(times) + self.grid.size / SECOND))
        return f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}, {zone.key}"

    def running_total(self) -> Chart | None:
        timeline = self._timeline
        baseline = self._run.baseline
        if not timeline or not baseline:
            return None
        series = []
        for label, earnings, colour in ("kextd", self._run.earnings, BLUE), (FIRST_COME, baseline, ORANGE):
            sums = timeline.bins.sums(timeline.places(earnings.points), earnings.net())
            series.append(Series(label, np.cumsum([0.0, *np.minimum(sums, charts.GREATEST)]), colour, "curve"))
        return charts.along(timeline.bins, series)

    def weight_and_bound(self) -> Chart:
        weights = [point.weight for point in self._points]
        bounds = [point.bound for point in self._points]
        if not self._timeline:
            values = {"upper bound": sum(bounds), "kextd": sum(weights)}
            if self.baseline is not None:
                values["first come"] = float(self.baseline)
            return charts.bars(list(values), [Series("", np.array(list(values.values())), BLUE, "area")], "weight")
        bins = self._timeline.bins
        places = self._timeline.places(self._points)
        weight = Series("weight chosen", bins.sums(places, weights), PALE_BLUE, "area")
        return charts.along(bins, [weight, Series("upper bound", bins.sums(places, bounds), BLUE, "steps")])

    def outcomes(self) -> list[OutcomeRow]:
        """Each event is in one row, apart from those that only take another back."""
        run = self._run
        events = self._run.totals.events
        counts: Counter[tuple[str, str | None]] = Counter()
        for fate, number in run.fates.items():
            counts[fate.reason or fate.decision, fate.constraint] = number
        counts["chosen", None] = run.totals.chosen - run.fates[Fate("released", None, None)]
        if not run.has_decisions:
            counts["ignored", None] = events["ignored"]
            others = events["ignored"] + events["duplicates"] + events["rejected"] + events["withdrawn"]
            counts["unchosen", None] = events["seen"] - others - run.totals.chosen
        counts["duplicate", None] = events["duplicates"]
        counts["rejected", None] = max(run.rejected, events["rejected"])
        counts["filtered", None] = run.filtered
        rows = [OutcomeRow(kind, *_FATES[kind], rule, number) for (kind, rule), number in counts.items() if number > 0]
        return sorted(rows, key=lambda row: (list(_FATES).index(row.kind), -row.number))

    def rules(self) -> Iterator[ConstraintSection]:
        shown = set()
        for number, constraint in enumerate(self._constraints):
            title = constraint.title()
            span = spans.span(constraint, self.grid)
            if title in shown:  # a solution tells its constraints apart by nothing else
                yield ConstraintSection(constraint, span, False, None, [])
                continue
            shown.add(title)
            keys = sorted(self._run.keys[title].items(), key=lambda item: (-item[1].price_sum, -item[1].listed))
            is_full = bool(keys) and all(one.mean >= 1 for one in self._run.fullness[title])
            chart = self._use(constraint, is_full=is_full) if number < MOST_CHARTED_RULES else None
            yield ConstraintSection(constraint, span, is_full, chart, keys[:MOST_KEYS])

    def _use(self, constraint: AnyConstraint, *, is_full: bool) -> Chart | None:
        """Over the constraint's period if it has one, and otherwise over the run."""
        fullness = self._run.fullness[constraint.title()]
        if not self._timeline or not fullness:
            return None
        listed = [one.point for one in fullness]
        points = [self._points[place] for place in listed]
        within = self._timeline.within(constraint.period, points) if constraint.period else None
        bins, places = within or (self._timeline.bins, self._timeline.places(self._points)[listed])
        mean, fullest, price = (bins.means(places, [getattr(one, name) for one in fullness]) for name in _CHARTED)
        if is_full:
            dearest = Series("price of the dearest key", price, PALE_BLUE, "area")
            return charts.along(bins, [dearest]) if (price > 0).any() else None
        series = [Series("in use", mean, PALE_BLUE, "area")]
        if len(self._run.keys[constraint.title()]) > 1:
            series = [series[0]._replace(label="tightest keys, mean"), Series("fullest key", fullest, BLUE, "steps")]
        if within:
            series.append(Series("an even pace", bins.edges / bins.edges[-1], GREY, "dashes"))
        return charts.along(bins, series, as_shares=True)

    def waits(self) -> Chart | None:
        """None if no element has waited."""
        longest = max([seconds for seconds, _ in self._run.waits], default=0.0)
        if not longest:
            return None
        step = self.grid.size / SECOND if self.grid else longest
        width = step * math.ceil(round(longest / step, 6) / (MOST_WAITS - 1))
        counts = np.zeros((2, math.ceil(round(longest / width, 6)) + 1))
        for (seconds, is_chosen), number in self._run.waits.items():
            counts[int(is_chosen), math.ceil(round(seconds / width, 6))] += number
        prefix = "" if width == step else "up to "
        labels = [prefix + text for text in in_one_unit([round(n * width * SECOND) for n in range(1, counts.shape[1])])]
        series = [Series("then chosen", counts[1], BLUE, "area"), Series("then refused", counts[0], "#c4cad4", "area")]
        return charts.bars(["no wait", *labels], series, "elements")

    def chosen_after_waiting(self) -> int:
        return sum([number for (seconds, is_chosen), number in self._run.waits.items() if seconds and is_chosen])

    def causes(self) -> list[tuple[str, str, int]]:
        """An example, its place, and how many are like it."""
        causes = sorted(self._run.causes.values(), key=lambda cause: -cause.count)[:MOST_CAUSES]
        rows = [(cause.example, cause.place, cause.count) for cause in causes]
        others = self._run.rejected - sum([cause.count for cause in causes])
        return [*rows, ("other causes", "", others)] if others else rows


def amount(number: float | Decimal) -> str:
    number = Decimal(number)
    if number >= 10**15 or not number.is_finite():
        return f"{number:.4g}"
    return f"{number:,.0f}" if number >= 1000 else f"{float(number):.4g}"


def change(share: Decimal) -> str:
    """With its sign, unless it rounds to nothing."""
    size = percent(abs(share))
    return size if size == "0%" else "+−"[share < 0] + size


def percent(share: float | Decimal) -> str:
    """Rounded down, so that "at least" stays true."""
    return f"{math.floor(round(float(min(share, 10**9)) * 1000, 9)) / 10:,g}%"
