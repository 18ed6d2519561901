"""Every metric, defined once, and the HTTP server that shows them."""

import socket
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from math import isnan, nan
from socketserver import ThreadingMixIn
from types import MappingProxyType
from typing import NamedTuple, TypedDict, get_args
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
    make_wsgi_app,
)

from kextd.decisions.records import REASONS, Kind
from kextd.engine.intake import OUTCOMES
from kextd.errors import KextdError
from kextd.problem.options import Limits

SECONDS = (0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 120)
DELAYS = (0.1, 0.25, 0.5, 1, 2, 3, 5, 10, 30, 60, 300, 1800)


class Reading(NamedTuple):
    """One shard's gauges. The shard replaces it whole, so the HTTP thread takes no lock."""

    levels: int
    held_elements: int
    state_bytes: int
    open_streams: int
    waiting_streams: int
    finishing_streams: int
    consumer_lag: int
    checkpoint_bytes: int
    checkpoint_time: float
    open_windows: int = 0
    pinned_elements: int = 0
    waiting_elements: int = 0
    ledger_bytes: int = 0
    table_bytes: int = 0
    table_rows: Mapping[str, int] = MappingProxyType({})
    table_lag: Mapping[str, int] = MappingProxyType({})
    finishing_bytes: int = 0
    oldest_due: float | None = None
    """When the stream became due that has waited longest for its solution."""
    watermark: float | None = None
    """None with no windows, and NaN before the first."""
    window_due: float | None = None
    """The end of the earliest open window, plus the grace."""


_SUMMED = {
    "levels": "Weight levels, over all groups of all open and waiting streams.",
    "held_elements": "Elements held by open and waiting streams.",
    "state_bytes": "Estimated memory of open and waiting streams.",
    "open_streams": "Streams that have had an event and no end marker.",
    "open_windows": "Open streams that are windows: one for each name and window.",
    "waiting_streams": "Streams and peeks whose marker waits for other partitions, or for an earlier peek.",
    "finishing_streams": "Streams and peeks whose solution is being worked out.",
    "finishing_bytes": "Estimated memory of those streams and peeks.",
    "pinned_elements": "Chosen elements that still count against a limit in later windows.",
    "waiting_elements": "Elements that were not chosen, and compete again in later windows.",
    "ledger_bytes": "Estimated memory of pinned and waiting elements, and of pacing's samples.",
    "table_bytes": "Estimated memory of the rows of tables.",
    "consumer_lag": "Offsets between what has been processed and the end of the input.",
    "checkpoint_bytes": "Size of the latest checkpoints, before compression.",
}
_LIMITED: dict[str, list[tuple[str, ...]]] = {
    "max_open_streams": [("open_streams", "waiting_streams")],
    "max_held_elements": [("held_elements",), ("pinned_elements", "waiting_elements")],
    "max_state_bytes": [("state_bytes",), ("ledger_bytes",), ("table_bytes",)],
}
"""For each limit, the sums of gauges that it holds for."""


class _Common(TypedDict):
    namespace: str
    registry: CollectorRegistry


