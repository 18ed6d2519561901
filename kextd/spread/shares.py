"""Closed streams on their way to their mergers: the sink that makes shares, and the parcels that carry them."""

from collections.abc import Iterator, Mapping

import msgspec

from kextd.changes import Change
from kextd.engine import snapshots
from kextd.engine.sink import Closed
from kextd.engine.solutions import Trigger
from kextd.engine.stream import Stream
from kextd.problem.plan import Plan
from kextd.problem.windows import Window
from kextd.spread.notes import Unreadable


class Part(msgspec.Struct, array_like=True, gc=False):
    """What one shard has of one stream."""

    window: Window | None
    plan: str
    snapshot: bytes


class Share(msgspec.Struct, array_like=True):
    """One shard's answer to a barrier, or to the closing of a window."""

    shard: int
    name: str
    trigger: Trigger
    tickets: list[str]
    """The end that it answers, or the peeks. A window's share answers none."""
    parts: list[Part] = []
    windows: list[Window] = []
    """For an end: the windows that it has ended here. Their shares went just before."""


class ShareSink:
    """The sink that collects shares, to go out with the next checkpoint."""

    def __init__(self, shard: int) -> None:
        self._shard = shard
        self.shares: list[Share] = []
        self.plans: dict[str, Plan] = {}
        """Those that their parts are under, by key."""
        self.nbytes = 0

    def take(self, closed: Closed) -> None:
        is_peek = bool(closed.barriers) and closed.barriers[0].is_peek
        parts = []
        windows = []
        for stream in closed.streams:
            its_parts = [self._part(stream)] if stream.counts.seen else []
            if is_peek or not stream.window:
                parts += its_parts
                continue
            windows.append(stream.window)
            if its_parts:
                self.shares.append(Share(self._shard, closed.name, "window", [], its_parts))
        if closed.barriers:
            tickets = [str(barrier.ticket) for barrier in closed.barriers]
            self.shares.append(Share(self._shard, closed.name, closed.barriers[0].trigger, tickets, parts, windows))

    def _part(self, stream: Stream) -> Part:
        part = Part(stream.window, stream.plan.key, snapshots.whole(stream))
        self.plans[part.plan] = stream.plan
        self.nbytes += len(part.snapshot)
        return part

    def clear(self) -> None:
        self.shares = []
        self.plans = {}
        self.nbytes = 0


ARRIVING = "arriving."
"""The entries of a checkpoint that hold parcels which are read in part."""
_SLICE_FRAMING = 32


class Parcel(msgspec.Struct, array_like=True):
    """Shares, with the problems and the schemas that it takes to read them."""

    shard: int
    shards: int
    """How many there are, as far as the sender knows."""
    watermark: int
    """With this parcel, the sender has shipped all its windows that end by this time."""
    shares: list[Share]
    plans: dict[str, bytes] = {}
    schemas: dict[bytes, bytes] = {}


class Slice(msgspec.Struct, array_like=True):
    """One record's worth of a parcel."""

    shard: int
    start: int
    size: int
    """Of the whole parcel."""
    data: bytes


def slices(parcel: Parcel, max_bytes: int) -> Iterator[bytes]:
    data = msgspec.msgpack.encode(parcel)
    step = max_bytes - _SLICE_FRAMING
    for start in range(0, len(data), step):
        yield msgspec.msgpack.encode(Slice(parcel.shard, start, len(data), data[start : start + step]))


class Reassembly:
    """Parcels of which only some slices have been read. Those of different senders lie among each other."""

    def __init__(self, stored: Mapping[str, bytes]) -> None:
        entries = {entry.removeprefix(ARRIVING): data for entry, data in stored.items() if entry.startswith(ARRIVING)}
        self._begun = {int(shard, 16): bytearray(data) for shard, data in entries.items()}
        self._changed: set[int] = set()

    def take(self, value: bytes) -> Parcel | None:
        """Returns the parcel that this slice completes."""
        try:
            piece = msgspec.msgpack.decode(value, type=Slice)
            self._changed.add(piece.shard)
            data = self._begun.pop(piece.shard, bytearray())
            if piece.start not in (0, len(data)):  # the rest of one that `kextd reset --accept-gap` gave up
                return None
            data[piece.start :] = piece.data
            if len(data) >= piece.size:
                return msgspec.msgpack.decode(data, type=Parcel)
        except msgspec.DecodeError as error:
            raise Unreadable(f"it is no share that this kextd can read ({error})") from None
        self._begun[piece.shard] = data
        return None

    def changes(self) -> Iterator[Change]:
        while self._changed:
            shard = self._changed.pop()
            yield Change(f"{ARRIVING}{shard:x}", bytes(self._begun[shard]) if shard in self._begun else None)
