"""One stream's solver: Algorithm 1 (the modulo-ℓ split) over Algorithm 3, with the reserve beside it."""

from fractions import Fraction
from math import frexp
from typing import Any, NamedTuple

import msgspec

from kextd.solver.elements import Element, Held, Id, System, Total, round_up, total
from kextd.solver.finish import Method, finish
from kextd.solver.levels import Group, Range
from kextd.solver.reserve import Reserve, ReserveState
from kextd.solver.search import FEW

ELEMENT_BYTES = 240
"""What holding an element takes, beyond its event and the indexes."""

Gate = tuple[int, list[dict[str, int]], list[dict[Any, float]]]
"""The sets that a weight is fed to; and for each key field, the sets in which a key is full, and its z."""


class State(msgspec.Struct, array_like=True):
    """A snapshot: the held elements with their masks. The indexes are rebuilt from it."""

    elements: list[Element]
    ranges: dict[int, Range]
    reserve: ReserveState | None


class Answer(NamedTuple):
    elements: list[Element]
    weight: Total
    upper_bound: Total
    paper_weight: Total
    method: Method


class Selection:
    """Takes elements one at a time, and can name a heavy feasible set at any point.

    With `reserve=None` it is exactly the published algorithm. A resumed selection keeps the mode that it
    began in, since a bound on the whole stream has to account for every element that was let go.
    """

    __slots__ = ("ell", "gates", "groups", "held", "reserve", "system")

    def __init__(self, system: System, reserve: float | None, state: State | None = None) -> None:
        state = state or State([], {}, None if reserve is None else ReserveState())
        self.system, self.ell = system, system.ell
        self.gates: dict[int, Gate] = {}
        """By the exponent of `frexp(weight)`. They let the sieve see that an offer would change nothing."""
        self.held = Held(state.elements)
        members: dict[int, list[Element]] = {r: [] for r in state.ranges}
        for element in state.elements:
            if element.levels:
                members[(frexp(element.weight)[1] - 1) % self.ell].append(element)
        self.groups = {r: Group(system, self.held, span, members[r]) for r, span in state.ranges.items()}
        self.reserve = Reserve(system, self.held, reserve, state.reserve) if state.reserve else None

    def offer(self, id: Id, weight: float, footprint: Any, event: bytes) -> bool:
        """Offer an element that is no self-loop and whose id is not held. Returns whether it was kept."""
        i = frexp(weight)[1] - 1  # ⌊log₂ w⌋, also just under a power of two
        level, r = i // self.ell, i % self.ell
        group = self.groups.get(r) or Group(self.system, self.held, Range(0, level, level, level), [])
        span = group.range
        levels = group.feed(level, footprint)
        if group.range is not span:
            self.gates.clear()
        elif not levels and self.system.keyed_by and i + 1 not in self.gates and len(self.held) > FEW:
            self._open_gate(i + 1, span.up_to(level), group)
        reserve = self.reserve
        reserved = reserve is not None and reserve.admits(weight, footprint)
        if not levels and not reserved:
            return False

        element = Element(id, weight, event, levels, reserved)
        self.held.hold(element)
        if levels:
            self.groups[r] = group
            group.elements.append(element)
        if reserve is not None and reserved:
            reserve.keep(element)
        return True

    def _open_gate(self, exponent: int, among: int, group: Group) -> None:
        if self.reserve is None or self.reserve.cover.z:  # until it has prices, a reserve takes everything
            prices = [self.reserve.cover.z[part] for part, _ in self.system.keyed_by] if self.reserve else []
            self.gates[exponent] = among, self.system.constraint.full_keys(group.index), prices

    def state(self) -> State:
        """A view that shares the elements: encode it before the next offer."""
        ranges = {r: group.range for r, group in self.groups.items()}
        return State(list(self.held.values()), ranges, self.reserve.state if self.reserve else None)

    def levels(self) -> int:
        return sum([group.range.i_max - group.range.i_min + 1 for group in self.groups.values()])

    def nbytes(self) -> int:
        """An estimate of the memory in use."""
        indexes = sum([500 + group.index.nbytes() for group in self.groups.values()])
        reserve = self.reserve.nbytes() if self.reserve else 0
        return 450 + indexes + 280 * len(self.gates) + reserve + ELEMENT_BYTES * len(self.held) + self.held.event_bytes

    def answer(self) -> Answer:
        """The best set so far. Changes nothing, so it may run beside a snapshot."""
        solutions = [self.groups[r].solution() for r in sorted(self.groups)]
        paper = max(solutions, key=_weight, default=[])  # the lowest group wins a tie
        paper_weight = _weight(paper)
        bound = round_up(Fraction(paper_weight) * self.system.guarantee)
        if self.reserve is None:
            return Answer(paper, paper_weight, bound, paper_weight, "paper")

        best, proven, method = finish(self.system, list(self.held.values()), paper, self.reserve.cover)
        weight = _weight(best)
        return Answer(best, weight, max(weight, min(bound, proven)), paper_weight, method)


def _weight(elements: list[Element]) -> Total:
    return total([element.weight for element in elements])
