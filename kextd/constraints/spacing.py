"""The geographic constraint: `spacing`.

Points are unit vectors and distances are chords, so neither the poles nor the date line is special.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from math import dist, floor, hypot, sqrt
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field
from pydantic.dataclasses import dataclass

from kextd.constraints.base import CUT_ENTRIES, Cut, Id, RowName, Span
from kextd.constraints.fields import Fields
from kextd.constraints.rule import MOST_NAMED, Index, Residual, Rule, Usage
from kextd.constraints.stated import Constraint, Roles, amounts_in
from kextd.errors import BadEvent
from kextd.expressions.functions import EARTH_RADIUS_KM, on_the_globe
from kextd.expressions.values import Exact
from kextd.settings import STRICT, FieldName

if TYPE_CHECKING:
    from kextd.constraints.arrays import Entries

Point = tuple[float, ...]
CELLS = 3
"""So many cells of the index lie along a chord."""


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Spacing(Constraint, Rule[Point]):
    """Points lie at least `km` apart on the globe."""

    has_rows = has_cuts = True

    type: Literal["spacing"] = "spacing"
    latitude: FieldName
    longitude: FieldName
    km: Annotated[float, Field(ge=1e-6, allow_inf_nan=False)]

    def roles(self) -> Roles:
        return {self.latitude: "number", self.longitude: "number"}

    def meaning(self) -> str:
        return f"The chosen points ({self.latitude}, {self.longitude}) lie at least {self.km:g} km apart"

    def measures(self, fields: Fields) -> Iterator[tuple[str, Iterable[Exact]]]:
        return (amounts_in(fields, field) for field in (self.latitude, self.longitude))

    def counted(self, part: int) -> dict[str, object]:
        return {"latitude": self.latitude, "longitude": self.longitude}

    def piece_type(self) -> object:
        return Point

    def extendibility(self, sizes: Span | None) -> int:
        return 5

    @cached_property
    def chord(self) -> float:
        return chord_of(self.km)

    def read(self, fields: Fields) -> list[Point]:
        return fields.each(self._point, fields.numbers(self.latitude), fields.numbers(self.longitude), blank=())

    def _point(self, latitude: float, longitude: float) -> Point:
        return on_the_globe(_angle(latitude, self.latitude, -90, 90), _angle(longitude, self.longitude, -180, 360))

    def piece_bytes(self, point: Point) -> int:
        return 150

    def index(self) -> Index[Point]:
        return _Shadows(self.chord)

    def usage(self, *, names_ids: bool = False) -> Usage[Point]:
        return _Points(self)

    @cached_property
    def _lattice(self) -> tuple[float, float]:
        """The distance between posts, and how far each reaches."""
        return self.chord / 4, self.chord * 0.499999

    def rows(self, point: Point) -> list[tuple[RowName, float]]:
        """A row for each *post*, or lattice point, within half a chord. Any two points so near one post conflict.

        The lattice is square on each face of a cube around the globe, and is cast onto the globe along
        the face's axis. A point uses the posts of the face that it lies under.
        """
        sizes = abs(point[0]), abs(point[1]), abs(point[2])
        axis = sizes.index(max(sizes))
        u = point[axis - 2]
        v = point[axis - 1]
        height = sizes[axis]
        face = axis + 3 * (point[axis] < 0)
        step, reach = self._lattice
        along = range(math.ceil((v - reach) / step), floor((v + reach) / step) + 1)
        return [
            ((face, i, j), 1.0)
            for i in range(math.ceil((u - reach) / step), floor((u + reach) / step) + 1)
            for j in along
            if hypot(u - (a := i * step), v - (b := j * step), height - sqrt(max(1 - a * a - b * b, 0))) < reach
        ]

    def entries(self, points: Sequence[Point]) -> "Entries":
        return _posts(points, *self._lattice)

    def conflicts(self, points: Sequence[Point]) -> list[Cut] | None:
        return self.cuts(points)

    def cuts(self, points: Sequence[Point]) -> list[Cut] | None:
        """Cliques, grown greedily until every conflict lies in one."""
        grid = PointGrid(self.chord)
        if sum(count**2 for count in Counter(map(grid.cube, points)).values()) > CUT_ENTRIES * len(points):
            return None
        cliques = []
        near: list[set[int]] = []
        for i, point in enumerate(points):
            near.append(set(earlier := grid.near(point)))
            for other in earlier:
                near[other].add(i)
            grid.add(point, i)
        uncovered = [set(others) for others in near]
        for i, rest in enumerate(uncovered):
            while rest:
                clique = [i, min(rest)]
                common = near[i] & near[clique[1]]
                while common:
                    clique.append(min(common & rest or common))
                    common &= near[clique[-1]]
                for member in clique:
                    uncovered[member].difference_update(clique)
                cliques.append(Cut(clique))
        return cliques


def chord_of(km: float) -> float:
    """A distance on the globe, as a straight line between two points on the unit sphere."""
    angle = km / EARTH_RADIUS_KM
    return 2 * math.sin(angle / 2) if angle <= math.pi else 3.0


def _angle(degrees: float, field: str, least: int, most: int) -> float:
    if not least <= degrees <= most:
        raise BadEvent(f"{degrees} is outside {least} to {most} degrees", field)
    return math.radians(degrees)


def _posts(points: Sequence[Sequence[float]], step: float, reach: float) -> "Entries":
    """`Spacing.rows`, for all points at once."""
    import numpy as np

    from kextd.constraints.arrays import Entries

    xyz = np.array(points).reshape(-1, 3)
    column = np.arange(len(points))
    axis = np.abs(xyz).argmax(1)
    u, v, height = (xyz[column, axis - n] for n in (2, 1, 0))
    low_i = np.ceil((u - reach) / step)
    low_j = np.ceil((v - reach) / step)
    found = []
    for right, up in np.ndindex(4, 4):
        i = low_i + right
        j = low_j + up
        rest = np.maximum(1 - (i * step) ** 2 - (j * step) ** 2, 0)
        near = (u - i * step) ** 2 + (v - j * step) ** 2 + (np.abs(height) - np.sqrt(rest)) ** 2 < reach**2
        found.append(np.stack([axis + 3 * (height < 0), i, j, column])[:, near].astype(np.intp))
    face, across, along, column = np.concatenate(found, axis=1)
    _, line = np.unique(across * 6 + face, return_inverse=True)
    _, place = np.unique(along, return_inverse=True)
    _, one, row = np.unique(line * len(place) + place, return_index=True, return_inverse=True)
    names = list(zip(face[one].tolist(), across[one].tolist(), along[one].tolist(), strict=True))
    return Entries(names, row, column, np.ones(len(row)))


class PointGrid:
    """Points with a number each, in cubes two chords wide: what is near a point lies in eight cubes."""

    __slots__ = ("around", "chord", "count", "cubes", "side")

    def __init__(self, chord: float) -> None:
        self.chord = chord
        self.count = 0
        self.side = side = int(1 / chord) + 5
        """More cubes than lie along an axis, so that a cube's three coordinates make one number."""
        self.around = [(x * side + y) * side + z for x in (0, 1) for y in (0, 1) for z in (0, 1)]
        self.cubes: dict[int, list[tuple[Point, int]]] = {}

    def cube(self, point: Point, shift: float = 0.0) -> int:
        x, y, z = point
        width = 2 * self.chord
        side = self.side
        return (floor(x / width - shift) * side + floor(y / width - shift)) * side + floor(z / width - shift)

    def near(self, point: Point) -> list[int]:
        """The numbers of the points that are too close to this one."""
        low = self.cube(point, 0.5)
        chord = self.chord
        within = self.cubes.get
        return [n for step in self.around for other, n in within(low + step, ()) if dist(point, other) < chord]

    def add(self, point: Point, sets: int) -> None:
        self.cubes.setdefault(self.cube(point), []).append((point, sets))
        self.count += 1

    def remove(self, point: Point) -> int:
        """Remove a point, and return the number that it was added with."""
        cube = self.cube(point)
        entry = next(entry for entry in self.cubes[cube] if entry[0] == point)
        self.cubes[cube].remove(entry)
        if not self.cubes[cube]:
            del self.cubes[cube]
        self.count -= 1
        return entry[1]

    def nbytes(self) -> int:
        return 500 + 160 * len(self.cubes) + 90 * self.count


