"""The checkpoint format: one shard's records in its partition of the compacted topic.

    head          JSON: the format, the problem, the input's id and offsets, and a checksum of all chunks
    ENTRY/CHUNK   a slice of an entry: see kextd.engine.entries
    forget/TITLE  leave to drop a constraint's use. `kextd ledger forget` writes it, so it is in no checksum

A checksum of the whole shows a chunk that is damaged, missing or stale alike.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter

import msgspec

from kextd.changes import Change
from kextd.engine.entries import FORMAT, Contents
from kextd.errors import KextdError, quote

HEAD = b"head"
FORGET = b"forget/"
CHUNK_BYTES = 256 * 1024
_CHUNK_KEY = re.compile(rb"(-?[1-9]\d{0,17}|[a-z]+(?:\.[0-9a-f]+\+?)?)/(0|[1-9]\d{0,8})")

Write = tuple[bytes, bytes | None]
_Mark = tuple[int, int]
"""A chunk's checksum and size."""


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
        self._chunks: dict[str, list[_Mark]] = {}
        self._sum = 0

    def load(self, records: dict[bytes, bytes]) -> dict[str, bytes]:
        """Check the live records of a partition, and return the entries. `records` is emptied."""
        self.forgotten = [records.pop(key).decode(errors="replace") for key in list(records) if key.startswith(FORGET)]
        if not records:
            return {}
        head = _read_head(records.get(HEAD))
        numbered = []
        for key in records.keys() - {HEAD}:
            if not (match := _CHUNK_KEY.fullmatch(key)):
                raise Damaged(f"it holds a record with the foreign key {quote(key)}")
            numbered.append((match[1].decode(), int(match[2]), key))
        entries: dict[str, bytes] = {}
        for entry, keys in groupby(sorted(numbered), itemgetter(0)):
            chunks = [records.pop(key) for _, _, key in keys]
            self._replace(entry, 0, chunks)
            entries[entry] = b"".join(chunks)
        if self._checksum(head) != head.checksum:
            raise Damaged("its checksum does not match, so a record is changed, missing or stale")
        self.head = head
        return entries

    def contents(self, entries: dict[str, bytes], head: Head) -> Contents:
        """What an engine goes on from. `head` is its own, or a new one."""
        return Contents(entries, head.format, head.time, head.problem, self.forgotten)

    def writes(self, head: Head, changes: Iterable[Change], max_record_bytes: int) -> Iterator[Write]:
        """The records that bring the log up to date. If they are not committed, load afresh."""
        step = min(CHUNK_BYTES, max_record_bytes)
        for entry, data, append in changes:
            chunks = [data[at : at + step] for at in range(0, len(data), step)] if data else []
            first = len(self._chunks[entry]) if append else 0
            old, new = self._replace(entry, first, chunks)
            for n in range(max(len(old), len(new))):
                if old[n : n + 1] != new[n : n + 1]:
                    yield f"{entry}/{first + n}".encode(), chunks[n] if n < len(new) else None
        if self.head and self.head.problem != head.problem:  # the leave is used up
            yield from ((FORGET + title.encode(), None) for title in self.forgotten)
            self.forgotten = []
        self.head = msgspec.structs.replace(head, checksum=self._checksum(head))
        yield HEAD, msgspec.json.encode(self.head)

    def _replace(self, entry: str, first: int, chunks: list[bytes]) -> tuple[list[_Mark], list[_Mark]]:
        """Put these chunks in place of an entry's from `first` on. Returns the marks that went, and those that came."""
        marks = self._chunks.pop(entry, [])
        old = marks[first:]
        marks[first:] = new = [(_hash(f"{entry}/{n} ".encode(), c), len(c)) for n, c in enumerate(chunks, first)]
        if marks:
            self._chunks[entry] = marks
        for checksum, size in old:
            self._sum -= checksum
            self.nbytes -= size
        for checksum, size in new:
            self._sum += checksum
            self.nbytes += size
        return old, new

    def _checksum(self, head: Head) -> int:
        """Covers the head's own fields by name, so that a later format can add others."""
        fields = (head.problem, head.layout, head.input_id, head.origin, head.recreations, sorted(head.offsets.items()))
        later = [head.format, head.marker_id, sorted(head.marker_offsets.items())] if head.format > 1 else []
        spread = [head.exchange] if head.exchange else []
        inputs = [head.input_topic, head.other_inputs] if head.format > 2 else []
        epochs = [sorted(head.epochs.items())] if head.epochs else []
        return (self._sum + _hash(HEAD, msgspec.json.encode([*fields, *later, *spread, *inputs, *epochs]))) % 2**53


def _hash(key: bytes, value: bytes) -> int:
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
