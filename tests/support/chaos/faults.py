"""What a chaos run does to its replicas, their network and their brokers."""

import time
from collections import Counter
from contextlib import suppress

from confluent_kafka import KafkaException

from tests.support.waiting import until

OF_REPLICAS = {"sigkill": 8, "sigkill_twice": 2, "sigstop": 4, "sigterm": 4, "join": 4}
OF_THE_CLUSTER = {"broker_kill": 2, "drops": 2, "cluster_restart": 0.5, "outage": 0.5}
"""Each kind, and how often it is drawn."""
BACKLOG = 3000
LOADS_OVERLAPPED = "Ignored load completion from __consumer_offsets"
"""Kafka 4.4 logs this if it has lost and regained a partition of groups while loading it. It then serves those groups
from half a state, whoever their client is, and what it writes for them can spoil them for good."""


class Faults:
    def __init__(self, rig, draw, traffic, cluster):
        self.rig, self.draw, self.traffic, self.cluster, self.done = rig, draw, traffic, cluster, Counter()
        self.replicas = [self._start() for _ in range(3)]

    def plan(self, steps):
        """Every kind comes once before any comes twice, so that a short run has them all."""
        kinds = OF_THE_CLUSTER | OF_REPLICAS if self.cluster else OF_REPLICAS
        more = self.draw.choices(list(kinds), list(kinds.values()), k=steps)
        return [*self.draw.sample(list(kinds), len(kinds)), *more][:steps]

    def aim(self):
        """Wait until a replica is at work, and make it the target."""
        for replica in self.replicas:
            assert replica.process.poll() is None, f"a replica died by itself:\n{replica.text()[-3000:]}"
        busy = until(lambda: [replica for replica in self.replicas if replica.metric("kextd_active_shards")], 180)
        self.target = busy[int(self.draw.random() * len(busy))]

    def strike(self, kind):
        self.done[kind] += 1
        getattr(self, kind)()

    def _start(self):
        return self.rig.start(**{"kafka__bootstrap_servers": self.cluster.relayed_servers} if self.cluster else {})

    def _replace(self):
        self.replicas.remove(self.target)
        if len(self.replicas) < 3:
            self.replicas.append(self._start())

    def sigkill(self):
        self.target.kill()
        self._replace()

    def sigkill_twice(self):
        """The second time, about when the others take over."""
        self.sigkill()
        time.sleep(self.draw.uniform(2.5, 4))
        self.target = self.replicas[0]
        self.sigkill()

    def sigterm(self):
        self.target.process.terminate()
        assert self.target.process.wait(60) in (0, 1)  # 1: its last commit failed, which loses nothing
        self._replace()

    def sigstop(self):
        with self.target.frozen():
            time.sleep(self.draw.choice([0.5, 4.5]))  # within the session's timeout, or past it

    def join(self):
        self.replicas.append(self._start())
        if len(self.replicas) > 4:
            self.replicas.pop(0).kill()

    def broker_kill(self):
        until(self.all_in_sync, 180)
        (node := self.draw.choice(self.cluster.nodes)).kill()
        node.start()

    def drops(self):
        """All connections, three times. The first is too short to end a session, which would replace the clients."""
        for seconds in 1, *self.draw.choices([1, 3], k=2):
            with self.cluster.cut_off():
                time.sleep(seconds)
            time.sleep(1)

    def cluster_restart(self):
        """The replicas are let back in once each coordinator has loaded its groups properly."""
        self.cluster.kill()
        with self.cluster.cut_off():
            self.cluster.start()
            while confused := self._confused_brokers():
                self.done["confused_broker"] += 1
                confused[0].kill()
                self.cluster.start()

    def _confused_brokers(self):
        until(self.all_in_sync, 180)
        time.sleep(5)  # for loads that are under way
        return [node for node in self.cluster.nodes if node.has_logged(LOADS_OVERLAPPED)]

    def outage(self):
        """The replicas are cut off for long, and the producers are not."""
        with self.cluster.cut_off():
            self.traffic.short_streams(BACKLOG)
            time.sleep(25)

    def all_in_sync(self):
        with suppress(KafkaException):
            topics = self.rig.admin.list_topics(timeout=5).topics.values()
            return all(len(partition.isrs) == 3 for topic in topics for partition in topic.partitions.values())
