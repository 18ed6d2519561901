"""Between a stream's close and its sink: it is given its withdrawals, and what needs no ledger is decided."""

from collections.abc import Sequence

from kextd.decisions.outcomes import Output
from kextd.engine import sifting, snapshots
from kextd.engine.ledgers import Ledgers
from kextd.engine.sink import Closed, Sink
from kextd.engine.store import StreamStore
from kextd.engine.stream import Stream
from kextd.engine.withdrawals import Withdrawals
from kextd.history.filed import Filed


class Closer:
    """The sink that all closed streams pass through, on their way to the one that solves or ships them."""

    def __init__(self, store: StreamStore, withdrawals: Withdrawals, ledgers: Ledgers, sink: Sink) -> None:
        self._store = store
        self._withdrawals = withdrawals
        self._ledgers = ledgers
        self._sink = sink

    def take(self, closed: Closed) -> None:
        """A peek is of copies, since its streams still take events."""
        is_peek = bool(closed.barriers) and closed.barriers[0].is_peek
        streams = list(map(snapshots.copy, closed.streams)) if is_peek else closed.streams
        output = Output(decides=False) if is_peek else self._store.output
        for number, stream in enumerate(streams):
            later: list[Stream] = []
            if self._looks_ahead(stream):
                later = [*streams[number + 1 :], *(() if is_peek else self._store.windows_of(stream.name))]
            if stream.window:
                self._give_withdrawals(stream, later)
            if stream.filed:
                self._decide_without_ledger(stream, later, output)
        self._sink.take(closed._replace(streams=streams) if is_peek else closed)

    def _looks_ahead(self, stream: Stream) -> bool:
        """Whether a window's close may change its name's later windows."""
        grid = stream.plan.setup.grid
        return grid is not None and (grid.overlap > 1 or (grid.waits and stream.plan.replaces))

    def _give_withdrawals(self, stream: Stream, later: Sequence[Stream]) -> None:
        """Where elements wait, a replacement that is filed in a later window takes its predecessor's place here."""
        filed = stream.filed = stream.filed or Filed(stream.plan)
        withdrawals = self._withdrawals.reaching(stream)
        successors = {one.stamp for one in withdrawals if one.kind == "replacement" and one.name == stream.name}
        if successors and stream.plan.waits:
            for other in later:
                moved = self._store.take_out(other, successors) if other.plan is stream.plan else []
                filed.add(moved)
                other.counts.seen -= len(moved)
                stream.counts.seen += len(moved)
            withdrawals = self._withdrawals.reaching(stream)  # the successors may have other values of `withdraw_by`
            withdrawals = [one for one in withdrawals if one.kind != "replacement" or one.name != stream.name]
        filed.withdrawals += withdrawals

    def _decide_without_ledger(self, stream: Stream, later: Sequence[Stream], output: Output) -> None:
        rejected = len(output.rejections)
        if not stream.plan.solves_at_close:
            assert stream.filed
            for_ledger = stream.filed.withdrawals if self._ledgers.are_in_use else []
            sifting.sift_all(stream, output)
            if for_ledger:  # which its problem did not have
                stream.filed = Filed(stream.plan)
                stream.filed.withdrawals = for_ledger
        elif later and not stream.plan.waits:
            sifting.follow_alone(stream, output)
        self._store.reject_too(later, output.rejections[rejected:])
