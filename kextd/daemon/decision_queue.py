"""The decisions that a shard has yet to publish.

A stream may end with more refusals than one transaction should hold. Those that are left over go into the checkpoint,
compressed, and out with the next commits. The shard takes no more work until they have.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import count

import msgspec

from kextd.changes import Change
from kextd.decisions.records import Kind, Page, Reason
from kextd.engine.entries import DECISIONS
from kextd.kafka.io import Records

MOST_BYTES = 16 * 2**20
"""Of refusals, in one transaction."""


class DecisionQueue:
    """Pages of decisions, in order. Each is in the checkpoint if a commit has left it over."""

    def __init__(self) -> None:
        self._stored: dict[int, Page] = {}
        self._numbers = count(1)
        self._fresh: list[Page] = []
        self.nbytes = 0
        self.taken: Counter[tuple[Kind, Reason | None]] = Counter()
        """What the last `take` gave."""

    def restore(self, stored: Mapping[str, bytes]) -> None:
        entries = {entry: data for entry, data in stored.items() if entry.startswith(DECISIONS)}
        numbered = {int(entry.removeprefix(DECISIONS), 16): data for entry, data in entries.items()}
        self._stored = {n: msgspec.msgpack.decode(numbered[n], type=Page) for n in sorted(numbered)}
        self._numbers = count(max(numbered, default=0) + 1)
        self.nbytes = sum([page.nbytes for page in self._stored.values()])

    def __len__(self) -> int:
        return sum([page.count for page in [*self._stored.values(), *self._fresh]])

    @property
    def has_left_over(self) -> bool:
        return bool(self._stored)

    def add(self, pages: list[Page]) -> None:
        self._fresh += pages
        self.nbytes += sum([page.nbytes for page in pages])

    def take(self) -> tuple[Iterator[Records], list[Change]]:
        """What goes into the next transaction: records, and changes to the checkpoint."""
        going = []
        changes = []
        bytes_left = MOST_BYTES
        for number in list(self._stored):
            if bytes_left > 0:
                going.append(self._stored.pop(number))
                changes.append(Change(f"{DECISIONS}{number:x}", None))
                bytes_left -= going[-1].nbytes
        for page in self._fresh:
            if bytes_left > 0 or not page.has_only_refusals:
                going.append(page)
                bytes_left -= page.nbytes
            else:
                number = next(self._numbers)
                self._stored[number] = page.compressed()
                changes.append(Change(f"{DECISIONS}{number:x}", msgspec.msgpack.encode(self._stored[number])))
        self._fresh = []
        self.nbytes = sum([page.nbytes for page in self._stored.values()])
        self.taken = Counter()
        for page in going:
            self.taken.update({(kind, reason): number for kind, reason, number in page.tally})
        return (Records(*page.records()) for page in going), changes
