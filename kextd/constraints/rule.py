"""What a family of constraints owes: a `Rule`, its `Index`, and perhaps a `Usage` of its own.

Only the abstract methods are required. Each other one has a default that is right for any rule, and a family overrides
it to make the answer better, its bound tighter, or the work less.

An index and a usage are no copies of each other. An index only grows, and answers for many sets at once. A usage is one
set, and also shrinks.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import repeat
from operator import sub
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

from kextd.constraints.base import Cut, Id, IdsByKey, Piece, Prices, RowName, Span, Use
from kextd.constraints.fields import Fields
from kextd.errors import BadEvent, KextdError
from kextd.expressions.values import Exact

if TYPE_CHECKING:
    from kextd.constraints.arrays import Entries, Shape

P = TypeVar("P")
P_contra = TypeVar("P_contra", contravariant=True)

PIECE_BYTES = 110
MOST_NAMED = 5
"""A refusal names up to so many elements that stand in its way."""


class Index(Protocol[P_contra]):
    """Many feasible sets at once, one for each bit of a mask."""

    def free(self, piece: P_contra, among: int, /) -> int:
        """The sets, of those in the mask `among`, that stay feasible with this piece."""

    def add(self, piece: P_contra, sets: int, /) -> None:
        """Put the piece in these sets, in all of which it is free."""

    def nbytes(self) -> int:
        """An estimate of the memory in use, in constant time."""


class Rule(ABC, Generic[P]):
    """A k-extendible independence system over pieces of type P. Every subset of a feasible set has to be feasible."""

    has_rows = False
    """Whether it overrides `rows`."""
    has_cuts = False
    """Whether it overrides `cuts`."""
    has_shape = False
    """Whether it overrides `shape`."""
    is_counting = False
    """Whether it only counts keys. It then has a `blank`, and its `conflicts` cost little."""
    is_oracle = False
    """Whether its index runs a user's code, which may take any time, and may raise `BadEvent`."""

    # All that Greedy of Greedies needs

    @abstractmethod
    def piece_type(self) -> Any:
        """P, as msgspec is to read it from a checkpoint."""

    @abstractmethod
    def read(self, fields: Fields, /) -> list[P]:
        """A piece for each event. Tells `fields` of events that are bad, or infeasible even alone."""

    @abstractmethod
    def index(self) -> Index[P]:
        """An index whose sets are all empty."""

    @abstractmethod
    def extendibility(self, sizes: Span | None, /) -> int:
        """The paper's k: making room for one element never takes more than k removals."""

    def usage(self, *, names_ids: bool = False) -> "Usage[P]":
        """An empty set that can grow and shrink. With `names_ids`, it can say which elements are in another's way."""
        return ListedUsage(self)

    def piece_bytes(self, piece: P, /) -> int:
        """An estimate of a piece's memory."""
        return PIECE_BYTES

    # For a k that follows from the stream

    @property
    def is_open_ended(self) -> bool:
        """Whether k depends on the sizes of the pieces that a stream has had."""
        return False

    def size(self, piece: P, /) -> Exact | None:
        """A piece's size, or None if it does not bear on k."""
        return None

    def sizes(self, pieces: Sequence[P], /) -> Iterable[Exact | None]:
        """`size` for many pieces. Sizes that are None may be left out."""
        return map(self.size, pieces)

    # For limits that come with the events

    def carried_field(self) -> str | None:
        """The field in which events carry their limits, if they do."""
        return None

    def carried(self, piece: P, /) -> Iterable[tuple[str, Exact]]:
        """Each key of a piece, with the limit that its event gave."""
        return ()

    def with_limits(self, piece: P, limits: Sequence[Exact], /) -> P:
        """The piece with another limit for each of its `carried` keys."""
        return piece

    # For prices, and so a tight bound

    def rows(self, piece: P, /) -> Iterable[tuple[RowName, float]]:
        """The linear inequalities that a piece draws on, and by how much. A row's name is the same in every stream."""
        return ()

    def room(self, row: RowName, /) -> float:
        """How much a feasible set can draw on a row."""
        return 1.0

    def entries(self, pieces: Sequence[P], /) -> "Entries":
        """The rows of many pieces, as arrays."""
        from kextd.constraints import arrays

        return arrays.listed(map(self.rows, pieces))

    def price(self, piece: P, prices: Prices, /) -> float:
        """What a piece's rows cost."""
        return sum([prices.get(row, 0.0) * amount for row, amount in self.rows(piece)]) if prices else 0.0

    # For a better finish

    def cuts(self, pieces: Sequence[P], /) -> list[Cut] | None:
        """Inequalities for just these pieces, which are tighter than rows; None if it has none, or too many."""
        return None

    def separate(self, pieces: Sequence[P], x: Sequence[float], /) -> Iterable[Cut]:
        """Cuts that the fractional set `x` breaks."""
        support = [i for i, share in enumerate(x) if share > 0.01]
        for cut in self.cuts([pieces[i] for i in support]) or ():
            members = [support[i] for i in cut.members]
            if sum(x[i] for i in members) > cut.limit + 0.1:
                yield Cut(members, cut.limit)

    def conflicts(self, pieces: Sequence[P], /) -> list[Cut] | None:
        """Cuts such that a set is feasible if its part in each is; None if it cannot tell, or there are too many.

        A small problem then falls into parts. Where a cut `suffices`, a part that keeps its limit is feasible.
        Elsewhere only an index can tell.
        """
        return None

    def shape(self, pieces: Sequence[P], /) -> "Shape | None":
        """Quotas, a timeline or a budget, which just the feasible sets keep to. Some sets of those are a flow."""
        return None

    def optimum(self, pieces: Sequence[P], weights: Sequence[float], /) -> list[int] | None:
        """The places of a heaviest feasible set, if this rule alone has a fast exact method."""
        return None

    # For a whole batch at once. Each may rule out less than it could.

    def blank(self) -> Piece:
        """A piece that takes up nothing."""
        return None

    def free_each(self, index: Index[P], pieces: Sequence[P], among: Iterable[int], /) -> Iterable[int]:
        """`Index.free` for each piece and its mask. It may leave in a set that `free` would take out."""
        free = index.free
        return [sets and free(piece, sets) for piece, sets in zip(pieces, among, strict=True)]

    def less_prices(self, pieces: Sequence[P], prices: Prices, weights: Iterable[float], /) -> Iterable[float]:
        """Each weight less its piece's price, or less a part of that."""
        return map(sub, weights, self.entries(pieces).costs(prices, len(pieces))) if prices else weights

    def first_keys(self, pieces: Sequence[P], /) -> Iterable[Hashable]:
        """For each piece, a row on which it draws 1, or something that is no row."""
        return repeat((), len(pieces))

    def open_sets(self, index: Index[P], /) -> Mapping[Hashable, int]:
        """For some rows, the only sets in which a piece on that row can be free."""
        return {}


