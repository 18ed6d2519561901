"""The rows of a shard's tables. A window sees each key's latest row that is dated before its end.

Windows are settled some time after their rows are read, so a key may have several rows. Once no window can tell
them apart any more, they are *folded* into the latest. Nothing changes here while a window is being settled.
"""

from bisect import insort
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple, Protocol

import msgspec

from kextd.changes import Changes
from kextd.ledger.pages import Pages
from kextd.problem.versions import Stamp, by_stamp
from kextd.problem.windows import FOREVER, Grid
from kextd.tables.changelog import Changelog

ROW_BYTES = 560
"""An estimate of a row's memory, beyond its key and its JSON."""


class Row(msgspec.Struct, array_like=True, gc=False):
    """What one record says of a key. It is stored."""

    key: str
    data: bytes
    """The row as JSON; empty for a delete."""
    stamp: Stamp
    since: int
    """It counts in the windows that end after this: its time, or later if it came late."""
    until: int = FOREVER
    """It counts in no window that ends after this. A delete is forgotten then."""
    arrival: int = 0
    """It lies before the barriers whose order is at least this."""
    serial: int = 0


class AsOf(NamedTuple):
    """Which rows a stream sees: those that count before its end, and that lie before its barrier."""

    end: int
    order: int


@dataclass
class LookupCounts:
    """For `kextd check`: how often a table was asked for a row."""

    asked: int = 0
    with_key: int = 0
    found: int = 0


class Watcher(Protocol):
    """Hears of the rows that come to a table and leave it. Deletes are not among them."""

    def add(self, rows: Sequence[Row]) -> None: ...

    def remove(self, row: Row) -> None: ...

    def nbytes(self) -> int:
        """An estimate of the memory in use."""


class Table:
    """One table's rows."""

    def __init__(self, name: str, log: Changelog, changes: Changes) -> None:
        self.name = name
        self.watcher: Watcher | None = None
        self._log = log
        self._rows: dict[str, list[Row]] = {}
        """For each key, in the order of their stamps."""
        self._replaced: set[int] = set()
        """The serials of the rows that are not the last of their keys."""
        self._foldable: set[str] = set()
        """The keys that have more than one row, a delete, or a row that runs out."""
        self._pages: Pages[Row] = Pages(changes, msgspec.msgpack.encode)
        self._serials = count(1)
        self.lookups = LookupCounts()
        self.live = 0
        """How many keys have a row, and no delete, as their latest."""
        self.nbytes = 0

    def __len__(self) -> int:
        """How many rows and deletes it holds."""
        return len(self._pages)

    def surplus(self) -> int:
        """How many rows it holds beyond one for each key."""
        return len(self._replaced)

    def at(self, key: str | None, as_of: AsOf) -> Row | None:
        """A key's row."""
        end, order = as_of
        for row in reversed(self._rows.get(key, ())):  # type: ignore[arg-type]  # None is no key
            if row.since < end and row.arrival <= order:
                return row if row.data and end <= row.until else None
        return None

    def look_up(self, keys: Sequence[str | None], as_of: AsOf) -> list[bytes | None]:
        """Each key's row as JSON."""
        found = [row.data if (row := self.at(key, as_of)) else None for key in keys]
        self.lookups.asked += len(keys)
        self.lookups.with_key += len(keys) - keys.count(None)
        self.lookups.found += len(found) - found.count(None)
        return found

    def are_current(self, rows: Iterable[Row], as_of: AsOf) -> list[bool]:
        """For each of some of its rows, whether it is its key's row."""
        end, order = as_of
        replaced = self._replaced
        return [
            self.at(row.key, as_of) is row
            if replaced and row.serial in replaced
            else row.since < end <= row.until and row.arrival <= order
            for row in rows
        ]

    def __iter__(self) -> Iterator[Row]:
        return iter(self._pages)

    def add(self, rows: list[Row]) -> None:
        for row in rows:
            row.serial = next(self._serials)
            self._pages.add(row.serial, row)
        self._list(rows)

    def _list(self, rows: list[Row]) -> None:
        for row in rows:
            if row.key in self._rows:
                self._list_beside(row, self._rows[row.key])
            else:
                self._rows[row.key] = [row]
                self.live += bool(row.data)
        ending = [row for row in rows if row.until < FOREVER]
        self._foldable.update([row.key for row in ending])
        self._log.add(self.name, [row.since for row in rows], [row.key for row in rows])
        self._log.add(self.name, [max(row.until, row.since) for row in ending], [row.key for row in ending])
        self.nbytes += sum([ROW_BYTES + len(row.key) + len(row.data) for row in rows])
        self._tell(rows)

    def _list_beside(self, row: Row, rows: list[Row]) -> None:
        last = rows[-1]
        insort(rows, row, key=by_stamp)
        self._replaced.add((last if rows[-1] is row else row).serial)
        self._foldable.add(row.key)
        self.live += bool(rows[-1].data) - bool(last.data)

    def _tell(self, rows: list[Row]) -> None:
        if self.watcher and (rows := [row for row in rows if row.data]):
            self.watcher.add(rows)

    def fold(self, keys: Set[str], floor: int) -> None:
        """Forget those of some keys' rows that no window sees which ends at `floor` or later."""
        for key in keys & self._foldable:
            self._fold(key, floor)

    def _fold(self, key: str, floor: int) -> None:
        rows = self._rows[key]
        latest = next((n for n in reversed(range(len(rows))) if rows[n].since < floor), None)
        if latest is None:
            return
        gone = latest + (rows[latest].until < floor)
        if not gone:
            return
        self.live -= bool(gone == len(rows) and rows[-1].data)
        for row in rows[:gone]:
            self._pages.pop(row.serial, has_run_out=False)
            self._replaced.discard(row.serial)
            self.nbytes -= ROW_BYTES + len(row.key) + len(row.data)
            if row.until < FOREVER:
                self._log.discard(self.name, max(row.until, row.since), key)
            if self.watcher and row.data:
                self.watcher.remove(row)
        del rows[:gone]
        if all(row.until == FOREVER for row in rows) and len(rows) < 2:
            self._foldable.remove(key)
        if not rows:
            del self._rows[key]

    def restore(self, pages: Iterable[tuple[int, bytes]]) -> None:
        """Take in the pages, in order."""
        for number, data in pages:
            rows = decode_page(data)
            self._pages.restore(number, {row.serial: row for row in rows}, len(rows))
            self._list(rows)
            self._serials = count(rows[-1].serial + 1)


decode_page = msgspec.msgpack.Decoder(list[Row]).decode


class RowStore(Mapping[str, Table]):
    """A shard's tables by name, and the times at which their rows change."""

    def __init__(self, changes: Mapping[str, Changes], grid: Grid | None) -> None:
        self.log = Changelog(grid)
        self._tables = {name: Table(name, self.log, own) for name, own in changes.items()}

    def __getitem__(self, name: str) -> Table:
        return self._tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def fold(self, floor: int) -> None:
        """Hear that no window that is still to be settled ends before this time."""
        for table, keys in self.log.pop_before(floor):
            self._tables[table].fold(keys, floor)
