"""A table's header: where it is, what separates its cells, what the columns are called, and whether another follows."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

from kextd.errors import KextdError, quote
from kextd.files import spellings
from kextd.files.rows import NUMBERED, SPACES, Dialect, Roles
from kextd.files.splitting import Cells, split
from kextd.files.text import Lines

DELIMITERS = ",;\t|"
TITLE_LINES = 50
"""How far down the header may be."""

_BY_RARITY = (*"\t;,|", SPACES)
"""Delimiters, in the order that breaks ties: a tab or a semicolon is rarer inside a cell than a comma or a bar."""
_COMMENT = re.compile(r"[#%]+(\s+|$)|%%")
_SEPARATOR = re.compile(r'"?sep=([^"\w])"?[,;\s]*', re.IGNORECASE)
"""The first line with which a file tells Excel its delimiter."""
_NAME_THEM = "If the file has no header, name its columns with --columns a,b,c"

_NAME = re.compile(r"[^\W\d]")
_NUMERIC = re.compile(r"\W*\d")
_MISSING = {"na", "n/a", "nan", "null", "none", "nil", "tbd", "tba", "unknown", "missing", "inf"}


class TableStart(NamedTuple):
    """Where a table starts, and how it is split."""

    above: int
    """How many lines lie above the header, or above the first row if there is none."""
    delimiter: str
    names: Sequence[str] = ()
    """The names of the columns, if there is no header."""


def find(source: Iterator[Lines], roles: Roles, dialect: Dialect) -> tuple[TableStart, Iterator[Lines]]:
    """The table's start, and its lines from there on."""
    top: list[str] = []
    start = None
    for _, lines in source:
        top += lines
        if top and (stated := _SEPARATOR.fullmatch(top[0])):
            dialect = replace(dialect, delimiter=dialect.delimiter or stated[1])
            top[0] = ""
        if not dialect.columns:
            start = _header(top[:TITLE_LINES], roles, dialect.delimiter, min_cells=2)
        if start or len(top) >= TITLE_LINES:
            break
    if dialect.columns:
        start = _first_row(top, dialect.columns, dialect.delimiter)
    else:
        start = start or _rarer_header(top[:TITLE_LINES], roles, dialect.delimiter)
        _check_is_header(top, start, roles, dialect)
        if start.delimiter == SPACES and _is_commented(top, start.above):
            top[start.above] = top[start.above].removeprefix("#")
    return start, chain([(start.above + 1, top[start.above :])], source)


def normalized(name: str) -> str:
    """A name in the form in which it is matched: whatever its case, and with spaces, _ and - alike."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold().removeprefix("# "))


def columns(line: int, names: Sequence[str], roles: Roles) -> list[str]:
    """A name for each column: the problem's spelling where it has one, and never the same name twice."""
    names = [name.strip() for name in names]
    for field in roles:
        places = [i for i, name in enumerate(names) if name == field]
        similar = [i for i, name in enumerate(names) if normalized(name) == normalized(field)]
        places = places or [i for i in similar if names[i] not in roles]
        if not similar:
            raise lacking(field, names)
        if len(places) != 1:
            raise KextdError(f"line {line}: {len(places)} columns are named {quote(field)}; exactly one must be")
        names[places[0]] = field
    return [name if name and name not in names[:i] else f"{name}#{i + 1}" for i, name in enumerate(names)]


def require(names: Sequence[str], roles: Roles) -> None:
    """Check that a file with a schema has every field. A field may be nested in a column that holds objects."""
    for field in roles:
        if not any(field == name or field.startswith(f"{name}.") for name in names):
            raise lacking(field, names)


def lacking(field: str, names: Sequence[str], listed: str = "its columns are", remedy: str = "") -> KextdError:
    """The error for a field that has no column. It lists the columns, and suggests a near one."""
    near = difflib.get_close_matches(field, names, n=1)
    near = near or [name for name in names if normalized(name) == normalized(field)]
    hint = f" (did you mean {quote(near[0])}?)" if near else ""
    shown = ", ".join(map(quote, list(filter(None, names))[:12]))
    return KextdError(
        f"the file has no column {quote(field)}{hint}; {listed} {shown}. Change the name in [problem]{remedy}"
    )


def _candidates(top: list[str], delimiter: str | None) -> Iterator[tuple[TableStart, list[str]]]:
    """Each line as a possible header, split by each possible delimiter."""
    delimiters = [delimiter] if delimiter else list(DELIMITERS)
    for above, line in enumerate(top):
        for each in sorted(delimiters, key=line.count, reverse=True):
            if names := split(line, each):
                yield TableStart(above, each), names


