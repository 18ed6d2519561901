"""What a decision for each element costs."""

import os
from statistics import median

from benchmarks import runs, workloads
from benchmarks.report import header, row, spread
from tests.support.rig import Rig

ROUNDS = int(os.environ.get("ROUNDS", "3"))


def cost(servers: str, windows: int = 1000, each: int = 1000) -> None:
    """The daemon's CPU over a backlog of ride windows, in turns with and without `kafka.decision_topic`."""
    header("ride windows of", "CPU µs an event, without decisions", "with them", "ratio (range)")
    with runs.topic(servers, workloads.RIDE_PROBLEM) as rig:
        runs.fill(rig, workloads.rides(windows, each), lambda *_: None)
        pairs = [[_cpu(rig, windows, decides) for decides in (False, True)] for _ in range(ROUNDS)]
    sides = (runs.micros(median(side), windows * each) for side in zip(*pairs, strict=True))
    row(f"{each:,}", *sides, spread([on / off for off, on in pairs]))


def _cpu(rig: Rig, windows: int, decides: bool) -> float:
    rig.settings.pop("kafka__decision_topic", None)
    if decides:
        rig.with_decisions()
    return runs.kextd(rig, "refined", windows).cpu_seconds
