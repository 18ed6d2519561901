"""A due stream's turn at its name's ledger. It may run in a thread, while the engine goes on reading."""

from typing import NamedTuple

from msgspec.structs import replace

from kextd.decisions.records import IGNORED, Announcer, Decisions
from kextd.engine import ids
from kextd.engine.stream import Counts, Heading, Result, Stream, answering, written
from kextd.ledger import storage
from kextd.ledger.ledger import Arrivals, Ledger, Settlement
from kextd.ledger.rereading import Stray, reread
from kextd.problem.lasting import Moment
from kextd.problem.windows import NEVER, Window
from kextd.solver import Id


class Standing(NamedTuple):
    """A ledger after a turn, as the engine knows it until the next one is over."""

    pinned: int = 0
    waiting: int = 0
    nbytes: int = 0
    wake: int = NEVER
    last_wait: int = NEVER
    """No waiting element competes in a window that ends after this."""

    @classmethod
    def of(cls, ledger: Ledger) -> "Standing":
        last_wait = ledger.waiting.last_end if ledger.waiting else NEVER
        return cls(len(ledger.pins), len(ledger.waiting), ledger.nbytes(), ledger.wake(), last_wait)


class Turn:
    """Settles the windows with no events before a stream, and then the stream.

    It touches only the ledger, which nothing else changes meanwhile. What it changes there is stored once the stream
    is retired, and so in the transaction of its solutions.
    """

    def __init__(self, ledger: Ledger, origin: str, *, is_stored: bool) -> None:
        self._ledger = ledger
        self._origin = origin
        self._is_stored = is_stored
        self.strays: list[Stray] = []
        self.ignored: list[Id] = []
        """The waiting elements that a changed problem has no use for."""
        self.changes: storage.Entries = {}
        self.standing: Standing | None = None
        """None after a peek."""
        self.ids: list[Id] = []
        """Those that may have entered the ledger."""

    def size(self, stream: Stream) -> int:
        """How many of the ledger's elements it may have to work on."""
        is_peek = stream.barrier is not None and stream.barrier.is_peek
        return len(self._ledger.waiting) + len(self._ledger.pins) * is_peek

    def results(self, stream: Stream, decisions: Decisions | None) -> list[Result]:
        barrier = stream.barrier
        assert barrier
        ledger = self._ledger.copy() if barrier.is_peek else self._ledger
        results = [] if barrier.is_peek or not stream.window else self._windows_before(stream.window, decisions)
        arrivals, unread, ignored = self._arrivals(stream)
        announcer = Announcer(decisions, stream.name, stream.window) if decisions else None
        if announcer:
            announcer.all([*self.ignored, *ignored], IGNORED)
        settlement = ledger.settle(self._moment(stream), arrivals, announcer)
        counts = _counts(stream.counts, settlement, len(unread))
        heading = Heading(stream.name, stream.window, barrier.trigger, barrier.solution_id)
        result = self._result(heading, settlement, counts)
        if result.chosen or counts.seen > counts.rejected or not stream.window:
            is_proven = stream.plan is ledger.plan or stream.selection.complete()
            results += answering(barrier, result, is_proven=is_proven)
        if not barrier.is_peek:
            self.strays += [*unread, *settlement.strays]
            self.ids = [element.id for element in arrivals.elements]
            self.changes |= storage.changes(ledger) if self._is_stored else {}
            self.standing = Standing.of(ledger)
        return results

    def _result(self, heading: Heading, settlement: Settlement, counts: Counts) -> Result:
        answer = settlement.choice.answer
        solution = written(self._ledger.plan, heading, answer, counts)
        return Result(replace(solution, paced=settlement.choice.paced, limits=settlement.limits), answer.elements)

    def _windows_before(self, window: Window, decisions: Decisions | None) -> list[Result]:
        """Only those are settled in which something may happen to a waiting element."""
        ledger = self._ledger
        grid = ledger.plan.setup.grid
        results = []
        while grid and ledger.waiting and (wake := ledger.wake()) < window.end:
            empty = grid.first_ending_from(wake)
            if empty.end >= window.end:
                break
            announcer = Announcer(decisions, ledger.name, empty) if decisions else None
            settlement = ledger.settle(Moment.of(empty), Arrivals(), announcer)
            self.strays += settlement.strays
            if settlement.choice.answer.elements:
                heading = Heading(ledger.name, empty, "window", ids.of_window(self._origin, ledger.name, empty))
                results.append(self._result(heading, settlement, Counts(0, 0, 0, 0, 0)))
        return results

    def _arrivals(self, stream: Stream) -> tuple[Arrivals, list[Stray], list[Id]]:
        """A changed problem holds from the next window on, even if that began under the old one.

        Returns also the elements that it cannot read, and those that it ignores.
        """
        elements = list(stream.selection.held.values())
        plan = self._ledger.plan
        if stream.plan is plan:
            return Arrivals(elements, list(stream.recalls), stream.selection.let_go()), [], []
        elements, unread, ignored = reread(plan, [(element.id, element.event) for element in elements])
        return Arrivals(elements, list(stream.recalls)), unread, ignored

    def _moment(self, stream: Stream) -> Moment:
        """Time never goes back. A marker that has no timestamp, as in a file, does not move it."""
        if stream.window:
            return Moment.of(stream.window)
        assert stream.barrier
        settled = self._ledger.settled
        time = max(stream.barrier.time, settled)
        return Moment(time if settled == NEVER else settled, time, time)


def _counts(counts: Counts, settlement: Settlement, unread: int) -> Counts:
    return counts._replace(
        seen=counts.seen + settlement.withdrawals,
        duplicates=counts.duplicates + settlement.duplicates,
        rejected=counts.rejected + unread + len(settlement.strays),
        withdrawn=counts.withdrawn + settlement.withdrawals,
    )
