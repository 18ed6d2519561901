"""A file's rows in order of time, so that its windows can close as the daemon's do, in the same memory at any length.

The rows are read once for their times, and written to a temporary file in sorted runs. Those are then merged. A marker
keeps its place: the rows before it and those after it are sorted apart.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, chain, count, islice
from tempfile import SpooledTemporaryFile
from typing import IO, NamedTuple

import msgspec

from kextd.codecs.base import Record
from kextd.codecs.sniffing import as_change
from kextd.engine.cursor import StandIn
from kextd.errors import KextdError
from kextd.problem.lines import Line
from kextd.problem.markers import Parcel
from kextd.problem.plan import Plan
from kextd.problem.windows import FOREVER, NEVER, Grid

PORTION = 1000
PORTION_BYTES = 2**22
RUN_BYTES = 2**22
"""About the most that is sorted at once, and that is kept out of the temporary file."""
ROW_BYTES = 100
"""What a row counts for, beyond its value."""
BLOCKS = 64
"""A run is written in so many blocks, of which the merge holds about one at a time."""

_Row = tuple[int, int, int, bytes, int | None]
"""How many markers come before it, its time, its number and its value. With no time of its own, the latest so far."""
_decode_block = msgspec.msgpack.Decoder(list[_Row]).decode


class Portion(NamedTuple):
    """The next rows of a file, and what is known of the rest. The last has no rows."""

    records: Sequence[Record]
    until: int
    """No row is left that is dated before this. FOREVER after the last."""
    stand_ins: dict[int, StandIn]
    """By number, for the rows that have no time."""
    table: str | None = None
    """The table that they are records of, if they are not the input's."""
    parcel: Parcel | None = None
    """In place of records: a part of the pins that the run starts from."""


END = Portion([], FOREVER, {})


def portions(plan: Plan, batches: Iterable[Sequence[bytes]]) -> Iterator[Portion]:
    """The rows, numbered from 1. With no windows, they come as they are read."""
    numbers = count(1)
    numbered = (list(map(Line, values, numbers)) for values in batches)
    if plan.setup.grid:
        yield from _in_order(plan, plan.setup.grid, numbered)
    else:
        yield from (Portion(lines, NEVER, {}) for lines in numbered)
    yield END


def table_portions(plan: Plan, name: str, batches: Iterable[Sequence[bytes]]) -> Iterator[Portion]:
    """A table's records, numbered from 1. They are to come before the input's, so that no window misses one."""
    numbers = count(1)
    for values in batches:
        rows = map(as_change, values) if plan.setup.tables[name].has_changes else values
        yield Portion(list(map(Line, rows, numbers)), NEVER, {}, name)


def _in_order(plan: Plan, grid: Grid, batches: Iterable[list[Line]]) -> Iterator[Portion]:
    clock = _Clock(grid)
    with SpooledTemporaryFile(RUN_BYTES) as file:
        runs = _Runs(file)
        for lines in batches:
            runs.add(clock.rows(lines, *plan.read_times(lines)), sum([len(line.data) for line in lines]))
        later_from = [*accumulate(reversed(clock.earliest[1:]), min, initial=FOREVER)][::-1]
        rows = chain.from_iterable(runs.merged())
        size = 10
        while some := list(islice(rows, size)):
            markers, times, numbers, values, newest = zip(*some, strict=True)
            undated = (row for row in some if row[4] is not None) if newest.count(None) < len(some) else ()
            stand_ins = {number: StandIn(time, latest or 0) for _, time, number, _, latest in undated}
            until = min(times[-1], later_from[markers[-1]], FOREVER - 1)
            yield Portion(list(map(Line, values, numbers)), until, stand_ins)
            size = max(min(PORTION, PORTION_BYTES // (1 + len(values[0]))), 1)


class _Clock:
    """Gives each row its place in time. One that has no time goes by the rows before it, as it would in the daemon."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._time = NEVER
        """The latest time so far; but a row that the daemon would find late sets it back."""
        self._newest = NEVER
        self.earliest = [FOREVER]
        """The earliest time before the first marker, and after each."""

    def rows(self, lines: list[Line], times: Sequence[int | None], markers: set[int]) -> list[_Row]:
        grid = self._grid
        rows: list[_Row] = []
        for index, (line, time) in enumerate(zip(lines, times, strict=True)):
            before = len(self.earliest) - 1
            if index in markers:
                rows.append((before, FOREVER, line.number, line.data, None))
                self.earliest.append(FOREVER)
                continue
            if time is None:
                rows.append((before, self._time, line.number, line.data, self._newest))
            else:
                rows.append((before, time, line.number, line.data, None))
                if time >= self._time:
                    self._time = time
                    if time > self._newest:
                        self._newest = time
                elif grid.edge(grid.pane(time) + 1) <= self._time - grid.grace:
                    self._time = time
            if rows[-1][1] < self.earliest[-1]:
                self.earliest[-1] = rows[-1][1]
        return rows


class _Runs:
    """An external merge sort."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._rows: list[_Row] = []
        self._nbytes = 0
        self._blocks: list[tuple[tuple[int, int, int], int, int]] = []
        """For each: what its first row is sorted by, and where it lies in the file."""

    def add(self, rows: list[_Row], nbytes: int) -> None:
        self._rows += rows
        self._nbytes += nbytes + ROW_BYTES * len(rows)
        if self._nbytes >= RUN_BYTES:
            self._write_run()

    def _write_run(self) -> None:
        rows = sorted(self._rows)
        self._rows = []
        self._nbytes = 0
        size = len(rows) // BLOCKS + 1
        try:
            for first in range(0, len(rows), size):
                data = msgspec.msgpack.encode(rows[first : first + size])
                self._blocks.append((rows[first][:3], self._file.tell(), len(data)))
                self._file.write(data)
        except OSError as error:
            raise KextdError(f"the rows cannot be sorted in a temporary file ({error.strerror}); set TMPDIR") from None

    def merged(self) -> Iterator[list[_Row]]:
        """All rows in order. A block is read only when the merge has come to its first row."""
        if not self._blocks:
            yield sorted(self._rows)
            return
        self._write_run()
        pending: list[_Row] = []
        enough = PORTION
        for first, start, length in sorted(self._blocks):
            if len(pending) >= enough:
                pending.sort()
                ready = bisect_left(pending, first)
                yield pending[:ready]
                del pending[:ready]
                enough = max(PORTION, 2 * len(pending))
            self._file.seek(start)
            pending += _decode_block(self._file.read(length))
        yield sorted(pending)
