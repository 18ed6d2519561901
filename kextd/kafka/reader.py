"""A consumer for partitions that are assigned by hand, which notices fetches that can never succeed.

A broker answers a fetch with no records and no error in two cases. Kafka 3.7 drops a read from tiered storage that
takes longer than the fetch may wait. Under a quota, a broker drops an answer that alone would pass the quota.
Asking again in the same way gives the same. So the reader goes on with a client that waits longer, or asks for less.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import cast

import structlog
from confluent_kafka import Consumer, KafkaException, Message, ThrottleEvent, TopicPartition

from kextd.kafka.watchdog import Watched

log = structlog.get_logger()

LOOK_SECONDS = 1.5
LONGER_WAITS = [{"fetch.wait.max.ms": milliseconds} for milliseconds in (500, 2500)]
SMALLER_FETCHES = [{"fetch.max.bytes": size, "message.max.bytes": 1000} for size in (65_536, 1000)]
"""The client refuses fetches that are smaller than `message.max.bytes`. A broker always gives one whole batch."""

Where = tuple[str, int]
"""A topic and a partition."""


class Reader:
    """It has those methods of a `Consumer` that kextd reads with."""

    def __init__(
        self,
        make: Callable[[Mapping[str, object]], Consumer],
        overdue_seconds: float,
        on_throttle: Callable[[float], None],
    ) -> None:
        """`make` takes the properties that override all others. `on_throttle` takes the seconds of a pause."""
        self._make = make
        self._overdue_seconds = overdue_seconds
        self._on_throttle = on_throttle
        self._longer_waits = list(LONGER_WAITS)
        self._smaller_fetches = list(SMALLER_FETCHES)
        self._pauses: list[float] = []
        """Those that the broker has imposed since anything last came."""
        self._overrides: dict[str, object] = {}
        self._starts: dict[Where, int] = {}
        self._positions: dict[Where, int] = {}
        """As of the last look."""
        self._looked_at = time.monotonic()
        self._connect()

    def _connect(self) -> None:
        pauses, on_throttle = self._pauses, self._on_throttle  # a client that knew its reader would never be freed

        def note_pause(event: ThrottleEvent) -> None:
            if event.throttle_time > 0:
                pauses.append(event.throttle_time)
                on_throttle(event.throttle_time)

        self._unwatched = self._make(self._overrides | {"throttle_cb": note_pause})
        self._consumer = cast(Consumer, Watched(self._unwatched, self._overdue_seconds))

    def assign(self, partitions: Sequence[TopicPartition]) -> None:
        self._consumer.assign(list(partitions))
        self._starts = {(one.topic, one.partition): one.offset for one in partitions}
        self._positions = {}

    def incremental_assign(self, partitions: Sequence[TopicPartition]) -> None:
        self._consumer.incremental_assign(list(partitions))
        self._starts |= {(one.topic, one.partition): one.offset for one in partitions}

    def incremental_unassign(self, partitions: Sequence[TopicPartition]) -> None:
        self._consumer.incremental_unassign(list(partitions))
        for one in partitions:
            self._starts.pop((one.topic, one.partition), None)
            self._positions.pop((one.topic, one.partition), None)

    def consume(self, most: int, seconds: float) -> list[Message]:
        messages = self._consumer.consume(most, seconds)
        if messages:
            self._pauses.clear()
        if len(messages) < most and time.monotonic() - self._looked_at >= LOOK_SECONDS:  # else all wait for their turn
            self._look()
        return messages

    def _look(self) -> None:
        """Change the client if its fetches come back empty."""
        asked = [TopicPartition(*where) for where in self._starts]
        before = self._positions
        self._positions = {(one.topic, one.partition): one.offset for one in self._consumer.position(asked)}
        if len(self._pauses) > 1 and self._smaller_fetches:
            self._reconnect("the broker's quota lets no fetch through", self._smaller_fetches.pop(0))
        elif not self._pauses and self._longer_waits:
            still = (where for where, position in self._positions.items() if before.get(where) == position)
            if self._is_withheld(next(filter(self._is_behind, still), None)):
                self._reconnect("fetches come back empty, as from slow tiered storage", self._longer_waits.pop(0))
        self._looked_at = time.monotonic()

    def _next_offset(self, where: Where) -> int:
        """A partition has no position until it has given a record."""
        return self._positions[where] if self._positions[where] >= 0 else self._starts[where]

    def _is_behind(self, where: Where) -> bool:
        """By what the broker's last answer said. This asks nobody."""
        start, end = self._unwatched.get_watermark_offsets(TopicPartition(*where), cached=True)
        return max(self._next_offset(where), start) < end

    def _is_withheld(self, where: Where | None) -> bool:
        """Whether the broker answers, and has committed records to give. An open transaction looks the same."""
        with suppress(KafkaException):
            if where and (span := self._consumer.get_watermark_offsets(TopicPartition(*where), timeout=1)):
                return max(self._next_offset(where), span[0]) < span[1]
        return False

    def _reconnect(self, cause: str, properties: Mapping[str, object]) -> None:
        log.info(f"{cause}; reading on with other settings", settings=properties)
        partitions = [TopicPartition(*where, self._next_offset(where)) for where in self._starts]
        self.close()
        self._overrides |= properties
        self._pauses.clear()
        self._connect()
        self.assign(partitions)

    def position(self, partitions: list[TopicPartition]) -> list[TopicPartition]:
        return self._consumer.position(partitions)

    def committed(self, partitions: list[TopicPartition], seconds: float) -> list[TopicPartition]:
        return self._consumer.committed(partitions, seconds)

    def find_leaders(self, topic: str, seconds: float) -> None:
        """Without this, the first fetch from a partition waits half a second for its leader to be looked up."""
        self._consumer.list_topics(topic, seconds)

    def consumer_group_metadata(self) -> object:
        return self._consumer.consumer_group_metadata()

    def close(self) -> None:
        self._consumer.close()
