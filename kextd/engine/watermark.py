"""The rule for time. All times are whole microseconds since 1970.

Each partition has a *stream time*, which follows from its own records alone:

1. It is the latest event time that the partition has shown, but no later than the timestamp of the record that is
   being read. That stands for the wall clock at the time of writing, so a replay is capped as the live run was.
2. After a gap of `idle` between timestamps, it passes the partition's own windows that had ended by then, since the
   live run closed those when the partition went idle. Those in which its elements may still wait are its own too.

A withdrawal with no time goes by its timestamp, or in old data by the stream time. Where it may release a pin, it
counts as an event of that time, so that its window closes like any other.

A record's *horizon* is that time less `grace`: the record can neither enter nor take anything from a window that
ends by then. The *watermark* is the least horizon of the partitions that are not idle, and windows close when it
reaches their end. So a window never closes on a record that could still reach it, unless its partition was idle.
"""

from collections.abc import Collection, Iterable, Sequence
from operator import gt
from types import MappingProxyType
from typing import NamedTuple, cast

import msgspec

from kextd.durations import SECOND, UNITS
from kextd.engine.cursor import Offsets, Partition, StandIn
from kextd.problem.windows import FOREVER, NEVER, Grid

BURST_SECONDS = 5.0
"""When all partitions were idle and one wakes, the others count again for so long: a burst may reach one first."""
AWAY_SECONDS = 10.0
"""After this long with no observation, no partition counts as idle: its producers may have been cut off too."""
LIVE = 60 * SECOND
"""How soon after its writing a record is read, if it is live."""
BROKEN_CLOCK = 3650 * UNITS["d"]
"""A partition that is this far behind another has a clock that was never set."""


class StreamTime(msgspec.Struct, array_like=True):
    """One partition's time, and what it follows from. It is stored."""

    partition: Partition
    time: int = NEVER
    newest: int = NEVER
    """The latest event time that it has shown, with no cap."""
    heard_at: int = 0
    """The latest timestamp of an event that was not late; 0 if there is none."""
    is_punctual: bool = False
    """Whether that event was written within `grace` of its time."""
    is_live: bool = False
    """Whether its latest record was read soon after it was written. No horizon follows from this."""


class Saved(msgspec.Struct, array_like=True):
    """The entry `clock` of a checkpoint."""

    shape: str
    watermark: int = NEVER
    partitions: list[StreamTime] = []


class Observation(NamedTuple):
    """How far each partition reached, and how far it had been processed, at one moment."""

    monotonic: float
    """In seconds, on any steady clock."""
    now: float
    """The wall clock in seconds, just before the ends were asked for."""
    ends: Offsets
    positions: Offsets
    table_ends: Offsets = MappingProxyType({})


class Report(NamedTuple):
    """In layout spread: what another shard has told of its partition."""

    partition: Partition
    time: int
    watermark: int
    is_alive: bool
    """Whether the partition has shown a sign of life since the last report."""
    is_binding: bool = False
    """Whether this shard has to take over that watermark, having joined late."""


class Arrivals(NamedTuple):
    """Some records of a partition, in order."""

    times: Sequence[int | None]
    timestamps: Sequence[int]
    releases: Collection[int]
    """The places of the withdrawals that may release a pin."""
    last_offset: int


class Timing(NamedTuple):
    """What the rule for time makes of some arrivals."""

    horizons: list[int]
    stand_ins: dict[int, StandIn]
    """By place, for those with no time of their own."""


