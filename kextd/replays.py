"""Replaying a history from Python, or simulating one, through the daemon's own rules. Neither needs Kafka."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import datetime
from itertools import chain, count, islice
from os import PathLike
from pathlib import Path
from typing import Any, cast

from kextd import frames
from kextd.api import BATCH, Event, Events, encoded
from kextd.codecs.sniffing import as_change
from kextd.decisions.records import Decision, Page
from kextd.durations import SECOND
from kextd.engine.cursor import StandIn
from kextd.engine.intake import Processed
from kextd.engine.solutions import Solution
from kextd.errors import BadEvent, KextdError
from kextd.offline.run import Listeners, Offline
from kextd.offline.sorting import Portion, portions, table_portions
from kextd.problem.lines import Copy
from kextd.problem.plan import Plan
from kextd.problem.tables import check_names
from kextd.problem.windows import NEVER

SettingsSource = str | PathLike[str] | Mapping[str, Any]
"""The path of a configuration, or its sections as a mapping."""


def _raise(error: BadEvent) -> None:
    raise error


class _Run:
    """An offline run that takes a program's events, and calls the program back."""

    def __init__(
        self,
        settings: SettingsSource,
        on_rejected: Callable[[BadEvent], object],
        on_decision: Callable[[Decision], object] | None,
        on_batch: Callable[[Processed], object] = lambda _: None,
        *,
        has_keys: bool = False,
    ) -> None:
        from kextd import config  # which `Solver` does without
        from kextd.codecs.options import InputOptions

        loaded = config.from_mapping(settings) if isinstance(settings, Mapping) else config.load(Path(settings))
        self.settings = loaded
        self.plan = loaded.plan(InputOptions(), decides=on_decision is not None)
        if has_keys and loaded.kafka.layout == "keyed":
            self.plan = Plan(loaded.problem, replace(self.plan.setup, keyed=True))
        self._on_rejected = on_rejected
        self._on_decision = on_decision
        self._unwritable: dict[tuple[str | None, int], BadEvent] = {}
        """By table and number, the events that cannot be written as JSON. An empty value stands in for each."""
        listeners = Listeners(on_batch, lambda _, n, error: self._reject(None, n, error), self._hand_over, self._reject)
        self.offline = Offline(self.plan, loaded.solver.memory(), loaded.limits, listeners)

    def values(self, events: Iterable[Event], first: int, table: str | None) -> list[bytes]:
        """Some events as JSON. `first` is the number of the first."""
        values = list(map(encoded, events))
        self._unwritable |= {(table, n): one for n, one in enumerate(values, first) if isinstance(one, BadEvent)}
        return [b"" if isinstance(value, BadEvent) else value for value in values]

    def batches(self, events: Events, table: str | None = None) -> Iterator[list[bytes]]:
        source = iter(frames.events_of(events))
        for first in count(1, BATCH):
            values = self.values(islice(source, BATCH), first, table)
            if not values:
                return
            yield values

    def _reject(self, table: str | None, number: int, error: BadEvent) -> None:
        self._on_rejected(self._unwritable.pop((table, number), error))

    def _hand_over(self, page: Page) -> None:
        assert self._on_decision
        for decision in page.decisions():
            self._on_decision(decision)


def replay(
    settings: SettingsSource,
    events: Events,
    *,
    tables: Mapping[str, Events] | None = None,
    on_rejected: Callable[[BadEvent], object] = _raise,
    on_decision: Callable[[Decision], object] | None = None,
) -> Iterator[Solution]:
    """The solutions of some events, each a mapping or JSON, or of a frame: what `kextd solve` gives for a file of them.

    `settings` is the path of a configuration, or its sections as a mapping. `tables` has the records of each table
    that has a topic of its own. Windows, waits, pacing and limits that last all hold as they do in the daemon. An
    event that it would dead-letter raises BadEvent, unless `on_rejected` takes the error instead. `on_decision` is
    called with each decision, before the solution that it goes with.
    """
    run = _Run(settings, on_rejected, on_decision)
    tables = tables or {}
    check_names(tables, run.settings.tables, run.settings.table_topics(), 'tables={{"{}": rows}}')
    of_tables = [table_portions(run.plan, name, run.batches(rows, name)) for name, rows in tables.items()]
    return chain.from_iterable(map(run.offline.take, chain(*of_tables, portions(run.plan, run.batches(events)))))


class Simulation:
    """The daemon on one partition, with a clock that the program moves: for a closed loop, or for a test."""

    def __init__(
        self,
        settings: SettingsSource,
        *,
        on_rejected: Callable[[BadEvent], object] = _raise,
        on_decision: Callable[[Decision], object] | None = None,
    ) -> None:
        """The arguments are those of `replay`."""
        self._run = _Run(settings, on_rejected, on_decision, self._note_times, has_keys=True)
        self._own_topics = self._run.settings.table_topics()
        self._numbers = count(1)
        self._time = NEVER
        """The latest that it has advanced to, or that an event has had."""
        self._solutions: list[Solution] = []

    def send(
        self,
        event: Event | Events | None,
        *,
        table: str | None = None,
        key: str | bytes | None = None,
        timestamp: float | datetime | None = None,
    ) -> None:
        """Write a record to the input, or to a table's topic. None is a tombstone.

        A frame is a record for each row. `timestamp` is by default the simulation's own time.
        """
        if frames.is_frame(event):
            for row in frames.events_of(event):
                self.send(row, table=table, key=key, timestamp=timestamp)
            return
        run = self._run
        check_names(filter(None, [table]), run.settings.tables, {}, "")
        if table and table not in self._own_topics and not run.settings.tables[table].file:
            table = None  # its topic is the input
        number = next(self._numbers)
        value = None if event is None else run.values([cast("Event", event)], number, table)[0]
        if value and table and run.plan.setup.tables[table].has_changes:
            value = as_change(value)
        time = self._time if timestamp is None else round(frames.seconds(timestamp) * SECOND)
        record = Copy(value, number, key.encode() if isinstance(key, str) else key, max(time // 1000, -1))
        self._take(Portion([record], NEVER, {number: StandIn(time, max(time, self._time))}, table))

    def advance(self, time: float | datetime) -> list[Solution]:
        """Close every window that ends by this time, in seconds since 1970, with no grace.

        Returns their solutions, and those of the streams that markers have ended since the last call.
        """
        time = frames.seconds(time)
        if not math.isfinite(time):
            raise KextdError(f"advance takes a time in seconds since 1970, and not {time}")
        until = round(time * SECOND)
        self._time = max(self._time, until)
        grid = self._run.plan.setup.grid
        self._take(Portion([], until + grid.grace if grid else NEVER, {}))
        solutions = self._solutions
        self._solutions = []
        return solutions

    def _take(self, portion: Portion) -> None:
        self._solutions.extend(self._run.offline.take(portion))

    def _note_times(self, processed: Processed) -> None:
        self._time = max([self._time, *[time for time in processed.batch.times if time is not None]])
