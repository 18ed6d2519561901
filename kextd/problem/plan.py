"""A problem made ready to run. `Plan.read` is the first half of every record's path: decode, compute, filter."""

import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from decimal import Decimal
from functools import cached_property, partial
from itertools import compress, repeat
from operator import not_
from typing import NamedTuple, TypeVar, cast

from msgspec import Raw

from kextd.codecs.base import CHANGE, WHOLE, Catalog, Column, Format, Record
from kextd.constraints import AnyConstraint
from kextd.constraints.base import Piece
from kextd.constraints.fields import Fields, walk
from kextd.constraints.stated import Roles, listing
from kextd.errors import BadEvent, quote
from kextd.expressions import Expression
from kextd.problem import markers, metadata, payloads
from kextd.problem.batch import INFEASIBLE, Batch, Other, Withdrawal
from kextd.problem.lasting import Lasting, numbered_rules, signature_of
from kextd.problem.lifetimes import LifetimeReader
from kextd.problem.lines import Line
from kextd.problem.markers import MARK, Marker, Parcel
from kextd.problem.options import DEFAULT_STREAM, MAX_NAME
from kextd.problem.problem import Problem
from kextd.problem.tables import Lookups, TableSetup
from kextd.problem.times import TimeReader, timestamps_of
from kextd.problem.versions import Digester, Stamped, Version
from kextd.problem.windows import Grid
from kextd.solver import Element, Id, Repeats, System, state
from kextd.solver.elements import Stored, pick

T = TypeVar("T")
ID_LIMIT = 10**18
UNWEIGHED = 1.0
"""Stands for the weight of an element that gets its own only when a window closes."""


def compact(id: str) -> Id:
    """An id that spells a whole number is held as that number, which is smaller and faster to look up."""
    return int(id) if id.isdigit() and id.isascii() and len(id) <= 18 and (id[0] != "0" or id == "0") else id


@dataclass(frozen=True, kw_only=True)
class Setup:
    """How records come, whatever the problem."""

    format: Format
    catalog: Catalog
    max_record_bytes: int
    grid: Grid | None = None
    keyed: bool = False
    """Whether a record's key names its stream."""
    changes: bool = False
    """Whether records are changes to the rows of a table."""
    key_formats: Sequence[Format] = ()
    """For the changes of a table: the formats that a row's key may have."""
    has_records: bool = False
    """Whether events come in Kafka's records, so that a dead letter has a key and headers."""
    keeps_records: bool = False
    """Whether every element has to keep those."""
    decides: bool = False
    """Whether each element gets a decision."""
    explains: bool = False
    """Whether a solution tells how tight its limits are."""
    markers: bool = True
    has_ledgers: bool = True
    """Whether one stream may follow another, so that limits can last."""
    rereads: bool = False
    """Whether the events are held ones, whose times and deadlines are known already."""
    tables: Mapping[str, TableSetup] = field(default_factory=dict)
    also: Roles = field(default_factory=dict)
    """Further fields to decode."""
    plain_zone: tzinfo = UTC
    """The zone, if there is no grid."""

    @property
    def zone(self) -> tzinfo:
        """Where a date, or a time with no zone, lies."""
        return self.grid.zone if self.grid else self.plain_zone


class _Early(NamedTuple):
    """What is read of an element as its record comes. The rest depends on tables, and is read at each close."""

    weight: bool
    rules: list[bool]
    checked: Roles
    """The fields of its own that the rest is made from."""

    @classmethod
    def of(
        cls, problem: Problem, constraints: list[AnyConstraint], lookups: Lookups | None, *, is_former: bool
    ) -> "_Early":
        """`constraints` has one for each rule. A former problem's tables may be gone, so it reads nothing early."""
        if not lookups or is_former:
            return cls(not lookups, [not lookups] * len(constraints), {})
        has_weight = not isinstance(problem.weight, str) or not lookups.is_late(problem.weight)
        rules = [not lookups.is_late(*lookups.fields_of(constraint)) for constraint in constraints]
        return cls(has_weight, rules, lookups.own_roles())


