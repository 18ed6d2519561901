"""Bounded reads and patient writes."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from typing import NamedTuple, TypedDict, Unpack

from confluent_kafka import KafkaError, KafkaException, Message, Producer, TopicPartition

from kextd.errors import KextdError
from kextd.kafka.clients import READING_THROTTLED, Clients, asking_coordinator, error_of
from kextd.kafka.watchdog import TIMEOUT

STALL = 90.0
"""Seconds that a read may get nothing: longer than a transaction stays open by default."""
_UNREADABLE = KafkaError._BAD_COMPRESSION, KafkaError._NOT_IMPLEMENTED, KafkaError.MSG_SIZE_TOO_LARGE

Header = tuple[str, bytes | str | None]


class ProducerRecord(TypedDict, total=False):
    """The arguments of `produce`."""

    key: bytes | None
    value: bytes | None
    headers: list[Header]
    partition: int
    on_delivery: Callable[[KafkaError | None, Message], None]


class Records(NamedTuple):
    """Many that have only a key and a value."""

    keys: Sequence[bytes]
    values: Sequence[bytes]


def scan(
    clients: Clients, topic: str, starts: Mapping[int, int], ends: Mapping[int, int], stall: float = STALL
) -> Iterator[Message]:
    """The committed records from `starts` until each partition is read to its end, at or past `ends`.

    It stops at a partition's end and not at an offset, so that no transaction is seen in part.
    """
    unread = set(starts)
    with closing(clients.reader()) as reader:
        reader.find_leaders(topic, TIMEOUT)
        reader.assign([TopicPartition(topic, partition, offset) for partition, offset in starts.items()])
        deadline = time.monotonic() + stall
        while unread:
            for record in reader.consume(1000, 0.02):
                deadline = time.monotonic() + stall
                if (error := record.error()) is None:
                    if record.partition() in unread:
                        yield record
                elif error.code() != KafkaError._PARTITION_EOF:
                    raise read_failure(record, error)
                elif (record.offset() or 0) >= ends.get(partition := record.partition() or 0, 0):
                    unread.discard(partition)
            if time.monotonic() > deadline:
                raise stalled(clients, topic)


def stalled(clients: Clients, topic: str) -> KafkaException:
    """What to raise when a read has got nothing for too long."""
    cause = f": {READING_THROTTLED}" if clients.is_reading_throttled() else ""
    return KafkaException(KafkaError(KafkaError._TIMED_OUT, f"reading {topic} timed out{cause}"))


def read_failure(event: Message, error: KafkaError) -> Exception:
    """What to raise for an error that a reader reports. Reading again does not cure every one."""
    if error.code() not in _UNREADABLE:
        return KafkaException(error)
    return KextdError(
        f"the batch at {event.topic()} partition {event.partition()} offset {event.offset()} cannot be read "
        f"({error.str()}). If it unpacks to more than receive.message.max.bytes (100000000 by default), raise that in "
        "[kafka.client]; events over limits.max_record_bytes are then dead-lettered. If it is damaged, delete the "
        "records up to it with kafka-delete-records.sh, and run `kextd reset --accept-gap`"
    )


def produce(
    producer: Producer, topic: str, meanwhile: Callable[[], None] = lambda: None, **record: Unpack[ProducerRecord]
) -> None:
    """Produce, and wait while the queue is full. It drains in the end, by delivery or by time-out."""
    drained = False
    while True:
        try:
            return producer.produce(topic, **record)
        except BufferError:
            if drained:
                raise KextdError(
                    f"a record of {len(record.get('value') or b''):,} bytes does not fit in the producer's queue. "
                    "Raise queue.buffering.max.kbytes in [kafka.client]"
                ) from None
        drained = not producer.flush(0.01)
        meanwhile()


def produce_all(producer: Producer, topic: str, records: Records, meanwhile: Callable[[], None]) -> None:
    """`produce` for many, at half the cost."""
    send = producer.produce
    for key, value in zip(records.keys, records.values, strict=True):
        try:
            send(topic, value, key)
            continue
        except BufferError:
            pass
        produce(producer, topic, meanwhile, key=key, value=value)


def init_transactions(producer: Producer, attempts: int = 3) -> None:
    with asking_coordinator("transaction"):
        persist(producer.init_transactions, attempts=attempts)


def persist(call: Callable[..., object], *args: object, attempts: int = 3) -> None:
    """Call a transactional method again while its error is retriable."""
    for left in reversed(range(attempts)):
        try:
            call(*args, TIMEOUT)
        except KafkaException as exception:
            if not left or not error_of(exception).retriable():
                raise
        else:
            return
