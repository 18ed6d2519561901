"""The reserve: a bounded store of promising elements, kept beside the paper's sets.

An element gets in if it weighs nearly what its rows cost at the prices y. When the reserve is full, an
LP over it sets new prices and says what to keep. Whatever is let go is paid for by the cover.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain, compress, repeat
from operator import gt, mul, not_
from statistics import median_high
from typing import NamedTuple

import msgspec

from kextd.constraints.base import Footprint, Piece, RowName
from kextd.solver.columns import Columns
from kextd.solver.cover import Cover
from kextd.solver.elements import Element, Held, heaviest_first
from kextd.solver.parameters import Parameters
from kextd.solver.system import System

DEFAULT = 4.0
"""Slots in the reserve for each element of the solution."""
LOOK = 256
"""A stream that holds more than its `slots` asks `has_spare_memory` again after every so many elements."""


class Memory(NamedTuple):
    """How much a stream may hold, and how hard its solver works."""

    reserve: float | None
    """Slots in the reserve for each element of the solution; None for no reserve."""
    buffer: int
    """With fewer elements than this, a stream only holds them."""
    hold: int = 0
    """With no more than this in the reserve, it is not thinned while `has_spare_memory`."""
    has_spare_memory: Callable[[], bool] = lambda: True
    """Whether the shard has memory to spare. It depends only on the events so far, and may cost a few µs."""
    guides: Sequence[Element] = ()
    """What an earlier pass over the same events held. Until they come again, they take part in setting prices."""
    parameters: Parameters = Parameters()
    lists_losses: bool = False
    """Whether a selection lists the elements that leave it."""
    chooser: Callable[[Columns], list[int]] | None = None
    """Chooses among all that is held in the solver's place, and proves nothing. That gives a baseline."""

    def slots(self, size: int) -> int:
        """How many elements fill the reserve, beside a solution of this size, in a shard with no room to spare."""
        return max(int((self.reserve or DEFAULT) * (size + self.parameters.headroom)), size + size // 4 + 2)

    def next_look(self, count: int) -> int:
        """The next count after this one at which `ends_buffering` may be true."""
        asks_from = max(count + 1, self.buffer, self.slots(0))
        return max(min(asks_from + -asks_from % LOOK, max(self.buffer, self.hold + 1)), count + 1)

    def ends_buffering(self, count: int) -> bool:
        """Whether a stream with a reserve builds its sets once it holds `count` elements, as they might fill it."""
        if count > self.hold:
            return count >= self.buffer
        return not count % LOOK and count >= max(self.buffer, self.slots(0)) and not self.has_spare_memory()


class ReserveState(msgspec.Struct, array_like=True):
    """What is stored of a reserve, apart from its elements."""

    size: int = 0
    """The size of a good solution, when the reserve was last full."""
    rises: int = 0
    """For how many fillings in a row the weights have risen."""
    y: list[dict[RowName, float]] = []
    """Empty until the first element is let go."""
    cover: Cover = msgspec.field(default_factory=Cover)
    kept: int = 0
    """How many elements stayed, when it was last full."""


class Reserve:
    """The elements that are held beside the paper's sets, the prices that admit them, and the cover."""

    __slots__ = ("count", "cover", "early_places", "guides", "held", "memory", "places", "state", "system", "withdrawn")

    def __init__(self, system: System, held: Held, memory: Memory, state: ReserveState, withdrawn: int = 0) -> None:
        self.system = system
        self.held = held
        self.memory = memory
        self.state = state
        self.cover = state.cover
        self.count = sum([element.reserved for element in held.values()])
        self.guides = memory.guides
        self.withdrawn = withdrawn
        """How many of its elements were withdrawn since its prices were set."""
        self._resize()

    def admits_all(self) -> bool:
        """True until it first lets an element go."""
        return not self.state.y

    def goes_by_span(self) -> bool:
        """Whether it turns away just what heavier elements span. That is for a matroid that has no rows to price."""
        system = self.system
        return system.lasting_matroid and not (system.has_rows or system.has_oracle or self.admits_all())

    def admits(self, weight: float, footprint: Footprint) -> bool:
        """Whether to keep an element. If not, it is paid for."""
        y = self.state.y
        if not y:
            return True
        if weight <= self.system.price(footprint, self.cover.z):
            return False
        if weight >= self.memory.parameters.admit * self.system.price(footprint, y):
            return True
        self.cover.pay(self.system, weight, footprint, y)
        return False

    def may_admit(self, weights: Sequence[float], pieces: Sequence[Sequence[Piece]]) -> Iterable[bool]:
        """For each of many elements, False if `admits` would say no and change nothing."""
        unpaid: Iterable[float] = map(mul, weights, repeat(1.000000001))  # `admits` sums in another order
        for rule, column, z in zip(self.system.rules, pieces, self.cover.z, strict=True):
            unpaid = rule.less_prices(column, z, unpaid)
        return map(gt, unpaid, repeat(0.0))

    def pay(self, weight: float, footprint: Footprint) -> None:
        self._begin_prices()
        self.cover.pay(self.system, weight, footprint, self.state.y)

    def merge(self, other: "Reserve | None", unpaid: float) -> None:
        """Pay for what another share let go: by its cover if it has one, and `unpaid` outright."""
        if unpaid or (other and other.state.y):
            self._begin_prices()
            self.cover.constant += unpaid
        if other and other.state.y:
            theirs = other.cover.whole()
            self.cover.raise_to(theirs.z, 1.0)
            self.cover.constant += theirs.constant

    def withdraw(self) -> None:
        """Note a withdrawal. After many, the prices lapse, so that elements that are gone do not keep new ones out."""
        self.count -= 1
        self.withdrawn += 1
        if self.state.y and self.withdrawn > self.memory.parameters.drained * self.state.kept:
            self.withdrawn = 0
            if any(self.state.y) or any(self.cover.z):
                self.held.reshape()
                self.state.y = [{} for _ in self.system.rules]
                self.cover.lapse()

    def _begin_prices(self) -> None:
        if not self.state.y:
            self.held.reshape()
            self.state.y = [{} for _ in self.system.rules]
            self.cover.z = [{} for _ in self.system.rules]
            self.state.kept = self.state.kept or self.count
            self._resize()

    def nbytes(self) -> int:
        return 300 + 100 * sum(map(len, (*self.state.y, *self.cover.z, *self.cover.lapsed)))

    def _resize(self) -> None:
        """Set how many elements fill it: `places`, or `early_places` while the shard has room."""
        state = self.state
        hold = self.memory.hold
        self.places = self.memory.slots(state.size)
        if not hold:
            self.early_places = 0
        elif self.admits_all():  # before the first thinning
            self.early_places = max(hold, 2 * state.kept)
        else:
            self.early_places = min(hold, 2 * state.kept)

    def thin_if_full(self) -> None:
        if self.count >= self.places:
            if self.count > self.early_places:
                self._thin(roomy=bool(self.memory.hold) and self.memory.has_spare_memory())
            elif not self.count % LOOK and not self.memory.has_spare_memory():
                self._thin(roomy=False)

    def shed(self) -> None:
        """Give up what is held only because there was room."""
        if self.count >= self.places:
            self._thin(roomy=False)

    def _thin(self, *, roomy: bool) -> None:
        system = self.system
        state = self.state
        parameters = self.memory.parameters
        self.held.reshape()
        elements = [element for element in self.held.values() if element.reserved]
        if not state.y and self._worth_holding(elements, roomy):
            return
        from kextd.solver.thinning import Thinning  # NumPy is loaded when a stream first needs it

        self._begin_prices()
        self.guides = [guide for guide in self.guides if guide.id not in self.held]
        footprints = [element.footprint for element in chain(elements, self.guides)]
        weights = [element.weight for element in chain(elements, self.guides)]
        thinning = Thinning(system, footprints, weights, state.y, self.cover, parameters)
        state.y = thinning.prices()
        state.size = len(thinning.best)
        self._resize()
        count = parameters.keep * self.places
        if roomy:  # then all that may yet matter stays, and a sample beside it
            most = self.memory.hold / 2 * min(1, parameters.few_rows * len(elements) / (len(thinning.matrix.row) + 1))
            count = max(count, most / 2, min(1.5 * thinning.hopeful(parameters.admit), most))
        stays = thinning.keep(int(count), among=len(elements))
        self.guides = list(compress(self.guides, stays[len(elements) :]))
        for element in compress(elements, map(not_, stays)):
            element.reserved = False
            self.count -= 1
            self.held.release(element)
        state.kept = self.count
        self.withdrawn = 0
        self._resize()

        state.rises = state.rises + 1 if _rising(weights[: len(elements)]) else 0
        if system.least_k > 1 and state.rises > parameters.long_rise:
            self.cover.raise_to(state.y, 1 + parameters.rise)
        self.cover.fold(system, most=2 * len(thinning.matrix.room) + self.places)

    def _worth_holding(self, elements: list[Element], roomy: bool) -> bool:
        """Whether to enlarge the reserve, and not thin it: the solution or the paper's sets grow with the stream."""
        state = self.state
        in_sets = sum([element.levels > 0 for element in elements])
        # A solution is seldom larger than the sets together.
        likely_places = (self.memory.reserve or DEFAULT) * (in_sets + self.memory.parameters.headroom)
        if roomy and likely_places < 0.8 * len(elements):
            return False
        if roomy and 3 * in_sets > len(elements):
            state.kept = len(elements) * 3 // 4
            self._resize()
            return True
        order = heaviest_first([element.weight for element in elements])
        state.size = len(self.system.greedy([element.footprint for element in elements], order))
        self._resize()
        return len(elements) <= 0.8 * self.places


def _rising(weights: list[float]) -> bool:
    """Whether every late arrival outweighs most early ones."""
    quarter = len(weights) // 4
    return quarter > 0 and min(weights[-quarter:]) > median_high(weights[:quarter])
