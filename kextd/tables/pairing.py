"""Which rows an element may be paired with. It is planned as a database plans a join.

The equalities in `problem.eligible` make a hash index, and its bound on a distance a grid. The index may offer rows
that are not eligible, and never leaves out one that is: the whole condition is tested on what it offers.
"""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from datetime import tzinfo
from functools import cached_property, partial
from itertools import chain
from operator import attrgetter
from typing import TYPE_CHECKING, NamedTuple, cast

from kextd.codecs.base import Column
from kextd.constraints.fields import Fields
from kextd.constraints.spacing import Point, PointGrid, chord_of
from kextd.expressions import arithmetic, values
from kextd.expressions.columns import Repeated
from kextd.expressions.compiler import is_distance
from kextd.expressions.conditions import equality_class
from kextd.expressions.functions import on_the_globe
from kextd.expressions.syntax import Node, parse
from kextd.problem.tables import Lookups
from kextd.problem.versions import Version
from kextd.tables.joining import Decoders, Facts, Join, Match, Objects, RowFilter
from kextd.tables.store import Row

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from kextd.constraints.arrays import Places

CHUNK = 10_000
"""About how many candidates are worked out at once."""
TESTS = 100_000
"""About how many pairs are tested for their distance at once."""
ENTRY_BYTES = 150
BUCKET_BYTES = 400
"""Estimates of memory. A row's point takes as much again as its entry."""
MARGIN = 1 + 1e-5
"""The grid looks so much further than it is asked to, so that no rounding loses a row."""


class _Near(NamedTuple):
    """`distance_km(...) <= km`, between an element's point and a row's."""

    of_element: Sequence[str]
    of_row: Sequence[str]
    km: float


class _Conditions:
    """What `problem.eligible` demands that an index can serve."""

    def __init__(self, lookups: Lookups) -> None:
        self._lookups = lookups
        self.equal: list[tuple[Node, str]] = []
        """Each an element's field or a constant, and the field of the row that has to equal it."""
        self.near: _Near | None = None
        for node in self._demands(parse(lookups.problem.eligible)) if lookups.problem.eligible else ():
            if node.kind == "compare" and len(node.parts) == 2:
                self._note(node)

    def _demands(self, node: Node) -> Iterator[Node]:
        """The conditions that all have to hold."""
        node = self._spelled_out(node)
        if node.kind != "and":
            yield node
            return
        for part in node.parts:
            yield from self._demands(part)

    def _spelled_out(self, node: Node) -> Node:
        """A computed field as its expression, unless that reads the given field of the same name."""
        problem = self._lookups.problem
        name = str(node.value)
        if node.kind != "field" or name not in problem.fields or name in problem.computed()[name].inputs:
            return node
        return self._spelled_out(parse(problem.fields[name]))

    def _note(self, comparison: Node) -> None:
        (sign,) = cast("tuple[str]", comparison.value)
        left, right = comparison.parts
        for one, other, signs in (left, right, ("<=", "<")), (right, left, (">=", ">")):
            if sign == "==" and (field := self._field_of_row(one)) and self._is_of_element(other):
                self.equal.append((other, field))
            elif sign in signs and other.kind == "number":
                self._note_distance(self._spelled_out(one), float(arithmetic.number(other.value)))

    def _note_distance(self, node: Node, km: float) -> None:
        if not is_distance(node) or (self.near and self.near.km <= km):
            return
        for own, other in (node.parts[:2], node.parts[2:]), (node.parts[2:], node.parts[:2]):
            of_row = list(filter(None, map(self._field_of_row, other)))
            if len(of_row) == 2 and all(part.kind == "field" and self._is_of_element(part) for part in own):
                self.near = _Near([str(part.value) for part in own], of_row, km)

    def _field_of_row(self, node: Node) -> str | None:
        node = self._spelled_out(node)
        name = str(node.value)
        if node.kind != "field":
            return None
        if name in self._lookups.paired_fields:
            return name
        table, _, field = name.partition(".")
        return field if table == self._lookups.pair else None

    def _is_of_element(self, node: Node) -> bool:
        if node.kind == "field":
            return self._lookups.pair not in self._lookups.sources(str(node.value))
        return node.kind in ("number", "constant")


