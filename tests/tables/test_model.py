"""Random histories with tables and pairs, through each driver, against an auditor that uses brute force."""

import json
import os
import time
from collections import Counter
from random import Random

import msgspec
import pytest

import kextd
from kextd import config
from kextd.tables import shortlist
from tests.support import table_model as model
from tests.support.deployment import Deployment
from tests.support.table_model import Features, is_courier

SEEDS = range(3000 if os.environ.get("HYPOTHESIS_PROFILE") == "thorough" else 30)


@pytest.fixture(autouse=True)
def short_shortlists(monkeypatch):
    """The model has so few couriers that all its pairs would be listed."""
    monkeypatch.setattr(shortlist, "FEWEST", 1)
    monkeypatch.setattr(shortlist, "LENGTHS", (1, 1))
    monkeypatch.setattr(shortlist, "CROWDED", 1)


def case(seed):
    draw = Random(seed)
    features = Features.drawn(draw)
    return draw, features, model.history(draw, features)


def plain(solutions):
    return [json.loads(solution.to_json()) for solution in solutions]


def as_json(decisions):
    return json.loads(msgspec.json.encode(decisions))


def choices(solutions):
    return sorted((s["window"]["end"], json.dumps(e)) for s in solutions for e in s["elements"])


def replayed(features, events):
    decisions = []
    tables = {"couriers": list(filter(is_courier, events))}
    orders = [event for event in events if not is_courier(event)]
    solutions = plain(kextd.replay(model.settings(features), orders, tables=tables, on_decision=decisions.append))
    return solutions, as_json(decisions)


def test_a_replay_in_any_order_keeps_the_rules():
    seen = Counter()
    for seed in SEEDS:
        draw, features, events = case(seed)
        seen += model.audit(features, events, *replayed(features, draw.sample(events, len(events))))
    assert seen.keys() == {"chosen", "released", "withdrawn", "no_row", "ignored", "limit_used", "outweighed"}


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 3])
def test_a_simulation_gives_what_a_replay_does(seed):
    draw, features, events = case(seed)
    decisions, solutions = [], []
    simulation = kextd.Simulation(model.settings(features), on_decision=decisions.append)
    for event in events:
        if draw.random() < 0.3:
            solutions += simulation.advance(event["at"])
        simulation.send(event, table="couriers" if is_courier(event) else None)
    solutions += simulation.advance(events[-1]["at"] + 1000)
    model.audit(features, events, plain(solutions), as_json(decisions))
    assert choices(plain(solutions)) == choices(replayed(features, events)[0])


def stumble(draw, deployment):
    """A few steps in which little arrives, with commits and crashes among them."""
    for _ in range(draw.randrange(4)):
        deployment.clock.now += 0.03
        deployment.step(most=draw.choice([0, 1, 3, 99]), only=[draw.randrange(2)], rows=draw.choice([0, 0, 1, 99]))
        while deployment.shard().reading().finishing_streams and draw.random() < 0.9:
            time.sleep(0.001)
            deployment.step(most=0, rows=0)
        if draw.random() < 0.3:
            deployment.commit()
        if draw.random() < 0.1:
            deployment.crash()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_daemon_gives_the_same_live_or_from_a_backlog_through_crashes(seed):
    draw, features, events = case(seed)
    settings = config.from_mapping(model.settings(features))
    window = model.settings(features)["window"]
    more = {"tables": settings.tables, "decision_topic": "decisions"}
    deployment = Deployment(settings.problem, partitions=2, window=window, now=model.START, **more)
    is_live = draw.random() < 0.5
    last = {"type": "tick", "at": events[-1]["at"] + 1000}
    for event, partition in [*((event, draw.randrange(2)) for event in events), (last, 0), (last, 1)]:
        deployment.clock.now = max(deployment.clock.now, event["at"])
        if is_courier(event):
            deployment.write_row("couriers", event, partition, stamp=round(event["at"] * 1000))
        else:
            deployment.write(event, partition=partition, stamp=round(event["at"] * 1000))
        if is_live:
            stumble(draw, deployment)
    for _ in range(40):
        stumble(draw, deployment)
    deployment.step().wait(5)
    solutions = plain(deployment.finish())
    assert not deployment.dead_letters
    model.audit(features, events, solutions, deployment.decisions)
    assert choices(solutions) == choices(replayed(features, events)[0])
