"""Checks a whole run of windows against its log. It shares no code with kextd.

It goes through each name's windows in order, follows the history of each id, works out which events may compete and
what is pinned, and holds each published solution against that. All times are in seconds.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from math import inf
from zoneinfo import ZoneInfo

from tests.support import reasons, reference, time_model

SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
TIMES = "t", "start", "end", "expires"


@dataclass(frozen=True)
class Business:
    """An event has `id`, `s`, `t`, `weight` and `kind`. `wait_until` and `withdraw_by` are names of its fields."""

    constraints: list
    time: time_model.Rules
    wait_until: str | None = None
    withdraw_by: str | None = None
    remember: float = 600
    zone: str = "UTC"
    edit: "tuple[float, Business] | None" = None
    """The business of the windows that end after some time. A pin keeps the ends that it has by then."""

    def read(self, event):
        """The event with its times in seconds. One that is text has no zone."""
        local = {name: datetime.fromisoformat(event[name]) for name in TIMES if isinstance(event.get(name), str)}
        return event | {name: time.replace(tzinfo=ZoneInfo(self.zone)).timestamp() for name, time in local.items()}

    def end_after(self, time):
        return self.time.windows(time)[0]

    def last_end(self, event):
        """Of the windows that it may compete in."""
        if self.wait_until:
            return self.end_after(event[self.wait_until])
        return self.end_after(event["t"]) + self.time.wait

    def has_ledger(self):
        return bool(self.time.wait or any(constraint.lasting_settings() for constraint in self.constraints))

    def counts(self, constraint, event, chosen_at, end):
        """Whether an event that a window chose counts against a constraint in a later one."""
        start = end - self.time.size
        if constraint.where and not event[constraint.where]:
            return False
        if constraint.period:
            chosen, now = (datetime.fromtimestamp(time, ZoneInfo(self.zone)) for time in (chosen_at - 1, start))
            return chosen.date() == now.date() and (constraint.period == "1d" or chosen.hour == now.hour)
        if constraint.lasts_field:
            return end < chosen_at + event[constraint.lasts_field]
        if constraint.lasts == "interval":
            return start < (event[constraint.end] if constraint.end else event["start"] + event[constraint.length])
        if constraint.lasts in (None, "window", "forever"):
            return constraint.lasts == "forever"
        return end < chosen_at + int(constraint.lasts[:-1]) * SECONDS[constraint.lasts[-1]]


@dataclass(eq=False)
class Entry:
    """An offer or a cancellation, and where it lies in the log."""

    event: dict
    time: float
    partition: int
    offset: int
    horizon: float
    """The windows that end by then are closed to it."""

    @property
    def order(self):
        return self.time, self.partition, self.offset

    def is_after(self, offer):
        """For a cancellation. One with no time of its own follows what its partition had before it."""
        if self.partition != offer.partition:
            return self.time >= offer.time
        if self.event["t"] is None or self.time == offer.time:
            return self.offset > offer.offset
        return self.time > offer.time


@dataclass
class Log:
    """One name's records."""

    offers: dict = field(default_factory=lambda: defaultdict(list))
    """By the end of the first window that they may compete in."""
    cancels: list = field(default_factory=list)


def sorted_by_name(business, partitions):
    """Each partition is a list of events with their timestamps."""
    logs = defaultdict(Log)
    for number, partition in enumerate(partitions):
        events = [business.read(event) for event, _ in partition]
        records = [
            time_model.Record(event["kind"], event["s"], event.get("id"), 0, event.get("t"), timestamp)
            for event, (_, timestamp) in zip(events, partition, strict=True)
        ]
        for offset, (_, time, horizon, happened) in enumerate(time_model.with_horizons(business.time, records)):
            event = events[offset]
            if event["kind"] == "cancel":
                logs[event["s"]].cancels.append(Entry(event | {"t": time}, happened, number, offset, horizon))
            elif event["kind"] == "offer" and time is not None:
                first = business.end_after(max(time, horizon))
                if first == business.end_after(time) or (not business.wait_until and first <= business.last_end(event)):
                    logs[event["s"]].offers[first].append(Entry(event, time, number, offset, horizon))
    return logs


