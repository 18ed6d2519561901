"""How parcels reach their shards, exactly once.

Running replicas get them among the markers. With none running, the command takes each shard itself, so that the pins
are there before any event that is yet to be read.
"""

import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from itertools import chain, islice

import msgspec
import structlog
from confluent_kafka import KafkaError, KafkaException, Message

from kextd.checkpoints import sharing
from kextd.checkpoints.records import FORGET
from kextd.checkpoints.store import FRAMING, Answered, mirrored
from kextd.config import Settings
from kextd.daemon.context import Context
from kextd.daemon.kafka_connections import connect
from kextd.daemon.layout import Layout
from kextd.daemon.progress import Progress
from kextd.daemon.shard import Shard
from kextd.daemon.siblings import Siblings
from kextd.errors import KextdError
from kextd.kafka import io
from kextd.kafka.topics import Topics
from kextd.metrics import Metrics
from kextd.problem.markers import Parcel

KEY_PREFIX = b"kextd.amend."
"""Each record has a key of its own, lest compaction drop any."""
PARCELS_A_TRANSACTION = 20
PATIENCE_SECONDS = 60.0
"""How long running replicas are given to apply an import, beyond half a second for each parcel."""

Watch = Callable[[Sequence[Parcel]], Iterable[Parcel]]
"""Passes parcels through, and may show the progress."""


def record_bytes(settings: Settings, topics: Topics) -> int:
    """The most that a record with a parcel may have."""
    name = settings.kafka.marker_topic or settings.kafka.input_topic
    of_topic = topics.config(name).get("max.message.bytes") if topics.find(name) else None
    most = topics.clients.most_bytes
    return min(int(of_topic or most) - FRAMING, most - FRAMING, settings.limits.max_record_bytes)


def deliver(settings: Settings, topics: Topics, by_shard: Sequence[Sequence[Parcel]], watch: Watch = iter) -> bool:
    """Returns whether they are known to be applied. If not, they will be when a replica reads them."""
    lasts = [parcels[-1] for parcels in by_shard]
    others = [parcel for parcels in by_shard for parcel in parcels[:-1]]
    if not topics.members():
        _apply_here(settings, topics, [parcel.shard for parcel in lasts], watch([*others, *lasts]))
        return True
    sharing.check_group(topics)
    running = sharing.last_writer(topics)
    if running and running.problem != settings.problem.fingerprint():
        raise KextdError("the replicas run another problem. Nothing was sent. Use their configuration, or stop them")
    offsets = _send(topics, iter(watch(others)), lasts)
    return _await(topics, offsets, PATIENCE_SECONDS + len(others) / 2)


def _apply_here(settings: Settings, topics: Topics, numbers: list[int], parcels: Iterable[Parcel]) -> None:
    """A replica that starts meanwhile fences this out, and finishes an import that is whole."""
    topics.provision()
    plan = settings.plan()
    timeouts = topics.clients.timeouts
    metrics = Metrics(settings.limits, list, bool, settings.tables)
    with ExitStack() as resources:
        group = resources.enter_context(closing(topics.clients.reader())).consumer_group_metadata
        shards = {}
        for number in dict.fromkeys([0, *numbers]):  # shard 0 tells the others how the names lie
            log = structlog.get_logger().bind(shard=number)
            progress = Progress(timeouts, shard=number)
            context = Context(number, settings, plan, time, progress, metrics, log, Siblings(len(numbers)), timeouts)
            shards[number] = Shard(context, *connect(context, topics, Layout(), group, resources))
            shards[number].commit()
        for parcel in parcels:
            shards[parcel.shard].amend(parcel)


def _send(topics: Topics, others: Iterator[Parcel], lasts: Sequence[Parcel]) -> dict[int, int]:
    """The last parcels of all shards go in one transaction. Returns the offset of each shard's."""
    kafka = topics.kafka
    topic = topics.ensure_markers()
    producer = topics.clients.producer(f"{kafka.group}-marker-{uuid.uuid4().hex}", batch_bytes=1)
    io.init_transactions(producer)
    offsets: dict[int, int] = {}

    def produce(parcel: Parcel) -> None:
        def note(_: KafkaError | None, record: Message) -> None:
            offsets[parcel.shard] = record.offset() or 0

        key = KEY_PREFIX + f"{parcel.id}.{parcel.shard}.{parcel.number}".encode()
        partition = 0 if kafka.marker_topic else parcel.shard
        io.produce(producer, topic, key=key, value=msgspec.json.encode(parcel), partition=partition, on_delivery=note)

    for parcels in chain(iter(lambda: list(islice(others, PARCELS_A_TRANSACTION)), []), [lasts]):
        producer.begin_transaction()
        try:
            for parcel in parcels:
                produce(parcel)
            io.persist(producer.commit_transaction)
        except BaseException:
            with suppress(KafkaException):  # left open, it would hold up the daemon until it timed out
                producer.abort_transaction(2.0)
            raise
    return offsets


def _await(topics: Topics, offsets: dict[int, int], seconds: float) -> bool:
    kafka = topics.kafka
    deadline = time.monotonic() + seconds
    while offsets and time.monotonic() < deadline:
        time.sleep(0.2)
        with suppress(KafkaException):  # while a crashed replica's transaction is open, the offsets cannot be read
            for shard, mirror in mirrored(topics.clients, offsets).items():
                answered = Answered.of(mirror, kafka.layout)
                if (next(iter(answered.markers), 0) if kafka.marker_topic else answered.input) > offsets[shard]:
                    del offsets[shard]
    return not offsets


def allow_forgetting(topics: Topics, shards: Iterable[int], title: str) -> None:
    """It fences no one: the record lies beside a checkpoint, and is no part of it."""
    producer = topics.clients.producer(f"{topics.kafka.group}-marker-{uuid.uuid4().hex}")
    io.init_transactions(producer)
    producer.begin_transaction()
    for shard in shards:
        key = FORGET + title.encode()
        io.produce(producer, topics.kafka.checkpoint_topic, key=key, value=title.encode(), partition=shard)
    io.persist(producer.commit_transaction)