class Residual(NamedTuple):
    """A rule that allows just the sets that fit beside what is pinned, and each element's piece of it.

    Taking a feasible set out of a k-extendible system leaves a k-extendible one.
    """

    rule: Rule[Piece]
    pieces: Sequence[Piece]


class Draw(NamedTuple):
    """How much an element takes of a key's limit."""

    key: str
    amount: float
    limit: float


class Gauge(NamedTuple):
    """How full a key is."""

    used: Exact
    limit: Exact


class LimitRow(NamedTuple):
    """An inequality on some pieces, given by their places, whose room grows with a key's limit."""

    key: str
    members: list[int]
    amounts: list[float]
    room: float


class Usage(ABC, Generic[P]):
    """What a feasible set takes up of one rule: a ledger's pins, or what a stream has chosen."""

    has_keys = False
    """Whether the keys of its obstacles are values from the events."""
    has_limits = False
    """Whether its keys have limits that could be raised. It then overrides `totals`, `gauges` and `limit_rows`."""
    is_summed = False
    """Whether it is a sum for each key, which pacing can put a price on. It then overrides `draws` and `left`."""

    @abstractmethod
    def use_type(self) -> Any:
        """The type that `use` gives, as msgspec is to read it from a checkpoint."""

    def use(self, piece: P, /) -> Use:
        """What an element takes up: its piece, without any limit that it carries."""
        return piece

    @abstractmethod
    def add(self, use: Use, id: Id, /) -> None: ...

    @abstractmethod
    def remove(self, use: Use, id: Id, /) -> Iterable[str]:
        """Returns the keys at which there may be more room now."""

    @abstractmethod
    def obstacles(self, pieces: Sequence[P], /) -> list[str | None]:
        """For each piece, a key at which there is no room for it; None if it fits."""

    @abstractmethod
    def residual(self, pieces: Sequence[P], /) -> Residual:
        """The rule that is left for some pieces, each of which fits."""

    @abstractmethod
    def nbytes(self) -> int:
        """An estimate of the memory in use, with that of the uses, in constant time."""

    def in_the_way(self, key: str, piece: P, /) -> Iterable[Id]:
        """Up to MOST_NAMED elements, for a piece that has no room at this key. For a sum, the piece plays no part."""
        return ()

    def totals(self, uses: Sequence[Use], /) -> Mapping[str, Exact]:
        """How much of each key's limit some uses take. It does not depend on what has been added."""
        return {}

    def gauges(self, pieces: Sequence[P], /) -> dict[str, Gauge]:
        """How full the keys of some pieces are."""
        return {}

    def limit_rows(self, pieces: Sequence[P], /) -> list[LimitRow] | None:
        """The limits that cannot take all of the pieces beside what is in use. None if they would be too many."""
        return None

    def draws(self, piece: P, /) -> Iterable[Draw]:
        """What a piece takes of each key's limit."""
        return ()

    def left(self, key: str, limit: float | Exact, /) -> float:
        """What is left of a key's limit. `limit` is the one that an event gave, should limits come with them."""
        return 0.0


