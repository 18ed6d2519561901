"""The gauges of levels and of memory are true."""

import gc
import random
import tomllib
import tracemalloc
from itertools import product

import pytest

import kextd
from kextd import config
from kextd.engine.cursor import Cursor
from kextd.engine.engine import Engine, ReadUntil
from kextd.engine.plans import Plans
from kextd.engine.settle import settle
from kextd.problem.lines import Line
from tests.support import loads
from tests.support.deployment import Deployment
from tests.support.examples import WINDOW, cancel, offer, one_each, problem

RULES = {
    "a matching": [kextd.Capacity(fields=["key", "other"], limit=1)],
    "a k that grows": [kextd.Budget(cost="cost", limit=3000)],
    "pins": [one_each(lasts="25s"), kextd.Count(limit=70, lasts="window")],
    "pacing": [kextd.Budget(cost="cost", limit=9000, period="1h", pace=True)],
}


@pytest.mark.parametrize(
    ("rules", "window", "reserve", "size"),
    [
        *product(RULES, [None, WINDOW], [0, 4], [5, 300]),
        *product(RULES, [WINDOW], [0.2], [2500]),
        ("pins", WINDOW | {"wait": "30s"}, 4, 100),
    ],
)
def test_the_levels_are_those_that_a_peek_at_each_open_stream_gives(rules, window, reserve, size):
    draw, names = random.Random(size), "xyz"
    deployment = Deployment(problem(*RULES[rules], stream="s"), partitions=1, window=window, reserve=reserve)
    for step in range(4):
        for n in range(size):
            more = {"s": draw.choice(names), "other": -draw.randrange(size), "cost": draw.randint(1, 30 * step + 2)}
            time = 7 * step + draw.random()
            deployment.write(offer(f"{step}-{n}", time, draw.lognormvariate(0, 2), draw.randrange(size), **more))
        deployment.write(*[cancel(f"{draw.randint(0, step)}-{n}", 7 * step + 1, s="x") for n in range(0, size, 3)])
        deployment.finish()
        gauge = deployment.shard().reading().levels
        before = len(deployment.solutions)
        peeks = deployment.write(*[kextd.marker("peek", name) for name in names]).finish()[before:]
        assert gauge == sum(peek.stats.levels for peek in peeks)
        assert gauge or step


def test_a_slow_count_takes_its_share_of_the_time_and_no_more(monkeypatch):
    deployment, spent = Deployment(problem(one_each(), stream="s"), partitions=1), []

    def slowly(*_):
        spent.append(0.01)
        deployment.clock.sleep(0.01)
        return 1

    monkeypatch.setattr("kextd.engine.levels.LevelCount._levels_of", slowly)
    began = deployment.clock.now
    for n in range(60):
        deployment.write(*[offer(n, 0, s=f"s{name}") for name in range(100)]).wait(1, tick=0.1)
    assert 0.03 < sum(spent) / (deployment.clock.now - began) < 0.05
    assert deployment.shard().reading().levels == 100


@pytest.mark.parametrize(("family", "place"), list(product(loads.FAMILIES, loads.PLACES)))
def test_the_memory_gauges_are_near_what_is_allocated(family, place):
    def allocated_and_shown(count):
        text, events = loads.load(family, place, count)
        settings = config.from_mapping(tomllib.loads(text))
        engine = Engine(Plans(settings.plan()), settings.solver.memory(), settings.limits, Cursor())
        gc.collect()
        before = tracemalloc.get_traced_memory()[0]
        for first in range(0, len(events), 500):
            engine.process(
                [Line(bytes(bytearray(data)), n) for n, data in enumerate(events[first : first + 500], first)]
            )
        if place != "filed":
            engine.advance(ReadUntil((count // 100 + 20) * 10**6))
        while engine.view.due_count():
            for due in engine.ready():
                engine.retire(settle(due))
        due = None
        gc.collect()
        shown = engine.view.size(afresh=True).nbytes + engine.view.ledger_size().nbytes
        return tracemalloc.get_traced_memory()[0] - before, shown

    allocated_and_shown(200)  # for the imports
    tracemalloc.start()
    try:
        allocated, shown = allocated_and_shown(600 if place == "small ledgers" else 2000)
    finally:
        tracemalloc.stop()
    assert 0.7 < allocated / shown < 1.4
