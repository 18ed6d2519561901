"""Asking about topics, and creating those that are missing."""

import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import structlog
from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import ConfigResource, NewPartitions, NewTopic, OffsetSpec, ResourceType

from kextd.config import Kafka
from kextd.errors import KextdError
from kextd.kafka.clients import TIMEOUT, Clients, error_of
from kextd.logs import Throttle

log = structlog.get_logger()
T = TypeVar("T")

CHECKPOINT_CONFIG = {
    "cleanup.policy": "compact",
    # The open segment is never compacted, so its size and age bound what a restore has to read.
    "segment.bytes": str(64 * 2**20),
    "segment.ms": str(3_600_000),
}


class Topic(NamedTuple):
    id: str
    partitions: int


class Topics:
    """Safe to share between threads. A method raises KafkaException when the broker does not answer."""

    def __init__(self, clients: Clients) -> None:
        self.clients, self.kafka = clients, clients.kafka
        self.admin = clients.admin()
        self._reached = False
        self._throttle = Throttle(log, seconds=3600)

    def wait(self, future: "Future[T]") -> T:
        while True:
            try:
                result = future.result(0.1)
            except TimeoutError:
                self.admin.poll(0)  # serves the error callback
                if not self._reached:
                    self.clients.raise_if_locked_out()
            else:
                self._reached = True
                return result

    def find(self, name: str, timeout: float = TIMEOUT) -> Topic | None:
        try:
            found = self.wait(self.admin.describe_topics(TopicCollection([name]), request_timeout=timeout)[name])
        except KafkaException as exception:
            if error_of(exception).code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                return None
            raise
        return Topic(str(found.topic_id), len(found.partitions))

    def get(self, name: str) -> Topic:
        """A topic that has to exist. A broker's view can lag, so one "no" is not believed."""
        for _ in range(10):
            if topic := self.find(name):
                return topic
            time.sleep(0.3)
        raise KextdError(f"topic {name} does not exist. `kextd run` creates it where it may; check [kafka]")

    def starts(self, name: str, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets(name, partitions, OffsetSpec.earliest())

    def ends(self, name: str, partitions: Iterable[int]) -> dict[int, int]:
        """The high watermarks. The last stable offset would not do: committed records can lie beyond it."""
        return self._offsets(name, partitions, OffsetSpec.latest())

    def _offsets(self, name: str, partitions: Iterable[int], spec: OffsetSpec) -> dict[int, int]:
        asked = {TopicPartition(name, partition): spec for partition in partitions}
        futures = self.admin.list_offsets(
            asked, isolation_level=IsolationLevel.READ_UNCOMMITTED, request_timeout=TIMEOUT
        )
        return {where.partition: self.wait(future).offset for where, future in futures.items()}

    def members(self) -> list[str]:
        """The member ids of the replicas in the group."""
        futures = self.admin.describe_consumer_groups([self.kafka.group], request_timeout=TIMEOUT)
        try:
            return [member.member_id for member in self.wait(futures[self.kafka.group]).members]
        except KafkaException as exception:
            if error_of(exception).code() == KafkaError.GROUP_ID_NOT_FOUND:
                return []
            raise

    def shards(self) -> int:
        return self.get(self.kafka.input_topic).partitions if self.kafka.layout == "keyed" else 1

    def ensure_input(self) -> Topic:
        self._ensure({self.kafka.input_topic: (self.kafka.input_partitions, {})})
        return self.get(self.kafka.input_topic)

    def provision(self) -> None:
        """Create what is missing, and check what is there."""
        kafka = self.kafka
        found = self.find(kafka.input_topic)
        partitions = found.partitions if found else kafka.input_partitions
        self._ensure(
            {
                kafka.input_topic: (partitions, {}),
                kafka.solution_topic: (1, {}),
                kafka.dead_letter_topic: (1, {}),
                kafka.checkpoint_topic: (partitions if kafka.layout == "keyed" else 1, CHECKPOINT_CONFIG),
            }
        )
        self.check_outputs()

    def check_outputs(self) -> int:
        """Raise unless every topic that kextd writes is fit for it. Returns the largest record that all take."""
        kafka = self.kafka
        outputs = kafka.checkpoint_topic, kafka.solution_topic, kafka.dead_letter_topic
        checkpoints, solutions, dead_letters = configs = [self._config(name) for name in outputs]
        if (policy := checkpoints.get("cleanup.policy", "compact")) != "compact":
            raise KextdError(
                f"topic {kafka.checkpoint_topic} has cleanup.policy={policy}, so retention would delete state. "
                "Set cleanup.policy=compact on it"
            )
        if "compact" in dead_letters.get("cleanup.policy", ""):
            raise KextdError(
                f"topic {kafka.dead_letter_topic} is compacted, so it would refuse or lose dead letters. "
                "Set cleanup.policy=delete on it"
            )
        if "compact" in solutions.get("cleanup.policy", ""):
            self._throttle.warn(0, "the solution topic is compacted: a solution in parts will lose all but its last")
        ours = self.clients.most_bytes
        most = min(ours, *(int(config.get("max.message.bytes", ours)) for config in configs))
        if most < 16384:
            raise KextdError(f"max.message.bytes is {most} on the client or an output topic; kextd needs 16384")
        return most

    def ensure_shard(self, shard: int) -> str:
        """Shard n keeps its checkpoint in partition n, so the checkpoint topic grows with the input. Returns its id."""
        name = self.kafka.checkpoint_topic
        if (topic := self.get(name)).partitions <= shard:
            wanted = max(self.shards(), shard + 1)
            if not self._change(self.admin.create_partitions, NewPartitions(name, wanted)):
                raise KextdError(f"kextd may not add partitions. Run:\n{self._command('alter', name, wanted, {})}")
        return topic.id

    def _ensure(self, wanted: dict[str, tuple[int, dict[str, str]]]) -> None:
        refused = [
            self._command("create", name, partitions, config)
            for name, (partitions, config) in wanted.items()
            if not self.find(name)
            and not self._change(self.admin.create_topics, NewTopic(name, partitions, config=config))
        ]
        if refused:
            raise KextdError("\n".join(["topics are missing, and kextd may not create them. Run:", *refused]))
        for name in wanted:
            self.get(name)

    def _change(self, call: Any, request: Any) -> bool:
        """Returns whether the change was allowed."""
        if not self.kafka.create_topics:
            return False
        try:
            self.wait(call([request], request_timeout=TIMEOUT)[request.topic])
            log.info("topic set up", topic=request.topic)
        except KafkaException as exception:
            code = error_of(exception).code()
            if code < 0 or code in (KafkaError.REQUEST_TIMED_OUT, KafkaError.NOT_CONTROLLER):
                raise
            if code not in (KafkaError.TOPIC_ALREADY_EXISTS, KafkaError.INVALID_PARTITIONS):  # by another replica
                log.warning("cannot set up a topic", topic=request.topic, error=error_of(exception).str())
                return False
        return True

    def _command(self, verb: str, name: str, partitions: int, config: dict[str, str]) -> str:
        options = "".join(f" --config {key}={value}" for key, value in config.items())
        server = f"--bootstrap-server {self.kafka.bootstrap_servers}"
        return f"  kafka-topics.sh {server} --{verb} --topic {name} --partitions {partitions}{options}"

    def _config(self, name: str) -> dict[str, str]:
        self.get(name)
        resource = ConfigResource(ResourceType.TOPIC, name)
        try:
            entries = self.wait(self.admin.describe_configs([resource], request_timeout=TIMEOUT)[resource])
        except KafkaException as exception:
            if error_of(exception).code() != KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise
            self._throttle.warn(name, "cannot check a topic's settings without the DescribeConfigs ACL", topic=name)
            return {}
        return {key: entry.value for key, entry in entries.items()}


@contextmanager
def connected(kafka: Kafka) -> Iterator[Topics]:
    """For a command, which does not retry: any Kafka error inside becomes one message."""
    topics = Topics(Clients(kafka))
    with topics.clients.explained():
        yield topics
