"""The streams of one shard, from their first event to their solution.

    create          wait             close          make_due        forget
    ─────▶  OPEN  ───────▶  WAITING  ─────▶  GONE  ─────────▶  DUE  ──────▶  GONE
              └────────────────────────────────▲
                            close

Between `close` and `make_due` a stream is with the sink, which may ship it or drop it instead.
"""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence

from kextd.decisions.outcomes import Output, Rejection
from kextd.engine.barrier import Barrier
from kextd.engine.stream import Stream, StreamState
from kextd.engine.tally import Tally
from kextd.problem.options import Limits
from kextd.problem.plan import Plan
from kextd.problem.versions import Stamp, Version
from kextd.problem.windows import Window
from kextd.solver import Element, Memory

Guides = Mapping[int, list[Element]]
"""By a stream's serial: what it held at the end of an earlier pass over the same input."""


class StreamStore:
    """Finds streams, moves them from state to state, and knows which differ from the checkpoint."""

    def __init__(self, plan: Plan, memory: Memory, limits: Limits, guides: Guides) -> None:
        self.plan = plan
        """The one that new streams begin under."""
        self.tally = Tally(limits)
        lists_losses = plan.setup.decides or (plan.replaces and plan.setup.grid is not None)
        self.memory = memory._replace(has_spare_memory=self.tally.has_spare_memory, lists_losses=lists_losses)
        self.output = Output(decides=plan.setup.decides)
        """What is found out before a stream is due. It goes out no later than the next checkpoint."""
        self._guides = guides
        self._serial = 0
        self._open: dict[Window | None, dict[str, Stream]] = {}
        self._waiting: dict[int, Stream] = {}
        self._due: dict[int, Stream] = {}
        self._changed: dict[int, Stream | None] = {}
        self._plans: Counter[Plan] = Counter()
        self._routes: dict[Hashable, list[Stream]] = {}
        self.cached_route = self._routes.get
        """The streams that were cached under a key, if they are all still open and touched."""

    def find(self, name: str, window: Window | None = None) -> Stream | None:
        """The open stream."""
        streams = self._open.get(window)
        return streams.get(name) if streams else None

    def open_streams(self) -> Iterator[Stream]:
        return (stream for streams in self._open.values() for stream in streams.values())

    def open_windows(self) -> list[Window]:
        return [window for window in self._open if window]

    def streams_in(self, window: Window) -> list[Stream]:
        """The open ones, by name."""
        return [stream for _, stream in sorted(self._open[window].items())]

    def windows_of(self, name: str) -> list[Stream]:
        """A name's open windows, earliest first."""
        windows = sorted(window for window, streams in self._open.items() if window and name in streams)
        return [self._open[window][name] for window in windows]

    def is_open(self, name: str) -> bool:
        return any(name in streams for streams in self._open.values())

    def taking_events(self) -> list[Stream]:
        return [*self.open_streams(), *self._waiting.values()]

    def unanswered(self) -> list[Stream]:
        """The streams that have a barrier."""
        return [*self._waiting.values(), *self._due.values()]

    def plans(self) -> Mapping[Plan, int]:
        """How many streams that take events there are for each plan."""
        return self._plans

    def next_serial(self) -> int:
        """Streams and barriers are numbered from one sequence."""
        self._serial += 1
        return self._serial

    @property
    def last_serial(self) -> int:
        return self._serial

    def reserve_serial(self, serial: int) -> None:
        """Give only later ones."""
        self._serial = max(self._serial, serial)

    def due_count(self) -> int:
        """How many streams are due, and not yet retired."""
        return len(self._due)

    def check_limit(self) -> None:
        """Raises BadEvent if there may be no further stream."""
        if self.tally.streams >= self.tally.limits.max_open_streams:
            raise self.tally.refusal("max_open_streams")

    def empty(self, name: str, window: Window | None = None) -> Stream:
        """A new stream, which is in no store yet."""
        serial = self.next_serial()
        memory = self.memory._replace(guides=self._guides[serial]) if serial in self._guides else self.memory
        return Stream.new(self.plan, memory, name, window, serial)

    def create(self, name: str, window: Window | None = None) -> Stream:
        """Open a new stream. Raises BadEvent at the limit on streams."""
        self.check_limit()
        stream = self.empty(name, window)
        self.open(stream)
        return stream

    def reserve_serials(self, stream: Stream) -> None:
        """Number nothing as this restored stream or its barrier is numbered."""
        self.reserve_serial(max(stream.serial, stream.barrier.order if stream.barrier else 0))

    def open(self, stream: Stream) -> None:
        self._count_in(stream)
        self._open.setdefault(stream.window, {})[stream.name] = stream
        stream.state = StreamState.OPEN

    def wait(self, stream: Stream, barrier: Barrier) -> None:
        """Have a stream wait for a barrier. It is open, or in no store."""
        if stream.state is StreamState.OPEN:
            self._remove_open(stream)
        else:
            self._count_in(stream)
        self._waiting[stream.serial] = stream
        stream.barrier = barrier
        stream.set_aside_by = 0
        stream.state = StreamState.WAITING
        self.touch(stream)

    def close(self, stream: Stream) -> None:
        """Take a stream that is open or waiting out of the store."""
        if stream.state is StreamState.OPEN:
            self._remove_open(stream)
        else:
            del self._waiting[stream.serial]
        self.tally.remove(stream)
        self._plans[stream.plan] -= 1
        if not self._plans[stream.plan]:
            del self._plans[stream.plan]
        self._drop(stream)

    def make_due(self, stream: Stream, barrier: Barrier, *, is_stored: bool = False) -> None:
        barrier.reached = True
        stream.barrier = barrier
        stream.state = StreamState.DUE
        self._due[stream.serial] = stream
        if not is_stored:
            self._changed[stream.serial] = stream

    def forget(self, stream: Stream) -> None:
        """For a due stream whose solution goes out with the next checkpoint."""
        del self._due[stream.serial]
        self._drop(stream)

    def _drop(self, stream: Stream) -> None:
        stream.state = StreamState.GONE
        if stream.stored_bytes:
            self._changed[stream.serial] = None
        else:  # the checkpoint has never had it
            self._changed.pop(stream.serial, None)

    def _count_in(self, stream: Stream) -> None:
        self.tally.add(stream)
        self._plans[stream.plan] += 1

    def _remove_open(self, stream: Stream) -> None:
        streams = self._open[stream.window]
        del streams[stream.name]
        if not streams:
            del self._open[stream.window]
        self._routes.clear()

    def take_out(self, stream: Stream, stamps: Collection[Stamp]) -> list[Version]:
        """Remove some filed versions from a stream, and return those that it had."""
        versions = stream.filed.versions() if stream.filed else []
        found = [version for version in versions if version.stamp in stamps]
        if found and stream.filed:
            if stream.takes_events:
                self.touch(stream)
            stream.filed.keep_only([version for version in versions if version.stamp not in stamps])
        return found

    def reject_too(self, streams: Iterable[Stream], rejections: Iterable[Rejection]) -> None:
        """What one of some overlapping windows rejects is a dead letter once, and competes in none of the others."""
        if stamps := {rejection.stamp for rejection in rejections}:
            for stream in streams:
                stream.counts.rejected += len(self.take_out(stream, stamps))

    def touch(self, stream: Stream) -> None:
        """Call it before changing a stream that takes events."""
        self._changed[stream.serial] = stream
        self.tally.touch(stream)

    def rewrite(self, stream: Stream) -> None:
        """Have the next checkpoint store a stream, in whatever state it is."""
        self._changed[stream.serial] = stream

    def cache_route(self, key: Hashable, streams: list[Stream]) -> None:
        self._routes[key] = streams

    def forget_routes(self) -> None:
        self._routes.clear()

    def measure(self) -> None:
        self.tally.measure()
        self._routes.clear()  # their streams have to be touched again

    def take_changed(self) -> Sequence[tuple[int, Stream | None]]:
        """By serial, the streams that differ from the checkpoint; None for one that is gone."""
        self.measure()
        changed = list(self._changed.items())
        self._changed.clear()
        return changed
