"""A young stream's elements, as the bytes that a checkpoint holds.

While a stream only collects elements, none is looked at. Packed, they take a third of the memory, and storing them
is a copy. Whatever needs more than that works on the `unpacked` selection.
"""

from functools import cache

from msgspec import Raw

from kextd.constraints.base import Footprint
from kextd.solver.elements import Id
from kextd.solver.reserve import Memory
from kextd.solver.selection import Selection
from kextd.solver.state import NO_PAST, Progress, Reader, encode


@cache
def _array_of(count: int) -> bytes:
    """The MessagePack header of an array of `count` items: an array of zeros, less the one byte of each zero."""
    return encode([0] * count)[: -count or None]


class Packed:
    """A young stream's elements as bytes. It is stored exactly as the `Selection` that it stands for."""

    __slots__ = ("_data", "_ids", "_reader", "_saved", "count", "event_bytes", "memory")

    def __init__(self, reader: Reader, memory: Memory) -> None:
        self._reader = reader
        self.memory = memory
        self._data = bytearray()
        self._ids = "\0"
        """The ids, each between two NULs. One string is far smaller than a set."""
        self.count = self.event_bytes = 0
        self._saved: tuple[int, int] | None = None
        """How many elements and bytes it had when it was last saved."""

    @classmethod
    def or_selection(cls, reader: Reader, memory: Memory) -> "Packed | Selection":
        """For a new stream. It gets a `Selection` if an event can bear on the elements that are already held."""
        system = reader.system
        looked_at = system.has_oracle or system.carriers or system.withdrawals
        return Selection(system, memory) if looked_at else cls(reader, memory)

    @classmethod
    def repacked(cls, reader: Reader, selection: Selection) -> "Packed | Selection":
        """A restored selection, packed again if it has only collected elements."""
        packed = cls.or_selection(reader, selection.memory)
        if selection.greedies or not isinstance(packed, Packed) or selection.progress() != packed._progress():
            return selection
        if not all(packed.offer(e.id, e.weight, e.footprint, e.event) for e in selection.held.values()):
            return selection
        if selection.change():
            packed.saved()
        return packed

    def offer(self, id: Id, weight: float, footprint: Footprint, event: bytes) -> bool:
        """Take an element, unless its id may be held already or the stream has to grow up for it."""
        if self.count + 1 >= self.memory.youth or f"\0{id}\0" in self._ids:
            return False
        self._data += encode((id, weight, event, footprint, 0, False))
        self._ids = f"{self._ids}{id}\0"
        self.count += 1
        self.event_bytes += len(event)
        return True

    def may_hold(self, id: Id) -> bool:
        return f"\0{id}\0" in self._ids

    def unpacked(self) -> Selection:
        return Selection(self._reader.system, self.memory, self._reader.young(self._elements(0, 0), self._progress()))

    def state(self) -> object:
        return self._elements(0, 0), self._progress(), (), (), None

    def change(self) -> object | None:
        return self._saved and (self._elements(*self._saved), self._progress(), None)

    def saved(self) -> None:
        self._saved = self.count, len(self._data)

    def levels(self) -> int:
        return 0

    def nbytes(self) -> int:
        return 250 + self._data.__sizeof__() + len(self._ids)

    def _elements(self, first: int, start: int) -> Raw:
        return Raw(_array_of(self.count - first) + self._data[start:])

    def _progress(self) -> Progress:
        return Progress(self.memory.reserve is not None, self._reader.system.no_spans, NO_PAST, 0, {})
