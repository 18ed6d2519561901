"""Counting constraints: `count` and `capacity`."""

from collections.abc import Hashable, Iterable
from functools import cached_property, lru_cache
from typing import Annotated, Any, Literal

from pydantic import Field
from pydantic.dataclasses import dataclass

from kextd.constraints import values
from kextd.constraints.base import SETTINGS, Constraint, Event, FieldName, Index, Prices, Role
from kextd.errors import BadEvent

Keys = tuple[str, ...]
Limit = Annotated[int, Field(ge=0, lt=2**53)]
MAX_KEYS = 10_000
_shared = lru_cache(4096)(int)
"""Most keys end up with one of a few masks. One object for each stays in the processor's cache."""


class _Counters:
    """How often each set uses each key.

    A key's counters are bit-sliced: plane j holds bit j of every set's counter. They start at
    2^planes − limit, so the carry out of the last plane is just the sets in which the key is now full.
    """

    __slots__ = ("full", "limit", "limits", "planes")

    def __init__(self, limit: int, limits: dict[str, int]) -> None:
        self.limit, self.limits = limit, limits
        self.full: dict[str, int] = {}
        self.planes: dict[str, list[int]] = {}

    def free(self, footprint: Keys, among: int) -> int:
        for key in footprint:
            among &= ~self.full.get(key, 0)
        return among

    def add(self, footprint: Keys, sets: int) -> None:
        full, limits = self.full, self.limits
        for key in footprint:
            carry = sets
            if (limit := limits.get(key, self.limit) if limits else self.limit) > 1:
                if (planes := self.planes.get(key)) is None:
                    planes = self.planes[key] = [-(-limit >> j & 1) for j in range((limit - 1).bit_length())]
                for j, plane in enumerate(planes):
                    planes[j], carry = plane ^ carry, plane & carry
            if carry and (before := full.setdefault(key, carry)) != carry:
                full[key] = _shared(before | carry)

    def nbytes(self) -> int:
        return 200 + 100 * len(self.full) + (170 + 30 * self.limit.bit_length()) * len(self.planes)


@dataclass(frozen=True, kw_only=True, config=SETTINGS)
class Count(Constraint[Keys]):
    """At most `limit` elements."""

    type: Literal["count"] = "count"
    limit: Limit

    def extendibility(self) -> int:
        return 1

    def roles(self) -> dict[str, Role]:
        return {}

    def read(self, event: Event) -> Keys | None:
        return ("",) if self.limit else None

    def index(self) -> Index[Keys]:
        return _Counters(self.limit, {})

    def key_fields(self) -> list[str] | None:
        return [""] if self.limit else None

    def full_keys(self, index: Any) -> list[dict[str, int]]:
        return [index.full]

    def rows(self, footprint: Keys) -> Iterable[tuple[Hashable, float]]:
        return (("", 1.0),)

    def room(self, row: Hashable) -> float:
        return self.limit


@dataclass(frozen=True, kw_only=True, config=SETTINGS)
class Capacity(Constraint[Keys]):
    """Each key in `fields` is used by at most `limit` elements, or by as many as `limits` gives it."""

    type: Literal["capacity"] = "capacity"
    fields: Annotated[list[FieldName], Field(min_length=1)]
    limit: Limit
    limits: dict[str, Limit] = Field(default_factory=dict)
    separator: Annotated[str, Field(min_length=1)] | None = None
    max_keys: Annotated[int, Field(ge=1, le=MAX_KEYS)] | None = None

    @cached_property
    def _has_zero(self) -> bool:
        return 0 in (self.limit, *self.limits.values())

    @cached_property
    def _is_simple(self) -> bool:
        return not self.separator and not self._has_zero and self.extendibility() >= len(self.fields)

    def extendibility(self) -> int:
        return self.max_keys or len(self.fields)

    def roles(self) -> dict[str, Role]:
        return dict.fromkeys(self.fields, "key")

    def read(self, event: Event) -> Keys | None:
        if len(self.fields) == 1 and type(key := event.get(self.fields[0])) is str and self._is_simple:
            return (key,)
        keys = self.keys(event)
        if len(keys) > self.extendibility():
            reason = f"names {len(keys)} keys, more than max_keys = {self.extendibility()}"
            raise BadEvent(reason, ", ".join(self.fields))
        return None if self._has_zero and not all(map(self.room, keys)) else keys

    def keys(self, event: Event) -> Keys:
        """The distinct keys that an event names."""
        keys: dict[str, None] = {}
        for field in self.fields:
            value = event.get(field)
            if type(value) is str and self.separator:
                value = [piece for spaced in value.split(self.separator) if (piece := spaced.strip())]
            for item in value if type(value) is list else (value,):
                keys[item if type(item) is str else values.key(item, field)] = None
        return tuple(keys)

    def index(self) -> Index[Keys]:
        return _Counters(self.limit, self.limits)

    def key_fields(self) -> list[str] | None:
        return self.fields if self._is_simple else None

    def full_keys(self, index: Any) -> list[dict[str, int]]:
        return [index.full] * len(self.fields)

    def rows(self, footprint: Keys) -> Iterable[tuple[Hashable, float]]:
        return [(key, 1.0) for key in footprint]

    def room(self, row: Hashable) -> float:
        return self.limits.get(str(row), self.limit)

    def price(self, footprint: Keys, prices: Prices, part: int) -> float:
        total = 0.0
        for key in footprint:
            total += prices[part].get(key, 0.0)
        return total
