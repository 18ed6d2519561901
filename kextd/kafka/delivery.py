"""Waiting for a transaction's records to be delivered, and finding out why they are not."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress

from confluent_kafka import KafkaError, KafkaException, Producer

from kextd.kafka.topics import Topics

_COORDINATORS = "__transaction_state", "__consumer_offsets"


class Delivery:
    """The delivery of one transaction's records."""

    def __init__(self, producer: Producer, topics: Topics, on_delay: Callable[[str | None], None]) -> None:
        """`on_delay` is called again and again once it has taken long, with the cause if that is known."""
        self._producer = producer
        self._topics = topics
        self._timeouts = topics.clients.timeouts
        self._on_delay = on_delay
        self._asked_at = time.monotonic()

    def drain(self) -> None:
        """Wait for as long as the queue gets shorter. The transaction's own time-out bounds that."""
        queued = 0
        moved_at = time.monotonic()
        while left := self._producer.flush(self._timeouts.slow_delivery / 3):
            now = time.monotonic()
            if left != queued or self._topics.clients.is_throttled():
                queued = left
                moved_at = now
            elif now - moved_at > self._timeouts.delivery:
                cause = f"the broker has taken none of {left:,} records in {self._timeouts.delivery:g} s"
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT, cause))
            self.meanwhile()

    def meanwhile(self) -> None:
        """Call it while waiting for room in the queue."""
        if time.monotonic() - self._asked_at >= self._timeouts.slow_delivery:
            self._on_delay(hindrance(self._topics))
            self._asked_at = time.monotonic()


def hindrance(topics: Topics) -> str | None:
    """Why writes are slow or fail. The client retries both causes in silence, and then reports only a time-out."""
    if topics.clients.is_throttled():
        return "the broker throttles kextd: raise the producer_byte_rate of its quota, or hold less state"
    kafka = topics.kafka
    return _short_of_replicas(topics, [*kafka.outputs, *kafka.internal_topics, *_COORDINATORS])


def _short_of_replicas(topics: Topics, names: Iterable[str]) -> str | None:
    for name in names:
        try:
            lacking = topics.under_replicated(name)
        except KafkaException as exception:
            if exception.args[0].code() < 0:  # the broker is away
                return None
            continue
        with suppress(KafkaException):
            least = int(topics.config(name).get("min.insync.replicas", 1)) if lacking else 0
            for partition, in_sync in lacking.items():
                if in_sync < least:
                    return (
                        f"{name} partition {partition} has {in_sync} in-sync replica(s), and min.insync.replicas is "
                        f"{least}: bring its brokers back"
                    )
    return None
