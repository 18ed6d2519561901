"""The ride windows as a team would write them with SciPy: in a bare loop, or in Quix Streams. Both are exactly-once.

python -m benchmarks.by_hand loop|quix SERVERS INPUT OUTPUT
"""

import sys
import tempfile
import time
from itertools import count
from typing import Any

import msgspec
import numpy as np
from confluent_kafka import Consumer, Producer, TopicPartition
from scipy import optimize, sparse

Offer = dict[str, Any]
DENSE = 2000
"""Up to so many offers, SciPy's dense assignment is the faster one."""


def numbered(offers: list[Offer], field: str) -> list[int]:
    numbers = dict(zip(dict.fromkeys([offer[field] for offer in offers]), count()))
    return [numbers[offer[field]] for offer in offers]


def assign(offers: list[Offer]) -> dict[str, Any]:
    riders, drivers = np.array(numbered(offers, "key")), np.array(numbered(offers, "other"))
    weights = np.array([offer["weight"] for offer in offers])
    everyone = np.arange(riders.max() + 1)
    if len(offers) <= DENSE:
        gains = np.zeros((len(everyone), max(len(everyone), drivers.max() + 1)))
        gains[riders, drivers] = weights
        _, driver_of = optimize.linear_sum_assignment(gains, maximize=True)
    else:  # a rider may also stay at home, which is a column of its own
        places = np.append(riders, everyone), np.append(drivers, drivers.max() + 1 + everyone)
        gains = sparse.csr_array((np.append(weights, 0 * everyone) + 1, places))
        _, driver_of = sparse.csgraph.min_weight_full_bipartite_matching(gains, maximize=True)
    chosen = np.flatnonzero(driver_of[riders] == drivers)
    return {"weight": float(weights[chosen].sum()), "elements": [offers[i] for i in chosen.tolist()]}


def loop(servers: str, source: str, sink: str) -> None:
    """It has no late events, dead letters, metrics or bound, and commits ten times a second."""
    broker = {"bootstrap.servers": servers}
    consumer = Consumer(broker | {"group.id": sink, "enable.auto.commit": False, "fetch.queue.backoff.ms": 10})
    producer = Producer(broker | {"transactional.id": sink, "compression.type": "lz4"})
    consumer.assign([TopicPartition(source, 0, 0)])
    producer.init_transactions()
    window: list[Offer] = []
    second = first_offset = 0
    while True:
        producer.begin_transaction()
        commit_at = time.monotonic() + 0.1
        while time.monotonic() < commit_at:
            for record in consumer.consume(1000, 0.1):
                offer = msgspec.json.decode(record.value())
                if offer["at"] // 10**6 != second:
                    if window:
                        producer.produce(sink, msgspec.json.encode(assign(window)))
                    window, second, first_offset = [], offer["at"] // 10**6, record.offset()
                window.append(offer)
        resume_at = [TopicPartition(source, 0, first_offset)]
        producer.send_offsets_to_transaction(resume_at, consumer.consumer_group_metadata())
        producer.commit_transaction()


def quix(servers: str, source: str, sink: str) -> None:
    from quixstreams import Application

    with tempfile.TemporaryDirectory() as folder:
        app = Application(
            broker_address=servers,
            consumer_group=sink,
            auto_offset_reset="earliest",
            processing_guarantee="exactly-once",
            commit_interval=1,
            state_dir=folder,
            loglevel="ERROR",
            consumer_extra_config={"fetch.queue.backoff.ms": 10},
        )
        offers = app.dataframe(app.topic(source, timestamp_extractor=lambda offer, *_: offer["at"] // 1000))
        closed = offers.tumbling_window(1000).collect().final()
        closed.apply(lambda window: assign(window["value"])).to_topic(app.topic(sink))
        app.run()


if __name__ == "__main__":
    {"loop": loop, "quix": quix}[sys.argv[1]](*sys.argv[2:])
