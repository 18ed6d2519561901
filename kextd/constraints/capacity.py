"""The counting constraints, `count` and `capacity`: how often each key is used."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import chain, islice, repeat, zip_longest
from operator import eq, sub
from typing import TYPE_CHECKING, Annotated, Literal, cast

from pydantic import Field
from pydantic.dataclasses import dataclass

from kextd.constraints.base import Cut, Id, Piece, Prices, RowName, Span, count_up
from kextd.constraints.fields import Fields
from kextd.constraints.rule import Draw, Gauge, Index, P, Residual, Rule, SummedUsage, Usage
from kextd.constraints.stated import Constraint, Limited, Roles, Whole, listing
from kextd.errors import BadEvent
from kextd.expressions import values
from kextd.expressions.values import Exact
from kextd.settings import STRICT, FieldName

if TYPE_CHECKING:
    from kextd.constraints.arrays import Entries, Quota, Shape

Keys = str | tuple[str, ...]
"""The distinct keys of an event. A rule on one field gives a lone key bare, which is smaller and faster."""
LimitedKeys = tuple[Keys, int | tuple[int, ...]]
"""Keys with the limit that their event gave them all; or, at a window's close, with the latest limit of each."""

MAX_KEYS = 10_000
KEY_BYTES = 70
BULK_KEYS = 8
"""How many of an event's keys are looked up in bulk."""
_interned = lru_cache(4096)(int)
"""Most keys end up with one of a few masks. One object for each stays in the processor's cache."""


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Count(Constraint):
    """At most `limit` elements."""

    type: Literal["count"] = "count"
    limit: Whole

    def roles(self) -> Roles:
        return {}

    def meaning(self) -> str:
        return "At most one event is chosen" if self.limit == 1 else f"At most {self.limit:,} events are chosen"

    def stated_limit(self, key: str) -> int:
        return self.limit

    def _rules(self) -> Sequence[Rule[Keys]]:
        return [KeyCounts(self._read, self.limit, {})]

    def _read(self, fields: Fields) -> list[Keys]:
        if not self.limit:
            fields.rule_out([True] * len(fields))
        return [""] * len(fields)


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Capacity(Limited):
    """Each key in `fields` is used by at most `limit` elements, or by as many as its own limit says."""

    type: Literal["capacity"] = "capacity"
    fields: Annotated[list[FieldName], Field(min_length=1)]
    keys: Literal["shared", "separate", "combined"] | None = None
    limit: Whole | None = None
    limits: dict[str, Whole] = Field(default_factory=dict)
    separator: Annotated[str, Field(min_length=1)] | None = None
    max_keys: Annotated[int, Field(ge=1, le=MAX_KEYS)] | None = None

    def __post_init__(self) -> None:
        self._check_limits(self.fields)
        if self.keys == "combined" and self.separator:
            raise ValueError('keys = "combined" makes one key of all the fields, so it takes no separator')

    def roles(self) -> Roles:
        return self._limit_roles(self.fields)

    def meaning(self) -> str:
        if self.keys == "combined":
            what = f"Each combination of {' and '.join(self.fields)} is"
        elif self.keys == "separate" and self.fields[1:]:
            what = f"Each {' and each '.join(self.fields)} is"
        else:
            what = f"Each value in {' or '.join(self.fields)} is" if self.fields[1:] else f"Each {self.fields[0]} is"
        if self.limit_field or self.table:
            return f"{what} chosen no more often than {self._limit_in_words()}"
        times = {1: "once", 2: "twice"}.get(self.limit or 0, f"{self.limit:,} times")
        return f"{what} chosen at most {times}"

    def measures(self, fields: Fields) -> Iterator[tuple[str, Iterable[Exact]]]:
        if self.keys == "combined":
            return
        unbounded = replace(self, max_keys=None)
        for names in self.key_spaces():
            own = fields.noting({})
            yield (
                f"keys in {listing(names)}",
                own.of_sound([len(each(keys)) for keys in unbounded.read_keys(names, own)]),
            )

    def keys_by_field(self, fields: Fields) -> Iterator[tuple[str, Sequence[str]]]:
        if self.keys == "combined":
            yield listing(self.fields), fields.keys(self.fields)
            return
        for field in self.fields:
            plain = not self.separator and fields.texts(field)
            yield field, plain or [key for keys in self.read_keys([field], fields) for key in each(keys)]

    def has_open_range(self) -> bool:
        return bool(self.separator) and not self.max_keys

    def counted(self, part: int) -> dict[str, object]:
        return {"fields": self.key_spaces()[part], "combined": self.keys == "combined"}

    def key_spaces(self) -> list[list[str]]:
        """The fields of each of its rules."""
        return [[field] for field in self.fields] if self.keys == "separate" else [self.fields]

    def _rules(self) -> Sequence[Rule[Piece]]:
        return list(map(self._rule, self.key_spaces()))

    def _rule(self, names: list[str]) -> Rule[Piece]:
        count, most = (1, 1) if self.keys == "combined" else (len(names), self.max_keys)
        if self.limit_field:
            return CarriedKeyCounts(partial(self._read_carried, names), self.limit_field, count, most)
        return KeyCounts(partial(self._read, names), self.limit or 0, self.limits, count, most)

    @cached_property
    def _all_have_room(self) -> bool:
        return bool(self.limit) and all(self.limits.values())

    def _read(self, names: list[str], fields: Fields) -> list[Keys]:
        pieces = self.read_keys(names, fields)
        if not self._all_have_room:
            field = listing(names)
            fields.rule_out(
                fields.each(lambda keys: 0 in [self.limit_of(k, field) for k in each(keys)], pieces, blank=0)
            )
        return pieces

    def _read_carried(self, names: list[str], fields: Fields) -> list[LimitedKeys]:
        pieces = self.read_keys(names, fields)
        limits = cast(list[int], self.read_limits(fields, (), None))
        fields.rule_out(keys != () and not limit for keys, limit in zip(pieces, limits, strict=True))
        return list(zip(pieces, limits, strict=True))

    def read_keys(self, names: list[str], fields: Fields) -> list[Keys]:
        """The keys that each event has in these fields."""
        if self.keys == "combined":
            return cast(list[Keys], fields.keys(names))
        if not self.separator and len(names) <= 2 and (first := fields.texts(names[0])):
            if len(names) == 1:
                return cast("list[Keys]", first)
            if self.max_keys != 1 and (second := fields.texts(names[1])):
                if any(map(eq, first, second)):
                    return [(a,) if a == b else (a, b) for a, b in zip(first, second, strict=True)]
                return list(zip(first, second, strict=True))
        return fields.each(partial(self._keys, names), *map(fields.__getitem__, names), blank=())

    def _keys(self, names: list[str], *cells: object) -> Keys:
        keys: dict[str, None] = {}
        for name, cell in zip(names, cells, strict=True):
            if type(cell) is str and self.separator:
                cell = [part for spaced in cell.split(self.separator) if (part := spaced.strip())]
            for item in cell if type(cell) is list else (cell,):
                keys[item if type(item) is str else values.key(item, name)] = None
        if len(keys) > (most := self.max_keys or MAX_KEYS):
            raise BadEvent(f"names {len(keys)} keys, more than max_keys = {most}", listing(names))
        return next(iter(keys)) if len(keys) == len(names) == 1 else tuple(keys)


