"""A file's rows on their way to a plan, for `solve`, `check` and `send`."""

from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from kextd import files
from kextd.cli import terminal
from kextd.codecs import sniffing
from kextd.codecs.options import InputOptions
from kextd.config import Settings
from kextd.diagnostics.notices import Notices
from kextd.errors import BadEvent, KextdError
from kextd.problem import metadata
from kextd.problem.plan import Plan

BATCH = 1000
BATCH_BYTES = 2**22
SNIFFED = 20
"""How many rows of a file are searched for one that is an event."""
_TOMBSTONES = (b"null", b'{"schema":null,"payload":null}')


def batches(rows: Iterator[files.Row]) -> Iterator[list[files.Row]]:
    size = 10
    while batch := list(islice(rows, size)):
        yield batch
        size = max(min(BATCH, BATCH_BYTES // (1 + len(batch[0].value))), 1)


class Origins:
    """Where each row of a file came from, by its number. Nearly always a row is one line, so little is remembered."""

    def __init__(self) -> None:
        self._count = 0
        self._numbers = array("q")
        """Of the rows from which on the lines are further ahead of the numbers."""
        self._lines = array("q")
        self._flaws: dict[int, str] = {}

    def values(self, batches: Iterable[list[files.Row]]) -> Iterator[Sequence[bytes]]:
        """Pass on the values of some rows, and remember the rest."""
        for batch in batches:
            lines, values, flaws = zip(*batch, strict=True)
            first = self._count + 1
            self._count += len(batch)
            if any(flaws):
                self._flaws |= {number: flaw for number, flaw in enumerate(flaws, first) if flaw}
            if not self._numbers or lines != tuple(range(self.line(first), self.line(self._count) + 1)):
                self._note_lines(first, lines)
            yield values

    def _note_lines(self, first: int, lines: Sequence[int]) -> None:
        for number, line in enumerate(lines, first):
            if not self._numbers or line != self.line(number):
                self._numbers.append(number)
                self._lines.append(line)

    def line(self, number: int) -> int:
        place = bisect_right(self._numbers, number) - 1
        return self._lines[place] + number - self._numbers[place]

    def cause(self, number: int, error: BadEvent) -> object:
        """Why a row is rejected: its own flaw says more than what a plan has made of that."""
        return self._flaws.pop(number, error)


def events(input: InputOptions, rows: Iterator[files.Row]) -> Iterator[files.Row]:
    """The rows as the topic would have them. With an envelope, one that is no change is an insert.

    A dump's tombstones are left out: they have lost their keys, and each follows the delete that says it all.
    """
    if not input.envelope and input.format != "connect":
        return rows
    rows = (row for row in rows if row.value not in _TOMBSTONES)
    return (row._replace(value=sniffing.as_change(row.value)) for row in rows) if input.envelope else rows


def planned(
    settings: Settings, rows: Iterator[files.Row], *, decides: bool = False, explains: bool = False
) -> tuple[Plan, Iterator[list[files.Row]]]:
    """The plan that reads these rows, and the rows in batches.

    A file's rows are JSON, whatever the topic's format is. They may be plain events, or a dump of a topic
    whose records have Connect's wrapper or Debezium's envelope.
    """
    if settings.window and settings.window.time == metadata.TIMESTAMP:
        raise KextdError("a file's rows have no timestamps: set window.time to the field that has an event's time")
    rows = events(settings.input, rows)
    first: list[files.Row] = []
    input = InputOptions(envelope=settings.input.envelope)
    for row in islice(rows, SNIFFED if settings.input.format == "connect" else 0):
        first.append(row)
        if (event := sniffing.json_object(row.value)) and not sniffing.is_marker(row.value):
            if sniffing.is_wrapped(event):
                input = InputOptions(format="connect", envelope=input.envelope)
            break
    return settings.plan(input, decides=decides, explains=explains), batches(chain(first, rows))


def tell(notices: Notices) -> None:
    for notice in notices.fresh(final=True):
        terminal.tell(f"Note: {notice}.")
