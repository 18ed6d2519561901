"""Bounded waits: for a condition, and for a process to freeze."""

import signal
import time
from contextlib import contextmanager, suppress
from pathlib import Path


def until(condition, seconds=60, what=None):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out after {seconds} s" + (f": {what()}" if what else "")
        time.sleep(0.05)
    return found


def await_stop(process):
    """Wait until SIGSTOP has reached every thread of a process."""

    def stopped():
        assert process.poll() is None, f"{process.args} exited"
        with suppress(FileNotFoundError, ProcessLookupError):  # a thread has just ended
            return all("State:\tT" in path.read_text() for path in Path(f"/proc/{process.pid}").glob("task/*/status"))

    until(stopped, what=lambda: f"{process.args} did not stop")


@contextmanager
def frozen(process):
    process.send_signal(signal.SIGSTOP)
    try:
        await_stop(process)
        yield
    finally:
        process.send_signal(signal.SIGCONT)
