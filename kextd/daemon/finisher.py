"""Working out the solutions of due streams, without holding up the shard that they belong to."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from typing import NamedTuple

from kextd.daemon.context import Context
from kextd.engine import solutions
from kextd.engine.settle import Due, Settled, settle
from kextd.logs import Throttle

THREADS = 4
LARGE_THREADS = 2
LARGE = 20_000
"""Streams of more elements may take only LARGE_THREADS: they would keep the others waiting, for the GIL too."""
FEW = 40
"""The most elements of a stream in refined mode that is solved on the spot."""
FEW_ON_PAPER = 2000
"""The same in paper mode."""
QUICK_SECONDS = 0.2
"""While streams are solved exactly within this, others like them are solved on the spot too: a thread costs more."""
MOST_STREAMS = 10_000
QUEUE_BYTES = 32 * 2**20
"""A shard stops reading when its part of this waits for a thread. Peeks have a bound of their own."""
SLICE_SECONDS = 0.2
"""How long small streams are solved before the shard gets on with its other work."""


class FinishedStream(NamedTuple):
    """A stream with its solutions."""

    settled: Settled
    parts: list[bytes]
    """The records that its solutions make."""


class _Job(NamedTuple):
    future: "Future[FinishedStream]"
    began: float


class Finisher:
    """Solves a small stream on the spot, and a large one in a thread. Each name keeps its order."""

    def __init__(self, context: Context, max_record_bytes: int) -> None:
        self._clock = context.clock
        self._stalled = context.timeouts.stalled
        self._siblings = context.siblings
        self._metrics = context.metrics
        self._max_record_bytes = max_record_bytes
        self._max_state_bytes = context.settings.limits.max_state_bytes
        self._throttle = Throttle(context.log, seconds=60)
        self._queues: dict[str, deque[Due]] = {}
        """By name. While a stream is in a thread, it stays first in its queue."""
        self._jobs: dict[str, _Job] = {}
        self.count = 0
        """Of the streams in the queues."""
        self.nbytes = 0
        """An estimate of their memory."""
        self._final_bytes = 0
        """The same without the peeks."""
        self._is_effort_usual = context.settings.solver.effort <= 1
        self._quick_size = 0
        """Streams of up to so many elements have lately been quick."""

    def step(self, ready: Iterator[Due]) -> Iterator[FinishedStream]:
        """Take due streams for a while, and yield the solutions that are ready."""
        pause_at = self._clock.monotonic() + SLICE_SECONDS
        for due in ready:
            name = due.stream.name
            if name not in self._queues and self._is_quick(due):
                yield self._solve(due)
            else:
                self._queues.setdefault(name, deque()).append(due)
                self._count_in(due, 1)
            if self._clock.monotonic() >= pause_at:
                break
        for name, job in list(self._jobs.items()):
            seconds = self._clock.monotonic() - job.began
            if job.future.done():
                yield self._collect(name)
            elif seconds > self._stalled:
                self._throttle.warn(0, "a solution is taking long", stream=name, seconds=round(seconds))
        if self._quick_size:
            for name in list(self._queues):
                while self._clock.monotonic() < pause_at and self._is_next_quick(name):
                    yield self._solve(self._dequeue(name))
        self._start_threads()

    def _is_quick(self, due: Due) -> bool:
        if due.stream.plan.system.has_oracle:  # it may take any time, even on a few elements
            return not due.size()
        return due.size() <= max(FEW if due.stream.selection.refined else FEW_ON_PAPER, self._quick_size)

    def _is_next_quick(self, name: str) -> bool:
        return name in self._queues and name not in self._jobs and self._is_quick(self._queues[name][0])

    def _collect(self, name: str) -> FinishedStream:
        self._dequeue(name)
        return self._jobs.pop(name).future.result()

    def _dequeue(self, name: str) -> Due:
        queue = self._queues.pop(name)
        due = queue.popleft()
        self._count_in(due, -1)
        if queue:
            self._queues[name] = queue  # to the back, so that one name cannot keep a thread
        return due

    def _start_threads(self) -> None:
        large = sum(_is_large(self._queues[name][0]) for name in self._jobs)
        for name, queue in self._queues.items():
            if len(self._jobs) == THREADS:
                break
            if name in self._jobs or (large >= LARGE_THREADS and _is_large(queue[0])):
                continue
            large += _is_large(queue[0])
            job = _Job(Future(), self._clock.monotonic())
            self._jobs[name] = job
            # A daemon thread, so that a stop need not wait: the stream is safe in the checkpoint.
            threading.Thread(target=self._work, args=(queue[0], job.future), name="finish", daemon=True).start()

    def oldest_due(self) -> float | None:
        """When the stream that has been longest in the queues became due."""
        return min((queue[0].stream.due_at for queue in self._queues.values()), default=None)

    def is_behind(self, due: int) -> bool:
        """Whether reading should pause, with so many more streams due."""
        is_queue_long = self.count > 2 * THREADS and self._final_bytes >= self._siblings.part_of(
            QUEUE_BYTES, least=2**20
        )
        return is_queue_long or self.count + due >= MOST_STREAMS or self.nbytes >= self._max_state_bytes

    def is_stalled(self) -> bool:
        """Whether every thread has been at its stream for long."""
        now = self._clock.monotonic()
        return bool(self._jobs) and all(now - job.began > self._stalled for job in self._jobs.values())

    def _count_in(self, due: Due, sign: int) -> None:
        change = sign * due.stream.nbytes()
        self.count += sign
        self.nbytes += change
        if not due.barrier.is_peek:
            self._final_bytes += change

    def _work(self, due: Due, future: "Future[FinishedStream]") -> None:
        try:
            future.set_result(self._solve(due))
        except BaseException as error:  # noqa: BLE001 - `step` raises it again
            future.set_exception(error)

    def _solve(self, due: Due) -> FinishedStream:
        began = self._clock.monotonic()
        began_working = time.thread_time()
        size = due.size()
        max_bytes = self._max_record_bytes - len(due.stream.name.encode())
        settled = settle(due)
        results = settled.results
        parts = [part for solution, _ in results for part in solutions.split(solution, max_bytes)]
        seconds = self._clock.monotonic() - began
        self._metrics.finish_seconds.observe(seconds)
        if size > FEW and self._is_effort_usual:
            is_exact = all(solution.certified > 1 - 1e-6 for solution, _ in results)
            # In a thread, most of the time may have gone on waiting for the GIL.
            was_quick = (
                is_exact and time.thread_time() - began_working <= QUICK_SECONDS and seconds <= 10 * QUICK_SECONDS
            )
            self._quick_size = min(max(self._quick_size, 2 * size), LARGE) if was_quick else 0
        return FinishedStream(settled, parts)


def _is_large(due: Due) -> bool:
    return due.size() > LARGE
