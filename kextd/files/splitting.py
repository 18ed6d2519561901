"""From a table's lines to its cells."""

import csv
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import repeat
from typing import TYPE_CHECKING

from kextd.errors import KextdError
from kextd.files.rows import MOST_CHARACTERS, SPACES
from kextd.files.text import Lines

if TYPE_CHECKING:
    from _csv import Reader

Cells = tuple[int, list[str]]
"""The line on which a row starts, and its cells."""


def split(line: str, delimiter: str) -> list[str]:
    """One line's cells, trimmed, and without the empty ones at its end."""
    cells = [cell.strip() for cell in next(_reader([line], delimiter, strict=False), [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def batches(source: Iterator[Lines], delimiter: str) -> Iterator[list[Cells]]:
    """The cells of each row, in batches."""
    for first, lines in source:
        rows: list[list[str]] = []
        if delimiter != SPACES and '"' not in "".join(lines):
            rows = list(map(str.split, lines, repeat(delimiter)))
        else:
            with suppress(csv.Error):
                rows = list(_reader(lines, delimiter))
        if len(rows) == len(lines):
            yield list(enumerate(rows, first))
        else:
            yield from _spanning(first, lines, source, delimiter)


def _spanning(first: int, lines: list[str], source: Iterator[Lines], delimiter: str) -> Iterator[list[Cells]]:
    """Split rows that may have line breaks inside quotes.

    It takes more batches from `source` until a row ends exactly where a batch does.
    """
    taken = len(lines)

    def onward() -> Iterator[str]:
        nonlocal taken
        yield from lines
        for _, more in source:
            taken += len(more)
            yield from more

    reader = _reader((line + "\n" for line in onward()), delimiter)
    batch: list[Cells] = []
    while reader.line_num < taken:
        line = first + reader.line_num
        try:
            batch.append((line, next(reader)))
        except csv.Error as error:  # going on would swallow the rows after it
            yield batch
            raise KextdError(f'line {line}: a quote is not closed ({error}); a " inside quotes is written ""') from None
        if len(batch) == 500:
            yield batch
            batch = []
    yield batch


def _reader(lines: Iterable[str], delimiter: str, *, strict: bool = True) -> "Reader":
    csv.field_size_limit(MOST_CHARACTERS)
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip(" ") for line in lines)
        return csv.reader(lines, delimiter=" ", skipinitialspace=True, strict=strict)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=strict)
