"""The rules behind `count` and `capacity`: how often each key is used."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import chain, islice, repeat, zip_longest
from operator import sub
from typing import TYPE_CHECKING, cast

from kextd.constraints.base import Cut, Index, P, Prices, RowName, Rows, Sized, Span, count_up
from kextd.constraints.fields import Fields

if TYPE_CHECKING:
    from kextd.constraints.arrays import Entries, Shape

Keys = str | tuple[str, ...]
"""The distinct keys of an event. A rule on one field gives a lone key bare, which is smaller and faster."""
LimitedKeys = tuple[Keys, int | tuple[int, ...]]
"""Keys with the limit that their event gave them all; or, at a window's close, with the latest limit of each."""

BULK_KEYS = 8
"""How many of an event's keys are looked up in bulk."""
_interned = lru_cache(4096)(int)
"""Most keys end up with one of a few masks. One object for each stays in the processor's cache."""


def each(keys: Keys) -> tuple[str, ...]:
    return (keys,) if isinstance(keys, str) else keys


def _all_bare(pieces: Sequence[Keys]) -> bool:
    try:
        "".join(cast(Sequence[str], pieces))  # the fastest test that all are text
    except TypeError:
        return False
    return True


def _shared_keys(pieces: Sequence[Keys]) -> Iterable[tuple[str, list[int]]]:
    """Each key that several pieces have, and their places."""
    named = pieces if _all_bare(pieces) else [*chain.from_iterable(map(each, pieces))]
    if len(set(named)) == len(named):
        return ()
    first: dict[str, int] = {}
    shared: dict[str, list[int]] = {}
    for i, keys in enumerate(pieces):
        for key in (keys,) if type(keys) is str else keys:
            if (earliest := first.setdefault(key, i)) != i:
                shared.setdefault(key, [earliest]).append(i)
    return shared.items()


def _quotas(pieces: Sequence[Keys], limit: int, limits: Mapping[str, int]) -> "Shape | None":
    """One quota if each piece has one key. Two if each has two, and no key is ever both a first and a second."""
    from kextd.constraints import arrays

    if _all_bare(pieces):
        return [arrays.quota(cast(Sequence[str], pieces), limit, limits)]
    if set(map(len, map(each, pieces))) != {2}:
        return None
    firsts, seconds = zip(*pieces, strict=True)
    if not set(firsts).isdisjoint(seconds):
        return None
    return [arrays.quota(firsts, limit, limits), arrays.quota(seconds, limit, limits)]


class _Counters:
    """The index: how often each key is used, in each set."""

    __slots__ = ("limit", "limits", "open", "planes")

    def __init__(self, limit: int, limits: Mapping[str, int]) -> None:
        self.limit = limit
        self.limits = limits
        self.open: dict[Hashable, int] = {}
        """For each key that is full in some set, the sets in which it is not."""
        self.planes: dict[str, list[int]] = {}

    def free(self, keys: Keys, among: int) -> int:
        if type(keys) is str:
            return among & self.open.get(keys, -1)
        for key in keys:
            among &= self.open.get(key, -1)
        return among

    def add(self, keys: Keys, sets: int) -> None:
        if type(keys) is not str:
            for key in keys:
                self.add(key, sets)
            return
        if (limit := self.limits.get(keys, self.limit) if self.limits else self.limit) > 1:
            self.planes[keys], sets = count_up(self.planes.get(keys), limit, sets)
        if sets:
            self.open[keys] = _interned(self.open.get(keys, -1) & ~sets)

    def nbytes(self) -> int:
        return 200 + 50 * len(self.open) + (120 + 30 * self.limit.bit_length()) * len(self.planes)


class _Counting(Sized[P]):
    """A rule whose k is the most keys that an event has."""

    def __init__(self, read: Callable[[Fields], list[P]], fields: int, max_keys: int | None) -> None:
        self.read = read
        self._fields = fields
        self._max_keys = max_keys

    @property
    def open_ended(self) -> bool:
        return self._max_keys is None

    def extendibility(self, sizes: Span | None) -> int:
        return self._max_keys or max(self._fields, int(sizes.most) if sizes else 1)

    def _with_table(self, limit: int, limits: Mapping[str, int]) -> "KeyCounts":
        return KeyCounts(cast("Callable[[Fields], list[Keys]]", self.read), limit, limits, self._fields, self._max_keys)


