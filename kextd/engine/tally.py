"""What a shard's streams hold in all, for the metrics and the limits."""

from typing import NamedTuple

from kextd.engine.stream import Stream
from kextd.errors import AtLimit
from kextd.problem.options import Limits

STREAM_BYTES = 450
SPARE_SHARE = 1 / 4
"""Of the limits. While the open streams take less, they need not be thinned early."""


class _Size(NamedTuple):
    held: int = 0
    nbytes: int = 0
    load: int = 0
    """What it counts for against SPARE_SHARE."""


_NOTHING = _Size()


class Tally:
    """Totals over the open and the waiting streams, as of the last `measure`."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.streams = 0
        self.held = 0
        self.nbytes = 0
        self._load = 0
        self._bytes_an_element = limits.max_state_bytes // limits.max_held_elements
        self._sizes: dict[Stream, _Size] = {}
        self._touched: dict[Stream, None] = {}
        """The streams that may have changed since the last `measure`."""
        self._uncounted: dict[Stream, None] = {}
        """Those that may have changed since `take_uncounted`."""
        self._expected_elements = 0
        """The most that may have come since."""
        self._expected_bytes = 0

    def add(self, stream: Stream) -> None:
        self.streams += 1
        self._touched[stream] = None

    def touch(self, stream: Stream) -> None:
        self._touched[stream] = None

    def remove(self, stream: Stream) -> None:
        self.streams -= 1
        self._touched.pop(stream, None)
        self._uncounted.pop(stream, None)
        if stream in self._sizes:
            self._replace(self._sizes.pop(stream), _NOTHING)

    def add_bytes(self, nbytes: int) -> None:
        """Count in memory that belongs to no one stream."""
        self.nbytes += nbytes

    def measure(self) -> None:
        self._count()
        self._touched.clear()
        self._expected_elements = 0
        self._expected_bytes = 0

    def take_uncounted(self) -> list[Stream]:
        """For the count of levels: the streams that may have changed since the last call."""
        changed = list(self._uncounted | self._touched)
        self._uncounted.clear()
        return changed

    def is_cheap_to_measure(self) -> bool:
        """A stream is measured once for several events, however short it is and however small the batches are."""
        return self._expected_elements >= 8 * len(self._touched) + 50

    def expect(self, elements: int, nbytes: int) -> None:
        """Say how much a batch may add."""
        self._expected_elements += elements
        self._expected_bytes += nbytes

    def surely_fits(self, elements: int, nbytes: int) -> bool:
        """Whether so much more, on top of all that is expected, stays within the limits."""
        return (
            self.held + self._expected_elements + elements < self.limits.max_held_elements
            and self.nbytes + self._expected_bytes + nbytes < self.limits.max_state_bytes
        )

    def is_full(self) -> bool:
        return self.held >= self.limits.max_held_elements or self.nbytes >= self.limits.max_state_bytes

    def has_spare_memory(self) -> bool:
        self._count()
        return self._load < SPARE_SHARE * self.limits.max_state_bytes

    def surely_has_spare_memory(self) -> bool:
        """Whether it has, whatever comes of all that is expected."""
        most = self._load + self._expected_bytes + self._expected_elements * self._bytes_an_element
        return most < SPARE_SHARE * self.limits.max_state_bytes

    def fullness(self) -> float:
        """The greatest share of any limit."""
        return max(
            self.streams / self.limits.max_open_streams,
            self.held / self.limits.max_held_elements,
            self.nbytes / self.limits.max_state_bytes,
        )

    def refusal(self, limit: str = "") -> AtLimit:
        if not limit:
            limit = "max_held_elements" if self.held >= self.limits.max_held_elements else "max_state_bytes"
        return AtLimit(f"refused at limits.{limit} = {getattr(self.limits, limit):,}; end some streams, or raise it")

    def _count(self) -> None:
        for stream in self._touched:
            held = stream.held
            # Neither a backlog nor a restore changes the load, so neither changes when a stream is thinned.
            load = 0
            if not stream.barrier:
                load = max(held * stream.plan.system.element_bytes + stream.event_bytes, held * self._bytes_an_element)
            size = _Size(held, stream.nbytes() + STREAM_BYTES, load)
            self._replace(self._sizes.get(stream, _NOTHING), size)
            self._sizes[stream] = size
        self._uncounted |= self._touched

    def _replace(self, before: _Size, after: _Size) -> None:
        self.held += after.held - before.held
        self.nbytes += after.nbytes - before.nbytes
        self._load += after.load - before.load
