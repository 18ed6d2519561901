"""The entries of a checkpoint, and what can be told of them without an engine.

    N              a stream, by its serial, from 1 up
    -N             a page of ended names
    plan.K         the problem that some streams began under
    schema.H       a schema that some events were written with
    clock          the watermark, and the stream time of each partition
    withdrawals.N  a page of the withdrawals that windows may still need
    decisions.N    a page of decisions that are yet to be published
    closed         the names with a ledger whose windows a marker has ended, and up to when
    table.HN       a page of the rows of a table; H is a digest of its settings
    tableclock     how far the tables' own topics let windows close, and the stream time of each partition
    tablekeys      the tables for which some element has had a key
    parcel.HN      a part of an import that is yet to be applied; H is the id of that import
    amendments     the imports that are whole, and the digests of those that were applied
    ledger…        see `kextd.ledger.storage`

Layout `spread` has more: see `kextd.spread`. `upgrade` brings those of earlier formats to these.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import msgspec

from kextd.engine.barrier import Barrier
from kextd.engine.watermark import Saved
from kextd.errors import KextdError
from kextd.problem.windows import Grid, Window

FORMAT = 5
PLAN = "plan."
SCHEMA = "schema."
CLOCK = "clock"
TABLE = "table."
TABLE_CLOCK = "tableclock"
TABLE_KEYS = "tablekeys"
AMENDMENTS = "amendments"
PARCEL = "parcel."
CLOSED = "closed"
DECISIONS = "decisions."
WITHDRAWALS = "withdrawals."


class Contents(NamedTuple):
    """What a checkpoint holds."""

    entries: dict[str, bytes]
    format: int
    written_at: float
    """By the wall clock, in seconds."""
    problem: str = ""
    """The fingerprint of the problem that it was written under."""
    forgotten: Collection[str] = ()
    """The titles of the constraints whose use a changed problem may drop."""


def is_stream(entry: str) -> bool:
    return entry.isdecimal()


def is_ended_page(entry: str) -> bool:
    return entry.startswith("-")


def read_clock(entries: Mapping[str, bytes]) -> Saved | None:
    return msgspec.msgpack.decode(entries[CLOCK], type=Saved) if CLOCK in entries else None


def check_grid(saved: Saved | None, streams: Iterable[tuple[Window | None, Barrier | None]], grid: Grid | None) -> None:
    """Raise if stored streams, each given by its window and its barrier, still take events for other windows."""
    stored_shape = None
    takes_events = False
    for window, barrier in streams:
        if window and saved:
            stored_shape = saved.shape
        # With a clock, a waiting stream is only a barrier, and has no events of its own.
        takes_events |= not barrier or not (barrier.reached or saved)
    if takes_events and stored_shape != (grid.shape if grid else None):
        raise KextdError(
            "the checkpoint has open streams for other windows: window.size, every or timezone changed, or "
            "[window] came or went. Nothing was overwritten. Put the setting back and end the streams first, "
            "or drop them with `kextd reset --start-over --from committed`"
        )
