"""What people see. A user's text is never markup, and never reaches the terminal as a control sequence."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import TypeVar

from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.status import Status
from rich.style import Style
from rich.table import Table
from rich.text import Text

from kextd.errors import printable

T = TypeVar("T")
out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True)


def say(text: str, style: str = "") -> None:
    """A result, on standard output."""
    print(_styled(printable(text), style), flush=True)


def _styled(text: str, style: str) -> str:
    """Laying text out would take rich far longer than kextd takes to solve a small window."""
    return Style.parse(style).render(text) if style and out.color_system else text


def tell(text: str) -> None:
    """A remark, on standard error."""
    err.print("\n".join(map(printable, text.split("\n"))), soft_wrap=True)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [[printable(cell) for cell in line] for line in (header, *rows)]
    is_ascii = all(map(str.isascii, chain.from_iterable(lines)))
    width, pad = (len, str.ljust) if is_ascii else (cell_len, set_cell_size)
    widths = [max(map(width, column)) for column in zip(*lines, strict=True)]
    if not out.is_terminal or sum(widths) + 2 * len(widths) <= out.width:  # nothing to fold, which is slow
        first, *rest = ("  ".join(map(pad, line, widths)).rstrip() for line in lines)
        print("\n".join([_styled(first, "bold"), *rest]), flush=True)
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