class PairIndex:
    """The rows of the paired table, by what `problem.eligible` asks of them. It is that table's `Watcher`."""

    def __init__(self, lookups: Lookups, decoders: Decoders, zone: tzinfo) -> None:
        assert lookups.pair
        self._table = lookups.pair
        self._decode = decoders.of_rows[lookups.pair]
        self._zone = zone
        self._conditions = conditions = _Conditions(lookups)
        self._grid = PointGrid(chord_of(max(conditions.near.km, 1e-3) * MARGIN)) if conditions.near else None
        self._buckets: dict[tuple[Hashable, int], _Bucket] = {}
        """By the values that have to be equal, and by the cube of the grid."""
        self._bucket_of: dict[int, tuple[Hashable, int]] = {}

    def add(self, rows: Sequence[Row]) -> None:
        objects = Objects(self._decode, [row.data for row in rows])
        fields = Fields(objects.column, {}, range(len(rows)), {})
        hashes = self._hashes([fields[name] for _, name in self._conditions.equal], len(rows))
        points = _points(fields, self._conditions.near and self._conditions.near.of_row)
        for row, equal, point in zip(rows, hashes, points, strict=True):
            if point is not None:
                bucket = self._bucket_of[row.serial] = equal, self._grid.cube(point) if self._grid else 0
                if bucket not in self._buckets:
                    self._buckets[bucket] = _Bucket()
                self._buckets[bucket].add(row, point)

    def remove(self, row: Row) -> None:
        if bucket := self._bucket_of.pop(row.serial, None):
            self._buckets[bucket].remove(row)
            if not self._buckets[bucket]:
                del self._buckets[bucket]

    def nbytes(self) -> int:
        return ENTRY_BYTES * (1 + bool(self._grid)) * len(self._bucket_of) + BUCKET_BYTES * len(self._buckets)

    def _hashes(self, columns: list[Column], size: int) -> Sequence[Hashable]:
        """Values that compare as equal have the same."""
        if not columns:
            return [()] * size
        token = values.ZONE.set(self._zone)
        try:
            return list(zip(*[list(map(equality_class, column)) for column in columns], strict=True))
        finally:
            values.ZONE.reset(token)

    def matches(self, facts: Facts, elements: list[Version], is_wanted: RowFilter | None) -> Iterator[Match]:
        """All pairs that may be eligible, a few at a time, and element by element."""
        fields = Join(facts, elements, None).fields()
        hashes = self._hashes([_column(node, fields) for node, _ in self._conditions.equal], len(elements))
        points = _points(fields, self._conditions.near and self._conditions.near.of_element)
        searches = map(_Search, elements, points, map(self._buckets_at, hashes, points))
        for some in _portions(search for search in searches if search.buckets):
            yield from self._pairs(facts, some, is_wanted)

    def _buckets_at(self, equal: Hashable, point: Point | None) -> "list[_Bucket]":
        if point is None:
            return []
        corner, steps = (self._grid.cube(point, 0.5), self._grid.around) if self._grid else (0, [0])
        return [bucket for step in steps if (bucket := self._buckets.get((equal, corner + step))) is not None]

    def _pairs(self, facts: Facts, searches: "list[_Search]", is_wanted: RowFilter | None) -> Iterator[Match]:
        import numpy as np  # which is loaded when it is first needed

        buckets = list(dict.fromkeys([bucket for search in searches for bucket in search.buckets]))
        rows = list(chain.from_iterable([bucket.rows for bucket in buckets]))
        element, row = _every_pair(searches, buckets)
        if self._grid:
            own = np.array([search.point for search in searches])
            theirs = np.concatenate([bucket.points for bucket in buckets])
            offsets = own.take(element, axis=0) - theirs.take(row, axis=0)
            (near,) = (np.einsum("ij,ij->i", offsets, offsets) <= self._grid.chord**2).nonzero()
            element, row = element[near], row[near]
        stays = np.bincount(row, minlength=len(rows)) > 0
        for test in filter(None, [partial(facts.store[self._table].are_current, as_of=facts.as_of), is_wanted]):
            stays[stays] = test(list(map(rows.__getitem__, stays.nonzero()[0].tolist())))
        element, row = element[stays[row]], row[stays[row]]
        elements = [search.element for search in searches]
        for first in range(0, len(row), CHUNK):
            yield _repeated(elements, element[first : first + CHUNK]), _repeated(rows, row[first : first + CHUNK])


