"""What a stream has read and not yet decided: its versions and withdrawals, as they came.

A stream that grows too large is *sifted* before its close: its earliest versions are followed, and most are let go.
What that has to remember is its `Sifted` part.
"""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Self

import msgspec
from msgspec import Raw
from msgspec.structs import replace

from kextd.constraints.base import RowName
from kextd.history.limits import CarriedLimit
from kextd.history.records import FiledWithdrawal, Trace
from kextd.problem.plan import Plan
from kextd.problem.versions import Version, by_stamp
from kextd.solver import Id
from kextd.solver.elements import event_bytes_of, ids_of
from kextd.solver.state import array_header, encode

MOST_TRACES = 200_000
"""A stream remembers the latest so many of the elements that it has answered before its close."""
MOST_PACKED = 256
"""A stream with fewer versions keeps them as bytes once it is stored, in a third of the memory."""
STAMP_BYTES = 190
WITHDRAWAL_BYTES = 350
TRACE_BYTES = 330
"""Estimates of memory: for a version beyond what a held element takes, and for the others whole."""


class LetGo(msgspec.Struct, array_like=True):
    """What is proven of the elements that a stream has let go beside its pins: see `kextd.ledger.thinning`."""

    prices: list[dict[RowName, float]] = []
    """For each rule. No element that was let go weighs more than its price, but for what is paid `outright`."""
    outright: float = 0.0
    weight: float = 0.0
    """Of them all."""


class Sifted(msgspec.Struct, array_like=True):
    """What sifting has left in a stream, apart from elements."""

    traces: dict[Id, Trace] = {}
    """The oldest first."""
    limits: dict[str, CarriedLimit] = {}
    let_go: LetGo = msgspec.field(default_factory=LetGo)

    def add_traces(self, traces: Iterable[Trace]) -> None:
        for trace in traces:
            self.traces.pop(trace.id, None)
            self.traces[trace.id] = trace
        for id in list(islice(self.traces, max(len(self.traces) - MOST_TRACES, 0))):
            del self.traces[id]

    def copy(self) -> "Sifted":
        let_go = replace(self.let_go, prices=[dict(table) for table in self.let_go.prices])
        return Sifted(dict(self.traces), dict(self.limits), let_go)

    def absorb(self, other: "Sifted") -> None:
        self.add_traces(other.traces.values())
        for id, limit in other.limits.items():
            self.limits[id] = max(limit, self.limits.get(id, limit), key=by_stamp)
        self.let_go.outright += other.let_go.outright
        self.let_go.weight += other.let_go.weight
        self.let_go.prices = self.let_go.prices or [{} for _ in other.let_go.prices]
        for table, others in zip(self.let_go.prices, other.let_go.prices, strict=False):
            table.update({row: max(price, table.get(row, 0.0)) for row, price in others.items()})


class StoredFiled(msgspec.Struct):
    """`Filed` in a frame of the checkpoint: all of it, or the versions and withdrawals that have come since."""

    versions: Raw
    withdrawals: list[FiledWithdrawal]
    arrivals: int
    kept: Raw = Raw(array_header(0))
    sifted: Sifted | None = None


