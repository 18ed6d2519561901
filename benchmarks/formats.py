"""`make bench-formats`: the daemon on the main workload in each format, and Confluent's Avro deserializer alone."""

import argparse
import json
import time
from contextlib import ExitStack, closing
from statistics import median

from confluent_kafka import Consumer, TopicPartition

from benchmarks import runs, workloads
from benchmarks.report import header, row
from tests.support.brokers import OPTIMISED, any_broker
from tests.support.registry import any_registry
from tests.support.rig import Rig
from tests.support.serializers import Serde

CONFLUENT = "consume, and Confluent's Avro deserializer"


def daemon_cost(rig: Rig, events: int) -> float:
    """CPU seconds an event, from when the shard is active until its solution is published."""
    rig.new_group()
    daemon = rig.start().active()
    began, read = daemon.metric("process_cpu_seconds_total"), daemon.metric("kextd_events_total")
    runs.watch(daemon, lambda: daemon.metric("kextd_solutions_total") >= 1)
    seconds = daemon.metric("process_cpu_seconds_total") - began
    assert daemon.metric("kextd_events_total", outcome="rejected") == 0
    daemon.stop()
    return float(seconds / (events - read))


def deserialize(rig: Rig, serde: Serde, count: int) -> float:
    """The CPU seconds that it takes to do nothing else."""
    config = {"bootstrap.servers": rig.servers, "group.id": "floor", "enable.auto.commit": False}
    decode, context = serde.deserializer, serde.context
    with closing(Consumer(config | {"fetch.queue.backoff.ms": 5})) as consumer:
        consumer.assign([TopicPartition(rig.input, 0, 0)])
        decode(consumer.poll(60).value(), context)  # it connects, and fetches the schema
        began = time.process_time()
        while count > 0:
            batch = consumer.consume(min(count, 2000), 0.02)
            for record in batch:
                decode(record.value(), context)
            count -= len(batch)
        return time.process_time() - began


def main(events: int, rounds: int) -> None:
    with ExitStack() as stack:
        servers, url = stack.enter_context(any_broker(OPTIMISED)), stack.enter_context(any_registry())
        example = json.loads(next(workloads.bids(1)))
        serdes = {kind: Serde(url, kind, example) for kind in ("avro", "protobuf")}
        rigs = {}
        for name in "json", *serdes:
            values, settings = workloads.bids(events), {}
            if serde := serdes.get(name):
                values = map(serde.write, map(json.loads, values))
                settings = {"input__format": "registry", "input__registry__url": url}
            rig = rigs[name] = stack.enter_context(runs.topic(servers, workloads.PROBLEM, **settings))
            runs.fill(rig, values, lambda *_: None)
            rig.mark("default")

        micros: dict[str, list[float]] = {name: [] for name in (*rigs, CONFLUENT)}
        for _ in range(rounds):  # in turns, so that a noisy machine treats all alike
            for name, rig in rigs.items():
                micros[name].append(daemon_cost(rig, events) * 1e6)
            micros[CONFLUENT].append(deserialize(rigs["avro"], serdes["avro"], events // 10) / (events // 10) * 1e6)

    header("program", "µs of CPU an event (range)", "times JSON's cost", "times Confluent's throughput")
    for name, times in micros.items():
        cost = median(times)
        ratios = cost / median(micros["json"]), median(micros[CONFLUENT]) / cost
        row(name, f"{cost:.2f} ({min(times):.2f}–{max(times):.2f})", *(f"{ratio:.2f}" for ratio in ratios))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=5_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    main(**vars(parser.parse_args()))
