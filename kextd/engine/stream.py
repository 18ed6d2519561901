"""One stream: the elements that compete with each other, and how many events it has had."""

import sys
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from operator import attrgetter
from typing import Literal, NamedTuple, Protocol

import msgspec
from msgspec.structs import replace

from kextd.constraints.base import Footprint
from kextd.constraints.stated import listing
from kextd.decisions import reasons
from kextd.decisions.limits import tightest
from kextd.decisions.records import Announcer, Decisions, Deferred
from kextd.engine.answers import Answers
from kextd.engine.barrier import Barrier
from kextd.engine.solutions import Chosen, Solution, Stats, Trigger
from kextd.errors import BadEvent, quote
from kextd.ledger.ledger import Recall
from kextd.ledger.rereading import Stray
from kextd.problem import payloads
from kextd.problem.plan import Plan
from kextd.problem.windows import Period, Window
from kextd.solver import Answer, Element, Id, Offers, Packed, Selection

Outcome = Literal["kept", "passed_over", "ignored", "duplicate", "filtered", "withdrawn"]


class State(Enum):
    """Where a stream is in its life. Only `StreamStore` moves it on."""

    OPEN = auto()
    """It takes the events of its name and window."""
    WAITING = auto()
    """It has a barrier, and still takes the events that lie before that."""
    DUE = auto()
    """It no longer changes, and stays in the checkpoint until its solution is published."""
    GONE = auto()
    """It is in no store."""


class Counts(NamedTuple):
    """A stream's events, by what became of them. They are stored in this order."""

    seen: int
    ignored: int
    duplicates: int
    rejected: int
    withdrawn: int


class Heading(NamedTuple):
    """What a solution is of."""

    name: str
    window: Window | None
    trigger: Trigger
    solution_id: str


class Result(NamedTuple):
    """A solution, and its elements as they were held."""

    solution: Solution
    chosen: Sequence[Element]


class LedgerTurn(Protocol):
    """Stands in for a stream's own solving: see `kextd.engine.turns`."""

    strays: list[Stray]

    def size(self, stream: "Stream") -> int: ...

    def results(self, stream: "Stream", decisions: Decisions | None) -> list[Result]: ...


