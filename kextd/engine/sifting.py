"""Sifting: deciding a stream's earliest records before its close, because it has too many to hold.

Records are sifted in order of time, in portions of a size that follows from the records alone. So the outcome is the
same whether that is done while they are read or only at the close, and in whichever order they were read within
`grace`. With limits that are known, the survivors go to the stream's selection. Otherwise they are thinned beside the
pins, which has to wait until the name's earlier streams are settled.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple, cast

from kextd.decisions.outcomes import Outcomes, Output
from kextd.engine.stream import Stream, outcomes_of
from kextd.errors import BadEvent, KextdError
from kextd.history import limits
from kextd.history.filed import Filed, Sifted
from kextd.history.follow import follow, trace_of
from kextd.history.records import Current, FiledWithdrawal
from kextd.ledger import steps, thinning
from kextd.ledger.steps import Closing
from kextd.problem.options import HOLD
from kextd.problem.payloads import lifetime_of
from kextd.problem.plan import Plan
from kextd.problem.versions import Version, by_stamp
from kextd.problem.windows import FOREVER, Window
from kextd.solver import Id, Memory, NewElements
from kextd.solver.elements import ids_of

PAPER_PORTION = 1000
"""The size of a portion in paper mode, which has no reserve to go by."""
UNORDERED = 10_000
"""A stream may have so many records beyond a portion, or `solver.hold_elements`, while the watermark is awaited."""


def least_portion(memory: Memory) -> int:
    """No stream is sifted that has fewer records than this."""
    return PAPER_PORTION if memory.reserve is None else memory.slots(0)


def portion_size(plan: Plan, filed: Filed, selected: int, memory: Memory) -> int:
    """How many records are sifted next, once there are more. `selected` is how many the stream's selection holds."""
    least = least_portion(memory)
    if filed.sifted and not plan.solves_at_close:
        return max(least, selected // 2)
    hold = HOLD if memory.reserve is None and plan.solves_at_close else memory.hold
    whole = hold if hold > least and filed.count > least and memory.has_spare_memory() else least
    return max(whole - len(filed.kept), len(filed.kept), 1)


class _Portion(NamedTuple):
    """A stream's earliest records."""

    versions: list[Version]
    withdrawals: list[FiledWithdrawal]


def _portions(
    filed: Filed, withdrawals: Sequence[FiledWithdrawal], size: Callable[[], int], watermark: int, memory: Memory
) -> Iterator[_Portion]:
    """Takes the versions of each out of `filed`. One is due when no record can come that is dated within it."""
    if filed.unsifted <= size():
        return
    versions = sorted(filed.versions(), key=by_stamp)
    start = 0
    while len(versions) > (stop := start + size()):
        time = versions[stop - 1].stamp[0]
        if time >= watermark and len(versions) <= stop + max(memory.hold, UNORDERED):
            break
        due = [one for one in withdrawals if one.stamp[0] <= time]
        ties_end = bisect_right(versions, time, stop, key=lambda version: version.stamp[0])
        if ties_end - stop <= stop - start:
            stop = ties_end
        else:  # so many have this time that they have to be parted
            due = [one for one in due if not one.follows(versions[stop - 1].stamp)]
        filed.sifted = filed.sifted or Sifted()
        yield _Portion(versions[start:stop], due)
        start = stop
    if start:
        filed.keep_only(versions[start:])


def _leave_traces(plan: Plan, window: Window | None, filed: Filed, answered: Iterable[Current]) -> None:
    """Only a decision can be doubled by a copy, and only a replacement can be overtaken."""
    if filed.sifted and window and plan.problem.id and (plan.setup.decides or plan.replaces):
        filed.sifted.add_traces([trace_of(plan, current) for current in answered])


# Into the selection


def sift(stream: Stream, withdrawals: Sequence[FiledWithdrawal], output: Output, watermark: int) -> None:
    """Offer the portions that are due to the stream's selection."""
    filed = stream.filed
    assert filed
    memory = stream.selection.memory

    def size() -> int:
        return portion_size(stream.plan, filed, stream.selection.count, memory)

    for portion, due in _portions(filed, withdrawals, size, watermark, memory):
        answered = _offer(stream, portion, due, outcomes_of(stream, output))
        _leave_traces(stream.plan, stream.window, filed, answered)
        if not stream.window:  # nothing that comes can lie before those that have had their turn
            filed.withdrawals = [one for one in filed.withdrawals if one.stamp[0] > portion[-1].stamp[0]]


def sift_all(stream: Stream, output: Output) -> None:
    """At its close: offer all that is filed to the stream's selection."""
    filed = stream.filed
    assert filed
    sift(stream, filed.withdrawals, output, FOREVER)
    _offer(stream, sorted(filed.versions(), key=by_stamp), filed.withdrawals, outcomes_of(stream, output))
    stream.filed = None


def _offer(
    stream: Stream, versions: list[Version], withdrawals: Sequence[FiledWithdrawal], outcomes: Outcomes
) -> Iterator[Current]:
    """Follow the versions, and offer those that stand. Returns the elements that have had their answers."""
    selection = stream.selection
    history = follow(stream.plan, stream.window, versions, withdrawals, _before(stream, versions, withdrawals))
    history.report(outcomes)
    fresh = history.fresh
    if history.dropped:
        fresh = _replace_or_withdraw(stream, history.dropped, fresh, outcomes)
    if fresh:
        for place, error in selection.offer_batch(NewElements(fresh)).rejected:
            outcomes.reject(fresh[place], error)
    departures = selection.take_departures()
    outcomes.decide_departures(departures)
    let_go = (element for departure in departures if departure.cause == "let_go" for element in departure.elements)
    return chain(history.over, (Current.of(cast("Version", element), "let_go") for element in let_go))


def _before(stream: Stream, versions: list[Version], withdrawals: Sequence[FiledWithdrawal]) -> dict[Id, Current]:
    """What earlier portions have left of the ids that some records mean."""
    sifted = stream.filed and stream.filed.sifted
    if not sifted and not stream.selection.count:
        return {}
    held = cast("Mapping[Id, Version]", stream.selection.held())
    ids = ids_of(versions)
    before = {id: Current.of_trace(sifted.traces[id]) for id in ids if id in sifted.traces} if sifted else {}
    ids += [one.target for one in withdrawals if not one.by_handle]
    if handles := {one.target for one in withdrawals if one.by_handle}:
        ids += [id for id, version in held.items() if lifetime_of(version.event).handle in handles]
    return before | {id: Current.of(held[id], "held") for id in ids if id in held}


def _replace_or_withdraw(stream: Stream, ids: list[Id], fresh: list[Version], outcomes: Outcomes) -> list[Version]:
    """Take held elements out of the selection. Returns the fresh versions that have not taken the place of one."""
    dropped = set(ids)
    successors = {version.id: version for version in fresh if version.id in dropped}
    for id in ids:
        if id in successors:
            try:
                stream.selection.offer(successors[id], supersedes=True)
                continue
            except BadEvent as error:
                outcomes.reject(successors[id], error)
        try:
            stream.selection.withdraw(id)
        except BadEvent as error:
            raise KextdError(f"{error}, on elements that it had taken. Nothing was lost; mend the oracle") from None
    return [version for version in fresh if version.id not in successors]


# Beside the pins


def thin(
    closing: Closing, filed: Filed, withdrawals: Sequence[FiledWithdrawal], watermark: int, memory: Memory
) -> None:
    """Thin the portions that are due beside the pins. Nothing is let go that may still wait."""
    plan = closing.ledger.plan
    if filed.sifted:
        closing.limits = filed.sifted.limits
    if not plan.may_thin:
        return
    for portion, due in _portions(filed, withdrawals, lambda: portion_size(plan, filed, 0, memory), watermark, memory):
        sifted = filed.sifted
        assert sifted
        sifted.limits = closing.limits
        limits.note(plan, closing.limits, portion)
        versions = sorted([*filed.kept, *portion], key=by_stamp)
        if closing.window:
            steps.expire(closing)
            history = steps.follow_histories(closing, versions, due, sifted.traces)
            undecided = history.changes
        else:  # which pins still count is known only from the marker
            undecided = [version for version in versions if version.id in closing.ledger.pins]
            others = [version for version in versions if version.id not in closing.ledger.pins]
            history = follow(plan, None, others, due, {})
            history.report(closing.outcomes)
        let_go = thinning.thin(closing, history.fresh, sifted.let_go)
        gone = set(ids_of(let_go))
        filed.kept = [*undecided, *[version for version in history.fresh if version.id not in gone]]
        _leave_traces(plan, closing.window, filed, [*history.over, *[Current.of(one, "let_go") for one in let_go]])


def follow_alone(stream: Stream, output: Output) -> None:
    """At the close of a window that has no ledger, and whose limits come with its events: settle its ids early."""
    filed = stream.filed
    assert filed
    sifted = filed.sifted = filed.sifted or Sifted()
    versions = sorted([*filed.kept, *filed.versions()], key=by_stamp)
    limits.note(stream.plan, sifted.limits, versions)
    history = follow(
        stream.plan, stream.window, versions, filed.withdrawals, _before(stream, versions, filed.withdrawals)
    )
    history.report(outcomes_of(stream, output))
    filed.keep_only([], kept=history.fresh)
