"""`kextd run`: the process around a replica. Signals, the HTTP server and the exit code."""

import gc
import os
import signal
import threading
from contextlib import suppress
from typing import NoReturn

import structlog

from kextd import config, logs, metrics
from kextd.cli import options
from kextd.daemon.replica import Replica
from kextd.errors import KextdError

log = structlog.get_logger()
LEAVE_SECONDS = 3.0
"""Time to leave the group, on top of checkpoint.shutdown_seconds."""


def run(config_path: options.Config = None) -> None:
    """Run the daemon. SIGTERM or Ctrl-C makes it checkpoint and exit."""
    settings = config.load(config_path)
    logs.configure(settings.log.level)
    _allow_many_open_files()
    replica = Replica(settings)
    allowed = settings.checkpoint.shutdown_seconds + LEAVE_SECONDS
    deadline = threading.Timer(allowed, _exit, [1, f"the broker did not let kextd stop within {allowed:g} s"])

    def stop(*_: object) -> None:
        replica.stopping = True
        with suppress(RuntimeError):  # a second signal leaves the first deadline as it is
            deadline.start()

    for number in signal.SIGTERM, signal.SIGINT:
        signal.signal(number, stop)
    gc.set_threshold(100_000, 20, 20)  # batches and indexes hold no cycles: walking them is wasted time
    probes = {"/healthz": replica.healthy, "/readyz": replica.ready}
    try:
        with metrics.serve(settings.http.host, settings.http.port, replica.metrics, probes) as port:
            log.info(
                "starting", k=settings.problem.k(), mode=settings.solver.mode, layout=settings.kafka.layout, port=port
            )
            replica.run()
    except KextdError as error:
        _exit(1, str(error))
    except Exception:
        log.exception("crashed; nothing is lost, and a restart resumes from the checkpoint")
        os._exit(1)
    _exit(0, "stopped")


def _allow_many_open_files() -> None:
    """A shard's clients take 16 descriptors or more, and one replica may be left with every shard."""
    with suppress(ImportError, ValueError, OSError):  # Windows has no such limit, and macOS may refuse
        import resource

        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _exit(code: int, why: str) -> NoReturn:
    """Exit at once: the interpreter's own shutdown would wait on, or crash in, a running finish."""
    (log.error if code else log.info)(why)
    os._exit(code)
