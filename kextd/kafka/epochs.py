"""Noticing that a log lost its end and has grown again, as after an unclean leader election (KIP-320).

Each new leader of a partition has a greater *epoch*, which it stamps on the records that it takes. So if a record that
lies before a reader's position has a greater epoch than the last one that the reader saw, the log was rewritten there.
"""

import time
from bisect import bisect_right
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from typing import NamedTuple

from confluent_kafka import KafkaError, Message, TopicPartition

from kextd.kafka import io
from kextd.kafka.clients import Clients
from kextd.kafka.reader import Reader
from kextd.kafka.topics import Topics
from kextd.kafka.watchdog import TIMEOUT


class Read(NamedTuple):
    """How far a partition was read, and the epoch of the last record before that."""

    position: int
    epoch: int


def first_rewritten(topics: Topics, name: str, reads: Mapping[int, Read]) -> dict[int, int]:
    """For each partition that was rewritten before its position, the offset of the first record that is newer.

    All are searched side by side, so a hundred take as many round trips as one.
    """
    if not reads:
        return {}
    starts, ends = topics.starts(name, reads), topics.stable_ends(name, reads)
    searches = {p: _search(starts[p], min(position, ends[p]), epoch) for p, (position, epoch) in reads.items()}
    answers: dict[int, Message | None] = dict.fromkeys(searches)
    rewritten = {}
    with closing(topics.clients.reader(prefetches=False)) as reader:
        reader.find_leaders(name, TIMEOUT)
        while answers:
            questions = {}
            for partition, record in answers.items():
                try:
                    questions[partition] = searches[partition].send(record)
                except StopIteration as done:
                    if done.value is not None:
                        rewritten[partition] = done.value
            answers = _first_records(topics.clients, reader, name, questions)
    return rewritten


def _search(start: int, position: int, epoch: int) -> Generator[int, Message | None, int | None]:
    """Returns the offset of the first record before `position` that is newer than `epoch`, if there is one.

    It yields an offset, and is sent the first record from there on: with transactions and compaction, not every
    offset has one. The boundary is mostly near, so it goes back in growing steps, and then bisects.
    """
    low, high = start, position
    step = 1
    first_newer = None
    while low < high:
        offset = max(high - step, (low + high) // 2)
        record = yield offset
        if record is None or _epoch(record) > epoch:
            high, first_newer = offset, record
            step *= 4
        else:
            low = offset + 1
    return _offset(first_newer) if first_newer is not None and _offset(first_newer) < position else None


def _first_records(
    clients: Clients, reader: Reader, name: str, offsets: Mapping[int, int]
) -> dict[int, Message | None]:
    """Each partition's first record from its offset on; None if it has none."""
    reader.assign([TopicPartition(name, partition, offset) for partition, offset in offsets.items()])
    found: dict[int, Message | None] = {}
    deadline = time.monotonic() + 2 * TIMEOUT
    while len(found) < len(offsets):
        if time.monotonic() > deadline:
            raise io.stalled(clients, name)
        answered = []
        for record in reader.consume(1000, 0.005):
            if (error := record.error()) and error.code() != KafkaError._PARTITION_EOF:
                raise io.read_failure(record, error)
            if (partition := record.partition() or 0) in offsets and partition not in found:
                found[partition] = None if error else record
                answered.append(TopicPartition(name, partition))
        if answered:
            reader.incremental_unassign(answered)
            deadline = time.monotonic() + 2 * TIMEOUT
    return found


class Epochs:
    """The leader epochs of the records that a shard has fetched, for each partition by its number."""

    def __init__(
        self, offsets: Mapping[int, int], epochs: Mapping[int, int], verify: Callable[[dict[int, Read]], None]
    ):
        """Both mappings are the checkpoint's. `verify` raises if any of some partitions was rewritten."""
        self._verify = verify
        self._in_doubt: dict[int, Read] = {}
        """What had been read when a partition's leader changed. A broker that fails takes many along."""
        self._fetched = dict(offsets)
        self._begun = {number: [(-1, epoch)] for number, epoch in epochs.items()}
        """The first offset of each epoch, and the epoch."""

    def note(self, number: int, records: Sequence[Message]) -> None:
        """Whenever the leader has changed, what was read before has to be in its log still."""
        begun = self._begun.setdefault(number, [])
        first = 0
        while _epoch(records[-1]) > (known := begun[-1][1] if begun else -1):
            first = bisect_right(records, known, first, key=_epoch)
            if begun:
                if number in self._in_doubt:
                    self.verify()
                self._in_doubt[number] = Read(
                    _offset(records[first - 1]) + 1 if first else self._fetched[number], known
                )
            begun.append((_offset(records[first]), _epoch(records[first])))
        self._fetched[number] = _offset(records[-1]) + 1

    def verify(self) -> None:
        """Call it before anything that was read is committed."""
        if self._in_doubt:
            self._verify(self._in_doubt)
            self._in_doubt = {}

    def note_end(self, number: int, offset: int) -> None:
        self._fetched[number] = max(self._fetched.get(number, 0), offset)

    def before(self, positions: Mapping[int, int]) -> dict[int, int]:
        """The epoch of the last record before each position, where one is known."""
        found = {}
        for number, position in positions.items():
            if earlier := [epoch for offset, epoch in self._begun.get(number, ()) if offset < position]:
                found[number] = earlier[-1]
        return found


def _epoch(record: Message) -> int:
    epoch = record.leader_epoch()
    return -1 if epoch is None else epoch


def _offset(record: Message) -> int:
    return record.offset() or 0
