"""Elements beside their rows, as the columns that the problem's fields and rules read."""

from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

from kextd.codecs.base import WHOLE, Column, Decoder
from kextd.codecs.json import Json
from kextd.constraints.fields import Fields
from kextd.expressions import Expression
from kextd.expressions.columns import once_each, repeated
from kextd.ledger.readers import RowKey
from kextd.problem import metadata, payloads
from kextd.problem.payloads import Binding, lifetime_of
from kextd.problem.plan import Plan, column_of
from kextd.problem.rereading import record_of
from kextd.problem.tables import Lookups
from kextd.problem.versions import Version
from kextd.problem.windows import Window
from kextd.tables.store import AsOf, Row, RowStore

Rows = list[bytes | None]
"""For each of some candidates, its row of one table as JSON."""


class Decoders:
    """For just the fields that a problem reads of its elements, and of each table's rows."""

    def __init__(self, plan: Plan, lookups: Lookups) -> None:
        types = plan.problem.column_types(lookups.with_keys(None))
        own = {name: kind for name, kind in types.items() if not lookups.table_of(name)}
        self.of_elements = payloads.decoder(
            plan.setup.catalog, own | ({WHOLE: Decimal} if plan.system.has_oracle else {})
        )
        self.of_rows = {}
        for table in lookups.used():
            fields = {name: types.get(f"{table}.{name}", Decimal) for name in lookups.row_roles(table)}
            if table == lookups.pair:
                fields |= dict.fromkeys(lookups.paired_fields, Decimal)
            fields |= {name.partition(".")[0]: Decimal for name in fields if "." in name}
            self.of_rows[table] = Json().decoder(fields | ({WHOLE: Decimal} if table in lookups.inputs() else {}))


class Objects:
    """Some rows or events, of which many may be the same or None. Each is decoded once."""

    def __init__(self, decode: Decoder, objects: Rows) -> None:
        self._objects = repeated(objects)
        self._distinct: Rows = getattr(self._objects, "distinct", objects)
        given = list(filter(None, self._distinct))
        self._columns = decode(given, ()).columns if given else None

    def column(self, name: str) -> Column:
        """A field of each, or with WHOLE the objects themselves."""
        if not self._columns:
            return [None] * len(self._objects)
        found = column_of(self._columns, (), name)
        if len(found) < len(self._distinct):
            remaining = iter(found)
            found = [data and next(remaining) for data in self._distinct]
        return once_each(lambda _: found, self._objects)


Match = tuple[list[Version], list[Row]]
"""Some candidates: an element and a row each."""
RowFilter = Callable[[list[Row]], list[bool]]


class Pairs(Protocol):
    """Finds the rows that elements may be paired with."""

    def matches(self, facts: "Facts", elements: list[Version], is_wanted: RowFilter | None) -> Iterator[Match]: ...


class Facts(NamedTuple):
    """What one window, or one stream that a marker ends, sees of the tables."""

    plan: Plan
    lookups: Lookups
    decoders: Decoders
    store: RowStore
    pairs: Pairs | None
    reads_now: bool
    as_of: AsOf
    now: int | None
    """`kextd.now`, in microseconds."""
    complete_until: int
    """No row can come any more that counts before this."""

    @staticmethod
    @lru_cache(256)
    def condition(text: str) -> Expression:
        return Expression(text)

    def of_window(self, window: Window) -> "Facts":
        return self._replace(as_of=AsOf(window.end, self.as_of.order), now=window.end)


class Join:
    """Some candidates: an element each, with its paired row if the problem has `pair`. Other rows are looked up."""

    def __init__(
        self, facts: Facts, elements: list[Version], paired: Rows | None, bindings: Sequence[Binding] = ()
    ) -> None:
        """An element is given once for each of its candidates. Pins come with their `bindings`."""
        self._facts = facts
        self._lookups = facts.lookups
        self.elements = elements
        self._bindings = bindings
        self._keys: dict[str, list[str | None]] = {}
        self._rows: dict[str, Rows] = {self._lookups.pair: paired} if self._lookups.pair and paired is not None else {}
        self._objects: dict[str, Objects] = {}
        self._columns: dict[str, Column] = {}

    def fields(self) -> Fields:
        """The candidates as events, none of which has failed yet."""
        plan = self._facts.plan
        return Fields(self._given, plan.computed, range(len(self.elements)), {}, zone=plan.setup.zone)

    def keys(self, table: str) -> list[str | None]:
        """Each candidate's key in a table; None if it has none."""
        if table not in self._keys:
            fields = self.fields()
            keys: list[str | None] = list(fields.keys(self._lookups.on(table)))
            for place in fields.failures:
                keys[place] = None
            self._keys[table] = keys
        return self._keys[table]

    def rows(self, table: str) -> Rows:
        """A pin whose row has gone keeps the last that it saw."""
        if table not in self._rows:
            found = self._facts.store[table].look_up(self.keys(table), self._facts.as_of)
            if self._bindings:
                found = [data or binding.rows.get(table) for data, binding in zip(found, self._bindings, strict=True)]
            self._rows[table] = found
        return self._rows[table]

    def keys_read(self) -> list[list[RowKey]]:
        """For each candidate, the keys that it looks up. Its paired row is not among them."""
        found: list[list[RowKey]] = [[] for _ in self.elements]
        for table in self._facts.store:
            if table != self._lookups.pair:
                for own, key in zip(found, self.keys(table), strict=True):
                    if key is not None:
                        own.append((table, key))
        return found

    def _given(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = self._column(name)
        return self._columns[name]

    def _column(self, name: str) -> Column:
        lookups = self._lookups
        if table := lookups.table_of(name):
            return self._of_rows(table).column(name[len(table) + 1 :])
        if lookups.pair and name in lookups.paired_fields:
            return self._of_rows(lookups.pair).column(name)
        if name == metadata.NOW:
            return self._nows()
        if name == metadata.ELEMENT:
            return once_each(lambda elements: [str(element.id) for element in elements], self.elements)
        if metadata.is_field(name):
            return once_each(lambda some: [self._of_record(element, name) for element in some], self.elements)
        if name == WHOLE and lookups.paired_fields:
            return self._with_paired_fields(self._of_elements.column(name))
        return self._of_elements.column(name)

    def _of_record(self, element: Version, name: str) -> object:
        kept = lifetime_of(element.event).record or {}
        return kept[name] if name in kept else metadata.column(name, [record_of(self._facts.plan, element)])[0]

    def _with_paired_fields(self, events: Column) -> Column:
        names = self._lookups.paired_fields
        keys = [dict(zip(names, values, strict=True)) for values in zip(*map(self._given, names), strict=True)]
        return [event | own if isinstance(event, dict) else own for event, own in zip(events, keys, strict=True)]

    def _nows(self) -> Column:
        if self._bindings:
            return [_seconds(binding.now) for binding in self._bindings]
        return once_each(lambda elements: [_seconds(self._facts.now)] * len(elements), self.elements)

    def _of_rows(self, table: str) -> Objects:
        if table not in self._objects:
            self._objects[table] = Objects(self._facts.decoders.of_rows[table], self.rows(table))
        return self._objects[table]

    @cached_property
    def _of_elements(self) -> Objects:
        events = once_each(lambda some: [element.event for element in some], self.elements)
        return Objects(self._facts.decoders.of_elements, events)


def _seconds(time: int | None) -> int | Decimal | None:
    if time is None:
        return None
    return Decimal(time).scaleb(-6) if time % 10**6 else time // 10**6
