"""What passes between a working thread and its replica: how the work goes one way, the word to stop the other."""

import sys
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import structlog
from confluent_kafka import KafkaException

from kextd.codecs.base import Unavailable
from kextd.errors import KextdError
from kextd.kafka.clients import Clients, error_of
from kextd.kafka.watchdog import Overdue, in_local_call
from kextd.logs import Throttle
from kextd.metrics import Reading
from kextd.timeouts import Timeouts

T = TypeVar("T")

_BROKER = "the broker"
_REGISTRY = "the schema registry"


class Abandoned(Exception):
    """The thread was told to stop at a point where it cannot commit."""


class Progress:
    """One thread's signs of life, and what it is waiting for."""

    def __init__(self, timeouts: Timeouts, **labels: object) -> None:
        self._timeouts = timeouts
        self._throttle = Throttle(structlog.get_logger().bind(**labels))
        self._awaited: set[str] = set()
        self._call: object = None
        self.stopping = threading.Event()
        self.silence = 0.0
        """Seconds since the last sign of life, as the replica counts them."""
        self._in_client = 0.0
        self.reading: Reading | None = None
        """A shard's gauges, while it is at work."""

    def alive(self) -> None:
        self.silence = 0.0

    def tick(self) -> None:
        """Show a sign of life during long work, and give the work up if the thread is to stop."""
        self.alive()
        if self.stopping.is_set():
            raise Abandoned

    def waiting_for(self, what: str, **details: object) -> None:
        """Log "waiting for `what`" now and then. The replica is not ready until `done_waiting`."""
        self._awaited.add(what)
        self._throttle.warn(what, f"waiting for {what}", **details)

    def done_waiting(self, what: str | None = None) -> None:
        """With no argument, for anything."""
        self._awaited -= {what} if what else set(self._awaited)

    def pause(self) -> None:
        """Between two tries of something that is away."""
        self.stopping.wait(0.5)
        self.tick()

    def await_broker(self, clients: Clients, ask: Callable[[], T]) -> T:
        """Ask again for as long as the broker is away, and be not ready meanwhile. The shard's state can stay."""
        try:
            while True:
                try:
                    return ask()
                except Overdue:
                    raise
                except KafkaException as exception:
                    clients.raise_if_lasting(error_of(exception))
                    self.waiting_for(_BROKER, **clients.details(error_of(exception)))
                self.pause()
        finally:
            self.done_waiting(_BROKER)

    def await_registry(self, decode: Callable[[], T], measure_lag: Callable[[], int]) -> T:
        """Try again for as long as the schema registry is away. Meanwhile be not ready, and show the lag that grows."""
        try:
            while True:
                try:
                    return decode()
                except Unavailable as error:
                    self.waiting_for(_REGISTRY, error=str(error))
                if self.reading:
                    self.reading = self.reading._replace(consumer_lag=measure_lag())
                self.pause()
        finally:
            self.done_waiting(_REGISTRY)

    def forget_shard(self) -> None:
        self.reading = None

    def going(self) -> bool:
        return not self._awaited and self.silence < self._timeouts.stalled

    def watch(self, thread: threading.Thread, elapsed: float, *, only_calls_client: bool = False) -> None:
        """For the replica: count time that has passed, say where a silent thread is, and raise past the limit."""
        self.silence += elapsed
        call_before = self._call
        self._call = in_local_call.get(thread.ident)
        if only_calls_client or (call_before and call_before is self._call):
            self._in_client += elapsed
        else:
            self._in_client = 0
        silence = self.silence
        if silence >= self._timeouts.stalled:
            if silence >= self._timeouts.stuck or min(silence, self._in_client) >= self._timeouts.stuck_in_client:
                raise KextdError(
                    f"thread {thread.name} has been stuck for {silence:.0f} s, in {_innermost_calls(thread)}. "
                    "Nothing is lost: a restart resumes from the checkpoint"
                )
            self._throttle.warn("silence", "no progress", seconds=round(silence), at=_innermost_calls(thread))


def _innermost_calls(thread: threading.Thread) -> str:
    frame = sys._current_frames().get(thread.ident or 0)
    calls = traceback.extract_stack(frame, limit=8) if frame else []
    return " < ".join(f"{call.name} ({Path(call.filename).name}:{call.lineno})" for call in reversed(calls))
