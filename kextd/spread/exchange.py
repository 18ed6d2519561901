"""One shard among the others. It is handed records, notes and parcels, and gives back notes and parcels."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from kextd.changes import Change
from kextd.codecs.base import Record
from kextd.engine.barrier import Followed, Ticket, WindowEnded
from kextd.engine.cursor import INPUT, Cursor, Partition, input_partition
from kextd.engine.engine import Engine
from kextd.engine.entries import Contents
from kextd.engine.plans import Plans
from kextd.engine.watermark import Report
from kextd.errors import KextdError
from kextd.kafka.topics import is_same_id
from kextd.problem.options import Limits, SolverOptions
from kextd.problem.plan import Plan
from kextd.problem.windows import NEVER, Window
from kextd.spread.aligner import BarrierAligner, MarkerScanner, SavedAligner, count_below
from kextd.spread.combiner import Combiner
from kextd.spread.merger import Merger, Watermarks, merger_of
from kextd.spread.notes import (
    TIME_OUTS,
    ActiveNames,
    EndsFollowed,
    FoundMarker,
    MarkersFound,
    Note,
    ShardProgress,
    Shipped,
    WindowsEnded,
    source_number,
)
from kextd.spread.shares import Parcel, Reassembly, Share, ShareSink, slices

PEER = "peer"
"""Its entry in the checkpoint."""


class _Saved(msgspec.Struct, array_like=True):
    aligner: SavedAligner
    watermarks: Watermarks
    progress: dict[int, ShardProgress] = {}
    last_marker: int = 0


class Member(NamedTuple):
    """Which shard this is, among how many mergers."""

    shard: int
    mergers: int
    topic_ids: Mapping[str, str]
    """Of the input and the marker topic, by role."""


class Exchange:
    """The engine of one partition, with all that aligns it with the other shards and merges their shares."""

    def __init__(
        self,
        plan: Plan,
        options: SolverOptions,
        limits: Limits,
        cursor: Cursor,
        member: Member,
        stored: Contents,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self._cursor = cursor
        self._member = member
        self._grid = plan.setup.grid
        self.partition = input_partition(member.shard)
        self.shards = member.shard + 1
        """How many there are, as far as it knows."""

        memory = options.memory()
        self._plans = Plans(plan)
        self._sink = ShareSink(member.shard)
        share_memory = memory._replace(hold=memory.hold // member.mergers)
        self.engine = Engine(self._plans, share_memory, limits, cursor, stored=stored, tick=tick, sink=self._sink)
        ended = self.engine.ended
        view = self.engine.view

        saved = _Saved(SavedAligner(), Watermarks())
        if PEER in stored.entries:
            saved = msgspec.msgpack.decode(stored.entries[PEER], type=_Saved)
        has_windows = self._grid is not None
        self._scanner = MarkerScanner(plan, view, cursor)
        self.aligner = BarrierAligner(
            self.engine, ended, self.partition, member.topic_ids, saved.aligner, has_windows=has_windows
        )
        whole_memory = memory._replace(has_spare_memory=view.has_spare_memory)
        self._combiner = Combiner(self._plans, whole_memory, self.engine.output, tick)
        self._reassembly = Reassembly(stored.entries)
        self.merger = Merger(
            self.engine, ended, self._combiner, cursor.origin, saved.watermarks, stored.entries, has_windows=has_windows
        )
        if self.merger.holds_windows() and not has_windows:
            raise KextdError("windows are being merged, and [window] is gone. Nothing was overwritten. Put it back")

        self.last_marker = saved.last_marker
        """The offset after the last note that had markers."""
        self.scanned = cursor.positions[self.partition]
        """The offset below which its partition is scanned for markers."""
        self._scanned_timestamp = 0
        self._unheard: deque[int] = deque()
        """The offsets of the markers that it has found, until it has read them on the notes topic."""
        self._most_markers = max(min(limits.max_open_streams // 8, 1000), 1)
        """How many it meets at a time."""
        self._active_elsewhere: set[str] = set()
        self._shipping = self._shipped = Shipped(NEVER, self.shards)
        """As of the last `take_parcels`, and as of the last commit."""

        # What the others have not been told yet, and what they were told last.
        self._found: list[FoundMarker] = []
        self._timed_out: list[FoundMarker] = []
        self._active: set[str] = set()
        self._windows_ended: list[tuple[str, Window]] = []
        self._told_scanned: object = None
        self._told_progress: ShardProgress | None = None
        self._told_shards = 0
        self._told_signs_of_life = 0

        self._progress: dict[int, ShardProgress] = {}
        for note in saved.progress.values():
            self._hear_progress(replace(note, is_alive=False))

    def position(self, partition: Partition) -> int:
        """How far a partition's shard has processed it."""
        if partition == self.partition:
            return self._cursor.positions[partition]
        note = self._progress.get(partition.number)
        return note.position if note else 0

    # Its own partition

    def scan(self, records: Sequence[Record], edge: int, latest_timestamp: int) -> None:
        """Scan the records from `scanned` up to the offset `edge`. Raises `Unavailable` if the format does."""
        heard_below = self.aligner.scanned(self.partition)
        found = [marker for marker in self._scanner.scan(records) if marker.offset >= heard_below] if records else []
        self._found += found
        self._unheard.extend(marker.offset for marker in found)
        self.scanned = edge
        self._scanned_timestamp = max(self._scanned_timestamp, latest_timestamp)

    def admit(
        self,
        records: Sequence[Record],
        timestamps: Sequence[int],
        edge: int,
        monotonic: float,
        others: Sequence[Partition],
    ) -> tuple[int, list[Partition]]:
        """Meet the markers among the next scanned records, which are all that lie below the offset `edge`.

        `timestamps` has the latest up to each record, and `others` are the partitions to align with. Returns how
        many of the records may be taken now, and the partitions that hold back the rest.
        """
        aligner = self.aligner
        while self._unheard and self._unheard[0] < aligner.scanned(self.partition):
            self._unheard.popleft()
        permitted = {other: aligner.permits(other, monotonic, records, timestamps) for other in others}
        permitted[self.partition] = count_below(records, self._unheard[0]) if self._unheard else len(records)
        count = min(permitted.values())
        if count < len(records):
            edge = records[count].offset()
        known_until = aligner.known_until(monotonic, others)
        count = aligner.meet(records[:count], timestamps[:count], edge, known_until, self._most_markers)
        for shard, note in self._progress.items():
            partition = input_partition(shard)
            self._cursor.confirmed[partition] = min(note.position, aligner.met_below(partition))
        self.engine.advance()
        return count, [partition for partition, most in permitted.items() if most == count < len(records)]

    def time_out(self, name: str) -> None:
        """Have all shards end a name that has gone idle."""
        self._timed_out.append(FoundMarker("idle", name))

    def note_active(self, names: set[str]) -> None:
        """Say that these names have had events here."""
        self._active |= names

    def take_active_elsewhere(self) -> set[str]:
        elsewhere = self._active_elsewhere
        self._active_elsewhere = set()
        return elsewhere

    # Notes

    def hear(self, offset: int, note: Note) -> None:
        match note:
            case MarkersFound():
                self.aligner.hear(offset, note)
                if note.markers:
                    self.last_marker = max(self.last_marker, offset + 1)
            case ShardProgress():
                self._hear_progress(note)
            case ActiveNames() if note.shard != self._member.shard:
                self._active_elsewhere.update(note.names)
            case EndsFollowed():
                for name, text in note.ends:
                    ticket = Ticket.parse(text)
                    self.aligner.follow(ticket)
                    self.engine.barrier(Followed(name, ticket))
            case WindowsEnded():
                for name, window in note.windows:
                    self.engine.barrier(WindowEnded(name, window))

    def _hear_progress(self, note: ShardProgress) -> None:
        if not is_same_id(note.topic_id, self._member.topic_ids[INPUT]):
            return
        known = self._progress.get(note.shard)
        if known and known.shipped and (not note.shipped or note.shipped < known.shipped):  # from a former owner
            note.shipped = known.shipped
        self._progress[note.shard] = note
        if note.shipped:
            self.shards = max(self.shards, note.shipped.shards)
        if self._grid and note.shard != self._member.shard:
            # The mergers have not waited for a partition that was added later.
            is_binding = self._member.shard >= self._member.mergers and self.engine.view.watermark() == NEVER
            report = Report(input_partition(note.shard), note.stream_time, note.watermark, note.is_alive, is_binding)
            self.engine.hear(report)

    def is_urgent(self) -> bool:
        """Whether it has more to tell than how far it has come."""
        return bool(self._found or self._timed_out or self._windows_ended)

    def has_passed_edge(self) -> bool:
        """Whether its time or its shipping has come to another pane than the others know, so that a window may wait."""
        told = self._told_progress
        grid = self._grid
        if not grid or not told:
            return grid is not None
        time = self.engine.view.stream_time(self.partition)
        has_moved = self._pane(time - grid.grace) != self._pane(told.stream_time - grid.grace)
        return has_moved or told.shipped != self._shipped

    def has_active_names(self) -> bool:
        return bool(self._active)

    def take_notes(self, input_ends: Callable[[], list[int]]) -> list[Note]:
        """What the others have not been told. `input_ends` asks where each input partition ends now."""
        input_id = self._member.topic_ids[INPUT]
        notes: list[Note] = []
        if self._found or self._told_scanned != (self.scanned, self.shards):  # a new shard may not find the last note
            notes.append(
                MarkersFound(
                    source=source_number(self.partition),
                    topic_id=input_id,
                    below=self.scanned,
                    latest_timestamp=self._scanned_timestamp,
                    markers=self._found,
                    ends=input_ends() if self._found else [],
                    is_behind=self._cursor.is_behind,
                )
            )
        if self._timed_out:
            notes.append(
                MarkersFound(source_number(TIME_OUTS), input_id, 0, markers=self._timed_out, ends=input_ends())
            )
        if self._active:
            notes.append(ActiveNames(self._member.shard, sorted(self._active)))
        if self._windows_ended:
            notes.append(WindowsEnded(self._windows_ended))
        notes += self._progress_notes()
        self._told_scanned = (self.scanned, self.shards)
        self._found = []
        self._timed_out = []
        self._active = set()
        self._windows_ended = []
        return notes

    def _progress_notes(self) -> Iterator[Note]:
        view = self.engine.view
        progress = ShardProgress(
            shard=self._member.shard,
            topic_id=self._member.topic_ids[INPUT],
            position=self.position(self.partition),
            stream_time=view.stream_time(self.partition),
            watermark=view.watermark(),
            shipped=self._shipped,
        )
        if (self._told_progress, self._told_shards) == (progress, self.shards):
            return
        # Ends on this partition that are in doubt, though events of their names have come after them.
        followed = [
            (name, str(barrier.ticket))
            for name, barrier in view.last_ends()
            if barrier.position and barrier.awaited and view.is_open(name)
        ]
        if followed:
            yield EndsFollowed(followed)
        yield replace(progress, is_alive=view.signs_of_life() != self._told_signs_of_life)
        self._told_progress = progress
        self._told_shards = self.shards
        self._told_signs_of_life = view.signs_of_life()

    def resume_at(self, heard: int) -> int:
        """Where to read the notes topic from after a restore, if it is read up to `heard`."""
        oldest = self.aligner.oldest_note()
        return heard if oldest is None else oldest

    def answered(self, heard: int) -> int:
        """The offset of the notes topic below which the markers of the names that it merges are answered."""
        tickets = self.merger.waiting_tickets()
        tickets += [barrier.ticket for barrier in self.engine.view.unanswered() if barrier.ticket]
        return min(heard, self.resume_at(heard), *(ticket.note for ticket in tickets))

    # Shares

    def _pane(self, time: int) -> int | None:
        return self._grid.pane(time) if self._grid and time > NEVER else None

    def _has_closed_pane(self) -> bool:
        return self._pane(self.engine.view.watermark()) != self._pane(self._shipping.watermark)

    def is_commit_awaited(self) -> bool:
        """Whether a checkpoint is awaited, by a merger or by `kextd result --wait`."""
        return bool(self._sink.shares) or self.merger.has_completed or self._has_closed_pane()

    def unshipped_bytes(self) -> int:
        return self._sink.nbytes

    def take_parcels(self, max_bytes: int) -> list[tuple[int, bytes]]:
        """The records that go out with this checkpoint, each with its merger. Its own parcel it takes in at once."""
        by_merger: dict[int, list[Share]] = {}
        if self._has_closed_pane():
            self._shipping = Shipped(self.engine.view.watermark(), self.shards)
            if self._member.shard < self._member.mergers:  # the other mergers hear of that by a note
                by_merger[self._member.shard] = []
        for share in self._sink.shares:
            by_merger.setdefault(merger_of(share.name, self._member.mergers), []).append(share)
        packed = {merger: self._parcel(shares) for merger, shares in by_merger.items()}
        self._sink.clear()
        if own := packed.pop(self._member.shard, None):
            self._receive(own)
        return [(merger, value) for merger, parcel in packed.items() for value in slices(parcel, max_bytes)]

    def _parcel(self, shares: list[Share]) -> Parcel:
        keys = {part.plan for share in shares for part in share.parts}
        plans = {key: self._sink.plans[key].problem.to_json() for key in keys}
        schemas = self._plans.export_schemas() if keys else {}
        return Parcel(self._member.shard, self.shards, self.engine.view.watermark(), shares, plans, schemas)

    def receive(self, value: bytes) -> None:
        """Take a record of the shares topic."""
        if parcel := self._reassembly.take(value):
            self._receive(parcel)

    def _receive(self, parcel: Parcel) -> None:
        if parcel.watermark > NEVER and not self._grid:
            raise KextdError("another replica has [window], and this one has not. Give all the same windows")
        self._plans.adopt_schemas(parcel.schemas)
        for key, problem in parcel.plans.items():
            self._plans.adopt_plan(key, problem)
        for share in parcel.shares:
            self.merger.receive(share)
        self.shards = max(self.shards, parcel.shards)
        self.merger.advance({parcel.shard: parcel.watermark}, self.shards)

    def shipped_elsewhere(self) -> dict[int, int]:
        """How far each shard says it has shipped its windows, if the merger may be waiting to hear that.

        A note can overtake the shares that it tells of, so the merger must not be told until those have arrived.
        """
        if not self.merger.holds_windows():
            return {}
        watermarks = {shard: note.shipped.watermark for shard, note in self._progress.items() if note.shipped}
        return watermarks if self.merger.would_advance(watermarks, self.shards) else {}

    # Checkpoints

    def changes(self) -> Iterator[Change]:
        """What differs from the checkpoint, in all of the shard. Call `take_parcels` first."""
        yield from self._reassembly.changes()
        yield from self.merger.changes()
        saved = _Saved(self.aligner.saved(), self.merger.watermarks, self._progress, self.last_marker)
        yield Change(PEER, msgspec.msgpack.encode(saved))
        yield from self.engine.changes(self.merger.plan_keys())

    def committed(self) -> None:
        """Only now is it a fact that windows have ended: a crash would have undone this shard's own share."""
        self._shipped = self._shipping
        self._windows_ended += self.merger.windows_ended
        self.merger.windows_ended = []
        self.merger.has_completed = False
