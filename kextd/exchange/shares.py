"""A shard's side of a closed stream: where layout `topic` would solve it, the shard ships its share."""

import msgspec

from kextd.engine import snapshots
from kextd.engine.sink import Closed
from kextd.engine.solutions import Trigger
from kextd.engine.stream import Stream
from kextd.problem.plan import Plan
from kextd.problem.windows import Window


class Part(msgspec.Struct, array_like=True, gc=False):
    """What one shard has of one stream."""

    window: Window | None
    plan: str
    snapshot: bytes


class Share(msgspec.Struct, array_like=True):
    """One shard's answer to a barrier, or to the closing of a window."""

    shard: int
    name: str
    trigger: Trigger
    tickets: list[str]
    """The end that it answers, or the peeks. A window's share answers none."""
    parts: list[Part] = []
    windows: list[Window] = []
    """For an end: the windows that it has ended here. Their shares went just before."""


class ShareSink:
    """The sink that collects shares, to go out with the next checkpoint."""

    def __init__(self, shard: int) -> None:
        self._shard = shard
        self.shares: list[Share] = []
        self.plans: dict[str, Plan] = {}
        """Those that their parts are under, by key."""
        self.nbytes = 0

    def take(self, closed: Closed) -> None:
        is_peek = bool(closed.barriers) and closed.barriers[0].is_peek
        parts = []
        windows = []
        for stream in closed.streams:
            its_parts = [self._part(stream)] if stream.counts.seen else []
            if is_peek or not stream.window:
                parts += its_parts
                continue
            windows.append(stream.window)
            if its_parts:
                self.shares.append(Share(self._shard, closed.name, "window", [], its_parts))
        if closed.barriers:
            tickets = [str(barrier.ticket) for barrier in closed.barriers]
            self.shares.append(Share(self._shard, closed.name, closed.barriers[0].trigger, tickets, parts, windows))

    def _part(self, stream: Stream) -> Part:
        part = Part(stream.window, stream.plan.key, snapshots.whole(stream))
        self.plans[part.plan] = stream.plan
        self.nbytes += len(part.snapshot)
        return part

    def clear(self) -> None:
        self.shares = []
        self.plans = {}
        self.nbytes = 0
