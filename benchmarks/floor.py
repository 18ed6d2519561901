"""The floor: `consume()` and a typed decode, and nothing else. Prints the seconds that it took."""

import gc
import sys
import time

import msgspec
from confluent_kafka import Consumer, TopicPartition


class Bid(msgspec.Struct, gc=False):
    id: int = 0
    buyer: str = ""
    item: str = ""
    price: float = 0.0


def main(servers: str, topic: str, count: int, typed: bool) -> None:
    config = {"bootstrap.servers": servers, "group.id": "floor", "enable.auto.commit": False}
    consumer = Consumer(config | {"fetch.queue.backoff.ms": 5})
    partitions = consumer.list_topics(topic).topics[topic].partitions
    decode = msgspec.json.Decoder(Bid if typed else dict).decode
    gc.disable()
    began = time.monotonic()
    consumer.assign([TopicPartition(topic, partition, 0) for partition in partitions])
    while count > 0:
        batch = consumer.consume(min(count, 2000), 0.02)
        for record in batch:
            decode(record.value())
        count -= len(batch)
    print(time.monotonic() - began)
    consumer.close()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4] == "typed")
