"""Making one stream of its shares, which may have begun under different problems."""

from collections.abc import Callable, Sequence

from kextd.engine import snapshots
from kextd.engine.answers import Answers
from kextd.engine.plans import Plans
from kextd.engine.stream import Stream
from kextd.errors import BadEvent
from kextd.exchange.shares import Part
from kextd.problem import payloads
from kextd.problem.lines import Line
from kextd.problem.plan import Plan
from kextd.problem.windows import iso
from kextd.solver import Memory, Selection

_MEASURING = {"weight", "fields", "constraints"}
"""Problems that agree in these give an element the same weight and footprint."""


class Combiner:
    """Merges the parts that shards have shipped."""

    def __init__(self, plans: Plans, memory: Memory, answers: Answers, tick: Callable[[], None]) -> None:
        """`memory` is for a whole stream, and `tick` is called between long steps."""
        self._plans = plans
        decides = plans.current.setup.decides
        self._memory = memory._replace(lists_losses=decides)
        self._answers = answers if decides else None
        self._tick = tick
        self.rejected: list[tuple[bytes, BadEvent]] = []
        """For the dead letters: the payloads of events that a shard held, and that the whole stream cannot take."""

    def _resume(self, part: Part) -> Stream:
        self._tick()
        return snapshots.resume(part.snapshot, self._plans.get, self._memory)

    def combine(self, name: str, parts: Sequence[Part], *, is_final: bool) -> tuple[Stream, bool]:
        """The whole stream, and whether its bound is proven.

        Shares are merged in the order given, and one is in memory at a time.
        """
        if not parts:
            plan = self._plans.current
            return Stream(plan, Selection(plan.system, self._memory), name), True
        if len({part.plan for part in parts}) > 1:
            parts = sorted(parts, key=self._rank)
        whole = self._resume(parts[0])
        whole.answers = self._answers if is_final else None
        is_proven = True
        for part in parts[1:]:
            share = self._resume(part)
            if _measure_alike(whole.plan, share.plan):
                whole.go_on_with(share)
            else:
                is_proven &= share.selection.complete()
                rejected = _read_again(whole, share)
                if is_final:
                    self.rejected += rejected
        return whole, is_proven

    def _rank(self, part: Part) -> tuple[bool, bool]:
        """A share that has let elements go can be bounded only under its own problem. Otherwise the older wins."""
        return self._resume(part).selection.complete(), part.plan == self._plans.current.key

    def reject_as_late(self, part: Part) -> None:
        """For a share of a window that was published before its shard knew."""
        assert part.window
        error = BadEvent(f"is late: its window, which ends at {iso(part.window.end)}, is closed")
        self.rejected += [(element.event, error) for element in self._resume(part).selection.held.values()]


def _read_again(whole: Stream, share: Stream) -> list[tuple[bytes, BadEvent]]:
    """Take in the events that a share holds, as the whole's problem reads them. Returns those that it cannot."""
    held = list(share.selection.held.values())
    whole.add_counts(share.counts._replace(seen=share.seen - len(held)))
    if not held:
        return []
    catalog = whole.plan.setup.catalog
    batch = whole.plan.rereader.read([Line(payloads.as_json(element.event, catalog), 0) for element in held])
    rejected = []
    for index, (element, row) in enumerate(zip(held, batch.rows, strict=True)):
        try:
            if row is None:
                other = batch.others[index]
                raise other if isinstance(other, BadEvent) else BadEvent("is no element")
            _, weight, footprint, _ = batch.offer(index, row, lambda _: 0)
            whole.add(element.id, weight, footprint, element.event)
        except BadEvent as failure:
            whole.count_rejection()
            reason = f"{failure.reason}, under the problem that its stream began with on another partition"
            rejected.append((element.event, BadEvent(reason, failure.field)))
    return rejected


def _measure_alike(one: Plan, other: Plan) -> bool:
    """A share that withdraws cannot be bounded by a whole that does not expect it, nor the other way round."""
    if one is other:
        return True
    same = one.problem.model_dump(include=_MEASURING) == other.problem.model_dump(include=_MEASURING)
    return same and one.withdraws == other.withdraws
