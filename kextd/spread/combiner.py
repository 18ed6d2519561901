"""Making one stream of its shares, which may have begun under different problems."""

from collections.abc import Callable, Sequence

from kextd.decisions.outcomes import Output
from kextd.engine import snapshots, upgrade
from kextd.engine.plans import Plans
from kextd.engine.stream import Stream, absorb, decide_departures, offer, outcomes_of
from kextd.errors import BadEvent
from kextd.history.filed import Filed
from kextd.problem.plan import Plan
from kextd.problem.rereading import reread
from kextd.problem.windows import iso
from kextd.solver import Element, Memory
from kextd.spread.shares import Part

_MEASURING = {"weight", "fields", "constraints"}
"""Problems that agree in these give an element the same weight and footprint."""


class Combiner:
    """Merges the parts that shards have shipped."""

    def __init__(self, plans: Plans, memory: Memory, output: Output, tick: Callable[[], None]) -> None:
        """`memory` is for a whole stream, and `tick` is called between long steps."""
        self._plans = plans
        self._memory = memory._replace(lists_losses=plans.current.setup.decides)
        self._output = output
        self._tick = tick

    def _resume(self, part: Part) -> Stream:
        self._tick()
        return snapshots.resume(upgrade.share(part.snapshot), self._plans.get, self._memory)

    def combine(self, name: str, parts: Sequence[Part], *, is_final: bool) -> tuple[Stream, bool]:
        """The whole stream, and whether its bound is proven.

        Shares are merged in the order given, and one is in memory at a time.
        """
        if not parts:
            return Stream.new(self._plans.current, self._memory, name), True
        if len({part.plan for part in parts}) > 1:
            parts = sorted(parts, key=self._rank)
        whole = self._resume(parts[0])
        output = self._output if is_final else Output(decides=False)
        is_proven = True
        for part in parts[1:]:
            share = self._resume(part)
            if _measure_alike(whole.plan, share.plan):
                absorb(whole, share, output)
            else:
                is_proven &= _is_complete(share)
                _read_again(whole, share, output)
        return whole, is_proven

    def _rank(self, part: Part) -> tuple[bool, bool]:
        """A share that has let elements go can be bounded only under its own problem. Otherwise the older wins."""
        return _is_complete(self._resume(part)), part.plan == self._plans.current.key

    def reject_as_late(self, part: Part) -> None:
        """For a share of a window that was published before its shard knew."""
        assert part.window
        error = BadEvent(f"is late: its window, which ends at {iso(part.window.end)}, is closed")
        share = self._resume(part)
        for element in share.elements():
            outcomes_of(share, self._output).reject(element, error)


def _is_complete(share: Stream) -> bool:
    return share.selection.complete() and not (share.filed and share.filed.sifted and share.filed.sifted.let_go.weight)


def _read_again(whole: Stream, share: Stream, output: Output) -> None:
    """Take in the events that a share holds, as the whole's problem reads them. Those that it cannot are rejected."""
    versions, unread = reread(whole.plan, share.elements())
    whole.counts.add(share.counts)
    if whole.plan.solves_at_close:
        whole.filed = whole.filed or Filed(whole.plan)
        whole.filed.add(versions)
    else:
        unread += _offer_each(whole, versions)
        decide_departures(whole, output)
    for element, error in unread:
        reason = f"{error.reason}, under the problem that its stream began with on another partition"
        outcomes_of(whole, output).reject(element, BadEvent(reason, error.field))


def _offer_each(whole: Stream, elements: Sequence[Element]) -> list[tuple[Element, BadEvent]]:
    rejected = []
    for element in elements:
        try:
            offer(whole, element)
            whole.counts.seen -= 1  # its share has counted it
        except BadEvent as error:
            rejected.append((element, error))
    return rejected


def _measure_alike(one: Plan, other: Plan) -> bool:
    """A share that withdraws cannot be bounded by a whole that does not expect it, nor the other way round."""
    if one is other:
        return True
    same = one.problem.model_dump(include=_MEASURING) == other.problem.model_dump(include=_MEASURING)
    return same and one.withdraws == other.withdraws
