"""Many short streams, and one large one."""

import time
from statistics import median

import kextd
from benchmarks import runs, workloads
from benchmarks.report import header, row
from benchmarks.runs import micros
from tests.support.rig import Rig

STREAMS, LENGTH = 100_000, 20
EVENTS, SIDES = 10_000_000, 325_000


def short_streams(servers: str) -> None:
    header("100,000 streams of 20", "CPU µs an event", "peak RSS")
    with runs.topic(servers, workloads.PROBLEM_WITH_STREAMS) as rig:
        runs.fill(rig, workloads.bids(STREAMS * LENGTH, streams=STREAMS), lambda *_: None)
        runs.fill(rig, (kextd.marker("end", f"a{n}") for n in range(STREAMS)), lambda *_: None)
        for mode in "paper", "refined":
            run = runs.kextd(rig, mode, STREAMS)
            row(mode, micros(run.cpu_seconds, STREAMS * LENGTH), f"{run.peak_mb:.0f} MB")


def large_state(servers: str) -> None:
    header("held", "reading 10M events", "checkpoint", "restore", "of the reading", "a commit of 1% more")
    with runs.topic(servers, workloads.PROBLEM, solver__mode="paper") as rig:
        runs.fill_bids(rig, EVENTS, sides=SIDES)
        daemon = rig.start().active()
        runs.watch(daemon, lambda: daemon.metric("kextd_events_total") >= EVENTS)
        reading = time.time() - runs.logged_at(daemon, "restored")
        held = daemon.metric("kextd_held_elements")
        daemon.stop()
        successor = rig.start(checkpoint__interval_seconds=2).active()
        restore = successor.metric("kextd_restore_duration_seconds_sum")
        size = successor.metric("kextd_checkpoint_bytes")
        commit = median(_commit(rig, successor, n, int(held) // 100) for n in range(5))
    cells = f"{reading:.1f} s", f"{size / 1e6:.0f} MB", f"{restore:.1f} s", f"{restore / reading:.3f}"
    row(f"{held:,.0f}", *cells, f"{commit * 1000:.0f} ms")


def _commit(rig: Rig, daemon: runs.Daemon, round: int, count: int) -> float:
    """The seconds of the commit that follows so many elements that are all kept."""
    daemon.checkpointed()
    before = daemon.metric("kextd_checkpoint_duration_seconds_sum")
    ids = range(EVENTS + round * count, EVENTS + (round + 1) * count)
    rig.send({"id": n, "buyer": f"new-{n}", "item": f"new-{n}", "price": 20.0} for n in ids)
    daemon.has_read((round + 1) * count).checkpointed()
    return daemon.metric("kextd_checkpoint_duration_seconds_sum") - before