def _names_all(names: Iterable[str], roles: Roles) -> bool:
    return set(map(normalized, names)).issuperset(map(normalized, roles))


def _header(top: list[str], roles: Roles, delimiter: str | None, min_cells: int) -> TableStart | None:
    """The first line that names every field and has at least `min_cells`. A line of one cell is likely a title."""
    for start, names in _candidates(top, delimiter):
        if len(names) >= min_cells and _names_all(names, roles) and (roles or _fits_rows_below(top, start, len(names))):
            return start
    return None


def _fits_rows_below(top: list[str], start: TableStart, width: int) -> bool:
    """Whether most of the next rows have several cells, and at most `width`. Used if there is no field to look for."""
    below = [len(cells) for line in top[start.above + 1 :] if (cells := split(line, start.delimiter))][:3]
    return 2 * sum(1 < cells <= width for cells in below) > len(below)


def _rarer_header(top: list[str], roles: Roles, delimiter: str | None) -> TableStart:
    """A header that is separated by spaces, or has a single column. With none, it raises an error that says why."""
    if roles and not delimiter and (spaced := _spaced_header(top, roles)):
        return spaced
    candidates = list(_candidates(top, delimiter))
    for start, names in candidates:
        if _names_all(names, roles):
            return start
    if not roles:
        raise KextdError(f"the first {TITLE_LINES} lines of the file have no header")
    if not delimiter and not any(len(names) > 1 for _, names in candidates):
        candidates += _candidates(top, SPACES)
    wanted = set(map(normalized, roles))
    rows = (names for _, names in candidates)
    names = max(rows, key=lambda names: (len(wanted & set(map(normalized, names))), len(names) > 1), default=[])
    missing = next((field for field in roles if normalized(field) not in map(normalized, names)), None)
    if missing is None:
        raise KextdError("the header seems to be separated by spaces, but no row below it fits; see --delimiter space")
    remedy = f". {_NAME_THEM}" if any(map(spellings.number, names)) else ", or give --delimiter or --columns"
    raise lacking(missing, names, "its header seems to be", remedy)


def _spaced_header(top: list[str], roles: Roles) -> TableStart | None:
    """The first line that names every field between spaces, and has as many cells as the line below it."""
    filled = [(above, line) for above, line in enumerate(top) if line.strip()]
    for (above, line), (_, below) in pairwise(filled):
        names = split(line.removeprefix("#") if _is_commented(top, above) else line, SPACES)
        spaced = len(names) > 1 and not any(mark in line for mark in ",;|")
        if spaced and _names_all(names, roles) and len(split(below, SPACES)) == len(names):
            return TableStart(above, SPACES)
    return None


def _is_commented(top: list[str], above: int) -> bool:
    """Whether the line is a header behind a comment sign, as in "# from to weight"."""
    below = next(filter(str.strip, top[above + 1 :]), "")
    return top[above].startswith("#") and len(split(top[above][1:], SPACES)) == len(split(below, SPACES)) > 0


def _check_is_header(top: list[str], start: TableStart, roles: Roles, dialect: Dialect) -> None:
    """Refuse, or warn of, a header with numbers in it, which may be a row of data.

    That can happen only if the problem names no fields, or names one by a number. Years pass as names of columns.
    """
    names = split(top[start.above], start.delimiter)
    numbers = [name for name in names if spellings.number(name)]
    if not numbers or (roles and not any(map(spellings.number, roles))):
        return
    whole = [int(name) for name in numbers if name.isdecimal() and len(name) < 10]
    if len(whole) == len(numbers) and all(1800 <= number <= 2200 for number in whole):
        return  # years
    before = split(top[start.above - 1], start.delimiter) if start.above else []
    steps = {b - a for a, b in pairwise(whole)}
    rises_evenly = steps <= {1} or (len(whole) > 2 and len(steps) == 1 and min(steps) > 0)
    is_numbering = len(whole) == len(numbers) and rises_evenly
    follows_full_row = len(before) == len(names) and all(before)
    if not is_numbering or follows_full_row:
        raise KextdError(
            f"line {start.above + 1} would be the header, but it looks like a row of data: "
            f"{quote(top[start.above])}. {_NAME_THEM}"
        )
    dialect.notice(f"Line {start.above + 1} is taken for the header, though it has numbers. {_NAME_THEM}.")


