"""When a stream that still takes events is sifted: once it has grown too large, and may be. `sifting` says how."""

from collections.abc import Sequence

from kextd.engine import sifting
from kextd.engine.barriers import Barriers
from kextd.engine.ledgers import Ledgers, LedgerUpdate
from kextd.engine.store import StreamStore
from kextd.engine.stream import Stream, decide_departures, outcomes_of
from kextd.engine.withdrawals import Withdrawals
from kextd.history.filed import Filed
from kextd.history.records import FiledWithdrawal
from kextd.ledger.steps import Closing
from kextd.problem.lasting import Moment
from kextd.problem.windows import FOREVER, NEVER


class Sifter:
    """Keeps an eye on the streams that have filed many records."""

    def __init__(self, store: StreamStore, barriers: Barriers, ledgers: Ledgers, withdrawals: Withdrawals) -> None:
        self._store = store
        self._barriers = barriers
        self._ledgers = ledgers
        self._withdrawals = withdrawals
        self._least = sifting.least_portion(store.memory)
        self._large: dict[Stream, int] = {}
        """Each with the number of unsifted records at which it is next worth a try."""

    def note(self, stream: Stream) -> None:
        """Call it when a stream has filed records."""
        if stream.filed and stream.filed.count > self._least and stream.plan.may_thin:
            self._large.setdefault(stream, 0)

    def sift(self, watermark: int) -> None:
        """Sift what is due."""
        for stream, next_try in list(self._large.items()):
            if not stream.takes_events or not stream.filed:
                del self._large[stream]
            elif stream.filed.unsifted >= next_try and self._is_too_large(stream) and self._may_sift(stream, watermark):
                self._sift(stream, watermark)
                self._large[stream] = stream.filed.unsifted * 5 // 4

    def shed(self, watermark: int) -> None:
        """Near a limit: let go of all that is held only because there was room."""
        for stream in self._store.taking_events():
            self._store.touch(stream)
            if stream in self._large and self._may_sift(stream, watermark):
                self._sift(stream, FOREVER)
            stream.selection.shed()
            decide_departures(stream, self._store.output)
        self._store.measure()

    def _is_too_large(self, stream: Stream) -> bool:
        filed = stream.filed
        if not filed or not stream.takes_events:
            return False
        return filed.unsifted > sifting.portion_size(stream.plan, filed, stream.selection.count, self._store.memory)

    def _needs_pins(self, stream: Stream) -> bool:
        return stream.plan.solves_at_close and self._ledgers.are_in_use

    def _may_sift(self, stream: Stream, watermark: int) -> bool:
        """Beside pins, only once the name's earlier streams are settled, and under the problem that they are."""
        if not self._needs_pins(stream):
            return True
        if stream.plan is not self._store.plan or self._ledgers.is_lent(stream.name):
            return False
        if stream.window:
            return stream.window.start <= max(watermark, self._ledgers.closed_until(stream.name))
        return self._barriers.is_next_to_end(stream)

    def _sift(self, stream: Stream, watermark: int) -> None:
        filed = stream.filed
        assert filed
        store = self._store
        store.touch(stream)
        window = stream.window
        withdrawals = [*filed.withdrawals, *self._withdrawals.reaching(stream)] if window else filed.withdrawals
        watermark = watermark if window else FOREVER
        rejected = len(store.output.rejections)
        if stream.plan.solves_at_close:
            self._thin(stream, filed, withdrawals, watermark)
        else:
            sifting.sift(stream, withdrawals, store.output, watermark)
        store.reject_too(store.windows_of(stream.name), store.output.rejections[rejected:])

    def _thin(self, stream: Stream, filed: Filed, withdrawals: Sequence[FiledWithdrawal], watermark: int) -> None:
        store = self._store
        window = stream.window
        ledger = self._ledgers.lend(stream)
        assert ledger
        if not ledger.waiting:  # as an earlier problem may have left them, for windows that are yet to be settled
            moment = Moment.of(window) if window else Moment(NEVER, NEVER, NEVER)
            closing = Closing(ledger, window, moment, outcomes_of(stream, store.output))
            sifting.thin(closing, filed, withdrawals, watermark, store.memory)
        self._ledgers.take_back(ledger, LedgerUpdate.of(ledger))

    # For the reading, which had better slow down than have a stream grow

    def _held_up(self) -> list[Stream]:
        plan = self._store.plan
        return [s for s in self._large if s.plan is plan and self._needs_pins(s) and self._is_too_large(s)]

    def awaits_solutions(self) -> bool:
        return any(self._ledgers.is_lent(stream.name) for stream in self._held_up())

    def awaited_watermark(self, watermark: int) -> int:
        starts = [stream.window.start for stream in self._held_up() if stream.window]
        return min([start for start in starts if start > watermark], default=NEVER)
