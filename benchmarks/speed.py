"""`make bench`: speed, memory and failover on Apache Kafka. Every target is a ratio within one run."""

import argparse
import gc
import os
import time
import tomllib
import tracemalloc
from pathlib import Path
from statistics import median

import numpy as np

import kextd
from benchmarks import (
    contest,
    decisions,
    families,
    lasting,
    memory,
    partitions,
    releases,
    runs,
    states,
    whole_job,
    windows,
    workloads,
)
from benchmarks.report import chart, header, row, spread
from benchmarks.runs import fill_bids, micros
from kextd import config, files
from kextd.problem.problem import Problem
from tests.support.brokers import OPTIMISED, any_broker
from tests.support.rig import Rig

MODES = "paper", "refined"
EVENTS = 10_000_000
ROUNDS = int(os.environ.get("ROUNDS", "3"))


def main_workload(servers: str) -> None:
    with runs.topic(servers, workloads.PROBLEM) as rig:
        fill_bids(rig, EVENTS // 10)
        rig.mark("default")
        short = {mode: runs.kextd(rig, mode) for mode in MODES}
    with runs.topic(servers, workloads.PROBLEM) as rig:
        fill_bids(rig, EVENTS)
        rig.mark("default")
        floors, long = [], {mode: [] for mode in MODES}
        for _ in range(ROUNDS):  # in turns, so that a noisy machine treats all alike
            for mode in MODES:
                floors.append(runs.floor(rig, EVENTS))
                long[mode].append(runs.kextd(rig, mode))
        peer = 5 * runs.peer(rig, EVENTS // 5)  # its state stops growing within the first 100,000 events
    floor = median(floors)
    seconds = {mode: median(run.seconds for run in long[mode]) for mode in MODES}

    def with_range(times: list[float]) -> str:
        return f"{micros(median(times), EVENTS)} ({micros(min(times), EVENTS)}–{micros(max(times), EVENTS)})"

    header("program", "µs an event (range)", "of the floor's throughput", "times the peer's", "time in checkpoints")
    row("floor", with_range(floors), 1, f"{peer / floor:.1f}", "")
    for mode in MODES:
        share = median(run.checkpoint_share for run in long[mode])
        times = with_range([run.seconds for run in long[mode]])
        row(mode, times, f"{floor / seconds[mode]:.2f}", f"{peer / seconds[mode]:.1f}", f"{share:.1%}")
    row("peer", micros(peer, EVENTS), f"{floor / peer:.2f}", 1, "")

    header("mode", "peak RSS, 1M events", "10M events", "ratio", "µs an event, 1M to 5M", "5M to 9M")
    with chart("memory", 3) as figure:
        axes = figure.subplots()
        for mode in MODES:
            peak = max(run.peak_mb for run in long[mode])
            marks = [np.interp([1e6, 5e6, 9e6], *np.array(run.samples).T[1::-1]) for run in long[mode]]
            halves = [micros(half, 4_000_000) for half in np.median(np.diff(marks), axis=0)]
            row(mode, f"{short[mode].peak_mb:.0f} MB", f"{peak:.0f} MB", f"{peak / short[mode].peak_mb:.2f}", *halves)
            _, read, resident = np.array(long[mode][0].samples).T
            axes.plot(read / 1e6, resident, label=mode)
        axes.set(xlabel="million events read", ylabel="resident memory, MB", ylim=(0, None))
        axes.legend(frameon=False)


def orders(servers: str) -> None:
    header("order of weights", "mode", "µs an event", "times shuffled (range)", "peak RSS")
    for order, count in ("rising", EVENTS), ("leaping", EVENTS // 10):
        with runs.topic(servers, workloads.PROBLEM) as ordered, runs.topic(servers, workloads.PROBLEM) as shuffled:
            for rig, its_order in (ordered, order), (shuffled, "shuffled"):
                fill_bids(rig, count, its_order)
                rig.mark("default")
            for mode in MODES:
                pairs = [(runs.kextd(ordered, mode), runs.kextd(shuffled, mode)) for _ in range(ROUNDS)]
                ratios = [run.seconds / baseline.seconds for run, baseline in pairs]
                row(
                    f"{order}, {count // 10**6}M events",
                    mode,
                    micros(median(run.seconds for run, _ in pairs), count),
                    spread(ratios),
                    f"{max(run.peak_mb for run, _ in pairs):.0f} MB",
                )


def others(servers: str, cases: Path | None) -> None:
    def compare(name: str, rig: Rig, count: int, shape: str = "typed") -> None:
        floor, timed = runs.floor(rig, count, shape), [runs.kextd(rig, mode) for mode in MODES]
        times = [micros(seconds, count) for seconds in (floor, *(run.seconds for run in timed))]
        row(name, f"{count:,}", *times, f"{timed[1].peak_mb:.0f} MB")

    header("workload", "events", "floor, µs an event", "paper", "refined", "refined's peak RSS")
    with runs.topic(servers, workloads.PROBLEM, 12) as rig:
        fill_bids(rig, EVENTS, partitions=12)
        rig.mark("default")
        compare("main, on 12 partitions", rig, EVENTS)
    for path in sorted(cases.glob("*/kextd.toml")) if cases else ():
        rows = files.read(path.with_name("events.csv.gz"), config.load(path).roles(), files.Dialect())
        values = [event.value for event in rows]
        with runs.topic(servers, path.read_text()) as rig:
            runs.fill(rig, values, lambda *_: None)
            rig.mark("default")
            compare(path.parent.name, rig, len(values), "dict")


def expressions(servers: str) -> None:
    """The same elements, with the weight and the filter worked out beforehand, and by kextd."""
    count = EVENTS // 2
    with runs.topic(servers, workloads.PROBLEM) as prepared, runs.topic(servers, workloads.RAW_PROBLEM) as raw:
        for rig, events in (prepared, workloads.bids(count)), (raw, workloads.raw_bids(count)):
            runs.fill(rig, events, lambda *_: None)
            rig.mark("default")
        header("mode", "prepared, CPU µs an event", "with a filter and a computed weight", "ratio (range)")
        for mode in MODES:
            pairs = [[runs.kextd(rig, mode).cpu_seconds for rig in (prepared, raw)] for _ in range(ROUNDS)]
            row(
                mode,
                *(micros(median(side), count) for side in zip(*pairs, strict=True)),
                spread([b / a for a, b in pairs]),
            )


def elements(_: str) -> None:
    """In one process, with no broker."""
    constraints = Problem(**tomllib.loads(workloads.PROBLEM)["problem"]).constraints
    header("mode", "held", "bytes an element beyond its event")
    for mode in MODES:
        snapshot = (
            kextd.Solver(constraints, weight="price", id="id", mode=mode)
            .extend(list(workloads.bids(500_000)))
            .snapshot()
        )
        solver = kextd.Solver(constraints, weight="price", id="id", mode=mode)
        tracemalloc.start()
        held = solver.resume(snapshot)._stream.selection
        gc.collect()
        used = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        row(mode, f"{held.count:,}", f"{(used - held.event_bytes) / held.count:.0f}")


def scale_out(servers: str) -> None:
    count, cpu = 6_000_000, {}
    for replicas in 1, 2:
        with runs.topic(servers, workloads.PROBLEM, 12, kafka__layout="keyed", solver__mode="paper") as rig:
            # An open transaction holds the backlog back until every replica has its shards.
            (
                gate := rig.new_producer(**{"transactional.id": rig.input, "transaction.timeout.ms": 600_000})
            ).init_transactions(30)
            gate.begin_transaction()
            rig.send([b"gate"] * 12, lambda n: n, gate)
            runs.fill(rig, workloads.bids(count), lambda n, _: b"a%d" % (n % 12), 12)
            daemons = [rig.start() for _ in range(replicas)]
            for daemon in daemons * 2:
                daemon.active(12 // replicas)

            def total(name: str, daemons: list[runs.Daemon] = daemons) -> float:
                return sum(daemon.metric(name) for daemon in daemons)

            before = total("process_cpu_seconds_total")
            gate.abort_transaction(30)
            runs.watch(daemons[0], lambda: total("kextd_events_total") >= count)
            cpu[replicas] = total("process_cpu_seconds_total") - before
    header("replicas, layout keyed", "CPU µs an event", "times one replica's")
    for replicas, seconds in cpu.items():
        row(replicas, micros(seconds, count), f"{seconds / cpu[1]:.2f}")


def failover(servers: str) -> None:
    header("signal", "seconds until the standby works, in three trials")
    with runs.topic(servers, workloads.PROBLEM) as rig:
        fill_bids(rig, 200_000)
        active = rig.start().has_read(200_000).checkpointed()
        for name, send in ("SIGKILL", "kill"), ("SIGTERM", "terminate"):
            seconds = []
            for _ in range(3):
                standby = rig.start().ready()
                began = time.monotonic()
                getattr(active.process, send)()
                active = standby.active()
                seconds.append(f"{time.monotonic() - began:.1f}")
            row(name, ", ".join(seconds))


if __name__ == "__main__":
    parts = {
        "job": whole_job.compare,
        "families": families.compare,
        "main": main_workload,
        "orders": orders,
        "others": lambda servers: others(servers, arguments.cases),
        "expressions": expressions,
        "short": states.short_streams,
        "large": states.large_state,
        "gauges": memory.gauges,
        "windows": windows.cost,
        "rivals": lambda _: contest.contest(),
        "latency": windows.latency,
        "endless": windows.endless,
        "elements": elements,
        "scale": scale_out,
        "release": releases.compare,
        "lasting": lasting.cost,
        "ledger": lasting.growth,
        "delay": lasting.latency,
        "decisions": decisions.cost,
        "refusals": decisions.many_refusals,
        "idle": partitions.idle,
        "backlog": partitions.backlog,
        "exchange": partitions.delay,
        "rides": releases.rides,
        "add": releases.adding,
        "failover": failover,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=Path)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    arguments = parser.parse_args()
    with any_broker(OPTIMISED) as broker:
        for part in arguments.parts or parts:
            parts[part](broker)
