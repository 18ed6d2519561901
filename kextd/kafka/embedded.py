"""librdkafka's built-in cluster, for `kextd demo`. It speaks the protocol but fences no one."""

from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import Producer
from confluent_kafka.admin import MemberDescription, ResourceType

from kextd.config import Kafka
from kextd.kafka.clients import Clients
from kextd.kafka.topics import Topic, Topics
from kextd.kafka.watchdog import TIMEOUT


class _Topics(Topics):
    """The cluster has no admin API and no topic ids, but it creates any topic that is asked about."""

    def find(self, name: str, timeout: float = TIMEOUT) -> Topic:
        return Topic(name, len(self.admin.list_topics(name, timeout=timeout).topics[name].partitions))

    def config(self, name: str, kind: ResourceType = ResourceType.TOPIC) -> dict[str, str]:
        return {"max.message.bytes": str(self.clients.most_bytes)}

    def members(self) -> list[MemberDescription]:
        return []


@contextmanager
def embedded_broker() -> Iterator[Topics]:
    """A broker on loopback, for as long as the context lasts."""
    host = Producer({"test.mock.num.brokers": 1, "log_level": 2})
    (broker,) = host.list_topics(timeout=TIMEOUT).brokers.values()
    kafka = Kafka(bootstrap_servers=f"{broker.host}:{broker.port}")
    for topic in kafka.input_topic, kafka.solution_topic, kafka.dead_letter_topic, kafka.checkpoint_topic:
        host.list_topics(topic, timeout=TIMEOUT)
    topics = _Topics(Clients(kafka))
    with topics.clients.explained():
        yield topics
    del host
