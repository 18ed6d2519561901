"""Deciding whether a shard may go on from its checkpoint."""

from collections.abc import Iterable, Mapping

import structlog
from confluent_kafka import KafkaError, KafkaException
from msgspec.structs import replace

from kextd.checkpoints import sharing
from kextd.checkpoints.records import Head, OtherInput
from kextd.checkpoints.store import mirrored, new_head, partitions_of
from kextd.config import Settings, Start
from kextd.engine.edits import MOVE
from kextd.engine.entries import is_stream
from kextd.errors import KextdError
from kextd.kafka.clients import error_of
from kextd.kafka.epochs import Read, first_rewritten
from kextd.kafka.topics import Topic, Topics

log = structlog.get_logger()

_READ_ANEW = "Nothing was overwritten. To read the topic anew, give its table another name in the configuration"
_WAYS_ON = (
    "Nothing was overwritten. To keep the open streams and go on without the missing events, run "
    "`kextd reset --accept-gap`; to drop the streams, `kextd reset --start-over`"
)


def starting_point(settings: Settings, topics: Topics, shard: int, head: Head | None, entries: Iterable[str]) -> Head:
    """Where a shard starts. Raises if going on from there would lose, repeat or misread anything."""
    kafka = settings.kafka
    topic = topics.get(kafka.input_topic)
    partitions = partitions_of(kafka, shard, topic)
    starts = topics.starts(kafka.input_topic, partitions)
    if head is None:
        if mirrored(topics.clients, partitions):
            raise KextdError(
                f"group {kafka.group} has offsets on {kafka.input_topic}, but {kafka.checkpoint_topic} has no "
                f"checkpoint for shard {shard}: it was deleted, the layout changed, or another program uses this "
                "group. Choose another kafka.group, or run `kextd reset --start-over`"
            )
        deployment = sharing.last_writer(topics) if shard else None
        keyed_over = _keyed_over(settings, deployment, topic)
        was_added_later = deployment and shard >= deployment.began_with
        start = "earliest" if was_added_later else kafka.start
        head = new_head(settings, topic, topics.offsets_at(kafka.input_topic, partitions, start))
        head = replace(head, keyed_over=keyed_over)
        return with_tables(with_markers(head, topics, start), settings, topics)

    check_problem(settings, head, entries)
    check_identity(head, topic)
    head = replace(head, input_id=topic.id_or(head.input_id), keyed_over=_keyed_over(settings, head, topic))
    offsets = dict.fromkeys(partitions, 0) | head.offsets
    for p, end in topics.ends(kafka.input_topic, partitions).items():
        if offsets[p] < starts[p]:
            missing = f"offsets {offsets[p]} to {starts[p] - 1} of {kafka.input_topic} partition {p}"
            raise KextdError(f"{missing} were deleted, by retention or by hand, before kextd read them. {_WAYS_ON}")
        if offsets[p] > end:
            where = f"{kafka.input_topic} partition {p} ends at offset {end}"
            raise KextdError(f"{where}, before the checkpoint's {offsets[p]}: its log was truncated. {_WAYS_ON}")
    if loss := truncation(topics, {p: Read(offsets[p], head.epochs[p]) for p in partitions if p in head.epochs}):
        raise KextdError(f"{loss}. {_WAYS_ON}")
    return with_tables(with_markers(replace(head, offsets=offsets), topics, "earliest"), settings, topics)


def _keyed_over(settings: Settings, written: Head | sharing.Deployment | None, topic: Topic) -> int:
    """What a head is to have as that. Raises if the names have moved away from their ledgers."""
    if settings.kafka.layout != "keyed" or not any(one.lasting_settings() for one in settings.problem.constraints):
        return 0
    if written:
        is_same_problem = written.problem == settings.problem.fingerprint()
        check_partitions(written.began_with if written.format == 3 and is_same_problem else written.keyed_over, topic)
    return topic.partitions


def check_partitions(keyed_over: int, topic: Topic) -> None:
    if 0 < keyed_over < topic.partitions:
        raise KextdError(
            f"the input has grown from {keyed_over} to {topic.partitions} partitions, so in layout keyed streams have "
            "moved away from their pins, and what those hold would be given out again. Nothing was overwritten. Stop "
            f"every replica, and {MOVE}"
        )


def check_input(head: Head, topic: Topic) -> None:
    """For a shard at work."""
    check_identity(head, topic)
    check_partitions(head.keyed_over, topic)


def truncation(topics: Topics, reads: Mapping[int, Read]) -> str | None:
    """What has happened, if the input no longer has what was read of some partitions."""
    name = topics.kafka.input_topic
    if not (rewritten := first_rewritten(topics, name, reads)):
        return None
    partition, first = min(rewritten.items())
    position = reads[partition].position
    return (
        f"{name} partition {partition} was truncated, and has grown again: from offset {first} to {position - 1} it "
        "has other records than kextd read there, and reading on would skip them"
    )


