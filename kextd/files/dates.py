"""Converting dates and times, as people and programs write them, to ISO 8601."""

import calendar
import re
from contextlib import suppress
from datetime import datetime
from functools import partial

from kextd.files.spellings import Convention, Readings

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = {name.lower(): n for names in (calendar.month_abbr, calendar.month_name) for n, name in enumerate(names)}
_ZONES = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), "Z"),
    "west": "+01",
    "cet": "+01",
    "cest": "+02",
    "eet": "+02",
    "eest": "+03",
    "jst": "+09",
    "kst": "+09",
    "est": "-05",
    "edt": "-04",
    "mst": "-07",
    "mdt": "-06",
    "pst": "-08",
    "pdt": "-07",
}
"""CST, IST, BST and the like are left out, since each names several zones."""

_CLOCK = r"(\d{1,2})[:.](\d\d)(?:[:.](\d\d)([.,]\d+)?)?\s*([ap]m)?"
_DATE = re.compile(
    rf"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+|[a-z]{{3,9}},\s+)?
        (\d{{1,4}}|[a-z]{{3,9}}) ([-/.\ ])\s* (\d{{1,2}}|[a-z]{{3,9}}) [-/.,\ ]\s* (\d{{1,4}})
        (?: (?:,?\s+|t) (?=\d+:|\d+\.\d\d\.) {_CLOCK} \s* (?:gmt(?=[+-]))? ([a-z]{{1,4}}|[+-]\d\d(?::?\d\d)?)?
            (?:(?<=\d)\s*(?:\([^()]*\)|\[[^][]*\]|\ [\w+-]{{3,5}}(?:\ m=[+-][\d.]+)?))?  # the zone again, by name
        )?""",
    re.VERBOSE,
)
_TIME_OF_DAY = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d))?\s*([ap]m)")
_YEAR_LAST = re.compile(r"([a-z]{3} [a-z]{3} +\d\d?) (\d\d:\d\d:\d\d(?: \S+)?) (\d{4})")
"""As Java's Date and Unix's date print it."""


def readings(text: str, dots: str = "dmy") -> Readings:
    """The text in ISO 8601, under each order of day, month and year that it fits.

    `dots` is the order assumed for 03.04.2024, which is rarely written month first.
    """
    text = text.lower()
    if clock := _TIME_OF_DAY.fullmatch(text):
        return dict.fromkeys(ORDERS, f"{_hours(clock[1], clock[4]):02}:{clock[2]}:{clock[3] or '00'}")
    if year_last := _YEAR_LAST.fullmatch(text):
        text = year_last.expand(r"\1 \3 \2")
    if not (match := _DATE.fullmatch(text)):
        return {}
    a, mark, b, c, hour, minute, second, fraction, half, zone = match.groups("")
    time = ""
    if hour:
        time = f"T{_hours(hour, half):02}:{minute}:{second or '00'}{fraction}{_ZONES.get(zone, zone)}"
    found = {}
    for order, (year, month, day) in _parts(a, mark, b, c, dots).items():
        with suppress(ValueError):
            full = datetime.strptime(year, "%y").year if len(year) == 2 else int(year)
            found[order] = _iso(f"{full:04}-{_MONTHS.get(month) or int(month):02}-{int(day):02}", time, fraction)
    return found


def _parts(a: str, mark: str, b: str, c: str, dots: str) -> dict[str, tuple[str, str, str]]:
    """The year, the month and the day, under each order."""
    if a.isdigit() and len(a) == 4:
        return dict.fromkeys(ORDERS, (a, b, c))
    if len(c) not in (2, 4):
        return {}
    orders = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
    if a.isalpha() or b.isalpha():
        return dict.fromkeys(ORDERS, orders["mdy" if a.isalpha() else "dmy"])
    if not (len(a) == len(c) == 2 and (mark == "-" or dots == "ymd")):
        del orders["ymd"]
    if mark == ".":
        return dict.fromkeys(ORDERS, orders.get(dots, orders["dmy"]))
    return orders


def _hours(hour: str, half: str) -> int:
    return int(hour) % 12 + 12 * (half == "pm") if half else int(hour)


def _iso(day: str, time: str, fraction: str) -> str:
    """Raises ValueError for an impossible date. One with no time stays a date, since its start depends on the zone."""
    iso = datetime.fromisoformat(day + time).isoformat()
    if not time:
        return day
    if fraction[7:].strip("0"):  # datetime has dropped these digits
        return f"{iso[:19]}.{fraction[1:]}{iso[19:].lstrip('.0123456789')}"
    return iso


def convention(stated: str | None) -> Convention:
    return Convention(partial(readings, dots=stated or "dmy"), "--dates", ORDERS, stated)
