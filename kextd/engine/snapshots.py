"""A stream as bytes: a frame with all that it has, and after it any number of frames with what changed."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import msgspec

from kextd.decisions.outcomes import Counts
from kextd.engine.barrier import Barrier
from kextd.engine.stream import Stream
from kextd.errors import BadEvent, KextdError, quote
from kextd.history.filed import Filed, StoredFiled
from kextd.problem.plan import Plan
from kextd.problem.windows import Window
from kextd.solver import Memory, Selection, state

T = TypeVar("T")

SMALL_BYTES = 4096
"""A smaller stream is always written whole."""
APPEND_BYTES = 1000
"""What a frame of changes counts for, beyond its size, when weighed against a rewrite."""
_LENGTH_BYTES = 5
UNSOUND = (msgspec.DecodeError, BadEvent, LookupError, TypeError, ValueError, ArithmeticError, RecursionError)


class Frame(msgspec.Struct, array_like=True, gc=False):
    """A stream at one checkpoint. Fields may be appended. With nothing filed and no barrier, it is as in format 2."""

    plan: str
    name: str
    window: Window | None
    barrier: Barrier | None
    waits_with: int
    """For a window, its `closing_barrier`; otherwise its `set_aside_by`."""
    counts: Counts
    held: int
    selection: msgspec.Raw
    filed: StoredFiled | None = None


_decode = msgspec.msgpack.Decoder(Frame).decode


def framed(fields: Sequence[object]) -> bytes:
    """The fields of a `Frame`, with their length before them."""
    body = state.encode(fields[:-1] if fields[-1] is None else fields)
    return len(body).to_bytes(_LENGTH_BYTES) + body


def _frame(stream: Stream, barrier: Barrier | None, selection: object, filed: StoredFiled | None) -> bytes:
    waits_with = stream.closing_barrier if stream.window else stream.set_aside_by
    heading = stream.plan.key, stream.name, stream.window, barrier, waits_with
    return framed((*heading, stream.counts, stream.held, selection, filed))


def whole(stream: Stream, barrier: Barrier | None = None) -> bytes:
    """A stream in one frame, for use elsewhere."""
    return _frame(stream, barrier, stream.selection.state(), stream.filed.state() if stream.filed else None)


def update(stream: Stream) -> tuple[bytes, bool]:
    """What brings the stored stream up to date, and whether it is to be appended to what is there.

    Once the changes outweigh the first frame, the stream is written whole again. So writing and restoring
    both cost, in all, a fixed multiple of what changed.
    """
    if stream.filed and stream.takes_events:
        stream.filed.pack()
    data = _appended(stream) if stream.appended_bytes < stream.stored_bytes else None
    is_appended = data is not None
    if data is None:
        data = whole(stream, stream.barrier)
        stream.stored_bytes = len(data)
        stream.appended_bytes = 0
    else:
        stream.appended_bytes += len(data) + APPEND_BYTES
    _note_saved(stream)
    return data, is_appended


def _appended(stream: Stream) -> bytes | None:
    """A frame with what has changed; None if only the whole stream tells."""
    selection = stream.selection.change()
    filed = stream.filed.change() if stream.filed else None
    if not selection or (not filed and (stream.filed or stream.plan.files)):
        return None
    return _frame(stream, stream.barrier, selection, filed)


def _note_saved(stream: Stream) -> None:
    if stream.stored_bytes >= SMALL_BYTES:
        stream.selection.saved()
        if stream.filed:
            stream.filed.saved()


def frames(data: bytes, decode: Callable[[memoryview], T]) -> list[T]:
    try:
        found = list(map(decode, _split(memoryview(data))))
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
    parts = frames(data, _decode)
    first, *later = parts
    last = parts[-1]
    try:
        plan = plans(first.plan)
        changes = [frame.selection for frame in later]
        selection = Selection.resumed(plan.stored, plan.repeats, memory, first.selection, changes)
        filed = Filed.resumed(plan, [frame.filed for frame in parts if frame.filed]) if last.filed else None
    except UNSOUND as error:
        raise KextdError(f"stream {quote(last.name)} cannot be rebuilt from its snapshot: {error!r}") from None
    stream = Stream(plan, last.name, last.window, selection, filed, last.counts, serial, barrier=last.barrier)
    if last.window:
        stream.closing_barrier = last.waits_with
    else:
        stream.set_aside_by = last.waits_with
    if serial:
        stream.stored_bytes = int.from_bytes(data[:_LENGTH_BYTES])
        stream.appended_bytes = len(data) - stream.stored_bytes + APPEND_BYTES * len(later)
        _note_saved(stream)
        if filed and not stream.barrier:
            filed.pack()
    return stream


def copy(stream: Stream) -> Stream:
    """A stream that shares nothing that changes, and has never been stored."""
    return resume(whole(stream), lambda _: stream.plan, stream.selection.memory)
