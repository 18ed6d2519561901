"""Which of a ledger's elements read which rows of tables, so that a changed row touches only those."""

from collections.abc import Callable, Collection

from kextd.constraints.base import IdsByKey
from kextd.problem.windows import NEVER
from kextd.solver import Id

RowKey = tuple[str, str]
"""The name of a table, and a key in it."""
READER_BYTES = 450
"""An estimate of the memory for one element."""


class Readers:
    """An index that is never stored. It may still list elements that have left the ledger."""

    def __init__(self) -> None:
        self._ids: IdsByKey[RowKey] = IdsByKey()
        self._keys: dict[Id, list[RowKey]] = {}
        self.seen = NEVER
        """The elements have followed the changes that a window with this end sees."""
        self.behind: set[Id] = set()
        """Those that are yet to follow changes which the tables no longer list."""
        self.is_complete = False
        """Whether the pins that were restored or copied are listed."""

    def __len__(self) -> int:
        return len(self._keys)

    def note(self, id: Id, keys: list[RowKey]) -> None:
        """Say which keys an element looks up now, whether or not they have rows."""
        if self._keys.get(id, []) != keys:
            self._forget(id)
            self._keys[id] = keys
            for key in keys:
                self._ids.add(key, id)

    def among(self, keys: Collection[RowKey]) -> list[RowKey]:
        """Those of some keys that any element reads."""
        fewer, more = (keys, self._ids) if len(keys) < len(self._ids) else (self._ids, keys)
        return [key for key in fewer if key in more]

    def of(self, keys: Collection[RowKey]) -> set[Id]:
        """The elements that read any of some keys."""
        return {id for key in self.among(keys) for id in self._ids.of(key)}

    def keep_only(self, is_in_ledger: Callable[[Id], bool]) -> None:
        for id in [id for id in self._keys if not is_in_ledger(id)]:
            self._forget(id)

    def _forget(self, id: Id) -> None:
        for key in self._keys.pop(id, ()):
            self._ids.discard(key, id)
