"""What a shard's streams hold in all, for the metrics and the limits."""

from collections import Counter

from kextd.errors import BadEvent
from kextd.solver.selection import ELEMENT_BYTES
from kextd.streams.options import Limits
from kextd.streams.stream import Stream

STREAM_BYTES = 450
COPY_SHARE = 1 / 8
"""Of limits.max_state_bytes, for the copies that peeks are solved from."""


class Ledger:
    """Totals that run a little high between two calls of `measure`, so that a limit is never overrun."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.held = self.levels = self.nbytes = 0
        self._counted: dict[Stream, tuple[int, int, int]] = {}
        self._exact = (0, 0, 0)
        self._grown: set[Stream] = set()
        self._copies: Counter[str] = Counter()
        self._copied_bytes = 0

    def grew(self, stream: Stream, event_bytes: int) -> bool:
        """Note an element that was kept. Returns whether the shard is now full."""
        self._grown.add(stream)
        self.held += 1
        self.nbytes += event_bytes + 2 * ELEMENT_BYTES
        if self.full():
            self.measure()
        return self.full()

    def note(self, stream: Stream) -> None:
        self._grown.add(stream)

    def measure(self) -> None:
        for stream in self._grown:
            selection = stream.selection
            now = len(selection.held), selection.levels(), selection.nbytes() + STREAM_BYTES
            self._book(now, self._counted.get(stream, (0, 0, 0)))
            self._counted[stream] = now
        self._grown.clear()
        self.held, self.levels, self.nbytes = self._exact

    def forget(self, stream: Stream) -> None:
        self._grown.discard(stream)
        self._book((0, 0, 0), self._counted.pop(stream, (0, 0, 0)))
        self.measure()

    def _book(self, plus: tuple[int, int, int], minus: tuple[int, int, int]) -> None:
        held, levels, nbytes = self._exact
        self._exact = held + plus[0] - minus[0], levels + plus[1] - minus[1], nbytes + plus[2] - minus[2]

    def count_copy(self, copy: Stream, sign: int) -> None:
        """Note a peek's copy of a stream coming (1) or going (−1)."""
        self._copied_bytes += sign * copy.selection.nbytes()
        self._copies[copy.name] += sign
        if not self._copies[copy.name]:
            del self._copies[copy.name]

    def may_copy(self, name: str) -> bool:
        """Every stream may have one copy, so that none waits for another. More must fit in `COPY_SHARE`."""
        return name not in self._copies or self._copied_bytes < COPY_SHARE * self.limits.max_state_bytes

    def full(self) -> bool:
        return self.held >= self.limits.max_held_elements or self.nbytes >= self.limits.max_state_bytes

    def refusal(self) -> BadEvent:
        return refusal(
            self.limits, "max_held_elements" if self.held >= self.limits.max_held_elements else "max_state_bytes"
        )


def refusal(limits: Limits, limit: str) -> BadEvent:
    return BadEvent(f"refused at limits.{limit} = {getattr(limits, limit):,}; end some streams, or raise it")
