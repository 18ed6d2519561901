"""What a ledger and an explanation ask of each family of constraints."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

from kextd.constraints.base import Piece, Rule
from kextd.expressions.values import Exact

P = TypeVar("P")
U = TypeVar("U")
P_contra = TypeVar("P_contra", contravariant=True)

Use = Any
"""What a pinned element takes up of some rule: its piece without the limit, which may change. It is stored."""


class Residual(NamedTuple):
    """A rule that allows just the sets that fit beside what is pinned, and each element's piece of it.

    Taking a feasible set out of a k-extendible system leaves a k-extendible one.
    """

    rule: Rule[Piece]
    pieces: Sequence[Piece]


class Usage(Protocol[P_contra, U]):
    """What the pinned elements take up of one rule. No method's cost grows with what it is not asked about."""

    @property
    def use_type(self) -> object:
        """U, as msgspec is to read it from a checkpoint."""

    def use(self, piece: P_contra, /) -> U: ...

    def add(self, use: U, /) -> None: ...

    def remove(self, use: U, /) -> Iterable[str]:
        """Returns the keys at which there may be more room now."""

    def obstacles(self, pieces: Sequence[P_contra], /) -> list[str | None]:
        """For each piece, a key at which there is no room for it; None if it fits."""

    def residual(self, pieces: Sequence[P_contra], /) -> Residual:
        """For pieces that each fit."""


class Draw(NamedTuple):
    """How much an element takes of a key's limit."""

    key: str
    amount: float
    limit: float


@runtime_checkable
class Summed(Protocol[P_contra]):
    """A usage that is a sum for each key, which pacing can put a price on."""

    def draws(self, piece: P_contra, /) -> Iterable[Draw]: ...

    def left(self, key: str, limit: float | Exact, /) -> float:
        """What is left of a key's limit. `limit` is the one that an event gave, should limits come with them."""


class Gauge(NamedTuple):
    """How full a key is."""

    used: Exact
    limit: Exact


class Row(NamedTuple):
    """An inequality on some pieces, given by their places, whose room grows with a key's limit."""

    key: str
    members: list[int]
    amounts: list[float]
    room: float


@runtime_checkable
class Metered(Protocol[P_contra]):
    """A usage whose keys have limits that could be raised."""

    def gauges(self, pieces: Sequence[P_contra], /) -> dict[str, Gauge]:
        """For the keys of some pieces."""

    def rows(self, pieces: Sequence[P_contra], /) -> list[Row] | None:
        """Those that cannot take all of the pieces beside what is in use. None if they would be too many."""


def summed_rows(draws: Iterable[Iterable[Draw]], gauges: Mapping[str, Gauge]) -> list[Row]:
    """`Metered.rows` for a sum by key, from the draws of each piece."""
    rows = {key: Row(key, [], [], max(float(limit) - float(used), 0.0)) for key, (used, limit) in gauges.items()}
    for place, own in enumerate(draws):
        for key, amount, _ in own:
            rows[key].members.append(place)
            rows[key].amounts.append(amount)
    return [row for row in rows.values() if sum(row.amounts) > row.room]


class Relimited(Protocol[P]):
    """A usage whose rule may take its limits from the events."""

    def with_limits(self, piece: P, limits: Sequence[Exact], /) -> P:
        """The piece with another limit for each of its keys."""
