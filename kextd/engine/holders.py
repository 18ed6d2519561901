"""Finding the streams that hold an id, for a withdrawal or a replacement that may reach any of many."""

from collections.abc import Collection, Iterable

from kextd.engine.store import StreamStore
from kextd.engine.stream import State, Stream
from kextd.solver import Id


class Holders:
    """An index from ids to streams.

    Streams let elements go without a word. So an entry is checked when it is read, and all are now and then.
    """

    def __init__(self, store: StreamStore, *, by_name: bool) -> None:
        """With `by_name`, an id is always looked for under a name."""
        self._store = store
        self._by_name = by_name
        self._rebuild()

    @classmethod
    def if_needed(cls, store: StreamStore) -> "Holders | None":
        """None if a record's name is enough to find the one stream that it can reach."""
        plans = [store.plan, *store.plans()]
        if not any(plan.withdraws for plan in plans):
            return None
        anywhere = any(plan.by_key or plan.setup.changes for plan in plans)
        many_names = store.plan.setup.keyed or any(plan.problem.stream for plan in plans)
        if store.plan.setup.grid or (anywhere and many_names):
            return cls(store, by_name=not anywhere)
        return None

    def __len__(self) -> int:
        return max(self._count, len(self._tables))

    def _rebuild(self) -> None:
        self._tables: dict[str | None, dict[Id, tuple[Stream, ...]]] = {}
        """By name, or all under None."""
        self._count = 0
        due = [stream for stream in self._store.unanswered() if stream.turn]
        self._due = sum([stream.holding.count for stream in due])
        """How many entries were of streams that wait for their turn at a ledger."""
        for stream in [*self._store.taking_events(), *due]:
            if stream.plan.withdraws:
                self.add_all(stream, stream.selection.held)

    def _table(self, name: str | None) -> dict[Id, tuple[Stream, ...]]:
        return self._tables.get(name if self._by_name else None) or {}

    def add_all(self, stream: Stream, ids: Collection[Id]) -> None:
        table = self._tables.setdefault(stream.name if self._by_name else None, {})
        entries: dict[Id, tuple[Stream, ...]] = dict.fromkeys(ids, (stream,))
        for id in table.keys() & ids:
            entries[id] = (
                *[other for other in table[id] if other.state is not State.GONE and other is not stream],
                stream,
            )
            self._count += len(entries[id]) - len(table[id]) - 1
        table.update(entries)
        self._count += len(entries)

    def add(self, stream: Stream, id: Id) -> None:
        table = self._tables.setdefault(stream.name if self._by_name else None, {})
        streams = table.get(id, ())
        if not streams or streams[-1] is not stream:
            table[id] = (*streams, stream)
            self._count += 1

    def known(self, name: str | None, ids: Iterable[Id]) -> set[Id]:
        """Those of some ids that a stream may hold."""
        return self._table(name).keys() & ids

    def of(self, name: str | None, id: Id) -> list[Stream]:
        """The streams that hold the id and still take events: those of this name, or with None of any."""
        return [stream for stream in self.all_of(name, id) if stream.takes_events]

    def all_of(self, name: str | None, id: Id) -> list[Stream]:
        """The same, with those that are due."""
        table = self._table(name)
        if id not in table:
            return []
        entry = table.pop(id)
        streams = [stream for stream in dict.fromkeys(entry) if stream.state is not State.GONE and stream.holds(id)]
        self._count += len(streams) - len(entry)
        if streams:
            table[id] = tuple(streams)
        return [stream for stream in streams if name is None or name == stream.name]

    def tidy(self) -> None:
        """Keep it within twice what is held: stale entries keep finished streams in memory."""
        tally = self._store.tally
        if len(self) > 2 * tally.held + self._due + 1000:
            self._store.measure()
        if len(self) > 2 * tally.held + self._due + tally.streams + 1000:
            self._rebuild()
