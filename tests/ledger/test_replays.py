"""Limits that last, through the shard loop: no rule is broken, every bound is true, and every run gives the same."""

import dataclasses
import json
import random
from collections import Counter
from math import inf

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import kextd
from kextd.problem.options import SolverOptions
from tests.support import instances, reference
from tests.support.businesses import (
    BEGINNING,
    SIZE,
    WAITS,
    audit,
    new_business,
    new_file,
    new_log,
    new_problem,
    window_of,
)
from tests.support.deployment import Deployment
from tests.support.replays import ANY_DELAY, GRACE, IDLE, PUNCTUAL, run_backlog, run_live


def optimum(candidates, fits):
    sets = [[]]
    for event in candidates:
        sets += [[*some, event] for some in sets if fits([*some, event])]
    return max(map(reference.exact_weight, sets))


def is_optimal(solution, candidates, fits):
    best = optimum(candidates, fits)
    assert best == (solution.weight if solution else 0)
    assert not solution or best <= solution.upper_bound <= solution.weight * solution.guarantee


def is_bounded(solution, candidates, fits):
    if solution:
        best = optimum(candidates, fits)
        assert solution.weight == reference.exact_weight([element.event for element in solution.elements])
        assert best <= solution.upper_bound
        assert not solution.guarantee or best <= solution.weight * solution.guarantee


def summary(solutions):
    """The order in which partitions are read may change `paper_weight`."""
    return sorted(
        (s.stream, s.window.end, [e.id for e in s.elements], s.upper_bound, s.stats.seen, s.stats.duplicates)
        for s in solutions
    )


def may_miss_a_window(event, timestamp):
    """Whether it reaches back into a window that may have closed while its partition was idle: see docs/windows.md."""
    return event.get("t") is not None and (event["t"] - GRACE) // SIZE < (timestamp - GRACE) // SIZE


@pytest.mark.parametrize(
    ("layout", "partitions", "idle", "delays"),
    [
        ("topic", 3, inf, ANY_DELAY),
        ("topic", 3, IDLE, PUNCTUAL),
        ("topic", 1, IDLE, ANY_DELAY),
        ("keyed", 3, IDLE, ANY_DELAY),
    ],
    ids=lambda value: {id(ANY_DELAY): "any delay", id(PUNCTUAL): "punctual"}.get(id(value)),
)
@settings(max_examples=settings().max_examples // 8)
@given(seed=st.integers(0, 10**9))
@example(seed=1091)  # a withdrawal with no time wakes an idle partition
@example(seed=61879804)  # an idle partition has a record that is not read yet
def test_every_run_passes_the_audit_and_publishes_the_same(layout, partitions, idle, delays, seed):
    draw = random.Random(seed)
    problem, waits = new_problem(draw), draw.choice(WAITS)
    log = new_log(draw, partitions, delays, keyed=layout == "keyed")
    if layout == "topic" and partitions > 1 and idle < inf:
        log = [entry for entry in log if not may_miss_a_window(*entry[1:])]
    published = []
    for run in run_live, run_backlog:
        deployment = Deployment(problem, layout, partitions, window_of(waits, idle), now=BEGINNING)
        run(deployment, log, draw)
        published.append(deployment.finish())
    assert summary(published[0]) == summary(published[1])
    audit(
        new_business(problem, waits, idle, is_alone=layout == "keyed" or partitions == 1), log, published[0], is_optimal
    )


def replayed(problem, waits, log, **solver):
    sections = {"problem": problem, "window": window_of(waits, inf), "solver": solver}
    return list(kextd.replay(sections, [event for _, event, _ in log], on_rejected=lambda _: None))


def test_a_replay_from_python_passes_the_audit_which_meets_every_case():
    tally = Counter()
    for seed in range(settings().max_examples * 2):
        draw = random.Random(seed)
        problem, waits, log = new_problem(draw), draw.choice(WAITS), new_file(draw)
        tally += audit(new_business(problem, waits, inf, is_alone=True), log, replayed(problem, waits, log), is_optimal)
    assert min(tally[case] for case in ("chosen after waiting", "duplicates", "released", "kept out by pins")) > 100


@settings(max_examples=settings().max_examples // 5)
@given(seed=st.integers(0, 10**9))
def test_pacing_breaks_no_rule_and_gives_the_same_through_crashes(seed):
    draw = random.Random(seed)
    problem, waits = new_problem(draw, pace=True), draw.choice(WAITS)
    log = new_file(draw, gaps=(0, 1, 2, 3, 7, 30, 99, 900))
    solutions = replayed(problem, waits, log)
    audit(new_business(problem, waits, inf, is_alone=True), log, solutions, is_bounded)
    deployment = Deployment(problem, "topic", 1, window_of(waits, inf), now=BEGINNING)
    run_live(deployment, log, draw)
    assert summary(deployment.finish()) == summary(solutions)


@settings(max_examples=settings().max_examples // 2)
@given(seed=st.integers(0, 10**9))
def test_paper_mode_keeps_the_papers_guarantee_beside_the_pins(seed):
    draw = random.Random(seed)
    problem, waits, log = new_problem(draw), draw.choice(WAITS), new_file(draw)
    solutions = replayed(problem, waits, log, mode="paper")
    audit(new_business(problem, waits, inf, is_alone=True), log, solutions, is_bounded)
    assert all(s.method == "paper" and s.weight == s.stats.paper_weight and s.guarantee >= 8 for s in solutions)


def test_the_bound_of_a_window_that_let_elements_go_is_true_given_the_pins():
    """Some of what it let go is then of more use than what it held."""
    lost = 0
    for seed in range(settings().max_examples):
        draw = random.Random(seed)
        constraint = draw.choice([c for c in instances.CONSTRAINTS if not c.where and c.type != "spacing"])
        constraints = [dataclasses.replace(constraint, lasts="forever")]
        sections = {"problem": {"id": "id", "constraints": constraints}, "window": {"time": "t", "size": "20s"}}
        events = [instances.event(n, draw.lognormvariate(0, 2), draw) | {"t": 20 * (n > 1)} for n in range(60)]
        events = [json.dumps(event).encode() for event in events]
        _, whole = kextd.replay(sections, events)
        _, thinned = kextd.replay(sections | {"solver": SolverOptions(reserve=0.003)}, events)
        assert thinned.upper_bound >= whole.weight
        assert not thinned.guarantee or thinned.weight * thinned.guarantee >= whole.weight
        lost += thinned.weight < whole.weight
    assert lost
