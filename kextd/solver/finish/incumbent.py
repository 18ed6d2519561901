"""The heaviest feasible set found so far, and a local search that serves any constraint, a user's oracle too."""

from kextd.solver.columns import Columns
from kextd.solver.elements import Total, heaviest_first, total


class Incumbent:
    """A feasible set, as places in a list of elements."""

    def __init__(self, columns: Columns, k: int) -> None:
        self.system = columns.system
        self.k = k
        self.columns = columns
        self.footprints = columns.footprints
        self.weights = columns.weights
        self.places: list[int] = []
        self.weight: Total = 0.0

    def consider(self, places: list[int]) -> bool:
        """Keep a set if it is heavier, and return whether it was.

        It is not checked, so it must come from a greedy pass through the rules, and never straight from a library.
        """
        weight = total([self.weights[i] for i in places])
        better = weight > self.weight
        if better:
            self.places = places
            self.weight = weight
        return better


def exchange(best: Incumbent, tests: int) -> None:
    """Local search: force one outsider in, keep what still fits, refill, and keep any gain.

    It asks about `tests` times whether an element fits.
    """
    order = heaviest_first(best.weights)
    inside = set(best.places)
    improved = True
    while improved:
        improved = False
        for newcomer in order:
            if newcomer in inside:
                continue
            tests -= len(order) * (1 + len(inside) // 50)
            if tests < 0:
                return
            others = sorted((i for i in order if i != newcomer), key=inside.__contains__, reverse=True)
            if best.consider(best.system.greedy(best.footprints, [newcomer, *others])):
                improved = True
                inside = set(best.places)