class _Bucket:
    """The rows of one place in the index, whichever windows see them."""

    def __init__(self) -> None:
        self._entries: dict[int, tuple[Row, Point]] = {}
        """By the row's serial."""

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, row: Row, point: Point) -> None:
        self._entries[row.serial] = row, point
        self._forget_lists()

    def remove(self, row: Row) -> None:
        del self._entries[row.serial]
        self._forget_lists()

    def _forget_lists(self) -> None:
        for name in "rows", "points":
            vars(self).pop(name, None)

    @cached_property
    def rows(self) -> list[Row]:
        """By key, so that the order in which they came decides nothing."""
        return sorted([row for row, _ in self._entries.values()], key=attrgetter("key"))

    @cached_property
    def points(self) -> "NDArray[np.float64]":
        import numpy as np

        return np.array([self._entries[row.serial][1] for row in self.rows])


class _Search(NamedTuple):
    """Where one element's rows may lie."""

    element: Version
    point: Point | None
    buckets: list[_Bucket]


def _portions(searches: Iterable[_Search]) -> Iterator[list[_Search]]:
    portion = []
    tests = 0
    for search in searches:
        portion.append(search)
        tests += sum([len(bucket.rows) for bucket in search.buckets])
        if tests >= TESTS:
            yield portion
            portion = []
            tests = 0
    if portion:
        yield portion


def _every_pair(searches: list[_Search], buckets: list[_Bucket]) -> "tuple[Places, Places]":
    """Each element beside each row of its buckets, as places among the searches and among the rows of all buckets."""
    import numpy as np

    numbers = {bucket: number for number, bucket in enumerate(buckets)}
    sizes = np.array([len(bucket.rows) for bucket in buckets])
    searched = np.array([numbers[bucket] for search in searches for bucket in search.buckets])
    searcher = np.repeat(np.arange(len(searches)), [len(search.buckets) for search in searches])
    lengths = sizes[searched]
    shifts = sizes.cumsum()[searched] - lengths.cumsum()
    return np.repeat(searcher, lengths), np.repeat(shifts, lengths) + np.arange(lengths.sum())


def _repeated(items: Sequence[object], places: "Places") -> Repeated:
    """The items at these places."""
    import numpy as np

    is_used = np.bincount(places, minlength=len(items)) > 0
    return Repeated(
        list(map(items.__getitem__, is_used.nonzero()[0].tolist())), (is_used.cumsum() - 1)[places].tolist()
    )


def _column(node: Node, fields: Fields) -> Column:
    if node.kind == "field":
        return fields[str(node.value)]
    return [arithmetic.number(node.value) if node.kind == "number" else node.value] * len(fields)


def _points(fields: Fields, names: Sequence[str] | None) -> Sequence[Point | None]:
    """None for one that is missing, since that is near nothing."""
    if not names:
        return [()] * len(fields)
    own = fields.noting({})
    latitudes, longitudes = map(own.numbers, names)
    points = map(on_the_globe, map(math.radians, latitudes), map(math.radians, longitudes))
    return [None if place in own.failures else point for place, point in enumerate(points)]