class KeyCounts(_Counting[Keys], Rows[Keys]):
    """Each key is used at most `limit` times, or as often as `limits` says."""

    piece_type = Keys
    blank: Keys = ()

    def __init__(
        self,
        read: Callable[[Fields], list[Keys]],
        limit: int,
        limits: Mapping[str, int],
        fields: int = 1,
        max_keys: int | None = 1,
    ) -> None:
        super().__init__(read, fields, max_keys)
        self.limit = limit
        self.limits = limits

    def with_limits(self, limits: Mapping[str, int]) -> "KeyCounts":
        """The same rule with another table of limits."""
        return self._with_table(self.limit, limits)

    def index(self) -> Index[Keys]:
        return _Counters(self.limit, self.limits)

    def size(self, keys: Keys) -> int | None:
        return None if type(keys) is str or len(keys) <= self._fields else len(keys)

    def sizes(self, pieces: Sequence[Keys]) -> Iterable[int | None]:
        plain = _all_bare(pieces) if self._fields == 1 else max(map(len, pieces), default=0) <= self._fields
        return () if plain else map(self.size, pieces)

    def rows(self, keys: Keys) -> Iterable[tuple[RowName, float]]:
        return [(key, 1.0) for key in each(keys)]

    def entries(self, pieces: Sequence[Keys]) -> "Entries":
        from kextd.constraints import arrays

        return arrays.keyed(pieces)

    def room(self, row: RowName) -> float:
        return self.limits.get(str(row), self.limit)

    def conflicts(self, pieces: Sequence[Keys]) -> list[Cut]:
        cuts = [Cut(users, self.limits.get(key, self.limit)) for key, users in _shared_keys(pieces)]
        return [cut for cut in cuts if len(cut.members) > cut.limit]

    def shape(self, pieces: Sequence[Keys]) -> "Shape | None":
        return _quotas(pieces, self.limit, self.limits)

    def price(self, keys: Keys, prices: Prices) -> float:
        if type(keys) is str:
            return prices.get(keys, 0.0)
        total = 0.0
        for key in keys:
            total += prices.get(key, 0.0)
        return total

    def _columns(self, pieces: Sequence[Keys]) -> Iterable[Sequence[Keys]]:
        """The first keys of all pieces, then the second, and so on. A tuple among lone keys is in no table."""
        return [pieces] if self._fields == 1 else islice(zip_longest(*pieces, fillvalue=()), BULK_KEYS)

    def first_keys(self, pieces: Sequence[Keys]) -> Iterable[Hashable]:
        return pieces if self._fields == 1 else map(next, map(iter, pieces), repeat(()))

    def open_sets(self, index: Index[Keys]) -> Mapping[Hashable, int]:
        return cast(_Counters, index).open

    def free_each(self, index: Index[Keys], pieces: Sequence[Keys], among: Iterable[int]) -> Iterable[int]:
        open_in = cast(_Counters, index).open.get
        for keys in self._columns(pieces):
            among = [sets and sets & open_in(key, -1) for sets, key in zip(among, keys, strict=True)]
        return among

    def less_prices(self, pieces: Sequence[Keys], prices: Prices, weights: Iterable[float]) -> Iterable[float]:
        for keys in self._columns(pieces):
            weights = map(sub, weights, map(cast(Mapping[Keys, float], prices).get, keys, repeat(0.0)))
        return weights


class _CarriedCounters:
    """The index, where limits come with the events."""

    __slots__ = ("counters",)

    def __init__(self) -> None:
        self.counters: dict[object, _Counters] = {}
        """By limit. A key whose elements are all gone may come back with another."""

    def free(self, piece: LimitedKeys, among: int) -> int:
        return counters.free(piece[0], among) if (counters := self.counters.get(piece[1])) else among

    def add(self, piece: LimitedKeys, sets: int) -> None:
        keys, limit = piece
        (self.counters.get(limit) or self.counters.setdefault(limit, _Counters(cast(int, limit), {}))).add(keys, sets)

    def nbytes(self) -> int:
        some = [counters.nbytes() for counters in islice(self.counters.values(), 50)]
        return 200 + sum(some) * len(self.counters) // max(len(some), 1)


class CarriedKeyCounts(_Counting[LimitedKeys], Rows[LimitedKeys]):
    """Each key is used at most as often as its events say."""

    piece_type = LimitedKeys

    def __init__(
        self, read: Callable[[Fields], list[LimitedKeys]], limit_field: str, fields: int, max_keys: int | None
    ) -> None:
        super().__init__(read, fields, max_keys)
        self.limit_field = limit_field

    def with_limits(self, limits: Mapping[str, int]) -> KeyCounts:
        """A rule whose pieces are just the keys, and whose limits all come from this table."""
        return self._with_table(1, limits)

    def index(self) -> Index[LimitedKeys]:
        return _CarriedCounters()

    def size(self, piece: LimitedKeys) -> int | None:
        return len(each(piece[0])) or None

    def carried(self, piece: LimitedKeys) -> Iterable[tuple[str, int]]:
        keys, limit = piece
        return zip(each(keys), limit if isinstance(limit, tuple) else repeat(limit), strict=False)

    def rows(self, piece: LimitedKeys) -> Iterable[tuple[RowName, float]]:
        return [(key, 1 / limit) for key, limit in self.carried(piece)]

    def shape(self, pieces: Sequence[LimitedKeys]) -> "Shape | None":
        limits = dict(chain.from_iterable(map(self.carried, pieces)))
        return _quotas([keys for keys, _ in pieces], 0, limits)

    def conflicts(self, pieces: Sequence[LimitedKeys]) -> list[Cut]:
        shared = _shared_keys([keys for keys, _ in pieces])
        cuts = [Cut(users, dict(self.carried(pieces[users[0]]))[key]) for key, users in shared]
        return [cut for cut in cuts if len(cut.members) > cut.limit]
