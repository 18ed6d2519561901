"""The gauge `kextd_levels`: the sum of the `stats.levels` that a peek at each stream would give now."""

from collections.abc import Iterator

from kextd.decisions.outcomes import Output
from kextd.durations import SECOND
from kextd.engine import sifting, snapshots
from kextd.engine.barrier import Barrier
from kextd.engine.cursor import Cursor
from kextd.engine.ledgers import Ledgers
from kextd.engine.settle import Due, levels_of
from kextd.engine.store import StreamStore
from kextd.engine.stream import Stream
from kextd.engine.tables import Tables
from kextd.engine.withdrawals import Withdrawals


class LevelCount:
    """Counts in rounds. A stream is counted again only if it, a ledger or the withdrawals have changed."""

    def __init__(
        self, store: StreamStore, withdrawals: Withdrawals, ledgers: Ledgers, cursor: Cursor, tables: Tables | None
    ) -> None:
        self._tables = tables
        self._store = store
        self._withdrawals = withdrawals
        self._ledgers = ledgers
        self._cursor = cursor
        self._levels: dict[Stream, int] = {}
        self._revisions = 0, 0
        self.total = 0
        """As of the last round that came to its end."""

    def count(self) -> Iterator[None]:
        """One round. It yields after each stream, and the engine may go on meanwhile."""
        changed = self._store.tally.take_uncounted()
        revisions = self._withdrawals.revision, self._ledgers.revision
        if revisions != self._revisions or self._tables:  # any row may have changed
            self._revisions = revisions
            changed = list(self._store.taking_events())
        for stream in changed:
            # A ledger that is lent out may be changing. It has a new revision when it comes back.
            if stream.takes_events and not self._ledgers.is_lent(stream.name):
                self._levels[stream] = self._levels_of(stream)
                yield
        self._levels = {stream: levels for stream, levels in self._levels.items() if stream.takes_events}
        self.total = sum(self._levels.values())

    def forget(self, stream: Stream) -> None:
        """Call it when a stream is retired, so that its memory is freed."""
        self._levels.pop(stream, None)

    def _levels_of(self, stream: Stream) -> int:
        ledger = self._ledgers.for_trial(stream)
        if ledger and ledger.plan.system.has_oracle:  # that is asked only in threads, where it may take any time
            return 0
        if not stream.filed and not ledger:
            return stream.selection.levels()
        twin = snapshots.copy(stream)
        if twin.filed and stream.window:
            twin.filed.withdrawals += self._withdrawals.reaching(stream)
        if twin.filed and not twin.plan.solves_at_close:
            sifting.sift_all(twin, Output(decides=False))
        facts = self._tables.facts(self._store.last_serial + 1) if self._tables else None
        return levels_of(Due(twin, Barrier("peek", time=int((self._cursor.now or 0) * SECOND)), ledger, "", facts))
