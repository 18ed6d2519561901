"""The leader epochs of the records that a shard has fetched: see `kextd.kafka.epochs`."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence

from confluent_kafka import Message


class Epochs:
    """For each partition, by its number."""

    def __init__(self, offsets: Mapping[int, int], epochs: Mapping[int, int], verify: Callable[[int, int, int], None]):
        """Both mappings are the checkpoint's. `verify` takes a partition, a position and the epoch before that."""
        self._verify = verify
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
                self._verify(number, _offset(records[first - 1]) + 1 if first else self._fetched[number], known)
            begun.append((_offset(records[first]), _epoch(records[first])))
        self._fetched[number] = _offset(records[-1]) + 1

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
