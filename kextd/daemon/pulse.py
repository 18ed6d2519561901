"""What passes between a shard's thread and its replica: signs of life one way, the word to stop the other."""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

from confluent_kafka import KafkaException

from kextd.kafka.clients import Clients, error_of

T = TypeVar("T")


class Abandoned(Exception):
    """The shard was told to stop at a point where it cannot commit."""


class Pulse:
    def __init__(self, clients: Clients) -> None:
        self._clients = clients
        self.stopping = threading.Event()
        self.ticked = time.monotonic()

    def tick(self) -> None:
        """Show a sign of life during long work, and give the work up if the shard is to stop."""
        self.ticked = time.monotonic()
        if self.stopping.is_set():
            raise Abandoned

    def patiently(self, ask: Callable[[], T]) -> T:
        """Ask the broker until it answers. A question changes nothing, so the state can stay."""
        while True:
            try:
                return ask()
            except KafkaException as exception:
                self._clients.warn("waiting for the broker", error_of(exception))
                self.stopping.wait(0.5)
                self.tick()
