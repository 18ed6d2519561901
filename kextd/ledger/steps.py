"""What a window does with its name's ledger, step by step. `kextd.engine.settle` has the order.

A name's windows are settled one after another, each against what the earlier ones left. No record touches the ledger
when it is read, so no outcome depends on how far the settling lags behind the reading.
"""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from operator import not_
from typing import NamedTuple

from msgspec.structs import replace

from kextd.constraints.base import groups
from kextd.decisions import reasons
from kextd.decisions.limits import LimitUse, tightest
from kextd.decisions.outcomes import Outcomes
from kextd.decisions.records import IGNORED, WITHDRAWN
from kextd.history import limits
from kextd.history.follow import History, follow
from kextd.history.limits import CarriedLimit
from kextd.history.records import Current, FiledWithdrawal, Trace
from kextd.ledger.choice import Choice, Missed, choose
from kextd.ledger.ledger import Ledger
from kextd.ledger.pins import RuleKey
from kextd.ledger.unpaced import AT_STAKE, affordable_share
from kextd.problem.lasting import Moment
from kextd.problem.payloads import lifetime_of
from kextd.problem.rereading import since_the_change
from kextd.problem.versions import NO_STAMP, Version
from kextd.problem.windows import FOREVER, NEVER, Window
from kextd.solver import Id
from kextd.solver.elements import ids_of

EXPLAINED = 50
"""`solver.explain` looks at the heaviest elements that wait: so many, or as many as the window has of its own."""


@dataclass(slots=True)
class Closing:
    """A stream at its name's ledger."""

    ledger: Ledger
    window: Window | None
    moment: Moment
    outcomes: Outcomes
    limits: dict[str, CarriedLimit] = field(default_factory=dict)
    """The latest limits that its own events have carried."""

    def limited(self, versions: list[Version]) -> list[Version]:
        """The versions with their keys' latest limits."""
        return limits.applied(self.ledger.plan, self.latest_limit, versions)

    def latest_limit(self, id: str) -> CarriedLimit | None:
        return self.ledger.limits.get(id) or self.limits.get(id)


class Candidates(NamedTuple):
    """The elements that a window looks at, with their keys' latest limits."""

    fresh: list[Version]
    """Those of the window itself."""
    all: list[Version]
    obstacles: list[RuleKey | None]
    """For each of `all`, where it has no room."""

    @property
    def fitting(self) -> list[Version]:
        return list(compress(self.all, map(not_, self.obstacles)))


def expire(closing: Closing) -> None:
    """Bring the ledger to the window: what no longer counts or waits there leaves. A second time, it does nothing."""
    ledger = closing.ledger
    if ledger.left_over:
        closing.outcomes.decide(ids_of(ledger.left_over.versions), IGNORED)
        for element, error in ledger.left_over.unread:
            closing.outcomes.reject(element, since_the_change(error))
            closing.outcomes.counts.seen += 1
        ledger.left_over = None
    before = closing.moment.end - 1
    if overdue := ledger.waiting.running_out(before):  # only after a change to the windows
        announce(closing, [], overdue)
        ledger.waiting.expire(before)
    expire_pins(ledger, closing.moment, before)


def expire_pins(ledger: Ledger, moment: Moment, settled: int) -> bool:
    """Returns whether anything was freed."""
    freed, ended = ledger.pins.expire(moment)
    ledger.waiting.set_free(freed)
    for pin in ended:
        ledger.traces.remember(pin.current("chosen"), settled)
    return bool(freed)


def take_limits(closing: Closing, versions: Sequence[Version]) -> None:
    """Note the limits that the versions carry. The ledger keeps them for as long as anything may wait under them."""
    ledger = closing.ledger
    plan = ledger.plan
    if not plan.carriers:
        return
    limits.note(plan, closing.limits, versions)
    grid = plan.setup.grid
    if not grid or not (plan.waits or ledger.waiting):
        return
    last_end = max([ledger.waiting.last_end, *_deadlines(closing, versions)])
    changed = []
    for id, carried in closing.limits.items():
        known = ledger.limits.get(id)
        latest = known if known and known.stamp > carried.stamp else carried
        ledger.limits.put(replace(latest, until=max(last_end, grid.wait_end(latest.stamp[0]), closing.moment.end)))
        if not known or known.amount != latest.amount:
            changed += [(n, id[len(prefix) :]) for n, prefix in plan.limit_prefixes.items() if id.startswith(prefix)]
    ledger.waiting.set_free(changed)


