"""One stream: the elements that compete with each other. It is data; `intake`, `sifting` and `settle` work on it."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Self

from kextd.decisions.outcomes import Counts, Outcomes, Output
from kextd.engine.barrier import Barrier
from kextd.history.filed import Filed
from kextd.problem.plan import Plan
from kextd.problem.windows import Window
from kextd.solver import Element, Memory, Selection
from kextd.solver.selection import Outcome


class StreamState(Enum):
    """Where a stream is in its life. Only `StreamStore` moves it on."""

    OPEN = auto()
    """It takes the events of its name and window."""
    WAITING = auto()
    """It has a barrier, and still takes the events that lie before that."""
    DUE = auto()
    """It no longer changes, and stays in the checkpoint until its solution is published."""
    GONE = auto()
    """It is in no store."""


@dataclass(slots=True, eq=False)
class Stream:
    """The elements of one name, in one window or between two ends."""

    plan: Plan
    name: str
    window: Window | None
    selection: Selection
    """The elements that have been offered to the solver."""
    filed: Filed | None
    """The records that are not yet decided, if its plan `files` them."""
    counts: Counts = field(default_factory=Counts)

    serial: int = 0
    """Names its entry in the checkpoint."""
    state: StreamState = StreamState.GONE
    barrier: Barrier | None = None
    """The one that it waits for, or is due at."""
    due_at: float = 0.0
    """When it became due, or was restored so: by the wall clock, in seconds."""
    closing_barrier: int = 0
    """For a window: the order of the waiting barrier that is to end it."""
    set_aside_by: int = 0
    """The order of a waiting barrier that all its events lie below, and after only by their timestamps."""
    stored_bytes: int = 0
    """The size of its first frame in the checkpoint; 0 if it has none there."""
    appended_bytes: int = 0

    @classmethod
    def new(cls, plan: Plan, memory: Memory, name: str, window: Window | None = None, serial: int = 0) -> Self:
        selection = Selection(plan.stored, plan.repeats, memory)
        return cls(plan, name, window, selection, Filed(plan) if plan.files else None, serial=serial)

    @property
    def takes_events(self) -> bool:
        return self.state is StreamState.OPEN or self.state is StreamState.WAITING

    @property
    def has_work(self) -> bool:
        """Whether it has had an event that was not rejected, or has a withdrawal for its ledger."""
        return not self.counts.are_all_rejected or bool(self.filed and self.filed.withdrawals)

    @property
    def held(self) -> int:
        """How many elements it has in memory."""
        return self.selection.count + (self.filed.count if self.filed else 0)

    @property
    def event_bytes(self) -> int:
        return self.selection.event_bytes + (self.filed.event_bytes if self.filed else 0)

    def nbytes(self) -> int:
        """An estimate of the memory in use."""
        return self.selection.nbytes() + (self.filed.nbytes() if self.filed else 0)

    def elements(self) -> list[Element]:
        """All that it has in memory. Of those that are filed, some may weigh nothing or turn out to be duplicates."""
        held = list(self.selection.held().values())
        return [*held, *self.filed.kept, *self.filed.versions()] if self.filed else held


def outcomes_of(stream: Stream, output: Output) -> Outcomes:
    return Outcomes(output, stream.name, stream.window, stream.counts)


def offer(stream: Stream, element: Element) -> Outcome:
    """Give an element straight to a stream's selection, and count it. If it raises BadEvent, nothing has changed."""
    outcome = stream.selection.offer(element)
    counts = stream.counts
    counts.seen += 1
    if outcome == "ignored":
        counts.ignored += 1
    elif outcome == "duplicate":
        counts.duplicates += 1
    return outcome


def decide_departures(stream: Stream, output: Output) -> None:
    """Call it after anything that may have made elements leave the stream's selection."""
    if departures := stream.selection.take_departures():
        outcomes_of(stream, output).decide_departures(departures)


def absorb(stream: Stream, later: Stream, output: Output) -> None:
    """Take in the events that came to another stream. If that let none go, it is as if they had come here."""
    duplicates, rejected = stream.selection.go_on_with(later.selection)
    decide_departures(stream, output)
    if later.filed:
        stream.filed = stream.filed or Filed(stream.plan)
        stream.filed.absorb(later.filed)
    stream.counts.add(later.counts)
    stream.counts.add(Counts(duplicates=duplicates, rejected=rejected))