class Plan:
    """A problem with its decoder, its expressions and its rules. All streams of the problem share it."""

    def __init__(self, problem: Problem, setup: Setup, key: str | None = None) -> None:
        """`key` is for a problem that a checkpoint has under that."""
        self.problem = problem
        self.setup = setup
        self.lookups = lookups = _lookups(problem, setup, key)
        """If it has any, an element is read in full only when a window closes: see `kextd.tables`."""
        self.key = key or problem.fingerprint() + (lookups.fingerprint() if lookups else "") + "+" * setup.changes
        """Names it in checkpoints."""
        self.replaces = setup.changes or problem.on_repeat == "replace"
        self.by_key = problem.id in (metadata.KEY, [metadata.KEY])
        """Whether a record's key is its id."""
        self.withdraws = self.replaces or self.by_key or bool(problem.withdraw_when)
        self.withdraws_anywhere = (self.by_key or setup.changes) and bool(setup.keyed or problem.stream)
        """Whether a record may take back an element without naming its stream, of which there are many."""
        rules = list(numbered_rules(problem, setup.zone))
        self.titles = [constraint.title() for constraint, _, _ in rules]
        """For each rule, what its constraint is called."""
        timezone = setup.grid.options.timezone if setup.grid else "UTC"
        self.lasting = [
            Lasting(number, rule, constraint, part, timezone)
            for number, (constraint, part, rule) in enumerate(rules)
            if setup.has_ledgers and constraint.lasting_settings()
        ]
        self.waits = bool(setup.grid and setup.grid.waits)
        self.needs_ledger = self.waits or bool(self.lasting)
        self.system = System([rule for _, _, rule in rules], withdrawals=self.withdraws or self.needs_ledger)
        self.carriers = self.system.carriers if setup.grid or lookups else []
        """The rules whose keys have the latest limits by time that events have carried."""
        self.limit_prefixes = {n: _limit_prefix(*rules[n][:2]) for n, _ in self.carriers}
        """For each of those, what the names of its limits begin with. It outlasts changes to other rules."""
        self.solves_at_close = self.needs_ledger or bool(self.carriers or lookups)
        """Whether the limits that a stream is solved under are known only when it closes."""
        self.may_thin = not (self.waits or lookups)
        """Whether an element may be let go before its stream closes."""
        self.files = bool(setup.grid or self.solves_at_close or problem.withdraw_by)
        """Whether records are filed until their stream closes. Otherwise each goes straight to its selection."""
        is_read_again = self.needs_ledger or bool(lookups) or (self.files and self.system.has_oracle)
        self._keeps_records = setup.keeps_records or (setup.has_records and is_read_again)
        self.stored = state.Reader(self.system, Stamped if self.files else Stored)
        footprint_type = _with_gaps(self.system) if lookups else self.stored.footprint_type
        self.read_versions: Callable[[bytes | Raw], list[Version]] = state.decoder(
            list[Stamped[footprint_type]]  # type: ignore[valid-type]  # made at run time
        )
        self._early = _Early.of(problem, [constraint for constraint, _, _ in rules], lookups, is_former=bool(key))
        self.digest = Digester(setup.catalog, problem.sources(setup.grid.options.time) if setup.grid else ())
        self.repeats = Repeats(self.replaces, self.digest.say_the_same, listing(problem.id))

        timed = None if setup.rereads else setup.grid
        self._lifetimes = LifetimeReader(
            problem.withdraw_by,
            () if lookups else self.lasting,
            setup.grid,
            timed.options.wait_until if timed else None,
            lookups.record_fields() if lookups else (),
        )
        self.computed = problem.computed()
        self._where = _compiled(problem.where)
        self._end_when = _compiled(problem.end_when)
        self._withdraw_when = _compiled(problem.withdraw_when)
        self._times = TimeReader(timed) if timed else None
        also = setup.also | (timed.options.roles() if timed else {})
        needed = problem.column_types(lookups.with_keys(also) if lookups else also)
        for name in compress((MARK, CHANGE, WHOLE), (setup.markers, setup.changes, problem.has_oracle())):
            needed.setdefault(name, float)
        self._plain = [name for name in needed if "." not in name and name not in self.computed]
        self._decode = setup.format.decoder(needed)
        self._key_decoders = [format.decoder({WHOLE: Decimal}) for format in setup.key_formats]

    @cached_property
    def rereader(self) -> "Plan":
        """A plan that reads held events again, for just their weights, footprints and lifetime."""
        unrouted = dict.fromkeys(["id", "stream", "where", "end_when", "withdraw_when"])
        setup = Setup(
            format=payloads.held_format(self.setup.catalog),
            catalog=self.setup.catalog,
            max_record_bytes=2**62,
            grid=self.setup.grid,
            markers=False,
            rereads=True,
            tables=self.setup.tables,
        )
        return Plan(self.problem.model_copy(update=unrouted), setup)

    def remembered_until(self, time: int) -> int:
        """The latest time at which an event is a retry of a chosen one that has this time."""
        return self.setup.grid.after(time, self.problem.remember) if self.setup.grid else time

    def read_times(self, records: Sequence[Record]) -> tuple[Sequence[int | None], set[int]]:
        """For sorting a file: each record's time, and the indexes of the markers."""
        batch, events, _ = self._timed(records, None)
        self._take_ends(batch, events)
        return batch.times, {index for index, other in batch.others.items() if isinstance(other, Marker | Parcel)}

    def _timed(self, records: Sequence[Record], now: float | None) -> tuple[Batch, Fields, dict[int, BadEvent]]:
        """Decode the records, and read their times. Returns also why some events have none."""
        batch, events = self._decoded(records)
        if self.setup.markers:
            events = self._take_markers(batch, events)
        batch.events = events
        untimed: dict[int, BadEvent] = {}
        if self._times:  # any event's time counts for the watermark, but only an element has to have one
            batch.timestamps = timestamps_of(records)
            times = self._times.read(events.noting(untimed), batch.timestamps, now)
            batch.times = _by_index(times, events.places, len(records))
        return batch, events, untimed

    def _take_ends(self, batch: Batch, events: Fields) -> Fields:
        if not self._end_when:
            return events
        ends = events.test(self._end_when, "end_when")
        batch.others.update(dict.fromkeys(compress(events.places, ends), Marker("end")))
        return _without(events, ends).sound()

    def read(self, records: Sequence[Record], now: float | None = None) -> Batch:
        """Changes nothing. `now` is the wall clock, if there is one. Raises `Unavailable` if the format does."""
        batch, events, untimed = self._timed(records, now)
        failures = events.failures
        if self.setup.changes:
            events = self._take_deletes(batch, events)
        unfiltered = events
        events = self._take_ends(batch, events)
        if self._withdraw_when:
            events = self._take_withdrawals(batch, events, events.test(self._withdraw_when, "withdraw_when")).sound()
        if self._where:
            passes = events.test(self._where, "where")
            if self.setup.changes:
                self._withdraw_rows(batch, _without(events, passes))
            events = events.where(passes)
        self._name(batch, events, unfiltered)
        if untimed:
            for index in untimed.keys() & events.places:
                failures.setdefault(index, untimed[index])
        self._read_elements(batch, events)
        if failures:
            batch.others.update(failures)
            if self.setup.changes:
                self._withdraw_rows(batch, unfiltered.where([index in failures for index in unfiltered.places]))
        batch.elements = events
        return batch

    def read_element(self, line: Line) -> Element | None:
        """A shortcut to `read`, for a program that adds one event at a time to one stream, with no markers or windows.

        None for anything but a sound element, which is then left to `read`.
        """
        if not 0 < len(line.data) <= self.setup.max_record_bytes:
            return None
        columns, failures, _ = self._decode([line.data], [line])
        if failures:
            return None
        at_hand = dict(columns) if len(columns) == len(self._plain) else None
        event = Fields(partial(column_of, columns, [line]), self.computed, (0,), failures, at_hand, self.setup.zone)
        if self._withdraw_when and event.test(self._withdraw_when, "withdraw_when")[0]:
            return None
        if self._where and not event.test(self._where, "where")[0]:
            return None
        problem = self.problem
        weight = event.number(problem.weight) if isinstance(problem.weight, str) else problem.weight
        id = self._id(event, problem.id) if problem.id else line.number
        footprint = tuple([rule.read(event)[0] for rule in self.system.rules])
        return None if failures or event.infeasible else Stored(id, weight, line.data, footprint)

    def _decoded(self, records: Sequence[Record]) -> tuple[Batch, Fields]:
        values = cast("list[bytes]", list(map(type(records[0]).value, records)))
        batch = Batch(records, values, keeps_records=self._keeps_records)
        most = self.setup.max_record_bytes
        indexes: Sequence[int] = range(len(records))
        failures: dict[int, BadEvent] = {}
        all_have_values = all(values)
        batch.nbytes = sum(map(len, values if all_have_values else filter(None, values)))
        if all_have_values and (batch.nbytes <= most or max(map(len, values)) <= most):
            columns, failures, batch.schemas = self._decode(values, records)
        else:
            for index, value in enumerate(values):
                if value is None:
                    batch.others[index] = self._tombstone(batch, records[index])
                elif len(value) > most:
                    failures[index] = BadEvent(f"has {len(value):,} bytes, past limits.max_record_bytes = {most:,}")
            indexes = [index for index in indexes if index not in failures and index not in batch.others]
            columns, failed, schemas = self._decode([values[i] for i in indexes], [records[i] for i in indexes])
            columns = {name: _by_index(column, indexes, len(records)) for name, column in columns.items()}
            batch.schemas = schemas and cast("list[bytes]", _by_index(schemas, indexes, len(records)))
            failures |= {indexes[row]: error for row, error in failed.items()}

        at_hand = {name: columns[name] for name in self._plain} if len(indexes) == len(records) else None
        events = Fields(
            partial(column_of, columns, records), self.computed, indexes, failures, at_hand, self.setup.zone
        )
        return batch, events.sound()

    def _tombstone(self, batch: Batch, record: Record) -> Other:
        """A tombstone withdraws the element that its key names: as the id itself, or as the key of a table's row."""
        if not record.key() or not (self.by_key or self.setup.changes):
            return "tombstone"
        row = [None if self.by_key else self._row_key(record)]

        def given(name: str) -> Column:
            if metadata.is_field(name):
                return metadata.column(name, [record])
            return walk(list(row), name.split("."))

        key = Fields(given, self.computed, [0], {}, zone=self.setup.zone)
        (id,) = self._ids(key)
        if key.failures:
            batch.has_nameless_tombstone |= not self.by_key
            return "tombstone"
        return Withdrawal(id, anywhere=True, otherwise="withdrawn" if self.by_key else "tombstone")

    def _row_key(self, record: Record) -> object:
        key = Line(record.key() or b"", 0)
        for decode in self._key_decoders:
            decoded = decode([key.data], [key])
            if not decoded.failures:
                return decoded.columns[WHOLE][0]
        return None

    def _take_markers(self, batch: Batch, events: Fields) -> Fields:
        marks = events.given(MARK)
        if marks.count(None) == len(marks):
            return events

        def read(index: int) -> None:
            schema = batch.schemas[index] if batch.schemas else b""
            batch.others[index] = markers.read(
                self.setup.catalog.render(schema, batch.values[index]), self.needs_ledger
            )

        flags = [mark is not None for mark in marks]
        marked = events.where(flags)
        marked.each(read, marked.places, blank=None)
        return _without(events, flags)

    def _take_deletes(self, batch: Batch, changes: Fields) -> Fields:
        flags = [change == "delete" for change in changes.given(CHANGE)]
        if any(flags):
            deletes = changes.where(flags)
            batch.others.update(
                zip(deletes.places, [Withdrawal(id, anywhere=True) for id in self._ids(deletes)], strict=True)
            )
        return _without(changes, flags)

    def _take_withdrawals(self, batch: Batch, events: Fields, flags: list[bool]) -> Fields:
        """A table's row also withdraws its own earlier version, in whichever stream that is."""
        if not any(flags):
            return events
        some = events.where(flags)
        by = self.problem.withdraw_by
        ids = self._ids(some) if self.setup.changes or not by else repeat(None)
        withdrawals = map(Withdrawal, ids, some.keys(by) if by else repeat(None), repeat(self.setup.changes))
        batch.others.update(zip(some.places, withdrawals, strict=False))
        return _without(events, flags)

    def _withdraw_rows(self, batch: Batch, rows: Fields) -> None:
        """A table's row that is now filtered out or unreadable withdraws the element of its earlier version."""
        unnamed: dict[int, BadEvent] = {}
        for index, id in zip(rows.places, self._ids(rows.noting(unnamed)), strict=True):
            if index not in unnamed:
                batch.others[index] = Withdrawal(id, anywhere=True, otherwise=rows.failures.get(index, "filtered"))

    def _id(self, event: Fields, field: str | list[str]) -> Id:
        """A shortcut to `_ids`, where there is just one event."""
        given = event[field][0] if isinstance(field, str) else None
        if type(given) is int and 0 <= given < ID_LIMIT:
            return given
        if type(given) is str and len(given) <= MAX_NAME:
            return compact(given)
        return self._ids(event)[0]

    def _ids(self, events: Fields) -> list[Id]:
        field = self.problem.id
        if isinstance(field, str) and set(map(type, events[field])) == {int}:
            numbers = cast("list[int]", events[field])
            if min(numbers) >= 0 and (sum(numbers) < ID_LIMIT or max(numbers) < ID_LIMIT):
                return cast("list[Id]", numbers)
        ids = _short(events, events.keys(field), listing(field))
        return list(map(compact, ids)) if any(map(str.isdigit, ids)) else cast("list[Id]", ids)

    def _name(self, batch: Batch, elements: Fields, events: Fields) -> None:
        """Name the stream of each record that may have one."""
        if self.setup.keyed:
            unnamed = self._name_by_key(batch, events.failures)
        elif self.problem.stream:
            unnamed = self._name_by_field(batch, self.problem.stream, elements, events)
        else:
            batch.names = [DEFAULT_STREAM] * len(batch.records)
            return
        if unnamed:
            in_need = {*elements.places, *(index for index, other in batch.others.items() if _needs_name(other))}
            for index in unnamed.keys() & in_need:
                events.failures.setdefault(index, unnamed[index])

    def _name_by_key(self, batch: Batch, failures: dict[int, BadEvent]) -> dict[int, BadEvent]:
        """Name each record's stream by its key. Returns the error of each record that has no name."""
        unnamed: dict[int, BadEvent] = {}
        keys = list(map(type(batch.records[0]).key, batch.records))
        try:
            name_of = {key: markers.key_name(key) for key in dict.fromkeys(keys)}
            batch.names = list(map(name_of.__getitem__, keys))
        except BadEvent:
            every = Fields(lambda _: [], {}, range(len(keys)), unnamed)
            batch.names = every.each(markers.key_name, keys, blank=None)
        for index, other in batch.others.items():
            if isinstance(other, Marker) and index not in unnamed and other.stream not in (None, batch.names[index]):
                reason = f"is {quote(other.stream)}, but the record's key is {quote(batch.names[index])}"
                failures.setdefault(index, BadEvent(reason, "stream"))
        return unnamed

    def _name_by_field(
        self, batch: Batch, field: str | list[str], elements: Fields, events: Fields
    ) -> dict[int, BadEvent]:
        """Name each record's stream by `problem.stream`. Returns the error of each record that has no name."""
        if len(elements) < len(events):
            wanted = {*elements.places, *events.failures}
            wanted.update(index for index, other in batch.others.items() if _needs_name(other))
            events = events.where([index in wanted for index in events.places])
        unnamed: dict[int, BadEvent] = {}
        events = events.noting(unnamed)
        found: list[str | None] = _by_index(
            _short(events, events.keys(field), listing(field)), events.places, len(batch.records)
        )
        for index in unnamed:
            found[index] = None
        batch.names = found
        return unnamed

    def read_pieces(self, number: int, events: Fields) -> list[Piece]:
        """An element that breaks the limit which it carries is not ruled out, where a later one may raise that."""
        infeasible = len(events.infeasible)
        pieces = self.system.rules[number].read(events)
        if number in self.limit_prefixes:
            del events.infeasible[infeasible:]
        return pieces

    def read_weights(self, events: Fields) -> list[float]:
        weight = self.problem.weight
        return events.numbers(weight) if isinstance(weight, str) else [weight] * len(events)

    def _read_elements(self, batch: Batch, events: Fields) -> None:
        early = self._early
        weights = self.read_weights(events) if early.weight else [UNWEIGHED] * len(events)
        ids = self._ids(events) if self.problem.id else None
        pieces = [self.read_pieces(n, events) if flag else [None] * len(events) for n, flag in enumerate(early.rules)]
        check_values(events, early.checked)
        indexes = events.places
        lifetime = None
        if self._lifetimes.is_needed:
            times = pick(batch.times, indexes) if batch.times else [None] * len(events)
            lifetime = self._lifetimes.read(events, pieces, times)
        if events.infeasible:
            infeasible = set(events.infeasible)
            weights = [INFEASIBLE if index in infeasible else w for index, w in zip(indexes, weights, strict=True)]
        if events.failures:
            sound = [index not in events.failures for index in indexes]
            indexes = list(compress(indexes, sound))
            weights = list(compress(weights, sound))
            ids = ids and list(compress(ids, sound))
            lifetime = lifetime and list(compress(lifetime, sound))
            pieces = [list(compress(column, sound)) for column in pieces]
        batch.indexes = indexes
        batch.ids = ids
        batch.lifetimes = lifetime
        batch.weights = weights
        batch.pieces = pieces
        size = len(batch.records)
        batch.rows = range(size) if len(indexes) == size else _by_index(range(len(indexes)), indexes, size)