def follow_histories(
    closing: Closing, versions: list[Version], withdrawals: Sequence[FiledWithdrawal], traces: Mapping[Id, Trace]
) -> History:
    """Reduce each id's records, and take out of the ledger what they withdraw. `traces` are those of the window."""
    ledger = closing.ledger
    ids = ids_of(versions)
    before = ledger.currents(ids, withdrawals)
    if not closing.window:  # whatever the ledger has came before the stream
        before = {id: current._replace(stamp=NO_STAMP) for id, current in before.items()}
    for id in traces.keys() & ids:
        if id not in ledger.pins:
            before[id] = Current.of_trace(traces[id])
    history = follow(ledger.plan, closing.window, versions, withdrawals, before)

    closing.outcomes.decide(history.dropped, WITHDRAWN)
    for id in history.dropped:
        ledger.waiting.remove(id)
    for id in history.released:
        ledger.waiting.set_free(ledger.pins.release(id))
    for current in history.over:
        ledger.traces.remember(current, closing.moment.end)
    history.report(closing.outcomes)
    return history


def find_candidates(closing: Closing, versions: list[Version]) -> Candidates:
    """The window's new elements, and those that wait and might now fit."""
    ledger = closing.ledger
    fresh = closing.limited(versions)
    if ledger.plan.carriers:
        fresh, too_large = limits.split_by_limits(ledger.plan, fresh)
        ignore(closing, too_large)
        closing.outcomes.counts.ignored += len(too_large)
    fresh = let_late_wait(closing, fresh)
    candidates = [*closing.limited(_foremost_waiting(closing)), *fresh]
    return Candidates(fresh, candidates, ledger.pins.obstacles(candidates))


def _foremost_waiting(closing: Closing) -> list[Version]:
    ledger = closing.ledger

    def have_room(versions: list[Version]) -> list[bool]:
        return list(map(not_, ledger.pins.obstacles(closing.limited(versions))))

    def all_fit(version: Version, count: int) -> bool:
        footprints = [closing.limited([version])[0].footprint] * count
        system, footprints_left = ledger.plan.system.beside(ledger.pins.usages, footprints)
        return len(system.greedy(footprints_left, range(count))) == count

    return ledger.waiting.foremost(have_room, all_fit) if ledger.waiting else []


def let_late_wait(closing: Closing, versions: list[Version]) -> list[Version]:
    """Those of earlier windows have waited since then. Returns the others."""
    late = bisect_left(versions, closing.moment.start, key=_time) if closing.ledger.plan.waits else 0
    if late:
        let_wait(closing, versions[:late])
    return versions[late:]


def _time(version: Version) -> int:
    return version.stamp[0]


def ignore(closing: Closing, versions: Sequence[Version]) -> None:
    closing.outcomes.decide(ids_of(versions), IGNORED)
    for version in versions:
        closing.ledger.traces.remember(Current.of(version, "ignored"), closing.moment.end)


def choose_paced(closing: Closing, candidates: Candidates, missed: Missed | None) -> Choice:
    """Let pacing learn from the window, and choose at as much of its prices as its credit allows: see `unpaced`."""
    ledger = closing.ledger
    unpaced = ledger.unpaced
    for pacer in ledger.pacers:
        pacer.observe(closing.moment, candidates.fresh, has_waiting=bool(ledger.waiting))
    unpaced.expire(closing.moment.end)
    rivals = unpaced.choose(closing.moment, candidates.fresh, ledger.pins.usages, ledger.memory)
    weights = [element.weight for element in rivals]
    needed = (1 - AT_STAKE) * min(sum(weights), 1e300) - unpaced.credit
    prices = ledger.full_prices(rivals) if needed > 0 else None
    share = affordable_share(weights, prices, sum(weights) - needed) if prices else 1.0
    fitting = candidates.fitting
    for unpaced.share in share, share / 2, 0.0:
        prices = ledger.prices(fitting)
        choice = choose(ledger, fitting, prices, missed)
        if not prices or choice.answer.weight >= needed:
            break
    unpaced.credit = min(choice.answer.weight, 1e300) - needed
    return choice


def explain(closing: Closing, candidates: Candidates, choice: Choice) -> list[LimitUse] | None:
    """For `solver.explain`: how full the limits are, with the choice."""
    ledger = closing.ledger
    if not ledger.plan.setup.explains or not (candidates.fresh or choice.answer.elements):
        return None
    heaviest = closing.limited(ledger.waiting.heaviest(max(EXPLAINED, len(candidates.fresh))))
    elements = {element.id: element for element in (*heaviest, *choice.chosen, *candidates.fresh)}
    return limits_in_use(ledger, list(elements.values()), choice)


