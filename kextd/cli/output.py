"""Solutions as a summary, as JSON or as CSV."""

import codecs
import csv
import json
import math
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import chain, islice
from tempfile import SpooledTemporaryFile
from typing import Any

from msgspec import UNSET
from msgspec.structs import asdict

from kextd.cli import terminal
from kextd.codecs.json import encode
from kextd.config import Settings
from kextd.engine.solutions import Chosen, Solution, read_solutions
from kextd.errors import KextdError, printable, quote
from kextd.report.totals import Totals
from kextd.solver import Total

SHOWN, SHOWN_FIELDS = 10, 6
_CAVEATS = {
    "work_limit": "The search used up its work limit; this is the best that it found.",
    "time_limit": "The search ran out of time; this is the best that it found.",
    "solver_failed": "The search failed, as the log shows; this is the best that was found before.",
}
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_UNESCAPED_CONTROL = re.compile(rb"\x7f|\xc2[\x80-\x9f]")


def check_form(as_json: bool, as_csv: bool) -> None:
    if as_json and as_csv:
        raise KextdError("give --json or --csv, not both")


def show(solutions: Iterable[Solution], as_json: bool, as_csv: bool) -> None:
    check_form(as_json, as_csv)
    if as_csv:
        _write_csv(solutions)
        return
    for solution in solutions:
        if as_json:
            sys.stdout.buffer.write(_harmless_json(solution.to_json()) + b"\n")
        else:
            summarise(solution)


def show_run(solutions: Iterable[Solution], settings: Settings, as_json: bool, as_csv: bool, *, is_brief: bool) -> None:
    """A summary of several solutions ends with their totals. If it `is_brief`, it has nothing else."""
    if as_json or as_csv:
        show(solutions, as_json, as_csv)
        return
    totals = Totals()
    for solution in solutions:
        totals.add(solution)
        if not is_brief:
            summarise(solution)
    if is_brief or totals.solutions > 1:
        _summarise_totals(totals, settings)


def _summarise_totals(totals: Totals, settings: Settings) -> None:
    weight = _amount(float(totals.weight) if totals.weight < sys.float_info.max else int(totals.weight))
    terminal.say(
        f"Whole run: {totals.solutions:,} solution(s), {totals.chosen:,} chosen, total weight {weight}", "bold"
    )
    if totals.solutions:
        prices = ", less pacing's prices" if totals.is_paced else ""
        terminal.say(f"Each is at least {share_of(totals.least_certified)} of the best that was possible then{prices}.")
    terminal.say(f"{_events(totals.events)}.")
    if (grid := settings.grid()) and grid.overlap > 1:
        terminal.say(f"Windows overlap, so an event counts once for each of the {grid.overlap} that it lies in.")
    if totals.events["withdrawn"] and settings.may_release():
        terminal.say("Elements that were chosen and later withdrawn count here, but not in a report's total.")


def share_of(certified: float) -> str:
    """Rounded down, so that "at least" stays true."""
    return f"{math.floor(certified * 1000) / 10:g}%"


def _events(counts: Mapping[str, int]) -> str:
    withdrawn = f", {counts['withdrawn']:,} withdrawals" if counts["withdrawn"] else ""
    others = f"{counts['ignored']:,} ignored, {counts['duplicates']:,} duplicates, {counts['rejected']:,} rejected"
    return f"{counts['seen']:,} events seen ({others}{withdrawn})"


def write_json_lines(lines: Iterable[bytes]) -> None:
    """Each ends with its line break."""
    sys.stdout.buffer.writelines(map(_harmless_json, lines) if sys.stdout.isatty() else lines)


def _harmless_json(text: bytes) -> bytes:
    """JSON escapes most control characters, but not all that a terminal acts on."""
    if not sys.stdout.isatty():
        return text
    return _UNESCAPED_CONTROL.sub(lambda found: b"\\u%04x" % found[0][-1], text)


def show_each(solutions: Iterable[Solution], as_json: bool, as_csv: bool) -> None:
    """Flush each as it comes. CSV is one table, with the columns of the first solution that has an element."""
    columns: list[str] = []
    known: set[str] = set()
    for solution in solutions:
        if not as_csv:
            show([solution], as_json, as_csv)
        elif names := _columns([solution]):
            if not columns:
                columns = names
                _write_rows([columns])
            elif added := ", ".join(quote(name) for name in names if name not in known):
                terminal.tell(f"The header has no column for {added}; --json shows every field.")
            known.update(names)
            _write_rows(_cells([solution], columns))
        sys.stdout.flush()


