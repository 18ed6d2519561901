"""Deciding whether a shard may go on from its checkpoint."""

import structlog
from msgspec.structs import replace

from kextd.checkpoints.records import Head
from kextd.checkpoints.store import mirrored, new_head, partitions_of
from kextd.config import Settings
from kextd.errors import KextdError
from kextd.kafka.topics import Topic, Topics

log = structlog.get_logger()

_WAYS_ON = (
    "Nothing was overwritten. To keep the open streams and go on without the missing events, run "
    "`kextd reset --accept-gap`; to drop the streams, `kextd reset --start-over`"
)


def starting_point(settings: Settings, topics: Topics, shard: int, head: Head | None) -> Head:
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
        return new_head(settings, topic, starts)

    check_problem(settings, head)
    check_identity(head, topic)
    offsets = dict.fromkeys(partitions, 0) | head.offsets
    for p, end in topics.ends(kafka.input_topic, partitions).items():
        if offsets[p] < starts[p]:
            missing = f"offsets {offsets[p]} to {starts[p] - 1} of {kafka.input_topic} partition {p}"
            raise KextdError(f"{missing} were deleted, by retention or by hand, before kextd read them. {_WAYS_ON}")
        if offsets[p] > end:
            where = f"{kafka.input_topic} partition {p} ends at offset {end}"
            raise KextdError(f"{where}, before the checkpoint's {offsets[p]}: its log was truncated. {_WAYS_ON}")
    return replace(head, offsets=offsets)


def warn_of_moved_offsets(topics: Topics, head: Head) -> None:
    """For a head that nobody is writing to. The group's offsets only mirror it, so moving them does nothing."""
    found = mirrored(topics.clients, head.offsets)
    if moved := {p: where.offset for p, where in found.items() if where.offset != head.offsets[p]}:
        log.warning(
            "the group's offsets were moved from outside. kextd reads on from its checkpoint, and overwrites them. To "
            "read from elsewhere, stop every replica, move them, and run `kextd reset --start-over --from committed`",
            group_offsets=moved,
            checkpoint_offsets={p: head.offsets[p] for p in moved},
        )


def check_problem(settings: Settings, head: Head) -> None:
    for what, stored, configured in (
        ("problem", head.problem, settings.problem.fingerprint()),
        ("layout", head.layout, settings.kafka.layout),
        ("input topic", head.input_topic, settings.kafka.input_topic),
    ):
        if stored != configured:
            raise KextdError(
                f"the checkpoint is for another {what} ({stored!r}, and the configuration has {configured!r}). "
                "Nothing was overwritten. Put the setting back, choose another kafka.group, or run "
                "`kextd reset --start-over`"
            )


def check_identity(head: Head, topic: Topic) -> None:
    if head.input_id != topic.id:
        ids = f"its id was {head.input_id} and is {topic.id}"
        raise KextdError(f"topic {head.input_topic} was deleted and recreated ({ids}). {_WAYS_ON}")
