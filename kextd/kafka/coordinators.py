"""Whether the cluster can have the coordinators that groups and transactions need."""

from confluent_kafka import KafkaException
from confluent_kafka.admin import ResourceType

from kextd.errors import KextdError
from kextd.kafka.topics import Topics

_INTERNAL = {
    "group": ("__consumer_offsets", "offsets.topic.replication.factor"),
    "transaction": ("__transaction_state", "transaction.state.log.replication.factor"),
}


class NoCoordinator(KextdError):
    """More brokers would cure it, so a cluster that is still starting can look the same."""


def check_coordinators(topics: Topics) -> None:
    """Raise if an internal topic is yet to be made, and wants more replicas than there are brokers."""
    try:
        if not (absent := {kind: key for kind, (name, key) in _INTERNAL.items() if not topics.find(name)}):
            return
        brokers = topics.brokers()
        config = topics.config(str(brokers[0]), ResourceType.BROKER)
    except KafkaException:
        return  # ACLs and managed clusters hide these; the calls that need a coordinator then tell
    if unmet := {kind: key for kind, key in absent.items() if int(config.get(key) or 1) > len(brokers)}:
        raise NoCoordinator(
            f"the cluster has no {' or '.join(unmet)} coordinator: it has {len(brokers)} broker(s), and "
            f"{' and '.join(f'{key}={config[key]}' for key in unmet.values())}. Start more brokers; or, on a single "
            "one, set offsets.topic.replication.factor, transaction.state.log.replication.factor and "
            "transaction.state.log.min.isr to 1"
        )
