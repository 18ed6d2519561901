"""Noticing that `kafka.group` is another deployment's. A replica would stand by for it for ever."""

import msgspec

from kextd.checkpoints.records import HEAD, SpreadOffsets
from kextd.errors import KextdError
from kextd.kafka import io
from kextd.kafka.topics import Topics


class Deployment(msgspec.Struct):
    """What a head of any format says of who wrote it."""

    input_topic: str
    layout: str
    problem: str = ""
    format: int = 0
    began_with: int = 0
    keyed_over: int = 0
    exchange: SpreadOffsets | None = None


def check_group(topics: Topics) -> bool:
    """Raise if the group's running members do other work. Returns whether a checkpoint shows that they do ours."""
    kafka = topics.kafka
    if not (members := topics.members()):
        return False  # this replica will get the shards, and judge their checkpoints
    assigned = {where.topic for member in members for where in member.assignment.topic_partitions}
    others = sorted(assigned - {kafka.input_topic, kafka.checkpoint_topic})
    theirs = None if others else last_writer(topics)
    if others:
        work = f"read {', '.join(others)}"
    elif theirs and (theirs.input_topic, theirs.layout) != (kafka.input_topic, kafka.layout):
        work = f"read {theirs.input_topic} in layout {theirs.layout}"
    else:
        return theirs is not None
    raise KextdError(
        f"group {kafka.group} belongs to another deployment: its running members {work}, and this configuration "
        f"reads {kafka.input_topic} in layout {kafka.layout}. Give each deployment a kafka.group of its own"
    )


def last_writer(topics: Topics) -> Deployment | None:
    """A head ends each commit, so the end of shard 0's partition has one."""
    name = topics.kafka.checkpoint_topic
    if not topics.find(name):
        return None
    first, end = topics.starts(name, [0])[0], topics.stable_ends(name, [0])[0]
    start, span = end, 8
    while start > first:
        start, span = max(end - span, first), 16 * span
        records = io.scan(topics.clients, name, {0: start}, {})
        if heads := [record.value() for record in records if record.key() == HEAD]:
            try:
                return msgspec.json.decode(heads[-1] or b"", type=Deployment)
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
                break  # the shard's owner names the damage
    return None
