"""One budget: dynamic programming over the undominated partial solutions (Nemhauser and Ullmann), in whole numbers."""

from bisect import bisect_right
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from operator import itemgetter
from typing import NamedTuple

from kextd.solver.parameters import Parameters

ALWAYS_CLOSE = 100 * 100
"""Up to this many elements times the most that fit together, the answer is within 1% of the optimum at any effort."""


class Packing(NamedTuple):
    """Some elements that fit, their weight, and a weight that no elements that fit exceed."""

    places: list[int]
    weight: int
    bound: int


def solve(costs: Sequence[int], weights: Sequence[int], limit: int, parameters: Parameters) -> Packing:
    """No cost is above the limit. If `weight` equals `bound`, it is the optimum."""
    width = max(parameters.scaled(parameters.knapsack_states), 1)
    best = _Knapsack(costs, weights, limit).search(width, parameters.target_gap / 10)
    if best.weight < best.bound and not parameters.gap:
        return _Knapsack(costs, weights, limit).by_halves()
    most = _most_that_fit(costs, limit)
    if 100 * best.weight >= 99 * best.bound or len(costs) * most > ALWAYS_CLOSE:
        return best

    # Coarser weights leave few undominated states (Ibarra and Kim). They lose 0.5% at most, and so does the search.
    step = max(best.weight // (200 * most), 1)
    coarse = _Knapsack(costs, [weight // step for weight in weights], limit).search(None, 0.005)
    bound = min(best.bound, coarse.bound * step + most * (step - 1))
    weight = sum([weights[i] for i in coarse.places])
    if weight > best.weight:
        return Packing(coarse.places, weight, bound)
    return best._replace(bound=bound)


def _most_that_fit(costs: Sequence[int], limit: int) -> int:
    return bisect_right(list(accumulate(sorted(costs))), limit)


class _Knapsack:
    """The elements by falling weight for their cost.

    A *state* is a choice among the first few of them: its cost, its weight negated so that states sort well, and
    its elements as a mask.
    """

    def __init__(self, costs: Sequence[int], weights: Sequence[int], limit: int) -> None:
        shift = 2 * limit.bit_length()  # with so many more bits, different ratios have different quotients
        paying = [i for i, cost in enumerate(costs) if cost]
        self.order = sorted(paying, key=lambda i: (weights[i] << shift) // costs[i], reverse=True)
        self.free = [i for i, cost in enumerate(costs) if not cost]
        self.free_weight = sum([weights[i] for i in self.free])
        self.costs = [costs[i] for i in self.order]
        self.weights = [weights[i] for i in self.order]
        self.cost_before = list(accumulate(self.costs, initial=0))
        self.weight_before = list(accumulate(self.weights, initial=0))
        self.limit = limit
        self.best_weight = 0
        self.best_mask = 0
        self._take_heaviest_first()
        self.ceiling = sum(sorted(self.weights, reverse=True)[: _most_that_fit(self.costs, limit)])
        """Where costs are nearly equal, this is a far better bound than Dantzig's."""

    def _take_heaviest_first(self) -> None:
        left = self.limit
        for n in sorted(range(len(self.weights)), key=self.weights.__getitem__, reverse=True):
            if self.costs[n] <= left:
                left -= self.costs[n]
                self.best_weight += self.weights[n]
                self.best_mask |= 1 << n

    def search(self, width: int | None, gap: float) -> Packing:
        """Carry at most `width` states. With no width, or once that was too few, settle for this gap."""
        states = [(0, 0, 0)]
        given_up = 0  # the highest bound of any state that was dropped
        settling = width is None
        for n in range(len(self.order) + 1):
            bounds = self._bounds(states, n)
            needed = self.best_weight
            if settling:
                needed += needed * int(gap * 2**30) >> 30
            if needed >= self.ceiling:
                given_up = self.ceiling
                break
            hopeful = [pair for pair in zip(bounds, states, strict=True) if pair[0] > needed]
            if settling:
                given_up = max(given_up, *[bound for bound in bounds if bound <= needed], 0)
            if width is not None and len(hopeful) > width:
                hopeful.sort(key=itemgetter(0), reverse=True)
                given_up = max(given_up, hopeful[width][0])
                del hopeful[width:]
                settling = True
            if not hopeful:
                break
            states = self._extended([state for _, state in hopeful], n)
        places = [i for n, i in enumerate(self.order) if self.best_mask >> n & 1]
        bound = min(max(given_up, self.best_weight), self.ceiling)
        return Packing(places + self.free, self.best_weight + self.free_weight, bound + self.free_weight)

    def by_halves(self) -> Packing:
        """The optimum of a few elements, by the best pair of a state of each half (Horowitz and Sahni)."""
        places = range(len(self.order))
        ones, others = (reduce(self._extended, half, [(0, 0, 0)]) for half in (places[::2], places[1::2]))
        costs = [cost for cost, _, _ in others]
        pairs = ((one, others[bisect_right(costs, self.limit - one[0]) - 1]) for one in ones)
        negated, mask = min((one[1] + other[1], one[2] | other[2]) for one, other in pairs)
        weight = self.free_weight - negated
        return Packing([i for n, i in enumerate(self.order) if mask >> n & 1] + self.free, weight, weight)

    def _bounds(self, states: list[tuple[int, int, int]], n: int) -> list[int]:
        """Dantzig's bound for each state: fill up in order from element n, and take a fraction of the first misfit.

        Without that fraction it is a solution, and the best of those is noted.
        """
        cost_before = self.cost_before
        weight_before = self.weight_before
        reach = self.limit + cost_before[n]
        bounds = []
        for cost, negated, mask in states:
            misfit = bisect_right(cost_before, reach - cost) - 1
            weight = weight_before[misfit] - weight_before[n] - negated
            if weight > self.best_weight:
                self.best_weight = weight
                self.best_mask = mask | (1 << misfit) - (1 << n)
            if misfit < len(self.costs):
                weight += (reach - cost - cost_before[misfit]) * self.weights[misfit] // self.costs[misfit]
            bounds.append(weight)
        return bounds

    def _extended(self, states: list[tuple[int, int, int]], n: int) -> list[tuple[int, int, int]]:
        """The states with element n and without it, less those that a cheaper one outweighs."""
        price = self.costs[n]
        gain = self.weights[n]
        bit = 1 << n
        affordable = self.limit - price
        taking = [(cost + price, negated - gain, mask | bit) for cost, negated, mask in states if cost <= affordable]
        undominated = []
        heaviest = 1
        for state in sorted(states + taking):
            if state[1] < heaviest:
                heaviest = state[1]
                undominated.append(state)
        return undominated
