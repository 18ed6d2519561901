"""A stream as bytes: a frame with its whole selection, and after it any number of frames with what changed."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import msgspec

from kextd.decisions.records import Deferred
from kextd.engine import format2
from kextd.engine.barrier import Barrier
from kextd.engine.stream import Counts, Stream
from kextd.errors import BadEvent, KextdError, quote
from kextd.ledger.ledger import Recall
from kextd.problem.plan import Plan
from kextd.problem.windows import Window
from kextd.solver import Memory, Selection, state

SMALL_BYTES = 4096
"""A smaller stream is always written whole."""
APPEND_BYTES = 1000
"""What a frame of changes counts for, beyond its size, when weighed against a rewrite."""
_LENGTH_BYTES = 5
UNSOUND = (msgspec.DecodeError, BadEvent, LookupError, TypeError, ValueError, ArithmeticError, RecursionError)


class Frame(msgspec.Struct, array_like=True, gc=False):
    """A stream at one checkpoint. With no barrier it is the same in formats 2 and 3. Fields may be appended."""

    plan: str
    name: str
    window: Window | None
    barrier: Barrier | list[Any] | None
    """A list in format 2."""
    waits_with: int
    """For a window, its `closing_barrier`; otherwise its `set_aside_by`."""
    counts: Counts
    held: int
    selection: msgspec.Raw
    recalls: list[Recall | Deferred] = []

    def read_barrier(self) -> Barrier | None:
        if isinstance(self.barrier, list):
            return format2.barrier_of(msgspec.convert(self.barrier, format2.Request))
        return self.barrier


_decode = msgspec.msgpack.Decoder(Frame).decode


def _frame(stream: Stream, barrier: Barrier | None, selection: object) -> bytes:
    waits_with = stream.closing_barrier if stream.window else stream.set_aside_by
    counts = stream.seen, stream.ignored, stream.duplicates, stream.rejected, stream.withdrawn
    fields = stream.plan.key, stream.name, stream.window, barrier, waits_with, counts, stream.holding.count, selection
    body = state.encode((*fields, list(stream.recalls)) if stream.recalls else fields)
    return len(body).to_bytes(_LENGTH_BYTES) + body


def whole(stream: Stream) -> bytes:
    """A stream without its barrier, for use elsewhere."""
    return _frame(stream, None, stream.holding.state())


def update(stream: Stream) -> tuple[bytes, bool]:
    """What brings the stored stream up to date, and whether it is to be appended to what is there.

    Once the changes outweigh the first frame, the stream is written whole again. So writing and restoring
    both cost, in all, a fixed multiple of what changed.
    """
    change = stream.holding.change() if stream.appended_bytes < stream.stored_bytes else None
    if change:
        data = _frame(stream, stream.barrier, change)
        stream.appended_bytes += len(data) + APPEND_BYTES
    else:
        data = _frame(stream, stream.barrier, stream.holding.state())
        stream.stored_bytes = len(data)
        stream.appended_bytes = 0
    if stream.stored_bytes >= SMALL_BYTES:
        stream.holding.saved()
    return data, change is not None


def frames(data: bytes) -> Sequence[Frame]:
    try:
        found = list(map(_decode, _split(memoryview(data))))
    except UNSOUND as error:
        raise KextdError(f"a stream's snapshot is damaged ({error})") from None
    if not found:
        raise KextdError("a stream's snapshot is empty")
    return found


def _split(data: memoryview) -> Iterator[memoryview]:
    while data:
        end = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES])
        yield data[_LENGTH_BYTES:end]
        data = data[end:]


def resume(data: bytes, plans: Callable[[str], Plan], memory: Memory, serial: int = 0) -> Stream:
    """With a serial, it is taken to be stored under that as these bytes."""
    first, *later = frames(data)
    last = later[-1] if later else first
    try:
        plan = plans(first.plan)
        saved = plan.stored.read(first.selection, [frame.selection for frame in later])
        stream = Stream(plan, Selection(plan.system, memory, saved), last.name, last.window, serial)
        stream.barrier = last.read_barrier()
    except UNSOUND as error:
        raise KextdError(f"stream {quote(last.name)} cannot be rebuilt from its snapshot: {error!r}") from None
    stream.counts = last.counts
    stream.recall(last.recalls)
    if last.window:
        stream.closing_barrier = last.waits_with
    else:
        stream.set_aside_by = last.waits_with
    if serial:
        stream.stored_bytes = len(first.selection)
        stream.appended_bytes = len(data) - stream.stored_bytes + APPEND_BYTES * len(later)
        if stream.stored_bytes >= SMALL_BYTES:
            stream.holding.saved()
    return stream


def copy(stream: Stream) -> Stream:
    """A stream that shares nothing that changes, and has never been stored."""
    return resume(whole(stream), lambda _: stream.plan, stream.holding.memory)