# The rules


class _Counting(Rule[P]):
    """A rule whose k is the most keys that an event has."""

    has_rows = has_shape = True

    def __init__(self, read: Callable[[Fields], list[P]], fields: int, max_keys: int | None) -> None:
        self._read = read
        self._fields = fields
        self._max_keys = max_keys

    def read(self, fields: Fields) -> list[P]:
        return self._read(fields)

    @property
    def is_open_ended(self) -> bool:
        return self._max_keys is None

    def extendibility(self, sizes: Span | None) -> int:
        return self._max_keys or max(self._fields, int(sizes.most) if sizes else 1)

    def with_table(self, limit: int, limits: Mapping[str, int]) -> "KeyCounts":
        """The same rule with these limits. Its pieces are just the keys."""
        return KeyCounts(
            cast("Callable[[Fields], list[Keys]]", self._read), limit, limits, self._fields, self._max_keys
        )


class KeyCounts(_Counting[Keys]):
    """Each key is used at most `limit` times, or as often as `limits` says."""

    is_counting = True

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

    def piece_type(self) -> object:
        return Keys

    def index(self) -> Index[Keys]:
        return _Counters(self.limit, self.limits)

    def usage(self, *, names_ids: bool = False) -> Usage[Keys]:
        return _StatedUsage(self, names_ids)

    def piece_bytes(self, keys: Keys) -> int:
        return _bytes_of(keys)

    def size(self, keys: Keys) -> int | None:
        return None if type(keys) is str or len(keys) <= self._fields else len(keys)

    def sizes(self, pieces: Sequence[Keys]) -> Iterable[int | None]:
        plain = _all_bare(pieces) if self._fields == 1 else max(map(len, pieces), default=0) <= self._fields
        return () if plain else map(self.size, pieces)

    def rows(self, keys: Keys) -> Iterable[tuple[RowName, float]]:
        return [(key, 1.0) for key in each(keys)]

    def entries(self, pieces: Sequence[Keys]) -> "Entries":
        return _keyed(pieces)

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

    def blank(self) -> Keys:
        return ()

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


