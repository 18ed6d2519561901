"""One replica: it checks its surroundings, starts its threads, and watches that they make progress."""

import threading
import time
from contextlib import suppress

from confluent_kafka import KafkaException

from kextd.checkpoints import sharing
from kextd.config import Settings
from kextd.daemon.layout import Layout
from kextd.daemon.membership import Membership
from kextd.errors import KextdError
from kextd.kafka.clients import error_of
from kextd.kafka.coordinators import NoCoordinator, check_coordinators
from kextd.kafka.topics import Topics, shard_count
from kextd.metrics import Metrics, Reading

LEAVE_SECONDS = 3.0
"""Time to leave the group, on top of checkpoint.shutdown_seconds."""


class Replica:
    """One running `kextd run`."""

    def __init__(self, settings: Settings, layout: Layout, topics: Topics) -> None:
        self.settings = settings
        self.topics = topics
        self.clients = self.topics.clients
        self._timeouts = self.clients.timeouts
        self.metrics = Metrics(settings.limits, self._readings, self.ready, settings.tables)
        self.stopping = False
        """Set it, from any thread or a signal handler, to make `run` checkpoint and return."""
        self._group = Membership(settings, layout, self.topics, self.metrics, self._reachable_for)
        self._ticked = time.monotonic()
        self._unreachable = time.monotonic()
        self._in_touch = -self._timeouts.out_of_touch
        self._group_is_ours = False
        self._failure: BaseException | None = None

    def healthy(self) -> bool:
        """The loop that watches all others turns. It ends the process if one of them is stuck."""
        return time.monotonic() - self._ticked < self._timeouts.stuck

    def ready(self) -> bool:
        """Whether the replica is in touch with the broker, and at work or standing by."""
        group = self._group
        in_touch = time.monotonic() - self._in_touch < self._timeouts.out_of_touch
        going = group.joined and group.progress.going() and not self.stopping
        return in_touch and going and all(owner.ready() for owner in list(group.owners.values()))

    def _readings(self) -> list[Reading]:
        return [reading for owner in list(self._group.owners.values()) if (reading := owner.progress.reading)]

    def _reachable_for(self) -> float:
        return max(self._in_touch - self._unreachable, 0)

    def run(self) -> None:
        self.clients.vet()
        self._group.plan()
        if not self._prepare():
            return
        group = self._group
        group.start()
        threading.Thread(target=self._keep_in_touch, name="probe", daemon=True).start()
        try:
            while not (self.stopping or self._failure or group.failure):
                self._watch()
        finally:
            self.stopping = True
            group.progress.stopping.set()
            if group.progress.silence < self._timeouts.stalled:
                group.join(self.settings.checkpoint.shutdown_seconds + LEAVE_SECONDS - 1)
        if failure := self._failure or group.failure:
            raise failure
        if not group.saved:
            raise KextdError(
                "stopped without a last checkpoint. Nothing is lost: the next start reads on from the one before"
            )

    def _watch(self) -> None:
        time.sleep(0.1)
        now = time.monotonic()
        group = self._group
        elapsed = min(now - self._ticked, 1.0)  # if the process was frozen, no thread is to blame
        self._ticked = now
        group.progress.watch(group, elapsed, only_calls_client=True)
        for owner in list(group.owners.values()):
            owner.progress.watch(owner, elapsed)

    def _prepare(self) -> bool:
        """Wait for the broker, refuse what cannot work, and create the topics. Returns False if stopped first."""
        kafka = self.settings.kafka
        patience = time.monotonic() + self._timeouts.forming_cluster
        while not self.stopping:
            self._ticked = time.monotonic()
            try:
                self.topics.find(kafka.input_topic, timeout=2)
                check_coordinators(self.topics)
                self._group_is_ours = sharing.check_group(self.topics)
                self.topics.provision()
                self.topics.warn_of_compacted_input()
                break
            except NoCoordinator as error:
                if time.monotonic() > patience:
                    raise
                self._group.progress.waiting_for("more brokers", error=str(error))
            except KafkaException as exception:
                self.clients.warn("waiting for the broker", error_of(exception), at=kafka.bootstrap_servers)
                patience = time.monotonic() + self._timeouts.forming_cluster
            time.sleep(0.5)
        return not self.stopping

    def _keep_in_touch(self) -> None:
        try:
            while not self.stopping:
                self._probe()
                self._group.progress.stopping.wait(1)
        except BaseException as error:  # noqa: BLE001 - `run` raises it again
            self._failure = error

    def _probe(self) -> None:
        group = self._group
        try:
            topic = self.topics.find(self.settings.kafka.input_topic, timeout=3)
        except KafkaException as exception:
            self._in_touch = -self._timeouts.out_of_touch
            self._unreachable = time.monotonic()
            self.clients.warn("waiting for the broker", error_of(exception), at=self.settings.kafka.bootstrap_servers)
            return
        self._in_touch = time.monotonic()
        if topic:
            self.metrics.expected_shards.set(shard_count(self.settings.kafka, topic.partitions))
        with suppress(KafkaException):  # the group's own thread tells of trouble with the coordinator
            if self.clients.kip_848:  # it does not announce an empty assignment
                group.joined = group.is_member() or bool(group.owners)
            self._group_is_ours |= bool(group.owners)
            if group.joined and not self._group_is_ours:  # two deployments may have begun at once
                self._group_is_ours = sharing.check_group(self.topics)
