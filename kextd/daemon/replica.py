"""One replica: it stays in the group, and runs the shards that the group hands it.

Shard n belongs to the member that is assigned partition n: of the input topic in layout `keyed`, and
of the checkpoint topic, which has one partition, in layout `topic`. This thread only keeps that
membership, so no restore or finish can outlast `max.poll.interval.ms`.
"""

import threading
import time
from collections.abc import Iterable
from contextlib import closing
from typing import Any

import structlog
from confluent_kafka import OFFSET_END, Consumer, KafkaException, TopicPartition

from kextd.config import Settings
from kextd.daemon.owner import Owner
from kextd.daemon.shard import Context
from kextd.errors import KextdError
from kextd.kafka.clients import Clients, error_of
from kextd.kafka.topics import Topics
from kextd.metrics import Metrics, Reading

log = structlog.get_logger()

OUT_OF_TOUCH_SECONDS = 6.0
STUCK_SECONDS = 300.0


class Replica:
    def __init__(self, settings: Settings, topics: Topics | None = None) -> None:
        self.settings = settings
        self.topics = topics or Topics(Clients(settings.kafka))
        self.clients = self.topics.clients
        self.metrics = Metrics(settings.limits, self._readings, self.ready)
        self.stopping = False
        """Set it, from any thread or a signal handler, to make `run` checkpoint and return."""
        self._owners: dict[int, Owner] = {}
        self._retired: list[Owner] = []
        self._group: Any = None
        self._member_id: str | None = None
        self._joined = False
        self._ticked = time.monotonic()
        self._in_touch = -OUT_OF_TOUCH_SECONDS

    def healthy(self) -> bool:
        """Every loop turns."""
        ticks = [self._ticked, *(owner.pulse.ticked for owner in list(self._owners.values()))]
        return time.monotonic() - min(ticks) < STUCK_SECONDS

    def ready(self) -> bool:
        """In touch with the broker, and restored or standing by."""
        in_touch = time.monotonic() - self._in_touch < OUT_OF_TOUCH_SECONDS
        return in_touch and self._joined and all(owner.reading for owner in list(self._owners.values()))

    def _readings(self) -> list[Reading]:
        return [reading for owner in list(self._owners.values()) if (reading := owner.reading)]

    def run(self) -> None:
        with closing(self.clients.member()) as member:
            if not self._provision():
                return
            kafka, done = self.settings.kafka, threading.Event()
            threading.Thread(target=self._keep_in_touch, args=(done,), name="probe", daemon=True).start()
            leased = kafka.input_topic if kafka.layout == "keyed" else kafka.checkpoint_topic
            member.subscribe([leased], on_assign=self._assigned, on_revoke=self._revoked, on_lost=self._lost)
            try:
                while not self.stopping:
                    self.step(member)
            finally:
                self.stopping, self._joined = True, False
                done.set()
                saved = self._release(list(self._owners), lost=False)
            self._raise_failures()
            if not saved:
                raise KextdError(
                    "stopped without a last checkpoint. Nothing is lost: the next start reads on from the one before"
                )

    def _provision(self) -> bool:
        while not self.stopping:
            self._ticked = time.monotonic()
            try:
                self.topics.find(self.settings.kafka.input_topic, timeout=2)
                self.topics.provision()
                break
            except KafkaException as exception:
                self.clients.warn(
                    "waiting for the broker", error_of(exception), at=self.settings.kafka.bootstrap_servers
                )
                time.sleep(0.5)
        return not self.stopping

    def step(self, member: Consumer) -> None:
        self._ticked = time.monotonic()
        if (event := member.poll(0.05)) is not None and (error := event.error()) is not None:
            if error.fatal():
                raise KextdError(f"cannot stay in group {self.settings.kafka.group}: {self.clients.describe(error)}")
            self.clients.warn("trouble in the group", error)
        self._group = member.consumer_group_metadata()  # shards must not call the member: calls are serialised
        self._member_id = member.memberid()
        self._raise_failures()

    def _raise_failures(self) -> None:
        for owner in [*self._owners.values(), *self._retired]:
            if owner.failure:
                raise owner.failure
        self._retired = [owner for owner in self._retired if owner.is_alive() or owner.failure]

    def _keep_in_touch(self, done: threading.Event) -> None:
        while not done.is_set():
            try:
                self.topics.find(self.settings.kafka.input_topic, timeout=3)
                self._in_touch = time.monotonic()
                if self.clients.kip_848 and not self._joined:  # it does not announce an empty assignment
                    self._joined = self._member_id in self.topics.members() and not self.stopping
            except KafkaException:
                self._in_touch = -OUT_OF_TOUCH_SECONDS
            self.topics.admin.poll(0)
            done.wait(1)

    def _shards(self, partitions: list[TopicPartition]) -> list[int]:
        return [p.partition for p in partitions if self.settings.kafka.layout == "keyed" or p.partition == 0]

    def _assigned(self, member: Consumer, partitions: list[TopicPartition]) -> None:
        member.incremental_assign([TopicPartition(p.topic, p.partition, OFFSET_END) for p in partitions])
        member.pause(partitions)
        if self.stopping:
            return
        self._group = member.consumer_group_metadata()
        context = Context(self.settings, self.topics, self.metrics, lambda: self._group)
        for number in self._shards(partitions):
            self._owners[number] = Owner(context, number)
            self._owners[number].start()
        self._joined = True
        log.info("assigned" if self._owners else "standing by", shards=sorted(self._owners))

    def _revoked(self, member: Consumer, partitions: list[TopicPartition]) -> None:
        if self._owners:
            self._group = member.consumer_group_metadata()
            self._release(self._shards(partitions), lost=False)

    def _lost(self, member: Consumer, partitions: list[TopicPartition]) -> None:
        self._joined = False
        self._release(self._shards(partitions), lost=True)

    def _release(self, numbers: Iterable[int], *, lost: bool) -> bool:
        """Stop shards under one deadline. Returns whether each made its last checkpoint."""
        owners = [self._owners.pop(number) for number in numbers if number in self._owners]
        for owner in owners:
            owner.lost = lost
            owner.pulse.stopping.set()
        deadline = time.monotonic() + (0 if lost else self.settings.checkpoint.shutdown_seconds)
        for owner in owners:
            owner.join(max(deadline - time.monotonic(), 0))
            owner.lost = True
        self._retired += owners
        if owners:
            log.info("lost" if lost else "released", shards=[owner.number for owner in owners])
        return not any(owner.unsaved for owner in owners)
