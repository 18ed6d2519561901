"""What people see. A user's text is never markup, and never reaches the terminal as a control sequence."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.status import Status
from rich.table import Table
from rich.text import Text

from kextd.errors import printable

T = TypeVar("T")
out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True)


def say(text: str, style: str = "") -> None:
    """A result, on standard output."""
    out.print(Text(printable(text), style), soft_wrap=True)


def tell(text: str) -> None:
    """A remark, on standard error."""
    err.print("\n".join(map(printable, text.split("\n"))), soft_wrap=True)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [[printable(cell) for cell in line] for line in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    if not out.is_terminal or sum(widths) + 2 * len(widths) <= out.width:  # nothing to fold, which is slow
        first, *rest = ("  ".join(map(set_cell_size, line, widths)).rstrip() for line in lines)
        out.print(Text.assemble((first, "bold"), *(f"\n{line}" for line in rest)), soft_wrap=True)
        return
    grid = Table(box=None, pad_edge=False, header_style="bold")
    for name in lines[0]:
        grid.add_column(Text(name), overflow="fold")
    for line in lines[1:]:
        grid.add_row(*map(Text, line))
    out.print(grid)


def busy(doing: str) -> Status:
    return err.status(Text(doing))


def progress(items: Iterable[T], doing: str, total: int | None = None) -> Iterator[T]:
    """Pass items through, with a bar if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield from items
        return
    columns = SpinnerColumn(), TextColumn(doing), BarColumn(), TextColumn("{task.completed:,.0f} rows")
    with Progress(*columns, TimeElapsedColumn(), console=err, transient=True, redirect_stdout=False) as bar:
        yield from bar.track(items, total=total)


class BadRows:
    """Reports bad rows by line number: the first hundred, and then how many there were."""

    SHOWN = 100

    def __init__(self, unit: str = "row", place: str = "line") -> None:
        self.unit, self.place, self.count = unit, place, 0

    def add(self, line: int | str, cause: object) -> None:
        self.count += 1
        if self.count <= self.SHOWN:
            tell(f"{self.place} {line}: {printable(cause)}")

    def close(self, fate: str) -> None:
        if self.count:
            shown = f" (the first {self.SHOWN} are shown)" if self.count > self.SHOWN else ""
            tell(f"{self.count:,} bad {self.unit}(s) {fate}{shown}")
