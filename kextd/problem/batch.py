"""A batch of records, as a problem reads it."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import repeat
from typing import Literal, NamedTuple, TypeVar

from kextd.codecs.base import Record
from kextd.constraints.base import Footprint, Piece
from kextd.constraints.fields import Fields
from kextd.errors import BadEvent
from kextd.problem import payloads
from kextd.problem.markers import Marker
from kextd.problem.payloads import TermsTuple
from kextd.solver import Id, Offers

T = TypeVar("T")


class Withdrawal(NamedTuple):
    """A record that takes an element back."""

    id: Id
    anywhere: bool = False
    """Whether the element may be in any stream, since the record has no name that can be trusted."""
    otherwise: Literal["withdrawn", "filtered", "tombstone"] | BadEvent = "withdrawn"
    """What the record counts as if no stream holds the id. A BadEvent counts in any case."""
    by_handle: bool = False
    """Whether `id` is no id, but a value of `withdraw_by`."""

    @property
    def releases(self) -> bool:
        """Whether it frees what a pinned element took. A row that is only filtered out, or unreadable, does not."""
        return self.otherwise in ("withdrawn", "tombstone")


class Filtered(NamedTuple):
    """An event that `where` drops, though it may have been meant to take back or replace an element."""

    id: Id


Other = Marker | Withdrawal | Filtered | BadEvent | Literal["tombstone"]
Offer = tuple[Id, float, Footprint, bytes]
"""An element's id, weight, footprint and payload."""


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
        self.filters_withdrawal = False
        """Whether `where` dropped an event that passes `withdraw_when`."""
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
        """By row. An element that is infeasible even alone weighs 0."""
        self.pieces: list[list[Piece]] = []
        """For each rule, by row."""
        self.terms: list[TermsTuple] | None = None
        """By row, if elements have any."""

    def rows_in(self, indexes: range) -> range:
        return range(bisect_left(self.indexes, indexes.start), bisect_left(self.indexes, indexes.stop))

    def is_filtered(self, index: int) -> bool:
        return self.rows[index] is None and isinstance(self.others.get(index), Filtered | None)

    def offer(self, index: int, row: int, id_of: Callable[[Record], Id]) -> Offer:
        """The element at this index, which has this row. `id_of` names an element by its position."""
        id = self.ids[row] if self.ids else id_of(self.records[index])
        pieces = self.pieces
        if len(pieces) == 2:  # the commonest, at a third of the cost
            return id, self.weights[row], (pieces[0][row], pieces[1][row]), self._payload(index)
        return id, self.weights[row], tuple([column[row] for column in pieces]), self._payload(index)

    def offers(self, run: range, id_of: Callable[[Record], Id]) -> Iterable[Offer | None]:
        """For each of these indexes, the element that is there."""
        if isinstance(self.rows, range):
            return self._offers(run, slice(run.start, run.stop), id_of)
        rows = {index: row for index in run if (row := self.rows[index]) is not None}
        first = min(rows.values(), default=0)
        offers = self._offers(list(rows), slice(first, first + len(rows)), id_of)
        return map(dict(zip(rows, offers, strict=True)).get, run)

    def _offers(self, indexes: Sequence[int], rows: slice, id_of: Callable[[Record], Id]) -> Iterable[Offer]:
        ids = self.ids[rows] if self.ids else map(id_of, map(self.records.__getitem__, indexes))
        footprints = zip(*[column[rows] for column in self.pieces], strict=True)
        payloads = map(self.values.__getitem__ if self._is_plain() else self._payload, indexes)
        return zip(ids, self.weights[rows], footprints, payloads, strict=True)

    def offers_in(self, rows: Sequence[int], id_of: Callable[[Record], Id]) -> Offers:
        """The elements that have these rows."""
        indexes = pick(self.indexes, rows)
        return Offers(
            ids=pick(self.ids, rows) if self.ids else list(map(id_of, pick(self.records, indexes))),
            weights=pick(self.weights, rows),
            pieces=[pick(column, rows) for column in self.pieces],
            events=pick(self.values, indexes) if self._is_plain() else self._payloads(indexes, rows),
        )

    def _payloads(self, indexes: Sequence[int], rows: Sequence[int]) -> list[bytes]:
        if not self.terms or self.keeps_records:
            return list(map(self._payload, indexes))
        schemas = pick(self.schemas, indexes) if self.schemas else repeat(b"")
        return payloads.pack_all(pick(self.values, indexes), schemas, pick(self.terms, rows))

    def _is_plain(self) -> bool:
        """Whether a payload is just the record's value."""
        return self.schemas is None and not self.keeps_records and self.terms is None

    def _payload(self, index: int) -> bytes:
        if self._is_plain():
            return self.values[index]
        record = self.records[index] if self.keeps_records else None
        schema = self.schemas[index] if self.schemas else b""
        terms = self.terms[self.rows[index] or 0] if self.terms else None
        return payloads.pack(self.values[index], schema, record, terms)


def pick(column: Sequence[T], places: Sequence[int]) -> Sequence[T]:
    """Some of a column. The places ascend."""
    if len(places) == len(column):
        return column
    return column[places.start : places.stop] if isinstance(places, range) else list(map(column.__getitem__, places))


def repeated(ids: Sequence[Id]) -> set[Id]:
    return set() if len(set(ids)) == len(ids) else {id for id, count in Counter(ids).items() if count > 1}