class Watermark:
    """The stream times of a shard's partitions, which of them are idle, and the watermark. It never goes back."""

    def __init__(self, grid: Grid, partitions: Iterable[Partition], saved: Saved | None, *, is_share: bool) -> None:
        """`is_share` says that other shards have partitions of the same streams."""
        self._grid = grid
        self._is_share = is_share
        self.value = saved.watermark if saved else NEVER
        known = {one.partition: one for one in saved.partitions} if saved else {}
        self._times = {partition: known.get(partition) or StreamTime(partition) for partition in partitions}
        self._own = set(self._times)
        self.signs_of_life = 0
        """Counts up whenever its own partitions show one."""

        self.idle: set[Partition] = set()
        self._silent_since: dict[Partition, float] = {}
        """For each partition that is read to its end, since when it has shown no sign of life."""
        self._head_start: dict[Partition, float] = {}
        """The seconds of silence that partitions start with at the next observation, if they are still silent."""
        self._observed: Observation | None = None
        self._is_outrun = False
        """Whether it has taken in anything newer than that. Then an idle partition may have records by now too."""
        self._greatest_reported = NEVER
        self._is_quiet_elsewhere = False
        """Whether another shard has found all partitions idle, and none has woken since."""
        self._silent_until = FOREVER
        """An idle partition may have records that were written since, and are not read yet."""

    def saved(self) -> Saved:
        return Saved(self._grid.shape, self.value, [self._times[partition] for partition in sorted(self._own)])

    def times(self) -> dict[Partition, int]:
        return {partition: one.time for partition, one in self._times.items()}

    def time_of(self, partition: Partition) -> int:
        return self._times[partition].time

    def include(self, partitions: Iterable[Partition], *, own: bool) -> None:
        """Take in partitions that were added."""
        for partition in partitions:
            if partition not in self._times:
                self._times[partition] = StreamTime(partition)
                if own:
                    self._own.add(partition)

    # What records do

    def take(self, partition: Partition, records: Arrivals, now: float) -> Timing:
        """Take in the next records of a partition."""
        self.include([partition], own=True)
        state = self._times[partition]
        newest_before = state.newest
        if times := self._times_in_order(state, records, now):  # the last does to the stream time what all would
            _, stand_ins = self._advance(state, Arrivals(times[-1:], records.timestamps[-1:], (), 0), now)
            horizons = [time - self._grid.grace for time in times] if self._grid.grace else times
        else:
            horizons, stand_ins = self._advance(state, records, now)
        state.is_live = records.timestamps[-1] >= now * SECOND - LIVE
        if horizons[0] < self.value:  # the partition was idle
            horizons = [max(horizon, self.value) for horizon in horizons]

        in_time = bool(records.releases) or any(map(self._is_in_time, records.times, horizons))
        if in_time and not self._is_stuck(state, newest_before):
            self.signs_of_life += 1
            self._wake(partition)
        if self._observed and records.last_offset >= self._observed.ends.get(partition, 0):
            self._is_outrun = True
        return Timing(horizons, stand_ins)

    def _times_in_order(self, state: StreamTime, records: Arrivals, now: float) -> list[int] | None:
        """The records' times if each is the newest so far, none is ahead of its clock, and none follows a silence."""
        if None in records.times:
            return None
        times = sorted(cast("Sequence[int]", records.times))
        timestamps = sorted(records.timestamps)
        if times != records.times or timestamps != records.timestamps or times[0] < max(state.time, state.newest):
            return None
        has_silence = timestamps[0] <= 0 or timestamps[-1] - state.heard_at >= self._grid.idle
        return None if has_silence or timestamps[-1] > now * SECOND or any(map(gt, times, timestamps)) else times

    def _advance(self, state: StreamTime, records: Arrivals, now: float) -> Timing:
        """The two rules of this module, record by record."""
        grace = self._grid.grace
        idle = self._grid.idle
        runs_ahead = self._grid.runs_ahead
        believed_until = int(now * SECOND) + grace
        horizons: list[int] = []
        stand_ins = {}
        for time, timestamp in zip(records.times, records.timestamps, strict=True):
            is_believed = 0 < timestamp <= believed_until
            if is_believed and timestamp - state.heard_at >= idle:
                self._pass_silence(state, timestamp)
            if time is None:
                stand_ins[len(horizons)] = self._stand_in(
                    state, timestamp if is_believed else 0, len(horizons) in records.releases
                )
            elif time > state.newest:
                state.newest = time

            if runs_ahead or (is_believed and state.newest <= timestamp):
                reached = state.newest
            elif is_believed:
                reached = timestamp
            elif time is not None and time <= believed_until:
                reached = time
            else:
                reached = NEVER  # a clock that is fast moves nothing: see `_follow_wall_clock`
            if reached > state.time:
                state.time = reached

            horizon = state.time - grace
            horizons.append(horizon)
            if is_believed and time is not None and (time >= horizon or self._is_in_time(time, horizon)):
                if timestamp > state.heard_at:
                    state.heard_at = timestamp
                state.is_punctual = time >= timestamp - grace
        return Timing(horizons, stand_ins)

    def _stand_in(self, state: StreamTime, timestamp: int, may_release: bool) -> StandIn:
        """For a record with no time. `timestamp` is 0 if it has none that can be believed."""
        is_first = state.newest == NEVER
        time = max(state.time, min(state.newest, timestamp or NEVER))
        if timestamp and (state.is_punctual or is_first):
            time = timestamp
        if may_release and not is_first:
            state.newest = max(state.newest, time, self.value)  # after idleness, it releases from the watermark on
            state.heard_at = max(state.heard_at, timestamp)
        return StandIn(time, max(state.newest, time))

    def _pass_silence(self, state: StreamTime, timestamp: int) -> None:
        """Rule 2. Other partitions may have kept the windows of old data open, so there it is not known to hold."""
        is_alone = len(self._times) == 1 and not self._is_share
        if state.heard_at and (is_alone or state.is_punctual):
            state.time = max(state.time, min(self._own_until(state, open_ended=True) + self._grid.grace, timestamp))

    def _own_until(self, state: StreamTime, *, open_ended: bool) -> int:
        """The end of the last window that a partition's events may compete in.

        With `wait_until` alone there is no such end. Passing all time is harmless only to events that are punctual.
        """
        grid = self._grid
        if open_ended and grid.waits and not grid.wait and state.is_punctual:
            return FOREVER
        return grid.wait_end(state.newest)

    def _is_in_time(self, time: int | None, horizon: int) -> bool:
        return time is not None and (time >= horizon or self._grid.wait_end(time) > horizon)

    def _is_stuck(self, state: StreamTime, newest_before: int) -> bool:
        """Whether a partition is far behind another and will not catch up. It would hold every window open."""
        grid = self._grid
        behind = max(other.time for other in self._times.values()) - state.newest
        if state.newest == newest_before:
            return behind > grid.size + grid.grace + grid.max_ahead
        return behind > BROKEN_CLOCK

    def hear(self, report: Report) -> None:
        self.include([report.partition], own=False)
        state = self._times[report.partition]
        state.time = max(state.time, report.time)
        self._is_outrun = True
        if report.is_alive:
            self._wake(report.partition)
        if report.watermark > self._greatest_reported:
            self._greatest_reported = report.watermark
            # Only silence on all partitions takes a watermark past the horizon of every one.
            latest = max(one.time for one in self._times.values())
            self._is_quiet_elsewhere |= report.watermark > latest - self._grid.grace
        if report.is_binding:
            self.raise_to(report.watermark)

    # What the wall clock does

    def _wake(self, partition: Partition) -> None:
        if len(self.idle) == len(self._times) or self._is_quiet_elsewhere:
            self._wake_all()
            head_start = max(self._grid.idle / SECOND - BURST_SECONDS, 0)
            self._head_start = dict.fromkeys(self._times, head_start)
        self.idle.discard(partition)
        self._silent_since.pop(partition, None)
        self._head_start.pop(partition, None)

    def _wake_all(self) -> None:
        self._is_quiet_elsewhere = False
        self.idle.clear()
        self._silent_since.clear()
        self._head_start.clear()

    def observe(self, observation: Observation, open_ends: Collection[int]) -> None:
        """Let the partitions that are silent go idle. `open_ends` are the ends of the windows that are open."""
        self.include(observation.ends, own=not self._is_share)
        if self._observed and observation.monotonic - self._observed.monotonic > AWAY_SECONDS:
            self._wake_all()
        read_as_of = self._read_to_end(observation)
        self._observed = observation
        self._is_outrun = False
        self._follow_wall_clock(read_as_of)

        monotonic = observation.monotonic
        self._silent_since = {
            partition: self._silent_since.get(partition, monotonic - self._head_start.get(partition, 0))
            for partition in read_as_of
        }
        self._head_start.clear()
        idle_seconds = self._grid.idle / SECOND
        self.idle = {partition for partition, since in self._silent_since.items() if monotonic - since >= idle_seconds}
        lagging = [read_as_of[partition] for partition in self.idle if read_as_of[partition] < observation.now]
        self._silent_until = int(min(lagging) * SECOND) if lagging and not self._grid.runs_ahead else FOREVER

        if len(self.idle) == len(self._times):  # and no further, so that old data which comes next is not late
            over = min(int(observation.now * SECOND), self._silent_until) - self._grid.grace
            last = self._closable_in_silence(over)
            self.raise_to(max((end for end in open_ends if end <= last), default=NEVER))
            if self._grid.waits:
                for state in self._times.values():
                    if state.heard_at:
                        self.raise_to(min(self._own_until(state, open_ended=state.is_live), self._grid.closed_by(over)))

    def _closable_in_silence(self, over: int) -> int:
        """The latest end of a window that closes while all partitions are idle. `over` is that by the wall clock.

        A withdrawal with no time, first on its partition, goes by its timestamp even among old data. So a window
        after the newest event's closes only once the events, as late as they come, would have passed it.
        """
        latest = max(self._times.values(), key=lambda state: state.newest)
        if latest.newest == NEVER or self._is_share or any(state.is_punctual for state in self._times.values()):
            return over
        delay = latest.heard_at - latest.newest
        return min(over, max(self._grid.last_end(latest.newest), over - delay if 0 <= delay <= LIVE else NEVER))

    def _read_to_end(self, observation: Observation) -> dict[Partition, float]:
        """The partitions that are read to their ends, each with the time at which it had that end."""
        before = self._observed
        found = {}
        for partition, end in observation.ends.items():
            position = observation.positions.get(partition, 0)
            if position >= end:
                found[partition] = observation.now
            elif before and before.positions.get(partition, position) < position >= before.ends.get(partition, 0):
                found[partition] = before.now  # a busy partition is never quite at its end, but this one keeps up
        return found

    def _follow_wall_clock(self, read_as_of: dict[Partition, float]) -> None:
        """Rule 1 at the end of a partition, where any further record will have a later timestamp than now."""
        for partition in self._own & read_as_of.keys():
            state = self._times[partition]
            state.time = max(state.time, min(state.newest, int(read_as_of[partition] * SECOND)))

    # The watermark

    def update(self) -> None:
        """Move it up to the partitions that hold it back."""
        self.raise_to(self._allowed_by(self.idle - self._own if self._is_outrun else self.idle))

    def wants_observation(self) -> bool:
        """Whether a window could close if the idle partitions were known to be idle still."""
        if not self._is_outrun or not self.idle:
            return False
        allowed = self._allowed_by(self.idle)
        if allowed <= self.value:
            return False
        return self.value == NEVER or self._grid.pane(allowed) > self._grid.pane(self.value)

    def _allowed_by(self, idle: set[Partition]) -> int:
        least = min((one.time for partition, one in self._times.items() if partition not in idle), default=NEVER)
        allowed = min(least, self._silent_until) - self._grid.grace if least > NEVER else NEVER
        if self._own <= idle:
            return max(allowed, self._greatest_reported)
        return allowed

    def raise_to(self, watermark: int) -> None:
        self.value = max(self.value, watermark)

    def quiet_time(self) -> int:
        """While all partitions are idle: what time the next event may be expected to have. Otherwise NEVER.

        No window closes by it, since a producer that was only cut off would then be late.
        """
        if not self._observed or len(self.idle) < len(self._times):
            return NEVER
        latest = max(self._times.values(), key=lambda state: state.newest)
        now = int(self._observed.now * SECOND)
        silence = int((self._observed.monotonic - max(self._silent_since.values())) * SECOND)
        return min(now, latest.newest + (now - latest.heard_at if latest.is_live else silence))