class Stream:
    """The elements of one name, in one window or between two ends."""

    __slots__ = (
        "answers",
        "appended_bytes",
        "barrier",
        "closing_barrier",
        "due_at",
        "duplicates",
        "holding",
        "ignored",
        "name",
        "plan",
        "recalls",
        "rejected",
        "seen",
        "serial",
        "set_aside_by",
        "state",
        "stored_bytes",
        "turn",
        "window",
        "withdrawn",
    )

    def __init__(
        self, plan: Plan, holding: Selection | Packed, name: str, window: Window | None = None, serial: int = 0
    ) -> None:
        self.plan = plan
        self.holding = holding
        self.name = name
        self.window = window
        self.serial = serial
        """Names its entry in the checkpoint."""
        self.state = State.GONE
        self.barrier: Barrier | None = None
        """The one that it waits for, or is due at."""
        self.due_at = 0.0
        """When it became due, or was restored so: by the wall clock, in seconds."""
        self.closing_barrier = 0
        """For a window: the order of the waiting barrier that is to end it."""
        self.set_aside_by = 0
        """The order of a waiting barrier that all its events lie below, and after only by their timestamps."""
        self.recalls: dict[Recall | Deferred, None] | tuple[()] = ()
        """The withdrawals that reach its name's ledger before it is solved, and among them the deferred decisions."""
        self.answers: Answers | None = None
        """If its elements get decisions."""
        self.turn: LedgerTurn | None = None
        """Once it is due, if its name has a ledger."""

        self.seen = 0
        self.ignored = 0
        self.duplicates = 0
        self.rejected = 0
        self.withdrawn = 0

        self.stored_bytes = 0
        """The size of its first frame in the checkpoint."""
        self.appended_bytes = 0

    @property
    def selection(self) -> Selection:
        """Unpacks what it holds. To store or measure that, use `holding`."""
        if isinstance(self.holding, Packed):
            self.holding = self.holding.unpacked()
        return self.holding

    @property
    def takes_events(self) -> bool:
        return self.state is State.OPEN or self.state is State.WAITING

    @property
    def counts(self) -> Counts:
        return Counts(self.seen, self.ignored, self.duplicates, self.rejected, self.withdrawn)

    @counts.setter
    def counts(self, counts: Counts) -> None:
        self.seen, self.ignored, self.duplicates, self.rejected, self.withdrawn = counts

    @property
    def only_rejected(self) -> bool:
        """Whether every event that it has had was rejected. Such a window has no solution."""
        return self.seen == self.rejected

    def holds(self, id: Id) -> bool:
        if isinstance(self.holding, Packed) and not self.holding.may_hold(id):
            return False
        return id in self.selection.held

    def collect(self, id: Id, weight: float, footprint: Footprint, payload: bytes) -> bool:
        """Take an element, if that needs no look at it or at any other."""
        packed = self.holding
        if type(packed) is Packed and weight > 0.0 and packed.offer(id, weight, footprint, payload):
            self.seen += 1
            return True
        return False

    @property
    def is_collecting(self) -> bool:
        """Whether it may take many elements at a stroke."""
        holding = self.holding
        if isinstance(holding, Packed):
            return holding.memory.reserve is not None
        return holding.refined and not holding.greedies

    def collect_all(self, offers: Offers) -> Sequence[Id]:
        """Take elements that its selection `can_collect`, and whose ids are new. Returns the ids that it has kept."""
        count = len(offers.ids)
        if min(offers.weights) <= 0.0:
            if self.answers:
                self.answers.ignored(self, [id for id, w in zip(offers.ids, offers.weights, strict=True) if w <= 0.0])
            offers = offers.where([weight > 0.0 for weight in offers.weights])
        self.selection.collect(offers)
        self.seen += count
        self.ignored += count - len(offers.ids)
        return offers.ids

    def check(self, id: Id, weight: float, footprint: Footprint, payload: bytes) -> None:
        """Raise the BadEvent that `add` would, unless it is an oracle's."""
        if isinstance(self.holding, Selection) or self.holding.may_hold(id):
            earlier = self._find(id)
            if not earlier or not self._repeats(earlier, weight, footprint, payload):
                self._check_beside(earlier, footprint)

    def add(self, id: Id, weight: float, footprint: Footprint, payload: bytes) -> Outcome:
        """Take an element. If it raises BadEvent nothing has changed, unless an oracle raised: see `undo`."""
        if self.collect(id, weight, footprint, payload):
            return "kept"
        selection = self.selection
        earlier = self._find(id) if id in selection.held else None
        if earlier and self._repeats(earlier, weight, footprint, payload):
            self.seen += 1
            self.duplicates += 1
            return "duplicate"
        if earlier or selection.limits:
            self._check_beside(earlier, footprint)
        if earlier:
            selection.withdraw(earlier)
        self.seen += 1
        outcome: Outcome = "kept"
        if weight <= 0.0:
            self.ignored += 1
            outcome = "ignored"
        elif not selection.offer(id, weight, footprint, payload, keep=bool(earlier)):
            outcome = "passed_over"
        if self.answers:
            if earlier:
                self.answers.withdrawn(self, id)
            if outcome == "ignored":
                self.answers.ignored(self, [id])
            self.answer_losses()
        return outcome

    def answer_losses(self) -> None:
        """Call it after anything that may have let elements go."""
        if self.answers and (lost := self.selection.held.lost):
            ids, weights, footprints = (list(map(attrgetter(name), lost)) for name in ("id", "weight", "footprint"))
            lost.clear()
            self.answers.let_go(self, ids, weights, footprints, self.selection.prices())

    def _find(self, id: Id) -> Element | None:
        if self.plan.replaces:
            return self.selection.held.get(id)
        found = self.selection.find(id)
        self.answer_losses()
        return found

    def _check_beside(self, earlier: Element | None, footprint: Footprint) -> None:
        if earlier and not self.plan.replaces:
            reason = f"{quote(str(earlier.id))} is already held, with other content"
            raise BadEvent(reason, listing(self.plan.problem.id))
        limits = self.selection.limits
        if limits and (contradiction := limits.contradiction(footprint, earlier)):
            raise contradiction

    def _repeats(self, earlier: Element, weight: float, footprint: Footprint, payload: bytes) -> bool:
        if earlier.weight != weight or earlier.footprint != footprint:
            return False
        return payloads.say_the_same(earlier.event, payload, self.plan.setup.catalog)

    def recall(self, recalls: Iterable[Recall | Deferred]) -> None:
        for recall in recalls:
            if not isinstance(self.recalls, dict):
                self.recalls = {}
            self.recalls[recall] = None

    def withdraw(self, id: Id) -> bool:
        """Returns whether it held the element."""
        element = self.selection.held.get(id)
        if element:
            self.selection.withdraw(element)
            self.answer_losses()
        return element is not None

    def count_withdrawal(self) -> None:
        self.seen += 1
        self.withdrawn += 1

    def count_rejection(self) -> None:
        self.seen += 1
        self.rejected += 1

    def count_passed_over(self, count: int) -> None:
        self.seen += count

    def merge(self, other: "Stream", shift: int = 0) -> None:
        """Take in another share of this stream. `shift` is added to ids that are positions in that share."""
        repeated, left_out = self.selection.merge(other.selection, lambda id: id + shift if type(id) is int else id)
        self.answer_losses()
        self.add_counts(other.counts)
        self.duplicates += repeated
        self.rejected += left_out

    def go_on_with(self, later: "Stream") -> None:
        """Take in events that came to another stream. If that let none go, it is as if they had come here."""
        self.recall(later.recalls)
        if not later.selection.complete():
            self.merge(later)
            return
        seen = self.seen
        for element in later.selection.held.values():
            try:
                self.add(element.id, element.weight, element.footprint, element.event)
            except BadEvent:
                self.rejected += 1
                if element.id not in self.selection.held:
                    self.selection.held.lose(element)
        self.answer_losses()
        self.seen = seen
        self.add_counts(later.counts)

    def add_counts(self, counts: Counts) -> None:
        self.counts = Counts(*(mine + theirs for mine, theirs in zip(self.counts, counts, strict=True)))

    def results(self, decisions: Decisions | None = None) -> list[Result]:
        """The solutions that its barrier asks for. With a ledger, call it once, and for a name's streams in order.

        Unless it is a peek, the decisions that go with them are added to `decisions`.
        """
        assert self.barrier is not None
        if self.barrier.is_peek:
            decisions = None
        if self.turn:
            return self.turn.results(self, decisions)
        result = self.result(self.barrier.trigger, self.barrier.solution_id)
        if decisions:
            self._announce(Announcer(decisions, self.name, self.window), result.chosen)
        return answering(self.barrier, result)

    def result(self, trigger: Trigger = "end", solution_id: str = "") -> Result:
        """The best set so far. Changes nothing."""
        # The order in which partitions were read must not decide a window's ties.
        answer = self.selection.answer(ties_by_id=self.window is not None)
        solution = written(self.plan, Heading(self.name, self.window, trigger, solution_id), answer, self.counts)
        if self.plan.setup.explains:
            held = list(self.selection.held.values())
            solution.limits = tightest(self.plan, held, [element.weight for element in held], answer.elements, {}, {})
        return Result(solution, answer.elements)

    def _announce(self, announcer: Announcer, chosen: Sequence[Element]) -> None:
        for recall in self.recalls:
            if isinstance(recall, Deferred):  # for a ledger that its name turned out not to have
                recall.announce(announcer)
        refused = dict(self.selection.held)
        for element in chosen:
            del refused[element.id]
        reasons.announce(announcer, self.plan, chosen, list(refused.values()), {})


