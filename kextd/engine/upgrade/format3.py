"""What format 3 stored otherwise than later ones: the withdrawals and the decisions that a stream had for its ledger.

Its streams took an element out as soon as its withdrawal was read. So what they still have for the ledger is dated
just before all that they hold.
"""

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
from msgspec import Raw

from kextd.decisions.outcomes import Counts
from kextd.decisions.records import Decisions, Verdict
from kextd.engine.barrier import Barrier
from kextd.engine.settle import HELD_AT
from kextd.engine.upgrade import format2
from kextd.history.filed import StoredFiled
from kextd.history.records import FiledWithdrawal
from kextd.ledger import storage
from kextd.problem.windows import FOREVER, NEVER, Window
from kextd.solver import Id
from kextd.solver.state import array_header


class PendingWithdrawal(NamedTuple):
    """A withdrawal that was to reach the ledger."""

    id: Id
    by_handle: bool
    releases: bool
    counts: bool


class Deferred(msgspec.Struct):
    """A decision that held only if its element was no duplicate of one in the ledger."""

    id: Id
    window: Window | None
    verdict: Verdict


class OldFrame(msgspec.Struct, array_like=True):
    """A stream's frame in any format from 2 on."""

    plan: str
    name: str
    window: Window | None
    barrier: Barrier | list[Any] | None
    """A list in format 2."""
    waits_with: int
    counts: Counts
    held: int
    selection: Raw

    def read_barrier(self) -> Barrier | None:
        if isinstance(self.barrier, list):
            return format2.barrier_of(msgspec.convert(self.barrier, format2.Request))
        return self.barrier


class FrameWithPending(OldFrame):
    """A stream's frame in format 2 or 3."""

    pending: list[PendingWithdrawal | Deferred] = msgspec.field(default_factory=list, name="recalls")


def filed_of(frame: FrameWithPending) -> StoredFiled | None:
    stamp = ((frame.window.start if frame.window else HELD_AT) - 1, -1, -1)
    withdrawals = [
        FiledWithdrawal(one.id, one.by_handle, stamp, "dated", release=NEVER if one.releases else FOREVER)
        for one in frame.pending
        if isinstance(one, PendingWithdrawal)
    ]
    return StoredFiled(Raw(array_header(0)), withdrawals, 0) if withdrawals else None


def decide_deferred(frame: FrameWithPending, in_ledger: Container[Id], decisions: Decisions) -> None:
    withdrawn = set()
    for one in frame.pending:
        if isinstance(one, PendingWithdrawal):
            withdrawn.add(one.id)
        elif one.id in withdrawn or one.id not in in_ledger:
            decisions.add(frame.name, one.window, [one.id], [one.verdict])


def ids_in_ledger(entries: Mapping[str, bytes], name: str) -> set[Id]:
    """The ids of a name's pinned and waiting elements."""
    own = storage.digest(name)
    found: set[Id] = set()
    for entry, data in entries.items():
        if entry.startswith(f"ledgerpins.{own}"):
            found.update(_ids(msgspec.msgpack.decode(data)[1]))
        elif entry.startswith(prefix := f"ledgerwaiting.{own}") and not (number := int(entry[len(prefix) :], 16)) % 2:
            gone = msgspec.msgpack.decode(entries.get(f"{prefix}{number + 1:x}", array_header(0)))
            found.update(_ids(msgspec.msgpack.decode(data)[2]) - set(gone))
    return found


def _ids(elements: Sequence[Sequence[Any]]) -> set[Id]:
    return {element[0] for element in elements}
