"""The reserve: a bounded store of promising elements, kept beside the paper's sets.

An element gets in if it weighs nearly what its rows cost at the prices y. When the reserve is full, an
LP over it sets new prices and says what to keep. Whatever is let go is paid for by the cover.
"""

from statistics import median_high
from typing import Any

import msgspec

from kextd.solver.cover import Cover, RowName
from kextd.solver.elements import Element, Held, System
from kextd.solver.search import heaviest_first

DEFAULT = 4.0
"""Places in the reserve for each element of the solution."""
HEADROOM = 1200
"""The reserve is sized as if the solution had this many elements more."""
ADMIT = 0.8
"""The share of its price that an element must weigh to get in."""
KEEP_LEAST, KEEP_MOST = 0.35, 0.65
"""The share of a full reserve that stays. Between the two, what the cover already pays for goes."""
RISE, LONG_RISE = 0.02, 40
"""Once weights have risen for this many fillings, an element must beat its price by 2%, or all would get in."""
STEPS = 100


class ReserveState(msgspec.Struct, array_like=True):
    size: int = 0
    """The size of a good solution, when the reserve was last full."""
    rises: int = 0
    """For how many fillings in a row the weights have risen."""
    y: list[dict[RowName, float]] = []
    """Empty until the first element is let go."""
    cover: Cover = msgspec.field(default_factory=Cover)


class Reserve:
    __slots__ = ("cover", "elements", "held", "places", "price", "state", "system")

    def __init__(self, system: System, held: Held, places: float | None, state: ReserveState) -> None:
        self.system, self.held, self.state, self.cover = system, held, state, state.cover
        self.places = places or DEFAULT
        self.price: Any = system.constraint.price
        self.elements = [element for element in held.values() if element.reserved]

    def admits(self, weight: float, footprint: Any) -> bool:
        """Whether to keep an element. If not, it is paid for."""
        y: Any = self.state.y
        if not y:
            return True
        if weight <= self.price(footprint, self.cover.z, 0):
            return False
        if weight >= ADMIT * self.price(footprint, y, 0):
            return True
        self.cover.pay(self.system.constraint, weight, footprint, y)
        return False

    def keep(self, element: Element) -> None:
        self.elements.append(element)
        if len(self.elements) >= self._capacity():
            self._thin()

    def nbytes(self) -> int:
        return 300 + 8 * len(self.elements) + 100 * sum(map(len, (*self.state.y, *self.cover.z)))

    def _capacity(self) -> int:
        size = self.state.size
        return max(int(self.places * (size + HEADROOM)), size + size // 4 + 2)

    def _thin(self) -> None:
        from kextd.solver.program import Program  # numpy is loaded when a stream first needs it

        system, state, constraint = self.system, self.state, self.system.constraint
        footprints = system.footprints(self.elements)
        weights = [element.weight for element in self.elements]
        if not state.y:  # while the solution grows as fast as the stream, nothing need go
            state.size = len(system.greedy(footprints, heaviest_first(weights)))
            if len(weights) <= 0.8 * self._capacity():
                return
            state.y = [{} for _ in constraint.parts]
            self.cover.z = [{} for _ in constraint.parts]

        program = Program(constraint, footprints, streaming=True)
        relaxed = program.relax(weights, STEPS, program.vector(state.y))
        y: Any = program.tables(program.reprice(weights, program.vector(self.cover.z), relaxed.y, STEPS))
        best = system.greedy(footprints, heaviest_first(weights) if system.k == 1 else relaxed.order)
        state.y, state.size = y, len(best)
        state.rises = state.rises + 1 if _rising(weights) else 0
        if system.k > 1 and state.rises > LONG_RISE:
            self.cover.raise_to(y, 1 + RISE)

        chosen = set(best)
        spares = [i for i in relaxed.order if i not in chosen]
        if not program.prices_everything:  # then the next best set is worth more than the next best prices
            spares = list(dict.fromkeys([*system.greedy(footprints, spares), *spares]))
        least, most = (max(int(self._capacity() * share) - len(best), 0) for share in (KEEP_LEAST, KEEP_MOST))
        for i in spares[most:]:
            # In a matroid, what heavier elements span is in no optimum, and needs no paying for.
            if system.k > 1 or program.prices_everything:
                self.cover.pay(constraint, weights[i], footprints[i], y)
            self._let_go(self.elements[i])
        for i in spares[least:most]:
            if weights[i] <= self.price(footprints[i], self.cover.z, 0):
                self._let_go(self.elements[i])
        self.elements = [element for element in self.elements if element.reserved]
        self.cover.fold(constraint, most=2 * len(program.room) + self._capacity())

    def _let_go(self, element: Element) -> None:
        element.reserved = False
        self.held.release(element)


def _rising(weights: list[float]) -> bool:
    """Whether every late arrival outweighs most early ones."""
    quarter = len(weights) // 4
    return quarter > 0 and min(weights[-quarter:]) > median_high(weights[:quarter])
