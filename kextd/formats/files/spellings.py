"""Numbers and dates as people write them. A cell can have two readings, and the file has to settle which."""

import calendar
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime
from itertools import chain, islice, tee
from typing import TypeVar

from kextd.errors import KextdError, quote

T = TypeVar("T")
U = TypeVar("U")
LOOK_AHEAD = 100_000
"""How many rows are searched for one that settles a cell with two readings."""

Readings = dict[str, str]
"""What a cell means, in JSON's or ISO's spelling, under each habit that it fits."""

_CURRENCY = re.compile(r"^([+-]?)[$€£¥₹]\s*|\s*[$€£¥₹]$")
_NUMBERS = {
    habit: re.compile(
        rf"([+-]?)(\d*|[1-9]\d{{0,2}}(?P<gap>[{group} '’\xa0\u202f])(?:\d{{2,3}}(?P=gap))*\d{{3}})"
        rf"(?:[{mark}](\d*))?([eE][+-]?\d+)?",
        re.ASCII,
    )
    for habit, group, mark in (("point", ",", "."), ("comma", ".", ","))
}
_MONTHS = {name.lower(): n for names in (calendar.month_abbr, calendar.month_name) for n, name in enumerate(names)}
_DATE = re.compile(
    r"(?:[a-z]{3,9},\s+)?(\d{1,4}|[a-z]{3,9})[-/. ]\s*(\d{1,2}|[a-z]{3,9})[-/., ]\s*(\d{1,4})"
    r"(?:(?:,?\s+|t)(\d{1,2}):(\d\d)(?::(\d\d)([.,]\d+)?)?\s*([ap]m)?\s*(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
)


def number(text: str) -> Readings:
    text = _CURRENCY.sub(r"\1", text.replace("−", "-"))
    found = {}
    for habit, pattern in _NUMBERS.items():
        if (match := pattern.fullmatch(text)) and (match[2] or match[4]):
            sign, whole, _, fraction, exponent = match.groups("")
            whole = "".join(filter(str.isdigit, whole)).lstrip("0") or "0"
            found[habit] = sign.strip("+") + whole + (fraction and f".{fraction}") + exponent
    return found


def date(text: str) -> Readings:
    if not (match := _DATE.fullmatch(text.lower())):
        return {}
    a, b, c, hour, minute, second, fraction, half, zone = match.groups("")
    if a.isdigit() and len(a) == 4:
        orders = {"dmy": (a, b, c), "mdy": (a, b, c)}
    elif len(c) not in (2, 4):
        return {}
    elif a.isalpha() or b.isalpha() or text[len(a) : len(a) + 1] == ".":  # dots are day first everywhere
        orders = dict.fromkeys(("dmy", "mdy"), (c, a, b) if a.isalpha() else (c, b, a))
    else:
        orders = {"dmy": (c, b, a), "mdy": (c, a, b)}
    hours = int(hour or 0) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    clock = f"{hours:02}:{minute or '00'}:{second or '00'}{fraction}{'Z' if zone.isalpha() else zone}"
    found = {}
    for habit, (year, month, day) in orders.items():
        with suppress(ValueError):
            full = datetime.strptime(year, "%y").year if len(year) == 2 else int(year)
            stamp = f"{full:04}-{_MONTHS.get(month) or int(month):02}-{int(day):02}T{clock}"
            found[habit] = datetime.fromisoformat(stamp).isoformat()
    return found


class Undecided(KextdError):
    """A cell has two readings, and nothing so far says which."""


class Habit:
    """How one file writes numbers, or dates. The first cell that fits only one way settles it."""

    def __init__(self, readings: Callable[[str], Readings], option: str, stated: str | None) -> None:
        self.readings, self.option, self.settled = readings, option, stated

    def read(self, text: str, line: int) -> str | None:
        """The cell's meaning, or None if it has none under this file's habit."""
        found = self.readings(text)
        if self.settled is None and len(found) == 1:
            (self.settled,) = found
        if self.settled is not None:
            return found.get(self.settled)
        if len(set(found.values())) > 1:
            ways = " or ".join(f"{meaning} ({self.option} {habit})" for habit, meaning in found.items())
            raise Undecided(f"line {line}: {quote(text)} may mean {ways}, and no other row tells. Give the option")
        return next(iter(found.values()), None)


def settled(rows: Iterator[T], read: Callable[[T], U], last_resort: Callable[[T], U]) -> Iterator[U]:
    """Read each row. One with two readings is read by what the rows after it show, or else by `last_resort`."""
    while (row := next(rows, None)) is not None:
        try:
            yield read(row)
        except Undecided:
            rows, ahead = tee(rows)
            result = _look_ahead(row, islice(ahead, LOOK_AHEAD), read)
            del ahead  # or it would keep every later row in memory
            yield last_resort(row) if result is None else result


def _look_ahead(row: T, ahead: Iterator[T], read: Callable[[T], U]) -> U | None:
    for other in chain([row], ahead):
        with suppress(Undecided):
            read(other)
        with suppress(Undecided):
            return read(row)
    return None
