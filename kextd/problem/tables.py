"""The settings of `[tables]`, and which of a problem's fields depend on them. `kextd.tables` has the mechanism."""

import hashlib
import zlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from kextd.codecs.base import Format
from kextd.codecs.options import InputOptions
from kextd.constraints import AnyConstraint, Count, Oracle
from kextd.constraints.fields import is_within
from kextd.constraints.stated import Formula, KeyName, Roles, names
from kextd.durations import CalendarDuration
from kextd.errors import KextdError, quote
from kextd.expressions import Expression
from kextd.problem import metadata
from kextd.problem.problem import Problem
from kextd.problem.windows import Grid
from kextd.settings import FieldName, Section, TopicName

TableName = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]{0,63}$")]
OWN = "kextd.own"
"""Among the sources of a field: the element's own event."""
RECORD = "kextd.record"
"""Among the sources of a field: the key, the headers or the position of the element's record."""


class TableOptions(Section):
    """A section `[tables.NAME]`: the latest row of each key."""

    topic: TopicName | None = None
    file: Path | None = None
    input: InputOptions | None = None
    key: KeyName
    on: KeyName | None = None
    where: Formula | None = None
    delete_when: Formula | None = None
    time: FieldName | None = None
    keep: CalendarDuration | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.topic and self.file:
            raise ValueError("give topic or file, and not both")
        if self.input and not self.topic:
            raise ValueError("input says how a table's own topic is encoded, so it needs topic")
        if self.on and len(names(self.on)) != len(names(self.key)):
            raise ValueError("on has to name as many fields as key")
        for name in self.as_problem().inputs():
            if name == metadata.NOW:
                raise ValueError(f"{name} is the end of an element's window, so a table's own settings cannot read it")
        return self

    def identity(self, name: str, *, is_on_input: bool) -> str:
        """Names its rows in a checkpoint. A table that can be read again is read again after any change."""
        stated = self.model_dump(include={"key"} if is_on_input else None, exclude={"on", "input"}, exclude_none=True)
        return hashlib.sha256(repr([name, sorted(stated.items())]).encode()).hexdigest()[:12]

    def as_problem(self) -> Problem:
        """A problem whose elements are the table's rows, and whose withdrawals are its deletes."""
        rule: list[AnyConstraint] = [Count(limit=1)]
        return Problem(weight=1.0, id=self.key, where=self.where, withdraw_when=self.delete_when, constraints=rule)


class TableSetup(NamedTuple):
    """A table's settings, and how its records come."""

    name: str
    options: TableOptions
    is_on_input: bool
    """Whether its rows come among the input's records."""
    format: Format
    has_changes: bool
    key_formats: Sequence[Format]
    file_rows: Callable[[], Sequence[tuple[int, bytes]]] | None
    """For a table in a file: gives its rows, each after its line."""

    @property
    def identity(self) -> str:
        return self.options.identity(self.name, is_on_input=self.is_on_input)

    @property
    def role(self) -> str:
        return role_of(self.identity)


def role_of(identity: str) -> str:
    """Names the partitions of a table's own topic."""
    return f"table {identity}"


class Lookups:
    """What a problem's fields are made from: tables, `kextd.now`, the event itself or its record."""

    def __init__(self, problem: Problem, tables: Mapping[str, TableOptions]) -> None:
        self.problem = problem
        self.tables = tables
        self.pair = problem.pair
        key = names(tables[self.pair].key) if self.pair and self.pair in tables else ()
        self.paired_fields = [name for name in key if not metadata.is_field(name)]
        """The fields that a candidate has of its paired row."""
        self._computed = problem.computed()
        self._sources: dict[str, frozenset[str] | None] = {}

    def table_of(self, name: str) -> str | None:
        """The table that a name is, or reaches into."""
        root = name.partition(".")[0]
        return root if root in self.tables else None

    def fingerprint(self) -> str:
        """Tells apart the problems that are stated alike, and read other tables."""
        return f"{zlib.crc32(repr([(table, self.on(table)) for table in self.used()]).encode()):08x}"

    def on(self, table: str) -> Sequence[str]:
        """The fields of an element that hold its key in a table."""
        return names(self.tables[table].on or self.tables[table].key)

    def sources(self, *fields: str) -> frozenset[str]:
        """The names of the tables that some fields depend on, with `kextd.now`, OWN and RECORD where they do."""
        for name in fields:
            if name not in self._sources:
                self._sources[name] = None
                self._sources[name] = self._sources_of(name)
            if self._sources[name] is None:
                raise ValueError(f"{name} depends on itself, through the fields by which a table's row is found")
        return frozenset().union(*[self._sources[name] or () for name in fields])

    def _sources_of(self, name: str) -> frozenset[str]:
        root = name if name in self._computed else name.partition(".")[0]
        if root not in self._computed:
            return self._sources_of_given(name)
        inputs = self._computed[root].inputs
        each = [self._sources_of_given(one) if is_within(one, root) else self.sources(one) for one in inputs]
        return frozenset().union(*each)

    def _sources_of_given(self, name: str) -> frozenset[str]:
        table = self.table_of(name)
        if self.pair and (table == self.pair or name in self.paired_fields):
            return frozenset([self.pair])
        if table:
            return self.sources(*self.on(table)) | {table}
        if name in (metadata.NOW, metadata.ELEMENT):
            return frozenset([name])
        return frozenset([RECORD if metadata.is_field(name) else OWN])

    def is_late(self, *fields: str) -> bool:
        """Whether any of some fields is worked out only at a window's close."""
        return bool(self.sources(*fields) - {OWN})

    def fields_of(self, constraint: AnyConstraint) -> list[str]:
        """All that a constraint's pieces are read from."""
        if isinstance(constraint, Oracle):
            return [metadata.NOW]  # it is shown every field, so it is asked as late as can be
        where = Expression(constraint.where).inputs if constraint.where else ()
        return [*constraint.roles(), *names(constraint.lasts_field), *where]

    def used(self) -> list[str]:
        """The tables that the problem reads."""
        sources = self.sources(*self.problem.inputs(), *self._computed) | {self.pair}
        return [table for table in self.tables if table in sources]

    def reads_now(self) -> bool:
        return metadata.NOW in self.problem.inputs(self._key_roles())

    def are_needed(self) -> bool:
        """Whether an element's worth is known only at its window's close."""
        problem = self.problem
        has_conditions = problem.eligible or problem.reopen_when or any(c.lasts_while for c in problem.constraints)
        return bool(has_conditions or self.used() or self.reads_now())

    def _key_roles(self) -> Roles:
        return {name: "key" for table in self.used() if table != self.pair for name in self.on(table)}

    def inputs(self, also: Roles | None = None) -> Roles:
        """All that the problem reads and does not compute, of events and of rows."""
        return self.problem.inputs(self.with_keys(also))

    def with_keys(self, roles: Roles | None) -> Roles:
        """Some roles, and those of the fields by which rows are found."""
        return self._key_roles() | (roles or {})

    def record_fields(self) -> list[str]:
        """Those that it reads of an element's record, such as `kextd.key`."""
        return [name for name in self.inputs() if self._sources_of_given(name) == {RECORD}]

    def own_roles(self, also: Roles | None = None) -> Roles:
        """The fields that are read of an element's own event."""
        return {name: role for name, role in self.inputs(also).items() if self._sources_of_given(name) == {OWN}}

    def row_roles(self, table: str) -> Roles:
        """The fields that the problem reads of a table's rows."""
        inputs = self.inputs()
        found = {name.partition(".")[2]: role for name, role in inputs.items() if name.startswith(f"{table}.")}
        if table == self.pair:
            found.update(dict.fromkeys(self.paired_fields, "key"))
        return found

    def record_roles(self, table: str) -> Roles:
        """All fields that are read of a table's records, apart from their time."""
        return self.tables[table].as_problem().roles() | self.row_roles(table)


