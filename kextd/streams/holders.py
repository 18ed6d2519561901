"""Finding the streams that hold an id, when a withdrawal may be for any of many."""

from collections.abc import Callable, Hashable, Iterable

from kextd.solver import Id
from kextd.streams.stream import Stream
from kextd.streams.usage import Usage


class Holders:
    """Streams let elements go without a word. So an entry is checked when it is read, and all are now and then."""

    def __init__(self, streams: Callable[[], Iterable[Stream]], *, by_name: bool) -> None:
        """`streams` gives those that still take events. With `by_name`, an id is looked for under a name."""
        self._streams, self._by_name = streams, by_name
        self._entries: dict[Hashable, list[Stream]] = {}
        self._count = 0
        self._rebuild()

    def _key(self, name: str | None, id: Id) -> Hashable:
        return (name, id) if self._by_name else id

    def _rebuild(self) -> None:
        self._entries, self._count = {}, 0
        for stream in self._streams():
            for id in stream.selection.held:
                self.add(stream, id)

    def add(self, stream: Stream, id: Id) -> None:
        streams = self._entries.setdefault(self._key(stream.name, id), [])
        if not streams or streams[-1] is not stream:
            streams.append(stream)
            self._count += 1

    def knows(self, name: str | None, id: Id) -> bool:
        return self._key(name, id) in self._entries

    def of(self, name: str | None, id: Id) -> list[Stream]:
        if not (streams := self._entries.get(self._key(name, id))):
            return []
        self._count -= len(streams)
        streams[:] = [s for s in dict.fromkeys(streams) if id in s.selection.held and not (s.request and s.request.due)]
        self._count += len(streams)
        return list(streams)

    def tidy(self, usage: Usage) -> None:
        """Keep it within twice what is held: stale entries keep finished streams in memory."""
        size = max(self._count, len(self._entries))
        if size > 2 * usage.held + 1000:
            usage.measure()
        if size > 2 * usage.held + usage.streams + 1000:
            self._rebuild()
