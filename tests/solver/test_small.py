"""Small problems get the optimum, several budgets come close to it, and a huge weight costs the others nothing."""

import itertools
import random

import highspy
import pytest
from hypothesis import settings

import kextd
from tests.support import instances, reference

BUILT_IN = [one for one in instances.CONSTRAINTS + instances.OPEN_ENDED if one.type != "python"]
NODES = 10


def knapsack(draw, size, budgets):
    """Weights follow the costs, which is what makes it hard."""
    costs = [{f"c{n}": draw.randint(1, 1000) for n in range(budgets)} for _ in range(size)]
    events = [own | {"weight": sum(own.values()) // budgets + draw.randint(1, 500)} for own in costs]
    share = draw.choice([0.25, 0.5])
    return [kextd.Budget(cost=name, limit=int(share * sum(e[name] for e in events))) for name in costs[0]], events


def optimum(constraints, events):
    """By HiGHS, on rows that are written out here in full."""
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 0)
    taken = [highs.addBinary(obj=event["weight"]) for event in events]
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    for rule in constraints:
        for row, limit in linear_rows(rule, events):
            if sum(amount for _, amount in row) > limit:
                highs.addConstr(highs.qsum(amount * taken[i] for i, amount in row) <= limit)
    highs.run()
    return round(highs.getObjectiveValue())


def linear_rows(rule, events):
    bound = [(i, event) for i, event in enumerate(events) if not rule.where or event[rule.where]]
    if rule.type == "count":
        yield [(i, 1) for i, _ in bound], rule.limit
    for size in range(1, NODES + 1) if rule.type == "acyclic" else ():
        for nodes in map(set, itertools.combinations(range(NODES), size)):
            yield [(i, 1) for i, event in bound if {event["a"], event["b"]} <= nodes], size - 1
    for _, event in bound:
        if rule.type == "budget":
            own = [(i, other[rule.cost]) for i, other in bound if other.get(rule.per) == event.get(rule.per)]
            yield own, float(reference.limit(rule, str(event.get(rule.per, "")), event))
        if rule.type == "no_overlap":
            own = [(i, other) for i, other in bound if other.get(rule.per) == event.get(rule.per)]
            ends = {i: other["end"] if rule.end else other["start"] + other["size"] for i, other in own}
            during = [(i, 1) for i, other in own if other["start"] <= event["start"] < ends[i]]
            yield during, reference.limit(rule, "", event)
        for key in reference.keys(rule, event) if rule.type == "capacity" else ():
            yield (
                [(i, 1) for i, other in bound if key in reference.keys(rule, other)],
                reference.limit(rule, key, event),
            )
    for pair in itertools.combinations(bound, 2):
        if rule.type == "spacing" and not reference.obeys(rule, [event for _, event in pair]):
            yield [(i, 1) for i, _ in pair], 1


@pytest.mark.parametrize("seed", range(settings().max_examples // 3))
def test_thirty_elements_get_the_optimum_under_any_built_in_constraints(seed):
    draw = random.Random(seed)
    constraints, events = knapsack(draw, draw.choice([20, 30, 30]), draw.choice([1, 2, 3, 10]))
    constraints = draw.choice([constraints, constraints, []])
    constraints += draw.sample(BUILT_IN, draw.randint(not constraints, 3 - bool(constraints)))
    nodes = draw.choice([6, NODES])
    more = [instances.event(n, 0, draw) | {"a": draw.randrange(nodes), "b": draw.randrange(nodes)} for n in range(30)]
    events = [other | {"room": 1 + other["a"] % 3} | event for other, event in zip(more, events, strict=False)]
    solution = kextd.Solver(constraints).extend(events).solution()
    assert reference.feasible(constraints, [element.event for element in solution.elements])
    assert solution.weight == optimum(constraints, events) <= solution.upper_bound


def test_one_budget_is_filled_exactly_where_weights_are_the_costs():
    draw = random.Random(0)
    costs = [draw.randrange(10**11, 10**12) for _ in range(30)]
    limit = sum(draw.sample(costs, 13))
    solver = kextd.Solver([kextd.Budget(cost="weight", limit=limit)])
    assert solver.extend({"weight": cost} for cost in costs).solution().weight == limit


@pytest.mark.parametrize("budgets", [3, 10])
def test_sixty_elements_under_several_budgets_come_close_to_what_much_more_effort_finds(budgets):
    constraints, events = knapsack(random.Random(budgets), 60, budgets)
    little, usual, more = (kextd.Solver(constraints, effort=e).extend(events).solution() for e in (0.001, 1, 5))
    assert little.weight < usual.weight >= 0.997 * more.weight


@pytest.mark.parametrize("heavy", [[1e6], [1e9], [1e9, 1e9, 2e9], [1e15, 1e9]])
@pytest.mark.parametrize(
    "constraints",
    [
        [kextd.Capacity(fields=["a", "b"], limit=1)],
        [kextd.Budget(cost="cost", limit=500)],
        [kextd.Budget(cost="cost", limit=150, per="region"), kextd.Capacity(fields=["a"], limit=1)],
    ],
    ids=["matching", "budget", "ads"],
)
def test_a_huge_weight_costs_the_others_nothing(constraints, heavy):
    draw = random.Random(0)
    events = [{"a": draw.randrange(200), "b": draw.randrange(200), "cost": draw.randint(1, 99)} for _ in range(1000)]
    events = [e | {"region": draw.randrange(20), "weight": e["cost"] + draw.randint(1, 30)} for e in events]
    sure = [{"a": f"a{n}", "b": f"b{n}", "cost": 0, "region": 0, "weight": weight} for n, weight in enumerate(heavy)]
    alone, beside = (kextd.Solver(constraints).extend(some).solution() for some in (events, events + sure))
    assert sum(element.weight for element in beside.elements[len(heavy) :]) >= 0.999 * alone.weight


def test_weights_whose_sum_is_beyond_a_float_do_not_fail_the_finish():
    events = [{"weight": 1.7e308 if n < 2 else 1.0 + n, "a": n % 9, "b": n % 7 + 1} for n in range(60)]
    events[2]["weight"] = events[3]["weight"] = 1e307
    constraints = [kextd.Budget(cost="b", limit=40), kextd.Capacity(fields=["a", "b"], limit=3)]
    solution = kextd.Solver(constraints).extend(events).solution()
    assert solution.method != "solver_failed"
    assert solution.weight > 3 * 10**308
