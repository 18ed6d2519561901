"""Asking about topics, and creating those that are missing."""

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import structlog
from confluent_kafka import OFFSET_INVALID, IsolationLevel, KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    ConfigResource,
    MemberDescription,
    NewPartitions,
    NewTopic,
    OffsetSpec,
    ResourceType,
)

from kextd.config import Kafka, Start
from kextd.errors import KextdError
from kextd.kafka.clients import DENIED, Clients, asking_coordinator, error_of
from kextd.kafka.watchdog import TIMEOUT, outcome
from kextd.logs import Throttle

log = structlog.get_logger()
K = TypeVar("K")
T = TypeVar("T")

CHECKPOINT_CONFIG = {
    "cleanup.policy": "compact",
    # The open segment is never compacted, so its size and age bound what a restore has to read.
    "segment.bytes": str(64 * 2**20),
    "segment.ms": str(3_600_000),
}
INTERNAL_CONFIG = {"cleanup.policy": "delete", "retention.ms": str(7 * 86_400_000), "retention.bytes": "-1"}
NEW_TOPIC_SECONDS = 30.0
"""How long a busy broker may take to hear of a topic that the controller has created."""
NO_ID = "A" * 22
"""The id of zeros, which a broker gives if its topics have none."""
_UNSUPPORTED = KafkaError._UNSUPPORTED_FEATURE, KafkaError.UNSUPPORTED_VERSION
_COORDINATOR_STARTING = (
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    KafkaError.NOT_COORDINATOR,
    KafkaError._TIMED_OUT,
)


class Topic(NamedTuple):
    """A topic as the broker describes it. One that is recreated has another id."""

    id: str
    partitions: int

    def has_id(self, id: str) -> bool:
        return is_same_id(self.id, id)

    def id_or(self, stored: str) -> str:
        """The id to store for it from now on."""
        return stored if self.id == NO_ID else self.id


def is_same_id(one: str, other: str) -> bool:
    """Whether two ids may be of one topic. A topic that had none gains one when its broker is upgraded."""
    return one == other or (NO_ID in (one, other) and len(one) == len(other))


def shard_count(kafka: Kafka, input_partitions: int) -> int:
    return 1 if kafka.layout == "topic" else input_partitions


