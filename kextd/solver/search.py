"""The heaviest feasible set found so far, and a local search that serves any constraint, a user's oracle too."""

from collections.abc import Sequence

from kextd.constraints.base import Footprint
from kextd.solver.elements import Total, total
from kextd.solver.system import System

TESTS = 300_000
"""How many times local search may ask whether an element fits; fewer for a large set, which takes an oracle longer."""


class Incumbent:
    """A feasible set, as places in a list of elements."""

    def __init__(self, system: System, k: int, footprints: Sequence[Footprint], weights: Sequence[float]) -> None:
        self.system, self.k, self.footprints, self.weights = system, k, footprints, weights
        self.places: list[int] = []
        self.weight: Total = 0.0

    def consider(self, places: list[int]) -> bool:
        """Every candidate comes from a greedy pass through the rules themselves, whatever a solver said of it."""
        if better := (weight := total([self.weights[i] for i in places])) > self.weight:
            self.places, self.weight = places, weight
        return better


def heaviest_first(weights: Sequence[float]) -> list[int]:
    return sorted(range(len(weights)), key=weights.__getitem__, reverse=True)


def exchange(best: Incumbent) -> None:
    """Local search: force one outsider in, keep what still fits, refill, and keep any gain."""
    order, inside, tests = heaviest_first(best.weights), set(best.places), 0
    improved = True
    while improved:
        improved = False
        for newcomer in order:
            if newcomer in inside:
                continue
            if (tests := tests + len(order) * (1 + len(inside) // 50)) > TESTS:
                return
            others = sorted((i for i in order if i != newcomer), key=inside.__contains__, reverse=True)
            if best.consider(best.system.greedy(best.footprints, [newcomer, *others])):
                improved, inside = True, set(best.places)
