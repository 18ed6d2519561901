"""The pictures, as SVG. None has a user's text in it."""

import io
import re
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kextd.report.axes import DAY, Bins, Values

BLUE = "#1f5fae"
PALE_BLUE = "#b9d2f0"
ORANGE = "#c8590a"
GREY = "#667085"
GREATEST = 1e300
"""Greater values, such as a bound that proves nothing, are not drawn."""
_WIDE = (9.4, 2.9)
_NARROW = (3.7, 2.7)
_DATES = ["%Y", "%b", "%b %d", "%H:%M", "%H:%M", "%M:%S"]
_FIRST_DATES = ["", "%Y", "%b %d", "%b %d", "%H:%M", "%M:%S"]
"""For ticks that are years apart, or months, days and so on; and for the tick at which the next larger unit begins."""
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "kextd",
    "font.size": 9,
    "text.color": "#344054",
    "axes.labelcolor": GREY,
    "axes.edgecolor": "#c4cad4",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e9ecf1",
    "xtick.color": GREY,
    "ytick.color": GREY,
}
_NOT_FOR_HTML = re.compile(r' xmlns(?::\w+)?="[^"]*"|(?<=<g) id="[^"]*"|<style.*?</style>', re.DOTALL)


class Chart(NamedTuple):
    """The same picture for two widths of screen."""

    wide: Markup
    narrow: Markup


class Series(NamedTuple):
    """A value for each bin or, for a `curve`, for each edge."""

    label: str
    values: Values
    colour: str
    shape: Literal["area", "steps", "curve", "dashes"]


def along(bins: Bins, series: Sequence[Series], *, as_shares: bool = False) -> Chart:
    def draw(axes: Axes, is_wide: bool) -> None:
        edges = bins.edges / DAY if bins.is_time else bins.edges
        for label, values, colour, shape in series:
            values = np.where(values < GREATEST, values, np.nan)
            if shape == "area":
                axes.stairs(np.nan_to_num(values), edges, fill=True, color=colour, label=label)
            elif shape == "steps":
                axes.stairs(values, edges, baseline=None, color=colour, label=label, linewidth=1.3)
            else:
                axes.plot(edges, values, "--" if shape == "dashes" else "-", color=colour, label=label, linewidth=1.6)
        axes.set(xlim=(edges[0], edges[-1]), xlabel=bins.label)
        axes.set_ylim(0, max(axes.get_ylim()[1], 1.04) if as_shares else None)
        axes.yaxis.set_major_formatter(ticker.PercentFormatter(1.0, 0) if as_shares else _short)
        axes.grid(axis="y")
        if bins.is_time:
            locator = dates.AutoDateLocator(minticks=2, maxticks=9 if is_wide else 5)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(
                dates.ConciseDateFormatter(locator, formats=_DATES, zero_formats=_FIRST_DATES, show_offset=False)
            )
        else:
            axes.xaxis.set_major_locator(ticker.MaxNLocator(12 if is_wide else 6, integer=True))
        _legend(axes, is_wide)

    return _chart(draw)


def bars(labels: Sequence[str], series: Sequence[Series], what: str) -> Chart:
    """Lying, and stacked."""

    def draw(axes: Axes, is_wide: bool) -> None:
        left = np.zeros(len(labels))
        for label, values, colour, _ in series:
            values = np.where(values < GREATEST, values, 0.0)
            axes.barh(labels, values, 0.65, left=left, color=colour, label=label)
            left = left + values
        axes.invert_yaxis()
        axes.set_xlabel(what)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(8 if is_wide else 4, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(_short)
        axes.grid(axis="x")
        if len(series) > 1:
            _legend(axes, is_wide)

    return _chart(draw)


def _legend(axes: Axes, is_wide: bool) -> None:
    axes.figure.legend(loc="outside upper left", ncols=4 if is_wide else 2, frameon=False, borderaxespad=0)


def _short(value: float, _: object = None) -> str:
    for size, letter in (1e9, "G"), (1e6, "M"), (1e3, "k"):
        if size <= value < 1e12:
            return f"{value / size:g}{letter}"
    return f"{value:g}"


def _chart(draw: Callable[[Axes, bool], None]) -> Chart:
    pictures = []
    for size in _WIDE, _NARROW:
        with matplotlib.rc_context(matplotlib.rcParamsDefault | _STYLE):  # whatever the user's matplotlibrc says
            figure = Figure(size, layout="constrained")
            draw(figure.subplots(), size == _WIDE)
            text = io.StringIO()
            figure.savefig(text, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
        svg = text.getvalue()
        pictures.append(Markup(_NOT_FOR_HTML.sub("", svg[svg.index("<svg") :])))
    return Chart(*pictures)
