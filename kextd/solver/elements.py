"""Elements, the store of those that a stream holds, and sums of their weights."""

import math
import sys
from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import compress
from operator import attrgetter
from typing import Generic, NamedTuple, TypeVar

import msgspec

from kextd.constraints.base import Footprint, Piece

Id = int | str
Total = float | int
"""A sum of weights: a float, or an int where a float would overflow."""

F = TypeVar("F")


class Stored(msgspec.Struct, Generic[F], array_like=True, gc=False):
    """An element that is held. It is held once, however many sets contain it."""

    id: Id
    weight: float
    event: bytes
    """Carried along, and never looked into."""
    footprint: F
    levels: int = 0
    """The greedy sets of its group that contain it, as a mask."""
    reserved: bool = False


Element = Stored[Footprint]


class Offers(NamedTuple):
    """Elements that come together, as columns."""

    ids: Sequence[Id]
    weights: Sequence[float]
    pieces: Sequence[Sequence[Piece]]
    """For each rule."""
    events: Sequence[bytes]

    def where(self, flags: Sequence[bool]) -> "Offers":
        return Offers(
            ids=list(compress(self.ids, flags)),
            weights=list(compress(self.weights, flags)),
            pieces=[list(compress(column, flags)) for column in self.pieces],
            events=list(compress(self.events, flags)),
        )


class Held(dict[Id, Element]):
    """The elements that are held, by id, in their order of arrival."""

    __slots__ = ("candidate", "event_bytes", "journal", "lost", "on_change", "reshapes")

    def __init__(self, elements: Sequence[Element] = ()) -> None:
        self.event_bytes = 0
        if elements:
            self.update(zip(map(attrgetter("id"), elements), elements, strict=True))
            self.event_bytes = sum(map(len, map(attrgetter("event"), elements)))
        self.candidate: Sequence[Id] | dict[Id, None] = ()
        """The best solution of earlier phases. It stays, though no greedy set and no reserve may contain it."""
        self.journal: list[Element | Id] | None = None
        """What came and what was withdrawn since the state was last saved. None if more than that happened."""
        self.reshapes = 0
        """How often `reshape` was called."""
        self.lost: list[Element] | None = None
        """The elements that were let go since someone last emptied it. None if nobody asks."""
        self.on_change: Callable[[Footprint, int], None] | None = None
        """Called for each element that comes (1) or goes (−1)."""

    def hold(self, element: Element) -> None:
        self[element.id] = element
        self.event_bytes += len(element.event)
        if self.journal is not None:
            self.journal.append(element)
        if self.on_change:
            self.on_change(element.footprint, 1)

    def hold_all(self, ids: Sequence[Id], elements: Sequence[Element], event_bytes: int) -> None:
        self.update(zip(ids, elements, strict=True))
        self.event_bytes += event_bytes
        if self.journal is not None:
            self.journal += elements
        if self.on_change:
            for element in elements:
                self.on_change(element.footprint, 1)

    def drop(self, element: Element) -> None:
        del self[element.id]
        self.event_bytes -= len(element.event)
        if self.journal is not None:
            self.journal.append(element.id)
        if self.on_change:
            self.on_change(element.footprint, -1)

    def strike_from_candidate(self, id: Id) -> None:
        if isinstance(self.candidate, dict) and id in self.candidate:
            del self.candidate[id]
            self.journal = None

    def has(self, element: Element) -> bool:
        """Whether this very element is held, and not one that replaced it."""
        return self.get(element.id) is element

    def release(self, element: Element) -> None:
        """Forget an element, unless something still contains it. Call `reshape` first."""
        if not element.levels and not element.reserved and element.id not in self.candidate and self.has(element):
            self.drop(element)
            self.lose(element)

    def lose(self, element: Element) -> None:
        """List an element that was turned away or dropped, if `lost` is being kept."""
        if self.lost is not None:
            self.lost.append(element)

    def reshape(self) -> None:
        """Say that held elements, or the terms on which others are turned away, are about to change.

        The next checkpoint is then a whole one, and what `Selection.screen` said no longer holds.
        """
        self.journal = None
        self.reshapes += 1


_intern = str if sys.version_info[:2] == (3, 12) else sys.intern  # 3.12 never frees what it has interned


def interned(footprint: Footprint) -> Footprint:
    """With one object for each key, which all elements, indexes and prices share. That keeps keys in the cache."""
    return tuple([_intern(piece) if type(piece) is str else piece for piece in footprint])


def heaviest_first(weights: Sequence[float]) -> list[int]:
    return sorted(range(len(weights)), key=weights.__getitem__, reverse=True)


def total(weights: Sequence[float]) -> Total:
    """The sum, rounded once."""
    try:
        return math.fsum(weights)
    except OverflowError:
        return round(sum(map(Fraction, weights)))


def weight_of(elements: Sequence[Element]) -> Total:
    return total([element.weight for element in elements])


def round_up(amount: Fraction) -> Total:
    """The least `Total` that is not below `amount`."""
    try:
        near = float(amount)
    except OverflowError:
        return math.ceil(amount)
    above = near if near >= amount else math.nextafter(near, math.inf)
    return above if above < math.inf else math.ceil(amount)


def times(weight: Total, factor: int) -> Total:
    """The product, rounded up."""
    if factor.bit_count() == 1 and factor < 2**64 and weight < 1e280:  # a power of two rounds nothing
        return weight * factor
    return round_up(Fraction(weight) * factor)
