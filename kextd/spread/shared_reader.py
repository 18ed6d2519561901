"""One consumer for several threads, each of which reads some partitions from offsets of its own."""

import threading
import time
from collections import deque
from collections.abc import Mapping

from confluent_kafka import KafkaError, Message, TopicPartition

from kextd.kafka.reader import Reader, Where
from kextd.kafka.watchdog import TIMEOUT

BATCH = 500
MOST_BYTES = 8 * 2**20
"""While a subscription has so much that its thread has not taken, nothing is read for any."""
_OVERHEAD = 300
_FRESH_SECONDS = 0.01


class Subscription:
    """What one thread reads: the records, the ends of partitions, and the errors that a consumer of its own would."""

    def __init__(self, offsets: Mapping[Where, int]) -> None:
        self.offsets = dict(offsets)
        """What lies below these has been put."""
        self._messages: deque[Message] = deque()
        self._bytes_put = 0
        self._bytes_taken = 0
        self.has_news = threading.Event()

    def is_full(self) -> bool:
        return self._bytes_put - self._bytes_taken >= MOST_BYTES

    def put(self, message: Message) -> None:
        self._messages.append(message)
        self._bytes_put += len(message) + _OVERHEAD
        if not self.has_news.is_set():
            self.has_news.set()

    def take(self) -> list[Message]:
        self.has_news.clear()
        taken = [self._messages.popleft() for _ in range(min(len(self._messages), BATCH))]
        self._bytes_taken += sum(map(len, taken)) + _OVERHEAD * len(taken)
        if self._messages:
            self.has_news.set()
        return taken


class SharedReader:
    """It has no thread of its own: whichever polls reads for all. It goes back for a newcomer that is behind."""

    def __init__(self, consumer: Reader) -> None:
        self._consumer = consumer
        self._reading = threading.Lock()
        self._read_at = 0.0
        self._subscribed: set[Subscription] = set()
        self._served: set[Subscription] = set()
        """Those that the consumer's assignment was made for."""
        self._by_partition: dict[Where, list[Subscription]] = {}

    def subscribe(self, subscription: Subscription) -> None:
        self._subscribed.add(subscription)

    def unsubscribe(self, subscription: Subscription) -> None:
        self._subscribed.discard(subscription)

    def poll(self, subscription: Subscription, seconds: float) -> list[Message]:
        """What has come, or what comes first within so long."""
        if subscription.has_news.is_set():
            seconds = 0
        if not self._read(seconds) and seconds:
            subscription.has_news.wait(seconds)
        return subscription.take()

    def has_news(self, subscription: Subscription) -> bool:
        """Many ask in a row, so the consumer is asked only for the first."""
        if time.monotonic() - self._read_at > _FRESH_SECONDS:
            self._read(0)
        return subscription.has_news.is_set()

    def _read(self, seconds: float) -> bool:
        """Returns False if another thread is at it, or has to take what it was given first."""
        if not self._reading.acquire(blocking=False):
            return False
        try:
            if (subscribed := self._subscribed.copy()) != self._served:
                self._assign(subscribed)
            if any(subscription.is_full() for subscription in self._served):
                return False
            messages = self._consumer.consume(1, seconds) if seconds else []
            for message in messages + self._consumer.consume(BATCH, 0):
                self._deal(message)
            self._read_at = time.monotonic()
            return True
        finally:
            self._reading.release()

    def _assign(self, subscriptions: set[Subscription]) -> None:
        by_partition: dict[Where, list[Subscription]] = {}
        for subscription in subscriptions:
            for where in subscription.offsets:
                by_partition.setdefault(where, []).append(subscription)
        for topic in {topic for topic, _ in by_partition} - {topic for topic, _ in self._by_partition}:
            self._consumer.find_leaders(topic, TIMEOUT)
        self._served = set()
        starts = {where: min(one.offsets[where] for one in some) for where, some in by_partition.items()}
        self._consumer.assign([TopicPartition(*where, offset) for where, offset in starts.items()])
        self._served = subscriptions
        self._by_partition = by_partition

    def _deal(self, message: Message) -> None:
        where = message.topic() or "", message.partition() or 0
        error = message.error()
        if error and error.code() != KafkaError._PARTITION_EOF:
            for subscription in self._by_partition.get(where, self._served):
                subscription.put(message)
            return
        reached = (message.offset() or 0) + (0 if error else 1)
        for subscription in self._by_partition.get(where, ()):
            if reached > subscription.offsets[where]:
                subscription.offsets[where] = reached
                subscription.put(message)