class Topics:
    """Safe to share between threads. A method raises KafkaException when the broker does not answer."""

    def __init__(self, clients: Clients) -> None:
        self.clients = clients
        self.kafka = clients.kafka
        self.admin = clients.admin()
        self._throttle = Throttle(log, seconds=3600)

    def _ask(self, request: Callable[[AdminClient], Mapping[K, Future[T]]]) -> dict[K, T]:
        admin = self.admin

        def listen() -> None:
            admin.poll(0)  # serves the callbacks
            self.clients.raise_if_locked_out()

        try:
            answers = {
                key: outcome(future, "an admin request", self.clients.timeouts.overdue_call, listen)
                for key, future in request(admin).items()
            }
            admin.poll(0)
        except KafkaException as exception:
            # A client does not look again for a controller that has died, or for a leader that a partition once lacked.
            if error_of(exception).code() < 0 and self.admin is admin:
                self.admin = self.clients.admin()
            raise
        self.clients.reached = True
        return answers

    def find(self, name: str, timeout: float = TIMEOUT) -> Topic | None:
        try:
            found = self._ask(lambda admin: admin.describe_topics(TopicCollection([name]), request_timeout=timeout))
        except KafkaException as exception:
            if error_of(exception).code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                return None
            raise
        return Topic(str(found[name].topic_id), len(found[name].partitions))

    def under_replicated(self, name: str) -> dict[int, int]:
        """How many replicas are in sync, for the partitions of which not all are."""
        found = self._ask(lambda admin: admin.describe_topics(TopicCollection([name]), request_timeout=2))[name]
        return {one.id: len(one.isr) for one in found.partitions if len(one.isr) < len(one.replicas)}

    def get(self, name: str, patience: float = 3.0) -> Topic:
        """A topic that has to exist. A broker's view can lag, so its "no" is believed only after so many seconds."""
        deadline = time.monotonic() + patience
        while not (topic := self.find(name)):
            if time.monotonic() > deadline:
                raise KextdError(f"topic {name} does not exist. `kextd run` creates it where it may; check [kafka]")
            time.sleep(0.1)
        return topic

    def starts(self, name: str, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets(name, partitions, OffsetSpec.earliest())

    def ends(self, name: str, partitions: Iterable[int]) -> dict[int, int]:
        """The high watermarks. The last stable offset would not do: committed records can lie beyond it."""
        return self._offsets(name, partitions, OffsetSpec.latest())

    def offsets_at(self, name: str, partitions: Collection[int], start: Start) -> dict[int, int]:
        """Where reading begins. A transaction that is open at the end may still commit, so it is not skipped."""
        if start == "earliest":
            return self.starts(name, partitions)
        ends = self.stable_ends(name, partitions)
        if start == "latest":
            return ends
        found = self._offsets(name, partitions, OffsetSpec.for_timestamp(max(int(start.timestamp() * 1000), 0)))
        return {p: offset if offset >= 0 else ends[p] for p, offset in found.items()}

    def stable_ends(self, name: str, partitions: Iterable[int]) -> dict[int, int]:
        """How far a reader can get now: to the first open transaction."""
        return self._offsets(name, partitions, OffsetSpec.latest(), IsolationLevel.READ_COMMITTED)

    def _offsets(
        self,
        name: str,
        partitions: Iterable[int],
        spec: OffsetSpec,
        level: IsolationLevel = IsolationLevel.READ_UNCOMMITTED,
    ) -> dict[int, int]:
        asked = {TopicPartition(name, partition): spec for partition in partitions}
        found = self._ask(lambda admin: admin.list_offsets(asked, isolation_level=level, request_timeout=TIMEOUT))
        for where, at in found.items():
            if at.offset == OFFSET_INVALID:  # all that librdkafka says of a request that timed out or was cut off
                self.admin = self.clients.admin()
                cause = f"the leader of {name} partition {where.partition} did not answer a request for offsets"
                raise KafkaException(KafkaError(KafkaError._TRANSPORT, cause))
        return {where.partition: at.offset for where, at in found.items()}

    def brokers(self) -> list[int]:
        cluster = self._ask(lambda admin: {0: admin.describe_cluster(request_timeout=TIMEOUT)})[0]
        return [node.id for node in cluster.nodes]

    def members(self) -> list[MemberDescription]:
        """The replicas in the group. A new cluster makes its coordinator only when it is first asked."""
        for seconds in TIMEOUT / 10, TIMEOUT / 10, TIMEOUT / 5, TIMEOUT / 3:
            began = time.monotonic()
            try:
                return self._members(seconds)
            except KafkaException as exception:
                if error_of(exception).code() not in _COORDINATOR_STARTING:
                    raise
            time.sleep(max(began + seconds - time.monotonic(), 0))
        with asking_coordinator("group"):
            return self._members(TIMEOUT)

    def _members(self, seconds: float) -> list[MemberDescription]:
        """If librdkafka times this request out, it aborts the process when the coordinator then appears. So the
        time is kept here, and the request has a client of its own, which takes it along when it is dropped.
        """
        group = self.kafka.group
        deadline = time.monotonic() + seconds
        own = [self.clients.admin()]

        def listen() -> None:
            own[0].poll(0)
            self.clients.raise_if_locked_out()
            if time.monotonic() > deadline:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))

        try:
            asked = own[0].describe_consumer_groups([group], request_timeout=3600)[group]
            return list(outcome(asked, "an admin request", self.clients.timeouts.overdue_call, listen).members)
        except KafkaException as exception:
            if error_of(exception).code() == KafkaError.GROUP_ID_NOT_FOUND:
                return []
            raise
        finally:
            own.clear()  # a traceback would keep it

    def shards(self) -> int:
        return self.get(self.kafka.input_topic).partitions if self.kafka.layout != "topic" else 1

    def ensure_topic(self, name: str) -> Topic:
        """For sending to the input, or to a table's topic."""
        self._ensure({name: (self.kafka.input_partitions, {})})
        return self.get(name)

    def ensure_markers(self) -> str:
        """The topic that markers are written to."""
        if self.kafka.marker_topic:
            self._ensure({self.kafka.marker_topic: (1, {})})
        return self.kafka.marker_topic or self.kafka.input_topic

    def provision(self, *, dry_run: bool = False) -> None:
        """Create what is missing, and check what is there. A dry run only asks whether it could be created."""
        kafka = self.kafka
        found = self.find(kafka.input_topic)
        partitions = found.partitions if found else kafka.input_partitions
        wanted: dict[str, tuple[int, dict[str, str]]] = {name: (1, {}) for name in kafka.topics}
        wanted[kafka.input_topic] = partitions, {}
        wanted[kafka.checkpoint_topic] = shard_count(kafka, partitions), CHECKPOINT_CONFIG
        if kafka.internal_topics:
            wanted[kafka.notes_topic] = 1, INTERNAL_CONFIG
            wanted[kafka.shares_topic] = partitions, INTERNAL_CONFIG
        self._ensure(wanted, dry_run)
        self.check_outputs(may_be_missing=dry_run)
        if kafka.internal_topics and (shares := self.find(kafka.shares_topic)) and shares.partitions > partitions:
            raise KextdError(
                f"topic {kafka.shares_topic} has {shares.partitions} partitions, more than the input's {partitions}, "
                "so no shard would read some. Delete it, and run `kextd reset --start-over` if kextd has run before"
            )

    def input_is_compacted(self) -> bool:
        return "compact" in self.config(self.kafka.input_topic).get("cleanup.policy", "")

    def warn_of_compacted_input(self) -> None:
        if self.input_is_compacted():
            log.warning(
                "the input topic is compacted: of the events that share a key, Kafka may drop all but the last "
                "before kextd reads them. Unless each has a key of its own, set cleanup.policy=delete on it",
                topic=self.kafka.input_topic,
            )

    def check_outputs(self, *, may_be_missing: bool = False) -> int:
        """Raise unless every topic that kextd writes is fit for it. Returns the largest record that all take."""
        kafka = self.kafka
        names = *kafka.outputs, *kafka.internal_topics
        configs = [{} if may_be_missing and not self.find(name) else self.config(name) for name in names]
        checkpoints, solutions, *others = configs
        if (policy := checkpoints.get("cleanup.policy", "compact")) != "compact":
            raise KextdError(
                f"topic {kafka.checkpoint_topic} has cleanup.policy={policy}, so retention would delete state. "
                "Set cleanup.policy=compact on it"
            )
        holds = {kafka.dead_letter_topic: "dead letters", kafka.chosen_topic: "chosen records"}
        for name, config in zip(names[2:], others, strict=True):
            if "compact" in config.get("cleanup.policy", "") and name != kafka.decision_topic:
                raise KextdError(
                    f"topic {name} is compacted, so it would refuse or lose {holds.get(name, 'what shards exchange')}. "
                    "Set cleanup.policy=delete on it"
                )
        if "compact" in solutions.get("cleanup.policy", ""):
            self._throttle.warn(0, "the solution topic is compacted: a solution in parts will lose all but its last")
        ours = self.clients.most_bytes
        most = min(ours, *(int(config.get("max.message.bytes", ours)) for config in configs))
        if most < 16384:
            raise KextdError(f"max.message.bytes is {most} on the client or an output topic; kextd needs 16384")
        return most

    def ensure_shard(self, shard: int, *, dry_run: bool = False) -> str:
        """Shard n keeps its checkpoint in partition n, so the checkpoint topic grows with the input. Returns its id."""
        name = self.kafka.checkpoint_topic
        if (topic := self.get(name)).partitions <= shard:
            wanted = max(self.shards(), shard + 1)
            if not self._change(NewPartitions(name, wanted), dry_run):
                raise KextdError(f"kextd may not add partitions. Run:\n{self._command('alter', name, wanted, {})}")
        return topic.id

    def _ensure(self, wanted: dict[str, tuple[int, dict[str, str]]], dry_run: bool = False) -> None:
        """`wanted` has each topic's number of partitions, and its settings."""
        refused = [
            self._command("create", name, partitions, config)
            for name, (partitions, config) in wanted.items()
            if not self.find(name) and not self._create(name, partitions, config, dry_run)
        ]
        if refused:
            raise KextdError("\n".join(["topics are missing, and kextd may not create them. Run:", *refused]))
        if not dry_run:
            for name in wanted:
                self.get(name, NEW_TOPIC_SECONDS)

    def _create(self, name: str, partitions: int, config: dict[str, str], dry_run: bool) -> bool:
        """A managed cluster may refuse some settings. Only `cleanup.policy` is needed."""
        needed = {key: value for key, value in config.items() if key == "cleanup.policy"}
        if self._change(NewTopic(name, partitions, config=config), dry_run, is_last_try=needed == config):
            return True
        if needed == config or not self._change(NewTopic(name, partitions, config=needed), dry_run):
            return False
        log.warning(
            "the cluster refuses a topic's settings; its own hold", topic=name, refused=sorted(config.keys() - needed)
        )
        return True

    def _change(self, request: NewTopic | NewPartitions, dry_run: bool, *, is_last_try: bool = True) -> bool:
        """Returns whether the change was allowed."""
        if not self.kafka.create_topics:
            return False
        try:
            if isinstance(request, NewTopic):
                self._ask(lambda admin: admin.create_topics([request], request_timeout=TIMEOUT, validate_only=dry_run))
            else:
                self._ask(
                    lambda admin: admin.create_partitions([request], request_timeout=TIMEOUT, validate_only=dry_run)
                )
            log.info("topic set up", topic=request.topic, dry_run=dry_run)
        except KafkaException as exception:
            code = error_of(exception).code()
            if code < 0 or code in (KafkaError.REQUEST_TIMED_OUT, KafkaError.NOT_CONTROLLER):
                raise
            if code not in (KafkaError.TOPIC_ALREADY_EXISTS, KafkaError.INVALID_PARTITIONS):  # by another replica
                tell = log.warning if is_last_try else log.debug
                tell("cannot set up a topic", topic=request.topic, error=self.clients.describe(error_of(exception)))
                return False
        return True

    def _command(self, verb: str, name: str, partitions: int, config: dict[str, str]) -> str:
        options = "".join(f" --config {key}={value}" for key, value in config.items())
        server = f"--bootstrap-server {self.kafka.bootstrap_servers}"
        return f"  kafka-topics.sh {server} --{verb} --topic {name} --partitions {partitions}{options}"

    def config(self, name: str, kind: ResourceType = ResourceType.TOPIC) -> dict[str, str]:
        """The settings of a topic or a broker; none without the right to see them, or if it cannot tell them."""
        if kind == ResourceType.TOPIC:
            self.get(name)
        resource = ConfigResource(kind, name)
        try:
            entries = self._ask(lambda admin: admin.describe_configs([resource], request_timeout=TIMEOUT))[resource]
        except KafkaException as exception:
            if error_of(exception).code() not in (*DENIED, *_UNSUPPORTED):
                raise
            if kind == ResourceType.TOPIC:
                cause = "kextd lacks the DescribeConfigs ACL, or the broker lacks that request"
                self._throttle.warn(name, "cannot check a topic's settings", topic=name, cause=cause)
            return {}
        return {key: entry.value for key, entry in entries.items()}


@contextmanager
def connected(kafka: Kafka) -> Iterator[Topics]:
    """For a command, which does not retry: any Kafka error inside becomes one message."""
    topics = Topics(Clients(kafka))
    with topics.clients.explained():
        yield topics
