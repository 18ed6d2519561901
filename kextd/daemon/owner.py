"""The thread that owns a shard."""

import gc
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import structlog
from confluent_kafka import KafkaError, KafkaException

from kextd.config import Settings
from kextd.daemon import allocator
from kextd.daemon.context import Context
from kextd.daemon.kafka_connections import connect
from kextd.daemon.layout import Layout
from kextd.daemon.progress import Abandoned, Progress
from kextd.daemon.shard import Shard
from kextd.daemon.siblings import Siblings
from kextd.errors import KextdError
from kextd.kafka.clients import error_of
from kextd.kafka.delivery import hindrance
from kextd.kafka.topics import Topics
from kextd.metrics import Metrics
from kextd.problem.plan import Plan

_VAGUE = KafkaError._TIMED_OUT, KafkaError._MSG_TIMED_OUT, KafkaError._TIMED_OUT_QUEUE
_PROOF = "progress after repeated failures"


class Shared(NamedTuple):
    """What the shards of a replica share."""

    settings: Settings
    plan: Callable[[], Plan]
    topics: Topics
    metrics: Metrics
    group: Callable[[], object]
    """Returns the replica's metadata as a member of the group."""
    siblings: Siblings
    layout: Layout


class Owner(threading.Thread):
    """Keeps a shard running until told to stop. After any Kafka error it starts over from the log."""

    def __init__(self, shared: Shared, number: int, reachable_for: Callable[[], float]) -> None:
        super().__init__(name=f"shard-{number}", daemon=True)
        self._shared = shared
        self.number = number
        self._reachable_for = reachable_for
        self._timeouts = shared.topics.clients.timeouts
        self.progress = Progress(self._timeouts, shard=number)
        self.lost = False
        """Set before it is stopped when a last checkpoint is not wanted."""
        self.unsaved = False
        self.failure: BaseException | None = None
        self._failing_since: float | None = None
        self._delay = 0.1
        self._restores = 0
        """Since the shard last worked."""

    def ready(self) -> bool:
        return self.progress.reading is not None and self.progress.going()

    def run(self) -> None:
        try:
            while not self.progress.stopping.is_set():
                try:
                    self._own()
                except KafkaException as exception:
                    self._failed(error_of(exception))
                gc.collect()  # the collector seldom runs, and a cycle would keep the old state beside the new
                allocator.return_freed_memory()
                self.progress.stopping.wait(self._delay)
        except Abandoned:
            pass
        except BaseException as error:  # noqa: BLE001 - the replica raises it again
            self.failure = error

    def _failed(self, error: KafkaError) -> None:
        clients = self._shared.topics.clients
        now = time.monotonic()
        cause = hindrance(self._shared.topics) if error.code() in _VAGUE else None
        clients.warn("shard will be restored", error, shard=self.number, cause=cause)
        self._failing_since = self._failing_since or now
        self._delay = min(2 * self._delay, 3.0)
        if now - self._failing_since > self._reachable_for() + self._timeouts.out_of_touch:
            self._failing_since = now  # an outage explains the failures so far
            self._restores = 0
        if now - self._failing_since > self._timeouts.failing:
            raise KextdError(
                f"shard {self.number} has failed for {self._timeouts.failing:g} s though the broker answers: "
                f"{cause or clients.describe(error)}. Nothing is lost: a restart resumes from the checkpoint"
            )

    def _own(self) -> None:
        progress = self.progress
        progress.tick()
        progress.done_waiting()
        with ExitStack() as resources:
            shard = self._restore(resources)
            resources.callback(progress.forget_shard)
            progress.tick()
            self.unsaved = True
            shard.commit()  # proves the right to write, before the shard counts as ready
            allocator.return_freed_memory()
            if self._failing_since is not None:
                self._restores += 1
            began = time.monotonic()
            offsets = shard.head.offsets
            while not progress.stopping.is_set():
                if self._failing_since:
                    has_lasted = time.monotonic() - began > self._timeouts.recovered
                    self._note_recovery(has_lasted or shard.head.offsets != offsets)
                progress.alive()
                progress.reading = shard.reading()
                shard.step()
            if not self.lost:
                shard.commit()
                self.unsaved = False

    def _restore(self, resources: ExitStack) -> Shard:
        settings, plan, topics, metrics, group, siblings, layout = self._shared
        log = structlog.get_logger().bind(shard=self.number)
        context = Context(self.number, settings, plan(), time, self.progress, metrics, log, siblings, self._timeouts)
        with metrics.restore_seconds.time():
            return Shard(context, *connect(context, topics, layout, group, resources))

    def _note_recovery(self, recovered: bool) -> None:
        """A shard that restores well and then fails again would otherwise look ready most of the time."""
        if recovered:
            self._failing_since = None
            self._delay = 0.1
            self._restores = 0
            self.progress.done_waiting(_PROOF)
        elif self._restores > 2:
            self.progress.waiting_for(_PROOF, restores=self._restores)
