"""Pacing spends a limit where it is worth most, with no tuning: on a first day, after a restart, in unusual traffic."""

import random
from datetime import datetime
from functools import partial

import pytest
from hypothesis import settings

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
    [([1], 0.7), ([1, 1, 1], 0.95), ([1, 1, 2], 0.93), ([1, 1, 0.5], 0.93), ([1, 0, 0, 0, 0, 1], 0.7)],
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


def day_of(draw, shape, trend, count):
    """Times of day, and what each event is worth for its cost."""
    hour = draw.choice([9, 9, draw.uniform(0, 23)]) * 3600
    bursts = [draw.uniform(0, DAY - 1800) for _ in range(3)]
    time = {
        "steady": lambda: draw.uniform(0, DAY),
        "batch": lambda: hour,
        "bursts": lambda: draw.choice(bursts) + draw.uniform(0, 1800),
        "mornings": lambda: draw.uniform(6, 12) * 3600,
        "afternoons": lambda: draw.triangular(0, DAY, 0.6 * DAY),
    }[shape]
    return [(t, draw.lognormvariate(trend * t / DAY, 0.5)) for t in sorted(time() for _ in range(count))]


def random_days(draw):
    """Up to nine days, of two kinds that follow the week or come at random."""
    shapes = ["steady", "batch", "bursts", "mornings", "afternoons"]
    kinds = [(draw.choice(shapes), draw.choice([-3, 0, 3]), draw.choice([100, 200, 600])) for _ in range(2)]
    is_weekly = draw.random() < 0.7
    for day in range(draw.choice([1, 3, 9])):
        for n, (time, worth) in enumerate(day_of(draw, *kinds[day % 7 > 4 if is_weekly else draw.randrange(2)])):
            cost, key = draw.randint(1, 9), draw.choice(list(BUDGETS))
            yield {"id": f"{day}-{n}", "t": day * DAY + time, "key": key, "cost": cost, "weight": cost * worth}


@pytest.mark.parametrize("seed", range(settings().max_examples // 5))
def test_on_any_days_pacing_earns_nearly_what_no_pacing_would(seed):
    draw = random.Random(seed)
    events = list(random_days(draw))
    make = draw.choice([budget, budget, partial(kextd.Count, limit=150)])
    paced, unpaced = (replayed(make(period="1d", pace=pace), events) for pace in (True, False))
    assert sum(s.weight for s in paced) >= 0.97 * sum(s.weight for s in unpaced)


@pytest.mark.parametrize("minutes", [0, 45])
def test_a_daily_batch_that_fits_is_taken_whole(minutes):
    draw = random.Random(0)
    times = [day * DAY + 9 * 3600 + draw.uniform(0, 60 * minutes) for day in range(9) for _ in range(500)]
    events = [{"id": n, "t": time, "weight": draw.random()} for n, time in enumerate(times)]
    assert sum(s.size for s in replayed(kextd.Count(limit=1000, period="1d", pace=True), events)) == len(events)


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
