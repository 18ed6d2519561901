"""Noticing a second table below the first, whose rows would otherwise be read under the wrong names."""

import re

from kextd.errors import KextdError, quote
from kextd.files.header import normalized
from kextd.files.splitting import Cells

_NAME = re.compile(r"[^\W\d]")
_NUMERIC = re.compile(r"\W*\d")
_MISSING = {"na", "n/a", "nan", "null", "none", "nil", "tbd", "tba", "unknown", "missing", "inf"}


def is_name(cell: str) -> bool:
    """Whether the cell could be the name of a column."""
    return bool(_NAME.match(cell)) and cell.lower() not in _MISSING


class Sections:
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
