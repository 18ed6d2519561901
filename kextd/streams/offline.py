"""Solving a file: the daemon's own path, with no broker and no clock."""

from collections.abc import Iterator, Sequence

from kextd.streams.clock import NEVER
from kextd.streams.cuts import Cuts
from kextd.streams.intake import Intake, Taken
from kextd.streams.log import Line, Log
from kextd.streams.options import DEFAULT_STREAM, Limits, SolverOptions
from kextd.streams.plan import Plan
from kextd.streams.solutions import Solution
from kextd.streams.table import Table


class Offline:
    """Windows stay open to the end, so the file may be in any order."""

    def __init__(self, plan: Plan, options: SolverOptions, limits: Limits, now: float) -> None:
        self.table = Table(plan, options, limits, Log())
        self.table.log.now = now
        self.cuts = Cuts(self.table)
        self.intake = Intake(self.table, self.cuts)
        self.count = 0

    def take(self, values: Sequence[bytes]) -> Taken:
        first, self.count = self.count + 1, self.count + len(values)
        return self.intake.take(list(map(Line, values, range(first, self.count + 1))))

    def end(self) -> None:
        """End whatever is open."""
        if self.table.plan.setup.grid:
            return self.table.close(-NEVER)
        names = [stream.name for stream in self.table.all_open()]
        nothing = not self.table.serial and not (self.count and self.table.plan.problem.stream)
        for name in [DEFAULT_STREAM] if nothing else names:
            self.cuts.end(name)
        return None

    def solutions(self) -> Iterator[Solution]:
        """Those that are due."""
        while self.table.due:
            self.cuts.retire(stream := self.table.due.popleft())
            yield from stream.answers()
        if len(self.table.changed) > 2 * self.table.usage.streams + 1000:  # nothing is stored
            self.table.changed.clear()