class CarriedKeyCounts(_Counting[LimitedKeys]):
    """Each key is used at most as often as its events say."""

    def __init__(
        self, read: Callable[[Fields], list[LimitedKeys]], limit_field: str, fields: int, max_keys: int | None
    ) -> None:
        super().__init__(read, fields, max_keys)
        self._limit_field = limit_field

    def piece_type(self) -> object:
        return LimitedKeys

    def index(self) -> Index[LimitedKeys]:
        return _CarriedCounters()

    def usage(self, *, names_ids: bool = False) -> Usage[LimitedKeys]:
        return _CarriedUsage(self, names_ids)

    def piece_bytes(self, piece: LimitedKeys) -> int:
        return 60 + _bytes_of(piece[0])

    def size(self, piece: LimitedKeys) -> int | None:
        return len(each(piece[0])) or None

    def carried_field(self) -> str:
        return self._limit_field

    def carried(self, piece: LimitedKeys) -> Iterable[tuple[str, int]]:
        keys, limit = piece
        return zip(each(keys), limit if isinstance(limit, tuple) else repeat(limit), strict=False)

    def with_limits(self, piece: LimitedKeys, limits: Sequence[Exact]) -> LimitedKeys:
        return piece[0], tuple(map(int, limits))

    def rows(self, piece: LimitedKeys) -> Iterable[tuple[RowName, float]]:
        return [(key, 1 / limit) for key, limit in self.carried(piece)]

    def shape(self, pieces: Sequence[LimitedKeys]) -> "Shape | None":
        limits = dict(chain.from_iterable(map(self.carried, pieces)))
        return _quotas([keys for keys, _ in pieces], 0, limits)

    def conflicts(self, pieces: Sequence[LimitedKeys]) -> list[Cut]:
        shared = _shared_keys([keys for keys, _ in pieces])
        cuts = [Cut(users, dict(self.carried(pieces[users[0]]))[key]) for key, users in shared]
        return [cut for cut in cuts if len(cut.members) > cut.limit]


def each(keys: Keys) -> tuple[str, ...]:
    return (keys,) if isinstance(keys, str) else keys


def _bytes_of(keys: Keys) -> int:
    return KEY_BYTES if type(keys) is str else 50 + KEY_BYTES * len(keys)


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
    if _all_bare(pieces):
        return [_quota(cast(Sequence[str], pieces), limit, limits)]
    if set(map(len, map(each, pieces))) != {2}:
        return None
    firsts, seconds = zip(*pieces, strict=True)
    if not set(firsts).isdisjoint(seconds):
        return None
    return [_quota(firsts, limit, limits), _quota(seconds, limit, limits)]


