"""What the solver asks of a constraint.

A constraint, as a user states it, turns into one or more *rules*. A rule boils an event down to a *piece*:
the keys, cost or interval that it takes up. An element's *footprint* is its piece of each rule.

`Rule` and `Index` are all that Greedy of Greedies needs. The other protocols are optional: each makes the
answer better, its bound tighter, or the work less.
"""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar, runtime_checkable

from kextd.constraints.fields import Fields
from kextd.expressions.values import Exact

if TYPE_CHECKING:
    from kextd.constraints.arrays import Entries, Shape

P = TypeVar("P")
K = TypeVar("K", bound=Hashable)
P_contra = TypeVar("P_contra", contravariant=True)

Piece = Any
"""What one element takes up under one rule. Only that rule knows its type."""
Footprint = tuple[Piece, ...]
RowName = str | tuple[int, int, int]
Prices = Mapping[RowName, float]
"""A price for each of a rule's rows."""


class Span(NamedTuple):
    """The least and the greatest size among some pieces."""

    least: Exact
    most: Exact


class Index(Protocol[P_contra]):
    """Many feasible sets at once, one for each bit of a mask."""

    def free(self, piece: P_contra, among: int, /) -> int:
        """The sets, of those in the mask `among`, that stay feasible with this piece."""

    def add(self, piece: P_contra, sets: int, /) -> None:
        """Put the piece in these sets, in all of which it is free."""

    def nbytes(self) -> int:
        """An estimate of the memory in use, in constant time."""


class Rule(Protocol[P]):
    """A k-extendible independence system."""

    @property
    def piece_type(self) -> object:
        """P, as msgspec is to read it from a checkpoint."""

    def read(self, fields: Fields, /) -> list[P]:
        """A piece for each event. Tells `fields` of events that are bad, or infeasible even alone."""

    def index(self) -> Index[P]:
        """An index whose sets are all empty."""

    def extendibility(self, sizes: Span | None, /) -> int:
        """The paper's k: making room for one element never takes more than k removals. See `Sized`."""


@runtime_checkable
class Sized(Protocol[P_contra]):
    """A rule whose k may follow from the sizes of the pieces that a stream has had."""

    @property
    def open_ended(self) -> bool:
        """Whether k depends on the sizes seen. It does not if the user declared their range."""

    def size(self, piece: P_contra, /) -> Exact | None:
        """None for a piece that does not bear on k."""

    def sizes(self, pieces: Sequence[P_contra], /) -> Iterable[Exact | None]:
        """`size` for many pieces. Sizes that are None may be left out."""
        return map(self.size, pieces)


@runtime_checkable
class CarriesLimits(Protocol[P_contra]):
    """A rule whose limits may come with the events."""

    @property
    def limit_field(self) -> str | None: ...

    def carried(self, piece: P_contra, /) -> Iterable[tuple[str, Exact]]:
        """Each key of a piece, with the limit that its event gave."""


@runtime_checkable
class Rows(Protocol[P_contra]):
    """Linear inequalities that every feasible set obeys. A row's name means the same in every stream."""

    def rows(self, piece: P_contra, /) -> Iterable[tuple[RowName, float]]:
        """The rows that a piece draws on, and by how much."""

    def entries(self, pieces: Sequence[P_contra], /) -> "Entries":
        """The rows of many pieces."""
        from kextd.constraints import arrays

        return arrays.listed(map(self.rows, pieces))

    def room(self, row: RowName, /) -> float:
        """How much a feasible set can draw on a row."""
        return 1.0

    def price(self, piece: P_contra, prices: Prices, /) -> float:
        """What a piece's rows cost."""
        return sum([prices.get(row, 0.0) * amount for row, amount in self.rows(piece)]) if prices else 0.0


@runtime_checkable
class Bulk(Protocol[P]):
    """`Index.free` and `Rows.price` for a whole batch, with no Python call for each piece."""

    @property
    def blank(self) -> P:
        """A piece that takes up nothing."""

    def free_each(self, index: Index[P], pieces: Sequence[P], among: Iterable[int], /) -> Iterable[int]:
        """`Index.free` for each piece and its mask. It may leave in a set that `free` would take out."""

    def less_prices(self, pieces: Sequence[P], prices: Prices, weights: Iterable[float], /) -> Iterable[float]:
        """Each weight less its piece's price, or less a part of that."""

    def first_keys(self, pieces: Sequence[P], /) -> Iterable[Hashable]:
        """For each piece, a row on which it draws 1, or something that is no row."""

    def open_sets(self, index: Index[P], /) -> Mapping[Hashable, int]:
        """For some rows, the only sets in which a piece on that row can be free."""