def audit(business, partitions, solutions, *, until, check=None, decisions=None, is_thinned=False):
    """For the windows that end by `until`. Returns a tally of what was met.

    `check` is called with each window's solution, or None; its candidates; and the test of what fits beside the pins.
    If there are `decisions`, they must be just those that are due, each in its window and with a true reason.
    """
    decided = defaultdict(list)
    for decision in decisions or ():
        decided[decision["stream"], datetime.fromisoformat(decision["window"]["end"]).timestamp()].append(decision)
    published, latest = {}, {}
    for solution in solutions:
        key = solution.stream, datetime.fromisoformat(solution.window.end).timestamp()
        assert key not in published, f"{key} has two solutions"
        assert latest.get(key[0], -inf) < key[1], f"{key} is out of order"
        latest[key[0]] = key[1]
        published[key] = solution
    tally = Counter()
    for name, log in sorted_by_name(business, partitions).items():
        ledger = Ledger(business, log, tally)
        ends = {*log.offers, *(business.end_after(ledger.release_time(cancel)) for cancel in log.cancels)}
        end = min(ends, default=inf)
        while end <= until:
            ledger.settle(end, published.pop((name, end), None), check)
            if decisions is not None:
                ledger.check_decisions(decided.pop((name, end), []), is_thinned)
            end = end + business.time.size if ledger.waiting else min((e for e in ends if e > end), default=inf)
    assert not [key for key in published if key[1] <= until], "a window in which nothing could happen is published"
    assert not [key for key in decided if key[1] <= until], "a window in which nothing could happen has a decision"
    return tally


def apart_from_time(event):
    return event | {"t": None}


def reading(constraint, event):
    """What a constraint reads from an event, apart from a limit that the event carries."""
    if constraint.where and not event[constraint.where]:
        return None
    if constraint.type == "python":
        return event
    if constraint.type == "capacity":
        values = [event[name] for name in constraint.fields]
        read = values if constraint.keys else list(dict.fromkeys(values[0] if type(values[0]) is list else values))
    else:
        read = [event[name] for name in constraint.roles() if name != getattr(constraint, "limit_field", None)]
        read = sorted(read) if constraint.type == "acyclic" else read
    return read, constraint.lasts_field and event[constraint.lasts_field]


