"""Settling a stream that is due: its solution, its decisions, and what it leaves in its name's ledger.

It may run in a thread while the engine goes on reading. It changes nothing but the ledger, which is lent to it, and
whose changes are stored in the transaction of its solutions.
"""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from kextd.decisions import reasons
from kextd.decisions.limits import LimitUse, tightest
from kextd.decisions.outcomes import Counts, Outcomes, Output
from kextd.engine import ids, sifting
from kextd.engine.barrier import Barrier
from kextd.engine.ledgers import LedgerUpdate
from kextd.engine.solutions import Chosen, Solution, Stats, Trigger
from kextd.engine.stream import Stream
from kextd.history.filed import Filed, Sifted
from kextd.ledger import steps, thinning
from kextd.ledger.changing import change_pins
from kextd.ledger.choice import Choice, choose, count_levels
from kextd.ledger.ledger import Ledger
from kextd.ledger.steps import Candidates, Closing
from kextd.problem import payloads
from kextd.problem.lasting import Moment
from kextd.problem.plan import Plan
from kextd.problem.rereading import reread, since_the_change
from kextd.problem.versions import NO_STAMP, Stamped, Version, by_stamp, stamp_of
from kextd.problem.windows import FOREVER, NEVER, Period, Window
from kextd.solver import Answer, Element
from kextd.tables import choosing, following
from kextd.tables.joining import Facts

HELD_AT = -1
"""With no windows: the time of an element that was held before its stream's records were filed."""


class Due(NamedTuple):
    """A stream that is to be settled. Those of one name must be settled in order."""

    stream: Stream
    barrier: Barrier
    ledger: Ledger | None
    origin: str
    """What the ids of solutions derive from."""
    facts: Facts | None = None
    """If the problem reads tables: the rows that lie before its barrier."""

    def size(self) -> int:
        """How many elements it may have to work on."""
        if not self.ledger:
            return self.stream.held
        size = self.stream.held + len(self.ledger.waiting) + len(self.ledger.pins) * self.barrier.is_peek
        pair = self.facts and self.facts.lookups.pair
        return size + len(self.facts.store[pair]) if self.facts and pair and size else size

    def facts_of(self, window: Window | None) -> Facts | None:
        """What one of its name's windows sees. A stream of a former problem that has no ledger sees nothing."""
        if not self.facts or not self.ledger or self.ledger.plan is not self.facts.plan:
            return None
        return self.facts.of_window(window) if window else self.facts


class Result(NamedTuple):
    """A solution, and its elements as they were held."""

    solution: Solution
    chosen: Sequence[Element]


class Settled(NamedTuple):
    """What has come of a due stream."""

    due: Due
    results: list[Result]
    """One; or one for each of several peeks; or, with a ledger, one for each window in which something was chosen."""
    output: Output
    update: LedgerUpdate | None


class _Heading(NamedTuple):
    """What a solution is of."""

    name: str
    window: Window | None
    trigger: Trigger
    solution_id: str


class _Closed(NamedTuple):
    """What a ledger's stream has chosen, and for `solver.explain` how full the limits are with that."""

    choice: Choice
    limits: list[LimitUse] | None

    def result(self, closing: Closing, heading: _Heading) -> Result:
        solution = _written(closing.ledger.plan, heading, self.choice.answer, closing.outcomes.counts)
        solution.paced = self.choice.paced
        solution.limits = self.limits
        return Result(solution, self.choice.chosen)


def settle(due: Due) -> Settled:
    """Call it once for each due stream."""
    stream, barrier, ledger, *_ = due
    output = Output(decides=stream.plan.setup.decides and not barrier.is_peek)
    if not ledger:
        result = solve_alone(stream, barrier.trigger, barrier.solution_id, output)
        return Settled(due, _answering(barrier, result), output, None)
    if barrier.is_peek:
        results = _settle_beside(ledger.copy(), due, output)
        return Settled(due, results, Output(decides=False), None)
    results = [*_settle_empty_windows(ledger, due, output), *_settle_beside(ledger, due, output)]
    return Settled(due, results, output, LedgerUpdate.of(ledger))


