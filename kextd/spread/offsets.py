"""Deciding where a shard reads on in the notes topic and in the shares topic."""

from msgspec.structs import replace

from kextd.checkpoints import sharing
from kextd.checkpoints.records import Head, SpreadOffsets
from kextd.errors import KextdError
from kextd.kafka.topics import NO_ID, Topic, Topics, is_same_id

_WAYS_ON = (
    "Nothing was overwritten. To go on, though streams that were ending may then lack events or wait for their name's "
    "next end, run `kextd reset --accept-gap`; to drop all streams, `kextd reset --start-over`"
)
Span = tuple[int, int]


def _spans(topics: Topics, shard: int) -> tuple[SpreadOffsets, Span, Span]:
    """The topics as they are now, with the first offset and the end of each."""
    kafka = topics.kafka
    notes, shares = topics.get(kafka.notes_topic), topics.get(kafka.shares_topic)

    def span(name: str, partition: int) -> Span:
        return topics.starts(name, [partition])[partition], topics.ends(name, [partition])[partition]

    now = SpreadOffsets(topic_ids=(notes.id, shares.id), mergers=shares.partitions, notes=0, shares=0, first_note=0)
    return now, span(kafka.notes_topic, 0), span(kafka.shares_topic, shard) if shard < now.mergers else (0, 0)


def _exist(topics: Topics) -> bool:
    return all(map(topics.find, topics.kafka.internal_topics))


def first(head: Head, topics: Topics, shard: int) -> Head:
    """The head of a shard that has no checkpoint. The others may have been at work for long."""
    if not _exist(topics):
        return head
    now, notes, shares = _spans(topics, shard)
    known = sharing.last_writer(topics) if shard else None
    if known and known.exchange:
        check_topics(topics, known.exchange)
        now.first_note = known.exchange.first_note
    return replace(head, exchange=replace(now, notes=max(notes[0], now.first_note), shares=shares[0]))


def at_ends(head: Head, topics: Topics, shard: int, first_note: int) -> Head:
    """The head with which a shard starts over, at the topics' ends."""
    if not _exist(topics):
        return head
    now, _, shares = _spans(topics, shard)
    return replace(head, exchange=replace(now, notes=first_note, shares=shares[1], first_note=first_note))


def nearest(head: Head, topics: Topics, shard: int) -> Head:
    """The head with which a shard goes on after a gap."""
    if not (saved := head.exchange):
        return head
    now, notes, shares = _spans(topics, shard)
    is_same_notes, is_same_shares = map(is_same_id, now.topic_ids, saved.topic_ids)
    if not is_same_notes or now.mergers != saved.mergers or saved.notes > notes[1]:
        raise KextdError(
            f"{topics.kafka.notes_topic} was recreated or truncated, or {topics.kafka.shares_topic} has another number "
            "of partitions. Streams cannot be kept across that; run `kextd reset --start-over`"
        )
    offset = saved.shares if is_same_shares else 0
    now.notes, now.shares = max(saved.notes, notes[0]), min(max(offset, shares[0]), shares[1])
    return replace(head, exchange=replace(now, first_note=saved.first_note))


def resumed(head: Head, topics: Topics, shard: int) -> Head:
    """The head with which a shard goes on from its checkpoint. Raises if that would lose notes or shares."""
    if not (saved := head.exchange):
        return head
    check_topics(topics, saved)
    now, notes, shares = _spans(topics, shard)
    kafka = topics.kafka
    for where, offset, (start, end) in (
        (kafka.notes_topic, saved.notes, notes),
        (f"{kafka.shares_topic} partition {shard}", saved.shares, shares),
    ):
        if offset < start:
            missing = f"offsets {offset} to {start - 1} of {where}"
            raise KextdError(f"{missing} were deleted, by retention or by hand, before kextd read them. {_WAYS_ON}")
        if offset > end:
            raise KextdError(f"{where} ends at offset {end}, before the checkpoint's {offset}. {_WAYS_ON}")
    return replace(head, exchange=replace(saved, topic_ids=now.topic_ids)) if NO_ID in saved.topic_ids else head


def check_topics(topics: Topics, saved: SpreadOffsets) -> None:
    kafka = topics.kafka
    notes_id, shares_id = saved.topic_ids
    _same_topic(topics, kafka.notes_topic, notes_id)
    shares = _same_topic(topics, kafka.shares_topic, shares_id)
    if shares.partitions != saved.mergers:
        raise KextdError(
            f"topic {kafka.shares_topic} had {saved.mergers} partitions and has {shares.partitions}, so the shares of "
            "a stream would no longer meet. Nothing was overwritten. Run `kextd reset --start-over`"
        )


def _same_topic(topics: Topics, name: str, id: str) -> Topic:
    topic = topics.get(name)
    if not topic.has_id(id):
        raise KextdError(f"topic {name} was deleted and recreated. {_WAYS_ON}")
    return topic
