"""Seeded faults at random, and a checker that reads the outcome independently. `make chaos` runs it in full."""

import json
import os
import random
import signal
import time
from collections import Counter, defaultdict
from contextlib import suppress

import pytest
from confluent_kafka import KafkaException

from tests.support.brokers import Cluster
from tests.support.instances import matching
from tests.support.rig import essence
from tests.support.waiting import until

SEED = int(os.environ.get("CHAOS_SEED", "1"))
PARTITIONS = 6


class Traffic:
    """Interleaved streams, dealt into steps, and a record of what the broker acknowledged."""

    def __init__(self, rig, draw, steps, small, large, large_size):
        self.rig, self.draw, self.keyed = rig, draw, rig.settings["kafka__layout"] == "keyed"
        self.steps, self.acknowledged, self.homes = defaultdict(list), defaultdict(list), {}
        self.peeks = Counter()
        for n, size in enumerate([draw.randint(1, 30) for _ in range(small)] + [large_size] * large):
            name, first = f"s{n}", draw.randrange(steps)
            last = min(first + draw.randrange(steps // 2), steps - 1)
            self.homes[name] = draw.randrange(PARTITIONS) if self.keyed or n % 2 else None
            events = [event | {"w": "bad"} if draw.random() < 0.002 else event for event in matching(size, name, n)]
            share = -(-size // (last - first + 1))
            for step in range(first, last + 1):
                self.steps[step].append((name, events[(step - first) * share :][:share], step == last))

    def send(self, step):
        for name, events, ends in self.steps[step]:
            home = self.homes[name]
            self.rig.send(events, (lambda n: n % PARTITIONS) if home is None else home, key=name)
            self.acknowledged[name] += events
            if ends:
                for _ in range(self.draw.choice([1, 1, 2])):  # some markers are retried
                    self.mark(name, "end")
            elif self.draw.random() < 0.01:
                self.mark(name, "peek")
                self.peeks[name] += 1

    def mark(self, name, kind):
        self.rig.mark(name, kind, self.homes[name] if self.keyed else self.draw.randrange(PARTITIONS))

    def check(self):
        rig, sent = self.rig, self.acknowledged
        until(lambda: rig.caught_up() and len(rig.published()) >= len(sent) + self.peeks.total(), 600)
        published = rig.published()
        solutions = [s for s in published if s["final"]]
        assert Counter(s["stream"] for s in solutions) == Counter(sent.keys()), "one solution for each end"
        assert Counter(s["stream"] for s in published if not s["final"]) == self.peeks, "one for each peek"
        assert {s["stream"]: s["stats"]["seen"] for s in solutions} == {name: len(sent[name]) for name in sent}
        letters = Counter(record.value() for record, _ in rig.dead_letters())
        assert letters == Counter(json.dumps(e).encode() for events in sent.values() for e in events if e["w"] == "bad")
        ordered = [name for name, home in self.homes.items() if home is not None]
        expected = {s["stream"]: essence(s) for s in rig.solve(event for name in ordered for event in sent[name])}
        assert {s["stream"]: essence(s) for s in solutions if s["stream"] in expected} == expected
        counts = {"events": sum(map(len, sent.values())), "bad": letters.total(), "peeks": self.peeks.total()}
        return counts | {"streams": len(sent), "compared with solve": len(expected)}


class Faults:
    def __init__(self, rig, draw, cluster):
        self.rig, self.draw, self.cluster, self.done = rig, draw, cluster, Counter()
        self.replicas = [rig.start() for _ in range(3)]

    def choose(self):
        """Wait until a replica is at work, and return a fault that is aimed at it."""
        for replica in self.replicas:
            assert replica.process.poll() is None, f"a replica died by itself:\n{replica.text()[-3000:]}"
        busy = until(lambda: [replica for replica in self.replicas if replica.metric("kextd_active_shards")], 180)
        self.target = busy[int(self.draw.random() * len(busy))]
        kinds = [self.sigkill, self.sigkill, self.sigstop, self.sigterm, self.join]
        fault = self.draw.choice([*kinds, *kinds, self.broker_kill] if self.cluster else kinds)
        self.done[fault.__name__] += 1
        return fault

    def _replace(self):
        self.replicas.remove(self.target)
        if len(self.replicas) < 3:
            self.replicas.append(self.rig.start())

    def sigkill(self):
        self.target.kill()
        self._replace()

    def sigterm(self):
        self.target.process.terminate()
        assert self.target.process.wait(60) in (0, 1)  # 1: its last commit failed, which loses nothing
        self._replace()

    def sigstop(self):
        with self.target.frozen():
            time.sleep(self.draw.choice([0.5, 4.5]))  # within the session's timeout, or past it

    def join(self):
        self.replicas.append(self.rig.start())
        if len(self.replicas) > 4:
            self.replicas.pop(0).kill()

    def broker_kill(self):
        until(self.all_in_sync, 180)
        (node := self.draw.choice(self.cluster.nodes)).kill()
        node.start()

    def all_in_sync(self):
        with suppress(KafkaException):
            topics = self.rig.admin.list_topics(timeout=5).topics.values()
            return all(len(partition.isrs) == 3 for topic in topics for partition in topic.partitions.values())


def storm(new_rig, layout, protocol, cluster, steps, **sizes):
    settings = {"kafka__layout": layout, "kafka__client__group_protocol": protocol, "solver__reserve": 1}
    rig = new_rig(on=cluster and cluster.servers, partitions=PARTITIONS, **settings)
    traffic = Traffic(rig, random.Random(f"{SEED} traffic {layout} {protocol}"), steps, **sizes)
    faults = Faults(rig, draw := random.Random(f"{SEED} faults {layout} {protocol}"), cluster)
    for step in range(steps):
        fault = faults.choose()
        traffic.send(step)
        time.sleep(draw.uniform(0, 0.3))
        fault()
    if cluster:
        time.sleep(5)  # until the cluster has noticed a broker that the last fault killed
        until(faults.all_in_sync, 180)
    print(f"\n{layout}, {protocol}: {traffic.check()}, {faults.done.total()} faults {dict(faults.done)}")
    assert not any("crashed" in daemon.text() for daemon in rig.daemons)


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.parametrize(("layout", "protocol"), [("topic", "classic"), ("keyed", "classic"), ("keyed", "consumer")])
def test_chaos(new_rig, layout, protocol):
    with Cluster(3) as cluster:
        storm(new_rig, layout, protocol, cluster, steps=100, small=600, large=40, large_size=25_000)


def test_a_little_chaos(new_rig):
    storm(new_rig, "topic", "classic", None, steps=4, small=30, large=2, large_size=3000)


def test_the_checker_catches_a_broken_commit(new_rig):
    rig = new_rig(partitions=PARTITIONS, kafka__layout="topic")
    traffic = Traffic(rig, random.Random(SEED), steps=2, small=10, large=0, large_size=0)
    traffic.send(0)
    traffic.send(1)
    assert rig.start("tests.support.sabotage", "leak:commit_transaction").process.wait(60) == -signal.SIGKILL
    rig.start()
    with pytest.raises(AssertionError, match="one solution for each end"):
        traffic.check()
