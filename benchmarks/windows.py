"""Windows: what they cost, how soon they are published, and that an endless stream leaves nothing behind."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import closing
from statistics import median, quantiles

from confluent_kafka import Consumer, TopicPartition

import kextd
from benchmarks import runs, workloads
from benchmarks.report import header, row, spread
from benchmarks.runs import micros

ROUNDS = int(os.environ.get("ROUNDS", "3"))


def cost(servers: str, windows: int = 50, each: int = 10_000) -> None:
    def with_markers() -> Iterator[bytes]:
        for n, event in enumerate(workloads.timed_bids(windows * each, each), 1):
            yield from (event,) if n % each else (event, kextd.marker("end"))

    with runs.topic(servers, workloads.PROBLEM) as marked, runs.topic(servers, workloads.WINDOWED_PROBLEM) as windowed:
        runs.fill(marked, with_markers(), lambda *_: None)
        runs.fill(windowed, workloads.timed_bids(windows * each + 1, each), lambda *_: None)
        pairs = [[runs.kextd(rig, "refined", windows).cpu_seconds for rig in (marked, windowed)] for _ in range(ROUNDS)]
    header("streams of 10,000, ended by markers: CPU µs an event", "as windows", "ratio (range)")
    row(*(micros(median(side), windows * each) for side in zip(*pairs, strict=True)), spread([b / a for a, b in pairs]))


def latency(servers: str, windows: int = 300, each: int = 1000, pause: float = 0.25) -> None:
    """From the acknowledgement of the event that closes a window to its solution in a consumer's hands."""
    config = {"bootstrap.servers": servers, "group.id": "latency", "isolation.level": "read_committed"}
    events, closed_at, delays = list(workloads.timed_bids(windows * each + 1, each)), [], []
    with runs.topic(servers, workloads.WINDOWED_PROBLEM) as rig, closing(Consumer(config)) as consumer:
        rig.start().active()
        consumer.assign([TopicPartition(rig.output, 0, 0)])
        rig.send(events[:1])
        for window in range(windows + 20):
            if window < windows:
                rig.send(events[window * each + 1 : (window + 1) * each + 1])
                closed_at.append(time.monotonic())
            resume = time.monotonic() + pause
            while (left := resume - time.monotonic()) > 0:
                record = consumer.poll(left)  # the last event's own window closes too, by the wall clock
                if record and json.loads(record.value())["part"] == 1 and len(delays) < windows:
                    delays.append(time.monotonic() - closed_at[len(delays)])
    assert len(delays) == windows
    header("windows of 1,000 events", "median", "99th percentile", "most")
    row(
        f"{windows}, four a second",
        *(f"{s * 1000:.0f} ms" for s in (median(delays), quantiles(delays, n=100)[98], max(delays))),
    )


def endless(servers: str, windows: int = 10_000, each: int = 100) -> None:
    header("windows so far", "resident memory", "checkpoint")
    with runs.topic(servers, workloads.WINDOWED_PROBLEM.replace('"2s"', '"never"'), 3) as rig:
        daemon, events = (
            rig.start(checkpoint__interval_seconds=1).active(),
            list(workloads.timed_bids(windows * each, each)),
        )
        step = len(events) // 5
        for end in range(step, len(events) + 1, step):
            runs.fill(rig, events[end - step : end], lambda *_: None, 3)
            runs.watch(daemon, lambda end=end: daemon.metric("kextd_solutions_total") >= end // each - 1)
            daemon.checkpointed()
            resident, size = (
                daemon.metric(name) for name in ("process_resident_memory_bytes", "kextd_checkpoint_bytes")
            )
            row(f"{end // each:,}", f"{resident / 1e6:.0f} MB", f"{size / 1e3:.1f} kB")
