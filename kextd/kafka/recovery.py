"""Deciding whether a shard may go on from its checkpoint, and the explicit ways on when it may not."""

from contextlib import closing
from typing import Literal

from msgspec.structs import replace

from kextd.config import Settings
from kextd.errors import KextdError
from kextd.kafka import lookup
from kextd.kafka.checkpoints import HEAD, Checkpoint, Head
from kextd.kafka.store import Store, mirrored, new_head, partitions_of
from kextd.kafka.topics import Topic, Topics

Start = Literal["earliest", "committed", "latest"]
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


def reset(settings: Settings, topics: Topics, start: Start | None) -> dict[int, int]:
    """Drop all state and go to `start`, or with None, keep it and skip what is lost. Returns the offsets."""
    kafka = settings.kafka
    topics.provision()
    if replicas := len(topics.members()):
        raise KextdError(f"group {kafka.group} has {replicas} running replica(s); stop them first")
    topic, shards = topics.get(kafka.input_topic), topics.shards()
    everywhere = range(topic.partitions)
    starts, ends = topics.starts(kafka.input_topic, everywhere), topics.ends(kafka.input_topic, everywhere)
    if start is None and (stranded := [s.shard for s in lookup.checkpoints(topics) if s.shard >= shards and s.streams]):
        raise KextdError(
            f"shard {stranded[-1]} has streams, and {kafka.input_topic} no longer has that partition. Nothing was "
            f"changed. Give the topic {stranded[-1] + 1} partitions, or run `kextd reset --start-over`"
        )

    def within_log(offsets: dict[int, int], partitions: list[int]) -> dict[int, int]:
        return {p: min(max(offsets.get(p, 0), starts[p]), ends[p]) for p in partitions}

    moved: dict[int, int] = {}
    for shard in range(max(shards, topics.get(kafka.checkpoint_topic).partitions)):
        with closing(Store(topics, shard)) as store, closing(topics.clients.reader()) as outsider:
            records, checkpoint = store.read(), Checkpoint()
            partitions = partitions_of(kafka, shard, topic) if shard < shards else []
            if start is None:
                checkpoint.load(records)
                if (head := checkpoint.head) is None or not partitions:
                    continue
                check_problem(settings, head)
                if head.input_id != topic.id:
                    head = replace(new_head(settings, topic, {}), recreations=head.recreations + 1)
                head.offsets, stale = within_log(head.offsets, partitions), set()
            else:
                wanted = ends if start == "latest" else starts
                if start == "committed" and partitions:
                    wanted = {p: where.offset for p, where in mirrored(topics.clients, partitions).items()}
                head, stale = (new_head(settings, topic, within_log(wanted, partitions)), records.keys() | {HEAD})
            writes = dict.fromkeys(stale) | dict(checkpoint.writes(head, (), store.room) if partitions else ())
            offsets = {p: (offset, offset) for p, offset in head.offsets.items()}
            store.commit((), writes.items(), offsets, outsider.consumer_group_metadata)
            moved |= head.offsets
    return moved
