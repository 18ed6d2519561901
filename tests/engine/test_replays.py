"""However and whenever the shard loop is given a log, it publishes what the reference model does."""

import random
from datetime import datetime
from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kextd
from kextd.offline.run import Offline
from kextd.problem.problem import Problem
from tests.support import time_model
from tests.support.deployment import Deployment
from tests.support.replays import ANY_DELAY, GRACE, IDLE, PUNCTUAL, run_backlog, run_live, write
from tests.support.shards import NOW
from tests.support.time_model import Record, Rules

KINDS = ["offer"] * 6 + ["cancel"] * 3 + ["unreadable", "filtered"]


def new_log(draw, partitions, delays, size=30):
    """Records in the order of their writing, each with its partition. An id and, so, its key keep to one partition."""
    log, now = [], NOW
    for _ in range(size):
        now += draw.choice([0, 1, 1, 2, 3, 7, 15, 31])
        partition, kind = draw.randrange(partitions), draw.choice(KINDS)
        time = None if kind == "cancel" and draw.random() < 0.5 else now - draw.choice(delays)
        id = 10 * partition + draw.randrange(3)
        log.append((partition, Record(kind, draw.choice("xxy"), id, draw.randint(1, 3), time, now)))
    last = Record("filtered", "x", 0, 1, now + 4000, now + 4000)  # it closes every window
    return log + [(partition, last) for partition in range(partitions)]


def keyed(log):
    return [(p, Record(**vars(record) | {"name": f"{record.name}{p}"})) for p, record in log]


def as_event(record):
    event = {"id": record.id, "s": record.name, "t": record.time, "kind": record.kind}
    return event | {"weight": record.weight} if record.kind == "offer" else event


def new_deployment(rules, layout, partitions, limit=1000):
    problem = Problem(
        id="id",
        stream="s",
        where="kind != 'filtered'",
        withdraw_when="kind == 'cancel'",
        on_repeat="replace" if rules.replaces else "reject",
        constraints=[kextd.Count(limit=limit)],
    )
    window = {"time": "t", "size": f"{rules.size}s", "every": f"{rules.every}s", "grace": f"{rules.grace}s"}
    return Deployment(problem, layout, partitions, window | {"idle": "never" if rules.idle == inf else f"{IDLE}s"})


def events_of(log):
    return [(partition, as_event(record), record.timestamp) for partition, record in log]


def windows_of(solutions):
    found = {}
    for solution in solutions:
        key = solution.stream, datetime.fromisoformat(solution.window.end).timestamp()
        assert key not in found, "a window has two solutions"
        held = {int(element.id): (element.weight, element.event["t"]) for element in solution.elements}
        found[key] = time_model.Window(held, solution.stats.seen, solution.stats.withdrawn, solution.stats.rejected)
    return found


def dead_letters_of(deployment):
    causes = {True: "late", False: "rejected"}
    found = [
        ((int(letter["kextd.partition"]), int(letter["kextd.offset"])), causes["is late" in letter["kextd.reason"]])
        for letter in deployment.dead_letters
    ]
    assert len(dict(found)) == len(found), "a record has two dead letters"
    return dict(found)


def by_partition(log, partitions):
    return [[record for number, record in log if number == partition] for partition in range(partitions)]


@pytest.mark.parametrize(
    ("layout", "partitions", "idle", "delays"),
    [
        ("topic", 3, inf, ANY_DELAY),
        ("topic", 3, IDLE, PUNCTUAL),
        ("topic", 1, IDLE, ANY_DELAY),
        ("keyed", 3, IDLE, ANY_DELAY),
        ("spread", 3, inf, ANY_DELAY),
        ("spread", 3, IDLE, PUNCTUAL),
    ],
    ids=lambda value: {id(ANY_DELAY): "any delay", id(PUNCTUAL): "punctual"}.get(id(value)),
)
@settings(max_examples=settings().max_examples // 6)
@given(seed=st.integers(0, 10**9), every=st.sampled_from([20, 10]), replaces=st.booleans())
def test_every_run_publishes_what_the_model_does(layout, partitions, idle, delays, seed, every, replaces):
    """Where streams lie on several partitions that can go idle, it holds for events that come within `grace`."""
    draw = random.Random(seed)
    rules = Rules(20, every, GRACE, idle, replaces, is_alone=layout == "keyed" or partitions == 1)
    log = new_log(draw, partitions, delays)
    log = keyed(log) if layout == "keyed" else log
    expected = time_model.run(rules, by_partition(log, partitions))
    for run in run_live, run_backlog:
        deployment = new_deployment(rules, layout, partitions)
        run(deployment, events_of(log), draw)
        assert (windows_of(deployment.finish()), dead_letters_of(deployment)) == expected, run.__name__
        assert deployment.is_read()


@settings(max_examples=settings().max_examples // 3)
@given(seed=st.integers(0, 10**9), every=st.sampled_from([20, 10]), replaces=st.booleans())
def test_a_file_in_order_of_time_gives_what_the_model_does(seed, every, replaces):
    rules = Rules(20, every, GRACE, inf, replaces, is_alone=True)
    log, latest = [], NOW - 99
    for _, record in new_log(random.Random(seed), 1, [0]):  # a row with no time goes by the one before it
        latest = record.time or latest
        log.append((0, Record(**vars(record) | {"timestamp": latest})))
    deployment = new_deployment(rules, "topic", 1)
    for entry in events_of(log):
        write(deployment, *entry)
    run = Offline(deployment.plan, deployment.settings.solver.memory(), deployment.settings.limits)
    solutions = run.run([[record.value() for record in deployment.input[0]]])
    assert windows_of(solutions) == time_model.run(rules, by_partition(log, 1))[0]


@pytest.mark.parametrize("layout", ["topic", "spread"])
@settings(max_examples=settings().max_examples // 15)
@given(seed=st.integers(0, 10**9))
def test_ties_are_broken_alike_in_whatever_order_the_partitions_are_read(layout, seed):
    draw, chosen = random.Random(seed), []
    rules = Rules(120, 120, GRACE, inf, replaces=True, is_alone=False)
    log = new_log(draw, 3, PUNCTUAL)
    for run in run_live, run_backlog:
        deployment = new_deployment(rules, layout, 3, limit=2)
        run(deployment, events_of(log), draw)
        chosen.append(windows_of(deployment.finish()))
    assert chosen[0] == chosen[1]
