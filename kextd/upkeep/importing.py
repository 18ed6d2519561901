"""From an export, or from a file of events, to what the ledgers are to get. All is read before anything is sent."""

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

import msgspec
from msgspec import Raw
from msgspec.structs import replace

from kextd import files
from kextd.codecs.base import Record
from kextd.codecs.sniffing import as_change
from kextd.config import Settings
from kextd.engine.carrying import GONE, Carrier
from kextd.errors import BadEvent, KextdError, quote
from kextd.history.follow import follow
from kextd.history.records import FiledWithdrawal
from kextd.ledger.amendment import ImportedRow
from kextd.ledger.pins import StoredPin
from kextd.problem.batch import Batch, Withdrawal
from kextd.problem.lines import Copy
from kextd.problem.options import DEFAULT_STREAM
from kextd.problem.payloads import lifetime_of
from kextd.problem.plan import Plan, compact
from kextd.problem.problem import Problem
from kextd.problem.rereading import reread
from kextd.problem.versions import Stamp, Stamped, Version, by_stamp, stamp_of
from kextd.problem.windows import FOREVER, NEVER
from kextd.solver import Id, state
from kextd.tables.reading import TableReader
from kextd.tables.recounting import recounter
from kextd.upkeep import lines
from kextd.upkeep.lines import Header, Line, as_time
from kextd.upkeep.stored import Pinned, Unchosen, plan_for_files

BATCH = 5000
NO_PARTITION = -1
"""In the stamp of what is imported, whose offset is its line."""

Reject = Callable[[int, object], None]
"""Is told a bad row's line, and why it is bad."""

_decode_line = msgspec.json.Decoder(Line).decode


@dataclass
class ForName:
    """What one name's ledger is to get."""

    settled: int = NEVER
    pins: list[StoredPin] = field(default_factory=list)
    elements: list[Version] = field(default_factory=list)
    releases: list[tuple[Id, Stamp]] = field(default_factory=list)


@dataclass
class Import:
    """All that a file holds, as the present problem reads it."""

    plan: Plan
    names: defaultdict[str, ForName] = field(default_factory=lambda: defaultdict(ForName))
    rows: list[ImportedRow] = field(default_factory=list)
    schemas: dict[bytes, bytes] = field(default_factory=dict)
    header: Header | None = None
    filtered: int = 0
    dropped: set[str] = field(default_factory=set)
    """The titles of the exported constraints that the problem no longer has."""

    def count(self) -> tuple[int, int]:
        """Of the pins, and of the elements that may yet be chosen."""
        return sum([len(one.pins) for one in self.names.values()]), sum([len(o.elements) for o in self.names.values()])


def read(
    settings: Settings, rows: Iterator[files.Row], reject: Reject, *, now: int, stream: str | None, is_keyed: bool
) -> Import:
    """`now` stands for the time of an event that has none. With `stream`, all is put in that stream."""
    found = Import(plan_for_files(settings))
    if not found.plan.needs_ledger:
        raise KextdError("nothing outlasts a window here, so there is no ledger. Give a constraint lasts or period")
    first = next(rows, None)
    if first and b'"kextd_export"' in first.value[:30]:
        _ExportReader(found, _header(first), reject, stream, is_keyed=is_keyed).read(rows)
    elif first:
        _EventReader(found, reject, stream, now).read(chain([first], rows))
    return found


def release(settings: Settings, held: Sequence[Pinned | Unchosen]) -> Import:
    """What takes back one id of one stream name. `held` is all that a shard has of it."""
    elements = [one.pin if isinstance(one, Pinned) else one.version for one in held]
    found = Import(plan_for_files(settings))
    found.names[held[0].name].releases.append((elements[0].id, max([element.stamp for element in elements])))
    return found


def _header(row: files.Row) -> Header:
    try:
        if (version := msgspec.json.decode(row.value)["kextd_export"]) != lines.FORMAT:
            raise KextdError(f"the export has format {quote(version)}, which this kextd does not read; upgrade kextd")
        return msgspec.json.decode(row.value, type=Header)
    except (msgspec.DecodeError, LookupError, TypeError) as error:
        raise KextdError(f"line {row.line} is not the first line of an export: {error}") from None


def _batches(rows: Iterator[files.Row]) -> Iterator[list[files.Row]]:
    return iter(lambda: list(islice(rows, BATCH)), [])


