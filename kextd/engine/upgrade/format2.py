"""What formats 1 and 2 stored otherwise than later ones: barriers, and the clock.

Both had a partition as one signed number. Format 3 kept the old frames of a stream that had not changed since.
"""

import re

import msgspec

from kextd.durations import SECOND
from kextd.engine import ids
from kextd.engine.barrier import Barrier, Ticket
from kextd.engine.cursor import Position, input_partition
from kextd.engine.solutions import Trigger
from kextd.engine.watermark import Saved, StreamTime
from kextd.problem.windows import FOREVER

_TICKET = re.compile(r"\d+\.\d+\.\d+")


class Request(msgspec.Struct, array_like=True):
    """A barrier."""

    trigger: Trigger
    marker_id: str | None
    solution_id: str
    """In layout spread, a waiting one has its ticket here."""
    order: int
    position: tuple[int, int] | None = None
    until: dict[int, int] = {}
    """In layout spread, the key −1−p has what is awaited of shard p."""
    due: bool = False
    stamp: int = 0
    by_stamp: bool = False
    quiet: bool = False
    echoes: list[str] = []
    unproven: bool = False


class _Clock(msgspec.Struct, array_like=True):
    shape: str
    watermark: int
    latest: dict[int, int]


def barrier_of(request: Request | None) -> Barrier | None:
    if not request:
        return None
    barrier = Barrier(
        trigger=request.trigger,
        solution_id=request.solution_id,
        order=request.order,
        marker_id=request.marker_id,
        until={input_partition(number): end for number, end in request.until.items() if number >= 0},
        awaited={input_partition(-1 - number): end for number, end in request.until.items() if number < 0},
        timestamp=request.stamp,
        by_timestamp=request.by_stamp,
        quiet=request.quiet,
        reached=request.due,
        echoes=request.echoes,
        unproven=request.unproven,
    )
    if request.position:
        number, offset = request.position
        barrier.position = Position(ids.from_signed_number(number), offset)
    if _TICKET.fullmatch(request.solution_id):
        barrier.ticket = Ticket.parse(request.solution_id)
        barrier.followed = not barrier.awaited
    return barrier


def mend_merged(barrier: Barrier) -> None:
    """In layout spread, the barrier of a merged stream had the first two numbers of its ticket as its position."""
    if barrier.position and not barrier.ticket:
        barrier.ticket = Ticket(barrier.position.partition.number, barrier.position.offset, 0)
        barrier.position = None


def read_clock(data: bytes, written_at: float | None) -> Saved:
    """A partition's latest time had no cap, and would now make the events that follow a fast clock late."""
    clock = msgspec.msgpack.decode(data, type=_Clock)
    cap = FOREVER if written_at is None else int(written_at * SECOND)
    times = [StreamTime(input_partition(number), min(time, cap), time) for number, time in clock.latest.items()]
    return Saved(clock.shape, clock.watermark, times)
