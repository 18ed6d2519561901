"""Noticing a reader that gets nothing from a partition that has records for it."""

import time
from collections.abc import Mapping

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from kextd.daemon.progress import Progress
from kextd.kafka.topics import Topics

STARVED_SECONDS = 10.0
"""Then the replica is not ready."""
HOPELESS_SECONDS = 20.0
"""Then the shard starts again, with new clients."""
_AWAITED = "records that the broker has and does not deliver"


class Starvation:
    def __init__(self, topics: Topics, reader: Consumer, progress: Progress) -> None:
        self._topics, self._reader, self._progress = topics, reader, progress
        self._positions: dict[int, int] = {}
        self._seconds: dict[int, float] = {}
        self._checked = time.monotonic()

    def check(self, positions: Mapping[int, int], ends: Mapping[int, int]) -> None:
        """Call it after a read that left the reader with nothing, with the partitions that are not paused."""
        now, topics, name = time.monotonic(), self._topics, self._topics.kafka.input_topic
        if (elapsed := now - self._checked) < 1:
            return
        behind = [TopicPartition(name, p) for p, at in positions.items() if at < ends.get(p, 0)]
        # The reader's own position also moves through a long run of aborted records.
        reached = {at.partition: max(at.offset, positions[at.partition]) for at in self._reader.position(behind)}
        if still := [p for p, at in reached.items() if self._positions.get(p) == at]:
            stable = self._progress.patiently(lambda: topics.stable_ends(name, still))
            still = [p for p in still if reached[p] < stable[p]]  # the others wait behind an open transaction
        self._seconds = {p: self._seconds.get(p, 0) + min(elapsed, 2) for p in still}
        self._positions, self._checked = reached, now

        starved = {p: reached[p] for p, seconds in self._seconds.items() if seconds >= STARVED_SECONDS}
        if not starved:
            self._progress.done_waiting(_AWAITED)
        elif max(self._seconds.values()) < HOPELESS_SECONDS:
            self._progress.waiting_for(_AWAITED, offsets=starved, last_client_error=topics.clients.last_error())
        else:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT, f"nothing came from {name} at offsets {starved}"))
