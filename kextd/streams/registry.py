"""The streams of one shard, from their first event to their solution.

A name has at most one *open* stream. A marker turns it into a *waiting* one, which still takes the
events that other partitions hold below the marker's `until`, while later events open a new stream.
No partition is ever paused. When every `until` is reached the stream is *due*: it no longer changes,
and it stays in the checkpoint until its solution is published. A peek waits in the same queue, as an
empty stream, and becomes a copy of the real one when it is due and the ledger has room for that.
"""

import uuid
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator, Mapping

from kextd.streams.decoding import Decoder
from kextd.streams.ended import Ended
from kextd.streams.ledger import Ledger, refusal
from kextd.streams.markers import Marker
from kextd.streams.options import Limits
from kextd.streams.solutions import Trigger
from kextd.streams.stream import Request, Stream

Ends = Callable[[], Mapping[int, int]]


class Registry:
    def __init__(self, decoder: Decoder, reserve: float | None, limits: Limits, origin: str = "") -> None:
        self.decoder, self.reserve, self.limits = decoder, reserve, limits
        self.origin = origin
        """Names the input, so that a solution's id is the same after a crash and differs elsewhere."""
        self.ledger = Ledger(limits)
        self.positions: dict[int, int] = {}
        """For each partition, the offset below which everything has been taken."""

        self.open: dict[str, Stream] = {}
        self.waiting: dict[str, deque[Stream]] = {}
        self.waiting_count = 0
        self.due: deque[Stream] = deque()
        """For the caller to take, solve, and hand to `retire`."""
        self.unanswered: dict[int, Stream] = {}

        self.warm: dict[str, Stream] = {}
        """Open streams that are marked as changed and may take any event: all that the hot path asks."""
        self._changed: dict[int, Stream | None] = {}
        self._ended = Ended()
        self._active_at: OrderedDict[str, float] = OrderedDict()
        self._routed: set[str] = set()
        self._serial = 0

    def route(self, name: str, partition: int, offset: int) -> Stream:
        """The stream that takes the event at this position. Raises BadEvent at the limit on streams."""
        for stream in self.waiting.get(name, ()):
            if (request := _request(stream)).trigger != "peek" and offset < request.until.get(partition, 0):
                break
        else:
            stream = self.open[name] = self.open.get(name) or self._new(name)
            self._routed.add(name)
            if name not in self.waiting and not self.ledger.full():
                self.warm[name] = stream
        self._changed[stream.serial] = stream
        return stream

    def _new(self, name: str) -> Stream:
        if len(self.open) + self.waiting_count >= self.limits.max_open_streams:
            raise refusal(self.limits, "max_open_streams")
        self._serial += 1
        stream = Stream(self.decoder, self.reserve, name, self._serial)
        self.ledger.note(stream)
        return stream

    def mark(self, name: str, marker: Marker, partition: int, offset: int, ends: Ends) -> None:
        """Meet a marker. `ends` gives the partitions' ends, as of now or later."""
        if marker.id is not None:
            for stream in self.waiting.get(name, ()):
                if (request := _request(stream)).marker_id == marker.id:  # a copy: the exact cut is here
                    request.until.pop(partition, None)
                    self._changed[stream.serial] = stream
                    return self._settle(name)
            if self._ended.knows(name, marker.id):
                return None
        until = {p: end for p, end in ends().items() if p != partition and end > self.positions.get(p, 0)}
        return self._request(name, marker.kind, marker.id, (partition, offset), until)

    def end(self, name: str, trigger: Trigger = "end") -> None:
        """End a stream with no marker."""
        self._request(name, trigger, None, None, {})

    def _request(
        self,
        name: str,
        trigger: Trigger,
        marker_id: str | None,
        position: tuple[int, int] | None,
        until: dict[int, int],
    ) -> None:
        stream = self.open.pop(name) if trigger != "peek" and name in self.open else self._new(name)
        self.warm.pop(name, None)
        if trigger != "peek":
            self._routed.discard(name)
            self._active_at.pop(name, None)
        self._serial += 1
        cause = f"{self.origin}/{name}/{position or sorted(self.positions.items())}"
        solution_id = str(uuid.uuid5(uuid.NAMESPACE_OID, cause))
        stream.request = Request(trigger, marker_id, solution_id, self._serial, position, until)
        self._wait(stream)
        self._changed[stream.serial] = stream
        self._settle(name)

    def _wait(self, stream: Stream) -> None:
        self.waiting.setdefault(stream.name, deque()).append(stream)
        self.waiting_count += 1
        self.unanswered[stream.serial] = stream

    def settle(self) -> None:
        """Make due what `positions` has reached."""
        for name in list(self.waiting):
            self._settle(name)

    def _settle(self, name: str) -> None:
        queue = self.waiting[name]
        while queue and self._is_due(queue[0]):
            stream = queue.popleft()
            self.waiting_count -= 1
            self.ledger.forget(stream)
            request = _request(stream)
            if request.marker_id is not None:
                self._ended.add(name, request.marker_id)
            if request.trigger == "peek":
                ending = (other for other in queue if _request(other).trigger != "peek")
                if real := next(ending, self.open.get(name)):
                    stream = Stream.resume(self.decoder, self.reserve, real.snapshot(), stream.serial)
                self.ledger.count_copy(stream, 1)
            elif not stream.seen and self._ended.knows(name):  # a repeated marker
                self.retire(stream)
                continue
            else:
                self._ended.add(name)
            request.due, stream.request = True, request
            self._changed[stream.serial] = self.unanswered[stream.serial] = stream
            self.due.append(stream)
        if not queue:
            del self.waiting[name]

    def _is_due(self, stream: Stream) -> bool:
        request = _request(stream)
        reached = all(self.positions.get(p, 0) >= end for p, end in request.until.items())
        return reached and (request.trigger != "peek" or self.ledger.may_copy(stream.name))

    def retire(self, stream: Stream) -> None:
        """Forget a stream whose solution goes out with the next checkpoint. That may make others due."""
        del self.unanswered[stream.serial]
        self._changed[stream.serial] = None
        if _request(stream).trigger == "peek":
            self.ledger.count_copy(stream, -1)
            if stream.name in self.waiting:
                self._settle(stream.name)

    def end_idle(self, now: float, timeout: float, caught_up: bool) -> None:
        """Note which streams had events since the last call, and end those that had none for `timeout`."""
        for name in self._routed:
            self._active_at[name] = now
            self._active_at.move_to_end(name)
        self._routed.clear()
        self.warm.clear()
        while caught_up and self._active_at and now - next(iter(self._active_at.values())) >= timeout:
            self.end(next(iter(self._active_at)), "idle")

    def changes(self) -> Iterator[tuple[int, bytes | None]]:
        """The entries that changed since the last call: a snapshot, or None for one that is gone."""
        changed, self._changed = self._changed, {}
        self.warm.clear()
        for serial, stream in changed.items():
            yield serial, stream.snapshot() if stream else None
        yield from self._ended.changes()

    def answered(self) -> dict[int, int]:
        """For each partition, the offset below which every marker has its solution."""
        answered = dict(self.positions)
        for stream in self.unanswered.values():
            if (position := _request(stream).position) and position[0] in answered:
                answered[position[0]] = min(answered[position[0]], position[1])
        return answered

    def restore(self, serial: int, entry: bytes, now: float = 0.0) -> None:
        """Take in one entry of a checkpoint. Call `resume` after the last."""
        if serial < 0:
            self._ended.restore(serial, entry)
            return
        stream = Stream.resume(self.decoder, self.reserve, entry, serial)
        self._serial = max(self._serial, serial, stream.request.order if stream.request else 0)
        if stream.request:
            self.unanswered[serial] = stream
        else:
            self.open[stream.name] = stream
            self._active_at[stream.name] = now
            self.ledger.note(stream)

    def resume(self, ends: Mapping[int, int]) -> None:
        """Queue the restored markers. None waits past `ends`, even if the input was cut short or replaced."""
        for stream in sorted(self.unanswered.values(), key=lambda stream: _request(stream).order):
            if (request := _request(stream)).due:
                self.due.append(stream)
                if request.trigger == "peek":
                    self.ledger.count_copy(stream, 1)
            else:
                request.until = {p: min(end, ends.get(p, 0)) for p, end in request.until.items()}
                self._changed[stream.serial] = stream
                self.ledger.note(stream)
                self._wait(stream)
        self.settle()
        self.ledger.measure()


def _request(stream: Stream) -> Request:
    assert stream.request is not None
    return stream.request
