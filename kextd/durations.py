"""Durations as settings spell them. All times are whole microseconds."""

import re
from collections.abc import Sequence
from datetime import tzinfo
from decimal import Decimal
from functools import lru_cache
from typing import Annotated

from pydantic import BeforeValidator

from kextd import zones
from kextd.errors import quote

SECOND = 1_000_000
UNITS = {"us": 1, "ms": 1000, "s": SECOND, "m": 60 * SECOND, "h": 3600 * SECOND, "d": 86_400 * SECOND}
LONGEST = 3660 * UNITS["d"]
_WEEK = 7 * UNITS["d"]
_DURATION = re.compile(r"(\d{1,9}(?:\.\d{1,6})?) ?(ms|s|m|h|d|w)", re.ASCII)


def duration(text: str) -> int:
    """The length of a duration that has been checked. A day counts as 24 hours here; see `after`."""
    length = _length(text)
    if length is None:
        raise _refusal(text, '"1h" or "1d"')
    return length


def after(time: int, text: str, zone: tzinfo) -> int:
    """A time plus a `CalendarDuration`. Days and weeks follow the zone's calendar, and other units do not."""
    if text.rstrip().endswith(("d", "w")):
        return zones.later(time, duration(text), zone)
    return time + duration(text)


def checked(text: object) -> str:
    """The text of a `Duration`. Raises ValueError for anything else."""
    if _length(str(text)) is None or str(text).rstrip().endswith("w"):
        raise _refusal(str(text), '"1h" or "1d"')
    return str(text)


def checked_with_weeks(text: object) -> str:
    """The text of a `CalendarDuration`. Raises ValueError for anything else."""
    if _length(str(text)) is None:
        raise _refusal(str(text), '"1h", "1d" or "1w"')
    return str(text)


@lru_cache(64)
def _length(text: str) -> int | None:
    if not (match := _DURATION.fullmatch(text.strip())):
        return None
    length = Decimal(match[1]) * (_WEEK if match[2] == "w" else UNITS[match[2]])
    return int(length) if length <= LONGEST else None


def _refusal(text: str, examples: str) -> ValueError:
    return ValueError(f'must be a duration of up to ten years, such as "30s", "5m", {examples}, not {quote(text)}')


def in_words(time: int) -> str:
    """A duration in the largest unit of which it is a whole number."""
    return in_one_unit([time])[0]


def in_one_unit(times: Sequence[int]) -> list[str]:
    """Durations in the largest unit of which each is a whole number."""
    names = {"d": "d", "h": "h", "m": "min", "s": "s"}
    unit = next((unit for unit in names if all(time and time % UNITS[unit] == 0 for time in times)), "s")
    return [f"{time / UNITS[unit]:,.10g} {names[unit]}" for time in times]


Duration = Annotated[str, BeforeValidator(checked)]
CalendarDuration = Annotated[str, BeforeValidator(checked_with_weeks)]
"""A duration that may be in weeks too, and whose days and weeks follow a zone's calendar: add it with `after`."""
