"""One request to the broker for all the shards that have the same question."""

import math
import threading
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Generic, TypeVar

from confluent_kafka import KafkaException

from kextd.kafka.clients import Clients
from kextd.kafka.topics import Topic, Topics
from kextd.kafka.watchdog import TIMEOUT

T = TypeVar("T")
_OffsetsRequest = Callable[[str, Iterable[int]], dict[int, int]]

PATIENCE_SECONDS = 1.0
"""A thread that has waited so long for another's request makes its own."""
GATHER_SECONDS = 0.003
"""How long a request waits for others to join it, if the last one had several."""
APART_SECONDS = 30.0
"""After a failure each asks for itself for so long, so that a partition with no leader holds up only its own shard."""


class _Round(Generic[T]):
    """The threads that share a request."""

    def __init__(self) -> None:
        self.partitions: set[int] = set()
        self.count = 0
        self.is_over = threading.Event()
        self.answer: tuple[T] | None = None


class Question(Generic[T]):
    """Threads that ask while a request is under way share the next one. So no answer is older than its question."""

    def __init__(self, request: Callable[[set[int]], T]) -> None:
        """`request` takes the partitions that any of them asks about."""
        self._request = request
        self._joining = threading.Lock()
        self._asking = threading.Lock()
        self._next = _Round[T]()
        self._was_shared = False
        self._failed_at = -math.inf

    def ask(self, partitions: set[int]) -> T:
        if time.monotonic() - self._failed_at < APART_SECONDS:
            return self._request(partitions)
        with self._joining:
            joined = self._next
            joined.partitions |= partitions
            joined.count += 1
            is_leader = joined.count == 1
        if is_leader:
            self._lead(joined, partitions)
        else:
            joined.is_over.wait(PATIENCE_SECONDS)
        return joined.answer[0] if joined.answer else self._request(partitions)

    def _lead(self, joined: _Round[T], own: set[int]) -> None:
        if self._was_shared:
            time.sleep(GATHER_SECONDS)
        has_turn = self._asking.acquire(timeout=PATIENCE_SECONDS)
        with self._joining:
            self._was_shared = joined.count > 1
            self._next = _Round()
        try:
            if has_turn:
                joined.answer = (self._request(joined.partitions),)
        except KafkaException:
            self._failed_at = time.monotonic()
            if joined.partitions == own:
                raise
        finally:
            if has_turn:
                self._asking.release()
            joined.is_over.set()


class JointTopics(Topics):
    """`Topics` for the shards of a replica, which all keep asking about the same few."""

    def __init__(self, clients: Clients) -> None:
        super().__init__(clients)
        self._finds: dict[str, Question[Topic | None]] = {}
        self._offset_questions: dict[tuple[_OffsetsRequest, str], Question[dict[int, int]]] = {}

    def find(self, name: str, timeout: float = TIMEOUT) -> Topic | None:
        find = super().find
        if timeout != TIMEOUT:
            return find(name, timeout)
        if name not in self._finds:
            self._finds[name] = Question(lambda _: find(name))
        return self._finds[name].ask(set())

    def ends(self, name: str, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets_jointly(super().ends, name, partitions)

    def stable_ends(self, name: str, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets_jointly(super().stable_ends, name, partitions)

    def _offsets_jointly(self, request: _OffsetsRequest, name: str, partitions: Iterable[int]) -> dict[int, int]:
        if (request, name) not in self._offset_questions:
            self._offset_questions[request, name] = Question(partial(request, name))
        wanted = list(partitions)
        found = self._offset_questions[request, name].ask(set(wanted))
        return {partition: found[partition] for partition in wanted}