def with_markers(head: Head, topics: Topics, start: Start) -> Head:
    """A head with offsets in the marker topic. If that is new to it, they are at `start`."""
    if not (name := topics.kafka.marker_topic) or not (topic := topics.find(name)):
        return head
    partitions = range(topic.partitions)
    if not topic.has_id(head.marker_id):
        return replace(head, marker_id=topic.id, marker_offsets=topics.offsets_at(name, partitions, start))
    starts, ends = topics.starts(name, partitions), topics.ends(name, partitions)
    offsets = {p: min(max(head.marker_offsets.get(p, 0), starts[p]), ends[p]) for p in partitions}
    if any(offsets.get(p) != at for p, at in head.marker_offsets.items()):
        log.warning("markers were deleted before they were read; end their streams again", topic=name, offsets=offsets)
    return replace(head, marker_id=topic.id_or(head.marker_id), marker_offsets=offsets)


def with_tables(head: Head, settings: Settings, topics: Topics) -> Head:
    """A head with offsets in the topic of each table. One that is new, or has changed, is read from its beginning."""
    stored = {other.role: other for other in head.other_inputs}
    inputs = []
    for table, name in settings.table_topics().items():
        topic = table_topic(topics, table, name)
        starts = topics.starts(name, range(topic.partitions))
        role = settings.table_role(table)
        other = stored.get(role) or OtherInput(role=role, topic=name, id=topic.id, offsets=starts)
        check_table_topic(other, topic)
        offsets = dict.fromkeys(starts, 0) | other.offsets
        for number, end in topics.ends(name, starts).items():
            if not starts[number] <= offsets[number] <= end:
                where = f"{name} partition {number} has offsets {starts[number]} to {end}"
                raise KextdError(f"{where}, and kextd had read to {offsets[number]}, so rows are lost. {_READ_ANEW}")
        inputs.append(replace(other, id=topic.id_or(other.id), offsets=offsets))
    return replace(head, other_inputs=inputs)


def table_topic(topics: Topics, table: str, name: str) -> Topic:
    """kextd never creates it: an empty table in place of a misspelt one would refuse every element."""
    try:
        return topics.get(name)
    except KextdError:
        raise KextdError(f"topic {name} does not exist. Create it, or mend tables.{table}.topic") from None


def check_table_topic(stored: OtherInput, topic: Topic) -> None:
    if not topic.has_id(stored.id):
        raise KextdError(f"topic {stored.topic} was deleted and recreated. {_READ_ANEW}")


def check_marker_topic(head: Head, name: str, topic: Topic) -> None:
    if not topic.has_id(head.marker_id):
        raise KafkaException(KafkaError(KafkaError._UNKNOWN_TOPIC, f"topic {name} was recreated, and is read afresh"))


def warn_of_moved_offsets(topics: Topics, head: Head) -> None:
    """For a head that nobody is writing to. The group's offsets only mirror it, so moving them does nothing."""
    try:
        found = mirrored(topics.clients, head.offsets)
    except KafkaException as exception:  # as when the coordinator has some pending, which can be for good
        topics.clients.warn("cannot read the group's offsets; the checkpoint does not need them", error_of(exception))
        return
    if moved := {p: where.offset for p, where in found.items() if where.offset != head.offsets[p]}:
        log.warning(
            "the group's offsets were moved from outside. kextd reads on from its checkpoint, and overwrites them. To "
            "read from elsewhere, stop every replica, move them, and run `kextd reset --start-over --from committed`",
            group_offsets=moved,
            checkpoint_offsets={p: head.offsets[p] for p in moved},
        )


def check_problem(settings: Settings, head: Head, entries: Iterable[str]) -> None:
    if head.format == 1 and head.problem != settings.problem.fingerprint() and any(map(is_stream, entries)):
        raise KextdError(
            "the checkpoint is for another problem, and its format, 1, does not say which. Nothing was overwritten. "
            "Run this kextd once with the problem as it was, and change it after that"
        )
    for what, stored, configured in (
        ("layout", head.layout, settings.kafka.layout),
        ("input topic", head.input_topic, settings.kafka.input_topic),
    ):
        if stored != configured:
            raise KextdError(
                f"the checkpoint is for another {what} ({stored!r}, and the configuration has {configured!r}). "
                "Nothing was overwritten. Put the setting back, choose another kafka.group, or run "
                "`kextd reset --start-over`. To keep any pins, run `kextd ledger export` before that, and "
                "`kextd ledger import` after it"
            )


def check_identity(head: Head, topic: Topic) -> None:
    if not topic.has_id(head.input_id):
        ids = f"its id was {head.input_id} and is {topic.id}"
        raise KextdError(f"topic {head.input_topic} was deleted and recreated ({ids}). {_WAYS_ON}")
