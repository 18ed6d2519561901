"""The checkpoint format: one shard's records in its partition of the compacted topic.

    head          JSON: the format, the problem, the input's id and offsets, and a checksum of all chunks
    #N            slot N: `ENTRY/CHUNK`, a space, and that slice of an entry (see kextd.engine.entries); or nothing
    forget/TITLE  leave to drop a constraint's use. `kextd ledger forget` writes it, so it is in no checksum

A checksum of the whole shows a chunk that is damaged or missing.

A broker that was away while a tombstone came and expired still has that key's last value, and serves it once it is the
leader. So nothing rests on a tombstone. The head says how many slots there are, a slot among them is emptied and never
deleted, and any slot past them is passed over. Empty slots are used again, so the topic's keys follow the state's size.

Up to format 4, a chunk's key was `ENTRY/CHUNK`. The first commit moves each such chunk into a slot.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator
from itertools import chain, groupby, zip_longest
from operator import itemgetter
from typing import NamedTuple

import msgspec
from sortedcontainers import SortedList

from kextd.changes import Change
from kextd.engine.entries import FORMAT, Contents
from kextd.errors import KextdError, quote

HEAD = b"head"
FORGET = b"forget/"
CHUNK_BYTES = 256 * 1024
FIRST_WITH_SLOTS = 5
_LABEL = re.compile(rb"(-?[1-9]\d{0,17}|[a-z]+(?:\.[0-9a-f]+\+?)?)/(0|[1-9]\d{0,8})")
_SLOT_KEY = re.compile(rb"#(0|[1-9]\d{0,9})")

Write = tuple[bytes, bytes | None]


class _Chunk(NamedTuple):
    """What is remembered of a chunk in the log."""

    slot: int
    checksum: int
    size: int


class SpreadOffsets(msgspec.Struct, kw_only=True):
    """In layout spread: where a shard reads on in the notes topic and in its partition of the shares topic."""

    topic_ids: tuple[str, str]
    mergers: int
    """How many partitions the shares topic has."""
    notes: int
    shares: int
    first_note: int
    """Where the deployment began, or was last started over. The shard of an added partition reads from there."""


class OtherInput(msgspec.Struct, kw_only=True):
    """The topic of a table. Barriers and the clock name its partitions by `role`."""

    role: str
    topic: str
    id: str
    offsets: dict[int, int]


class Head(msgspec.Struct, kw_only=True):
    """The record that ends each commit: what the checkpoint is of, and where to read on."""

    format: int = FORMAT
    problem: str
    layout: str
    input_topic: str
    input_id: str
    origin: str
    """Random, and new whenever offsets start to mean something else. Solution ids derive from it."""
    recreations: int = 0
    """How often the state was carried over to a recreated input topic."""
    offsets: dict[int, int]
    epochs: dict[int, int] = {}
    """The leader epoch of the last record before each offset, where that is known."""
    marker_id: str = ""
    """The id of the marker topic, if one has been read."""
    marker_offsets: dict[int, int] = {}
    began_with: int = 0
    """How many partitions the input had when reading began. `kafka.start` is not for later ones."""
    keyed_over: int = 0
    """In layout keyed with limits that last: over how many partitions the names' ledgers lie."""
    exchange: SpreadOffsets | None = None
    other_inputs: list[OtherInput] = []
    slots: int = 0
    time: float = 0.0
    checksum: int = 0


class _Version(msgspec.Struct):
    format: int


