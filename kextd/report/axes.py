"""Where solutions lie along a chart, in so few bins that a year draws as fast as a day."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from kextd.constraints.stated import PeriodName
from kextd.durations import SECOND, in_words
from kextd.problem.periods import Periods
from kextd.problem.windows import Grid
from kextd.report.run import Point

Values = NDArray[np.float64]

MOST_BINS = 150
DAY = 86_400
_ROUND_SECONDS = 1, 5, 15, 60, 300, 900, 1800, 3600, 3 * 3600, 6 * 3600, DAY, 7 * DAY, 28 * DAY
_PERIOD_AXES: dict[PeriodName, tuple[str, int, int]] = {
    "1h": ("minute of the hour", 60, 60),
    "1d": ("hour of the day", 24, 48),
    "1w": ("day of the week, from Monday", 7, 56),
    "1mo": ("day of the month", 31, 31),
}
"""For each kind of period: what the axis shows, how many of that unit it has, and into how many bins it is cut."""


class Bins(NamedTuple):
    """Equal steps along an axis."""

    edges: Values
    label: str
    is_time: bool
    """If so, the edges are seconds since 1970 by the clock of the windows' zone."""

    def sums(self, places: Values, values: Sequence[float] | Values) -> Values:
        index = np.clip(np.searchsorted(self.edges, places, side="right") - 1, 0, len(self.edges) - 2)
        return np.bincount(index, np.asarray(values, float), len(self.edges) - 1).astype(float)

    def means(self, places: Values, values: Sequence[float]) -> Values:
        """NaN for an empty bin."""
        counts = self.sums(places, np.ones(len(places)))
        return self.sums(places, values) / np.where(counts > 0, counts, np.nan)


class Timeline:
    """Time if all solutions have windows, and otherwise their order."""

    def __init__(self, points: Sequence[Point], grid: Grid | None) -> None:
        self._grid = grid if all(point.time is not None for point in points) else None
        places = self.places(points)
        step = self._grid.step / SECOND if self._grid else 1.0
        width = self._width(float(places.max() - places.min()) + step, step)
        first = math.floor(places.min() / width) * width if width > step else float(places.min())
        edges = first + width * np.arange(math.floor((places.max() - first) / width) + 2)
        if self._grid:
            self.each = f"each {in_words(round(width * SECOND))}"
            self.bins = Bins(edges, f"time in {self._grid.options.timezone}", True)
        else:
            self.each = "each solution" if width == 1 else f"each {width:,.0f} solutions"
            self.bins = Bins(edges, "solutions, in order", False)

    def _width(self, span: float, step: float) -> float:
        """A whole number of steps, and a round time if one will do."""
        least = span / MOST_BINS
        rounds = [step, *(width for width in _ROUND_SECONDS if self._grid and width % step == 0)]
        return next((width for width in rounds if width >= least), math.ceil(least / rounds[-1]) * rounds[-1])

    def places(self, points: Sequence[Point]) -> Values:
        if not self._grid:
            return np.arange(len(points), dtype=float)
        zone = ZoneInfo(self._grid.options.timezone)
        local = (datetime.fromtimestamp(point.time or 0.0, zone) for point in points)
        return np.array([time.replace(tzinfo=UTC).timestamp() for time in local])

    def within(self, period: PeriodName, points: Sequence[Point]) -> tuple[Bins, Values] | None:
        """An axis that is one period long, and where on it each window ends. None if there are no windows."""
        if not self._grid:
            return None
        label, units, count = _PERIOD_AXES[period]
        periods = Periods(period, self._grid.options.timezone)
        shares = []
        for point in points:
            start = round((point.time or 0.0) * SECOND)
            around = periods.around(start)
            shares.append((start + self._grid.size - 1 - around.start) / (around.end - around.start))
        return Bins(np.linspace(0, units, count + 1), label, False), np.array(shares) * units