def _quota(keys: Sequence[str], limit: int, limits: Mapping[str, int]) -> "Quota":
    """The quota of pieces that have one key each. A key that is not in `limits` has `limit`."""
    import numpy as np

    from kextd.constraints.arrays import Quota, numbered

    names, key = numbered(keys)
    rooms = [limits.get(name, limit) for name in names] if limits else [limit] * len(names)
    return Quota(key, np.array(rooms, np.intp))


def _keyed(pieces: Sequence[Keys]) -> "Entries":
    """Each piece draws 1 on its key, or on each of its keys."""
    import numpy as np

    from kextd.constraints.arrays import Entries, numbered

    if tuple not in (types := set(map(type, pieces))):
        names, row = numbered(cast(Sequence[str], pieces))
        return Entries(names, row, np.arange(len(row)), np.ones(len(row)))
    keys = [(piece,) if isinstance(piece, str) else piece for piece in pieces] if str in types else pieces
    names, row = numbered(cast(Iterable[str], chain.from_iterable(keys)))
    column = np.repeat(np.arange(len(keys)), np.fromiter(map(len, keys), np.intp))
    return Entries(names, row, column, np.ones(len(row)))


# The indexes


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


# The usages


class _KeyUsage(SummedUsage[P]):
    """The usage: how many elements have each key."""

    def __init__(self, names_ids: bool) -> None:
        super().__init__(names_ids)
        self._used: dict[str, int] = {}
        self._use_bytes = 0

    def use_type(self) -> object:
        return Keys

    def add(self, keys: Keys, id: Id) -> None:
        self._use_bytes += _bytes_of(keys)
        for key in (keys,) if type(keys) is str else keys:
            self._used[key] = self._used.get(key, 0) + 1
            if self._ids is not None:
                self._ids.add(key, id)

    def remove(self, keys: Keys, id: Id) -> Iterable[str]:
        self._use_bytes -= _bytes_of(keys)
        for key in each(keys):
            self._used[key] -= 1
            if not self._used[key]:
                del self._used[key]
            if self._ids is not None:
                self._ids.discard(key, id)
        return each(keys)

    def totals(self, uses: Sequence[Keys]) -> Mapping[str, Exact]:
        return Counter(chain.from_iterable(map(each, uses)))

    def nbytes(self) -> int:
        return 400 + 50 * len(self._used) + self._use_bytes * (1 if self._ids is None else 2)


class _StatedUsage(_KeyUsage[Keys]):
    """Where the limits are in the configuration."""

    def __init__(self, rule: KeyCounts, names_ids: bool) -> None:
        super().__init__(names_ids)
        self._rule = rule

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
        limits = {key: listed[key] for key in keys if key in listed} | rooms
        return Residual(self._rule.with_table(self._rule.limit, limits), pieces)

    def draws(self, keys: Keys) -> Iterable[Draw]:
        return [Draw(key, 1.0, 0.0) for key in each(keys)]

    def left(self, key: str, limit: float | Exact) -> float:
        return self._rule.room(key) - self._used.get(key, 0)

    def gauges(self, pieces: Sequence[Keys]) -> dict[str, Gauge]:
        keys = dict.fromkeys(chain.from_iterable(map(each, pieces)))
        return {key: Gauge(self._used.get(key, 0), int(self._rule.room(key))) for key in keys}


class _CarriedUsage(_KeyUsage[LimitedKeys]):
    """Where the limits come with the events. All pieces that have a key must give it the same limit."""

    def __init__(self, rule: CarriedKeyCounts, names_ids: bool) -> None:
        super().__init__(names_ids)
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
        return Residual(self._rule.with_table(1, rooms), [keys for keys, _ in pieces])

    def draws(self, piece: LimitedKeys) -> Iterable[Draw]:
        return [Draw(key, 1.0, limit) for key, limit in self._rule.carried(piece)]

    def left(self, key: str, limit: float | Exact) -> float:
        return float(limit) - self._used.get(key, 0)

    def gauges(self, pieces: Sequence[LimitedKeys]) -> dict[str, Gauge]:
        return {key: Gauge(self._used.get(key, 0), limit) for key, limit in self._limits(pieces).items()}
