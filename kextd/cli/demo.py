"""`kextd demo`: the real daemon, an embedded broker, and New York's flights as a stream with no end."""

import json
import time
import tomllib
import zlib
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime
from itertools import islice
from pathlib import Path
from zoneinfo import ZoneInfo

from kextd import config, files
from kextd.cli import output, saving, terminal
from kextd.cli.solve import LastPass
from kextd.client.results import SolutionTopic
from kextd.client.sending import Sender
from kextd.daemon.layout import Layout
from kextd.daemon.replica import Replica
from kextd.errors import KextdError
from kextd.kafka.embedded import embedded_broker
from kextd.kafka.topics import Topics
from kextd.problem.options import DEFAULT_STREAM
from kextd.report.run import Run

SAMPLE = Path(__file__).parents[1] / "sample"
ROW = "{:<10}  {:>7}  {:>9}  {:>6}  {:>6}  {:>11}  {}"
SHOWN = "kextd_open_windows", "kextd_pinned_elements", "kextd_levels"
PATIENCE = 60.0


def demo(report_path: saving.ReportPath = None) -> None:
    """See it work: the daemon on an embedded broker and real flight data. Needs no Kafka."""
    toml = (SAMPLE / "flights.toml").read_text("utf-8")
    for line in toml.splitlines():
        terminal.say(line, "bold" if line.startswith("#") else "cyan")
    settings = config.from_mapping(tomllib.loads(toml))
    if not report_path:
        _run_daemon(settings)
        return
    run = Run(has_decisions=True, may_release=settings.may_release())
    with saving.reported(report_path, run, settings, "New York's flights", []):
        _run_daemon(settings)
        list(LastPass(settings, report=run).solutions(_flights(settings)))  # as `kextd solve` does, with the baseline


def _flights(settings: config.Settings) -> Iterator[files.Row]:
    return files.read(SAMPLE / "flights.csv.gz", settings.roles(), files.Dialect())


def _run_daemon(settings: config.Settings) -> None:
    assert settings.window
    zone = ZoneInfo(settings.window.timezone)
    with embedded_broker() as topics, ThreadPoolExecutor(1) as pool:
        settings = settings.model_copy(update={"kafka": topics.kafka})
        replica = Replica(settings, Layout(), topics)
        running = pool.submit(replica.run)
        try:
            _show_days(topics, settings, zone, running)
            _await_levels(replica)
            gauges = (f"{name} {replica.metrics.registry.get_sample_value(name):,.0f}" for name in SHOWN)
            terminal.say(f"The next day is still open: {', '.join(gauges)}", "dim")
        finally:
            replica.stopping = True
            running.result()


def _await_levels(replica: Replica) -> None:
    """The gauge may be up to a checkpoint interval old."""
    deadline = time.monotonic() + replica.settings.checkpoint.interval_seconds
    while not replica.metrics.registry.get_sample_value("kextd_levels") and time.monotonic() < deadline:
        time.sleep(0.05)


def _show_days(topics: Topics, settings: config.Settings, zone: ZoneInfo, running: Future[None]) -> None:
    """Send the flights and no marker. Each day is closed by the flights of the next."""
    deadline, sender = time.monotonic() + PATIENCE, Sender(topics)
    values = [row.value for row in _flights(settings)]
    flights = list(map(json.loads, values))
    awaited = len({flight["departs"][:10] for flight in flights}) - 1

    solutions = SolutionTopic(topics, DEFAULT_STREAM).follow(deadline, lambda: running.done() and running.result())
    # A cancellation has to follow its flight on the same partition.
    partitions = [zlib.crc32(flight["flight"].encode()) % sender.partitions for flight in flights]
    sender.send(((DEFAULT_STREAM, value) for value in values), partitions)

    terminal.say("")
    terminal.say(ROW.format("window", "flights", "cancelled", "chosen", "miles", "upper bound", "certified"), "bold")
    for solution in islice(solutions, awaited):
        assert solution.window
        day = datetime.fromisoformat(solution.window.start).astimezone(zone).date().isoformat()
        counts = solution.stats.seen - solution.stats.withdrawn, solution.stats.withdrawn, solution.size
        miles = f"{solution.weight:,.0f}", f"{solution.upper_bound:,.0f}"
        terminal.say(ROW.format(day, *counts, *miles, f"{output.share_of(solution.certified)} of the best possible"))
        awaited -= 1
    if awaited:
        raise KextdError(f"the embedded daemon left {awaited} windows unpublished after {PATIENCE:g} s")
