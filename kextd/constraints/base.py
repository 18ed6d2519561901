"""What the solver asks of a constraint.

A constraint boils an event down to its *footprint*: the keys, cost or interval that it takes up.
An *index* holds many feasible sets at once, one for each bit of an integer, and answers for all of
them in one call. Refined mode also asks for *rows*: inequalities that every feasible set obeys.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Generic, Literal, NamedTuple, Protocol, TypeVar

from pydantic import ConfigDict, Field

F = TypeVar("F")
F_contra = TypeVar("F_contra", contravariant=True)

Event = Mapping[str, Any]
Role = Literal["key", "number", "time"]
Prices = Sequence[dict[Hashable, float]]
"""A price for each row: one table for each part of a constraint."""

FieldName = Annotated[str, Field(min_length=1)]
SETTINGS = ConfigDict(extra="forbid", hide_input_in_errors=True)


class Index(Protocol[F_contra]):
    def free(self, footprint: F_contra, among: int) -> int:
        """The sets, of those in the mask `among`, that stay feasible with this element."""

    def add(self, footprint: F_contra, sets: int) -> None:
        """Put the element in these sets, in all of which it is free."""

    def nbytes(self) -> int:
        """An estimate of the memory in use, in constant time."""


class Cut(NamedTuple):
    """No feasible set holds more than `limit` of these elements, given by their places in a list."""

    members: Sequence[int]
    limit: int = 1


CUT_ENTRIES = 100
"""About the most cuts that an element may lie in, on average. A crowd would make their size quadratic."""


class Constraint(ABC, Generic[F]):
    """A k-extendible independence system."""

    decimal: ClassVar[bool] = False
    """Whether it needs fractions decoded as `Decimal`, with no rounding."""

    @property
    def parts(self) -> Sequence["Constraint[Any]"]:
        """The simple constraints that this one consists of."""
        return (self,)

    def split(self, footprint: F) -> Sequence[Any]:
        """The footprint of each part."""
        return (footprint,)

    @abstractmethod
    def extendibility(self) -> int:
        """The paper's k: making room for one element never takes more than k removals."""

    @abstractmethod
    def roles(self) -> dict[str, Role] | None:
        """The fields that it reads and what each holds, or None if it needs the whole event."""

    @abstractmethod
    def read(self, event: Event) -> F | None:
        """The footprint, or None for a self-loop, which is infeasible even alone. Raises BadEvent."""

    @abstractmethod
    def index(self) -> Index[F]:
        """An index whose sets are all empty."""

    def key_fields(self) -> Sequence[str] | None:
        """For a constraint that only counts keys: the fields such that one plain key in each makes an event
        valid and no self-loop. "" stands for the key "", which every event has."""
        return None

    def full_keys(self, index: Index[F]) -> list[dict[str, int]]:
        """For each of `key_fields`, the index's own table of the sets in which a key is full."""
        return []

    def rows(self, footprint: F) -> Iterable[tuple[Hashable, float]]:
        """The rows that an element draws on, and by how much. A row's name holds for a whole stream."""
        return ()

    def room(self, row: Hashable) -> float:
        """How much a feasible set can draw on a row."""
        return 1.0

    def price(self, footprint: F, prices: Prices, part: int) -> float:
        """What an element's rows cost at `prices[part]`."""
        table = prices[part]
        return sum(table.get(row, 0.0) * amount for row, amount in self.rows(footprint)) if table else 0.0

    def cuts(self, footprints: Sequence[F]) -> list[Cut] | None:
        """Inequalities for just these elements that are tighter than `rows`; None if there are too many."""
        return None

    def separate(self, footprints: Sequence[F], x: Sequence[float]) -> Iterable[Cut]:
        """Cuts that the fractional set `x` breaks."""
        support = [i for i, share in enumerate(x) if share > 0.01]
        for cut in self.cuts([footprints[i] for i in support]) or ():
            members = [support[i] for i in cut.members]
            if sum(x[i] for i in members) > cut.limit + 0.1:
                yield Cut(members, cut.limit)

    def optimum(self, footprints: Sequence[F], weights: Sequence[int]) -> list[int] | None:
        """The places of a heaviest feasible set, if this constraint alone has a fast exact method."""
        return None


def bits(mask: int) -> Iterator[int]:
    """Each set bit of a mask, as a mask, lowest first."""
    while mask:
        yield (bit := mask & -mask)
        mask ^= bit
