"""`make bench-spread`: what layout spread costs on Apache Kafka."""

import argparse
import os
from statistics import median

from benchmarks import runs, workloads
from benchmarks.report import header, row, spread
from tests.support.brokers import OPTIMISED, any_broker
from tests.support.rig import Rig

PARTITIONS = 6
ROUNDS = int(os.environ.get("ROUNDS", "3"))
CPU = "process_cpu_seconds_total"


def replicas(rig: Rig, layout: str, count: int) -> tuple[list[float], float]:
    """Each one's CPU seconds from its start to the solution, and the solution's weight."""
    rig.new_group()
    daemons = [rig.start(kafka__layout=layout) for _ in range(count)]
    before = [daemon.metric(CPU) for daemon in daemons]
    runs.watch(daemons[0], lambda: any(daemon.metric("kextd_solutions_total") for daemon in daemons))
    used = [daemon.metric(CPU) - start for daemon, start in zip(daemons, before, strict=True)]
    for daemon in daemons:
        daemon.kill()
    return used, rig.published()[0]["weight"]


def on_kafka(events: int) -> None:
    set_ups = ("topic", 1), ("spread", 2)
    with any_broker(OPTIMISED) as servers, runs.topic(servers, workloads.PROBLEM, PARTITIONS) as rig:
        runs.fill_bids(rig, events, partitions=PARTITIONS)
        rig.mark("default")
        rounds = [[replicas(rig, *set_up) for set_up in set_ups] for _ in range(ROUNDS)]
    header("layout", "replicas", "CPU seconds", "times layout topic's", "the busiest's share", "weight, of topic's")
    for n, set_up in enumerate(set_ups):
        totals = [sum(one[n][0]) for one in rounds]
        ratios = [sum(one[n][0]) / sum(one[0][0]) for one in rounds]
        busiest = [max(one[n][0]) / sum(one[n][0]) for one in rounds]
        weight = median(one[n][1] / one[0][1] for one in rounds)
        row(*set_up, f"{median(totals):.1f}", spread(ratios), spread(busiest), f"{weight:.2%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=10_000_000)
    on_kafka(parser.parse_args().events)
