"""One stream's solver: Greedy of Greedies, with the reserve beside it.

A *young* stream only holds its elements. Moving the range of levels is most of the algorithm's work while g
is small, so the levels are built at once, when the stream grows up or is asked for its answer.

If the sizes that a stream has had raise k past K, a new instance of the algorithm begins, and the old one's
solution stays as a candidate. The optimum is at most the sum of the optima of what each instance saw, so the
guarantee is the sum of theirs. Merging the shares of a stream is accounted for in the same way.
"""

import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from itertools import chain, repeat
from operator import ge, or_
from typing import NamedTuple

from msgspec.structs import replace

from kextd.constraints.base import Footprint, Piece
from kextd.expressions.values import EXACT
from kextd.solver import greedies
from kextd.solver.carried import CarriedLimits
from kextd.solver.elements import Element, Held, Id, Stored, Total, round_up, times, weight_of
from kextd.solver.finish import Method, finish
from kextd.solver.greedies import Greedies, log_k
from kextd.solver.levels import Group
from kextd.solver.reserve import Memory, Reserve, ReserveState
from kextd.solver.search import heaviest_first
from kextd.solver.state import Change, Past, Progress, State
from kextd.solver.system import Spans, System

GHOST_SHARE = 1 / 8
"""Of the elements in the greedy sets. With more ghosts, a new instance begins on the others."""
_NO_PAST = Past()


class Answer(NamedTuple):
    elements: list[Element]
    weight: Total
    upper_bound: Total
    method: Method
    k: int
    guarantee: int
    paper_weight: Total
    held: int
    levels: int