class Filed:
    """One stream's records."""

    __slots__ = (
        "_has_unknown_ids",
        "_ids",
        "_packed",
        "_packed_count",
        "_plan",
        "_saved",
        "_versions",
        "arrivals",
        "event_bytes",
        "kept",
        "sifted",
        "withdrawals",
    )

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._packed = b""
        self._packed_count = 0
        self._versions: list[Version] = []
        self._ids: set[Id] = set()
        """Those that `may_repeat` has been asked about."""
        self._has_unknown_ids = False
        self._saved: tuple[int, int] | None = None
        """How many versions and withdrawals it had when it was saved; None if more has happened than that some came."""
        self.withdrawals: list[FiledWithdrawal] = []
        """A window is given its own when it closes."""
        self.kept: list[Version] = []
        """The versions that sifting has kept, unless the stream's selection holds them."""
        self.sifted: Sifted | None = None
        self.arrivals = 0
        """With no windows: how many records it has had."""
        self.event_bytes = 0

    @property
    def unsifted(self) -> int:
        return self._packed_count + len(self._versions)

    @property
    def count(self) -> int:
        """How many versions it has, kept or not yet sifted."""
        return self.unsifted + len(self.kept)

    def nbytes(self) -> int:
        """An estimate of the memory in use."""
        nbytes = 450 + len(self._packed) + WITHDRAWAL_BYTES * len(self.withdrawals)
        if whole := len(self._versions) + len(self.kept):
            latest = (version.footprint for version in reversed(self._versions or self.kept))
            each = self._plan.system.bytes_like(latest, whole) + STAMP_BYTES
            nbytes += whole * each + self.event_bytes * whole // self.count
        if sifted := self.sifted:
            prices = sum(map(len, sifted.let_go.prices))
            nbytes += TRACE_BYTES * (len(sifted.traces) + len(sifted.limits)) + 100 * prices
        return nbytes

    def add(self, versions: Sequence[Version]) -> None:
        self._versions += versions
        self.event_bytes += event_bytes_of(versions)

    def next_arrival(self) -> int:
        """With no windows: what stands for the time of the next record."""
        self.arrivals += 1
        return self.arrivals

    def may_repeat(self, ids: Sequence[Id]) -> bool:
        """For versions that are about to be added: False if it is known that none has the id of another."""
        known = len(self._ids)
        self._ids.update(ids)
        return len(self._ids) - known < len(ids) or self._has_unknown_ids

    def versions(self) -> list[Version]:
        """A new list of those that are not yet sifted."""
        if not self._packed_count:
            return self._versions.copy()
        return self._plan.read_versions(array_header(self._packed_count) + self._packed) + self._versions

    def keep_only(self, versions: list[Version], kept: list[Version] | None = None) -> None:
        """Have these in place of the versions that are not yet sifted, and of those that are kept."""
        self._packed = b""
        self._packed_count = 0
        self._versions = versions
        self.kept = self.kept if kept is None else kept
        self._ids = set(ids_of(versions)) if self._ids else self._ids
        self.event_bytes = event_bytes_of(versions) + event_bytes_of(self.kept)
        self._saved = None

    def copy(self) -> "Filed":
        """It shares the versions, which nothing changes until a selection takes them."""
        twin = Filed(self._plan)
        twin._versions = self.versions()
        twin.kept = self.kept
        twin.withdrawals = self.withdrawals
        twin.arrivals = self.arrivals
        twin.sifted = self.sifted and self.sifted.copy()
        return twin

    def under(self, plan: Plan, versions: list[Version]) -> "Filed":
        """The same records under another plan, which has read these versions. What was let go proves nothing there."""
        twin = Filed(plan)
        twin.keep_only(versions)
        twin.withdrawals = self.withdrawals
        twin.arrivals = self.arrivals
        twin.sifted = self.sifted and Sifted(self.sifted.traces)
        return twin

    def absorb(self, other: "Filed") -> None:
        """Take in the records that came to another stream. With no windows, they come after its own."""

        def later(stamp: tuple[int, int, int]) -> tuple[int, int, int]:
            return stamp[0] + self.arrivals, stamp[1], stamp[2]

        versions = [replace(version, stamp=later(version.stamp)) for version in (*other.kept, *other.versions())]
        self.keep_only(self.versions() + versions)
        self.withdrawals += [replace(withdrawal, stamp=later(withdrawal.stamp)) for withdrawal in other.withdrawals]
        self.arrivals += other.arrivals
        if other.sifted:
            self.sifted = self.sifted or Sifted()
            self.sifted.absorb(other.sifted)

    # The checkpoint

    def pack(self) -> None:
        """Keep a short stream's versions as bytes."""
        if self._versions and self.unsifted < MOST_PACKED:
            self._packed += b"".join(map(encode, self._versions))
            self._packed_count += len(self._versions)
            self._versions = []
            self._ids = set()
            self._has_unknown_ids = True
            self._saved = None

    def state(self) -> StoredFiled:
        if self._packed_count:
            versions = array_header(self.unsifted) + self._packed + b"".join(map(encode, self._versions))
        else:
            versions = encode(self._versions)
        return StoredFiled(Raw(versions), self.withdrawals, self.arrivals, Raw(encode(self.kept)), self.sifted)

    def change(self) -> StoredFiled | None:
        """What has come since `saved`; None if only the whole state tells."""
        if not self._saved:
            return None
        versions, withdrawals = self._saved
        return StoredFiled(Raw(encode(self._versions[versions:])), self.withdrawals[withdrawals:], self.arrivals)

    def saved(self) -> None:
        self._saved = len(self._versions), len(self.withdrawals)

    @classmethod
    def resumed(cls, plan: Plan, parts: Sequence[StoredFiled]) -> Self:
        """From what `state` gave, and what `change` gave after that."""
        filed = cls(plan)
        filed.keep_only([], plan.read_versions(parts[0].kept))
        filed.sifted = parts[0].sifted
        for part in parts:
            filed.add(plan.read_versions(part.versions))
            filed.withdrawals += part.withdrawals
            filed.arrivals = part.arrivals
        if plan.setup.has_records and plan.problem.id and not plan.replaces:
            filed._ids = set(ids_of(filed._versions))
        return filed