class Metrics:
    """A replica's Prometheus metrics."""

    def __init__(
        self,
        limits: Limits,
        readings: Callable[[], Sequence[Reading]],
        ready: Callable[[], bool],
        tables: Iterable[str] = (),
    ) -> None:
        disable_created_metrics()
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        ours = _Common(namespace="kextd", registry=self.registry)

        self.events = Counter("events", "Input records, by what became of them.", ["outcome"], **ours)
        for outcome in OUTCOMES:
            self.events.labels(outcome)
        self.solutions = Counter("solutions", "Solutions committed, peeks included.", **ours)
        self.chosen_elements = Counter("chosen_elements", "Elements of committed solutions, peeks apart.", **ours)
        self.chosen_weight = Counter("chosen_weight", "Their weight.", **ours)
        self.decisions = Counter("decisions", "Decisions committed.", ["decision", "reason"], **ours)
        for kind in get_args(Kind):
            for reason in REASONS if kind == "refused" else [""]:
                self.decisions.labels(kind, reason)
        self.solution_delay = Histogram(
            "solution_delay_seconds", "From when a solution was due to its commit.", buckets=DELAYS, **ours
        )
        self.dead_letters = Counter("dead_letters", "Dead letters committed.", **ours)
        self.restores = Counter("restores", "Times a shard was loaded from its checkpoint.", **ours)
        self.expected_shards = Gauge("expected_shards", "Shards that all replicas together should work on.", **ours)
        self.certified = Gauge(
            "certified_ratio", "weight / upper_bound of the latest solution; if paced, less the prices.", **ours
        )
        self.certified.set(nan)
        self.candidates = Gauge("candidates", "With tables: the candidates of the latest window or stream.", **ours)
        self.checkpoint_seconds, self.finish_seconds, self.restore_seconds = (
            Histogram(f"{work}_duration_seconds", text, buckets=SECONDS, **ours)
            for work, text in {
                "checkpoint": "Time to encode and commit a checkpoint.",
                "finish": "Time to work out a solution.",
                "restore": "Time to load a shard from its checkpoint.",
            }.items()
        )

        def derive(name: str, text: str, value: Callable[[], float]) -> None:
            Gauge(name, text, **ours).set_function(value)

        def over_shards(combine: Callable[[list[float]], float], *fields: str) -> Callable[[], float]:
            return lambda: combine([sum(getattr(r, field) for field in fields) for r in readings()] or [0])

        for name, text in _SUMMED.items():
            derive(name, text, over_shards(sum, name))
        oldest = over_shards(min, "checkpoint_time")
        derive("checkpoint_timestamp_seconds", "When the stalest shard last committed; 0 on a standby.", oldest)
        derive(
            "watermark_timestamp_seconds",
            "The event time up to which windows are closed, in the shard that is furthest behind; NaN with none.",
            lambda: _watermark(readings()),
        )
        derive(
            "window_due_timestamp_seconds",
            "The end of the earliest open window, plus the grace; NaN with none open.",
            lambda: min((r.window_due for r in readings() if r.window_due is not None), default=nan),
        )
        derive(
            "solution_due_timestamp_seconds",
            "When the oldest solution that is still being worked out became due; NaN with none.",
            lambda: min((r.oldest_due for r in readings() if r.oldest_due is not None), default=nan),
        )
        derive("active_shards", "Shards that this replica is working on; 0 on a standby.", lambda: len(readings()))
        derive("ready", "1 when /readyz answers 200.", ready)
        rows = Gauge("table_rows", "Keys that have a row, in the shard that has most.", ["table"], **ours)
        lag = Gauge(
            "table_lag", "Offsets of a table's own topic that the slowest shard has yet to read.", ["table"], **ours
        )
        for table in tables:
            rows.labels(table).set_function(partial(_of_table, readings, "table_rows", table))
            lag.labels(table).set_function(partial(_of_table, readings, "table_lag", table))
        usage = Gauge("limit_usage_ratio", "The fullest shard's share of a limit.", ["limit"], **ours)
        for limit, fields in _LIMITED.items():
            usage.labels(limit).set_function(_share([over_shards(max, *one) for one in fields], getattr(limits, limit)))


def _of_table(readings: Callable[[], Sequence[Reading]], field: str, table: str) -> float:
    return max([getattr(reading, field).get(table, 0) for reading in readings()], default=0)


def _watermark(readings: Sequence[Reading]) -> float:
    """A shard with no open window holds nothing up. One that has some and no watermark is behind all others."""
    waiting = [r.watermark for r in readings if r.watermark is not None and r.open_windows]
    started = [r.watermark for r in readings if r.watermark is not None and not isnan(r.watermark)]
    return nan if any(map(isnan, waiting)) else min(waiting or started, default=nan)


def _share(uses: list[Callable[[], float]], limit: int) -> Callable[[], float]:
    """The limit holds for each use by itself."""
    return lambda: max(used() for used in uses) / limit


class _Handler(WSGIRequestHandler):
    timeout = 10

    def log_message(self, format: str, *args: object) -> None:
        """Probes would drown the log."""


class _Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True

    def handle_error(self, request: object, client_address: object) -> None:
        """A client that hangs up is no event."""


class _Server6(_Server):
    address_family = socket.AF_INET6


@contextmanager
def serve(host: str, port: int, metrics: Metrics, probes: dict[str, Callable[[], bool]]) -> Iterator[int]:
    """Serve /metrics and the probes from a thread. Yields the port."""
    scrape: WSGIApplication = make_wsgi_app(metrics.registry)

    def app(environ: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        path = environ["PATH_INFO"]
        if path == "/metrics":
            return scrape(environ, respond)
        status = "404 Not Found" if path not in probes else "200 OK" if probes[path]() else "503 Service Unavailable"
        respond(status, [("Content-Type", "text/plain")])
        return [f"{status}\n".encode()]

    try:
        server = (_Server6 if ":" in host else _Server)((host, port), _Handler)
    except OSError as error:
        raise KextdError(f"cannot listen on {host}:{port}: {error.strerror}. Set http.host and http.port") from None
    server.set_app(app)
    threading.Thread(target=server.serve_forever, args=(0.1,), name="http", daemon=True).start()
    try:
        yield server.server_port
    finally:
        server.shutdown()
        server.server_close()