class Selection:
    """Takes elements one at a time, and can name a heavy feasible set at any point.

    With no reserve it is exactly the published algorithm. A resumed selection keeps the mode that it began
    in, since a bound on the whole stream has to account for every element that was let go.
    """

    __slots__ = ("greedies", "held", "limits", "memory", "past", "refined", "reserve", "spans", "system")

    def __init__(self, system: System, memory: Memory, state: State[Footprint] | None = None) -> None:
        self.system, self.memory = system, memory
        self.held = Held(state.elements if state else ())
        self.limits = CarriedLimits(system, self.held) if system.carriers else None
        self.greedies: Greedies | None = None
        self.reserve: Reserve | None = None
        self.refined, self.spans, self.past = memory.reserve is not None, system.no_spans, _NO_PAST
        if state:
            saved = state.progress
            self.refined, self.spans, self.past = saved.refined, saved.spans, saved.past
            self.held.pinned = dict.fromkeys(state.pinned) or ()
            self.greedies = Greedies(system, saved.ell, self.held, saved.ranges, state.ghosts) if saved.ell else None
            self.reserve = Reserve(system, self.held, memory, state.reserve, saved.withdrawn) if state.reserve else None
        elif system.has_oracle or not memory.youth:  # if an oracle fails on an event, it has to be on arrival
            self._grow_up()

    def _grow_up(self) -> Greedies:
        elements = list(self.held.values())
        self.spans = self._all_spans()
        for element in elements:
            element.reserved = self.refined
        self.greedies = Greedies.begun_on(self.system, log_k(self.system.k(self.spans)), self.held, elements)
        if self.refined:
            self.reserve = Reserve(self.system, self.held, self.memory, ReserveState())
        return self.greedies

    def _all_spans(self) -> Spans:
        if self.greedies or not self.system.sized or not self.held:
            return self.spans
        return self.system.widened(self.spans, list(zip(*[e.footprint for e in self.held.values()], strict=True)))

    def find(self, id: Id) -> Element | None:
        """The held element with this id."""
        if id in self.held and not (self.greedies or self.refined):
            self._grow_up()  # the published algorithm may have let it go
        return self.held.get(id)

    def offer(self, id: Id, weight: float, footprint: Footprint, event: bytes, *, keep: bool = False) -> bool:
        """Offer an element that is feasible alone and whose id is not held. Returns whether it was kept.

        `keep` is for one that replaces a held element, whose ghost or whose price would otherwise shut it out.
        """
        held, algorithm, reserve = self.held, self.greedies, self.reserve
        if algorithm is None:
            self._hold(Stored(id, weight, event, footprint))
            if len(held) >= self.memory.youth:
                self._grow_up()
            return True

        for n, rule in self.system.sized:
            if (size := rule.size(footprint[n])) is not None:  # noqa: SIM102 - the first test is the common way out
                if not (span := self.spans[n]) or not span.least <= size <= span.most:
                    algorithm = self._widen(self.system.widened(self.spans, list(zip(footprint, strict=True))))
        group, levels = algorithm.feed(weight, footprint)
        reserved = (keep or reserve.admits(weight, footprint)) if reserve else keep and not levels
        if not levels and not reserved:
            return False
        self._hold(Stored(id, weight, event, footprint, levels, reserved), group)
        if reserved and reserve:
            reserve.thin_if_full()
        return True

    def _hold(self, element: Element, group: Group | None = None) -> None:
        self.held.hold(element)
        if self.limits:
            self.limits.count(element.footprint, 1)
        if element.levels and group:
            group.elements.append(element)
        if element.reserved and self.reserve:
            self.reserve.count += 1

    def screen(self, weights: Sequence[float], pieces: Sequence[Sequence[Piece]]) -> list[int] | None:
        """For many elements at once, with a column of pieces for each rule: 0 where `offer` would change nothing.

        None if that is not worth asking. It holds until `held.reshapes` changes.
        """
        system, reserve = self.system, self.reserve
        if not self.greedies or not system.bulk or (reserve and reserve.admits_all()):
            return None
        if system.widened(self.spans, pieces) is not self.spans:
            return None
        wanted = self.greedies.may_take(weights, pieces)
        if reserve:
            wanted = map(or_, wanted, reserve.may_admit(weights, pieces))
        if min(weights) <= 0:  # these are not for offering, so the caller has to see them
            wanted = map(or_, wanted, map(ge, repeat(0.0), weights))
        return list(wanted)

    def _widen(self, spans: Spans) -> Greedies:
        assert self.greedies
        self.spans = spans
        if (ell := log_k(self.system.k(spans))) > self.greedies.ell:
            self._begin_again(ell)
        return self.greedies

    def _begin_again(self, ell: int) -> None:
        """End this instance of the algorithm, and begin another on its elements."""
        assert self.greedies
        held, old = self.held, self.greedies
        members = [e for e in held.values() if e.levels or e.id in held.pinned or (e.reserved and not self.reserve)]
        if old.groups:
            candidate = [] if self.past.withdrawn else self._paper()
            self.past = self._closed()
            held.pinned = dict.fromkeys([element.id for element in candidate])
        for element in () if self.reserve else members:
            element.reserved = False
        self.greedies = Greedies.begun_on(self.system, ell, held, members)

    def _closed(self) -> Past:
        """The past, with this instance in it."""
        ell = self.greedies.ell if self.greedies else log_k(self.system.k(self._all_spans()))
        solution = self.greedies.solution(with_ghosts=True) if self.greedies else self._run().solution
        factor = greedies.guarantee(ell)
        return _joined(self.past, Past(Decimal(factor), EXACT.multiply(Decimal(weight_of(solution)), factor)))

    def withdraw(self, element: Element) -> None:
        """Take back a held element. The cover has paid for all that was let go, so the bound holds."""
        if element.id in self.held.pinned:
            self.held.reshape()
            self.held.pinned = dict.fromkeys(id for id in self.held.pinned if id != element.id)
        self.held.drop(element)
        if not self.past.withdrawn:
            self.past = _joined(self.past, Past(withdrawn=True))
        if self.limits:
            self.limits.count(element.footprint, -1)
        if self.reserve and element.reserved:
            self.reserve.withdraw()
        if self.greedies and element.levels:
            self.greedies.ghosts.append(element)
            if len(self.greedies.ghosts) > GHOST_SHARE * self.greedies.size():
                self._begin_again(self.greedies.ell)

    def shed(self) -> None:
        """Thin the reserve now, if it holds more than it would in a shard with no room to spare."""
        if self.reserve:
            self.reserve.shed()

    def complete(self) -> bool:
        """Whether it has let nothing go."""
        return not self.greedies or bool(self.reserve and self.reserve.admits_all())

    def merge(self, other: "Selection", new_id: Callable[[Id], Id]) -> tuple[int, int]:
        """Take in another share of the stream, which is not changed.

        Returns how many of its elements were here already, and how many contradict what is here and are left out.
        """
        if not other.held and not other.greedies:
            return 0, 0
        self.greedies or self._grow_up()
        algorithm, held = self._widen(self.system.joined(self.spans, other._all_spans())), self.held
        theirs = other._closed()
        candidates = [[e.id for e in self._paper()], [new_id(e.id) for e in other._paper()]]
        held.pinned = dict.fromkeys(chain(*candidates))
        if self.reserve:
            self.reserve.merge(other.reserve, float(theirs.bound) if other.greedies and not other.reserve else 0.0)
        held.reshape()
        repeated = left_out = 0
        for e in other.held.values():
            mine = held.get(id := new_id(e.id))
            if mine and (mine.weight, mine.footprint) == (e.weight, e.footprint):
                repeated += 1
                if self.reserve and not mine.reserved:
                    mine.reserved = True
                    self.reserve.count += 1
            elif mine or (self.limits and self.limits.contradiction(e.footprint, None)):
                left_out += 1
                if self.reserve:
                    self.reserve.pay(e.weight, e.footprint)
            else:
                group, levels = algorithm.feed(e.weight, e.footprint) if e.levels or not other.reserve else (None, 0)
                reserved = self.refined and (e.reserved or not other.reserve)
                if levels or reserved or id in held.pinned:
                    self._hold(Stored(id, e.weight, e.event, e.footprint, levels, reserved), group)
        self.past = _joined(self.past, replace(theirs, withdrawn=theirs.withdrawn or left_out > 0))
        best = greedies.heaviest([[held[id] for id in ids] for ids in candidates[: 1 if left_out else 2]])
        unpinned, held.pinned = held.pinned, dict.fromkeys([element.id for element in best])
        for id in unpinned:
            if id in held:
                held.release(held[id])
        held.reshape()
        if self.reserve:
            self.reserve.thin_if_full()
        return repeated, left_out

    def state(self) -> State[Footprint]:
        """A view that shares the elements: encode it before the next offer."""
        ghosts = self.greedies.ghosts if self.greedies else []
        reserve = self.reserve.state if self.reserve else None
        return State(list(self.held.values()), self._progress(), ghosts, list(self.held.pinned), reserve)

    def change(self) -> Change[Footprint] | None:
        """What happened since `saved`; None if only the whole state tells."""
        if self.held.journal is None:
            return None
        return Change(self.held.journal, self._progress(), self.reserve.cover.payments() if self.reserve else None)

    def saved(self) -> None:
        """Begin to note changes."""
        self.held.journal = []
        if self.reserve:
            self.reserve.cover.saved()

    def _progress(self) -> Progress:
        ell, ranges = (self.greedies.ell, self.greedies.ranges()) if self.greedies else (0, {})
        return Progress(self.refined, self.spans, self.past, ell, ranges, self.reserve.withdrawn if self.reserve else 0)

    def levels(self) -> int:
        return self.greedies.levels() if self.greedies else 0

    def nbytes(self) -> int:
        """An estimate of the memory in use."""
        parts = (self.greedies.nbytes() if self.greedies else 0) + (self.reserve.nbytes() if self.reserve else 0)
        return 400 + parts + self.system.element_bytes * len(self.held) + self.held.event_bytes

    def _paper(self, young: greedies.Outcome | None = None) -> list[Element]:
        """The heaviest solution that any instance of the algorithm has given."""
        solution = self.greedies.solution() if self.greedies else (young or self._run()).solution
        return (
            greedies.heaviest([solution, [self.held[id] for id in self.held.pinned]]) if self.held.pinned else solution
        )

    def _run(self, k: int = 0) -> greedies.Outcome:
        return greedies.run(self.system, log_k(k or self.system.k(self._all_spans())), self.held.values())

    def answer(self) -> Answer:
        """The best set so far. Changes nothing, so it may run beside a snapshot."""
        system, elements, spans = self.system, list(self.held.values()), self._all_spans()
        k = system.least_k if spans is system.no_spans else system.k(spans)
        young = None if self.greedies else self._run(k)
        best = self._paper(young)
        weight = paper_weight = weight_of(best)
        guarantee = greedies.guarantee(self.greedies.ell if self.greedies else log_k(k)) + int(self.past.guarantee)
        bound = round_up(Fraction(self._closed().bound)) if self.past.withdrawn else times(weight, guarantee)

        method: Method = "paper"
        if self.refined:
            cover = self.reserve.cover.whole() if self.reserve else None
            best, proven, method = finish(system, k, elements, best, cover)
            weight = weight_of(best)
            bound = max(weight, min(bound, proven))
        elif self.past.withdrawn:  # ghosts leave gaps in the published algorithm's solution
            order = heaviest_first([element.weight for element in elements])
            filled = [elements[i] for i in system.greedy([element.footprint for element in elements], order)]
            weight = weight_of(best := greedies.heaviest([best, filled]))
        if self.past.withdrawn:
            guarantee = math.ceil(Fraction(bound) / Fraction(weight)) if weight else 0 if bound else 1
        held = young.held if young and not self.refined and not self.past.withdrawn else len(elements)
        levels = young.levels if young else self.levels()
        return Answer(best, weight, bound, method, k, guarantee, paper_weight, held, levels)


def _joined(one: Past, other: Past) -> Past:
    guarantee, bound = EXACT.add(one.guarantee, other.guarantee), EXACT.add(one.bound, other.bound)
    return Past(guarantee, bound, one.withdrawn or other.withdrawn)
