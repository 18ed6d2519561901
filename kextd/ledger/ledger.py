"""One name's ledger. Its windows are *settled* in order, each against what the earlier ones left.

Whatever a record does to the ledger, it does when the window that it belongs to is settled, and not when it is read.
So the outcome does not depend on how far the finishing lags behind the reading.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, compress
from operator import attrgetter, itemgetter, not_
from typing import NamedTuple, cast

from kextd.constraints.base import Piece, groups
from kextd.constraints.stated import listing
from kextd.decisions import reasons
from kextd.decisions.limits import LimitUse, tightest
from kextd.decisions.records import RELEASED, WITHDRAWN, Announcer, Deferred
from kextd.errors import BadEvent, quote
from kextd.ledger.choice import Choice, choose
from kextd.ledger.pacing import Pacer
from kextd.ledger.pins import Pins, Place
from kextd.ledger.rereading import Stray
from kextd.ledger.waiting import Waiting
from kextd.problem import payloads
from kextd.problem.lasting import Moment
from kextd.problem.payloads import terms_of
from kextd.problem.plan import Plan
from kextd.problem.windows import FOREVER, NEVER
from kextd.solver import Element, Id, LetGo, Memory
from kextd.usage import RuleUsage
from kextd.usage.base import Relimited

PIN_BYTES = 330
PART_BYTES = 220
WAITER_BYTES = 150
"""Estimates of memory: for a pin, for each of its rules, and for a waiting element beyond what a held one takes."""

_id = attrgetter("id")
_footprint = attrgetter("footprint")


class Recall(NamedTuple):
    """A withdrawal, as it waits in a window to reach the ledger. It is stored."""

    id: Id
    by_handle: bool
    """Whether `id` is a value of `withdraw_by`."""
    releases: bool
    """Whether it reaches what is pinned, as well as what waits."""
    counts: bool
    """Whether the window counts it as an event, if it takes anything back."""


class Arrivals(NamedTuple):
    """What came in a window."""

    elements: Sequence[Element] = ()
    recalls: Sequence[Recall | Deferred] = ()
    let_go: LetGo | None = None


class Settlement(NamedTuple):
    """What came of a window."""

    choice: Choice
    duplicates: int
    withdrawals: int
    strays: list[Stray]
    limits: list[LimitUse] | None


class Ledger:
    """What is pinned and what waits, under the present problem."""

    def __init__(self, name: str, plan: Plan, memory: Memory) -> None:
        self.name = name
        self.plan = plan
        self._memory = memory
        self.pins = Pins(plan)
        self.waiting = Waiting(plan)
        self.pacers = Pacer.for_each_period(plan, self.pins.books)
        self._relimiters = {n: RuleUsage(plan.system.rules[n]).family for n, _ in plan.system.carriers}
        self.settled = NEVER
        """The end of the latest window."""
        self.has_news = False
        """Whether the next window may choose a waiting element, even if nothing comes or expires."""

    def holds(self, id: Id) -> bool:
        return id in self.waiting or id in self.pins

    def ids(self) -> Iterator[Id]:
        yield from (pin.id for pin in self.pins.pages)
        yield from self.waiting

    def is_empty(self) -> bool:
        return not (self.pins or self.waiting or any(pacer.history for pacer in self.pacers))

    def nbytes(self) -> int:
        """An estimate of the memory in use."""
        system = self.plan.system
        pin = PIN_BYTES + PART_BYTES * len(self.pins.books) + system.element_bytes * system.has_oracle
        waiting = len(self.waiting) * (WAITER_BYTES + system.element_bytes) + self.waiting.event_bytes
        return 2000 + len(self.pins) * pin + waiting + sum([pacer.history.nbytes() for pacer in self.pacers])

    def wake(self) -> int:
        """Nothing happens in a window with no events that ends before this."""
        if self.has_news:
            return self.settled + 1
        times = [self.pins.next_expiry(), self.waiting.next_expiry()]
        for pacer in self.pacers:
            times += [pacer.history.expires_at, pacer.due_at if self.waiting else FOREVER]
        return max(min(times), self.settled + 1)

    def copy(self) -> "Ledger":
        """For a peek."""
        twin = Ledger(self.name, self.plan, self._memory)
        twin.pins = self.pins.copy()
        twin.waiting = self.waiting.copy()
        twin.pacers = [pacer.copy(twin.pins.books) for pacer in self.pacers]
        twin.settled = self.settled
        return twin

    def settle(self, moment: Moment, arrivals: Arrivals, announcer: Announcer | None = None) -> Settlement:
        """With an `announcer`, each element that is chosen, or leaves the ledger unchosen, gets its decision."""
        if announcer and self.waiting:
            announcer = announcer._replace(waited=partial(self.waiting.waited, moment.end))
            self._announce(announcer, [], self.waiting.running_out(moment.end - 1))  # the windows have been changed
        self.waiting.set_free(self.pins.expire(moment))
        self.waiting.expire(moment.end - 1)
        withdrawals = self._take_recalls(arrivals.recalls, announcer)
        fresh, duplicates, strays = self._admit(arrivals.elements, announcer)
        self._take_carried_limits(fresh)

        waiting = self.waiting.free()
        candidates = [*waiting, *fresh]
        obstacles = self._obstacles(candidates)
        fitting = list(compress(candidates, map(not_, obstacles)))
        for pacer in self.pacers:
            pacer.observe(moment, fresh, has_waiting=bool(self.waiting))
        let_go = arrivals.let_go and arrivals.let_go._replace(exempt=frozenset(map(_id, waiting)))
        choice = choose(self.plan.system, self.pins.books, self._memory, fitting, self._prices(fitting), let_go)
        limits = self._limits(fresh, choice) if self.plan.setup.explains else None

        self._book(moment, choice, fresh, announcer)
        if not self.plan.system.carriers:  # or else any event may raise a limit
            self._hold_up(list(map(_id, candidates)), obstacles)
        freed = self.pins.expire(Moment(moment.end, moment.end, moment.end))
        self.waiting.set_free(freed)
        self.waiting.expire(moment.end)
        self.has_news = bool(freed or choice.answer.elements) and self.waiting.has_free()
        self.settled = moment.end
        return Settlement(choice, duplicates, withdrawals, [*strays, *choice.strays.values()], limits)

    def _announce(self, announcer: Announcer, chosen: Sequence[Element], refused: Sequence[Element]) -> None:
        reasons.announce(announcer, self.plan, chosen, refused, self.pins.usages, self._prices)

    def _limits(self, fresh: Sequence[Element], choice: Choice) -> list[LimitUse] | None:
        if not fresh and not choice.answer.elements:
            return None
        candidates = [*self.waiting.elements(), *fresh]
        prices = self._prices(candidates) or [0.0] * len(candidates)
        weights = [element.weight - price for element, price in zip(candidates, prices, strict=True)]
        paced = {number: table for pacer in self.pacers for number, table in pacer.tables_by_rule().items()}
        return tightest(self.plan, candidates, weights, choice.answer.elements, self.pins.usages, paced)

    def _hold_up(self, ids: list[Id], obstacles: list[Place | None]) -> None:
        if self.waiting:
            blocked = list(compress(ids, obstacles))
            wait = list(map(self.waiting.__contains__, blocked))
            self.waiting.hold_up(list(compress(blocked, wait)), compress(filter(None, obstacles), wait))

    def _take_recalls(self, recalls: Sequence[Recall | Deferred], announcer: Announcer | None) -> int:
        """Returns how many the window counts as events."""
        count = 0
        for recall in recalls:
            if isinstance(recall, Recall):
                count += self._recall(recall, announcer) and recall.counts
            elif announcer and not self.holds(recall.id):
                recall.announce(announcer)
        return count

    def _recall(self, recall: Recall, announcer: Announcer | None) -> bool:
        """Returns whether it took anything back."""
        if recall.by_handle:
            waiting = self.waiting.with_handle(str(recall.id))
            pinned = self.pins.with_handle(str(recall.id)) if recall.releases else []
        else:
            waiting = self.waiting.among([recall.id])
            pinned = self.pins.pages.among([recall.id]) if recall.releases else []
        if announcer:
            announcer.all(waiting, WITHDRAWN)
            announcer.all(pinned, RELEASED)
        for id in waiting:
            self.waiting.remove(id)
        for id in pinned:
            self.waiting.set_free(self.pins.release(id))
        return bool(waiting or pinned)

    def _admit(
        self, elements: Sequence[Element], announcer: Announcer | None
    ) -> tuple[Sequence[Element], int, list[Stray]]:
        """Those whose ids are neither pinned nor taken; how many are duplicates; and those that conflict."""
        ids = list(map(_id, elements))
        duplicates = set(self.pins.pages.among(ids))
        taken = set(self.waiting.among(ids))
        if not duplicates and not taken:
            return elements, 0, []
        fresh = []
        strays = []
        for element in elements:
            if element.id in taken and self.plan.replaces:
                if announcer:
                    announcer.all([element.id], WITHDRAWN)
                self.waiting.remove(element.id)
            elif element.id in taken:
                earlier = self.waiting[element.id]
                if payloads.say_the_same(earlier.event, element.event, self.plan.setup.catalog):
                    duplicates.add(element.id)
                else:
                    reason = f"{quote(str(element.id))} is already waiting, with other content"
                    strays.append((element.event, BadEvent(reason, listing(self.plan.problem.id))))
                continue
            if element.id not in duplicates:
                fresh.append(element)
        return fresh, len(duplicates), strays

    def _take_carried_limits(self, fresh: Sequence[Element]) -> None:
        """Where limits come with the events, a key's latest limit holds for those that wait too."""
        for n, rule in self.plan.system.carriers if fresh and self.waiting else ():
            limits = dict([pair for element in fresh for pair in rule.carried(element.footprint[n])])
            family = cast("Relimited[Piece]", self._relimiters[n])
            for element in self.waiting.free():
                carried = rule.carried(element.footprint[n])
                changed = [limits[key] for key, limit in carried if limits.get(key, limit) != limit]
                if changed:
                    piece = family.with_limit(element.footprint[n], min(changed))
                    element.footprint = (*element.footprint[:n], piece, *element.footprint[n + 1 :])
                    self.waiting.touch(element.id)

    def _obstacles(self, elements: list[Element]) -> list[Place | None]:
        """For each element, where the pins leave it no room; None if it fits."""
        found: list[Place | None] = [None] * len(elements)
        footprints = list(map(_footprint, elements))
        for book in reversed(self.pins.books) if elements and self.pins else ():
            n = book.lasting.number
            keys = book.usage.obstacles(list(map(itemgetter(n), footprints)))
            if keys.count(None) < len(keys):
                found = [other if key is None else (n, key) for key, other in zip(keys, found, strict=True)]
        return found

    def _prices(self, elements: Sequence[Element]) -> list[float] | None:
        """Pacing's. None if all are 0."""
        prices = None
        for pacer in self.pacers:
            if own := pacer.prices(elements):
                prices = [one + other for one, other in zip(prices, own, strict=True)] if prices else own
        return prices

    def _book(self, moment: Moment, choice: Choice, fresh: Sequence[Element], announcer: Announcer | None) -> None:
        """Pin what is chosen, and let the rest wait."""
        decided = {*map(_id, choice.answer.elements), *choice.strays}
        cohorts = self._by_last_end(moment, [element for element in fresh if element.id not in decided])
        if announcer:
            refused = [element for element in self.waiting.running_out(moment.end) if element.id not in decided]
            refused += chain.from_iterable([some for last_end, some in cohorts.items() if last_end <= moment.end])
            self._announce(announcer, choice.answer.elements, refused)
        self.pins.add(choice.answer.elements, moment)
        for id in self.waiting.among(decided):
            self.waiting.remove(id)
        for last_end, elements in cohorts.items():
            if last_end > moment.end:
                self.waiting.add(elements, moment.end, last_end)

    def _by_last_end(self, moment: Moment, elements: list[Element]) -> dict[int, list[Element]]:
        """By the end of the last window that they may compete in."""
        grid = self.plan.setup.grid
        if not grid or not grid.waits:
            return {moment.end: elements}
        if not self.plan.waits_by_element:
            return {grid.wait_end(moment.last): elements}
        last_ends = groups([terms_of(element.event).last_end for element in elements])
        return {last_end: [elements[place] for place in places] for last_end, places in last_ends.items()}
