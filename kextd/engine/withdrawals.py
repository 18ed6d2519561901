"""What a record may take back: from the streams that it reaches at once, and from a ledger when its turn comes."""

from enum import Enum, auto
from operator import methodcaller
from typing import NamedTuple

from kextd.engine.barriers import Barriers
from kextd.engine.cursor import Cursor
from kextd.engine.handles import Handles
from kextd.engine.holders import Holders
from kextd.engine.ledgers import Ledgers
from kextd.engine.screen import Screen
from kextd.engine.store import StreamStore
from kextd.engine.stream import Stream
from kextd.ledger.ledger import Recall
from kextd.problem.batch import Batch, Withdrawal
from kextd.problem.options import DEFAULT_STREAM
from kextd.problem.payloads import terms_of
from kextd.problem.windows import NEVER, Window
from kextd.solver import Id


class Suspicion(Enum):
    """Something that the rules allow, and that the user may not have meant. `kextd.diagnostics` puts it in words."""

    FILTERED_HELD_ID = auto()
    REPLACEMENTS_EMPTIED_WINDOW = auto()
    OLDER_TOOK_NEWER = auto()
    UNDATED_WITHDRAWAL_MISSED = auto()


class Finders(NamedTuple):
    """Where a withdrawal looks for an element."""

    holders: Holders | None
    handles: Handles | None
    ledgers: Ledgers