def _first_row(top: list[str], names: Sequence[str], delimiter: str | None) -> TableStart:
    """The start of a table with no header: past any comments, with the delimiter that gives each name a cell."""
    filled = [(above, line) for above, line in enumerate(top) if line.strip() and not _COMMENT.match(line)]
    if top[0].startswith("%%MatrixMarket"):
        del filled[:1]  # the size of the matrix
    sample = [line for _, line in filled[:TITLE_LINES]]
    if not sample:
        return TableStart(len(top), ",", names)
    if names == NUMBERED:
        delimiter, width = _commonest_width(sample, [delimiter] if delimiter else _BY_RARITY)
        return TableStart(filled[0][0], delimiter, [str(n + 1) for n in range(width)])

    def fitting(each: str) -> int:
        ended = "" if each == SPACES else "x"  # so that empty cells at the end count
        return sum(len(names) in (len(split(line, each)), len(split(line + ended, each))) for line in sample)

    best = delimiter or max(_BY_RARITY, key=fitting)
    if not fitting(best):
        found = _width(sample[0], delimiter)
        raise KextdError(f"line {filled[0][0] + 1} has {found} cell(s), not {len(names)} for {', '.join(names)}")
    named = list(map(normalized, split(sample[0], best))) == list(map(normalized, names))
    has_header_anyway = named and not all(map(spellings.number, names))
    return TableStart(filled[0][0] + (1 if has_header_anyway else 0), best, names)


def _width(line: str, delimiter: str | None) -> int:
    """How many cells a line has, by the delimiter that was stated, or else by the one that gives the most."""
    if delimiter:
        return len(split(line, delimiter))
    most = max(len(split(line, each)) for each in DELIMITERS)
    return most if most > 1 else len(split(line, SPACES))


def _commonest_width(lines: list[str], delimiters: Sequence[str]) -> tuple[str, int]:
    """The delimiter that splits the most lines, and into how many cells it splits most of them."""
    widths = {each: Counter(n for line in lines if (n := len(split(line, each))) > 1) for each in delimiters}
    best = max(delimiters, key=lambda each: widths[each].total())
    return best, max(widths[best], key=widths[best].__getitem__, default=2)


def is_name(cell: str) -> bool:
    """Whether the cell could be the name of a column."""
    return bool(_NAME.match(cell)) and cell.lower() not in _MISSING


class SecondHeaderWatch:
    """Watches a table's rows for a second header."""

    def __init__(self, names: list[str]) -> None:
        self.names = list(map(normalized, names))
        self.row: list[str] = []
        """The last row of data."""
        self.gap_after = self.gap_before = False
        """Whether a title or an empty line has come since `row`, and whether one came just before it."""
        self.suspect: Cells | None = None
        """A row that looks like a header. It counts as one only once another row follows it."""

    def skip_to(self, last: Cells) -> None:
        """Skip rows that are known to be data, up to and including `last`."""
        self.row, self.gap_after, self.gap_before = last[1], False, False

    def see(self, line: int, cells: list[str]) -> None:
        cells = [cell.strip() for cell in cells]
        filled = list(filter(None, cells))
        is_title = len(filled) == 1 and len(self.names) > 1 and not _NUMERIC.match(filled[0])
        if is_title or not filled:
            self.gap_after = True
            return
        if self.suspect:  # with no row below it, it would be a footnote
            raise KextdError(
                f"line {self.suspect[0]} starts a second table, with the columns "
                f"{', '.join(map(quote, self.suspect[1][:6]))}. Save the table that you mean as a file of its own"
            )
        if self._is_header(cells, filled):
            self.suspect = line, filled
        else:
            self.row, self.gap_after, self.gap_before = cells, False, self.gap_after

    def _is_header(self, cells: list[str], filled: list[str]) -> bool:
        if len(filled) < 2 or len(set(filled)) < len(filled) or not all(map(is_name, filled)):
            return False
        names = list(map(normalized, filled))
        if names == list(filter(None, self.names)):
            return False  # files that were joined
        numeric = sum(bool(cell and _NUMERIC.match(above)) for above, cell in zip(self.row, cells, strict=False))
        shared = len(set(names) & set(self.names))
        set_apart = self.gap_after and not self.gap_before
        if numeric:  # names, where the row above had numbers
            return set_apart or shared > 0 or numeric >= min(3, len(filled))
        return set(names) == set(self.names) or (set_apart and (shared > 0 or len(cells) != len(self.names)))