def column_of(columns: Mapping[str, Column], records: Sequence[Record], name: str) -> Column:
    """A field of every record, from the columns that were decoded."""
    if "." not in name or name == CHANGE:
        return columns[name]
    if metadata.is_field(name):
        return metadata.column(name, records)
    root, *path = name.split(".")
    flat = columns[name]
    nested = walk(columns[root], path)
    if flat.count(None) == len(flat):
        return nested
    return [a if a is not None else b for a, b in zip(flat, nested, strict=True)]


def check_values(events: Fields, roles: Roles) -> None:
    """Fail the events that have something else where a number or a time is to be read later."""
    for name, role in roles.items():
        if role in ("number", "time"):
            given = Fields(events.given, {}, range(len(events)), {}, zone=events.zone)
            given = given.where([value is not None for value in given[name]])
            if role == "number":
                given.numbers(name)
            else:
                given.moments(given[name], name)
            for row, error in given.failures.items():
                events.fail(row, error)


def _lookups(problem: Problem, setup: Setup, key: str | None) -> Lookups | None:
    """The key of a former problem tells whether that had any."""
    if not setup.has_ledgers:
        return None
    lookups = Lookups(problem, {name: table.options for name, table in setup.tables.items()})
    are_needed = len(key.rstrip("+")) > len(problem.fingerprint()) if key else lookups.are_needed()
    return lookups if are_needed else None


