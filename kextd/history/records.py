"""What an id's history has beside its versions: withdrawals, and what is known of the id from before. All is stored."""

from typing import Literal, NamedTuple

import msgspec

from kextd.problem.payloads import lifetime_of
from kextd.problem.versions import Stamp, Version
from kextd.problem.windows import FOREVER, NEVER
from kextd.solver import Id


class FiledWithdrawal(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """A record that takes back the earlier versions of an id, or those with a value of `withdraw_by`."""

    target: Id
    by_handle: bool
    """Whether `target` is a value of `withdraw_by`."""
    stamp: Stamp
    kind: Literal["dated", "undated", "replacement"]
    """The time of an `undated` one stands in for its own. A `replacement` is a version that is filed elsewhere."""
    reach: int = NEVER
    """It takes elements out of the windows that end after this."""
    release: int = FOREVER
    """It releases a pin for the windows that end after this."""
    name: str | None = None
    """The stream that its record names, if any."""
    anywhere: bool = False
    """Whether it reaches other streams too."""

    def follows(self, stamp: Stamp) -> bool:
        """Whether it comes after the record with this stamp. Across partitions, it does so at an equal time too."""
        time, partition, offset = self.stamp
        if self.kind == "replacement":
            return self.stamp > stamp
        if partition != stamp[1]:
            return time >= stamp[0]
        if time == stamp[0] or self.kind == "undated":
            return offset > stamp[2]
        return time > stamp[0]


Status = Literal["new", "held", "waiting", "pinned", "let_go", "ignored", "chosen", "over"]
"""What an id stands for. The last four have had their answers; a `chosen` one is remembered against retries."""


class Trace(msgspec.Struct, array_like=True, gc=False):
    """What is remembered of an element that has had its answer, so that a copy of it gets no second one."""

    id: Id
    status: Status
    stamp: Stamp
    handle: str | None
    digest: int
    until: int = FOREVER
    """It is of no use in a window that ends after this."""


class Current(NamedTuple):
    """The version that an id stands for, as far as its history has been followed."""

    id: Id
    status: Status
    stamp: Stamp
    handle: str | None
    event: bytes = b""
    """Empty for a trace, and for a pin from before pins kept their events."""
    digest: int | None = None
    """A trace's."""
    version: Version | None = None

    @classmethod
    def of(cls, version: Version, status: Status) -> "Current":
        return cls(version.id, status, version.stamp, lifetime_of(version.event).handle, version.event, None, version)

    @classmethod
    def of_trace(cls, trace: Trace) -> "Current":
        return cls(trace.id, trace.status, trace.stamp, trace.handle, digest=trace.digest)
