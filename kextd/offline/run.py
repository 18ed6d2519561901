"""Solving a file: the daemon's own engine, with no broker and no clock."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from kextd.decisions.outcomes import Output
from kextd.decisions.records import Page
from kextd.engine.cursor import Cursor
from kextd.engine.engine import Engine, ReadUntil
from kextd.engine.intake import Processed
from kextd.engine.plans import Plans
from kextd.engine.settle import Due, Settled, settle
from kextd.engine.solutions import Solution
from kextd.engine.stream import Stream
from kextd.engine.view import View
from kextd.errors import AtLimit, BadEvent, KextdError
from kextd.offline.sorting import Portion, portions
from kextd.problem.options import DEFAULT_STREAM, Limits
from kextd.problem.plan import Plan
from kextd.problem.windows import FOREVER
from kextd.solver import Element, Memory

GOOD_ENOUGH = 0.999
"""A stream that is certified so far gains nothing by another pass."""


class PassResult(NamedTuple):
    """What a pass found out about a stream that it could not hold whole."""

    held: list[Element]
    solution: Solution


PassResults = dict[int, PassResult]
"""By the stream's serial, which is the same in every pass."""


def _ignore(*_: object) -> None:
    """For what nobody has asked to hear of."""


class Listeners(NamedTuple):
    """Who hears of what a run finds, apart from its solutions."""

    on_batch: Callable[[Processed], object] = _ignore
    on_rejected: Callable[[int, int, BadEvent], object] = _ignore
    """It is given the record's partition and offset. A row's offset is its number."""
    on_decisions: Callable[[Page], object] = _ignore
    on_bad_row: Callable[[str, int, BadEvent], object] = _ignore
    """It is given the name of a table, and the number of a record that was given for that alone."""


NOBODY = Listeners()


class Offline:
    """One pass over a file, which may be in any order."""

    def __init__(
        self,
        plan: Plan,
        memory: Memory,
        limits: Limits,
        listeners: Listeners = NOBODY,
        *,
        earlier: PassResults | None = None,
        cursor: Cursor | None = None,
        solves: bool = True,
    ) -> None:
        """`earlier` is what the pass before has `learned`, or empty for a first pass that another will follow.

        `cursor` is for records of a topic. Unless it `solves`, a stream is settled only if a ledger needs that.
        """
        self._plan = plan
        self._memory = memory
        self._listeners = listeners
        self._solves = solves
        self._earlier = earlier
        self._cursor = cursor or Cursor()
        guides = {serial: result.held for serial, result in (earlier or {}).items()}
        self._engine = Engine(Plans(plan), memory, limits, self._cursor, guides=guides)
        self._has_had_stream = False
        self.count = 0
        """Of the rows so far."""
        self.duplicates = 0
        """Of the rows that were taken, and turned out to be duplicates."""
        self.least_certified = 1.0
        """Among the solutions so far that another pass could improve."""
        self.learned: PassResults = {}

    def run(self, batches: Iterable[Sequence[bytes]]) -> Iterator[Solution]:
        """A solution for each marker among the rows, for each window, and for each stream that is open at the end."""
        for portion in portions(self._plan, batches):
            yield from self.take(portion)

    def take(self, portion: Portion) -> Iterator[Solution]:
        """One step of `run`, for a caller that gives the same portions to several runs."""
        if portion.parcel:
            self._engine.amend(portion.parcel)
        elif portion.table:
            for index, error in self._engine.process_table(portion.table, portion.records):
                self._listeners.on_bad_row(portion.table, portion.records[index].offset(), error)
        elif portion.records:
            self._read(portion)
        elif portion.until == FOREVER:
            self._open_only_stream()
        self._advance(portion.until)
        view = self._engine.view
        while view.due_count() or view.is_amending():  # after the end, elements may still wait for more windows
            for due in self._engine.ready():
                yield from self._solutions(due)
            self._advance(portion.until)

    def _advance(self, until: int) -> None:
        self._engine.apply_amendments()
        self._engine.advance(ReadUntil(until))
        self._hand_over(self._engine.output)

    @property
    def view(self) -> View:
        return self._engine.view

    def _read(self, portion: Portion) -> None:
        self.count += len(portion.records)
        self._cursor.stand_ins = portion.stand_ins
        processed = self._engine.process(portion.records)
        for _, error in processed.rejected:
            if isinstance(error, AtLimit):
                raise KextdError(f"a row was {error}. With rows left out, no bound would hold for the file")
        self._listeners.on_batch(processed)
        for index, error in processed.rejected:
            record = portion.records[index]
            self._listeners.on_rejected(record.partition(), record.offset(), error)

    def _open_only_stream(self) -> None:
        """A file that has had no stream gets one empty solution, if it could only have one."""
        may_have_many = self._plan.setup.grid or (self.count and self._plan.problem.stream)
        if not (self._has_had_stream or self._engine.view.size().open_streams or may_have_many):
            self._engine.adopt(Stream.new(self._plan, self._memory, DEFAULT_STREAM))

    def _hand_over(self, output: Output) -> None:
        self.duplicates += output.take_duplicates()
        for rejection in output.take_rejections():
            self._listeners.on_rejected(*rejection.stamp[1:], rejection.error)
        for page in output.take_decisions():
            self._listeners.on_decisions(page)

    def _solutions(self, due: Due) -> Iterator[Solution]:
        self._has_had_stream = True
        settled = settle(due) if self._solves or due.ledger else Settled(due, [], Output(decides=False), None)
        self._engine.retire(settled)
        self._hand_over(settled.output)
        for solution, _ in settled.results:
            yield self._learn(due.stream, solution) if _may_gain(due) else solution

    def _learn(self, stream: Stream, solution: Solution) -> Solution:
        """Returns it with the lower bound of this pass and the last and, unless decisions are made, the heavier set."""
        earlier = (self._earlier or {}).get(stream.serial)
        if earlier and earlier.solution.solution_id == solution.solution_id:
            was_heavier = earlier.solution.weight > solution.weight
            best = earlier.solution if was_heavier and not self._plan.setup.decides else solution
            bound = max(best.weight, min(earlier.solution.upper_bound, solution.upper_bound))
            solution = replace(solution, weight=best.weight, size=best.size, elements=best.elements, upper_bound=bound)
        self.least_certified = min(self.least_certified, solution.certified)
        if self._earlier is not None and (solution.certified < GOOD_ENOUGH or earlier):
            self.learned[stream.serial] = PassResult(list(stream.selection.held().values()), solution)
        return solution


def _may_gain(due: Due) -> bool:
    selection = due.stream.selection
    return not due.barrier.is_peek and not due.ledger and selection.refined and not selection.complete()
