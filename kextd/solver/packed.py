"""A buffering stream's elements, as the bytes that a checkpoint holds.

While a stream only collects elements, none is looked at. Packed, they take a third of the memory, and storing them
is a copy. Whatever needs more than that works on the `unpacked` sieve.
"""

from msgspec import Raw

from kextd.solver.elements import Element, Id
from kextd.solver.reserve import Memory
from kextd.solver.sieve import Sieve
from kextd.solver.state import NO_PAST, Reader, SieveProgress, array_header, encode


class Packed:
    """A buffering stream's elements as bytes. It is stored exactly as the `Sieve` that it stands for."""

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
    def of(cls, reader: Reader, sieve: Sieve) -> "Packed | None":
        """A restored sieve, packed again. None if it has done more than collect elements."""
        packed = cls(reader, sieve.memory)
        if sieve.greedies or sieve.progress() != packed._progress():
            return None
        return packed if all(map(packed.offer, sieve.held.values())) else None

    @property
    def refined(self) -> bool:
        return self.memory.reserve is not None

    def offer(self, element: Element) -> bool:
        """Take an element, unless its id may be held already or the stream has to build its sets."""
        if self.count + 1 >= self.memory.buffer or f"\0{element.id}\0" in self._ids:
            return False
        self._data += encode(element)
        self._ids = f"{self._ids}{element.id}\0"
        self.count += 1
        self.event_bytes += len(element.event)
        return True

    def may_hold(self, id: Id) -> bool:
        return f"\0{id}\0" in self._ids

    def unpacked(self) -> Sieve:
        if not self.count:
            return Sieve(self._reader.system, self.memory)
        return Sieve(self._reader.system, self.memory, self._reader.buffering(self._elements(0, 0), self._progress()))

    def state(self) -> object:
        return self._elements(0, 0), self._progress(), (), (), None

    def change(self) -> object | None:
        return self._saved and (self._elements(*self._saved), self._progress(), None)

    def saved(self) -> None:
        self._saved = self.count, len(self._data)

    def complete(self) -> bool:
        return True

    def nbytes(self) -> int:
        return 250 + self._data.__sizeof__() + len(self._ids)

    def _elements(self, first: int, start: int) -> Raw:
        return Raw(array_header(self.count - first) + self._data[start:])

    def _progress(self) -> SieveProgress:
        return SieveProgress(self.refined, self._reader.system.no_spans, NO_PAST, 0, {})