def _close(closing: Closing, filed: Filed, facts: Facts | None) -> _Closed:
    """The steps of one window, or of one stream that a marker ends."""
    fresh = _follow(closing, filed, facts)
    if facts:
        return _choose_with_tables(closing, fresh, filed, facts)
    candidates = steps.find_candidates(closing, fresh)
    choice = _choose(closing, candidates, filed.sifted)
    limits = steps.explain(closing, candidates, choice)
    steps.conclude(closing, candidates, choice)
    return _Closed(choice, limits)


def _choose_with_tables(closing: Closing, fresh: list[Version], filed: Filed, facts: Facts) -> _Closed:
    """The same steps, where the elements are yet to be read with their rows."""
    pool = choosing.find_candidates(closing, facts, fresh, filed.sifted)
    candidates = pool.candidates()
    choice = _choose(closing, candidates, pool.sifted)
    limits = choosing.explain(closing, candidates, choice)
    closing.outcomes.output.candidates = pool.count
    return _Closed(choosing.conclude(closing, facts, pool, choice), limits)


def _follow(closing: Closing, filed: Filed, facts: Facts | None) -> list[Version]:
    """The steps that bring the ledger to the window, and the window's records to the ledger. Returns what is new."""
    versions = sorted([*filed.kept, *filed.versions()], key=by_stamp)
    if facts:
        following.follow_rows(closing, facts)
    steps.expire(closing)
    if not versions and not filed.withdrawals and not filed.sifted:
        return []
    steps.take_limits(closing, versions)
    history = steps.follow_histories(closing, versions, filed.withdrawals, filed.sifted.traces if filed.sifted else {})
    if facts:
        following.change_pins(closing, facts, history.changes)
    else:
        change_pins(closing, history.changes)
    return history.fresh


def _choose(closing: Closing, candidates: Candidates, sifted: Sifted | None) -> Choice:
    missed = thinning.missed(closing, sifted)
    if closing.ledger.pacers:
        return steps.choose_paced(closing, candidates, missed)
    return choose(closing.ledger, candidates.fitting, None, missed)


def levels_of(due: Due) -> int:
    """The `stats.levels` that `settle` would give, for a part of its work. It uses up the stream and the ledger."""
    if not due.ledger:
        return due.stream.selection.levels()
    closing, filed = _begin(due.ledger, due, Output(decides=False))
    facts = due.facts_of(due.stream.window)
    fresh = _follow(closing, filed, facts)
    if facts:
        candidates = choosing.find_candidates(closing, facts, fresh, filed.sifted).candidates()
    else:
        candidates = steps.find_candidates(closing, fresh)
    if due.ledger.pacers:
        return steps.choose_paced(closing, candidates, None).answer.levels
    return count_levels(due.ledger, candidates.fitting)


def solve_alone(stream: Stream, trigger: Trigger, solution_id: str, output: Output) -> Result:
    """With no ledger, all is decided but the choice. The stream is not changed."""
    plan = stream.plan
    # The order in which partitions were read must not decide a window's ties.
    answer = stream.selection.answer(ties_by_id=stream.window is not None)
    solution = _written(plan, _Heading(stream.name, stream.window, trigger, solution_id), answer, stream.counts)
    if plan.setup.explains:
        held = list(stream.selection.held().values())
        solution.limits = tightest(plan, held, [element.weight for element in held], answer.elements, {}, {})
    if output.decisions is not None:
        refused = dict(stream.selection.held())
        for element in answer.elements:
            del refused[element.id]
        outcomes = Outcomes(output, stream.name, stream.window, Counts())
        reasons.announce(outcomes, plan, answer.elements, list(refused.values()), {})
    return Result(solution, answer.elements)


def _settle_beside(ledger: Ledger, due: Due, output: Output) -> list[Result]:
    stream, barrier, *_ = due
    closing, filed = _begin(ledger, due, output)
    heading = _Heading(stream.name, stream.window, barrier.trigger, barrier.solution_id)
    result = _close(closing, filed, due.facts_of(stream.window)).result(closing, heading)
    if stream.window and not result.chosen and closing.outcomes.counts.are_all_rejected:
        return []
    has_let_go = not stream.selection.complete() or bool(stream.filed and stream.filed.sifted)
    return _answering(barrier, result, is_proven=stream.plan is ledger.plan or not has_let_go)