def check(problem: Problem, tables: Mapping[str, TableOptions], grid: Grid | None, *, is_spread: bool) -> None:
    """Raises ValueError if the tables, or the settings that go with them, cannot work."""
    if problem.pair and problem.pair not in tables:
        known = f"there are {', '.join(tables)}" if tables else "there is none"
        raise ValueError(f"problem.pair names no table: {known}. Add [tables.{problem.pair}], with its key")
    lookups = Lookups(problem, tables)
    for name in *tables, *lookups.paired_fields:
        if name in problem.fields or name == metadata.ROOT:
            raise ValueError(f"{name} is the name of a table or of its paired key, and of a field too; rename one")
    if unused := [name for name in tables if name not in lookups.used()]:
        raise ValueError(f"nothing reads tables.{unused[0]}. Write {unused[0]}.FIELD in a setting, or remove the table")
    if not lookups.are_needed():
        return
    what = "[tables]" if tables else "problem.eligible, reopen_when, lasts_while and kextd.now"
    if is_spread:
        raise ValueError(f'{what} cannot be used in layout "spread". Use layout "topic", or "keyed"')
    if grid and grid.overlap > 1:
        raise ValueError(f"{what} cannot be used with window.every, since overlapping windows would see other rows")
    if not grid:
        _check_without_windows(lookups)
    _check_settings_of_reading(lookups, grid)


def no_key(lookups: Lookups, table: str) -> str:
    """What to say if no element has a key in a table."""
    fields = " and ".join(lookups.on(table))
    return (
        f"no element has {fields}, by which a row of {table} is found. Name the elements' fields in tables.{table}.on. "
        "If few elements have them, let that be a computed field, such as coalesce(code, '')"
    )


def check_names(given: Iterable[str], tables: Collection[str], needed: Collection[str], how: str) -> None:
    """For a run with no broker, which is `given` the records of some tables. `how` says how one is given."""
    given = list(given)
    for name in given:
        if name not in tables:
            known = f"it has {', '.join(tables)}" if tables else "it has none"
            raise KextdError(f"the configuration has no table {quote(name)}; {known}")
    for name in needed:
        if name not in given:
            raise KextdError(f"table {name} has a topic of its own, so give its records with {how.format(name)}")


def _check_without_windows(lookups: Lookups) -> None:
    if lookups.reads_now():
        raise ValueError(f"{metadata.NOW} is the end of a window, so it needs [window]")
    for name, options in lookups.tables.items():
        if options.time or options.keep:
            raise ValueError(f"tables.{name}: time and keep need [window]")


def _check_settings_of_reading(lookups: Lookups, grid: Grid | None) -> None:
    """These say where a record belongs, which has to be known before any window closes."""
    problem = lookups.problem
    settings: dict[str, Iterable[str]] = {
        f"problem.{name}": names(getattr(problem, name)) for name in ("id", "stream", "withdraw_by")
    }
    for name in "where", "end_when", "withdraw_when":
        settings[f"problem.{name}"] = Expression(text).inputs if (text := getattr(problem, name)) else ()
    settings["window.time or wait_until"] = grid.options.roles() if grid else ()
    for setting, fields in settings.items():
        if late := sorted(lookups.sources(*fields) - {OWN, RECORD}):
            raise ValueError(
                f"{setting} depends on {late[0]}, which is known only when a window closes. "
                "To choose only some elements by that, put the condition in problem.eligible"
            )
