"""Noticing times that are read as the rules say, and probably not as they were meant."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from kextd.constraints import NoOverlap
from kextd.constraints.fields import Fields
from kextd.durations import UNITS
from kextd.errors import BadEvent, quote
from kextd.expressions import values
from kextd.problem import metadata
from kextd.problem.problem import Problem
from kextd.problem.windows import WindowOptions, iso

SAMPLE = 20
"""Of each batch."""
_LIKELY_SECONDS = 631_152_000, 4_102_444_800
"""From 1990 to 2100."""
_SPREADSHEET_DAYS = 32_874, 73_051
"""The same, as spreadsheets count."""
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds"}


def doubts_about(column: Sequence[object], window: WindowOptions) -> Iterator[tuple[str, str]]:
    """For the values of `window.time`: the kind of each notice, and its text."""
    if window.time == metadata.TIMESTAMP:
        return
    sample = [value for value in column[:SAMPLE] if value is not None]
    numbers = _numbers(sample, window.time)
    if numbers and (remedy := _remedy(numbers, window.unit)):
        read_as = iso(round(numbers[0] * UNITS[window.unit]))
        yield (
            "number",
            f"{window.time} has numbers such as {numbers[0]:.15g}, which as {_UNIT_NAMES[window.unit]} since 1970 is "
            f"{read_as}. {remedy}",
        )
    if time_of_day := next(filter(_has_no_date, sample), None):
        yield "date", f"{window.time} has times with no date, such as {quote(time_of_day)}. They all lie on 1970-01-01"


def doubts_about_digits(problem: Problem, time_inputs: Sequence[str], elements: Fields) -> Iterator[tuple[str, str]]:
    """For times such as 20260301, which may be dates or numbers: the kind of each notice, and its text.

    `time_inputs` are the fields that the problem's expressions use as times.
    """
    columns = [(name, elements[name]) for name in time_inputs]
    for constraint in problem.constraints:
        if isinstance(constraint, NoOverlap):
            for name in filter(None, (constraint.start, constraint.end)):
                columns.append((name, constraint.with_dates(elements, name)))
    for name, column in columns:
        if not elements.is_computed_number(name) and (notice := _doubt_about_digits(name, elements[name], column)):
            yield f"digits in {name}", notice


def _doubt_about_digits(name: str, written: Sequence[object], as_read: Sequence[object]) -> str:
    numbers = [value for value in as_read if value is not None and not values.is_time_text(value)]
    if not numbers:
        return ""
    if all(map(values.compact_date, numbers)):
        return (
            f"{name} has values such as {numbers[0]}, which are read as plain numbers. If they are dates, write "
            f"them with dashes, as in {values.compact_date(numbers[0])}, and give lengths in seconds"
        )
    for value, read in zip(written, as_read, strict=True):
        if value is not read:
            return (
                f"in {name}, {value} is read as the date {read}, but {numbers[0]} as a plain number. Write dates with "
                f"dashes; if all are numbers, compute the field with number({name})"
            )
    return ""


def _numbers(sample: Sequence[object], field: str) -> list[float]:
    numbers = []
    for value in sample:
        with suppress(BadEvent):
            numbers.append(values.number(value, field))
    return numbers


def _remedy(numbers: Sequence[float], unit: str) -> str:
    """What to do, if all the numbers make more sense as something else."""

    def all_within(limits: tuple[int, int], scale: float = 1) -> bool:
        return all(limits[0] <= number * scale < limits[1] for number in numbers)

    for other in "s", "ms":
        if UNITS[other] > UNITS[unit] and all_within(_LIKELY_SECONDS, UNITS[other] / UNITS["s"]):
            return f'If they are {_UNIT_NAMES[other]}, set window.unit = "{other}"'
    if all(number.is_integer() and values.compact_date(int(number)) for number in numbers):
        return "If they are dates, write them with dashes, as in 2024-03-13"
    if all_within(_SPREADSHEET_DAYS):
        return "If they are a spreadsheet's days, save them as dates, or compute (days - 25569) * 86400"
    return ""


def _has_no_date(value: object) -> bool:
    return isinstance(value, str) and ":" in value.lstrip()[:3]
