"""A ledger as JSON lines: `kextd ledger list --json`, and with more fields the format of an export."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any, Literal

import msgspec
from msgspec import Raw

from kextd import zones
from kextd.codecs.base import Catalog
from kextd.engine import tables
from kextd.ledger.storage import LedgerHead
from kextd.ledger.succession import StoredRule
from kextd.problem import payloads
from kextd.problem.lasting import Signature
from kextd.problem.payloads import Binding, Lifetime, Original
from kextd.problem.versions import by_stamp
from kextd.problem.windows import NEVER
from kextd.tables.store import decode_page
from kextd.upkeep.stored import Pinned, StoredShard, Unchosen

FORMAT = 1
NULL = Raw(b"null")


class Header(msgspec.Struct):
    """The first line of an export."""

    kextd_export: int
    """Its format."""
    problem: Raw
    """The one that the pins were read under."""
    rules: list[StoredRule]
    keyed_over: int
    """In layout keyed, how many partitions the input had; otherwise 0."""
    shards: dict[str, int]
    """In layout keyed, the partition of each stream name."""
    schemas: dict[str, bytes]


class Counted(msgspec.Struct, omit_defaults=True, gc=False):
    """What a pin takes up of one rule."""

    constraint: str
    until: datetime | None
    use: Any
    rule: int | None = None
    """In an export: its place in the header's rules."""


class Seen(msgspec.Struct, gc=False):
    """`Binding` as JSON."""

    now: datetime | None
    paired: str | None
    rows: dict[str, Raw]
    ended: list[str]


class Record(msgspec.Struct, omit_defaults=True, gc=False):
    """What is kept of an element's record beyond its event. Bytes are written in base 64."""

    value: bytes | None = None
    schema: str = ""
    key: bytes | None = None
    headers: list[tuple[str, bytes | None]] = []
    fields: dict[str, Any] | None = None


class Line(msgspec.Struct, kw_only=True, omit_defaults=True, gc=False):
    """An element or, in an export, a row of a table that lies on the input."""

    id: str
    state: Literal["pinned", "waiting", "open", "row"]
    stream: str = ""
    table: str = ""
    time: datetime | None = None
    weight: float = 0.0
    chosen: datetime | None = None
    until: datetime | None
    """None for one that never runs out."""
    counts: list[Counted] = []
    row: str | None = None
    event: Raw = NULL
    withdrawn: bool = False
    """This and the rest are only in an export."""
    settled: datetime | None = None
    deadline: datetime | None = None
    handle: str | None = None
    seen: Seen | None = None
    record: Record | None = None


_encode = msgspec.json.Encoder(decimal_format="number").encode
_decode_use = msgspec.msgpack.Decoder().decode


def written(line: Header | Line) -> bytes:
    """Inside an event a line break can only be spacing, so it becomes a space."""
    return _encode(line).replace(b"\n", b" ").replace(b"\r", b" ") + b"\n"


@lru_cache(4096)
def as_datetime(time: int | None) -> datetime | None:
    """None for a time that is not known, or that no calendar reaches."""
    try:
        return None if time is None else zones.EPOCH + timedelta(microseconds=time)
    except OverflowError:
        return None


def as_time(time: datetime | None, otherwise: int) -> int:
    return otherwise if time is None else (time - zones.EPOCH) // zones.MICROSECOND


def line_of(shard: StoredShard, held: Pinned | Unchosen) -> Line:
    setup = shard.plan.setup
    element = held.pin if isinstance(held, Pinned) else held.version
    line = Line(id=str(element.id), state="pinned", stream=held.name, weight=max(element.weight, 0.0), until=None)
    if setup.grid:
        line.time = as_datetime(element.stamp[0])
    if element.event:
        line.event = Raw(payloads.as_json(element.event, setup.catalog))
    if isinstance(held, Unchosen):
        line.state = held.state
        line.until = as_datetime(held.until)
        return line
    head = held.ledger.head
    parts = [(title, part) for title, part in zip(head.titles, held.pin.parts, strict=True) if part]
    line.counts = [
        Counted(title, as_datetime(end), _decode_use(use)) for title, (end, use) in parts if end > head.settled
    ]
    line.until = as_datetime(max([end for _, (end, _) in parts]))
    line.chosen = as_datetime(held.pin.chosen_at)
    if shard.plan.problem.pair and (binding := payloads.binding_of(element.event)):
        line.row = binding.paired
    return line


