"""Searches that ask only the constraint's own index, and so serve any constraint, a user's oracle too."""

from collections.abc import Sequence
from typing import Any

from kextd.constraints.base import Solvable
from kextd.errors import BadEvent
from kextd.solver.elements import total
from kextd.solver.system import System

FEW = 40
"""The most elements that branch and bound is tried on."""
NODES = 1000
TESTS = 300_000
"""How many times local search may ask whether an element fits; fewer for a large set, which takes an oracle longer."""


class Incumbent:
    """The heaviest feasible set found so far, as places in a list of elements."""

    def __init__(self, system: System, footprints: list[Any], weights: list[float], places: list[int]) -> None:
        self.system, self.footprints, self.weights = system, footprints, weights
        self.places, self.weight = places, total([weights[i] for i in places])

    def consider(self, order: Sequence[int]) -> bool:
        """Every candidate passes through the constraints themselves, whatever a solver said of it."""
        places = self.system.greedy(self.footprints, order)
        if better := (weight := total([self.weights[i] for i in places])) > self.weight:
            self.places, self.weight = places, weight
        return better


def whole_numbers(weights: Sequence[float]) -> list[int]:
    """The weights times one power of two, so that sums of them are exact."""
    ratios = [weight.as_integer_ratio() for weight in weights]
    scale = max((bottom for _, bottom in ratios), default=1)
    return [top * (scale // bottom) for top, bottom in ratios]


def heaviest_first(weights: Sequence[float]) -> list[int]:
    return sorted(range(len(weights)), key=weights.__getitem__, reverse=True)


def optimum(system: System, k: int, footprints: Sequence[Any], weights: Sequence[float]) -> list[int] | None:
    """A heaviest feasible set, where one can be had exactly and cheaply."""
    order = [i for i in heaviest_first(weights) if weights[i] > 0]
    greedy = system.greedy(footprints, order)
    if k == 1 or len(greedy) == len(order):  # a 1-extendible system is a matroid
        return greedy
    whole = whole_numbers(weights)
    rule, *others = system.rules
    own = rule.optimum([f[0] for f in footprints], whole) if not others and isinstance(rule, Solvable) else None
    if own is not None or len(order) > FEW:
        return own
    try:
        return _branch_and_bound(system, footprints, whole, order, greedy)
    except BadEvent:
        return None


def _branch_and_bound(
    system: System, footprints: Sequence[Any], weights: list[int], order: list[int], best: list[int]
) -> list[int] | None:
    most = sum(weights[i] for i in best)
    pending: list[tuple[list[int], list[int]]] = [([], order)]
    nodes = 0
    while pending:
        taken, rest = pending.pop()
        if sum([weights[i] for i in taken + rest]) <= most:
            continue
        if (nodes := nodes + 1) > NODES:
            return None
        index = system.index()
        for i in taken:
            index.add(footprints[i], 1)
        rest = [i for i in rest if index.free(footprints[i], 1)]
        if (weight := sum([weights[i] for i in taken + rest[:1]])) > most:
            best, most = taken + rest[:1], weight
        if len(rest) > 1:
            pending += (taken, rest[1:]), (taken + rest[:1], rest[1:])
    return best


def exchange(best: Incumbent) -> None:
    """Local search: force one outsider in, keep what still fits, refill, and keep any gain."""
    order, tests = heaviest_first(best.weights), 0
    improved = True
    while improved:
        improved = False
        for newcomer in order:
            inside = set(best.places)
            if newcomer in inside:
                continue
            if (tests := tests + len(order) * (1 + len(inside) // 50)) > TESTS:
                return
            others = sorted((i for i in order if i != newcomer), key=lambda i: i not in inside)
            improved |= best.consider([newcomer, *others])