class Damaged(KextdError):
    """The checkpoint is not as it was written."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"the checkpoint is damaged: {cause}. Nothing was overwritten. "
            "`kextd reset --start-over` discards it and reads the input again"
        )


class Checkpoint:
    """Remembers a checksum of each chunk in the log, so that only chunks that differ are written."""

    def __init__(self) -> None:
        self.head: Head | None = None
        self.nbytes = 0
        self.forgotten: list[str] = []
        """The titles of the constraints whose use the next changed problem may drop."""
        self._chunks: dict[str, list[_Chunk]] = {}
        self._sum = 0
        self._slots = 0
        self._empty_slots: SortedList[int] = SortedList()
        self._to_move: dict[str, bytes] = {}
        """The entries of a format that had no slots."""
        self._keys_to_delete: list[bytes] = []

    def load(self, records: dict[bytes, bytes]) -> dict[str, bytes]:
        """Check the live records of a partition, and return the entries. `records` is emptied."""
        leaves = [records.pop(key) for key in list(records) if key.startswith(FORGET)]
        self.forgotten = [title.decode(errors="replace") for title in leaves if title]
        if not records:
            return {}
        head = _read_head(records.pop(HEAD, None))
        has_slots = head.format >= FIRST_WITH_SLOTS
        self._keys_to_delete = [] if has_slots else list(records)
        entries: dict[str, bytes] = {}
        for entry, found in groupby(sorted(_live_chunks(records, head)), itemgetter(0)):
            parts = []
            for number, (_, _, slot, key, start) in enumerate(found):
                parts.append(memoryview(records.pop(key))[start:])
                self._add(entry, _Chunk(slot, _hash(_label(entry, number), parts[-1]), len(parts[-1])))
            entries[entry] = b"".join(parts)
        records.clear()
        if self._checksum(head) != head.checksum:
            raise Damaged("its checksum does not match, so a record is changed or missing")
        self.head = head
        if has_slots:
            self._slots = head.slots
            self._empty_slots.update(set(range(head.slots)) - {one.slot for one in chain(*self._chunks.values())})
        else:
            self._to_move = dict(entries)
        return entries

    def contents(self, entries: dict[str, bytes], head: Head) -> Contents:
        """What an engine goes on from. `head` is its own, or a new one."""
        return Contents(entries, head.format, head.time, head.problem, self.forgotten)

    def writes(self, head: Head, changes: Iterable[Change], max_record_bytes: int) -> Iterator[Write]:
        """The records that bring the log up to date. If they are not committed, load afresh.

        A head of an earlier format stays so, and can have no changes.
        """
        if self._to_move and head.format >= FIRST_WITH_SLOTS:
            yield from ((key, None) for key in self._keys_to_delete)
            changes = self._moved(changes)
        emptied: set[int] = set()
        for change in changes:
            yield from self._apply(change, min(CHUNK_BYTES, max_record_bytes), emptied)
        slots_before = self._slots
        while self._empty_slots and self._empty_slots[-1] == self._slots - 1:
            self._slots = self._empty_slots.pop()
        yield from ((b"#%d" % slot, b"") for slot in sorted(emptied) if slot < self._slots)
        yield from ((b"#%d" % slot, None) for slot in range(self._slots, slots_before))
        if self.head and self.head.problem != head.problem:  # the leave is used up
            yield from ((FORGET + title.encode(), b"") for title in self.forgotten)
            self.forgotten = []
        head = msgspec.structs.replace(head, slots=self._slots)
        self.head = msgspec.structs.replace(head, checksum=self._checksum(head))
        yield HEAD, msgspec.json.encode(self.head)

    def _moved(self, changes: Iterable[Change]) -> Iterator[Change]:
        """These changes, and those that write all else anew."""
        unwritten = self._to_move
        self._to_move, self._keys_to_delete, self._chunks = {}, [], {}
        self._sum = self.nbytes = 0
        for change in changes:
            if (stored := unwritten.pop(change.entry, None)) and change.append:
                yield Change(change.entry, stored)
            yield change
        yield from map(Change, unwritten, unwritten.values())

    def _apply(self, change: Change, step: int, emptied: set[int]) -> Iterator[Write]:
        """The records of the chunks that differ. `emptied` is kept up to date."""
        entry, data, append = change
        replaced = [] if append else self._chunks.pop(entry, [])
        self._sum -= sum(chunk.checksum for chunk in replaced)
        self.nbytes -= sum(chunk.size for chunk in replaced)
        parts = [data[at : at + step] for at in range(0, len(data), step)] if data else []
        for part, old in zip_longest(parts, replaced):
            if part is None:
                self._empty_slots.add(old.slot)
                emptied.add(old.slot)
                continue
            label = _label(entry, len(self._chunks.get(entry, ())))
            new = _Chunk(old.slot if old else self._take_slot(), _hash(label, part), len(part))
            self._add(entry, new)
            emptied.discard(new.slot)
            if new != old:
                yield b"#%d" % new.slot, label + part

    def _take_slot(self) -> int:
        if self._empty_slots:
            return self._empty_slots.pop(0)
        self._slots += 1
        return self._slots - 1

    def _add(self, entry: str, chunk: _Chunk) -> None:
        self._chunks.setdefault(entry, []).append(chunk)
        self._sum += chunk.checksum
        self.nbytes += chunk.size

    def _checksum(self, head: Head) -> int:
        """Covers the head's own fields by name, so that a later format can add others."""
        fields = (head.problem, head.layout, head.input_id, head.origin, head.recreations, sorted(head.offsets.items()))
        later = [head.format, head.marker_id, sorted(head.marker_offsets.items())] if head.format > 1 else []
        spread = [head.exchange] if head.exchange else []
        inputs = [head.input_topic, head.other_inputs] if head.format > 2 else []
        epochs = [sorted(head.epochs.items())] if head.epochs else []
        slots = [head.slots] if head.format >= FIRST_WITH_SLOTS else []
        covered = msgspec.json.encode([*fields, *later, *spread, *inputs, *epochs, *slots])
        return (self._sum + _hash(HEAD, covered)) % 2**53


def _live_chunks(records: dict[bytes, bytes], head: Head) -> Iterator[tuple[str, int, int, bytes, int]]:
    """Each one's entry, its number in that, its slot, its record's key, and where it starts in the record's value."""
    for key, value in records.items():
        if slot := _SLOT_KEY.fullmatch(key):
            if value and int(slot[1]) < head.slots:
                if not (label := _LABEL.match(value)):
                    raise Damaged(f"its record {quote(key)} belongs to no entry")
                yield label[1].decode(), int(label[2]), int(slot[1]), key, label.end() + 1
        elif not (label := _LABEL.fullmatch(key)):
            raise Damaged(f"it holds a record with the foreign key {quote(key)}")
        elif head.format < FIRST_WITH_SLOTS:
            yield label[1].decode(), int(label[2]), -1, key, 0


def _label(entry: str, number: int) -> bytes:
    return f"{entry}/{number} ".encode()


def _hash(key: bytes, value: bytes | memoryview) -> int:
    digest = hashlib.sha256(key)
    digest.update(value)
    return int.from_bytes(digest.digest()[:8])


def _read_head(value: bytes | None) -> Head:
    if value is None:
        raise Damaged("it has chunks but no head")
    try:
        if (version := msgspec.json.decode(value, type=_Version).format) > FORMAT:
            raise KextdError(
                f"the checkpoint has format {version}, and this kextd reads up to format {FORMAT}. "
                "Nothing was overwritten. Run the newer kextd that wrote it"
            )
        return msgspec.json.decode(value, type=Head)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Damaged(f"its head cannot be read ({error})") from None
