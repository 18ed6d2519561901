"""Imports and releases on their way into the ledgers. Each comes in *parcels*, among the markers.

Parcels are only stored until all of them are there. The whole then takes its turn among the due streams, and is
applied a few parcels to a commit. No later stream is settled meanwhile, so no solution ever sees a part of it.
"""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import msgspec

from kextd.changes import Changes
from kextd.engine.cursor import Cursor, Position
from kextd.engine.entries import AMENDMENTS, PARCEL
from kextd.engine.store import StreamStore
from kextd.errors import BadEvent, KextdError
from kextd.ledger.amendment import Amendment
from kextd.problem.markers import MARK, Parcel

COMMIT_BYTES = 2**20
"""Once so many bytes of parcels have come or been applied, a commit is due. They unpack to about five times that."""
ABANDONED_SECONDS = 86_400
"""After so long, the parcels of an import that was broken off are dropped."""
REMEMBERED = 1000
"""How many imports are known for repeats."""


class _Turn(msgspec.Struct, array_like=True):
    """An import that is whole."""

    id: str
    order: int
    """It comes after the streams whose barriers have this order or less."""
    closed_until: int
    """The windows that ended by then came before it."""
    position: Position | None
    """Where its last parcel was met."""


class _Stored(msgspec.Struct, array_like=True):
    turns: list[_Turn] = []
    digests: list[str] = []


@dataclass
class _Import:
    came_at: float
    """By the wall clock, when its latest parcel came or was restored."""
    parcels: dict[int, Parcel] = field(default_factory=dict)


class Amendments:
    """The parcels that a shard has read and not yet applied."""

    def __init__(self, store: StreamStore, cursor: Cursor, changes: Changes) -> None:
        self._store = store
        self._cursor = cursor
        self._changes = changes
        self._imports: dict[str, _Import] = {}
        self._stored = _Stored()
        self.unsaved_bytes = 0
        """Of the parcels that have come or been applied since the last commit."""

    def restore(self, stored: Mapping[str, bytes]) -> None:
        if AMENDMENTS in stored:
            self._stored = msgspec.msgpack.decode(stored[AMENDMENTS], type=_Stored)
        for entry, data in stored.items():
            if entry.startswith(PARCEL):
                self._keep(msgspec.msgpack.decode(data, type=Parcel))
        for turn in self._stored.turns:
            self._store.reserve_serial(turn.order)
            if any(parcel.plan != self._store.plan.key for parcel in self._imports[turn.id].parcels.values()):
                raise KextdError(
                    "an import is half applied, under another problem. Nothing was overwritten. Run once more with "
                    "the problem as it was, and change it after that"
                )

    def take(self, parcel: Parcel, position: Position | None, order: int, closed_until: int) -> None:
        """Raises BadEvent if it cannot be applied. Its import then never becomes whole."""
        if parcel.digest in self._stored.digests:
            return
        if parcel.plan != self._store.plan.key:
            raise BadEvent("is of an import that was read under another problem; import the file again", MARK)
        try:
            Amendment.unpacked(parcel.data)
        except (zlib.error, msgspec.DecodeError) as error:
            raise BadEvent(f"is of an import, and is damaged ({error})", MARK) from None
        parcels = self._keep(parcel)
        self._changes.put(_entry(parcel), partial(msgspec.msgpack.encode, parcel))
        self.unsaved_bytes += len(parcel.data)
        if sum([one.plan == parcel.plan for one in parcels.values()]) == parcel.count:
            self._stored.turns.append(_Turn(parcel.id, order, closed_until, position))
            self._stored.digests = [*self._stored.digests[1 - REMEMBERED :], parcel.digest]
            self._changes.put(AMENDMENTS, partial(msgspec.msgpack.encode, self._stored))

    def _keep(self, parcel: Parcel) -> dict[int, Parcel]:
        own = self._imports.setdefault(parcel.id, _Import(0.0))
        own.came_at = self._cursor.now or 0.0
        own.parcels[parcel.number] = parcel
        return own.parcels

    @property
    def next_order(self) -> int | None:
        """Streams whose barriers have a greater order have to wait. None if no import is whole."""
        return self._stored.turns[0].order if self._stored.turns else None

    def positions(self) -> list[Position]:
        """Where the imports that are whole, and not yet applied, were met."""
        return [turn.position for turn in self._stored.turns if turn.position]

    def apply_some(self, apply: Callable[[Amendment, int], None]) -> None:
        """Go on with the next import, whose turn it has to be. `apply` is also given its `closed_until`."""
        turn = self._stored.turns[0]
        parcels = self._imports[turn.id].parcels
        nbytes = 0
        while parcels and nbytes < COMMIT_BYTES:
            parcel = parcels.pop(min(parcels))
            apply(Amendment.unpacked(parcel.data), turn.closed_until)
            self._changes.put(_entry(parcel), None)
            nbytes += len(parcel.data)
        self.unsaved_bytes += nbytes
        if not parcels:
            del self._imports[turn.id], self._stored.turns[0]
            self._changes.put(AMENDMENTS, partial(msgspec.msgpack.encode, self._stored))

    def before_commit(self) -> None:
        """Drop what was broken off: long ago, or before it was sent again."""
        self.unsaved_bytes = 0
        whole = {turn.id for turn in self._stored.turns}
        for id in self._imports.keys() - whole:
            own = self._imports[id]
            is_old = not self._cursor.is_behind and (self._cursor.now or 0) - own.came_at > ABANDONED_SECONDS
            if is_old or next(iter(own.parcels.values())).digest in self._stored.digests:
                for parcel in self._imports.pop(id).parcels.values():
                    self._changes.put(_entry(parcel), None)


def is_half_applied(stored: Mapping[str, bytes]) -> bool:
    return AMENDMENTS in stored and bool(msgspec.msgpack.decode(stored[AMENDMENTS], type=_Stored).turns)


def _entry(parcel: Parcel) -> str:
    return f"{PARCEL}{parcel.id}{parcel.number:x}"
