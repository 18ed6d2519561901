"""`withdraw_by`: finding the held elements that have a value. An element's value of that field is its *handle*."""

from collections.abc import Iterable
from itertools import repeat

from kextd.engine.store import StreamStore
from kextd.problem.payloads import terms_of
from kextd.solver import Id


class Handles:
    """An index from handles to ids. Like `Holders`, it is checked when it is read, and rebuilt now and then."""

    def __init__(self, store: StreamStore) -> None:
        self._store = store
        self._rebuild()

    @classmethod
    def if_needed(cls, store: StreamStore) -> "Handles | None":
        return cls(store) if any(plan.problem.withdraw_by for plan in [store.plan, *store.plans()]) else None

    def _rebuild(self) -> None:
        self._ids: dict[tuple[str | None, str | None], list[Id]] = {}
        self._count = 0
        for stream in self._store.taking_events():
            if stream.plan.problem.withdraw_by:
                held = stream.selection.held
                self.add_all(repeat(stream.name), [terms_of(element.event).handle for element in held.values()], held)

    def add_all(self, names: Iterable[str | None], handles: Iterable[str | None], ids: Iterable[Id]) -> None:
        """With the name of each one's stream."""
        for key, id in zip(zip(names, handles, strict=False), ids, strict=True):
            self._ids.setdefault(key, []).append(id)
            self._count += 1

    def ids(self, name: str | None, handle: str) -> list[Id]:
        """Those that may be held with this handle."""
        return list(dict.fromkeys(self._ids.get((name, handle), ())))

    def tidy(self) -> None:
        tally = self._store.tally
        if self._count > 2 * tally.held + 10_000:
            self._store.measure()
        if self._count > 2 * tally.held + tally.streams + 10_000:
            self._rebuild()
