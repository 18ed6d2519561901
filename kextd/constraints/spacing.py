"""The geographic constraint: `spacing`.

Points are unit vectors and distances are chords, so neither the poles nor the date line is special.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Annotated, ClassVar, Literal

from pydantic import Field
from pydantic.dataclasses import dataclass

from kextd.constraints.base import CUT_ENTRIES, Cut, Cuts, Index, Rows, Rule, Span
from kextd.constraints.fields import Fields
from kextd.constraints.stated import Constraint, Roles
from kextd.errors import BadEvent
from kextd.settings import STRICT, FieldName

Point = tuple[float, ...]
EARTH_RADIUS_KM = 6371.0088


class _Grid:
    """Points with a number each, in cubes two chords wide: what is near a point lies in eight cubes."""

    __slots__ = ("chord", "count", "cubes")

    def __init__(self, chord: float) -> None:
        self.chord = chord
        self.cubes: dict[tuple[int, ...], list[tuple[Point, int]]] = {}
        self.count = 0

    def near(self, point: Point) -> Iterator[int]:
        """The numbers of the points that are too close to this one."""
        lows = [math.floor(axis / (2 * self.chord) - 0.5) for axis in point]
        for cube in product(*[(low, low + 1) for low in lows]):
            for other, number in self.cubes.get(cube, ()):
                if math.dist(point, other) < self.chord:
                    yield number

    def free(self, point: Point, among: int) -> int:
        for sets in self.near(point):
            among &= ~sets
            if not among:
                break
        return among

    def add(self, point: Point, sets: int) -> None:
        cube = tuple(math.floor(axis / (2 * self.chord)) for axis in point)
        self.cubes.setdefault(cube, []).append((point, sets))
        self.count += 1

    def nbytes(self) -> int:
        return 150 + 200 * len(self.cubes) + 210 * self.count


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Spacing(Constraint, Rows[Point], Cuts[Point]):
    """Points lie at least `km` apart on the globe."""

    piece_type: ClassVar[object] = Point
    type: Literal["spacing"] = "spacing"
    latitude: FieldName
    longitude: FieldName
    km: Annotated[float, Field(ge=1e-6, allow_inf_nan=False)]

    def roles(self) -> Roles:
        return {self.latitude: "number", self.longitude: "number"}

    def meaning(self) -> str:
        return f"The chosen points ({self.latitude}, {self.longitude}) lie at least {self.km:g} km apart"

    def _rules(self) -> Sequence[Rule[Point]]:
        return [self]

    def extendibility(self, sizes: Span | None = None) -> int:
        return 5

    @cached_property
    def _chord(self) -> float:
        angle = self.km / EARTH_RADIUS_KM
        return 2 * math.sin(angle / 2) if angle <= math.pi else 3.0

    def read(self, fields: Fields) -> list[Point]:
        return fields.each(self._point, fields.numbers(self.latitude), fields.numbers(self.longitude), blank=())

    def _point(self, latitude: float, longitude: float) -> Point:
        north, east = _angle(latitude, self.latitude, -90, 90), _angle(longitude, self.longitude, -180, 360)
        return math.cos(north) * math.cos(east), math.cos(north) * math.sin(east), math.sin(north)

    def index(self) -> Index[Point]:
        return _Grid(self._chord)

    def rows(self, point: Point) -> Iterator[tuple[Hashable, float]]:
        """Posts stand on a lattice, and points within half a chord of one post all conflict.

        The lattice is square on each face of a cube around the globe, and is cast onto the globe along
        the face's axis. A point uses the posts of the face that it lies under.
        """
        axis = max(range(3), key=lambda i: abs(point[i]))
        u, v, height = point[axis - 2], point[axis - 1], point[axis]
        step, reach = self._chord / 4, self._chord * 0.499999
        across = [range(math.ceil((at - reach) / step), math.floor((at + reach) / step) + 1) for at in (u, v)]
        for i, j in product(*across):
            rest = 1 - (i * step) ** 2 - (j * step) ** 2
            if math.dist((u, v, abs(height)), (i * step, j * step, math.sqrt(max(rest, 0)))) < reach:
                yield (axis + 3 * (height < 0), i, j), 1.0

    def cuts(self, points: Sequence[Point]) -> list[Cut] | None:
        """Cliques, grown greedily until every conflict lies in one."""
        grid = _Grid(self._chord)
        for i, point in enumerate(points):
            grid.add(point, i)
        if sum(len(cube) ** 2 for cube in grid.cubes.values()) > CUT_ENTRIES * len(points):
            return None
        cliques = []
        near = [set(grid.near(point)) - {i} for i, point in enumerate(points)]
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


def _angle(degrees: float, field: str, least: int, most: int) -> float:
    if not least <= degrees <= most:
        raise BadEvent(f"{degrees} is outside {least} to {most} degrees", field)
    return math.radians(degrees)
