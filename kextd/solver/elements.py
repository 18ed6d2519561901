"""Elements, the store of those that a stream holds, and sums of their weights."""

import math
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import cached_property
from operator import itemgetter
from typing import Generic, Protocol, TypeVar

import msgspec

from kextd.constraints.base import Footprint, Piece
from kextd.constraints.base import Id as Id

Total = float | int
"""A sum of weights: a float, or an int where a float would overflow."""

F = TypeVar("F")
T = TypeVar("T")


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


class Offers(Protocol):
    """Elements that come together. Most of a long stream's are turned away by their columns, and never made."""

    @property
    def ids(self) -> Sequence[Id] | None:
        """None if it is known that none is held, and that none comes twice."""

    @property
    def weights(self) -> Sequence[float]: ...

    @property
    def pieces(self) -> Sequence[Sequence[Piece]]:
        """A column for each rule."""

    def elements(self, places: Sequence[int], /) -> Sequence[Element]:
        """The elements at these places, which ascend."""


class NewElements:
    """Offers of elements that have been made already, and whose ids are new."""

    ids = None

    def __init__(self, elements: Sequence[Element]) -> None:
        self._elements = elements
        self.weights = [element.weight for element in elements]

    @cached_property
    def pieces(self) -> list[list[Piece]]:
        return columns_of(self._elements, len(self._elements[0].footprint))

    def elements(self, places: Sequence[int]) -> Sequence[Element]:
        return pick(self._elements, places)


class Held(dict[Id, Element]):
    """The elements that are held, by id, in their order of arrival."""

    __slots__ = ("candidate", "event_bytes", "journal", "lost", "on_change", "reshapes")

    def __init__(self, on_change: Callable[[Footprint, int], None] | None = None, *, lists_losses: bool) -> None:
        self.event_bytes = 0
        self.candidate: Sequence[Id] | dict[Id, None] = ()
        """The best solution of earlier phases. It stays, though no greedy set and no reserve may contain it."""
        self.journal: list[Element | Id] | None = None
        """What came and what was withdrawn since the state was last saved. None if more than that happened."""
        self.reshapes = 0
        """How often `reshape` was called."""
        self.lost: list[Element] | None = [] if lists_losses else None
        """The elements that were let go since someone last emptied it. None if nobody asks."""
        self.on_change = on_change
        """Called for each element that comes (1) or goes (−1)."""

    def hold(self, element: Element) -> None:
        self[element.id] = element
        self.event_bytes += len(element.event)
        if self.journal is not None:
            self.journal.append(element)
        if self.on_change:
            self.on_change(element.footprint, 1)

    def hold_all(self, elements: Sequence[Element]) -> None:
        self.update(zip(ids_of(elements), elements, strict=True))
        self.event_bytes += event_bytes_of(elements)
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

        The next checkpoint is then a whole one, and what `Sieve.screen` said no longer holds.
        """
        self.journal = None
        self.reshapes += 1


_intern = str if sys.version_info[:2] == (3, 12) else sys.intern  # 3.12 never frees what it has interned


def interned(footprint: Footprint) -> Footprint:
    """With one object for each key, which all elements, indexes and prices share. That keeps keys in the cache."""
    return tuple([_intern(piece) if type(piece) is str else piece for piece in footprint])


def ids_of(elements: Iterable[Element]) -> list[Id]:
    return [element.id for element in elements]


def event_bytes_of(elements: Iterable[Element]) -> int:
    return sum(map(len, [element.event for element in elements]))


def columns_of(elements: Iterable[Element], rules: int) -> list[list[Piece]]:
    """The elements' pieces, as a column for each of so many rules."""
    footprints = [element.footprint for element in elements]
    return [list(map(itemgetter(n), footprints)) for n in range(rules)]


def pick(column: Sequence[T], places: Sequence[int]) -> Sequence[T]:
    """Some of a column. The places ascend."""
    if len(places) == len(column):
        return column
    return column[places.start : places.stop] if isinstance(places, range) else list(map(column.__getitem__, places))


def repeated(ids: Sequence[Id]) -> set[Id]:
    """The ids that come more than once."""
    return set() if len(set(ids)) == len(ids) else {id for id, count in Counter(ids).items() if count > 1}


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
