"""The checkpoint format: one shard's records in its partition of the compacted topic.

    head          JSON: the format, the problem, the input's id and offsets, and a checksum of all chunks
    ENTRY/CHUNK   a slice of an entry: a stream's snapshot, or a page of ended names

A checksum of the whole shows a chunk that is damaged, missing or stale alike.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping

import msgspec

from kextd.errors import KextdError, quote

FORMAT = 1
HEAD = b"head"
CHUNK_BYTES = 256 * 1024
_CHUNK_KEY = re.compile(rb"(-?[1-9]\d{0,17})/(0|[1-9]\d{0,8})")

Write = tuple[bytes, bytes | None]


class Head(msgspec.Struct, kw_only=True):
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
    time: float = 0.0
    checksum: int = 0


class _Version(msgspec.Struct):
    format: int


class Damaged(KextdError):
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
        self._chunks: dict[int, list[tuple[int, int]]] = {}
        self._sum = 0

    def load(self, records: Mapping[bytes, bytes]) -> dict[int, list[bytes]]:
        """Check the live records of a partition, and return each entry's chunks."""
        if not records:
            return {}
        head = _read_head(records.get(HEAD))
        numbered = []
        for key in records.keys() - {HEAD}:
            if not (match := _CHUNK_KEY.fullmatch(key)):
                raise Damaged(f"it holds a record with the foreign key {quote(key)}")
            numbered.append((int(match[1]), int(match[2]), records[key]))
        entries: dict[int, list[bytes]] = {}
        for entry, _, chunk in sorted(numbered):
            entries.setdefault(entry, []).append(chunk)
        for entry, chunks in entries.items():
            self._replace(entry, chunks)
        if self._checksum(head) != head.checksum:
            raise Damaged("its checksum does not match, so a record is changed, missing or stale")
        self.head = head
        return entries

    def writes(self, head: Head, changes: Iterable[tuple[int, bytes | None]], room: int) -> Iterator[Write]:
        """The records that bring the log up to date. If they are not committed, load afresh."""
        step = min(CHUNK_BYTES, room)
        for entry, data in changes:
            view = memoryview(data or b"")
            chunks = [view[at : at + step] for at in range(0, len(view), step)]
            old, new = self._replace(entry, chunks)
            for n in range(max(len(old), len(new))):
                if old[n : n + 1] != new[n : n + 1]:
                    yield b"%d/%d" % (entry, n), bytes(chunks[n]) if n < len(new) else None
        self.head = msgspec.structs.replace(head, checksum=self._checksum(head))
        yield HEAD, msgspec.json.encode(self.head)

    def _replace(
        self, entry: int, chunks: Iterable[bytes | memoryview]
    ) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
        old = self._chunks.pop(entry, [])
        new = [(_hash(b"%d/%d " % (entry, n), chunk), len(chunk)) for n, chunk in enumerate(chunks)]
        if new:
            self._chunks[entry] = new
        for sign, marks in (-1, old), (1, new):
            for checksum, size in marks:
                self._sum += sign * checksum
                self.nbytes += sign * size
        return old, new

    def _checksum(self, head: Head) -> int:
        """Covers the head's own fields by name, so that a later format can add others."""
        fields = (head.problem, head.layout, head.input_id, head.origin, head.recreations, sorted(head.offsets.items()))
        return (self._sum + _hash(HEAD, msgspec.json.encode(fields))) % 2**53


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
