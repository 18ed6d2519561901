"""`make bench-spread`: what layout spread costs on Apache Kafka, and a model of it on many replicas."""

import argparse
import gc
import os
import time
import tomllib
from itertools import islice
from statistics import median

from benchmarks import runs, workloads
from benchmarks.report import header, row, spread
from kextd.config import Settings
from kextd.engine.barrier import Aligned, Barrier, Ticket
from kextd.engine.cursor import Cursor
from kextd.engine.engine import Engine
from kextd.engine.plans import Plans
from kextd.exchange.combiner import Combiner
from kextd.exchange.shares import Part, ShareSink
from kextd.problem.lines import Line
from tests.support.brokers import OPTIMISED, any_broker
from tests.support.rig import Rig

PARTITIONS, BATCH = 6, 1000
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


def on_kafka(events: int) -> float:
    """Returns the CPU seconds that two replicas take together."""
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
    return median(totals)


def shares(events: int, shards: int, count: int) -> tuple[list[Part], float]:
    """The first few of a stream's shares, with no Kafka, and the CPU seconds of each."""
    settings, size = Settings(**tomllib.loads(workloads.PROBLEM)), events // shards
    values, parts, seconds = workloads.bids(size * count), list[Part](), 0.0
    for shard in range(count):
        mine, began = list(islice(values, size)), time.process_time()
        sink, memory = ShareSink(shard), settings.solver.memory()
        memory = memory._replace(hold=memory.hold // shards)
        engine = Engine(Plans(settings.plan()), memory, settings.limits, Cursor(), sink=sink)
        for start in range(0, size, BATCH):
            engine.process([Line(value, 0) for value in mine[start : start + BATCH]])
        engine.barrier(Aligned("default", Barrier("end", ticket=Ticket(0, 0, shards))))
        engine.advance()
        parts += sink.shares[0].parts
        seconds += time.process_time() - began
    return parts, seconds / count


def merging(parts: list[Part], shards: int) -> float:
    """The CPU seconds to merge so many shares like these, and to finish the stream."""
    settings, began = Settings(**tomllib.loads(workloads.PROBLEM)), time.process_time()
    plans, memory = Plans(settings.plan()), settings.solver.memory()
    combiner = Combiner(plans, memory, Engine(plans, memory, settings.limits, Cursor()).answers, lambda: None)
    whole, _ = combiner.combine("default", parts, is_final=True)
    merged = time.process_time()
    whole.result()
    return (merged - began) * (shards - 1) / (len(parts) - 1) + time.process_time() - merged


def model(events: int, measured: float) -> None:
    """`measured` is the CPU time on Kafka. What the shares and the merge leave of it is taken to divide evenly."""
    gc.disable()  # as the daemon all but does
    header("replicas", "a share, s", "its MB", "merge and finish, s", "one name, M/s", "many names, M/s")
    for shards, count in (PARTITIONS, 2), (8, 2), (64, 8):
        parts, share = shares(events, shards, count)
        merge = merging(parts, shards)
        if shards == PARTITIONS:
            rest = max(measured - shards * share - merge, 0)
        share += rest / shards
        rates = (f"{events / seconds / 1e6:.2f}" for seconds in (share + merge, share + merge / shards))
        row(shards, f"{share:.1f}", f"{len(parts[0].snapshot) / 1e6:.1f}", f"{merge:.1f}", *rates)
    print(f"\nOf a share's time, fetching, scanning and checkpoints take {runs.micros(rest, events)} µs an event")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=10_000_000)
    count = parser.parse_args().events
    model(count, on_kafka(count))
