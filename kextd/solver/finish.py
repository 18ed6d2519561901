"""The finish: the best set that can be found among the held elements, and a bound for the whole stream."""

import math
from collections.abc import Callable
from typing import Any, Literal

from kextd.solver import search
from kextd.solver.cover import Cover
from kextd.solver.elements import Element, Total
from kextd.solver.system import System

Method = Literal["paper", "exact", "refined", "work_limit", "time_limit", "solver_failed"]


def finish(
    system: System, k: int, elements: list[Element], floor: list[Element], cover: Cover | None
) -> tuple[list[Element], Total, Method]:
    """Returns a feasible set that weighs at least what `floor` does, an upper bound, and the method."""
    footprints, weights = [element.footprint for element in elements], [element.weight for element in elements]
    in_floor = {element.id for element in floor}
    best = search.Incumbent(system, footprints, weights, [i for i, e in enumerate(elements) if e.id in in_floor])

    method: Method = "exact"
    surplus_bound: Callable[[list[float]], float] = sum
    if (exact := search.optimum(system, k, footprints, weights)) is not None:
        best.consider(exact)
        bound = best.weight
    else:
        from kextd.solver.rounding import Rounding  # numpy and HiGHS are loaded when a stream first needs them

        best.consider(search.heaviest_first(weights))
        greedy_bound = k * best.weight  # greedy by weight is a k-approximation
        rounding = Rounding(best)
        method, surplus_bound = rounding.improve(), rounding.bound
        bound = _outwards(min(greedy_bound, rounding.relaxed.bound))
        if system.has_oracle:  # no row speaks for an oracle
            search.exchange(best)

    if cover and (paid := cover.worth(system)):  # see kextd.solver.cover
        z: Any = cover.z
        left = [max(w - system.price(f, z), 0.0) for w, f in zip(weights, footprints, strict=True)]
        exact = search.optimum(system, k, footprints, left)
        bound = _outwards(paid + (surplus_bound(left) if exact is None else sum(left[i] for i in exact)))
    return [elements[i] for i in sorted(best.places, key=lambda i: (-weights[i], i))], bound, method


def _outwards(bound: Total) -> Total:
    """Allow for rounding: 2^-53 an operation, on sums of terms that are not negative, and for underflow."""
    return float(bound) * (1 + 1e-8) + 1e-305 if bound < 1e308 else math.inf