class Withdrawals:
    """The withdrawals and the replacements of one batch."""

    def __init__(
        self,
        current: Batch,
        store: StreamStore,
        barriers: Barriers,
        finders: Finders,
        cursor: Cursor,
        *,
        has_oracle: bool,
    ) -> None:
        """`current` is the batch as the current plan reads it, which has the times."""
        self._current = current
        self._store = store
        self._barriers = barriers
        self._holders, self._handles, self._ledgers = finders
        self._cursor = cursor
        self._has_oracle = has_oracle
        self._plan = store.plan
        self._grid = store.plan.setup.grid
        self.horizons = [NEVER] * len(current.records) if self._grid else []
        """By index: see `watermark`."""
        self.written: dict[int, int] = {}
        """By index: the timestamps that stand for a time."""
        self.screen: Screen | None = None
        """One that is in use, and has to hear of every change."""
        self.suspicions: set[Suspicion] = set()

    def withdraw(self, withdrawal: Withdrawal, batch: Batch, index: int) -> bool:
        """Take it out of every stream that the record reaches, and tell the ledger. Returns whether any held it."""
        recalling = self._recalling(withdrawal, batch, index) if self._ledgers else []
        reached: list[tuple[Stream, Id]] = []
        for id in self._ids_of(withdrawal, batch, index):
            streams = self.reached(withdrawal._replace(id=id), batch, index)
            reached += [(stream, id) for stream in streams if self._is_meant(withdrawal, stream, id)]
        counted = dict.fromkeys([stream for stream, _ in reached])
        for stream, id in reached.copy() if self._holders is None else ():
            earlier = self._barriers.set_aside_from(stream)  # events that were set aside may go back to it
            if earlier and earlier.plan.withdraws and self._is_meant(withdrawal, earlier, id):
                self._store.touch(earlier)
                reached.append((earlier, id))
        if self._has_oracle:
            with self._store.undo.all_or_nothing((s, methodcaller("withdraw", id)) for s, id in reached):
                taken = [(stream, id) for stream, id in reached if self.take_out(stream, id, index)]
        else:
            taken = [(stream, id) for stream, id in reached if self.take_out(stream, id, index)]
        if self._plan.setup.decides:
            self._answer(taken, [stream for stream, _ in recalling])
        held = [stream for stream, _ in taken]
        is_plain = withdrawal.otherwise == "withdrawn" and not withdrawal.by_handle  # it counts even if it misses
        counted_in = [stream for stream in counted if stream in held or is_plain]
        for stream in counted_in:
            stream.count_withdrawal()
        for stream, releases in recalling:
            stream.recall(
                [Recall(withdrawal.id, withdrawal.by_handle, releases, withdrawal.releases and not counted_in)]
            )
        return bool(held)

    def _answer(self, taken: list[tuple[Stream, Id]], recalling: list[Stream]) -> None:
        """To a ledger, an id that several windows held is one element."""
        answered = set()
        for stream, id in sorted(taken, key=lambda pair: pair[0].window or ()):
            if stream.answers and (stream.name, id) not in answered:
                own = [other for other in recalling if other.name == stream.name]
                first = min([stream, *own], key=lambda one: one.window or ())
                stream.answers.withdrawn(stream, id, settled_with=first)
            if self._ledgers:
                answered.add((stream.name, id))

    def _ids_of(self, withdrawal: Withdrawal, batch: Batch, index: int) -> list[Id]:
        if not withdrawal.by_handle:
            return [withdrawal.id]
        return self._handles.ids(batch.names[index], str(withdrawal.id)) if self._handles else []

    def _is_meant(self, withdrawal: Withdrawal, stream: Stream, id: Id) -> bool:
        """Whether the stream may hold what the withdrawal means. One that was set aside stands for the one before."""
        if not withdrawal.by_handle:
            return True
        element = stream.selection.held.get(id)
        return element is None or terms_of(element.event).handle == withdrawal.id

    def _recalling(self, withdrawal: Withdrawal, batch: Batch, index: int) -> list[tuple[Stream, bool]]:
        """The streams with which a withdrawal reaches a ledger, and whether it releases there what is pinned.

        It reaches what waits as early as what is held, and releases for the windows that end after its time.
        """
        if withdrawal.anywhere and self._plan.withdraws_anywhere:
            names = self._names_holding(None, withdrawal.id)
        else:
            names = [DEFAULT_STREAM if withdrawal.anywhere else batch.names[index] or ""]
        grid = self._grid
        if not grid:
            return [(self._recall_stream(name, None, index), withdrawal.releases) for name in names]
        horizon = self.horizons[index]
        time = self._current.times[index]
        if time is None and horizon <= NEVER:
            return []
        time = self.written.get(index, horizon + grid.grace) if time is None else time
        times = [(max(horizon, time - grid.grace), False)] if grid.waits else []
        if withdrawal.releases:
            times.append((max(horizon, time), True))
        windows = {grid.first_ending_from(at + 1): releases for at, releases in times}
        return [(self._recall_stream(name, w, index), releases) for name in names for w, releases in windows.items()]

    def _names_holding(self, name: str | None, id: Id) -> list[str]:
        """Those whose ledgers have the id, or may get it from a window that is not yet settled."""
        streams = self._holders.all_of(name, id) if self._holders is not None else []
        return sorted({*self._ledgers.names_holding(name, id), *(stream.name for stream in streams)})

    def _recall_stream(self, name: str, window: Window | None, index: int) -> Stream:
        """That of this window, or of the first after it that no marker has ended. Raises BadEvent at the limit."""
        while not (streams := self._barriers.route(name, [window], self._current.records[index], create=True)):
            assert self._grid
            assert window
            window = self._grid.first_ending_from(max(window.end, self._ledgers.closed_until(name)) + 1)
        return streams[0]

    def take_out(self, stream: Stream, id: Id, index: int) -> bool:
        was_held = stream.withdraw(id)
        if self.screen:
            self.screen.check(stream, index)
        return was_held

    def reached(self, withdrawal: Withdrawal, batch: Batch, index: int) -> list[Stream]:
        """The streams that a record can take an id out of, each touched."""
        name = None if withdrawal.anywhere else batch.names[index]
        record = batch.records[index]
        route = self._barriers.route
        if self._holders is None:
            streams = route(DEFAULT_STREAM if name is None else name, [None], record, create=False)
        else:
            streams = [
                stream
                for stream in self._holders.of(name, withdrawal.id)
                if self._is_within_reach(stream.window, index)
                and stream in route(stream.name, [stream.window], record, create=False)
            ]
        return [stream for stream in streams if stream.plan.withdraws]  # another's bound may count on what it holds

    def _is_within_reach(self, window: Window | None, index: int) -> bool:
        """A record takes nothing from a window that ended by its horizon, or `grace` before its own time."""
        if not window or not self._grid:
            return True
        time = self._current.times[index]
        if window.end <= self.horizons[index]:
            if time is None and not self._cursor.is_endless:
                self.suspicions.add(Suspicion.UNDATED_WITHDRAWAL_MISSED)
            return False
        if time is None:
            return True
        if window.start > time + self._grid.grace and not self._cursor.is_endless:
            self.suspicions.add(Suspicion.OLDER_TOOK_NEWER)
        return window.end > time - self._grid.grace

    def would_reach(self, id: Id, batch: Batch, index: int) -> bool:
        name = batch.names[index]
        if self._holders is not None:
            return bool(self._holders.of(name, id))
        stream = None if name is None else self._store.find(name)
        return stream is not None and stream.holds(id)

    def take_place(self, own: Stream, holding: list[Stream], id: Id, batch: Batch, index: int) -> list[Stream]:
        """Where elements wait, a replacement goes to its predecessor's window, if that is open and earlier."""
        stream = min([own, *(one for one in holding if one.name == own.name)], key=lambda one: one.window or ())
        names = self._names_holding(None if self._plan.setup.changes else own.name, id)
        recall = Recall(id, by_handle=False, releases=False, counts=False)
        for other in [stream if name == own.name else self._recall_stream(name, own.window, index) for name in names]:
            other.recall([recall])
        for later in holding:
            if later is not stream and later.name == own.name and isinstance(later.recalls, dict):
                later.recalls.pop(recall, None)  # which the predecessor left, and would take back its successor
        return [stream]
