"""Finding the stream names that may hold an id, for a record that takes it back without naming its stream."""

from collections.abc import Iterable

from kextd.engine.ledgers import Ledgers
from kextd.engine.stream import Stream, StreamState
from kextd.solver import Id
from kextd.solver.elements import ids_of


class Holders:
    """An index from ids to names, of their streams and their ledgers alike.

    Both let elements go without a word. So it may have more than is held, and is tidied whenever it has doubled.
    """

    def __init__(self, ledgers: Ledgers) -> None:
        self._ledgers = ledgers
        self._names: dict[Id, tuple[str, ...]] = {}
        self._ids: dict[str, set[Id]] = {}
        self._streams: dict[str, set[Stream]] = {}
        self._tidy_sizes: dict[str, int] = {}
        """How many ids each name had when it was last tidied."""
        self._count = 0
        self._tidy_count = 0

    def __len__(self) -> int:
        return self._count

    def names(self, id: Id) -> tuple[str, ...]:
        return self._names.get(id, ())

    def add(self, name: str, ids: Iterable[Id], stream: Stream | None = None) -> None:
        """Note ids that have come to a stream, or that a ledger has."""
        if stream:
            self._streams.setdefault(name, set()).add(stream)
        known = self._ids.setdefault(name, set())
        for id in ids:
            if id not in known:
                known.add(id)
                self._names[id] = (*self.names(id), name)
                self._count += 1

    def tidy(self) -> None:
        if self._count > 2 * self._tidy_count + 1000:
            for name in list(self._ids):
                if not self._ledgers.is_lent(name):
                    self._tidy(name)
            self._tidy_count = self._count

    def retire(self, stream: Stream) -> None:
        """Call it when a stream is settled: then no thread is at its ledger, even if more streams are due."""
        name = stream.name
        self._streams.get(name, set()).discard(stream)
        if len(self._ids.get(name, ())) > 2 * self._tidy_sizes.get(name, 0) + 1000:
            self._tidy(name)

    def _tidy(self, name: str) -> None:
        streams = {stream for stream in self._streams.pop(name, ()) if stream.state is not StreamState.GONE}
        held = set(self._ledgers.ids(name)).union(*[ids_of(stream.elements()) for stream in streams])
        for id in self._ids.pop(name) - held:
            if others := tuple([other for other in self._names.pop(id) if other != name]):
                self._names[id] = others
            self._count -= 1
        self._tidy_sizes.pop(name, None)
        if held or streams:
            self._ids[name] = {id for id in held if name in self.names(id)}
            self._streams[name] = streams
            self._tidy_sizes[name] = len(held)
