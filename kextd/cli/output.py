"""Solutions as a summary, as JSON or as CSV."""

import csv
import io
import json
import math
import re
import sys
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import chain
from typing import Any

import msgspec

from kextd.cli import terminal
from kextd.errors import KextdError
from kextd.solver import Total
from kextd.streams.solutions import Solution

SHOWN, SHOWN_FIELDS = 10, 6
_ENCODE = msgspec.json.Encoder(decimal_format="number").encode
_CAVEATS = {
    "work_limit": "The search used up its work limit; this is the best that it found.",
    "time_limit": "The search ran out of time; this is the best that it found.",
    "solver_failed": "HiGHS failed; this is the best that was found without it.",
}
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")


def show(solutions: Iterable[Solution], as_json: bool, as_csv: bool) -> None:
    if as_json and as_csv:
        raise KextdError("give --json or --csv, not both")
    if as_csv:
        return _write_csv(list(solutions))
    for solution in solutions:
        if as_json:
            sys.stdout.buffer.write(solution.to_json() + b"\n")
        else:
            summarise(solution)
    return None


def summarise(solution: Solution) -> None:
    stats = solution.stats
    state = {"peek": " so far", "idle": ", ended for being idle"}.get(solution.trigger, "")
    if window := _window(solution):
        state = f", {window['window_start']} to {window['window_end']}{state}"
    weight = _amount(solution.weight)
    terminal.say(f"Stream {solution.stream}{state}: {solution.size:,} chosen, total weight {weight}", "bold")
    share = math.floor(solution.certified * 1000) / 10
    terminal.say(f"That is at least {share:g}% of the best possible, which is at most {_amount(solution.upper_bound)}.")
    if solution.method in _CAVEATS:
        terminal.say(_CAVEATS[solution.method])
    withdrawn = f", {stats.withdrawn:,} withdrawals" if stats.withdrawn else ""
    terminal.say(
        f"{stats.seen:,} events seen ({stats.ignored:,} ignored, {stats.duplicates:,} duplicates, "
        f"{stats.rejected:,} rejected{withdrawn}); {stats.held:,} elements held, {stats.levels} levels."
    )
    if heaviest := sorted(solution.elements, key=lambda element: -element.weight)[:SHOWN]:
        terminal.say("")
        events = [dict(_flat(_fields(bytes(element.raw)))) for element in heaviest]
        filled = {name for event in events for name, value in event.items() if _text(value).strip()}
        names = list(dict.fromkeys(name for event in events for name in event if name in filled))[:SHOWN_FIELDS]
        rows = (
            (element.id, _amount(element.weight), *(_text(event.get(name))[:40] for name in names))
            for element, event in zip(heaviest, events, strict=True)
        )
        terminal.table(("element", "weight", *(name[:40] for name in names)), rows)
    if solution.size > SHOWN:
        terminal.say(f"and {solution.size - SHOWN:,} more; --json and --csv list all", "dim")
    terminal.say("")


def _flat(event: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    """An event's fields, with those of its objects by their dotted names."""
    for name, value in event.items():
        yield from _flat(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]


def _window(solution: Solution) -> dict[str, str]:
    window = solution.window
    return {"window_start": window.start, "window_end": window.end} if window else {}


def _amount(total: Total) -> str:
    if isinstance(total, int):
        return f"{Decimal(total):.6g}"
    return f"{total:,.0f}" if 1e9 < total < 1e15 else f"{total:,.10g}"


def _write_csv(solutions: list[Solution]) -> None:
    """The events are decoded twice, first for their fields' names, so that only one is decoded at a time."""
    windows = next(filter(None, map(_window, solutions)), {})
    first = ["stream", *windows, "id", "weight"]
    columns = list(dict.fromkeys(chain(first, chain.from_iterable(_rows(solutions)))))
    stdout = io.TextIOWrapper(sys.stdout.buffer, "utf-8", "backslashreplace", newline="")
    # Quoted, text stays one cell even in a spreadsheet that splits on semicolons.
    writer = csv.writer(stdout, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(columns)
    writer.writerows([_cell(row.get(name)) for name in columns] for row in _rows(solutions))
    stdout.detach()


def _rows(solutions: list[Solution]) -> Iterator[dict[str, object]]:
    for solution in solutions:
        shared = {"stream": solution.stream, **_window(solution)}
        for element in solution.elements:
            fields = {f"event.{name}": value for name, value in _fields(bytes(element.raw)).items()}
            yield {**shared, "id": element.id, "weight": element.weight, **fields}


def _fields(event: bytes) -> dict[str, Any]:
    return json.loads(event, parse_float=_decimal, parse_int=_decimal) or {}


def _decimal(text: str) -> Decimal | str:
    try:
        return Decimal(text)
    except ArithmeticError:  # an exponent of twenty digits
        return text


def _text(value: object) -> str:
    return value if isinstance(value, str) else "" if value is None else _ENCODE(value).decode()


def _cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    if isinstance(value, float | Decimal):
        return value
    return f"'{text}" if _FORMULA.match(text := _text(value)) else text
