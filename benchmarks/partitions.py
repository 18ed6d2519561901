"""What one replica pays for many partitions: when idle, on a backlog, and in the delay of short windows."""

import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from datetime import datetime
from pathlib import Path
from statistics import median, quantiles

from confluent_kafka import Consumer, TopicPartition

from benchmarks import runs, workloads
from benchmarks.report import header, row
from tests.support import released
from tests.support.rig import Daemon, Rig

COUNTS = list(map(int, os.environ.get("PARTITIONS", "24 96").split()))
CPU = "process_cpu_seconds_total"
GRACE = 1
WINDOWED = workloads.PROBLEM + f'[window]\nsize = "1s"\ntime = "at"\nunit = "us"\ngrace = "{GRACE}s"\nidle = "1s"\n'


def idle(servers: str, seconds: float = 20) -> None:
    """After a little input. The baseline is the second release's `spread`, with no windows."""
    header("partitions", "layout", "windows", "cores", "of the baseline's", "threads", "resident memory")
    for count in COUNTS:
        set_ups = [(layout, problem, "") for layout in ("keyed", "spread") for problem in (workloads.PROBLEM, WINDOWED)]
        baseline = 0.0
        for layout, problem, release in [("spread", workloads.PROBLEM, released.SECOND), *set_ups]:
            with runs.topic(servers, problem, count, kafka__layout=layout) as rig:
                runs.fill(rig, workloads.timed_bids(10 * count, 1000), _keys(count), count)
                daemon = runs.start(rig, release=release)
                daemon.until(lambda daemon=daemon, count=count: daemon.metric("kextd_events_total") == 10 * count, 300)
                time.sleep(8)
                cores = _cores(daemon, seconds)
                baseline = baseline or cores
                threads = len(list(Path(f"/proc/{daemon.process.pid}/task").iterdir()))
                name, windows = f"{layout} {release}".strip(), "1 s" if problem == WINDOWED else "none"
                resident = f"{daemon.memory('VmRSS') / 1e6:.0f} MB"
                row(count, name, windows, f"{cores:.3f}", f"{cores / baseline:.2f}", threads, resident)


def _keys(count: int) -> Callable[[int, bytes], bytes]:
    """One for each partition."""
    return lambda n, _: b"%d" % (n % count)


def _cores(daemon: Daemon, seconds: float) -> float:
    before, began = daemon.metric(CPU), time.monotonic()
    time.sleep(seconds)
    return (daemon.metric(CPU) - before) / (time.monotonic() - began)


def backlog(servers: str, events: int = 6_000_000) -> None:
    """Bids of 50 buyers for 50 items, in paper mode, so that there is little state."""
    header("partitions", "layout", "CPU µs an event", "wall µs", "state", "peak RSS")
    for count in COUNTS:
        with runs.topic(servers, workloads.PROBLEM, count, solver__mode="paper") as rig:
            rig.producer = rig.new_producer(**{"linger.ms": 500})  # full batches, which are the worst for a reader
            runs.fill(rig, workloads.bids(events, sides=50), _keys(count), count)
            for layout in "topic", "keyed", "spread":
                rig.new_group()
                daemon = rig.start(kafka__layout=layout).has_read(1)
                before, began = daemon.metric(CPU), time.monotonic()
                runs.watch(daemon, lambda daemon=daemon: daemon.metric("kextd_events_total") >= events)
                times = (runs.micros(took, events) for took in (daemon.metric(CPU) - before, time.monotonic() - began))
                state, peak = daemon.metric("kextd_state_bytes"), daemon.memory("VmHWM")
                row(count, layout, *times, f"{state / 1e6:.1f} MB", f"{peak / 1e6:.0f} MB")
                daemon.kill()


def delay(servers: str, seconds: int = int(os.environ.get("SECONDS_LIVE", "300")), rate: int = 1000) -> None:
    """Layout `spread`, live: from a window's end plus its grace to its solution in a consumer."""
    header("partitions", "window", "median", "99th percentile", "most", "cores", "shares a window", "notes a window")
    for count, size in [(6, 1), *((count, 1) for count in COUNTS), (COUNTS[-1], 10)]:
        with runs.topic(servers, WINDOWED, count, kafka__layout="spread", window__size=f"{size}s") as rig:
            daemon = rig.start()
            daemon.until(lambda daemon=daemon, count=count: daemon.metric("kextd_active_shards") == count, 300)
            before, began = daemon.metric(CPU), time.monotonic()
            delays = _live(rig, count, seconds // size, workloads.bids(2 * (seconds + 60) * rate), rate)
            cores = (daemon.metric(CPU) - before) / (time.monotonic() - began)
            records = (len(rig.read(f"{rig.group}.{topic}")) // len(delays) for topic in ("shares", "notes"))
            times = median(delays), quantiles(delays, n=100, method="inclusive")[98], max(delays)
            row(count, f"{size} s", *(f"{time:.2f} s" for time in times), f"{cores:.2f}", *records)


def _live(rig: Rig, count: int, windows: int, bids: Iterator[bytes], rate: int) -> list[float]:
    """Events go on until the last of the windows is out."""
    config = {"bootstrap.servers": rig.servers, "group.id": "delay", "isolation.level": "read_committed"}
    delays, sent = list[float](), 0
    with closing(Consumer(config)) as consumer:
        consumer.assign([TopicPartition(rig.output, 0, 0)])
        began = time.time()
        while len(delays) < windows:
            while sent < ((now := time.time()) - began) * rate:
                rig.producer.produce(rig.input, next(bids)[:-1] + b',"at":%d}' % (now * 1e6), partition=sent % count)
                sent += 1
            rig.producer.poll(0)
            if record := consumer.poll(0.01):
                end = datetime.fromisoformat(json.loads(record.value())["window"]["end"]).timestamp()
                delays.append(time.time() - end - GRACE)
    assert not rig.dead_letters()
    return delays
