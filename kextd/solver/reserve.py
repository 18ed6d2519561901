"""The reserve: a bounded store of promising elements, kept beside the paper's sets.

An element gets in if it weighs nearly what its rows cost at the prices y. When the reserve is full, an
LP over it sets new prices and says what to keep. Whatever is let go is paid for by the cover.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import repeat
from operator import gt, mul
from statistics import median_high
from typing import Any, NamedTuple

import msgspec

from kextd.constraints.base import Footprint, Piece
from kextd.solver.cover import Cover, RowName
from kextd.solver.elements import Element, Held
from kextd.solver.search import heaviest_first
from kextd.solver.system import System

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


class Memory(NamedTuple):
    """How much a stream may hold."""

    reserve: float | None
    """Places in the reserve for each element of the solution; None for no reserve."""
    youth: int
    """With fewer elements than this, a stream only holds them."""
    hold: int = 0
    """With fewer than this in the reserve, it is not thinned while `has_room`."""
    has_room: Callable[[], bool] = lambda: True
    """Whether the shard has memory to spare. It depends only on the events so far, and may cost a few µs."""


class ReserveState(msgspec.Struct, array_like=True):
    size: int = 0
    """The size of a good solution, when the reserve was last full."""
    rises: int = 0
    """For how many fillings in a row the weights have risen."""
    y: list[dict[RowName, float]] = []
    """Empty until the first element is let go."""
    cover: Cover = msgspec.field(default_factory=Cover)


class Reserve:
    __slots__ = ("count", "cover", "held", "memory", "state", "system")

    def __init__(self, system: System, held: Held, memory: Memory, state: ReserveState) -> None:
        self.system, self.held, self.memory, self.state, self.cover = system, held, memory, state, state.cover
        self.count = sum([element.reserved for element in held.values()])

    def admits_all(self) -> bool:
        """True until it first lets an element go."""
        return not self.state.y

    def admits(self, weight: float, footprint: Footprint) -> bool:
        """Whether to keep an element. If not, it is paid for."""
        y: Any = self.state.y
        if not y:
            return True
        if weight <= self.system.price(footprint, self.cover.z):  # type: ignore[arg-type]
            return False
        if weight >= ADMIT * self.system.price(footprint, y):
            return True
        self.cover.pay(self.system, weight, footprint, y)
        return False

    def may_admit(self, weights: Sequence[float], pieces: Sequence[Sequence[Piece]]) -> Iterable[bool]:
        """For each of many elements, False if `admits` would say no and change nothing."""
        unpaid: Iterable[float] = map(mul, weights, repeat(1.000000001))  # `admits` sums in another order
        for rule, column, z in zip(self.system.bulk, pieces, self.cover.z, strict=True):
            unpaid = rule.less_prices(column, z, unpaid)  # type: ignore[arg-type]
        return map(gt, unpaid, repeat(0.0))

    def pay(self, weight: float, footprint: Footprint) -> None:
        self._begin_prices()
        self.cover.pay(self.system, weight, footprint, self.state.y)  # type: ignore[arg-type]

    def merge(self, other: "Reserve | None", unpaid: float) -> None:
        """Pay for what another share let go: by its cover if it has one, and `unpaid` outright."""
        if unpaid or (other and other.state.y):
            self._begin_prices()
            self.cover.constant += unpaid
        if other and other.state.y:
            self.cover.raise_to(other.cover.z, 1.0)
            self.cover.constant += other.cover.constant

    def _begin_prices(self) -> None:
        if not self.state.y:
            self.held.reshape()
            self.state.y = [{} for _ in self.system.rules]
            self.cover.z = [{} for _ in self.system.rules]

    def nbytes(self) -> int:
        return 300 + 100 * sum(map(len, (*self.state.y, *self.cover.z)))

    def _capacity(self) -> int:
        size = self.state.size
        return max(int((self.memory.reserve or DEFAULT) * (size + HEADROOM)), size + size // 4 + 2)

    def thin_if_full(self) -> None:
        if self.count >= self._capacity():
            self._thin()

    def _thin(self) -> None:
        from kextd.solver.program import Program  # numpy is loaded when a stream first needs it

        system, state = self.system, self.state
        self.held.reshape()
        elements = [element for element in self.held.values() if element.reserved]
        footprints, weights = [e.footprint for e in elements], [e.weight for e in elements]
        if not state.y:  # while the solution grows as fast as the stream, nothing need go
            state.size = len(system.greedy(footprints, heaviest_first(weights)))
            if len(weights) <= 0.8 * self._capacity():
                return
            self._begin_prices()

        program = Program(system, footprints, streaming=True)
        relaxed = program.relax(weights, STEPS, program.vector(state.y))
        y: Any = program.tables(program.reprice(weights, program.vector(self.cover.z), relaxed.y, STEPS))
        best = system.greedy(footprints, heaviest_first(weights) if system.least_k == 1 else relaxed.order)
        state.y, state.size = y, len(best)
        state.rises = state.rises + 1 if _rising(weights) else 0
        if system.least_k > 1 and state.rises > LONG_RISE:
            self.cover.raise_to(y, 1 + RISE)

        chosen = set(best)
        spares = [i for i in relaxed.order if i not in chosen]
        if not program.prices_everything:  # then the next best set is worth more than the next best prices
            spares = list(dict.fromkeys([*system.greedy(footprints, spares), *spares]))
        least, most = (max(int(self._capacity() * share) - len(best), 0) for share in (KEEP_LEAST, KEEP_MOST))
        for i in spares[most:]:
            # In a matroid, what heavier elements span is in no optimum, and needs no paying for.
            if not system.lasting_matroid or program.prices_everything:
                self.cover.pay(system, weights[i], footprints[i], y)
            self._let_go(elements[i])
        for i in spares[least:most]:
            if weights[i] <= system.price(footprints[i], self.cover.z):  # type: ignore[arg-type]
                self._let_go(elements[i])
        self.cover.fold(system, most=2 * len(program.room) + self._capacity())

    def _let_go(self, element: Element) -> None:
        element.reserved = False
        self.count -= 1
        self.held.release(element)


def _rising(weights: list[float]) -> bool:
    """Whether every late arrival outweighs most early ones."""
    quarter = len(weights) // 4
    return quarter > 0 and min(weights[-quarter:]) > median_high(weights[:quarter])
