"""An id's history at random: time decides it, and not the order in which records are read."""

import json
import random
from collections import Counter
from math import inf

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kextd
from kextd.problem.options import SolverOptions
from tests.ledger.test_replays import is_bounded, is_optimal
from tests.support import businesses
from tests.support.businesses import BEGINNING, SIZE, WAITS, ZONE, audit, new_business, new_problem, window_of
from tests.support.deployment import Deployment
from tests.support.replays import ANY_DELAY, GRACE, PUNCTUAL, run_backlog, run_live

CASES = [
    *("chosen after waiting", "late, and waiting", "kept out by pins", "released", "duplicates", "retries"),
    *("conflicts", "overtaken", "changed", "changes refused"),
]


def new_case(draw, partitions=1, delays=PUNCTUAL, waits=None, **more):
    """A problem, the settings of its windows, and a log. Some have their times as text, with no zone."""
    problem, waits = new_problem(draw), draw.choice(WAITS) if waits is None else waits
    log = businesses.new_log(draw, partitions, delays, **more)
    if draw.random() < 0.3:
        return problem, waits | {"timezone": ZONE}, businesses.with_local_times(log)
    return problem, waits, log


def with_distinct_times(log):
    """Equal times go by offset, so their order would count. A copy keeps the time of its original."""
    ticks = {}
    spaced = [(e, ticks.setdefault(json.dumps(e), len(ticks)) / 1024) for _, e, _ in log]
    return [(0, event | {"t": event["t"] + tick}, event["t"] + 1) for event, tick in spaced]


def replayed(problem, waits, events, **solver):
    decisions = []
    sections = {"problem": problem, "window": window_of(waits, inf), "solver": solver}
    solutions = list(kextd.replay(sections, events, on_rejected=lambda _: None, on_decision=decisions.append))
    return solutions, json.loads(msgspec.json.encode(decisions))


def run(problem, waits, log, draw, partitions=3, **solver):
    window, options = window_of(waits, inf), SolverOptions(**solver)
    deployment = Deployment(problem, "topic", partitions, window, now=BEGINNING, decision_topic="d", solver=options)
    draw.choice([run_live, run_backlog])(deployment, log, draw)
    return deployment.finish(), deployment.decisions


def outcome(solutions, decisions):
    chosen = sorted((s.stream, s.window.end, sorted(e.id for e in s.elements)) for s in solutions)
    return chosen, sorted(json.dumps(decision, sort_keys=True) for decision in decisions)


def dealt(draw, log):
    """A log that is in order of time, on three partitions, with each record held up for less than `grace`.

    A record that is held up past a window's close no longer reaches that window, so none is.
    """

    def written(event):
        closes = (event["t"] - GRACE) // SIZE * SIZE + SIZE + GRACE
        return min(event["t"] + draw.uniform(0, GRACE), closes - 0.0005)

    *events, last = [event for _, event, _ in log]
    held_up = sorted([(draw.randrange(3), event, written(event)) for event in events], key=lambda entry: entry[2])
    return [(p, event, int(at) + 1) for p, event, at in held_up] + [(p, last, int(last["t"]) + 1) for p in range(3)]


def test_the_daemon_passes_the_audit_which_meets_every_case():
    tally = Counter()
    for seed in range(settings().max_examples):
        draw = random.Random(seed)
        problem, waits, log = new_case(draw, 3, ANY_DELAY)
        solutions, decisions = run(problem, waits, log, draw)
        tally += audit(new_business(problem, waits, inf, is_alone=False), log, solutions, is_optimal, decisions)
    assert min(tally[case] for case in CASES) >= 3, tally


@given(seed=st.integers(0, 10**9))
def test_a_file_in_any_order_passes_the_audit(seed):
    draw = random.Random(seed)
    problem, waits, log = new_case(draw, delays=ANY_DELAY, dated=True)
    business = new_business(problem, waits, inf, is_alone=True)
    solutions, decisions = replayed(problem, waits, [event for _, event, _ in log])
    audit(business, businesses.as_a_file(business, log), solutions, is_optimal, decisions)


@pytest.mark.parametrize("solver", [{}, {"reserve": 0.002}], ids=["whole", "thinned"])
@settings(max_examples=settings().max_examples // 3)
@given(seed=st.integers(0, 10**9))
def test_any_order_of_a_file_and_any_dealing_within_grace_give_the_same(solver, seed):
    draw = random.Random(seed)
    problem, waits = new_problem(draw), draw.choice(WAITS)
    log = with_distinct_times(businesses.new_log(draw, 1, PUNCTUAL, dated=True, size=50, gaps=(0, 0, 1, 2, 7)))
    log.sort(key=lambda entry: entry[1]["t"])
    events = [event for _, event, _ in log]
    expected = outcome(*replayed(problem, waits, events, **solver))
    for order in events[::-1], draw.sample(events, len(events)):
        assert outcome(*replayed(problem, waits, order, **solver)) == expected
    assert outcome(*run(problem, waits, dealt(draw, log), draw, **solver)) == expected


def test_in_thinned_windows_each_element_is_answered_once_and_the_bound_is_true():
    tally = Counter()
    for seed in range(settings().max_examples):
        draw = random.Random(seed)
        problem, waits, log = new_case(draw, 3, waits={}, dated=True, size=70, gaps=(0, 1, 1, 2, 3))
        solutions, decisions = run(problem, waits, log, draw, reserve=0.002)
        business = new_business(problem, waits, inf, is_alone=False)
        tally += audit(business, log, solutions, is_bounded, decisions, is_thinned=True)
    assert min(tally[case] for case in ("let_go", "limit_used", "released", "duplicates", "changed")) >= 10, tally


@settings(max_examples=settings().max_examples // 5)
@given(seed=st.integers(0, 10**9), waits=st.sampled_from(WAITS[1:]))
def test_nothing_that_may_still_wait_is_let_go(seed, waits):
    draw = random.Random(seed)
    problem, waits, log = new_case(draw, waits=waits, dated=True, size=70, gaps=(0, 1, 1, 2, 3))
    events = [event for _, event, _ in log]
    assert outcome(*replayed(problem, waits, events, reserve=0.002)) == outcome(*replayed(problem, waits, events))
