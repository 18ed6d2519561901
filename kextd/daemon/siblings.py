"""How the shards of one replica divide its buffers and its time."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

from confluent_kafka import KafkaException

POLL_SECONDS = 0.02
"""How long a shard waits for records, if it has the replica to itself."""
TURNS = 400
"""How often in a second all shards together look for work."""
FEW = 3
"""So few shards do not rest: it would save little, and delay the first event."""
LOOK_SECONDS = 0.1
"""How often the poller asks, for each shard that rests, whether anything has come."""


class _Sleeper:
    """A shard at rest. The lock keeps it from using its clients while the poller does."""

    def __init__(self, has_news: Callable[[], bool]) -> None:
        self._has_news = has_news
        self._lock = threading.Lock()
        self._woken = threading.Event()

    def sleep(self, seconds: float) -> None:
        self._woken.wait(seconds)
        with self._lock:
            self._woken.set()

    def look(self) -> None:
        with self._lock:
            if self._woken.is_set():
                return
            with suppress(KafkaException):  # it is for the shard to meet
                if not self._has_news():
                    return
            self._woken.set()


class Siblings:
    """The shards that a replica runs. What each may use follows from how many there are.

    Waking a thread costs far more than asking a client whether it has records. So shards with nothing to do sleep, and
    one thread, the poller, asks for all of them.
    """

    def __init__(self, count: int = 1) -> None:
        self.count = count
        """The replica keeps it up to date."""
        self._lock = threading.Lock()
        self._sleepers: set[_Sleeper] = set()
        self._poller: threading.Thread | None = None

    def part_of(self, total: int, *, least: int) -> int:
        """One shard's part of a budget."""
        return max(total // self.count, least)

    def poll_seconds(self) -> float:
        return max(self.count / TURNS, POLL_SECONDS)

    def may_rest(self) -> bool:
        return self.count > FEW

    def rest(self, seconds: float, has_news: Callable[[], bool]) -> None:
        """Sleep for so long, or until `has_news`, which is called on another thread, returns True."""
        sleeper = _Sleeper(has_news)
        with self._lock:
            self._sleepers.add(sleeper)
            if not (self._poller and self._poller.is_alive()):
                self._poller = threading.Thread(target=self._poll, name="poller", daemon=True)
                self._poller.start()
        sleeper.sleep(seconds)
        with self._lock:
            self._sleepers.remove(sleeper)

    def _poll(self) -> None:
        while True:
            time.sleep(LOOK_SECONDS)
            with self._lock:
                sleepers = list(self._sleepers)
                if not sleepers:
                    self._poller = None
                    return
            for sleeper in sleepers:
                sleeper.look()
