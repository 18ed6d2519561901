"""CPU and memory, in turns with the latest release."""

import os
import subprocess
import sys
from collections.abc import Iterable
from itertools import chain, product
from statistics import median

import kextd
from benchmarks import runs, workloads
from benchmarks.report import header, row, spread
from tests.support import released

ROUNDS = int(os.environ.get("ROUNDS", "3"))
EVENTS, STREAMS, WINDOWS = 10_000_000, 50_000, 500


def compare(servers: str) -> None:
    def measure(name: str, problem: str, values: Iterable[bytes], solutions: int) -> None:
        with runs.topic(servers, problem) as rig:
            runs.fill(rig, values, lambda *_: None)
            for mode in "paper", "refined":
                pairs = [
                    (runs.kextd(rig, mode, solutions), runs.kextd(rig, mode, solutions, release=released.THIRD))
                    for _ in range(ROUNDS)
                ]
                cpu = spread([now.cpu_seconds / then.cpu_seconds for now, then in pairs])
                row(name, mode, cpu, spread([now.peak_mb / then.peak_mb for now, then in pairs]))

    header("workload", "mode", f"CPU, of {released.THIRD}'s (range)", "peak RSS, of its")
    measure("main", workloads.PROBLEM, chain(workloads.bids(EVENTS), [kextd.marker("end")]), 1)
    ends = (kextd.marker("end", f"a{n}") for n in range(STREAMS))
    short = chain(workloads.bids(20 * STREAMS, streams=STREAMS), ends)
    measure("streams of 20", workloads.PROBLEM_WITH_STREAMS, short, STREAMS)
    measure("windows of 1,000", workloads.WINDOWED_PROBLEM, workloads.timed_bids(1000 * WINDOWS + 1, 1000), WINDOWS)


def rides(servers: str, events: int = 500_000) -> None:
    header("ride, window", "cancellations", "CPU µs an event", f"of {released.THIRD}'s (range)")
    for each, cancel_every in product((1000, 10_000), (0, 20)):
        problem = workloads.RIDE_PROBLEM
        if cancel_every:
            problem = problem.replace("[problem]", '[problem]\nwithdraw_when = "cancel"')
        with runs.topic(servers, problem) as rig:
            runs.fill(rig, workloads.rides(events // each, each, cancel_every), lambda *_: None)
            pairs = [
                [runs.kextd(rig, "refined", events // each, release=one).cpu_seconds for one in ("", released.THIRD)]
                for _ in range(ROUNDS)
            ]
        cost = runs.micros(median(now for now, _ in pairs), events)
        row(f"{each:,}", f"1 in {cancel_every}" if cancel_every else "none", cost, spread([a / b for a, b in pairs]))


ADDING = """
import json, sys, time, kextd
events = [json.loads(line) for line in sys.stdin]
constraints = [kextd.Capacity(fields=[field], limit=1) for field in ("buyer", "item")]
solver = kextd.Solver(constraints, id="id", weight="price", mode=sys.argv[1])
began = time.process_time()
for event in events:
    solver.add(event)
print(time.process_time() - began)
"""


def adding(_: str, events: int = 50_000) -> None:
    """`Solver.add`, one event at a time."""
    lines = b"\n".join(workloads.bids(events, sides=500))
    pythons = sys.executable, released.python(released.THIRD)
    header("mode", "Solver.add, CPU µs", f"of {released.THIRD}'s (range)")
    for mode in "paper", "refined":
        pairs = [
            [float(subprocess.check_output([python, "-P", "-c", ADDING, mode], input=lines)) for python in pythons]
            for _ in range(ROUNDS)
        ]
        row(mode, runs.micros(median(now for now, _ in pairs), events), spread([now / then for now, then in pairs]))
