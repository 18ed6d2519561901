"""Numbers as people write them, and how ambiguous cells are resolved.

1,234 and 03/04/2024 each have two readings. The file's other cells have to show which convention it follows:
decimal point or comma, day or month first.
"""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import chain, islice
from typing import TypeVar

from kextd.errors import KextdError, quote

T = TypeVar("T")
U = TypeVar("U")
LOOK_AHEAD = 100_000
"""How many rows are searched for one that settles a cell with two readings."""

Readings = dict[str, str]
"""What a cell means, in JSON's or ISO's spelling, under each convention that it fits."""

_CURRENCY = re.compile(r"^([+-]?)[$€£¥₹]\s*|\s*[$€£¥₹]$")
_NUMBERS = {
    convention: re.compile(
        rf"([+-]?)(\d*|[1-9]\d{{0,2}}(?P<gap>[{group} '’\xa0\u202f])(?:\d{{2,3}}(?P=gap))*\d{{3}})"
        rf"(?:[{mark}](\d*))?([eE][+-]?\d+)?",
        re.ASCII,
    )
    for convention, group, mark in (("point", ",", "."), ("comma", ".", ","))
}
_THOUSANDS = re.compile(r"[+-]?[$£¥₹]\s*[1-9]\d{0,2},\d{3}")
"""In an amount such as $1,234 the comma separates thousands."""


def number(text: str, stated: str | None = None) -> Readings:
    """The number that a cell means under each decimal mark that it fits. `stated` is the user's `--decimal`."""
    text = text.replace("−", "-")
    conventions = ["point"] if not stated and _THOUSANDS.fullmatch(text) else list(_NUMBERS)
    text = _CURRENCY.sub(r"\1", text)
    found = {}
    for convention in conventions:
        if (match := _NUMBERS[convention].fullmatch(text)) and (match[2] or match[4]):
            sign, whole, _, fraction, exponent = match.groups("")
            whole = "".join(filter(str.isdigit, whole)).lstrip("0") or "0"
            found[convention] = sign.strip("+") + whole + (fraction and f".{fraction}") + exponent
    return found


class Undecided(KextdError):
    """A cell has two readings, and nothing so far says which."""

    def __init__(self, line: int, text: str, readings: Readings, option: str) -> None:
        ways = " or ".join(f"{meaning} ({option} {convention})" for convention, meaning in readings.items())
        super().__init__(f"line {line}: {quote(text)} may mean {ways}, and no other row tells. Give the option")
        self.doubt = f"line {line}: {quote(text)} may mean {' or '.join(readings.values())}"


class Convention:
    """How one file writes numbers, or dates. Each cell that is read rules out the `ways` that it does not fit."""

    def __init__(
        self, readings: Callable[[str], Readings], option: str, ways: Iterable[str], stated: str | None
    ) -> None:
        self.readings = lru_cache(1000)(readings)
        self.option = option
        self.ways = (stated,) if stated else tuple(ways)

    @property
    def settled(self) -> str | None:
        return self.ways[0] if len(self.ways) == 1 else None

    def read(self, text: str, line: int) -> str | None:
        """The cell's meaning, or None if it has none under this file's convention."""
        readings = self.readings(text)
        if len(self.ways) == 1:
            return readings.get(self.ways[0])
        found = {way: readings[way] for way in self.ways if way in readings}
        self.ways = tuple(found) or self.ways
        if len(set(found.values())) > 1:
            raise Undecided(line, text, found, self.option)
        return next(iter(found.values()), None)


def number_convention(stated: str | None) -> Convention:
    return Convention(partial(number, stated=stated), "--decimal", _NUMBERS, stated)


def with_look_ahead(
    batches: Iterator[list[T]],
    at_once: Callable[[list[T]], list[U] | None],
    read: Callable[[T], U],
    last_resort: Callable[[T], U],
) -> Iterator[list[U]]:
    """Read each batch `at_once` or, where that gives None, row by row.

    A row with two readings is read by what the rows after it show, or else by `last_resort`.
    """
    waiting: deque[list[T]] = deque()

    def later() -> Iterator[T]:
        yield from chain.from_iterable(waiting)
        for batch in batches:
            waiting.append(batch)
            yield from batch

    while (batch := waiting.popleft() if waiting else next(batches, None)) is not None:
        if (whole := at_once(batch)) is not None:
            yield whole
            continue
        for place, row in enumerate(batch):
            try:
                yield [read(row)]
            except Undecided:
                result = _look_ahead(row, islice(chain(batch[place + 1 :], later()), LOOK_AHEAD), read)
                yield [last_resort(row) if result is None else result]


def _look_ahead(row: T, ahead: Iterator[T], read: Callable[[T], U]) -> U | None:
    for other in chain([row], ahead):
        with suppress(Undecided):
            read(other)
        with suppress(Undecided):
            return read(row)
    return None
