"""Elements, the system that they live in, and the greedy pass that every stage uses."""

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any

import msgspec

from kextd.constraints import Constraint
from kextd.errors import BadEvent

Id = int | str
Total = float | int
"""A sum of weights: a float, or an int where a float would overflow."""


class Element(msgspec.Struct, array_like=True, gc=False):
    """An element that is held. It is held once, however many sets contain it."""

    id: Id
    weight: float
    event: bytes
    levels: int
    """The greedy sets of its group that contain it, as a mask."""
    reserved: bool


class System:
    """The paper's k-extendible system, and the constants that follow from k.

    An element does not carry its footprint: `footprint` derives it from the event again, which costs
    a microsecond now and then and saves a third of the memory.
    """

    def __init__(self, constraint: Constraint[Any], footprint: Callable[[bytes], Any]) -> None:
        self.constraint = constraint
        self.footprint = footprint
        self.k = constraint.extendibility()
        self.ell = (max(self.k, 2) - 1).bit_length()
        self.K = 1 << self.ell
        self.guarantee = 2 * self.ell * 4 * self.K  # Lemma 3.3 with the α = 4K of Proposition A.1
        fields = [part.key_fields() for part in constraint.parts]
        self.keyed_by = [] if None in fields else [(n, field) for n, some in enumerate(fields) for field in some or ()]
        """If all parts only count keys: each key field, after the number of its part."""

    def footprints(self, elements: Iterable[Element]) -> list[Any]:
        return [self.footprint(element.event) for element in elements]

    def greedy(self, footprints: Sequence[Any], order: Iterable[int]) -> list[int]:
        """The unweighted greedy algorithm: go through `order`, and take what fits."""
        index, taken = self.constraint.index(), []
        for i in order:
            try:
                if index.free(footprints[i], 1):
                    index.add(footprints[i], 1)
                    taken.append(i)
            except BadEvent:  # an oracle failed on this one, and may have been left half changed
                index = self.constraint.index()
                for earlier in taken:
                    index.add(footprints[earlier], 1)
        return taken


class Held(dict[Id, Element]):
    """The elements that are held, by id, in their order of arrival."""

    __slots__ = ("event_bytes",)

    def __init__(self, elements: Sequence[Element] = ()) -> None:
        super().__init__(zip([element.id for element in elements], elements, strict=True))
        self.event_bytes = sum([len(element.event) for element in elements])

    def hold(self, element: Element) -> None:
        self[element.id] = element
        self.event_bytes += len(element.event)

    def release(self, element: Element) -> None:
        """Forget an element, unless a greedy set or the reserve still contains it."""
        if not element.levels and not element.reserved:
            del self[element.id]
            self.event_bytes -= len(element.event)


def total(weights: Sequence[float]) -> Total:
    """The sum, rounded once."""
    try:
        return math.fsum(weights)
    except OverflowError:
        return round(sum(map(Fraction, weights)))


def round_up(amount: Fraction) -> Total:
    """The least `Total` that is not below `amount`."""
    try:
        near = float(amount)
    except OverflowError:
        return math.ceil(amount)
    above = near if near >= amount else math.nextafter(near, math.inf)
    return above if above < math.inf else math.ceil(amount)
