"""The life of a stream's Greedy of Greedies: its youth, and one instance after another.

A *young* stream only holds its elements, and its levels are built at once, when it grows up or is asked for its
answer. That gives the same sets for a fraction of the work. With a reserve, which would hold every element anyway,
a stream is young until the reserve is full; so most windows never grow up.

If the sizes that a stream has had raise k past K, a new instance of the algorithm begins, and the old one's
solution stays as a candidate. The optimum is at most the sum of the optima of what each instance saw, so the
guarantee is the sum of theirs. Merging the shares of a stream is accounted for in the same way.
"""

from collections.abc import Sequence
from decimal import Decimal

from kextd.expressions.values import EXACT
from kextd.solver import greedies
from kextd.solver.carried import CarriedLimits
from kextd.solver.columns import Columns
from kextd.solver.elements import Element, Held, interned, weight_of
from kextd.solver.greedies import Greedies, log_k
from kextd.solver.levels import Group
from kextd.solver.reserve import Memory, Reserve, ReserveState
from kextd.solver.state import NO_PAST, Past, State
from kextd.solver.system import Spans, System


class Phases:
    """What a stream holds, and the instances of the algorithm that it has gone through."""

    __slots__ = ("greedies", "held", "limits", "memory", "past", "refined", "reserve", "spans", "system")

    def __init__(self, system: System, memory: Memory, state: State[Element] | None = None) -> None:
        self.system = system
        self.memory = memory
        self.limits = CarriedLimits(system) if system.carriers else None
        self.held = Held(self.limits.count if self.limits else None, lists_losses=memory.lists_losses)
        self.greedies: Greedies | None = None
        self.reserve: Reserve | None = None
        self.refined = memory.reserve is not None
        self.spans = system.no_spans
        self.past = NO_PAST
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
        elif system.has_oracle or not memory.youth:  # if an oracle fails on an event, it has to be on arrival
            self.grow_up()

    def grow_up(self) -> Greedies:
        """Build the greedy sets from the held elements, and the reserve too in refined mode."""
        elements = list(self.held.values())
        for element in elements:
            element.reserved = self.refined
            if self.system.is_bulk:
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
        """The sizes that the stream has had. A young one works them out from `columns`, which are of all it holds."""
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
        for element in () if self.reserve else members:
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
        return [elements[i] for i in self.run(elements).solution]

    def run(self, elements: Sequence[Element]) -> greedies.Outcome:
        """Run the whole algorithm on the elements of a young stream. Changes nothing."""
        columns = self.columns(elements)
        return greedies.run(columns, log_k(self.system.k(self.spans_with(columns))), range(len(elements)))
