"""The thread that stays in the group, and runs the shards that the group hands it.

Shard n belongs to the member that is assigned partition n: of the checkpoint topic, which has one partition,
in layout `topic`, and otherwise of the input topic. This thread does nothing else, so no
restore or finish can outlast `max.poll.interval.ms`.
"""

import threading
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import cache

import structlog
from confluent_kafka import OFFSET_END, Consumer, KafkaError, KafkaException, TopicPartition

from kextd.config import Settings
from kextd.daemon.layout import Layout
from kextd.daemon.owner import Owner, Shared
from kextd.daemon.progress import Progress
from kextd.daemon.siblings import Siblings
from kextd.errors import KextdError
from kextd.kafka.clients import error_of, member_epoch
from kextd.kafka.topics import Topics
from kextd.kafka.watchdog import LOST
from kextd.metrics import Metrics

log = structlog.get_logger()

_UNRELEASED = KafkaError(KafkaError.UNRELEASED_INSTANCE_ID).str()
_BROKERS_FAULT = KafkaError(KafkaError.UNKNOWN).str()


class Membership(threading.Thread):
    """A replica's place in the consumer group. It starts an `Owner` for each shard that it is assigned."""

    def __init__(
        self, settings: Settings, layout: Layout, topics: Topics, metrics: Metrics, reachable_for: Callable[[], float]
    ) -> None:
        super().__init__(name="group", daemon=True)
        self._settings = settings
        self._clients = topics.clients
        self._reachable_for = reachable_for
        self._group: object = None
        self.plan = cache(settings.plan)
        self._shared = Shared(settings, self.plan, topics, metrics, lambda: self._group, Siblings(), layout)
        self.progress = Progress(topics.clients.timeouts, group=settings.kafka.group)
        self.owners: dict[int, Owner] = {}
        self._retired: list[Owner] = []
        self._member_id: str | None = None
        self.joined = False
        self.saved = False
        """Whether it has stopped, and each shard made its last checkpoint."""
        self.failure: BaseException | None = None

    def is_member(self) -> bool:
        """Asking the coordinator is the last resort: if a connection drops just then, librdkafka aborts the process."""
        if (epoch := member_epoch(self._group)) is not None:
            return epoch > 0
        return self._member_id in [member.member_id for member in self._shared.topics.members()]

    def run(self) -> None:
        try:
            while not self.progress.stopping.is_set():
                with closing(self._clients.member()) as member:
                    try:
                        self._take_part(member)
                    except BaseException as error:  # noqa: BLE001 - known before the close, which may hang
                        self.failure = error
                        self.progress.stopping.set()
                    self.joined = False
                    self.saved = self._release(list(self.owners), lost=not self.progress.stopping.is_set())
                self.progress.stopping.wait(1)
            self._raise_failures()
        except BaseException as error:  # noqa: BLE001 - the replica raises it again
            self.failure = self.failure or error

    def _take_part(self, member: Consumer) -> None:
        """Returns when told to stop, or when a new client might do better."""
        kafka = self._settings.kafka
        timeouts = self._clients.timeouts
        inside = time.monotonic()
        leased = kafka.checkpoint_topic if kafka.layout == "topic" else kafka.input_topic
        member.subscribe([leased], on_assign=self._assigned, on_revoke=self._revoked, on_lost=self._lost)
        while not self.progress.stopping.is_set():
            self.progress.alive()
            if not self._poll(member):
                return
            self._group = member.consumer_group_metadata()  # shards must not call the member: calls are serialised
            self._member_id = member.memberid()
            self._raise_failures()
            if self.joined:
                inside = time.monotonic()
                self.progress.done_waiting()
            elif (outside := time.monotonic() - inside) > timeouts.rejoin and not self.owners:
                return
            elif outside > timeouts.outside_group:
                self.progress.waiting_for("the group's coordinator", last_client_error=self._clients.last_error())

    def _poll(self, member: Consumer) -> bool:
        """Returns whether the client can go on."""
        try:
            event = member.poll(0.2)
            error = None if event is None else event.error()
        except KafkaException as exception:
            error = error_of(exception)
        except SystemError:
            self._clients.warn("joining the group again with a new client", LOST)
            return False
        if error is None:
            return True
        if _UNRELEASED in error.str():  # this replica's earlier life holds it until its session times out
            self._clients.warn("waiting for the group to release group.instance.id", error)
            return False
        if error.fatal() or error.code() == KafkaError._FATAL:
            if _BROKERS_FAULT in error.str():
                self._clients.warn("the group's coordinator has failed; its broker's log has the cause", error)
                return False
            raise KextdError(f"cannot stay in group {self._settings.kafka.group}: {self._clients.describe(error)}")
        self._clients.warn("trouble in the group", error)
        return True

    def _raise_failures(self) -> None:
        for owner in [*self.owners.values(), *self._retired]:
            if owner.failure:
                raise owner.failure
        self._retired = [owner for owner in self._retired if owner.is_alive() or owner.failure]

    def _shards(self, partitions: list[TopicPartition]) -> list[int]:
        return [p.partition for p in partitions if self._settings.kafka.layout != "topic" or p.partition == 0]

    def _assigned(self, member: Consumer, partitions: list[TopicPartition]) -> None:
        member.incremental_assign([TopicPartition(p.topic, p.partition, OFFSET_END) for p in partitions])
        member.pause(partitions)
        if self.progress.stopping.is_set():
            return
        self._group = member.consumer_group_metadata()
        numbers = self._shards(partitions)
        self._shared.siblings.count = max(len(self.owners) + len(numbers), 1)
        for number in numbers:
            self.owners[number] = Owner(self._shared, number, self._reachable_for)
            self.owners[number].start()
        self.joined = True
        log.info("assigned" if self.owners else "standing by", shards=sorted(self.owners))

    def _revoked(self, member: Consumer, partitions: list[TopicPartition]) -> None:
        if self.owners:
            self._group = member.consumer_group_metadata()
            self._release(self._shards(partitions), lost=False)

    def _lost(self, member: Consumer, partitions: list[TopicPartition]) -> None:
        self.joined = False
        self._release(self._shards(partitions), lost=True)

    def _release(self, numbers: Iterable[int], *, lost: bool) -> bool:
        """Stop shards under one deadline. Returns whether each made its last checkpoint."""
        owners = [self.owners.pop(number) for number in numbers if number in self.owners]
        for owner in owners:
            owner.lost = lost
            owner.progress.stopping.set()
        deadline = time.monotonic() + (0 if lost else self._settings.checkpoint.shutdown_seconds)
        for owner in owners:
            while owner.is_alive() and (left := deadline - time.monotonic()) > 0:
                self.progress.alive()
                owner.join(min(left, 1))
            owner.lost = True
        self._retired += owners
        self._shared.siblings.count = max(len(self.owners), 1)
        if owners:
            log.info("lost" if lost else "released", shards=[owner.number for owner in owners])
        return not any(owner.unsaved for owner in owners)
