"""`limits.idle_timeout_seconds`: ending the streams that have had no event for a while."""

from collections import OrderedDict

from kextd.streams.cuts import Cuts


class IdleStreams:
    def __init__(self, cuts: Cuts, timeout: float) -> None:
        self.cuts, self.table, self.timeout = cuts, cuts.table, timeout
        self._active_at: OrderedDict[str, float] = OrderedDict()
        self.table.active = {stream.name for stream in self.table.all_open()}

    def end(self, now: float, *, caught_up: bool) -> None:
        """Note which names had events since the last call. A stream is not idle while its events may lie unread."""
        table = self.table
        for name in table.active or ():
            self._active_at[name] = now
            self._active_at.move_to_end(name)
        table.active = set()
        table.usage.routes.clear()
        while self._active_at and now - next(iter(self._active_at.values())) >= self.timeout:
            name = next(iter(self._active_at))
            if any(name in streams for streams in table.open.values()):
                if not caught_up or (
                    table.usage.streams >= table.usage.limits.max_open_streams and not table.find(name)
                ):
                    break
                self.cuts.end(name, "idle")
            del self._active_at[name]
