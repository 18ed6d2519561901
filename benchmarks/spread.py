"""`make bench-spread`: one long stream on Apache Kafka, in layout topic, and in layout spread with two replicas."""

import argparse
import os
import time
from collections.abc import Callable, Iterable
from statistics import median
from typing import NamedTuple

from benchmarks import families, runs, workloads
from benchmarks.report import header, row, spread
from tests.support.brokers import OPTIMISED, any_broker
from tests.support.rig import Rig

PARTITIONS = 2
ROUNDS = int(os.environ.get("ROUNDS", "3"))
CPU = "process_cpu_seconds_total"


class Load(NamedTuple):
    problem: str
    count: int
    events: Callable[[int], Iterable[bytes]]


def under(constraint: str) -> Load:
    return Load(f"[problem]\nconstraints = [{{ {constraint} }}]", 2_000_000, families.events)


LOADS = {
    "capacity": Load(workloads.PROBLEM, 6_000_000, lambda count: workloads.bids(count, "shuffled", workloads.SIDES)),
    "acyclic": under('type = "acyclic", fields = ["a", "b"]'),
    "no_overlap": under('type = "no_overlap", start = "start", length = "length"'),
    "spacing": under('type = "spacing", latitude = "lat", longitude = "lon", km = 10'),
}


class Run(NamedTuple):
    seconds: float
    """From the replicas' start to the solution."""
    cpu_seconds: list[float]
    weight: float


def replicas(rig: Rig, layout: str, count: int) -> Run:
    rig.new_group()
    began = time.monotonic()
    daemons = [rig.start(kafka__layout=layout) for _ in range(count)]
    runs.watch(daemons[0], lambda: any(daemon.metric("kextd_solutions_total") for daemon in daemons))
    seconds, used = time.monotonic() - began, [daemon.metric(CPU) for daemon in daemons]
    for daemon in daemons:
        daemon.kill()
    return Run(seconds, used, rig.published()[0]["weight"])


def compare(servers: str, name: str) -> None:
    load = LOADS[name]
    with runs.topic(servers, load.problem, PARTITIONS) as rig:
        runs.fill(rig, load.events(load.count), lambda *_: None, PARTITIONS)
        rig.mark("default")
        rounds = [(replicas(rig, "topic", 1), replicas(rig, "spread", 2)) for _ in range(ROUNDS)]
    row(
        name,
        f"{load.count:,}",
        f"{median(one.seconds for one, _ in rounds):.0f}",
        spread([two.seconds / one.seconds for one, two in rounds]),
        spread([sum(two.cpu_seconds) / one.cpu_seconds[0] for one, two in rounds]),
        spread([max(two.cpu_seconds) / one.cpu_seconds[0] for one, two in rounds]),
        f"{median(two.weight / one.weight for one, two in rounds):.2%}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("loads", nargs="*", default=list(LOADS), help=", ".join(LOADS))
    header("constraint", "events", "topic, seconds", "spread: time", "CPU", "the busier replica's CPU", "weight")
    with any_broker(OPTIMISED) as broker:
        for chosen in parser.parse_args().loads:
            compare(broker, chosen)
