"""The usage of `count` and `capacity`: how many pinned elements have each key."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import cast

from kextd.constraints.counters import CarriedKeyCounts, KeyCounts, Keys, LimitedKeys, each
from kextd.expressions.values import Exact
from kextd.usage.base import Draw, Gauge, Residual, Row, summed_rows


class _Counts:
    """What the two kinds have in common."""

    use_type = Keys

    def __init__(self) -> None:
        self._used: dict[str, int] = {}

    def add(self, keys: Keys) -> None:
        for key in (keys,) if type(keys) is str else keys:
            self._used[key] = self._used.get(key, 0) + 1

    def remove(self, keys: Keys) -> Iterable[str]:
        for key in each(keys):
            self._used[key] -= 1
            if not self._used[key]:
                del self._used[key]
        return each(keys)


class CountUsage(_Counts):
    """Where the limits are in the configuration."""

    def __init__(self, rule: KeyCounts) -> None:
        super().__init__()
        self._rule = rule

    def use(self, keys: Keys) -> Keys:
        return keys

    def _rooms(self, pieces: Sequence[Keys]) -> dict[str, int]:
        """What is left of those of their keys that are in use."""
        distinct = set(pieces)
        keys = distinct if set(map(type, distinct)) == {str} else chain.from_iterable(map(each, distinct))
        limits = self._rule.limits
        limit = self._rule.limit
        return {key: limits.get(key, limit) - self._used[key] for key in self._used.keys() & keys}

    def obstacles(self, pieces: Sequence[Keys]) -> list[str | None]:
        full = {key: key for key, room in self._rooms(pieces).items() if room <= 0}
        if not full:
            return [None] * len(pieces)
        if set(map(type, pieces)) == {str}:
            return list(map(full.get, cast("Sequence[str]", pieces)))
        return [full.get(keys) if type(keys) is str else next(filter(full.__contains__, keys), None) for keys in pieces]

    def residual(self, pieces: Sequence[Keys]) -> Residual:
        rooms = self._rooms(pieces)
        if not rooms:
            return Residual(self._rule, pieces)
        listed = self._rule.limits
        keys = chain.from_iterable(map(each, pieces)) if listed else ()
        return Residual(self._rule.with_limits({key: listed[key] for key in keys if key in listed} | rooms), pieces)

    def draws(self, keys: Keys) -> Iterable[Draw]:
        return [Draw(key, 1.0, 0.0) for key in each(keys)]

    def left(self, key: str, limit: float | Exact) -> float:
        return self._rule.room(key) - self._used.get(key, 0)

    def gauges(self, pieces: Sequence[Keys]) -> dict[str, Gauge]:
        keys = dict.fromkeys(chain.from_iterable(map(each, pieces)))
        return {key: Gauge(self._used.get(key, 0), int(self._rule.room(key))) for key in keys}

    def rows(self, pieces: Sequence[Keys]) -> list[Row]:
        return summed_rows(map(self.draws, pieces), self.gauges(pieces))


class CarriedCountUsage(_Counts):
    """Where the limits come with the events. All pieces that have a key must give it the same limit."""

    def __init__(self, rule: CarriedKeyCounts) -> None:
        super().__init__()
        self._rule = rule

    def use(self, piece: LimitedKeys) -> Keys:
        return piece[0]

    def _limits(self, pieces: Sequence[LimitedKeys]) -> dict[str, int]:
        return dict(chain.from_iterable(map(self._rule.carried, pieces)))

    def obstacles(self, pieces: Sequence[LimitedKeys]) -> list[str | None]:
        full = {key for key, limit in self._limits(pieces).items() if self._used.get(key, 0) >= limit}
        return [next(filter(full.__contains__, each(keys)), None) for keys, _ in pieces]

    def residual(self, pieces: Sequence[LimitedKeys]) -> Residual:
        rooms = {key: limit - self._used.get(key, 0) for key, limit in self._limits(pieces).items()}
        return Residual(self._rule.with_limits(rooms), [keys for keys, _ in pieces])

    def with_limits(self, piece: LimitedKeys, limits: Sequence[Exact]) -> LimitedKeys:
        return piece[0], tuple(map(int, limits))

    def draws(self, piece: LimitedKeys) -> Iterable[Draw]:
        return [Draw(key, 1.0, limit) for key, limit in self._rule.carried(piece)]

    def left(self, key: str, limit: float | Exact) -> float:
        return float(limit) - self._used.get(key, 0)

    def gauges(self, pieces: Sequence[LimitedKeys]) -> dict[str, Gauge]:
        return {key: Gauge(self._used.get(key, 0), limit) for key, limit in self._limits(pieces).items()}

    def rows(self, pieces: Sequence[LimitedKeys]) -> list[Row]:
        return summed_rows(map(self.draws, pieces), self.gauges(pieces))