class Ledger:
    """One name's windows, settled one after another."""

    def __init__(self, business, log, tally):
        self.business, self.log, self.tally = business, log, tally
        self.counts = business.counts
        self.pinned = {}
        """By id: the offer, and the end of the window that chose it."""
        self.waiting = {}
        self.chosen = {}
        """By id, the offers that were chosen and have not been cancelled."""
        self.gone = {}
        """By id, the latest offer that has had its answer."""
        self.limits = {}
        """By constraint and key: the offer that last carried its limit."""

    def settle(self, end, solution, check):
        if self.business.edit and end > self.business.edit[0]:
            self.go_over()
        self.end, self.due, self.fresh, self.changes, self.refused = end, Counter(), {}, [], {}
        self.pinned = {id: pin for id, pin in self.pinned.items() if self.is_counted(*pin)}
        self.bring_forward()
        offers = sorted(self.log.offers.get(end, ()), key=lambda offer: offer.order)
        self.cancels = defaultdict(list)
        for cancel in sorted(self.log.cancels, key=lambda cancel: cancel.order):
            if self.reaches(cancel):
                self.cancels[cancel.event[self.business.withdraw_by or "id"]].append(cancel)
        for offer in offers:
            self.note_limits(offer)
            self.cancel(offer.event["id"], before=offer)
            self.take(offer)
        for id in [*self.pinned, *self.waiting, *self.fresh, *self.chosen]:
            self.cancel(id)
        self.take_back_what_is_replaced_later()
        for offer in self.changes:
            self.change(offer)
        self.choose(offers, solution, check)

    def go_over(self):
        """To the edited business. A rule goes on from the one with its name, and a new one counts what is pinned."""
        former, (edited_at, edited) = self.business, self.business.edit
        rules = {constraint.name: constraint for constraint in former.constraints}

        def goes_on(rule, event, at):
            return former.counts(rule, event, at, edited_at + former.time.size * (rule.lasts == "interval"))

        def counts(constraint, event, at, end):
            if at <= edited_at and (rule := rules.get(constraint.name)) and goes_on(rule, event, at):
                return former.counts(rule, event, at, end)
            return edited.counts(constraint, event, at, end)

        pins = self.pinned.items()
        self.pinned = {id: (o, at) for id, (o, at) in pins if any(goes_on(c, o.event, at) for c in rules.values())}
        self.business, self.counts = edited, counts
        self.tally["pins at an edit"] += len(self.pinned)
        self.tally["waiting at an edit"] += len(self.waiting)

    # An id's history

    def release_time(self, record):
        return max(record.time, record.horizon)

    def reaches(self, record):
        return self.end > max(record.time - self.business.time.grace, record.horizon)

    def later_versions(self):
        """Those of later windows that reach this one, and replace an offer of it."""
        ids = {offer.event["id"] for offer in self.log.offers.get(self.end, ())} if self.business.time.replaces else ()
        later = [(end, offer) for end, offers in self.log.offers.items() if end > self.end for offer in offers]
        return [(end, offer) for end, offer in later if offer.event["id"] in ids and self.reaches(offer)]

    def bring_forward(self):
        """Where elements wait, a replacement takes its predecessor's place."""
        if self.business.time.wait:
            for end, offer in self.later_versions():
                self.log.offers[end].remove(offer)
                self.log.offers[self.end].append(offer)

    def take_back_what_is_replaced_later(self):
        for _, later in self.later_versions():
            if offer := self.fresh.pop(later.event["id"], None):
                self.answer(offer, "withdrawn")

    def cancel(self, id, before=None):
        """Carry out the cancellations of what the id stands for now: those that come before an offer, or all."""
        pin = self.pinned.get(id)
        offer = pin[0] if pin else self.fresh.get(id) or self.waiting.get(id) or self.chosen.get(id)
        changes = [change for change in self.changes if change.event["id"] == id]
        for cancel in self.cancels_of([offer, *changes][-1]) if offer else ():
            competes = id in self.fresh or id in self.waiting
            is_due = not cancel.is_after(before) if before else competes or self.release_time(cancel) < self.end
            if is_due:
                self.take_back(id, changes)
                return

    def take_back(self, id, changes):
        self.chosen.pop(id, None)
        if id in self.pinned:
            for change in changes:
                self.changes.remove(change)
                self.due["withdrawn", str(id)] += 1
            self.gone[id] = [self.pinned.pop(id)[0], *changes][-1]
            self.due["released", str(id)] += 1
            self.tally["released"] += 1
        elif offer := self.fresh.pop(id, None) or self.waiting.pop(id, None):
            self.answer(offer, "withdrawn")

    def answer(self, offer, decision):
        """One that weighs nothing, or breaks a rule even alone, is ignored whatever happens to it."""
        is_remembered = offer.event["id"] in self.chosen and not self.business.time.replaces
        if not (is_remembered and self.is_useless(offer)):  # the memory of a choice comes first
            self.gone[offer.event["id"]] = offer
        self.due["refused" if self.is_useless(offer) else decision, str(offer.event["id"])] += 1

    def is_useless(self, offer):
        stated = [c for c in self.business.constraints if not getattr(c, "limit_field", None)]
        return offer.event["weight"] <= 0 or not reference.feasible(stated, [offer.event])

    def take(self, offer):
        id, replaces = offer.event["id"], self.business.time.replaces
        earlier = self.pinned[id][0] if id in self.pinned else self.fresh.get(id) or self.waiting.get(id)
        if earlier is None:
            self.take_first(offer)
        elif id in self.pinned and replaces:
            if offer.order > earlier.order:
                self.changes.append(offer)
        elif offer.event == earlier.event and replaces and id in self.fresh:
            self.fresh[id] = offer
        elif apart_from_time(offer.event) == apart_from_time(earlier.event) and (
            not replaces or offer.time == earlier.time
        ):
            self.tally["duplicates"] += 1
        elif offer.order < earlier.order and (replaces or self.cancels_of(offer)):
            self.tally["overtaken"] += 1
        elif replaces or (id in self.fresh and self.is_useless(earlier)):
            self.waiting.pop(id, None)
            self.answer(earlier, "withdrawn")
            self.fresh[id] = offer
        else:
            self.tally["conflicts"] += 1

    def take_first(self, offer):
        """For an id that stands for nothing now."""
        business, id = self.business, offer.event["id"]
        chosen, gone = self.chosen.get(id), self.gone.get(id)
        is_retry = chosen and apart_from_time(chosen.event) == apart_from_time(offer.event)
        if is_retry and not business.time.replaces and offer.time <= chosen.time + business.remember:
            self.tally["retries"] += 1
        elif gone and offer.time <= gone.time and self.has_had_its_answer(offer, gone):
            self.tally["overtaken"] += 1
        else:
            self.fresh[id] = offer

    def cancels_of(self, offer):
        cancels = self.cancels.get(offer.event[self.business.withdraw_by or "id"], ())
        return [cancel for cancel in cancels if cancel.is_after(offer)]

    def has_had_its_answer(self, offer, gone):
        """For one that comes late, and is dated no later than the id's latest that has."""
        if any(not cancel.is_after(offer) for cancel in self.cancels_of(gone)):
            return False
        is_overtaken = offer.order < gone.order and (self.business.time.replaces or self.cancels_of(offer))
        return is_overtaken or apart_from_time(offer.event) == apart_from_time(gone.event)

    def change(self, offer):
        id, constraints = offer.event["id"], self.business.constraints
        pin, at = self.pinned.pop(id)
        if all(reading(constraint, pin.event) == reading(constraint, offer.event) for constraint in constraints):
            self.tally["duplicates"] += 1
            pin = offer
        elif self.has_room_for_change(offer, at):
            self.due["changed", str(id)] += 1
            self.tally["changed"] += 1
            pin = offer
        else:
            self.due["refused", str(id)] += 1
            self.tally["changes refused"] += 1
            self.refused[str(id)] = None
        self.pinned[id] = pin, at
        self.gone[id] = pin

    def has_room_for_change(self, offer, at):
        event = self.limited(offer.event)
        for constraint, pins in zip(self.business.constraints, self.beside(), strict=True):
            is_counted = self.counts(constraint, event, at, self.end)
            if not reference.has_room(constraint, pins if is_counted else [], [event]):
                return False
        return True

    # Limits

    def is_counted(self, offer, at):
        return any(self.counts(c, offer.event, at, self.end) for c in self.business.constraints)

    def carriers(self, event):
        """Each limit that an event carries: the name of its constraint, its field and its key."""
        for constraint in self.business.constraints:
            if getattr(constraint, "limit_field", None) and (not constraint.where or event[constraint.where]):
                yield from (
                    (constraint.name, constraint.limit_field, key) for key in reasons.keys_of(constraint, event)
                )

    def note_limits(self, offer):
        for carried in self.carriers(offer.event):
            self.limits[carried] = max(offer, self.limits.get(carried, offer), key=lambda one: one.order)

    def limited(self, event):
        """The event with the latest limits of its keys."""
        return event | {
            carried[1]: self.limits[carried].event[carried[1]]
            for carried in self.carriers(event)
            if carried in self.limits
        }

    def beside(self):
        """For each constraint, the pinned events that count against it, even if its `where` is narrower now."""
        return [
            [
                self.limited(pin.event) | ({c.where: True} if c.where else {})
                for pin, at in self.pinned.values()
                if self.counts(c, pin.event, at, self.end)
            ]
            for c in self.business.constraints
        ]

    def fits(self, events):
        events = list(map(self.limited, events))
        each = zip(self.business.constraints, self.pins, strict=True)
        return all(reference.has_room(constraint, pins, events) for constraint, pins in each)

    # The choice

    def choose(self, offers, solution, check):
        business, end = self.business, self.end
        for id, offer in list(self.fresh.items()):
            if self.is_useless(offer) or not reference.feasible(business.constraints, [self.limited(offer.event)]):
                self.answer(self.fresh.pop(id), "refused")
        candidates = self.waiting | self.fresh
        self.pins, fits = self.beside(), self.fits
        assert solution or not self.fresh, f"the window that ends at {end} is not published"
        self.taken = [business.read(element.event) for element in solution.elements] if solution else []
        events = {id: offer.event for id, offer in candidates.items()}
        strangers = [event["id"] for event in self.taken if events.get(event["id"]) != event]
        assert not strangers, f"{end}: no candidate: {strangers}"
        assert len({event["id"] for event in self.taken}) == len(self.taken)
        assert fits(self.taken), f"{end}: a rule is broken"
        assert not solution or self.taken or solution.stats.seen
        if check:
            check(solution, list(events.values()), fits)
        self.tally["chosen"] += len(self.taken)
        self.tally["chosen after waiting"] += sum(event["id"] in self.waiting for event in self.taken)
        self.tally["late, and waiting"] += sum(business.end_after(offer.time) < end for offer in offers)
        self.tally["kept out by pins"] += sum(not fits([offer.event]) for offer in self.fresh.values())

        for event in self.taken:
            offer = candidates.pop(event["id"])
            self.answer(offer, "chosen")
            if business.has_ledger():
                self.pinned[event["id"]] = offer, end
                self.chosen[event["id"]] = offer
        self.waiting = {
            id: o for id, o in candidates.items() if business.time.wait and business.last_end(o.event) > end
        }
        for id in candidates.keys() - self.waiting.keys():
            self.answer(candidates[id], "refused")
            self.refused[str(id)] = self.limited(candidates[id].event)
        if not business.has_ledger():
            self.gone = {}

    def check_decisions(self, decisions, is_thinned):
        """In a thinned window, an element may be let go before it is withdrawn."""
        found = Counter((decision["decision"], decision["id"]) for decision in decisions)
        for decision in decisions if is_thinned else ():
            withdrawn, refused = ("withdrawn", decision["id"]), ("refused", decision["id"])
            if decision["decision"] == "refused" and found[withdrawn] < self.due[withdrawn]:
                found.update({withdrawn: 1, refused: -1})
        missing, extra = self.due - found, found - self.due
        assert not missing, f"{self.end}: missing {[*missing]}, extra {[*extra]}"
        assert not extra, f"{self.end}: extra {[*extra]}"
        for decision in decisions:
            is_alone = sum(count for (_, id), count in self.due.items() if id == decision["id"]) == 1
            if is_alone and (event := self.refused.get(decision["id"])):
                taken = list(map(self.limited, self.taken))
                reasons.check(decision, event, self.business.constraints, self.pins, taken)
            self.tally[decision.get("reason")] += 1
