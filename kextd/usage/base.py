"""What a ledger asks of each family of constraints."""

from collections.abc import Iterable, Sequence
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

    def left(self, key: str, limit: float, /) -> float:
        """What is left of a key's limit. `limit` is the one that an event gave, should limits come with them."""


class Relimited(Protocol[P]):
    """A usage whose rule may take its limits from the events."""

    def with_limit(self, piece: P, limit: Exact, /) -> P: ...
