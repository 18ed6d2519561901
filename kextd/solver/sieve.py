"""The sieve: Greedy of Greedies with the reserve beside it, which hold an element or let it go.

A *buffering* stream only holds its elements, and its levels are built at once, when it has grown or is asked for its
answer. That gives the same sets for a fraction of the work. With a reserve, which would hold every element anyway,
a stream buffers until the reserve is full; so most windows do nothing else.

If the sizes that a stream has had raise k past K, a new instance of the algorithm begins, and the old one's
solution stays as a candidate. The optimum is at most the sum of the optima of what each instance saw, so the
guarantee is the sum of theirs. Merging the shares of a stream is accounted for in the same way.
"""

import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from operator import attrgetter
from typing import NamedTuple

from kextd.constraints.base import Piece
from kextd.expressions.values import EXACT
from kextd.solver import greedies
from kextd.solver.carried import CarriedLimits
from kextd.solver.columns import Columns
from kextd.solver.elements import Element, Held, Id, Total, heaviest_first, interned, round_up, times, weight_of
from kextd.solver.finish import Method, finish, outwards
from kextd.solver.greedies import Greedies, log_k
from kextd.solver.levels import Group
from kextd.solver.reserve import Memory, Reserve, ReserveState
from kextd.solver.screen import Screen
from kextd.solver.state import NO_PAST, Delta, Past, SieveProgress, SieveState
from kextd.solver.system import Spans, System


class Answer(NamedTuple):
    """A feasible set, with what is proven of it."""

    elements: list[Element]
    weight: Total
    upper_bound: Total
    method: Method
    k: int
    guarantee: int
    paper_weight: Total
    held: int
    levels: int


def _by_id(ids: list[Id]) -> list[int] | None:
    """The places of the ids in sorted order, or None if they are sorted numbers. Text sorts by its length first."""
    if set(map(type, ids)) == {int}:
        return None if ids == sorted(ids) else sorted(range(len(ids)), key=ids.__getitem__)
    texts = list(map(str, ids))
    places = sorted(range(len(ids)), key=texts.__getitem__)
    places.sort(key=list(map(len, texts)).__getitem__)
    return places


def proven_ratio(bound: Total, weight: Total) -> int:
    """The guarantee, where the paper's does not hold. 0 stands for none."""
    if weight:
        return math.ceil(Fraction(bound) / Fraction(weight))
    return 0 if bound else 1


