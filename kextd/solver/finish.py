"""The finish: the best set that can be found among the held elements, and a bound for the whole stream."""

import math
from collections.abc import Sequence
from typing import Any, Literal

from kextd.solver import search
from kextd.solver.cover import Cover
from kextd.solver.elements import Element, System, Total, total

Method = Literal["paper", "exact", "refined", "work_limit", "time_limit", "solver_failed"]

CLOSE_ENOUGH = 0.999
STEPS = 2000
ROUNDS = 6
"""How often the LP, or the MIP, is solved again with the cuts that its last answer broke."""


def finish(
    system: System, elements: list[Element], floor: list[Element], cover: Cover
) -> tuple[list[Element], Total, Method]:
    """Returns a feasible set that weighs at least what `floor` does, an upper bound, and the method."""
    work = _Finish(system, elements, floor)
    method, bound = work.solve()
    if paid := cover.worth(system.constraint):
        bound = _outwards(paid + work.surplus(cover))
    elif method != "exact":
        bound = _outwards(bound)
    return [elements[i] for i in sorted(work.best, key=lambda i: (-work.weights[i], i))], bound, method


def _outwards(bound: Total) -> Total:
    """Allow for rounding: 2^-53 an operation, on sums of terms that are not negative, and for underflow."""
    return float(bound) * (1 + 1e-8) + 1e-305 if bound < 1e308 else math.inf


class _Finish:
    def __init__(self, system: System, elements: list[Element], floor: list[Element]) -> None:
        self.system = system
        self.footprints = system.footprints(elements)
        self.weights = [element.weight for element in elements]
        chosen = {element.id for element in floor}
        self.best = [i for i, element in enumerate(elements) if element.id in chosen]
        self.program: Any = None

    def weight(self, places: Sequence[int]) -> Total:
        return total([self.weights[i] for i in places])

    def consider(self, order: Sequence[int]) -> None:
        """Every candidate passes through the constraints themselves, whatever a solver said of it."""
        feasible = self.system.greedy(self.footprints, order)
        if self.weight(feasible) > self.weight(self.best):
            self.best = feasible

    def solve(self) -> tuple[Method, Total]:
        """Improve `best`. Returns how, and a bound for the held elements."""
        system, weights = self.system, self.weights
        exact = search.optimum(system, self.footprints, weights)
        if exact is not None:
            self.consider(exact)
            return "exact", self.weight(exact)

        from kextd.solver.program import Program  # numpy is loaded when a stream first needs it

        self.consider(search.heaviest_first(weights))
        bound = system.k * self.weight(self.best)  # greedy by weight is a k-approximation
        self.program = Program(system.constraint, self.footprints, streaming=False)
        relaxed = self._relax(weights)
        self.consider(relaxed.order)
        bound = min(bound, relaxed.bound)

        method: Method = "refined"
        for _ in range(ROUNDS):
            if not len(self.program.room) or self.weight(self.best) / bound >= CLOSE_ENOUGH:
                break
            method, x = self._improve(relaxed)
            if method != "refined" or not self.program.separate(x):
                break
        if system.constraint.roles() is None:  # no row speaks for an oracle
            self.best = search.exchange(system, self.footprints, weights, self.best)
        return method, bound

    def _relax(self, weights: Sequence[float]) -> Any:
        relaxed = self.program.relax(weights, STEPS)
        for _ in range(ROUNDS):
            if not self.program.separate(relaxed.x):
                break
            relaxed = self.program.relax(weights, STEPS, relaxed.y)
        return relaxed

    def _improve(self, relaxed: Any) -> tuple[Method, Any]:
        from kextd.solver.mip import improve

        try:
            x, status = improve(self.program, self.weights, relaxed, self.best)
        except (RuntimeError, MemoryError, ValueError):
            return "solver_failed", relaxed.x
        self.consider(sorted(relaxed.order, key=lambda i: -x[i]))
        return status, x

    def surplus(self, cover: Cover) -> float:
        """A bound on a feasible set of held elements, each weighing its weight less its price at z."""
        z: Any = cover.z
        price = self.system.constraint.price
        left = [max(w - price(f, z, 0), 0.0) for w, f in zip(self.weights, self.footprints, strict=True)]
        exact = search.optimum(self.system, self.footprints, left)
        if exact is not None:
            return sum(left[i] for i in exact)
        return self._relax(left).bound if self.program else sum(left)
