"""Plain restatements of the constraints and of the paper, which share nothing with kextd."""

import itertools
import math
from collections import Counter
from fractions import Fraction
from functools import reduce

import numpy as np

import kextd


def obeys(constraint, events):
    events = [event for event in events if not constraint.where or event[constraint.where]]
    match constraint:
        case kextd.Count():
            return len(events) <= constraint.limit
        case kextd.Capacity():
            uses = Counter(key for event in events for key in keys(constraint, event))
            return all(uses[key] <= limit(constraint, key, e) for e in events for key in keys(constraint, e))
        case kextd.Budget():
            spent = Counter()
            for event in events:
                spent[account := str(event.get(constraint.per, ""))] += Fraction(str(event[constraint.cost]))
                if spent[account] > limit(constraint, account, event):
                    return False
            return True
        case kextd.NoOverlap():
            start, end, length = constraint.start, constraint.end, constraint.length
            spans = [(str(e.get(constraint.per)), e[start], e[end] if end else e[start] + e[length]) for e in events]
            return all(
                sum(key == other and since <= moment < until for other, since, until in spans)
                <= limit(constraint, key, event)
                for (key, moment, _), event in zip(spans, events, strict=True)
            )
        case kextd.Acyclic():
            trees = {}
            for event in events:
                one, other = (trees.setdefault(str(event[f]), {str(event[f])}) for f in constraint.fields)
                if one is other:
                    return False
                trees |= dict.fromkeys(one | other, one | other)
            return True
        case kextd.Spacing():
            points = [(event[constraint.latitude], event[constraint.longitude]) for event in events]
            return all(haversine(a, b) >= constraint.km for a, b in itertools.combinations(points, 2))
        case kextd.Oracle():
            return constraint.factory(events)


def has_room(constraint, pinned, events):
    """Whether events fit beside pinned ones, which may break a rule that was lowered or added since."""
    if not getattr(constraint, "limit_field", None) and obeys(constraint, pinned):
        return obeys(constraint, pinned + events)
    pinned, events = ([e for e in some if not constraint.where or e[constraint.where]] for some in (pinned, events))
    if constraint.type == "spacing":
        return obeys(constraint, events) and all(obeys(constraint, [pin, e]) for pin in pinned for e in events)
    if constraint.type == "acyclic":
        forest = reduce(lambda some, pin: [*some, pin] if obeys(constraint, [*some, pin]) else some, pinned, [])
        return obeys(constraint, forest + events)
    if constraint.type in ("python", "count"):
        return not events
    return all(_fits(constraint, event, [e for e in pinned + events if e is not event]) for event in events)


def _fits(constraint, event, others):
    """Only what the event itself touches matters."""
    if constraint.type == "capacity":
        taken = Counter(key for other in others for key in keys(constraint, other))
        return all(taken[key] < limit(constraint, key, event) for key in keys(constraint, event))
    others = [other for other in others if not constraint.per or other[constraint.per] == event[constraint.per]]
    if constraint.type == "budget":
        return not event[constraint.cost] or obeys(constraint, [*others, event])

    def clipped(other):
        ends = [e[constraint.end] if constraint.end else e["start"] + e[constraint.length] for e in (event, other)]
        start = max(event["start"], other["start"])
        return other | {"start": start, "end": min(ends), "size": min(ends) - start}

    return obeys(constraint, [*(other for other in map(clipped, others) if other["size"] > 0), event])


def limit(constraint, key, event):
    if constraint.limit_field:
        return event[constraint.limit_field]
    return constraint.limits.get(key, 1 if constraint.limit is None else constraint.limit)


def keys(constraint, event):
    if constraint.keys == "separate":
        return {f"{field} {event[field]}" for field in constraint.fields}
    values = [event[field] for field in constraint.fields]
    return {str(key) for value in values for key in (value if isinstance(value, list) else [value])}


def haversine(a, b):
    lat_a, lon_a, lat_b, lon_b = map(math.radians, (*a, *b))
    h = math.sin((lat_b - lat_a) / 2) ** 2 + math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_b - lon_a) / 2) ** 2
    return 2 * 6371.0088 * math.asin(min(1, math.sqrt(h)))


def feasible(constraints, events):
    return all(obeys(constraint, events) for constraint in constraints)


def exact_weight(events):
    return sum(Fraction(event["weight"]) for event in events)


def feasible_sets(constraints, events):
    sets = [[]]
    for event in events:
        sets += [[*chosen, event] for chosen in sets if feasible(constraints, [*chosen, event])]
    return sets


def optimum(constraints, events):
    return max(map(exact_weight, feasible_sets(constraints, events)))


def best_choice_within(limit, groups):
    """The most weight within a budget, from at most one (weight, cost) of each group. All are whole numbers."""
    cheapest = np.full(1 + sum(max(weight for weight, _ in group) for group in groups), limit + 1)  # by weight
    cheapest[0] = 0
    for group in groups:
        before = cheapest.copy()
        for weight, cost in group:
            np.minimum(cheapest[weight:], before[:-weight] + cost, out=cheapest[weight:])
    return int(np.flatnonzero(cheapest <= limit)[-1])


def optimum_by_states(constraints, events, state):
    """Dynamic programming. `state(chosen, event)` is all that matters of a feasible set, from this event on."""
    best = {None: (0, [])}
    for event in events:
        options = list(best.values())
        options += [(w + event["weight"], [*s, event]) for w, s in options if feasible(constraints, [*s, event])]
        best = {state(chosen, event): (w, chosen) for w, chosen in sorted(options, key=lambda option: option[0])}
    return max(w for w, _ in best.values())


def floor_log(base, amount):
    """⌊log⌋, exactly."""
    amount = Fraction(amount)
    n = int((math.log2(amount.numerator) - math.log2(amount.denominator)) / math.log2(base)) - 2
    while Fraction(base) ** (n + 1) <= amount:
        n += 1
    return n


class Algorithm3:
    """A set for each level, line by line."""

    def __init__(self, constraints, K):
        self.constraints, self.K, self.greedy, self.sets = constraints, K, [], {}

    def offer(self, chosen, event):
        if feasible(self.constraints, [*chosen, event]):
            chosen.append(event)

    def feed(self, event):
        self.offer(self.greedy, event)
        i_u = floor_log(self.K, event["weight"])
        i_max = max([i_u, *self.sets])
        i_min = i_max - floor_log(self.K, (2 * len(self.greedy) * self.K) ** 2)
        lowest = min(self.sets, default=i_min)
        self.sets = {i: list(self.sets.get(max(i, lowest), [])) for i in range(i_min, i_max + 1)}
        for i in range(i_min, i_u + 1):
            self.offer(self.sets[i], event)

    def solution(self):
        chosen = []
        for i in sorted(self.sets, reverse=True):
            for event in self.sets[i]:
                if event not in chosen:
                    self.offer(chosen, event)
        return chosen


def paper(constraints, k, events):
    """Algorithm 1. Returns the solution, the number of levels, and the ids that are held."""
    ell = next(n for n in itertools.count(1) if 2**n >= k)
    groups = [Algorithm3(constraints, 2**ell) for _ in range(ell)]
    for event in events:
        if feasible(constraints, [event]):
            groups[floor_log(2, event["weight"]) % ell].feed(event)
    held = {e["id"] for group in groups for chosen in (group.greedy, *group.sets.values()) for e in chosen}
    best = max((group.solution() for group in groups), key=lambda chosen: rounded(exact_weight(chosen)))
    return best, sum(len(group.sets) for group in groups), held


def rounded(amount):
    try:
        return float(amount)
    except OverflowError:
        return round(amount)
