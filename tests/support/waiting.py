"""Bounded waits: for a condition, and for a process to freeze."""

import os
import signal
import time
from contextlib import contextmanager


def until(condition, seconds=60, what=None):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out after {seconds} s" + (f": {what()}" if what else "")
        time.sleep(0.05)
    return found


def await_stop(process):
    """Wait until SIGSTOP has reached every thread of a child."""

    def stopped():
        changed, status = os.waitpid(process.pid, os.WUNTRACED | os.WNOHANG)
        assert not changed or os.WIFSTOPPED(status), f"{process.args} exited"
        return changed

    until(stopped, what=lambda: f"{process.args} did not stop")


@contextmanager
def frozen(process):
    process.send_signal(signal.SIGSTOP)
    try:
        await_stop(process)
        yield
    finally:
        process.send_signal(signal.SIGCONT)
