"""A bound on every call into the Kafka client, whose own time-outs cannot be trusted."""

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import TypeVar

import structlog
from confluent_kafka import KafkaError, KafkaException

log = structlog.get_logger()
T = TypeVar("T")

TIMEOUT = 10.0
"""Seconds that one request to the broker may take."""
_SLICE = 0.1
LOST = KafkaError(KafkaError._FATAL, "the Kafka client failed for good; its own log lines have the cause", fatal=True)
"""What a `SystemError` stands for. The client loses a fatal error's exception if it goes on to call its logger."""
_LOCAL = "consume", "produce", "position"
"""These touch only the client's own queues. They stay on the caller's thread, where records are cheaper to read."""

in_local_call: dict[int | None, object] = {}
"""The threads that are in such a call, each with a token that is new for every call, for whoever watches them."""

has_closed_any = threading.Event()
"""Set once a consumer is told to close. It may still be at it when the process is to exit."""

_Job = tuple[Callable[[], object], Future[object]]


class Overdue(KafkaException):
    """A call did not return. Its client is of no further use."""


def outcome(future: Future[T], call: str, seconds: float, meanwhile: Callable[[], object] = lambda: None) -> T:
    """Wait for a client's answer. Counting slices leaves out any time that the process was frozen."""
    try:
        for _ in range(round(seconds / _SLICE)):
            with suppress(TimeoutError):
                return future.result(_SLICE)
            meanwhile()
    finally:
        del future  # it holds its exception, whose traceback holds this frame and the caller's state
    log.warning("a call into the Kafka client is overdue; the client is dropped", call=call, seconds=seconds)
    raise _overdue(call, seconds)


def _overdue(call: str, seconds: float) -> Overdue:
    return Overdue(KafkaError(KafkaError._TIMED_OUT, f"{call} did not return in {seconds:g} s"))


class Watched:
    """Stands in for a client, and makes its calls on a thread that can be left behind.

    That thread is also never inside an `except` block. There, on Python 3.11, a client call that raises
    would keep the exception being handled alive for good, and with it all that its frames refer to.
    """

    def __init__(self, client: object, seconds: float) -> None:
        """A call that takes so many `seconds` is overdue."""
        self._seconds = seconds
        self._client = client
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._stuck_in: str | None = None
        threading.Thread(target=_work, args=(self._jobs,), name="kafka-call", daemon=True).start()
        weakref.finalize(self, self._jobs.put, None)

    def __getattr__(self, name: str) -> object:
        method = getattr(self._client, name)
        if name not in _LOCAL:
            return partial(self._call, name, method)
        return vars(self).setdefault(name, partial(_call_here, method))  # found at once, the next time

    def _call(self, name: str, method: Callable[..., object], /, *args: object, **kwargs: object) -> object:
        if self._stuck_in:
            raise _overdue(self._stuck_in, self._seconds)
        try:
            return outcome(self._submit(partial(method, *args, **kwargs)), name, self._seconds)
        except Overdue:
            self._stuck_in = name
            raise

    def _submit(self, call: Callable[[], object]) -> Future[object]:
        self._jobs.put((call, future := Future[object]()))
        return future

    def close(self) -> None:
        """Close a consumer, in the background: that can hang, and a reader has nothing to commit."""
        has_closed_any.set()
        self._submit(self._client.close)  # type: ignore[attr-defined]


def _call_here(method: Callable[..., object], /, *args: object, **kwargs: object) -> object:
    in_local_call[thread := threading.get_ident()] = object()
    try:
        return method(*args, **kwargs)
    except SystemError:
        raise KafkaException(LOST) from None
    finally:
        del in_local_call[thread]


def _work(jobs: SimpleQueue[_Job | None]) -> None:
    while job := jobs.get():
        call, future = job
        try:
            result = call()
        except SystemError:
            settle = partial(future.set_exception, KafkaException(LOST))
        except BaseException as error:  # noqa: BLE001 - the caller raises it again
            settle = partial(future.set_exception, error.with_traceback(None))
        else:
            settle = partial(future.set_result, result)
            del result
        del job, call, future  # first, so that the client is never destroyed here, in a race with the process's exit
        settle()
        del settle
