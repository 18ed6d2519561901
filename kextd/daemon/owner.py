"""The thread that owns a shard."""

import threading
import time
from contextlib import ExitStack

from confluent_kafka import KafkaException

from kextd.daemon.pulse import Abandoned, Pulse
from kextd.daemon.shard import Context, Shard
from kextd.kafka.clients import error_of
from kextd.metrics import Reading


class Owner(threading.Thread):
    """Keeps a shard running until told to stop. After any Kafka error it starts over from the log."""

    def __init__(self, context: Context, number: int) -> None:
        super().__init__(name=f"shard-{number}", daemon=True)
        self.context, self.number = context, number
        self.pulse = Pulse(context.topics.clients)
        self.lost = False
        """Set before it is stopped when a last checkpoint is not wanted."""
        self.reading: Reading | None = None
        """None until the shard is restored."""
        self.unsaved = False
        self.failure: BaseException | None = None

    def run(self) -> None:
        delay = 0.1
        try:
            while not self.pulse.stopping.is_set():
                began = time.monotonic()
                try:
                    self._own()
                except KafkaException as exception:
                    self.context.topics.clients.warn("shard will be restored", error_of(exception), shard=self.number)
                    delay = 0.1 if time.monotonic() - began > 30 else min(2 * delay, 3.0)
                    self.pulse.stopping.wait(delay)
        except Abandoned:
            pass
        except BaseException as error:  # noqa: BLE001 - the replica raises it again
            self.failure = error

    def _own(self) -> None:
        self.pulse.tick()
        try:
            with ExitStack() as resources:
                with self.context.metrics.restore_seconds.time():
                    shard = Shard(self.context, self.number, self.pulse, resources)
                self.pulse.tick()
                self.unsaved = True
                shard.commit()  # proves the right to write, before the shard counts as ready
                while not self.pulse.stopping.is_set():
                    self.pulse.ticked, self.reading = time.monotonic(), shard.reading()
                    shard.step()
                if not self.lost:
                    shard.commit()
                    self.unsaved = False
        finally:
            self.reading = None
