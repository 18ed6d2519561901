"""Solving a file: the daemon's own engine, with no broker and no clock."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from kextd.decisions.records import Page
from kextd.engine.cursor import Cursor
from kextd.engine.engine import EndOfInput, Engine
from kextd.engine.intake import Processed
from kextd.engine.plans import Plans
from kextd.engine.solutions import Solution
from kextd.engine.stream import Stream
from kextd.errors import AtLimit, BadEvent, KextdError
from kextd.ledger.rereading import Stray
from kextd.problem.lines import Line
from kextd.problem.options import DEFAULT_STREAM, Limits
from kextd.problem.plan import Plan
from kextd.solver import Element, Memory, Selection

GOOD_ENOUGH = 0.999
"""A stream that is certified so far gains nothing by another pass."""


class PassResult(NamedTuple):
    """What a pass found out about a stream that it could not hold whole."""

    held: list[Element]
    solution: Solution


PassResults = dict[int, PassResult]
"""By the stream's serial, which is the same in every pass."""


class Offline:
    """One pass over a file. Windows stay open to the end, so the file may be in any order."""

    def __init__(
        self,
        plan: Plan,
        memory: Memory,
        limits: Limits,
        earlier: PassResults | None = None,
        on_decisions: Callable[[Page], object] = lambda _: None,
    ) -> None:
        """If the plan `decides`, `on_decisions` is called as decisions are made."""
        self._plan = plan
        self._memory = memory
        self._on_decisions = on_decisions
        self._earlier = earlier or {}
        guides = {serial: result.held for serial, result in self._earlier.items()}
        self._engine = Engine(Plans(plan), self._memory, limits, Cursor(), guides=guides)
        self._decisions = self._engine.answers.decisions
        self._has_answered = False
        self._has_ended = False
        self._strays: list[Stray] = []
        self.count = 0
        """Of the rows so far."""
        self.least_certified = 1.0
        """Among the solutions so far that another pass could improve."""

    def take(self, values: Sequence[bytes]) -> Processed:
        lines = [Line(value, number) for number, value in enumerate(values, self.count + 1)]
        self.count += len(lines)
        processed = self._engine.process(lines)
        self._hand_over_decisions()
        for _, error in processed.rejected:
            if isinstance(error, AtLimit):
                raise KextdError(f"a row was {error}. With rows left out, no bound would hold for the file")
        return processed

    def _hand_over_decisions(self) -> None:
        for page in self._decisions.take():
            self._on_decisions(page)

    def held(self) -> int:
        """How many elements its open streams hold."""
        return self._engine.view.size().held

    def end(self) -> None:
        """End whatever is open. A file that has had no stream gets one empty solution, if it could only have one."""
        view = self._engine.view
        has_had_stream = self._has_answered or view.due_count() or view.size().open_streams
        may_have_many = self._plan.setup.grid or (self.count and self._plan.problem.stream)
        if not has_had_stream and not may_have_many:
            self._engine.adopt(Stream(self._plan, Selection(self._plan.system, self._memory), DEFAULT_STREAM))
        self._has_ended = True
        self._engine.advance(EndOfInput())

    def solutions(self) -> Iterator[Solution]:
        """Those that are due."""
        for stream in self._due():
            results = stream.results(self._decisions if self._plan.setup.decides else None)
            self._hand_over_decisions()
            for solution, _ in results:
                if _may_gain(stream):
                    solution = self._best(stream, solution)
                    self.least_certified = min(self.least_certified, solution.certified)
                yield solution
            if stream.turn:
                self._strays += stream.turn.strays

    def take_strays(self) -> list[BadEvent]:
        """Why some elements that were taken have since been rejected, when their windows were settled."""
        errors = [error for _, error in self._strays]
        self._strays.clear()
        return errors

    def results(self) -> Iterator[tuple[int, PassResult]]:
        """In place of `solutions`, for a pass that is not the last."""
        for stream in filter(_may_gain, self._due()):
            solution = self._best(stream, stream.results()[0].solution)
            if solution.certified < GOOD_ENOUGH or stream.serial in self._earlier:
                yield stream.serial, PassResult(list(stream.selection.held.values()), solution)

    def _due(self) -> Iterator[Stream]:
        """Each is retired when the next is asked for. After the end, elements may still wait for more windows."""
        while self._engine.view.due_count():
            for stream in self._engine.ready():
                self._has_answered = True
                yield stream
                self._engine.retire(stream)
            if self._has_ended:
                self._engine.advance(EndOfInput())

    def _best(self, stream: Stream, solution: Solution) -> Solution:
        """With the lower bound of this pass and the last and, unless decisions are made, with the heavier set."""
        earlier = self._earlier.get(stream.serial)
        if not earlier or earlier.solution.solution_id != solution.solution_id:
            return solution
        was_heavier = earlier.solution.weight > solution.weight
        best = earlier.solution if was_heavier and not self._plan.setup.decides else solution
        bound = max(best.weight, min(earlier.solution.upper_bound, solution.upper_bound))
        return replace(solution, weight=best.weight, size=best.size, elements=best.elements, upper_bound=bound)


def _may_gain(stream: Stream) -> bool:
    is_final = stream.barrier is not None and not stream.barrier.is_peek
    return is_final and not stream.turn and stream.selection.refined and not stream.selection.complete()
