"""`python -m benchmarks.beside`: how long small streams wait while a large one in their shard is thinned and solved."""

import json
import time
from contextlib import closing
from statistics import median, quantiles

from confluent_kafka import Consumer, TopicPartition

import kextd
from benchmarks import runs, workloads
from benchmarks.report import header, row
from tests.support import brokers

STEPS, PAUSE = 400, 0.1
LARGE, SMALL = 1500, 20
"""Events in each step: of the large stream, which ends three quarters through, and of a new small one."""


def named(bids: list[bytes], auction: str) -> list[bytes]:
    return [b'%s,"auction":"%s"}' % (bid[:-1], auction.encode()) for bid in bids]


def delays(servers: str, order: str) -> list[float]:
    """From the acknowledgement of a small stream's marker to its solution in a consumer's hands."""
    last = STEPS * 3 // 4
    large, small = named(list(workloads.bids(last * LARGE, order)), "large"), list(workloads.bids(SMALL))
    config = {"bootstrap.servers": servers, "group.id": "beside", "isolation.level": "read_committed"}
    marked, found, solved = {}, [], False
    with runs.topic(servers, workloads.PROBLEM_WITH_STREAMS) as rig, closing(Consumer(config)) as consumer:
        rig.start().active()
        consumer.assign([TopicPartition(rig.output, 0, 0)])
        for step in range(STEPS + 50):
            resume = time.monotonic() + PAUSE
            if step < STEPS:
                more = [kextd.marker("end", "large")] if step == last else large[step * LARGE : (step + 1) * LARGE]
                rig.send([*more, *named(small, str(step)), kextd.marker("end", str(step))])
                marked[str(step)] = time.monotonic()
            while record := consumer.poll(max(resume - time.monotonic(), 0)):
                if (name := json.loads(record.value())["stream"]) in marked:
                    found.append(time.monotonic() - marked[name])
                solved |= name == "large"
    assert solved
    assert len(found) == STEPS
    return found


def main() -> None:
    header("the large stream's weights", "median", "99th percentile", "most")
    with brokers.any_broker(brokers.OPTIMISED) as servers:
        for order in "shuffled", "rising":
            found = delays(servers, order)
            row(order, *(f"{s * 1000:.0f} ms" for s in (median(found), quantiles(found, n=100)[98], max(found))))


if __name__ == "__main__":
    main()