def _begin(ledger: Ledger, due: Due, output: Output) -> tuple[Closing, Filed]:
    """Bring a stream to its ledger, with its records thinned if they are too many."""
    closing = _closing(ledger, due.stream.window, _moment(due, ledger), output, replace(due.stream.counts))
    filed = as_filed(due.stream, ledger.plan, closing.outcomes)
    sifting.thin(closing, filed, filed.withdrawals, FOREVER, ledger.memory)
    return closing, filed


def _settle_empty_windows(ledger: Ledger, due: Due, output: Output) -> Iterator[Result]:
    """Those before the stream in which something may happen to a waiting element, or a row to a pin."""
    grid = ledger.plan.setup.grid
    last = due.stream.window
    while grid and last and (time := _next_change(ledger, due.facts_of(last))) < last.end:
        window = grid.first_ending_from(time)
        if window.end >= last.end:
            return
        closing = _closing(ledger, window, Moment.of(window), output, Counts())
        closed = _close(closing, Filed(ledger.plan), due.facts_of(window))
        if closed.choice.chosen:
            solution_id = ids.of_window(due.origin, ledger.name, window)
            yield closed.result(closing, _Heading(ledger.name, window, "window", solution_id))


def _next_change(ledger: Ledger, facts: Facts | None) -> int:
    own = ledger.next_change() if ledger.waiting else FOREVER
    return min(own, following.next_change(ledger, facts)) if facts else own


def _closing(ledger: Ledger, window: Window | None, moment: Moment, output: Output, counts: Counts) -> Closing:
    may_have_waited = ledger.plan.waits or bool(ledger.waiting)
    waited = partial(ledger.waiting.waited, moment.end) if may_have_waited else None
    return Closing(ledger, window, moment, Outcomes(output, ledger.name, window, counts, waited))


def _moment(due: Due, ledger: Ledger) -> Moment:
    """Time never goes back. A marker that has no timestamp, as in a file, does not move it."""
    if due.stream.window:
        return Moment.of(due.stream.window)
    time = max(due.barrier.time, ledger.settled)
    return Moment(time if ledger.settled == NEVER else ledger.settled, time, time)


def as_filed(stream: Stream, plan: Plan, outcomes: Outcomes) -> Filed:
    """A copy of all that a stream has, as its ledger's plan reads it.

    A changed problem holds from the next window on, even if that began under the old one. Only such a stream, and one
    from an earlier format, has elements in its selection.
    """
    filed = stream.filed.copy() if stream.filed else Filed(stream.plan)
    if stream.selection.count or not stream.selection.complete():
        filed.kept = [*filed.kept, *[_stamped(element, stream.window) for element in stream.selection.held().values()]]
        filed.sifted = filed.sifted or Sifted()
        let_go = float(min(stream.selection.bound_on_let_go(), sys.float_info.max))
        filed.sifted.let_go.outright += let_go
        filed.sifted.let_go.weight += let_go
    if stream.plan is not plan:
        versions, unread = reread(plan, [*filed.kept, *filed.versions()])
        for element, error in unread:
            outcomes.reject(element, since_the_change(error))
        filed = filed.under(plan, versions)
    return filed


def _stamped(element: Element, window: Window | None) -> Version:
    """One whose stamp was not kept comes before all of its stream that have one."""
    stamp = stamp_of(element)
    if stamp == NO_STAMP:
        stamp = (window.start if window else HELD_AT, -1, -1)
    return Stamped(element.id, element.weight, element.event, element.footprint, stamp=stamp)


def _answering(barrier: Barrier, result: Result, *, is_proven: bool = True) -> list[Result]:
    """A result for the barrier, and one for each later peek that gets the same answer."""
    solution = result.solution
    if barrier.unproven or not is_proven:
        solution = replace(solution, upper_bound=sys.float_info.max, guarantee=0, paced=None)
    return [Result(solution, result.chosen), *(Result(replace(solution, solution_id=id), ()) for id in barrier.echoes)]


def _written(plan: Plan, heading: _Heading, answer: Answer, counts: Counts) -> Solution:
    catalog = plan.setup.catalog
    elements = [
        Chosen(str(element.id), element.weight, msgspec.Raw(payloads.as_json(element.event, catalog)))
        for element in answer.elements
    ]
    if pair := plan.problem.pair:
        for chosen, element in zip(elements, answer.elements, strict=True):
            if binding := payloads.binding_of(element.event):
                chosen.raw_row = msgspec.Raw(binding.rows[pair])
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
        elements=elements,
    )
