"""Which records a shard takes next, so that a backlog keeps no more streams open than a live run did.

It decides only when a record is read, and with windows that changes nothing of what the record does.
"""

from collections.abc import Collection, Mapping

from kextd.codecs.base import Record
from kextd.daemon.buffers import FETCH
from kextd.daemon.context import Context
from kextd.daemon.input import Input
from kextd.durations import SECOND
from kextd.engine.cursor import Offsets, Partition
from kextd.engine.view import View
from kextd.problem.windows import NEVER, Grid

PANES_AHEAD = 8
"""How many more windows than need be are opened before a partition is held back."""
SHORT_IDLE = 60 * SECOND
"""Partitions are held back for a silent one only if it counts as idle within this time, or the shard is filling."""


class Backpressure:
    """Takes records out of the buffers: the earliest first, and none from a partition that is too far ahead."""

    def __init__(self, context: Context, input: Input, view: View) -> None:
        limits = context.settings.limits
        self._patience = context.timeouts.held_back
        self._input = input
        self._buffers = input.group.buffers
        self._view = view
        self._grid = grid = context.plan.setup.grid
        overlap = grid.overlap if grid else 1
        self.batch_size = max(min(FETCH, min(limits.max_open_streams, limits.max_held_elements) // (8 * overlap)), 1)
        self.held_for: list[Partition] = []
        """The partitions that the others were held back for, the last time that nothing was taken."""
        self.is_stuck = False
        """Whether only someone else can end that."""
        self._held_since: dict[Partition, float] = {}
        """For each partition that is held back for one with nothing to read."""
        self._chunk = 16
        """With windows: how many records span a few panes."""
        self._last_chunk: tuple[Partition, int, int] | None = None
        """Its partition, that partition's stream time before it, and its size."""

    def take(
        self, needed: Collection[Partition], ceilings: Offsets | None = None, latest: int | None = None
    ) -> list[Record]:
        """Records below `ceilings`, with no timestamp after `latest`. `needed` is what `Engine.advance` returned."""
        buffers = self._buffers
        available = {}
        for partition, buffer in buffers.items():
            if count := buffer.count_below(None if ceilings is None else ceilings.get(partition, 0)):
                available[partition] = count
        awaited = self._input.group.awaited(self._input.ends)
        if ceilings is not None:
            awaited = [partition for partition in awaited if buffers[partition].fetched < ceilings.get(partition, 0)]
        self.held_for = awaited
        self.is_stuck = False

        if missing := [partition for partition in needed if not buffers[partition].records]:
            self.held_for = missing
            self.is_stuck = bool(available) and not awaited
            return []
        if not available:
            return []
        # Many waiting markers are settled by timestamps, so those must stay in step.
        is_crowded = self._view.waiting_count() > self.batch_size // 8
        if self._grid and len(buffers) > 1 and latest is None and not is_crowded:
            return self.take_earliest(available, awaited)
        if awaited:
            return []
        return self._input.group.take_in_step(self.batch_size, available, self._input.cursor.now or 0, latest)

    def take_earliest(self, available: Mapping[Partition, int], awaited: Collection[Partition]) -> list[Record]:
        """With windows: some records of the partition whose time is earliest, unless it is too far ahead of another.

        `awaited` are the partitions that have records which are not available here.
        """
        grid = self._grid
        assert grid
        times = dict.fromkeys(self._buffers, NEVER) | dict(self._view.stream_times())  # one may just have been added
        self._fit_chunk(times, grid)
        self.held_for = []
        self.is_stuck = False
        partition = min(available, key=times.__getitem__)
        idle = self._view.idle_partitions()
        # A window that is too large is thinned beside the pins only once the windows before it have closed.
        needed = self._view.awaited_watermark() + grid.grace
        is_crowded = len(self._view.open_windows()) > grid.overlap + PANES_AHEAD
        least = max(min(needed, times[partition]), times[partition] - 2 * grid.step if is_crowded else NEVER)
        behind = [
            other for other, time in times.items() if other not in available and other not in idle and time < least
        ]
        if behind and (is_crowded or needed > NEVER + grid.grace):
            is_coming = any(other in awaited for other in behind)
            # A marker that waits is not held up for a partition that has nothing to read.
            is_brief = is_coming or (grid.idle <= SHORT_IDLE and not self._view.waiting_count())
            if is_brief or self._view.size(afresh=True).fullness >= 0.5:
                self.held_for = behind
                self.is_stuck = not is_brief or (not is_coming and self._is_held_too_long(partition, grid))
                return []
        self._held_since.pop(partition, None)
        records = self._buffers[partition].take(min(self._chunk, self.batch_size, available[partition]))
        self._last_chunk = partition, times[partition], len(records)
        return records

    def _is_held_too_long(self, partition: Partition, grid: Grid) -> bool:
        now = self._input.cursor.now or 0
        return now - self._held_since.setdefault(partition, now) > grid.idle / SECOND + self._patience

    def _fit_chunk(self, times: Mapping[Partition, int], grid: Grid) -> None:
        """Aim at two panes a time, by how far the last chunk went."""
        if self._last_chunk:
            partition, before, size = self._last_chunk
            panes = max((times[partition] - before) / grid.step, 1e-9)
            wanted = 2 * size / panes + self._chunk / 4
            self._chunk = max(int(min(wanted, 2 * self._chunk, self.batch_size)), 4)
            self._last_chunk = None