class _Shadows:
    """The index. A small cell that lies wholly near a point is in its *shadow*, and there a look-up says no."""

    __slots__ = ("depth", "grid", "scale", "shadows")

    def __init__(self, chord: float) -> None:
        self.grid = PointGrid(chord)
        self.scale = CELLS / chord
        self.depth = chord * (1 - 0.87 / CELLS)
        """A cell whose middle is so near a point is in its shadow: half its diagonal is √3 / 2 of its side."""
        self.shadows: dict[tuple[int, int, int], int] = {}
        """For some cells, some of the sets that have such a point. They are noted as they are met."""

    def free(self, point: Point, among: int) -> int:
        x, y, z = point
        scale = self.scale
        cell = round(x * scale), round(y * scale), round(z * scale)
        among &= ~self.shadows.get(cell, 0)
        if not among:
            return 0
        grid = self.grid
        chord = grid.chord
        low = grid.cube(point, 0.5)
        for step in grid.around:
            for other, sets in grid.cubes.get(low + step, ()):
                if sets & among and dist(point, other) < chord:
                    if dist(other, [at / scale for at in cell]) < self.depth:
                        self.shadows[cell] = self.shadows.get(cell, 0) | sets
                    among &= ~sets
                    if not among:
                        return 0
        return among

    def add(self, point: Point, sets: int) -> None:
        self.grid.add(point, sets)

    def nbytes(self) -> int:
        """It counts shadows by the points, since those that were noted depend on what was asked."""
        return self.grid.nbytes() + 300 * self.grid.count


class _Points(Usage[Point]):
    """The usage. A point's key is its number. One that is not too close to any of them is bound by the rule alone."""

    def __init__(self, rule: Spacing) -> None:
        self._rule = rule
        self._grid = PointGrid(rule.chord)
        self._ids: dict[int, Id] = {}
        self._count = 0

    def use_type(self) -> object:
        return Point

    def add(self, point: Point, id: Id) -> None:
        self._count += 1
        self._ids[self._count] = id
        self._grid.add(point, self._count)

    def remove(self, point: Point, id: Id) -> Iterable[str]:
        number = self._grid.remove(point)
        del self._ids[number]
        return (str(number),)

    def obstacles(self, points: Sequence[Point]) -> list[str | None]:
        return [str(near[0]) if near else None for near in map(self._grid.near, points)]

    def residual(self, points: Sequence[Point]) -> Residual:
        return Residual(self._rule, points)

    def nbytes(self) -> int:
        return self._grid.nbytes() + 230 * len(self._ids)

    def in_the_way(self, key: str, point: Point) -> list[Id]:
        return [self._ids[number] for number in self._grid.near(point)[:MOST_NAMED]]
