"""A stream of format 1, whose elements had no footprints and whose problem was not stored with it."""

import msgspec

from kextd.decisions.outcomes import Counts
from kextd.engine.snapshots import UNSOUND
from kextd.engine.stream import Stream
from kextd.engine.upgrade import format2
from kextd.errors import KextdError, quote
from kextd.problem.plan import Plan
from kextd.problem.rereading import reread
from kextd.solver import Element, Id, Memory, Selection
from kextd.solver.elements import Stored
from kextd.solver.greedies import log_k
from kextd.solver.levels import LevelRange
from kextd.solver.reserve import ReserveState
from kextd.solver.state import Past, SieveProgress, SieveState


class _Element(msgspec.Struct, array_like=True, gc=False):
    id: Id
    weight: float
    event: bytes
    levels: int
    reserved: bool


class _State(msgspec.Struct, array_like=True):
    elements: list[_Element]
    ranges: dict[int, LevelRange]
    reserve: ReserveState | None


class Snapshot(msgspec.Struct, array_like=True):
    """A stream."""

    state: _State
    name: str
    request: format2.Request | None
    seen: int
    ignored: int
    duplicates: int
    rejected: int


def read(data: bytes) -> Snapshot:
    try:
        return msgspec.msgpack.decode(data, type=Snapshot)
    except UNSOUND as error:
        raise KextdError(f"a stream's snapshot is damaged ({error})") from None


def resume(data: bytes, plan: Plan, memory: Memory) -> Stream:
    """`plan` has the problem that the stream began under. Its held events are read again, to give them footprints."""
    saved = read(data)
    system = plan.system
    old = saved.state
    try:
        progress = SieveProgress(old.reserve is not None, system.no_spans, Past(), log_k(system.least_k), old.ranges)
        state = SieveState(_with_footprints(plan, old.elements), progress, reserve=old.reserve)
        selection = Selection(plan.stored, plan.repeats, memory, state)
    except UNSOUND as error:
        raise KextdError(f"stream {quote(saved.name)} cannot be rebuilt from its snapshot: {error!r}") from None
    counts = Counts(saved.seen, saved.ignored, saved.duplicates, saved.rejected)
    return Stream(plan, saved.name, None, selection, None, counts, barrier=format2.barrier_of(saved.request))


def _with_footprints(plan: Plan, elements: list[_Element]) -> list[Element]:
    versions, unread = reread(plan, [Stored(old.id, old.weight, old.event, ()) for old in elements])
    if unread:
        raise ValueError(unread[0][1])
    return [
        Stored(old.id, old.weight, old.event, new.footprint, old.levels, old.reserved)
        for old, new in zip(elements, versions, strict=True)
    ]