def summarise(solution: Solution) -> None:
    stats = solution.stats
    state = {"peek": " so far", "idle": ", ended for being idle"}.get(solution.trigger, "")
    if window := _window(solution):
        state = f", {window['window_start']} to {window['window_end']}{state}"
    weight = _amount(solution.weight)
    terminal.say(f"Stream {solution.stream}{state}: {solution.size:,} chosen, total weight {weight}", "bold")
    share = share_of(solution.certified)
    bound = _amount(solution.upper_bound)
    if solution.paced:
        terminal.say(f"Less pacing's prices, that is at least {share} of the best possible. Unpaced, at most {bound}.")
    else:
        terminal.say(f"That is at least {share} of the best possible, which is at most {bound}.")
    if solution.method in _CAVEATS:
        terminal.say(_CAVEATS[solution.method])
    terminal.say(f"{_events(asdict(stats))}; {stats.held:,} elements held, {stats.levels} levels.")
    if heaviest := sorted(solution.elements, key=lambda element: -element.weight)[:SHOWN]:
        terminal.say("")
        events = [{name: _text(value) for name, value in _shown_fields(element).items()} for element in heaviest]
        filled = {name for event in events for name, text in event.items() if text.strip()}
        names = [name for name in dict.fromkeys(chain.from_iterable(events)) if name in filled][:SHOWN_FIELDS]
        rows = [
            [element.id, _amount(element.weight), *[event.get(name, "")[:40] for name in names]]
            for element, event in zip(heaviest, events, strict=True)
        ]
        terminal.table(("element", "weight", *(name[:40] for name in names)), rows)
    if solution.size > SHOWN:
        terminal.say(f"and {solution.size - SHOWN:,} more; --json and --csv list all", "dim")
    terminal.say("")


def _shown_fields(element: Chosen) -> dict[str, object]:
    """The first two fields of any paired row, and then the event's."""
    if element.raw_row is UNSET:
        return dict(_flat(_fields(bytes(element.raw))))
    of_row = islice(_flat(_fields(element.row_json()), "row."), 2)
    return dict(chain(of_row, _flat(_fields(bytes(element.raw)))))


def _flat(event: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    """An event's fields, with those of its objects by their dotted names."""
    for name, value in event.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _window(solution: Solution) -> dict[str, str]:
    window = solution.window
    return {"window_start": window.start, "window_end": window.end} if window else {}


def _amount(total: Total) -> str:
    if isinstance(total, int):
        return f"{Decimal(total):.6g}"
    return f"{total:,.0f}" if 1e9 < total < 1e15 else f"{total:,.10g}"


def _write_csv(solutions: Iterable[Solution]) -> None:
    """The header needs the fields of all events, so the solutions wait in a temporary file until the last has come."""
    windows: dict[str, object] = {}
    fields: dict[str, None] = {}
    with SpooledTemporaryFile(2**22) as file:
        for solution in solutions:
            windows |= _window(solution)
            fields |= dict.fromkeys(_columns([solution]))
            file.write(solution.to_json() + b"\n")
        file.seek(0)
        columns = list(dict.fromkeys(["stream", *windows, "id", "weight", *fields]))
        rows = chain.from_iterable(_cells([solution], columns) for solution in read_solutions(file))
        _write_rows(chain([columns], rows))


def _write_rows(rows: Iterable[Sequence[object]]) -> None:
    stdout = codecs.getwriter("utf-8")(sys.stdout.buffer, "backslashreplace")
    if sys.stdout.isatty():  # an event's escape sequences must not act
        rows = ([printable(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    # Quoted, text stays one cell even in a spreadsheet that splits on semicolons.
    csv.writer(stdout, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)


def _columns(solutions: list[Solution]) -> list[str]:
    return list(dict.fromkeys(chain.from_iterable(_rows(solutions))))


def _cells(solutions: list[Solution], columns: list[str]) -> Iterator[list[object]]:
    return ([_cell(row.get(name)) for name in columns] for row in _rows(solutions))


def _rows(solutions: list[Solution]) -> Iterator[dict[str, object]]:
    for solution in solutions:
        shared = {"stream": solution.stream, **_window(solution)}
        for element in solution.elements:
            fields = {f"event.{name}": value for name, value in _fields(bytes(element.raw)).items()}
            if element.raw_row is not UNSET:
                fields |= {f"row.{name}": value for name, value in _fields(element.row_json()).items()}
            yield {**shared, "id": element.id, "weight": element.weight, **fields}


def _fields(event: bytes) -> dict[str, Any]:
    return _decode(event.decode()) or {}


def _decimal(text: str) -> Decimal | str:
    try:
        return Decimal(text)
    except ArithmeticError:  # an exponent of twenty digits
        return text


_decode = json.JSONDecoder(parse_float=_decimal, parse_int=_decimal).decode


def _text(value: object) -> str:
    return value if isinstance(value, str) else "" if value is None else encode(value).decode()


def _cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    if isinstance(value, float | Decimal):
        return value
    return f"'{text}" if _FORMULA.match(text := _text(value)) else text
