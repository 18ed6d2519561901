"""What one shard sends to one merger with one checkpoint, and its slicing into records."""

from collections.abc import Iterator, Mapping

import msgspec

from kextd.changes import Change
from kextd.exchange.notes import Unreadable
from kextd.exchange.shares import Share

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