def exported(shards: Sequence[StoredShard]) -> Iterator[Header | Line]:
    rules = [StoredRule(*rule) for shard in shards for one in shard.ledgers for rule in _rules_of(one.head)]
    numbers = {rule: number for number, rule in enumerate(dict.fromkeys(rules))}
    head = shards[0].head
    is_keyed = head.layout == "keyed"
    yield Header(
        kextd_export=FORMAT,
        problem=Raw(shards[0].plan.problem.to_json()),
        rules=list(numbers),
        keyed_over=(head.keyed_over or head.began_with or len(shards)) if is_keyed else 0,
        shards={name: shard.number for shard in shards for name in shard.names()} if is_keyed else {},
        schemas={hash.hex(): data for shard in shards for hash, data in shard.plans.export_schemas().items()},
    )
    for shard in shards:
        for pinned in shard.pins():
            line = _in_full(shard, pinned, pinned.pin.event)
            head_of = pinned.ledger.head
            live = [
                rule
                for rule, p in zip(_rules_of(head_of), pinned.pin.parts, strict=True)
                if p and p[0] > head_of.settled
            ]
            for counted, rule in zip(line.counts, live, strict=True):
                counted.rule = numbers[StoredRule(*rule)]
            line.handle = pinned.pin.handle
            yield line
        for unchosen in shard.unchosen():
            line = _in_full(shard, unchosen, unchosen.version.event)
            line.settled = as_datetime(unchosen.settled)
            yield line
        yield from _rows(shard)


def _rules_of(head: LedgerHead) -> Iterator[tuple[str, Signature]]:
    return zip(head.titles, head.signatures, strict=True)


def _in_full(shard: StoredShard, held: Pinned | Unchosen, payload: bytes) -> Line:
    line = line_of(shard, held)
    line.withdrawn = shard.is_withdrawn(held)
    value, schema, key, headers, lifetime = msgspec.structs.astuple(payloads.unpack(payload))
    fields = lifetime and lifetime.record
    if schema or key is not None or headers or fields:
        line.record = Record(value if schema else None, schema.hex(), key, headers, fields)
    if lifetime:
        line.deadline = as_datetime(lifetime.last_end)
        if binding := lifetime.binding:
            rows = {table: Raw(data) for table, data in binding.rows.items()}
            line.seen = Seen(as_datetime(binding.now), binding.paired, rows, binding.ended)
    return line


def payload_of(line: Line, catalog: Catalog) -> bytes:
    """The inverse of `_in_full`. An event that has been edited takes the place of its record's value."""
    event = b"" if line.event == NULL else bytes(line.event)
    if not event or not (line.record or line.seen or line.deadline):
        return event
    record = line.record or Record()
    original = Original(event, b"", record.key, record.headers)
    if record.value is not None and catalog.render(bytes.fromhex(record.schema), record.value) == event:
        original = Original(record.value, bytes.fromhex(record.schema), record.key, record.headers)
    original.lifetime = Lifetime(None, as_time(line.deadline, NEVER), (), record.fields)
    if seen := line.seen:
        rows = {table: bytes(data) for table, data in seen.rows.items()}
        now = as_time(seen.now, NEVER) if seen.now else None
        original.lifetime.binding = Binding(now, seen.paired, rows, seen.ended)
    return payloads.packed(original)


def _rows(shard: StoredShard) -> Iterator[Line]:
    """Any other table is read again from its own topic or file."""
    has_times = shard.plan.setup.grid is not None
    for name, table in shard.plans.current.setup.tables.items():
        pages = tables.pages_of(table, shard.stored.entries) if table.is_on_input else []
        rows = sorted([row for _, data in pages for row in decode_page(data)], key=by_stamp)
        for row in {row.key: row for row in rows}.values():
            if row.data:
                time, until = (as_datetime(row.stamp[0]), as_datetime(row.until)) if has_times else (None, None)
                yield Line(id=row.key, state="row", table=name, time=time, until=until, event=Raw(row.data))