def answering(barrier: Barrier, result: Result, *, is_proven: bool = True) -> list[Result]:
    """A result for the barrier, and one for each later peek that gets the same answer."""
    solution = result.solution
    if barrier.unproven or not is_proven:
        solution = replace(solution, upper_bound=sys.float_info.max, guarantee=0, paced=None)
    return [Result(solution, result.chosen), *(Result(replace(solution, solution_id=id), ()) for id in barrier.echoes)]


def written(plan: Plan, heading: Heading, answer: Answer, counts: Counts) -> Solution:
    catalog = plan.setup.catalog
    return Solution(
        stream=heading.name,
        solution_id=heading.solution_id,
        final=heading.trigger != "peek",
        weight=answer.weight,
        size=len(answer.elements),
        upper_bound=answer.upper_bound,
        k=answer.k,
        guarantee=answer.guarantee,
        trigger=heading.trigger,
        window=heading.window and Period.of(heading.window),
        method=answer.method,
        stats=Stats(
            seen=counts.seen,
            ignored=counts.ignored,
            duplicates=counts.duplicates,
            rejected=counts.rejected,
            held=answer.held,
            levels=answer.levels,
            paper_weight=answer.paper_weight,
            withdrawn=counts.withdrawn,
        ),
        elements=[
            Chosen(str(element.id), element.weight, msgspec.Raw(payloads.as_json(element.event, catalog)))
            for element in answer.elements
        ],
    )