def limits_in_use(ledger: Ledger, elements: list[Version], choice: Choice) -> list[LimitUse]:
    """How full the limits of some elements are, with the choice."""
    prices = ledger.prices(elements) or [0.0] * len(elements)
    weights = [element.weight - price for element, price in zip(elements, prices, strict=True)]
    paced = {
        number: table for pacer in ledger.pacers for number, table in pacer.tables_by_rule(ledger.unpaced.share).items()
    }
    return tightest(ledger.plan, elements, weights, choice.answer.elements, ledger.pins.usages, paced)


def announce(closing: Closing, chosen: Sequence[Version], refused: list[Version]) -> None:
    """Give the chosen and the refused elements their decisions."""
    ledger = closing.ledger
    if not closing.outcomes.decides:
        return
    refused = closing.limited(refused)
    if ledger.plan.carriers:
        refused, too_large = limits.split_by_limits(ledger.plan, refused)
        closing.outcomes.decide(ids_of(too_large), IGNORED)
    reasons.announce(closing.outcomes, ledger.plan, chosen, refused, ledger.pins.usages, ledger.prices)


def conclude(
    closing: Closing,
    candidates: Candidates,
    choice: Choice,
    announce: Callable[[Closing, Sequence[Version], list[Version]], None] = announce,
) -> None:
    """Pin what is chosen, let the rest wait if it may, and give the reasons."""
    ledger = closing.ledger
    end = closing.moment.end
    chosen = choice.chosen
    decided = {*ids_of(chosen), *ids_of([version for version, _ in choice.failures])}
    for version, error in choice.failures:
        closing.outcomes.reject(version, error)
    others = [version for version in candidates.fresh if version.id not in decided]
    refused = let_wait(closing, others) if others and ledger.plan.waits else others
    if overdue := ledger.waiting.running_out(end):
        refused = [*[version for version in overdue if version.id not in decided], *refused]
    announce(closing, chosen, refused)

    for id in ledger.waiting.among(decided):
        ledger.waiting.remove(id)
    if chosen and ledger.plan.needs_ledger:
        _pin(closing, chosen)
    _remember_refused(closing, refused)
    _hold_up(ledger, candidates)

    has_freed = expire_pins(ledger, Moment(end, end, end), end)
    ledger.waiting.expire(end)
    ledger.traces.expire(end)
    ledger.limits.expire(end)
    ledger.unpaced.expire(end)
    ledger.has_news = bool(has_freed or chosen) and ledger.waiting.has_free()
    ledger.settled = end


def _pin(closing: Closing, chosen: Sequence[Version]) -> None:
    ledger = closing.ledger
    for pin in ledger.pins.made_of(chosen, closing.moment):
        if any(pin.parts):
            ledger.pins.add(pin)
        else:
            ledger.traces.remember(pin.current("chosen"), closing.moment.end)


def let_wait(closing: Closing, versions: list[Version]) -> list[Version]:
    """For versions in order of time. Returns those of the window itself that may compete in no later one."""
    grid = closing.ledger.plan.setup.grid
    assert grid
    end = closing.moment.end
    refused = []
    panes = grid.panes([version.stamp[0] for version in versions])
    deadlines = _deadlines(closing, versions)
    for places in groups(zip(panes, deadlines, strict=True) if deadlines else panes).values():
        cohort = [versions[place] for place in places]
        time = cohort[0].stamp[0]
        last_end = grid.last_chance(time, deadlines[places[0]] if deadlines else FOREVER)
        if last_end > end or time < closing.moment.start:
            closing.ledger.waiting.add(cohort, min(grid.last_end(time), end), max(last_end, end))
        else:
            refused += cohort
    return refused


def _deadlines(closing: Closing, versions: Sequence[Version]) -> list[int]:
    """With `window.wait_until`: for each, the end of the last window that it may compete in. Otherwise empty."""
    grid = closing.ledger.plan.setup.grid
    if not grid or not grid.options.wait_until:
        return []
    return [lifetime_of(version.event).last_end for version in versions]


def _remember_refused(closing: Closing, refused: Sequence[Version]) -> None:
    """Only one whose deadline has cut its wait short can still be followed by an older record of its id."""
    grid = closing.ledger.plan.setup.grid
    if grid and grid.options.wait_until:
        for version in refused:
            if version.stamp[0] > NEVER and grid.wait_end(version.stamp[0]) > closing.moment.end:
                closing.ledger.traces.remember(Current.of(version, "ignored"), closing.moment.end)


def _hold_up(ledger: Ledger, candidates: Candidates) -> None:
    """What waits and has no room is not looked at again until something is freed in its way."""
    if ledger.waiting:
        blocked = ids_of(compress(candidates.all, candidates.obstacles))
        wait = list(map(ledger.waiting.__contains__, blocked))
        ledger.waiting.hold_up(list(compress(blocked, wait)), compress(filter(None, candidates.obstacles), wait))