class SummedUsage(Usage[P]):
    """The usage of a rule that limits a sum for each key. Those that took of a key last are named as in the way."""

    has_keys = has_limits = is_summed = True

    def __init__(self, names_ids: bool) -> None:
        self._ids: IdsByKey[str] | None = IdsByKey() if names_ids else None

    def in_the_way(self, key: str, piece: P) -> list[Id]:
        return self._ids.latest(key, MOST_NAMED) if self._ids else []

    def limit_rows(self, pieces: Sequence[P]) -> list[LimitRow]:
        gauges = self.gauges(pieces).items()
        rows = {key: LimitRow(key, [], [], max(float(limit) - float(used), 0.0)) for key, (used, limit) in gauges}
        for place, piece in enumerate(pieces):
            for key, amount, _ in self.draws(piece):
                rows[key].members.append(place)
                rows[key].amounts.append(amount)
        return [row for row in rows.values() if sum(row.amounts) > row.room]


class ListedUsage(Usage[P]):
    """The usage of any rule: a list of pieces, put into a new index for each question. Its cost grows with them."""

    def __init__(self, rule: Rule[P]) -> None:
        self._rule = rule
        self._pieces: dict[Id, P] = {}

    def use_type(self) -> Any:
        return self._rule.piece_type()

    def add(self, piece: P, id: Id) -> None:
        self._pieces[id] = piece

    def remove(self, piece: P, id: Id) -> Iterable[str]:
        del self._pieces[id]
        return ("",)

    def obstacles(self, pieces: Sequence[P]) -> list[str | None]:
        """An element on which an oracle raises passes here. It is rejected when it is offered."""
        if not self._pieces or not pieces:
            return [None] * len(pieces)
        index = self._rule.index()
        try:
            for pinned in self._pieces.values():
                index.add(pinned, 1)
        except BadEvent as error:
            raise KextdError(f"{error}, on an element that is pinned. Nothing was lost; mend the oracle") from None
        found: list[str | None] = []
        for piece in pieces:
            try:
                found.append(None if index.free(piece, 1) else "")
            except BadEvent:
                found.append(None)
        return found

    def nbytes(self) -> int:
        each = next(map(self._rule.piece_bytes, self._pieces.values()), 0)
        return 300 + (each + 50) * len(self._pieces)

    def residual(self, pieces: Sequence[P]) -> Residual:
        return Residual(_Beside(self._rule, list(self._pieces.values())) if self._pieces else self._rule, pieces)


class _Beside(Rule[P]):
    """A rule whose sets all begin with some pieces in them. The whole rule's k and rows hold all the more."""

    def __init__(self, rule: Rule[P], pinned: list[P]) -> None:
        self._rule = rule
        self._pinned = pinned
        self.is_oracle = rule.is_oracle

    def piece_type(self) -> Any:
        return self._rule.piece_type()

    def read(self, fields: Fields) -> list[P]:
        return self._rule.read(fields)

    def index(self) -> Index[P]:
        return _Begun(self._rule.index(), self._pinned)

    def extendibility(self, sizes: Span | None) -> int:
        return self._rule.extendibility(sizes)

    @property
    def is_open_ended(self) -> bool:
        return self._rule.is_open_ended

    def size(self, piece: P) -> Exact | None:
        return self._rule.size(piece)

    def rows(self, piece: P) -> Iterable[tuple[RowName, float]]:
        return self._rule.rows(piece)

    def room(self, row: RowName) -> float:
        return self._rule.room(row)


class _Begun(Generic[P]):
    """An index that puts some pieces into each set when that is first used."""

    def __init__(self, index: Index[P], pinned: list[P]) -> None:
        self._index = index
        self._pinned = pinned
        self._begun = 0

    def _begin(self, sets: int) -> None:
        if new := sets & ~self._begun:
            self._begun |= new
            for piece in self._pinned:
                self._index.add(piece, new)

    def free(self, piece: P, among: int) -> int:
        self._begin(among)
        return self._index.free(piece, among)

    def add(self, piece: P, sets: int) -> None:
        self._begin(sets)
        self._index.add(piece, sets)

    def nbytes(self) -> int:
        return self._index.nbytes()


Usages = Mapping[int, Usage[Piece]]
"""By the number of the rule, ascending."""