class _EventReader:
    """Each event that stands at the end of its id's history is pinned, as if its own window had chosen it."""

    def __init__(self, found: Import, reject: Reject, stream: str | None, now: int) -> None:
        self._found = found
        self._plan = plan = found.plan
        self._reject = reject
        self._stream = stream
        self._now = now
        self._versions: defaultdict[str, list[Version]] = defaultdict(list)
        self._withdrawals: defaultdict[str | None, list[FiledWithdrawal]] = defaultdict(list)
        """By name, with None for any."""
        self._tables = {name: TableReader(plan, one) for name, one in plan.setup.tables.items() if one.is_on_input}
        self._repeats: Counter[bytes] = Counter()

    def read(self, rows: Iterator[files.Row]) -> None:
        for some in _batches(rows):
            self._read_batch(some)
        carrier = Carrier(self._plan, self._plan.problem, [], NEVER)
        while self._versions:
            name, versions = self._versions.popitem()
            withdrawals = [*self._withdrawals[name], *self._withdrawals[None]]
            history = follow(self._plan, None, sorted(versions, key=by_stamp), withdrawals, {})
            for version, error in history.conflicts:
                self._reject(version.stamp[2], error)
            for first in range(0, len(history.fresh), BATCH):
                for pin, _, unread in carrier.carry(list(map(self._pin, history.fresh[first : first + BATCH]))):
                    if unread:
                        self._reject(pin.stamp[2], unread)
                    elif any(pin.parts):
                        self._found.names[name].pins.append(pin)

    def _read_batch(self, rows: list[files.Row]) -> None:
        values = [as_change(row.value) if self._plan.setup.changes else row.value for row in rows]
        records = [
            Copy(value, row.line, None, self._now // 1000, (), NO_PARTITION)
            for value, row in zip(values, rows, strict=True)
        ]
        batch = self._plan.read(records)
        errors = {index: other for index, other in batch.others.items() if isinstance(other, BadEvent)}
        filtered = set(filter(batch.is_filtered, range(len(records))))
        for table, reader in self._tables.items():
            read = reader.read(records, None)
            errors |= dict(read.rejected)
            filtered -= {index for index, _ in read.rows}
            self._found.rows += [ImportedRow(table, row.key, row.data, row.since, row.until) for _, row in read.rows]
        self._found.filtered += len(filtered)
        for index, other in batch.others.items():
            if isinstance(other, Withdrawal) and isinstance(other.otherwise, BadEvent):
                errors[index] = other.otherwise
            elif isinstance(other, Withdrawal):
                self._note_withdrawal(batch, index, other)
        for index in sorted(errors):
            self._reject(rows[index].line, rows[index].flaw or errors[index])
        catalog = self._plan.setup.catalog
        self._found.schemas |= {hash: catalog.export(hash) for hash in set(batch.schemas or ()) if hash}
        versions = batch.versions_at(range(len(batch.indexes)), self._id_of) if batch.indexes else []
        for index, version in zip(batch.indexes, versions, strict=True):
            version.weight = max(version.weight, math.ulp(0))  # whether or not it could be chosen
            self._versions[self._stream or batch.names[index] or DEFAULT_STREAM].append(version)

    def _id_of(self, record: Record) -> Id:
        """With no `problem.id`: one that is the same whenever the file is read."""
        digest = hashlib.blake2b(record.value() or b"", digest_size=8).digest()
        self._repeats[digest] += 1
        return f"imported:{digest.hex()}:{self._repeats[digest]}"

    def _note_withdrawal(self, batch: Batch, index: int, withdrawal: Withdrawal) -> None:
        time = batch.times[index] if batch.times else None
        stamp = time or 0, NO_PARTITION, batch.records[index].offset()
        for target, by_handle in (withdrawal.id, False), (withdrawal.handle, True):
            if target is not None:
                name = None if withdrawal.anywhere and not by_handle else self._stream or batch.names[index]
                filed = FiledWithdrawal(target, by_handle, stamp, "undated" if time is None else "dated")
                self._withdrawals[name].append(filed)

    def _pin(self, version: Version) -> StoredPin:
        grid = self._plan.setup.grid
        chosen_at = grid.last_end(version.stamp[0]) if grid else self._now
        weight = 0.0 if self._plan.lookups or version.weight == math.ulp(0) else version.weight
        handle = lifetime_of(version.event).handle
        return StoredPin(version.id, handle, [], chosen_at, weight, version.stamp, version.event)


class _ExportReader:
    """Pins are carried over as they are when a problem changes, and get the names and ids that it gives them."""

    def __init__(self, found: Import, header: Header, reject: Reject, stream: str | None, *, is_keyed: bool) -> None:
        found.header = header
        found.schemas = {bytes.fromhex(hash): data for hash, data in header.schemas.items()}
        found.plan.setup.catalog.adopt(found.schemas)
        self._found = found
        self._plan = found.plan
        self._header = header
        self._reject = reject
        self._stream = stream
        problem = found.plan.problem
        former = Problem.from_json(bytes(header.problem))
        self._carrier = Carrier(found.plan, former, header.rules, NEVER)
        if header.keyed_over:
            self._keeps_names = is_keyed
        else:
            self._keeps_names = problem.reads_alike(former, "stream") or (is_keyed and not problem.stream)
        self._keeps_ids = not problem.id or not former.id or problem.reads_alike(former, "id")
        self._id_prefix = "" if former.id else "imported:"
        """Ids that are positions would come again in another topic."""
        self._pinned: set[tuple[str, Id]] = set()

    def read(self, rows: Iterator[files.Row]) -> None:
        for some in _batches(rows):
            pairs = list(self._decoded(some))
            pins = [pin for _, pin in pairs]
            names = self._names(pairs)
            self._rename(pins)
            placed = [(line, pin, name) for (line, pin), name in zip(pairs, names, strict=True) if name is not None]
            self._take_pins([one for one in placed if one[0].state == "pinned"])
            self._take_elements([one for one in placed if one[0].state != "pinned"])

    def _decoded(self, rows: Iterable[files.Row]) -> Iterator[tuple[Line, StoredPin]]:
        """Each element in the shape of a pin, which is how it can be read again. A table's row is taken at once."""
        for row in rows:
            try:
                line = _decode_line(row.value)
                if line.state == "row":
                    self._take_row(line)
                else:
                    yield line, self._as_pin(line, row.line)
            except (msgspec.DecodeError, BadEvent, LookupError, TypeError, ValueError) as error:
                self._reject(row.line, row.flaw or f"is no line of an export ({error})")

    def _take_row(self, line: Line) -> None:
        table = self._plan.setup.tables.get(line.table)
        if table and table.is_on_input:
            time, until = as_time(line.time, NEVER), as_time(line.until, FOREVER)
            self._found.rows.append(ImportedRow(line.table, line.id, bytes(line.event), time, until))

    def _as_pin(self, line: Line, number: int) -> StoredPin:
        parts: list[tuple[int, Raw] | None] = [None] * len(self._header.rules)
        for counted in line.counts:
            parts[counted.rule] = as_time(counted.until, FOREVER), Raw(state.encode(counted.use))  # type: ignore[index]  # None is a TypeError, and so a bad line
        payload = lines.payload_of(line, self._plan.setup.catalog)
        if line.state != "pinned" and not payload:
            raise ValueError("it has no event")
        stamp = as_time(line.time, NEVER), NO_PARTITION, number
        id = compact(self._id_prefix + line.id)
        return StoredPin(id, line.handle, parts, as_time(line.chosen, NEVER), line.weight, stamp, payload)

    def _names(self, pairs: Sequence[tuple[Line, StoredPin]]) -> Sequence[str | None]:
        if self._stream or self._keeps_names:
            return [self._stream or line.stream or DEFAULT_STREAM for line, _ in pairs]
        if not self._plan.problem.stream:
            return [DEFAULT_STREAM] * len(pairs)
        return self._keys([pin for _, pin in pairs], self._plan.problem.stream, "problem.stream")

    def _rename(self, pins: Sequence[StoredPin]) -> None:
        if not self._keeps_ids and self._plan.problem.id:
            for pin, id in zip(pins, self._keys(pins, self._plan.problem.id, "problem.id"), strict=True):
                pin.id = pin.id if id is None else compact(id)

    def _keys(self, pins: Sequence[StoredPin], field: str | list[str], setting: str) -> Sequence[str | None]:
        """None for one that has been rejected."""
        fields = recounter(self._plan).fields([replace(pin, event=pin.event or b"{}") for pin in pins])
        keys: list[str | None] = list(fields.keys(field))
        for place, error in sorted(fields.failures.items()):
            cause = error if pins[place].event else 'it has no "event"; give it one'
            self._reject(pins[place].stamp[2], f"{setting} cannot be read ({cause})")
            keys[place] = None
        return keys

    def _take_pins(self, placed: Sequence[tuple[Line, StoredPin, str]]) -> None:
        carried = self._carrier.carry([pin for _, pin, _ in placed])
        for (line, _, name), (pin, losses, _) in zip(placed, carried, strict=True):
            self._found.dropped.update([loss.title for loss in losses if loss.cause == GONE])
            if loss := next((loss for loss in losses if loss.cause != GONE), None):
                self._reject(pin.stamp[2], f"its use of {loss.title} would be lost ({loss.cause})")
            elif (name, pin.id) in self._pinned:
                self._reject(pin.stamp[2], f"stream {quote(name)} would have two pins with the id {quote(line.id)}")
            elif any(pin.parts):
                self._pinned.add((name, pin.id))
                self._found.names[name].pins.append(pin)
                self._note_withdrawn(line, name, pin)

    def _take_elements(self, placed: Sequence[tuple[Line, StoredPin, str]]) -> None:
        versions, unread = reread(self._plan, [Stamped(p.id, 0.0, p.event, (), stamp=p.stamp) for _, p, _ in placed])
        for element, error in unread:
            self._reject(stamp_of(element)[2], error)
        sources = {pin.stamp: (line, name) for line, pin, name in placed}
        for version in versions:
            line, name = sources[version.stamp]
            if self._plan.setup.grid and not line.time:
                self._reject(version.stamp[2], 'it has no "time", which a window needs; give it one')
            own = self._found.names[name]
            own.elements.append(version)
            own.settled = max(own.settled, as_time(line.settled, NEVER))
            self._note_withdrawn(line, name, version)

    def _note_withdrawn(self, line: Line, name: str, element: StoredPin | Version) -> None:
        if line.withdrawn:
            self._found.names[name].releases.append((element.id, element.stamp))
