"""The rule for time, written plainly: what a log gives, whenever and however it is read. It shares no code with kextd.

Each partition is gone through by itself, with no clock. All times are in seconds.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from math import inf


@dataclass(frozen=True)
class Rules:
    size: int
    every: int
    grace: int
    idle: float
    replaces: bool
    is_alone: bool
    """Whether each partition's streams lie on no other."""
    max_ahead: int = 3600
    wait: float = 0
    """Infinite for wait_until."""
    releases: bool = False
    """Whether limits last, so that a cancellation has a window of its own."""

    def windows(self, time):
        """The ends of those that a time lies in."""
        first = int(time // self.every) * self.every + self.every
        return range(first, first + self.size, self.every)


@dataclass(frozen=True)
class Record:
    kind: str
    """offer, cancel, unreadable (an offer with no weight) or filtered."""
    name: str
    id: int
    weight: int
    time: int | None
    timestamp: int


@dataclass
class Window:
    held: dict = field(default_factory=dict)
    seen: int = 0
    withdrawn: int = 0
    rejected: int = 0


@dataclass(eq=False)
class Filed:
    """A record, where it lies in its partition's log, and how far it reaches."""

    record: Record
    partition: int
    offset: int
    time: float
    reach: float
    """It takes elements out of the windows that end after this."""

    @property
    def order(self):
        return self.time, self.offset

    def takes_back(self, offer):
        """A record with no time of its own follows all that lies before it in the log."""
        return self.offset > offer.offset if self.record.time is None else self.order > offer.order


def run(rules, partitions):
    """Returns the windows that have a solution, by name and end; and the dead letters, by partition and offset.

    Each id keeps to one partition.
    """
    windows, dead, offers, withdrawals = defaultdict(Window), {}, defaultdict(list), defaultdict(list)
    for number, records in enumerate(partitions):
        for offset, (record, time, horizon, happened) in enumerate(with_horizons(rules, records)):
            filed = Filed(replace(record, time=time), number, offset, happened, max(horizon, happened - rules.grace))
            ends = [] if time is None else [end for end in rules.windows(time) if end > horizon]
            if record.kind == "cancel" or (record.kind == "offer" and ends and rules.replaces):
                withdrawals[record.name, record.id].append(filed)
            if record.kind == "unreadable" or (record.kind == "offer" and not ends):
                dead[number, offset] = "late" if record.kind == "offer" and time is not None else "rejected"
            for end in ends if record.kind in ("offer", "unreadable") else ():
                offers[record.name, end].append(filed)
    for (name, end), own in sorted(offers.items()):
        window = windows[name, end]
        window.seen += len(own)
        for id in {offer.record.id for offer in own}:
            versions = [offer for offer in own if offer.record.id == id]
            reaching = [one for one in withdrawals[name, id] if one.reach < end and one not in own]
            follow(rules, window, sorted(versions, key=lambda offer: offer.order), reaching, dead)
    return {key: window for key, window in windows.items() if window.seen > window.rejected}, dead


def follow(rules, window, offers, withdrawals, dead):
    """One id's offers in one window."""
    held = None
    for offer in [*offers, None]:
        if offer and (offer.partition, offer.offset) in dead:
            window.rejected += 1
            continue
        due = [one for one in withdrawals if held and one.takes_back(held) and not (offer and one.takes_back(offer))]
        if due:
            held = None
            is_counted = min(due, key=lambda one: one.order).record.kind == "cancel"
            window.seen += is_counted
            window.withdrawn += is_counted
        if offer and (not held or rules.replaces):
            held = offer
        elif offer and offer.record.weight != held.record.weight:
            dead[offer.partition, offer.offset] = "rejected"
            window.rejected += 1
    if held:
        window.held[held.record.id] = held.record.weight, held.time


def with_horizons(rules, records):
    """Each record, with its time if that counts, the time by which windows are closed to it, and when it happened."""
    stream_time = newest = -inf
    heard_at, was_punctual = None, False
    for record in records:
        time = record.time
        if time is not None and time > record.timestamp + rules.max_ahead:
            time = None

        went_idle = heard_at is not None and record.timestamp - heard_at >= rules.idle
        if went_idle and (rules.is_alone or was_punctual):
            waited = rules.wait if rules.wait < inf or was_punctual else 0
            all_closed = rules.windows(newest)[-1] + waited + rules.grace
            stream_time = max(stream_time, min(all_closed, record.timestamp))
        happened = time
        if time is None:
            is_believed = was_punctual or newest == -inf
            happened = record.timestamp if is_believed else max(stream_time, min(newest, record.timestamp))
        is_release = time is None and record.kind == "cancel" and rules.releases and newest > -inf
        if time is not None or is_release:
            newest = max(newest, happened)
        stream_time = max(stream_time, min(newest, record.timestamp))

        horizon = stream_time - rules.grace
        if is_release:
            heard_at = record.timestamp
        elif time is not None and rules.windows(time)[-1] + (rules.wait if rules.wait < inf else 0) > horizon:
            heard_at, was_punctual = record.timestamp, time >= record.timestamp - rules.grace
        yield record, time, horizon, happened
