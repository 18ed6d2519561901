"""Checks a whole run of a problem whose limits last, against its log. It shares no code with kextd.

It goes through each name's windows in order, works out which events may compete and what is pinned, and holds each
published solution against that. All times are in seconds, and periods are in UTC.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from math import inf

from tests.support import reasons, reference, time_model

SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}


@dataclass(frozen=True)
class Business:
    """An event has `id`, `s`, `t`, `weight` and `kind`. `wait_until` and `withdraw_by` are names of its fields."""

    constraints: list
    time: time_model.Rules
    wait_until: str | None = None
    withdraw_by: str | None = None

    def end_after(self, time):
        return self.time.windows(time)[0]

    def is_meant(self, event, cancel):
        name = self.withdraw_by or "id"
        return event[name] == cancel[name]

    def last_end(self, event):
        if self.wait_until:
            return self.end_after(event[self.wait_until])
        return self.end_after(event["t"]) + self.time.wait


@dataclass
class Window:
    held: dict = field(default_factory=dict)
    unwaits: list = field(default_factory=list)
    """The cancellations that reach what waits."""
    releases: list = field(default_factory=list)
    replaced: set = field(default_factory=set)


def intake(business, partitions):
    """Each partition is a list of events with their timestamps. Returns the windows, by name and by end."""
    windows = defaultdict(lambda: defaultdict(Window))
    rules = business.time
    for log in partitions:
        records = [time_model.Record(e["kind"], e["s"], e.get("id"), 0, e.get("t"), stamp) for e, stamp in log]
        for (event, _), (_, time, horizon, happened) in zip(log, time_model.with_horizons(rules, records), strict=True):
            own = windows[event["s"]]
            reach = horizon if time is None else max(horizon, time - rules.grace)
            reached = [window for end, window in sorted(own.items()) if end > reach]
            if event["kind"] == "cancel" and reach > -inf:
                for window in reached:
                    window.held = {id: e for id, e in window.held.items() if not business.is_meant(e, event)}
                own[business.end_after(max(horizon, happened - rules.grace))].unwaits.append(event)
                own[business.end_after(max(horizon, happened))].releases.append(event)
            elif event["kind"] == "offer" and time is not None and business.end_after(time) > horizon:
                offer(business, own[business.end_after(time)], own, reached, event)
    return windows


def offer(business, window, own, reached, event):
    holding = [other for other in reached if event["id"] in other.held]
    if business.time.replaces:
        if business.time.wait and holding:  # it takes its predecessor's place
            window = next(other for _, other in sorted(own.items()) if other is window or other is holding[0])
        for other in holding:
            del other.held[event["id"]]
            other.replaced.discard(event["id"])
        if any(event["id"] in other.held for other in own.values()):
            window.replaced.add(event["id"])
    if reference.feasible(business.constraints, [event]):
        window.held.setdefault(event["id"], event)


def counts(constraint, event, chosen_at, start, end):
    """Whether an event that a window chose counts against a constraint in a later one."""
    if constraint.where and not event[constraint.where]:
        return False
    if constraint.period:
        length = SECONDS[constraint.period[-1]]
        return (chosen_at - 1) // length == start // length
    if constraint.lasts_field:
        return end < chosen_at + event[constraint.lasts_field]
    if constraint.lasts == "interval":
        return start < (event[constraint.end] if constraint.end else event[constraint.start] + event[constraint.length])
    if constraint.lasts in (None, "window", "forever"):
        return constraint.lasts == "forever"
    return end < chosen_at + int(constraint.lasts[:-1]) * SECONDS[constraint.lasts[-1]]


def audit(business, partitions, solutions, *, until, check=None, decisions=None):
    """For the windows that end by `until`. Returns a tally of what was met.

    `check` is called with each window's solution, or None; its candidates; and the test of what fits beside the pins.
    If there are `decisions`, each choice, release and refusal must have one, in its window and with a true reason.
    """
    decided = defaultdict(list)
    for decision in decisions or ():
        if decision["decision"] != "withdrawn" and decision.get("reason") != "ignored":
            decided[decision["stream"], datetime.fromisoformat(decision["window"]["end"]).timestamp()].append(decision)
    published, latest = {}, {}
    for solution in solutions:
        key = solution.stream, datetime.fromisoformat(solution.window.end).timestamp()
        assert key not in published, f"{key} has two solutions"
        assert latest.get(key[0], -inf) < key[1], f"{key} is out of order"
        latest[key[0]] = key[1]
        published[key] = solution
    tally = Counter()
    for name, windows in intake(business, partitions).items():
        ledger = Ledger(business, tally)
        end = min(windows, default=inf)
        while end <= until:
            own = None if decisions is None else decided.pop((name, end), [])
            ledger.settle(end, windows.get(end) or Window(), published.pop((name, end), None), check, own)
            later = [other for other in windows if other > end]
            end = end + business.time.size if ledger.waiting else min(later, default=inf)
    assert not [key for key in published if key[1] <= until], "a window in which nothing could happen is published"
    assert not [key for key in decided if key[1] <= until], "a window in which nothing could happen has a decision"
    return tally


class Ledger:
    """One name's pinned events, each with the end of the window that chose it, and its waiting events."""

    def __init__(self, business, tally):
        self.business, self.tally, self.pinned, self.waiting = business, tally, {}, {}

    def settle(self, end, window, solution, check, decisions):
        business, start = self.business, end - self.business.time.size
        released = self.forget(window, start, end)
        candidates = dict(self.waiting)
        for id, event in window.held.items():
            self.tally["duplicates"] += id in self.pinned
            if id not in self.pinned and (business.time.replaces or id not in candidates):
                candidates[id] = event

        beside = [[e for e, at in self.pinned.values() if counts(c, e, at, start, end)] for c in business.constraints]

        def fits(events):
            return all(reference.obeys(c, pins + events) for c, pins in zip(business.constraints, beside, strict=True))

        has_offer = any(candidates.get(id) is event for id, event in window.held.items())
        assert solution or not has_offer, f"the window that ends at {end} is not published"
        chosen = [element.event for element in solution.elements] if solution else []
        assert all(candidates.get(event["id"]) == event for event in chosen), f"{end}: a choice was no candidate"
        assert len({event["id"] for event in chosen}) == len(chosen)
        assert fits(chosen), f"{end}: a rule is broken"
        assert not solution or chosen or solution.stats.seen
        if check:
            check(solution, list(candidates.values()), fits)
        self.tally["chosen"] += len(chosen)
        self.tally["chosen after waiting"] += sum(event["id"] not in window.held for event in chosen)
        self.tally["kept out by pins"] += sum(not fits([event]) for event in window.held.values())
        self.pinned |= {event["id"]: (candidates.pop(event["id"]), end) for event in chosen}
        self.waiting = {id: e for id, e in candidates.items() if business.time.wait and business.last_end(e) > end}
        if decisions is not None:
            refused = {str(id): event for id, event in candidates.items() if id not in self.waiting}
            expected = {"chosen": [event["id"] for event in chosen], "released": released, "refused": refused}
            found = Counter((decision["decision"], decision["id"]) for decision in decisions)
            due = Counter((kind, str(id)) for kind, ids in expected.items() for id in ids)
            assert found == due, f"{end}: missing {[*(due - found)]}, extra {[*(found - due)]}, in {decisions[:1]}"
            for decision in decisions:
                if reason := decision.get("reason"):
                    reasons.check(decision, refused[decision["id"]], business.constraints, beside, chosen)
                    self.tally[reason] += 1

    def forget(self, window, start, end):
        """Returns the ids that are released."""
        business, released = self.business, []
        for id, (event, at) in list(self.pinned.items()):
            is_released = any(business.is_meant(event, cancel) for cancel in window.releases)
            still_counts = any(counts(constraint, event, at, start, end) for constraint in business.constraints)
            released += [id] * (is_released and still_counts)
            if is_released or not still_counts:
                del self.pinned[id]
        for id, event in list(self.waiting.items()):
            cancels = window.unwaits + window.releases
            if id in window.replaced or any(business.is_meant(event, cancel) for cancel in cancels):
                del self.waiting[id]
        self.tally["released"] += len(released)
        return released