class Sieve:
    """Takes elements one at a time, and can name a heavy feasible set at any point.

    With no reserve it is exactly the published algorithm. A resumed sieve keeps the mode that it began
    in, since a bound on the whole stream has to account for every element that was let go.
    """

    __slots__ = ("_screen", "greedies", "held", "limits", "memory", "past", "refined", "reserve", "spans", "system")

    def __init__(self, system: System, memory: Memory, state: SieveState[Element] | None = None) -> None:
        self.system = system
        self.memory = memory
        self.limits = CarriedLimits(system) if system.carriers else None
        self.held = Held(self.limits.count if self.limits else None, lists_losses=memory.lists_losses)
        self.greedies: Greedies | None = None
        self.reserve: Reserve | None = None
        self.refined = memory.reserve is not None
        self.spans = system.no_spans
        self.past = NO_PAST
        self._screen: Screen | None = None
        if state:
            saved = state.progress
            self.held.hold_all(state.elements)
            self.refined = saved.refined
            self.spans = saved.spans
            self.past = saved.past
            self.held.candidate = dict.fromkeys(state.candidate) or ()
            if saved.ell:
                self.greedies = Greedies(system, saved.ell, self.held, saved.ranges, state.elements, state.ghosts)
            self.reserve = Reserve(system, self.held, memory, state.reserve, saved.withdrawn) if state.reserve else None
        elif system.has_oracle or not memory.buffer:  # if an oracle fails on an event, it has to be on arrival
            self.build_sets()

    # Instances of the algorithm

    def build_sets(self) -> Greedies:
        """Build the greedy sets from the held elements, and the reserve too in refined mode."""
        elements = list(self.held.values())
        for element in elements:
            element.reserved = self.refined
            if self.system.is_counting:
                element.footprint = interned(element.footprint)
        columns = self.columns(elements)
        self.spans = self.spans_with(columns)
        self.greedies = Greedies.begun_on(columns, log_k(self.system.k(self.spans)), self.held, elements)
        if self.refined:
            self.reserve = Reserve(self.system, self.held, self.memory, ReserveState())
        return self.greedies

    def columns(self, elements: Sequence[Element]) -> Columns:
        columns = Columns.of(self.system, elements)
        return columns.look_for_shapes(above=self.memory.parameters.small_part) if self.refined else columns

    def spans_with(self, columns: Columns) -> Spans:
        """The sizes that the stream has had. While it buffers, they follow from `columns`, of all it holds."""
        if self.greedies or not self.system.sized:
            return self.spans
        return self.system.widened(self.spans, columns.pieces)

    def all_spans(self) -> Spans:
        return self.spans if self.greedies else self.spans_with(Columns.of(self.system, list(self.held.values())))

    def hold(self, element: Element, group: Group | None = None) -> None:
        self.held.hold(element)
        if element.levels and group:
            group.elements.append(element)
        if element.reserved and self.reserve:
            self.reserve.count += 1

    def widen(self, spans: Spans) -> Greedies:
        """Take on wider spans, and begin again if they raise k past K. Returns the instance that is then running."""
        assert self.greedies
        self.spans = spans
        ell = log_k(self.system.k(spans))
        if ell > self.greedies.ell:
            self.begin_again(ell)
        return self.greedies

    def begin_again(self, ell: int) -> None:
        """End this instance of the algorithm, and begin another on its elements."""
        assert self.greedies
        held = self.held
        old = self.greedies
        if self.reserve and ell == old.ell and not held.candidate:
            members = old.members()  # the reserve may be far larger, and need not be looked at
        else:
            members = [
                e for e in held.values() if e.levels or e.id in held.candidate or (e.reserved and not self.reserve)
            ]
        if old.groups:
            candidate = [] if self.past.withdrawn else self.paper()
            self.past = self.closed()
            held.candidate = dict.fromkeys([element.id for element in candidate])
        if not self.reserve:
            for element in members:
                element.reserved = False
        self.greedies = Greedies.begun_on(Columns.of(self.system, members), ell, held, members)

    def closed(self) -> Past:
        """What `past` would be if the running instance ended now. Changes nothing."""
        if self.greedies:
            return self.past_with(self.greedies.ell, self.greedies.solution(with_ghosts=True))
        return self.past_with(log_k(self.system.k(self.all_spans())), self.paper())

    def past_with(self, ell: int, solution: list[Element]) -> Past:
        """`past`, with one more instance that had this ℓ and gave this solution."""
        factor = greedies.guarantee(ell)
        return self.past.joined(Past(Decimal(factor), EXACT.multiply(Decimal(weight_of(solution)), factor)))

    def paper(self) -> list[Element]:
        """The heaviest solution that any instance of the algorithm has given."""
        if self.greedies:
            return greedies.heaviest([self.greedies.solution(), [self.held[id] for id in self.held.candidate]])
        elements = list(self.held.values())
        columns = self.columns(elements)
        run = greedies.run(columns, log_k(self.system.k(self.spans_with(columns))), range(len(elements)))
        return [elements[i] for i in run.solution]

    # Elements

    def find(self, id: Id) -> Element | None:
        """The held element with this id."""
        if id in self.held and not (self.greedies or self.refined):
            self.build_sets()  # the published algorithm may have let it go
        return self.held.get(id)

    def offer(self, element: Element, *, keep: bool = False) -> bool:
        """Offer an element that is feasible alone and whose id is not held. Returns whether it was kept.

        `keep` is for one that replaces a held element, whose ghost or whose price would otherwise shut it out.
        """
        held = self.held
        algorithm = self.greedies
        reserve = self.reserve
        if algorithm is None:
            held.hold(element)
            if self.memory.ends_buffering(len(held)) if self.refined else len(held) >= self.memory.buffer:
                self.build_sets()
                if self.reserve:
                    self.reserve.thin_if_full()
            return True

        if self.system.is_counting:
            element.footprint = interned(element.footprint)
        weight = element.weight
        footprint = element.footprint
        for n, rule in self.system.sized:
            size = rule.size(footprint[n])
            if size is None:
                continue
            span = self.spans[n]
            if not span or not span.least <= size <= span.most:
                algorithm = self.widen(self.system.widened(self.spans, [(piece,) for piece in footprint]))
        group, levels = algorithm.feed(weight, footprint)
        if not reserve:
            reserved = keep and not levels
        elif reserve.goes_by_span():
            reserved = keep or bool(levels) or not algorithm.is_spanned(weight, footprint)
        else:
            reserved = keep or reserve.admits(weight, footprint)
        if not levels and not reserved:
            held.lose(element)
            return False
        element.levels = levels
        element.reserved = reserved
        self.hold(element, group)
        if reserved and reserve:
            reserve.thin_if_full()
        return True

    def collectable(self) -> int:
        """How many more elements `offer` would do no more with than hold."""
        if self.greedies or not self.refined:
            return 0
        return self.memory.next_look(len(self.held)) - len(self.held) - 1

    def screen(self, weights: Sequence[float], pieces: Sequence[Sequence[Piece]]) -> list[int] | None:
        """For many elements at once, with a column of pieces for each rule: 0 where `offer` would change nothing.

        None if that is not worth asking. It holds until `held.reshapes` changes.
        """
        system = self.system
        reserve = self.reserve
        if not self.greedies or system.has_oracle or (reserve and reserve.admits_all()):
            return None
        if system.widened(self.spans, pieces) is not self.spans or (self.limits and not self.limits.agree(pieces)):
            return None
        self._screen = self._screen or Screen()
        return self._screen.wanted(self.greedies, reserve, weights, pieces)

    def withdraw(self, element: Element) -> None:
        """Take back a held element. The cover has paid for all that was let go, so the bound holds."""
        self.held.strike_from_candidate(element.id)
        self.held.drop(element)
        if not self.past.withdrawn:
            self.past = self.past.joined(Past(withdrawn=True))
        if self.reserve and element.reserved:
            self.reserve.withdraw()
        if self.greedies and element.levels:
            self.greedies.ghosts.append(element)
            if len(self.greedies.ghosts) > self.memory.parameters.ghost_share * self.greedies.size():
                self.begin_again(self.greedies.ell)

    def shed(self) -> None:
        """Thin the reserve now, if it holds more than it would in a shard with no room to spare."""
        if self.refined and not self.greedies and self.count >= self.memory.slots(0):
            self.build_sets()
        if self.reserve:
            self.reserve.shed()

    # Questions

    def prices(self, elements: Sequence[Element]) -> list[float] | None:
        """What each element would have to weigh, by the prices that admit elements now. None if there are none."""
        if not self.reserve or not self.reserve.state.y:
            return None
        return [self.system.price(element.footprint, self.reserve.state.y) for element in elements]

    def complete(self) -> bool:
        """Whether it has let nothing go."""
        return not self.greedies or bool(self.reserve and self.reserve.admits_all())

    def bound_on_let_go(self) -> Total:
        """No feasible set of the elements that it has let go weighs more."""
        if self.complete():
            return 0.0
        paid = outwards(self.reserve.cover.whole().worth(self.system)) if self.reserve else math.inf
        return min(paid, round_up(Fraction(self.closed().bound)))

    def state(self) -> SieveState[Element]:
        """A view that shares the elements: encode it before the next offer."""
        ghosts = self.greedies.ghosts if self.greedies else []
        reserve = self.reserve.state if self.reserve else None
        return SieveState(list(self.held.values()), self.progress(), ghosts, list(self.held.candidate), reserve)

    def change(self) -> Delta[Element] | None:
        """What happened since `saved`; None if only the whole state tells."""
        if self.held.journal is None:
            return None
        return Delta(self.held.journal, self.progress(), self.reserve.cover.payments() if self.reserve else None)

    def saved(self) -> None:
        """Begin to note changes."""
        self.held.journal = []
        if self.reserve:
            self.reserve.cover.saved()

    def progress(self) -> SieveProgress:
        ell, ranges = (self.greedies.ell, self.greedies.ranges()) if self.greedies else (0, {})
        return SieveProgress(
            self.refined, self.spans, self.past, ell, ranges, self.reserve.withdrawn if self.reserve else 0
        )

    @property
    def count(self) -> int:
        return len(self.held)

    @property
    def event_bytes(self) -> int:
        return self.held.event_bytes

    def levels(self) -> int:
        """How many levels its groups have, or would have if they were built."""
        if self.greedies:
            return self.greedies.levels()
        columns = self.columns(list(self.held.values()))
        return greedies.count_levels(columns, log_k(self.system.k(self.spans_with(columns))))

    def nbytes(self) -> int:
        """An estimate of the memory in use."""
        parts = (self.greedies.nbytes() if self.greedies else 0) + (self.reserve.nbytes() if self.reserve else 0)
        each = self.system.bytes_like(map(attrgetter("footprint"), reversed(self.held.values())), self.count)
        return 400 + parts + self.held.__sizeof__() + each * self.count + self.event_bytes

    def answer(self, *, ties_by_id: bool = False) -> Answer:
        """The best set so far. Changes nothing, so it may run beside a snapshot.

        With `ties_by_id`, the finish sees the elements in the order of their ids, and not of their arrival.
        """
        elements = list(self.held.values())
        if chooser := self.memory.chooser:
            taken = [elements[i] for i in chooser(self.columns(elements))]
            return Answer(taken, weight_of(taken), weight_of(elements), "paper", 0, 0, 0.0, len(elements), 0)
        arrivals: Sequence[int] = range(len(elements))
        if ties_by_id and self.refined and (order := _by_id(list(self.held))):
            elements = list(map(elements.__getitem__, order))
            arrivals = sorted(arrivals, key=order.__getitem__)
        columns = self.columns(elements)
        spans = self.spans_with(columns)
        k = self.system.least_k if spans is self.system.no_spans else self.system.k(spans)
        ell = self.greedies.ell if self.greedies else log_k(k)
        at_once = None if self.greedies else greedies.run(columns, ell, arrivals)
        best = list(map(elements.__getitem__, at_once.solution)) if at_once else self.paper()
        weight = paper_weight = weight_of(best)
        guarantee = greedies.guarantee(ell) + int(self.past.guarantee)
        if self.past.withdrawn:
            bound = round_up(Fraction((self.past_with(ell, best) if at_once else self.closed()).bound))
        else:
            bound = times(weight, guarantee)

        method: Method = "paper"
        if self.refined and at_once and at_once.all_fit:
            best = sorted(elements, key=attrgetter("weight"), reverse=True)
            method = "exact"
            weight = bound = weight_of(best)
        elif self.refined:
            best, proven, method = self._finish(k, elements, columns, best)
            weight = weight_of(best)
            bound = max(weight, min(bound, proven))
        elif self.past.withdrawn:  # ghosts leave gaps in the published algorithm's solution
            filled = [elements[i] for i in columns.sets.greedy(heaviest_first(columns.weights))]
            best = greedies.heaviest([best, filled])
            weight = weight_of(best)
        if self.past.withdrawn:
            guarantee = proven_ratio(bound, weight)
        held = at_once.held if at_once and not self.refined and not self.past.withdrawn else len(elements)
        levels = at_once.levels if at_once else self.levels()
        return Answer(best, weight, bound, method, k, guarantee, paper_weight, held, levels)

    def _finish(
        self, k: int, elements: list[Element], columns: Columns, floor: list[Element]
    ) -> tuple[list[Element], Total, Method]:
        """A feasible set that weighs at least what `floor` does, heaviest first; an upper bound; and the method."""
        cover = self.reserve.cover.whole() if self.reserve else None
        places, bound, method = finish(columns, k, cover, self.memory.parameters)
        best = list(map(elements.__getitem__, sorted(places)))
        if (method != "exact" or self.system.has_oracle) and weight_of(floor) > weight_of(best):
            best = floor
        return sorted(best, key=attrgetter("weight"), reverse=True), bound, method
