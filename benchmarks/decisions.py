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


def many_refusals(servers: str, events: int = 1_000_000) -> None:
    """One stream. By default most of it is let go on the way; held whole, it is all refused at the end."""
    header("a million refusals", "decisions", "records", "CPU", "mean commit", "peak RSS")
    with runs.topic(servers, workloads.PROBLEM) as rig:
        runs.fill_bids(rig, events + 1000, sides=1000)
        rig.mark("default")
        for name, settings in ("default", {}), ("held whole", {"solver__hold_elements": 2 * events}):
            for decides in False, True:
                _start_over(rig, decides)
                daemon = rig.start(**settings).active()
                runs.watch(daemon, lambda daemon=daemon: daemon.metric("kextd_solutions_total") == 1)
                if decides:
                    runs.watch(daemon, lambda daemon=daemon: daemon.metric("kextd_decisions_total") > events + 999)
                cpu, peak = daemon.metric("process_cpu_seconds_total"), daemon.memory("VmHWM")
                commits = [daemon.metric(f"kextd_checkpoint_duration_seconds_{part}") for part in ("sum", "count")]
                daemon.stop()
                records = len(rig.read(rig.settings["kafka__decision_topic"])) if decides else 0
                cells = f"{cpu:.1f} s", f"{commits[0] / commits[1]:.2f} s", f"{peak / 1e6:.0f} MB"
                row(name, "on" if decides else "off", f"{records:,}", *cells)


def _start_over(rig: Rig, decides: bool) -> None:
    rig.new_group()
    rig.settings.pop("kafka__decision_topic", None)
    if decides:
        rig.with_decisions()


def _cpu(rig: Rig, windows: int, decides: bool) -> float:
    _start_over(rig, decides)
    return runs.kextd(rig, "refined", windows).cpu_seconds