def _with_gaps(system: System) -> object:
    """The type of a footprint in which any piece may be missing."""
    return tuple[*(rule.piece_type() | None for rule in system.rules)]  # type: ignore[misc]  # made at run time


def _limit_prefix(constraint: AnyConstraint, part: int) -> str:
    named = f"{signature_of(constraint, part).base} {constraint.where} {getattr(constraint, 'limit_field', '')}"
    return f"{zlib.crc32(named.encode()):08x}"


def _compiled(text: str | None) -> Expression | None:
    return Expression(text) if text else None


def _without(events: Fields, flags: Collection[object]) -> Fields:
    return events.where(list(map(not_, flags)))


def _needs_name(other: Other) -> bool:
    if isinstance(other, Withdrawal):
        return other.handle is not None or not other.anywhere
    return isinstance(other, Marker)


def _by_index(column: Sequence[T], indexes: Sequence[int], size: int) -> list[T | None]:
    """A column for all the records of a batch, from one for those at `indexes`."""
    if len(indexes) == size:
        return cast("list[T | None]", column)
    return list(map(dict(zip(indexes, column, strict=True)).get, range(size)))


def _short(events: Fields, texts: list[str], field: str) -> list[str]:
    """Fails the events whose id or name is too long."""
    if max(map(len, texts), default=0) > MAX_NAME:
        events.each(markers.name, texts, repeat(field), blank="")
    return texts
