"""CSV and its kin. Only the fields that the problem reads as numbers or times are converted: all else is text."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import msgspec

from kextd.constraints.base import Role
from kextd.errors import KextdError, quote
from kextd.formats.files import spellings
from kextd.formats.files.rows import MOST_CHARACTERS, Dialect, Row
from kextd.formats.files.spellings import Habit, Undecided
from kextd.formats.files.text import utf8

DELIMITERS = ",;\t|"
TITLE_LINES = 50
"""How far down the header may be."""

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]*")
_PLAIN = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?")
Cells = tuple[int, list[str]]


def rows(lines: Iterator[str], roles: dict[str, Role], dialect: Dialect) -> Iterator[Row]:
    csv.field_size_limit(MOST_CHARACTERS)
    delimiters = dialect.delimiter or DELIMITERS
    above, header, delimiter = _find_header(lines, roles, delimiters)
    cells = _cells(chain([header], lines), delimiter, above)
    table = _Table(_columns(next(cells), roles), roles, delimiter, dialect)
    return spellings.settled(cells, table.row, table.last_resort)


def _cells(lines: Iterable[str], delimiter: str, above: int) -> Iterator[Cells]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=True)
    line = above + 1
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                yield line, stripped
            line = above + reader.line_num + 1
    except csv.Error as error:  # going on would swallow the rows after it
        raise KextdError(f'line {line}: a quote is not closed ({error}); a " inside quotes is written ""') from None


def _loose(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def _find_header(lines: Iterator[str], roles: dict[str, Role], delimiters: str) -> tuple[int, str, str]:
    """The first line that names every field: how many lines lie above it, its text, and its delimiter."""
    wanted = {_loose(name): name for name in roles}
    closest: tuple[int, list[str]] = (-1, [])
    for above, line in enumerate(islice(lines, TITLE_LINES)):
        for delimiter in sorted(delimiters, key=line.count, reverse=True):
            names = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if (found := len(wanted.keys() & map(_loose, names))) == len(wanted):
                return above, line, delimiter
            if found > closest[0] and names:
                closest = found, [name.strip() for name in names]
    names = closest[1]
    utf8("".join(names), 1)
    missing = next(name for loose, name in wanted.items() if loose not in map(_loose, names))
    near = difflib.get_close_matches(missing, names, n=1)
    raise KextdError(
        f"the file has no column {quote(missing)}{f' (did you mean {quote(near[0])}?)' if near else ''}; its header "
        f"seems to be {', '.join(map(quote, names[:12]))}. Change the name in [problem], or give --delimiter"
    )


def _columns(header: Cells, roles: dict[str, Role]) -> list[str]:
    """A name for each column: the problem's spelling where it has one, and never the same name twice."""
    line, names = header
    utf8("".join(names), line)
    while not names[-1]:
        names.pop()
    for field in roles:
        places = [i for i, name in enumerate(names) if name == field]
        places = places or [i for i, name in enumerate(names) if _loose(name) == _loose(field) and name not in roles]
        if len(places) != 1:
            raise KextdError(f"line {line}: {len(places)} columns are named {quote(field)}; exactly one must be")
        names[places[0]] = field
    return [name if name and name not in names[:i] else f"{name}#{i + 1}" for i, name in enumerate(names)]


class _Table:
    def __init__(self, columns: list[str], roles: dict[str, Role], delimiter: str, dialect: Dialect) -> None:
        self.columns, self.delimiter = columns, delimiter
        self.converted = [(field, role) for field, role in roles.items() if role != "key"]
        self.numbers = Habit(spellings.number, "--decimal", dialect.decimal)
        self.dates = Habit(spellings.date, "--dates", dialect.dates)

    def row(self, row: Cells) -> Row:
        line, cells = row
        if any(cells[len(self.columns) :]):
            flaw = f"has {len(cells)} cells, and the header has {len(self.columns)}"
            return Row(line, utf8(self.delimiter.join(cells), line), flaw)
        event: dict[str, Any] = {name: cell or None for name, cell in zip(self.columns, cells, strict=False)}
        flaw, undecided = "", None
        for field, role in self.converted:
            if cell := event.get(field):
                try:
                    event[field] = self._convert(cell, role, line)
                except Undecided as error:
                    undecided = error  # a later cell of this row may yet settle it
                except ValueError as error:
                    flaw = f"{field}: {error}"
        if undecided:
            raise undecided
        if flaw:
            return Row(line, utf8(self.delimiter.join(cells), line), flaw)
        try:
            return Row(line, msgspec.json.encode(event))
        except UnicodeEncodeError:
            utf8("".join(cells), line)
            raise

    def _convert(self, text: str, role: Role, line: int) -> msgspec.Raw | str:
        """Text that is no number under any habit stays text, and is rejected where it is read."""
        if (_PLAIN if self.numbers.settled == "point" else _PLAIN_INTEGER).fullmatch(text):
            return msgspec.Raw(text)
        if (number := self.numbers.read(text, line)) is not None:
            return msgspec.Raw(number)
        if spellings.number(text):
            raise ValueError(f"{quote(text)} does not fit the file's decimal {self.numbers.settled}; see --decimal")
        return (role == "time" and self.dates.read(text, line)) or text

    def last_resort(self, row: Cells) -> Row:
        """In a file of commas, 1.234 is what it seems. Anything else with two readings needs an option."""
        numbers = (cell for name, cell in zip(self.columns, row[1], strict=False) if name in dict(self.converted))
        if self.delimiter == "," and not any("," in cell and spellings.number(cell) for cell in numbers):
            self.numbers.settled = self.numbers.settled or "point"
        return self.row(row)
