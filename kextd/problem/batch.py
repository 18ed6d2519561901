"""A batch of records, as a problem reads it."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import repeat
from math import inf
from typing import Literal, NamedTuple, cast

from kextd.codecs.base import Record
from kextd.constraints.base import Footprint, Piece
from kextd.constraints.fields import Fields
from kextd.errors import BadEvent
from kextd.problem import payloads
from kextd.problem.markers import Marker, Parcel
from kextd.problem.payloads import LifetimeTuple
from kextd.problem.versions import Stamped, Version
from kextd.solver import Element, Id
from kextd.solver.elements import Stored, pick

INFEASIBLE = -inf
"""The weight of an element that breaks a rule even alone."""

IdOf = Callable[[Record], Id]
"""Names an element that has no id field, by its record's position."""


class Withdrawal(NamedTuple):
    """A record that takes elements back: the one with an id, all with a value of `withdraw_by`, or both."""

    id: Id | None
    handle: str | None = None
    anywhere: bool = False
    """Whether the element with that id may be in any stream, since the record has no name that can be trusted."""
    otherwise: Literal["withdrawn", "filtered", "tombstone"] | BadEvent = "withdrawn"
    """What the record counts as if no stream is known to hold the id. A BadEvent counts in any case."""

    @property
    def releases(self) -> bool:
        """Whether it frees what a pinned element took. A row that is only filtered out, or unreadable, does not."""
        return self.otherwise in ("withdrawn", "tombstone")


Other = Marker | Parcel | Withdrawal | BadEvent | Literal["tombstone"]


class Batch:
    """Records as columns. A record's *index* is its number in the batch; an element's *row* is its number among
    the elements. A record that is neither an element nor in `others` was filtered.
    """

    events: Fields
    """The records that decoded and are not markers."""
    elements: Fields
    """The events that went on to be read as elements, whether or not they failed there."""

    def __init__(self, records: Sequence[Record], values: list[bytes], *, keeps_records: bool) -> None:
        self.records = records
        self.values = values
        self.keeps_records = keeps_records
        self.nbytes = 0
        self.schemas: list[bytes] | None = None
        self.others: dict[int, Other] = {}
        """By index: what each record is that is not an element."""
        self.has_nameless_tombstone = False
        """Whether a table's tombstone had a key in which the id could not be found."""

        self.names: Sequence[str | None] = ()
        """By index: the stream, where it is known."""
        self.times: Sequence[int | None] = ()
        """By index, with windows: the event's time."""
        self.timestamps: Sequence[int] = ()
        """By index, with windows: the record's timestamp."""
        self.rows: Sequence[int | None] = ()
        """By index: the element's row, or None for any other record."""

        self.indexes: Sequence[int] = ()
        """By row: the record's index."""
        self.ids: Sequence[Id] | None = None
        """By row. None if elements are named by their positions."""
        self.weights: list[float] = []
        """By row. One that breaks a rule even alone weighs INFEASIBLE."""
        self.pieces: list[list[Piece]] = []
        """For each rule, by row."""
        self.lifetimes: list[LifetimeTuple] | None = None
        """By row, if elements have any."""

    @cached_property
    def partitions(self) -> list[int]:
        """By index: the number of the record's partition."""
        return list(map(type(self.records[0]).partition, self.records))

    def rows_in(self, indexes: range) -> range:
        return range(bisect_left(self.indexes, indexes.start), bisect_left(self.indexes, indexes.stop))

    def is_filtered(self, index: int) -> bool:
        return self.rows[index] is None and index not in self.others

    def elements_at(self, rows: Sequence[int], id_of: IdOf) -> list[Element]:
        return list(map(Stored, *self._columns(rows, id_of, keeps_records=self.keeps_records)))

    def versions_at(self, rows: Sequence[int], id_of: IdOf, *, keeps_records: bool = False) -> list[Version]:
        """The elements with their stamps. With no windows, the time in each is 0."""
        indexes = pick(self.indexes, rows)
        records = pick(self.records, indexes)
        times = cast("Sequence[int]", pick(self.times, indexes)) if self.times else repeat(0)
        stamps = zip(times, pick(self.partitions, indexes), map(type(records[0]).offset, records), strict=False)
        columns = self._columns(rows, id_of, keeps_records=keeps_records or self.keeps_records)
        return list(map(Stamped, *columns, repeat(0), repeat(False), stamps))

    def _columns(self, rows: Sequence[int], id_of: IdOf, *, keeps_records: bool) -> "_Columns":
        indexes = pick(self.indexes, rows)
        events = payloads.pack_all(
            pick(self.values, indexes),
            self.schemas and pick(self.schemas, indexes),
            pick(self.records, indexes) if keeps_records else None,
            self.lifetimes and pick(self.lifetimes, rows),
        )
        ids = pick(self.ids, rows) if self.ids else map(id_of, pick(self.records, indexes))
        return ids, pick(self.weights, rows), events, zip(*[pick(column, rows) for column in self.pieces], strict=True)


_Columns = tuple[Iterable[Id], Iterable[float], Iterable[bytes], Iterable[Footprint]]


class BatchOffers:
    """Some of a batch's elements, as `kextd.solver.Offers`."""

    def __init__(self, batch: Batch, rows: Sequence[int], id_of: IdOf) -> None:
        self._batch = batch
        self._rows = rows
        self._id_of = id_of
        self.ids = batch.ids and pick(batch.ids, rows)
        self.weights = pick(batch.weights, rows)

    @cached_property
    def pieces(self) -> list[Sequence[Piece]]:
        return [pick(column, self._rows) for column in self._batch.pieces]

    def elements(self, places: Sequence[int]) -> list[Element]:
        return self._batch.elements_at(pick(self._rows, places), self._id_of) if places else []
