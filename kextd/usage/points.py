"""The usage of `spacing`: where the pinned points are."""

from collections.abc import Iterable, Sequence

from kextd.constraints.spacing import Point, PointGrid, Spacing
from kextd.usage.base import Residual


class Points:
    """A point's key is its number. One that is not too close to any of them is bound by the rule alone."""

    use_type = Point

    def __init__(self, rule: Spacing) -> None:
        self._rule = rule
        self._grid = PointGrid(rule.chord)
        self._count = 0

    def use(self, point: Point) -> Point:
        return point

    def add(self, point: Point) -> None:
        self._count += 1
        self._grid.add(point, self._count)

    def remove(self, point: Point) -> Iterable[str]:
        return (str(self._grid.remove(point)),)

    def obstacles(self, points: Sequence[Point]) -> list[str | None]:
        return [str(near[0]) if near else None for near in map(self._grid.near, points)]

    def residual(self, points: Sequence[Point]) -> Residual:
        return Residual(self._rule, points)
