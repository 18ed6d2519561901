"""From a table's records to its rows. They take an event's own path, under a problem that is made for them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from kextd.codecs.base import Record
from kextd.constraints.fields import Fields
from kextd.durations import UNITS
from kextd.errors import BadEvent
from kextd.problem import metadata
from kextd.problem.batch import Batch, Withdrawal
from kextd.problem.plan import Plan, check_values
from kextd.problem.tables import TableSetup
from kextd.problem.times import TimeReader, timestamps_of
from kextd.problem.windows import FOREVER, NEVER
from kextd.tables.store import Row

DELETE_MEMORY = UNITS["d"]
"""With no `keep`, a delete is remembered for so long, against an older row of its key that comes late."""


class Read(NamedTuple):
    """What some records say of one table."""

    rows: list[tuple[int, Row]]
    """Each after its record's index. Its `since` is its own time."""
    rejected: list[tuple[int, BadEvent]]


class TableReader:
    """Reads one table's records."""

    def __init__(self, plan: Plan, table: TableSetup) -> None:
        assert plan.lookups
        options = table.options
        self._grid = grid = plan.setup.grid
        self._keep = options.keep
        self._catalog = plan.setup.catalog
        self._roles = plan.lookups.row_roles(table.name)
        self._times = TimeReader(grid, options.time) if grid else None
        setup = replace(
            plan.setup,
            format=table.format,
            changes=table.has_changes,
            key_formats=table.key_formats,
            markers=table.is_on_input,
            grid=None,
            keyed=False,
            tables={},
            also=self._roles | ({self._times.field: "time"} if self._times else {}),
            plain_zone=plan.setup.zone,
        )
        self._plan = Plan(options.as_problem(), setup)

    def read(self, records: Sequence[Record], now: float | None) -> Read:
        """Changes nothing. Raises `Unavailable` if the format does."""
        batch = self._plan.read(records, now)
        keys = dict(zip(batch.indexes, map(str, batch.ids or ()), strict=False))
        failures = {index: other for index, other in batch.others.items() if isinstance(other, BadEvent)}
        check_values(batch.elements.sound().noting(failures), self._roles)
        deletes = _deletes(batch, failures)
        if not keys and not deletes:
            return Read([], sorted(failures.items()))
        times = self._read_times(batch, keys.keys() | deletes.keys(), failures, now)
        keys = {index: key for index, key in sorted((keys | deletes).items()) if index not in failures}
        rows = []
        for index, key in keys.items():
            data = b"" if index in deletes else self._as_json(batch, index)
            time = times[index]
            until = self._until(time) if self._keep or not data else FOREVER
            rows.append((index, Row(key, data, (time, batch.partitions[index], records[index].offset()), time, until)))
        return Read(rows, sorted(failures.items()))

    def _as_json(self, batch: Batch, index: int) -> bytes:
        return self._catalog.render(batch.schemas[index] if batch.schemas else b"", batch.values[index])

    def _read_times(
        self, batch: Batch, wanted: set[int], failures: dict[int, BadEvent], now: float | None
    ) -> list[int]:
        """By index. A record with no time goes by its timestamp, and with none of that it holds from the start."""
        if not self._times:
            return [NEVER] * len(batch.records)
        timestamps = timestamps_of(batch.records)
        times = [timestamp if timestamp > 0 else NEVER for timestamp in timestamps]
        if self._times.field != metadata.TIMESTAMP:
            events: Fields = batch.events.where([index in wanted for index in batch.events.places]).noting(failures)
            dated = events.where([value is not None for value in events[self._times.field]])
            for index, time in zip(dated.places, self._times.read(dated, timestamps, now), strict=True):
                times[index] = NEVER if time is None else time
        return times

    def _until(self, time: int) -> int:
        """For a delete, or for a row of a table with `keep`."""
        if not self._grid or time == NEVER:
            return FOREVER
        return self._grid.after(time, self._keep) if self._keep else time + DELETE_MEMORY


def _deletes(batch: Batch, failures: dict[int, BadEvent]) -> dict[int, str]:
    """By index, the keys whose rows are removed. A change that cannot be read removes nothing."""
    found = {}
    for index, other in batch.others.items():
        if isinstance(other, Withdrawal) and isinstance(other.otherwise, BadEvent):
            failures[index] = other.otherwise
        elif isinstance(other, Withdrawal):
            found[index] = str(other.id)
        elif other == "tombstone" and (key := batch.records[index].key()):
            found[index] = key.decode(errors="backslashreplace")
    return found
