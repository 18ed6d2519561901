"""When a shard counts its levels for the metrics: often enough to be fresh, and within a small share of its time."""

from collections.abc import Iterator

from kextd.daemon.context import Context
from kextd.engine.levels import LevelCount

USUAL_SHARE = 0.005
"""Of its time, a shard that is not busy spends about so much on counting, for a gauge that is fresher still."""
MOST_SHARE = 0.04
"""And never more than so much, over a minute. Beyond that, the gauge falls behind."""
MOST_CREDIT = 60 * MOST_SHARE
SLICE_SECONDS = 0.05
"""After counting for so long, a shard goes back to its reading."""


class LevelGauge:
    """Runs the rounds of a `LevelCount`, at least two in each checkpoint interval."""

    def __init__(self, context: Context, count: LevelCount) -> None:
        self._clock = context.clock
        self._longest_pause = context.settings.checkpoint.interval_seconds / 2
        self._count = count
        self._round: Iterator[None] | None = None
        self._began = self._credited_at = self._clock.monotonic()
        self._took = 0.0
        self._credit = SLICE_SECONDS
        """The seconds that it may spend."""

    @property
    def is_counting(self) -> bool:
        return self._round is not None

    def step(self, *, is_busy: bool) -> None:
        """Count a little, if it is time. A shard that `is_busy` counts no more often than it has to."""
        now = self._clock.monotonic()
        self._credit = min(self._credit + MOST_SHARE * (now - self._credited_at), MOST_CREDIT)
        self._credited_at = now
        pause = self._longest_pause if is_busy else min(self._took / USUAL_SHARE, self._longest_pause)
        if self._credit <= 0 or (not self._round and now < self._began + pause):
            return
        if not self._round:
            self._round = self._count.count()
            self._began = now
            self._took = 0.0
        for _ in self._round:
            if self._clock.monotonic() - now >= SLICE_SECONDS:
                break
        else:
            self._round = None
        spent = self._clock.monotonic() - now
        self._credit -= spent
        self._took += spent
