"""Opening the checkpoints of earlier releases. Nothing outside this package knows how their formats differ.

A pin of format 3 needs no upgrade: it is a pin with no event.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import NamedTuple

import msgspec

from kextd.changes import Changes
from kextd.decisions.records import Decisions
from kextd.engine import entries, snapshots
from kextd.engine.barrier import Barrier
from kextd.engine.entries import CLOCK, DECISIONS, PLAN, Contents
from kextd.engine.upgrade import format1, format2, format3
from kextd.engine.watermark import Saved
from kextd.problem.plan import Plan
from kextd.problem.problem import Problem
from kextd.problem.windows import Grid, Window
from kextd.solver import Memory

_decode_old = msgspec.msgpack.Decoder(format3.OldFrame).decode
_decode_with_pending = msgspec.msgpack.Decoder(format3.FrameWithPending).decode


def upgrade(
    contents: Contents, plan: Plan, memory: Memory, changes: Changes, tick: Callable[[], None], *, has_shares: bool
) -> None:
    """Bring the entries to the present format, in place, and note in `changes` those that now differ."""
    stored, format, written_at, *_ = contents
    if format >= 4:  # since then, only the keys of the records have changed
        return
    upgraded = {}
    decisions = Decisions()
    in_ledger = cache(partial(format3.ids_in_ledger, stored))
    for entry in filter(entries.is_stream, stored):
        tick()
        if format == 1:
            stream = format1.resume(stored[entry], plan, memory)
            upgraded[entry] = snapshots.whole(stream, stream.barrier)
            continue
        frames = snapshots.frames(stored[entry], _decode_with_pending)
        if any(frame.pending or frame.barrier for frame in frames):
            upgraded[entry] = _reframed(frames, has_shares=has_shares)
        if plan.setup.decides and any(isinstance(one, format3.Deferred) for one in frames[-1].pending):
            format3.decide_deferred(frames[-1], in_ledger(frames[-1].name), decisions)

    grid = plan.setup.grid
    if clock := read_clock(stored, written_at if grid and not grid.runs_ahead else None):
        upgraded[CLOCK] = msgspec.msgpack.encode(clock)
    numbers = [int(entry.removeprefix(DECISIONS), 16) for entry in stored if entry.startswith(DECISIONS)]
    for number, page in enumerate(decisions.take(), max(numbers, default=0) + 1):
        upgraded[f"{DECISIONS}{number:x}"] = msgspec.msgpack.encode(page)
    for entry, data in upgraded.items():
        stored[entry] = data
        changes.put(entry, data)


def _reframed(frames: list[format3.FrameWithPending], *, has_shares: bool) -> bytes:
    """Only the last frame's barrier and pending entries ever counted."""
    last = frames[-1]
    barrier = last.read_barrier()
    if barrier and barrier.reached and has_shares:
        format2.mend_merged(barrier)
    heading = last.plan, last.name, last.window, barrier, last.waits_with, last.counts, last.held
    filed = format3.filed_of(last)
    return b"".join([snapshots.framed((*heading, one.selection, filed if one is last else None)) for one in frames])


def share(snapshot: bytes) -> bytes:
    """In layout spread: a share as any release has shipped it. One of format 2 had its barrier with it."""
    (frame,) = snapshots.frames(snapshot, _decode_old)
    if frame.barrier is None:
        return snapshot
    return snapshots.framed((*msgspec.structs.astuple(msgspec.structs.replace(frame, barrier=None)), None))


# What can be told of a checkpoint of any format without an engine


class Summary(NamedTuple):
    """A stored stream without its elements."""

    name: str
    window: Window | None
    barrier: Barrier | None
    seen: int
    held: int


def summarise(data: bytes, format: int) -> Summary:
    if format == 1:
        old = format1.read(data)
        return Summary(old.name, None, format2.barrier_of(old.request), old.seen, len(old.state.elements))
    frame = snapshots.frames(data, _decode_old)[-1]
    return Summary(frame.name, frame.window, frame.read_barrier(), frame.counts.seen, frame.held)


def read_clock(stored: Mapping[str, bytes], written_at: float | None) -> Saved | None:
    """`written_at` is when the checkpoint was, if stream times are capped by the wall clock."""
    try:
        return entries.read_clock(stored)
    except msgspec.ValidationError:
        return format2.read_clock(stored[CLOCK], written_at)


def check(stored: Mapping[str, bytes], format: int, problem: Problem, grid: Grid | None) -> None:
    """Raise what a restore would for settings that have changed, without rebuilding any stream."""
    for entry, data in stored.items():
        if entry.startswith(PLAN) and entry.removeprefix(PLAN).rstrip("+") != problem.fingerprint():
            Problem.from_json(data)
    summaries = [summarise(data, format) for entry, data in stored.items() if entries.is_stream(entry)]
    entries.check_grid(read_clock(stored, None), [(summary.window, summary.barrier) for summary in summaries], grid)
