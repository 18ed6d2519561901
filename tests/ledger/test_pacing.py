"""Pacing spends a limit where it is worth most, with no tuning: on a first day, after a restart, in unusual traffic."""

import random
from datetime import datetime

import pytest

import kextd
from kextd.problem.problem import Problem
from tests.support.deployment import Deployment

DAY = 86_400
WINDOW = {"time": "t", "size": "20m", "idle": "never"}
BUDGETS = {"small": 150, "large": 900}


def traffic(levels, seed=0):
    """Days with so many times the usual traffic, which is busiest in the afternoon, and four times what is paid for."""
    draw = random.Random(seed)
    for day, level in enumerate(levels):
        times = sorted(draw.triangular(0, DAY, 0.6 * DAY) for _ in range(round(800 * level)))
        for n, time in enumerate(times):
            cost = draw.randint(1, 9)
            weight = round(cost * draw.lognormvariate(0, 1), 2)
            yield {
                "id": f"{day}-{n}",
                "t": day * DAY + time,
                "key": draw.choice(list(BUDGETS)),
                "cost": cost,
                "weight": weight,
            }


def budget(**more):
    return kextd.Budget(cost="cost", per="key", limits=BUDGETS, **more)


def at_most_60(events):
    return len(events) <= 60


def replayed(constraint, events):
    return list(kextd.replay({"problem": {"id": "id", "constraints": [constraint]}, "window": WINDOW}, events))


def earned(solutions, day):
    return sum(s.weight for s in solutions if datetime.fromisoformat(s.window.start).timestamp() // DAY == day)


def hindsight(constraint, events, day):
    return kextd.Solver([constraint]).extend(e for e in events if e["t"] // DAY == day).solution().weight


@pytest.mark.parametrize(
    ("levels", "share"),
    [([1], 0.75), ([1, 1, 1], 0.95), ([1, 1, 2], 0.93), ([1, 1, 0.5], 0.93), ([1, 0, 0, 0, 0, 1], 0.75)],
)
def test_a_paced_budget_earns_most_of_what_hindsight_does(levels, share):
    """With no day to go by, it cannot know that the quiet night is followed by a busy afternoon."""
    events, last = list(traffic(levels)), len(levels) - 1
    paced = earned(replayed(budget(period="1d", pace=True), events), last)
    assert paced >= share * hindsight(budget(), events, last)
    assert paced > 1.2 * earned(replayed(budget(period="1d"), events), last)


@pytest.mark.parametrize(
    "make",
    [
        lambda **more: kextd.Count(limit=60, **more),
        lambda **more: kextd.Capacity(fields=["key"], limit=30, **more),
        lambda **more: kextd.Oracle(factory=at_most_60, k=1, **more),
    ],
)
def test_other_families_are_paced_too(make):
    events = list(traffic([0.4, 0.4]))
    assert earned(replayed(make(period="1d", pace=True), events), 1) >= 0.85 * hindsight(make(), events, 1)


def test_a_paced_solution_is_judged_by_what_was_maximised_and_its_bound_is_still_of_weight():
    solutions = [s for s in replayed(budget(period="1d", pace=True), traffic([1])) if s.paced]
    assert min(s.certified for s in solutions) > 0.99
    assert min(s.weight / s.upper_bound for s in solutions) < 0.5
    assert all(s.paced.weight <= s.weight for s in solutions)


def test_restarts_lose_nothing_of_what_pacing_has_learned_and_it_is_forgotten_in_time():
    events = list(traffic([0.5, 0.5]))
    constraint = budget(period="1d", pace=True)
    deployment = Deployment(Problem(id="id", where="cost > 0", constraints=[constraint]), partitions=1, window=WINDOW)
    for first in range(0, len(events), 57):
        deployment.write(*events[first : first + 57]).finish()
        deployment.crash()
    deployment.write({"t": 6 * DAY, "cost": 0}).finish()
    assert [s.weight for s in deployment.solutions] == [s.weight for s in replayed(constraint, events)]
    assert not [entry for entry in deployment.stored() if entry.startswith("ledger")]