class Cut(NamedTuple):
    """No feasible set holds more than `limit` of these pieces, given by their places in a list."""

    members: Sequence[int]
    limit: int = 1
    suffices: bool = True
    """Whether keeping to the limit is enough to make these pieces feasible. See `Conflicts`."""
    budget: tuple[Sequence[Exact], Exact] | None = None
    """If the cut stands for a budget: each member's cost, and what a feasible set can spend."""


CUT_ENTRIES = 100
"""About the most cuts that an element may lie in, on average. A crowd would make their size quadratic."""


@runtime_checkable
class Cuts(Protocol[P_contra]):
    """Inequalities for just some pieces, which are tighter than rows."""

    def cuts(self, pieces: Sequence[P_contra], /) -> list[Cut] | None:
        """Cuts that every feasible set of these pieces obeys; None if there are too many."""

    def separate(self, pieces: Sequence[P_contra], x: Sequence[float], /) -> Iterable[Cut]:
        """Cuts that the fractional set `x` breaks."""
        support = [i for i, share in enumerate(x) if share > 0.01]
        for cut in self.cuts([pieces[i] for i in support]) or ():
            members = [support[i] for i in cut.members]
            if sum(x[i] for i in members) > cut.limit + 0.1:
                yield Cut(members, cut.limit)


@runtime_checkable
class Conflicts(Protocol[P_contra]):
    """A rule that can tell which pieces have to do with one another. A small problem then falls into parts."""

    def conflicts(self, pieces: Sequence[P_contra], /) -> list[Cut] | None:
        """Cuts such that a set is feasible if its part in each is; None if there are too many.

        Where a cut `suffices`, a part that keeps its limit is feasible. Elsewhere only an index can tell.
        """


@runtime_checkable
class Solvable(Protocol[P_contra]):
    """A rule that, alone, may have a fast exact method."""

    def optimum(self, pieces: Sequence[P_contra], weights: Sequence[float], /) -> list[int] | None:
        """The places of a heaviest feasible set."""


@runtime_checkable
class Shaped(Protocol[P_contra]):
    """A rule that may be written as arrays: quotas, a timeline or a budget. Some sets of such rules are a flow."""

    def shape(self, pieces: Sequence[P_contra], /) -> "Shape | None":
        """A set is feasible if and only if it keeps to this. None if these pieces have no such form."""


def whole_numbers(amounts: Sequence[float | Exact]) -> tuple[list[int], int]:
    """The amounts times a number that makes them all whole, so that sums of them are exact; and that number."""
    ratios = [amount.as_integer_ratio() for amount in amounts]
    scale = math.lcm(*{bottom for _, bottom in ratios})
    return [top * (scale // bottom) for top, bottom in ratios], scale


def groups(keys: Iterable[K]) -> dict[K, list[int]]:
    """The places at which each key stands."""
    places: dict[K, list[int]] = {}
    for i, key in enumerate(keys):
        places.setdefault(key, []).append(i)
    return places


def bits(mask: int) -> Iterator[int]:
    """Each set bit of a mask, as a mask, lowest first."""
    while mask:
        yield (bit := mask & -mask)
        mask ^= bit


def count_up(planes: Sequence[int] | None, limit: int, sets: int) -> tuple[list[int], int]:
    """Add one to a counter in each of `sets`. Returns the new counters, and the sets in which they reach `limit`.

    The counters are bit-sliced: plane j holds bit j of every set's counter. They start (None) at
    2^planes − limit, so the carry out of the last plane is just the sets that are now full.
    """
    counted = []
    carry = sets
    for plane in planes or [-(-limit >> j & 1) for j in range((limit - 1).bit_length())]:
        counted.append(plane ^ carry)
        carry &= plane
    return counted, carry


_has_protocol: dict[tuple[type, object], bool] = {}


def if_it_has(rule: object, protocol: Any) -> Any:
    """The rule if it has one of the optional protocols, else None. `isinstance` is slow, so it is asked only once."""
    key = type(rule), protocol
    if key not in _has_protocol:
        _has_protocol[key] = isinstance(rule, protocol)
    return rule if _has_protocol[key] else None
