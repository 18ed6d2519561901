"""`kextd run`: the process around a replica. Signals, the HTTP server and the exit code."""

import gc
import os
import signal
import threading
from contextlib import suppress
from typing import NoReturn

import structlog
import typer

from kextd import config, logs, metrics
from kextd.cli import options
from kextd.daemon import allocator
from kextd.daemon.replica import LEAVE_SECONDS, Replica
from kextd.errors import KextdError
from kextd.kafka.clients import Clients
from kextd.kafka.joint import JointTopics
from kextd.spread import layout_of

log = structlog.get_logger()
FLUSH_SECONDS = 0.25


def run(context: typer.Context, config_path: options.Config = None) -> None:
    """Run the daemon. SIGTERM, SIGHUP or Ctrl-C makes it checkpoint and exit."""
    allocator.share_freed_memory()
    logs.configure("warning", logger := logs.Background())
    try:
        settings = config.load(config_path)
        logs.configure(settings.log.level, logger)
        _allow_many_open_files()
        replica = Replica(settings, layout_of(settings.kafka), JointTopics(Clients(settings.kafka, context.obj)))
    finally:
        logger.flush(FLUSH_SECONDS)

    def leave(code: int, why: str, *, crashed: bool = False) -> NoReturn:
        """Exit at once: the interpreter's own shutdown would wait on, or crash in, a running finish."""
        (log.exception if crashed else log.error if code else log.info)(why)
        logger.flush(FLUSH_SECONDS)
        os._exit(code)

    allowed = settings.checkpoint.shutdown_seconds + LEAVE_SECONDS
    too_late = f"the broker did not let kextd stop within {allowed:g} s"
    deadline = threading.Timer(allowed - FLUSH_SECONDS, leave, [1, too_late])

    def stop(*_: object) -> None:
        replica.stopping = True
        with suppress(RuntimeError):  # a second signal leaves the first deadline as it is
            deadline.start()

    for number in signal.SIGTERM, signal.SIGINT, getattr(signal, "SIGHUP", signal.SIGTERM):  # Windows has none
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
        leave(1, str(error))
    except Exception:  # noqa: BLE001 - it is logged with its traceback
        leave(1, "crashed; nothing is lost, and a restart resumes from the checkpoint", crashed=True)
    leave(0, "stopped")


def _allow_many_open_files() -> None:
    """A shard's clients take 16 descriptors or more, and one replica may be left with every shard."""
    with suppress(ImportError, ValueError, OSError):  # Windows has no such limit, and macOS may refuse
        import resource

        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
